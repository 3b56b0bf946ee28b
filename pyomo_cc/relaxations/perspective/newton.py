"""Solves the relaxation of a node by Newton steps over a working set, and certifies each step.

The certificate covers all variables, so it also shows which should join the working set. The steps
end as soon as its bound reaches the cutoff, or is near enough to the relaxation's optimum.
"""

import contextlib
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from pyomo_cc.numerics import work as cost
from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.linear_algebra import shifted
from pyomo_cc.numerics.matrices import (
    Indices,
    Mask,
    Matrix,
    Vector,
    add,
    all_finite,
    assemble,
    finite_part,
    is_dense,
    row_counts,
)
from pyomo_cc.numerics.tolerances import ACCURACY, HUGE, RESOLUTION, ROUNDING
from pyomo_cc.numerics.work import Work
from pyomo_cc.presolve.reduction import spread
from pyomo_cc.problem.indicators import Indicators
from pyomo_cc.problem.problem import Problem
from pyomo_cc.problem.propagator import ON, OPEN, Domain, Propagator
from pyomo_cc.relaxations.node_by_node import Certificate, NodeTarget
from pyomo_cc.relaxations.perspective.certificate import Certifier
from pyomo_cc.relaxations.perspective.cone_step import ConeStep
from pyomo_cc.relaxations.perspective.dense_step import DenseStep, NodeIterate, NodeStep
from pyomo_cc.relaxations.perspective.expansion import Expander, Expansion
from pyomo_cc.relaxations.perspective.minorants import DualRepair, admissible, tangent
from pyomo_cc.relaxations.perspective.norms import Norms, find_norms
from pyomo_cc.relaxations.perspective.splitting import Split

# A node needs about this many dense steps for each step that it would need as a cone program.
_DENSE_STEPS = 2
# Under log(x + 1e-9), Newton's method only doubles x in a step.
_MOST_STEPS = 60
# The method stops after this many steps in a row that shrink neither the step nor the duality gap
# to this share of its least value so far.
_PATIENCE, _PROGRESS = 3, 0.7
# This many entries at zero are kept in the working set, since a branch will soon need replacements.
# Beside many uncounted variables they cost little, so there is one more for each few of those.
_SPARE, _UNCOUNTED_PER_SPARE = 6, 4
# The line search accepts a step that loses at most this share of its predicted decrease.
_SHORTFALL = 0.4
# Along a norm there is no curvature, so a step may move the point by at most this factor.
_GROWTH = 100.0
# A decrease within this many times the precision wanted shows that Newton's method is nearly done.
_ENDING = 20.0
# A row that is inactive in one step keeps this share of its multiplier. Without its curvature, the
# next step would be far too long.
_MEMORY = 0.25
# How far inside its range a variable starts, if its derivative does not exist at the bound.
_NUDGE = 1e-3


class NodeStatus(Enum):
    """How the solve of a node's relaxation ended."""

    SOLVED = auto()
    NO_STEP = auto()
    """The QP over the working set may be infeasible."""
    STALLED = auto()
    STOPPED = auto()
    """Time or work ran out, the point diverged, or the relaxation is too weak to be worth
    finishing.
    """
    INFEASIBLE = auto()
    """The certificate bounds the violation of the rows, and that bound is above zero."""


class Relaxed(NamedTuple):
    """The result of solving a node's relaxation."""

    outcome: NodeStatus
    certificate: Certificate | None
    """The best certificate of any step."""
    iterate: NodeIterate
    """The last iterate."""

    @property
    def bound(self) -> float:
        """The certified bound, or minus infinity if there is none."""
        return -np.inf if self.certificate is None else self.certificate.bound

    def or_else(self, earlier: "Relaxed") -> "Relaxed":
        """Return this result, with the earlier one's certificate if that is better."""
        is_better = self.bound >= earlier.bound or self.outcome is NodeStatus.INFEASIBLE
        return self if is_better else self._replace(certificate=earlier.certificate)


class _Stall:
    """Detects when Newton's method has stopped making progress."""

    def __init__(self, is_quadratic: bool) -> None:
        self._is_quadratic, self._least = is_quadratic, np.full(2, np.inf)
        self._steps = self.idle = 0

    def after(
        self, step: NodeStep, found: Certificate, target: NodeTarget, *, has_grown: bool
    ) -> bool:
        """Record a step, and return whether to give up. A larger working set counts as progress."""
        left = np.array([abs(step.estimate - found.bound), step.decrease])
        # Far from their optimum, steps on functions that are not quadratic need not shrink.
        is_far = not self._is_quadratic and step.decrease > target.slack(step.estimate)
        is_gaining = has_grown or is_far or (left < _PROGRESS * self._least).any()
        self._least = left if has_grown else np.minimum(self._least, left)
        self._steps, self.idle = self._steps + 1, 0 if is_gaining else self.idle + 1
        return self.idle >= _PATIENCE or self._steps >= _MOST_STEPS


class Newton:
    """Newton's method for the perspective relaxations of one convex problem."""

    def __init__(
        self, problem: Problem, propagator: Propagator, expander: Expander, clock: Clock, work: Work
    ) -> None:
        self._problem, self._indicators, self._expander = problem, propagator.indicators, expander
        self._clock, self._work, functions = clock, work, problem.functions
        self._dense = DenseStep(problem, propagator, work)
        self._cone = ConeStep(problem, propagator, clock, work)
        self._norms = find_norms(problem)
        self._without_norms = Expander(self._norms.rest, work) if self._norms else expander
        self.certifier = Certifier(self._indicators)
        self._repair = DualRepair(problem, expander, clock, work)
        # The dense step only estimates how the variables of one owner share its multiplier.
        self._needs_cones = len(propagator.followers) > 0
        self._curved = ~functions.is_affine
        self._spare = _SPARE + problem.permanent_count // _UNCOUNTED_PER_SPARE
        self._column_lengths = row_counts(functions.jacobian_pattern[1:].T)

    def certify(
        self,
        point: Expansion,
        weights: Vector,
        duals: Vector,
        domain: Domain,
        split: Split,
        allowance: float | None,
    ) -> Certificate:
        """Return the certificate that this point and these multipliers give for the domain.

        With an allowance, any slope that would lower the bound by more is first removed, if it can
        be.
        """
        problem = self._problem
        if len(problem.epigraphs):
            slopes = weights @ point.jacobian
            weights = np.r_[weights[0], problem.epigraphs.balanced(point.x, weights[1:], slopes)[0]]
        minorant = None
        if allowance is not None:
            paid = (domain.states[self._indicators.owner] == OPEN) & ~problem.counted
            paid &= domain.upper - domain.lower < 1 / RESOLUTION
            with contextlib.suppress(np.linalg.LinAlgError):
                minorant = self._repair.repaired(split, domain, point, weights, allowance, paid)
        minorant = minorant or tangent(problem, split, point, weights)
        if minorant.separable:
            self._work.add(cost.expansion(0, [5 * len(minorant.separable.columns)]))
        return self.certifier.minimise(minorant, domain, duals)

    def expand(self, x: Vector, domain: Domain) -> Expansion:
        """Return the expansion at ``x``, for this domain only.

        The slopes of variables that stay at zero do not matter, and may be incomplete. If slopes
        are not finite, those of all fixed variables become zero.
        """
        point = self._expander.at(x, (x != 0) | (domain.on_lower != 0) | (domain.on_upper != 0))
        if self._problem.functions.stages and not all_finite(jacobian := point.jacobian):
            fixed = domain.lower == domain.upper
            if is_dense(jacobian):
                jacobian[:, fixed] = 0.0
            else:
                jacobian = jacobian.tocsr(copy=True)
                jacobian.data[fixed[jacobian.indices]] = 0.0
            return point._replace(jacobian=jacobian)
        return point

    def solve(
        self, domain: Domain, split: Split, iterate: NodeIterate, target: NodeTarget
    ) -> Relaxed:
        """Take steps from the iterate until the target is met or they fail, and return the result.

        With no weight on the objective, this minimises the squared violation of the rows instead.
        """
        point = self._starting_point(domain, iterate.x)
        if point is None:
            return Relaxed(NodeStatus.STALLED, None, iterate)
        alive = domain.lower < domain.upper
        alive[self._problem.epigraphs.columns] = False  # a step adds those that it needs
        given = alive & ((domain.states[self._indicators.owner] == ON) | ~self._problem.counted)
        member = given | (point.x != 0)
        member[iterate.working] |= alive[iterate.working]
        iterate = iterate._replace(x=point.x, working=member.nonzero()[0])
        best, stall = None, _Stall(not (self._problem.functions.stages or split.separable))
        norms = self._norms
        while True:
            if (step := self._step(point, domain, split, iterate, norms)) is None:
                return Relaxed(NodeStatus.NO_STEP, best, iterate)
            moved = np.abs(step.x - point.x).max(initial=0.0)
            point = self._line_search(point, step, domain)
            # In a search for feasibility the weights are the violations. Stop if they are no more
            # than the damping leaves, which is in proportion to the step.
            if np.abs(step.weights).max() <= min(ACCURACY + RESOLUTION * moved, 1 / 2):
                return Relaxed(NodeStatus.SOLVED, best, iterate._replace(x=point.x))
            found, entering = self._assess(point, step, domain, split, target, alive & ~member)
            best = found if best is None or found.bound >= best.bound else best
            iterate = self._next(iterate, step, point.x, found)
            if best.bound >= target.cutoff or _is_near(step, best, target):
                return Relaxed(NodeStatus.SOLVED, best, iterate)
            runs_off = stall.idle and np.abs(point.x).max() > RESOLUTION * HUGE
            is_futile = step.weights[0] and max(step.estimate, point.values[0]) < target.futile
            if runs_off or is_futile or self._work.spent > target.work or self._clock.expired():
                return Relaxed(NodeStatus.STOPPED, best, iterate)
            if stall.after(step, found, target, has_grown=bool(len(entering))):
                return Relaxed(NodeStatus.STALLED, best, iterate)
            used = np.count_nonzero(member & ~given & (point.x != 0))
            idle = np.count_nonzero(member & ~given) - used
            if len(entering) and idle > used + 4 * self._spare:
                member = given | (point.x != 0)
            member[entering] = True
            # An exact step would only repeat itself. Newton's steps add the digits that it lacks.
            norms = None if step.of_norms is not None and not len(entering) else norms
            iterate = iterate._replace(working=member.nonzero()[0])

    def _step(
        self,
        point: Expansion,
        domain: Domain,
        split: Split,
        iterate: NodeIterate,
        norms: Norms | None,
    ) -> NodeStep | None:
        """Take a dense or a conic step, whichever is cheaper. Both solve the same relaxation.

        A conic step takes these norms exactly, if that saves enough steps.
        """
        problem, epigraphs = self._problem, self._problem.epigraphs
        if len(epigraphs):
            member = np.zeros(problem.size, dtype=bool)
            member[iterate.working] = True
            member[epigraphs.columns] = member[epigraphs.anchors]
            iterate = iterate._replace(working=member.nonzero()[0])
        size, slopes = len(iterate.working), int(self._column_lengths[iterate.working].sum())
        rows = min(problem.row_count, slopes) + min(len(problem.limits), size)
        on_cone = cost.cone_step(size, rows, problem.kkt_nonzeros(size))
        on_dense = _DENSE_STEPS * cost.node_step(0, size, rows)
        if norms:
            nonzeros = (
                problem.kkt_nonzeros(size) + np.diff(norms.matrix.indptr)[iterate.working].sum()
            )
            exactly = cost.cone_step(size, rows + len(norms.offsets), nonzeros)
            # Each doubling of the norms costs Newton's method a step, to find the active ones.
            steps = np.log2(2 * len(norms.rows))
            norms = (
                norms if exactly < steps * (min(on_dense, on_cone) + cost.TYPICAL_NODE) else None
            )
        point = self._without_norms.at(point.x) if norms else point
        if split.separable and iterate.weights[0]:
            point, domain, split = _with_parabolas(point, domain, split, iterate, self._indicators)
        if norms or self._needs_cones or on_dense > on_cone:
            step = self._cone.step(point, domain, split, iterate, norms)
        else:
            step = self._dense.step(point, domain, split, iterate)
        if step is None:
            return None
        x = epigraphs.tightened(problem.parts.lowered(step.x))
        x = np.minimum(np.maximum(x, domain.lower), domain.upper)
        return step._replace(x=x, weights=admissible(problem, step.weights))

    def _assess(
        self,
        point: Expansion,
        step: NodeStep,
        domain: Domain,
        split: Split,
        target: NodeTarget,
        outside: Mask,
    ) -> tuple[Certificate, Indices]:
        """Return the step's certificate, and the variables that should join the working set."""
        slack = target.slack(step.estimate)
        if self._norms and step.of_norms is not None:
            is_free = (domain.upper - domain.lower > 1 / RESOLUTION) & ~outside
            is_free &= (domain.lower < step.x) & (step.x < domain.upper)
            is_free &= split.curvature(step.weights) == 0
            point, weights = self._norms.linearised(self._without_norms.at(step.x), step, is_free)
            step = step._replace(weights=admissible(self._problem, weights))
        found = self.certify(point, step.weights, step.duals, domain, split, None)
        entering = self._entering(found, step, outside, slack)
        if len(entering) or found.bound >= min(target.cutoff, step.estimate - slack):
            return found, entering
        # Repairing the dual is costly, and of use only near the end.
        is_ending = step.decrease <= _ENDING * max(slack, step.estimate - target.cutoff)
        flat = np.count_nonzero(
            (split.curvature(step.weights) == 0) & (domain.lower < domain.upper)
        )
        if flat and (is_ending or not self._problem.functions.stages):
            found = self.certify(point, step.weights, step.duals, domain, split, slack / flat / 2)
        return found, entering

    def for_children(self, domain: Domain, relaxed: Relaxed) -> NodeIterate:
        """Return the last iterate, cut down to its nonzero variables and the best few of the
        others.
        """
        iterate, certificate = relaxed.iterate, relaxed.certificate
        member = iterate.x != 0
        if certificate is not None:
            idle = ((domain.lower < domain.upper) & self._problem.counted & ~member).nonzero()[0]
            scores = self._scores(certificate, certificate.surplus, idle)
            member[idle[np.argsort(-scores, kind="stable")[: self._spare]]] = True
        working = member.nonzero()[0]
        return NodeIterate(iterate.x[working], iterate.targets[working], working, *iterate[3:])

    def _scores(self, certificate: Certificate, surplus: Vector, columns: Indices) -> Vector:
        """Score variables by their indicator's surplus. In a group, only those that gain score
        above zero.
        """
        scores = surplus[self._indicators.owner[columns]]
        if self._indicators.has_groups:
            scores = np.where(certificate.gains[columns] > 0, scores, np.minimum(scores, 0.0))
        return scores

    def _entering(self, found: Certificate, step: NodeStep, outside: Mask, slack: float) -> Indices:
        """Return the variables to add to the working set, best first, or none if they gain too
        little.

        The gains are taken at the step's own multipliers, not at those of the certificate.
        """
        columns = outside.nonzero()[0]
        change = (found.duals - step.duals) @ self._indicators.counting
        scores = self._scores(found, found.surplus + change, columns)
        improving = scores > 0
        if not scores @ improving > slack / 2:
            return columns[:0]
        count = np.clip(
            improving.sum(), self._spare, 2 * self._spare + np.count_nonzero(step.x) // 2
        )
        return columns[np.argsort(-scores, kind="stable")[:count]]

    def _next(
        self, iterate: NodeIterate, step: NodeStep, x: Vector, found: Certificate
    ) -> NodeIterate:
        """Return the iterate after a step, with the certificate's targets and multipliers of the
        limits.
        """
        weights = step.weights
        if not self._problem.is_quadratic_program:
            weights = np.where(self._curved & (weights == 0), _MEMORY * iterate.weights, weights)
        duals = found.duals if np.abs(found.duals).max(initial=0.0) < HUGE else step.duals
        return NodeIterate(x, found.targets, iterate.working, weights, duals)

    def _starting_point(self, domain: Domain, x: Vector) -> Expansion | None:
        """Expand at a nearby point of the domain where all derivatives exist, or return None."""
        x = np.minimum(np.maximum(x, domain.lower), domain.upper)
        if len(epigraphs := self._problem.epigraphs):
            x = np.minimum(np.maximum(epigraphs.tightened(x), domain.lower), domain.upper)
        point = self.expand(x, domain)
        if not self._problem.functions.stages or _is_regular(point):
            return point
        width = np.minimum(domain.upper - domain.lower, 1.0)
        inward = np.where(x < domain.upper, width, -width)
        undefined = ~np.isfinite(np.ones(len(point.values)) @ point.jacobian)
        for moved in (undefined * _NUDGE, _NUDGE, 1 / 2):
            nudged = np.minimum(np.maximum(x + inward * moved, domain.lower), domain.upper)
            if _is_regular(point := self.expand(nudged, domain)):
                return point
        return None

    def _line_search(self, point: Expansion, step: NodeStep, domain: Domain) -> Expansion:
        """Backtrack on the Lagrangian at the new multipliers, for which the step is always a
        descent.
        """
        trial = self.expand(step.x, domain)
        if self._problem.is_quadratic_program:
            return trial
        direction, weights, length = step.x - point.x, step.weights, 1.0
        slope, reach = weights @ point.jacobian @ direction, np.abs(direction).max(initial=0.0)
        if reach > (longest := _GROWTH * np.abs(point.x).max(initial=1.0)):
            length = longest / reach
            trial = self.expand(point.x + length * direction, domain)
        shortest = ACCURACY * length
        noise = ROUNDING * (np.abs(weights) @ point.value_terms)
        while length > shortest:
            excess = weights @ (trial.values - point.values) - length * slope
            excess -= length * length * step.bending / 2
            if not (
                step.of_norms is not None or excess <= _SHORTFALL * length * step.decrease + noise
            ):
                length *= _SHORTFALL
            elif _is_regular(trial):
                return trial
            else:
                length *= 1 - _NUDGE  # only the bound itself has no derivative
            trial = self.expand(point.x + length * direction, domain)
        return point


def _is_near(step: NodeStep, best: Certificate, target: NodeTarget) -> bool:
    """Return whether the bound is as near to the step's predicted optimum as the target asks."""
    distance = step.estimate - best.bound
    # A step sees only a part of at_least, so there the certificate can do better than it.
    is_above = distance < 0 and bool((best.duals < 0).any())
    return is_above or abs(distance) <= target.slack(step.estimate)


def _is_regular(point: Expansion) -> bool:
    return all_finite(point.values) and all_finite(point.jacobian)


def _with_parabolas(
    point: Expansion, domain: Domain, split: Split, iterate: NodeIterate, indicators: Indicators
) -> tuple[Expansion, Domain, Split]:
    """Return the data for one step, with a parabola in place of each term that was split off.

    For that step, each variable with such a term is kept to one side of zero.
    """
    assert split.separable
    columns, size = split.separable.columns, len(point.x)
    x, targets = point.x[columns], iterate.targets[columns]
    is_negative = (np.where(x == 0, targets, x) < 0) | (domain.on_upper[columns] <= 0)
    sizes = np.abs([x, np.where((x * targets > 0) | (x == 0), targets, x)])
    # At either end of its range, a term may have no slope.
    reach = np.where(is_negative, -domain.on_lower[columns], domain.on_upper[columns])
    sizes = np.minimum(sizes.clip(RESOLUTION, 1 / RESOLUTION), (1 - RESOLUTION) * reach)
    is_open = domain.states[owner := indicators.owner[columns]] == OPEN
    costs = np.maximum(iterate.duals @ indicators.counting, 0.0)[owner] * is_open
    costs[(x == 0) | (np.abs(x) < indicators.owned_floor[columns])] = np.inf
    near, far = np.where(is_negative, -sizes, sizes)
    found = split.separable.parabolas(near, far, costs, is_open)
    constants, slopes, squares = (finite_part(part) * (reach > 0) for part in found)
    values, diagonals = point.values.copy(), split.diagonals.copy()
    added = spread(squares, columns, size)
    values[0] += (constants + slopes * x + squares * x * x).sum()
    slopes = slopes + 2 * squares * x
    diagonals[0] += added
    jacobian = add(point.jacobian, assemble(0 * columns, columns, slopes, point.jacobian.shape))
    sides = spread(1.0 - 2 * is_negative, columns, size)
    least, most = np.where(sides > 0, 0.0, -np.inf), np.where(sides < 0, 0.0, np.inf)
    lower, on_lower = np.maximum(domain.lower, least), np.maximum(domain.on_lower, least)
    upper, on_upper = np.minimum(domain.upper, most), np.minimum(domain.on_upper, most)

    def hessian(weights: Vector, chosen: Indices) -> Matrix:
        return shifted(point.hessian(weights, chosen), 2 * added[chosen])

    return (
        point._replace(values=values, jacobian=jacobian, hessian=hessian),
        domain._replace(lower=lower, upper=upper, on_lower=on_lower, on_upper=on_upper),
        replace(split, diagonals=diagonals),
    )
