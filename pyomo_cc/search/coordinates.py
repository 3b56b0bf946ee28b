"""A search by function values for models with nonconvex kinks, such as a ReLU network.

Such a kink is stored as an ordered set, whose relaxation says little of where the good points are.
But once the counted variables are given, every kink has a known value. So this search changes one
counted variable at a time, to the best of a few values, and fills in the rest. It first lowers the
violation of the rows, and then the objective.
"""

from collections.abc import Iterable

import numpy as np

from pyomo_cc.numerics import work as cost
from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.numerics.tolerances import RESOLUTION
from pyomo_cc.problem.problem import Problem
from pyomo_cc.run.run import Run

_WORK = 2 * cost.WORK_PER_SECOND
# A variable is tried at these shares of its bounds. An infinite bound counts as one scaled unit.
_SHARES = (1.0, 0.5)
# Each pass fills in at least one layer of neurons that have variables of their own.
_MOST_PASSES = 20

_Merit = tuple[float, float]
"""The violation of the rows, and the objective."""


def has_nonconvex_kinks(problem: Problem) -> bool:
    """Return whether the problem has a kink that a larger value of its variable could exploit."""
    return problem.kinks is not None and bool((problem.kinks.slacks >= 0).any())


def search_by_coordinates(run: Run) -> None:
    """Add entries greedily from zero, exchange them while that pays, and offer the result."""
    search, classes = _Search(run), run.classes
    origin = np.where(run.problem.counted, 0.0, run.presolved.reduce(run.presolved.origin))
    merit, x = search.descend(*search.completed(run.problem.clip(origin)))
    tried = set(classes.forced)
    while (left := sorted(classes.nonzero(x) - tried)) and not search.budget.is_spent():
        tried.add(leaving := left[0])
        without = search.completed(np.where(classes.class_of == leaving, 0.0, x))
        if _beats((found := search.step(*without, barred=classes.columns[leaving]))[0], merit):
            (merit, x), tried = search.descend(*found), set(classes.forced)
    if classes.admits(support := classes.nonzero(x)):
        run.incumbent.offer(run.subproblems.solve(support, x, as_chosen=True), "coordinates")


class _Search:
    """Values points and single steps, within one budget."""

    def __init__(self, run: Run) -> None:
        self._run, self.budget = run, run.subproblems.budget(_WORK)
        functions, bounds = run.problem.functions, (run.subproblems.lower, run.subproblems.upper)
        self._ends = np.where(np.isfinite(bounds), bounds, np.sign(bounds))
        tapes = [len(stage.outer.tape.steps) for stage in functions.stages]
        self._cost = 3 * cost.values(functions.forms.size + functions.linear.size, tapes)

    def completed(self, x: Vector) -> tuple[_Merit, Vector]:
        """Return the merit and the point, once kinks and counts have followed the entries."""
        presolved, problem, classes = self._run.presolved, self._run.problem, self._run.classes
        kinks, entries = presolved.original.kinks, x[problem.counted]
        assert kinks
        for _ in range(_MOST_PASSES):
            self._run.subproblems.work.add(self._cost * len(kinks.by_level))
            original = kinks.completed(presolved.original.functions, presolved.restore(x))
            before, x = x, presolved.reduce(original)
            x[problem.counted] = entries
            if np.abs(x - before).max() <= RESOLUTION:
                break
        counts = classes.counts(classes.nonzero(x))[classes.variable_limits]
        columns = problem.entries.count_columns
        x[columns] = np.maximum(counts, problem.lower[columns])
        values = np.nan_to_num(problem.functions.at(x).values, nan=np.inf)
        violations = problem.violations(values)
        return (float(violations[violations > RESOLUTION].sum()), float(values[0])), x

    def step(self, merit: _Merit, x: Vector, barred: Iterable[int] = ()) -> tuple[_Merit, Vector]:
        """Return the best point that differs from ``x`` in at most one counted variable."""
        classes, best, support = self._run.classes, (merit, x), self._run.classes.nonzero(x)
        for column in sorted(
            set(np.flatnonzero(classes.class_of >= 0).tolist()).difference(barred)
        ):
            fits = (classes.counts(support | {classes.class_of[column]}) <= classes.kappa).all()
            if not fits or self.budget.is_spent():
                continue
            for value in {*np.outer(self._ends[:, column], _SHARES).flat} - {x[column], 0.0}:
                found = self.completed(np.where(np.arange(len(x)) == column, value, x))
                best = found if _beats(found[0], best[0]) else best
        return best

    def descend(self, merit: _Merit, x: Vector) -> tuple[_Merit, Vector]:
        """Take the best step for as long as it improves the point."""
        while (found := self.step(merit, x))[1] is not x:
            merit, x = found
        return merit, x


def _beats(merit: _Merit, other: _Merit) -> bool:
    return merit[0] < other[0] - RESOLUTION or (
        merit[0] <= other[0] and merit[1] < other[1] - RESOLUTION
    )
