"""A descent over supports: it solves the most promising moves, and takes those that improve.

The moves come from the neighbourhoods in `NEIGHBOURHOODS`. A later one is asked only if all earlier
ones have failed, and after each improvement the descent begins again with the first.
"""

import copy
from collections import Counter

import numpy as np

from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.numerics.tolerances import HUGE, RESOLUTION
from pyomo_cc.parts import Parts
from pyomo_cc.presolve.chains import Chains
from pyomo_cc.problem.indicators import Support
from pyomo_cc.search.neighbourhoods.changes import (
    blocks_of_levels,
    segmentations,
    shifts_of_changes,
)
from pyomo_cc.search.neighbourhoods.estimates import LocalModel, by_slopes
from pyomo_cc.search.neighbourhoods.exchanges import exchanges
from pyomo_cc.search.neighbourhoods.moves import (
    LOOSE,
    Move,
    Neighbourhood,
    Position,
    Tabu,
    double_swaps,
    rank_moves,
    swaps,
    swaps_by_slopes,
    swaps_by_values,
    swaps_off_the_active_set,
)
from pyomo_cc.supports.candidate import Candidate
from pyomo_cc.supports.solver import Budget, SupportSolver

# The best few moves are always solved, as their estimates may be wrong.
_FEWEST_TRIES = 3
# Without convexity an estimate can stay wrong. So a descent stops adding an indicator class once so
# many moves that add it have failed. A move after which it is still zero counts twice.
_CHANCES = 2
# After solving a drop, the thorough descent solves so many adds from each ranking. An add that
# gains less than this share of its estimate is not tried again: it only relieves a constraint that
# soon stops binding.
_ADDS, _DISAPPOINTING = 2, 0.02
# How far from a saddle at zero an entering variable begins, in scaled units.
_OFF_ZERO = 0.5
# The points that were tried are forgotten once they hold so many numbers, which is 40 MB.
_REMEMBERED_VALUES = 5e6
NO_TABU = Tabu()

NEIGHBOURHOODS = Parts(
    Neighbourhood("segmentations", segmentations, moves_levels=True),
    Neighbourhood("shifts of changes", shifts_of_changes, moves_levels=True),
    Neighbourhood("blocks of levels", blocks_of_levels, moves_levels=True),
    Neighbourhood("exchanges", exchanges),
    Neighbourhood("swaps", swaps),
    Neighbourhood("swaps off the active set", swaps_off_the_active_set),
    Neighbourhood("swaps by slopes", swaps_by_slopes),
    Neighbourhood("swaps by values", swaps_by_values),
    Neighbourhood("double swaps", double_swaps),
)


class Descent:
    """A descent that remembers the supports it has tried, from one call to the next.

    It stops early when the budget is spent, or the objective falls to ``target``.
    """

    def __init__(
        self,
        subproblems: SupportSolver,
        budget: Budget,
        target: float = -np.inf,
        *,
        is_convex: bool = True,
        chains: Chains | None = None,
    ) -> None:
        self.subproblems, self.budget, self.target = subproblems, budget, target
        # For each support that was tried: its candidate, or the cutoff that it failed to beat.
        self._tried: dict[Support | bytes, Candidate | float] = {}
        self.local_optima: dict[Support, float] = {}
        """The supports from which no move improved, each with the objective that it had then."""
        self.is_convex, self.chains = is_convex, chains
        self._is_on_off = bool(chains and chains.is_on_off)

    def within(self, budget: Budget) -> "Descent":
        """Return a descent with another budget, which shares this one's memory of supports."""
        other = copy.copy(self)
        other.budget = budget
        return other

    def is_done(self, current: Candidate) -> bool:
        """Return whether this point reaches the target, or the budget is spent."""
        return current.objective <= self.target or self.budget.is_spent()

    def descend(self, current: Candidate, tabu: Tabu = NO_TABU) -> Candidate:
        """Take improving moves until no promising one is left, and return the point reached."""
        failures: Counter[int] = Counter()
        while not (self.is_done(current) or self._is_known_optimum(current)):
            barred = tabu._replace(entering=tabu.entering | _given_up(failures))
            position = Position(self.subproblems, current, barred, self.is_convex, self.chains)
            for neighbourhood in NEIGHBOURHOODS:
                if self._is_on_off and not neighbourhood.moves_levels:
                    continue
                if improved := self._try(position, neighbourhood.moves(position), failures):
                    current = improved
                    break
            else:
                if tabu == NO_TABU:
                    self.local_optima[current.support] = current.objective
                break
        return current

    def descend_thoroughly(self, current: Candidate) -> Candidate:
        """Try to replace each entry of the support in turn, and return the best point reached.

        The smallest entries go first. Each drop is solved before the adds are estimated, which
        follows changes of the active set that the estimate of a whole swap misses. Each entry is
        also tried with the opposite sign, where the same support may have another local optimum.
        """
        classes, failures = self.subproblems.classes, Counter[int]()
        tried = set(current.support if self._is_on_off else classes.forced)
        while (waiting := sorted(current.support - tried)) and not self.is_done(current):
            tried.add(leaving := waiting[int(classes.sizes(current.x)[waiting].argmin())])
            found = self._mirrored(current, leaving)
            if not found.beats(current):
                found = self._best_in_place_of(current, leaving, failures)
            if found.beats(current):
                current, tried = found, set(classes.forced) | (found.support - current.support)
        return current

    def after_random_blocks(
        self, current: Candidate, count: int, rng: np.random.Generator
    ) -> Candidate:
        """Return the point after so many random moves of the levels, whatever they cost."""
        for _ in range(count):
            position = Position(self.subproblems, current, NO_TABU, self.is_convex, self.chains)
            for move in blocks_of_levels(position, rng)[:1]:
                current = self._evaluate(current, move, HUGE) or current
        return current

    def _mirrored(self, current: Candidate, member: int) -> Candidate:
        """Solve again with each sign in this class flipped, and return the best point."""
        subproblems, best = self.subproblems, current
        for column in subproblems.classes.columns[member]:
            start = best.x.copy()
            start[column] *= -1
            if subproblems.lower[column] < 0 < subproblems.upper[column] and start[column]:
                found = subproblems.solve(current.support, start, best.multipliers, cutoff=HUGE)
                best = found if found and found.beats(best) else best
        return best

    def _best_in_place_of(
        self, current: Candidate, leaving: int, failures: Counter[int]
    ) -> Candidate:
        """Drop this class, solve the most promising adds, and return the best point seen."""
        subproblems, best = self.subproblems, current
        drop = Move(0.0, frozenset([leaving]), frozenset())
        if not subproblems.classes.admits(drop.apply(current.support)):
            return best
        without = self._evaluate(current, drop, HUGE)
        if without is None or without.is_unbounded:
            return without or best
        tabu, moves = Tabu(drop.leaving | _given_up(failures), shrinking=True), []
        position = Position(subproblems, without, tabu, self.is_convex)
        estimates = position.estimates(LOOSE)
        for ranking in (estimates, by_slopes(subproblems, without, position.model, estimates)):
            moves += rank_moves(position, ranking._replace(swap=ranking.swap + np.inf), _ADDS)
        for move in moves:
            support = move.apply(without.support)
            if self.budget.is_spent() or not subproblems.classes.admits(support):
                continue
            found = self._evaluate(without, move, HUGE)
            gain = without.objective - found.objective if found else 0.0
            if gain < _DISAPPOINTING * -move.estimate:
                failures.update([*move.entering] * _CHANCES)
            best = found if found and found.beats(best) else best
        return best

    def _is_known_optimum(self, current: Candidate) -> bool:
        """Return whether an earlier descent ended on this support, at a point at least as good."""
        known = self.local_optima.get(current.support)
        return known is not None and (
            self.is_convex or current.objective >= known - RESOLUTION * abs(known)
        )

    def _try(
        self, position: Position, moves: list[Move], failures: Counter[int]
    ) -> Candidate | None:
        """Solve the moves in order, and return the improved point, or None if none improved.

        It stops at the first move whose estimate is too poor, given how wrong the estimates have
        been so far. ``failures`` counts the failed moves for each entering class.
        """
        current = origin = position.current
        tries, pessimism = 0, 0.0
        for move in moves:
            if any(failures[member] >= _CHANCES for member in move.entering):
                continue
            if current is not origin:
                # The estimates are stale, but those for unrelated moves are still worth a try.
                if move.estimate >= 0 or move.levels:
                    break
                if not move.applies_to(current.support):
                    continue
            elif tries >= _FEWEST_TRIES and move.estimate > 2 * pessimism:
                break
            if not self.subproblems.classes.admits(move.apply(current.support)):
                continue
            tries += 1
            slack = max(move.estimate, 0.0) if current is origin else 0.0
            candidate = self._evaluate(current, move, current.threshold + slack, position.model)
            if not self.is_convex and not (candidate and candidate.beats(current)):
                failures.update(move.entering)
                failures.update(move.entering - candidate.support if candidate else ())
            if candidate and candidate.beats(current):
                current = candidate
            elif current is not origin:
                break
            elif candidate:
                pessimism = max(pessimism, move.estimate - (candidate.objective - origin.objective))
            if self.budget.is_spent() or current.is_unbounded:
                break
        return None if current is origin else current

    def _evaluate(
        self, near: Candidate, move: Move, cutoff: float, model: LocalModel | None = None
    ) -> Candidate | None:
        """Return the best point on the support to which the move leads from ``near``, if any.

        Only points below ``cutoff`` are looked for. A support that was tried before is not solved
        again.
        """
        support = move.apply(near.support)
        known = self._tried.get(move.levels or support, -np.inf)
        if isinstance(known, Candidate):
            return known
        if known >= cutoff:
            return None
        candidate = None
        for start in self._starts(near.x, move, model) if move.point is None else [move.point]:
            found = self.subproblems.solve(
                support, start, near.multipliers, cutoff=cutoff, as_chosen=self._is_on_off
            )
            candidate = found if found and found.beats(candidate) else candidate
        if len(self._tried) * len(near.x) > _REMEMBERED_VALUES:
            self._tried.clear()
        self._tried[move.levels or support] = candidate or cutoff
        return candidate

    def _starts(self, x: Vector, move: Move, model: LocalModel | None) -> list[Vector]:
        """Return the points from which to solve the support that the move leads to.

        Entering variables take over the values of the leaving ones, which the constraints may need.
        No local solver leaves a saddle. So if ``model`` shows that a variable has a maximum at
        zero, or is flat there as an S-shaped curve is, it begins on each side of that.
        """
        subproblems = self.subproblems
        hands_over = subproblems.problem.row_count and not subproblems.quadratic
        if self.is_convex and not hands_over:
            return [x]
        leaving, entering = map(subproblems.classes.columns_of, (move.leaving, move.entering))
        start = x.copy()
        if hands_over:
            start[entering] = x[leaving].sum() / max(len(entering), 1)
        if self.is_convex or model is None:
            return [start]
        is_flat = (model.diagonal == 0) & subproblems.problem.functions.is_in_nonpolynomial
        is_at_maximum = (model.slopes == 0) & ((model.diagonal < 0) | is_flat) & (start == 0)
        if not len(at_maximum := entering[is_at_maximum[entering]]):
            return [start]
        starts = [start, start.copy()]
        for start, side in zip(starts, (subproblems.upper, subproblems.lower), strict=True):
            start[at_maximum] = np.clip(side[at_maximum], -_OFF_ZERO, _OFF_ZERO)
        return [start for start in starts if start[at_maximum].any()]


def _given_up(failures: Counter[int]) -> Support:
    """Return the indicator classes that have failed too often to be tried again."""
    return frozenset(member for member, count in failures.items() if count >= _CHANCES)
