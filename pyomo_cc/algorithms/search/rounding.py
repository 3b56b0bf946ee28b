"""The first answers: points that break the limits, rounded to a support and repaired."""

from typing import NamedTuple

import numpy as np

from pyomo_cc.algorithms.run import Run
from pyomo_cc.algorithms.search.local_search import LocalSearch
from pyomo_cc.algorithms.search.starts import StartingPoint
from pyomo_cc.algorithms.supports.switches import Support
from pyomo_cc.algorithms.supports.unlimited import Unlimited, solve_unlimited
from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.numerics.work import SECOND

_REPAIR_WORK = 5 * SECOND
# Each correction of the units gains several digits, so a few span any model.
_MOST_CORRECTIONS = 3
# A neighbouring point needs only a short search.
_WARM_PATIENCE = 5


class FirstAnswers(NamedTuple):
    run: Run
    """In units that suit them."""
    unlimited: Unlimited
    starts: list[StartingPoint]


def first_answers(run: Run) -> FirstAnswers:
    """Round the model's point and the solution without limits; again if the units were far off."""
    first = _round_both(run, run.prepared.start)
    for _ in range(_MOST_CORRECTIONS):
        prepared, incumbent = first.run.prepared, first.run.incumbent
        x = incumbent.x if incumbent.best else first.unlimited.x
        if run.clock.expired() or incumbent.reaches(-np.inf):
            break
        if (rescaled := prepared.rescaled_to(x)) is None:
            break
        run.resources.observer.note("Starting again, in the units of this point.")
        again = Run.of(rescaled, run.settings, run.resources)
        second = _round_both(again, rescaled.reduce(prepared.restore(x)))
        if incumbent.best and not again.incumbent.best:
            break
        first = second
    return first


def _round_both(run: Run, start: Vector) -> FirstAnswers:
    starts = [round_point(run, "the model's point", start, repair=False)] if start.any() else []
    unlimited = solve_unlimited(run.restrictions, start)
    known = unlimited.multipliers if unlimited.multipliers.any() else None
    rounded = round_point(run, "rounding", unlimited.x, multipliers=known)
    return FirstAnswers(run, unlimited, [*starts, rounded])


def round_point(
    run: Run,
    source: str,
    x: Vector,
    support: Support | None = None,
    multipliers: Vector | None = None,
    *,
    repair: bool = True,
) -> StartingPoint:
    """Offer the best point on the nearest support, and return it as a start for the search."""
    support, search = run.switches.round(x) if support is None else support, _search(run)
    if repair:
        candidate, violation, nearest = search.reach(support, x, multipliers)
        run.incumbent.offer_infeasible(violation, nearest)
    else:
        candidate = search.settle(support, x, multipliers)
    run.incumbent.offer(candidate, source)
    if candidate is None:
        return StartingPoint(support, x)
    return StartingPoint(candidate.support, candidate.x, candidate.multipliers)


def search_from(run: Run, x: Vector) -> None:
    """A short search from this point, which may break the limits."""
    search = _search(run)
    if candidate := search.reach(run.switches.round(x), x).candidate:
        run.incumbent.offer(search.improve(candidate, _WARM_PATIENCE))


def _search(run: Run) -> LocalSearch:
    rng, restrictions = np.random.default_rng(run.settings.seed), run.restrictions
    return LocalSearch.on(restrictions, rng, restrictions.work.spent + _REPAIR_WORK)
