"""How near a bound must come to the best point."""

from typing import NamedTuple

import numpy as np

from pyomo_cc.algorithms.bound import PROVEN
from pyomo_cc.algorithms.perspective.certificate import ERROR
from pyomo_cc.algorithms.run import Run
from pyomo_cc.algorithms.supports.candidate import Candidate
from pyomo_cc.functions.evaluation import Evaluation
from pyomo_cc.numerics.matrices import Vector, finite_part, triplets
from pyomo_cc.numerics.tolerances import HUGE, ROUNDING
from pyomo_cc.problem.feasibility import yardstick
from pyomo_cc.problem.problem import Problem

# A certificate gives up ERROR on each of several sums of terms.
_SUMS = 8
# The gap asked for must survive the last polish of the point.
_MARGIN = 0.999


class Margins(NamedTuple):
    """Around one point."""

    resolution: float = 0.0
    """The gap that proves it optimal."""
    wanted: float = 0.0
    """The gap at which to stop. Half the resolution, unless the user allows more."""
    gained: float = 0.0
    """What it may gain by missing rows."""


class Gap:
    """Follows the incumbent. All values are those of the scaled problem."""

    def __init__(self, run: Run, *, to_the_last: bool = False) -> None:
        """``to_the_last`` makes it follow the end of the list, if several points are wanted."""
        self._run, self._to_the_last = run, to_the_last
        self._known: dict[float, Margins] = {}

    @property
    def _followed(self) -> Candidate | None:
        return self._run.incumbent.last if self._to_the_last else self._run.incumbent.best

    @property
    def objective(self) -> float:
        followed = self._followed
        return np.inf if followed is None else followed.objective

    @property
    def resolution(self) -> float:
        return self.around(self._followed or self._run.incumbent.best).resolution

    @property
    def wanted(self) -> float:
        return self.around(self._followed or self._run.incumbent.best).wanted

    @property
    def cutoff(self) -> float:
        return self.objective - self.wanted

    @property
    def ceiling(self) -> float:
        """A bound above this is refuted by the point."""
        return self.objective + self.resolution + self.around(self._followed).gained

    def around(self, candidate: Candidate | None) -> Margins:
        if candidate is None or candidate.is_unbounded:
            return Margins()
        if candidate.objective not in self._known:
            self._known[candidate.objective] = self._margins(candidate)
        return self._known[candidate.objective]

    def _margins(self, best: Candidate) -> Margins:
        prepared, settings = self._run.prepared, self._run.settings
        point, size = prepared.problem.functions.at(best.x), abs(prepared.objective(best.objective))
        # A large constant in the objective must not excuse a poor point.
        relative = min(prepared.fall(best.objective, PROVEN * size), PROVEN * point.term_sizes[0])
        resolution = relative + _rounding(prepared.problem, point, best)
        gained = 2 * np.abs(best.multipliers) @ prepared.problem.violations(point.values)
        asked = max((settings.rel_gap or 0.0) * size, settings.abs_gap or 0.0)
        asked = min(prepared.fall(best.objective, asked), HUGE)
        return Margins(resolution, max(resolution / 2, _MARGIN * asked), gained)


def _rounding(problem: Problem, point: Evaluation, best: Candidate) -> float:
    """Of the objective at this point, beside its terms."""
    functions = problem.functions
    slopes = point.slope_sizes(np.eye(1, functions.count)[0])
    # At an optimum of zero all terms vanish. What is left is a unit of the least of them.
    least = slopes[slopes > 0].min() if (slopes > 0).any() else 0.0
    terms = max(point.term_sizes[0], slopes @ _sizes(problem, point, best), least / _SUMS)
    # At an exact fit there is no slope, and each residual is still only known to rounding.
    forms = ROUNDING * (abs(functions.forms) @ np.abs(best.x) + np.abs(functions.offsets))
    _, left, right, weight = functions.products.select(functions.products.row == 0)
    of_big_ms = np.abs(best.multipliers) @ yardstick(problem, point).rounding
    return float(_SUMS * ERROR * terms + of_big_ms + np.abs(weight) @ (forms[left] * forms[right]))


def _sizes(problem: Problem, point: Evaluation, best: Candidate) -> Vector:
    """A variable that the binding rows determine is only as exact as their terms."""
    sizes, inside = np.abs(best.x), np.zeros(problem.size, dtype=bool)
    inside[best.columns] = (best.x[best.columns] > best.lower) & (best.x[best.columns] < best.upper)
    rows, columns, slopes = triplets(finite_part(point.jacobian[1:]))
    used = inside[columns] & (best.multipliers[rows] != 0) & (slopes != 0)
    rows, columns, through_rows = rows[used], columns[used], np.full(problem.size, np.inf)
    np.minimum.at(through_rows, columns, point.term_sizes[rows + 1] / np.abs(slopes[used]))
    # A row that hardly depends on a variable must not make it larger than all the others.
    sizes[columns] = np.minimum(through_rows[columns], sizes.max(initial=0.0))
    return sizes
