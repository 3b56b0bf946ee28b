"""The problem without its limits, solved over a growing set of variables."""

from typing import NamedTuple

import numpy as np

from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.numerics.tolerances import ACCURACY, RESOLUTION
from pyomo_cc.presolve.reduction import spread
from pyomo_cc.problem.indicators import IndicatorClasses, Support
from pyomo_cc.subsolvers.base import Status
from pyomo_cc.supports.pricing import LocalModel
from pyomo_cc.supports.solver import SupportSolver

# So few switches are all taken at once. Otherwise a round admits a batch, and half as many again.
_FEW, _BATCH = 30, 10
# Letting go of idle variables keeps the set small, but could cycle if done for ever.
_ROUNDS_THAT_DROP, _MOST_ROUNDS = 30, 200


class UnlimitedSolution(NamedTuple):
    status: Status
    """SOLVED and INFEASIBLE speak of all variables; with CUT_OFF, ``x`` is merely feasible."""
    x: Vector
    multipliers: Vector
    working_set: Support

    def breaks_limits(self, classes: IndicatorClasses) -> bool:
        """Or may do so, as it was not solved to the end."""
        if self.status is Status.SOLVED:
            return not classes.admits(classes.nonzero(self.x))
        return self.status is not Status.INFEASIBLE


def solve_unlimited(subproblems: SupportSolver, start: Vector) -> UnlimitedSolution:
    """Price the variables at zero, and admit the best, until none gains or far too many are in."""
    problem, classes = subproblems.problem, subproblems.classes
    working = classes.forced | classes.round(start)
    # Growing pays only where most variables stay out.
    has_many_places = 2 * classes.kappa.sum() >= len(classes.entries) and not classes.floor.any()
    # Nor can it begin where the functions have no value.
    is_undefined = not np.isfinite(problem.functions.at(start).values).all()
    if len(classes) <= _FEW or has_many_places or problem.is_mostly_uncounted or is_undefined:
        working = frozenset(range(len(classes)))
    found = _grow(subproblems, working, start, is_soft=False)
    if found.status is not Status.FAILED or not problem.row_count:
        return found
    slacks = np.zeros(problem.row_count)
    soft = subproblems.softened(0.0)
    nearest = _grow(soft, found.working_set, np.r_[start, slacks], is_soft=True)
    x = nearest.x[: problem.size]
    if np.abs(nearest.x[problem.size :]).max() > RESOLUTION:
        status = Status.INFEASIBLE if nearest.status is Status.SOLVED else Status.FAILED
        return UnlimitedSolution(status, x, slacks, nearest.working_set)
    return _grow(subproblems, nearest.working_set, x, is_soft=False)


def _grow(
    subproblems: SupportSolver, working: Support, x: Vector, *, is_soft: bool
) -> UnlimitedSolution:
    """A soft problem, whose objective is the violation, grows until that is gone."""
    problem, classes = subproblems.problem, subproblems.classes
    multipliers, known = np.zeros(problem.row_count), len(classes.lower)
    for attempt in range(_MOST_ROUNDS):
        columns = subproblems.free_columns(working)
        bounds = problem.lower[columns], problem.upper[columns]
        result = subproblems.solve_columns(columns, *bounds, x[columns], multipliers)
        if result is None or result.status is Status.UNBOUNDED:
            return UnlimitedSolution(
                Status.UNBOUNDED if result else Status.FAILED, x, multipliers, working
            )
        x, multipliers = spread(result.x, columns, problem.size), result.multipliers
        if is_soft and result.objective < (10 * ACCURACY) ** 2:
            break
        model = LocalModel(subproblems, x, multipliers)
        gains = model.gains(problem.lower, problem.upper)
        gains[columns] = 0.0
        noise = ACCURACY * (np.abs(multipliers).max() if is_soft else 1.0)
        gains[np.abs(model.slopes) <= noise] = 0.0
        asking = classes.sizes(gains[:known])
        if not asking.any():
            priced = model.is_exact or len(working) == len(classes)
            status = Status.SOLVED if priced and result.status is Status.SOLVED else Status.CUT_OFF
            return UnlimitedSolution(status, x, multipliers, working)
        nonzero = classes.nonzero(x[:known])
        too_dense = len(nonzero) > 2 * len(classes.round(x[:known])) + _BATCH
        if (too_dense and not is_soft) or subproblems.solver.clock.expired():
            break
        best = np.argsort(-asking, kind="stable")[: _BATCH + len(nonzero) // 2]
        kept = nonzero if attempt < _ROUNDS_THAT_DROP and attempt % 2 else working
        working = kept.union(best[asking[best] > 0].tolist())
    return UnlimitedSolution(Status.CUT_OFF, x, multipliers, working)
