"""Checks lists of solutions and conflicts on random models, and measures what they cost."""

import argparse
from functools import partial
from pathlib import Path

from benchmarks.answers import conflicts, lists
from benchmarks.answers.portfolios import solve
from benchmarks.isolation import use_one_thread
from benchmarks.problems import models, readers, synthetic
from benchmarks.timing import timed, warm_up
from pyomo_cc import find_conflict


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.answers", description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of public data; else no timings")
    parser.add_argument("--count", type=int, default=300, help="of random models of each kind")
    arguments = parser.parse_args()
    use_one_thread()
    warm_up()
    for name, fault in (("lists", lists.fault), ("conflicts", conflicts.fault)):
        faults = [f"seed {seed}: {f}" for seed in range(arguments.count) if (f := fault(seed))]
        print(*faults, f"{len(faults)} faults in {arguments.count} {name}", sep="\n", flush=True)
    for with_limit in (False, True):
        for seed in range(3):
            m, planted = conflicts.five_among(2000, seed, with_limit=with_limit)
            found, seconds = timed(partial(find_conflict, m))
            print(
                f"five rows among 2,000{', and a limit' * with_limit}: {found.solves} solves, "
                f"{seconds:.1f} s, {'found' if found.constraints == planted else found}"
            )
    builders = {"dense portfolio of 200": synthetic.dense_quadratic(assets=200, kappa=10)}
    if data := arguments.data:
        samples = readers.read_regression(data, "diabetes64")
        builders["diabetes64, 5"] = partial(models.least_squares, samples, 5)
        builders["Nikkei, 10"] = partial(
            models.mean_variance, readers.read_orlib(data, "port5", 0.3), 10
        )
        market = readers.read_frangioni_gentile(data, "pard200_a")
        builders["pard200_a, 10"] = partial(models.mean_variance, market, 10)
    for name, build in builders.items():
        one, ten = (
            timed(partial(solve, build(), rel_gap=1e-4, time_limit=60, num_solutions=n))[1]
            for n in (1, 10)
        )
        print(f"{name}: one in {one:.2f} s, ten in {ten:.2f} s, {ten / one:.1f} times as long")


if __name__ == "__main__":
    main()
