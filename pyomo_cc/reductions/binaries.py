"""Turns a limit that is written out with binaries and big-M rows back into a limit.

A binary qualifies if all that it does is to switch variables on, by rows ``l y <= x <= u y``, and
to be counted, by rows that add up such binaries. The search and the perspective then apply.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_cc.numerics.matrices import Indices, Mask, Vector, by_rows, row_counts, totals, triplets
from pyomo_cc.numerics.tolerances import ROUNDING
from pyomo_cc.problem.limits import Limit
from pyomo_cc.problem.problem import Problem
from pyomo_cc.reductions.reduction import (
    Multipliers,
    Reduction,
    keep_columns,
    keep_rows,
    net_sides,
    spread,
)


class _Links(NamedTuple):
    """The pairs of a binary and a variable that it switches, by binary."""

    binaries: Indices
    columns: Indices
    lower: Vector
    """With ``upper``, the variable's range while the binary is on."""
    upper: Vector
    is_exact: Mask
    """While it is off, the variable is zero, and can be."""


class _Counts(NamedTuple):
    """Per constraint, on the assumption that it adds up binaries."""

    is_even: Mask
    """They all have the same weight."""
    least: Vector
    most: Vector


def binaries_as_limits(problem: Problem) -> Reduction:
    is_binary = _unused_elsewhere(problem)
    if not is_binary.any():
        return Reduction.identity(problem)
    functions = problem.functions
    linear = by_rows(functions.linear)[1 : functions.count]
    holds, lengths = sp.csr_array(linear != 0, dtype=float), np.diff(linear.indptr)
    held = holds @ is_binary
    is_link = (lengths == 2) & (held == 1) & functions.is_affine[1:]
    counts = _counts(problem, linear)
    is_count = (held == lengths) & (held > 0) & counts.is_even & functions.is_affine[1:]
    links = _links(problem, linear, np.flatnonzero(is_link), is_binary)

    def per_binary(flags: Mask) -> Vector:
        return totals(links.binaries, flags.astype(float), problem.size)

    magnitudes = np.maximum(np.maximum(links.lower, -links.upper), 0.0)
    members, is_sized = per_binary(magnitudes >= 0), per_binary(magnitudes > 0) > 0
    is_binary &= (members > 0) & (per_binary(~links.is_exact) == 0) & ~(is_sized & (members > 1))
    # No limit may count one variable twice.
    switching = sp.csr_array(
        (np.ones(len(links.columns)), (links.binaries, links.columns)), (problem.size,) * 2
    )
    is_count &= row_counts(holds @ switching > 1) == 0
    is_binary &= ~(is_sized & (switching @ (is_sized @ switching > 1) > 0))
    # Without a magnitude, a binary that a count needs is simply on. No other count may mind that.
    is_needy = is_count & (counts.least > 0)
    is_padded = is_needy & (holds @ ~is_sized > 0)
    is_count &= (counts.least <= np.minimum(counts.most, lengths)) & (counts.most >= 0)
    is_count &= ~(is_padded & (holds @ (is_sized | (is_count @ holds > 1)) > 0))
    while (spoilt := is_binary & (~(is_link | is_count) @ holds > 0)).any() or (
        is_count & (holds @ ~is_binary > 0)
    ).any():
        is_binary &= ~spoilt
        is_count &= holds @ ~is_binary == 0
    if not is_binary.any():
        return Reduction.identity(problem)

    links = _Links._make(part[is_binary[links.binaries]] for part in links)
    groups = {row: holds[[row]].indices for row in np.flatnonzero(is_count).tolist()}
    limits = [
        _limit(links, group, counts.most[row], 0 if is_padded[row] else counts.least[row])
        for row, group in groups.items()
    ]
    if len(loose := np.flatnonzero(is_binary & is_sized & (is_count @ holds == 0))):
        limits.append(_limit(links, loose, len(loose), 0))
    padding = [(group, int(counts.least[row])) for row, group in groups.items() if is_padded[row]]
    return _without(problem, links, holds @ is_binary == 0, limits, padding)


def _unused_elsewhere(problem: Problem) -> Mask:
    """The binaries that occur only in the linear part of constraints."""
    functions, choices = problem.functions, problem.choices
    is_binary = problem.is_plain_integer & (problem.lower == 0) & (problem.upper == 1)
    if is_binary.any():
        is_binary[choices.integers] &= choices.steps == 1
        others = np.r_[0, functions.count : len(functions.constants)]
        is_binary &= row_counts(functions.forms.T) + row_counts(functions.linear[others].T) == 0
    return is_binary


def _counts(problem: Problem, linear: sp.csr_array) -> _Counts:
    rows, _, slopes = triplets(linear)
    weights = np.ones(problem.row_count)
    weights[rows] = slopes
    constants = problem.functions.constants[1 : problem.functions.count]
    least, most = np.sort(net_sides(problem, np.arange(problem.row_count), constants) / weights, 0)
    is_even = totals(rows, 1.0 * (slopes != weights[rows]), problem.row_count) == 0
    is_even &= problem.row_lower <= problem.row_upper
    return _Counts(
        is_even, np.maximum(np.ceil(least * (1 - ROUNDING)), 0), np.floor(most * (1 + ROUNDING))
    )


def _links(problem: Problem, linear: sp.csr_array, rows: Indices, is_binary: Mask) -> _Links:
    first = linear.indptr[rows]
    at_binary = first + ~is_binary[linear.indices[first]]
    at_other = 2 * first + 1 - at_binary
    keys = linear.indices[at_binary].astype(np.intp) * problem.size + linear.indices[at_other]
    keys, pair = np.unique(keys, return_inverse=True)
    binaries, columns = np.divmod(keys, problem.size)
    constants, ranges = problem.functions.constants[rows + 1], []
    for state in (0.0, 1.0):
        ends = net_sides(problem, rows, constants, state * linear.data[at_binary])
        ends /= linear.data[at_other]
        floors, caps = np.where(linear.data[at_other] > 0, ends, ends[::-1])
        lower, upper = problem.lower[columns], problem.upper[columns]
        np.maximum.at(lower, pair, floors)
        np.minimum.at(upper, pair, caps)
        ranges.append((lower, upper))
    (off_lower, off_upper), (lower, upper) = ranges
    is_exact = (off_lower == 0) & (off_upper == 0) & (lower <= upper)
    return _Links(binaries, columns, lower, upper, is_exact)


def _limit(links: _Links, binaries: Indices, most: float, least: float) -> Limit:
    chosen = np.isin(links.binaries, binaries)
    owners = np.unique(links.binaries[chosen], return_inverse=True)[1]
    magnitudes = np.zeros(len(binaries))
    magnitudes[owners] = np.maximum(np.maximum(links.lower, -links.upper), 0.0)[chosen]
    kappa = int(min(most, len(binaries)))
    return Limit(kappa, int(least), links.columns[chosen], owners, magnitudes)


def _without(
    problem: Problem,
    links: _Links,
    kept: Mask,
    limits: list[Limit],
    padding: list[tuple[Indices, int]],
) -> Reduction:
    lower, upper, choices = problem.lower.copy(), problem.upper.copy(), problem.choices
    np.maximum.at(lower, links.columns, np.minimum(links.lower, 0.0))
    np.minimum.at(upper, links.columns, np.maximum(links.upper, 0.0))
    columns, rows = np.setdiff1d(np.arange(problem.size), links.binaries), np.flatnonzero(kept)
    stays = ~np.isin(choices.integers, links.binaries)
    reduced = replace(
        problem,
        functions=problem.functions.restrict(columns),
        lower=lower,
        upper=upper,
        limits=(*problem.limits, *limits),
        choices=replace(choices, integers=choices.integers[stays], steps=choices.steps[stays]),
    )

    def restore(x: Vector) -> Vector:
        full = spread(x, columns, problem.size)
        full[links.binaries[full[links.columns] != 0]] = 1.0
        for group, least in padding:
            full[group[np.argsort(-full[group], kind="stable")[:least]]] = 1.0
        return full

    def restore_multipliers(_: Vector, multipliers: Multipliers) -> Multipliers:
        """They are only a hint: those of the rows that went are fitted later."""
        of_rows = spread(multipliers.rows, rows, problem.row_count)
        return Multipliers(of_rows, spread(multipliers.gamma, columns, problem.size))

    reduced = keep_rows(keep_columns(reduced, columns), kept)
    return Reduction(reduced, columns, rows, restore, restore_multipliers)
