"""Lowers a count that the objective charges for, by looking for feasible points with fewer entries.

A count has no slope, so a local search is blind between its levels. Given a point with ``k``
entries, this solves ::

    min |s|^2 / 2    s.t.    lower <= g(x) - s <= upper,    at most k - 1 entries are nonzero

as any problem with a fixed kappa is solved, and repeats that for as long as ``s`` reaches zero.
Rows that only define a variable, such as a neuron or a state, get no slack. Once that stalls, one
inequality is usually the target that keeps the count up. That row then becomes the objective and
the others stay constraints, which is the form that the search handles best.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pyomo_cc.numerics.matrices import Mask, Vector, dense, row_counts
from pyomo_cc.numerics.tolerances import RESOLUTION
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
# A search at half the best count gets so many starts, and is skipped below so many entries.
_FEW_STARTS, _FEW_ENTRIES = 3, 4


def has_a_count_to_lower(run: Run) -> bool:
    """Return whether the objective charges for a count, and constraints keep that count up."""
    problem = run.presolved.original
    return bool((_prices(problem) > 0).any() and _is_a_goal(problem).any())


def minimises_only_a_count(run: Run) -> bool:
    """Return whether there is a count to lower, and the objective holds nothing else."""
    problem = run.presolved.original
    terms = problem.functions.jacobian_pattern[:1].nnz
    return has_a_count_to_lower(run) and terms <= np.count_nonzero(_prices(problem))


def lower_counts(run: Run, opening: Iterable[Stage], search: Iterable[Stage]) -> None:
    """Look for points with fewer nonzero entries, and offer them to the incumbent.

    This is done for each limit whose kappa is a variable with a cost. The ``opening`` stages only
    round a point, and the others search.
    """
    problem, stages = run.presolved.original, [*opening, *search]
    for position in problem.entries.variable[_prices(problem) > 0].tolist():
        if not run.incumbent.best:
            return
        levels = _Levels(run, position)
        levels.descend(opening)
        levels.aim_at_the_target()
        levels.descend(stages)
        # A search is surer with few entries than with many, so its failure says little of those.
        kappa = levels.count
        while (kappa := kappa // 2) >= _FEW_ENTRIES:
            levels.search(stages, kappa, _FEW_STARTS)
            if levels.count <= kappa:
                levels.descend(stages)
                kappa = levels.count
        if run.incumbent.pool:
            levels.search(stages, levels.count)


class _Levels:
    """Solves the formula above for one limit, with any kappa, from the incumbent of a run."""

    def __init__(self, run: Run, position: int) -> None:
        self._run, self._position, self._original = run, position, run.presolved.original
        self._goals = np.flatnonzero(_is_a_goal(self._original))
        soft, size = least_violation(self._original, 0.0), self._original.size
        columns = np.r_[np.arange(size), size + self._goals]
        self._problem = replace(
            self._original,
            functions=soft.functions.restrict(columns),
            lower=soft.lower[columns],
            upper=soft.upper[columns],
        )
        self._enough = _NO_VIOLATION
        """The objective at which a point satisfies all rows."""
        self._slacks = np.zeros(len(self._goals))
        """Those of the best point at the last level."""

    @property
    def count(self) -> int:
        """The number of nonzero entries of the incumbent."""
        x = self._run.presolved.restore(self._run.incumbent.x)
        return int(np.count_nonzero(self._original.limits[self._position].entry_sizes(x)))

    def descend(self, stages: Iterable[Stage]) -> None:
        """Lower the count by one at a time, for as long as that improves the incumbent."""
        before, incumbent = None, self._run.incumbent
        while (best := incumbent.best) and best.beats(before) and not best.is_unbounded:
            before = best
            self.search(stages, self.count - 1)

    def aim_at_the_target(self) -> None:
        """Of the inequalities that the last level violated, make the widest one the objective.

        Among equally wide ones a nonlinear row is preferred. A tie leaves the problem as it is.
        """
        problem, functions = self._original, self._original.functions
        rows = self._goals[np.abs(self._slacks) > RESOLUTION * np.abs(self._slacks).max()]
        rows = rows[np.isinf(problem.row_upper[rows] - problem.row_lower[rows])]
        widths = (
            2 * row_counts(functions.jacobian_pattern)[rows + 1] - functions.is_affine[rows + 1]
        )
        if np.count_nonzero(widths == widths.max(initial=0)) != 1:
            return
        row = int(rows[widths.argmax()])
        sign = 1.0 if problem.row_upper[row] < np.inf else -1.0
        places, factors = np.arange(functions.count), np.r_[0.0, np.ones(problem.row_count)]
        places[[0, row + 1]], factors[row + 1] = (row + 1, 0), sign  # every row keeps its number
        self._problem = replace(
            problem.without([row + 1]), functions=functions.combine(places, factors)
        )
        self._enough = min(problem.row_upper[row], -problem.row_lower[row])

    def search(self, stages: Iterable[Stage], kappa: int, starts: int | None = None) -> None:
        """Run the stages with this kappa, and offer each point that satisfies all rows."""
        run, size, limit = self._run, self._original.size, self._original.limits[self._position]
        if kappa < max(limit.at_least, self._original.lower[limit.count or 0]):
            return
        if run.clock.expired():
            return
        found = run_stages(stages, self._run_for(kappa, starts)).run
        run.stats.starts += found.stats.starts
        if found.incumbent.best and self._problem.size > size:
            self._slacks = found.presolved.restore(found.incumbent.x)[size:]
        for candidate in found.incumbent.listed:
            if found.presolved.objective(candidate.objective) <= self._enough:
                point = found.presolved.restore(candidate.x)[:size]
                offer_if_feasible(run, point)
                x = run.presolved.reduce(point)
                solved = run.subproblems.solve(run.classes.nonzero(x), x, as_chosen=True)
                run.incumbent.offer(solved, f"at most {kappa} entries")

    def _run_for(self, kappa: int, starts: int | None) -> Run:
        """Return a quiet run on the problem with this kappa, which starts at the incumbent."""
        run, problem, limits = self._run, self._problem, list(self._problem.limits)
        lower, upper, limit = problem.lower.copy(), problem.upper.copy(), limits[self._position]
        lower[limit.count] = upper[limit.count] = kappa
        limits[self._position] = replace(limit, kappa=kappa, count=None)
        fixed = replace(problem, lower=lower, upper=upper, limits=tuple(limits))
        points = run.presolved.restore(run.incumbent.x), run.presolved.origin
        start, origin = (np.r_[x, np.zeros(fixed.size - len(x))] for x in points)
        clock = run.clock.share(_SHARE)
        scaled = PresolvedProblem.of(
            fixed, start, origin, simplify=True, tolerance=run.presolved.tolerance, clock=clock
        )
        resources = replace(run.resources, clock=clock, observer=Observer(), stats=Statistics())
        resources = replace(resources, good_enough=-np.inf if run.incumbent.pool else self._enough)
        return Run.of(
            scaled, replace(run.settings, starts=starts or run.settings.starts), resources
        )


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
