"""The binaries that cc.bigm and cc.sos1 share."""

from typing import Any

from pyomo.core import Binary, Constraint, quicksum

from pyomo_cc.modeling.counts import is_variable
from pyomo_cc.modeling.declaration import Declaration
from pyomo_cc.modeling.replacement import Replacement
from pyomo_cc.modeling.transformations.base import live_counts, live_magnitudes
from pyomo_cc.modeling.transformations.bounds import Interval
from pyomo_cc.modeling.transformations.parts import Counted
from pyomo_cc.modeling.zeros import current_value, nonzero_flags


def add_indicators(
    block: Replacement,
    declaration: Declaration,
    members: dict[tuple[int, int], Counted],
    intervals: dict[tuple[int, int], Interval],
) -> dict[tuple[int, int, int], Any]:
    """Adds binaries, set from the current point, with

        at_least <= sum_i nonzero[i] <= kappa
        sum_{j,s} side[i,j,s] == nonzero[i]        for each entry i that has a magnitude

    where side[i,j,s] says that member j reaches the magnitude with sign s. Returns the binary
    that says so for each (i, j, s): nonzero[i] itself, where the intervals leave no choice.
    """
    flags = nonzero_flags(declaration.members, declaration.magnitudes)
    nonzero = block.add_variables("nonzero", dict(enumerate(map(int, flags))), domain=Binary)
    kappa, at_least = live_counts(declaration)
    if flags or is_variable(kappa):
        block.at_most = Constraint(expr=quicksum(nonzero.values()) <= kappa)
    if flags and at_least is not None:
        block.at_least = Constraint(expr=quicksum(nonzero.values()) >= at_least)

    reaches, choices, starts = {}, {}, {}
    for i in live_magnitudes(declaration):
        ways = [
            (i, j, sign)
            for j in range(len(declaration.members[i]))
            for sign in members[i, j].counted_range(intervals[i, j]).signs()
        ]
        if len(ways) == 1:
            reaches[ways[0]] = nonzero[i]
            continue
        choices[i] = ways
        extents = [sign * (current_value(members[i, j].expression) or 0.0) for _, j, sign in ways]
        starts.update(dict.fromkeys(ways, 0))
        if flags[i] and ways:
            starts[ways[extents.index(max(extents))]] = 1
    if starts:
        reaches.update(block.add_variables("side", starts, domain=Binary).items())
    block.add_constraints(
        "one_side",
        {i: quicksum(reaches[way] for way in ways) == nonzero[i] for i, ways in choices.items()},
    )
    return reaches
