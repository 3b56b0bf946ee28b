"""Follows the objective along a ray ``x + t d``, to show that it is unbounded or has no minimum.

The functions are first restricted to the ray, as functions of ``t`` alone. Terms that cancel along
it are then gone, and their rounding can hide neither a violation nor a rise however large ``t`` is.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_cc.functions.functions import Functions
from pyomo_cc.functions.layers import Products
from pyomo_cc.numerics.linear_algebra import LeastSquares, with_unit_rows
from pyomo_cc.numerics.matrices import Vector, all_finite, compact, dense, scaled, stack, totals
from pyomo_cc.numerics.tolerances import ACCURACY, ERROR, RESOLUTION, ROUNDING, without_rounding
from pyomo_cc.problem.feasibility import is_feasible, row_tolerances
from pyomo_cc.problem.problem import Problem

# The values of t at which a ray is tested. Beyond the last, a square would overflow.
_STEPS = 16.0 ** np.arange(125)
# The multiples of a direction, itself as long as the point, at which a finite limit is tested.
_STEPS_TO_A_LIMIT, _HALVINGS = (1.0, 10.0, 100.0), 50
# A rise must be this many times the rounding of the objective's terms.
_CLEARLY = 8.0


def along_ray(functions: Functions, x: Vector, direction: Vector) -> Functions:
    """Return the functions of the one variable ``t`` at the point ``x + t * direction``."""
    line = functions.substitute(direction[:, None], x)
    row, left, right, weight = line.products
    slopes, offsets, height = dense(line.forms)[:, 0], line.offsets, len(line.constants)

    def summed(own: Vector, *terms: Vector) -> Vector:
        total = own + totals(row, weight * sum(terms), height)
        sizes = np.abs(own) + totals(row, np.abs(weight) * sum(map(np.abs, terms)), height)
        return without_rounding(total, sizes)

    squares = summed(np.zeros(height), slopes[left] * slopes[right])
    mixed = slopes[left] * offsets[right], slopes[right] * offsets[left]
    rows = np.flatnonzero(squares)
    t = np.full(len(rows), len(offsets))
    return replace(
        line.with_forms(np.ones((1, 1)), np.zeros(1)),
        linear=summed(dense(line.linear)[:, 0], *mixed)[:, None],
        constants=summed(line.constants, offsets[left] * offsets[right]),
        products=Products(rows, t, t, squares[rows]),
    )


def is_unbounded_along(problem: Problem, x: Vector, direction: Vector, tolerance: float) -> bool:
    """Return whether the ray is feasible, and the objective falls on it without limit.

    It must keep falling, by steps that do not shrink as those of ``1 / t`` do, for as far as
    floating-point numbers reach.
    """
    ends = np.where(direction > 0, problem.upper, problem.lower)[direction != 0]
    if np.isfinite(ends).any() or not is_feasible(problem, x, tolerance):
        return False
    if (problem.limits or problem.discrete) and not _keeps_limits(problem, x, direction):
        return False
    line, values = along_ray(problem.functions, x, direction), list[float]()
    sizes, rounding = row_tolerances(problem, problem.functions.at(x))
    for step in _STEPS:
        point = line.at(np.array([step]))
        noise = ROUNDING * np.nan_to_num(point.term_sizes, posinf=0.0)
        violations = problem.violations(np.nan_to_num(point.values, nan=np.nan))
        if not (violations <= tolerance * sizes + rounding + noise[1:]).all():
            return False
        values.append(point.values[0])
        if not values[-1] > -np.inf:
            return values[-1] == -np.inf
    before, last = -np.diff(values[-3:])
    return bool(last > noise[0] and last >= (1 - RESOLUTION) * before)


def _keeps_limits(problem: Problem, x: Vector, direction: Vector) -> bool:
    """Return whether the limits, the integers and the sets hold at every whole step."""
    discrete = problem.discrete
    is_whole = (discrete.snapped(direction, np.inf) == direction)[discrete.integers].all()
    grows = (x * direction >= 0) | ~(problem.counted | np.isin(np.arange(len(x)), discrete.members))
    ahead = discrete.snapped(x + direction, ACCURACY)
    return bool(
        is_whole and grows.all() and problem.entries.admits(ahead) and discrete.admits(ahead)
    )


def straightened(problem: Problem, direction: Vector) -> Vector:
    """Return a nearby direction, along which the linear functions that barely change are constant.

    That removes a subsolver's error from the linear rows and from the forms of the functions.
    """
    direction = direction / np.abs(direction).max()
    ends = np.where(direction > 0, problem.upper, problem.lower)
    direction[np.isfinite(ends) | (np.abs(direction) < RESOLUTION**2)] = 0.0
    functions, moving = problem.functions, np.flatnonzero(direction)
    slopes = compact(stack(functions.forms[:, moving], functions.linear[1:][:, moving]))
    sizes = abs(slopes) @ np.abs(direction[moving])
    level = np.flatnonzero(np.abs(slopes @ direction[moving]) < RESOLUTION * sizes)
    if len(level):
        rows = with_unit_rows(scaled(slopes[level], columns=direction[moving]))[0]
        direction[moving] *= 1 - LeastSquares(rows).solve(rows @ np.ones(len(moving)))
    return direction


def direction_without_minimum(
    problem: Problem, x: Vector, multipliers: Vector, tolerance: float
) -> tuple[Vector, float] | None:
    """Return a direction along which a convex objective falls for ever towards a finite limit.

    ``x`` is optimal on its support, to rounding. Along a feasible ray, a convex function of
    exponentials, logarithms and powers is either constant or strictly monotone. So if it does not
    rise ahead of ``x``, and clearly does behind it, it has no minimum. A logistic loss on separable
    classes has none. The second result is the share of the direction that ``x`` needs to reach
    that limit, to rounding. The result is None if no such direction is found.
    """
    functions = problem.functions
    is_free = np.where(x > 0, problem.upper, -problem.lower) == np.inf
    is_free &= (x != 0) & ~problem.is_discrete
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
        ceiling = point.values[0] + ACCURACY * min(size, rise)
        ahead = (functions.at(x + step * direction) for step in _STEPS_TO_A_LIMIT)
        if rise > _CLEARLY * ROUNDING * size + RESOLUTION * abs(point.values[0]) and all(
            far.values[0] <= ceiling + ERROR * far.term_sizes[0]
            and is_feasible(problem, far.x, tolerance)
            for far in ahead
        ):
            return direction, _share_that_suffices(functions, x, direction, ACCURACY**2 * rise)
    return None


def _share_that_suffices(functions: Functions, x: Vector, direction: Vector, slack: float) -> float:
    """Return the least share of the direction at which the objective is at its lowest, within
    ``slack``.
    """
    shares = 0.5 ** np.arange(_HALVINGS)
    points = (functions.at(x - direction + share * direction) for share in shares)
    values = np.array([point.values[0] + ERROR * point.term_sizes[0] for point in points])
    return float(shares[values <= np.nanmin(values) + slack].min(initial=1.0))
