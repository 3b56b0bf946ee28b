"""Finds out that a convex objective has no minimum, though it is bounded below.

Along a feasible ray, a convex function of exponentials, logarithms and powers is either constant
or strictly monotone. So if it does not rise along ``x + t d`` for large ``t``, and clearly does
for a negative one, it falls for ever. A logistic loss on separable classes does.
"""

import numpy as np

from pyomo_cc.numerics.least_squares import LeastSquares
from pyomo_cc.numerics.matrices import Vector, all_finite, stack
from pyomo_cc.numerics.tolerances import ACCURACY, RESOLUTION
from pyomo_cc.problem.feasibility import is_feasible
from pyomo_cc.problem.problem import Problem

# Multiples of a direction that is as long as the point itself.
_STEPS = (1.0, 10.0, 100.0)


def runaway_direction(
    problem: Problem, x: Vector, multipliers: Vector, tolerance: float
) -> Vector | None:
    """From a point of a convex problem that is optimal to rounding, on its support."""
    functions = problem.functions
    is_free = np.where(x > 0, problem.upper, -problem.lower) == np.inf
    is_free &= (x != 0) & ~problem.in_choices
    if not (functions.is_smooth and (is_free & functions.is_in_nonpolynomial).any()):
        return None
    point, weights, columns = functions.at(x), np.r_[1.0, multipliers], np.flatnonzero(is_free)
    # The terms that have not yet vanished must stay as they are.
    binding = np.flatnonzero(np.r_[True, problem.row_lower == problem.row_upper] | (weights != 0))
    firm = stack(
        point.hessian(weights).block(columns, columns), point.jacobian[binding][:, columns]
    )
    if not all_finite(firm):
        return None
    whole, flat = x * is_free, x * is_free
    flat[columns] -= LeastSquares(firm, RESOLUTION).solve(firm @ x[columns])
    flat[np.abs(flat) < RESOLUTION * np.abs(x).max()] = 0.0
    size = np.abs(weights) @ point.term_sizes
    for direction in (whole, flat):
        rise = weights @ (functions.at(x - direction).values - point.values)
        ahead = (x + step * direction for step in _STEPS)
        if rise > RESOLUTION * size and all(
            functions.at(far).values[0] <= point.values[0] + ACCURACY * min(size, rise)
            and is_feasible(problem, far, tolerance)
            for far in ahead
        ):
            return direction
    return None
