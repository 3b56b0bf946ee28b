"""Small dense convex QPs, by the DAQP solver in the CasADi wheel."""

import threading
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from pyomo_cc.problem.matrices import Vector
from pyomo_cc.problem.native import CASADI_LOCK, BufferedCall
from pyomo_cc.subsolvers.base import Result, Status

_DAQP_OPTIMAL, _DAQP_INFEASIBLE = 1, -1
_CACHED_CELLS = 2_000_000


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
    # Given as equalities, dependent rows make DAQP report success without solving anything.
    inputs[3][:], inputs[4][:] = row_lower, np.nextafter(row_upper, np.inf)
    inputs[5][:], inputs[6][:] = lower, np.nextafter(upper, np.inf)
    call.outputs[0][:] = np.nan
    call.run()
    x, _, row_multipliers, bound_multipliers = call.outputs
    flag = call.stats()["return_status"]
    if flag != _DAQP_OPTIMAL:
        status = Status.INFEASIBLE if flag == _DAQP_INFEASIBLE else Status.FAILED
        return Result(status, np.zeros(size), np.inf, multipliers, work)

    x = np.where(bound_multipliers < 0, lower, np.where(bound_multipliers > 0, upper, x))
    x = np.minimum(np.maximum(x, lower), upper)
    activity = rows @ x
    excess = np.maximum(row_lower - activity, activity - row_upper)
    objective = float(x @ (0.5 * (hessian @ x) + gradient))
    status = Status.SOLVED if objective < np.inf else Status.FAILED
    if count and excess.max() > 1e-10 + 1e-9 * np.abs(x).max():
        # DAQP passes over a row that is all zeros.
        status = Status.FAILED if rows[excess.argmax()].any() else Status.INFEASIBLE
    return Result(status, x, objective, row_multipliers * unit, work)
