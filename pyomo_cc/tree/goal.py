"""What a tree has to prove, and the record of what it has proven so far."""

from dataclasses import dataclass

import numpy as np

from pyomo_cc.numerics.matrices import Mask, Vector
from pyomo_cc.numerics.tolerances import HUGE
from pyomo_cc.presolve.chains import Chains
from pyomo_cc.problem.discrete import BoundChange, Changed
from pyomo_cc.problem.indicators import Support
from pyomo_cc.problem.propagator import ON, OPEN, Decisions
from pyomo_cc.run.run import Run
from pyomo_cc.search.local_search import LocalSearch
from pyomo_cc.supports.candidate import Candidate

# The tree aims at this share of the gap that the user allows, so that the gap still holds after
# the last polish of the point.
_MARGIN = 0.999
# Local searches from new incumbents may take this share of the tree's work.
_DESCENT_SHARE = 0.25


class Gap:
    """Says how near a bound must come to the run's best point, as that point changes.

    All values are in the units of the scaled problem.
    """

    def __init__(self, run: Run) -> None:
        self.run = run
        self._last_wanted: tuple[Candidate | None, float] = None, 0.0
        """The last point for which `wanted` was computed, and its value. Every node asks for it."""

    @property
    def _to_beat(self) -> Candidate | None:
        """The point with which bounds are compared."""
        return self.run.incumbent.best

    @property
    def objective(self) -> float:
        """The objective of the point to beat, or infinity if there is none yet."""
        return np.inf if (to_beat := self._to_beat) is None else to_beat.objective

    @property
    def resolution(self) -> float:
        """The distance from the objective within which a bound proves the point optimal."""
        return self.run.incumbent.margins(self._to_beat or self.run.incumbent.best).resolution

    @property
    def wanted(self) -> float:
        """The absolute gap at which to stop."""
        if (candidate := self._to_beat or self.run.incumbent.best) is not self._last_wanted[0]:
            self._last_wanted = candidate, self.wanted_at(candidate)
        return self._last_wanted[1]

    @property
    def cutoff(self) -> float:
        """The bound at which a node can be closed: the objective less the wanted gap."""
        return self.objective - self.wanted

    @property
    def ceiling(self) -> float:
        """The highest bound that is plausible. The point to beat refutes any higher one."""
        return self.objective + self.resolution + self.run.incumbent.margins(self._to_beat).gained

    def wanted_at(self, candidate: Candidate | None) -> float:
        """Return the gap at which to stop: half the resolution, unless the user allows more."""
        if candidate is None or candidate.is_unbounded:
            return 0.0
        presolved, settings = self.run.presolved, self.run.settings
        least = self.run.incumbent.margins(candidate).resolution / 2
        if not (settings.rel_gap or settings.abs_gap):
            return least
        size = abs(presolved.objective(candidate.objective))
        asked = max((settings.rel_gap or 0.0) * size, settings.abs_gap or 0.0)
        return max(least, _MARGIN * min(presolved.fall(candidate.objective, asked), HUGE))


class NodeHeuristics:
    """Turns the points of nodes into feasible ones, and offers those to the incumbent."""

    def __init__(self, run: Run) -> None:
        self._incumbent, self._classes = run.incumbent, run.classes
        self.subproblems = run.subproblems.fork()
        """Solves supports. Its count of work serves as that of the whole tree."""
        self._chains = Chains.of(run.presolved)
        self._rng = np.random.default_rng(run.settings.seed)
        self._rounded: set[Support] = set()
        self._descended: Candidate | None = None
        self._descent_work = 0.0

    def solve_support(self, x: Vector) -> Candidate | None:
        """Offer and return the best point on the support of ``x``.

        Return None if that support breaks a limit, or no point is found on it.
        """
        if not self._classes.admits(support := self._classes.nonzero(x)):
            return None
        found = self.subproblems.solve(support, x, as_chosen=True)
        self._incumbent.offer(found)
        return found

    def round(self, x: Vector) -> None:
        """Round ``x`` to a support that keeps the limits, solve that, and offer the result.

        If the incumbent is new, also run a local search from it, as a better one fixes more
        entries.
        """
        support, best = self._classes.round(x), self._incumbent.best
        is_new, cutoff = support not in self._rounded, best.objective if best else np.inf
        if (is_new or len(self.subproblems.problem.discrete)) and self._classes.admits(support):
            self._rounded.add(support)
            found = self.subproblems.solve(support, x, cutoff=cutoff, as_chosen=not is_new)
            self._incumbent.offer(found)
        best, before = self._incumbent.best, self.subproblems.work.spent
        allowed = _DESCENT_SHARE * before - self._descent_work
        if best and best is not self._descended and not best.is_unbounded and allowed > 0:
            search = LocalSearch.with_work(self.subproblems, self._rng, 2 * allowed, self._chains)
            self._incumbent.offer(search.improve(best, 0))
            self._descent_work += self.subproblems.work.spent - before
            if self._incumbent.best is best:
                self._descended = best


@dataclass
class Closed:
    """A summary of all the parts of a tree that have been closed."""

    bound: float = np.inf
    """No point in those parts is below this."""
    covered: float = np.inf
    """The bound on the parts that hold only a listed point and its supersets, kept out of
    ``bound``.
    """
    is_sharp: bool = True
    """Whether none of those covered parts can beat its listed point by more than the resolution."""
    is_narrow: bool = False
    """Whether some infeasible node may have had a point within the feasibility tolerance."""
    objective: float = np.inf
    """The lowest objective to beat against which any part was closed."""

    def join(self, other: "Closed") -> None:
        """Add the parts that another tree has closed to this summary."""
        self.bound, self.covered = min(self.bound, other.bound), min(self.covered, other.covered)
        self.is_sharp &= other.is_sharp
        self.is_narrow |= other.is_narrow
        self.objective = min(self.objective, other.objective)


class Goal(Gap):
    """The task of one tree: to show that no point beats the best one, or the last of a list.

    A relaxation reads the cutoff here, and reports here the points that it finds and the bound of
    everything that it discards.
    """

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self.heuristics, self.closed = NodeHeuristics(run), Closed()
        self.work = self.heuristics.subproblems.work
        """Counts all the work of the tree, its relaxations and its heuristics."""
        self.needs_search = True
        """A relaxation clears this if its own search makes the general one needless."""

    @property
    def _to_beat(self) -> Candidate | None:
        """The last of the listed points, which is the best point if only one is wanted."""
        return self.run.incumbent.last

    def size_offsets(self) -> Vector | None:
        """Return None, as this goal has one cutoff for supports of any size.

        A goal with a cutoff for each size returns, for each number of entries, the amount to add
        to the objective before comparing it with ``cutoff``. Infinity marks a size to skip.
        """
        return None

    def close(self, bound: float) -> None:
        """Record that a part of the tree was discarded, and that no point in it is below this."""
        self.closed.bound = min(self.closed.bound, bound)

    def record_objective(self) -> None:
        """Record that nodes may have been closed against the present objective to beat."""
        self.closed.objective = min(self.closed.objective, self.objective)

    def resolve_support(self, decisions: Decisions, bound: float, value: float, x: Vector) -> bool:
        """Try to close a node whose entries are all decided, and return whether that succeeded.

        ``bound`` is certified, and ``value`` estimates the node's optimum. If that promises a
        better point, the support is first solved, starting from ``x``.
        """
        if value < self.objective and not self.run.clock.expired():
            self.heuristics.solve_support(x)
            self.record_objective()
        if bound >= self.cutoff:
            self.close(bound)
            return True
        return self.exclude_listed(decisions, bound, decisions.states == ON) is not None

    def exclude_listed(
        self, decisions: Decisions, bound: float, used: Mask
    ) -> list[Decisions] | None:
        """If a listed point attains the node's bound, return children that each exclude one of its
        entries.

        The point must use only the indicators in ``used``. The rest of the node is closed, since
        any point there only adds entries to the listed one, and is no better. Return None if there
        is no such point.
        """
        pool, closed = self.run.incumbent.pool, self.closed
        among = frozenset(np.flatnonzero(used[self.run.classes.of_entry]).tolist())
        within = pool.by_support.subsets_of(among) if pool else []
        for candidate, entries in sorted(within, key=lambda listed: listed.candidate.objective):
            own = np.unique(self.run.classes.of_entry[sorted(entries)])
            if bound < candidate.objective - self.wanted_at(candidate):
                continue
            resolution = self.run.incumbent.margins(candidate).resolution
            closed.covered = min(closed.covered, bound)
            closed.is_sharp &= bound >= candidate.objective - resolution
            parts = []
            for indicator in own[decisions.states[own] == OPEN].tolist():
                parts.append(decisions.after(BoundChange(indicator, 0, 0, Changed.INDICATOR)))
                decisions = decisions.after(BoundChange(indicator, 1, 1, Changed.INDICATOR))
            return parts
        return None
