"""Solves each model in a process of its own, and prints a row of a Markdown table for it."""

import argparse
import math
import multiprocessing
from collections.abc import Iterator
from fnmatch import fnmatch
from functools import partial
from pathlib import Path

from benchmarks.engineering import dynamics, grids
from benchmarks.engineering.greedy import greedy_costs
from benchmarks.engineering.measure import COLUMNS, GRIDS, KAPPAS, Builder, measure
from benchmarks.isolation import use_one_thread


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.engineering", description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder that holds pglib/; else no grids")
    parser.add_argument("--models", nargs="+", default=["*"], help="names or patterns")
    parser.add_argument("--preset", choices=["default", "paper"], default="default")
    arguments = parser.parse_args()
    use_one_thread()
    print(_row(COLUMNS), _row(("---",) * len(COLUMNS)), sep="\n")
    for name, build, costs in _models(arguments.data, arguments.models):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            print(_row(pool.apply(measure, (name, build, arguments.preset, *costs))), flush=True)


def _models(data: Path | None, patterns: list[str]) -> Iterator[tuple[str, Builder, tuple]]:
    def is_wanted(name: str) -> bool:
        return any(fnmatch(name, pattern) for pattern in patterns)

    for name in filter(is_wanted, GRIDS if data else ()):
        build = partial(grids.capacitors, data / "pglib" / f"{name}.m")
        costs = greedy_costs(build(max(KAPPAS)), list(KAPPAS))
        for kappa in KAPPAS:
            yield f"{name}, {kappa}", partial(build, kappa), (costs[0], costs[kappa])
    for steps in (100, 1000):
        for kind, build in (
            ("control", dynamics.few_moves),
            ("identification", dynamics.identification),
        ):
            if is_wanted(name := f"{kind} {steps}"):
                yield name, partial(build, steps), (math.nan, math.nan)


def _row(cells: tuple[str, ...]) -> str:
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    main()
