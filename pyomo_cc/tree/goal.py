"""How near a bound must come to the best point.

Turns the points of nodes into feasible ones, and hands them to the incumbent.
"""

import numpy as np

from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.numerics.tolerances import HUGE
from pyomo_cc.problem.indicators import Support
from pyomo_cc.run.run import Run
from pyomo_cc.search.local_search import LocalSearch
from pyomo_cc.supports.candidate import Candidate

# The gap asked for must survive the last polish of the point.
_MARGIN = 0.999


class Gap:
    """Follows the incumbent. All values are those of the scaled problem."""

    def __init__(self, run: Run, *, to_the_last: bool = False) -> None:
        """``to_the_last`` makes it follow the end of the list, if several points are wanted."""
        self._run, self._to_the_last = run, to_the_last

    @property
    def _followed(self) -> Candidate | None:
        return self._run.incumbent.last if self._to_the_last else self._run.incumbent.best

    @property
    def objective(self) -> float:
        followed = self._followed
        return np.inf if followed is None else followed.objective

    @property
    def resolution(self) -> float:
        return self._run.incumbent.margins(self._followed or self._run.incumbent.best).resolution

    @property
    def wanted(self) -> float:
        return self.wanted_at(self._followed or self._run.incumbent.best)

    @property
    def cutoff(self) -> float:
        return self.objective - self.wanted

    @property
    def ceiling(self) -> float:
        """A bound above this is refuted by the point."""
        return self.objective + self.resolution + self._run.incumbent.margins(self._followed).gained

    def wanted_at(self, candidate: Candidate | None) -> float:
        """Return the gap at which to stop: half the resolution, unless the user allows more."""
        if candidate is None or candidate.is_unbounded:
            return 0.0
        presolved, settings = self._run.presolved, self._run.settings
        least = self._run.incumbent.margins(candidate).resolution / 2
        if not (settings.rel_gap or settings.abs_gap):
            return least
        size = abs(presolved.objective(candidate.objective))
        asked = max((settings.rel_gap or 0.0) * size, settings.abs_gap or 0.0)
        return max(least, _MARGIN * min(presolved.fall(candidate.objective, asked), HUGE))


# Descents from new incumbents may take this share of the tree's work.
_DESCENT_SHARE = 0.25


class NodeHeuristics:
    def __init__(self, run: Run) -> None:
        self._incumbent, self._classes = run.incumbent, run.classes
        self.subproblems = run.subproblems.fork()
        """Its count of work is the tree's."""
        self._rng = np.random.default_rng(run.settings.seed)
        self._rounded: set[Support] = set()
        self._descended: Candidate | None = None
        self._descent_work = 0.0

    def settle(self, x: Vector) -> Candidate | None:
        """The best point on the support of one that keeps the limits."""
        if not self._classes.admits(support := self._classes.nonzero(x)):
            return None
        found = self.subproblems.solve(support, x, as_chosen=True)
        self._incumbent.offer(found)
        return found

    def round(self, x: Vector) -> None:
        """Then descend from the incumbent if it is new, as a better one fixes more entries."""
        support, best = self._classes.round(x), self._incumbent.best
        is_new, cutoff = support not in self._rounded, best.objective if best else np.inf
        if (is_new or len(self.subproblems.problem.discrete)) and self._classes.admits(support):
            self._rounded.add(support)
            found = self.subproblems.solve(support, x, cutoff=cutoff, as_chosen=not is_new)
            self._incumbent.offer(found)
        best, before = self._incumbent.best, self.subproblems.work.spent
        allowed = _DESCENT_SHARE * before - self._descent_work
        if best and best is not self._descended and not best.is_unbounded and allowed > 0:
            search = LocalSearch.on(self.subproblems, self._rng, before + 2 * allowed)
            self._incumbent.offer(search.improve(best, 0))
            self._descent_work += self.subproblems.work.spent - before
            if self._incumbent.best is best:
                self._descended = best
