"""Rounds of starts, until enough of them agree on the best support."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_cc.algorithms.run import Run
from pyomo_cc.algorithms.search.starts import Start, StartingPoint, run_starts
from pyomo_cc.algorithms.supports.restriction import Candidate
from pyomo_cc.algorithms.supports.switches import Switches
from pyomo_cc.numerics.tolerances import RESOLUTION, ROUNDING
from pyomo_cc.numerics.work import EVALUATION, SECOND

# Rounds have a fixed size, so that the answer does not depend on the number of workers.
_ROUND = 4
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
# Parents are drawn from this many of the best supports.
_ELITE = 6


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


def multistart(run: Run, given: list[StartingPoint], effort: Effort, target: float) -> None:
    """From the given points, from random supports and by crossover. Nothing is below ``target``."""
    settings, incumbent = run.settings, run.incumbent
    rng = np.random.default_rng(settings.seed)
    found: list[Candidate] = []
    begun, work, most = 0, 0.0, settings.starts or _MOST_STARTS
    size = effort.round_size if settings.starts is None else _ROUND
    budget = effort.total / (effort.rounds * effort.round_size)
    while begun < most and not (run.clock.expired() or incumbent.reaches(target)):
        starts, before = [], incumbent.best
        for number in range(begun, min(begun + size, most)):
            point = given[number] if number < len(given) else StartingPoint(None, incumbent.x)
            if found and number % _ROUND:
                point = crossover(run.switches, found, rng)
            starts.append(Start((settings.seed, number), point, effort.patience, budget, target))
        for (candidate, violation, nearest), spent in run_starts(
            run.restrictions, starts, run.resources.executor
        ):
            begun, work = begun + 1, work + spent
            incumbent.offer(candidate, f"start {begun}")
            incumbent.offer_infeasible(violation, nearest)
            found += [candidate] if candidate and not candidate.is_unbounded else []
            if incumbent.reaches(target):
                break
        # A round that found something earns the search a longer run.
        is_spent = work > effort.total * (1 if incumbent.best is before else 2)
        if settings.starts is None and (is_spent or _is_confirmed(found, begun)):
            break


def _is_confirmed(found: list[Candidate], starts: int) -> bool:
    """All the starts agree, or so many that more would hardly find anything new."""
    best = min((candidate.objective for candidate in found), default=0.0)
    margin = 10 * (RESOLUTION * min(abs(best), 1.0) + ROUNDING)
    agreeing = sum(candidate.objective <= best + margin for candidate in found)
    return agreeing >= min(starts, _CONFIRMATIONS + (starts - agreeing) // 2)


def crossover(
    switches: Switches, found: list[Candidate], rng: np.random.Generator
) -> StartingPoint:
    """What two of the best supports share, and a random choice of what they do not."""
    distinct = sorted({c.support: c for c in found}.values(), key=lambda c: c.objective)[:_ELITE]
    first, second = (distinct[at] for at in np.resize(rng.permutation(len(distinct)), 2))
    first = distinct[0] if rng.random() < 0.5 else first
    others = rng.permutation(sorted(first.support ^ second.support)).tolist()
    wanted = sorted(first.support & second.support) + others
    size = max(len(first.support), len(second.support))
    return StartingPoint(switches.fill(wanted[:size], wanted), (first.x + second.x) / 2)
