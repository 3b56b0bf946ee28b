"""Solves schedules with few changes, and prints how far the answers are from the optimum.

Enumeration or dynamic programming gives the optimum. With --periods, the horizon is that long, and
the answer is compared with that of SCIP on cc.bigm, which gets ten times as long.
"""

import argparse
import time
from collections.abc import Callable
from fnmatch import fnmatch
from itertools import combinations, pairwise

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.core.expr.numeric_expr import AbsExpression

from benchmarks.isolation import use_one_thread
from benchmarks.timing import warm_up
from pyomo_cc import CardinalityConstraint

Case = tuple[pyo.ConcreteModel, Callable[[], float]]
"""A model, and a function that finds its optimum by another route."""


def least_by_simulation(
    step: Callable, cost: Callable, start: tuple, periods: int, kappa: int
) -> float:
    """Simulate every on/off pattern that is off at first and switches at most kappa times."""
    states, used, total = np.array(start, dtype=float)[:, None], np.zeros(1, dtype=int), np.zeros(1)
    for t in range(periods):
        may = used < kappa
        used, total = np.r_[used, used[may] + 1], np.r_[total, total[may]]
        states = np.array(step(t, used % 2, *np.c_[states, states[:, may]]))
        total = total + cost(*states)
    return total.min()


def switched(step: Callable, cost: Callable, start: tuple, periods: int, kappa: int) -> Case:
    """An on/off control, whose states follow ``step`` and cost ``cost`` in each period."""
    m = pyo.ConcreteModel()
    m.u = pyo.Var(range(periods), domain=pyo.Binary)
    m.x = pyo.Var(range(periods), range(len(start)), initialize=lambda m, t, i: start[i])
    states = [start] + [[m.x[t, i] for i in range(len(start))] for t in range(periods)]
    m.laws = pyo.Constraint(
        m.x.index_set(), rule=lambda m, t, i: m.x[t, i] == step(t, m.u[t], *states[t])[i]
    )
    m.cost = pyo.Objective(expr=sum(cost(*state) for state in states[1:]))
    m.few = CardinalityConstraint([b - a for a, b in pairwise([0, *m.u.values()])], kappa)
    return m, lambda: least_by_simulation(step, cost, start, periods, kappa)


def furnace(rng: np.random.Generator, periods: int = 48, kappa: int = 5) -> Case:
    keep, target = np.exp(-rng.uniform(3, 6) / periods), rng.uniform(60, 80)
    outside = 40 + 8 * np.sin(rng.uniform(2, 8) * np.arange(periods) / periods + rng.uniform(0, 6))

    def step(t, u, heat):
        return [keep * heat + (1 - keep) * (outside[t] + 60 * u)]

    return switched(step, lambda heat: (heat - target) ** 2, (rng.uniform(50, 70),), periods, kappa)


def fishing(rng: np.random.Generator, periods: int = 40, kappa: int = 4) -> Case:
    h, (catch, bycatch) = 9 / periods, rng.uniform([0.3, 0.1], [0.5, 0.3])

    def step(t, u, prey, hunters):
        prey = prey + h * prey * (1 - hunters - catch * u)
        return [prey, hunters + h * hunters * (prey - 1 - bycatch * u)]

    start = tuple(rng.uniform(0.45, 0.8, 2))
    return switched(step, lambda x, y: (x - 1) ** 2 + (y - 1) ** 2, start, periods, kappa)


def two_tanks(rng: np.random.Generator, periods: int = 40, kappa: int = 5) -> Case:
    h, target = 16 / periods, rng.uniform(1.8, 3.2)

    def step(t, u, upper, lower):
        return [upper + h * (1 + u - upper**0.5), lower + h * (upper**0.5 - lower**0.5)]

    start = tuple(rng.uniform(1.5, 3, 2))
    return switched(step, lambda _, lower: (lower - target) ** 2, start, periods, kappa)


def least_by_segments(series: np.ndarray, cost: Callable, kappa: int) -> float:
    """Split the rows into pieces, with at most kappa cuts in all, by dynamic programming."""
    best = np.zeros(kappa + 1)
    for row in series:
        ends = [np.r_[best, np.inf]]  # by the number of pieces that this row adds to the cuts
        for end in range(1, len(row) + 1):
            options = [np.r_[np.inf, ends[at][:-1]] + cost(row[at:end]) for at in range(end)]
            ends.append(np.min(options, axis=0))
        best = ends[-1][1:]
    return best.min()


def _steps(series: np.ndarray, loss: Callable, centre: Callable, kappa: int, **domain) -> Case:
    m = pyo.ConcreteModel()
    m.u = pyo.Var(*map(range, series.shape), **domain)
    m.cost = pyo.Objective(expr=sum(loss(m.u[at] - series[at]) for at in m.u))
    m.few = CardinalityConstraint([m.u[i, t] - m.u[i, t - 1] for i, t in m.u if t], kappa)
    return m, lambda: least_by_segments(series, lambda y: loss(y - centre(y)).sum(), kappa)


def _walks(rng: np.random.Generator, count: int, periods: int) -> np.ndarray:
    return 25 + np.cumsum(rng.normal(0, 15 / periods**0.5, (count, periods)), axis=1)


def staffing(rng: np.random.Generator, periods: int = 26, kappa: int = 8) -> Case:
    need = _walks(rng, max(130 // periods, 1), periods).round().clip(2, 50)
    return _steps(need, abs, np.median, kappa, domain=pyo.Integers, bounds=(0, 50))


def change_points(rng: np.random.Generator, periods: int = 80, kappa: int = 6) -> Case:
    series = _walks(rng, 1, periods) + rng.normal(0, 3, periods)
    return _steps(series, lambda error: error**2, np.mean, kappa, bounds=(-100, 150))


def robust_change_points(rng: np.random.Generator, periods: int = 60, kappa: int = 6) -> Case:
    series = _walks(rng, 2, periods) + rng.standard_t(3, periods)
    return _steps(series, abs, np.median, kappa, bounds=(-100, 150))


def knots(rng: np.random.Generator, periods: int = 40, kappa: int = 4) -> Case:
    y, times = _walks(rng, 1, periods)[0], np.arange(periods)
    m = pyo.ConcreteModel()
    m.u = pyo.Var(range(periods), bounds=(-100, 150))
    m.cost = pyo.Objective(expr=sum((m.u[t] - y[t]) ** 2 for t in m.u))
    bends = [m.u[t - 1] - 2 * m.u[t] + m.u[t + 1] for t in range(1, periods - 1)]
    m.few = CardinalityConstraint(bends, kappa)

    def optimum() -> float:
        basis = np.c_[np.maximum(times[:, None] - times[:-1], 0), np.ones(periods)]
        gram, right = basis.T @ basis, basis.T @ y
        chosen = np.array([(0, -1, *c) for c in combinations(range(1, periods - 1), kappa)])
        fits = np.linalg.solve(gram[chosen[:, :, None], chosen[:, None]], right[chosen, None])
        return y @ y - (fits[..., 0] * right[chosen]).sum(axis=1).max()

    return m, optimum


FAMILIES: dict[str, Callable[..., Case]] = {
    family.__name__: family
    for family in (
        furnace,
        fishing,
        two_tanks,
        staffing,
        change_points,
        robust_change_points,
        knots,
    )
}


def _write_abs_as_rows(m: pyo.ConcreteModel) -> None:
    """Give each absolute value in the cost a variable and two rows, as a MIP solver needs."""
    m.sizes, m.covers, terms = pyo.VarList(), pyo.ConstraintList(), list(m.cost.expr.args)
    for place, term in enumerate(terms):
        if isinstance(term, AbsExpression):
            terms[place] = size = m.sizes.add()
            m.covers.add(size >= term.arg(0))
            m.covers.add(size >= -term.arg(0))
    m.cost.set_value(sum(terms))


def _by_scip(m: pyo.ConcreteModel, time_limit: float) -> float:
    _write_abs_as_rows(m)
    pyo.TransformationFactory("cc.bigm").apply_to(m)
    results = SolverFactory("scip_direct").solve(
        m,
        time_limit=time_limit,
        solver_options={"timing/clocktype": 1},
        load_solutions=False,
        raise_exception_on_nonoptimal_result=False,
    )
    return np.inf if results.incumbent_objective is None else results.incumbent_objective


def _excess_and_seconds(name: str, seed: int, arguments: argparse.Namespace) -> tuple[float, float]:
    size = (arguments.periods, arguments.kappa) if arguments.periods else ()
    m, optimum = FAMILIES[name](np.random.default_rng(seed), *size)
    twin, began = m.clone(), time.process_time()
    found = pyo.SolverFactory("cc_salm").solve(m, time_limit=arguments.time_limit).problem
    seconds = time.process_time() - began
    return found.upper_bound / (_by_scip(twin, 10 * seconds) if size else optimum()) - 1, seconds


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.changes", description=__doc__)
    parser.add_argument("--families", nargs="+", default=["*"], help="names or patterns")
    parser.add_argument("--seeds", type=int, nargs="+", default=range(10))
    parser.add_argument("--periods", type=int, help="a long horizon, such as 200 or 500")
    parser.add_argument("--kappa", type=int, default=12, help="the changes on a long horizon")
    parser.add_argument("--time-limit", type=float, help="by default there is none")
    arguments = parser.parse_args()
    use_one_thread()
    warm_up()
    print("| Family | No worse | Within 1% | Worst excess | Median seconds | Most seconds |")
    print("| --- " * 6 + "|")
    for name in FAMILIES:
        if any(fnmatch(name, pattern) for pattern in arguments.families):
            excess, seconds = np.array(
                [_excess_and_seconds(name, s, arguments) for s in arguments.seeds]
            ).T
            counts = (f"{(excess <= most).sum()} of {len(excess)} |" for most in (1e-6, 0.01))
            times = f"{np.median(seconds):.1f} | {seconds.max():.1f} |"
            print(
                f"| {name.replace('_', ' ')} |", *counts, f"{excess.max():.2%} |", times, flush=True
            )


if __name__ == "__main__":
    main()
