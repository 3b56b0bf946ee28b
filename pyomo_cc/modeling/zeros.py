"""Decides which entries are zero at the values that a model holds now."""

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

from pyomo_cc.modeling.entries import Groups, describe

NOISE = 1e-9  # a solver may return this much for a zero, where values are of size one
ROUNDING = 1e-12  # the rounding error of an expression, relative to the size of its terms
_WITH_NONZERO_ROOT = ("log", "log10", "sin", "cos", "tan")  # each is zero at some nonzero argument


def current_value(member: Any) -> float | None:
    """Return the value of a variable or expression, or None if it has no finite value."""
    measured = _measure(member)
    return None if measured is None else measured[0]


def term_size(expression: Any) -> float:
    """Return the size that the expression would have now if none of its terms cancelled.

    It is zero if the expression has no finite value.
    """
    return (_measure(expression) or (0.0, 0.0))[1]


def require_values(members: Groups, subject: str) -> None:
    """Raise `ValueError`, starting with `subject`, if some member has no finite value."""
    for group in members:
        for member in group:
            if current_value(member) is None:
                raise ValueError(
                    f"{subject}: '{describe(member)}' has no finite value. Solve the model or "
                    "set the values of its variables first."
                )


def nonzero_flags(
    members: Groups, magnitudes: Sequence[float], zero_tol: float | None = None
) -> list[bool]:
    """Return for each entry whether any of its members is nonzero at the current values.

    A member with no value counts as zero. Without `zero_tol`, the tolerance is `NOISE`. It is
    scaled down where the values and bounds are all below one, and raised to the rounding error of
    an expression with large terms. It never exceeds half of the entry's minimum magnitude.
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
    """Return the position of the member that is farthest from zero, and its sign (+1 for zero)."""
    numbers = [current_value(member) or 0.0 for member in group]
    position = max(range(len(group)), key=lambda j: abs(numbers[j]))
    return position, -1 if numbers[position] < 0 else 1


def _measure(member: Any) -> tuple[float, float] | None:
    """Return the value of `member` and its `term_size`, or None if it has no finite value."""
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
    """Tell Pyomo's walker to descend into an operator, or give it the value and size of a leaf."""
    if hasattr(child, "is_expression_type") and child.is_expression_type():
        return True, None
    number = value(child, exception=False)
    return False, (number, abs(number))


def _measure_node(node: Any, children: list[tuple[float, float]]) -> tuple[float, float]:
    """Compute the value and the term size of an operator from those of its arguments."""
    if node.is_named_expression_type():
        return children[0]
    numbers, terms = zip(*children, strict=True)
    number = node._apply_operation(numbers)
    if isinstance(node, SumExpression | NegationExpression | AbsExpression):
        return number, sum(terms)
    if isinstance(node, Expr_ifExpression | MaxExpression | MinExpression):
        branches = children[1:] if isinstance(node, Expr_ifExpression) else children
        # Where max(e, 0) is zero, the size of e still tells the scale of the other entries.
        return number, max(size for branch, size in branches if number in (0, branch))
    if isinstance(node, ProductExpression):
        return number, math.prod(terms)
    if isinstance(node, DivisionExpression):
        return number, terms[0] / abs(numbers[1])
    if isinstance(node, UnaryFunctionExpression) and node.getname() in _WITH_NONZERO_ROOT:
        return number, max(abs(number), min(terms[0], 1.0))
    return number, abs(number)
