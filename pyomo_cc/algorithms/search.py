"""The default preset's search over supports: enumeration if they are few, else restarts."""

from concurrent.futures import Executor

import numpy as np

from pyomo_cc.algorithms.enumeration import all_supports
from pyomo_cc.algorithms.incumbent import Incumbent
from pyomo_cc.algorithms.restriction import Candidate, Restrictions, UnboundedError
from pyomo_cc.algorithms.settings import Settings
from pyomo_cc.algorithms.starts import Start, random_point, run_starts
from pyomo_cc.algorithms.switches import Support
from pyomo_cc.problem.matrices import Vector

# Effort is counted in the subsolvers' estimated microseconds, never by the clock.
_ENUMERATION_WORK = 400_000
_ROUND = 4
_MOST_STARTS = 48
_CONFIRMATIONS = 5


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
    """Search from the seeds and from random supports, until enough starts agree on the best.

    The rounds have a fixed size, so that the answer does not depend on the number of workers.
    """
    total = float(np.clip(5000 * cost, 1e6, 8e6))
    size = len(
        incumbent.best.support if incumbent.best else restrictions.switches.round(incumbent.x)
    )
    patience = 8 + min(size, 30)
    found: list[Candidate] = []
    begun, work = 0, 0.0
    while begun < (settings.starts or _MOST_STARTS) and not restrictions.solver.clock.expired():
        numbers = range(begun, settings.starts or begun + _ROUND)
        origins = [seeds[n] if n < len(seeds) else (None, incumbent.x) for n in numbers]
        if begun and incumbent.best:
            origins[0] = incumbent.best.support, incumbent.x
        starts = [
            Start((settings.seed, number), support, x, patience, total / (2 * _ROUND))
            for number, (support, x) in zip(numbers, origins, strict=True)
        ]
        try:
            for number, outcome in zip(
                numbers, run_starts(restrictions, starts, executor), strict=False
            ):
                work += outcome.work
                incumbent.offer(outcome.candidate, f"start {number + 1}")
                incumbent.offer_infeasible(*outcome.least_violation)
                if outcome.candidate and not (begun and number == begun):
                    found.append(outcome.candidate)
        except UnboundedError:
            raise
        except Exception as error:
            if executor is None:
                raise
            raise RuntimeError(
                f"A start failed on the executor ({type(error).__name__}: {error}). Check that its "
                "workers are alive, have enough memory and can import pyomo_cc, or solve without "
                "the option executor."
            ) from error
        begun = numbers.stop
        best = incumbent.best
        agreeing = (
            sum(c.objective <= best.objective + 1e-8 * abs(best.objective) + 1e-13 for c in found)
            if best
            else 0
        )
        if agreeing >= min(_CONFIRMATIONS, begun) or work > total:
            break
