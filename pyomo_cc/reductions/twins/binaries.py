"""Turns a limit that is written out with binaries and big-M rows back into a limit.

A binary goes if all that it does is to switch variables on, to need others like it, and to be
counted. It becomes an entry, which also holds the variables of the binaries that need it. The
search and the perspective then apply.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_cc.numerics.matrices import Indices, Vector, dense, totals, triplets
from pyomo_cc.problem.limits import Limit
from pyomo_cc.problem.problem import Problem
from pyomo_cc.reductions.reduction import Reduction, as_hints, keep_rows, spread
from pyomo_cc.reductions.twins.switching import Links, Switching, linear_binaries, with_limits_for


def binaries_as_limits(problem: Problem) -> Reduction | None:
    if not (is_binary := linear_binaries(problem)).any():
        return None
    rows, size = Switching(problem, is_binary), problem.size
    holds, links = rows.holds, _with_inherited(rows.links, rows.needed_by)
    members, is_sized = (
        np.bincount(links.binaries, minlength=size),
        totals(links.binaries, links.magnitudes, size) > 0,
    )
    is_binary &= (members > 0) & (totals(links.binaries, ~links.is_exact, size) == 0)
    is_binary &= (dense(problem.functions.linear[:1])[0] == 0) & ~(is_sized & (members > 1))
    switching = links.matrix(size)
    is_binary &= ~(is_sized & (switching @ (is_sized @ switching > 1) > 0))
    is_binary &= ~(is_sized & (rows.needed_by @ np.ones(size) > 0))
    # Without a magnitude, a binary that a count needs is simply on. Nothing else may mind that.
    is_count = rows.is_count & ~rows.repeats(links)
    is_padded = is_count & (rows.least > 0) & (holds @ ~is_sized > 0)
    minds = is_sized | (is_count @ holds > 1) | (np.ones(size) @ rows.needed_by > 0)
    is_count &= ~(is_padded & (holds @ minds > 0))
    is_among = is_count | rows.is_implication
    while True:
        is_among &= holds @ ~is_binary == 0
        spoilt = is_binary & (~(rows.is_pair | rows.is_capacity | is_among) @ holds > 0)
        if not spoilt.any():
            break
        is_binary &= ~spoilt
    if not is_binary.any():
        return None

    links, is_count = links.select(is_binary[links.binaries]), is_count & is_among
    groups = {row: holds[[row]].indices for row in np.flatnonzero(is_count).tolist()}
    limits = [
        links.limit(group, rows.most[row], 0 if is_padded[row] else rows.least[row])
        for row, group in groups.items()
    ]
    if len(loose := np.flatnonzero(is_binary & is_sized & (is_count @ holds == 0))):
        limits.append(links.limit(loose, len(loose)))
    padding = [(group, int(rows.least[row])) for row, group in groups.items() if is_padded[row]]
    # A capacity stays, with its binary on.
    constants = problem.functions.constants.copy()
    constants[1 : problem.functions.count] += rows.is_capacity * (rows.linear @ is_binary)
    problem = replace(problem, functions=replace(problem.functions, constants=constants))
    kept = np.flatnonzero((holds @ is_binary == 0) | rows.is_capacity)
    return _without(problem, links, kept, limits, padding)


def _with_inherited(links: Links, needed_by: sp.csr_array) -> Links:
    """A binary also switches, within no range of its own, what those that need it switch."""
    own = reached = links.matrix(needed_by.shape[0])
    while (more := sp.csr_array(own + needed_by @ reached > 0, dtype=float)).nnz > reached.nnz:
        reached = more
    binaries, columns, _ = triplets(sp.csr_array(reached > own))
    endless = np.full(len(columns), np.inf)
    inherited = binaries, columns, -endless, endless, endless > 0
    both = Links._make(map(np.concatenate, zip(links, inherited, strict=True)))
    return both.select(np.lexsort((both.columns, both.binaries)))


def _without(
    problem: Problem,
    links: Links,
    rows: Indices,
    limits: list[Limit],
    padding: list[tuple[Indices, int]],
) -> Reduction:
    columns = np.setdiff1d(np.arange(problem.size), links.binaries)
    reduced = with_limits_for(problem, links.binaries, limits, columns, links.bounds(problem))

    def restore(x: Vector) -> Vector:
        full = spread(x, columns, problem.size)
        full[links.binaries[full[links.columns] != 0]] = 1.0
        for group, least in padding:
            full[group[np.argsort(-full[group], kind="stable")[:least]]] = 1.0
        return full

    reduced = keep_rows(reduced, np.isin(np.arange(problem.row_count), rows))
    return Reduction(reduced, columns, rows, restore, as_hints(problem, columns, rows))
