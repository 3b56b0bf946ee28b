"""The exchange search: descend, kick, repair what the kick broke, and descend again."""

import numpy as np

from pyomo_cc.algorithms.search.descent import NO_TABU, Descent
from pyomo_cc.algorithms.search.moves import Tabu
from pyomo_cc.algorithms.supports.restriction import Candidate
from pyomo_cc.algorithms.supports.switches import Support
from pyomo_cc.numerics.matrices import Vector

_NO_VIOLATION = 1e-15


class LocalSearch:
    def __init__(
        self, descent: Descent, rng: np.random.Generator, *, is_soft: bool = False
    ) -> None:
        """In a soft problem the constraints are penalties, so no support needs repair."""
        self._descent, self._rng, self._is_soft = descent, rng, is_soft
        self.restrictions, self.switches = descent.restrictions, descent.restrictions.switches
        self._soft: dict[float, LocalSearch] = {}
        self.least_violation: tuple[float, Vector | None] = (np.inf, None)
        """The nearest that a repair came to feasibility: half the squared violation, and where."""

    def settle(
        self, support: Support, start: Vector, multipliers: Vector | None = None
    ) -> Candidate | None:
        """The best point on this support."""
        if not self.switches.admits(support):
            return None
        return self.restrictions.solve(support, start, multipliers)

    def repair(
        self, support: Support, start: Vector, patience: int = 0, tabu: Tabu = NO_TABU
    ) -> Candidate | None:
        """Run this same search on the squared violation, until a support is feasible."""
        nearest = self._softly(0.0, support, start, patience, tabu)
        if nearest is None:
            return None
        x = nearest.x[: len(start)]
        if nearest.objective < self.least_violation[0]:
            self.least_violation = nearest.objective, x
        return self.settle(nearest.support, x) if nearest.objective < 100 * _NO_VIOLATION else None

    def _softly(
        self, weight: float, support: Support, start: Vector, patience: int, tabu: Tabu
    ) -> Candidate | None:
        """Search with the constraints as a penalty, against this weight of the objective."""
        own = self.restrictions
        if not own.problem.row_count:
            return None
        if weight not in self._soft:
            target = -np.inf if weight else _NO_VIOLATION
            descent = Descent(own.softened(weight), self._descent.budget, target)
            self._soft[weight] = LocalSearch(descent, self._rng, is_soft=True)
        search = self._soft[weight]
        search.restrictions.work = own.work
        found = search.settle(support, np.r_[start, np.zeros(own.problem.row_count)])
        if found:
            found = search._descent.descend(found, tabu)
            found = search.improve(found, patience) if patience else found
        own.work = search.restrictions.work
        return found

    def _detour(
        self, near: Candidate, support: Support, start: Vector, tabu: Tabu
    ) -> Candidate | None:
        """Back to feasibility by way of ever stiffer penalties, so that the objective has a say."""
        price = np.abs(near.multipliers).max(initial=0.0)
        # A row gives way by about its price times the weight; few distinct weights are built.
        weight = 4.0 ** np.round(np.log2(0.1 / max(price, 1e-6)) / 2 + self._rng.uniform(-0.7, 0.7))
        for _ in range(3):
            if (soft := self._softly(weight, support, start, 0, tabu)) is None:
                return None
            support, start, weight = soft.support, soft.x[: len(start)], weight / 16
            if found := self.settle(support, start, near.multipliers):
                return found
        return self.repair(support, start, tabu=tabu)

    def improve(self, current: Candidate, patience: int) -> Candidate:
        """Descend, then kick until that has failed ``patience`` times in a row."""
        descent = self._descent
        best = current = descent.descend(current)
        failures = 0
        while failures < patience and best.objective > descent.target and not descent.exhausted():
            failures += 1
            perturbed = self._perturb(current, failures)
            if perturbed is None:
                continue
            grown = len(perturbed.support) > len(current.support)
            perturbed = descent.descend(perturbed, Tabu(current.support - perturbed.support, grown))
            perturbed = descent.descend(perturbed)
            if perturbed.beats(best):
                best, failures = perturbed, 0
            # Walking on from a worse optimum now and then reaches what one kick cannot.
            current = perturbed if perturbed.beats(current) or self._rng.random() < 0.3 else best
        return best

    def _perturb(self, current: Candidate, failures: int) -> Candidate | None:
        """A feasible point some moves away; the longer nothing was found, the farther."""
        rng, switches = self._rng, self.switches
        strength = int(rng.integers(2, 4 + min(failures // 4, len(current.support) // 3)))
        kind = rng.random()
        if kind < 0.2 and switches.magnitudes.any():
            support = self._grown(current.support)
        elif kind < 0.65:
            support = self._after_plausible_moves(current, strength)
        else:
            support = self._partly_replaced(current.support, strength)
        self.restrictions.work += 150
        if support == current.support:
            return None
        entering = switches.columns_of(support - current.support)
        start = current.x.copy()
        start[entering] = rng.uniform(-0.5, 0.5, len(entering)) * np.abs(start).max(initial=0.0)
        perturbed = self.settle(support, start, current.multipliers)
        if perturbed is None and not self._is_soft:
            tabu = Tabu(current.support - support, len(support) > len(current.support))
            return self._detour(current, support, start, tabu)
        return perturbed

    def _after_plausible_moves(self, current: Candidate, count: int) -> Support:
        moves, support = next(self._descent.rankings(current, 60 * count)), current.support
        for position in self._rng.permutation(len(moves))[: 5 * count]:
            after = moves[position].apply(support)
            if count and moves[position].applies_to(support) and self.switches.admits(after):
                support, count = after, count - 1
        return support

    def _partly_replaced(self, support: Support, count: int) -> Support:
        """Some leave, and fewer strangers push their way in; the descent fills the other places."""
        kept, strangers = self._rng.permutation(sorted(support)).tolist(), self._strangers(support)
        newcomers = strangers[: int(self._rng.integers(0, count + 1))]
        return self.switches.fill(newcomers + kept[count:], strangers + kept)

    def _grown(self, support: Support) -> Support:
        """With magnitudes, one more entry may fit only after several others have been swapped."""
        return self.switches.fill([*self._strangers(support)[:1], *sorted(support)])

    def _strangers(self, support: Support) -> list[int]:
        drawn = self._rng.permutation(len(self.switches))[: 200 + 2 * len(support)]
        return [switch for switch in drawn.tolist() if switch not in support]
