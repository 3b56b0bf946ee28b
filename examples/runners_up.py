"""Does the best subset mean anything? The 20 best choices of five diabetes measurements."""

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo
from best_subset import build_model

WANTED = 20
PICTURE = "runners_up.png"


def main():
    m = build_model(kappa=5)
    results = pyo.SolverFactory("cc_salm").solve(m, num_solutions=WANTED)
    print(results.solver.message)

    errors, used = [], []
    for rank in range(len(results.solution)):
        m.solutions.select(rank)
        errors.append(m.mse())
        used.append([beta.value != 0 for beta in m.beta.values()])
    m.solutions.select(0)

    counts = np.sum(used, axis=0)
    order = np.argsort(-counts, kind="stable")
    names = np.array(list(m.beta))[order]
    print(f"The last is {errors[-1] / errors[0] - 1:.1%} worse than the first.")
    for name, count in zip(names, counts[order], strict=True):
        print(f"  {name:4} is in {count:2} of {len(used)}")

    figure, (above, below) = plt.subplots(2, sharex=True, height_ratios=(1, 2), layout="tight")
    ranks = range(1, len(errors) + 1)
    above.plot(ranks, errors, "o")
    above.set_ylabel("mean squared error")
    for rank, row in zip(ranks, np.array(used)[:, order], strict=True):
        below.plot([rank] * row.sum(), np.flatnonzero(row), "s", color="C0")
    below.set(xlabel="rank of the subset", xticks=ranks, ylim=(len(names) - 0.5, -0.5))
    below.set_yticks(range(len(names)), names)
    figure.savefig(PICTURE, dpi=110)
    print(f"Saved {PICTURE}")
    return errors


if __name__ == "__main__":
    main()
