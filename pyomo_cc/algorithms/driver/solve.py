"""One solve, from a prepared problem to a solution that is checked on the original."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_cc.algorithms.domain.contradictions import find_contradiction
from pyomo_cc.algorithms.driver import schedule
from pyomo_cc.algorithms.driver.conclusion import conclude
from pyomo_cc.algorithms.driver.schedule import Findings
from pyomo_cc.algorithms.ledger import Ledger
from pyomo_cc.algorithms.run import GivenPoint, Resources, Run
from pyomo_cc.algorithms.settings import Settings
from pyomo_cc.algorithms.solution import Observer, Solution
from pyomo_cc.algorithms.termination import Termination
from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.problem.problem import Problem
from pyomo_cc.reductions.prepared import Prepared
from pyomo_cc.reductions.reduction import Preserves


def solve(prepared: Prepared, settings: Settings, resources: Resources) -> Solution:
    preset = schedule.paper if settings.preset == "paper" else schedule.default
    solution = _within_tolerance(preset, Run.of(prepared, settings, resources))
    if solution.termination is Termination.INFEASIBLE:
        return _with_its_cause(solution, prepared, resources)
    return solution


def _within_tolerance(preset: Callable[[Run], Findings], run: Run) -> Solution:
    solution, prepared = _solve(preset, run), run.prepared
    if solution.termination is not Termination.NO_FEASIBLE_POINT or solution.nearest is None:
        return solution
    # The subsolvers want the rows met exactly, which is more than the user asks.
    if (widened := prepared.widened_to(prepared.reduce(solution.nearest))) is None:
        return solution
    run.resources.observer.note("Solving again, with the constraints met only to the tolerance.")
    return _solve(preset, Run.of(widened, run.settings, run.resources))


def improve_from(
    prepared: Prepared, x: Vector, settings: Settings, resources: Resources
) -> Solution:
    """A short search from this point of the original problem, which may break the limits."""
    return _solve(partial(schedule.warm_start, x=x), Run.of(prepared, settings, resources))


def decide_feasibility(
    problem: Problem,
    like: Prepared,
    settings: Settings,
    resources: Resources,
    *,
    searches: bool = False,
) -> Solution:
    """Of a problem in the variables of another, whose point and tolerance it takes."""
    prepared = Prepared.of(
        problem.without([0]),
        like.current,
        like.origin,
        simplify=True,
        tolerance=like.tolerance,
        clock=resources.clock,
    )
    quiet = replace(resources, observer=Observer(), ledger=Ledger())
    preset = schedule.default if searches else schedule.feasibility
    return _within_tolerance(preset, Run.of(prepared, settings, quiet))


def _solve(preset: Callable[[Run], Findings], run: Run) -> Solution:
    if run.settings.preset != "paper":
        cheapest = [run.prepared.current, run.prepared.origin]
        given = GivenPoint.best_of(run.prepared.original, cheapest, run.prepared.tolerance)
        run = replace(run, resources=replace(run.resources, given=given))
    contradiction = find_contradiction(run.problem, run.switches, run.prepared.tolerance)
    findings = Findings(run, contradiction=contradiction) if contradiction else preset(run)
    prepared, incumbent = findings.run.prepared, findings.run.incumbent
    best, preserves = incumbent.best, prepared.presolved.preserves
    # The objective that stood in may have no minimum, or none that is a point of the original.
    has_failed = best is None or (incumbent.refused < best.threshold and not findings.is_finished)
    if preserves != Preserves.EVERYTHING and has_failed and not (best and run.clock.expired()):
        return _as_written(preset, run, prepared.restore(best.x) if best else prepared.current)
    with run.ledger.stage("polish"):
        solution = conclude(findings)
    length = run.settings.num_solutions
    if Preserves.SUPPORTS in preserves or len(solution.runners_up) + 1 >= length:
        return solution
    # The list may go on with supports that the reduced problem does not have.
    unlisted = min(solution.bound.of_the_rest, prepared.objective(np.inf))
    solution = replace(
        solution, bound=replace(solution.bound, unlisted=unlisted, proves_list=False)
    )
    if solution.x is None or run.clock.expired():
        return solution
    others = _as_written(preset, run, solution.x)
    listed = [*solution.runners_up, replace(others, runners_up=()), *others.runners_up]
    return replace(solution, runners_up=solution.followed_by(listed, prepared.original, length))


def _as_written(preset: Callable[[Run], Findings], run: Run, start: Vector) -> Solution:
    """Solve again from this point, with only the reductions that preserve everything."""
    run.resources.observer.note("Solving again, with the objective as it is written.")
    prepared = run.prepared
    literal = Prepared.of(
        prepared.original,
        start,
        prepared.origin,
        simplify=True,
        tolerance=prepared.tolerance,
        literal=True,
        clock=run.clock,
    )
    return _solve(preset, Run.of(literal, run.settings, run.resources))


def _with_its_cause(solution: Solution, prepared: Prepared, resources: Resources) -> Solution:
    """A proof may use the limits and not need them, so the problem is tried without."""
    original = prepared.original
    if not original.limits:
        return replace(solution, bound=replace(solution.bound, needs_limits=False))
    with resources.ledger.stage("tree"):
        other = decide_feasibility(replace(original, limits=()), prepared, Settings(), resources)
    if other.termination is Termination.INFEASIBLE:
        bound = replace(other.bound, needs_limits=False)
        return replace(other, bound=bound, history=solution.history)
    return replace(
        solution, bound=replace(solution.bound, needs_limits=other.x is not None or None)
    )
