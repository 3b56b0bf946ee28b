"""Solves each typing beside its twin, and the published frontier of the S&P 500.

A claim is false if the point is infeasible or has another value, by Pyomo's own arithmetic, or if
the twin's point lies beyond its bound.
"""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from benchmarks.isolation import use_one_thread
from benchmarks.modelling.typings import KINDS, build
from benchmarks.timing import timed, warm_up
from pyomo_cc import CardinalityConstraint
from pyomo_cc.modeling.declaration import constraints_without_guards

GAP, SECONDS = 1e-4, 20


class Outcome(NamedTuple):
    value: float
    bound: float
    is_proven: bool
    """To the gap."""
    is_sound: bool
    seconds: float


def solved(m: Any, value: Any) -> Outcome:
    solver = pyo.SolverFactory("cc_salm")
    results, seconds = timed(lambda: solver.solve(m, rel_gap=GAP, time_limit=SECONDS))
    bound, best = results.problem.lower_bound, results.problem.upper_bound
    is_sound = all(row.slack() > -1e-6 for row in constraints_without_guards(m))
    is_sound &= abs(pyo.value(m.objective) - best) <= 1e-7 * abs(best) + 1e-10
    return Outcome(value(), bound, best - bound <= GAP * abs(best), is_sound, seconds)


def compared(kind: str, size: int, seed: int) -> tuple[Outcome, Outcome]:
    typed, twin = (solved(*build(kind, size, seed, typed=typed)) for typed in (True, False))
    holds = twin.is_sound and typed.bound <= twin.value + 1e-6 * abs(twin.value)
    return typed._replace(is_sound=typed.is_sound and holds), twin


def twins(size: int, seeds: int) -> None:
    print("| Kind | False claims | Twin's value | Proven | Twin proven | Seconds | Twin's | Slow |")
    print("| --- " * 8 + "|")
    for kind in KINDS:
        pairs = [compared(kind, size, seed) for seed in range(seeds)]
        cells = (
            [seed for seed, (typed, _) in enumerate(pairs) if not typed.is_sound] or 0,
            sum(typed.value <= twin.value + GAP * abs(twin.value) for typed, twin in pairs),
            *(sum(outcome.is_proven for outcome in side) for side in zip(*pairs, strict=True)),
            *(f"{sum(o.seconds for o in side) / seeds:.2f}" for side in zip(*pairs, strict=True)),
            sum(typed.seconds > 3 * twin.seconds + 0.3 for typed, twin in pairs),
        )
        print(f"| {kind} | {' | '.join(map(str, cells))} |", flush=True)


def frontier(folder: Path, points: int) -> None:
    names = "Cov476", "MRet476", "RetRisk476_SolVal"
    covariance, means, published = (np.loadtxt(folder / f"{name}.txt") for name in names)
    m = pyo.ConcreteModel()
    m.x, m.gain = pyo.Var(range(len(means)), bounds=(0, 1)), pyo.Param(mutable=True, initialize=0)
    m.kappa, x = pyo.Param(mutable=True, initialize=2), list(m.x.values())
    risk = pyo.quicksum(q * x[i] * x[j] for (i, j), q in np.ndenumerate(covariance))
    m.objective, m.budget = pyo.Objective(expr=risk), pyo.Constraint(expr=sum(x) == 1)
    m.target = pyo.Constraint(expr=means @ x == m.gain)
    m.few = CardinalityConstraint(x, m.kappa, min_magnitude=0.01)
    print("| Return | Kappa | Over the published | Gap | Seconds |\n" + "| --- " * 5 + "|")
    for number, row in enumerate(published[np.linspace(0, len(published) - 2, points).astype(int)]):
        m.gain, m.kappa = row[0], (kappa := 2 + 4 * number % 9)
        m.x.set_values(dict.fromkeys(m.x))
        value, bound, _, _, seconds = solved(m, m.objective)
        excess, gap = value / row[kappa - 1] - 1, 1 - bound / value
        print(f"| {row[0]:.5f} | {kappa} | {excess:.1e} | {gap:.1e} | {seconds:.1f} |", flush=True)


def main() -> None:
    name = "python -m benchmarks.modelling.as_typed"
    add = (parser := argparse.ArgumentParser(prog=name, description=__doc__)).add_argument
    add("--data", type=Path, help="the folder that holds sp500/; else the twins")
    add("--size", type=int, default=40)
    add("--seeds", type=int, default=5)
    add("--points", type=int, default=20)
    arguments = parser.parse_args()
    use_one_thread()
    warm_up()
    if arguments.data:
        frontier(arguments.data / "sp500", arguments.points)
    else:
        twins(arguments.size, arguments.seeds)


if __name__ == "__main__":
    main()
