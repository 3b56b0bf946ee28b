"""From what the stages have found to a solution that is checked on the original problem."""

from collections import deque
from dataclasses import replace

import numpy as np

from pyomo_cc.algorithms.bound import Bound, Grounds
from pyomo_cc.algorithms.domain.contradictions import Contradiction
from pyomo_cc.algorithms.driver.schedule import Findings
from pyomo_cc.algorithms.margins import margins_at
from pyomo_cc.algorithms.run import Run
from pyomo_cc.algorithms.salm.at_answer import iteration_at
from pyomo_cc.algorithms.solution import History, Runaway, Solution
from pyomo_cc.algorithms.supports.candidate import Candidate
from pyomo_cc.algorithms.supports.polish import polish
from pyomo_cc.algorithms.termination import Termination
from pyomo_cc.numerics.clock import GRACE_SECONDS
from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.numerics.tolerances import RESOLUTION, ROUNDING
from pyomo_cc.problem.feasibility import is_feasible
from pyomo_cc.problem.rays import runaway_direction
from pyomo_cc.reductions.cleaning import (
    with_exact_zero_entries,
    with_true_kinks,
    without_big_m_rounding,
)
from pyomo_cc.reductions.prepared import Prepared
from pyomo_cc.reductions.reduction import Multipliers


def conclude(findings: Findings) -> Solution:
    run, history = findings.run, History(findings.history, findings.run.prepared)
    prepared, clock = run.prepared, run.clock
    bound, is_late = findings.bound, clock.expired() and not findings.is_finished
    stop = Termination.TIME_LIMIT if is_late else findings.cut_short
    best = _polished(run, run.incumbent.best)
    if best and best.is_unbounded:
        return Solution(Termination.UNBOUNDED, history=history)
    stop = Termination.INTERRUPTED if clock.interrupt.is_set() else stop
    best, runaway = _with_runaway(run, best, bound) if best else (None, None)
    x, objective, rounding = _point_of(prepared, best)
    bound = replace(bound, resolution=bound.resolution + rounding)
    if best and bound.proves(objective) and (doubt := margins_at(prepared, best).doubt):
        bound = replace(bound, resolution=bound.resolution - prepared.rise(best.objective, doubt))
    multipliers = _multipliers_of(prepared, best) if best else None
    converged, given = bool(best and best.converged), run.resources.given
    if given and given.objective + ROUNDING * abs(given.objective) + rounding < objective:
        converged &= objective - given.objective <= prepared.rise(
            best.objective if best else 0, RESOLUTION
        )
        x, objective = given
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
        scaled = best.x if best and not (given and x is given.x) else prepared.reduce(x)
        history = History(
            (iteration_at(run, scaled, best.multipliers if best else None),), prepared
        )
    is_far = best is not None and not converged and np.abs(best.x).max(initial=0.0) > 1 / RESOLUTION
    solution = Solution(
        stop or (Termination.CONVERGED if converged else Termination.NOT_CONVERGED),
        x,
        objective,
        bound,
        multipliers=multipliers,
        agreement=findings.agreement,
        history=history,
        runaway=runaway,
        diverged=_fastest(prepared, best.x) if best and is_far else None,
    )
    return _with_runners_up(run, solution) if run.incumbent.shortlist else solution


def _with_runners_up(run: Run, solution: Solution) -> Solution:
    """Return the solution with the rest of its list, and with a claim that covers no more."""
    prepared, listed, found = run.prepared, run.incumbent.listed, list[Solution]()
    waiting = deque(listed)
    while waiting and not (found and run.clock.is_overdue()):
        candidate = waiting.popleft()
        if candidate is not run.incumbent.best and not run.clock.expired():
            candidate = _polished(run, candidate) or candidate
        x, objective, _ = _point_of(prepared, candidate)
        if x is not None:
            stop = Termination.CONVERGED if candidate.converged else Termination.NOT_CONVERGED
            found.append(
                Solution(stop, x, objective, multipliers=_multipliers_of(prepared, candidate))
            )
    others, bound = (
        solution.followed_by(found, prepared.original, run.settings.num_solutions),
        solution.bound,
    )
    if waiting:
        bound = replace(
            bound, unlisted=min(bound.of_the_rest, prepared.objective(waiting[0].threshold))
        )
        solution = replace(solution, termination=Termination.TIME_LIMIT)
    # If two have become one by polishing, the support that should take that place is not known.
    if waiting or len(others) + 1 < len(listed) == run.settings.num_solutions:
        bound = replace(bound, proves_list=False)
    return replace(solution, runners_up=others, bound=bound)


def _refutes(
    prepared: Prepared, x: Vector, objective: float, multipliers: Vector | None, bound: Bound
) -> bool:
    """This feasible point is further below the bound than its slight violations explain."""
    original = prepared.original
    violations = original.violations(original.functions.at(x).values)
    gained = 0.0 if multipliers is None else 2 * np.abs(multipliers) @ violations
    return bound.is_infeasible or objective + gained + bound.resolution < bound.value


def _with_runaway(run: Run, best: Candidate, bound: Bound) -> tuple[Candidate, Runaway | None]:
    """Return the point, no farther out than it need be, and how it escapes if it has no optimum."""
    prepared, problem = run.prepared, run.problem
    is_certain = bound.proves(prepared.objective(best.objective))
    if prepared.reduction.is_at_infinity(best.x):
        return best, Runaway(int(np.abs(prepared.restore(best.x)).argmax()), is_certain)
    found = None
    if bound.is_of_a_convex_problem:
        found = runaway_direction(problem, best.x, best.multipliers, prepared.tolerance)
    if found is None:
        return best, None
    direction, share = found
    x = best.x - direction + share * direction
    if nearer := run.incumbent.checked(
        best._replace(x=x, objective=problem.functions.at(x).values[0])
    ):
        best, direction = nearer, share * direction
    original = prepared.restore(best.x + direction) - prepared.restore(best.x)
    return best, Runaway(_fastest(prepared, direction), is_certain, original)


def _fastest(prepared: Prepared, direction: Vector) -> int:
    """Return the original variable that grows most in this direction, a counted one if any does."""
    sizes = np.abs(direction) * (np.abs(direction) > RESOLUTION * np.abs(direction).max())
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


def _polished(run: Run, best: Candidate | None) -> Candidate | None:
    if best is None or best.is_unbounded:
        return best
    polished = polish(run.restrictions, best, run.clock.share(1.0, GRACE_SECONDS / 2))
    if polished is best or (checked := run.incumbent.checked(polished)) is None:
        return best
    # The earlier point stays if it is better by more than rounding and its own violations explain.
    multipliers = np.maximum(np.abs(best.multipliers), np.abs(checked.multipliers))
    resolution, gained, _ = margins_at(run.prepared, best._replace(multipliers=multipliers))
    before, after = (run.problem.functions.at(point.x).values[0] for point in (best, checked))
    allowed = resolution / 4 + 2 * gained + max(best.objective - before, 0.0)
    return (
        checked
        if max(after, checked.objective) <= before + allowed or checked.is_unbounded
        else best
    )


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
