"""Intervals that hold the members of entries: as declared, or as the constraints imply."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from pyomo.common.errors import InfeasibleConstraintException, PyomoException
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr, fbbt
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import Constraint
from pyomo.core.base.var import Var, VarData
from pyomo.core.expr import Expr_ifExpression
from pyomo.core.expr.visitor import ExpressionReplacementVisitor, identify_variables

from pyomo_cc.modeling.declaration import fixed_by_tnlp, own_constraints

# What interval arithmetic raises on an expression that it cannot handle.
_FBBT_FAILURES = (PyomoException, ArithmeticError, ValueError)


class Interval(NamedTuple):
    lower: float = -math.inf
    upper: float = math.inf

    @classmethod
    def of(cls, lower: float | None, upper: float | None) -> "Interval":
        return cls(-math.inf if lower is None else lower, math.inf if upper is None else upper)

    def reach(self, sign: int) -> float:
        """How far the interval extends from zero on the side of `sign`."""
        return max(0.0, self.upper if sign > 0 else -self.lower)

    def signs(self) -> list[int]:
        """The signs that a nonzero value can have."""
        return [sign for sign in (1, -1) if self.reach(sign) > 0]


def declared_interval(member: Any) -> Interval:
    """The bounds of a variable. An expression has none, since its Params may change."""
    return Interval.of(*member.bounds) if isinstance(member, VarData) else Interval()


def implied_intervals(model: BlockData, members: list[Any]) -> list[Interval]:
    """Intervals that hold `members` at every point that satisfies the user's constraints."""
    own = list(own_constraints(model, transformed=True)) if members else []
    # FBBT warns of each expression that it cannot use, which only makes an interval wider.
    with LoggingIntercept(module="pyomo.contrib.fbbt"), _freed(fixed_by_tnlp(model.model())):
        constraints = [_without_branches(constraint) for constraint in own]
        used = {id(v): v for c in constraints for v in identify_variables(c.expr)}
        variables = list(used.values())
        try:
            with _bounds_restored(variables):
                _tighten(constraints, variables)
                return [_current_interval(member) for member in members]
        except InfeasibleConstraintException:
            # Saying that the model is infeasible is the solver's job.
            return [_current_interval(member) for member in members]


def _tighten(constraints: list[Any], variables: list[VarData]) -> None:
    """Sweeps over the constraints, to and fro, until a sweep makes no further bound finite."""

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
    if isinstance(member, VarData):
        return _interval_by_fbbt(member)
    return _interval_by_fbbt(_BranchHider().walk_expression(member))


def _interval_by_fbbt(expression: Any) -> Interval:
    try:
        return Interval.of(*compute_bounds_on_expr(expression))
    except _FBBT_FAILURES:
        return Interval()


class _BranchHider(ExpressionReplacementVisitor):
    """Puts a new variable for each Expr_if, with bounds that hold both of its branches.

    FBBT would keep the variables inside the domain of each branch, chosen or not.
    """

    has_hidden = False

    def exitNode(self, node: Any, data: Any) -> Any:
        if not isinstance(node, Expr_ifExpression):
            return super().exitNode(node, data)
        self.has_hidden = True
        _, *branches = data[1]
        lowers, uppers = zip(*map(_interval_by_fbbt, branches), strict=True)
        either = Var(bounds=(min(lowers), max(uppers)))
        either.construct()
        return either


def _without_branches(constraint: Any) -> Any:
    hider = _BranchHider()
    expression = hider.walk_expression(constraint.expr)
    if not hider.has_hidden:
        return constraint
    loosened = Constraint(expr=expression)
    loosened.construct()
    return loosened


@contextmanager
def _bounds_restored(variables: list[VarData]) -> Iterator[None]:
    # The public bounds merge in the domain's and would not give back what the user wrote.
    saved = [(variable._lb, variable._ub) for variable in variables]
    try:
        yield
    finally:
        for variable, bounds in zip(variables, saved, strict=True):
            variable._lb, variable._ub = bounds


@contextmanager
def _freed(variables: list[VarData]) -> Iterator[None]:
    for variable in variables:
        variable.unfix()
    try:
        yield
    finally:
        for variable in variables:
            variable.fix()
