"""Rounds of starts, until enough of them agree on the best support."""

from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from pyomo_cc.algorithms.incumbent import Incumbent
from pyomo_cc.algorithms.search.starts import Start, run_starts
from pyomo_cc.algorithms.settings import Settings
from pyomo_cc.algorithms.supports.restriction import Candidate, Restrictions
from pyomo_cc.algorithms.supports.switches import Support, Switches
from pyomo_cc.numerics.matrices import Vector

# Rounds have a fixed size, so that the answer does not depend on the number of workers.
_ROUND = 4
_MOST_STARTS = 48
_CONFIRMATIONS = 6


class StartingPoint(NamedTuple):
    support: Support | None
    """None for a random one."""
    x: Vector


class Effort(NamedTuple):
    """Counted in the subsolvers' estimated microseconds, never by the clock."""

    per_support: float
    total: float
    patience: int

    @classmethod
    def suited_to(cls, restrictions: Restrictions, x: Vector) -> "Effort":
        """From the work of solving the support nearest to ``x`` from scratch."""
        before, support = restrictions.work, restrictions.switches.round(x)
        restrictions.solve(support, restrictions.problem.clip(np.zeros(len(x))))
        cost = max(restrictions.work - before, 50.0)
        # Magnitudes under a budget make a knapsack problem, which has many more local optima.
        least = 7e6 if restrictions.switches.magnitudes.any() else 4e6
        return cls(cost, float(np.clip(5000 * cost, least, 9e6)), 8 + min(len(support), 30))


def restart(
    restrictions: Restrictions,
    incumbent: Incumbent,
    seeds: list[StartingPoint],
    effort: Effort,
    target: float,
    settings: Settings,
    executor: Executor | None,
) -> None:
    """From the seeds, from random supports and from crossings. Nothing is below ``target``."""
    rng = np.random.default_rng(settings.seed)
    found: list[Candidate] = []
    begun, work, most = 0, 0.0, settings.starts or _MOST_STARTS
    while begun < most and not (restrictions.solver.clock.expired() or incumbent.reaches(target)):
        starts, before = [], incumbent.best
        for number in range(begun, min(begun + _ROUND, most)):
            seed = seeds[number] if number < len(seeds) else StartingPoint(None, incumbent.x)
            if found and number % _ROUND:
                seed = _crossed(restrictions.switches, found, rng)
            budget = effort.total / (3 * _ROUND)
            starts.append(Start((settings.seed, number), *seed, effort.patience, budget, target))
        for outcome in run_starts(restrictions, starts, executor):
            begun, work = begun + 1, work + outcome.work
            incumbent.offer(outcome.candidate, f"start {begun}")
            incumbent.offer_infeasible(*outcome.least_violation)
            found += [outcome.candidate] if outcome.candidate else []
            if incumbent.reaches(target):
                break
        spent = work > effort.total * (1 if incumbent.best is before else 2)
        if settings.starts is None and (spent or _is_confirmed(found, begun)):
            break


def _is_confirmed(found: list[Candidate], starts: int) -> bool:
    """All the starts agree, or so many that more would hardly find anything new."""
    best = min((candidate.objective for candidate in found), default=0.0)
    agreeing = sum(c.objective <= best + 1e-5 * min(abs(best), 1.0) + 1e-13 for c in found)
    return agreeing >= min(starts, _CONFIRMATIONS + (starts - agreeing) // 2)


def _crossed(switches: Switches, found: list[Candidate], rng: np.random.Generator) -> StartingPoint:
    """What two of the best supports share, and a random choice of what they do not."""
    distinct = sorted({c.support: c for c in found}.values(), key=lambda c: c.objective)[:6]
    first, second = (distinct[at] for at in np.resize(rng.permutation(len(distinct)), 2))
    first = distinct[0] if rng.random() < 0.5 else first
    others = rng.permutation(sorted(first.support ^ second.support)).tolist()
    wanted = sorted(first.support & second.support) + others
    size = max(len(first.support), len(second.support))
    return StartingPoint(switches.fill(wanted[:size], wanted), (first.x + second.x) / 2)
