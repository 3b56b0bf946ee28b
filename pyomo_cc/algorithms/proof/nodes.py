"""Gets a certified bound for a node, by the fastest route that gives one."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_cc.algorithms.proof.certificate import Certificate, admissible
from pyomo_cc.algorithms.proof.cutting_planes import minorants_around
from pyomo_cc.algorithms.proof.expansion import DENSE_CELLS, Expander
from pyomo_cc.algorithms.proof.indicators import Domain, Indicators
from pyomo_cc.algorithms.proof.pieces import NodeIterate
from pyomo_cc.algorithms.proof.relaxation import Aim, NodeRelaxation, NodeStatus, Relaxed
from pyomo_cc.algorithms.proof.splitting import Split
from pyomo_cc.numerics.matrices import Vector, finite_part, row_maxima
from pyomo_cc.numerics.tolerances import RESOLUTION
from pyomo_cc.numerics.work import Work
from pyomo_cc.problem.problem import Problem
from pyomo_cc.subsolvers.base import Status
from pyomo_cc.subsolvers.smooth import SmoothSolver, least_violation

# With more uncounted variables, which are in every working set, or with more rows that may be
# active at once, sparse solvers are the faster.
_MOST_UNCOUNTED, _MOST_ACTIVE = 250, 120


class Evidence(NamedTuple):
    """What was learnt of a node. A bound of infinity says that it has no point."""

    bound: float
    relaxed: Relaxed
    is_narrow: bool = False
    """It has no point, but may have one that is within the feasibility tolerance."""

    def updated(self, later: "Evidence") -> "Evidence":
        """The later point, with the better bound."""
        if later.bound >= self.bound:
            return later
        return Evidence(self.bound, _better(later.relaxed, self.relaxed))


def _suits_dense_nodes(problem: Problem, x: Vector) -> bool:
    """``x`` is like the points that the nodes will have, or zero."""
    is_in_play, epigraphs = (x != 0) | ~problem.counted, problem.epigraphs
    is_in_play[epigraphs.columns] = is_in_play[epigraphs.anchors]
    in_play = np.count_nonzero(is_in_play) if x.any() else problem.size
    active = min(problem.row_count + len(problem.limits), int(in_play))
    fits = problem.functions.count * problem.size <= DENSE_CELLS
    return bool(fits and problem.permanent_count <= _MOST_UNCOUNTED and active <= _MOST_ACTIVE)


class NodeSolver:
    def __init__(
        self,
        problem: Problem,
        indicators: Indicators,
        expander: Expander,
        solver: SmoothSolver,
        start: Vector,
        work: Work,
    ) -> None:
        self._problem, self._expander, self._solver = problem, expander, solver
        self._tolerance, self._work = solver.feasibility, work
        self.relaxation = NodeRelaxation(problem, indicators, expander, solver.clock, work)
        self.is_dense = _suits_dense_nodes(problem, start)

    def first_iterate(self, x: Vector) -> NodeIterate:
        """Curved rows start with multipliers, as a linear objective has no other curvature."""
        problem = self._problem
        sides = 1.0 * np.isfinite(problem.row_upper) - np.isfinite(problem.row_lower)
        sides *= ~problem.functions.is_affine[1:]
        prices = np.zeros(len(problem.limits))
        return NodeIterate(
            x, x, np.flatnonzero(x), np.r_[1.0, sides / (sides @ sides or 1)], prices
        )

    def solve(self, domain: Domain, split: Split, start: NodeIterate, aim: Aim) -> Evidence:
        """The point that comes back is within the domain's bounds, even if nothing was solved."""
        start = start._replace(x=np.minimum(np.maximum(start.x, domain.lower), domain.upper))
        if not self.is_dense:
            return self._solve_plainly(domain, split, Relaxed(NodeStatus.STALLED, None, start), aim)
        relaxed = self.relaxation.solve(domain, split, start, aim)
        if (
            relaxed.outcome in (NodeStatus.SOLVED, NodeStatus.STOPPED)
            or _bound(relaxed) >= aim.cutoff
        ):
            return Evidence(_bound(relaxed), relaxed)
        nearest = self._nearest(domain, split, start, relaxed.iterate, aim)
        if _bound(nearest) > 0:
            return self._infeasible(nearest)
        if relaxed.outcome is NodeStatus.NO_STEP:
            # The working set now holds a feasible point.
            working = np.union1d(relaxed.iterate.working, nearest.iterate.working)
            again = start._replace(x=nearest.iterate.x, working=working)
            again = again._replace(targets=nearest.iterate.targets)
            relaxed = _better(self.relaxation.solve(domain, split, again, aim), relaxed)
        is_lost = relaxed.outcome is NodeStatus.NO_STEP or _bound(relaxed) == -np.inf
        if is_lost and relaxed.outcome is not NodeStatus.STOPPED:
            return self.solve_otherwise(domain, split, relaxed, aim)
        if relaxed.outcome is NodeStatus.STALLED and self._problem.functions.stages:
            relaxed = self._by_cutting_planes(domain, relaxed, aim)
        return Evidence(_bound(relaxed), relaxed)

    def _nearest(
        self, domain: Domain, split: Split, start: NodeIterate, last: NodeIterate, aim: Aim
    ) -> Relaxed:
        """The least violation. Any bound above zero will do once there is a feasible point."""
        is_short = (start.prices < 0) | ((domain.needs > 0) & ~domain.binding)
        # A negative price, however small, puts at_least among the rows.
        rewards = np.where(is_short, -RESOLUTION, 0.0)
        iterate = start._replace(working=last.working, weights=0 * start.weights, prices=rewards)
        cutoff = np.finfo(float).tiny if aim.cutoff < np.inf else np.inf
        nearest = self.relaxation.solve(domain, split, iterate, Aim(cutoff, 0.0, aim.work))
        if aim.cutoff == np.inf and self._is_narrow(nearest):
            iterate = nearest.iterate
            found = self.certify(domain, split, iterate.x, iterate.weights, iterate.prices, 0.0)
            nearest = nearest._replace(certificate=found) if found.bound > 0 else nearest
        return nearest

    def _is_narrow(self, nearest: Relaxed) -> bool:
        certificate = nearest.certificate
        return certificate is None or not certificate.bound > self._tolerance * certificate.terms

    def _infeasible(self, nearest: Relaxed) -> Evidence:
        return Evidence(np.inf, nearest, self._is_narrow(nearest))

    def certify(
        self,
        domain: Domain,
        split: Split,
        x: Vector,
        weights: Vector,
        prices: Vector,
        allowance: float,
    ) -> Certificate:
        """From someone else's point and multipliers, which may be noise on rows that are slack."""
        problem = self._problem
        point = self.relaxation.expand(np.clip(x, domain.lower, domain.upper), domain)
        weights, rows = admissible(problem, finite_part(weights)), point.values[1:]
        slack = np.where(weights[1:] > 0, problem.row_upper - rows, rows - problem.row_lower)
        sizes = np.maximum(point.value_terms, row_maxima(finite_part(point.jacobian)))[1:]
        weights[1:][slack > RESOLUTION * sizes] = 0.0
        plain = self.relaxation.certify(point, weights, prices, domain, split, None)
        allowance /= 2 * max(problem.size, 1)
        mended = self.relaxation.certify(point, weights, prices, domain, split, allowance)
        return mended if mended.bound > plain.bound else plain

    def solve_otherwise(self, domain: Domain, split: Split, known: Relaxed, aim: Aim) -> Evidence:
        """For a node on which Newton's method fell short."""
        if (
            self.is_dense
            and self._problem.functions.stages
            and known.outcome is not NodeStatus.NO_STEP
        ):
            known = self._by_cutting_planes(domain, known, aim)
            if known.outcome is NodeStatus.SOLVED:
                return Evidence(_bound(known), known)
        if not self.is_dense:
            return Evidence(_bound(known), known)
        return self._solve_plainly(domain, split, known, aim)

    def _by_cutting_planes(self, domain: Domain, known: Relaxed, aim: Aim) -> Relaxed:
        relaxation, iterate = self.relaxation, known.iterate
        expand, x = (
            partial(relaxation.expand, domain=domain),
            iterate.x.clip(domain.lower, domain.upper),
        )
        objective = expand(x).values[0]
        wanted = min(aim.cutoff, objective - aim.slack(objective))
        if _bound(known) >= wanted:
            return known._replace(outcome=NodeStatus.SOLVED)
        known = known._replace(outcome=NodeStatus.STALLED)
        for minorant in minorants_around(
            self._problem, expand, domain, x, self._solver.clock, self._work
        ):
            found = relaxation.certifier.minimise(minorant, domain, iterate.prices)
            known = known._replace(certificate=found) if found.bound > _bound(known) else known
            if _bound(known) >= wanted:
                return known._replace(outcome=NodeStatus.SOLVED)
        return known

    def _solve_plainly(self, domain: Domain, split: Split, known: Relaxed, aim: Aim) -> Evidence:
        """Without the limits, by the general solver. The certificate still takes them in."""
        problem, iterate = self._problem, known.iterate
        columns = np.flatnonzero((domain.lower != 0) | (domain.upper != 0))
        too_large = problem.functions.hessian_entries(len(columns)) > DENSE_CELLS / 16
        if too_large or self._solver.clock.expired():
            return Evidence(_bound(known), known)
        lower, upper = domain.lower[columns], domain.upper[columns]
        restricted = replace(problem.restrict(columns), lower=lower, upper=upper)
        start = restricted.clip(finite_part(iterate.x)[columns])
        result = self._solver.solve(restricted, start)
        self._work.add(result.work)
        x, none = np.zeros(problem.size), np.zeros(len(problem.limits))
        x[columns] = restricted.clip(finite_part(result.x))
        if result.status is not Status.INFEASIBLE:
            weights = np.r_[1.0, result.multipliers]
            found = self.certify(domain, split, x, weights, none, aim.precision)
            solved = NodeIterate(x, found.targets, np.flatnonzero(x), weights, found.prices)
            outcome = NodeStatus.SOLVED if result.status is Status.SOLVED else NodeStatus.STALLED
            if result.status is Status.SOLVED or found.bound > _bound(known):
                known = _better(Relaxed(outcome, found, solved), known)
        if result.status in (Status.INFEASIBLE, Status.FAILED) and problem.row_count:
            slacks = np.zeros(problem.row_count)
            result = self._solver.solve(least_violation(restricted), np.r_[start, slacks])
            self._work.add(result.work)
            x = np.zeros(problem.size)
            x[columns] = finite_part(result.x[: len(columns)])
            found = self.certify(domain, split, x, np.r_[0.0, result.multipliers], none, 0.0)
            if found.bound > 0:
                return self._infeasible(Relaxed(NodeStatus.SOLVED, found, iterate._replace(x=x)))
        return Evidence(_bound(known), known)


def _bound(relaxed: Relaxed) -> float:
    return -np.inf if relaxed.certificate is None else relaxed.certificate.bound


def _better(later: Relaxed, earlier: Relaxed) -> Relaxed:
    """The later point, with the better certificate."""
    if _bound(later) >= _bound(earlier):
        return later
    return later._replace(certificate=earlier.certificate)
