"""The problem without its limits, solved over a growing set of variables."""

from typing import NamedTuple

import numpy as np

from pyomo_cc.algorithms.supports.pricing import LocalModel
from pyomo_cc.algorithms.supports.restriction import Restrictions
from pyomo_cc.algorithms.supports.switches import Support
from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.subsolvers.base import Status


class Unlimited(NamedTuple):
    status: Status
    """SOLVED and INFEASIBLE speak of all variables; with CUT_OFF, ``x`` is merely feasible."""
    x: Vector
    multipliers: Vector
    working_set: Support


def solve_unlimited(restrictions: Restrictions, start: Vector) -> Unlimited:
    """Price the variables at zero, and admit the best, until none gains or far too many are in."""
    problem, switches = restrictions.problem, restrictions.switches
    working = switches.forced | switches.round(start)
    if len(switches) <= 30:
        working = frozenset(range(len(switches)))
    found = _grow(restrictions, working, start, stop_when_dense=True)
    if found.status is not Status.FAILED or not problem.row_count:
        return found
    feasibility = restrictions.softened(0.0)
    slacks = np.zeros(problem.row_count)
    nearest = _grow(feasibility, found.working_set, np.r_[start, slacks], stop_when_dense=False)
    x = nearest.x[: problem.size]
    if np.abs(nearest.x[problem.size :]).max() > 1e-6:
        status = Status.INFEASIBLE if nearest.status is Status.SOLVED else Status.FAILED
        return Unlimited(status, x, slacks, nearest.working_set)
    return _grow(restrictions, nearest.working_set, x, stop_when_dense=True)


def _grow(
    restrictions: Restrictions, working: Support, x: Vector, *, stop_when_dense: bool
) -> Unlimited:
    problem, switches = restrictions.problem, restrictions.switches
    multipliers, known = np.zeros(problem.row_count), len(switches.lower)
    for attempt in range(200):
        columns = restrictions.free_columns(working)
        bounds = problem.lower[columns], problem.upper[columns]
        result = restrictions.solve_columns(columns, *bounds, x[columns], multipliers)
        if result is None or result.status is Status.UNBOUNDED:
            return Unlimited(Status.UNBOUNDED if result else Status.FAILED, x, multipliers, working)
        x, multipliers = np.zeros(problem.size), result.multipliers
        x[columns] = result.x
        if not stop_when_dense and result.objective < 1e-18:
            break
        model = LocalModel(restrictions, x, multipliers)
        gains = model.gains(problem.lower, problem.upper)
        gains[columns] = 0.0
        noise = 1e-9 * (1.0 if stop_when_dense else np.abs(multipliers).max())
        gains[np.abs(model.slopes) <= noise] = 0.0
        asking = switches.sizes(gains[:known])
        if not asking.any():
            priced = model.is_exact or len(working) == len(switches)
            status = Status.SOLVED if priced and result.status is Status.SOLVED else Status.CUT_OFF
            return Unlimited(status, x, multipliers, working)
        nonzero = switches.nonzero(x[:known])
        too_dense = len(nonzero) > 2 * len(switches.round(x[:known])) + 10
        if (stop_when_dense and too_dense) or restrictions.solver.clock.expired():
            break
        best = np.argsort(-asking, kind="stable")[: 10 + len(nonzero) // 2]
        # Letting go of idle variables keeps the set small, but could cycle if done for ever.
        kept = nonzero if attempt < 30 and attempt % 2 else working
        working = kept.union(best[asking[best] > 0].tolist())
    return Unlimited(Status.CUT_OFF, x, multipliers, working)
