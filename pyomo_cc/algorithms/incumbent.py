"""The best that a solve has found so far."""

import numpy as np

from pyomo_cc.algorithms.bound import PROVEN
from pyomo_cc.algorithms.ledger import Ledger
from pyomo_cc.algorithms.margins import Margins, margins_at
from pyomo_cc.algorithms.shortlist import Shortlist
from pyomo_cc.algorithms.solution import Observer
from pyomo_cc.algorithms.supports.candidate import Candidate
from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.numerics.tolerances import ACCURACY, ERROR
from pyomo_cc.problem.rays import is_unbounded_along
from pyomo_cc.reductions.prepared import Prepared


class Incumbent:
    """It takes only what passes its check on the original problem.

    On an unbounded problem, the best candidate has an objective of minus infinity.
    """

    def __init__(self, prepared: Prepared, observer: Observer, ledger: Ledger, wanted: int) -> None:
        """It keeps the ``wanted`` best supports."""
        self._prepared, self.observer, self._ledger = prepared, observer, ledger
        self.best: Candidate | None = None
        self.x: Vector = prepared.start
        """The best point or, while there is no feasible one, the least infeasible."""
        self.shortlist = None
        if wanted > 1:
            entries, limits = prepared.problem.entries, len(prepared.original.limits)
            self.shortlist = Shortlist(
                entries, limits, wanted, lambda c: self.margins(c).resolution
            )
        self._margins: dict[float, Margins] = {}
        self._violation = self.refused = np.inf
        """The least objective of the candidates that failed the check."""

    @property
    def listed(self) -> list[Candidate]:
        if self.shortlist is None:
            return [self.best] if self.best else []
        return [listed.candidate for listed in self.shortlist.kept[: self.shortlist.length]]

    @property
    def last(self) -> Candidate | None:
        """The one that a point must beat to be listed, once the list is full."""
        if self.shortlist is None or (self.best and self.best.is_unbounded):
            return self.best
        kept, length = self.shortlist.kept, self.shortlist.length
        return kept[length - 1].candidate if len(kept) >= length else None

    def offer(self, candidate: Candidate | None, source: str | None = None) -> None:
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
            self._margins[candidate.objective] = margins_at(self._prepared, candidate)
        return self._margins[candidate.objective]

    def _is_wanted(self, candidate: Candidate) -> bool:
        return candidate.beats(self.best) or bool(
            self.shortlist and self.shortlist.wanted(candidate)
        )

    def _take(self, candidate: Candidate) -> None:
        if candidate.beats(self.best):
            self._ledger.improved(self._prepared.objective(candidate.objective))
        if self.shortlist and (listed := self.shortlist.wanted(candidate)):
            self.shortlist.add(listed)
            candidate = self.shortlist.kept[0].candidate
        self.best, self.x = candidate, candidate.x

    def checked(self, candidate: Candidate) -> Candidate | None:
        """Return the candidate if it passes the check on the original problem, and else None.

        If its point had to be cleaned for that and became worse, it gets the worse objective.
        So does a point that is so far out that rounding may have flattered it.
        """
        prepared, ray = self._prepared, candidate.ray
        if (x := prepared.checked(candidate.x)) is None:
            return None
        if ray is not None:
            falls = is_unbounded_along(prepared.problem, candidate.x, ray, prepared.tolerance)
            return candidate if falls and prepared.objective(-np.inf) == -np.inf else None
        if prepared.reduction.is_at_infinity(candidate.x):
            return candidate  # its objective is the limit of those of feasible points
        point, claimed = prepared.original.functions.at(x), prepared.objective(candidate.objective)
        objective, negligible, terms = (
            candidate.objective,
            PROVEN / 4 * abs(claimed),
            point.term_sizes[0],
        )
        if point.values[0] - claimed > max(negligible, ACCURACY * terms):
            objective = prepared.scaled_objective(point.values[0])
        if ERROR * terms > negligible:
            objective += margins_at(prepared, candidate).doubt
        return (
            candidate
            if objective == candidate.objective
            else candidate._replace(objective=objective)
        )

    def reaches(self, target: float) -> bool:
        return self.best is not None and self.best.objective <= target

    def offer_infeasible(self, violation: float, x: Vector | None) -> None:
        if self.best is None and x is not None and violation < self._violation:
            self._violation, self.x = violation, x

    def report(self, source: str, candidate: Candidate | None) -> None:
        found, best = (c and self._prepared.objective(c.objective) for c in (candidate, self.best))
        self.observer.found(source, found, best)

    def report_bound(
        self, bound: float, nodes: int, waiting: int | None, claimed: float = np.inf
    ) -> None:
        """``claimed`` is the objective of a point that another solver has yet to hand over."""
        best = min(self.listed[-1].objective if self.best and self.listed else np.inf, claimed)
        objective = self._prepared.objective
        self.observer.bounded(objective(best), objective(min(bound, best)), nodes, waiting)
