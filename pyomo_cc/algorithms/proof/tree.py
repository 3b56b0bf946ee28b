"""Branch and bound on the limits themselves.

The nodes always cover every feasible point, and whatever is closed or fixed leaves its certified
bound behind. So the least of all those bounds is valid at any moment, whatever the incumbent is.
"""

import heapq
import itertools
from typing import NamedTuple

import numpy as np

from pyomo_cc.algorithms.proof.bound import Bound, Grounds
from pyomo_cc.algorithms.proof.branching import Branch, Branching
from pyomo_cc.algorithms.proof.certificate import Certificate
from pyomo_cc.algorithms.proof.expansion import Expander
from pyomo_cc.algorithms.proof.gap import Gap
from pyomo_cc.algorithms.proof.indicators import OFF, ON, OPEN, Cut, Domain, Indicators, States
from pyomo_cc.algorithms.proof.newton import Iterate
from pyomo_cc.algorithms.proof.nodes import Evidence, NodeSolver
from pyomo_cc.algorithms.proof.relaxation import Aim, Outcome
from pyomo_cc.algorithms.proof.splitting import Split, split_off_squares
from pyomo_cc.algorithms.run import Run
from pyomo_cc.numerics import work as cost
from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.numerics.work import SECOND
from pyomo_cc.problem.problem import Problem
from pyomo_cc.reductions.reduction import spread

# A node's split is fitted again when this share of its variables is left, while fitting has
# taken less than the next share of the work.
_REFIT_AT, _FITTING_SHARE = 0.6, 0.3
# The square of an entry that is not fractional now has this much worth, as it soon may be.
_LATENT_WORTH = 0.1
# The point of every so many nodes is rounded to a support.
_ROUNDING_PERIOD = 16
# A node's tuples and array headers.
_NODE_OVERHEAD_BYTES = 1000
# The root gets this much work however little is left, so that there is a bound.
_ROOT_WORK = 3 * SECOND


class Node(NamedTuple):
    bound: float
    states: States
    cuts: tuple[Cut, ...]
    start: Iterate
    """With ``x`` and ``targets`` over the working set only."""
    split: Split
    fitted: float
    """How many variables were alive when the split was fitted."""
    branch: Branch | None = None
    parent_bound: float = -np.inf


class Tree:
    def __init__(
        self, run: Run, problem: Problem, indicators: Indicators, floor: float = -np.inf
    ) -> None:
        """``problem`` is convex, with the feasible set of the run. ``floor`` is a known bound."""
        self._run, self._problem, self.gap = run, problem, Gap(run)
        self._restrictions = run.restrictions.fork()
        self._work = work = self._restrictions.work
        tolerance, solver = run.prepared.tolerance, self._restrictions.solver
        self._indicators = indicators
        expander = Expander(problem.functions, work)
        self._solver = NodeSolver(problem, self._indicators, expander, solver, tolerance, work)
        self._branching = Branching(self._indicators)
        split, start = split_off_squares(problem, expander, work), run.incumbent.x
        first = _packed(self._solver.first_iterate(start))
        root = Node(floor, self._indicators.root, (), first, split, np.inf)
        self._heap: list[tuple[float, int, Node]] = []
        self._dive, self._order = [root], itertools.count(0, -1)
        self._closed, self._is_narrow, self.nodes = np.inf, False, 0
        """The least bound of all that has left the tree."""
        self._tried: set[frozenset[int]] = set()
        self._fitting = 0.0

    @property
    def bound(self) -> Bound:
        waiting = [node.bound for node in self._dive] + [entry[0] for entry in self._heap[:1]]
        value = min([self._closed, *waiting])
        is_infeasible = value == np.inf and not self._is_narrow
        return Bound(value, Grounds.CERTIFICATES, self.nodes, self.gap.resolution, is_infeasible)

    def explore(self, work: float, clock: Clock, *, until_feasible: bool = False) -> Bound:
        """Go on for about this much work, unless the gap closes or the clock stops it first."""
        end, incumbent = self._work.spent + work, self._run.incumbent
        while (self._dive or self._heap) and not (until_feasible and incumbent.best):
            if not self._dive and self._heap[0][0] >= self.gap.cutoff:
                break
            if self.nodes and (self._work.spent >= end or clock.expired()):
                break
            node = self._dive.pop() if self._dive else heapq.heappop(self._heap)[-1]
            before = incumbent.best
            self._add(self._visit(node, max(end, self._work.spent + _ROOT_WORK)))
            if incumbent.best is not before or not self.nodes & (self.nodes - 1):
                self._report()
        self._report()
        return self.bound

    def _report(self) -> None:
        waiting = len(self._heap) + len(self._dive)
        self._run.incumbent.report_bound(self.bound.value, self.nodes, waiting)

    def _add(self, children: list[Node]) -> None:
        """Best first, but depth first towards a first point, and when memory is full."""
        if not children:
            return
        _, _, working, weights, prices = children[0].start
        size = children[0].states.nbytes + 3 * working.nbytes + weights.nbytes + prices.nbytes
        size += _NODE_OVERHEAD_BYTES
        if 2 * size * len(self._heap) > self._run.settings.memory_limit * 2**30:
            self._dive += children
            return
        if self._run.incumbent.best is None:
            self._dive.append(children.pop())
        for child in children:
            heapq.heappush(self._heap, (child.bound, next(self._order), child))

    def _close(self, bound: float) -> list[Node]:
        self._closed = min(self._closed, bound)
        return []

    def _visit(self, node: Node, end: float) -> list[Node]:
        """The nodes that take this one's place."""
        if node.bound >= self.gap.cutoff:
            return self._close(node.bound)
        self.nodes += 1
        self._work.add(cost.node(self._problem.size))
        if (domain := self._indicators.domain(node.states, node.cuts)) is None:
            return []
        start = _unpacked(node.start, self._problem.size)
        evidence = self._solver.solve(domain, node.split, start, self._aim(end))
        if node.branch:
            gain = min(evidence.bound, self.gap.cutoff) - node.parent_bound
            self._branching.record(node.branch, gain)
        if evidence.bound < self.gap.cutoff:
            node, evidence = self._refitted(node, domain, evidence, end)
        if evidence.bound < self.gap.cutoff:
            conflicts = self._indicators.conflicts(domain, evidence.relaxed.iterate.x)
            if not conflicts.any():
                evidence = self._settled(domain, node.split, evidence, end)
                conflicts = self._indicators.conflicts(domain, evidence.relaxed.iterate.x)
            elif self.nodes % _ROUNDING_PERIOD == 1:
                self._round(evidence.relaxed.iterate.x)
        bound = max(node.bound, evidence.bound)
        if bound >= self.gap.cutoff:
            self._is_narrow |= evidence.is_narrow
            return self._close(bound)
        return self._children(node._replace(bound=bound), domain, evidence, conflicts)

    def _aim(self, end: float) -> Aim:
        return Aim(self.gap.cutoff, self.gap.wanted / 2, end)

    def _refitted(
        self, node: Node, domain: Domain, evidence: Evidence, end: float
    ) -> tuple[Node, Evidence]:
        """With fewer variables alive, more curvature can be split off, and where it counts."""
        iterate, split = evidence.relaxed.iterate, node.split
        alive = ((domain.lower != 0) | (domain.upper != 0)) & split.adjustable
        count = int(np.count_nonzero(alive))
        if not 1 < count <= _REFIT_AT * node.fitted or evidence.bound == -np.inf:
            return node, evidence
        if self._fitting + cost.diagonal_fit(count) > _FITTING_SHARE * self._work.spent:
            return node, evidence
        sizes, full = np.abs(iterate.x), np.abs(iterate.targets)
        is_open = domain.states[self._indicators.owner] == OPEN
        worth = (sizes * np.maximum(full - sizes, 0.0) + _LATENT_WORTH * full * full) * is_open
        before = self._work.spent
        split = split.refitted(alive, worth, self._work)
        self._fitting += self._work.spent - before
        again = self._solver.solve(domain, split, iterate, self._aim(end))
        if again.bound > evidence.bound:
            return node._replace(split=split, fitted=count), again
        return node._replace(fitted=count), evidence

    def _round(self, x: Vector) -> None:
        switches = self._run.switches
        if (support := switches.round(x)) not in self._tried and switches.admits(support):
            self._tried.add(support)
            found = self._restrictions.solve(support, x, cutoff=self.gap.objective)
            self._run.incumbent.offer(found)

    def _settled(self, domain: Domain, split: Split, evidence: Evidence, end: float) -> Evidence:
        """The node's point keeps the limits, so it is a candidate, and the node should close."""
        switches, iterate, solver = self._run.switches, evidence.relaxed.iterate, self._solver
        found = None
        if switches.admits(support := switches.nonzero(iterate.x)):
            self._run.incumbent.offer(found := self._restrictions.solve(support, iterate.x))
        aim = self._aim(end)
        if evidence.bound < aim.cutoff and solver.is_dense:
            evidence = _stronger(solver.solve(domain, split, iterate, aim), evidence)
        if evidence.bound >= aim.cutoff:
            return evidence
        if self._indicators.conflicts(domain, evidence.relaxed.iterate.x).any():
            return evidence
        for known in filter(None, (found, self._run.incumbent.best)):
            weights = np.r_[1.0, known.multipliers]
            proof = solver.certify(domain, split, known.x, weights, iterate.prices, aim.precision)
            if proof.bound >= aim.cutoff:
                return Evidence(proof.bound, evidence.relaxed._replace(certificate=proof))
        is_leaf = not (domain.states == OPEN).any()
        if solver.is_dense and (is_leaf or evidence.relaxed.outcome is not Outcome.SOLVED):
            evidence = solver.solve_plainly(domain, split, evidence.relaxed, aim)
            self._round(evidence.relaxed.iterate.x)
        return evidence

    def _children(
        self, node: Node, domain: Domain, evidence: Evidence, conflicts: np.ndarray
    ) -> list[Node]:
        relaxed, certificate = evidence.relaxed, evidence.relaxed.certificate
        states = self._fixed(domain.states, certificate)
        start = _packed(self._solver.relaxation.for_children(domain, relaxed))
        node = node._replace(states=states, start=start, branch=None, parent_bound=evidence.bound)
        was_fixed = states != domain.states
        if was_fixed.any() and not (conflicts & ~was_fixed).any():
            return [node]
        branches = self._branching.divide(domain, states, relaxed.iterate, conflicts)
        if not branches and not conflicts.any():
            return self._close(node.bound)  # it stays short of the cutoff, and the gap stays open
        children = []
        for branch in branches:
            decided, bound = states.copy(), node.bound
            decided[branch.indicator] = branch.state
            if branch.cut is None and certificate and certificate.bound > -np.inf:
                loss = -branch.state * certificate.surplus[branch.indicator]
                bound = max(bound, certificate.bound + max(loss, 0.0))
            cuts = node.cuts if branch.cut is None else (*node.cuts, branch.cut)
            children.append(node._replace(bound=bound, states=decided, cuts=cuts, branch=branch))
        return children

    def _fixed(self, states: States, certificate: Certificate | None) -> States:
        """Decide each indicator whose other state would take the bound past the cutoff."""
        if certificate is None or certificate.bound == -np.inf:
            return states
        losses = np.abs(certificate.surplus)
        fixed = (states == OPEN) & (certificate.bound + losses >= self.gap.cutoff)
        if not fixed.any():
            return states
        self._close(certificate.bound + losses[fixed].min())
        states = states.copy()
        states[fixed] = np.where(certificate.surplus[fixed] > 0, ON, OFF)
        return states


def _stronger(later: Evidence, earlier: Evidence) -> Evidence:
    if later.bound >= earlier.bound:
        return later
    return Evidence(earlier.bound, later.relaxed._replace(certificate=earlier.relaxed.certificate))


def _packed(iterate: Iterate) -> Iterate:
    return iterate._replace(x=iterate.x[iterate.working], targets=iterate.targets[iterate.working])


def _unpacked(iterate: Iterate, size: int) -> Iterate:
    x, targets = (spread(values, iterate.working, size) for values in iterate[:2])
    return iterate._replace(x=x, targets=targets)
