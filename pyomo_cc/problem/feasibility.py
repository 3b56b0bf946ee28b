"""The one feasibility check. A row's violation must be small relative to that row's own terms.

The tolerance depends on the row, the point and the nearer side, and on nothing else. So no change
of units, of a row or of a variable, changes the verdict.

An integer is exact, so its terms belong to the side. With ``a'x + c + m'y <= b`` in the integers
``y``, the size of the row is that of ``a'x`` or of ``b - c - m'y``, and only a few roundings of
``m'y`` are allowed on top. A big M then widens no tolerance.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_cc.functions.evaluation import Evaluation
from pyomo_cc.numerics.matrices import Vector, scaled, totals
from pyomo_cc.numerics.tolerances import EPSILON, UNDERFLOW
from pyomo_cc.problem.problem import Problem

# The roundings allowed in a row, besides one for each integer term: one for the side, one for the
# constant, and two that presolve may have added.
_ROUNDINGS = 4


class RowTolerances(NamedTuple):
    """Constraint ``i`` may be violated by ``tolerance * sizes[i] + rounding[i]``."""

    sizes: Vector
    rounding: Vector


def row_tolerances(problem: Problem, point: Evaluation) -> RowTolerances:
    """Return each constraint's size at this point, and the rounding allowed for its integers."""
    sides, terms, count = _nearer_sides(problem, point), point.term_sizes[1:], problem.row_count
    sizes, (rows, columns, slopes) = np.maximum(terms, np.abs(sides)), problem.integer_terms
    if not len(rows):
        return RowTolerances(sizes, np.zeros(count))
    whole, constants = slopes * point.x[columns], problem.functions.constants[1 : count + 1]
    lengths = np.bincount(rows[whole != 0], minlength=count)
    exact = totals(rows, np.abs(whole), count) + np.abs(constants)
    held = np.maximum(terms - exact, np.abs(sides - (constants + totals(rows, whole, count))))
    rounding = EPSILON / 2 * (lengths + _ROUNDINGS) * (exact + np.abs(sides))
    held[held <= rounding] = 0.0  # all that is left of a row of integers alone
    return RowTolerances(np.where(lengths > 0, held, sizes), rounding * (lengths > 0))


def row_sizes(problem: Problem, point: Evaluation) -> Vector:
    """Return the size of each constraint's terms at this point, or of its nearer side if larger."""
    return row_tolerances(problem, point).sizes


def relative_violations(problem: Problem, point: Evaluation) -> Vector:
    """Return each constraint's violation divided by its size, or infinity where it has no value."""
    sizes, rounding = row_tolerances(problem, point)
    violations = np.maximum(problem.violations(point.values) - rounding - UNDERFLOW, 0.0)
    relative = violations / np.where(violations == 0, 1.0, np.maximum(sizes, rounding))
    return np.where(np.isfinite(point.values[1:] + relative), relative, np.inf)


def _meets_rows(problem: Problem, point: Evaluation, tolerance: float) -> bool:
    """Return whether no constraint has a relative violation above the tolerance."""
    # The sides alone usually settle it, and cost nothing.
    allowed = tolerance * np.abs(_nearer_sides(problem, point))
    allowed[problem.integer_terms[0]] = 0.0
    met = problem.violations(point.values) <= allowed
    return bool(met.all() or (relative_violations(problem, point) <= tolerance).all())


def is_feasible(problem: Problem, x: Vector, tolerance: float) -> bool:
    """Return whether ``x`` is feasible and has a finite objective.

    Bounds, limits, integers and sets must hold exactly, and rows within the relative tolerance.
    """
    if not (np.isfinite(x).all() and (problem.lower <= x).all() and (x <= problem.upper).all()):
        return False
    if (problem.limits and not problem.entries.admits(x)) or not problem.discrete.admits(x):
        return False
    point = problem.functions.at(x)
    return bool(np.isfinite(point.values[0])) and _meets_rows(problem, point, tolerance)


def with_integers_held(problem: Problem, x: Vector) -> Problem:
    """Return the problem with the linear terms of the integers evaluated at ``x`` and moved to the
    sides.

    A big M then takes no digits from a row's value.
    """
    functions, integers = problem.functions, problem.discrete.integers
    stays = np.ones(problem.size)
    stays[integers] = 0.0
    constants = functions.constants + functions.linear @ (x * (1 - stays))
    moved = np.zeros(len(constants))
    moved[problem.integer_terms[0] + 1] = 1.0
    lower, upper = (
        sides - (moved * constants)[1 : functions.count]
        for sides in (problem.row_lower, problem.row_upper)
    )
    linear = scaled(functions.linear, columns=stays)
    functions = replace(functions, linear=linear, constants=constants * (1 - moved))
    return replace(problem, functions=functions, row_lower=lower, row_upper=upper)


def _nearer_sides(problem: Problem, point: Evaluation) -> Vector:
    """Return each constraint's side that is nearer to its value, or zero if that is infinite."""
    rows = point.values[1:]
    above = problem.row_upper - rows < rows - problem.row_lower
    sides = np.where(above, problem.row_upper, problem.row_lower)
    return np.where(np.abs(sides) < np.inf, sides, 0.0)
