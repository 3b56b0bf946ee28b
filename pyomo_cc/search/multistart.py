"""The search over supports, before the proof and after it.

How many starts go out at a time, with what budget, and when there have been enough.

What a start knows of the earlier ones is fixed by its number, and not by the number of workers.

What the starts so far say of the best point: whether more are likely to beat it.
"""

from functools import cached_property

import numpy as np

from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.numerics.tolerances import RESOLUTION, ROUNDING
from pyomo_cc.numerics.work import WORK_PER_SECOND
from pyomo_cc.problem.indicators import Support
from pyomo_cc.run.run import Run
from pyomo_cc.run.statistics import Agreement
from pyomo_cc.run.workers import Workers
from pyomo_cc.salm.algorithm import Iterate
from pyomo_cc.search.context import SearchContext
from pyomo_cc.search.descent import Descent
from pyomo_cc.search.enumeration import solve_all_supports
from pyomo_cc.search.local_search import round_point
from pyomo_cc.search.planning import Effort, Planner
from pyomo_cc.search.salm_starts import chosen_by, from_own_point
from pyomo_cc.search.starts import CONSTRUCTIONS, INDEPENDENT, Kind, Outcome, Start, run_start
from pyomo_cc.search.unlimited import UnlimitedSolution
from pyomo_cc.supports.candidate import Candidate, StartingPoint

# The search before the proof: its work in all and for one start, and the agreement that ends it.
_EARLY_WORK, _EARLY_BUDGET, _EARLY_CONFIRMATIONS = 1 * WORK_PER_SECOND, 0.25 * WORK_PER_SECOND, 2
# Its first two starts only descend. Then their patience grows by this factor.
_EARLY_GROWTH = 3
# The last descent may take this many times the work of a short search.
_LAST_DESCENT = 2


class Multistart:
    """The stages of the search. Each builds on the best supports of those before it."""

    def __init__(
        self, run: Run, given: list[StartingPoint], unlimited: UnlimitedSolution, *, is_convex: bool
    ) -> None:
        self._run, self._given, self._unlimited = run, given, unlimited
        self._context = SearchContext(run, is_convex=is_convex)
        self._rng, self._is_complete = np.random.default_rng(run.settings.seed), False
        self._elite: list[Candidate] = []
        self.history: tuple[Iterate, ...] = ()
        self.agreement: Agreement | None = None
        """Where no bound will judge the answer, how many starts agree on it."""

    @cached_property
    def effort(self) -> Effort:
        return Effort.suited_to(self._run, is_convex=self._context.is_convex)

    def walk(self) -> None:
        """Ever longer walks, until they agree. On an easy landscape that costs next to nothing."""
        if not (self._context.is_exact and self._unlimited.breaks_limits(self._run.classes)):
            return
        run, incumbent = self._run, self._run.incumbent
        planner = Planner(run, self._context, self._given[-1:], self._elite, self._rng)
        found: list[Candidate | None] = []
        work = 0.0
        while work < _EARLY_WORK and not (run.clock.expired() or incumbent.reaches(-np.inf)):
            seed = run.settings.seed, len(found), 1
            patience = int(_EARLY_GROWTH ** (len(found) - 2))
            start = Start(seed, *planner.plan(), patience, _EARLY_BUDGET, -np.inf)
            (candidate, violation, nearest), spent = run_start(self._context, start)
            is_better = candidate is not None and candidate.beats(incumbent.best)
            incumbent.offer(candidate, "tabu search" if is_better else None)
            incumbent.offer_infeasible(violation, nearest)
            planner.record(start.kind, candidate)
            found.append(candidate)
            work += spent
            run.stats.starts += 1
            if len(found) > 1 and is_confirmed(found, _EARLY_CONFIRMATIONS):
                break
            if len(found) >= len(CONSTRUCTIONS) and incumbent.best is None:
                break  # there may be no point, which only the proof can show
        self._given, self._elite = self._given[:-1], planner.elite

    def enumerate(self) -> None:
        run, is_convex = self._run, self._context.is_convex
        if solve_all_supports(run, self.effort.per_support, is_convex=is_convex):
            self._is_complete = is_convex and bool(run.incumbent.best) and not run.resources.nlp
            if is_convex or not run.settings.starts:
                self.effort = self.effort.after_enumeration()

    def salm(self) -> None:
        run = self._run
        if not self._is_complete:
            self.history = from_own_point(run, self._unlimited)
            support, x = chosen_by(run.problem, run.classes, self.history[-1])
            self._given = [round_point(run, "SALM", x, support), *self._given]

    def from_many_starts(self, target: float) -> None:
        """From the given points, and then as the planner chooses. Nothing is below ``target``."""
        if self._is_complete:
            return
        run, incumbent, is_convex = self._run, self._run.incumbent, self._context.is_convex
        effort, x, free = self.effort, self._unlimited.x, None
        if not is_convex and run.classes.nonzero(x):
            free = StartingPoint(run.classes.round(x), x)
        planner = Planner(run, self._context, self._given, self._elite, self._rng, free)
        planner.record(Kind.GIVEN, incumbent.best)
        pace, starts = pace_of(run, planner, effort, target, is_convex=is_convex), list[Start]()
        with Workers(run_start, self._context, run.resources.executor, run.clock) as workers:
            while not incumbent.reaches(target) and (allowed := pace.allowed()) > len(pace.found):
                while len(starts) < allowed and not run.clock.expired():
                    starts.append(pace.start(len(starts)))
                    workers.submit(starts[-1])
                if len(pace.found) == len(starts):
                    break
                start, outcome = starts[len(pace.found)], workers.next_result()
                pace.record(start, outcome)
                if outcome:
                    run.stats.starts += 1
                    candidate, violation, nearest = outcome.attempt
                    incumbent.offer(candidate, f"start {len(pace.found)}, {start.kind.value}")
                    incumbent.offer_infeasible(violation, nearest)
        if is_convex:
            return
        if (best := incumbent.best) and not best.is_unbounded:
            end = run.subproblems.work.spent + _LAST_DESCENT * effort.total
            descent = Descent(run.subproblems, end, target, is_convex=False)
            incumbent.offer(descent.descend_thoroughly(best), "last descent")
            self.agreement = pace.agreement


# If their number is given, so many starts go out at once, and two for each that returns.
_FIRST_IN_FLIGHT = 16
_MOST_STARTS = 48
# On a convex model, more starts would hardly find anything new once so many agree.
_CONFIRMATIONS = 6
# On any other, the first starts only descend, one at a time, until so many count as evidence.
_WITNESSES = 3


class Pace:
    """As many as the user asks for."""

    def __init__(self, run: Run, planner: Planner, effort: Effort, target: float) -> None:
        self._run, self._planner, self._effort, self._target = run, planner, effort, target
        self._evidence, self._work = Consensus(run), 0.0
        self.found: list[Candidate | None] = []
        self._searched: set[Support] = set()

    @property
    def agreement(self) -> Agreement:
        return self._evidence.agreement

    def allowed(self) -> int:
        """How many starts may have gone out by now. The search ends when all those are back."""
        return min(_FIRST_IN_FLIGHT + 2 * len(self.found), self._run.settings.starts or 0)

    def start(self, number: int) -> Start:
        budget = self._total() / (self._effort.rounds * self._effort.round_size)
        seed = self._run.settings.seed, number
        plan, searched = self._planner.plan(), frozenset(self._searched)
        return Start(seed, *plan, self._effort.patience, budget, self._target, (), searched)

    def record(self, start: Start, outcome: Outcome | None) -> None:
        """Before the incumbent hears of it. There is no outcome if the clock cut it off."""
        self.found.append(outcome.attempt.candidate if outcome else None)
        if outcome:
            self._work += outcome.work
            if start.patience and (found := self.found[-1]):
                self._searched.add(found.support)
            self._planner.record(start.kind, self.found[-1])
            self._evidence.record(start, self.found[-1])

    def _total(self) -> float:
        return self._effort.total + self._effort.on_dissent

    def _with_its_round(self, first: int = 0) -> int:
        done, size = len(self.found), self._effort.round_size
        return min(done + size - (done - first) % size, _MOST_STARTS)


class UntilConfirmed(Pace):
    """Rounds, until they agree or the work is spent."""

    _before: Candidate | None = None

    def allowed(self) -> int:
        done, best = len(self.found), self._run.incumbent.best
        if not done:
            return 1  # the others need not search again around the point at which it ends
        if done % self._effort.round_size == 0:
            # A round that found something earns the search a longer run.
            is_spent = self._work > self._total() * (1 if best is self._before else 2)
            if done and (is_spent or is_confirmed(self.found, _CONFIRMATIONS)):
                return done
            self._before = best
        return self._with_its_round()


class OnEvidence(Pace):
    """Short starts, and then rounds for as long as their dissent has earned work."""

    _scouts = 0

    def allowed(self) -> int:
        done = len(self.found)
        if self._is_scouting():
            self._scouts = done + 1
            return self._scouts
        is_spent = self._work > self._total() * (1 if self._run.incumbent.best else 2)
        agreeing, starts = self.agreement
        is_spent |= agreeing >= _CONFIRMATIONS + (starts - agreeing) // 2
        return done if is_spent else self._with_its_round(self._scouts)

    def start(self, number: int) -> Start:
        if not self._is_scouting():
            return super().start(number)
        kind, point = self._planner.plan(independent=True)
        optima = tuple((known.support, known.objective) for known in self.found if known)
        seed, budget = (self._run.settings.seed, number), self._effort.per_scout
        return Start(seed, kind, point, 0, budget, self._target, optima)

    def _is_scouting(self) -> bool:
        is_unheard = self._planner.has_given or not self._planner.has_drawn
        return is_unheard or self.agreement.starts < _WITNESSES

    def _total(self) -> float:
        return self._effort.total + self._effort.on_dissent * self._evidence.dissent


def pace_of(run: Run, planner: Planner, effort: Effort, target: float, *, is_convex: bool) -> Pace:
    adaptive = UntilConfirmed if is_convex else OnEvidence
    return (Pace if run.settings.starts else adaptive)(run, planner, effort, target)


# A start that ends this far from the best, as a share of that, disagrees in full.
_FAR = 1e-2


class Consensus:
    """On a model that is not convex, from the starts that owe nothing to each other."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._values: list[float] = []

    def record(self, start: Start, found: Candidate | None) -> None:
        """Before the incumbent hears of it."""
        best, classes = self._run.incumbent.best, self._run.classes
        has_stayed = found and best and start.point.support == found.support == best.support
        if start.kind in INDEPENDENT or (start.kind is Kind.GIVEN and not has_stayed):
            # With nothing switched on, prices often vanish, and any start may be caught there.
            is_caught = found and found.support <= classes.forced and len(classes) > 0
            self._values.append(found.objective if found and not is_caught else np.inf)

    def _distances(self) -> Vector:
        best = self._run.incumbent.best
        if best is None or best.is_unbounded:
            return np.ones(len(self._values))
        # Whether or not the objective's constant belongs to its size, the smaller is the safer.
        presolved = self._run.presolved
        far = presolved.fall(best.objective, _FAR * abs(presolved.objective(best.objective)))
        far = min(far, _FAR * abs(best.objective))
        excess = np.array(self._values) - best.objective - 10 * ROUNDING
        return np.sort(np.clip(excess / (far + ROUNDING), 0.0, 1.0))

    @property
    def dissent(self) -> float:
        """From zero to one. The start that came nearest cannot vouch for itself."""
        others = self._distances()[1:]
        return float(others.mean()) if len(others) else 1.0

    @property
    def agreement(self) -> Agreement:
        """To a tenth of what counts as far."""
        return Agreement(int((self._distances() <= 1 / 10).sum()), len(self._values))


def is_confirmed(found: list[Candidate | None], confirmations: int) -> bool:
    """On a convex model: all starts agree, or so many that more would hardly find anything new."""
    values = [c.objective for c in found if c and not c.is_unbounded]
    best = min(values, default=0.0)
    margin = 10 * (RESOLUTION * min(abs(best), 1.0) + ROUNDING)
    agreeing = sum(value <= best + margin for value in values)
    return agreeing >= min(len(found), confirmations + (len(found) - agreeing) // 2)
