"""The stages that find the first points, and that correct the units by what those points show."""

from dataclasses import replace

import numpy as np

from pyomo_cc.numerics.matrices import Vector, finite_part
from pyomo_cc.numerics.tolerances import HUGE
from pyomo_cc.numerics.work import WORK_PER_SECOND
from pyomo_cc.presolve.presolved import PresolvedProblem
from pyomo_cc.run.run import Run, check_capacity
from pyomo_cc.search.local_search import offer_if_feasible, round_point
from pyomo_cc.search.unlimited import UnlimitedSolution, solve_unlimited
from pyomo_cc.solve.state import SolveState
from pyomo_cc.subsolvers.base import ProblemProgram, Status
from pyomo_cc.supports.candidate import StartingPoint

# Each correction of the units gains several digits, so a few span any model.
_MOST_CORRECTIONS = 3
# Of the time that is left, what the problem without its limits may take.
_UNLIMITED_SHARE = 0.7
# A point from a larger kappa is rounded without each of so many of its smallest entries.
_ROUNDINGS = 8
# On a linear model, branch and bound reaches a feasible support sooner than a long repair does.
_LINEAR_REPAIR_WORK = 0.08 * WORK_PER_SECOND


def round_first_points(state: SolveState) -> None:
    """Round the model's own point, and the solution of the problem without its limits."""
    check_capacity(state.run)
    state.unlimited, state.starts = _round_both(state.run, state.run.presolved.start)


def retry_in_the_models_units(state: SolveState) -> None:
    """Where our scaling has made the NLP solver fail, scale by its solution of the plain model."""
    run = state.run
    original = run.presolved.original
    if state.unlimited.status is not Status.FAILED or original.functions.is_affine[1:].all():
        return
    start = original.clip(finite_part(run.presolved.current))
    result = run.subproblems.solver.nlp.solve(ProblemProgram(original), start, None, run.clock)
    if result.status is Status.SOLVED:
        _round_again(state, run.presolved.scaled_at(result.x), result.x)


def correct_units(state: SolveState) -> None:
    """Scale the problem again while the first points are far from the units that were guessed."""
    for _ in range(_MOST_CORRECTIONS):
        run, best = state.run, state.run.incumbent.best
        if run.clock.expired() or run.incumbent.reaches(-np.inf):
            return
        if run.problem.has_many_states and best and best.converged:
            return  # among so many units, some are always off
        x = run.incumbent.x if best else state.unlimited.x
        if (rescaled := run.presolved.rescaled_to(x)) is None:
            return
        _round_again(state, rescaled, run.presolved.restore(x))
        if state.run is run:
            return


def best_rounding(run: Run, x: Vector) -> Vector:
    """Round ``x`` in several ways, each without another of its entries. Return the best point.

    The smallest entry is often not the one that is missed the least.
    """
    classes = run.classes
    sizes = classes.sizes(x)
    for left_out in sorted(classes.nonzero(x) - classes.forced, key=sizes.__getitem__)[:_ROUNDINGS]:
        if not run.clock.expired():
            support = classes.round(np.where(classes.class_of == left_out, 0.0, x))
            run.incumbent.offer(
                run.subproblems.solve(support, x) if classes.admits(support) else None
            )
    return run.incumbent.x if run.incumbent.best else x


def _round_both(run: Run, start: Vector) -> tuple[UnlimitedSolution, list[StartingPoint]]:
    starts = [_own_point(run, start)] if start.any() else []
    if (eigenproblem := run.subproblems.eigenproblem) and not starts:  # zero has no slope
        start = eigenproblem.least(np.arange(len(start)), run.subproblems.work)[1]
    # The rounding needs time too, however far this gets.
    hurried = replace(run.subproblems.solver, clock=run.clock.share(_UNLIMITED_SHARE))
    unlimited = solve_unlimited(run.subproblems.with_solver(hurried), start)
    if unlimited.status is Status.FAILED and run.incumbent.best and not hurried.clock.expired():
        unlimited = solve_unlimited(run.subproblems, run.incumbent.x)
    known = unlimited.multipliers if unlimited.multipliers.any() else None
    work = _LINEAR_REPAIR_WORK if run.problem.is_linear_program else None
    rounded = round_point(run, "rounding", unlimited.x, multipliers=known, work=work)
    return unlimited, [*starts, rounded]


def _own_point(run: Run, start: Vector) -> StartingPoint:
    """Solve on the support of the model's point. With many states, give up early if it is hard."""
    if not run.problem.has_many_states:
        return round_point(run, "the model's point", start, repair=False)
    support = run.classes.round(start)
    found = None
    if run.classes.admits(support):
        found = run.subproblems.solve(support, start, cutoff=HUGE)
    run.incumbent.offer(found, "the model's point")
    return StartingPoint.of(found) if found else StartingPoint(support, start)


def _round_again(state: SolveState, presolved: PresolvedProblem, x: Vector) -> None:
    """Start again in other units from this original point, unless that loses feasibility."""
    run, best = state.run, state.run.incumbent.best
    run.resources.observer.note("Starting again, in the units of this point.")
    again = Run.of(presolved, run.settings, run.resources)
    found = _round_both(again, presolved.reduce(x))
    if best:
        offer_if_feasible(again, run.presolved.restore(best.x))
    if again.incumbent.best or not best:
        state.run, (state.unlimited, state.starts) = again, found
