"""Solves each model in a process of its own, and prints a row of a Markdown table for it."""

import argparse
import multiprocessing
from collections.abc import Iterator
from fnmatch import fnmatch
from functools import partial
from pathlib import Path

from benchmarks.engineering import dynamics, grids
from benchmarks.engineering.measure import COLUMNS, GRIDS, Builder, measure
from benchmarks.isolation import use_one_thread


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.engineering", description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder that holds pglib/; else no grids")
    parser.add_argument("--models", nargs="+", default=["*"], help="names or patterns")
    parser.add_argument("--preset", choices=["default", "paper"], default="default")
    arguments = parser.parse_args()
    use_one_thread()
    print(_row(COLUMNS), _row(("---",) * len(COLUMNS)), sep="\n")
    for name, build in _models(arguments.data):
        if any(fnmatch(name, pattern) for pattern in arguments.models):
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                print(_row(pool.apply(measure, (name, build, arguments.preset))), flush=True)


def _models(data: Path | None) -> Iterator[tuple[str, Builder]]:
    for name, (kappa, _, _) in GRIDS.items() if data else ():
        yield name, partial(grids.capacitors, data / "pglib" / f"{name}.m", kappa)
    for steps in (100, 1000):
        yield f"control {steps}", partial(dynamics.few_moves, steps)
        yield f"identification {steps}", partial(dynamics.identification, steps)


def _row(cells: tuple[str, ...]) -> str:
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    main()
