"""Prints two Markdown tables: kinks beside their twins, and the MINLPLib files as published."""

import argparse
import math
from pathlib import Path

import pyomo.environ as pyo

from benchmarks.isolation import use_one_thread
from benchmarks.judges.point import ZERO
from benchmarks.modelling.published import as_published
from benchmarks.modelling.twins import FAMILIES, Linearised, Typed
from benchmarks.timing import solve_with_cc_salm, timed, warm_up


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.modelling", description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder that holds minlplib/")
    parser.add_argument("--sizes", type=int, nargs="*", default=[40, 80])
    parser.add_argument("--seeds", type=int, default=2)
    arguments = parser.parse_args()
    use_one_thread()
    warm_up()
    _header("Model", "Size", "Seed", "Objective", "Above the twin", "Seconds", "Times the twin's")
    for name, family in FAMILIES.items():
        for size in arguments.sizes:
            for seed in range(arguments.seeds):
                forms = Typed(), Linearised()
                for form in forms:
                    family(form, size, seed)
                (value, _, seconds), (twin, _, its) = (_solved(form.model) for form in forms)
                above = f"{(value - twin) / abs(twin):.0e}"
                _row(
                    name,
                    size,
                    seed,
                    f"{value:.8g}",
                    above,
                    f"{seconds:.2f}",
                    f"{seconds / its:.2f}",
                )
    if arguments.data:
        print()
        _header("File", "Objective", "Bound", "Seconds")
        for file in sorted((arguments.data / "minlplib").glob("*.json")):
            value, bound, seconds = _solved(as_published(file))
            _row(file.stem, f"{value:.8g}", f"{bound:.8g}", f"{seconds:.1f}")


def _solved(model: pyo.ConcreteModel) -> tuple[float, float, float]:
    """The objective by Pyomo's arithmetic, or NaN if a constraint is broken; bound; seconds."""
    claim, seconds = timed(lambda: solve_with_cc_salm(model))
    rows = model.component_data_objects(pyo.Constraint, active=True)
    holds = all(row.slack() > -ZERO for row in rows) and all(
        x.value in x.domain for x in model.component_data_objects(pyo.Var)
    )
    return pyo.value(model.objective) if holds else math.nan, claim.bound, seconds


def _header(*names: str) -> None:
    _row(*names)
    _row(*["---"] * len(names))


def _row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    main()
