"""Three ways to a first support on a surrogate, each of which suits landscapes of its own.

The minima of a surrogate plus a falling multiple of a weighted L1 norm.

They are piecewise linear in that multiple, the price, and each break is one pivot. With the price
gone this is basis pursuit, or the solution without limits that has the least norm.
"""

import math

import numpy as np

from pyomo_cc.numerics import work
from pyomo_cc.numerics.matrices import Indices, Vector
from pyomo_cc.numerics.tolerances import ACCURACY, ROUNDING
from pyomo_cc.numerics.work import DENSE_CELLS, Work
from pyomo_cc.surrogate.quadratic import Minimum, Surrogate
from pyomo_cc.surrogate.tableau import Stop, Tableau

# Exact recovery needs the path's end, where several times as many variables as kappa are in.
_PATH_LENGTH, _SPARE = 6, 10
# Reweighting makes the variables of a known point this many times as cheap, at the most.
_DISCOUNT = 4.0
# Its weights also vary at random by about this share, so that no two paths are the same.
_JITTER = 0.2
# Trials of thresholding take this many steps, and then one in so many takes more.
_STEPS, _THINNING, _MORE_STEPS = 2, 4, 10
# Of these, one in so many is worth a descent.
_TRIALS_PER_LEADER = 12
# Large random supports are the dearer, so they get this many times the work of small ones.
_WORK_RATIO = 4


class Constructions:
    def __init__(self, surrogate: Surrogate, rng: np.random.Generator, spent: Work) -> None:
        self._surrogate, self._rng, self._work = surrogate, rng, spent
        self._optional = np.flatnonzero(surrogate.is_optional)
        self._norms = surrogate.norms
        self._most_free = max(DENSE_CELLS // (2 * surrogate.size), 2 * surrogate.kappa)
        if surrogate.rank <= self._most_free:  # the dependent ones cost only a factorisation
            self._most_free = max(self._most_free, math.isqrt(2 * DENSE_CELLS))
        """More free variables at once would take a start's whole budget, and much memory."""

    def by_l1(self, stop: Stop, known: Vector | None = None) -> Minimum:
        """The L1 relaxation, reweighted if a point is known, and then cut down to the places."""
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
        """Backward elimination from the solution without limits; a random one, if many exist."""
        order = self._rng.permutation(self._optional)[: self._most_free]
        return self._eliminated(self._surrogate.minimum_over(order, self._work), stop)

    def by_thresholding(self, trials: int, stop: Stop) -> list[Minimum]:
        """The best few that hard thresholding makes of random supports.

        Some are small. Others are as large as can be, and so leave a small random set at zero,
        which decides the point where the others absorb errors.
        """
        found: list[Minimum] = []
        lead_of_small = 0.0
        while not found or (len(found) < trials and not stop()):
            order = self._rng.permutation(self._optional)[: self._most_free]
            is_small = lead_of_small <= 0
            if is_small:
                order = order[: self._rng.integers(1, 2 + self._surrogate.kappa // 2)]
            before = self._work.spent
            point = self._on_largest(self._surrogate.minimum_over(order, self._work))
            found.append(self._thresholded(point, _STEPS))
            lead_of_small += (self._work.spent - before) * (_WORK_RATIO if is_small else -1)
        # An early value says little of a basin, so it is not the best that go on.
        found = [
            self._thresholded(point, _MORE_STEPS)
            for point in self._leaders(found, 1 + len(found) // _THINNING)
        ]
        return self._leaders(found, 1 + len(found) // _TRIALS_PER_LEADER)

    def _leaders(self, points: list[Minimum], count: int) -> list[Minimum]:
        """The best of each basin: those that are farthest from any better point."""
        points = sorted(points, key=lambda point: point.value)
        is_on = np.array([point.x != 0 for point in points], dtype=np.float32)
        distances = is_on @ (1 - is_on).T
        distances[np.triu_indices(len(points))] = np.inf
        return [points[at] for at in np.argsort(-distances.min(axis=1), kind="stable")[:count]]

    def _thresholded(self, point: Minimum, steps: int) -> Minimum:
        """Step down the gradient in all variables and keep the largest, while that gains."""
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
        surrogate = self._surrogate
        sizes = np.abs(point.x) * self._norms * surrogate.is_optional
        if np.count_nonzero(sizes) <= surrogate.kappa:
            return point
        return surrogate.minimum_over(_largest(sizes, surrogate.kappa), self._work)

    def _eliminated(self, wide: Minimum, stop: Stop) -> Minimum:
        """Drop the variable that costs least, until the rest fit."""
        tableau = Tableau(self._surrogate, wide, self._work)
        tableau.shrink(stop)
        return self._on_largest(tableau.point)


def _largest(sizes: Vector, count: int) -> Indices:
    """Those that are positive, the largest first."""
    positive = np.flatnonzero(sizes > 0)
    return positive[np.argsort(-sizes[positive], kind="stable")[:count]]


# A degenerate path may cycle, so it ends after this many breaks for each variable that it may take.
_BREAKS_PER_VARIABLE = 5


def follow_l1_path(
    surrogate: Surrogate, weights: Vector, most: int, stop: Stop, spent: Work
) -> Minimum:
    """Until ``most`` optional variables are nonzero. The answer is refitted without the norm."""
    tableau = Tableau(surrogate, surrogate.minimum_over(np.zeros(0, dtype=np.intp), spent), spent)
    tableau.settle()
    weights, signs, last = weights * surrogate.is_optional, np.zeros(surrogate.size), -1
    highest = price = 0.0
    for _ in range(_BREAKS_PER_VARIABLE * (most + np.count_nonzero(~surrogate.is_optional))):
        spent.add(work.path_step(tableau.count, surrogate.size))
        prices, ends = _breaks(tableau, weights, signs)
        side, column = np.unravel_index(prices.argmax(), prices.shape)
        if column == last and prices[side, column] >= (1 - ACCURACY) * price:
            prices[side, column] = 0.0  # by rounding, it would turn back at once
            side, column = np.unravel_index(prices.argmax(), prices.shape)
        price, last = prices[side, column], int(column)
        highest = max(highest, price)
        if price <= ACCURACY * highest or tableau.nonzeros() >= most or stop():
            break
        if tableau.pivots[column] < 0:
            tableau.leave(int((tableau.free == column).argmax()), ends[side, column])
        else:
            signs[column] = np.sign(tableau.held[column]) or 1 - 2 * side
            tableau.enter(int(column))
    held = surrogate.support(tableau.held)
    return surrogate.minimum_over(np.r_[tableau.free[weights[tableau.free] > 0], held], spent)


def _breaks(tableau: Tableau, weights: Vector, signs: Vector) -> tuple[Vector, Vector]:
    """Upwards and downwards: the price at which each variable starts or stops, and where it stops.

    Nothing happens while ``margin + price * rate`` is positive.
    """
    surrogate, free, held = tableau.surrogate, tableau.free, tableau.held
    pulls = weights * np.sign(held)
    drift = (weights[free] * signs[free]) @ tableau.rows
    margins, rates = np.array([tableau.state, -tableau.state]), np.array([-drift, drift])
    ends = np.array([surrogate.upper, surrogate.lower])
    is_stuck = (ends == held) | (tableau.pivots <= tableau.least_pivots)
    norm_rates = np.where(held == 0, weights, [pulls, -pulls])
    is_stuck[:, free], norm_rates[:, free] = False, 0.0
    rates += norm_rates
    # A variable that the norm counts stops at zero.
    counted = free[weights[free] > 0]
    ends[(signs[counted] > 0).astype(int), counted] = 0.0
    margins[0, free] += ends[0, free]
    margins[1, free] -= ends[1, free]
    happens = (margins < 0) & (rates > 0) & ~is_stuck
    return np.divide(-margins, rates, out=np.zeros_like(rates), where=happens), ends
