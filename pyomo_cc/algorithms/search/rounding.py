"""Rounds a point that breaks the limits to a support, and repairs that."""

import numpy as np

from pyomo_cc.algorithms.domain.switches import Support
from pyomo_cc.algorithms.multistart.starts import StartingPoint
from pyomo_cc.algorithms.run import Run
from pyomo_cc.algorithms.search.local_search import LocalSearch
from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.numerics.work import SECOND
from pyomo_cc.problem.feasibility import is_feasible
from pyomo_cc.subsolvers.base import Result, Status

_REPAIR_WORK = 5 * SECOND
# A neighbouring point needs only a short search.
_WARM_PATIENCE = 5


def round_point(
    run: Run,
    source: str,
    x: Vector,
    support: Support | None = None,
    multipliers: Vector | None = None,
    *,
    repair: bool = True,
    work: float | None = None,
) -> StartingPoint:
    """Offer the best point on the nearest support, and return it as a start for the search."""
    support, search = (
        run.switches.round(x) if support is None else support,
        _search(run, work or _REPAIR_WORK),
    )
    if repair:
        candidate, violation, nearest = search.reach(support, x, multipliers)
        run.incumbent.offer_infeasible(violation, nearest)
    else:
        candidate = search.settle(support, x, multipliers)
    run.incumbent.offer(candidate, source)
    return StartingPoint.of(candidate) if candidate else StartingPoint(support, x)


def offer_as_it_is(run: Run, original: Vector) -> None:
    """Offer a point of the original problem to the incumbent, without solving anything."""
    restrictions, x = run.restrictions, run.prepared.reduce(original)
    if run.switches.admits(support := run.switches.nonzero(x)) and run.problem.choices.admits(x):
        columns, none = restrictions.free_columns(support), np.zeros(run.problem.row_count)
        lower, upper = run.problem.choices.held(x, restrictions.lower, restrictions.upper)
        result = Result(Status.FAILED, x[columns], run.problem.functions.at(x).values[0], none)
        if is_feasible(run.problem, x, run.prepared.tolerance):
            run.incumbent.offer(
                restrictions.candidate(result, columns, lower[columns], upper[columns])
            )


def search_from(run: Run, x: Vector, patience: int = _WARM_PATIENCE) -> None:
    """A short search from this point, which may break the limits."""
    search = _search(run)
    if candidate := search.reach(run.switches.round(x), x).candidate:
        run.incumbent.offer(search.improve(candidate, patience))


def descend_from_incumbent(run: Run, work: float) -> None:
    if (best := run.incumbent.best) and not best.is_unbounded:
        run.incumbent.offer(_search(run, work).improve(best, 0), "descent")


def _search(run: Run, work: float = _REPAIR_WORK) -> LocalSearch:
    rng, restrictions = np.random.default_rng(run.settings.seed), run.restrictions
    return LocalSearch.on(restrictions, rng, restrictions.work.spent + work)
