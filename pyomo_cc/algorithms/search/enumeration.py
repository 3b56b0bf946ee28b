"""Solves every support, when there are few."""

import itertools
import math

import numpy as np

from pyomo_cc.algorithms.domain.switches import Support, Switches
from pyomo_cc.algorithms.run import Run
from pyomo_cc.algorithms.supports.random_points import random_point
from pyomo_cc.numerics.work import SCREENING, SECOND

# Enumeration is for models on which it takes less than a search, or that have very few supports.
_WORK, _FEW = 1.5 * SECOND, 40
# It gives up when it has cost this many times what was foreseen, or a sample says so.
_OVERRUN, _SAMPLE = 3, 10
# While work is left, a support is tried again from random points: a few times for each local
# optimum that it has shown.
_WORK_ON_RETRIES, _TRIES_PER_OPTIMUM, _MOST_TRIES = 0.6 * SECOND, 4, 12
# Under overlapping limits the supports are found by trial, which is given up after this much.
_WORK_ON_LISTING = 0.15 * SECOND


def solve_all_supports(run: Run, cost: float, *, is_convex: bool) -> bool:
    """Only if that is cheap, at ``cost`` for each. True if all were tried."""
    restrictions, incumbent, work = run.restrictions, run.incumbent, run.restrictions.work
    supports = all_supports(run.switches, max(int(_WORK / cost), _FEW))
    if supports is None:
        return False
    all_of = "the only support" if len(supports) == 1 else f"all {len(supports)} supports"
    incumbent.observer.note(f"Solving {all_of}.")
    rng = np.random.default_rng(run.settings.seed)
    optima: dict[Support, set[float]] = {support: set() for support in supports}
    first, allowed = work.spent, work.spent + _OVERRUN * max(_WORK, cost * len(supports))
    for attempt in range(_MOST_TRIES):
        for done, support in enumerate(supports):
            if run.clock.expired() or work.spent > allowed or incumbent.reaches(-np.inf):
                return attempt > 0
            # From random points a support is dearer than was foreseen, and its value no fact.
            is_slow = (work.spent - first) * len(supports) > _WORK * done and len(supports) > _FEW
            if is_slow and done >= _SAMPLE and not (attempt or is_convex):
                return False
            start, known = random_point(run.problem, incumbent.x, rng), None
            if run.problem.has_many_states and incumbent.best and not attempt:
                start, known = incumbent.x, incumbent.best.multipliers
            # Branching is dear, so it stops where a relaxation is no better than the best point.
            cutoff = incumbent.best.objective if incumbent.best and run.problem.choices else np.inf
            found = restrictions.solve(support, start, known, cutoff=cutoff, exhaustive=True)
            incumbent.offer(found)
            optima[support].add(float(np.float32(found.objective)) if found else np.inf)
        if not attempt:
            incumbent.report("enumeration", incumbent.best)
            allowed = work.spent + _WORK_ON_RETRIES
        if is_convex:
            break
        supports = [s for s in supports if attempt + 1 < _TRIES_PER_OPTIMUM * len(optima[s])]
        supports.sort(key=lambda support: min(optima[support]))
    return True


def all_supports(switches: Switches, most: int) -> list[Support] | None:
    """Supports that between them hold every feasible point; None if that takes more than ``most``.

    Without a magnitude or a price a switch may rest at zero, so none that fits need be left out.
    """
    is_full = (switches.counts(range(len(switches))) > switches.kappa) @ switches.counting > 0
    costs_to_keep = (switches.incidence @ switches.is_dear > 0).tolist()
    is_contested = switches.incidence @ (switches.is_dear | is_full) > 0
    contested = sorted(set(np.flatnonzero(is_contested).tolist()) - switches.forced)
    given = frozenset(range(len(switches))).difference(contested)
    if switches.is_plain:
        places = min(int(switches.kappa[0]) - len(given), len(contested))
        fewest = max(int(switches.at_least[0]) - len(given), 0) if any(costs_to_keep) else places
        sizes = range(max(fewest, 0), places + 1)
        totals = itertools.accumulate(math.comb(len(contested), size) for size in sizes)
        if any(total > most for total in totals):
            return None
        return [given.union(c) for size in sizes for c in itertools.combinations(contested, size)]

    found, pending = [], [(given, 0)]
    for _ in range(int(_WORK_ON_LISTING / SCREENING / (1 + len(contested)))):
        support, first = pending.pop()
        fitting = [
            position
            for position, switch in enumerate(contested)
            if switch not in support
            and (position >= first or not costs_to_keep[switch])
            and _fits(switches, support | {switch})
        ]
        if all(costs_to_keep[contested[at]] for at in fitting) and switches.admits(support):
            found.append(support)
        pending += [(support | {contested[at]}, at + 1) for at in fitting if at >= first]
        if len(found) > most:
            break
        if not pending:
            return found
    return None


def _fits(switches: Switches, support: Support) -> bool:
    return bool((switches.counts(support) <= switches.kappa).all())
