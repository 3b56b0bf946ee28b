"""Branch and bound on the limits themselves.

The nodes always cover every feasible point, and whatever is closed or fixed leaves its certified
bound behind. So the least of all those bounds is valid at any moment, whatever the incumbent is.

The nodes that are still open, and the order in which they are taken.
"""

from __future__ import annotations

import contextlib
import heapq
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_cc.numerics import work as cost
from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.matrices import Mask
from pyomo_cc.numerics.work import WORK_PER_SECOND, Work
from pyomo_cc.problem.discrete import BoundChange, Changed
from pyomo_cc.problem.propagator import ON, OPEN, Decisions, Propagator
from pyomo_cc.run.bound import Bound, BoundSource
from pyomo_cc.run.run import Run
from pyomo_cc.tree.branching import Branching
from pyomo_cc.tree.goal import Gap, NodeHeuristics
from pyomo_cc.tree.interface import Node, NodeBound, NodeTarget, Relaxation, Sieve

# The point of every so many nodes is rounded to a support.
_ROUNDING_PERIOD = 8
# Dives go on until one ends otherwise than in an infeasible node. The next begins when the count
# of nodes has grown by this factor.
_DIVE_SPACING = 3
# A node gets this much work however little is left, so that the root at least gives a bound.
_NODE_WORK = 2 * WORK_PER_SECOND
# A relaxation within this share of the way from the floor to the cutoff need not be finished.
_FUTILE = 0.05


@dataclass
class Closed:
    """What is known of all that has left the tree."""

    bound: float = np.inf
    covered: float = np.inf
    """The bound on the parts that a listed point covers, which ``bound`` leaves out."""
    is_sharp: bool = True
    """None of those parts can beat its point by more than the resolution."""
    is_narrow: bool = False
    """Some node had no point, but may have had one within the feasibility tolerance."""
    objective: float = np.inf
    """The lowest point to beat that any of it was held against."""

    def join(self, other: Closed) -> None:
        self.bound, self.covered = min(self.bound, other.bound), min(self.covered, other.covered)
        self.is_sharp &= other.is_sharp
        self.is_narrow |= other.is_narrow
        self.objective = min(self.objective, other.objective)


class Tree:
    def __init__(
        self,
        run: Run,
        propagator: Propagator,
        relax: Callable[[Work], Relaxation],
        floor: float = -np.inf,
        sift: Callable[[Work], Sieve | None] = lambda _: None,
    ) -> None:
        """``relax`` and ``sift`` make relaxations that admit all points. ``floor`` is a bound."""
        self.run, self._propagator, self._floor = run, propagator, floor
        self._incumbent, self._relax = run.incumbent, relax
        self.gap, self._heuristics = Gap(run, to_the_last=True), NodeHeuristics(run)
        self.work, self._branching = self._heuristics.subproblems.work, Branching(propagator)
        self.sieve = sift(self.work)
        self.nodes = self._infeasible_nodes = self._next_dive = 0
        self.earlier = np.inf
        """The least open bound before the last turn of work, unless that was the first."""
        self.start_at([self._root(floor)])

    @cached_property
    def _relaxation(self) -> Relaxation:
        return self._relax(self.work)

    @cached_property
    def _warm_start(self) -> Any:
        return self._relaxation.warm_start(self._incumbent.x)

    @property
    def constants(self) -> list[object]:
        """What the nodes refer to, and any tree for the same problem has too."""
        return self._relaxation.constants(self._warm_start)

    def _root(self, floor: float) -> Node:
        if self.sieve:
            return self.sieve.root(floor)
        return Node(floor, self._propagator.root, self._warm_start)

    def start_at(self, nodes: list[Node]) -> None:
        self._frontier, self.closed = Frontier(nodes, self.run.settings.memory_limit), Closed()

    def hand_over(self) -> list[Node]:
        """The open nodes. The bound holds again once what became of them has joined ``closed``."""
        nodes, cutoff = [self._frontier.pop() for _ in range(len(self._frontier))], self.gap.cutoff
        self._close(min((node.bound for node in nodes if node.bound >= cutoff), default=np.inf))
        self.closed.objective = min(self.closed.objective, self.gap.objective)
        return [node for node in nodes if node.bound < cutoff]

    @property
    def bound(self) -> Bound:
        closed, gap = self.closed, self.gap
        unlisted = float(min(closed.bound, self._frontier.bound))
        value, resolution = (
            min(unlisted, closed.covered),
            self._incumbent.margins(self._incumbent.best).resolution,
        )
        is_infeasible = value == np.inf and not closed.is_narrow
        bound = Bound(value, BoundSource.CERTIFICATES, self.nodes, resolution, is_infeasible)
        if self._incumbent.pool is None:
            return bound
        proves = closed.is_sharp and unlisted >= gap.objective - gap.resolution
        return replace(bound, unlisted=unlisted, proves_list=proves)

    @property
    def least_open(self) -> float:
        return self._frontier.bound

    @property
    def is_exhausted(self) -> bool:
        """No open node can hold a point that is wanted."""
        return self._frontier.bound >= self.gap.cutoff

    def has_dived(self) -> bool:
        """A sieve needs no dive, as each of its nodes tries whole supports."""
        return self._next_dive > 0 or self.sieve is not None

    def explore(
        self,
        work: float,
        clock: Clock,
        until: Callable[[], bool] | None = None,
        *,
        is_logged: bool = True,
    ) -> Bound:
        """The root, and then about this much work, unless the gap closes or it is told to stop."""
        self.earlier = self.least_open if self.nodes else np.inf
        end, next_report = self.work.spent + work, self.work.spent + WORK_PER_SECOND
        while self._is_open():
            if self.nodes and (self.work.spent >= end or clock.expired() or (until and until())):
                break
            before = self._incumbent.best
            self.step(max(end, self.work.spent + _NODE_WORK))
            if is_logged and (self._incumbent.best is not before or self.work.spent > next_report):
                next_report = self.work.spent + WORK_PER_SECOND
                self._report()
        if is_logged:
            self._report()
        return self.bound

    def _is_open(self) -> bool:
        """A new point can strike others off the list. What they had closed is then open again."""
        gap, closed = self.gap, self.closed
        if self.is_exhausted and closed.bound < gap.cutoff and closed.objective < gap.objective:
            self.start_at([self._root(self.bound.value)])
        return not self.is_exhausted

    def _report(self) -> None:
        waiting = 0 if self.is_exhausted else len(self._frontier)
        self._incumbent.report_bound(self.bound.of_the_rest, self.nodes, waiting)

    def step(self, end: float) -> None:
        """One node, or as many as the sieve takes."""
        sieve, before = self.sieve, self.nodes
        nodes = self._frontier.take(sieve.width if sieve else 1, self.gap.cutoff)
        if sieve and (many := [node for node in nodes if sieve.takes(node)]):
            with self._surviving_failure(many):
                self._sift(sieve, many, end)
        for node in (node for node in nodes if not (sieve and sieve.takes(node))):
            dive = self.nodes >= self._next_dive or not self._incumbent.best
            infeasible, children = self._infeasible_nodes, []
            with self._surviving_failure([node]):
                self._frontier.add(children := self._visit(node, end), dive=dive)
            if dive and not children and infeasible == self._infeasible_nodes:
                self._next_dive = _DIVE_SPACING * self.nodes
        self.closed.objective = min(self.closed.objective, self.gap.objective)
        self.run.stats.nodes += self.nodes - before

    @contextlib.contextmanager
    def _surviving_failure(self, nodes: list[Node]) -> Iterator[None]:
        """If a factorisation fails, close these nodes at the bounds that they came with."""
        try:
            yield
        except np.linalg.LinAlgError:
            self._close(min(node.bound for node in nodes))

    def _sift(self, sieve: Sieve, nodes: list[Node], end: float) -> None:
        self.nodes += len(nodes)
        children, leaves, closed = sieve.sift(nodes, self._aim(end))
        self._close(min(closed))
        for bound, decisions, value, x in leaves:
            if value < self.gap.objective and not self.run.clock.expired():
                self._heuristics.settle(x)
                self.closed.objective = min(self.closed.objective, self.gap.objective)
            if bound >= self.gap.cutoff:
                self._close(bound)
            elif self._uncovered(decisions, bound, decisions.states == ON) is None:
                children.append(Node(bound, decisions, self._warm_start))
        self._frontier.add(children)

    def _close(self, bound: float) -> list[Node]:
        self.closed.bound = min(self.closed.bound, bound)
        self._infeasible_nodes += bound == np.inf
        return []

    def _aim(self, end: float) -> NodeTarget:
        gap, floor, gain = self.gap, self._floor, self._branching.typical_gain
        futile = floor + _FUTILE * span if (span := gap.cutoff - floor) < np.inf else -np.inf
        return NodeTarget(gap.cutoff, gap.wanted / 2, end, gain, futile, gap.objective)

    def _visit(self, node: Node, end: float) -> list[Node]:
        """The nodes that take this one's place."""
        gap, relaxation = self.gap, self._relaxation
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
            self.closed.bound = min(self.closed.bound, found.discarded)
        if found.value < gap.cutoff:
            if self._propagator.admits(found.domain, found.x):
                found = self._settled(found, end)
            elif self.nodes % _ROUNDING_PERIOD == 1:
                self._heuristics.round(found.x)
        if (bound := max(node.bound, found.value)) >= gap.cutoff:
            self.closed.is_narrow |= found.is_narrow
            return self._close(bound)
        if self._incumbent.pool:
            used = (found.domain.states == ON) | (self.run.classes.largest(found.x) > 0)
            if (rest := self._uncovered(found.domain.decisions, bound, used)) is not None:
                return [Node(bound, decisions, found.warm_start) for decisions in rest]
        return self._divided(found, bound)

    def _settled(self, node: NodeBound, end: float) -> NodeBound:
        """Its point keeps the limits, so it is a candidate, and the node should close."""
        known = [c for c in (self._heuristics.settle(node.x), self._incumbent.best) if c]
        target = self._aim(end)
        if self._incumbent.pool and known and known[0].objective < target.objective:
            wanted = self.gap.wanted_at(known[0])
            target = target._replace(cutoff=known[0].objective - wanted, precision=wanted / 2)
        node = self._relaxation.closed(node, known, target)
        if node.value < target.cutoff and self._propagator.admits(node.domain, node.x):
            self._heuristics.settle(node.x)
        return node

    def _uncovered(self, decisions: Decisions, bound: float, used: Mask) -> list[Decisions] | None:
        """If a listed point on these indicators meets the bound: the parts that lack one of its.

        Any other point of the node adds entries to it, and is no better.
        """
        pool, closed = self._incumbent.pool, self.closed
        among = frozenset(np.flatnonzero(used[self.run.classes.of_entry]).tolist())
        within = pool.by_support.subsets_of(among) if pool else []
        for candidate, entries in sorted(within, key=lambda listed: listed.candidate.objective):
            own = np.unique(self.run.classes.of_entry[sorted(entries)])
            resolution, wanted = (
                self._incumbent.margins(candidate).resolution,
                self.gap.wanted_at(candidate),
            )
            if bound < candidate.objective - wanted:
                continue
            closed.covered = min(closed.covered, bound)
            closed.is_sharp &= bound >= candidate.objective - resolution
            parts = []
            for indicator in own[decisions.states[own] == OPEN].tolist():
                parts.append(decisions.after(BoundChange(indicator, 0, 0, Changed.INDICATOR)))
                decisions = decisions.after(BoundChange(indicator, 1, 1, Changed.INDICATOR))
            return parts
        return None

    def _divided(self, node: NodeBound, bound: float) -> list[Node]:
        conflicts, certificate = self._propagator.conflicts(node.domain, node.x), node.certificate
        decisions, discarded = node.fixed(self.gap.cutoff)
        self.closed.bound = min(self.closed.bound, discarded)
        was_fixed = decisions.states != node.domain.states
        if was_fixed.any() and not (conflicts & ~was_fixed).any():
            return [Node(bound, decisions, node.warm_start)]
        if (branches := self._branching.divide(node, decisions.states, conflicts)) is None:
            return self._close(bound)  # it stays short of the cutoff, and the gap stays open
        children = []
        for branch in branches:
            change, least = branch.change, bound
            if change.on is Changed.INDICATOR and certificate and certificate.bound > -np.inf:
                loss = (1 - 2 * change.lower) * certificate.surplus[change.column]
                least = max(bound, certificate.bound + max(float(loss), 0.0))
            children.append(
                Node(least, decisions.after(change), node.warm_start, branch, node.value)
            )
        return children


# A node's tuples and array headers.
_OVERHEAD_BYTES = 1500
# The bytes of each GiB of memory_limit that open nodes may take.
_MEMORY_SHARE = 2**29


class Frontier:
    """Least bound first. Depth first on a dive, and whenever the memory is full."""

    def __init__(self, nodes: list[Node], memory_limit: float) -> None:
        self._heap: list[tuple[float, int, Node]] = []
        self._stack: list[Node] = []
        self._least = [np.inf]
        """Of the bounds on the stack, up to each height."""
        # Among equal bounds the newest comes first, which leads down to a leaf.
        self._order, self._room = itertools.count(0, -1), _MEMORY_SHARE * memory_limit
        self.add(nodes)

    def __len__(self) -> int:
        return len(self._heap) + len(self._stack)

    @property
    def bound(self) -> float:
        return min(self._heap[0][0] if self._heap else np.inf, self._least[-1])

    def pop(self) -> Node:
        if self._stack:
            self._least.pop()
            return self._stack.pop()
        node = heapq.heappop(self._heap)[-1]
        self._room += _size(node)
        return node

    def take(self, most: int, cutoff: float) -> list[Node]:
        """At least one, and then only while some are below the cutoff."""
        nodes = [self.pop()]
        while len(nodes) < most and self.bound < cutoff:
            nodes.append(self.pop())
        return nodes

    def add(self, children: list[Node], *, dive: bool = False) -> None:
        """A dive goes on with the last child."""
        for child in children:
            if (dive and child is children[-1]) or (size := _size(child)) > self._room:
                self._stack.append(child)
                self._least.append(min(self._least[-1], child.bound))
            else:
                self._room -= size
                heapq.heappush(self._heap, (child.bound, next(self._order), child))


def _size(node: Node) -> int:
    """In bytes, as if it shared nothing."""
    return _OVERHEAD_BYTES + node.decisions.states.nbytes + node.warm_start.nbytes
