"""Follows a direction to feasible points with a lower objective."""

import numpy as np
import scipy.sparse as sp

from pyomo_cc.numerics.linear_algebra import LeastSquares, with_unit_rows
from pyomo_cc.numerics.matrices import Mask, Vector, all_finite, compact, scaled
from pyomo_cc.numerics.tolerances import HUGE, ROUNDING
from pyomo_cc.stationarity.tnlp import Tnlp

_ROUNDING = 10 * ROUNDING
# Newton's method is back on the rows after this many steps, or will not get there.
_CORRECTIONS = 8
# The objective must fall at the first distances, and not rise at the last, which rounding blurs.
_TRIALS = ((1e-2, 1.0), (1e-3, 1.0), (1e-4, -1.0))
_DISTANCES = 10.0 ** -np.arange(0, 10, 0.5)


class Arc:
    """The points ``x + t * direction``, each corrected back to the feasible set.

    They must be feasible to rounding, or as feasible as ``x``: at a degenerate point the
    tolerance alone would leave room for a descent that does not exist.
    """

    def __init__(self, tnlp: Tnlp, direction: Vector, binding: Mask) -> None:
        """``binding`` marks the active rows that the arc must not leave."""
        self._tnlp, self._point = tnlp, tnlp.point
        point, problem = tnlp.point, tnlp.point.problem
        relative = np.abs(direction / point.lengths)
        longest = relative.max(initial=0.0)
        self._direction = np.where(relative > longest / HUGE, direction / (longest or 1.0), 0.0)
        rows = point.values[1:]
        self._lower = np.minimum(problem.row_lower, rows)
        self._upper = np.maximum(problem.row_upper, rows)
        kept = tnlp.rows[binding]
        self._lower[kept] = self._upper[kept] = rows[kept]

    def descends(self) -> bool:
        """Whether the objective falls at every distance tried, by more than the tolerance."""
        point = self._point
        slope = point.tolerances.stationarity * (self._tnlp.scale @ np.abs(self._direction))
        rounding = _ROUNDING * max(point.sizes[0], abs(point.values[0]))
        for t, least in _TRIALS:
            found = self._at(t)
            if found is None or not point.values[0] - found[1] > least * (t * slope + rounding):
                return False
        return True

    def lowest_point(self) -> Vector | None:
        best, lowest = None, self._point.values[0]
        lowest -= 4 * np.spacing(abs(lowest))
        for t in _DISTANCES:
            found = self._at(t)
            if found is not None and found[1] < lowest:
                best, lowest = found
            elif best is not None:
                break
        return best

    def _at(self, t: float) -> tuple[Vector, float] | None:
        tnlp, point, problem = self._tnlp, self._point, self._point.problem
        lower, upper = np.minimum(tnlp.lower, point.x), np.maximum(tnlp.upper, point.x)
        x = point.x + t * self._direction
        corrected = self._lower == self._upper
        for _ in range(_CORRECTIONS):
            x = np.clip(x, lower, upper)
            evaluation = problem.functions.at(x)
            if not all_finite(evaluation.values):
                return None
            rows = evaluation.values[1:]
            gaps = np.clip(rows, self._lower, self._upper) - rows
            sizes = np.maximum(point.sizes, abs(point.jacobian) @ np.abs(x))[1:]
            if (np.abs(gaps) <= _ROUNDING * sizes).all():
                is_near = (np.abs(x - point.x) <= 10 * t * point.lengths).all()
                admitted = problem.entries.admits(x, point.tolerances.feasibility)
                return (x, float(evaluation.values[0])) if is_near and admitted else None
            corrected |= np.abs(gaps) > _ROUNDING * sizes
            chosen = np.flatnonzero(corrected)
            free = np.flatnonzero(~tnlp.fixed & (x > lower) & (x < upper))
            block = compact(sp.csr_array(evaluation.jacobian)[chosen + 1][:, free])
            if not all_finite(block):
                return None
            matrix, factors = with_unit_rows(scaled(block, columns=point.lengths[free]))
            x[free] += point.lengths[free] * LeastSquares(matrix).solve(factors * gaps[chosen])
        return None
