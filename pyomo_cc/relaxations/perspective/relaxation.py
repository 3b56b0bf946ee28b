"""The perspective relaxation of a node, as the tree sees it.

With each convex function split as ``f0(x) + sum d[j] x[j]^2``, it is ::

    min  f0(x) + sum d[j] x[j]^2 / z[owner[j]]
    s.t. the rows, in the same form
         l[j] z[owner[j]] <= x[j] <= u[j] z[owner[j]]
         at_least <= counting @ z <= kappa,    0 <= z <= 1, or as the node has decided

Newton's method solves it. Where that falls short, cutting planes or the general solver take over.
Whichever found the multipliers, the bound is their certificate.

The perspective relaxation of a problem that is convex only after a shift of its Hessians.

A node's bound pays for the shift. Over few variables the Hessians need none, so a node that is
about to close is bounded on the problem as it is.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_cc.numerics.matrices import Vector, finite_part, row_maxima
from pyomo_cc.numerics.tolerances import RESOLUTION
from pyomo_cc.numerics.work import MATRIX_ASSEMBLY, Work
from pyomo_cc.presolve.reduction import spread
from pyomo_cc.problem.convexity import is_convex
from pyomo_cc.problem.problem import Problem
from pyomo_cc.problem.propagator import OPEN, Domain, Propagator
from pyomo_cc.relaxations.perspective.certificate import admissible
from pyomo_cc.relaxations.perspective.cutting_planes import minorants_around
from pyomo_cc.relaxations.perspective.dense_step import NodeIterate
from pyomo_cc.relaxations.perspective.expansion import Expander
from pyomo_cc.relaxations.perspective.fitting import DiagonalFit, Fitter
from pyomo_cc.relaxations.perspective.newton import Newton, NodeStatus, Relaxed
from pyomo_cc.relaxations.perspective.splitting import Split, split_off_powers, split_off_squares
from pyomo_cc.subsolvers.base import Status
from pyomo_cc.subsolvers.smooth import SmoothSolver, least_violation
from pyomo_cc.supports.candidate import Candidate
from pyomo_cc.tree.interface import Certificate, NodeBound, NodeTarget

# The general solver gets the working set and so many other variables.
_OTHERS = 500


class WarmStart(NamedTuple):
    iterate: NodeIterate
    """With ``x`` and ``targets`` over the working set only."""
    fit: DiagonalFit
    outcome: NodeStatus = NodeStatus.STALLED

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in (*self.iterate, self.fit.split.diagonals))

    def within(self, domain: Domain) -> NodeIterate:
        iterate = self.iterate
        x, targets = (spread(values, iterate.working, len(domain.lower)) for values in iterate[:2])
        x = np.minimum(np.maximum(x, domain.lower), domain.upper)
        return iterate._replace(x=x, targets=targets)


class Perspective:
    def __init__(
        self, problem: Problem, propagator: Propagator, solver: SmoothSolver, work: Work
    ) -> None:
        """The problem must be convex."""
        problem, self._powers = split_off_powers(problem)
        self._problem, self._propagator = problem, propagator
        self._solver, self._work = solver, work
        self._expander = Expander(problem.functions, work)
        self._newton = Newton(problem, propagator, self._expander, solver.clock, work)
        self._fitter = Fitter(propagator.indicators, work)

    def warm_start(self, x: Vector) -> WarmStart:
        """Curved rows start with multipliers, as a linear objective has no other curvature."""
        problem, working = self._problem, np.flatnonzero(x)
        sides = 1.0 * np.isfinite(problem.row_upper) - np.isfinite(problem.row_lower)
        sides *= ~problem.functions.is_affine[1:]
        weights, prices = np.r_[1.0, sides / (sides @ sides or 1)], np.zeros(len(problem.limits))
        fit = DiagonalFit(split_off_squares(problem, self._expander, self._work, self._powers))
        return WarmStart(NodeIterate(x[working], x[working], working, weights, prices), fit)

    def constants(self, warm_start: WarmStart) -> list[object]:
        split = warm_start.fit.split
        return [part for part in (*split.couplings, split.powers) if part is not None]

    def bound(self, domain: Domain, warm_start: WarmStart, target: NodeTarget) -> NodeBound:
        fit = warm_start.fit._replace(age=warm_start.fit.age + 1)
        return self._node(
            domain, fit, self._solve(domain, fit.split, warm_start.within(domain), target)
        )

    def strengthened(self, node: NodeBound, target: NodeTarget) -> NodeBound:
        """Fix what can be fixed, and solve again under a diagonal that is fitted to the rest."""
        certificate, warm = node.certificate, node.warm_start
        if certificate is None or not self._fitter.is_due(
            warm.fit, node.domain, certificate, target
        ):
            return node
        decisions, discarded = node.fixed(target.cutoff)
        if (narrowed := self._propagator.domain(decisions)) is None:
            return node
        iterate = warm.within(node.domain)
        fit = self._fitter.fitted(warm.fit, narrowed, iterate, certificate)
        again = self._solve(narrowed, fit.split, warm.within(narrowed), target)
        if again.bound > node.value:
            return self._node(narrowed, fit, again)._replace(discarded=discarded)
        return node._replace(warm_start=warm._replace(fit=fit._replace(split=warm.fit.split)))

    def closed(self, node: NodeBound, known: list[Candidate], target: NodeTarget) -> NodeBound:
        if node.value >= target.cutoff:
            return node
        domain, fit = node.domain, node.warm_start.fit
        before = Relaxed(node.warm_start.outcome, node.certificate, node.warm_start.within(domain))
        relaxed = self._solve(domain, fit.split, before.iterate, target).or_else(before)
        if relaxed.bound >= target.cutoff or not self._propagator.admits(domain, relaxed.iterate.x):
            return self._node(domain, fit, relaxed)
        for candidate in known:
            iterate = relaxed.iterate._replace(
                x=candidate.x, weights=np.r_[1, candidate.multipliers]
            )
            if (
                proof := self._certify(domain, fit.split, iterate, target.precision)
            ).bound >= target.cutoff:
                return self._node(domain, fit, relaxed._replace(certificate=proof))
        if relaxed.outcome is not NodeStatus.SOLVED or not (domain.states == OPEN).any():
            # Newton's point may miss the rows, and then says nothing of how high the bound can be.
            for near in (
                c.x for c in known[:1] if (c.x.clip(domain.lower, domain.upper) == c.x).all()
            ):
                relaxed = relaxed._replace(iterate=relaxed.iterate._replace(x=near))
            relaxed = self._solve_otherwise(domain, fit.split, relaxed, target)
        return self._node(domain, fit, relaxed)

    def _node(self, domain: Domain, fit: DiagonalFit, relaxed: Relaxed) -> NodeBound:
        certificate, x = relaxed.certificate, relaxed.iterate.x
        if relaxed.outcome is NodeStatus.INFEASIBLE:
            return NodeBound(np.inf, domain, x, None, is_narrow=self._is_narrow(certificate))
        warm = WarmStart(self._newton.for_children(domain, relaxed), fit, relaxed.outcome)
        return NodeBound(relaxed.bound, domain, x, warm, certificate)

    def _solve(
        self, domain: Domain, split: Split, start: NodeIterate, target: NodeTarget
    ) -> Relaxed:
        relaxed = self._newton.solve(domain, split, start, target)
        if (
            relaxed.outcome in (NodeStatus.SOLVED, NodeStatus.STOPPED)
            or relaxed.bound >= target.cutoff
        ):
            return relaxed
        nearest = self._least_violation(domain, split, start, relaxed.iterate, target)
        if nearest.bound > 0:
            return nearest._replace(outcome=NodeStatus.INFEASIBLE)
        if relaxed.outcome is NodeStatus.NO_STEP:
            # The working set now holds a feasible point.
            x, targets, working, _, _ = nearest.iterate
            working = np.union1d(relaxed.iterate.working, working)
            again = start._replace(x=x, targets=targets, working=working)
            relaxed = self._newton.solve(domain, split, again, target).or_else(relaxed)
        is_lost = relaxed.outcome is NodeStatus.NO_STEP or relaxed.bound == -np.inf
        if is_lost and relaxed.outcome is not NodeStatus.STOPPED:
            return self._solve_otherwise(domain, split, relaxed, target)
        is_stalled = relaxed.outcome is NodeStatus.STALLED
        return self._by_cutting_planes(domain, relaxed, target) if is_stalled else relaxed

    def _least_violation(
        self,
        domain: Domain,
        split: Split,
        start: NodeIterate,
        last: NodeIterate,
        target: NodeTarget,
    ) -> Relaxed:
        """Any bound above zero will do once there is a feasible point."""
        is_short = (start.prices < 0) | ((domain.needs > 0) & ~domain.binding)
        # A negative price, however small, puts at_least among the rows.
        rewards = np.where(is_short, -RESOLUTION, 0.0)
        iterate = start._replace(working=last.working, weights=0 * start.weights, prices=rewards)
        cutoff = np.finfo(float).tiny if target.cutoff < np.inf else np.inf
        nearest = self._newton.solve(domain, split, iterate, NodeTarget(cutoff, 0.0, target.work))
        if target.cutoff == np.inf and self._is_narrow(nearest.certificate):
            found = self._certify(domain, split, nearest.iterate, 0.0)
            nearest = nearest._replace(certificate=found) if found.bound > 0 else nearest
        return nearest

    def _is_narrow(self, proof: Certificate | None) -> bool:
        return proof is None or not proof.bound > self._solver.feasibility * proof.terms

    def _certify(
        self, domain: Domain, split: Split, iterate: NodeIterate, allowance: float
    ) -> Certificate:
        """From someone else's point and multipliers, which may be noise on rows that are slack."""
        problem, certify = self._problem, self._newton.certify
        point = self._newton.expand(np.clip(iterate.x, domain.lower, domain.upper), domain)
        weights, rows = admissible(problem, finite_part(iterate.weights)), point.values[1:]
        slack = np.where(weights[1:] > 0, problem.row_upper - rows, rows - problem.row_lower)
        sizes = np.maximum(point.value_terms, row_maxima(finite_part(point.jacobian)))[1:]
        weights[1:][slack > RESOLUTION * sizes] = 0.0
        shares = None, allowance / (2 * max(problem.size, 1))
        found = (certify(point, weights, iterate.prices, domain, split, share) for share in shares)
        return max(found, key=lambda certificate: certificate.bound)

    def _solve_otherwise(
        self, domain: Domain, split: Split, known: Relaxed, target: NodeTarget
    ) -> Relaxed:
        if self._problem.functions.stages and known.outcome is not NodeStatus.NO_STEP:
            known = self._by_cutting_planes(domain, known, target)
            if known.outcome is NodeStatus.SOLVED:
                return known
        return known if self._solver.clock.expired() else self._by_nlp(domain, split, known, target)

    def _by_cutting_planes(self, domain: Domain, known: Relaxed, target: NodeTarget) -> Relaxed:
        if not self._problem.functions.stages:
            return known
        expand, prices = partial(self._newton.expand, domain=domain), known.iterate.prices
        objective = expand(x := known.iterate.x.clip(domain.lower, domain.upper)).values[0]
        objective += self._powers.at(x[self._powers.columns]).sum() if self._powers else 0.0
        wanted = min(target.cutoff, objective - target.slack(objective))
        minorants = minorants_around(
            self._problem, expand, domain, x, self._solver.clock, self._work
        )
        while not known.bound >= wanted:
            if (minorant := next(minorants, None)) is None:
                return known._replace(outcome=NodeStatus.STALLED)
            found = self._newton.certifier.minimise(
                minorant._replace(powers=self._powers), domain, prices
            )
            known = known._replace(certificate=found).or_else(known)
        return known._replace(outcome=NodeStatus.SOLVED)

    def _by_nlp(self, domain: Domain, split: Split, known: Relaxed, target: NodeTarget) -> Relaxed:
        """Without the limits. The certificate still takes them in."""
        problem, iterate = self._problem, known.iterate
        is_alive = (domain.lower != 0) | (domain.upper != 0)
        others = np.flatnonzero(is_alive & problem.counted & (iterate.x == 0))
        is_alive[np.setdiff1d(others, iterate.working)[_OTHERS:]] = False
        columns = np.flatnonzero(is_alive)
        lower, upper = domain.lower[columns], domain.upper[columns]
        restricted = replace(problem.restrict(columns), lower=lower, upper=upper)

        def solved(program: Problem, weight: float, allowance: float) -> tuple[Status, Relaxed]:
            start = spread(finite_part(iterate.x)[columns], np.arange(len(columns)), program.size)
            result = self._solver.solve(program, program.clip(start))
            self._work.add(result.work)
            x = spread(program.clip(finite_part(result.x))[: len(columns)], columns, problem.size)
            weights = np.r_[weight, result.multipliers]
            point = NodeIterate(x, x, np.flatnonzero(x), weights, np.zeros(len(problem.limits)))
            found = self._certify(domain, split, point, allowance)
            outcome = NodeStatus.SOLVED if result.status is Status.SOLVED else NodeStatus.STALLED
            point = point._replace(targets=found.targets, prices=found.prices)
            return result.status, Relaxed(outcome, found, point)

        status, found = solved(restricted, 1.0, target.precision)
        if status is Status.SOLVED or (
            status is not Status.INFEASIBLE and found.bound > known.bound
        ):
            known = found.or_else(known)
        is_in_doubt = status in (Status.INFEASIBLE, Status.FAILED) and problem.row_count
        if is_in_doubt and (nearest := solved(least_violation(restricted), 0.0, 0.0)[1]).bound > 0:
            return nearest._replace(outcome=NodeStatus.INFEASIBLE)
        return known


class Shifted(Perspective):
    def __init__(
        self,
        given: Problem,
        problem: Problem,
        propagator: Propagator,
        solver: SmoothSolver,
        work: Work,
    ) -> None:
        """``problem`` is the convex relaxation of ``given``."""
        super().__init__(problem, propagator, solver, work)
        self._given = given

    def closed(self, node: NodeBound, known: list[Candidate], target: NodeTarget) -> NodeBound:
        node = super().closed(node, known, target)
        if node.value >= target.cutoff:
            return node
        is_alive = (node.domain.lower != 0) | (node.domain.upper != 0)
        own = replace(self._given, functions=self._given.functions.in_units(1.0 * is_alive))
        self._work.add(MATRIX_ASSEMBLY + own.functions.forms.size / 10)
        if not is_convex(own):
            return node
        exact = Perspective(own, self._propagator, self._solver, self._work)
        found = exact.closed(
            exact.bound(node.domain, exact.warm_start(node.x), target), known, target
        )
        return found if found.value >= target.cutoff else node
