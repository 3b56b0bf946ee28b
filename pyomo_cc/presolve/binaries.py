"""Reads from the linear rows which variables each binary switches on, and which rows count them.

Turns a limit that is written out with binaries and big-M rows back into a limit.

A binary goes if all that it does is to switch variables on, to need others like it, and to be
counted. It becomes an entry, which also holds the variables of the binaries that need it. The
search and the perspective then apply.

Reads a binary that switches variables on, and does more besides, as the kappa of a limit.

::

    l y <= x[j] <= u y  for j in G    becomes    (number of nonzero groups among [G]) <= y

If nothing minds ``y`` being lower, as with a fixed cost, it need not be whole. And those that
have the same cost and the same place in every row add up to the kappa of one limit.
"""

from collections import Counter, defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_cc.numerics.matrices import (
    Indices,
    Mask,
    Vector,
    by_rows,
    dense,
    row_counts,
    totals,
    triplets,
)
from pyomo_cc.numerics.tolerances import ROUNDING
from pyomo_cc.presolve.reduction import (
    Reduction,
    as_hints,
    keep_columns,
    keep_rows,
    net_sides,
    spread,
)
from pyomo_cc.problem.limits import Limit
from pyomo_cc.problem.problem import Problem


class Links(NamedTuple):
    """The pairs of a binary and a variable that it switches, by binary."""

    binaries: Indices
    columns: Indices
    lower: Vector
    """With ``upper``, the variable's range while the binary is on."""
    upper: Vector
    is_exact: Mask
    """While it is off, the variable is zero, and can be."""

    @property
    def magnitudes(self) -> Vector:
        return np.maximum(np.maximum(self.lower, -self.upper), 0.0)

    def select(self, chosen: Mask | Indices) -> "Links":
        return Links._make(part[chosen] for part in self)

    def matrix(self, size: int) -> sp.csr_array:
        return sp.csr_array((np.ones(len(self.columns)), self[:2]), (size, size))

    def set_numbers(self, size: int) -> Indices:
        """Per binary, a number that is shared by those which switch the same variables."""
        matrix, seen = self.matrix(size), dict[bytes, int]()
        spans = map(slice, matrix.indptr[:-1], matrix.indptr[1:])
        return np.array([seen.setdefault(matrix.indices[s].tobytes(), len(seen)) for s in spans])

    def bounds(self, problem: Problem) -> tuple[Vector, Vector]:
        lower, upper = problem.lower.copy(), problem.upper.copy()
        np.maximum.at(lower, self.columns, np.minimum(self.lower, 0.0))
        np.minimum.at(upper, self.columns, np.maximum(self.upper, 0.0))
        return lower, upper

    def limit(self, binaries: Indices, most: float, least: float = 0) -> Limit:
        """With an entry for each. A magnitude says something only of an entry of one variable."""
        firsts, ends = (
            np.searchsorted(self.binaries, np.sort(binaries), side) for side in ("left", "right")
        )
        own = self.select(np.concatenate(list(map(np.arange, firsts, ends))))
        _, owners, lengths = np.unique(own.binaries, return_inverse=True, return_counts=True)
        magnitudes = totals(owners, own.magnitudes, len(binaries)) * (lengths == 1)
        return Limit(int(min(most, len(binaries))), int(least), own.columns, owners, magnitudes)


def linear_binaries(problem: Problem) -> Mask:
    """Those that occur only in the linear parts of the objective and the constraints."""
    functions, discrete = problem.functions, problem.discrete
    is_binary = problem.is_plain_integer & (problem.lower == 0) & (problem.upper == 1)
    if is_binary.any():
        is_binary[discrete.integers] &= discrete.steps == 1
        is_binary &= (
            row_counts(functions.forms.T) + row_counts(functions.linear[functions.count :].T) == 0
        )
    return is_binary


class BinaryRows:
    """The constraints by what they do with these binaries. Each mask is per constraint.

    ==============  ==============================================
    a pair          ``l y <= x <= u y``, or one side of that
    a capacity      ``sum(a x) <= M y``, with ``a > 0`` and ``x >= 0``
    an implication  the same in binaries, with ``M >= sum(a)``
    a count         ``least <= sum(y) <= most``
    ==============  ==============================================

    A linear model keeps its capacities and implications, from which HiGHS draws its cuts.
    """

    def __init__(self, problem: Problem, is_binary: Mask) -> None:
        functions, count = problem.functions, problem.row_count
        self.linear = linear = by_rows(functions.linear)[1 : functions.count]
        self.holds, is_affine = sp.csr_array(linear != 0, dtype=float), functions.is_affine[1:]
        self.lengths = lengths = np.diff(linear.indptr)
        held, (rows, columns, slopes) = self.holds @ is_binary, triplets(linear)
        self.is_pair: Mask = (lengths == 2) & (held == 1) & is_affine
        low, high = net_sides(problem, np.arange(count), functions.constants[1 : count + 1])

        signs = 1.0 * ((high == 0) & (low == -np.inf)) - ((low == 0) & (high == np.inf))
        is_switch = (signs[rows] * slopes < 0) & is_binary[columns]
        is_member = (signs[rows] * slopes > 0) & (problem.lower[columns] == 0)
        is_gate = (totals(rows, is_switch, count) == 1) & (
            totals(rows, is_member, count) == lengths - 1
        )
        is_gate &= is_affine & (lengths > 1) & ~self.is_pair & (not problem.is_linear_program)
        self.is_capacity: Mask = is_gate & (held == 1)
        self.is_implication: Mask = (
            is_gate & (held == lengths) & (signs * totals(rows, slopes, count) <= 0)
        )
        at_binary = np.zeros(count, dtype=np.intp)
        at = np.flatnonzero(np.where(self.is_pair[rows], is_binary[columns], is_switch))
        at_binary[rows[at]] = at
        self.switch: Indices = np.append(columns, 0)[at_binary]
        """Of a pair, a capacity or an implication."""
        implied = self.is_implication[rows] & is_member
        cells = self.switch[rows[implied]], columns[implied]
        self.needed_by = sp.csr_array((np.ones(implied.sum()), cells), (problem.size,) * 2)
        at = np.flatnonzero((self.is_pair | self.is_capacity)[rows] & ~is_binary[columns])
        self.links, pair = _links(problem, linear, rows[at], at_binary[rows[at]], at)
        self.link_of: Indices = np.zeros(count, dtype=np.intp)
        """Of a pair."""
        self.link_of[rows[at]] = pair

        weights = np.ones(count)
        weights[rows] = slopes
        least, most = np.sort(np.array([low, high]) / weights, 0)
        self.least: Vector = np.maximum(np.ceil(least * (1 - ROUNDING)), 0)
        self.most: Vector = np.floor(most * (1 + ROUNDING))
        is_even = totals(rows, slopes != weights[rows], count) == 0
        self.is_count: Mask = is_even & (held == lengths) & (held > 0) & is_affine
        self.is_count &= (self.least <= np.minimum(self.most, lengths)) & (
            problem.row_lower <= problem.row_upper
        )

    def repeats(self, links: Links) -> Mask:
        """Per constraint: two of its binaries switch the same variables, as no two entries may."""
        size = self.holds.shape[1]
        sets = sp.csr_array((np.ones(size), (np.arange(size), links.set_numbers(size))))
        return row_counts(self.holds @ sets > 1) > 0


def _links(
    problem: Problem, linear: sp.csr_array, rows: Indices, at_binary: Indices, at_other: Indices
) -> tuple[Links, Indices]:
    """From these places among the nonzeros, and the link that each belongs to."""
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
    return Links(binaries, columns, lower, upper, is_exact), pair


def with_limits_for(
    problem: Problem,
    binaries: Indices,
    limits: list[Limit],
    columns: Indices,
    bounds: tuple[Vector, Vector],
) -> Problem:
    """Over these columns, with the limits in the place of these binaries' integrality."""
    discrete = problem.discrete
    stays = ~np.isin(discrete.integers, binaries)
    reduced = replace(
        problem,
        functions=problem.functions.restrict(columns),
        lower=bounds[0],
        upper=bounds[1],
        limits=(*problem.limits, *limits),
        discrete=replace(discrete, integers=discrete.integers[stays], steps=discrete.steps[stays]),
    )
    return keep_columns(reduced, columns)


def binaries_as_limits(problem: Problem) -> Reduction | None:
    if not (is_binary := linear_binaries(problem)).any():
        return None
    rows, size = BinaryRows(problem, is_binary), problem.size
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


def binaries_as_counts(problem: Problem) -> Reduction | None:
    """Not in a linear model, which has no perspective to gain."""
    if problem.is_linear_program or not (is_binary := linear_binaries(problem)).any():
        return None
    rows, size = BinaryRows(problem, is_binary), problem.size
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
