"""Recognises cardinality limits that the user wrote with binaries and big-M rows.

A binary ``y`` *controls* a variable if the rows force that variable to zero while ``y = 0``.
`BinaryRows` reads this from the linear rows, and two presolve steps use it.

`binaries_as_limits` removes a binary that only controls variables, implies other such binaries, and
is counted. It becomes an entry of a limit, which also holds the variables of the binaries that
imply it. The search and the perspective relaxation then apply.

`binaries_as_counts` keeps a binary that does more, and makes it the variable kappa of a limit::

    l y <= x[j] <= u y  for j in G    becomes    (number of nonzero groups among [G]) <= y

If lowering ``y`` never does harm, as with a fixed cost, it need not be an integer. Binaries of that
kind with the same coefficient in the objective and in every row add up to the kappa of one limit.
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
    keep_columns,
    net_sides,
    spread,
    without_rows,
)
from pyomo_cc.problem.discrete import Box
from pyomo_cc.problem.indicators import pattern_numbers
from pyomo_cc.problem.limits import Limit
from pyomo_cc.problem.problem import Problem


class Links(NamedTuple):
    """The pairs of a binary and a variable that it controls, sorted by binary."""

    binaries: Indices
    columns: Indices
    lower: Vector
    """With ``upper``, the variable's range while the binary is on."""
    upper: Vector
    is_exact: Mask
    """Whether zero is the one value that the variable can have while the binary is off."""

    @property
    def magnitudes(self) -> Vector:
        """For each link, the least absolute value of the variable while the binary is on."""
        return np.maximum(np.maximum(self.lower, -self.upper), 0.0)

    def select(self, chosen: Mask | Indices) -> "Links":
        """Return the chosen links."""
        return Links._make(part[chosen] for part in self)

    def matrix(self, size: int) -> sp.csr_array:
        """Return the square matrix with a one in each binary's row for each variable that it
        controls.
        """
        return sp.csr_array((np.ones(len(self.columns)), self[:2]), (size, size))

    def set_numbers(self, size: int) -> Indices:
        """Return a label for each variable, which is alike for binaries that control the same
        variables.
        """
        return pattern_numbers(self.matrix(size))

    def per_binary(self, size: int) -> tuple[Indices, Mask]:
        """Return, for each variable, how many variables it controls, and whether one has a
        magnitude.
        """
        has_magnitude = totals(self.binaries, self.magnitudes, size) > 0
        return np.bincount(self.binaries, minlength=size), has_magnitude

    def turn_on(self, x: Vector) -> None:
        """Set to one, in place, each binary that controls a nonzero variable of ``x``."""
        x[self.binaries[x[self.columns] != 0]] = 1.0

    def bounds(self, problem: Problem) -> tuple[Vector, Vector]:
        """Return the problem's bounds, with each controlled variable narrowed to its range and
        zero.
        """
        lower, upper = problem.lower.copy(), problem.upper.copy()
        np.maximum.at(lower, self.columns, np.minimum(self.lower, 0.0))
        np.minimum.at(upper, self.columns, np.maximum(self.upper, 0.0))
        return lower, upper

    def limit(self, binaries: Indices, most: float, least: float = 0) -> Limit:
        """Return the limit that has an entry for each of these binaries, with the variables it
        controls.

        Only an entry of a single variable gets a magnitude, as a group's would mean something else.
        """
        firsts = np.searchsorted(self.binaries, np.sort(binaries), "left")
        ends = np.searchsorted(self.binaries, np.sort(binaries), "right")
        own = self.select(np.concatenate(list(map(np.arange, firsts, ends))))
        _, owners, lengths = np.unique(own.binaries, return_inverse=True, return_counts=True)
        magnitudes = totals(owners, own.magnitudes, len(binaries)) * (lengths == 1)
        return Limit(int(min(most, len(binaries))), int(least), own.columns, owners, magnitudes)


def _linear_binaries(problem: Problem) -> Mask:
    """Mark the binaries that occur only in the linear parts of the objective and constraints."""
    functions, is_binary = problem.functions, problem.is_plain_integer & problem.is_binary
    if is_binary.any():
        is_binary &= functions.forms_per_variable == 0
        is_binary &= row_counts(functions.linear[functions.count :].T) == 0
    return is_binary


class BinaryRows:
    """Classifies the constraints by what they do with the given binaries, as one mask for each
    kind::

        a pair          l y <= x <= u y, or one side of that
        a capacity      sum(a x) <= M y, with a > 0 and x >= 0
        an implication  the same in binaries, with M >= sum(a)
        a count         least <= sum(y) <= most

    In a linear model no row is a capacity or an implication, since HiGHS derives its cuts from
    those.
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
        is_control = (signs[rows] * slopes < 0) & is_binary[columns]
        is_member = (signs[rows] * slopes > 0) & (problem.lower[columns] == 0)
        is_gate = totals(rows, is_control, count) == 1
        is_gate &= totals(rows, is_member, count) == lengths - 1
        is_gate &= is_affine & (lengths > 1) & ~self.is_pair & (not problem.is_linear_program)
        self.is_capacity: Mask = is_gate & (held == 1)
        never_binds_when_on = signs * totals(rows, slopes, count) <= 0
        self.is_implication: Mask = is_gate & (held == lengths) & never_binds_when_on
        at_binary = np.zeros(count, dtype=np.intp)
        at = np.flatnonzero(np.where(self.is_pair[rows], is_binary[columns], is_control))
        at_binary[rows[at]] = at
        self.binary_of: Indices = np.append(columns, 0)[at_binary]
        """The controlling binary of each pair, capacity and implication."""
        implied = self.is_implication[rows] & is_member
        cells = self.binary_of[rows[implied]], columns[implied]
        self.needed_by = sp.csr_array((np.ones(implied.sum()), cells), (problem.size,) * 2)
        at = np.flatnonzero((self.is_pair | self.is_capacity)[rows] & ~is_binary[columns])
        self.links, pair = _links(problem, linear, rows[at], at_binary[rows[at]], at)
        self.link_of: Indices = np.zeros(count, dtype=np.intp)
        """The number of the link that each pair belongs to."""
        self.link_of[rows[at]] = pair

        weights = np.ones(count)
        weights[rows] = slopes
        least, most = np.sort(np.array([low, high]) / weights, 0)
        self.least: Vector = np.maximum(np.ceil(least * (1 - ROUNDING)), 0)
        self.most: Vector = np.floor(most * (1 + ROUNDING))
        is_even = totals(rows, slopes != weights[rows], count) == 0
        self.is_count: Mask = is_even & (held == lengths) & (held > 0) & is_affine
        self.is_count &= self.least <= np.minimum(self.most, lengths)
        self.is_count &= problem.row_lower <= problem.row_upper

    def repeats(self, links: Links) -> Mask:
        """Mark the constraints in which two binaries control the same variables.

        Such a row cannot become a limit, whose entries must differ.
        """
        size = self.holds.shape[1]
        sets = sp.csr_array((np.ones(size), (np.arange(size), links.set_numbers(size))))
        return row_counts(self.holds @ sets > 1) > 0


def _links(
    problem: Problem, linear: sp.csr_array, rows: Indices, at_binary: Indices, at_other: Indices
) -> tuple[Links, Indices]:
    """Return the links that these rows form, and the number of the link that each row belongs to.

    ``at_binary`` and ``at_other`` are the positions of the two variables among the nonzeros.
    """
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


def _with_limits_for(
    problem: Problem, binaries: Indices, limits: list[Limit], columns: Indices, bounds: Box
) -> Problem:
    """Return the problem over these columns, with the new limits, and these binaries no longer
    integer.
    """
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


def binaries_as_limits(problem: Problem, tolerance: float) -> Reduction | None:
    """Replace the binaries that only control variables and are counted by cardinality limits."""
    if not (is_binary := _linear_binaries(problem)).any():
        return None
    rows, size = BinaryRows(problem, is_binary), problem.size
    holds, links = rows.holds, _with_inherited(rows.links, rows.needed_by)
    members, has_magnitude = links.per_binary(size)
    is_binary &= (members > 0) & (totals(links.binaries, ~links.is_exact, size) == 0)
    is_binary &= (dense(problem.functions.linear[:1])[0] == 0) & ~(has_magnitude & (members > 1))
    controls = links.matrix(size)
    is_binary &= ~(has_magnitude & (controls @ (has_magnitude @ controls > 1) > 0))
    is_binary &= ~(has_magnitude & (rows.needed_by @ np.ones(size) > 0))
    # A binary without a magnitude can be on while its variables are zero, and so can pad a count
    # up to its lower side. That is only safe if nothing else depends on the binary.
    is_count = rows.is_count & ~rows.repeats(links)
    is_padded = is_count & (rows.least > 0) & (holds @ ~has_magnitude > 0)
    is_tied = has_magnitude | (is_count @ holds > 1) | (np.ones(size) @ rows.needed_by > 0)
    is_count &= ~(is_padded & (holds @ is_tied > 0))
    is_among = is_count | rows.is_implication
    while True:
        is_among &= holds @ ~is_binary == 0
        must_stay = is_binary & (~(rows.is_pair | rows.is_capacity | is_among) @ holds > 0)
        if not must_stay.any():
            break
        is_binary &= ~must_stay
    if not is_binary.any():
        return None

    links, is_count = links.select(is_binary[links.binaries]), is_count & is_among
    groups = {row: holds[[row]].indices for row in np.flatnonzero(is_count).tolist()}
    limits = [
        links.limit(group, rows.most[row], 0 if is_padded[row] else rows.least[row])
        for row, group in groups.items()
    ]
    if len(loose := np.flatnonzero(is_binary & has_magnitude & (is_count @ holds == 0))):
        limits.append(links.limit(loose, len(loose)))
    padding = [(group, int(rows.least[row])) for row, group in groups.items() if is_padded[row]]
    # A capacity stays, with its binary on.
    constants = problem.functions.constants.copy()
    constants[1 : problem.functions.count] += rows.is_capacity * (rows.linear @ is_binary)
    problem = replace(problem, functions=replace(problem.functions, constants=constants))
    columns = np.setdiff1d(np.arange(size), links.binaries)
    reduced = _with_limits_for(problem, links.binaries, limits, columns, links.bounds(problem))

    def restore(x: Vector) -> Vector:
        links.turn_on(full := spread(x, columns, size))
        for group, least in padding:
            full[group[np.argsort(-full[group], kind="stable")[:least]]] = 1.0
        return full

    kept = (holds @ is_binary == 0) | rows.is_capacity
    return without_rows(problem, reduced, columns, kept, restore)


def _with_inherited(links: Links, needed_by: sp.csr_array) -> Links:
    """Add links from each binary to the variables of the binaries that imply it, with no range."""
    own = reached = links.matrix(needed_by.shape[0])
    while (more := sp.csr_array(own + needed_by @ reached > 0, dtype=float)).nnz > reached.nnz:
        reached = more
    binaries, columns, _ = triplets(sp.csr_array(reached > own))
    endless = np.full(len(columns), np.inf)
    inherited = binaries, columns, -endless, endless, endless > 0
    both = Links._make(map(np.concatenate, zip(links, inherited, strict=True)))
    return both.select(np.lexsort((both.columns, both.binaries)))


def binaries_as_counts(problem: Problem, tolerance: float) -> Reduction | None:
    """Make each binary that controls variables, and has a cost or other uses, the kappa of a limit.

    A linear model is left alone, as it gains nothing from the perspective relaxation.
    """
    if problem.is_linear_program or not (is_binary := _linear_binaries(problem)).any():
        return None
    rows, size = BinaryRows(problem, is_binary), problem.size
    is_used = rows.links.is_exact & ~np.isin(rows.links.columns, problem.entries.count_columns)
    if not is_used.any():
        return None
    links = rows.links.select(is_used)
    members, has_magnitude = links.per_binary(size)
    is_link = rows.is_pair & is_used[rows.link_of]
    # A capacity that holds a variable which is not among the links needs its binary.
    is_unlinked = np.isin(np.arange(size), rows.links.columns[~is_used])
    is_free = rows.is_capacity & (rows.holds @ is_unlinked == 0)
    is_cost = (members > 0) & ~(has_magnitude & (members > 1))
    is_cost &= ~_resists_decrease(problem, is_link | is_free)
    is_kept = ~(is_link & (is_cost | ~has_magnitude)[rows.binary_of])

    groups = _parallel_groups(
        problem, np.flatnonzero(members), is_cost, is_kept, links.set_numbers(size)
    )
    limits = [replace(links.limit(group, np.inf), count=int(group[0])) for group in groups]
    firsts, (lower, upper) = np.arange(size), links.bounds(problem)
    for group in groups:
        firsts[group], upper[group[0]] = group[0], len(group)
    # A row that counts binaries is repeated as a limit, since the search only sees limits.
    is_count = rows.is_count & (rows.holds @ (members == 0) == 0) & ~rows.repeats(links)
    for row in np.flatnonzero(is_count):
        if len(set(firsts[group := rows.holds[[row]].indices])) > 1 and rows.most[row] < len(group):
            limits.append(links.limit(group, rows.most[row]))

    columns = np.unique(firsts)
    reduced = _with_limits_for(problem, np.flatnonzero(is_cost), limits, columns, (lower, upper))

    def restore(x: Vector) -> Vector:
        links.turn_on(full := spread(x, columns, size) * ~is_cost)
        return full

    reduction = without_rows(problem, reduced, columns, is_kept, restore)
    return replace(reduction, forward=lambda x: totals(firsts, x, size)[columns])


def _resists_decrease(problem: Problem, is_excused: Mask) -> Mask:
    """Mark the variables whose decrease can worsen the objective or violate a row that is not
    excused.
    """
    rows, columns, slopes = triplets(by_rows(problem.functions.linear)[: problem.functions.count])
    has_lower = np.r_[False, (problem.row_lower > -np.inf) & ~is_excused]
    has_upper = np.r_[True, (problem.row_upper < np.inf) & ~is_excused]
    return totals(columns, np.where(slopes > 0, has_lower[rows], has_upper[rows]), problem.size) > 0


def _parallel_groups(
    problem: Problem, binaries: Indices, may_merge: Mask, is_kept: Mask, sets: Indices
) -> list[Indices]:
    """Group the binaries that may merge and have equal columns in the objective and the kept rows.

    Two that control the same variables cannot share a limit, and so go to different groups.
    """
    linear = sp.csc_array(by_rows(problem.functions.linear)[np.flatnonzero(np.r_[True, is_kept])])
    groups, repeats = defaultdict[object, list[int]](list), Counter[object]()
    for binary in binaries.tolist():
        span = slice(*linear.indptr[binary : binary + 2])
        column = linear.indices[span].tobytes(), linear.data[span].tobytes()
        key = column if may_merge[binary] else binary
        repeats[key, sets[binary]] += 1
        groups[key, repeats[key, sets[binary]]].append(binary)
    return list(map(np.array, groups.values()))
