"""What the starts of one search share: the problem, and what a surrogate can do for it."""

from functools import cached_property
from typing import Any

import numpy as np

from pyomo_cc.numerics import work
from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.numerics.work import DENSE_CELLS, Work
from pyomo_cc.problem.indicators import Support
from pyomo_cc.run.run import Run
from pyomo_cc.search.estimates import estimate
from pyomo_cc.supports.pricing import LocalModel
from pyomo_cc.supports.solver import SupportSolver
from pyomo_cc.surrogate.quadratic import Surrogate, condensed, is_eliminated

# A surrogate's counted variables fill a table of swaps of this size, and at least so many supports.
_TABLE_CELLS, _SUPPORTS = 400_000, 6
# Slacks and other variables that are always there make every pivot dearer.
_MOST_PERMANENT = 200
# The first tableau of a support cannot be interrupted, so it may not cost more than a start.
_MOST_SET_UP = work.WORK_PER_SECOND / 4


class SearchContext:
    def __init__(self, run: Run, *, is_convex: bool) -> None:
        self.settings, self.start = run.settings, run.presolved.start
        self.subproblems, self.is_convex = run.subproblems.fork(), is_convex
        problem, classes, best = run.problem, run.classes, run.incumbent.best
        self._prices = best.multipliers if best else np.zeros(problem.row_count)
        eliminated = int(is_eliminated(problem).sum())
        inequalities = int((problem.row_lower != problem.row_upper).sum())
        permanent = len(classes.uncounted) - eliminated + inequalities
        self._most_columns = DENSE_CELLS // (1 + eliminated + problem.row_count)
        places = int(
            min(classes.kappa.sum(), len(classes.nonzero(run.incumbent.x)) * _SUPPORTS + 1)
        )
        set_up = work.tableau(places, min(_SUPPORTS * places, problem.size))
        self.has_surrogate = permanent <= _MOST_PERMANENT and set_up <= _MOST_SET_UP
        self.counts_variables = classes.is_plain and not (
            classes.has_groups or classes.magnitudes.any() or classes.at_least.any()
        )
        """A support is any kappa variables, so a surrogate's are the problem's own."""
        self._whole: Surrogate | None = None

    @cached_property
    def is_exact(self) -> bool:
        """A surrogate's values are those of the problem, wherever it is taken."""
        problem, classes = self.subproblems.problem, self.subproblems.classes
        if not (self.has_surrogate and self.counts_variables and self.is_convex):
            return False
        if not problem.is_quadratic_program or problem.has_discrete:
            return False
        origin = problem.functions.at(np.zeros(problem.size))
        weights = np.eye(1, problem.functions.count)[0]
        is_straight = (origin.hessian(weights).diagonal() == 0) & (weights @ origin.jacobian != 0)
        return not is_straight.any() and 0 < classes.kappa[0] < self._counted

    def surrogate(
        self, subproblems: SupportSolver, support: Support, x: Vector, multipliers: Vector | None
    ) -> Surrogate | None:
        """At this point, over its support and the variables that are the likeliest to join it.

        ``restrictions`` are those of the start that asks, and pays.
        """
        problem, classes = subproblems.problem, subproblems.classes
        kappa = len(classes.columns_of(support))
        kappa = int(classes.kappa[0]) if self.counts_variables else kappa
        width = max(_SUPPORTS * kappa, _TABLE_CELLS // max(kappa, 1))
        width = min(width, self._counted, self._most_columns)
        is_whole = width == self._counted
        if not (self.has_surrogate and 0 < kappa < width):
            return None
        if multipliers is None:
            multipliers = self._prices * self.is_exact
        if is_whole and self.is_exact and width * width <= DENSE_CELLS:
            # It is kept, and free of charge, so that no start depends on which came before it.
            if self._whole is None:
                columns = classes.free_columns(range(len(classes)))
                if whole := condensed(problem, columns, 0 * x, self._prices, kappa, Work()):
                    whole.hessian.complete()
                self._whole = whole
            return self._whole
        working = range(len(classes)) if is_whole else _working(subproblems, support, x, width)
        columns = classes.free_columns(working)
        return condensed(problem, columns, x, multipliers, kappa, subproblems.work)

    @cached_property
    def _counted(self) -> int:
        return int((self.subproblems.classes.class_of >= 0).sum())

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_whole": None}


def _working(subproblems: SupportSolver, support: Support, x: Vector, width: int) -> Support:
    """The support, and the switches that have the best swaps into it."""
    classes = subproblems.classes
    current = subproblems.solve(support, x)
    if current is None and (rows := subproblems.problem.row_count):
        subproblems = subproblems.softened(0.0)
        current = subproblems.solve(support, np.r_[x, np.zeros(rows)])
    if current is None or current.is_unbounded:
        return support
    model = LocalModel(subproblems, current.x, current.multipliers)
    estimates = estimate(subproblems, current, model, 1.0)
    changes = estimates.swap.min(axis=0) if len(estimates.leaving) else estimates.add
    ranked = classes.class_of[estimates.entering[np.argsort(changes, kind="stable")]]
    working, room = set(support), width - len(classes.columns_of(support))
    for switch in dict.fromkeys(ranked[:width].tolist()):
        if (room := room - len(classes.columns[switch])) < 0:
            break
        working.add(switch)
    return frozenset(working)
