"""The exchange search: descend by adds, drops and swaps, then kick and descend again."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pyomo_cc.algorithms.estimates import LocalModel, estimate
from pyomo_cc.algorithms.moves import Move, rank_moves
from pyomo_cc.algorithms.restriction import Candidate, Restrictions
from pyomo_cc.algorithms.switches import Support
from pyomo_cc.problem.matrices import Vector
from pyomo_cc.subsolvers.smooth import least_violation

_FIRM, _LOOSE = 1e3, 0.1
_FEWEST_TRIES, _MOST_TRIES = 3, 40
_NO_VIOLATION = 1e-15
_NOTHING: Support = frozenset()


class Exchange:
    def __init__(
        self, restrictions: Restrictions, rng: np.random.Generator, budget: float = np.inf
    ) -> None:
        self.restrictions, self.switches = restrictions, restrictions.switches
        self._rng, self._budget = rng, budget
        # Per support that was tried: its candidate, or the cutoff that it failed to beat.
        self._tried: dict[Support, Candidate | float] = {}
        self._settled: set[Support] = set()

    def exhausted(self) -> bool:
        return self.restrictions.work > self._budget or self.restrictions.solver.clock.expired()

    def settle(self, support: Support, start: Vector, *, repair: bool = True) -> Candidate | None:
        """The best point on this support or, if it has none, on a feasible one nearby."""
        if not self.switches.admits(support):
            return None
        candidate = self.restrictions.solve(support, start)
        if candidate or not repair or not self.restrictions.problem.row_count:
            return candidate
        return self.repair(support, start)

    @cached_property
    def _feasibility(self) -> "Exchange":
        own = self.restrictions
        restrictions = Restrictions(least_violation(own.problem), own.switches, own.solver)
        return Exchange(restrictions, self._rng)

    def repair(self, support: Support, start: Vector, kicks: int = 0) -> Candidate | None:
        """Run this same search on the squared violation, until that is gone."""
        search = self._feasibility
        search.restrictions.work = self.restrictions.work
        search._budget = self._budget
        nearest = search.settle(
            support, np.r_[start, np.zeros(self.restrictions.problem.row_count)], repair=False
        )
        if nearest:
            nearest = search.improve(nearest, kicks, target=_NO_VIOLATION)
        self.restrictions.work = search.restrictions.work
        if nearest is None:
            return None
        x = nearest.x[: len(start)]
        if nearest.objective < self.least_violation[0]:
            self.least_violation = nearest.objective, x
        if nearest.objective > 100 * _NO_VIOLATION:
            return None
        return self.restrictions.solve(nearest.support, x)

    least_violation: tuple[float, Vector | None] = (np.inf, None)
    """The nearest that a repair came to feasibility: half the squared violation, and where."""

    def improve(self, current: Candidate, patience: int, target: float = -np.inf) -> Candidate:
        """Descend, then kick until that has failed ``patience`` times in a row."""
        best = current = self.descend(current, target=target)
        failures = 0
        while failures < patience and best.objective > target and not self.exhausted():
            failures += 1
            kicked = self._kick(current, failures)
            if kicked is None:
                continue
            banned = current.support - kicked.support
            kicked = self.descend(self.descend(kicked, banned, target), target=target)
            if kicked.beats(best):
                best, failures = kicked, 0
            # Walking on from a worse optimum now and then reaches what one kick cannot.
            current = kicked if kicked.beats(current) or self._rng.random() < 0.3 else best
        return best

    def descend(
        self, current: Candidate, banned: Support = _NOTHING, target: float = -np.inf
    ) -> Candidate:
        """Take improving moves until the promising ones have all failed."""
        while current.objective > target and current.support not in self._settled:
            if self.exhausted():
                break
            for moves in self._rankings(current, banned, _MOST_TRIES):
                if improved := self._try(current, moves):
                    current = improved
                    break
            else:
                if not banned:
                    self._settled.add(current.support)
                break
        return current

    def _rankings(self, current: Candidate, banned: Support, count: int) -> Iterator[list[Move]]:
        problem, values = self.restrictions.problem, current.x[current.columns]
        model = LocalModel(self.restrictions, current.x, current.multipliers)
        binding = (
            current.multipliers[problem.row_lower != problem.row_upper].any()
            or (((values == current.lower) | (values == current.upper)) & (values != 0)).any()
        )
        for stiffness in (_FIRM, _LOOSE) if binding else (_FIRM,):
            estimates = estimate(self.restrictions, current, model, stiffness)
            yield rank_moves(self.switches, current.support, estimates, count, banned)

    def _try(self, origin: Candidate, moves: list[Move]) -> Candidate | None:
        """Work down the list for as long as the estimates, by their record so far, leave hope."""
        current, tries, pessimism = origin, 0, 0.0
        for move in moves:
            if current is not origin:
                # The estimates are stale, but those for unrelated moves are still worth a try.
                if move.estimate >= 0:
                    break
                if not move.leaving <= current.support or move.entering & current.support:
                    continue
            elif tries >= _FEWEST_TRIES and move.estimate > 2 * pessimism:
                break
            support = move.apply(current.support)
            if not self.switches.admits(support):
                continue
            tries += 1
            slack = max(move.estimate, 0.0) if current is origin else 0.0
            candidate = self._evaluate(support, current, move, current.threshold + slack)
            if candidate and candidate.beats(current):
                current = candidate
            elif current is not origin or self.exhausted():
                break
            elif candidate:
                pessimism = max(pessimism, move.estimate - (candidate.objective - origin.objective))
        return None if current is origin else current

    def _evaluate(
        self, support: Support, near: Candidate, move: Move, cutoff: float
    ) -> Candidate | None:
        known = self._tried.get(support, -np.inf)
        if isinstance(known, Candidate):
            return known
        if known >= cutoff:
            return None
        start = self._handed_over(near.x, move)
        candidate = self.restrictions.solve(support, start, near.multipliers, cutoff=cutoff)
        if len(self._tried) * len(start) > 5e6:
            self._tried.clear()
        self._tried[support] = candidate or cutoff
        return candidate

    def _handed_over(self, x: Vector, move: Move) -> Vector:
        """A start at which entering variables take over what the leaving ones held."""
        if self.restrictions.quadratic or not self.restrictions.problem.row_count:
            return x
        leaving, entering = map(self.switches.columns_of, (move.leaving, move.entering))
        start = x.copy()
        start[entering] = x[leaving].sum() / max(len(entering), 1)
        return start

    def _kick(self, current: Candidate, failures: int) -> Candidate | None:
        """A feasible point some moves away, by one of several kinds of disturbance."""
        rng, switches = self._rng, self.switches
        strength = int(rng.integers(2, 4 + min(failures // 4, len(current.support) // 3)))
        kept = rng.permutation(sorted(current.support)).tolist()
        moves = next(self._rankings(current, _NOTHING, 60 * strength))
        if rng.random() < 0.6:
            support = current.support
            for position in rng.permutation(len(moves))[: 5 * strength]:
                move = moves[position]
                fresh = move.leaving <= support and not move.entering & support
                if strength and fresh and switches.admits(move.apply(support)):
                    support, strength = move.apply(support), strength - 1
        else:
            strangers = [
                s
                for s in rng.permutation(len(switches))[: 200 + 2 * len(kept)].tolist()
                if s not in current.support
            ]
            newcomers = strangers[: int(rng.integers(0, strength + 1))]
            support = switches.fill(newcomers + kept[strength:], strangers + kept)
        self.restrictions.work += 150
        if support == current.support:
            return None
        entering = switches.columns_of(support - current.support)
        start = current.x.copy()
        start[entering] = rng.uniform(-1, 1, len(entering)) * np.abs(start).max(initial=0.0) / 2
        return self.settle(support, start, repair=rng.random() < 0.25)
