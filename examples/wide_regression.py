"""Five predictors among 1,500, from 100 simulated samples. Held-out samples choose kappa."""

import numpy as np
import pyomo.environ as pyo

from pyomo_cc import CardinalityConstraint, solve_path

SAMPLES, PREDICTORS, RIDGE = 100, 1500, 30.0
TRUE = [100, 400, 700, 1000, 1300]
PICTURE = "wide_regression.png"


def simulate(rng):
    features = rng.normal(size=(SAMPLES, PREDICTORS))
    return features, features[:, TRUE].sum(axis=1) + 0.5 * rng.normal(size=SAMPLES)


def build_model(features, response):
    m = pyo.ConcreteModel()
    m.beta = pyo.Var(range(PREDICTORS))
    beta = list(m.beta.values())
    errors = [
        sum(a * b for a, b in zip(row, beta, strict=True)) - observed
        for row, observed in zip(features.tolist(), response.tolist(), strict=True)
    ]
    # The ridge is what gives the bound its strength when there are more columns than rows.
    m.loss = pyo.Objective(expr=sum(e**2 for e in errors) + RIDGE * sum(b**2 for b in beta))
    m.predictors = CardinalityConstraint(m.beta, 1)
    return m


def main():
    rng = np.random.default_rng(0)
    m, (features, response) = build_model(*simulate(rng)), simulate(rng)
    path = solve_path(m, m.predictors, range(1, 7), rel_gap=0.1)

    def held_out_error(item):
        item.load()
        return np.mean((features @ [b.value for b in m.beta.values()] - response) ** 2)

    errors = [held_out_error(item) for item in path]
    for item, error in zip(path, errors, strict=True):
        gap = 1 - item.bound / item.objective
        print(f"kappa {item.kappa}: held-out error {error:.2f}, certified gap {gap:.1%}")
    chosen = path[int(np.argmin(errors))]
    chosen.load()
    print("Chosen:", *(beta.index() for beta in chosen.support))

    path.plot().savefig(PICTURE, dpi=110)
    print(f"Saved {PICTURE}")
    return m, path


if __name__ == "__main__":
    main()
