"""Lowers a count that the objective charges for, by looking for feasible points with fewer entries.

A count has no slope, so a local search is blind between its levels. Given a point with ``k``
entries, this solves ::

    min |s|^2 / 2    s.t.    lower <= g(x) - s <= upper,    at most k - 1 entries are nonzero

as any problem with a fixed kappa is solved, and repeats that for as long as ``s`` reaches zero.
Rows that only define a variable, such as a neuron or a state, get no slack.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pyomo_cc.numerics.matrices import Mask, Vector, dense
from pyomo_cc.presolve.presolved import PresolvedProblem
from pyomo_cc.problem.problem import Problem
from pyomo_cc.run.run import Run
from pyomo_cc.run.statistics import Observer, Statistics
from pyomo_cc.search.local_search import offer_if_feasible
from pyomo_cc.solve.state import Stage, run_stages
from pyomo_cc.subsolvers.smooth import least_violation

# A violation this small is handed to the problem itself, which decides whether it is feasible.
_NO_VIOLATION = 1e-12
# Of the time that is left, one level may take this share.
_SHARE = 0.6


def has_a_count_to_lower(run: Run) -> bool:
    """Return whether the objective charges for a count, and constraints keep that count up."""
    problem = run.presolved.original
    return bool((_prices(problem) > 0).any() and _is_a_goal(problem).any())


def minimises_only_a_count(run: Run) -> bool:
    """Return whether there is a count to lower, and the objective holds nothing else."""
    problem = run.presolved.original
    terms = problem.functions.jacobian_pattern[:1].nnz
    return has_a_count_to_lower(run) and terms <= np.count_nonzero(_prices(problem))


def lower_counts(run: Run, stages: Iterable[Stage]) -> None:
    """Look for points with fewer nonzero entries, and offer them to the incumbent.

    This is done for each limit whose kappa is a variable with a cost. Its count is lowered by one
    at a time, for as long as that improves the incumbent. ``stages`` search at each level.
    """
    problem = run.presolved.original
    for position in problem.entries.variable[_prices(problem) > 0].tolist():
        before = None
        while (best := run.incumbent.best) and best.beats(before) and not best.is_unbounded:
            before, x = best, run.presolved.restore(best.x)
            count = int(np.count_nonzero(problem.limits[position].entry_sizes(x)))
            _search_level(run, stages, position, count - 1, x)
        if before and run.incumbent.pool:
            _search_level(run, stages, position, count, x)


def _search_level(run: Run, stages: Iterable[Stage], position: int, kappa: int, x: Vector) -> None:
    """Minimise the violation with this kappa from ``x``, and offer each point that has none."""
    presolved, problem = run.presolved, run.presolved.original
    limit, column = problem.limits[position], problem.limits[position].count or 0
    if kappa < max(limit.at_least, problem.lower[column]) or run.clock.expired():
        return
    soft = least_violation(problem, 0.0)
    columns = np.flatnonzero(np.r_[np.ones(problem.size), _is_a_goal(problem)])
    lower, upper = soft.lower[columns], soft.upper[columns]
    lower[column] = upper[column] = kappa
    limits = list(problem.limits)
    limits[position] = replace(limit, kappa=kappa, count=None)
    level = replace(
        problem,
        functions=soft.functions.restrict(columns),
        lower=lower,
        upper=upper,
        limits=tuple(limits),
    )
    start, origin = (np.r_[v, np.zeros(level.size - len(v))] for v in (x, presolved.origin))
    clock = run.clock.share(_SHARE)
    scaled = PresolvedProblem.of(
        level, start, origin, simplify=True, tolerance=presolved.tolerance, clock=clock
    )
    resources = replace(run.resources, clock=clock, observer=Observer(), stats=Statistics())
    resources = replace(resources, good_enough=-np.inf if run.incumbent.pool else _NO_VIOLATION)
    found = run_stages(stages, Run.of(scaled, run.settings, resources)).run
    run.stats.starts += resources.stats.starts
    for candidate in found.incumbent.listed:
        if found.presolved.objective(candidate.objective) <= _NO_VIOLATION:
            point = found.presolved.restore(candidate.x)[: problem.size]
            offer_if_feasible(run, point)
            reduced = presolved.reduce(point)
            solved = run.subproblems.solve(run.classes.nonzero(reduced), reduced, as_chosen=True)
            run.incumbent.offer(solved, f"at most {kappa} entries")


def _prices(problem: Problem) -> Vector:
    """Return the objective's linear cost of each variable kappa."""
    return dense(problem.functions.linear[:1])[0][problem.entries.count_columns]


def _is_a_goal(problem: Problem) -> Mask:
    """Mark the rows that may be violated: all but the pieces of kinks and the definitions.

    A definition is an equality that is linear in some continuous uncounted variable.
    """
    functions = problem.functions
    defines = abs(functions.linear[1 : functions.count]) @ problem.is_plain_continuous > 0
    is_goal = ~(defines & (problem.row_lower == problem.row_upper))
    if problem.kinks:
        is_goal[problem.kinks.rows] = False
    return is_goal
