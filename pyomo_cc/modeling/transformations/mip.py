"""The transformations for mixed-integer solvers: cc.bigm and cc.sos1."""

import math
from typing import Any

from pyomo.core import Binary, Constraint, NonNegativeReals, SOSConstraint, quicksum, value
from pyomo.core.base.block import BlockData
from pyomo.core.base.transformation import TransformationFactory

from pyomo_cc.modeling.component import Replacement
from pyomo_cc.modeling.declaration import Declaration
from pyomo_cc.modeling.entries import describe, subject_of
from pyomo_cc.modeling.quantities import is_variable, nonnegative_number
from pyomo_cc.modeling.transformations.base import (
    CardinalityTransformation,
    counted_members,
    symbolic_counts,
    symbolic_magnitudes,
)
from pyomo_cc.modeling.transformations.members import (
    CountedMember,
    Interval,
    declared_interval,
    implied_intervals,
)
from pyomo_cc.modeling.zeros import current_value, nonzero_flags

_Members = dict[tuple[int, int], CountedMember]
_Intervals = dict[tuple[int, int], Interval]


@TransformationFactory.register("cc.bigm", doc="Cardinality constraints as big-M inequalities.")
class BigM(CardinalityTransformation):
    """Replaces each limit by binaries and big-M inequalities.

    With e[i,j] member j of entry i, L[i] its magnitude, and s*e[i,j] <= M[i,j,s] for s = +-1::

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
        # bigM= bounds max(e, 0), but says nothing of how far e falls below zero.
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
            blocks.append(_big_m_block(declaration, members, intervals))
        return blocks


def _capped(
    declaration: Declaration, members: _Members, implied: _Intervals, big_m: float
) -> _Intervals:
    """Return the members' intervals under `bigM=`, which is in their units before any scaling."""
    _, factors = declaration.component._operands()
    intervals = {}
    for key, (expression, is_part) in members.items():
        (lower, upper), cap = declared_interval(expression), big_m / factors.get(key, 1.0)
        lowest = implied[key].lower if is_part else max(lower, -cap)
        intervals[key] = Interval(lowest, min(upper, cap))
    return intervals


def _big_m_block(declaration: Declaration, members: _Members, intervals: _Intervals) -> Replacement:
    """Build the big-M formulation of one limit, with each M taken from `intervals`."""
    magnitudes = symbolic_magnitudes(declaration)
    for (i, j), member in members.items():
        _require_finite(declaration, member, intervals[i, j], has_magnitude=i in magnitudes)

    block = Replacement()
    sides = _add_indicators(block, declaration, members, intervals)
    nonzero = block.nonzero
    links = {}
    for (i, j), member in members.items():
        # No row is needed for a sign that the variable's own bound rules out.
        for sign in member.counted_range(declared_interval(member.expression)).signs():
            links[i, j, sign] = (
                sign * member.expression <= intervals[i, j].extent(sign) * nonzero[i]
            )
    block.add_constraints("link", links)

    minimums = {}
    for (i, j, sign), side in sides.items():
        expression, is_part = members[i, j]
        least = magnitudes[i] * side
        if intervals[i, j].extent(-sign) > 0:
            least -= intervals[i, j].extent(-sign) * ((1 if is_part else nonzero[i]) - side)
        minimums[i, j, sign] = sign * expression >= least
    block.add_constraints("magnitude", minimums)
    return block


def _require_finite(
    declaration: Declaration, member: CountedMember, interval: Interval, *, has_magnitude: bool
) -> None:
    """Raise `ValueError` if the formulation needs an end of `interval` that is infinite."""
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


@TransformationFactory.register("cc.sos1", doc="Cardinality constraints as SOS1 sets.")
class Sos1(CardinalityTransformation):
    """Replaces each limit by binaries and special ordered sets, which need no bounds.

    With e[i,j] member j of entry i, L[i] its magnitude, and s = +-1::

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
        return [_sos1_block(declaration) for declaration in declarations]


def _sos1_block(declaration: Declaration) -> Replacement:
    """Build the SOS1 formulation of one limit."""
    counted = counted_members(declaration)
    members = {key: member.expression for key, member in counted.items()}
    intervals = {key: declared_interval(member) for key, member in members.items()}
    starts = {key: current_value(member) or 0.0 for key, member in members.items()}
    block = Replacement()
    sides = _add_indicators(block, declaration, counted, intervals)

    is_zero = {(i, j): 1 - block.nonzero[i] for i, j in members}
    parts = {key: max(starts[key], 0.0) for key in members if counted[key].is_part}
    amount = block.add_variables("amount", starts | parts)
    zero = block.add_variables("zero", {k: value(e) for k, e in is_zero.items()}, bounds=(0, 1))
    # Both sides are doubled, or contrib.aggregate_vars would merge them and not update the sets.
    block.add_constraints(
        "define_amount",
        {k: amount[k] >= e if k in parts else 2 * amount[k] == 2 * e for k, e in members.items()},
    )
    block.add_constraints("define_zero", {k: zero[k] + block.nonzero[k[0]] == 1 for k in members})
    _add_sets(block, "link", {key: (amount[key], zero[key]) for key in members})

    magnitudes = symbolic_magnitudes(declaration)
    shortfalls = {
        (i, j, sign): max(0.0, declaration.magnitudes[i] - sign * starts[i, j])
        for i, j, sign in sides
        if intervals[i, j].extent(-sign) > 0
    }
    if shortfalls:
        block.add_variables("shortfall", shortfalls, domain=NonNegativeReals)
    minimums = {}
    for (i, j, sign), side in sides.items():
        if (i, j, sign) in shortfalls:
            least = magnitudes[i] - block.shortfall[i, j, sign]
        else:
            least = magnitudes[i] * side
        minimums[i, j, sign] = sign * members[i, j] >= least
    block.add_constraints("magnitude", minimums)
    _add_sets(block, "reach", {key: (block.shortfall[key], sides[key]) for key in shortfalls})
    return block


def _add_sets(block: Replacement, name: str, pairs: dict[Any, tuple[Any, Any]]) -> None:
    """Add an SOSConstraint of type 1 for each pair of variables, if there are any."""
    if pairs:
        # These are given as dicts and not by a rule, since a closure would not clone or pickle.
        index = {key: [(key, 0), (key, 1)] for key in pairs}
        variables = {(key, k): pairs[key][k] for key in pairs for k in (0, 1)}
        block.add_component(name, SOSConstraint(list(pairs), var=variables, index=index, sos=1))


def _add_indicators(
    block: Replacement, declaration: Declaration, members: _Members, intervals: _Intervals
) -> dict[tuple[int, int, int], Any]:
    """Add the binaries that both formulations use, initialised from the current point::

        at_least <= sum_i nonzero[i] <= kappa
        sum_{j,s} side[i,j,s] == nonzero[i]        for each entry i that has a minimum magnitude

    Here side[i,j,s] is one if member j attains the magnitude with sign s. Return that binary for
    each (i, j, s). It is nonzero[i] itself if the intervals allow only one j and s.
    """
    flags = nonzero_flags(declaration.members, declaration.magnitudes)
    nonzero = block.add_variables("nonzero", dict(enumerate(map(int, flags))), domain=Binary)
    kappa, at_least = symbolic_counts(declaration)
    if flags or is_variable(kappa):
        block.at_most = Constraint(expr=quicksum(nonzero.values()) <= kappa)
    if flags and at_least is not None:
        block.at_least = Constraint(expr=quicksum(nonzero.values()) >= at_least)

    sides, alternatives, starts = {}, {}, {}
    for i in symbolic_magnitudes(declaration):
        keys = [
            (i, j, sign)
            for j in range(len(declaration.members[i]))
            for sign in members[i, j].counted_range(intervals[i, j]).signs()
        ]
        if len(keys) == 1:
            sides[keys[0]] = nonzero[i]
            continue
        alternatives[i] = keys
        extents = [sign * (current_value(members[i, j].expression) or 0.0) for _, j, sign in keys]
        starts.update(dict.fromkeys(keys, 0))
        if flags[i] and keys:
            starts[keys[extents.index(max(extents))]] = 1
    if starts:
        sides.update(block.add_variables("side", starts, domain=Binary).items())
    block.add_constraints(
        "one_side",
        {i: quicksum(sides[key] for key in keys) == nonzero[i] for i, keys in alternatives.items()},
    )
    return sides
