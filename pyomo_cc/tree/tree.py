"""Branch and bound on the limits themselves, and what it asks of a relaxation.

The open nodes and the closed parts together always cover every feasible point, and whatever is
closed or fixed leaves its certified bound behind. So the least of all those bounds is valid at any
moment, whatever the incumbent is.
"""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.work import WORK_PER_SECOND
from pyomo_cc.problem.problem import Problem
from pyomo_cc.problem.propagator import Decisions, Propagator
from pyomo_cc.run.bound import Bound, BoundSource
from pyomo_cc.run.run import Run
from pyomo_cc.supports.eigenproblem import Eigenproblem
from pyomo_cc.tree.goal import Closed, Goal

# Dives go on until one ends in a node that is not infeasible. The next dive begins when the count
# of nodes has grown by this factor.
_DIVE_SPACING = 3
# A node gets this much work however little is left, so that the root at least gives a bound.
_NODE_WORK = 2 * WORK_PER_SECOND
# The bytes that the tuples and array headers of one node take.
_OVERHEAD_BYTES = 1500
# Open nodes may take this many bytes of each GiB of the option memory_limit.
_MEMORY_SHARE = 2**29


class Node(NamedTuple):
    """An open part of the feasible set. It is plain data, so that it can be sent to a worker."""

    bound: float
    decisions: Decisions
    relaxation: str
    """The name of the relaxation that will bound it."""
    warm_start: Any
    """Data from the parent, which only that relaxation reads. It has its size in ``nbytes``."""
    branch: Any = None
    """What that relaxation wants to remember of the branching that made the node."""


class Successors(NamedTuple):
    """The nodes that take the place of a batch."""

    children: list[Node]
    handed_on: list[tuple[float, Decisions]]
    """The bound and the decisions of each node that needs a stronger relaxation."""
    is_infeasible: bool = False
    """Whether the batch was shown to hold no point."""


class Structure(NamedTuple):
    """What is known of a problem before a relaxation is built for it."""

    run: Run
    problem: Problem
    """The scaled problem, without the sides of rows that no point should reach."""
    propagator: Propagator
    floor: float
    """A bound that follows from the objective's form, such as zero for a sum of squares."""
    nonconvex: int | None = None
    """The first function that is not known to be convex, if any. Zero is the objective."""
    shifted: Problem | None = None
    """A convex relaxation of the problem, if only rounding in its data makes it nonconvex."""
    eigenproblem: Eigenproblem | None = None
    """The two quadratic forms whose ratio bounds the objective, if no convex problem does."""


class Relaxation(Protocol):
    """Bounds nodes, and branches on those that it cannot close."""

    name: str
    batch_size: int
    """The most nodes that `expand` takes at once."""
    needs_dives: bool
    """Whether it reaches whole supports only deep in the tree, so that the tree should dive."""

    def root(self, bound: float) -> Node:
        """Return the node that holds every feasible point, with this known bound."""

    def constants(self) -> list[object]:
        """Return the large objects that all its warm starts share, which workers build anew."""

    def expand(self, nodes: list[Node], goal: Goal, work_limit: float) -> Successors:
        """Bound these nodes, and return the nodes that take their place.

        Whatever those do not cover must be reported to the goal, with a certified bound. No long
        step should begin once ``goal.work`` has passed the limit.
        """


class Tree:
    """A branch and bound that can be stopped and resumed, and has a valid bound at any time."""

    def __init__(self, goal: Goal, relaxations: list[Relaxation], floor: float = -np.inf) -> None:
        """Create the root, whose bound is ``floor``, for the first of the relaxations.

        Each relaxation may hand nodes on to the next one.
        """
        self.goal, self.relaxations, self.name = goal, relaxations, relaxations[0].name
        self.run, self.work, self._incumbent = goal.run, goal.work, goal.run.incumbent
        self.nodes = self._next_dive = 0
        self.earlier = np.inf
        """The least open bound before the last call of `explore`, unless that was the first."""
        self._open_before = 0
        self.start_at([relaxations[0].root(floor)])

    def start_at(self, nodes: list[Node]) -> None:
        """Make these the only open nodes, and forget all that was closed."""
        self._frontier = _Frontier(nodes, self.run.settings.memory_limit)
        self.goal.closed = Closed()

    def remove_open_nodes(self) -> list[Node]:
        """Take all open nodes out of the tree, and return those that are below the cutoff.

        The tree's bound is valid again once their results have been joined to ``goal.closed``.
        """
        nodes, cutoff = [self._frontier.pop() for _ in range(len(self._frontier))], self.goal.cutoff
        self.goal.close(min((node.bound for node in nodes if node.bound >= cutoff), default=np.inf))
        self.goal.record_objective()
        return [node for node in nodes if node.bound < cutoff]

    @property
    def bound(self) -> Bound:
        """The certified bound on the scaled objective, over the open and the closed nodes."""
        closed, goal, incumbent = self.goal.closed, self.goal, self._incumbent
        unlisted = float(min(closed.bound, self._frontier.bound))
        value = min(unlisted, closed.covered)
        resolution = incumbent.margins(incumbent.best).resolution
        is_infeasible = value == np.inf and not closed.is_narrow
        bound = Bound(value, BoundSource.CERTIFICATES, self.nodes, resolution, is_infeasible)
        if incumbent.pool is None:
            return bound
        proves = closed.is_sharp and unlisted >= goal.objective - goal.resolution
        return replace(bound, unlisted=unlisted, proves_list=proves)

    @property
    def least_open(self) -> float:
        """The least bound of any open node, or infinity if none is open."""
        return self._frontier.bound

    @property
    def is_exhausted(self) -> bool:
        """Whether every open node has reached the cutoff, so that none needs more work."""
        return self._frontier.bound >= self.goal.cutoff

    @property
    def is_shrinking(self) -> bool:
        """Whether the last call of `explore` left fewer open nodes, and raised their bound."""
        return len(self._frontier) < self._open_before and self.least_open > self.earlier

    def has_dived(self) -> bool:
        """Return whether a first dive has ended, or the first relaxation needs none."""
        return self._next_dive > 0 or not self.relaxations[0].needs_dives

    def explore(
        self,
        work: float,
        clock: Clock,
        until: Callable[[], bool] | None = None,
        *,
        is_logged: bool = True,
    ) -> Bound:
        """Expand nodes for about this much more work, and return the bound.

        It stops early if the gap closes, time is up, or ``until`` returns true. The root is always
        expanded.
        """
        self.earlier = self.least_open if self.nodes else np.inf
        self._open_before = len(self._frontier)
        end, next_report = self.work.spent + work, self.work.spent + WORK_PER_SECOND
        while self._has_work_left():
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

    def _has_work_left(self) -> bool:
        """Return whether a node is below the cutoff, after starting again from the root if need be.

        A new point can remove others from the list of solutions, and so raise the cutoff. What was
        closed against the old cutoff is then open again.
        """
        goal, closed = self.goal, self.goal.closed
        if self.is_exhausted and closed.bound < goal.cutoff and closed.objective < goal.objective:
            self.start_at([self.relaxations[0].root(self.bound.value)])
        return not self.is_exhausted

    def _report(self) -> None:
        """Write the bound and the counts of nodes to the log."""
        waiting = 0 if self.is_exhausted else len(self._frontier)
        self._incumbent.report_bound(self.bound.of_the_rest, self.nodes, waiting)

    def step(self, work_limit: float) -> None:
        """Take the next batch of open nodes, and have each one expanded by its relaxation."""
        before = self.nodes
        nodes = self._frontier.take(self.relaxations[0].batch_size, self.goal.cutoff)
        for level, relaxation in enumerate(self.relaxations):
            name, size = relaxation.name, relaxation.batch_size
            own = [node for node in nodes if node.relaxation == name]
            for first in range(0, len(own), size):
                self._replace(own[first : first + size], level, work_limit)
        self.goal.record_objective()
        self.run.stats.nodes += self.nodes - before

    def _replace(self, nodes: list[Node], level: int, work_limit: float) -> None:
        """Add the children of a batch to the frontier, and begin or end a dive if it is time."""
        relaxation, *stronger = self.relaxations[level:]
        is_due = self.nodes >= self._next_dive or not self._incumbent.best
        dive, least = relaxation.needs_dives and is_due, min(node.bound for node in nodes)
        children, _, is_infeasible = Successors([], [], is_infeasible=least == np.inf)
        if least >= self.goal.cutoff:
            self.goal.close(least)
        else:
            self.nodes += len(nodes)
            try:
                children, handed_on, is_infeasible = relaxation.expand(nodes, self.goal, work_limit)
                children += self._hand_on(handed_on, stronger)
            except np.linalg.LinAlgError:
                self.goal.close(least)  # The bounds that the nodes came with still hold.
        self._frontier.add(children, dive=dive)
        if dive and not (children or is_infeasible):
            self._next_dive = _DIVE_SPACING * self.nodes

    def _hand_on(
        self, parts: list[tuple[float, Decisions]], to: Sequence[Relaxation]
    ) -> list[Node]:
        """Return these parts as nodes of the next relaxation, or close them if there is none."""
        if to:
            return [to[0].root(bound)._replace(decisions=decisions) for bound, decisions in parts]
        for bound, _ in parts:
            self.goal.close(bound)
        return []


class _Frontier:
    """The open nodes. The least bound comes first, but depth comes first on a dive or if memory is
    full.
    """

    def __init__(self, nodes: list[Node], memory_limit: float) -> None:
        self._heap: list[tuple[float, int, Node]] = []
        self._stack: list[Node] = []
        self._least = [np.inf]
        """For each height of the stack, the least bound up to that height."""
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
        """Remove and return the next node, and up to ``most`` in all while some are below the
        cutoff.
        """
        nodes = [self.pop()]
        while len(nodes) < most and self.bound < cutoff:
            nodes.append(self.pop())
        return nodes

    def add(self, children: list[Node], *, dive: bool = False) -> None:
        """Add these nodes. With ``dive``, the last of them is the next to be taken."""
        for child in children:
            if (dive and child is children[-1]) or (size := _size(child)) > self._room:
                self._stack.append(child)
                self._least.append(min(self._least[-1], child.bound))
            else:
                self._room -= size
                heapq.heappush(self._heap, (child.bound, next(self._order), child))


def _size(node: Node) -> int:
    """Return the bytes that a node would take if it shared nothing with others."""
    return _OVERHEAD_BYTES + node.decisions.states.nbytes + node.warm_start.nbytes
