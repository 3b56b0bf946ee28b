"""Reads a binary that switches variables on, and does more besides, as the kappa of a limit.

::

    l y <= x[j] <= u y  for j in G    becomes    (number of nonzero groups among [G]) <= y

If nothing minds ``y`` being lower, as with a fixed cost, it need not be whole. And those that
have the same cost and the same place in every row add up to the kappa of one limit.
"""

from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_cc.numerics.matrices import Indices, Mask, Vector, by_rows, totals, triplets
from pyomo_cc.problem.problem import Problem
from pyomo_cc.reductions.reduction import Reduction, as_hints, keep_rows, spread
from pyomo_cc.reductions.twins.switching import Switching, linear_binaries, with_limits_for


def binaries_as_counts(problem: Problem) -> Reduction | None:
    """Not in a linear model, which has no perspective to gain."""
    if problem.is_linear_program or not (is_binary := linear_binaries(problem)).any():
        return None
    rows, size = Switching(problem, is_binary), problem.size
    is_used = rows.links.is_exact & ~np.isin(rows.links.columns, problem.entries.count_columns)
    if not is_used.any():
        return None
    links = rows.links.select(is_used)
    members, is_sized = (
        np.bincount(links.binaries, minlength=size),
        totals(links.binaries, links.magnitudes, size) > 0,
    )
    is_link = rows.is_pair & is_used[rows.link_of]
    # A capacity that holds a variable which is not among the links needs its binary.
    is_free = rows.is_capacity & (
        rows.holds @ np.isin(np.arange(size), rows.links.columns[~is_used]) == 0
    )
    is_cost = (
        (members > 0) & ~_minds_a_fall(problem, is_link | is_free) & ~(is_sized & (members > 1))
    )
    is_kept = ~(is_link & (is_cost | ~is_sized)[rows.switch])

    groups = _parallel(problem, np.flatnonzero(members), is_cost, is_kept, links.set_numbers(size))
    limits = [replace(links.limit(group, np.inf), count=int(group[0])) for group in groups]
    firsts, (lower, upper) = np.arange(size), links.bounds(problem)
    for group in groups:
        firsts[group], upper[group[0]] = group[0], len(group)
    # The search knows a count only as a limit.
    for row in np.flatnonzero(
        rows.is_count & (rows.holds @ (members == 0) == 0) & ~rows.repeats(links)
    ):
        if len(set(firsts[group := rows.holds[[row]].indices])) > 1 and rows.most[row] < len(group):
            limits.append(links.limit(group, rows.most[row]))

    columns, kept = np.unique(firsts), np.flatnonzero(is_kept)
    reduced = with_limits_for(problem, np.flatnonzero(is_cost), limits, columns, (lower, upper))

    def restore(x: Vector) -> Vector:
        full = spread(x, columns, size) * ~is_cost
        full[links.binaries[full[links.columns] != 0]] = 1.0
        return full

    def forward(x: Vector) -> Vector:
        return totals(firsts, x, size)[columns]

    reduced = keep_rows(reduced, is_kept)
    return Reduction(reduced, columns, kept, restore, as_hints(problem, columns, kept), forward)


def _minds_a_fall(problem: Problem, is_excused: Mask) -> Mask:
    """Per variable: the objective or another row may."""
    rows, columns, slopes = triplets(by_rows(problem.functions.linear)[: problem.functions.count])
    has_lower = np.r_[False, (problem.row_lower > -np.inf) & ~is_excused]
    has_upper = np.r_[True, (problem.row_upper < np.inf) & ~is_excused]
    return totals(columns, np.where(slopes > 0, has_lower[rows], has_upper[rows]), problem.size) > 0


def _parallel(
    problem: Problem, binaries: Indices, may_merge: Mask, is_kept: Mask, sets: Indices
) -> list[Indices]:
    """The binaries in groups. Two that switch the same variables cannot share a limit."""
    linear = sp.csc_array(by_rows(problem.functions.linear)[np.flatnonzero(np.r_[True, is_kept])])
    groups, repeats = defaultdict[object, list[int]](list), Counter[object]()
    for binary in binaries.tolist():
        span = slice(*linear.indptr[binary : binary + 2])
        key = (
            (linear.indices[span].tobytes(), linear.data[span].tobytes())
            if may_merge[binary]
            else binary
        )
        repeats[key, sets[binary]] += 1
        groups[key, repeats[key, sets[binary]]].append(binary)
    return list(map(np.array, groups.values()))
