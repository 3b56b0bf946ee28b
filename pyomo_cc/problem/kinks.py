"""Each abs, max and min, as a variable that is the largest of some smooth pieces."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_cc.functions.functions import Functions
from pyomo_cc.numerics.matrices import Indices, Mask, Vector
from pyomo_cc.problem.activity import affine_ranges


@dataclass(frozen=True, eq=False)
class Kinks:
    """Variable ``columns[k]`` is the largest of ``floors[k]`` and the pieces of kink ``k``.

    Constraint ``rows[p]`` is piece ``p`` less the variable of kink ``owners[p]``. Where a larger
    value can only do harm, it reads ``<= 0``. Otherwise ``slacks[p]`` is not -1: that variable
    makes it an equality, and a set among the problem's choices keeps one slack at zero.
    A piece holds only kinks of a lower level.
    """

    columns: Indices
    floors: Vector
    levels: Indices
    rows: Indices
    owners: Indices
    slacks: Indices

    @cached_property
    def by_level(self) -> list[tuple[Mask, Mask]]:
        """The kinks and the pieces of each level, the innermost first."""
        kinks = [self.levels == level for level in range(self.levels.max(initial=-1) + 1)]
        return [(chosen, chosen[self.owners]) for chosen in kinks]

    @property
    def own_columns(self) -> Indices:
        return np.concatenate([self.columns, self.slacks[self.slacks >= 0]])

    def completed(self, functions: Functions, x: Vector, zeros: Mask | None = None) -> Vector:
        """With the true value of each kink. Those among the variables in ``zeros`` stay zero."""
        x = x.copy()
        x[self.own_columns] = 0.0
        for kinks, pieces in self.by_level:
            values = functions.at(x).values[self.rows[pieces] + 1]
            largest = self._largest(pieces, values)
            if zeros is not None:
                largest[zeros[self.columns]] = 0.0
            x[self.columns[kinks]] = largest[kinks]
            slacks, gaps = self.slacks[pieces], largest[self.owners[pieces]] - values
            x[slacks[slacks >= 0]] = np.maximum(gaps[slacks >= 0], 0.0)
        return x

    def ranges(self, functions: Functions, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
        """Of the true value of each kink, given these bounds on the other variables."""
        lower, upper = lower.copy(), upper.copy()
        lower[self.own_columns] = upper[self.own_columns] = 0.0
        linear = sp.csr_array(functions.linear)
        for kinks, pieces in self.by_level:
            rows = self.rows[pieces] + 1
            least, most = affine_ranges(linear[rows], functions.constants[rows], lower, upper)
            ends = (
                self._largest(pieces, np.where(functions.is_affine[rows], end, unknown))[kinks]
                for end, unknown in ((least, -np.inf), (most, np.inf))
            )
            lower[self.columns[kinks]], upper[self.columns[kinks]] = ends
            upper[self.slacks[pieces & (self.slacks >= 0)]] = np.inf
        return lower[self.columns], upper[self.columns]

    def _largest(self, pieces: Mask, values: Vector) -> Vector:
        largest = self.floors.copy()
        np.maximum.at(largest, self.owners[pieces], values)
        return largest


def nesting_levels(
    functions: Functions, columns: Indices, rows: Indices, owners: Indices, slacks: Indices
) -> Indices:
    """Per kink. They are numbered so that a piece holds only earlier ones."""
    levels = np.zeros(len(columns), dtype=np.intp)
    holds = sp.coo_array(
        functions.jacobian_pattern[rows + 1][:, np.r_[columns, slacks[slacks >= 0]]]
    )
    held = np.r_[np.arange(len(columns)), owners[slacks >= 0]][holds.col]
    nested = held < owners[holds.row]
    for outer, inner in sorted(zip(owners[holds.row[nested]], held[nested], strict=True)):
        levels[outer] = max(levels[outer], levels[inner] + 1)
    return levels
