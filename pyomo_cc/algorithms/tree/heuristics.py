"""Turns the points of nodes into feasible ones, and hands them to the incumbent."""

import numpy as np

from pyomo_cc.algorithms.domain.switches import Support
from pyomo_cc.algorithms.run import Run
from pyomo_cc.algorithms.search.local_search import LocalSearch
from pyomo_cc.algorithms.supports.candidate import Candidate
from pyomo_cc.numerics.matrices import Vector

# Descents from new incumbents may take this share of the tree's work.
_DESCENT_SHARE = 0.25


class Heuristics:
    def __init__(self, run: Run) -> None:
        self._incumbent, self._switches = run.incumbent, run.switches
        self.restrictions = run.restrictions.fork()
        """Its count of work is the tree's."""
        self._rng = np.random.default_rng(run.settings.seed)
        self._rounded: set[Support] = set()
        self._descended: Candidate | None = None
        self._descent_work = 0.0

    def settle(self, x: Vector) -> Candidate | None:
        """The best point on the support of one that keeps the limits."""
        if not self._switches.admits(support := self._switches.nonzero(x)):
            return None
        found = self.restrictions.solve(support, x, as_chosen=True)
        self._incumbent.offer(found)
        return found

    def round(self, x: Vector) -> None:
        """Then descend from the incumbent if it is new, as a better one fixes more entries."""
        support, best = self._switches.round(x), self._incumbent.best
        is_new, cutoff = support not in self._rounded, best.objective if best else np.inf
        if (is_new or len(self.restrictions.problem.choices)) and self._switches.admits(support):
            self._rounded.add(support)
            found = self.restrictions.solve(support, x, cutoff=cutoff, as_chosen=not is_new)
            self._incumbent.offer(found)
        best, before = self._incumbent.best, self.restrictions.work.spent
        allowed = _DESCENT_SHARE * before - self._descent_work
        if best and best is not self._descended and not best.is_unbounded and allowed > 0:
            search = LocalSearch.on(self.restrictions, self._rng, before + 2 * allowed)
            self._incumbent.offer(search.improve(best, 0))
            self._descent_work += self.restrictions.work.spent - before
            if self._incumbent.best is best:
                self._descended = best
