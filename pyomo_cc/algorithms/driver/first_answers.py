"""The first answers: the model's point and the solution without limits, each rounded."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_cc.algorithms.multistart.starts import StartingPoint
from pyomo_cc.algorithms.run import Run
from pyomo_cc.algorithms.search.rounding import offer_as_it_is, round_point
from pyomo_cc.algorithms.supports.unlimited import Unlimited, solve_unlimited
from pyomo_cc.numerics.matrices import Vector, finite_part
from pyomo_cc.numerics.tolerances import HUGE
from pyomo_cc.numerics.work import SECOND
from pyomo_cc.reductions.prepared import Prepared
from pyomo_cc.subsolvers.base import Status
from pyomo_cc.subsolvers.program import ProblemProgram

# Each correction of the units gains several digits, so a few span any model.
_MOST_CORRECTIONS = 3
# Of the time that is left, what the problem without its limits may take.
_UNLIMITED_SHARE = 0.7
# On a linear model, branch and bound reaches a feasible support sooner than a long repair does.
_LINEAR_REPAIR_WORK = 0.08 * SECOND


class FirstAnswers(NamedTuple):
    run: Run
    """In units that suit them."""
    unlimited: Unlimited
    starts: list[StartingPoint]


def first_answers(run: Run) -> FirstAnswers:
    """They are sought again if our units made the solver fail, or are far from what they show."""
    first = _round_both(run, run.prepared.start)
    if first.unlimited.status is Status.FAILED and (x := _plain_solution(run)) is not None:
        first = _again(first, run.prepared.scaled_at(x), x)
    for _ in range(_MOST_CORRECTIONS):
        prepared, incumbent = first.run.prepared, first.run.incumbent
        if run.clock.expired() or incumbent.reaches(-np.inf):
            break
        if run.problem.has_many_states and incumbent.best and incumbent.best.converged:
            break  # among so many units, some are always off
        x = incumbent.x if incumbent.best else first.unlimited.x
        if (rescaled := prepared.rescaled_to(x)) is None:
            break
        earlier, first = first, _again(first, rescaled, prepared.restore(x))
        if first is earlier:
            break
    if first.run.incumbent.best is None and (given := run.resources.given):
        offer_as_it_is(first.run, given.x)
    return first


def _round_both(run: Run, start: Vector) -> FirstAnswers:
    starts = [_own_point(run, start)] if start.any() else []
    # The rounding needs time too, however far this gets.
    hurried = replace(run.restrictions.solver, clock=run.clock.share(_UNLIMITED_SHARE))
    unlimited = solve_unlimited(run.restrictions.with_solver(hurried), start)
    if unlimited.status is Status.FAILED and run.incumbent.best and not hurried.clock.expired():
        unlimited = solve_unlimited(run.restrictions, run.incumbent.x)
    known = unlimited.multipliers if unlimited.multipliers.any() else None
    work = _LINEAR_REPAIR_WORK if run.problem.is_linear_program else None
    rounded = round_point(run, "rounding", unlimited.x, multipliers=known, work=work)
    return FirstAnswers(run, unlimited, [*starts, rounded])


def _own_point(run: Run, start: Vector) -> StartingPoint:
    """On its support as it is. Where that is dear, a hard case is given up early."""
    if not run.problem.has_many_states:
        return round_point(run, "the model's point", start, repair=False)
    support = run.switches.round(start)
    found = None
    if run.switches.admits(support):
        found = run.restrictions.solve(support, start, cutoff=HUGE)
    run.incumbent.offer(found, "the model's point")
    return StartingPoint.of(found) if found else StartingPoint(support, start)


def _again(first: FirstAnswers, prepared: Prepared, x: Vector) -> FirstAnswers:
    """From this point of the original problem, unless that loses the only feasible one."""
    run = first.run
    run.resources.observer.note("Starting again, in the units of this point.")
    second = _round_both(Run.of(prepared, run.settings, run.resources), prepared.reduce(x))
    if best := run.incumbent.best:
        offer_as_it_is(second.run, run.prepared.restore(best.x))
    return first if best and not second.run.incumbent.best else second


def _plain_solution(run: Run) -> Vector | None:
    """What the user would get from the NLP solver: their units and start, and its defaults."""
    original = run.prepared.original
    if original.functions.is_affine[1:].all() or run.clock.expired():
        return None
    start = original.clip(finite_part(run.prepared.current))
    result = run.restrictions.solver.nlp.solve(ProblemProgram(original), start, None, run.clock)
    return result.x if result.status is Status.SOLVED else None
