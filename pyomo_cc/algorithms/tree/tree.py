"""Branch and bound on the limits themselves.

The nodes always cover every feasible point, and whatever is closed or fixed leaves its certified
bound behind. So the least of all those bounds is valid at any moment, whatever the incumbent is.
"""

from collections.abc import Callable

import numpy as np

from pyomo_cc.algorithms.bound import Bound, Grounds
from pyomo_cc.algorithms.domain.propagator import Propagator
from pyomo_cc.algorithms.run import Run
from pyomo_cc.algorithms.tree.branching import Branching
from pyomo_cc.algorithms.tree.frontier import Frontier, Node
from pyomo_cc.algorithms.tree.gap import Gap
from pyomo_cc.algorithms.tree.heuristics import Heuristics
from pyomo_cc.algorithms.tree.interface import Aim, NodeBound, Relaxation
from pyomo_cc.numerics import work as cost
from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.work import SECOND, Work
from pyomo_cc.problem.choices import On

# The point of every so many nodes is rounded to a support.
_ROUNDING_PERIOD = 8
# Dives go on until one ends otherwise than in an infeasible node. The next begins when the count
# of nodes has grown by this factor.
_DIVE_SPACING = 3
# A node gets this much work however little is left, so that the root at least gives a bound.
_NODE_WORK = 2 * SECOND
# A relaxation within this share of the way from the floor to the cutoff need not be finished.
_FUTILE = 0.05
# The bytes of each GiB of memory_limit that open nodes may take.
_MEMORY_SHARE = 2**29


class Tree:
    def __init__(
        self,
        run: Run,
        propagator: Propagator,
        relax: Callable[[Work], Relaxation],
        floor: float = -np.inf,
    ) -> None:
        """``relax`` makes a relaxation that admits all the run's points. ``floor`` is a bound."""
        self._incumbent, self._propagator, self._floor = run.incumbent, propagator, floor
        self._gap, self._heuristics = Gap(run), Heuristics(run)
        self.work = self._heuristics.restrictions.work
        self._relaxation, self._branching = relax(self.work), Branching(propagator)
        root = Node(floor, propagator.root, self._relaxation.warm_start(run.incumbent.x))
        self._frontier = Frontier(root, _MEMORY_SHARE * run.settings.memory_limit)
        self._closed = np.inf
        """The least bound of all that has left the tree."""
        self._is_narrow = False
        """Some node had no point, but may have had one within the feasibility tolerance."""
        self.nodes = self._infeasible_nodes = self._next_dive = 0

    @property
    def bound(self) -> Bound:
        value = float(min(self._closed, self._frontier.bound))
        is_infeasible = value == np.inf and not self._is_narrow
        return Bound(value, Grounds.CERTIFICATES, self.nodes, self._gap.resolution, is_infeasible)

    @property
    def is_exhausted(self) -> bool:
        """No open node can hold a better point."""
        return self._frontier.bound >= self._gap.cutoff

    def has_dived(self) -> bool:
        return self._next_dive > 0

    def explore(self, work: float, clock: Clock, until: Callable[[], bool] | None = None) -> Bound:
        """The root, and then about this much work, unless the gap closes or it is told to stop."""
        end, next_report = self.work.spent + work, self.work.spent + SECOND
        while not self.is_exhausted:
            if self.nodes and (self.work.spent >= end or clock.expired() or (until and until())):
                break
            before = self._incumbent.best
            self._take_a_node(max(end, self.work.spent + _NODE_WORK))
            if self._incumbent.best is not before or self.work.spent > next_report:
                next_report = self.work.spent + SECOND
                self._report()
        self._report()
        return self.bound

    def _report(self) -> None:
        waiting = 0 if self.is_exhausted else len(self._frontier)
        self._incumbent.report_bound(self.bound.value, self.nodes, waiting)

    def _take_a_node(self, end: float) -> None:
        dive = self.nodes >= self._next_dive or not self._incumbent.best
        infeasible = self._infeasible_nodes
        children = self._visit(self._frontier.pop(), end)
        self._frontier.add(children, dive=dive)
        if dive and not children and infeasible == self._infeasible_nodes:
            self._next_dive = _DIVE_SPACING * self.nodes

    def _close(self, bound: float) -> list[Node]:
        self._closed = min(self._closed, bound)
        self._infeasible_nodes += bound == np.inf
        return []

    def _aim(self, end: float) -> Aim:
        cutoff, floor = self._gap.cutoff, self._floor
        futile = floor + _FUTILE * (cutoff - floor) if cutoff - floor < np.inf else -np.inf
        return Aim(cutoff, self._gap.wanted / 2, end, self._branching.typical_gain, futile)

    def _visit(self, node: Node, end: float) -> list[Node]:
        """The nodes that take this one's place."""
        gap, relaxation = self._gap, self._relaxation
        if node.bound >= gap.cutoff:
            return self._close(node.bound)
        self.nodes += 1
        self.work.add(cost.node(len(self._propagator.lower)))
        if (domain := self._propagator.domain(node.decisions)) is None:
            return self._close(np.inf)
        found = relaxation.bound(domain, node.warm_start, self._aim(end))
        if node.branch:
            self._branching.record(node.branch, min(found.value, gap.cutoff) - node.parent_bound)
        if found.value < gap.cutoff:
            found = relaxation.strengthened(found, self._aim(end))
            self._closed = min(self._closed, found.discarded)
        if found.value < gap.cutoff:
            if self._propagator.admits(found.domain, found.x):
                found = self._settled(found, end)
            elif self.nodes % _ROUNDING_PERIOD == 1:
                self._heuristics.round(found.x)
        if (bound := max(node.bound, found.value)) >= gap.cutoff:
            self._is_narrow |= found.is_narrow
            return self._close(bound)
        return self._divided(found, bound)

    def _settled(self, node: NodeBound, end: float) -> NodeBound:
        """Its point keeps the limits, so it is a candidate, and the node should close."""
        known = [c for c in (self._heuristics.settle(node.x), self._incumbent.best) if c]
        node = self._relaxation.closed(node, known, self._aim(end))
        if node.value < self._gap.cutoff and self._propagator.admits(node.domain, node.x):
            self._heuristics.settle(node.x)
        return node

    def _divided(self, node: NodeBound, bound: float) -> list[Node]:
        conflicts, certificate = self._propagator.conflicts(node.domain, node.x), node.certificate
        decisions, discarded = node.fixed(self._gap.cutoff)
        self._closed, was_fixed = (
            min(self._closed, discarded),
            decisions.states != node.domain.states,
        )
        if was_fixed.any() and not (conflicts & ~was_fixed).any():
            return [Node(bound, decisions, node.warm_start)]
        if (branches := self._branching.divide(node, decisions.states, conflicts)) is None:
            return self._close(bound)  # it stays short of the cutoff, and the gap stays open
        children = []
        for branch in branches:
            cut, least = branch.cut, bound
            if cut.on is On.INDICATOR and certificate and certificate.bound > -np.inf:
                loss = (1 - 2 * cut.lower) * certificate.surplus[cut.column]
                least = max(bound, certificate.bound + max(float(loss), 0.0))
            children.append(Node(least, decisions.after(cut), node.warm_start, branch, node.value))
        return children
