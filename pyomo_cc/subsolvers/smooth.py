"""Solves a problem without cardinality limits by a suitable method, and checks the answer.

    min f(x)  subject to  row_lower <= c(x) <= row_upper,  lower <= x <= upper

An LP goes to HiGHS, a small problem to our SQP, a large convex QP to Clarabel, and any other to the
NLP solver, which also takes over where SQP or Clarabel fails.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_cc.numerics import work
from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.linear_algebra import is_semidefinite
from pyomo_cc.numerics.matrices import Vector, compact
from pyomo_cc.numerics.tolerances import ACCURACY, FEASIBILITY, HUGE, RESOLUTION
from pyomo_cc.presolve.cleaning import cleaned
from pyomo_cc.problem.convexity import is_convex
from pyomo_cc.problem.feasibility import is_feasible
from pyomo_cc.problem.problem import Problem
from pyomo_cc.problem.rays import is_unbounded_along, straightened
from pyomo_cc.subsolvers.base import (
    NlpSolver,
    ProblemProgram,
    Result,
    Status,
    Tolerance,
    lagrangian_gradient,
)
from pyomo_cc.subsolvers.conic import solve_conic
from pyomo_cc.subsolvers.highs import solve_lp
from pyomo_cc.subsolvers.ipopt import Ipopt
from pyomo_cc.subsolvers.sqp import solve_sqp

NO_VIOLATION = 1e-13
"""If `least_violation` gets below this, it is worth trying to solve with the rows as constraints.
"""

_FULL_PRECISION = Tolerance(ACCURACY, complementarity=1e-13)
# The usual numbers of iterations from a nearby start. SQP's count twice, for their factorisations.
_SQP_STEPS, _IPOPT_STEPS = 2 * 5, 12
# The iteration limit for a warm start, or for a second try from a feasible point. It also applies
# to nonsmooth functions, since no number of iterations is enough at a kink.
_FEW_ITERATIONS = 80
# The distances and directions in which to look for a point with derivatives. None is a random one.
_DISTANCES = (1e-3, 0.1, 0.9, 1e-6, 5.0, 100.0)
_DIRECTIONS = (1.0, -1.0, None, None, None, None, None)
# A step of this size leaves a point at which a constraint's gradient vanishes.
_PERTURBATION = 1e-2
# A solve that moves this far, and is about feasible there, may be diverging.
_FAR, _ABOUT_FEASIBLE = 1e6, 1e-3
# An interior point that is this near to a bound may belong on it.
_BOUND_DISTANCES = (1e-7, 1e-9, 1e-11)


# The boxes grow slowly enough for an exponential to give several points before it overflows.
_GROWTH = 4.0
_ORIGIN_SPACING, _SLOW_SHARES = 4, (0.0, 1e-9, 1e-3)


def suits_sqp(problem: Problem) -> bool:
    """Return whether a few dense SQP steps cost less than Ipopt's usual number of sparse ones."""
    size, rows = problem.size, problem.row_count
    dense = _SQP_STEPS * work.dense_qp(size, rows)

    def sparse(nonzeros: float) -> float:
        return work.ipopt(work.ipopt_iteration(size, rows, nonzeros), _IPOPT_STEPS)

    return dense <= sparse(0) or dense <= sparse(problem.kkt_nonzeros(size))


def least_violation(problem: Problem, objective_weight: float = 0.0) -> Problem:
    """Return the problem of minimising half the squared violation of the rows.

    The original objective is added with this weight. Each row gets a free slack variable, and the
    slacks come after the original variables.
    """
    count = problem.functions.count
    weights = np.r_[objective_weight, np.ones(count - 1)]
    weighted = problem.functions.combine(np.arange(count), weights)
    free = np.full(problem.row_count, np.inf)
    return replace(
        problem,
        functions=weighted.with_squared_slacks().without_unused_forms(),
        lower=np.r_[problem.lower, -free],
        upper=np.r_[problem.upper, free],
    )


def regular_start(problem: Problem, start: Vector) -> Vector:
    """Return the start within the bounds, or a point near it if derivatives are missing there.

    If no point with derivatives is found, the start is returned all the same.
    """
    start = problem.clip(start)
    if not problem.functions.stages or problem.functions.at(start).is_regular:
        return start
    rng = np.random.default_rng(0)
    width = np.minimum(problem.upper - problem.lower, 1.0)
    inward = np.where(start < problem.upper, width, -width)
    for direction in _DIRECTIONS:
        for distance in _DISTANCES:
            signs = direction or rng.choice([-1.0, 1.0], problem.size)
            moved = problem.clip(
                start + distance * signs * inward * rng.uniform(0.5, 1, problem.size)
            )
            if problem.functions.at(moved).is_regular:
                return moved
    return start


@dataclass(frozen=True)
class SmoothSolver:
    """Finds a local minimum of a problem, ignoring its limits and any integrality."""

    nlp: NlpSolver
    clock: Clock
    tolerance: float = RESOLUTION
    """The relative length of the last Newton step. The remaining error is about its square."""
    feasibility: float = FEASIBILITY

    def solve(
        self,
        problem: Problem,
        start: Vector,
        multipliers: Vector | None = None,
        *,
        cutoff: float = np.inf,
    ) -> Result:
        """Solve the problem locally from ``start``, and return the checked result.

        The objective is finite only at a point that passes the feasibility check, and UNBOUNDED
        comes with a ray. With a finite cutoff, a hard case that is unlikely to get below it is
        abandoned and not passed on to the NLP solver.
        """
        try:
            result = self._locally(problem, start, multipliers, cutoff)
            if result.status is not Status.UNBOUNDED:
                return result
            followed = _follow_outwards(problem, result.x, self._locally, self.feasibility)
        except np.linalg.LinAlgError:
            return Result(Status.FAILED, start, np.inf, np.zeros(problem.row_count))
        return followed._replace(work=result.work + followed.work)

    def _locally(
        self,
        problem: Problem,
        start: Vector,
        multipliers: Vector | None = None,
        cutoff: float = np.inf,
    ) -> Result:
        """Choose a method and run it. Here UNBOUNDED only means that it seems to diverge."""
        if not problem.size:
            objective, none = problem.functions.at(start).values[0], np.zeros(problem.row_count)
            if is_feasible(problem, start, self.feasibility):
                return Result(Status.SOLVED, start, objective, none, work.EVALUATION)
            return Result(Status.INFEASIBLE, start, np.inf, none, work.EVALUATION)
        if problem.is_linear_program:
            return self._checked(problem, solve_lp(problem, self.clock))
        start = regular_start(problem, start)
        if problem.functions.stages and not np.isfinite(problem.functions.at(start).values).all():
            none = np.zeros(problem.row_count)
            return Result(Status.FAILED, start, np.inf, none, work.SEARCH_FOR_A_START)
        if suits_sqp(problem):
            first = self._newton(problem, start, multipliers, cutoff)
        elif (by_cones := self._convex_qp(problem)).status is not Status.FAILED:
            return by_cones
        elif multipliers is not None and multipliers.any():
            first = self.by_nlp(problem, start, multipliers, briefly=True)
        else:
            return self.by_nlp(problem, start, briefly=cutoff < np.inf)
        if first.status is Status.FAILED and _seems_to_diverge(problem, start, first):
            return first._replace(status=Status.UNBOUNDED)
        first = self._checked(problem, first)
        is_hopeless = cutoff < np.inf and not first.objective < cutoff
        if first.status is not Status.FAILED or is_hopeless or self.clock.expired():
            return first
        second = self.by_nlp(problem, start, briefly=first.objective < np.inf)
        settled = second.status in (Status.SOLVED, Status.UNBOUNDED)
        best = second if settled or second.objective <= first.objective else first
        return best._replace(work=first.work + second.work)

    def _checked(self, problem: Problem, result: Result) -> Result:
        """Check the point and clean it if need be. If it fails, make the objective infinite."""
        if result.status not in (Status.SOLVED, Status.FAILED):
            return result._replace(objective=np.inf)
        if is_feasible(problem, result.x, self.feasibility):
            return result
        x = None
        if (problem.violations(problem.functions.at(result.x).values) < RESOLUTION).all():
            x = cleaned(problem, result.x, np.ones(problem.size), self.feasibility)
        if x is None:
            return result._replace(status=Status.FAILED, objective=np.inf)
        return result._replace(x=x, objective=float(problem.functions.at(x).values[0]))

    def _sqp(
        self, problem: Problem, start: Vector, multipliers: Vector | None, cutoff: float = np.inf
    ) -> Result:
        return solve_sqp(
            problem, start, multipliers, self.clock, tolerance=self.tolerance, cutoff=cutoff
        )

    def _newton(
        self, problem: Problem, start: Vector, multipliers: Vector | None, cutoff: float
    ) -> Result:
        """Run SQP. If a linearisation is infeasible, minimise the violation and start again."""
        first = self._sqp(problem, start, multipliers, cutoff)
        is_final = cutoff < np.inf or problem.functions.is_affine[1:].all()
        if first.status is not Status.INFEASIBLE or is_final:
            return first
        # A linearisation can be infeasible where the constraints are not.
        none = np.zeros(problem.row_count)
        moved = regular_start(problem, start + _PERTURBATION * np.cos(np.arange(problem.size)))
        nearest = self._sqp(least_violation(problem), np.r_[moved, none], none)
        cost = first.work + nearest.work
        if nearest.objective > NO_VIOLATION:
            stuck = nearest.status is Status.SOLVED or is_convex(problem, objective=False)
            return first._replace(status=Status.INFEASIBLE if stuck else Status.FAILED, work=cost)
        second = self._sqp(problem, nearest.x[: problem.size], None)
        status = Status.FAILED if second.status is Status.INFEASIBLE else second.status
        return second._replace(status=status, work=cost + second.work)

    def by_nlp(
        self,
        problem: Problem,
        start: Vector,
        multipliers: Vector | None = None,
        *,
        briefly: bool = False,
    ) -> Result:
        """Solve by the NLP solver, and return its answer moved exactly onto the active bounds.

        ``briefly`` allows only a few iterations. UNBOUNDED means only that the iterates seem to
        diverge.
        """
        tolerance = _FULL_PRECISION
        if briefly or not problem.functions.is_smooth:
            tolerance = tolerance._replace(iterations=_FEW_ITERATIONS)
        result = self._call_nlp(problem, start, tolerance, multipliers)
        has_failed = result.status is not Status.SOLVED or np.abs(result.x).max() > HUGE
        if has_failed and _seems_to_diverge(problem, start, result):
            return result._replace(status=Status.UNBOUNDED)
        if has_failed:
            status = Status.INFEASIBLE if result.status is Status.INFEASIBLE else Status.FAILED
            return self._checked(problem, result._replace(status=status))
        if suits_sqp(problem):
            refined = self._checked(problem, self._sqp(problem, result.x, result.multipliers))
            allowed = result.objective + RESOLUTION * (1 + abs(result.objective))
            if refined.status is Status.SOLVED and refined.objective <= allowed:
                return refined._replace(work=result.work + refined.work)
        return self._on_bounds(problem, result)

    def _convex_qp(self, problem: Problem) -> Result:
        """Solve a convex QP by Clarabel.

        Return FAILED for any other problem, if the user has chosen the NLP solver, or if the
        tolerance is tighter than usual.
        """
        failed = Result(Status.FAILED, problem.lower, np.inf, problem.row_lower)
        is_wanted = isinstance(self.nlp, Ipopt) and self.tolerance >= RESOLUTION
        if not (is_wanted and problem.is_quadratic_program):
            return failed
        origin, size = problem.functions.at(np.zeros(problem.size)), problem.size
        hessian = compact(origin.hessian(np.eye(1, len(origin.values))[0]).block())
        if not is_semidefinite(hessian):
            return failed
        jacobian, constants = sp.csr_array(origin.jacobian), origin.values[1:]
        lower, upper = problem.row_lower - constants, problem.row_upper - constants
        rows, costs = sp.vstack([jacobian[1:], sp.identity(size)]), jacobian[[0]].toarray()[0]
        sides = np.r_[lower, problem.lower], np.r_[upper, problem.upper]
        result = solve_conic(hessian, costs, rows, sides, [], self.clock)
        x, cost = problem.clip(result.x), result.work + work.MATRIX_ASSEMBLY
        result = result._replace(x=x, multipliers=result.multipliers[:-size], work=cost)
        return self._on_bounds(problem, result) if result.status is not Status.UNBOUNDED else failed

    def _on_bounds(self, problem: Problem, result: Result) -> Result:
        """Move variables that are very near a bound onto it, as far as the point stays feasible."""
        for distance in _BOUND_DISTANCES:
            x = np.where(result.x - problem.lower < distance, problem.lower, result.x)
            x = np.where(problem.upper - x < distance, problem.upper, x)
            if (settled := self._checked(problem, result._replace(x=x))).status is Status.SOLVED:
                return settled._replace(objective=problem.functions.at(settled.x).values[0])
        return self._checked(problem, result)

    def _call_nlp(
        self, problem: Problem, start: Vector, tolerance: Tolerance, multipliers: Vector | None
    ) -> Result:
        """Call the NLP solver, widening the equalities to narrow ranges if there are too many.

        Ipopt refuses more equalities than variables, and ignores the objective if there are equally
        many. A regular square system solves better unchanged, so that is tried first.
        """
        equal = problem.row_lower == problem.row_upper
        freedom, cost = (problem.lower < problem.upper).sum() - equal.sum(), 0.0
        if freedom >= 0:
            program = ProblemProgram(problem)
            result = self.nlp.solve(program, start, tolerance, self.clock, multipliers)
            if freedom or result.status is Status.INFEASIBLE:
                return result
            if result.status is Status.SOLVED:
                slopes = lagrangian_gradient(program, result.x, result.multipliers)
                if np.allclose(problem.clip(result.x - slopes), result.x, 0, RESOLUTION):
                    return result
                start = result.x
            cost = result.work
        lower, upper = problem.row_lower - ACCURACY * equal, problem.row_upper + ACCURACY * equal
        ranged = ProblemProgram(replace(problem, row_lower=lower, row_upper=upper))
        result = self.nlp.solve(ranged, start, tolerance, self.clock)
        return result._replace(work=cost + result.work)


def _seems_to_diverge(problem: Problem, start: Vector, result: Result) -> bool:
    """Return whether a solve ended nearly feasible, and either very far away or very low."""
    is_far = (np.abs(result.x) > _FAR * (1 + np.abs(start))).any() or result.objective < -HUGE
    return bool(is_far) and is_feasible(problem, result.x, _ABOUT_FEASIBLE)


def _follow_outwards(
    problem: Problem, far: Vector, solve: Callable[[Problem, Vector], Result], tolerance: float
) -> Result:
    """Solve in ever larger boxes. Return UNBOUNDED with a ray, or else the best point found.

    A subsolver's divergence is no evidence of unboundedness. It also diverges where no point is
    feasible, and far out, rounding hides both the slope and the violation.

    ``far`` is the point to which it diverged. ``solve`` must not give an infeasible point a finite
    objective.
    """
    centre, none = problem.clip(np.zeros(problem.size)), np.zeros(problem.row_count)
    best, cost = Result(Status.FAILED, centre, np.inf, none), 0.0
    path: list[Result] = []
    radius = 1.0
    while (radius := radius * _GROWTH) < HUGE:
        lower, upper = problem.clip(centre - radius), problem.clip(centre + radius)
        box = replace(problem, lower=lower, upper=upper)
        share = radius / max(np.abs(far - centre).max(), radius)
        guess = path[-1].x if path else centre + share * (far - centre)
        if len(path) > 1:
            # Only the variables that grow are extrapolated, or the noise in the others would grow
            # too.
            step = guess - path[-2].x
            guess = guess + _GROWTH * step * (np.abs(step) * _GROWTH > np.abs(guess))
        guess = box.clip(guess)
        found = Result(Status.FAILED, guess, problem.functions.at(guess).values[0], none)
        if found.objective == -np.inf:
            break
        if not (_keeps_falling(path, found) and is_feasible(problem, guess, tolerance)):
            found = solve(box, guess)
        cost += found.work
        is_inside = np.abs(found.x - centre).max() < radius / _GROWTH
        if found.objective < best.objective or (is_inside and found.status is Status.SOLVED):
            best = found if is_inside else found._replace(status=Status.FAILED)
        if path and is_inside and found.status is Status.SOLVED:
            return best._replace(work=cost)
        falls = found.objective < (path[-1].objective if path else np.inf)
        path = [*path, found] if falls and not is_inside else []
    if ray := _ray(problem, [found.x for found in path], tolerance):
        return Result(Status.UNBOUNDED, ray[0], -np.inf, none, cost, ray[1])
    return best._replace(work=cost)


def _ray(problem: Problem, path: list[Vector], tolerance: float) -> tuple[Vector, Vector] | None:
    """Return the origin and the direction of an unbounded ray, if the path suggests one."""
    if len(path) < 2:
        return None
    step = path[-1] - path[-2]
    # Far out, terms that cancel can hide a violation, so a ray must begin much nearer.
    origins = [x for x in path[::_ORIGIN_SPACING] if np.abs(x).max() < HUGE * np.sqrt(RESOLUTION)]
    # A variable that grows more slowly than the others may have to stay where it is.
    for share in _SLOW_SHARES:
        direction = straightened(problem, step * (np.abs(step) > share * np.abs(step).max()))
        for x in origins:
            if is_unbounded_along(problem, x + direction, direction, tolerance):
                return x + direction, direction
    return None


def _keeps_falling(path: list[Result], found: Result) -> bool:
    """Return whether the objective fell at least as much in this step as in the one before."""
    if len(path) < 2:
        return False
    before, last = path[-2].objective, path[-1].objective
    return last - found.objective >= (1 - RESOLUTION) * (before - last)
