"""Grows one dimension of a convex model at a time, and prints the gap and the time at each size."""

import argparse
import time
from collections.abc import Callable
from fnmatch import fnmatch

import numpy as np
import pyomo.environ as pyo

from benchmarks.isolation import use_one_thread
from pyomo_cc import CardinalityConstraint

SIZES = (30, 60, 125, 250, 500, 1000, 2000)
ASSETS, NAMES = 60, 8
Family = Callable[[int, np.random.Generator], pyo.ConcreteModel]


def _dot(slopes: np.ndarray, x: pyo.Var) -> object:
    return sum(a * x[j] for j, a in enumerate(slopes.tolist()))


def _portfolio(rng: np.random.Generator) -> pyo.ConcreteModel:
    """Three factors, and specific risks that can be split off."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(ASSETS), bounds=(0, 1))
    specific = zip(rng.uniform(0.02, 0.1, ASSETS).tolist(), m.x.values(), strict=True)
    factors = sum(_dot(loads, m.x) ** 2 for loads in rng.normal(0, 0.1, (3, ASSETS)))
    m.objective = pyo.Objective(expr=factors + sum(d * x**2 for d, x in specific))
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.limit = CardinalityConstraint(m.x, NAMES)
    return m


def scenario_rows(size: int, rng: np.random.Generator) -> pyo.ConcreteModel:
    m, returns = _portfolio(rng), rng.normal(0.01, 0.1, (size, ASSETS))
    m.short = pyo.Var(range(size), bounds=(0, None))
    m.rows = pyo.Constraint(
        range(size), rule=lambda m, t: m.short[t] >= -_dot(returns[t], m.x) - 0.05
    )
    m.objective.expr += 0.5 / size * sum(m.short.values())
    return m


def plain_rows(size: int, rng: np.random.Generator) -> pyo.ConcreteModel:
    """Caps on the loss in each scenario, of which a few bind."""
    m, returns = _portfolio(rng), rng.normal(0.01, 0.1, (size, ASSETS))
    cap = 0.03 * np.sqrt(2 * np.log(size))
    m.rows = pyo.Constraint(range(size), rule=lambda m, t: -_dot(returns[t], m.x) <= cap)
    return m


def uncounted_variables(size: int, rng: np.random.Generator) -> pyo.ConcreteModel:
    """Hedges that no limit counts. Each offsets the exposure of three assets, at a cost."""
    m = _portfolio(rng)
    m.hedge = pyo.Var(range(size))
    for hedge in m.hedge.values():
        assets, loads = rng.choice(ASSETS, 3, replace=False).tolist(), rng.normal(size=3).tolist()
        exposure = sum(load * m.x[j] for j, load in zip(assets, loads, strict=True))
        m.objective.expr += ((exposure - hedge) ** 2 + hedge**2) / size
    return m


def small_limits(size: int, rng: np.random.Generator) -> pyo.ConcreteModel:
    """At most two of each five, under five shared caps."""
    m, targets = pyo.ConcreteModel(), rng.uniform(0, 1, (size, 5))
    m.x = pyo.Var(range(size), range(5), bounds=(0, 1))
    m.objective = pyo.Objective(expr=sum((x - float(targets[i])) ** 2 for i, x in m.x.items()))
    m.caps = pyo.Constraint(range(5), rule=lambda m, j: sum(m.x[:, j]) <= 0.2 * size)
    m.limit = CardinalityConstraint(
        range(size), rule=lambda m, g: ([m.x[g, j] for j in range(5)], 2)
    )
    return m


def banded_hessian(size: int, rng: np.random.Generator) -> pyo.ConcreteModel:
    """A smooth signal that is nonzero in a tenth of its places."""
    m, signal = pyo.ConcreteModel(), rng.normal(size=size).tolist()
    m.x = pyo.Var(range(size), bounds=(-5, 5))
    steps = sum((m.x[i] - m.x[i - 1]) ** 2 for i in range(1, size))
    m.objective = pyo.Objective(expr=sum((m.x[i] - signal[i]) ** 2 for i in m.x) + 0.3 * steps)
    m.limit = CardinalityConstraint(m.x, size // 10)
    return m


FAMILIES: dict[str, Family] = {
    family.__name__: family
    for family in (scenario_rows, plain_rows, uncounted_variables, small_limits, banded_hessian)
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.growth", description=__doc__)
    parser.add_argument("--families", nargs="+", default=["*"], help="names or patterns")
    parser.add_argument("--sizes", type=int, nargs="+", default=SIZES)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    use_one_thread()
    # Earlier versions of the package import these families too, and lack what the judge needs.
    from benchmarks.timing import warm_up

    warm_up()
    print("| Grows |", *(f"{size:,} |" for size in arguments.sizes))
    print("| --- " * (1 + len(arguments.sizes)) + "|")
    for name, family in FAMILIES.items():
        if any(fnmatch(name, pattern) for pattern in arguments.families):
            models = (family(n, np.random.default_rng(arguments.seed)) for n in arguments.sizes)
            print(f"| {name.replace('_', ' ')} |", *map(_cell, models), flush=True)


def _cell(model: pyo.ConcreteModel) -> str:
    began = time.process_time()
    found = pyo.SolverFactory("cc_salm").solve(model, time_limit=30).problem
    gap = (found.upper_bound - found.lower_bound) / abs(found.upper_bound)
    return f"{gap:.1%}, {time.process_time() - began:.1f} s |"


if __name__ == "__main__":
    main()
