"""Small dense convex QPs, by the DAQP solver in the CasADi wheel."""

import threading
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.numerics.native import CASADI_LOCK, BufferedCall
from pyomo_cc.subsolvers.base import Result, Status

_DAQP_OPTIMAL, _DAQP_INFEASIBLE = 1, -1
_CACHED_CELLS = 2_000_000
_NARROW = 3e-11


class QuadraticProgram(NamedTuple):
    """``min x'Hx/2 + g'x`` within bounds on ``x`` and on ``rows @ x``."""

    hessian: Vector
    gradient: Vector
    rows: Vector
    row_lower: Vector
    row_upper: Vector
    lower: Vector
    upper: Vector


def cholesky(hessian: Vector) -> Vector | None:
    """The factor, if the matrix is safely positive definite."""
    factor, failed = dpotrf(hessian)
    if failed or not (factor.diagonal() ** 2 > 1e-11 * hessian.diagonal() + 1e-14).all():
        return None
    return factor


class _Solvers(threading.local):
    """One DAQP per size and thread; building one costs as much as a hundred solves."""

    def __init__(self) -> None:
        self._by_size: dict[tuple[int, int], BufferedCall] = {}

    def get(self, size: int, count: int) -> BufferedCall:
        if (size, count) not in self._by_size:
            shapes = {"h": ca.Sparsity.dense(size, size), "a": ca.Sparsity.dense(count, size)}
            settings = {"primal_tol": 1e-12, "iter_limit": 1000 + 10 * (size + count)}
            with CASADI_LOCK:
                if sum(n * (n + m) + 5000 for n, m in self._by_size) > _CACHED_CELLS:
                    self._by_size.clear()
                solver = ca.conic("qp", "daqp", shapes, {"error_on_fail": False, "daqp": settings})
                self._by_size[size, count] = BufferedCall(solver)
        return self._by_size[size, count]


_solvers = _Solvers()


def solve_qp(qp: QuadraticProgram, factor: Vector) -> Result:
    """``factor`` is ``cholesky(qp.hessian)``. Active bounds hold exactly."""
    hessian, gradient, rows, row_lower, row_upper, lower, upper = qp
    count, size = rows.shape
    work = 40 + size * size * (size + count) / 4000 + size * count / 50
    multipliers = np.zeros(count)
    if not count:
        x = -dpotrs(factor, gradient)[0]
        if (x >= lower).all() and (x <= upper).all():
            return Result(Status.SOLVED, x, 0.5 * float(gradient @ x), multipliers, work)

    call = _solvers.get(size, count)
    inputs = call.inputs
    # DAQP's tolerances are absolute, and suit a Hessian of size one.
    unit = hessian.diagonal().max()
    np.divide(hessian.ravel(), unit, out=inputs[0])
    np.divide(gradient, unit, out=inputs[1])
    inputs[2][:] = rows.ravel("F")
    inputs[3][:], inputs[4][:], inputs[5][:], inputs[6][:] = row_lower, row_upper, lower, upper
    call.outputs[0][:] = np.nan
    call.run()
    if np.isnan(call.outputs[0][0]):
        # Dependent equalities make DAQP return without a word. As narrow ranges they are fine.
        inputs[4] += _NARROW
        inputs[6] += _NARROW
        call.run()
    x, _, row_multipliers, bound_multipliers = call.outputs
    flag = call.stats()["return_status"]
    if flag != _DAQP_OPTIMAL:
        infeasible = flag == _DAQP_INFEASIBLE and _is_credible_infeasibility(qp, factor)
        status = Status.INFEASIBLE if infeasible else Status.FAILED
        return Result(status, np.zeros(size), np.inf, multipliers, work)

    x = np.where(bound_multipliers < 0, lower, np.where(bound_multipliers > 0, upper, x))
    x = np.minimum(np.maximum(x, lower), upper)
    status = Status.SOLVED
    if count:
        x, status = _onto_rows(qp, x, row_multipliers)
    objective = float(x @ (0.5 * (hessian @ x) + gradient))
    if not objective < np.inf:
        status = Status.FAILED
    return Result(status, x, objective, row_multipliers * unit, work)


def _is_credible_infeasibility(qp: QuadraticProgram, factor: Vector) -> bool:
    """A badly conditioned QP can look infeasible; the projection on its constraints cannot."""
    pivots = factor.diagonal()
    if pivots.min() >= 1e-2 * pivots.max() and np.abs(qp.gradient).max() <= 1e3 * pivots.max() ** 2:
        return True
    identity = np.eye(len(pivots))
    projection = qp._replace(hessian=identity, gradient=np.zeros(len(pivots)))
    return solve_qp(projection, identity).status is Status.INFEASIBLE


def _onto_rows(qp: QuadraticProgram, x: Vector, multipliers: Vector) -> tuple[Vector, Status]:
    """Mend the rounding that a nearly singular Hessian leaves in the active rows."""
    activity = qp.rows @ x
    target = np.minimum(np.maximum(activity, qp.row_lower), qp.row_upper)
    target = np.where(
        multipliers < 0, qp.row_lower, np.where(multipliers > 0, qp.row_upper, target)
    )
    errors = target - activity
    worst, size = np.abs(errors).max(), 1 + np.abs(x).max()
    if worst <= 1e-14 * size:
        return x, Status.SOLVED
    if worst <= 1e-6 * size:
        active, inside = (multipliers != 0) | (errors != 0), (x > qp.lower) & (x < qp.upper)
        x[inside] += np.linalg.lstsq(qp.rows[active][:, inside], errors[active], rcond=1e-8)[0]
        x = np.minimum(np.maximum(x, qp.lower), qp.upper)
        errors = target - qp.rows @ x
    if np.abs(errors).max() <= 1e-10 * size:
        return x, Status.SOLVED
    # DAQP passes over a row that is all zeros.
    return x, Status.FAILED if qp.rows[np.abs(errors).argmax()].any() else Status.INFEASIBLE
