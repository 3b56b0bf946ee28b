"""Rules out moves after which the bounds alone would keep a linear row from holding."""

import numpy as np

from pyomo_cc.numerics.matrices import Indices, Mask, Vector, dense, row_counts, stack
from pyomo_cc.numerics.tolerances import ACCURACY
from pyomo_cc.problem.activity import largest_terms
from pyomo_cc.problem.indicators import IndicatorClasses, Support
from pyomo_cc.problem.problem import Problem

# The longest rows tell the most, and each costs a dense column per switch.
_MOST_ROWS = 50


class RowScreen:
    """Each side of a row reads ``what the switches that are on can give >= needed``."""

    def __init__(
        self, problem: Problem, classes: IndicatorClasses, lower: Vector, upper: Vector
    ) -> None:
        """``lower`` and ``upper`` are the bounds that hold while a variable is on."""
        functions = problem.functions
        rows = np.flatnonzero(functions.is_affine[1:])
        lengths = row_counts(functions.linear[rows + 1][:, np.flatnonzero(problem.counted)])
        rows = rows[np.argsort(-lengths, kind="stable")[:_MOST_ROWS]]
        slopes, constants = functions.linear[rows + 1], functions.constants[rows + 1]
        needed = np.r_[problem.row_lower[rows] - constants, constants - problem.row_upper[rows]]
        most = dense(largest_terms(stack(slopes, -slopes), lower, upper))
        needed -= most[:, ~problem.counted].sum(axis=1)
        telling = np.isfinite(needed) & np.isfinite(most).all(axis=1)
        self._needed = needed[telling] - 10 * ACCURACY
        self._gives = np.zeros((len(classes) + 1, len(self._needed)))
        np.add.at(self._gives, classes.class_of, most[telling, : len(classes.class_of)].T)
        self._gives[-1] = 0.0

    def allows(self, support: Support) -> bool:
        return bool((self._gives[list(support)].sum(axis=0) >= self._needed).all())

    def allowed_moves(self, support: Support, exits: list[Support], entering: Indices) -> Mask:
        """Exits by entering switches, with a last row and column for none."""
        allowed = np.ones((len(exits) + 1, len(entering) + 1), dtype=bool)
        if not len(self._needed):
            return allowed
        spare = self._gives[sorted(support)].sum(axis=0) - self._needed
        lost = np.zeros((len(exits) + 1, len(spare)))
        owners = [row for row, group in enumerate(exits) for _ in group]
        np.add.at(lost, owners, self._gives[[switch for group in exits for switch in group]])
        gained = self._gives[np.append(entering, -1)]
        for side in np.flatnonzero(spare - lost.max(axis=0) + gained.min(axis=0) < 0):
            allowed &= gained[:, side] >= (lost[:, side] - spare[side])[:, None]
        return allowed
