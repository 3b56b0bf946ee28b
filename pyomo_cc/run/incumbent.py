"""The best points that a solve has found so far, and how exactly their objectives are known."""

from typing import NamedTuple

import numpy as np

from pyomo_cc.functions.evaluation import Evaluation
from pyomo_cc.functions.functions import Functions
from pyomo_cc.numerics.matrices import Vector, finite_part, stack, triplets
from pyomo_cc.numerics.tolerances import ACCURACY, EPSILON, ERROR, ROUNDING
from pyomo_cc.presolve.presolved import PresolvedProblem
from pyomo_cc.problem.feasibility import row_tolerances
from pyomo_cc.problem.problem import Problem
from pyomo_cc.problem.rays import is_unbounded_along
from pyomo_cc.run.bound import PROVEN
from pyomo_cc.run.pool import SolutionPool
from pyomo_cc.run.statistics import Observer, Statistics
from pyomo_cc.supports.candidate import Candidate

# A certificate subtracts a relative ERROR for each of about this many sums of terms.
_SUMS = 8
# The terms at a good point may be this many times as large as the data suggest.
_CANCELLATION = 4096.0


class Margins(NamedTuple):
    """The tolerances around one point, in the units of the scaled objective."""

    resolution: float = 0.0
    """A bound that is this near to the objective proves the point optimal."""
    gained: float = 0.0
    """What the point may gain by missing its rows within the tolerance."""
    doubt: float = 0.0
    """The rounding of its objective beyond what the data account for, as its terms cancel."""


class Incumbent:
    """Holds the best point. It accepts only points that pass its check on the original problem.

    On an unbounded problem, the best candidate has an objective of minus infinity.
    """

    def __init__(
        self, presolved: PresolvedProblem, observer: Observer, stats: Statistics, wanted: int
    ) -> None:
        """Start with no point. If ``wanted`` exceeds one, also keep so many different supports."""
        self._presolved, self.observer, self._stats = presolved, observer, stats
        self.best: Candidate | None = None
        self.x: Vector = presolved.start
        """The best point or, while there is no feasible one, the least infeasible."""
        self.pool = None
        if wanted > 1:
            entries = presolved.problem.entries
            limits = sum(k < len(presolved.original.limits) for k in presolved.limit_positions)
            self.pool = SolutionPool(entries, limits, wanted, lambda c: self.margins(c).resolution)
        self._margins: dict[float, Margins] = {}
        self._violation = np.inf
        self.refused = np.inf
        """The least objective of the candidates that failed the check."""

    @property
    def listed(self) -> list[Candidate]:
        """The points that the user would be given now, the best first."""
        if self.pool is None:
            return [self.best] if self.best else []
        return [listed.candidate for listed in self.pool.kept[: self.pool.length]]

    @property
    def last(self) -> Candidate | None:
        """The point that another must beat to be listed, or None while the list is not full."""
        if self.pool is None or (self.best and self.best.is_unbounded):
            return self.best
        kept, length = self.pool.kept, self.pool.length
        return kept[length - 1].candidate if len(kept) >= length else None

    def offer(self, candidate: Candidate | None, source: str | None = None) -> None:
        """Keep the candidate if it passes the check, and is the best or belongs in the list.

        With a ``source``, which says where it came from, it is also logged.
        """
        if candidate and self._is_wanted(candidate):
            if (checked := self.checked(candidate)) is None:
                self.offer_infeasible(0.0, candidate.x)
                self.refused = min(self.refused, candidate.objective)
            elif checked is candidate or self._is_wanted(checked):
                self._take(checked)
            candidate = checked
        if source:
            self.report(source, candidate)

    def margins(self, candidate: Candidate | None) -> Margins:
        """Return the tolerances around a candidate, which are zero unless it is a finite one."""
        if candidate is None or candidate.is_unbounded:
            return Margins()
        if candidate.objective not in self._margins:
            self._margins[candidate.objective] = margins_at(self._presolved, candidate)
        return self._margins[candidate.objective]

    def _is_wanted(self, candidate: Candidate) -> bool:
        return candidate.beats(self.best) or bool(self.pool and self.pool.wanted(candidate))

    def _take(self, candidate: Candidate) -> None:
        if candidate.beats(self.best):
            self._stats.improved(self._presolved.objective(candidate.objective))
        if self.pool and (listed := self.pool.wanted(candidate)):
            self.pool.add(listed)
            candidate = self.pool.kept[0].candidate
        self.best, self.x = candidate, candidate.x

    def checked(self, candidate: Candidate) -> Candidate | None:
        """Return the candidate if it passes the check on the original problem, and else None.

        If its point had to be cleaned for that and became worse, it gets the worse objective.
        So does a point that is so far out that rounding may have flattered it.
        """
        presolved, ray = self._presolved, candidate.ray
        if (x := presolved.checked(candidate.x)) is None:
            return None
        if ray is not None:
            falls = is_unbounded_along(presolved.problem, candidate.x, ray, presolved.tolerance)
            return candidate if falls and presolved.objective(-np.inf) == -np.inf else None
        if presolved.reduction.is_at_infinity(candidate.x):
            return candidate  # its objective is the limit of those of feasible points
        point, claimed = (
            presolved.original.functions.at(x),
            presolved.objective(candidate.objective),
        )
        objective, negligible, terms = (
            candidate.objective,
            PROVEN / 4 * abs(claimed),
            point.term_sizes[0],
        )
        if point.values[0] - claimed > max(negligible, ACCURACY * terms):
            objective = presolved.scaled_objective(point.values[0])
        if ERROR * terms > negligible:
            objective += margins_at(presolved, candidate).doubt
        return (
            candidate
            if objective == candidate.objective
            else candidate._replace(objective=objective)
        )

    def reaches(self, target: float) -> bool:
        """Return whether there is a point whose objective is at most the target."""
        return self.best is not None and self.best.objective <= target

    def offer_infeasible(self, violation: float, x: Vector | None) -> None:
        """Remember this point if no feasible one is known and none has a smaller violation."""
        if self.best is None and x is not None and violation < self._violation:
            self._violation, self.x = violation, x

    def report(self, source: str, candidate: Candidate | None) -> None:
        """Log the candidate's objective beside the best one, both in the original units."""
        found, best = (c and self._presolved.objective(c.objective) for c in (candidate, self.best))
        self.observer.found(source, found, best)

    def report_bound(
        self, bound: float, nodes: int, waiting: int | None, claimed: float = np.inf
    ) -> None:
        """Log the progress of a tree with so many nodes solved, and so many ``waiting``.

        ``claimed`` is the objective of a point that another solver has yet to hand over.
        """
        best = min(self.listed[-1].objective if self.best and self.listed else np.inf, claimed)
        objective = self._presolved.objective
        self.observer.bounded(objective(best), objective(min(bound, best)), nodes, waiting)


def margins_at(presolved: PresolvedProblem, best: Candidate) -> Margins:
    """Return the margins around a bounded candidate."""
    problem = presolved.problem
    point, size = problem.functions.at(best.x), abs(presolved.objective(best.objective))
    # A large constant in the objective must not excuse a poor point.
    relative = min(presolved.fall(best.objective, PROVEN * size), PROVEN * point.term_sizes[0])
    of_terms, of_residuals = _rounding(problem, point, best)
    share = 1.0
    if of_terms + of_residuals > relative:
        share = _share_needed(problem.functions, best.x, presolved.units_of_the_data)
    gained = 2 * np.abs(best.multipliers) @ problem.violations(point.values)
    allowed = share * of_terms + share**2 * of_residuals
    return Margins(relative + allowed, gained, (1 - share) * EPSILON * 2 * point.term_sizes[0])


def _share_needed(functions: Functions, x: Vector, units: Vector) -> float:
    """Return the share of the objective's terms at ``x`` that the sizes in the data account for.

    Where large terms cancel, a point would otherwise widen the tolerance by which it is judged.
    """
    _, left, right, _ = functions.products.select(functions.products.row == 0)
    forms = np.unique(np.concatenate([left, right, *(stage.inputs for stage in functions.stages)]))
    forms = forms[forms < len(functions.offsets)]
    slopes = abs(stack(functions.forms[forms], functions.linear[:1]))
    offsets = np.abs(np.r_[functions.offsets[forms], 0.0])
    found, needed = slopes @ np.abs(x) + offsets, _CANCELLATION * (slopes @ units + offsets)
    return float((needed / found)[found > needed].min(initial=1.0))


def _rounding(problem: Problem, point: Evaluation, best: Candidate) -> tuple[float, float]:
    """Return the objective's rounding here, to first and to second order in its terms."""
    functions = problem.functions
    slopes = point.slope_sizes(np.eye(1, functions.count)[0])
    # At an optimum of zero all terms vanish. What is left is a unit of the least of them.
    least = slopes[slopes > 0].min() if (slopes > 0).any() else 0.0
    terms = max(point.term_sizes[0], slopes @ _sizes(problem, point, best), least / _SUMS)
    # At an exact fit there is no slope, and each residual is still only known to rounding.
    forms = ROUNDING * (abs(functions.forms) @ np.abs(best.x) + np.abs(functions.offsets))
    _, left, right, weight = functions.products.select(functions.products.row == 0)
    of_big_ms = np.abs(best.multipliers) @ row_tolerances(problem, point).rounding
    return float(_SUMS * ERROR * terms + of_big_ms), float(
        np.abs(weight) @ (forms[left] * forms[right])
    )


def _sizes(problem: Problem, point: Evaluation, best: Candidate) -> Vector:
    """Return the size to which each variable's error is relative.

    A variable that the binding rows determine is only as exact as the terms of those rows.
    """
    sizes, inside = np.abs(best.x), np.zeros(problem.size, dtype=bool)
    inside[best.columns] = (best.x[best.columns] > best.lower) & (best.x[best.columns] < best.upper)
    rows, columns, slopes = triplets(finite_part(point.jacobian[1:]))
    used = inside[columns] & (best.multipliers[rows] != 0) & (slopes != 0)
    rows, columns, through_rows = rows[used], columns[used], np.full(problem.size, np.inf)
    np.minimum.at(through_rows, columns, point.term_sizes[rows + 1] / np.abs(slopes[used]))
    # A row that hardly depends on a variable must not make it larger than all the others.
    sizes[columns] = np.minimum(through_rows[columns], sizes.max(initial=0.0))
    return sizes
