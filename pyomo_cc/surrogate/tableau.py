"""Keeps the minimum of a surrogate up to date while variables enter and leave its support.

This is the sweep operator, with only the rows of the free variables stored. With ``K`` their block
of the Hessian ``H``, those rows hold ``-inv(K)`` in the free columns and ``inv(K) H`` in the
others. A variable enters or leaves by one update of rank one.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import daxpy, dger
from scipy.linalg.lapack import dgetrf, dgetri

from pyomo_cc.numerics import work
from pyomo_cc.numerics.matrices import Indices, Vector
from pyomo_cc.numerics.work import Work
from pyomo_cc.surrogate.quadratic import LEAST_PIVOT, Minimum, Surrogate

# `Tableau.settle` may cycle, so it stops after this many pivots for each free variable, and a few
# more.
_PIVOTS_PER_VARIABLE, _SPARE_PIVOTS = 2, 10

Stop = Callable[[], bool]
"""A function that returns True when a heuristic must stop, as its work or time is used up."""


class Tableau:
    """The minimum of a surrogate over the free variables, with the others held at fixed values."""

    def __init__(self, surrogate: Surrogate, point: Minimum, spent: Work) -> None:
        self.surrogate, self.work, size = surrogate, spent, surrogate.size
        self.least_pivots = LEAST_PIVOT * np.abs(surrogate.diagonal) + np.finfo(float).tiny
        self.has_bounds = bool(np.isfinite([surrogate.lower, surrogate.upper]).any())
        self._rows, self._originals = np.empty((2, 0, size))
        self.count = 0
        self._free = np.empty(size, dtype=np.intp)
        self.move_to(point)

    def move_to(self, point: Minimum) -> None:
        """Compute the tableau from scratch at this point, which clears all rounding error."""
        surrogate, free = self.surrogate, point.free
        self._make_room(len(free))
        self.count = count = len(free)
        self._free[:count], self._originals[:count] = free, surrogate.hessian.rows(free)
        originals, rows = self._originals[:count], self.rows
        inverse = dgetri(*dgetrf(originals[:, free])[:2])[0] if count else np.zeros((0, 0))
        np.matmul(inverse, originals, out=rows)
        self.held = point.x.copy()
        """The values of the variables that are not free, and zero for those that are."""
        self.held[free] = 0.0
        # Take the Newton step from the point. One from zero would lose digits to the stiff
        # penalties.
        slopes = surrogate.slopes(point.x)
        step = inverse @ slopes[free]
        self.state = slopes - slopes[free] @ rows
        """For a free variable, minus its value. For any other, the objective's slope."""
        self.state[free] = step - point.x[free]
        self.pivots = surrogate.diagonal - np.einsum("ij,ij->j", originals, rows)
        """The diagonal of ``-inv(K)`` for free variables, and the reduced curvature of others."""
        self.pivots[free], rows[:, free] = -inverse.diagonal(), -inverse
        self.value = 0.5 * float(point.x @ (slopes + surrogate.gradient) - slopes[free] @ step)
        self.work.add(work.tableau(count, surrogate.size))

    def _make_room(self, count: int) -> None:
        if count > len(self._rows):
            larger = np.empty((2, min(2 * count, self.surrogate.size), self.surrogate.size))
            larger[:, : self.count] = self.rows, self._originals[: self.count]
            self._rows, self._originals = larger

    @property
    def free(self) -> Indices:
        """The free variables, in the order of the rows."""
        return self._free[: self.count]

    @property
    def rows(self) -> Vector:
        """The rows of the tableau, one for each free variable."""
        return self._rows[: self.count]

    def point(self) -> Minimum:
        """Return a copy of the current minimum."""
        x, free, slopes = self.held.copy(), self.free.copy(), self.state.copy()
        x[free], slopes[free] = -self.state[free], 0.0
        return Minimum(self.value, x, free, slopes)

    def nonzeros(self) -> int:
        """Return how many optional variables are in the support."""
        is_optional = self.surrogate.is_optional
        held = np.count_nonzero(self.held[is_optional]) if self.has_bounds else 0
        return int(np.count_nonzero(is_optional[self.free]) + held)

    def enter(self, column: int) -> bool:
        """Make a variable free. Return False, and do not, if it depends on the free ones."""
        self._make_room(self.count + 1)
        count, rows, original = self.count, self.rows, self.surrogate.hessian.row(column)
        shares = rows[:, column].copy()
        row = original - shares @ self._originals[:count]
        row[self.free] = shares
        pivot = row[column]
        if not pivot > self.least_pivots[column]:
            self.pivots[column] = 0.0
            return False
        slope = self.state[column]
        self._eliminate(column, row, shares, -slope / pivot)
        rows[:, column] = shares / pivot
        row /= pivot
        row[column] = self.pivots[column] = -1 / pivot
        self.state[column], self.held[column] = slope / pivot - self.held[column], 0.0
        self.value -= 0.5 * slope * slope / pivot
        self._rows[count], self._originals[count], self._free[count] = row, original, column
        self.count += 1
        return True

    def leave(self, position: int, value: float = 0.0) -> None:
        """Fix the variable ``free[position]`` at this value, and optimise the others again."""
        column, row = self._free[position], self._rows[position].copy()
        self.count = last = self.count - 1
        self._rows[position], self._originals[position] = self._rows[last], self._originals[last]
        self._free[position] = self._free[last]
        rows, pivot, step = self.rows, row[column], value + self.state[column]
        shares = rows[:, column].copy()
        self._eliminate(column, row, shares, -step / pivot)
        rows[:, column] = shares / -pivot
        self.pivots[column], self.state[column], self.held[column] = (
            -1 / pivot,
            -step / pivot,
            value,
        )
        self.value -= 0.5 * step * step / pivot

    def _eliminate(self, column: int, row: Vector, shares: Vector, step: float) -> None:
        """Apply the rank-one update of a pivot on this column."""
        factor = -1 / row[column]
        if self.count:
            dger(factor, row, shares, a=self.rows.T, overwrite_a=True)
        daxpy(row * row, self.pivots, a=factor)
        daxpy(row, self.state, a=step)
        self.work.add(work.pivot(self.count, len(row)))

    def _drop_cheapest(self) -> bool:
        """Drop the optional free variable whose loss costs least. Return False if there is none."""
        free = self.free
        is_optional = self.surrogate.is_optional[free]
        if not is_optional.any():
            return False
        self.work.add(work.SMALL_STEP)
        costs = self.state[free] ** 2 / -self.pivots[free]
        self.leave(int(np.where(is_optional, costs, np.inf).argmin()))
        return True

    def shrink(self, stop: Stop) -> bool:
        """Drop the cheapest variables one by one until at most kappa are left.

        Return whether that succeeded, with a point that is within its bounds and best on its
        support.
        """
        while self.settle():
            if self.nonzeros() <= self.surrogate.kappa:
                return True
            if stop() or not self._drop_cheapest():
                break
        return False

    def settle(self) -> bool:
        """Pivot until the point is within its bounds and is the best on its support.

        Return False if that takes too many pivots. An optional variable that ends up held at zero
        has left the support.
        """
        if not self.has_bounds:
            return True
        lower, upper = self.surrogate.lower, self.surrogate.upper
        for _ in range(_PIVOTS_PER_VARIABLE * self.count + _SPARE_PIVOTS):
            self.work.add(work.SMALL_STEP)
            free = self.free
            values = -self.state[free]
            within = np.minimum(np.maximum(values, lower[free]), upper[free])
            if (values != within).any():
                position = int(((values - within) ** 2 / self.pivots[free]).argmin())
                self.leave(position, within[position])
            elif not self._release():
                return True
        return False

    def _release(self) -> bool:
        """Free the support's variable that gains most off its bound. Return False if none does."""
        surrogate = self.surrogate
        is_held = (self.held != 0) | ~surrogate.is_optional
        held = (is_held & (self.pivots > self.least_pivots)).nonzero()[0]
        if not len(held):
            return False
        slopes, values = self.state[held], self.held[held]
        may_move = np.where(slopes < 0, surrogate.upper[held], surrogate.lower[held]) != values
        gains = slopes * slopes / self.pivots[held] * may_move
        return bool(gains.max() > np.spacing(abs(self.value))) and self.enter(held[gains.argmax()])
