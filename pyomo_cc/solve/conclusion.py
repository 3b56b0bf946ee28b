"""Turns the incumbent into a solution that is checked on the original problem.

The polish solves problem (2) of the paper, in which the zeros are fixed, to full precision::

    min f(x)    s.t.    g(x) <= 0,    h(x) = 0,    x[i] = 0 off the support
"""

from collections import deque
from dataclasses import replace

import numpy as np

from pyomo_cc.numerics.clock import GRACE_SECONDS, Clock
from pyomo_cc.numerics.matrices import Mask, Vector
from pyomo_cc.numerics.tolerances import ACCURACY, HUGE, RESOLUTION, ROUNDING
from pyomo_cc.presolve.cleaning import (
    with_exact_zero_entries,
    with_true_kinks,
    without_big_m_rounding,
)
from pyomo_cc.presolve.presolved import PresolvedProblem
from pyomo_cc.presolve.reduction import Multipliers
from pyomo_cc.problem.feasibility import is_feasible
from pyomo_cc.problem.rays import direction_without_minimum
from pyomo_cc.run.bound import Bound, BoundSource
from pyomo_cc.run.incumbent import margins_at
from pyomo_cc.run.run import Run
from pyomo_cc.salm.algorithm import iteration_at
from pyomo_cc.search.enumeration import is_support_fixed
from pyomo_cc.search.neighbourhoods.estimates import LocalModel
from pyomo_cc.solve.contradictions import Contradiction
from pyomo_cc.solve.solution import History, Runaway, Solution, Termination
from pyomo_cc.solve.state import SolveState
from pyomo_cc.subsolvers.base import Status
from pyomo_cc.supports.candidate import Candidate
from pyomo_cc.supports.solver import SupportSolver


def conclude(state: SolveState) -> Solution:
    """Polish the best point, map it back, and return it with its bound and its runners-up."""
    run, history = state.run, History(state.history, state.run.presolved)
    presolved, clock = run.presolved, run.clock
    bound, is_late = state.bound, clock.expired() and not state.is_finished
    stop = Termination.TIME_LIMIT if is_late else state.cut_short
    best = _polished(run, run.incumbent.best)
    if best and best.is_unbounded:
        return Solution(Termination.UNBOUNDED, history=history)
    stop = Termination.INTERRUPTED if clock.interrupt.is_set() else stop
    best, runaway = _with_runaway(run, best, bound) if best else (None, None)
    x, objective, rounding = _point_of(presolved, best)
    bound = replace(bound, resolution=bound.resolution + rounding)
    if best and bound.proves(objective) and (doubt := margins_at(presolved, best).doubt):
        bound = replace(bound, resolution=bound.resolution - presolved.rise(best.objective, doubt))
    multipliers = _multipliers_of(presolved, best) if best else None
    converged, given = bool(best and best.converged), run.resources.given
    if given and given.objective + ROUNDING * abs(given.objective) + rounding < objective:
        converged &= objective - given.objective <= presolved.rise(
            best.objective if best else 0, RESOLUTION
        )
        x, objective = given
        if _refutes(presolved, x, objective, multipliers, bound):
            bound, converged = Bound(source=BoundSource.REFUTED), False
    if x is None:
        contradiction = state.contradiction
        termination = Termination.INFEASIBLE if contradiction or bound.is_infeasible else stop
        return Solution(
            termination or Termination.NO_FEASIBLE_POINT,
            bound=bound,
            contradiction=contradiction and _in_original(presolved, contradiction),
            nearest=None if contradiction else presolved.restore(run.incumbent.x),
            history=history,
        )
    converged |= bound.proves(objective)
    if not history.iterates:
        scaled = best.x if best and not (given and x is given.x) else presolved.reduce(x)
        history = History(
            (iteration_at(run.problem, run.settings, scaled, best.multipliers if best else None),),
            presolved,
        )
    is_far = best is not None and not converged and np.abs(best.x).max(initial=0.0) > 1 / RESOLUTION
    diverged = None
    if best and bound.value == -np.inf:
        if is_far:
            diverged = _fastest(presolved, best.x)
        elif np.abs(x).max(initial=0.0) > HUGE:  # the units may have followed it there
            diverged = int(np.abs(x).argmax()) if converged else None
    solution = Solution(
        stop or (Termination.CONVERGED if converged else Termination.NOT_CONVERGED),
        x,
        objective,
        bound,
        multipliers=multipliers,
        agreement=state.agreement,
        history=history,
        runaway=runaway,
        is_support_fixed=is_support_fixed(run.classes),
        diverged=diverged,
    )
    return _with_runners_up(run, solution) if run.incumbent.pool else solution


def _with_runners_up(run: Run, solution: Solution) -> Solution:
    """Return the solution with the rest of its list, and with a claim that covers no more."""
    presolved, listed, found = run.presolved, run.incumbent.listed, list[Solution]()
    waiting = deque(listed)
    while waiting and not (found and run.clock.is_overdue()):
        candidate = waiting.popleft()
        if candidate is not run.incumbent.best and not run.clock.expired():
            candidate = _polished(run, candidate) or candidate
        runaway = None
        if solution.runaway:  # then other supports may have no optimum either
            candidate, runaway = _with_runaway(run, candidate, solution.bound)
        x, objective, _ = _point_of(presolved, candidate)
        if x is not None:
            stop = Termination.CONVERGED if candidate.converged else Termination.NOT_CONVERGED
            multipliers = _multipliers_of(presolved, candidate)
            found.append(Solution(stop, x, objective, multipliers=multipliers, runaway=runaway))
    others, bound = (
        solution.followed_by(found, presolved.original, run.settings.num_solutions),
        solution.bound,
    )
    if waiting:
        bound = replace(
            bound, unlisted=min(bound.of_the_rest, presolved.objective(waiting[0].threshold))
        )
        solution = replace(solution, termination=Termination.TIME_LIMIT)
    # If two have become one by polishing, the support that should take that place is not known.
    if waiting or len(others) + 1 < len(listed) == run.settings.num_solutions:
        bound = replace(bound, proves_list=False)
    return replace(solution, runners_up=others, bound=bound)


def _refutes(
    presolved: PresolvedProblem,
    x: Vector,
    objective: float,
    multipliers: Vector | None,
    bound: Bound,
) -> bool:
    """Return whether this feasible point is further below the bound than its violations explain."""
    original = presolved.original
    violations = original.violations(original.functions.at(x).values)
    gained = 0.0 if multipliers is None else 2 * np.abs(multipliers) @ violations
    return bound.is_infeasible or objective + gained + bound.resolution < bound.value


def _with_runaway(run: Run, best: Candidate, bound: Bound) -> tuple[Candidate, Runaway | None]:
    """Return the point, no farther out than it need be, and how it escapes if it has no optimum."""
    presolved, problem = run.presolved, run.problem
    is_certain = bound.proves(presolved.objective(best.objective))
    if presolved.reduction.is_at_infinity(best.x):
        return best, Runaway(int(np.abs(presolved.restore(best.x)).argmax()), is_certain)
    found = None
    if bound.is_of_a_convex_problem:
        found = direction_without_minimum(problem, best.x, best.multipliers, presolved.tolerance)
    if found is None:
        return best, None
    direction, share = found
    x = best.x - direction + share * direction
    if nearer := run.incumbent.checked(
        best._replace(x=x, objective=problem.functions.at(x).values[0])
    ):
        best, direction = nearer, share * direction
    original = presolved.restore(best.x + direction) - presolved.restore(best.x)
    return best, Runaway(_fastest(presolved, direction), is_certain, original)


def _fastest(presolved: PresolvedProblem, direction: Vector) -> int:
    """Return the original variable that grows most in this direction, a counted one if any does."""
    sizes = np.abs(direction) * (np.abs(direction) > RESOLUTION * np.abs(direction).max())
    counted = sizes * presolved.problem.counted
    return int(presolved.reduction.columns[(counted if counted.any() else sizes).argmax()])


def _in_original(presolved: PresolvedProblem, contradiction: Contradiction) -> Contradiction:
    """Return the contradiction with the numbers that its parts have in the original problem."""
    text, column, row, limit = contradiction
    limit = None if limit is None else presolved.limit_positions[limit]
    if limit is not None and limit >= len(presolved.original.limits):
        text = text.replace("{limit}", "the binaries of {column} and its like")
        column, limit = int(presolved.reduction.problem.limits[limit].members[0]), None
    columns, rows = presolved.reduction.columns, presolved.reduction.rows
    return Contradiction(
        text,
        None if column is None else int(columns[column]),
        None if row is None else int(rows[row]),
        limit,
    )


def _polished(run: Run, best: Candidate | None) -> Candidate | None:
    """Return the polished candidate, or the given one if polishing made it worse or infeasible."""
    if best is None or best.is_unbounded:
        return best
    polished = polish(run.subproblems, best, run.clock.share(1.0, GRACE_SECONDS / 2))
    if polished is best or (checked := run.incumbent.checked(polished)) is None:
        return best
    # The earlier point stays if it is better by more than rounding and its own violations explain.
    multipliers = np.maximum(np.abs(best.multipliers), np.abs(checked.multipliers))
    resolution, gained, _ = margins_at(run.presolved, best._replace(multipliers=multipliers))
    before, after = (run.problem.functions.at(point.x).values[0] for point in (best, checked))
    allowed = resolution / 4 + 2 * gained + max(best.objective - before, 0.0)
    return (
        checked
        if max(after, checked.objective) <= before + allowed or checked.is_unbounded
        else best
    )


def _point_of(
    presolved: PresolvedProblem, best: Candidate | None
) -> tuple[Vector | None, float, float]:
    """Return the original point, its objective, and how much of that is rounding of big Ms."""
    if best is None or (found := presolved.checked(best.x)) is None:
        return None, np.inf, 0.0
    original, rounding = presolved.original, 0.0
    if (x := without_big_m_rounding(original, found, presolved.tolerance)) is not found:
        rounding = max(_value(presolved, x) - _value(presolved, found), 0.0)
    exact = with_exact_zero_entries(original, x)
    if (exact != x).any() and is_feasible(original, exact, presolved.tolerance):
        x = (
            exact
            if (true := with_true_kinks(original, exact, presolved.tolerance)) is None
            else true
        )
    true = original.kinks.completed(original.functions, x) if original.kinks else x
    return x, float(original.functions.at(true).values[0]), rounding


def _multipliers_of(presolved: PresolvedProblem, best: Candidate) -> Vector:
    multipliers = Multipliers(best.multipliers, np.zeros(len(best.x)))
    return presolved.restore_multipliers(best.x, multipliers).rows


def _value(presolved: PresolvedProblem, x: Vector) -> float:
    """Return the original objective at the point, or infinity if the point is not feasible."""
    if not is_feasible(presolved.original, x, presolved.tolerance):
        return np.inf
    return float(presolved.original.functions.at(x).values[0])


def polish(subproblems: SupportSolver, best: Candidate, clock: Clock) -> Candidate:
    """Solve again on the candidate's support to full precision, and drop entries that vanish."""
    precise = subproblems.fork(replace(subproblems.solver, clock=clock, tolerance=10 * ACCURACY))
    # The search's value may be too low by the error of its own solves.
    best = _solved_again(precise, best, np.ones(len(best.columns), dtype=bool), RESOLUTION) or best
    if best.is_unbounded:
        return best
    # An entry that creeps towards zero, as under a square root, never quite arrives by itself.
    values = np.abs(best.x[best.columns])
    counted = precise.problem.counted[best.columns]
    tiny = counted & (values <= RESOLUTION * min(1.0, values.max(initial=0.0)))
    tiny &= (best.lower <= 0) & (best.upper >= 0)
    if values[tiny].any():
        best = _solved_again(precise, best, ~tiny, ROUNDING) or best
    if len(precise.problem.epigraphs):
        return best._replace(multipliers=LocalModel(precise, best.x, best.multipliers).multipliers)
    return best


def _solved_again(
    subproblems: SupportSolver, best: Candidate, kept: Mask, allowance: float
) -> Candidate | None:
    """Solve over the kept columns. Return None if that fails, or is worse beyond the allowance."""
    columns, lower, upper = best.columns[kept], best.lower[kept], best.upper[kept]
    result = subproblems.solve_smoothly(columns, lower, upper, best.x[columns], best.multipliers)
    if best.converged and result.status is Status.FAILED and kept.all():
        return None
    if result.objective > best.objective + allowance * (1 + abs(best.objective)):
        return None
    found = subproblems.candidate(result, columns, lower, upper)
    problem = subproblems.problem
    keeps_all = found and problem.entries.admits(found.x) and problem.discrete.admits(found.x)
    return found if keeps_all else None
