"""Newton's method with constraints (SQP), for small problems that start near their answer."""

import numpy as np

from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.matrices import Mask, Vector, dense, row_maxima
from pyomo_cc.problem.evaluation import Evaluation
from pyomo_cc.problem.problem import Problem
from pyomo_cc.reductions.scaling import is_regular
from pyomo_cc.subsolvers.base import Result, Status
from pyomo_cc.subsolvers.qp import QuadraticProgram, cholesky, solve_qp

_ITERATIONS = 60
_FEASIBLE = 1e-10
HUGE = 1e12
"""Beyond this, in a scaled problem, rounding decides what looks like convergence."""


def solve_sqp(
    problem: Problem,
    start: Vector,
    multipliers: Vector | None,
    clock: Clock,
    *,
    tolerance: float,
    cutoff: float = np.inf,
) -> Result:
    """Stops at a step below ``tolerance``. INFEASIBLE means that a linearisation was."""
    functions = problem.functions
    cells = functions.forms.size + functions.linear.size
    per_iteration = 220 + cells * (20 + problem.size) / 8000
    per_iteration += sum(30 + len(stage.outer.tape.steps) / 20 for stage in functions.stages)
    point, work = functions.at(start), per_iteration
    if multipliers is None:
        multipliers = _first_multipliers(problem, point)
    has_curved_rows = not functions.is_affine[1:].all()
    damping, penalty = 1e-4, 0.0
    recent: list[tuple[float, float]] = []
    status = Status.FAILED
    for _ in range(_ITERATIONS if is_regular(point) else 0):
        if clock.expired() or not np.abs(np.concatenate([point.x, multipliers])).max() < HUGE:
            break
        qp, factor = _convex_model(problem, point, multipliers, damping)
        if factor is None:
            break
        step = _solve_step(qp, factor) if has_curved_rows else solve_qp(qp, factor)
        work += per_iteration + step.work
        if step.status is Status.FAILED and damping < 1:
            damping *= 1e3
            continue
        if step.status is not Status.SOLVED:
            status = step.status
            break
        multipliers, direction = step.multipliers, step.x
        objective, violation = point.values[0], problem.violations(point.values).sum()
        curvature = 0.5 * direction @ qp.hessian @ direction
        # The model errs in the third order, which the second-order term bounds in practice.
        if recent and objective + step.objective - 2 * curvature > cutoff:
            status = Status.CUT_OFF
            break
        penalty = max(0.5 * penalty, 2 * np.abs(multipliers).max(initial=0.0), 1e-8)
        recent = [*recent[-2:], (objective, violation)]
        # Measuring against the worst recent iterate lets full steps follow a curved constraint.
        worst = max(f + penalty * v for f, v in recent)
        slope = min(qp.gradient @ direction - penalty * violation, 0.0)
        size = np.abs(point.x).max() + 1e-3
        settled = np.abs(direction).max() <= tolerance * size or (
            curvature <= 1e-22 and damping <= 1e-4 and -slope <= 1e-16 * (1e-3 + abs(objective))
        )
        trial, length = _line_search(problem, point, qp, direction, penalty, worst, slope)
        point = trial or point
        if settled and problem.violations(point.values).max(initial=0.0) <= _FEASIBLE * (1 + size):
            status = Status.SOLVED
            break
        if trial is None:
            break
        damping = max(damping / 10, 1e-7) if length == 1 else min(damping * 4 / length, 1e2)
    return Result(status, point.x, float(point.values[0]), multipliers, work)


def _solve_step(qp: QuadraticProgram, factor: Vector) -> Result:
    """With rows of size one: where a gradient vanishes, DAQP would lose sight of its row."""
    sizes = row_maxima(qp.rows)
    sizes = np.where(sizes > 0, np.maximum(sizes, 1e-5), 1.0)
    lower, upper = qp.row_lower / sizes, qp.row_upper / sizes
    step = solve_qp(
        qp._replace(rows=qp.rows / sizes[:, None], row_lower=lower, row_upper=upper), factor
    )
    return step._replace(multipliers=step.multipliers / sizes)


def _first_multipliers(problem: Problem, point: Evaluation) -> Vector:
    """Of the right sign and size: a linear objective gets all its curvature through them."""
    sides = 1.0 * np.isfinite(problem.row_upper) - np.isfinite(problem.row_lower)
    sides *= ~problem.functions.is_affine[1:]
    if not (problem.functions.is_affine[0] and sides.any()):
        return np.zeros(problem.row_count)
    slopes = np.nan_to_num(row_maxima(point.jacobian), posinf=0.0)
    return sides * slopes[0] / np.maximum(slopes[1:], 1e-2) / np.abs(sides).sum()


def _line_search(
    problem: Problem,
    point: Evaluation,
    qp: QuadraticProgram,
    direction: Vector,
    penalty: float,
    reference: float,
    slope: float,
) -> tuple[Evaluation | None, float]:
    target = np.where(direction <= qp.lower, problem.lower, point.x + direction)
    target = np.where(direction >= qp.upper, problem.upper, target)
    rounding = 1e-13 * (1e-3 + abs(reference) + penalty)
    length = 1.0
    while length > 1e-9:
        trial = problem.functions.at(problem.clip(target))
        merit = trial.values[0] + penalty * problem.violations(trial.values).sum()
        if merit <= reference + 1e-4 * length * slope + rounding:
            if is_regular(trial):
                return trial, length
            length *= 0.99  # only the bound itself has no derivative
        else:
            length *= 0.4
        target = point.x + length * direction
    return None, length


def _convex_model(
    problem: Problem, point: Evaluation, multipliers: Vector, damping: float
) -> tuple[QuadraticProgram, Vector | None]:
    """The QP for the step, with a positive definite Hessian, and that Hessian's factor."""
    jacobian, rows = dense(point.jacobian), point.values[1:]
    hessian = dense(point.hessian(np.concatenate([[1.0], multipliers])).block())
    if not np.isfinite(hessian).all():
        hessian = np.nan_to_num(hessian, nan=1e4, posinf=1e4, neginf=1e4)
    qp = QuadraticProgram(
        hessian,
        jacobian[0],
        jacobian[1:],
        problem.row_lower - rows,
        problem.row_upper - rows,
        problem.lower - point.x,
        problem.upper - point.x,
    )
    factor = cholesky(hessian)
    if factor is not None:
        return qp, factor
    size = np.abs(hessian).max()
    if max(size, np.abs(jacobian).max()) > 1e50:
        return qp, None
    shift = damping * (
        np.abs(hessian.diagonal()) + 1e-2 * max(size, np.abs(jacobian[0]).max(), 1e-4)
    )
    if cholesky(hessian + np.diag(1e-3 * shift)) is None:
        qp = _stiffened(qp, multipliers, 10 * size)
        if cholesky(qp.hessian + np.diag(shift)) is None:
            eigenvalues, vectors = np.linalg.eigh(qp.hessian)
            qp = qp._replace(hessian=(vectors * np.abs(eigenvalues)) @ vectors.T)
    qp = qp._replace(hessian=qp.hessian + np.diag(shift))
    return qp, cholesky(qp.hessian)


def _stiffened(qp: QuadraticProgram, multipliers: Vector, stiffness: float) -> QuadraticProgram:
    """Add curvature across the active constraints, which leaves the step along them alone."""
    slope = qp.gradient + multipliers @ qp.rows
    held: Mask = ((qp.lower == 0) & (slope > 0)) | ((qp.upper == 0) & (slope < 0))
    active = (multipliers != 0) | (qp.row_lower == qp.row_upper)
    rows = qp.rows[active]
    targets = np.where(multipliers > 0, qp.row_upper, qp.row_lower)[active]
    weights = stiffness / np.maximum((rows * rows).sum(axis=1), 1e-12)
    return qp._replace(
        hessian=qp.hessian + (rows.T * weights) @ rows + np.diag(stiffness * held),
        gradient=qp.gradient - (weights * np.nan_to_num(targets, posinf=0, neginf=0)) @ rows,
    )
