"""Rounds of starts, until enough of them agree on the best support."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_cc.algorithms.run import Run
from pyomo_cc.algorithms.search.landscape import Landscape
from pyomo_cc.algorithms.search.planning import Planner
from pyomo_cc.algorithms.search.starts import OPENINGS, Kind, Start, StartingPoint, run_start
from pyomo_cc.algorithms.supports.candidate import Candidate
from pyomo_cc.algorithms.workers import Workers
from pyomo_cc.numerics.tolerances import RESOLUTION, ROUNDING
from pyomo_cc.numerics.work import EVALUATION, SECOND

# What a start knows of the earlier ones is fixed by its number, and not by the number of workers.
# Starts go out in rounds. If their number is given, many go out, and two for each that returns.
_ROUND, _FIRST_IN_FLIGHT = 4, 16
_MOST_STARTS = 48
# After this many starts that agree, more would hardly find anything new.
_CONFIRMATIONS = 6
# The search may solve this many supports, within the bounds below, in this many rounds.
_SUPPORTS, _ROUNDS = 5000, 3
_LEAST_WORK, _MOST_WORK = 4 * SECOND, 9 * SECOND
# Magnitudes under a budget make a knapsack problem, which has many more local optima.
_LEAST_WORK_WITH_MAGNITUDES = 7 * SECOND
# With states a support is dear, and its estimates are good. The search may then solve this many,
# and more for each doubling of the decisions.
_SUPPORTS_WITH_STATES, _SUPPORTS_PER_DECISION, _LEAST_WORK_WITH_STATES = 10, 10, 0.3 * SECOND
# A start ends after this many failed perturbations, and one more per entry, up to the most.
_LEAST_PATIENCE, _MOST_PATIENCE = 8, 38
# The share of its work that the search keeps when every support has been tried.
_AFTER_ENUMERATION = 0.02
# And where the tree, which decides integers and supports together, is the better search.
_BESIDE_THE_TREE = 0.25
# The search before the proof: its work in all and for one start, and the agreement that ends it.
_EARLY_WORK, _EARLY_BUDGET, _EARLY_CONFIRMATIONS = 1 * SECOND, 0.25 * SECOND, 2
# Its first two starts only descend. Then their patience grows by this factor.
_EARLY_GROWTH = 3


class Effort(NamedTuple):
    """In units of work."""

    per_support: float
    total: float
    patience: int
    round_size: int = _ROUND
    rounds: int = _ROUNDS
    """That the total is shared among."""

    @classmethod
    def suited_to(cls, run: Run) -> Effort:
        """From the work of solving the incumbent's support anew."""
        problem, x = run.problem, run.incumbent.x
        trial, support = run.restrictions.fork(), run.switches.round(x)
        trial.solve(support, x if problem.has_many_states else problem.clip(x * problem.is_state))
        cost = max(trial.work.spent, EVALUATION)
        if problem.has_many_states:
            supports = _SUPPORTS_WITH_STATES + _SUPPORTS_PER_DECISION * np.log2(2 + len(support))
            return cls(cost, max(supports * cost, _LEAST_WORK_WITH_STATES), _LEAST_PATIENCE, 2, 1)
        least = _LEAST_WORK_WITH_MAGNITUDES if run.switches.magnitudes.any() else _LEAST_WORK
        total = float(np.clip(_SUPPORTS * cost, least, _MOST_WORK))
        return cls(cost, total, min(_LEAST_PATIENCE + len(support), _MOST_PATIENCE))

    def after_enumeration(self) -> Effort:
        """All that is left to find is another local optimum on some support."""
        return self._replace(total=self.total * _AFTER_ENUMERATION)

    def beside_the_tree(self) -> Effort:
        return self._replace(total=self.total * _BESIDE_THE_TREE, rounds=1)


class Multistart:
    """A search in two parts, of which the second builds on the best supports of the first."""

    def __init__(self, run: Run, given: list[StartingPoint], *, is_convex: bool) -> None:
        self._run, self._landscape = run, Landscape(run.restrictions, is_convex=is_convex)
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
            if len(found) > 1 and _is_confirmed(found, _EARLY_CONFIRMATIONS):
                break
            if len(found) >= len(OPENINGS) and incumbent.best is None:
                break  # there may be no point, which only the proof can show
        self._given, self._elite = self._given[:-1], planner.elite

    def search(self, first: StartingPoint, effort: Effort, target: float) -> None:
        """From the given points, and then as the planner chooses. Nothing is below ``target``."""
        run, settings, incumbent = self._run, self._run.settings, self._run.incumbent
        planner = Planner(run, self._landscape, [first, *self._given], self._elite, self._rng)
        planner.record(Kind.GIVEN, incumbent.best)
        starts: list[Start] = []
        found: list[Candidate | None] = []
        work, before, most = 0.0, incumbent.best, settings.starts or _MOST_STARTS
        budget = effort.total / (effort.rounds * effort.round_size)
        with Workers(run_start, self._landscape, run.resources.executor, run.clock) as workers:
            while len(found) < most and not incumbent.reaches(target):
                allowed = _FIRST_IN_FLIGHT + 2 * len(found)
                if settings.starts is None:
                    allowed = (len(found) // effort.round_size + 1) * effort.round_size
                while len(starts) < min(allowed, most) and not run.clock.expired():
                    seed = settings.seed, len(starts)
                    starts.append(Start(seed, *planner.plan(), effort.patience, budget, target))
                    workers.submit(starts[-1])
                if len(found) == len(starts):
                    break
                outcome = workers.next_result()
                found.append(outcome.attempt.candidate if outcome else None)
                if outcome:
                    (candidate, violation, nearest), work = outcome.attempt, work + outcome.work
                    incumbent.offer(candidate, f"start {len(found)}")
                    incumbent.offer_infeasible(violation, nearest)
                    planner.record(starts[len(found) - 1].kind, candidate)
                if settings.starts is None and len(found) == len(starts):
                    # A round that found something earns the search a longer run.
                    is_spent = work > effort.total * (1 if incumbent.best is before else 2)
                    if is_spent or _is_confirmed(found, _CONFIRMATIONS):
                        break
                    before = incumbent.best


def _is_confirmed(found: list[Candidate | None], confirmations: int) -> bool:
    """All the starts agree, or so many that more would hardly find anything new."""
    values = [c.objective for c in found if c and not c.is_unbounded]
    best = min(values, default=0.0)
    margin = 10 * (RESOLUTION * min(abs(best), 1.0) + ROUNDING)
    agreeing = sum(value <= best + margin for value in values)
    return agreeing >= min(len(found), confirmations + (len(found) - agreeing) // 2)
