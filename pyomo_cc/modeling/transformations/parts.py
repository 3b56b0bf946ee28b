"""Recognises a member that is a positive part, a negative part or an absolute value.

Only whether a member is zero, and its size, matter to a limit. So `abs(e)` counts as `e` does, and
`max(e, 0)` or `min(-e, 0)` as `e` does where that is positive: linear rows can say both.
"""

import math
import random
from typing import Any, NamedTuple

from pyomo.core.base.param import ParamData
from pyomo.core.base.var import Var, VarData
from pyomo.core.expr import (
    AbsExpression,
    Expr_ifExpression,
    InequalityExpression,
    replace_expressions,
)
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.repn import generate_standard_repn

from pyomo_cc.modeling.entries import leaves_of
from pyomo_cc.modeling.transformations.bounds import Interval
from pyomo_cc.modeling.zeros import ROUNDING

_KINKS = (AbsExpression, Expr_ifExpression, MaxExpression, MinExpression)


class Counted(NamedTuple):
    """A member is as large as `expression`; if `is_part`, only where that is positive."""

    expression: Any
    is_part: bool = False

    def counted_range(self, interval: Interval) -> Interval:
        """What counts of an interval that holds the expression."""
        return Interval(0.0, interval.reach(1)) if self.is_part else interval


def without_kink(member: Any) -> Counted:
    """`member` in linear terms if it is a part or an absolute value, and otherwise as it is."""
    kinks = _kinks_in(member)
    pieces = _pieces(kinks[0]) if len(kinks) == 1 else None
    if pieces is None:
        return Counted(member)
    switch, *branches = pieces
    above, below = (replace_expressions(member, {id(kinks[0]): branch}) for branch in branches)
    # The shape has to outlast a change of the mutable Params, so it is tried at other values too.
    slopes, elsewhere = (_slopes(switch, above, below, moved) for moved in (False, True))
    if slopes is None or elsewhere is None:
        return Counted(member)
    if all(math.isclose(abs(a), abs(b), rel_tol=ROUNDING) for a, b in (slopes, elsewhere)):
        return Counted(above)
    if slopes[1] == elsewhere[1] == 0 and math.isclose(slopes[0], elsewhere[0]):
        return Counted(above if slopes[0] > 0 else -above, is_part=True)
    if slopes[0] == elsewhere[0] == 0 and math.isclose(slopes[1], elsewhere[1]):
        return Counted(below if slopes[1] < 0 else -below, is_part=True)
    return Counted(member)


def _kinks_in(member: Any) -> list[Any]:
    nodes, pending = {}, [member]
    while pending:
        node = pending.pop()
        is_branch = hasattr(node, "is_expression_type") and node.is_expression_type()
        if is_branch and id(node) not in nodes and node.is_potentially_variable():
            nodes[id(node)] = node
            pending.extend(node.args)
    return [node for node in nodes.values() if isinstance(node, _KINKS)]


def _pieces(kink: Any) -> tuple[Any, Any, Any] | None:
    """An expression, and what `kink` equals where that is positive and where it is negative."""
    if isinstance(kink, AbsExpression):
        return kink.arg(0), kink.arg(0), -kink.arg(0)
    if isinstance(kink, Expr_ifExpression):
        condition, then, otherwise = kink.args
        if not isinstance(condition, InequalityExpression):
            return None
        return condition.arg(1) - condition.arg(0), then, otherwise
    if kink.nargs() != 2:
        return None
    first, second = kink.args
    return (first - second if isinstance(kink, MaxExpression) else second - first), first, second


def _slopes(switch: Any, above: Any, below: Any, moved: bool) -> tuple[float, float] | None:
    """The numbers by which the linear `switch` is multiplied to give `above` and `below`."""
    stand_ins = _stand_ins([switch, above, below], moved)
    base, *sides = (_coefficients(side, stand_ins) for side in (switch, above, below))
    pivot = next((key for key in base or () if key is not None), None)
    if base is None or pivot is None:
        return None
    slopes = []
    for side in sides:
        if side is None:
            return None
        slopes.append(side.get(pivot, 0.0) / base[pivot])
        if not all(
            math.isclose(side.get(key, 0.0), slopes[-1] * base.get(key, 0.0), rel_tol=ROUNDING)
            for key in side.keys() | base.keys()
        ):
            return None
    return slopes[0], slopes[1]


def _stand_ins(expressions: list[Any], moved: bool) -> dict[int, Any]:
    """A free variable for each fixed one and, if `moved`, an arbitrary value for each Param."""
    arbitrary = random.Random(0)
    stand_ins: dict[int, Any] = {}
    for leaf in (leaf for expression in expressions for leaf in leaves_of(expression)):
        if isinstance(leaf, VarData) and leaf.fixed:
            stand_ins[id(leaf)] = Var()
            stand_ins[id(leaf)].construct()
        elif isinstance(leaf, ParamData) and moved:
            stand_ins[id(leaf)] = arbitrary.random()
    return stand_ins


def _coefficients(expression: Any, stand_ins: dict[int, Any]) -> dict[int | None, float] | None:
    """By the id of the variable, with the constant under None; None if it is not linear."""
    try:
        terms = generate_standard_repn(replace_expressions(expression, stand_ins), quadratic=False)
    except (ArithmeticError, TypeError, ValueError):  # a Param is unset, or outside a domain
        return None
    if not terms.is_linear():
        return None
    pairs = zip(map(id, terms.linear_vars), terms.linear_coefs, strict=True)
    return {key: float(number) for key, number in (*pairs, (None, terms.constant)) if number}
