"""Says which term keeps a function from being known to be convex, and why."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_cc.functions.functions import Functions
from pyomo_cc.functions.summands import Summand, flattened, summands_of
from pyomo_cc.numerics.linear_algebra import least_shift
from pyomo_cc.numerics.matrices import row_counts, row_maxima
from pyomo_cc.numerics.tolerances import EPSILON
from pyomo_cc.problem.convexity import (
    Convexity,
    Shape,
    polynomial_shape,
    quadratic_part,
    rounding_shift,
)
from pyomo_cc.problem.problem import Problem

# They leave two digits.
_BISECTIONS = 13
_NAMES = {
    **dict.fromkeys(("mul", "xlogy"), "a product"),
    **dict.fromkeys(("power", "pow", "abs_power"), "a power"),
    **dict.fromkeys(("if", "pieces", "le", "lt", "eq"), "an Expr_if"),
    "div": "a quotient",
    "softplus": "a log",
    "external": "an external function",
}


class NonconvexTerm(NamedTuple):
    """``text`` is a sentence, which may mention ``{column}``."""

    text: str
    column: int = 0


def find_nonconvex_term(problem: Problem, row: int, sense: float) -> NonconvexTerm | None:
    """``sense`` is minus one if the user wrote the negative of the objective."""
    convexity = Convexity(problem)
    sides = convexity.problem.row_lower, convexity.problem.row_upper
    if row and np.isfinite([side[row - 1] for side in sides]).all():
        return NonconvexTerm("It is nonlinear, and is an equality or has two sides.")
    sign = 1.0 if row == 0 or sides[1][row - 1] < np.inf else -1.0
    return _in_row(problem.functions, convexity, row, sign, sense if row == 0 else 1.0)


def _suits(shape: Shape, sign: float) -> bool:
    return shape.convex if sign > 0 else shape.concave


def _in_row(
    functions: Functions, convexity: Convexity, row: int, sign: float, sense: float
) -> NonconvexTerm | None:
    if not _suits(polynomial_shape(functions, row), sign):
        return _eigenvalue(functions, row, sign, sense)
    for whole in (summand for summand in summands_of(functions) if summand.row == row):
        for term in flattened(functions, whole)[0]:
            if not _suits(convexity.of_step(term.stage, term.step), sign * term.weight):
                return _in_term(functions, convexity, term)
    return None


def _in_term(functions: Functions, convexity: Convexity, term: Summand) -> NonconvexTerm | None:
    name, operands, _ = term.operation(functions)
    source = term._replace(step=operands[0]).source(functions) if name == "sqrt" else None
    if (inner := (source or 0) - len(functions.offsets) + functions.count) >= functions.count:
        shape = polynomial_shape(functions, inner)
        if not (shape.convex or shape.concave):
            return _eigenvalue(functions, inner, 1.0, 1.0)
    pending = [term]
    while pending and (source := pending[-1].source(functions)) is None:
        last = pending.pop()
        pending += [last._replace(step=step) for step in last.operation(functions).operands]
    if source is None or not len(held := functions.basis_pattern[[source]].nonzero()[1]):
        return None
    shape = convexity.of_step(term.stage, term.step)
    fault = "curves the wrong way" if shape.convex or shape.concave else "has no known curvature"
    subject = "a nested sum" if name == "input" else _NAMES.get(name, f"{name}()")
    return NonconvexTerm(f"It holds {subject} in {{column}}, which {fault}.", int(held[0]))


def _eigenvalue(functions: Functions, row: int, sign: float, sense: float) -> NonconvexTerm:
    products = functions.products.select(functions.products.row == row)
    forms = replace(functions, products=products, stages=()).without_unused_forms().forms
    columns = np.flatnonzero(row_counts(forms.T))
    if (hessian := quadratic_part(functions, row, columns)) is None or not len(columns):
        return NonconvexTerm("The Hessian of its quadratic part is too large to be tested.")
    largest = row_maxima(hessian).max()
    size = least_shift(sign * hessian, EPSILON * largest, 2 * len(columns) * largest, _BISECTIONS)
    side = "negative" if sign * sense > 0 else "positive"
    text = (
        f"The Hessian of its quadratic part has the {side} "
        f"eigenvalue {-sign * sense * size:.2g}, beside entries of up to {largest:.2g}."
    )
    if rounding_shift(sign * hessian) < np.inf:
        remedy = (
            "give its variables bounds" if row < functions.count else "add that to its diagonal"
        )
        text += f" If that is only the rounding of the data, {remedy}."
    return NonconvexTerm(text)
