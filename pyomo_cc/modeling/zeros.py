"""Decides which entries are zero at the values a model holds."""

import math
from collections.abc import Sequence
from typing import Any

from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.var import VarData
from pyomo.core.expr import (
    AbsExpression,
    DivisionExpression,
    Expr_ifExpression,
    NegationExpression,
    ProductExpression,
    StreamBasedExpressionVisitor,
    SumExpression,
    UnaryFunctionExpression,
    value,
)
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyomo_cc.modeling.entries import describe

NOISE = 1e-9  # what a solver may leave in place of a zero, on a scale of one
ROUNDING = 1e-12  # what cancellation may leave of an expression, relative to its terms
_VANISHING = ("log", "log10", "sin", "cos", "tan")  # each is zero at some nonzero argument


def current_value(member: Any) -> float | None:
    """The value of a variable or expression, or None if it has no finite one."""
    measured = _measure(member)
    return None if measured is None else measured[0]


def term_size(expression: Any) -> float:
    """The size that its value would have if none of its terms cancelled."""
    return (_measure(expression) or (0.0, 0.0))[1]


def require_values(members: Sequence[Sequence[Any]], subject: str) -> None:
    for group in members:
        for member in group:
            if current_value(member) is None:
                raise ValueError(
                    f"{subject}: '{describe(member)}' has no finite value. Solve the model or "
                    "set the values of its variables first."
                )


def nonzero_flags(
    members: Sequence[Sequence[Any]], magnitudes: Sequence[float], zero_tol: float | None = None
) -> list[bool]:
    """Whether each entry is nonzero. A member with no value counts as zero.

    Without `zero_tol`, the tolerance is NOISE, scaled down where the values and the bounds show
    that the units are tiny, and raised to the rounding error of an expression with large terms.
    """
    measured = [[_measure(member) or (0.0, 0.0) for member in group] for group in members]
    if zero_tol is not None:
        return [any(abs(number) > zero_tol for number, _ in group) for group in measured]
    largest = max((terms for group in measured for _, terms in group), default=0.0)

    def tolerance(member: Any, terms: float, magnitude: float) -> float:
        bounds = member.bounds if isinstance(member, VarData) else ()
        scale = max(largest, magnitude, *(abs(bound) for bound in bounds if bound is not None))
        noise = max(NOISE * min(1.0, scale), ROUNDING * terms)
        return min(noise, magnitude / 2) if magnitude else noise

    return [
        any(
            number != 0 and abs(number) > tolerance(member, terms, magnitude)
            for member, (number, terms) in zip(group, measures, strict=True)
        )
        for group, measures, magnitude in zip(members, measured, magnitudes, strict=True)
    ]


def largest_member(group: Sequence[Any]) -> tuple[int, int]:
    """The position in `group` of the member farthest from zero, and its sign (+1 for zero)."""
    numbers = [current_value(member) or 0.0 for member in group]
    position = max(range(len(group)), key=lambda j: abs(numbers[j]))
    return position, -1 if numbers[position] < 0 else 1


def _measure(member: Any) -> tuple[float, float] | None:
    """The value of `member`, and the size it would have if none of its terms cancelled."""
    if isinstance(member, VarData):
        number = member.value
        terms = None if number is None else abs(number)
    elif type(member) in native_numeric_types:
        number, terms = member, abs(member)
    else:
        walker = StreamBasedExpressionVisitor(beforeChild=_measure_leaf, exitNode=_measure_node)
        try:
            number, terms = walker.walk_expression(member)
        except (ArithmeticError, TypeError, ValueError):
            return None
    if terms is None or isinstance(number, complex) or not math.isfinite(number):
        return None
    return float(number), float(terms)


def _measure_leaf(node: Any, child: Any, position: int) -> tuple[bool, Any]:
    if hasattr(child, "is_expression_type") and child.is_expression_type():
        return True, None
    number = value(child, exception=False)
    return False, (number, abs(number))


def _measure_node(node: Any, children: list[tuple[float, float]]) -> tuple[float, float]:
    if node.is_named_expression_type():
        return children[0]
    numbers, terms = zip(*children, strict=True)
    number = node._apply_operation(numbers)
    if isinstance(node, SumExpression | NegationExpression | AbsExpression):
        return number, sum(terms)
    if isinstance(node, Expr_ifExpression | MaxExpression | MinExpression):
        branches = children[1:] if isinstance(node, Expr_ifExpression) else children
        # A part that is cut off at zero still shows the scale of the entries beside it.
        return number, max(size for branch, size in branches if number in (0, branch))
    if isinstance(node, ProductExpression):
        return number, math.prod(terms)
    if isinstance(node, DivisionExpression):
        return number, terms[0] / abs(numbers[1])
    if isinstance(node, UnaryFunctionExpression) and node.getname() in _VANISHING:
        return number, max(abs(number), min(terms[0], 1.0))
    return number, abs(number)
