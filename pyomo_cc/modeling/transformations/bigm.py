"""cc.bigm: a cardinality constraint as binaries and linear inequalities."""

import math
from typing import Any

from pyomo.core.base.block import BlockData
from pyomo.core.base.transformation import TransformationFactory

from pyomo_cc.modeling.declaration import Declaration
from pyomo_cc.modeling.entries import describe, subject_of
from pyomo_cc.modeling.quantities import nonnegative_number
from pyomo_cc.modeling.replacement import Replacement
from pyomo_cc.modeling.transformations.base import (
    CardinalityTransformation,
    counted_members,
    live_magnitudes,
)
from pyomo_cc.modeling.transformations.bounds import Interval, declared_interval, implied_intervals
from pyomo_cc.modeling.transformations.indicators import add_indicators
from pyomo_cc.modeling.transformations.parts import Counted

_Members = dict[tuple[int, int], Counted]
_Intervals = dict[tuple[int, int], Interval]


@TransformationFactory.register("cc.bigm", doc="Cardinality constraints as big-M inequalities.")
class BigM(CardinalityTransformation):
    """With e[i,j] member j of entry i, L[i] its magnitude, and s*e[i,j] <= M[i,j,s] for s = +-1::

        at_least <= sum_i nonzero[i] <= kappa
        s*e[i,j] <= M[i,j,s] * nonzero[i]
        sum_{j,s} side[i,j,s] == nonzero[i]                                       if L[i] is given
        s*e[i,j] >= L[i] * side[i,j,s] - M[i,j,-s] * (nonzero[i] - side[i,j,s])   if L[i] is given

    `nonzero` and `side` are binary. M comes from the bounds, fixed values and constraints of the
    model as they are now. With `bigM=` it is that number, or a variable's own bound if tighter.
    A member abs(e) is taken as e. A part max(e, 0) has the rows of e for s = 1, with 1 for
    nonzero[i] in the last.
    """

    block_name = "bigm"
    option_names = ("bigM",)

    def _replace(
        self, model: BlockData, declarations: list[Declaration], options: dict[str, Any]
    ) -> list[Replacement]:
        big_m = options.get("bigM")
        if big_m is not None:
            big_m = nonnegative_number(big_m, "cc.bigm: bigM")
        counted = [counted_members(declaration) for declaration in declarations]
        # bigM= says nothing of how far the expression of a part falls below zero.
        unknown = {
            (k, key): member.expression
            for k, members in enumerate(counted)
            for key, member in members.items()
            if big_m is None or member.is_part
        }
        implied = dict(zip(unknown, implied_intervals(model, list(unknown.values())), strict=True))
        blocks = []
        for k, (declaration, members) in enumerate(zip(declarations, counted, strict=True)):
            intervals = {key: implied.get((k, key), Interval()) for key in members}
            if big_m is not None:
                intervals = _capped(declaration, members, intervals, big_m)
            blocks.append(_formulate(declaration, members, intervals))
        return blocks


def _capped(
    declaration: Declaration, members: _Members, implied: _Intervals, big_m: float
) -> _Intervals:
    """`big_m` caps the entries as they were declared, however their variables are scaled."""
    _, factors = declaration.component._operands()
    intervals = {}
    for key, (expression, is_part) in members.items():
        (lower, upper), cap = declared_interval(expression), big_m / factors.get(key, 1.0)
        lowest = implied[key].lower if is_part else max(lower, -cap)
        intervals[key] = Interval(lowest, min(upper, cap))
    return intervals


def _formulate(declaration: Declaration, members: _Members, intervals: _Intervals) -> Replacement:
    magnitudes = live_magnitudes(declaration)
    for (i, j), member in members.items():
        _require_finite(declaration, member, intervals[i, j], has_magnitude=i in magnitudes)

    block = Replacement()
    reaches = add_indicators(block, declaration, members, intervals)
    nonzero = block.nonzero
    links = {}
    for (i, j), member in members.items():
        # A side that the variable's own bound closes needs no row.
        for sign in member.counted_range(declared_interval(member.expression)).signs():
            links[i, j, sign] = sign * member.expression <= intervals[i, j].reach(sign) * nonzero[i]
    block.add_constraints("link", links)

    minimums = {}
    for (i, j, sign), side in reaches.items():
        expression, is_part = members[i, j]
        least = magnitudes[i] * side
        if intervals[i, j].reach(-sign) > 0:
            least -= intervals[i, j].reach(-sign) * ((1 if is_part else nonzero[i]) - side)
        minimums[i, j, sign] = sign * expression >= least
    block.add_constraints("magnitude", minimums)
    return block


def _require_finite(
    declaration: Declaration, member: Counted, interval: Interval, *, has_magnitude: bool
) -> None:
    lower, upper = interval if has_magnitude else member.counted_range(interval)
    if math.isfinite(lower) and math.isfinite(upper):
        return
    is_beyond_big_m = member.is_part and math.isfinite(upper)
    raise ValueError(
        f"{subject_of(declaration.component)}: cc.bigm finds no finite "
        f"{'lower' if math.isfinite(upper) else 'upper'} bound for "
        f"'{describe(member.expression)}'. Bound its variables, "
        f"{'' if is_beyond_big_m else 'pass a bigM= that no solution exceeds, '}"
        "or use cc.sos1, which needs none."
    )
