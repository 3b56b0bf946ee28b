"""Tabu search on a surrogate, where every swap has an exact value and costs two pivots."""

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

# For how many moves a variable may not leave once it has entered, and the reverse.
# Their ranges widen by one move for each few entries.
_STAYS_IN, _STAYS_OUT, _ENTRIES_PER_MOVE = (1, 4), (3, 11), 8
# A leg ends after this many moves that do not improve on its best, or one for each place.
_IDLE_MOVES = 4
# The first leg is longer by one such length for each few legs that may follow, up to the most.
_LEGS_PER_LENGTH, _LONGEST = 4, 10
# The next leg begins with at least this share of the support taken out.
_LEAST_RUIN = 0.2
# Or, this often, with so many random variables let in, and then so many of the best.
_CROWDED_LEGS, _CROWD, _PARTNERS = 0.25, 30, 10
# It may begin from a worse leg: by about this share of what a typical variable is worth.
_TOLERATED = 0.3
# Stand-ins for infinity and zero that leave no NaN in a table.
_BARRED, _NUDGE = 1e100, 1e-30


class _Optimum(NamedTuple):
    point: Minimum
    support: Indices
    worth: Vector
    """Per variable of the support, the cost of dropping it."""


class TabuWalk:
    def __init__(
        self, surrogate: Surrogate, start: Minimum, rng: np.random.Generator, spent: Work
    ) -> None:
        self._surrogate, self._rng, self._work = surrogate, rng, spent
        self._tableau = Tableau(surrogate, start, spent)
        self._moves = 0
        # No one tenure suits all landscapes, so some walks take twice the usual.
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
        """Walk in legs, each from a partly emptied support, until ``patience`` in a row fail.

        It also ends when its best support is one that another walk has searched from.
        """
        best = home = self._leg(stop_descent, min(1 + patience // _LEGS_PER_LENGTH, _LONGEST))
        failures = 0
        while (
            failures < patience and len(home.support) and not (stop() or is_searched(best.support))
        ):
            self._moves += self._stays_out[1]
            if not (self._rng.random() < _CROWDED_LEGS and self._crowd(home, stop)):
                self._ruin(home)
            found, failures = self._leg(stop), failures + 1
            tolerance = _TOLERATED * np.median(found.worth) if len(found.support) else 0.0
            if found.point.value < home.point.value + tolerance * self._rng.exponential():
                home = found
            if self._beats(found.point.value, best) and not _is_same(found, best):
                best, failures = found, 0
        return best.point

    def _leg(self, stop: Stop, length: int = 1) -> _Optimum:
        """Take the best move that is not tabu, uphill too, until several bring nothing."""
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
        point = self._tableau.point
        support = self._surrogate.support(point.x)
        pivots = self._tableau.pivots[support]
        worth = 0.5 * point.x[support] ** 2 * np.where(pivots < 0, -1 / pivots, pivots)
        self._work.add(work.SMALL_STEP)
        return _Optimum(point, support, worth)

    def _ruin(self, home: _Optimum) -> None:
        """Those that are worth little are the likeliest to go."""
        rng, size = self._rng, len(home.support)
        count = max(2, int(rng.uniform(_LEAST_RUIN, 1) * size))
        order = home.support[np.argsort(home.worth * rng.exponential(size=size))]
        self._tabu_until[order[:count]] = self._moves + rng.integers(*_STAYS_OUT, min(count, size))
        self._tableau.move_to(self._surrogate.minimum_over(order[count:], self._work))

    def _crowd(self, home: _Optimum, stop: Stop) -> bool:
        """Let many in, and eliminate. That finds variables which gain only together."""
        surrogate, tableau = self._surrogate, self._tableau
        outside = np.flatnonzero(surrogate.is_optional & (home.point.x == 0))
        drawn = self._rng.permutation(outside)[:_CROWD]
        tableau.move_to(surrogate.minimum_over(np.r_[home.support, drawn], self._work))
        kappa = tableau.nonzeros() + _PARTNERS
        if fits := tableau.settle() and self._fill(kappa, stop) and tableau.shrink(stop):
            # A crowd can be as good as dependent, and then leaves the updates no digit.
            tableau.move_to(surrogate.minimum_over(surrogate.support(tableau.point.x), self._work))
        return fits

    def _curvatures(self) -> Vector:
        """That which is left to each variable that may enter."""
        tableau = self._tableau
        may_enter = (tableau.pivots > tableau.least_pivots) & (self._tabu_until <= self._moves)
        if tableau.has_bounds:
            may_enter &= tableau.held == 0
        return np.where(may_enter, tableau.pivots, _BARRED)

    def _allowed(self, steps: Vector) -> Vector:
        """In place, with zero where a bound forbids the direction."""
        if self._must_rise:
            np.maximum(steps, self._least_step, out=steps)
        if self._must_fall:
            np.minimum(steps, self._most_step, out=steps)
        return steps

    def _fill(self, kappa: int, stop: Stop) -> bool:
        """Give each spare place to the variable that gains most. False if settling failed."""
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
        """False if there is no move, or settling failed.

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
        until[free[position]] = self._moves + self._between(self._stays_out, leaves)
        tableau.leave(position)
        if curvatures[partner] < _BARRED and tableau.enter(partner):
            until[partner] = self._moves + self._between(_STAYS_IN, stays)
        return tableau.settle()

    def _between(self, ends: tuple[int, int], share: float) -> float:
        return ends[0] + share * (ends[1] - ends[0] + self._surrogate.kappa // _ENTRIES_PER_MOVE)


def _is_same(first: _Optimum, second: _Optimum) -> bool:
    return np.array_equal(first.support, second.support)
