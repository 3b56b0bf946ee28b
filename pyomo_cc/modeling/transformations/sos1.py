"""cc.sos1: a cardinality constraint as binaries and special ordered sets, with no M."""

from typing import Any

from pyomo.core import NonNegativeReals, SOSConstraint, value
from pyomo.core.base.block import BlockData
from pyomo.core.base.transformation import TransformationFactory

from pyomo_cc.modeling.declaration import Declaration
from pyomo_cc.modeling.replacement import Replacement
from pyomo_cc.modeling.transformations.base import (
    CardinalityTransformation,
    counted_members,
    live_magnitudes,
)
from pyomo_cc.modeling.transformations.bounds import declared_interval
from pyomo_cc.modeling.transformations.indicators import add_indicators
from pyomo_cc.modeling.zeros import current_value


@TransformationFactory.register("cc.sos1", doc="Cardinality constraints as SOS1 sets.")
class Sos1(CardinalityTransformation):
    """With e[i,j] member j of entry i, L[i] its magnitude, and s = +-1::

        at_least <= sum_i nonzero[i] <= kappa
        amount[i,j] == e[i,j],  zero[i,j] == 1 - nonzero[i],  SOS1(amount[i,j], zero[i,j])
        sum_{j,s} side[i,j,s] == nonzero[i]                                      if L[i] is given
        s*e[i,j] + shortfall[i,j,s] >= L[i],  SOS1(shortfall[i,j,s], side[i,j,s])  if L[i] is given

    `nonzero` and `side` are binary, and shortfall >= 0. For a variable of one sign the last line
    is s*e[i,j] >= L[i] * side[i,j,s]. The copies `amount` and `zero` keep each variable in one
    set and fixed ones in none, which some of Pyomo's writers require. A member abs(e) is
    taken as e. A part max(e, 0) has amount[i,j] >= e, and only s = 1.
    """

    block_name = "sos1"

    def _replace(
        self, model: BlockData, declarations: list[Declaration], options: dict[str, Any]
    ) -> list[Replacement]:
        return [_formulate(declaration) for declaration in declarations]


def _formulate(declaration: Declaration) -> Replacement:
    counted = counted_members(declaration)
    members = {key: member.expression for key, member in counted.items()}
    intervals = {key: declared_interval(member) for key, member in members.items()}
    starts = {key: current_value(member) or 0.0 for key, member in members.items()}
    block = Replacement()
    reaches = add_indicators(block, declaration, counted, intervals)

    is_zero = {(i, j): 1 - block.nonzero[i] for i, j in members}
    parts = {key: max(starts[key], 0.0) for key in members if counted[key].is_part}
    amount = block.add_variables("amount", starts | parts)
    zero = block.add_variables("zero", {k: value(e) for k, e in is_zero.items()}, bounds=(0, 1))
    # Doubled, or contrib.aggregate_vars would merge the two sides and leave the sets behind.
    block.add_constraints(
        "define_amount",
        {k: amount[k] >= e if k in parts else 2 * amount[k] == 2 * e for k, e in members.items()},
    )
    block.add_constraints("define_zero", {k: zero[k] + block.nonzero[k[0]] == 1 for k in members})
    _add_sets(block, "link", {key: (amount[key], zero[key]) for key in members})

    magnitudes = live_magnitudes(declaration)
    shortfalls = {
        (i, j, sign): max(0.0, declaration.magnitudes[i] - sign * starts[i, j])
        for i, j, sign in reaches
        if intervals[i, j].reach(-sign) > 0
    }
    if shortfalls:
        block.add_variables("shortfall", shortfalls, domain=NonNegativeReals)
    minimums = {}
    for (i, j, sign), side in reaches.items():
        if (i, j, sign) in shortfalls:
            least = magnitudes[i] - block.shortfall[i, j, sign]
        else:
            least = magnitudes[i] * side
        minimums[i, j, sign] = sign * members[i, j] >= least
    block.add_constraints("magnitude", minimums)
    _add_sets(block, "reach", {way: (block.shortfall[way], reaches[way]) for way in shortfalls})
    return block


def _add_sets(block: Replacement, name: str, pairs: dict[Any, tuple[Any, Any]]) -> None:
    if pairs:
        block.add_component(name, SOSConstraint(list(pairs), rule=_Lookup(pairs), sos=1))


class _Lookup:
    """A rule that reads its sets from a dict. Unlike a closure, it clones and pickles."""

    def __init__(self, pairs: dict[Any, tuple[Any, Any]]) -> None:
        self.pairs = pairs

    def __call__(self, block: BlockData, *index: int) -> list[Any]:
        return list(self.pairs[index])
