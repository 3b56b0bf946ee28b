"""The one feasibility check. A row's violation must be small beside that row's own terms.

The yardstick comes from the row, the point and the side in play, and from nothing else. So no
change of units, of a row or of a variable, changes the verdict.
"""

import numpy as np

from pyomo_cc.numerics.matrices import Mask, Vector
from pyomo_cc.problem.evaluation import Evaluation
from pyomo_cc.problem.problem import Problem


def row_sizes(problem: Problem, point: Evaluation) -> Vector:
    """Per constraint, the size of its terms at this point, or of its nearer side if larger."""
    return np.maximum(point.term_sizes[1:], _nearer_sides(problem, point))


def relative_violations(problem: Problem, point: Evaluation) -> Vector:
    """Per constraint; infinite where it has no value."""
    violations = problem.violations(point.values)
    relative = violations / np.where(violations == 0, 1.0, row_sizes(problem, point))
    return np.where(np.isfinite(point.values[1:] + relative), relative, np.inf)


def violated_rows(problem: Problem, point: Evaluation, tolerance: float) -> Mask:
    # The sides alone usually settle it, and cost nothing.
    met = problem.violations(point.values) <= tolerance * _nearer_sides(problem, point)
    return ~met if met.all() else relative_violations(problem, point) > tolerance


def is_feasible(problem: Problem, x: Vector, tolerance: float) -> bool:
    """The objective has a value, bounds, zeros and choices are exact, and rows nearly so."""
    if not (np.isfinite(x).all() and (problem.clip(x) == x).all()):
        return False
    if (problem.limits and not problem.entries.admits(x)) or not problem.choices.admits(x):
        return False
    point = problem.functions.at(x)
    return bool(np.isfinite(point.values[0]) and not violated_rows(problem, point, tolerance).any())


def _nearer_sides(problem: Problem, point: Evaluation) -> Vector:
    rows = point.values[1:]
    above = problem.row_upper - rows < rows - problem.row_lower
    sides = np.abs(np.where(above, problem.row_upper, problem.row_lower))
    return np.where(sides < np.inf, sides, 0.0)
