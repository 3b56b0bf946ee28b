"""Finds the uncounted variables that the linear rows force to zero once others are zero.

A *balance* is a linear row ``a'x <= 0``, or a half of ``a'x = 0``. Its *sources* are the variables
whose bounds let their term be negative. If all sources are zero, so is every other term. A site
that is closed thus forces its flows to zero, and those may in turn be the sources of other rows.
A variable with both signs needs a balance for each, as in ``-size <= flow <= size``.

This holds within any tolerance, as a violation is measured against the terms of its row.
"""

import numpy as np
import scipy.sparse as sp

from pyomo_cc.numerics.matrices import Indices, Mask, Vector, totals, triplets
from pyomo_cc.problem.problem import Problem

# A zero moves through one row in each pass, and networks are seldom deeper than this.
_PASSES = 6
# A row with more counted variables than this seldom has them all at zero, and is ignored.
_MOST_COUNTED = 8

Pass = tuple[Mask, Mask]
"""The balances whose sources are all zero, and the further variables that they force to zero."""


class ImpliedZeros:
    """The balances of a problem. It is false if they can force no variable to zero."""

    def __init__(self, problem: Problem) -> None:
        functions, lower, upper = problem.functions, problem.lower, problem.upper
        may_follow = ~problem.counted & (lower <= 0) & (upper >= 0) & (lower < upper)
        may_follow[np.r_[problem.epigraphs.columns, problem.entries.count_columns]] = False
        is_plain = functions.is_affine[1:] & (functions.constants[1 : functions.count] == 0)
        is_zero = np.array([problem.row_upper, problem.row_lower]) == 0
        if (is_zero := is_zero & is_plain & may_follow.any()).any():
            is_zero &= (functions.jacobian_pattern @ (1.0 * problem.counted))[1:] <= _MOST_COUNTED
        halves, rows = np.nonzero(is_zero)
        self._can_force, self._row_count = False, problem.row_count
        if not len(rows):
            return
        # Each balance is listed twice. The second copy bounds its only variable with both signs,
        # if there is just one, which is then no source.
        self._rows, self._signs = np.tile(rows, 2), np.tile(1.0 - 2 * halves, 2)
        at, columns, slopes = triplets(functions.linear[self._rows + 1])
        at, columns, slopes = (v[slopes != 0] for v in (at, columns, slopes * self._signs[at]))
        is_signed = (may_follow & (lower < 0) & (upper > 0))[columns]
        is_bounded = is_signed & (at >= len(rows)) & (totals(at, is_signed, 2 * len(rows)) == 1)[at]
        is_source = np.where(slopes > 0, lower[columns] < 0, upper[columns] > 0) & ~is_bounded
        is_forced = is_bounded | (may_follow[columns] & ~is_source & (at < len(rows)))

        def matrix(cells: Mask, values: Vector) -> sp.csr_array:
            places = columns[cells], at[cells]
            return sp.csr_array((values[cells], places), (problem.size, 2 * len(rows)))

        ones, self._forced = (
            np.ones(len(at)),
            (at[is_forced], columns[is_forced], slopes[is_forced]),
        )
        self._slopes, self._sources = matrix(ones > 0, slopes), matrix(is_source, ones).T.tocsr()
        self._sides = [matrix(is_forced & ((s * slopes > 0) | ~is_signed), ones) for s in (1, -1)]
        """For each sign, a row for each variable with the balances that can rule that sign out."""
        self._can_force = bool(np.all([np.diff(s.indptr) for s in self._sides], axis=0).any())

    def __bool__(self) -> bool:
        return self._can_force

    def followers(self, sets: sp.csr_array) -> tuple[Indices, Indices]:
        """Return all pairs of a set's number and a variable that is zero whenever that set is.

        ``sets`` has a column for each set, with a one for each of its counted variables.
        """
        lengths, found = np.diff(self._sources.indptr), sp.csr_array(sets.shape)
        for _ in range(_PASSES):
            closed = self._sources @ (sets + found)
            closed.data = 1.0 * (closed.data == np.repeat(lengths, np.diff(closed.indptr)))
            above, below = (side @ closed > 0 for side in self._sides)
            before, found = found.nnz, above.multiply(below)
            if found.nnz == before:
                break
        columns, numbers, _ = triplets(found)
        return numbers, columns

    def forced(self, is_free: Mask) -> list[Pass]:
        """Return the passes that force some of these variables to zero, while all others are."""
        passes: list[Pass] = []
        while len(passes) < _PASSES:
            is_closed = self._sources @ is_free == 0
            above, below = (side @ is_closed > 0 for side in self._sides)
            if not (forced := is_free & above & below).any():
                break
            passes.append((is_closed, forced))
            is_free = is_free & ~forced
        return passes

    def multipliers(self, passes: list[Pass], gradient: Vector) -> Vector:
        """Return what the rows' multipliers must gain, so that no forced variable would move.

        ``gradient`` is that of the Lagrangian at a solution without the forced variables. A
        balance's multiplier changes the slopes of its sources, so the last pass is undone first.
        """
        (at, columns, slopes), added = self._forced, np.zeros(len(self._rows))
        for is_closed, forced in reversed(passes):
            needed, amounts = -gradient[columns] / slopes, np.zeros(len(added))
            cells = np.flatnonzero(is_closed[at] & forced[columns] & (needed > 0))
            cells = cells[np.unique(columns[cells], return_index=True)[1]]
            np.maximum.at(amounts, at[cells], needed[cells])
            gradient, added = gradient + self._slopes @ amounts, added + amounts
        return totals(self._rows, self._signs * added, self._row_count)
