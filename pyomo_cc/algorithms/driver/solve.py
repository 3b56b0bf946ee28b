"""One solve, from a prepared problem to a solution that is checked on the original."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_cc.algorithms.bound import Bound, Grounds
from pyomo_cc.algorithms.domain.contradictions import Contradiction, find_contradiction
from pyomo_cc.algorithms.driver import schedule
from pyomo_cc.algorithms.driver.schedule import Findings
from pyomo_cc.algorithms.run import Resources, Run
from pyomo_cc.algorithms.salm.at_answer import iteration_at
from pyomo_cc.algorithms.settings import Settings
from pyomo_cc.algorithms.solution import History, Observer, Solution
from pyomo_cc.algorithms.supports.candidate import Candidate
from pyomo_cc.algorithms.supports.polish import polish
from pyomo_cc.algorithms.termination import Termination
from pyomo_cc.numerics.clock import GRACE_SECONDS
from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.numerics.tolerances import RESOLUTION, ROUNDING
from pyomo_cc.problem.feasibility import is_feasible
from pyomo_cc.problem.recession import runaway_direction
from pyomo_cc.reductions.cleaning import (
    with_exact_zero_entries,
    with_true_kinks,
    without_big_m_rounding,
)
from pyomo_cc.reductions.prepared import Prepared
from pyomo_cc.reductions.reduction import Multipliers


def solve(prepared: Prepared, settings: Settings, resources: Resources) -> Solution:
    preset = schedule.paper if settings.preset == "paper" else schedule.default
    solution = _solve(preset, Run.of(prepared, settings, resources))
    if solution.termination is Termination.INFEASIBLE:
        return _with_its_cause(solution, prepared, settings, resources)
    if solution.termination is not Termination.NO_FEASIBLE_POINT or solution.nearest is None:
        return solution
    # The subsolvers want the rows met exactly, which is more than the user asks.
    if (widened := prepared.widened_to(prepared.reduce(solution.nearest))) is None:
        return solution
    resources.observer.note("Solving again, with the constraints met only to the tolerance.")
    return _solve(preset, Run.of(widened, settings, resources))


def improve_from(
    prepared: Prepared, x: Vector, settings: Settings, resources: Resources
) -> Solution:
    """A short search from this point of the original problem, which may break the limits."""
    return _solve(partial(schedule.warm_start, x=x), Run.of(prepared, settings, resources))


def _solve(preset: Callable[[Run], Findings], run: Run) -> Solution:
    contradiction = find_contradiction(run.problem, run.switches, run.prepared.tolerance)
    findings = Findings(run, contradiction=contradiction) if contradiction else preset(run)
    prepared, incumbent = findings.run.prepared, findings.run.incumbent
    best = incumbent.best
    # The objective that stood in may have no minimum, or none that is a point of the original.
    is_astray = best is None or (incumbent.refused < best.threshold and not findings.is_finished)
    if not (prepared.presolved.link and is_astray) or (best and run.clock.expired()):
        return _conclude(findings)
    run.resources.observer.note("Solving again, with the objective as it is written.")
    start = prepared.restore(best.x) if best else prepared.current
    literal = Prepared.of(
        prepared.original, start, simplify=True, tolerance=prepared.tolerance, literal=True
    )
    return _solve(preset, Run.of(literal, run.settings, run.resources))


def _with_its_cause(
    solution: Solution, prepared: Prepared, settings: Settings, resources: Resources
) -> Solution:
    """A proof may use the limits and not need them, so the problem is tried without."""
    original = prepared.original
    if not original.limits:
        return replace(solution, bound=replace(solution.bound, needs_limits=False))
    unlimited = replace(original.without([0]), limits=())
    prepared = Prepared.of(unlimited, prepared.current, simplify=True, tolerance=prepared.tolerance)
    run = Run.of(prepared, Settings(), replace(resources, observer=Observer()))
    other = _solve(schedule.feasibility, run)
    if other.termination is Termination.INFEASIBLE:
        bound = replace(other.bound, needs_limits=False)
        return replace(other, bound=bound, history=solution.history)
    return replace(
        solution, bound=replace(solution.bound, needs_limits=other.x is not None or None)
    )


def _conclude(findings: Findings) -> Solution:
    run, history = findings.run, History(findings.history, findings.run.prepared)
    prepared, clock = run.prepared, run.clock
    bound, is_late = findings.bound, clock.expired() and not findings.is_finished
    stop = Termination.TIME_LIMIT if is_late else findings.cut_short
    best = _polished(run)
    if best and best.is_unbounded:
        return Solution(Termination.UNBOUNDED, history=history)
    stop = Termination.INTERRUPTED if clock.interrupt.is_set() else stop
    x, objective, rounding = _point_of(prepared, best)
    bound = replace(bound, resolution=bound.resolution + rounding)
    multipliers = _multipliers_of(prepared, best) if best else None
    converged = bool(best and best.converged)
    current = np.inf if run.settings.preset == "paper" else _value(prepared, prepared.current)
    if current + ROUNDING * abs(current) + rounding < objective:
        converged &= objective - current <= prepared.rise(best.objective if best else 0, RESOLUTION)
        x, objective = prepared.current, current
        if _refutes(prepared, x, objective, multipliers, bound):
            bound, converged = Bound(grounds=Grounds.REFUTED), False
    if x is None:
        contradiction = findings.contradiction
        termination = Termination.INFEASIBLE if contradiction or bound.is_infeasible else stop
        return Solution(
            termination or Termination.NO_FEASIBLE_POINT,
            bound=bound,
            contradiction=contradiction and _in_original(prepared, contradiction),
            nearest=None if contradiction else prepared.restore(run.incumbent.x),
            history=history,
        )
    converged |= bound.proves(objective)
    if not history.iterates:
        scaled = best.x if best and x is not prepared.current else prepared.reduce(x)
        history = History(
            (iteration_at(run, scaled, best.multipliers if best else None),), prepared
        )
    return Solution(
        stop or (Termination.CONVERGED if converged else Termination.NOT_CONVERGED),
        x,
        objective,
        bound,
        multipliers=multipliers,
        agreement=findings.agreement,
        history=history,
        runaway=_runaway(prepared, best) if best and bound.is_of_a_convex_problem else None,
    )


def _refutes(
    prepared: Prepared, x: Vector, objective: float, multipliers: Vector | None, bound: Bound
) -> bool:
    """This feasible point is further below the bound than its slight violations explain."""
    original = prepared.original
    violations = original.violations(original.functions.at(x).values)
    gained = 0.0 if multipliers is None else 2 * np.abs(multipliers) @ violations
    return bound.is_infeasible or objective + gained + bound.resolution < bound.value


def _runaway(prepared: Prepared, best: Candidate) -> int | None:
    direction = runaway_direction(prepared.problem, best.x, best.multipliers, prepared.tolerance)
    if direction is None:
        return None
    sizes = np.abs(direction)
    counted = sizes * prepared.problem.counted
    return int(prepared.reduction.columns[(counted if counted.any() else sizes).argmax()])


def _in_original(prepared: Prepared, contradiction: Contradiction) -> Contradiction:
    text, column, row, limit = contradiction
    if limit is not None and limit >= len(prepared.original.limits):
        text = text.replace("{limit}", "the binaries of {column} and its like")
        column, limit = int(prepared.problem.limits[limit].members[0]), None
    columns, rows = prepared.reduction.columns, prepared.reduction.rows
    return Contradiction(
        text,
        None if column is None else int(columns[column]),
        None if row is None else int(rows[row]),
        limit,
    )


def _polished(run: Run) -> Candidate | None:
    best = run.incumbent.best
    if best is None or best.is_unbounded:
        return best
    polished = polish(run.restrictions, best, run.clock.share(1.0, GRACE_SECONDS / 2))
    return polished if run.incumbent.passes(polished) else best


def _point_of(prepared: Prepared, best: Candidate | None) -> tuple[Vector | None, float, float]:
    """In the original problem, with its objective, and what of that is the rounding of big Ms."""
    if best is None or (found := prepared.checked(best.x)) is None:
        return None, np.inf, 0.0
    original, rounding = prepared.original, 0.0
    if (x := without_big_m_rounding(original, found, prepared.tolerance)) is not found:
        rounding = max(_value(prepared, x) - _value(prepared, found), 0.0)
    exact = with_exact_zero_entries(original, x)
    if (exact != x).any() and is_feasible(original, exact, prepared.tolerance):
        x = (
            exact
            if (true := with_true_kinks(original, exact, prepared.tolerance)) is None
            else true
        )
    true = original.kinks.completed(original.functions, x) if original.kinks else x
    return x, float(original.functions.at(true).values[0]), rounding


def _multipliers_of(prepared: Prepared, best: Candidate) -> Vector:
    multipliers = Multipliers(best.multipliers, np.zeros(len(best.x)))
    return prepared.restore_multipliers(best.x, multipliers).rows


def _value(prepared: Prepared, x: Vector) -> float:
    """Of the original objective; infinite unless the point passes the feasibility check."""
    if not is_feasible(prepared.original, x, prepared.tolerance):
        return np.inf
    return float(prepared.original.functions.at(x).values[0])
