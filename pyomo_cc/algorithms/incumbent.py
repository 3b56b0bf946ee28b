"""The best that a solve has found so far."""

import numpy as np

from pyomo_cc.algorithms.solution import Observer
from pyomo_cc.algorithms.supports.restriction import Candidate
from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.reductions.prepared import Prepared


class Incumbent:
    def __init__(self, prepared: Prepared, observer: Observer) -> None:
        self._prepared, self.observer = prepared, observer
        self.best: Candidate | None = None
        self.x: Vector = prepared.start
        """The best point or, while there is no feasible one, the least infeasible."""
        self._violation = np.inf

    def offer(self, candidate: Candidate | None, source: str | None = None) -> None:
        if candidate and candidate.beats(self.best):
            self.best, self.x = candidate, candidate.x
        if source:
            self.report(source, candidate)

    def reaches(self, target: float) -> bool:
        return self.best is not None and self.best.objective <= target

    def offer_infeasible(self, violation: float, x: Vector | None) -> None:
        if self.best is None and x is not None and violation < self._violation:
            self._violation, self.x = violation, x

    def report(self, source: str, candidate: Candidate | None) -> None:
        found, best = (c and self._prepared.objective(c.objective) for c in (candidate, self.best))
        self.observer.found(source, found, best)
