"""Variables that only bound a convex, piecewise linear function of one counted variable.

That is what abs(x) becomes, by our hand or the user's. While x is zero such an epigraph rests, and
a subproblem needs neither it nor its rows. Their multipliers are then not unique, and those that a
subsolver picks make x look as if it wanted to move.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pyomo_cc.numerics.matrices import (
    Indices,
    Mask,
    Vector,
    by_rows,
    quotient,
    row_counts,
    totals,
    triplets,
)
from pyomo_cc.numerics.tolerances import ROUNDING

if TYPE_CHECKING:
    from pyomo_cc.problem.problem import Problem


class Epigraphs:
    """Variable ``columns[e]`` is at least each of its pieces, and nothing minds if it is no more.

    Piece ``p`` is ``slope * x + intercept`` in the variable ``anchors[owners[p]]``. It is spelt by
    constraint ``rows[p]``. A lower bound is a piece too, and is not listed.
    """

    def __init__(self, problem: Problem, among: Mask) -> None:
        rows, columns, anchors, own, other, sides = _pieces(problem, among)
        self.rows: Indices = rows
        self.columns, firsts, self.owners = np.unique(columns, True, True)
        self.anchors: Indices = anchors[firsts]
        self._slopes, self._intercepts, self._units = -other / own, sides / own, -1 / own
        self._floors = problem.lower[self.columns]
        self.at_rest: Vector = self._largest(self._intercepts)
        """Per epigraph, its value while its anchor is zero."""
        least = self.at_rest - ROUNDING * np.abs(self.at_rest)
        is_active = self._intercepts >= least[self.owners]
        is_on_floor = self._floors >= least
        left, right = (self._outermost(sign, is_active, is_on_floor) for sign in (-1, 1))
        # What is not needed stays on the floor, where it leaves room to correct the multipliers.
        self._sides = left, np.where(is_on_floor, -1, left), right

    def __len__(self) -> int:
        return len(self.columns)

    def tightened(self, x: Vector) -> Vector:
        """With each epigraph on its function."""
        if not len(self):
            return x
        x = x.copy()
        x[self.columns] = self._largest(
            self._slopes * x[self.anchors[self.owners]] + self._intercepts
        )
        return x

    def lowered(self, x: Vector) -> Vector:
        """With no epigraph above its function."""
        return np.minimum(x, self.tightened(x)) if len(self) else x

    def of_sizes(self, sizes: Vector) -> Vector:
        """Per epigraph, how far it moves when the variables move by these amounts."""
        rates = np.zeros(len(self))
        np.maximum.at(rates, self.owners, np.abs(self._slopes))
        return rates * sizes[self.anchors]

    def resting_rows(self, x: Vector) -> Indices:
        return self.rows[x[self.anchors[self.owners]] == 0]

    def balanced(self, x: Vector, multipliers: Vector, slopes: Vector) -> tuple[Vector, Vector]:
        """The same, with the pieces of each resting epigraph holding its anchor back if they can.

        ``slopes`` are those of the Lagrangian under these multipliers.
        """
        if not len(self):
            return multipliers, slopes
        multipliers, slopes, rests = multipliers.copy(), slopes.copy(), x[self.anchors] == 0
        pieces = np.flatnonzero(rests[self.owners])
        self._add(
            pieces, -multipliers[self.rows[pieces]] / self._units[pieces], multipliers, slopes
        )
        multipliers[self.rows[pieces]] = 0.0
        # Rounding must not leave a slope that leads upwards for ever.
        costs = np.maximum(slopes[self.columns], 0.0) * rests * (1 - ROUNDING)
        least, middle, most = (
            slopes + totals(self.anchors, np.append(self._slopes, 0.0)[side] * costs, len(x))
            for side in self._sides
        )
        left, right = (
            np.clip(quotient(middle, middle - end), 0.0, 1.0)[self.anchors] for end in (least, most)
        )
        for side, share in zip(self._sides, (left, 1 - left - right, right), strict=True):
            self._add(side[side >= 0], (costs * share)[side >= 0], multipliers, slopes)
        return multipliers, slopes

    def _add(self, pieces: Indices, amounts: Vector, multipliers: Vector, slopes: Vector) -> None:
        """In place: these pieces take over so much of the slopes in their epigraphs."""
        owners, size = self.owners[pieces], len(slopes)
        multipliers[self.rows[pieces]] += amounts * self._units[pieces]
        slopes += totals(self.anchors[owners], amounts * self._slopes[pieces], size)
        slopes -= totals(self.columns[owners], amounts, size)

    def _largest(self, of_pieces: Vector) -> Vector:
        values = self._floors.copy()
        np.maximum.at(values, self.owners, of_pieces)
        return values

    def _outermost(self, sign: int, is_active: Mask, is_on_floor: Mask) -> Indices:
        """Per epigraph, the piece that it follows from rest in this direction; -1 for its floor."""
        rates = np.where(is_active, sign * self._slopes, -np.inf)
        order = np.lexsort((-rates, self.owners))
        pieces = order[np.searchsorted(self.owners[order], np.arange(len(self)))]
        return np.where(is_on_floor & (rates[pieces] <= 0), -1, pieces)


def _pieces(
    problem: Problem, among: Mask
) -> tuple[Indices, Indices, Indices, Vector, Vector, Vector]:
    """Per piece: its row, its epigraph, its anchor, the coefficients of both, and its side."""
    functions, count = problem.functions, problem.functions.count
    is_eligible = among & ~problem.is_discrete
    if not (problem.row_count and is_eligible.any()):
        return *np.zeros((3, 0), dtype=np.intp), *np.zeros((3, 0))
    linear = by_rows(functions.linear)
    rows, columns, slopes = triplets(linear)
    inner = np.ones(linear.shape[0] - count, dtype=bool)
    has_lower = np.r_[False, problem.row_lower > -np.inf, inner]
    has_upper = np.r_[True, problem.row_upper < np.inf, inner]
    minds_a_fall = np.where(slopes > 0, has_lower[rows], has_upper[rows])
    is_pair = np.r_[False, functions.is_affine[1:], ~inner] & (np.diff(linear.indptr) == 2)
    places = np.flatnonzero(minds_a_fall & (is_pair & (has_lower != has_upper))[rows])
    partners = 2 * linear.indptr[rows[places]] + 1 - places
    is_piece = problem.counted[columns[partners]]
    places, partners = places[is_piece], partners[is_piece]
    minds_a_fall[places] = False
    is_eligible[columns[minds_a_fall]] = False
    rows, anchors, columns = rows[places] - 1, columns[partners], columns[places]
    sides = np.where(has_upper[rows + 1], problem.row_upper[rows], problem.row_lower[rows])
    sides = sides - functions.constants[rows + 1]

    anchor_of = np.zeros(problem.size, dtype=np.intp)
    anchor_of[columns] = anchors
    breaks_bound = sides / slopes[places] > problem.upper[columns]
    is_eligible[columns[(anchor_of[columns] != anchors) | breaks_bound]] = False
    if is_eligible[columns].any():
        is_eligible &= row_counts(functions.forms.T) == 0
    kept = is_eligible[columns] & ~is_eligible[anchors]
    own, other = slopes[places[kept]], slopes[partners[kept]]
    return rows[kept], columns[kept], anchors[kept], own, other, sides[kept]
