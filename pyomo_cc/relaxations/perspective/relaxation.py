"""The perspective relaxation of a node.

With each convex function split as ``f0(x) + sum d[j] x[j]^2``, it is ::

    min  f0(x) + sum d[j] x[j]^2 / z[owner[j]]
    s.t. the rows, in the same form
         l[j] z[owner[j]] <= x[j] <= u[j] z[owner[j]]
         at_least <= counting @ z <= kappa,    0 <= z <= 1, or as the node has decided

Here ``owner[j]`` is the indicator to which variable ``j`` is tied. Newton's method solves it. Where
that falls short, cutting planes or the general NLP solver take over. None of them is trusted: the
bound is always the certificate of the multipliers that they found.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_cc.numerics.definite import inverse_factor
from pyomo_cc.numerics.matrices import Indices, Vector, finite_part, row_maxima
from pyomo_cc.numerics.tolerances import RESOLUTION
from pyomo_cc.numerics.work import MATRIX_ASSEMBLY, Work
from pyomo_cc.presolve.reduction import spread
from pyomo_cc.problem.convexity import is_convex
from pyomo_cc.problem.definiteness import AffineMatrix, affine_matrices
from pyomo_cc.problem.problem import Problem
from pyomo_cc.problem.propagator import OPEN, Domain, Propagator
from pyomo_cc.relaxations.node_by_node import Certificate, NodeBound, NodeByNode, NodeTarget
from pyomo_cc.relaxations.perspective.dense_step import NodeIterate
from pyomo_cc.relaxations.perspective.determinants import LogDetBounds
from pyomo_cc.relaxations.perspective.expansion import Expander
from pyomo_cc.relaxations.perspective.minorants import admissible, minorants_around
from pyomo_cc.relaxations.perspective.newton import Newton, NodeStatus, Relaxed
from pyomo_cc.relaxations.perspective.separable import split_off_separable
from pyomo_cc.relaxations.perspective.splitting import (
    DiagonalFit,
    Fitter,
    Split,
    split_off_squares,
)
from pyomo_cc.subsolvers.base import Status
from pyomo_cc.subsolvers.smooth import SmoothSolver, least_violation
from pyomo_cc.supports.candidate import Candidate
from pyomo_cc.tree.tree import Relaxation, Structure

# The NLP solver gets the working set, and at most this many other counted variables.
_OTHERS = 500


class WarmStart(NamedTuple):
    """What a node passes to its children: its last iterate, its diagonal and its status."""

    iterate: NodeIterate
    """Its ``x`` and ``targets`` cover only the working set, to save memory."""
    fit: DiagonalFit
    outcome: NodeStatus = NodeStatus.STALLED

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in (*self.iterate, self.fit.split.diagonals))

    def within(self, domain: Domain) -> NodeIterate:
        """Return the iterate over all variables, with its point clipped to the domain."""
        iterate = self.iterate
        x, targets = (spread(values, iterate.working, len(domain.lower)) for values in iterate[:2])
        x = np.minimum(np.maximum(x, domain.lower), domain.upper)
        return iterate._replace(x=x, targets=targets)


class Perspective:
    """The `NodeBounder` for any convex problem."""

    name = "perspective"

    def __init__(
        self, problem: Problem, propagator: Propagator, solver: SmoothSolver, work: Work
    ) -> None:
        """Prepare the solvers for a problem, which must be convex."""
        problem, self._separable = split_off_separable(
            problem, (propagator.lower, propagator.upper)
        )
        self._problem, self._propagator = problem, propagator
        self._solver, self._work = solver, work
        self._expander = Expander(problem.functions, work)
        self._newton = Newton(problem, propagator, self._expander, solver.clock, work)
        self._fitter = Fitter(propagator.indicators, work)

    def warm_start(self, x: Vector) -> WarmStart:
        """Split off the squares, and return the root's warm start at this point.

        Nonlinear rows start with nonzero multipliers, as a linear objective has no other curvature.
        """
        problem, working = self._problem, np.flatnonzero(x)
        sides = 1.0 * np.isfinite(problem.row_upper) - np.isfinite(problem.row_lower)
        sides *= ~problem.functions.is_affine[1:]
        weights, duals = np.r_[1.0, sides / (sides @ sides or 1)], np.zeros(len(problem.limits))
        fit = DiagonalFit(split_off_squares(problem, self._expander, self._work, self._separable))
        return WarmStart(NodeIterate(x[working], x[working], working, weights, duals), fit)

    def constants(self, warm_start: WarmStart) -> list[object]:
        """Return the Hessians and separable terms of the split, which all warm starts share."""
        split = warm_start.fit.split
        return [part for part in (*split.couplings, split.separable) if part is not None]

    def bound(self, domain: Domain, warm_start: WarmStart, target: NodeTarget) -> NodeBound:
        """Solve the relaxation over this domain, and return its bound and its point."""
        fit = warm_start.fit._replace(age=warm_start.fit.age + 1)
        return self._node(
            domain, fit, self._solve(domain, fit.split, warm_start.within(domain), target)
        )

    def strengthen(self, node: NodeBound, target: NodeTarget) -> NodeBound:
        """If it is due, fix entries by reduced costs, fit the diagonal to the rest, and solve
        again.

        Return the better of the two bounds.
        """
        certificate, warm = node.certificate, node.warm_start
        if certificate is None or not self._fitter.is_due(
            warm.fit, node.domain, certificate, target
        ):
            return node
        decisions, discarded = node.fix_by_reduced_costs(target.cutoff)
        if (narrowed := self._propagator.domain(decisions)) is None:
            return node
        iterate = warm.within(node.domain)
        fit = self._fitter.fitted(warm.fit, narrowed, iterate.x, iterate.weights, certificate)
        again = self._solve(narrowed, fit.split, warm.within(narrowed), target)
        if again.bound > node.value:
            return self._node(narrowed, fit, again)._replace(discarded=discarded)
        return node._replace(warm_start=warm._replace(fit=fit._replace(split=warm.fit.split)))

    def try_to_close(
        self, node: NodeBound, known: list[Candidate], target: NodeTarget
    ) -> NodeBound:
        """Return the best bound to be had for a node whose point keeps the limits.

        It tries more Newton steps, then the multipliers of the known points, and then other
        solvers.
        """
        if node.value >= target.cutoff:
            return node
        domain, fit = node.domain, node.warm_start.fit
        before = Relaxed(node.warm_start.outcome, node.certificate, node.warm_start.within(domain))
        relaxed = self._solve(domain, fit.split, before.iterate, target).or_else(before)
        if relaxed.bound >= target.cutoff or not self._propagator.admits(domain, relaxed.iterate.x):
            return self._node(domain, fit, relaxed)
        for candidate in known:
            weights = np.r_[1, candidate.multipliers]
            iterate = relaxed.iterate._replace(x=candidate.x, weights=weights)
            proof = self._certify(domain, fit.split, iterate, target.precision)
            if proof.bound >= target.cutoff:
                return self._node(domain, fit, relaxed._replace(certificate=proof))
        if relaxed.outcome is not NodeStatus.SOLVED or not (domain.states == OPEN).any():
            # Newton's point may miss the rows, and then says nothing of how high the bound can be.
            if known and (known[0].x.clip(domain.lower, domain.upper) == known[0].x).all():
                relaxed = relaxed._replace(iterate=relaxed.iterate._replace(x=known[0].x))
            relaxed = self._solve_otherwise(domain, fit.split, relaxed, target)
        return self._node(domain, fit, relaxed)

    def _node(self, domain: Domain, fit: DiagonalFit, relaxed: Relaxed) -> NodeBound:
        """Convert the result of a solve to a bound with a warm start for the children."""
        certificate, x = relaxed.certificate, relaxed.iterate.x
        if relaxed.outcome is NodeStatus.INFEASIBLE:
            return NodeBound(np.inf, domain, x, None, is_narrow=self._is_narrow(certificate))
        warm = WarmStart(self._newton.for_children(domain, relaxed), fit, relaxed.outcome)
        return NodeBound(relaxed.bound, domain, x, warm, certificate)

    def _solve(
        self, domain: Domain, split: Split, start: NodeIterate, target: NodeTarget
    ) -> Relaxed:
        """Run Newton's method. If it fails, try to prove infeasibility, then other solvers."""
        relaxed = self._newton.solve(domain, split, start, target)
        has_ended = relaxed.outcome in (NodeStatus.SOLVED, NodeStatus.STOPPED)
        if has_ended or relaxed.bound >= target.cutoff:
            return relaxed
        nearest = self._least_violation(domain, split, start, relaxed.iterate.working, target)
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
        self, domain: Domain, split: Split, start: NodeIterate, working: Indices, target: NodeTarget
    ) -> Relaxed:
        """Minimise the squared violation. A bound above zero proves the node infeasible.

        Once the problem has a feasible point, any such bound will do. Until then the proof may
        become a claim of infeasibility, so it is made as strong as possible.
        """
        is_short = (start.duals < 0) | ((domain.needs > 0) & ~domain.binding)
        # A negative dual, however small, puts at_least among the rows.
        duals = np.where(is_short, -RESOLUTION, 0.0)
        iterate = start._replace(working=working, weights=0 * start.weights, duals=duals)
        cutoff = np.finfo(float).tiny if target.cutoff < np.inf else np.inf
        nearest = self._newton.solve(domain, split, iterate, NodeTarget(cutoff, 0.0, target.work))
        if target.cutoff == np.inf and self._is_narrow(nearest.certificate):
            found = self._certify(domain, split, nearest.iterate, 0.0)
            nearest = nearest._replace(certificate=found) if found.bound > 0 else nearest
        return nearest

    def _is_narrow(self, proof: Certificate | None) -> bool:
        """Return whether a proof of infeasibility leaves room for a point within the tolerance."""
        return proof is None or not proof.bound > self._solver.feasibility * proof.terms

    def _certify(
        self, domain: Domain, split: Split, iterate: NodeIterate, allowance: float
    ) -> Certificate:
        """Return the best certificate from another solver's point and multipliers.

        Multipliers of rows that are not active are taken for noise, and dropped.
        """
        problem, certify = self._problem, self._newton.certify
        point = self._newton.expand(np.clip(iterate.x, domain.lower, domain.upper), domain)
        weights, rows = admissible(problem, finite_part(iterate.weights)), point.values[1:]
        slack = np.where(weights[1:] > 0, problem.row_upper - rows, rows - problem.row_lower)
        sizes = np.maximum(point.value_terms, row_maxima(finite_part(point.jacobian)))[1:]
        weights[1:][slack > RESOLUTION * sizes] = 0.0
        shares = None, allowance / (2 * max(problem.size, 1))
        found = (certify(point, weights, iterate.duals, domain, split, share) for share in shares)
        return max(found, key=lambda certificate: certificate.bound)

    def _solve_otherwise(
        self, domain: Domain, split: Split, known: Relaxed, target: NodeTarget
    ) -> Relaxed:
        """Improve a result by cutting planes if they apply, and failing that by the NLP solver."""
        if self._problem.functions.stages and known.outcome is not NodeStatus.NO_STEP:
            known = self._by_cutting_planes(domain, known, target)
            if known.outcome is NodeStatus.SOLVED:
                return known
        return known if self._solver.clock.expired() else self._by_nlp(domain, split, known, target)

    def _by_cutting_planes(self, domain: Domain, known: Relaxed, target: NodeTarget) -> Relaxed:
        """Add tangents around the point until the bound is good enough, unless all is quadratic."""
        if not self._problem.functions.stages:
            return known
        expand, duals = partial(self._newton.expand, domain=domain), known.iterate.duals
        objective = expand(x := known.iterate.x.clip(domain.lower, domain.upper)).values[0]
        objective += (
            self._separable.at(x[self._separable.columns]).sum() if self._separable else 0.0
        )
        wanted = min(target.cutoff, objective - target.slack(objective))
        minorants = minorants_around(
            self._problem, expand, domain, x, self._solver.clock, self._work
        )
        while not known.bound >= wanted:
            if (minorant := next(minorants, None)) is None:
                return known._replace(outcome=NodeStatus.STALLED)
            found = self._newton.certifier.minimise(
                minorant._replace(separable=self._separable), domain, duals
            )
            known = known._replace(certificate=found).or_else(known)
        return known._replace(outcome=NodeStatus.SOLVED)

    def _by_nlp(self, domain: Domain, split: Split, known: Relaxed, target: NodeTarget) -> Relaxed:
        """Solve the node without its limits by the NLP solver. The certificate still uses the
        limits.
        """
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
            point = point._replace(targets=found.targets, duals=found.duals)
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


class _Shifted(Perspective):
    """Bounds a problem that is convex only after a small shift of its Hessians.

    The shift weakens every bound. Over few variables the Hessians may need none, so a node that is
    about to close is bounded on the unshifted problem.
    """

    def __init__(self, structure: Structure, shifted: Problem, work: Work) -> None:
        super().__init__(shifted, structure.propagator, structure.run.subproblems.solver, work)
        self._given = structure.problem

    def try_to_close(
        self, node: NodeBound, known: list[Candidate], target: NodeTarget
    ) -> NodeBound:
        """Return the best bound to be had for a node whose point already keeps the limits.

        It first bounds the problem with the shifted, convex Hessians. If that does not close the
        node, and the unshifted problem is convex in the node's variables, it bounds that. ``known``
        are feasible points whose multipliers may give a certificate.
        """
        node = super().try_to_close(node, known, target)
        if node.value >= target.cutoff:
            return node
        is_alive = (node.domain.lower != 0) | (node.domain.upper != 0)
        own = replace(self._given, functions=self._given.functions.in_units(1.0 * is_alive))
        self._work.add(MATRIX_ASSEMBLY + own.functions.forms.size / 10)
        if not is_convex(own):
            return node
        exact = Perspective(own, self._propagator, self._solver, self._work)
        found = exact.bound(node.domain, exact.warm_start(node.x), target)
        found = exact.try_to_close(found, known, target)
        return found if found.value >= target.cutoff else node


class _WithMatrices(Perspective):
    """Bounds a problem that holds functions of affine matrices, which are often singular.

    If the objective is a determinant, `LogDetBounds` may save Newton's method or replace its bound.
    """

    def __init__(self, structure: Structure, matrices: list[AffineMatrix], work: Work) -> None:
        problem, propagator = structure.problem, structure.propagator
        super().__init__(problem, propagator, structure.run.subproblems.solver, work)
        self._matrices, self._indicators = matrices, propagator.indicators
        own = [matrix for matrix in matrices if matrix.name == "log_det" and matrix.weight < 0]
        self._log_det = LogDetBounds(problem, own[0], self._indicators, work) if own else None
        # For each number of places that are left, whether the gains gave the better bound at first.
        self._gains_win: dict[float, bool] = {}

    def bound(self, domain: Domain, warm_start: WarmStart, target: NodeTarget) -> NodeBound:
        """Return the best bound that is worth computing, or infinity on a singular node."""
        start = warm_start.within(domain)
        if any(matrix.is_singular_on(domain, self._indicators) for matrix in self._matrices):
            return NodeBound(np.inf, domain, start.x, None)
        found, places, is_enough = None, float(domain.remaining.sum()), False
        if self._log_det and (found := self._log_det.by_gains(domain)):
            is_enough = self._gains_win.get(places, False)
        elif self._log_det and np.isinf(domain.upper - domain.lower).any():
            found = self._log_det.by_self_concordance(domain, self._definite(domain, start.x))
            if found and (found[1].clip(domain.lower, domain.upper) == found[1]).all():
                is_enough = not self._problem.violations(self._expander.at(found[1]).values).any()
                start = start._replace(x=found[1], working=np.flatnonzero(found[1]))
        if found is None:
            return super().bound(domain, warm_start, target)
        certificate, x = found[0], found[1].clip(domain.lower, domain.upper)
        if not (is_enough or certificate.bound >= target.cutoff):
            node = super().bound(domain, warm_start, target)
            self._gains_win.setdefault(places, certificate.bound > node.value)
            if node.value >= certificate.bound:
                return node
        node = self._node(domain, warm_start.fit, Relaxed(NodeStatus.SOLVED, certificate, start))
        return node._replace(x=x)

    def _definite(self, domain: Domain, x: Vector) -> Vector:
        """Return a point of the domain near ``x`` where the matrices are definite, or else ``x``.

        Weights must move off their bounds for that, and cells off the diagonal towards zero.
        """
        inward = np.minimum(domain.upper - x, 1.0)
        outward = np.where(self._problem.counted, -x, 0.0)
        for step in (0.0, inward / len(x), outward / 2, outward, inward):
            moved = np.clip(x + step, domain.lower, domain.upper)
            if all(inverse_factor(m.pencil.at(moved)) is not None for m in self._matrices):
                return moved
        return x

    def _solve(
        self, domain: Domain, split: Split, start: NodeIterate, target: NodeTarget
    ) -> Relaxed:
        start = start._replace(x=self._definite(domain, start.x))
        return super()._solve(domain, split, start, target)


def build_perspective(structure: Structure, work: Work) -> Relaxation:
    """Return the perspective relaxation of a problem that is convex, or is so after a shift."""

    def bounder() -> Perspective:
        if structure.shifted:
            return _Shifted(structure, structure.shifted, work)
        if matrices := affine_matrices(structure.problem):
            return _WithMatrices(structure, matrices, work)
        solver = structure.run.subproblems.solver
        return Perspective(structure.problem, structure.propagator, solver, work)

    return NodeByNode(Perspective.name, structure, bounder)
