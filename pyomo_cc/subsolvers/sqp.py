"""Sequential quadratic programming (SQP), for small problems that start near their answer.

Each step d solves a QP in the Hessian H of the Lagrangian, made strictly convex if need be:

    min d'Hd/2 + grad f' d  subject to  the linearised rows,  lower <= x + d <= upper

A nonmonotone line search on the L1 penalty function then chooses the length of the step.
"""

from typing import NamedTuple

import numpy as np

from pyomo_cc.functions.evaluation import Evaluation
from pyomo_cc.numerics import work
from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.matrices import Mask, Vector, dense, finite_part, row_maxima
from pyomo_cc.numerics.tolerances import ACCURACY, HUGE, RESOLUTION, ROUNDING
from pyomo_cc.problem.feasibility import row_sizes
from pyomo_cc.problem.problem import Problem
from pyomo_cc.subsolvers.base import Result, Status
from pyomo_cc.subsolvers.qp import QuadraticProgram, cholesky, factor_of_squares, solve_qp

# Enough for a step that doubles, or shrinks by a third, to cross the range of a float's digits.
_ITERATIONS = 60
# The damping falls tenfold after a full step, and rises with a short or a failed one.
_LEAST_DAMPING, _FIRST_DAMPING, _MOST_DAMPING = 1e-9, 1e-6, 100.0
_AFTER_FAILURE = 1e3
# A scaled number below this is measured absolutely, and not relative to its own size.
_SMALL = 1e-3
# The line search's Armijo constant, its backtracking factor, and its factor for backing off a
# bound.
_ARMIJO, _BACKTRACK, _OFF_THE_BOUND = 1e-4, 0.4, 0.99
# The line search compares with the worst of this many iterates, so that full steps can follow a
# curved row.
_MEMORY = 3


# This replaces an infinite curvature, such as that of x**1.5 at zero.
_STEEP = 1e4
# The largest ratio between the dampings of two variables that DAQP handles well.
_SPREAD = 1e4
# Negative curvature below this share of the damping is rounding.
_FAINT = 1e-3
# Across the active constraints, this multiple of the largest curvature outweighs the rest.
_STIFFNESS = 10.0


def solve_sqp(
    problem: Problem,
    start: Vector,
    multipliers: Vector | None,
    clock: Clock,
    *,
    tolerance: float,
    cutoff: float = np.inf,
) -> Result:
    """Solve the problem locally by SQP, until a relative step is shorter than ``tolerance``.

    Return the last iterate. INFEASIBLE means only that a linearisation was infeasible. CUT_OFF
    means that the quadratic model predicts an objective above ``cutoff``.
    """
    functions = problem.functions
    tapes = [len(stage.outer.tape.steps) for stage in functions.stages]
    cells = functions.forms.size + functions.linear.size
    per_iteration = cost = work.newton_iteration(cells, problem.size, tapes)
    point = functions.at(start)
    if multipliers is None:
        multipliers = _first_multipliers(problem, point)
    has_curved_rows = not functions.is_affine[1:].all()
    damping, penalty, last_step = _FIRST_DAMPING, 0.0, np.inf
    recent: list[tuple[float, float]] = []
    status = Status.FAILED
    for _ in range(_ITERATIONS if point.is_regular else 0):
        if clock.expired() or not np.abs(np.concatenate([point.x, multipliers])).max() < HUGE:
            break
        if (model := _step_model(problem, point, multipliers, damping)) is None:
            break
        step = model.solve(has_curved_rows=has_curved_rows)
        cost += per_iteration + step.work
        if step.status is Status.FAILED and damping < 1:
            damping *= _AFTER_FAILURE
            continue
        if step.status is not Status.SOLVED:
            status = step.status
            break
        multipliers, direction, qp = step.multipliers, step.x, model.qp
        objective, violation = point.values[0], problem.violations(point.values).sum()
        curvature = 0.5 * float(np.sum((model.factor @ direction) ** 2))
        # The model's error is of third order, and in practice the second-order term bounds it.
        if recent and objective + step.objective - 2 * curvature > cutoff:
            status = Status.CUT_OFF
            break
        penalty = max(0.5 * penalty, 2 * np.abs(multipliers).max(initial=0.0), ACCURACY)
        recent = [*recent[1 - _MEMORY :], (objective, violation)]
        worst = max(f + penalty * v for f, v in recent)
        slope = min(qp.gradient @ direction - penalty * violation, 0.0)
        is_held_back = model.is_damped and damping > _FIRST_DAMPING
        has_converged = _has_converged(
            point, direction, curvature, last_step, tolerance, is_held_back
        )
        last_step = np.abs(direction).max()
        trial, length = _line_search(problem, point, qp, direction, penalty, worst, slope)
        point = trial or point
        if has_converged and _meets_rows(problem, point):
            status = Status.SOLVED
            break
        if trial is None:
            break
        damping = damping / 10 if length == 1 else damping * 4 / length
        damping = min(max(damping, _LEAST_DAMPING), _MOST_DAMPING)
    return Result(status, point.x, float(point.values[0]), multipliers, cost)


def _has_converged(
    point: Evaluation,
    direction: Vector,
    gain: float,
    last_step: float,
    tolerance: float,
    is_held_back: bool,
) -> bool:
    """Return whether little is left to gain, and the step is short or is only rounding.

    A short step alone is not enough: near a pole the step is short but the gain is large.
    """
    if gain > tolerance * (_SMALL + abs(point.values[0])):
        return False
    step, sizes = np.abs(direction), np.abs(point.x)
    is_short = (step <= tolerance * (sizes + min(sizes.max(), 1.0) + _SMALL)).all()
    if is_short and not is_held_back:
        return True
    return bool(step.max() >= _OFF_THE_BOUND * last_step and gain <= ROUNDING * point.term_sizes[0])


def _meets_rows(problem: Problem, point: Evaluation) -> bool:
    """Return whether the point satisfies every row to the subsolvers' accuracy."""
    violations = problem.violations(point.values)
    if (violations <= ACCURACY * _SMALL).all():
        return True
    return bool((violations <= ACCURACY * (_SMALL + row_sizes(problem, point))).all())


def _first_multipliers(problem: Problem, point: Evaluation) -> Vector:
    """Guess multipliers of the right sign and size if the objective is linear, and else zeros.

    With a linear objective, all curvature of the Lagrangian comes from the multipliers.
    """
    sides = 1.0 * np.isfinite(problem.row_upper) - np.isfinite(problem.row_lower)
    sides *= ~problem.functions.is_affine[1:]
    if not (problem.functions.is_affine[0] and sides.any()):
        return np.zeros(problem.row_count)
    slopes = finite_part(row_maxima(point.jacobian))
    return sides * slopes[0] / np.maximum(slopes[1:], 10 * _SMALL) / np.abs(sides).sum()


def _line_search(
    problem: Problem,
    point: Evaluation,
    qp: QuadraticProgram,
    direction: Vector,
    penalty: float,
    reference: float,
    slope: float,
) -> tuple[Evaluation | None, float]:
    """Backtrack until the penalty function is enough below ``reference``.

    Return the new point, or None on failure, and the length of the step.
    """
    target = np.where(direction <= qp.lower, problem.lower, point.x + direction)
    target = np.where(direction >= qp.upper, problem.upper, target)
    rounding = 10 * ROUNDING * (_SMALL + abs(reference) + penalty)
    length = 1.0
    while length > ACCURACY:
        trial = problem.functions.at(problem.clip(target))
        merit = trial.values[0] + penalty * problem.violations(trial.values).sum()
        if merit <= reference + _ARMIJO * length * slope + rounding:
            if trial.is_regular:
                return trial, length
            length *= _OFF_THE_BOUND  # only the bound itself has no derivative
        else:
            length *= _BACKTRACK
        target = point.x + length * direction
    return None, length


class _StepModel(NamedTuple):
    """The strictly convex QP of one step, with the triangular factor of its Hessian."""

    qp: QuadraticProgram
    factor: Vector
    is_damped: bool = False
    on_factor: bool = False

    def solve(self, *, has_curved_rows: bool) -> Result:
        """Return the step and its multipliers."""
        if not has_curved_rows:
            return solve_qp(self.qp, self.factor, on_factor=self.on_factor)
        # The rows are scaled to size one, or DAQP would overlook a row whose gradient nearly
        # vanishes.
        qp, sizes = self.qp, row_maxima(self.qp.rows)
        sizes = np.where(sizes > 0, np.maximum(sizes, 10 * RESOLUTION), 1.0)
        lower, upper = qp.row_lower / sizes, qp.row_upper / sizes
        qp = qp._replace(rows=qp.rows / sizes[:, None], row_lower=lower, row_upper=upper)
        step = solve_qp(qp, self.factor, on_factor=self.on_factor)
        return step._replace(multipliers=step.multipliers / sizes)


def _step_model(
    problem: Problem, point: Evaluation, multipliers: Vector, damping: float
) -> _StepModel | None:
    """Build the QP of the step from this point, or return None if it cannot be made convex.

    A variable without curvature moves about ``1 / damping`` times its size in one step.
    """
    jacobian, rows = dense(point.jacobian), point.values[1:]
    weights = np.concatenate([[1.0], multipliers])
    factored = point.hessian(weights)
    hessian = dense(factored.block())
    if not np.isfinite(hessian).all():
        hessian = np.where(np.isfinite(hessian), hessian, _STEEP)
    qp = QuadraticProgram(
        hessian,
        jacobian[0],
        jacobian[1:],
        problem.row_lower - rows,
        problem.row_upper - rows,
        problem.lower - point.x,
        problem.upper - point.x,
    )
    # Each variable is measured by its own slopes, so that a penalty does not slow the others.
    slopes = np.abs(weights) @ np.abs(jacobian) / (1 + np.abs(point.x))
    if (hessian.diagonal() * HUGE > slopes).all():
        if (factor := cholesky(hessian)) is not None:
            return _StepModel(qp, factor)
        root = factored.square_root()
        if root is not None and (factor := factor_of_squares(root)) is not None:
            return _StepModel(qp, factor, on_factor=True)

    shift = np.abs(hessian).max(axis=0) + slopes
    if not shift.max() < HUGE**4:
        return None
    shift = damping * np.maximum(shift, (shift.max() or 1.0) / _SPREAD)
    rounding = np.maximum(_FAINT * shift, ACCURACY * hessian.diagonal())
    if cholesky(hessian + np.diag(rounding)) is None:
        qp = _stiffened(qp, multipliers, _STIFFNESS * np.abs(hessian).max())
        shift = np.maximum(shift, ACCURACY * np.abs(qp.hessian).max(axis=0))
        if cholesky(qp.hessian + np.diag(shift)) is None:
            eigenvalues, vectors = np.linalg.eigh(qp.hessian)
            shift = shift + _trust_curvature(qp, point.x, multipliers)
            qp = qp._replace(hessian=(vectors * np.abs(eigenvalues)) @ vectors.T)
    qp = qp._replace(hessian=qp.hessian + np.diag(shift))
    factor = cholesky(qp.hessian)
    return None if factor is None else _StepModel(qp, factor, is_damped=True)


def _trust_curvature(qp: QuadraticProgram, x: Vector, multipliers: Vector) -> Vector:
    """Return extra curvature that keeps a step within the size of ``x``.

    It vanishes with the gradient. Without it, ``x`` would be halved at each step if the objective
    is a ratio that does not depend on the size of ``x``.
    """
    slope = qp.gradient + multipliers @ qp.rows
    sizes = np.abs(x) + (min(np.abs(x).max(), 1.0) or 1.0)
    return np.abs(slope * sizes)[~_is_held_by_bound(qp, slope)].max(initial=0.0) / sizes**2


def _is_held_by_bound(qp: QuadraticProgram, slope: Vector) -> Mask:
    """Mark the variables that are on a bound against which the slope pushes them."""
    return ((qp.lower == 0) & (slope > 0)) | ((qp.upper == 0) & (slope < 0))


def _stiffened(qp: QuadraticProgram, multipliers: Vector, stiffness: float) -> QuadraticProgram:
    """Add curvature across the active constraints, which leaves the step along them alone."""
    held = _is_held_by_bound(qp, qp.gradient + multipliers @ qp.rows)
    active = (multipliers != 0) | (qp.row_lower == qp.row_upper)
    rows = qp.rows[active]
    targets = finite_part(np.where(multipliers > 0, qp.row_upper, qp.row_lower)[active])
    weights = stiffness / np.maximum((rows * rows).sum(axis=1), 1 / HUGE)
    return qp._replace(
        hessian=qp.hessian + (rows.T * weights) @ rows + np.diag(stiffness * held),
        gradient=qp.gradient - (weights * targets) @ rows,
    )
