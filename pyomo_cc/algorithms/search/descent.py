"""Descent by adds, drops and swaps, in the order of their estimates."""

import copy
from collections.abc import Iterator

import numpy as np

from pyomo_cc.algorithms.search.estimates import ActiveSetPenalty, estimate
from pyomo_cc.algorithms.search.moves import Move, Tabu, rank_double_moves, rank_moves
from pyomo_cc.algorithms.supports.candidate import Candidate
from pyomo_cc.algorithms.supports.pricing import LocalModel
from pyomo_cc.algorithms.supports.restriction import Restrictions
from pyomo_cc.algorithms.supports.switches import Support
from pyomo_cc.numerics import work
from pyomo_cc.numerics.matrices import Vector

# Moves are ranked with the active set as good as fixed, and then with it as good as free.
_FIRM, _LOOSE = ActiveSetPenalty(1e3), ActiveSetPenalty(0.1)
# In an LP with many rows, those stand in for the curvature.
_SMOOTHED = ActiveSetPenalty(1.0, 0.003, smoothed=True)
_MANY_ROWS = 20
# The best few moves are always solved, as their estimates may be wrong.
_FEWEST_TRIES, _MOST_TRIES = 3, 40
# Of the points that were tried: 40 MB.
_REMEMBERED_VALUES = 5e6
NO_TABU = Tabu()


class Descent:
    def __init__(self, restrictions: Restrictions, budget: float, target: float = -np.inf) -> None:
        """It stops when the work passes ``budget``, or the objective falls to ``target``."""
        self.restrictions, self.budget, self.target = restrictions, budget, target
        # Per support that was tried: its candidate, or the cutoff that it failed to beat.
        self._tried: dict[Support, Candidate | float] = {}
        self._settled: set[Support] = set()

    def within(self, budget: float) -> "Descent":
        """The same descent, with its memory of supports, under another budget."""
        twin = copy.copy(self)
        twin.budget = budget
        return twin

    def exhausted(self) -> bool:
        return (
            self.restrictions.work.spent > self.budget or self.restrictions.solver.clock.expired()
        )

    def descend(self, current: Candidate, tabu: Tabu = NO_TABU) -> Candidate:
        """Take improving moves until the promising ones have all failed."""
        while current.objective > self.target and current.support not in self._settled:
            if self.exhausted():
                break
            for moves in self.rankings(current, _MOST_TRIES, tabu):
                if improved := self._try(current, moves):
                    current = improved
                    break
            else:
                if tabu == NO_TABU:
                    self._settled.add(current.support)
                break
        return current

    def rankings(
        self, current: Candidate, count: int, tabu: Tabu = NO_TABU
    ) -> Iterator[list[Move]]:
        """With the active inequalities fixed and then, if there are any, with them free."""
        restrictions, values = self.restrictions, current.x[current.columns]
        model = LocalModel(restrictions, current.x, current.multipliers)
        inequalities = restrictions.problem.row_lower != restrictions.problem.row_upper
        on_bound = ((values == current.lower) | (values == current.upper)) & (values != 0)
        binding = current.multipliers[inequalities].any() or on_bound.any()
        views = [_FIRM, _LOOSE] if binding else [_FIRM]
        if inequalities.sum() > _MANY_ROWS + 2 * len(current.support) and not model.diagonal.any():
            views = [_SMOOTHED]
        for penalty in views:
            estimates = estimate(restrictions, current, model, penalty)
            yield rank_moves(restrictions, current.support, estimates, count, tabu)
        if len(restrictions.problem.limits) > 1:
            restrictions.work.add(work.double_moves(len(current.support)))
            switches = restrictions.switches
            yield rank_double_moves(switches, current.support, estimates, count, tabu)

    def _try(self, origin: Candidate, moves: list[Move]) -> Candidate | None:
        """Work down the list for as long as the estimates, by their record so far, leave hope."""
        current, tries, pessimism = origin, 0, 0.0
        for move in moves:
            if current is not origin:
                # The estimates are stale, but those for unrelated moves are still worth a try.
                if move.estimate >= 0:
                    break
                if not move.applies_to(current.support):
                    continue
            elif tries >= _FEWEST_TRIES and move.estimate > 2 * pessimism:
                break
            support = move.apply(current.support)
            if not self.restrictions.switches.admits(support):
                continue
            tries += 1
            slack = max(move.estimate, 0.0) if current is origin else 0.0
            candidate = self._evaluate(support, current, move, current.threshold + slack)
            if candidate and candidate.beats(current):
                current = candidate
            elif current is not origin:
                break
            elif candidate:
                pessimism = max(pessimism, move.estimate - (candidate.objective - origin.objective))
            if self.exhausted() or current.is_unbounded:
                break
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
        if len(self._tried) * len(start) > _REMEMBERED_VALUES:
            self._tried.clear()
        self._tried[support] = candidate or cutoff
        return candidate

    def _handed_over(self, x: Vector, move: Move) -> Vector:
        """A start at which entering variables take over the values of the leaving ones."""
        if self.restrictions.quadratic or not self.restrictions.problem.row_count:
            return x
        leaving, entering = map(
            self.restrictions.switches.columns_of, (move.leaving, move.entering)
        )
        start = x.copy()
        start[entering] = x[leaving].sum() / max(len(entering), 1)
        return start
