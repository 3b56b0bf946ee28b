"""The search over supports, before the proof and after it."""

from functools import cached_property

import numpy as np

from pyomo_cc.algorithms.multistart.effort import Effort
from pyomo_cc.algorithms.multistart.evidence import is_confirmed
from pyomo_cc.algorithms.multistart.pacing import pace_of
from pyomo_cc.algorithms.multistart.planning import Planner
from pyomo_cc.algorithms.multistart.starts import (
    CONSTRUCTIONS,
    Kind,
    Start,
    StartingPoint,
    run_start,
)
from pyomo_cc.algorithms.run import Run
from pyomo_cc.algorithms.salm.algorithm import Iterate
from pyomo_cc.algorithms.salm.restarts import chosen_by, from_own_point
from pyomo_cc.algorithms.search.descent import Descent
from pyomo_cc.algorithms.search.enumeration import solve_all_supports
from pyomo_cc.algorithms.search.rounding import round_point
from pyomo_cc.algorithms.solution import Agreement
from pyomo_cc.algorithms.supports.candidate import Candidate
from pyomo_cc.algorithms.supports.unlimited import Unlimited
from pyomo_cc.algorithms.surrogate.landscape import Landscape
from pyomo_cc.algorithms.workers import Workers
from pyomo_cc.numerics.work import SECOND

# The search before the proof: its work in all and for one start, and the agreement that ends it.
_EARLY_WORK, _EARLY_BUDGET, _EARLY_CONFIRMATIONS = 1 * SECOND, 0.25 * SECOND, 2
# Its first two starts only descend. Then their patience grows by this factor.
_EARLY_GROWTH = 3
# The last descent may take this many times the work of a short search.
_LAST_DESCENT = 2


class Multistart:
    """The stages of the search. Each builds on the best supports of those before it."""

    def __init__(
        self, run: Run, given: list[StartingPoint], unlimited: Unlimited, *, is_convex: bool
    ) -> None:
        self._run, self._given, self._unlimited = run, given, unlimited
        self._landscape = Landscape(run, is_convex=is_convex)
        self._rng, self._is_complete = np.random.default_rng(run.settings.seed), False
        self._elite: list[Candidate] = []
        self.history: tuple[Iterate, ...] = ()
        self.agreement: Agreement | None = None
        """Where no bound will judge the answer, how many starts agree on it."""

    @cached_property
    def effort(self) -> Effort:
        return Effort.suited_to(self._run, is_convex=self._landscape.is_convex)

    def walk(self) -> None:
        """Ever longer walks, until they agree. On an easy landscape that costs next to nothing."""
        if not (self._landscape.is_exact and self._unlimited.breaks_limits(self._run.switches)):
            return
        run, incumbent = self._run, self._run.incumbent
        planner = Planner(run, self._landscape, self._given[-1:], self._elite, self._rng)
        found: list[Candidate | None] = []
        work = 0.0
        while work < _EARLY_WORK and not (run.clock.expired() or incumbent.reaches(-np.inf)):
            seed = run.settings.seed, len(found), 1
            patience = int(_EARLY_GROWTH ** (len(found) - 2))
            start = Start(seed, *planner.plan(), patience, _EARLY_BUDGET, -np.inf)
            (candidate, violation, nearest), spent = run_start(self._landscape, start)
            is_better = candidate is not None and candidate.beats(incumbent.best)
            incumbent.offer(candidate, "tabu search" if is_better else None)
            incumbent.offer_infeasible(violation, nearest)
            planner.record(start.kind, candidate)
            found.append(candidate)
            work += spent
            run.ledger.starts += 1
            if len(found) > 1 and is_confirmed(found, _EARLY_CONFIRMATIONS):
                break
            if len(found) >= len(CONSTRUCTIONS) and incumbent.best is None:
                break  # there may be no point, which only the proof can show
        self._given, self._elite = self._given[:-1], planner.elite

    def enumerate(self) -> None:
        run, is_convex = self._run, self._landscape.is_convex
        if solve_all_supports(run, self.effort.per_support, is_convex=is_convex):
            self._is_complete = is_convex and bool(run.incumbent.best) and not run.resources.nlp
            if is_convex or not run.settings.starts:
                self.effort = self.effort.after_enumeration()

    def salm(self) -> None:
        run = self._run
        if not self._is_complete:
            self.history = from_own_point(run, self._unlimited)
            support, x = chosen_by(run.problem, run.switches, self.history[-1])
            self._given = [round_point(run, "SALM", x, support), *self._given]

    def from_many_starts(self, target: float) -> None:
        """From the given points, and then as the planner chooses. Nothing is below ``target``."""
        if self._is_complete:
            return
        run, incumbent, is_convex = self._run, self._run.incumbent, self._landscape.is_convex
        effort, x, free = self.effort, self._unlimited.x, None
        if not is_convex and run.switches.nonzero(x):
            free = StartingPoint(run.switches.round(x), x)
        planner = Planner(run, self._landscape, self._given, self._elite, self._rng, free)
        planner.record(Kind.GIVEN, incumbent.best)
        pace, starts = pace_of(run, planner, effort, target, is_convex=is_convex), list[Start]()
        with Workers(run_start, self._landscape, run.resources.executor, run.clock) as workers:
            while not incumbent.reaches(target) and (allowed := pace.allowed()) > len(pace.found):
                while len(starts) < allowed and not run.clock.expired():
                    starts.append(pace.start(len(starts)))
                    workers.submit(starts[-1])
                if len(pace.found) == len(starts):
                    break
                start, outcome = starts[len(pace.found)], workers.next_result()
                pace.record(start, outcome)
                if outcome:
                    run.ledger.starts += 1
                    candidate, violation, nearest = outcome.attempt
                    incumbent.offer(candidate, f"start {len(pace.found)}, {start.kind.value}")
                    incumbent.offer_infeasible(violation, nearest)
        if is_convex:
            return
        if (best := incumbent.best) and not best.is_unbounded:
            end = run.restrictions.work.spent + _LAST_DESCENT * effort.total
            descent = Descent(run.restrictions, end, target, is_convex=False)
            incumbent.offer(descent.descend_thoroughly(best), "last descent")
            self.agreement = pace.agreement
