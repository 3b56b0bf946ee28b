"""SALM as a stage of each preset: the iteration, and then problem (2) on the support it chose."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_cc.algorithms.run import Run
from pyomo_cc.algorithms.salm.algorithm import Iterate, Salm
from pyomo_cc.algorithms.salm.relaxation import Relaxation
from pyomo_cc.algorithms.salm.working_set import WorkingSet
from pyomo_cc.algorithms.search.rounding import round_point
from pyomo_cc.algorithms.search.starts import StartingPoint
from pyomo_cc.algorithms.supports.unlimited import Unlimited
from pyomo_cc.algorithms.termination import Termination
from pyomo_cc.numerics.clock import GRACE_SECONDS
from pyomo_cc.numerics.matrices import Indices
from pyomo_cc.numerics.tolerances import RESOLUTION
from pyomo_cc.numerics.work import SECOND

# Of the time that is left: alone SALM leaves enough for its polish, and otherwise for the search.
_SHARE_ALONE, _SHARE_BEFORE_SEARCH = 0.9, 0.3
# Of the general constraints, beside those of the limits. More would hurt the conditioning.
_ROW_WEIGHT = 10.0
# A polish follows, so the default preset needs no more of SALM than the support.
_SUPPORT_IS_CLEAR = 1e-2
_WORK_BEFORE_SEARCH = 0.7 * SECOND
# It has stalled when this many iterates leave this share of the infeasibility.
_STALL_LENGTH, _STALL_SHARE = 4, 0.9


class SalmResult(NamedTuple):
    start: StartingPoint
    history: tuple[Iterate, ...]
    cut_short: Termination | None = None


def with_heavy_rows(run: Run) -> Run:
    """Under one penalty for all, the support would be chosen before the constraints hold."""
    return Run.of(run.prepared.with_rows_weighted(_ROW_WEIGHT), run.settings, run.resources)


def salm_on_all_variables(run: Run) -> SalmResult:
    salm = _salm(run, run.switches.free_columns(range(len(run.switches))), _SHARE_ALONE)
    history = tuple(_reported(run, iterate) for iterate in salm.iterates(run.prepared.start))
    cut_short = None
    if salm.clock.expired():
        cut_short = Termination.TIME_LIMIT
    elif len(history) == run.settings.max_iterations and not salm.is_feasible(history[-1]):
        cut_short = Termination.ITERATION_LIMIT
    run.incumbent.offer_infeasible(0.0, history[-1].x)
    # Without its polish there is no point at all, so that may run late.
    overtime = replace(run.restrictions.solver, clock=run.clock.share(1.0, GRACE_SECONDS / 2))
    late = replace(run, restrictions=run.restrictions.fork(overtime))
    return SalmResult(_on_support(late, history[-1], repair=False), history, cut_short)


def salm_on_working_set(run: Run, unlimited: Unlimited) -> SalmResult:
    working_set = WorkingSet(run.restrictions, unlimited)
    salm = _salm(run, working_set.columns, _SHARE_BEFORE_SEARCH)
    history: list[Iterate] = []
    for iterate in replace(
        salm, price=working_set.price, keep_rows=True, nlp_iterations=500
    ).iterates(run.prepared.start):
        history.append(_reported(run, iterate))
        if _has_done_enough(run, history):
            break
    return SalmResult(_on_support(run, history[-1], repair=True), tuple(history))


def _has_done_enough(run: Run, history: list[Iterate]) -> bool:
    last = history[-1]
    largest = np.abs(last.x[run.problem.counted]).max(initial=0.0)
    is_clear = last.infeasibility <= _SUPPORT_IS_CLEAR * min(largest, 1.0)
    has_stalled = len(history) >= _STALL_LENGTH and (
        last.infeasibility > _STALL_SHARE * history[-_STALL_LENGTH].infeasibility
    )
    return is_clear or has_stalled or sum(item.work for item in history) > _WORK_BEFORE_SEARCH


def _salm(run: Run, columns: Indices, share: float) -> Salm:
    nlp, clock = run.restrictions.solver.nlp, run.clock.share(share)
    return Salm(Relaxation(run.problem), run.settings, nlp, clock, columns)


def _reported(run: Run, iterate: Iterate) -> Iterate:
    run.resources.observer.iterate(iterate, run.prepared.objective(iterate.objective))
    return iterate


def _on_support(run: Run, iterate: Iterate, *, repair: bool) -> StartingPoint:
    point = iterate.x if iterate.ray is None else iterate.ray
    if len(run.switches.priced):  # no place is free, so an interior method's noise must take none
        noise = _SUPPORT_IS_CLEAR * run.switches.sizes(point).max(initial=0.0)
        point = np.where(np.abs(point) > noise, point, 0.0)
    support = run.switches.round(point)
    # The penalty shrinks entries whose size does not matter, as in a ratio, to almost nothing.
    largest = np.abs(iterate.x[run.problem.counted]).max(initial=0.0)
    is_shrunk = run.problem.counted & (0 < largest < np.sqrt(RESOLUTION))
    x = run.problem.clip(iterate.x / np.where(is_shrunk, largest, 1.0))
    return round_point(run, "SALM", x, support, repair=repair)
