"""What the starts of one search share: the problem, and what a surrogate can do for it."""

from functools import cached_property
from typing import Any

import numpy as np

from pyomo_cc.algorithms.search.condensing import condensed, is_eliminated
from pyomo_cc.algorithms.search.estimates import ActiveSetPenalty, estimate
from pyomo_cc.algorithms.search.surrogate import Surrogate
from pyomo_cc.algorithms.settings import Settings
from pyomo_cc.algorithms.supports.pricing import LocalModel
from pyomo_cc.algorithms.supports.restriction import Restrictions
from pyomo_cc.algorithms.supports.switches import Support
from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.numerics.work import Work

# A surrogate takes all variables if they are this few. Otherwise a narrow one takes some, or so
# many for each place, and a wide one as many as fill a table of swaps of this size.
_FEW, _SOME, _SOME_PER_PLACE, _TABLE_CELLS, _WIDEST = 1000, 400, 6, 400_000, 10_000
# The whole Hessian of a narrow one may be formed: 32 MB, and as much again for the elimination.
_MOST_COLUMNS = 2000
# Slacks and other variables that are always there make every pivot dearer.
_MOST_PERMANENT = 200


class Landscape:
    def __init__(
        self, restrictions: Restrictions, settings: Settings, start: Vector, *, is_convex: bool
    ) -> None:
        """``start`` is the model's own point."""
        self.settings, self.start = settings, start
        self.restrictions, self.is_convex = restrictions.fork(), is_convex
        problem, switches = restrictions.problem, restrictions.switches
        eliminated = int(is_eliminated(problem).sum())
        inequalities = int((problem.row_lower != problem.row_upper).sum())
        permanent = len(switches.uncounted) - eliminated + inequalities
        self._most_columns = _MOST_COLUMNS**2 // max(eliminated + problem.row_count, 1)
        self.has_surrogate = permanent <= _MOST_PERMANENT
        self.counts_variables = switches.is_plain and not (
            switches.has_groups or switches.magnitudes.any() or switches.at_least.any()
        )
        """A support is any kappa variables, so a surrogate's are the problem's own."""
        self._whole: Surrogate | None = None

    @cached_property
    def is_exact(self) -> bool:
        """A surrogate's values are those of the problem, wherever it is taken."""
        problem, switches = self.restrictions.problem, self.restrictions.switches
        if not (self.has_surrogate and self.counts_variables and self.is_convex):
            return False
        if not problem.is_quadratic_program or problem.has_choices:
            return False
        origin = problem.functions.at(np.zeros(problem.size))
        weights = np.eye(1, problem.functions.count)[0]
        is_straight = (origin.hessian(weights).diagonal() == 0) & (weights @ origin.jacobian != 0)
        return not is_straight.any() and self._width(int(switches.kappa[0])) > 0

    def surrogate(
        self,
        restrictions: Restrictions,
        support: Support,
        x: Vector,
        multipliers: Vector | None,
        *,
        is_wide: bool,
    ) -> Surrogate | None:
        """At this point, over its support and the variables that are the likeliest to join it.

        ``restrictions`` are those of the start that asks, and pays.
        """
        problem, switches = restrictions.problem, restrictions.switches
        places = len(switches.columns_of(support))
        places = int(switches.kappa[0]) if self.counts_variables else places
        if not (self.has_surrogate and (width := self._width(places))):
            return None
        if multipliers is None or self.is_exact:
            multipliers = np.zeros(problem.row_count)
        if width == self._counted and self.is_exact:
            # It is kept, and free of charge, so that no start depends on which came before it.
            if self._whole is None:
                columns = switches.free_columns(range(len(switches)))
                if whole := condensed(problem, columns, 0 * x, multipliers, places, Work()):
                    whole.hessian.complete()
                self._whole = whole
            return self._whole
        if is_wide:
            width = max(width, min(_TABLE_CELLS // places, _WIDEST, self._most_columns))
        is_whole = width >= self._counted
        working = range(len(switches)) if is_whole else _working(restrictions, support, x, width)
        columns = switches.free_columns(working)
        return condensed(problem, columns, x, multipliers, places, restrictions.work)

    @cached_property
    def _counted(self) -> int:
        return int((self.restrictions.switches.switch_of >= 0).sum())

    def _width(self, places: int) -> int:
        """How many counted variables a narrow surrogate takes; none if they leave no choice."""
        most = min(self._most_columns, _MOST_COLUMNS)
        if self._counted <= min(max(_FEW, _SOME_PER_PLACE * places), most):
            return self._counted if 0 < places < self._counted else 0
        width = min(max(_SOME, _SOME_PER_PLACE * places), most)
        return width if 0 < 2 * places <= width else 0

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_whole": None}


def _working(restrictions: Restrictions, support: Support, x: Vector, width: int) -> Support:
    """The support, and the switches that have the best swaps into it."""
    switches = restrictions.switches
    current = restrictions.solve(support, x)
    if current is None and (rows := restrictions.problem.row_count):
        restrictions = restrictions.softened(0.0)
        current = restrictions.solve(support, np.r_[x, np.zeros(rows)])
    if current is None or current.is_unbounded:
        return support
    model = LocalModel(restrictions, current.x, current.multipliers)
    estimates = estimate(restrictions, current, model, ActiveSetPenalty(1.0))
    changes = estimates.swap.min(axis=0) if len(estimates.leaving) else estimates.add
    ranked = switches.switch_of[estimates.entering[np.argsort(changes, kind="stable")]]
    working, room = set(support), width - len(switches.columns_of(support))
    for switch in dict.fromkeys(ranked[:width].tolist()):
        if (room := room - len(switches.columns[switch])) < 0:
            break
        working.add(switch)
    return frozenset(working)
