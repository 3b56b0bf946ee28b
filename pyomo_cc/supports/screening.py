"""A quick test for supports on which the bounds alone make a linear constraint infeasible."""

import numpy as np

from pyomo_cc.numerics.matrices import Indices, Mask, Vector, dense, row_counts, stack
from pyomo_cc.numerics.tolerances import ACCURACY
from pyomo_cc.problem.activity import largest_terms
from pyomo_cc.problem.indicators import IndicatorClasses, Support
from pyomo_cc.problem.problem import Problem

# Only so many rows are tested, as each needs one number for each indicator class. The longest are
# chosen, because they rule out the most.
_MOST_ROWS = 50


class RowScreen:
    """Necessary conditions for a support to be feasible, from the linear constraints.

    Each side of a constraint is written as ``sum(terms) >= needed``. Within its bounds, each
    indicator class can contribute at most a known amount to that sum. A support is infeasible if
    the contributions of its classes fall short.
    """

    def __init__(
        self, problem: Problem, classes: IndicatorClasses, lower: Vector, upper: Vector
    ) -> None:
        """``lower`` and ``upper`` are the bounds that a variable has while it is in the support."""
        functions = problem.functions
        rows = np.flatnonzero(functions.is_affine[1:])
        lengths = row_counts(functions.linear[rows + 1][:, np.flatnonzero(problem.counted)])
        rows = rows[np.argsort(-lengths, kind="stable")[:_MOST_ROWS]]
        slopes, constants = functions.linear[rows + 1], functions.constants[rows + 1]
        needed = np.r_[problem.row_lower[rows] - constants, constants - problem.row_upper[rows]]
        most = dense(largest_terms(stack(slopes, -slopes), lower, upper))
        needed -= most[:, ~problem.counted].sum(axis=1)
        is_useful = np.isfinite(needed) & np.isfinite(most).all(axis=1)
        self._needed = needed[is_useful] - 10 * ACCURACY
        self._contributions = np.zeros((len(classes) + 1, len(self._needed)))
        np.add.at(self._contributions, classes.class_of, most[is_useful, : len(classes.class_of)].T)
        self._contributions[-1] = 0.0

    def allows(self, support: Support) -> bool:
        """Return False if the support is certainly infeasible."""
        return bool((self._contributions[list(support)].sum(axis=0) >= self._needed).all())

    def allowed_moves(self, support: Support, exits: list[Support], entering: Indices) -> Mask:
        """Return a table that is False where a move leads to a certainly infeasible support.

        Row ``i`` removes ``exits[i]`` from the support, and column ``j`` adds ``entering[j]``. An
        extra last row removes nothing, and an extra last column adds nothing.
        """
        allowed = np.ones((len(exits) + 1, len(entering) + 1), dtype=bool)
        if not len(self._needed):
            return allowed
        spare = self._contributions[sorted(support)].sum(axis=0) - self._needed
        lost = np.zeros((len(exits) + 1, len(spare)))
        owners = [row for row, group in enumerate(exits) for _ in group]
        np.add.at(
            lost, owners, self._contributions[[member for group in exits for member in group]]
        )
        gained = self._contributions[np.append(entering, -1)]
        for side in np.flatnonzero(spare - lost.max(axis=0) + gained.min(axis=0) < 0):
            allowed &= gained[:, side] >= (lost[:, side] - spare[side])[:, None]
        return allowed
