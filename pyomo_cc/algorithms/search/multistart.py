"""The search from many starts, before the proof and after it."""

import numpy as np

from pyomo_cc.algorithms.run import Run
from pyomo_cc.algorithms.search.descent import Descent
from pyomo_cc.algorithms.search.effort import Effort
from pyomo_cc.algorithms.search.evidence import is_confirmed
from pyomo_cc.algorithms.search.landscape import Landscape
from pyomo_cc.algorithms.search.pacing import pace_of
from pyomo_cc.algorithms.search.planning import Planner
from pyomo_cc.algorithms.search.starts import OPENINGS, Kind, Start, StartingPoint, run_start
from pyomo_cc.algorithms.solution import Agreement
from pyomo_cc.algorithms.supports.candidate import Candidate
from pyomo_cc.algorithms.workers import Workers
from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.numerics.work import SECOND

# The search before the proof: its work in all and for one start, and the agreement that ends it.
_EARLY_WORK, _EARLY_BUDGET, _EARLY_CONFIRMATIONS = 1 * SECOND, 0.25 * SECOND, 2
# Its first two starts only descend. Then their patience grows by this factor.
_EARLY_GROWTH = 3
# The last descent may take this many times the work of a short search.
_LAST_DESCENT = 2


class Multistart:
    """A search in two parts, of which the second builds on the best supports of the first."""

    def __init__(self, run: Run, given: list[StartingPoint], *, is_convex: bool) -> None:
        self._run, start = run, run.prepared.start
        self._landscape = Landscape(run.restrictions, run.settings, start, is_convex=is_convex)
        self._rng, self._given = np.random.default_rng(run.settings.seed), given
        self._elite: list[Candidate] = []

    def search_early(self) -> None:
        """Ever longer walks, until they agree. On an easy landscape that costs next to nothing."""
        if not self._landscape.is_exact:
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
            if len(found) > 1 and is_confirmed(found, _EARLY_CONFIRMATIONS):
                break
            if len(found) >= len(OPENINGS) and incumbent.best is None:
                break  # there may be no point, which only the proof can show
        self._given, self._elite = self._given[:-1], planner.elite

    def search(
        self, first: StartingPoint, effort: Effort, target: float, unlimited: Vector | None = None
    ) -> Agreement | None:
        """From the given points, and then as the planner chooses. Nothing is below ``target``.

        Where no bound will judge the answer, it returns how many starts agree on it.
        """
        run, incumbent, is_convex = self._run, self._run.incumbent, self._landscape.is_convex
        free = None
        if not is_convex and unlimited is not None and run.switches.nonzero(unlimited):
            free = StartingPoint(run.switches.round(unlimited), unlimited)
        planner = Planner(run, self._landscape, [first, *self._given], self._elite, self._rng, free)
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
                    candidate, violation, nearest = outcome.attempt
                    incumbent.offer(candidate, f"start {len(pace.found)}, {start.kind.value}")
                    incumbent.offer_infeasible(violation, nearest)
        if is_convex:
            return None
        if (best := incumbent.best) and not best.is_unbounded:
            end = run.restrictions.work.spent + _LAST_DESCENT * effort.total
            descent = Descent(run.restrictions, end, target, is_convex=False)
            incumbent.offer(descent.descend_thoroughly(best), "last descent")
        return pace.agreement
