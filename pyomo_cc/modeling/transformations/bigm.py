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
    indexed_members,
    live_magnitudes,
)
from pyomo_cc.modeling.transformations.bounds import Interval, declared_interval, implied_intervals
from pyomo_cc.modeling.transformations.indicators import add_indicators


@TransformationFactory.register("cc.bigm", doc="Cardinality constraints as big-M inequalities.")
class BigM(CardinalityTransformation):
    """With e[i,j] member j of entry i, L[i] its magnitude, and s*e[i,j] <= M[i,j,s] for s = +-1:

        at_least <= sum_i nonzero[i] <= kappa
        s*e[i,j] <= M[i,j,s] * nonzero[i]
        sum_{j,s} side[i,j,s] == nonzero[i]                                       if L[i] is given
        s*e[i,j] >= L[i] * side[i,j,s] - M[i,j,-s] * (nonzero[i] - side[i,j,s])   if L[i] is given

    `nonzero` and `side` are binary. M comes from the bounds, fixed values and constraints of the
    model as they are now. With `bigM=` it is that number, or a variable's own bound if tighter.
    """

    block_name = "bigm"
    option_names = ("bigM",)

    def _replace(
        self, model: BlockData, declarations: list[Declaration], options: dict[str, Any]
    ) -> list[Replacement]:
        if options.get("bigM") is not None:
            big_m = nonnegative_number(options["bigM"], "cc.bigm: bigM")
            return [_formulate(d, _capped_intervals(d, big_m)) for d in declarations]
        members = [member for d in declarations for group in d.members for member in group]
        implied = iter(implied_intervals(model, members))
        return [
            _formulate(d, {key: next(implied) for key in indexed_members(d)}) for d in declarations
        ]


def _capped_intervals(declaration: Declaration, big_m: float) -> dict[tuple[int, int], Interval]:
    """`big_m` caps the entries as they were declared, however their variables are scaled."""
    _, factors = declaration.component._operands()
    intervals = {}
    for key, member in indexed_members(declaration).items():
        (lower, upper), cap = declared_interval(member), big_m / factors.get(key, 1.0)
        intervals[key] = Interval(max(lower, -cap), min(upper, cap))
    return intervals


def _formulate(declaration: Declaration, intervals: dict[tuple[int, int], Interval]) -> Replacement:
    members = indexed_members(declaration)
    for key, (lower, upper) in intervals.items():
        if not (math.isfinite(lower) and math.isfinite(upper)):
            raise ValueError(
                f"{subject_of(declaration.component)}: cc.bigm finds no finite "
                f"{'lower' if math.isfinite(upper) else 'upper'} bound for "
                f"'{describe(members[key])}'. Bound its variables, pass a bigM= that no solution "
                "exceeds, or use cc.sos1, which needs none."
            )

    block = Replacement()
    reaches = add_indicators(block, declaration, intervals)
    nonzero = block.nonzero
    links = {}
    for (i, j), member in members.items():
        for sign in (1, -1):
            # A side that the variable's own bound closes needs no row.
            if declared_interval(member).reach(sign) > 0:
                links[i, j, sign] = sign * member <= intervals[i, j].reach(sign) * nonzero[i]
    block.add_constraints("link", links)

    magnitudes = live_magnitudes(declaration)
    minimums = {}
    for (i, j, sign), side in reaches.items():
        least = magnitudes[i] * side
        if intervals[i, j].reach(-sign) > 0:
            least -= intervals[i, j].reach(-sign) * (nonzero[i] - side)
        minimums[i, j, sign] = sign * members[i, j] >= least
    block.add_constraints("magnitude", minimums)
    return block
