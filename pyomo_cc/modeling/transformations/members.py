"""What the transformations need to know about a member: its range, and its linear form.

A limit depends only on the sizes of its members. So `abs(e)` can be counted as `e`, and `max(e, 0)`
or `min(-e, 0)` as `e` where that is positive. Linear constraints can express both.
"""

import math
import random
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple

from pyomo.common.errors import InfeasibleConstraintException, PyomoException
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr, fbbt
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import Constraint
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import Var, VarData
from pyomo.core.expr import (
    AbsExpression,
    Expr_ifExpression,
    InequalityExpression,
    replace_expressions,
)
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.visitor import ExpressionReplacementVisitor, identify_variables
from pyomo.repn import generate_standard_repn

from pyomo_cc.modeling.declaration import constraints_without_guards, fixed_by_tnlp
from pyomo_cc.modeling.entries import nodes_of
from pyomo_cc.modeling.quantities import is_variable
from pyomo_cc.modeling.zeros import ROUNDING

# What interval arithmetic raises on an expression that it cannot handle.
_FBBT_FAILURES = (PyomoException, ArithmeticError, ValueError)

_KINKS = (AbsExpression, Expr_ifExpression, MaxExpression, MinExpression)


class Interval(NamedTuple):
    """A closed interval, whose ends may be infinite."""

    lower: float = -math.inf
    upper: float = math.inf

    @classmethod
    def of(cls, lower: float | None, upper: float | None) -> "Interval":
        """Return the interval between two Pyomo bounds, where None means no bound."""
        return cls(-math.inf if lower is None else lower, math.inf if upper is None else upper)

    def extent(self, sign: int) -> float:
        """Return how far the interval extends from zero on the side of `sign`, or 0."""
        return max(0.0, self.upper if sign > 0 else -self.lower)

    def signs(self) -> list[int]:
        """Return the signs, +1 or -1, that a nonzero value in the interval can have."""
        return [sign for sign in (1, -1) if self.extent(sign) > 0]


def declared_interval(member: Any) -> Interval:
    """Return the bounds of a variable, or the whole real line for an expression.

    No bounds are derived for an expression, since its Params may change.
    """
    return Interval.of(*member.bounds) if isinstance(member, VarData) else Interval()


def implied_intervals(model: BlockData, members: list[Any]) -> list[Interval]:
    """Return for each member an interval that holds it wherever the user's constraints are met.

    The intervals come from Pyomo's feasibility-based bound tightening (FBBT). The model is left
    as it was.
    """
    own = list(constraints_without_guards(model, transformed=True)) if members else []
    # FBBT warns of each expression that it cannot use, which only makes an interval wider.
    with LoggingIntercept(module="pyomo.contrib.fbbt"), ExitStack() as undo:
        for variable in fixed_by_tnlp(model.model()):
            variable.unfix()
            undo.callback(variable.fix)
        constraints = [_without_branches(constraint) for constraint in own]
        used = {id(v): v for c in constraints for v in identify_variables(c.expr)}
        variables = list(used.values())
        # It is the solver's job to say that the model is infeasible.
        with suppress(InfeasibleConstraintException), _bounds_restored(variables):
            _tighten(constraints, variables)
            return [_current_interval(member) for member in members]
        return [_current_interval(member) for member in members]


@contextmanager
def _bounds_restored(variables: list[VarData]) -> Iterator[None]:
    """Restore the bounds of the variables at the end of the block."""
    # The public bounds include those of the domain, so they are not what the user wrote.
    saved = [(variable._lb, variable._ub) for variable in variables]
    try:
        yield
    finally:
        for variable, bounds in zip(variables, saved, strict=True):
            variable._lb, variable._ub = bounds


def _tighten(constraints: list[Any], variables: list[VarData]) -> None:
    """Run FBBT over the constraints, forwards and backwards, until no more bounds become finite."""

    def count_infinite_bounds() -> int:
        return sum(variable.bounds.count(None) for variable in variables)

    infinite = math.inf
    while infinite > (infinite := count_infinite_bounds()):
        for constraint in constraints:
            try:
                fbbt(constraint)
            except InfeasibleConstraintException:
                raise
            except _FBBT_FAILURES:
                continue
        constraints = constraints[::-1]


def _current_interval(member: Any) -> Interval:
    """Bound a member by interval arithmetic on the current bounds of its variables."""
    if isinstance(member, VarData):
        return _interval_by_fbbt(member)
    return _interval_by_fbbt(_BranchReplacer().walk_expression(member))


def _interval_by_fbbt(expression: Any) -> Interval:
    try:
        return Interval.of(*compute_bounds_on_expr(expression))
    except _FBBT_FAILURES:
        return Interval()


class _BranchReplacer(ExpressionReplacementVisitor):
    """Replaces each Expr_if by a new variable whose bounds contain both of its branches.

    Otherwise FBBT would keep the variables inside the domain of each branch, chosen or not.
    """

    has_replaced = False

    def exitNode(self, node: Any, data: Any) -> Any:
        if not isinstance(node, Expr_ifExpression):
            return super().exitNode(node, data)
        self.has_replaced = True
        _, *branches = data[1]
        lowers, uppers = zip(*map(_interval_by_fbbt, branches), strict=True)
        either = Var(bounds=(min(lowers), max(uppers)))
        either.construct()
        return either


def _without_branches(constraint: Any) -> Any:
    """Return the constraint, or a looser copy in which each Expr_if is a bounded variable."""
    replacer = _BranchReplacer()
    expression = replacer.walk_expression(constraint.expr)
    if not replacer.has_replaced:
        return constraint
    loosened = Constraint(expr=expression)
    loosened.construct()
    return loosened


class CountedMember(NamedTuple):
    """A member of an entry, rewritten without its abs, max or min.

    The member's size is `max(expression, 0)` if `is_part`, and otherwise `abs(expression)`.
    """

    expression: Any
    is_part: bool = False

    def counted_range(self, interval: Interval) -> Interval:
        """Return the range of the member, given an interval that holds `expression`."""
        return Interval(0.0, interval.extent(1)) if self.is_part else interval


def without_kink(member: Any) -> CountedMember:
    """Return `member` as a linear expression if it is the absolute value or a part of one.

    A part is a positive or negative part, such as `max(e, 0)`. Any other member is returned
    unchanged, as a `Counted`.
    """
    kinks = [node for node in nodes_of(member) if isinstance(node, _KINKS) and is_variable(node)]
    pieces = _branches(kinks[0]) if len(kinks) == 1 else None
    if pieces is None:
        return CountedMember(member)
    condition, *branches = pieces
    above, below = (replace_expressions(member, {id(kinks[0]): branch}) for branch in branches)
    # The result must stay valid if mutable Params change, so other values of them are tried too.
    slopes, elsewhere = (
        _slopes(condition, above, below, other_params) for other_params in (False, True)
    )
    if slopes is None or elsewhere is None:
        return CountedMember(member)
    if all(math.isclose(abs(a), abs(b), rel_tol=ROUNDING) for a, b in (slopes, elsewhere)):
        return CountedMember(above)
    if slopes[1] == elsewhere[1] == 0 and math.isclose(slopes[0], elsewhere[0]):
        return CountedMember(above if slopes[0] > 0 else -above, is_part=True)
    if slopes[0] == elsewhere[0] == 0 and math.isclose(slopes[1], elsewhere[1]):
        return CountedMember(below if slopes[1] < 0 else -below, is_part=True)
    return CountedMember(member)


def _branches(kink: Any) -> tuple[Any, Any, Any] | None:
    """Return (c, a, b) such that `kink` is `a` where `c > 0` and `b` where `c < 0`, or None."""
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


def _slopes(
    condition: Any, above: Any, below: Any, other_params: bool
) -> tuple[float, float] | None:
    """Return the factors that turn the linear `condition` into `above` and `below`, or None."""
    substitutes = _substitutes([condition, above, below], other_params)
    base, *sides = (_coefficients(side, substitutes) for side in (condition, above, below))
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


def _substitutes(expressions: list[Any], other_params: bool) -> dict[int, Any]:
    """Map each fixed variable to a free one and, with `other_params`, each Param to any number."""
    arbitrary = random.Random(0)
    substitutes: dict[int, Any] = {}
    for node in (node for expression in expressions for node in nodes_of(expression)):
        if isinstance(node, VarData) and node.fixed:
            substitutes[id(node)] = Var()
            substitutes[id(node)].construct()
        elif isinstance(node, ParamData) and other_params:
            substitutes[id(node)] = arbitrary.random()
    return substitutes


def _coefficients(expression: Any, substitutes: dict[int, Any]) -> dict[int | None, float] | None:
    """Return the coefficients of a linear expression by variable id, or None if it is nonlinear.

    The constant has the key None.
    """
    try:
        terms = generate_standard_repn(
            replace_expressions(expression, substitutes), quadratic=False
        )
    except (ArithmeticError, TypeError, ValueError):  # a Param is unset, or outside a domain
        return None
    if not terms.is_linear():
        return None
    pairs = zip(map(id, terms.linear_vars), terms.linear_coefs, strict=True)
    return {key: float(number) for key, number in (*pairs, (None, terms.constant)) if number}
