"""Makes a relaxation for the tree out of a method that bounds one node at a time.

Such a method, a `NodeBounder`, returns a bound and a point. This module does the rest: it
propagates a node's decisions, turns points into incumbents, fixes entries by their reduced costs,
and branches by pseudocosts.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from pyomo_cc.numerics import work as cost
from pyomo_cc.numerics.matrices import Indices, Mask, Vector
from pyomo_cc.numerics.tolerances import RESOLUTION
from pyomo_cc.problem.discrete import BoundChange, Changed
from pyomo_cc.problem.propagator import ON, OPEN, Decisions, Domain, Propagator, States
from pyomo_cc.supports.candidate import Candidate
from pyomo_cc.tree.goal import Goal
from pyomo_cc.tree.tree import Node, Structure, Successors

# A node that will stay open needs its bound only to this share of its distance from the cutoff.
_SLACK = 0.1
# The point of one node in this many is rounded to a support. After k roundings in a row have
# found nothing better, it is one node in k, if that is rarer.
_ROUNDING_PERIOD = 8
# A relaxation that stays within this share of the way from the floor to the cutoff is too weak to
# be worth solving to the end.
_FUTILE = 0.05
# In each pseudocost, the average over all indicators counts as this many observed branchings.
_PRIOR = 0.3
# The estimated gains of the two children are multiplied. This share of the largest gain is added to
# each, so that a gain of zero does not decide alone.
_LEAST_GAIN = 0.05
# The tree branches on a limit's count if that is at least this large, at most this share of its
# entries exceed their magnitudes, and it is at least this far from a whole number.
_LEAST_KNAPSACK, _EXCEEDING, _LEAST_FRACTION = 4, 0.25, 0.02


class NodeTarget(NamedTuple):
    """Tells a `NodeBounder` how good a bound is needed, and when to give up."""

    cutoff: float
    """A bound that reaches this closes the node."""
    precision: float
    """A bound this near the relaxation's optimum is as good as that."""
    work: float = np.inf
    """No step begins once the count of work has passed this."""
    typical_gain: float = 0.0
    """The mean rise of the bound from one branching."""
    futile: float = -np.inf
    """A relaxation whose optimum is below this is too weak to be worth solving to the end."""

    def slack(self, optimum: float) -> float:
        """Return how far a bound may stay below a relaxation that has this optimum."""
        return max(self.precision, _SLACK * min(self.cutoff - optimum, abs(optimum)))


class Certificate(NamedTuple):
    """A lower bound on a node, with the dual information from which it follows."""

    bound: float
    duals: Vector
    """The multipliers of the limits."""
    surplus: Vector
    """For each indicator, what being on gains less what it costs at those multipliers.

    The bound takes it as on if this is positive. Deciding it the other way adds the absolute value.
    """
    gains: Vector
    """For each variable, how much lower the Lagrangian is at its target than at zero."""
    targets: Vector
    """For each variable, its best value if its indicator is on."""
    terms: float
    """The size of the terms that were summed for the bound, which measures its rounding."""


class NodeBound(NamedTuple):
    """No point of ``domain`` is below ``value``, which is infinite if it has none."""

    value: float
    domain: Domain
    x: Vector
    """The relaxation's point. It is within the domain's bounds, even if nothing was solved."""
    warm_start: Any
    """The start for the node's children. It is plain data, with its size in ``nbytes``."""
    certificate: Certificate | None = None
    discarded: float = np.inf
    """The bound on the part of the node that the relaxation has cut from ``domain``."""
    is_narrow: bool = False
    """Whether the node is infeasible, but may have a point within the feasibility tolerance."""

    def fix_by_reduced_costs(self, cutoff: float) -> tuple[Decisions, float]:
        """Decide each open indicator whose other state would reach the cutoff.

        Return the node's decisions with those added, and the bound on the part that they cut off.
        """
        certificate, decisions = self.certificate, self.domain.decisions
        if certificate is None or certificate.bound == -np.inf:
            return decisions, np.inf
        flipped = certificate.bound + np.abs(certificate.surplus)
        if not len(chosen := np.flatnonzero((decisions.states == OPEN) & (flipped >= cutoff))):
            return decisions, np.inf
        is_on = (certificate.surplus[chosen] > 0).astype(float)
        change = BoundChange(chosen, is_on, is_on, Changed.INDICATOR)
        return decisions.after(change), flipped[chosen].min()


class _Branch(NamedTuple):
    """The change that makes one child of a node."""

    change: BoundChange
    distance: float = 0.0
    """How far the parent's point is from meeting the change."""
    record: tuple[int, int] | None = None
    """The side and the column of its pseudocost. Discrete variables come after the indicators."""


class NodeBounder(Protocol):
    """A method that solves the relaxation of one node, and certifies its bound."""

    def warm_start(self, x: Vector) -> Any:
        """Return the warm start of the root, given a good point."""

    def constants(self, warm_start: Any) -> list[object]:
        """Return the large parts of the root's warm start, which all other warm starts share."""

    def bound(self, domain: Domain, warm_start: Any, target: NodeTarget) -> NodeBound:
        """Solve the relaxation over this domain, and return its bound and its point."""

    def strengthen(self, node: NodeBound, target: NodeTarget) -> NodeBound:
        """Return a better bound for a node about to be branched on, if more work would pay."""

    def try_to_close(
        self, node: NodeBound, known: list[Candidate], target: NodeTarget
    ) -> NodeBound:
        """Return the best bound to be had for a node whose point keeps the limits.

        The multipliers of the ``known`` local solutions may give a certificate.
        """


class NodeByNode:
    """A `Relaxation` whose batches hold one node, which it has a `NodeBounder` bound."""

    batch_size, needs_dives = 1, True

    def __init__(self, name: str, structure: Structure, build: Callable[[], NodeBounder]) -> None:
        """Keep ``build`` for later, as a tree that starts with another relaxation may never need
        it.
        """
        self.name, self._build, self._floor = name, build, structure.floor
        self._propagator, self._incumbent = structure.propagator, structure.run.incumbent
        self._branching = _Branching(self._propagator)
        self._until_rounding = self._failed_roundings = 0
        self._root_start: Any = None

    def _prepare(self) -> None:
        """Build the bounder and the root's warm start, unless that has been done."""
        if self._root_start is None:
            self._bounder = self._build()
            self._root_start = self._bounder.warm_start(self._incumbent.x)

    def root(self, bound: float) -> Node:
        """Return the node that holds every feasible point, with this known bound."""
        self._prepare()
        return Node(bound, self._propagator.root, self.name, self._root_start)

    def constants(self) -> list[object]:
        """Return the large objects that the warm starts of all nodes share."""
        self._prepare()
        return self._bounder.constants(self._root_start)

    def expand(self, nodes: list[Node], goal: Goal, work_limit: float) -> Successors:
        """Bound the only node of the batch, and either close it or return its children."""
        (node,) = nodes
        goal.work.add(cost.node(len(self._propagator.lower)))
        self._until_rounding -= 1
        if (domain := self._propagator.domain(node.decisions)) is None:
            return Successors([], [], is_infeasible=True)
        found = self._bound(node, domain, goal, work_limit)
        if (bound := max(node.bound, found.value)) >= goal.cutoff:
            goal.closed.is_narrow |= found.is_narrow
            goal.close(bound)
            return Successors([], [], is_infeasible=bound == np.inf)
        if self._incumbent.pool:
            used = (found.domain.states == ON) | (goal.run.classes.largest(found.x) > 0)
            if (rest := goal.exclude_listed(found.domain.decisions, bound, used)) is not None:
                return Successors(
                    [Node(bound, part, self.name, found.warm_start) for part in rest], []
                )
        return Successors(self._children(found, bound, goal), [])

    def _target(self, goal: Goal, work_limit: float) -> NodeTarget:
        """Return what a bound should reach, given the incumbent as it is now."""
        floor, cutoff = self._floor, goal.cutoff
        futile = floor + _FUTILE * span if (span := cutoff - floor) < np.inf else -np.inf
        return NodeTarget(cutoff, goal.wanted / 2, work_limit, self._branching.typical_gain, futile)

    def _bound(self, node: Node, domain: Domain, goal: Goal, work_limit: float) -> NodeBound:
        """Bound the node. While it stays open, strengthen the bound and look for a better point."""
        self._prepare()
        found = self._bounder.bound(domain, node.warm_start, self._target(goal, work_limit))
        if node.branch:
            branch, parent_bound = node.branch
            self._branching.record(branch, min(found.value, goal.cutoff) - parent_bound)
        if found.value < goal.cutoff:
            found = self._bounder.strengthen(found, self._target(goal, work_limit))
            goal.close(found.discarded)
        if found.value < goal.cutoff:
            if self._propagator.admits(found.domain, found.x):
                return self._close_feasible(found, goal, work_limit)
            if self._until_rounding <= 0:
                before = self._incumbent.best
                goal.heuristics.round(found.x)
                has_failed = before is not None and self._incumbent.best is before
                self._failed_roundings = self._failed_roundings + 1 if has_failed else 0
                self._until_rounding = max(self._failed_roundings, _ROUNDING_PERIOD)
        return found

    def _close_feasible(self, node: NodeBound, goal: Goal, work_limit: float) -> NodeBound:
        """Solve the support of a point that keeps the limits, and raise the bound to meet it."""
        known = [c for c in (goal.heuristics.solve_support(node.x), self._incumbent.best) if c]
        target = self._target(goal, work_limit)
        if self._incumbent.pool and known and known[0].objective < goal.objective:
            wanted = goal.wanted_at(known[0])
            target = target._replace(cutoff=known[0].objective - wanted, precision=wanted / 2)
        node = self._bounder.try_to_close(node, known, target)
        if node.value < target.cutoff and self._propagator.admits(node.domain, node.x):
            goal.heuristics.solve_support(node.x)
        return node

    def _children(self, node: NodeBound, bound: float, goal: Goal) -> list[Node]:
        """Fix entries by their reduced costs, branch if that is not enough, and return the rest."""
        conflicts, certificate = self._propagator.conflicts(node.domain, node.x), node.certificate
        decisions, discarded = node.fix_by_reduced_costs(goal.cutoff)
        goal.close(discarded)
        was_fixed = decisions.states != node.domain.states
        if was_fixed.any() and not (conflicts & ~was_fixed).any():
            return [Node(bound, decisions, self.name, node.warm_start)]
        if (branches := self._branching.divide(node, decisions.states, conflicts)) is None:
            goal.close(bound)  # This is below the cutoff, so the gap stays open.
            return []
        children = []
        for branch in branches:
            change, least = branch.change, bound
            if change.on is Changed.INDICATOR and certificate and certificate.bound > -np.inf:
                loss = (1 - 2 * change.lower) * certificate.surplus[change.column]
                least = max(bound, certificate.bound + max(float(loss), 0.0))
            origin = branch, node.value
            children.append(
                Node(least, decisions.after(change), self.name, node.warm_start, origin)
            )
        return children


class _Branching:
    """Chooses where to branch by pseudocosts: the rise of the bound per distance so far."""

    def __init__(self, propagator: Propagator) -> None:
        self._propagator, self._indicators = propagator, propagator.indicators
        self._total, self._count = 0.0, 0
        # For each side, and each indicator or discrete variable, these sum the gains in the bound
        # and the distances.
        width = self._indicators.count + len(propagator.discrete)
        self._gains, self._distances = np.zeros((2, 2, width))

    @property
    def typical_gain(self) -> float:
        """The mean rise of the bound from one branching."""
        return self._total / max(self._count, 1)

    def record(self, branch: _Branch, gain: float) -> None:
        """Update the pseudocosts with the rise of the bound that this branch gave."""
        if branch.record and 0 <= gain < np.inf:
            self._total, self._count = self._total + gain, self._count + 1
            self._gains[branch.record] += gain
            self._distances[branch.record] += branch.distance

    def divide(self, node: NodeBound, states: States, conflicts: Mask) -> list[_Branch] | None:
        """Return branches that cover the node, the best one last, or None if all is decided."""
        indicators, domain, x, certificate = self._indicators, node.domain, node.x, node.certificate
        sizes, is_open = indicators.largest(x), states == OPEN
        if (short := conflicts & (domain.states == ON)).any():
            shortest = int(np.where(short, sizes / indicators.magnitudes, np.inf).argmin())
            return list(map(_Branch, self._propagator.changes_to_magnitude(domain, shortest, x)))
        duals = certificate.duals if certificate else 0.0
        if indicators.has_magnitudes and (branches := self._on_count(domain, sizes, duals)):
            return branches
        candidates = conflicts & is_open
        if not candidates.any() and (on_discrete := self._on_discrete(domain, x, RESOLUTION)):
            return on_discrete
        # Deciding the entries that are in use leads to a leaf the soonest.
        kinds = (kind for kind in (candidates, is_open & (sizes > 0)) if kind.any())
        candidates = next(kinds, is_open).nonzero()[0]
        if not len(candidates):
            return self._on_discrete(domain, x, -1.0)
        full = indicators.largest(certificate.targets if certificate else x)[candidates]
        sizes = sizes[candidates]
        distances = np.array([sizes * sizes, 1 - np.where(full > sizes, sizes / full, 1.0)])
        distances += RESOLUTION
        at = int(self._scores(candidates, distances, slice(indicators.count)).argmax())
        chosen = int(candidates[at])
        return [
            _Branch(
                BoundChange(chosen, side, side, Changed.INDICATOR),
                distances[side, at],
                (side, chosen),
            )
            for side in (0, 1)
        ]

    def _on_discrete(self, domain: Domain, x: Vector, least: float) -> list[_Branch] | None:
        """Branch on an integer or an ordered set that ``x`` violates by more than ``least``, if
        any.
        """
        discrete, first = self._propagator.discrete, self._indicators.count
        if not len(discrete):
            return None
        misses, undecided = discrete.distances(x), discrete.undecided(domain.lower, domain.upper)
        if not len(candidates := np.flatnonzero((misses > least) & (undecided | (misses > 0)))):
            return None
        distances = np.tile(misses[candidates], (2, 1))
        whole = candidates[candidates < len(discrete.integers)]
        fractions = x[discrete.integers[whole]] / discrete.steps[whole] % 1
        distances[:, : len(whole)] = fractions, 1 - fractions
        distances += RESOLUTION
        at = int(self._scores(first + candidates, distances, slice(first, None)).argmax())
        changes = discrete.branches(int(candidates[at]), x, domain.lower, domain.upper)
        return [
            _Branch(changes[side], distances[side, at], (side, first + candidates[at]))
            for side in sorted((0, 1), key=lambda side: -changes[side].distance(x))
        ]

    def _on_count(self, domain: Domain, sizes: Vector, duals: Vector | float) -> list[_Branch]:
        """Branch on how many entries of a limit are on, if that number is fractional and matters.

        It matters when most entries sit at their magnitudes, for they then fill a knapsack.
        """
        indicators = self._indicators
        shares = np.where(sizes > 0, sizes / indicators.magnitudes, 0.0)
        counts = indicators.counting @ np.maximum(np.minimum(shares, 1.0), domain.states)
        exceeding = indicators.counting @ (shares > 1 + RESOLUTION)
        is_knapsack = (counts >= _LEAST_KNAPSACK) & (exceeding <= _EXCEEDING * counts)
        is_inside = (counts > domain.at_least) & (counts < domain.kappa) & (duals == 0)
        fractions = np.abs(counts - np.round(counts)) * (is_knapsack & is_inside)
        if fractions[limit := int(fractions.argmax())] < _LEAST_FRACTION:
            return []
        fewer = np.floor(counts[limit])
        return [
            _Branch(BoundChange(limit, a, b, Changed.COUNT))
            for a, b in ((fewer + 1, np.inf), (0, fewer))
        ]

    def _scores(self, candidates: Indices, distances: Vector, kind: slice) -> Vector:
        """Score the candidates by pseudocosts, or by distance until their kind has any."""
        travelled, gained = (sums[:, kind].sum(axis=1) for sums in (self._distances, self._gains))
        sizes = distances.min(axis=0) if kind.start else distances[0]
        if not travelled.all():
            return sizes
        prior = _PRIOR * distances
        gains = self._gains[:, candidates] + (gained / travelled)[:, None] * prior
        gains *= distances / (self._distances[:, candidates] + prior)
        return (gains + _LEAST_GAIN * gains.max()).prod(axis=0) if gains.any() else sizes
