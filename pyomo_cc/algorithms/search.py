"""The default preset's search over supports: enumeration if they are few, else restarts."""

from concurrent.futures import Executor

import numpy as np

from pyomo_cc.algorithms.enumeration import all_supports
from pyomo_cc.algorithms.incumbent import Incumbent
from pyomo_cc.algorithms.restriction import Candidate, Restrictions
from pyomo_cc.algorithms.settings import Settings
from pyomo_cc.algorithms.starts import Start, random_point, run_starts
from pyomo_cc.algorithms.switches import Support, Switches
from pyomo_cc.problem.matrices import Vector

# Effort is counted in the subsolvers' estimated microseconds, never by the clock.
_ENUMERATION_WORK = 400_000
_ROUND = 4
_MOST_STARTS = 48
_CONFIRMATIONS = 6


def enumerate_supports(
    restrictions: Restrictions, incumbent: Incumbent, cost: float, convex: bool
) -> bool:
    """Solve every support if that is cheap; ``cost`` is the work for one. True if all were decided."""
    switches, clock = restrictions.switches, restrictions.solver.clock
    supports = all_supports(switches, max(int(_ENUMERATION_WORK / cost), 40))
    if supports is None:
        return False
    incumbent.observer.note(f"Solving all {len(supports)} supports.")
    rng, undecided = np.random.default_rng(0), restrictions.undecided
    # Without convexity a support can hold several local optima.
    tries = 1 if convex else int(np.clip(_ENUMERATION_WORK / cost / max(len(supports), 1), 1, 12))
    allowed = restrictions.work + 10 * max(_ENUMERATION_WORK, cost * len(supports))
    for attempt in range(tries):
        for support in supports:
            if clock.expired() or restrictions.work > allowed:
                return False
            start = (
                incumbent.x if convex else random_point(restrictions.problem, rng, 1 + attempt % 3)
            )
            incumbent.offer(restrictions.solve(support, start, exhaustive=True))
    incumbent.report("enumeration", incumbent.best)
    return restrictions.undecided == undecided


def restart(
    restrictions: Restrictions,
    incumbent: Incumbent,
    seeds: list[tuple[Support, Vector]],
    cost: float,
    settings: Settings,
    executor: Executor | None,
) -> None:
    """Search from the seeds and from other supports, until enough starts agree on the best.

    The rounds have a fixed size, so that the answer does not depend on the number of workers.
    """
    switches, clock = restrictions.switches, restrictions.solver.clock
    total = float(np.clip(10_000 * cost, 3e6, 9e6))
    size = len(switches.round(incumbent.x))
    patience, rng = 8 + min(size, 30), np.random.default_rng(settings.seed)
    found: list[Candidate] = []
    begun, work, most = 0, 0.0, settings.starts or _MOST_STARTS
    while begun < most and not clock.expired():
        starts = []
        for number in range(begun, min(begun + _ROUND, most)):
            support: Support | None = None
            x = incumbent.x
            if number < len(seeds):
                support, x = seeds[number]
            elif found and number % _ROUND:
                support, x = _crossed(switches, found, rng)
            starts.append(
                Start((settings.seed, number), support, x, patience, total / (3 * _ROUND))
            )
        for outcome in run_starts(restrictions, starts, executor):
            begun, work = begun + 1, work + outcome.work
            incumbent.offer(outcome.candidate, f"start {begun}")
            incumbent.offer_infeasible(*outcome.least_violation)
            found += [outcome.candidate] if outcome.candidate else []
        if settings.starts is None and (work > total or _is_confirmed(found, begun)):
            break


def _is_confirmed(found: list[Candidate], starts: int) -> bool:
    """All the starts agree, or so many that more would hardly find anything new."""
    best = min((candidate.objective for candidate in found), default=0.0)
    agreeing = sum(c.objective <= best + 1e-5 * min(abs(best), 1.0) + 1e-13 for c in found)
    return agreeing >= min(starts, _CONFIRMATIONS + (starts - agreeing) // 2)


def _crossed(
    switches: Switches, found: list[Candidate], rng: np.random.Generator
) -> tuple[Support, Vector]:
    """What two of the best supports share, and a random choice of what they do not."""
    distinct = sorted({c.support: c for c in found}.values(), key=lambda c: c.objective)[:6]
    first, second = (distinct[at] for at in np.resize(rng.permutation(len(distinct)), 2))
    others = rng.permutation(sorted(first.support ^ second.support)).tolist()
    wanted = sorted(first.support & second.support) + others
    size = max(len(first.support), len(second.support))
    return switches.fill(wanted[:size], wanted), (first.x + second.x) / 2
