"""The bounds on the variables that the linear rows imply."""

import numpy as np
import scipy.sparse as sp

from pyomo_cc.numerics.matrices import Vector, totals
from pyomo_cc.numerics.tolerances import HUGE, ROUNDING
from pyomo_cc.problem.discrete import Box
from pyomo_cc.problem.problem import Problem

# A bound passes through one row a pass, and chains of definitions are seldom longer than this.
_PASSES = 4
# A bound that takes less than this off the range would only blur a declared one.
_WORTHWHILE = 0.01


def implied_bounds(problem: Problem, tolerance: float) -> Box:
    """Where they would cross, the declared bounds stand: infeasibility is the tree's to prove."""
    return RowBounds(problem, tolerance).implied(problem.lower, problem.upper)[0]


class RowBounds:
    """Bounds on every point that meets the rows to within ``tolerance`` times their terms."""

    def __init__(self, problem: Problem, tolerance: float) -> None:
        functions, self._choices, self._tolerance = problem.functions, problem.discrete, tolerance
        rows = np.flatnonzero(functions.is_affine[1:])
        linear, constants = sp.csr_array(functions.linear)[rows + 1], functions.constants[rows + 1]
        ends = np.r_[problem.row_lower[rows], -problem.row_upper[rows]]
        used = np.flatnonzero(ends > -np.inf)
        # Each row now reads `matrix @ x + constant >= end`.
        matrix = sp.vstack([linear, -linear], format="csr")[used]
        matrix.eliminate_zeros()
        self._ends, self._constants = ends[used], np.r_[constants, -constants][used]
        self._row = np.repeat(np.arange(len(used)), np.diff(matrix.indptr))
        self._columns, self._slopes = matrix.indices.astype(np.intp), matrix.data
        # The nonzeros that share a row with other members of a set in which only one may be on.
        discrete, set_of = problem.discrete, np.full(problem.size, -1)
        is_single = discrete.widths[discrete.owners] == 1
        set_of[discrete.members[is_single]] = discrete.owners[is_single]
        places = np.flatnonzero(set_of[self._columns] >= 0)
        keys = self._row[places] * len(discrete.widths) + set_of[self._columns[places]]
        _, groups, sizes = np.unique(keys, return_inverse=True, return_counts=True)
        self._rivals, self._group = places[sizes[groups] > 1], groups[sizes[groups] > 1]

    def decided(self, lower: Vector, upper: Vector) -> Box | None:
        """With what follows for the integers, and for variables that are left one value."""
        (low, high), is_crossed = self.implied(lower, upper)
        taken = low == high
        taken[self._choices.integers] = True
        return None if is_crossed else (np.where(taken, low, lower), np.where(taken, high, upper))

    def implied(self, lower: Vector, upper: Vector) -> tuple[Box, bool]:
        """The last bounds that did not cross, and whether the next did."""
        for _ in range(_PASSES):
            low, high = self._once(lower, upper)
            if len(self._choices.integers):
                low, high = self._choices.tightened(low, high)
            if (low > high).any():
                return (lower, upper), True
            least = _WORTHWHILE * np.minimum(high - low, HUGE)
            raised, lowered = low > lower + least, high < upper - least
            if not (raised.any() or lowered.any()):
                break
            lower, upper = np.where(raised, low, lower), np.where(lowered, high, upper)
        return (lower, upper), False

    def _once(self, lower: Vector, upper: Vector) -> Box:
        row, columns, ends, count = self._row, self._columns, self._ends, len(self._ends)
        rising = self._slopes > 0
        terms = self._slopes * np.where(rising, upper[columns], lower[columns])
        # A far bound would drown the other terms in its rounding.
        endless = ~(np.abs(terms) < HUGE)
        terms = np.where(endless, 0.0, terms)
        sizes = totals(row, np.abs(terms), count) + np.abs(ends) + np.abs(self._constants)
        spare = totals(row, terms, count) + self._constants - ends + ROUNDING * sizes
        needed = terms - spare[row] - 2 * self._tolerance * (sizes[row] - np.abs(terms))
        unknowns = totals(row, 1.0 * endless, count)[row] - endless
        if len(at := self._rivals):
            # Either such a member is zero, or its rivals are. With no other term, that is exact.
            is_term = 1.0 * (terms != 0)
            of_set, endless_in_set, terms_in_set = (
                totals(self._group, values[at], 0)[self._group]
                for values in (terms, 1.0 * endless, is_term)
            )
            others = totals(row, is_term, count) + (ends != 0) + (self._constants != 0)
            alone = (needed[at] + of_set - terms[at]) * (others[row[at]] > terms_in_set)
            alone[unknowns[at] + endless[at] > endless_in_set] = -np.inf
            plain = np.where(unknowns[at] == 0, needed[at], -np.inf)
            needed[at], unknowns[at] = np.maximum(plain, np.minimum(alone, 0.0)), 0
        known, implied, low, high = unknowns == 0, needed / self._slopes, lower.copy(), upper.copy()
        np.maximum.at(low, columns[known & rising], implied[known & rising])
        np.minimum.at(high, columns[known & ~rising], implied[known & ~rising])
        return low, high
