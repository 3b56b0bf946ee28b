"""Branch and bound on the limits themselves.

The nodes always cover every feasible point, and whatever is closed or fixed leaves its certified
bound behind. So the least of all those bounds is valid at any moment, whatever the incumbent is.
"""

from collections.abc import Callable

import numpy as np

from pyomo_cc.algorithms.proof.bound import Bound, Grounds
from pyomo_cc.algorithms.proof.branching import Branching
from pyomo_cc.algorithms.proof.certificate import Certificate
from pyomo_cc.algorithms.proof.expansion import Expander
from pyomo_cc.algorithms.proof.fitting import DiagonalFit, Fitter
from pyomo_cc.algorithms.proof.frontier import Frontier, Node, packed, unpacked
from pyomo_cc.algorithms.proof.gap import Gap
from pyomo_cc.algorithms.proof.heuristics import Heuristics
from pyomo_cc.algorithms.proof.indicators import OFF, ON, OPEN, Domain, Indicators, States
from pyomo_cc.algorithms.proof.nodes import Evidence, NodeSolver
from pyomo_cc.algorithms.proof.relaxation import Aim, NodeStatus
from pyomo_cc.algorithms.proof.splitting import Split, split_off_squares
from pyomo_cc.algorithms.run import Run
from pyomo_cc.numerics import work as cost
from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.work import SECOND
from pyomo_cc.problem.problem import Problem

# The point of every so many nodes is rounded to a support.
_ROUNDING_PERIOD = 8
# Dives go on until one ends otherwise than in an infeasible node. The next begins when the count
# of nodes has grown by this factor.
_DIVE_SPACING = 3
# A node gets this much work however little is left, so that the root at least gives a bound.
_NODE_WORK = 2 * SECOND
# The bytes of each GiB of memory_limit that open nodes may take.
_MEMORY_SHARE = 2**29


class Tree:
    def __init__(
        self, run: Run, problem: Problem, indicators: Indicators, floor: float = -np.inf
    ) -> None:
        """``problem`` is convex, and admits all the run's points. ``floor`` is a known bound."""
        self._incumbent, self._indicators, self._size = run.incumbent, indicators, problem.size
        self._gap, self._heuristics = Gap(run), Heuristics(run)
        self.work = work = self._heuristics.restrictions.work
        expander, smooth = Expander(problem.functions, work), run.restrictions.solver
        self._solver = NodeSolver(problem, indicators, expander, smooth, run.incumbent.x, work)
        self._branching, self._fitter = Branching(indicators), Fitter(indicators, work)
        start = packed(self._solver.first_iterate(run.incumbent.x))
        fit = DiagonalFit(split_off_squares(problem, expander, work))
        root = Node(floor, indicators.root, (), start, fit)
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
        return Aim(self._gap.cutoff, self._gap.wanted / 2, end)

    def _visit(self, node: Node, end: float) -> list[Node]:
        """The nodes that take this one's place."""
        gap, indicators = self._gap, self._indicators
        if node.bound >= gap.cutoff:
            return self._close(node.bound)
        self.nodes += 1
        self.work.add(cost.node(self._size))
        if (domain := indicators.domain(node.states, node.cuts)) is None:
            return self._close(np.inf)
        start = unpacked(node.start, self._size)
        evidence = self._solver.solve(domain, node.fit.split, start, self._aim(end))
        if node.branch:
            self._branching.record(node.branch, min(evidence.bound, gap.cutoff) - node.parent_bound)
        if evidence.bound < gap.cutoff and self._is_worth_a_fit(node.fit, domain, evidence):
            node, domain, evidence = self._refitted(node, domain, evidence, end)
        if evidence.bound < gap.cutoff:
            if indicators.admits(domain, x := evidence.relaxed.iterate.x):
                evidence = self._settled(domain, node.fit.split, evidence, end)
            elif self.nodes % _ROUNDING_PERIOD == 1:
                self._heuristics.round(x)
        node = node._replace(bound=max(node.bound, evidence.bound))
        if node.bound >= gap.cutoff:
            self._is_narrow |= evidence.is_narrow
            return self._close(node.bound)
        return self._divided(node, domain, evidence)

    def _settled(self, domain: Domain, split: Split, evidence: Evidence, end: float) -> Evidence:
        """The node's point keeps the limits, so it is a candidate, and the node should close."""
        iterate, solver = evidence.relaxed.iterate, self._solver
        found, aim = self._heuristics.settle(iterate.x), self._aim(end)
        if evidence.bound < aim.cutoff and solver.is_dense:
            evidence = evidence.updated(solver.solve(domain, split, iterate, aim))
        x = evidence.relaxed.iterate.x
        if evidence.bound >= aim.cutoff or not self._indicators.admits(domain, x):
            return evidence
        for known in filter(None, (found, self._incumbent.best)):
            weights = np.r_[1.0, known.multipliers]
            proof = solver.certify(domain, split, known.x, weights, iterate.prices, aim.precision)
            if proof.bound >= aim.cutoff:
                return Evidence(proof.bound, evidence.relaxed._replace(certificate=proof))
        is_leaf = not (domain.states == OPEN).any()
        if is_leaf or evidence.relaxed.outcome is not NodeStatus.SOLVED:
            # Newton's point may miss the rows, and then says nothing of how high the bound can be.
            relaxed = evidence.relaxed
            if found and not found.is_unbounded:
                near = found.x.clip(domain.lower, domain.upper)
                relaxed = relaxed._replace(iterate=relaxed.iterate._replace(x=near))
            evidence = solver.solve_otherwise(domain, split, relaxed, aim)
            self._heuristics.settle(evidence.relaxed.iterate.x)
        return evidence

    def _is_worth_a_fit(self, fit: DiagonalFit, domain: Domain, evidence: Evidence) -> bool:
        certificate, to_cutoff = evidence.relaxed.certificate, self._gap.cutoff - evidence.bound
        if certificate is None or evidence.bound == -np.inf:
            return False
        staying = certificate.surplus[self._indicators.owner] > -to_cutoff
        levels = to_cutoff / np.float64(self._branching.typical_gain)
        return self._fitter.is_due(fit, domain, staying, levels)

    def _refitted(
        self, node: Node, domain: Domain, evidence: Evidence, end: float
    ) -> tuple[Node, Domain, Evidence]:
        """Fix what can be fixed, and solve the node again under a diagonal fitted to the rest."""
        _, certificate, iterate = evidence.relaxed
        narrowed = self._indicators.domain(self._fixed(domain.states, certificate), node.cuts)
        if narrowed is None or certificate is None:
            return node, domain, evidence
        fit = self._fitter.fitted(node.fit, narrowed, iterate, certificate)
        again = self._solver.solve(narrowed, fit.split, iterate, self._aim(end))
        if again.bound > evidence.bound:
            return node._replace(fit=fit), narrowed, again
        return node._replace(fit=fit._replace(split=node.fit.split)), domain, evidence

    def _divided(self, node: Node, domain: Domain, evidence: Evidence) -> list[Node]:
        _, certificate, iterate = relaxed = evidence.relaxed
        conflicts = self._indicators.conflicts(domain, iterate.x)
        states = self._fixed(domain.states, certificate)
        start = packed(self._solver.relaxation.for_children(domain, relaxed))
        node = Node(node.bound, states, node.cuts, start, node.fit.aged(), None, evidence.bound)
        was_fixed = states != domain.states
        if was_fixed.any() and not (conflicts & ~was_fixed).any():
            return [node]
        branches = self._branching.divide(domain, states, iterate, conflicts)
        if branches is None:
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
        fixed = (states == OPEN) & (certificate.bound + losses >= self._gap.cutoff)
        if not fixed.any():
            return states
        self._close(certificate.bound + losses[fixed].min())
        states = states.copy()
        states[fixed] = np.where(certificate.surplus[fixed] > 0, ON, OFF)
        return states
