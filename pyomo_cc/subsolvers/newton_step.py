"""The step of SQP: the answer of a QP, made strictly convex where the Lagrangian is not."""

from typing import NamedTuple

import numpy as np

from pyomo_cc.functions.evaluation import Evaluation
from pyomo_cc.numerics.matrices import Mask, Vector, dense, finite_part, row_maxima
from pyomo_cc.numerics.tolerances import ACCURACY, HUGE, RESOLUTION
from pyomo_cc.problem.problem import Problem
from pyomo_cc.subsolvers.base import Result
from pyomo_cc.subsolvers.qp import QuadraticProgram, cholesky, factor_of_squares, solve_qp

# The curvature that stands in for one that is infinite, as that of x**1.5 at zero.
_STEEP = 1e4
# The widest ratio between the dampings of two variables that DAQP takes well.
_SPREAD = 1e4
# Negative curvature below this share of the damping is rounding.
_FAINT = 1e-3
# Across the active constraints, this multiple of the largest curvature outweighs the rest.
_STIFFNESS = 10.0


class StepModel(NamedTuple):
    qp: QuadraticProgram
    factor: Vector
    is_damped: bool = False
    on_factor: bool = False

    def solve(self, *, has_curved_rows: bool) -> Result:
        if not has_curved_rows:
            return solve_qp(self.qp, self.factor, on_factor=self.on_factor)
        # With rows of size one: where a gradient vanishes, DAQP would lose sight of its row.
        qp, sizes = self.qp, row_maxima(self.qp.rows)
        sizes = np.where(sizes > 0, np.maximum(sizes, 10 * RESOLUTION), 1.0)
        lower, upper = qp.row_lower / sizes, qp.row_upper / sizes
        qp = qp._replace(rows=qp.rows / sizes[:, None], row_lower=lower, row_upper=upper)
        step = solve_qp(qp, self.factor, on_factor=self.on_factor)
        return step._replace(multipliers=step.multipliers / sizes)


def step_model(
    problem: Problem, point: Evaluation, multipliers: Vector, damping: float
) -> StepModel | None:
    """Without curvature, a variable moves about ``1 / damping`` times its size in one step."""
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
            return StepModel(qp, factor)
        root = factored.square_root()
        if root is not None and (factor := factor_of_squares(root)) is not None:
            return StepModel(qp, factor, on_factor=True)

    shift = np.abs(hessian).max(axis=0) + slopes
    if not shift.max() < HUGE**4:
        return None
    shift = damping * np.maximum(shift, (shift.max() or 1.0) / _SPREAD)
    if (
        cholesky(hessian + np.diag(np.maximum(_FAINT * shift, ACCURACY * hessian.diagonal())))
        is None
    ):
        qp = _stiffened(qp, multipliers, _STIFFNESS * np.abs(hessian).max())
        shift = np.maximum(shift, ACCURACY * np.abs(qp.hessian).max(axis=0))
        if cholesky(qp.hessian + np.diag(shift)) is None:
            eigenvalues, vectors = np.linalg.eigh(qp.hessian)
            shift = shift + _restraint(qp, point.x, multipliers)
            qp = qp._replace(hessian=(vectors * np.abs(eigenvalues)) @ vectors.T)
    qp = qp._replace(hessian=qp.hessian + np.diag(shift))
    factor = cholesky(qp.hessian)
    return None if factor is None else StepModel(qp, factor, is_damped=True)


def _restraint(qp: QuadraticProgram, x: Vector, multipliers: Vector) -> Vector:
    """Curvature that keeps a step within the size of ``x``, and vanishes with the slope.

    Without it, a ratio that does not depend on that size would be halved at each step.
    """
    slope = qp.gradient + multipliers @ qp.rows
    sizes = np.abs(x) + (min(np.abs(x).max(), 1.0) or 1.0)
    return np.abs(slope * sizes)[~_is_pressed(qp, slope)].max(initial=0.0) / sizes**2


def _is_pressed(qp: QuadraticProgram, slope: Vector) -> Mask:
    return ((qp.lower == 0) & (slope > 0)) | ((qp.upper == 0) & (slope < 0))


def _stiffened(qp: QuadraticProgram, multipliers: Vector, stiffness: float) -> QuadraticProgram:
    """Add curvature across the active constraints, which leaves the step along them alone."""
    pressed = _is_pressed(qp, qp.gradient + multipliers @ qp.rows)
    active = (multipliers != 0) | (qp.row_lower == qp.row_upper)
    rows = qp.rows[active]
    targets = finite_part(np.where(multipliers > 0, qp.row_upper, qp.row_lower)[active])
    weights = stiffness / np.maximum((rows * rows).sum(axis=1), 1 / HUGE)
    return qp._replace(
        hessian=qp.hessian + (rows.T * weights) @ rows + np.diag(stiffness * pressed),
        gradient=qp.gradient - (weights * targets) @ rows,
    )
