"""Solves the problem without its cardinality limits::

    min f(x)  subject to  g(x) <= 0,  h(x) = 0

Most variables are usually zero even then. So the problem is solved over a working set, which grows
by the variables whose reduced costs promise the most.
"""

from typing import NamedTuple

import numpy as np

from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.numerics.tolerances import ACCURACY, RESOLUTION
from pyomo_cc.presolve.reduction import spread
from pyomo_cc.problem.indicators import IndicatorClasses, Support
from pyomo_cc.search.neighbourhoods.estimates import LocalModel, costs_of_classes
from pyomo_cc.subsolvers.base import Status
from pyomo_cc.supports.solver import SupportSolver

# Up to this many indicator classes are all taken at once. Otherwise each round adds a batch, plus
# half as many as are nonzero.
_FEW, _BATCH = 30, 10
# Dropping variables that are zero keeps the working set small. It could cycle, so only the first
# rounds do it.
_ROUNDS_THAT_DROP, _MOST_ROUNDS = 30, 200


class UnlimitedSolution(NamedTuple):
    """The result of solving the problem without its cardinality limits."""

    status: Status
    """SOLVED and INFEASIBLE hold for all variables. With CUT_OFF, ``x`` is only feasible."""
    x: Vector
    multipliers: Vector
    working_set: Support

    def breaks_limits(self, classes: IndicatorClasses) -> bool:
        """Return whether the optimum without limits violates them, or may, as it was not found."""
        if self.status is Status.SOLVED:
            return not classes.admits(classes.nonzero(self.x))
        return self.status is not Status.INFEASIBLE


def solve_unlimited(subproblems: SupportSolver, start: Vector) -> UnlimitedSolution:
    """Solve the problem without its limits from this start, and return the result.

    It stops early, with the status CUT_OFF, once far more variables are nonzero than the limits
    allow, or no other entry is worth what it would cost under a variable kappa. If the first
    working set is infeasible, it first minimises the violation.
    """
    problem, classes = subproblems.problem, subproblems.classes
    working = classes.forced | classes.round(start)
    # A working set saves work only if most variables stay out of it.
    has_large_kappa = (
        2 * classes.kappa.sum() >= len(classes.entries) and not classes.is_costly.any()
    )
    # Nor can it be used if the functions are undefined at the start.
    is_undefined = not np.isfinite(problem.functions.at(start).values).all()
    if len(classes) <= _FEW or has_large_kappa or problem.is_mostly_uncounted or is_undefined:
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
    """Solve over the working set and enlarge it, until no other variable would improve the point.

    With ``is_soft``, the objective is the violation of the constraints, and zero is good enough.
    """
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
        class_gains = classes.sizes(gains[:known])
        if not class_gains.any():
            is_certain = model.is_exact or len(working) == len(classes)
            status = (
                Status.SOLVED if is_certain and result.status is Status.SOLVED else Status.CUT_OFF
            )
            return UnlimitedSolution(status, x, multipliers, working)
        nonzero = classes.nonzero(x[:known])
        class_gains = np.maximum(class_gains - costs_of_classes(subproblems, model), 0.0)
        too_dense = len(nonzero) > 2 * len(classes.round(x[:known])) + _BATCH
        if (
            (too_dense and not is_soft)
            or not class_gains.any()
            or subproblems.solver.clock.expired()
        ):
            break
        best = np.argsort(-class_gains, kind="stable")[: _BATCH + len(nonzero) // 2]
        kept = nonzero if attempt < _ROUNDS_THAT_DROP and attempt % 2 else working
        working = kept.union(best[class_gains[best] > 0].tolist())
    return UnlimitedSolution(Status.CUT_OFF, x, multipliers, working)
