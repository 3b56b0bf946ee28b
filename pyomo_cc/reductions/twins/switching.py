"""Reads from the linear rows which variables each binary switches on, and which rows count them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_cc.numerics.matrices import Indices, Mask, Vector, by_rows, row_counts, totals, triplets
from pyomo_cc.numerics.tolerances import ROUNDING
from pyomo_cc.problem.limits import Limit
from pyomo_cc.problem.problem import Problem
from pyomo_cc.reductions.reduction import keep_columns, net_sides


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
    functions, choices = problem.functions, problem.choices
    is_binary = problem.is_plain_integer & (problem.lower == 0) & (problem.upper == 1)
    if is_binary.any():
        is_binary[choices.integers] &= choices.steps == 1
        is_binary &= (
            row_counts(functions.forms.T) + row_counts(functions.linear[functions.count :].T) == 0
        )
    return is_binary


class Switching:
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
    choices = problem.choices
    stays = ~np.isin(choices.integers, binaries)
    reduced = replace(
        problem,
        functions=problem.functions.restrict(columns),
        lower=bounds[0],
        upper=bounds[1],
        limits=(*problem.limits, *limits),
        choices=replace(choices, integers=choices.integers[stays], steps=choices.steps[stays]),
    )
    return keep_columns(reduced, columns)
