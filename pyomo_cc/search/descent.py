"""Descent by adds, drops and swaps, in the order of their estimates."""

import copy
from collections import Counter
from collections.abc import Iterator

import numpy as np

from pyomo_cc.numerics import work
from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.numerics.tolerances import HUGE, RESOLUTION
from pyomo_cc.problem.indicators import Support
from pyomo_cc.search.estimates import by_slopes, estimate
from pyomo_cc.search.moves import Move, Tabu, rank_double_moves, rank_moves
from pyomo_cc.search.probing import probed, suits_probing
from pyomo_cc.supports.candidate import Candidate
from pyomo_cc.supports.pricing import LocalModel
from pyomo_cc.supports.solver import SupportSolver

# Moves are ranked with the active set as good as fixed, and then with it as good as free.
FIRM, _LOOSE = 1e3, 0.1
# The best few moves are always solved, as their estimates may be wrong.
_FEWEST_TRIES, _MOST_TRIES = 3, 40
# Without convexity an estimate can be wrong for good. So a descent gives up on a switch after this
# many moves that bring it in have failed. One in which it stays at zero counts twice.
_CHANCES = 2
# After a drop that is solved, so many adds are, by each ranking. One that gains under this share
# of its estimate only relieves a row that soon stops binding, and is given up too.
_ADDS, _DISAPPOINTING = 2, 0.02
# In scaled units, how far beside a saddle a variable begins.
_OFF_ZERO = 0.5
# Of the points that were tried: 40 MB.
_REMEMBERED_VALUES = 5e6
NO_TABU = Tabu()


class Descent:
    def __init__(
        self,
        subproblems: SupportSolver,
        budget: float,
        target: float = -np.inf,
        *,
        is_convex: bool = True,
    ) -> None:
        """It stops when the work passes ``budget``, or the objective falls to ``target``."""
        self.subproblems, self.budget, self.target = subproblems, budget, target
        # Per support that was tried: its candidate, or the cutoff that it failed to beat.
        self._tried: dict[Support, Candidate | float] = {}
        self.settled: dict[Support, float] = {}
        """Per support, the value from which no move gained. Without convexity it has others."""
        self._probes = not is_convex and suits_probing(subproblems)
        self.is_convex = is_convex
        self._is_level = np.zeros(subproblems.problem.size, dtype=bool)

    def within(self, budget: float) -> "Descent":
        """The same descent, with its memory of supports, under another budget."""
        twin = copy.copy(self)
        twin.budget = budget
        return twin

    def exhausted(self) -> bool:
        return self.subproblems.work.spent > self.budget or self.subproblems.solver.clock.expired()

    def descend(self, current: Candidate, tabu: Tabu = NO_TABU) -> Candidate:
        """Take improving moves until the promising ones have all failed."""
        failures: Counter[int] = Counter()
        while current.objective > self.target and not self.exhausted():
            if self._is_settled(current):
                break
            barred = tabu._replace(entering=tabu.entering | _given_up(failures))
            for moves in self._rankings(current, barred):
                if improved := self._try(current, moves, failures):
                    current = improved
                    break
            else:
                if tabu == NO_TABU:
                    self.settled[current.support] = current.objective
                break
        return current

    def descend_thoroughly(self, current: Candidate) -> Candidate:
        """Solve each drop, the smallest first, and price the adds from there.

        That follows the changes of the active set which the estimate of a whole swap misses. Each
        entry is also tried on its other side, where the support may have another optimum.
        """
        classes, failures = self.subproblems.classes, Counter[int]()
        tried = set(classes.forced)
        while (waiting := sorted(current.support - tried)) and current.objective > self.target:
            if self.exhausted():
                break
            tried.add(leaving := waiting[int(classes.sizes(current.x)[waiting].argmin())])
            found = self._mirrored(current, leaving)
            if not found.beats(current):
                found = self._best_in_place_of(current, leaving, failures)
            if found.beats(current):
                current, tried = found, set(classes.forced) | (found.support - current.support)
        return current

    def _mirrored(self, current: Candidate, switch: int) -> Candidate:
        subproblems, best = self.subproblems, current
        for column in subproblems.classes.columns[switch]:
            start = best.x.copy()
            start[column] *= -1
            if subproblems.lower[column] < 0 < subproblems.upper[column] and start[column]:
                found = subproblems.solve(current.support, start, best.multipliers, cutoff=HUGE)
                best = found if found and found.beats(best) else best
        return best

    def _best_in_place_of(
        self, current: Candidate, leaving: int, failures: Counter[int]
    ) -> Candidate:
        subproblems, best = self.subproblems, current
        drop = Move(0.0, frozenset([leaving]), frozenset())
        if not subproblems.classes.admits(drop.apply(current.support)):
            return best
        without = self._evaluate(drop.apply(current.support), current, drop, HUGE)
        if without is None or without.is_unbounded:
            return without or best
        model = LocalModel(subproblems, without.x, without.multipliers)
        estimates = estimate(subproblems, without, model, _LOOSE)
        tabu, moves = Tabu(drop.leaving | _given_up(failures), shrinking=True), []
        for view in (estimates, by_slopes(subproblems, without, model, estimates)):
            adds = view._replace(swap=view.swap + np.inf)
            moves += rank_moves(subproblems, without.support, adds, _ADDS, tabu)
        for move in moves:
            support = move.apply(without.support)
            if self.exhausted() or not subproblems.classes.admits(support):
                continue
            found = self._evaluate(support, without, move, HUGE)
            gain = without.objective - found.objective if found else 0.0
            if gain < _DISAPPOINTING * -move.estimate:
                failures.update([*move.entering] * _CHANCES)
            best = found if found and found.beats(best) else best
        return best

    def _is_settled(self, current: Candidate) -> bool:
        known = self.settled.get(current.support)
        return known is not None and (
            self.is_convex or current.objective >= known - RESOLUTION * abs(known)
        )

    def _rankings(self, current: Candidate, tabu: Tabu) -> Iterator[list[Move]]:
        """With the active inequalities fixed and then, if there are any, with them free."""
        subproblems, values = self.subproblems, current.x[current.columns]
        model = LocalModel(subproblems, current.x, current.multipliers)
        self._is_level = (model.slopes == 0) & (model.diagonal < 0)
        inequalities = subproblems.problem.row_lower != subproblems.problem.row_upper
        on_bound = ((values == current.lower) | (values == current.upper)) & (values != 0)
        binding = current.multipliers[inequalities].any() or on_bound.any()
        for stiffness in (FIRM, _LOOSE) if binding else (FIRM,):
            estimates = estimate(subproblems, current, model, stiffness)
            yield rank_moves(subproblems, current.support, estimates, _MOST_TRIES, tabu)
        if binding and not self.is_convex:
            by_price = by_slopes(subproblems, current, model, estimates)
            yield rank_moves(subproblems, current.support, by_price, _MOST_TRIES, tabu)
        if self._probes:
            by_value = probed(subproblems, current, estimates)
            yield rank_moves(subproblems, current.support, by_value, _MOST_TRIES, tabu)
        if len(subproblems.problem.limits) > 1:
            subproblems.work.add(work.double_moves(len(current.support)))
            classes = subproblems.classes
            yield rank_double_moves(classes, current.support, estimates, _MOST_TRIES, tabu)

    def _try(
        self, origin: Candidate, moves: list[Move], failures: Counter[int]
    ) -> Candidate | None:
        """Work down the list for as long as the estimates, by their record so far, leave hope."""
        current, tries, pessimism = origin, 0, 0.0
        for move in moves:
            if any(failures[switch] >= _CHANCES for switch in move.entering):
                continue
            if current is not origin:
                # The estimates are stale, but those for unrelated moves are still worth a try.
                if move.estimate >= 0:
                    break
                if not move.applies_to(current.support):
                    continue
            elif tries >= _FEWEST_TRIES and move.estimate > 2 * pessimism:
                break
            support = move.apply(current.support)
            if not self.subproblems.classes.admits(support):
                continue
            tries += 1
            slack = max(move.estimate, 0.0) if current is origin else 0.0
            candidate = self._evaluate(support, current, move, current.threshold + slack)
            if not self.is_convex and not (candidate and candidate.beats(current)):
                failures.update(move.entering)
                failures.update(move.entering - candidate.support if candidate else ())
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
        candidate = None
        for start in self._starts(near.x, move):
            found = self.subproblems.solve(support, start, near.multipliers, cutoff=cutoff)
            candidate = found if found and found.beats(candidate) else candidate
        if len(self._tried) * len(near.x) > _REMEMBERED_VALUES:
            self._tried.clear()
        self._tried[support] = candidate or cutoff
        return candidate

    def _starts(self, x: Vector, move: Move) -> list[Vector]:
        """Entering variables take over the values of the leaving ones, which the rows may need.

        No solver leaves a saddle, so one that has a maximum at zero begins on each side of it.
        """
        subproblems = self.subproblems
        hands_over = subproblems.problem.row_count and not subproblems.quadratic
        if self.is_convex and not hands_over:
            return [x]
        leaving, entering = map(subproblems.classes.columns_of, (move.leaving, move.entering))
        start = x.copy()
        if hands_over:
            start[entering] = x[leaving].sum() / max(len(entering), 1)
        level = entering[self._is_level[entering] & (start[entering] == 0)]
        if self.is_convex or not len(level):
            return [start]
        starts = [start, start.copy()]
        for start, side in zip(starts, (subproblems.upper, subproblems.lower), strict=True):
            start[level] = np.clip(side[level], -_OFF_ZERO, _OFF_ZERO)
        return [start for start in starts if start[level].any()]


def _given_up(failures: Counter[int]) -> Support:
    return frozenset(switch for switch, count in failures.items() if count >= _CHANCES)
