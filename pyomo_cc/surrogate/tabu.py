"""Tabu search over the supports of a surrogate.

On a surrogate, the change of the objective is known exactly for every swap of two variables, and a
swap costs two pivots. The search runs in phases. A phase takes the best swap that is not tabu, even
if it is uphill, until several in a row bring no improvement. The next phase starts from a perturbed
support.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dger

from pyomo_cc.numerics import work
from pyomo_cc.numerics.matrices import Indices, Vector
from pyomo_cc.numerics.tolerances import ROUNDING
from pyomo_cc.numerics.work import Work
from pyomo_cc.surrogate.quadratic import Minimum, Surrogate
from pyomo_cc.surrogate.tableau import Stop, Tableau

# The tabu tenures: the ranges for how many moves a variable must stay in after entering, and out
# after leaving. Each range widens by one move for so many entries of kappa.
_STAYS_IN, _STAYS_OUT, _ENTRIES_PER_MOVE = (1, 4), (3, 11), 8
# A phase ends after this many moves without improvement, or after kappa if that is more.
_IDLE_MOVES = 4
# The first phase gets that allowance once more for every so many phases of patience, up to the
# given multiple.
_PHASES_PER_LENGTH, _LONGEST = 4, 10
# A perturbation removes at least this share of the support.
_LEAST_REMOVED = 0.2
# This share of the perturbations instead adds so many random variables, then so many of the most
# improving, and shrinks the support again.
_ENLARGED_SHARE, _RANDOM_ADDS, _GREEDY_ADDS = 0.25, 30, 10
# A worse result is accepted as the next base if it is worse by about this share of the median cost
# of dropping a variable.
_TOLERATED = 0.3
# These replace infinity and zero in the table of swaps, where those would produce NaN.
_BARRED, _NUDGE = 1e100, 1e-30


class _Optimum(NamedTuple):
    """The best point of a phase."""

    point: Minimum
    support: Indices
    drop_costs: Vector
    """For each variable of the support, how much dropping it would raise the objective."""


class TabuSearch:
    """One tabu search on a surrogate from a given point. Its work is added to ``spent``."""

    def __init__(
        self, surrogate: Surrogate, start: Minimum, rng: np.random.Generator, spent: Work
    ) -> None:
        self._surrogate, self._rng, self._work = surrogate, rng, spent
        self._tableau = Tableau(surrogate, start, spent)
        self._moves = 0
        # No single tenure suits all models, so half of the searches double it.
        self._stays_out = tuple((int(rng.integers(1, 3)) * np.array(_STAYS_OUT)).tolist())
        self._tabu_until = np.where(surrogate.is_optional, 0.0, np.inf)
        self._least_step = np.where(surrogate.lower < 0, -np.inf, 0.0)
        self._most_step = np.where(surrogate.upper > 0, np.inf, 0.0)
        self._must_rise = bool((surrogate.is_optional & (surrogate.lower == 0)).any())
        self._must_fall = bool((surrogate.is_optional & (surrogate.upper == 0)).any())

    def run(
        self,
        patience: int,
        stop_descent: Stop,
        stop: Stop,
        is_searched: Callable[[Indices], bool] = lambda _: False,
    ) -> Minimum:
        """Return the best point found once ``patience`` phases in a row have failed to improve.

        ``stop_descent`` can end the first phase early, and ``stop`` the others. The search also
        ends if ``is_searched`` says that an earlier search has already explored around its best
        support.
        """
        best = base = self._phase(stop_descent, min(1 + patience // _PHASES_PER_LENGTH, _LONGEST))
        failures = 0
        while (
            failures < patience and len(base.support) and not (stop() or is_searched(best.support))
        ):
            self._moves += self._stays_out[1]
            if not (self._rng.random() < _ENLARGED_SHARE and self._enlarge_and_shrink(base, stop)):
                self._remove_some(base)
            found, failures = self._phase(stop), failures + 1
            tolerance = _TOLERATED * np.median(found.drop_costs) if len(found.support) else 0.0
            if found.point.value < base.point.value + tolerance * self._rng.exponential():
                base = found
            is_same = np.array_equal(found.support, best.support)
            if self._beats(found.point.value, best) and not is_same:
                best, failures = found, 0
        return best.point

    def _phase(self, stop: Stop, length: int = 1) -> _Optimum:
        """Take the best allowed swap until several fail to improve, and return the best point."""
        tableau, best, idle = self._tableau, None, 0
        most_idle = max(_IDLE_MOVES, self._surrogate.kappa) * length
        is_settled = tableau.settle()
        while True:
            is_settled = is_settled and self._fill(self._surrogate.kappa, stop)
            if best is None or (is_settled and self._beats(tableau.value, best)):
                best, idle = self._optimum(), 0
            if idle >= most_idle or not is_settled or stop():
                return best
            is_settled, idle = self._swap(), idle + 1

    @staticmethod
    def _beats(value: float, other: _Optimum) -> bool:
        return value < other.point.value - ROUNDING * abs(value)

    def _optimum(self) -> _Optimum:
        point = self._tableau.point()
        support = self._surrogate.support(point.x)
        pivots = self._tableau.pivots[support]
        drop_costs = 0.5 * point.x[support] ** 2 * np.where(pivots < 0, -1 / pivots, pivots)
        self._work.add(work.SMALL_STEP)
        return _Optimum(point, support, drop_costs)

    def _remove_some(self, base: _Optimum) -> None:
        """Move to ``base`` less a random part of its support, mostly the cheapest to drop."""
        rng, size = self._rng, len(base.support)
        count = max(2, int(rng.uniform(_LEAST_REMOVED, 1) * size))
        order = base.support[np.argsort(base.drop_costs * rng.exponential(size=size))]
        self._tabu_until[order[:count]] = self._moves + rng.integers(*_STAYS_OUT, min(count, size))
        self._tableau.move_to(self._surrogate.minimum_over(order[count:], self._work))

    def _enlarge_and_shrink(self, base: _Optimum, stop: Stop) -> bool:
        """Add many variables to ``base``, and drop the cheapest again. Return whether that worked.

        This finds variables that improve the objective only together.
        """
        surrogate, tableau = self._surrogate, self._tableau
        outside = np.flatnonzero(surrogate.is_optional & (base.point.x == 0))
        drawn = self._rng.permutation(outside)[:_RANDOM_ADDS]
        tableau.move_to(surrogate.minimum_over(np.r_[base.support, drawn], self._work))
        kappa = tableau.nonzeros() + _GREEDY_ADDS
        if fits := tableau.settle() and self._fill(kappa, stop) and tableau.shrink(stop):
            # So many variables can be nearly dependent, which ruins the accuracy of the updates.
            tableau.move_to(
                surrogate.minimum_over(surrogate.support(tableau.point().x), self._work)
            )
        return fits

    def _curvatures(self) -> Vector:
        """Return each variable's reduced curvature, or a huge number if it may not enter."""
        tableau = self._tableau
        may_enter = (tableau.pivots > tableau.least_pivots) & (self._tabu_until <= self._moves)
        if tableau.has_bounds:
            may_enter &= tableau.held == 0
        return np.where(may_enter, tableau.pivots, _BARRED)

    def _allowed(self, steps: Vector) -> Vector:
        """Set the steps whose direction a bound forbids to zero, in place, and return the array."""
        if self._must_rise:
            np.maximum(steps, self._least_step, out=steps)
        if self._must_fall:
            np.minimum(steps, self._most_step, out=steps)
        return steps

    def _fill(self, kappa: int, stop: Stop) -> bool:
        """Add the most improving variables, up to ``kappa``. Return False if pivoting failed."""
        tableau = self._tableau
        while tableau.nonzeros() < kappa and not stop():
            self._work.add(work.swap_values(0, len(tableau.state)))
            gains = self._allowed(-tableau.state) ** 2 / self._curvatures()
            column = int(gains.argmax())
            if not gains[column] > np.spacing(abs(tableau.value)) + _NUDGE:
                break
            if tableau.enter(column) and not tableau.settle():
                return False
        return True

    def _swap(self) -> bool:
        """Make the best swap that is not tabu. Return False if none exists or pivoting failed.

        With ``T`` the tableau's rows, ``c`` the diagonal of the inverse, ``r`` the slopes and
        ``d`` the curvatures, dropping ``i`` costs ``x_i^2 / 2 c_i``. Of that, ``j`` wins back the
        share ``(T_ij - r_j c_i / x_i)^2 / (T_ij^2 + c_i d_j)``.
        """
        tableau, until = self._tableau, self._tabu_until
        self._moves += 1
        free, rows = tableau.free, tableau.rows
        if not len(free):
            return False
        self._work.add(work.swap_values(*rows.shape))
        spreads, values = -tableau.pivots[free], _NUDGE - tableau.state[free]
        curvatures = self._curvatures()
        # BLAS adds an outer product several times as fast as broadcasting does.
        shares = dger(-1.0, tableau.state, spreads / values, a=rows.T).T
        if self._must_rise or self._must_fall:
            shares[values < 0] *= -1
            self._allowed(shares)
        shares *= shares
        shares /= dger(1.0, curvatures, spreads, a=(rows * rows).T, overwrite_a=True).T
        partners = shares.argmax(axis=1)
        changes = (1 - shares[np.arange(len(free)), partners]) * values * values / spreads
        changes[until[free] > self._moves] = np.inf
        position = int(changes.argmin())
        if not changes[position] < np.inf:
            return True
        partner = int(partners[position])
        leaves, stays = self._rng.random(2).tolist()
        until[free[position]] = self._moves + self._tenure(self._stays_out, leaves)
        tableau.leave(position)
        if curvatures[partner] < _BARRED and tableau.enter(partner):
            until[partner] = self._moves + self._tenure(_STAYS_IN, stays)
        return tableau.settle()

    def _tenure(self, ends: tuple[int, int], share: float) -> float:
        """Return the number of moves that lies this share of the way through a range of tenures."""
        return ends[0] + share * (ends[1] - ends[0] + self._surrogate.kappa // _ENTRIES_PER_MOVE)
