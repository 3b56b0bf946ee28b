"""Solves a problem without limits by the fastest route that suits it."""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.problem.convexity import is_convex
from pyomo_cc.problem.problem import Problem
from pyomo_cc.reductions.scaling import is_regular
from pyomo_cc.subsolvers.base import NlpSolver, Result, Status, Tolerance
from pyomo_cc.subsolvers.lp import solve_lp
from pyomo_cc.subsolvers.program import ProblemProgram
from pyomo_cc.subsolvers.rays import has_falling_ray
from pyomo_cc.subsolvers.sqp import HUGE, solve_sqp

FEASIBLE = 1e-9
"""The violation of a scaled row that counts as none."""
_LARGEST_DENSE_LP = 80


def is_small(problem: Problem, size: int) -> bool:
    """Whether, with this many of its variables free, dense algebra beats HiGHS and Ipopt."""
    if problem.is_linear_program:
        return size <= _LARGEST_DENSE_LP
    return size * size * (size + problem.row_count) <= 500**3


def is_feasible(problem: Problem, x: Vector) -> bool:
    values = problem.functions.at(x).values
    allowed = FEASIBLE * max(1.0, np.abs(x).max(initial=0.0))
    return bool(np.isfinite(values[0]) and (problem.violations(values) <= allowed).all())


def least_violation(problem: Problem, objective_weight: float = 0.0) -> Problem:
    """Minimise half the squared violation, plus some of the objective. Slacks come last."""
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
    """The start, or failing that a point near it at which all derivatives exist."""
    start = problem.clip(start)
    if not problem.functions.stages or is_regular(problem.functions.at(start)):
        return start
    rng = np.random.default_rng(0)
    width = np.minimum(problem.upper - problem.lower, 1.0)
    inward = np.where(start < problem.upper, width, -width)
    for attempt in range(40):
        reach = (1e-3, 0.1, 0.9, 1e-6, 5.0, 100.0)[attempt % 6]
        signs = rng.choice([-1.0, 1.0], problem.size) if attempt >= 12 else 1 - 2 * (attempt >= 6)
        moved = problem.clip(start + reach * signs * inward * rng.uniform(0.5, 1, problem.size))
        if is_regular(problem.functions.at(moved)):
            return moved
    return start


@dataclass(frozen=True)
class SmoothSolver:
    nlp: NlpSolver
    clock: Clock
    tolerance: float = 1e-6
    """On the last Newton step; the error that it leaves is about its square."""

    def solve(
        self,
        problem: Problem,
        start: Vector,
        multipliers: Vector | None = None,
        *,
        cutoff: float = np.inf,
    ) -> Result:
        """With a finite cutoff, a hard case is given up early rather than passed to Ipopt."""
        if not problem.size:
            status = Status.SOLVED if is_feasible(problem, start) else Status.INFEASIBLE
            objective = problem.functions.at(start).values[0]
            return Result(status, start, objective, np.zeros(problem.row_count), 50)
        start, work = regular_start(problem, start), 0.0
        if is_small(problem, problem.size):
            result = self._newton(problem, start, multipliers, cutoff)
            if result.status is not Status.FAILED or self.clock.expired():
                return result
            promising = result.objective < cutoff and is_feasible(problem, result.x)
            if cutoff < np.inf and not promising:
                return result
            if not problem.is_linear_program:
                return self._rescue(problem, start, result)
            work = result.work
        if problem.is_linear_program:
            result = solve_lp(problem, self.clock)
            return result._replace(work=work + result.work)
        return self.by_nlp(problem, start)

    def _newton(
        self, problem: Problem, start: Vector, multipliers: Vector | None, cutoff: float
    ) -> Result:
        first = solve_sqp(
            problem, start, multipliers, self.clock, tolerance=self.tolerance, cutoff=cutoff
        )
        if first.status is not Status.INFEASIBLE or problem.functions.is_affine[1:].all():
            return first
        if cutoff < np.inf:
            return first
        # A linearisation can be infeasible where the constraints are not.
        none = np.zeros(problem.row_count)
        moved = regular_start(problem, start + 1e-2 * np.cos(np.arange(problem.size)))
        nearest = solve_sqp(
            least_violation(problem), np.r_[moved, none], none, self.clock, tolerance=1e-7
        )
        work = first.work + nearest.work
        if nearest.objective > 1e-13:
            stuck = nearest.status is Status.SOLVED or is_convex(problem, objective=False)
            return first._replace(status=Status.INFEASIBLE if stuck else Status.FAILED, work=work)
        second = solve_sqp(
            problem, nearest.x[: problem.size], None, self.clock, tolerance=self.tolerance
        )
        status = Status.FAILED if second.status is Status.INFEASIBLE else second.status
        return second._replace(status=status, work=work + second.work)

    def _rescue(self, problem: Problem, start: Vector, failed: Result) -> Result:
        is_qp = problem.is_quadratic_program
        if is_qp and is_feasible(problem, failed.x) and has_falling_ray(problem):
            return failed._replace(status=Status.UNBOUNDED)
        result = self.by_nlp(problem, start)
        settled = result.status in (Status.SOLVED, Status.UNBOUNDED)
        if not settled and is_feasible(problem, failed.x):
            better = is_feasible(problem, result.x) and result.objective < failed.objective
            result = result if better else failed._replace(work=result.work)
        return result._replace(work=failed.work + result.work)

    def by_nlp(self, problem: Problem, start: Vector) -> Result:
        """By the NLP solver, whose interior answer is then put on its active bounds."""
        program = ProblemProgram(_with_room_for_equalities(problem))
        # On a kink Ipopt never converges, however long it runs.
        tolerance = Tolerance(1e-10, 1e-13, 500 if problem.functions.is_smooth else 50)
        result = self.nlp.solve(program, start, tolerance, self.clock)
        plunged = result.objective < -1e9 and is_feasible(problem, result.x)
        adrift = result.status is Status.SOLVED and np.abs(result.x).max() > HUGE
        if adrift or (result.status is Status.UNBOUNDED and not plunged):
            return result._replace(status=Status.FAILED)
        if result.status is not Status.SOLVED:
            return result
        if is_small(problem, problem.size):
            refined = solve_sqp(
                problem, result.x, result.multipliers, self.clock, tolerance=self.tolerance
            )
            worse = refined.objective > result.objective + 1e-7 * (1 + abs(result.objective))
            if refined.status is Status.SOLVED and not worse:
                return refined._replace(work=result.work + refined.work)
        for distance in (1e-7, 1e-9, 1e-11):
            x = np.where(result.x - problem.lower < distance, problem.lower, result.x)
            x = np.where(problem.upper - x < distance, problem.upper, x)
            if is_feasible(problem, x):
                return result._replace(x=x, objective=problem.functions.at(x).values[0])
        return result if is_feasible(problem, result.x) else result._replace(status=Status.FAILED)


def _with_room_for_equalities(problem: Problem) -> Problem:
    """Ipopt refuses more equalities than variables, and ignores the objective at as many."""
    equal = problem.row_lower == problem.row_upper
    if equal.sum() < (problem.lower < problem.upper).sum():
        return problem
    room = 0.1 * FEASIBLE * equal
    return replace(problem, row_lower=problem.row_lower - room, row_upper=problem.row_upper + room)
