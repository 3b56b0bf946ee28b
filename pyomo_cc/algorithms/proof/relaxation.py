"""Solves the relaxation of a node by Newton steps over a working set, and certifies each one."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from pyomo_cc.algorithms.proof.certificate import Certificate, Certifier, admissible, tangent
from pyomo_cc.algorithms.proof.expansion import Expander, Expansion
from pyomo_cc.algorithms.proof.indicators import ON, Domain, Indicators
from pyomo_cc.algorithms.proof.leftover import Leftover
from pyomo_cc.algorithms.proof.newton import Newton, NodeStep
from pyomo_cc.algorithms.proof.pieces import NodeIterate
from pyomo_cc.algorithms.proof.splitting import Split
from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.matrices import Indices, Mask, Vector, all_finite, is_dense
from pyomo_cc.numerics.tolerances import ACCURACY, HUGE, RESOLUTION, ROUNDING
from pyomo_cc.numerics.work import Work
from pyomo_cc.problem.problem import Problem

# Beyond this, a dense QP takes seconds.
_LARGEST_WORKING_SET = 800
# Under log(x + 1e-9), Newton's method only doubles x in a step.
_MOST_STEPS = 60
# Steps end after this many that take neither the step nor the duality gap below this share.
_PATIENCE, _PROGRESS = 3, 0.7
# A node that will stay open needs its bound only to this share of its distance from the cutoff.
_SLACK = 0.1
# Entries at zero that join the working set unasked, since a branch will soon need replacements.
_SPARE = 6
# The share of a step's promised decrease that the functions' third derivatives may take back.
_SHORTFALL = 0.4
# Along a norm there is no curvature, so a step may move the point by at most this factor.
_GROWTH = 100.0
# Once a step is this many times the slack, the next would be within it.
_ENDING = 20.0
# A row that is inactive in one step keeps this share of its curvature, or the next would be wild.
_MEMORY = 0.25
# How far inside its range a variable starts, if its derivative does not exist at the bound.
_NUDGE = 1e-3


class Aim(NamedTuple):
    cutoff: float
    """A bound that reaches this closes the node."""
    precision: float
    """A bound this near the relaxation's optimum is as good as that."""
    work: float = np.inf
    """No step begins once the count of work has passed this."""

    def slack(self, optimum: float) -> float:
        """How far a bound may stay below this optimum of the relaxation."""
        return max(self.precision, _SLACK * min(self.cutoff - optimum, abs(optimum)))


class NodeStatus(Enum):
    SOLVED = auto()
    NO_STEP = auto()
    """The QP over the working set may be infeasible."""
    STALLED = auto()
    STOPPED = auto()
    """By the clock, by the count of work, or by a point that runs off."""


class Relaxed(NamedTuple):
    outcome: NodeStatus
    certificate: Certificate | None
    """The best one."""
    iterate: NodeIterate
    """The last one."""


class _Stall:
    """Tells when steps have stopped getting anywhere."""

    def __init__(self, is_quadratic: bool) -> None:
        self._is_quadratic, self._least = is_quadratic, np.full(2, np.inf)
        self._steps = self.idle = 0

    def after(self, step: NodeStep, found: Certificate, aim: Aim, *, has_grown: bool) -> bool:
        left = np.array([abs(step.estimate - found.bound), step.decrease])
        # Far from their optimum, steps on functions that are not quadratic need not shrink.
        is_far = not self._is_quadratic and step.decrease > aim.slack(step.estimate)
        is_gaining = has_grown or is_far or (left < _PROGRESS * self._least).any()
        self._least = left if has_grown else np.minimum(self._least, left)
        self._steps, self.idle = self._steps + 1, 0 if is_gaining else self.idle + 1
        return self.idle >= _PATIENCE or self._steps >= _MOST_STEPS


class NodeRelaxation:
    def __init__(
        self, problem: Problem, indicators: Indicators, expander: Expander, clock: Clock, work: Work
    ) -> None:
        self._problem, self._indicators, self._expander = problem, indicators, expander
        self._clock, self._work = clock, work
        self._newton, self.certifier = Newton(problem, indicators, work), Certifier(indicators)
        self._leftover = Leftover(problem, expander, work)
        self._curved = ~problem.functions.is_affine

    def certify(
        self,
        point: Expansion,
        weights: Vector,
        prices: Vector,
        domain: Domain,
        split: Split,
        allowance: float | None,
    ) -> Certificate:
        """With an allowance, a leftover gradient that would cost more is removed if it can be."""
        problem = self._problem
        if len(problem.epigraphs):
            slopes = weights @ point.jacobian
            weights = np.r_[weights[0], problem.epigraphs.balanced(point.x, weights[1:], slopes)[0]]
        if allowance is None:
            minorant = tangent(problem, split, point, weights)
        else:
            minorant = self._leftover.removed(split, domain, point, weights, allowance)
        return self.certifier.minimise(minorant, domain, prices)

    def expand(self, x: Vector, domain: Domain) -> Expansion:
        """A variable that is fixed needs no derivative, and may have none."""
        point = self._expander.at(x)
        if self._problem.functions.stages and not all_finite(jacobian := point.jacobian):
            fixed = domain.lower == domain.upper
            if is_dense(jacobian):
                jacobian[:, fixed] = 0.0
            else:
                jacobian = jacobian.tocsr(copy=True)
                jacobian.data[fixed[jacobian.indices]] = 0.0
            return point._replace(jacobian=jacobian)
        return point

    def solve(self, domain: Domain, split: Split, iterate: NodeIterate, aim: Aim) -> Relaxed:
        """With no weight on the objective, this minimises the squared violation instead."""
        point = self._starting_point(domain, iterate.x)
        if point is None:
            return Relaxed(NodeStatus.STALLED, None, iterate)
        alive = domain.lower < domain.upper
        alive[self._problem.epigraphs.columns] = False  # a step adds those that it needs
        given = alive & (domain.states[self._indicators.owner] == ON)
        member = given | (point.x != 0)
        member[iterate.working] |= alive[iterate.working]
        iterate = iterate._replace(x=point.x, working=member.nonzero()[0])
        best, stall = None, _Stall(not self._problem.functions.stages)
        while len(iterate.working) <= _LARGEST_WORKING_SET:
            step = self._newton.step(point, domain, split, iterate)
            if step is None:
                return Relaxed(NodeStatus.NO_STEP, best, iterate)
            step = step._replace(weights=admissible(self._problem, step.weights))
            moved, point = (
                np.abs(step.x - point.x).max(initial=0.0),
                self._line_search(point, step, domain),
            )
            # No violation is left but what the damping leaves, in proportion to the step.
            if np.abs(step.weights).max() <= min(ACCURACY + RESOLUTION * moved, 1 / 2):
                return Relaxed(NodeStatus.SOLVED, best, iterate._replace(x=point.x))
            found, entering = self._assess(point, step, domain, split, aim, alive & ~member)
            best = found if best is None or found.bound >= best.bound else best
            iterate = self._next(iterate, step, point.x, found)
            if best.bound >= aim.cutoff or _is_near(step, best, aim):
                return Relaxed(NodeStatus.SOLVED, best, iterate)
            runs_off = stall.idle and np.abs(point.x).max() > RESOLUTION * HUGE
            if runs_off or self._work.spent > aim.work or self._clock.expired():
                return Relaxed(NodeStatus.STOPPED, best, iterate)
            if stall.after(step, found, aim, has_grown=bool(len(entering))):
                break
            if len(entering) and len(iterate.working) > 2 * np.count_nonzero(point.x) + 4 * _SPARE:
                member = given | (point.x != 0)
            member[entering] = True
            iterate = iterate._replace(working=member.nonzero()[0])
        return Relaxed(NodeStatus.STALLED, best, iterate)

    def _assess(
        self,
        point: Expansion,
        step: NodeStep,
        domain: Domain,
        split: Split,
        aim: Aim,
        outside: Mask,
    ) -> tuple[Certificate, Indices]:
        """The step's certificate, and the variables that should join the working set."""
        slack = aim.slack(step.estimate)
        found = self.certify(point, step.weights, step.prices, domain, split, None)
        entering = self._entering(found, step, outside, slack)
        if len(entering) or found.bound >= min(aim.cutoff, step.estimate - slack):
            return found, entering
        # Removing a leftover gradient is costly, and of use only near the end.
        is_ending = step.decrease <= _ENDING * max(slack, step.estimate - aim.cutoff)
        flat = np.count_nonzero(
            (split.curvature(step.weights) == 0) & (domain.lower < domain.upper)
        )
        if flat and (is_ending or not self._problem.functions.stages):
            found = self.certify(point, step.weights, step.prices, domain, split, slack / flat / 2)
        return found, entering

    def for_children(self, domain: Domain, relaxed: Relaxed) -> NodeIterate:
        """With a working set of the nonzero variables, and a few that nearly are."""
        iterate, certificate = relaxed.iterate, relaxed.certificate
        member = iterate.x != 0
        if certificate is not None:
            idle = ((domain.lower < domain.upper) & ~member).nonzero()[0]
            scores = self._scores(certificate, certificate.surplus, idle)
            member[idle[np.argsort(-scores, kind="stable")[:_SPARE]]] = True
        return iterate._replace(working=member.nonzero()[0])

    def _scores(self, certificate: Certificate, surplus: Vector, columns: Indices) -> Vector:
        scores = surplus[self._indicators.owner[columns]]
        if self._indicators.has_groups:
            scores = np.where(certificate.gains[columns] > 0, scores, np.minimum(scores, 0.0))
        return scores

    def _entering(self, found: Certificate, step: NodeStep, outside: Mask, slack: float) -> Indices:
        """The keenest at the step's own prices, unless together they would gain too little."""
        columns = outside.nonzero()[0]
        charges = (found.prices - step.prices) @ self._indicators.counting
        scores = self._scores(found, found.surplus + charges, columns)
        keen = scores > 0
        if not scores @ keen > slack / 2:
            return columns[:0]
        count = np.clip(np.count_nonzero(keen), _SPARE, 2 * _SPARE + np.count_nonzero(step.x) // 2)
        return columns[np.argsort(-scores, kind="stable")[:count]]

    def _next(
        self, iterate: NodeIterate, step: NodeStep, x: Vector, found: Certificate
    ) -> NodeIterate:
        weights = step.weights
        if not self._problem.is_quadratic_program:
            weights = np.where(self._curved & (weights == 0), _MEMORY * iterate.weights, weights)
        prices = found.prices if np.abs(found.prices).max(initial=0.0) < HUGE else step.prices
        return NodeIterate(x, found.targets, iterate.working, weights, prices)

    def _starting_point(self, domain: Domain, x: Vector) -> Expansion | None:
        x = np.minimum(np.maximum(x, domain.lower), domain.upper)
        if len(epigraphs := self._problem.epigraphs):
            x = np.minimum(np.maximum(epigraphs.tightened(x), domain.lower), domain.upper)
        point = self.expand(x, domain)
        if not self._problem.functions.stages or _is_regular(point):
            return point
        width = np.minimum(domain.upper - domain.lower, 1.0)
        inward = np.where(x < domain.upper, width, -width)
        undefined = ~np.isfinite(point.jacobian).all(axis=0)
        for moved in (undefined * _NUDGE, _NUDGE, 1 / 2):
            nudged = np.minimum(np.maximum(x + inward * moved, domain.lower), domain.upper)
            if _is_regular(point := self.expand(nudged, domain)):
                return point
        return None

    def _line_search(self, point: Expansion, step: NodeStep, domain: Domain) -> Expansion:
        """On the Lagrangian at the new multipliers, along which the step always leads down."""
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
            if not excess <= _SHORTFALL * length * step.decrease + noise:
                length *= _SHORTFALL
            elif _is_regular(trial):
                return trial
            else:
                length *= 1 - _NUDGE  # only the bound itself has no derivative
            trial = self.expand(point.x + length * direction, domain)
        return point


def _is_near(step: NodeStep, best: Certificate, aim: Aim) -> bool:
    distance = step.estimate - best.bound
    # A step sees only a part of at_least, so there the certificate can do better than it.
    is_above = distance < 0 and bool((best.prices < 0).any())
    return is_above or abs(distance) <= aim.slack(step.estimate)


def _is_regular(point: Expansion) -> bool:
    return all_finite(point.values) and all_finite(point.jacobian)
