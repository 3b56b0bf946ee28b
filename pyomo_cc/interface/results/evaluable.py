"""Brings a point that has run off back to where Pyomo can evaluate the model as it is written.

The solver reads ``log(1 + exp(t))`` in a form that cannot overflow, but Pyomo does not.
"""

import math
from dataclasses import replace

from pyomo.core.expr import replace_expressions
from pyomo.opt import Solution

from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.problem.feasibility import is_feasible
from pyomo_cc.translate.model import Translation

_HALVINGS = 60


def within_pyomos_range(translation: Translation, solution: Solution, tolerance: float) -> Solution:
    """Return the solution, moved back along the direction in which it escapes if that is needed."""
    problem, runaway = translation.problem, solution.runaway
    if solution.x is None or runaway is None or runaway.direction is None:
        return solution
    base, direction = solution.x - runaway.direction, runaway.direction

    def at(length: float) -> Vector:
        return problem.clip(base + length * direction)

    if _can_evaluate(translation, solution.x):
        return solution
    # The farthest point is the best, so this bisects the logarithm of the length.
    near, far = -float(_HALVINGS), 0.0
    while far - near > 1 / 8:
        middle = (near + far) / 2
        near, far = (middle, far) if _can_evaluate(translation, at(2**middle)) else (near, middle)
    if not is_feasible(problem, x := at(2**near), tolerance):
        return solution
    objective = float(problem.functions.at(x).values[0])
    return replace(solution, x=x, objective=objective, runaway=runaway._replace(direction=None))


def _can_evaluate(translation: Translation, x: Vector) -> bool:
    values = dict(zip(map(id, translation.variables), x.tolist(), strict=False))
    expressions = [translation.objective.expr, *(row.body for row in translation.constraints)]
    try:
        results = [replace_expressions(expression, values) for expression in expressions]
        return all(math.isfinite(result() if callable(result) else result) for result in results)
    except (ArithmeticError, TypeError, ValueError):
        return False
