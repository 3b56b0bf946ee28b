"""Variables that stand for an abs, a max or a min, and so are the largest of some smooth pieces.

`Kinks` records those that the translation of a model made, so that a point can be given their true
values. `Epigraphs` are found in the rows of any problem, whether we or the user wrote them, and let
a subproblem leave out the variables and rows that belong to a zero entry.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_cc.functions.functions import Functions
from pyomo_cc.numerics.matrices import (
    Indices,
    Mask,
    Vector,
    quotient,
    totals,
)
from pyomo_cc.numerics.tolerances import ROUNDING
from pyomo_cc.problem.activity import affine_ranges


@dataclass(frozen=True, eq=False)
class Kinks:
    """The variables that replace each abs, max and min of a model, and their constraints.

    Variable ``columns[k]`` is the largest of ``floors[k]`` and the pieces of kink ``k``. Constraint
    ``rows[p]`` is piece ``p`` less the variable of kink ``owners[p]``. Where a larger value can
    only do harm, it reads ``<= 0``, and ``slacks[p]`` is -1. Otherwise the variable ``slacks[p]``
    makes it an equality, and an ordered set keeps one slack at zero. A piece holds only kinks of a
    lower level.
    """

    columns: Indices
    floors: Vector
    levels: Indices
    rows: Indices
    owners: Indices
    slacks: Indices

    @cached_property
    def by_level(self) -> list[tuple[Mask, Mask]]:
        """Masks of the kinks and of the pieces at each level of nesting, the innermost first."""
        kinks = [self.levels == level for level in range(self.levels.max(initial=-1) + 1)]
        return [(chosen, chosen[self.owners]) for chosen in kinks]

    @property
    def own_columns(self) -> Indices:
        """The variables that the kinks added to the problem, slacks included."""
        return np.concatenate([self.columns, self.slacks[self.slacks >= 0]])

    def completed(self, functions: Functions, x: Vector, zeros: Mask | None = None) -> Vector:
        """Return ``x`` with each kink's variable and slacks set to their true values.

        A kink whose variable is marked in ``zeros`` stays zero.
        """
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
        """Return a lower and an upper bound on each kink's true value, given bounds on the
        variables.
        """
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
        """Return, for each kink, the largest of its floor and the values of its chosen pieces."""
        largest = self.floors.copy()
        np.maximum.at(largest, self.owners[pieces], values)
        return largest


def nesting_levels(
    functions: Functions, columns: Indices, rows: Indices, owners: Indices, slacks: Indices
) -> Indices:
    """Return how deeply other kinks are nested in each kink, which is zero if it holds none.

    The kinks must be numbered so that a piece holds only earlier ones.
    """
    levels = np.zeros(len(columns), dtype=np.intp)
    holds = sp.coo_array(
        functions.jacobian_pattern[rows + 1][:, np.r_[columns, slacks[slacks >= 0]]]
    )
    held = np.r_[np.arange(len(columns)), owners[slacks >= 0]][holds.col]
    nested = held < owners[holds.row]
    for outer, inner in sorted(zip(owners[holds.row[nested]], held[nested], strict=True)):
        levels[outer] = max(levels[outer], levels[inner] + 1)
    return levels


Pieces = tuple[Indices, Indices, Indices, Vector, Vector, Vector]
"""For each piece: its constraint, its epigraph variable, its anchor, the coefficients of those two
variables, and the constraint's side."""


class Epigraphs:
    """Variables that only bound a convex, piecewise linear function of one counted variable.

    That counted variable is the *anchor*: in ``t >= x, t >= -x`` it is ``x``. Variable
    ``columns[e]`` is at least each of its pieces, and nothing is lost if it equals the largest.
    Piece ``p`` is ``slope * x + intercept`` in the variable ``anchors[owners[p]]``, and is written
    as constraint ``rows[p]``. A lower bound is a piece too, but is not listed.

    While its anchor is zero an epigraph is *at rest*, and a subproblem needs neither it nor its
    rows.
    """

    def __init__(self, pieces: Pieces, lower: Vector) -> None:
        rows, columns, anchors, own, other, sides = pieces
        self.rows: Indices = rows
        self.columns, firsts, self.owners = np.unique(columns, True, True)
        self.anchors: Indices = anchors[firsts]
        self._slopes, self._intercepts, self._units = -other / own, sides / own, -1 / own
        self._floors = lower[self.columns]
        self.at_rest: Vector = self._largest(self._intercepts)
        """The value of each epigraph variable while its anchor is zero."""
        least = self.at_rest - ROUNDING * np.abs(self.at_rest)
        is_active = self._intercepts >= least[self.owners]
        is_on_floor = self._floors >= least
        left, right = (self._outermost(sign, is_active, is_on_floor) for sign in (-1, 1))
        # The part of a multiplier that no piece needs goes to the lower bound, if that is active.
        # There it leaves room to correct the other multipliers.
        self._sides = left, np.where(is_on_floor, -1, left), right

    def __len__(self) -> int:
        return len(self.columns)

    def tightened(self, x: Vector) -> Vector:
        """Return ``x`` with each epigraph variable equal to the largest of its pieces."""
        if not len(self):
            return x
        x = x.copy()
        pieces = self._slopes * x[self.anchors[self.owners]] + self._intercepts
        x[self.columns] = self._largest(pieces)
        return x

    def lowered(self, x: Vector) -> Vector:
        """Return ``x`` with each epigraph variable that is above all its pieces lowered to the
        largest.
        """
        return np.minimum(x, self.tightened(x)) if len(self) else x

    def of_sizes(self, sizes: Vector) -> Vector:
        """Return how far each epigraph variable can move when the variables move by ``sizes``."""
        rates = np.zeros(len(self))
        np.maximum.at(rates, self.owners, np.abs(self._slopes))
        return rates * sizes[self.anchors]

    def resting_rows(self, x: Vector) -> Indices:
        """Return the constraints of the epigraphs whose anchors are zero at ``x``."""
        return self.rows[x[self.anchors[self.owners]] == 0]

    def balanced(self, x: Vector, multipliers: Vector, slopes: Vector) -> tuple[Vector, Vector]:
        """Return new multipliers and slopes, with the slopes of zero anchors as small as possible.

        ``slopes`` is the gradient of the Lagrangian under the given multipliers. Only the
        multipliers of epigraphs at rest change. They are not unique, and those that a subsolver
        picks can make it look as if moving the anchor would improve the objective.
        """
        if not len(self):
            return multipliers, slopes
        multipliers, slopes, rests = multipliers.copy(), slopes.copy(), x[self.anchors] == 0
        pieces = np.flatnonzero(rests[self.owners])
        present = multipliers[self.rows[pieces]] / self._units[pieces]
        self._add(pieces, -present, multipliers, slopes)
        multipliers[self.rows[pieces]] = 0.0
        # Rounding must not leave a negative slope, along which the variable would rise for ever.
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
        """Add to the multipliers of these pieces, and update the Lagrangian's slopes, both in
        place.

        ``amounts`` says by how much each piece lowers the slope in its epigraph variable.
        """
        owners, size = self.owners[pieces], len(slopes)
        multipliers[self.rows[pieces]] += amounts * self._units[pieces]
        slopes += totals(self.anchors[owners], amounts * self._slopes[pieces], size)
        slopes -= totals(self.columns[owners], amounts, size)

    def _largest(self, of_pieces: Vector) -> Vector:
        """Return, for each epigraph, the largest of its lower bound and its pieces' values."""
        values = self._floors.copy()
        np.maximum.at(values, self.owners, of_pieces)
        return values

    def _outermost(self, sign: int, is_active: Mask, is_on_floor: Mask) -> Indices:
        """Return the piece that binds as each anchor leaves zero with this sign, or -1 for the
        lower bound.
        """
        rates = np.where(is_active, sign * self._slopes, -np.inf)
        order = np.lexsort((-rates, self.owners))
        pieces = order[np.searchsorted(self.owners[order], np.arange(len(self)))]
        return np.where(is_on_floor & (rates[pieces] <= 0), -1, pieces)
