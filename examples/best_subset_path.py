"""The best subset of every size on the diabetes data, and the size that BIC prefers."""

import math

from best_subset import build_model

from pyomo_cc import solve_path

PATIENTS = 442
PICTURE = "best_subset_path.png"


def bic(item):
    return PATIENTS * math.log(item.objective) + len(item.support) * math.log(PATIENTS)


def main():
    m = build_model(kappa=10)
    path = solve_path(m, m.features, range(1, 11))
    print(path.to_frame()[["kappa", "objective", "stationarity"]].to_string(index=False))

    chosen = min(path, key=bic)
    chosen.load()
    print(f"BIC prefers {chosen.kappa} features:")
    for beta in chosen.support:
        print(f"  {beta.index():4} {beta.value:8.3f}")

    path.plot().savefig(PICTURE, dpi=110)
    print(f"Saved {PICTURE}")
    return m, path


if __name__ == "__main__":
    main()
