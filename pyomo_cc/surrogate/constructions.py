"""Three heuristics that construct a first support on a surrogate. Each suits different models.

They are hard thresholding, backward elimination, and the L1 path. The last solves::

    min x'Hx/2 + g'x + penalty * sum(weights * |x|)

for a falling penalty. The solutions are piecewise linear in it, and each breakpoint is one pivot.
At a penalty of zero this is basis pursuit: the solution without limits that has the least norm.
"""

import math

import numpy as np

from pyomo_cc.numerics import work
from pyomo_cc.numerics.matrices import Indices, Vector
from pyomo_cc.numerics.tolerances import ACCURACY, ROUNDING
from pyomo_cc.numerics.work import DENSE_CELLS, Work
from pyomo_cc.surrogate.quadratic import Minimum, Surrogate
from pyomo_cc.surrogate.tableau import Stop, Tableau

# The L1 path runs until this many times kappa variables are nonzero, and a few more. Exact recovery
# needs the end of the path, where that many are in.
_PATH_LENGTH, _SPARE = 6, 10
# Reweighting divides the L1 weights of a known point's large variables by at most this.
_DISCOUNT = 4.0
# The weights then also vary at random by about this share, so that no two paths are the same.
_JITTER = 0.2
# Each trial of thresholding takes a few steps. Then one trial in so many takes more steps.
_STEPS, _THINNING, _MORE_STEPS = 2, 4, 10
# Of the trials that took more steps, one in so many is returned.
_TRIALS_PER_RESULT = 12
# Trials from large random supports cost more, so they get this many times the work of small ones.
_WORK_RATIO = 4
# A degenerate path may cycle, so it ends after this many breakpoints for each variable allowed.
_BREAKS_PER_VARIABLE = 5


class Constructions:
    """The heuristics for a first support on one surrogate. Their work is added to ``spent``."""

    def __init__(self, surrogate: Surrogate, rng: np.random.Generator, spent: Work) -> None:
        self._surrogate, self._rng, self._work = surrogate, rng, spent
        self._optional = np.flatnonzero(surrogate.is_optional)
        self._norms = surrogate.norms
        self._most_free = max(DENSE_CELLS // (2 * surrogate.size), 2 * surrogate.kappa)
        if surrogate.rank <= self._most_free:  # the dependent ones cost only a factorisation
            self._most_free = max(self._most_free, math.isqrt(2 * DENSE_CELLS))
        """The most variables to free at once. More would take a start's budget, and much memory."""

    def by_l1(self, stop: Stop, known: Vector | None = None) -> Minimum:
        """Follow the L1 path, and return its end reduced to kappa variables by elimination.

        If a point is ``known``, its large variables get lower weights in the norm.
        """
        weights = self._norms
        if known is not None:
            sizes = np.abs(known) * self._norms * self._surrogate.is_optional
            typical = np.median(sizes[sizes > 0]) if sizes.any() else 1.0
            weights = weights / np.minimum(1 + sizes / typical, _DISCOUNT)
            weights *= self._rng.lognormal(0, _JITTER, len(weights))
        most = _PATH_LENGTH * self._surrogate.kappa + _SPARE
        wide = follow_l1_path(self._surrogate, weights, most, stop, self._work)
        return self._eliminated(wide, stop)

    def by_elimination(self, stop: Stop) -> Minimum:
        """Return the solution without limits, reduced to kappa variables by backward elimination.

        If there are many such solutions, a random one is taken.
        """
        order = self._rng.permutation(self._optional)[: self._most_free]
        return self._eliminated(self._surrogate.minimum_over(order, self._work), stop)

    def by_thresholding(self, trials: int, stop: Stop) -> list[Minimum]:
        """Run hard thresholding from up to ``trials`` random supports, and return the best few.

        Some of the random supports are small. The others are as large as possible, and so leave a
        small random set at zero. In a model whose counted variables absorb outliers, that set
        determines the fit.
        """
        found: list[Minimum] = []
        excess_of_small = 0.0
        while not found or (len(found) < trials and not stop()):
            order = self._rng.permutation(self._optional)[: self._most_free]
            is_small = excess_of_small <= 0
            if is_small:
                order = order[: self._rng.integers(1, 2 + self._surrogate.kappa // 2)]
            before = self._work.spent
            point = self._on_largest(self._surrogate.minimum_over(order, self._work))
            found.append(self._thresholded(point, _STEPS))
            excess_of_small += (self._work.spent - before) * (_WORK_RATIO if is_small else -1)
        # An early value says little about a basin, so trials go on for being different, not best.
        found = [
            self._thresholded(point, _MORE_STEPS)
            for point in self._best_of_basins(found, 1 + len(found) // _THINNING)
        ]
        return self._best_of_basins(found, 1 + len(found) // _TRIALS_PER_RESULT)

    def _best_of_basins(self, points: list[Minimum], count: int) -> list[Minimum]:
        """Return the ``count`` points whose supports are farthest from that of any better point."""
        points = sorted(points, key=lambda point: point.value)
        is_on = np.array([point.x != 0 for point in points], dtype=np.float32)
        distances = is_on @ (1 - is_on).T
        distances[np.triu_indices(len(points))] = np.inf
        return [points[at] for at in np.argsort(-distances.min(axis=1), kind="stable")[:count]]

    def _thresholded(self, point: Minimum, steps: int) -> Minimum:
        """Take gradient steps that keep the kappa largest variables, while the value improves."""
        surrogate = self._surrogate
        for _ in range(steps):
            stepped = point.x - point.slopes / self._norms**2
            stepped = np.minimum(np.maximum(stepped, surrogate.lower), surrogate.upper)
            sizes = np.abs(stepped) * self._norms * surrogate.is_optional
            self._work.add(work.SMALL_STEP)
            found = surrogate.minimum_over(_largest(sizes, surrogate.kappa), self._work)
            if not found.value < point.value - ROUNDING * abs(point.value):
                break
            point = found
        return point

    def _on_largest(self, point: Minimum) -> Minimum:
        """Return the minimum over the kappa largest variables of the point."""
        surrogate = self._surrogate
        sizes = np.abs(point.x) * self._norms * surrogate.is_optional
        if np.count_nonzero(sizes) <= surrogate.kappa:
            return point
        return surrogate.minimum_over(_largest(sizes, surrogate.kappa), self._work)

    def _eliminated(self, wide: Minimum, stop: Stop) -> Minimum:
        """Drop the variable that costs least until kappa are left, and return that minimum."""
        tableau = Tableau(self._surrogate, wide, self._work)
        tableau.shrink(stop)
        return self._on_largest(tableau.point())


def _largest(sizes: Vector, count: int) -> Indices:
    """Return the indices of up to ``count`` positive sizes, the largest first."""
    positive = np.flatnonzero(sizes > 0)
    return positive[np.argsort(-sizes[positive], kind="stable")[:count]]


def follow_l1_path(
    surrogate: Surrogate, weights: Vector, most: int, stop: Stop, spent: Work
) -> Minimum:
    """Lower the weighted L1 penalty until it vanishes or ``most`` optional variables are nonzero.

    Return the minimum of the surrogate on that support, without the penalty.
    """
    tableau = Tableau(surrogate, surrogate.minimum_over(np.zeros(0, dtype=np.intp), spent), spent)
    tableau.settle()
    weights, signs, last = weights * surrogate.is_optional, np.zeros(surrogate.size), -1
    highest = penalty = 0.0
    for _ in range(_BREAKS_PER_VARIABLE * (most + np.count_nonzero(~surrogate.is_optional))):
        spent.add(work.path_step(tableau.count, surrogate.size))
        penalties, ends = _breaks(tableau, weights, signs)
        side, column = np.unravel_index(penalties.argmax(), penalties.shape)
        if column == last and penalties[side, column] >= (1 - ACCURACY) * penalty:
            penalties[side, column] = 0.0  # by rounding, it would turn back at once
            side, column = np.unravel_index(penalties.argmax(), penalties.shape)
        penalty, last = penalties[side, column], int(column)
        highest = max(highest, penalty)
        if penalty <= ACCURACY * highest or tableau.nonzeros() >= most or stop():
            break
        if tableau.pivots[column] < 0:
            tableau.leave(int((tableau.free == column).argmax()), ends[side, column])
        else:
            signs[column] = np.sign(tableau.held[column]) or 1 - 2 * side
            tableau.enter(int(column))
    held = surrogate.support(tableau.held)
    return surrogate.minimum_over(np.r_[tableau.free[weights[tableau.free] > 0], held], spent)


def _breaks(tableau: Tableau, weights: Vector, signs: Vector) -> tuple[Vector, Vector]:
    """Return the penalties at which each variable would enter or leave, and its values on leaving.

    Each array has one row for moving up and one for moving down. A variable keeps its status while
    ``margin + penalty * rate`` is positive.
    """
    surrogate, free, held = tableau.surrogate, tableau.free, tableau.held
    signed_weights = weights * np.sign(held)
    drift = (weights[free] * signs[free]) @ tableau.rows
    margins, rates = np.array([tableau.state, -tableau.state]), np.array([-drift, drift])
    ends = np.array([surrogate.upper, surrogate.lower])
    is_stuck = (ends == held) | (tableau.pivots <= tableau.least_pivots)
    norm_rates = np.where(held == 0, weights, [signed_weights, -signed_weights])
    is_stuck[:, free], norm_rates[:, free] = False, 0.0
    rates += norm_rates
    # A variable with a weight in the norm leaves when it reaches zero.
    counted = free[weights[free] > 0]
    ends[(signs[counted] > 0).astype(int), counted] = 0.0
    margins[0, free] += ends[0, free]
    margins[1, free] -= ends[1, free]
    happens = (margins < 0) & (rates > 0) & ~is_stuck
    return np.divide(-margins, rates, out=np.zeros_like(rates), where=happens), ends
