"""Solves small, dense, strictly convex QPs by the active-set solver DAQP.

min x'Hx/2 + g'x  subject to  lower <= x <= upper,  row_lower <= rows @ x <= row_upper
"""

from typing import NamedTuple

import daqp
import numpy as np
from scipy.linalg.lapack import dgeqrf, dpotrf, dpotrs, dtrtri

from pyomo_cc.numerics import work
from pyomo_cc.numerics.matrices import Mask, Vector, quotient, row_maxima
from pyomo_cc.numerics.tolerances import ACCURACY, RESOLUTION, ROUNDING, without_rounding
from pyomo_cc.subsolvers.base import Result, Status, counted

_OPTIMAL, _INFEASIBLE, _CONFLICTING_EQUALITIES = 1, -1, -6
_SETTINGS = {"primal_tol": ACCURACY / 100, "eps_prox": 0, "eq_reduction": daqp.EQ_REDUCTION_OFF}
# A pivot smaller than this, relative to its column, leaves fewer than five correct digits.
_LEAST_PIVOT = 1e-11
# With pivots and slopes within this factor, DAQP does not mistake a QP for an infeasible one.
_WELL_CONDITIONED = 100.0


class QuadraticProgram(NamedTuple):
    """The problem of minimising ``x'Hx/2 + g'x`` within bounds on ``x`` and on ``rows @ x``."""

    hessian: Vector
    gradient: Vector
    rows: Vector
    row_lower: Vector
    row_upper: Vector
    lower: Vector
    upper: Vector

    def with_rows(self, kept: Mask) -> "QuadraticProgram":
        """Return the QP with only the rows that ``kept`` marks."""
        rows, lower, upper = self.rows[kept], self.row_lower[kept], self.row_upper[kept]
        return self._replace(rows=rows, row_lower=lower, row_upper=upper)


def needed_rows(qp: QuadraticProgram) -> Mask:
    """Return a mask of the rows to keep: all but those that have no variable and are satisfied."""
    return qp.rows.any(axis=1) | (qp.row_lower > ACCURACY) | (qp.row_upper < -ACCURACY)


class _DaqpAnswer(NamedTuple):
    flag: int
    x: Vector
    multipliers: Vector
    """The multipliers of the bounds, followed by those of the rows."""
    iterations: int


def cholesky(hessian: Vector) -> Vector | None:
    """Return the upper Cholesky factor, or None unless the matrix is safely positive definite."""
    factor, failed = dpotrf(hessian)
    if failed or not (factor.diagonal() ** 2 > _LEAST_PIVOT * hessian.diagonal()).all():
        return None
    return factor


def factor_of_squares(matrix: Vector) -> Vector | None:
    """Return a triangular factor of ``matrix.T @ matrix``, or None if that is nearly singular.

    It uses QR, because forming the product would square the condition number.
    """
    if matrix.shape[0] < matrix.shape[1]:
        return None
    factor = np.triu(dgeqrf(matrix)[0][: matrix.shape[1]])
    is_regular = np.abs(factor.diagonal()) > _LEAST_PIVOT * np.linalg.norm(matrix, axis=0)
    return factor if is_regular.all() else None


@counted
def solve_qp(qp: QuadraticProgram, factor: Vector, *, on_factor: bool = False) -> Result:
    """Solve the QP, whose Hessian is ``factor.T @ factor``.

    Active bounds hold exactly in the result.

    Set ``on_factor`` if the Hessian is so ill-conditioned that only its factor is accurate.
    """
    if not len(qp.rows):
        return _solve(qp, factor, on_factor)
    sizes = np.ones(len(qp.rows))
    if has_fixed := (fixed := qp.lower == qp.upper).any():
        qp, sizes = _without_fixed_terms(qp, fixed)
    if not (has_fixed or len(qp.rows) > len(factor)):
        return _solve(qp, factor, on_factor)
    result = _solve(qp.with_rows(used := needed_rows(qp)), factor, on_factor)
    multipliers = np.zeros(len(used))
    multipliers[used] = result.multipliers / sizes[used]
    return result._replace(multipliers=multipliers)


def _without_fixed_terms(qp: QuadraticProgram, fixed: Mask) -> tuple[QuadraticProgram, Vector]:
    """Move the fixed variables' terms into the row bounds. Return the QP and each row's divisor.

    Next to the big M of a fixed binary, DAQP would take a row's other coefficients for zero.
    """
    rows, values = qp.rows * ~fixed, qp.lower[fixed]
    shift, terms = qp.rows[:, fixed] @ values, np.abs(qp.rows[:, fixed]) @ np.abs(values)
    sizes = quotient(row_maxima(rows), row_maxima(qp.rows))
    sizes[sizes == 0] = 1.0
    lower, upper = (
        without_rounding(s - shift, terms) / sizes for s in (qp.row_lower, qp.row_upper)
    )
    return qp._replace(rows=rows / sizes[:, None], row_lower=lower, row_upper=upper), sizes


def _solve(qp: QuadraticProgram, factor: Vector, on_factor: bool) -> Result:
    """Solve the QP, without DAQP if it has no rows and no bound is active, and clean the answer."""
    _, gradient, rows, _, _, lower, upper = qp
    count, size = rows.shape
    cost = work.dense_qp(size, count)
    if not count:
        x = -dpotrs(factor, gradient)[0]
        if (x >= lower).all() and (x <= upper).all():
            return Result(Status.SOLVED, x, 0.5 * float(gradient @ x), np.zeros(0), cost)

    flag, x, multipliers, changes = _on_factor(qp, factor) if on_factor else _on_hessian(qp)
    cost += work.active_set_changes(size, count, changes)
    if flag != _OPTIMAL:
        refused = flag in (_INFEASIBLE, _CONFLICTING_EQUALITIES)
        status = Status.INFEASIBLE if refused and _is_infeasible(qp, factor) else Status.FAILED
        return Result(status, np.zeros(size), np.inf, np.zeros(count), cost)

    of_bounds, of_rows = multipliers[:size], multipliers[size:]
    x = np.where(of_bounds < 0, lower, np.where(of_bounds > 0, upper, x))
    x, status = np.minimum(np.maximum(x, lower), upper), Status.SOLVED
    if count:
        x, status = _onto_rows(qp, x, of_rows)
    transformed = factor @ x
    objective = float(0.5 * (transformed @ transformed) + gradient @ x)
    return Result(status if objective < np.inf else Status.FAILED, x, objective, of_rows, cost)


def _daqp(
    hessian: Vector, gradient: Vector, rows: Vector, lower: Vector, upper: Vector
) -> _DaqpAnswer:
    """Call DAQP. If there are more bounds than rows, the first ones are those of the variables."""
    arrays = map(np.ascontiguousarray, (hessian, gradient, rows, upper, lower))
    x, _, flag, details = daqp.solve(*arrays, **_SETTINGS)
    return _DaqpAnswer(flag, x, details["lam"], details["iterations"])


def _on_hessian(qp: QuadraticProgram) -> _DaqpAnswer:
    """Solve with the Hessian scaled to a unit diagonal, which suits DAQP's absolute tolerances."""
    roots = np.sqrt(qp.hessian.diagonal())
    middle = np.sqrt(roots.min() * roots.max())
    units = middle / roots
    answer = _daqp(
        qp.hessian / (roots * roots[:, None]),
        qp.gradient / (roots * middle),
        qp.rows * units,
        np.concatenate([qp.lower / units, qp.row_lower]),
        np.concatenate([qp.upper / units, qp.row_upper]),
    )
    return answer._replace(x=answer.x * units, multipliers=answer.multipliers * middle**2)


def _on_factor(qp: QuadraticProgram, factor: Vector) -> _DaqpAnswer:
    """Solve in the variables ``factor @ x``, in which the Hessian is the identity."""
    inverse = dtrtri(factor)[0]
    rows = np.concatenate([inverse, qp.rows @ inverse])
    norms = np.linalg.norm(rows, axis=1)
    norms[norms == 0] = 1.0
    sides = np.array([np.r_[qp.lower, qp.row_lower], np.r_[qp.upper, qp.row_upper]]) / norms
    identity = np.eye(len(factor))
    answer = _daqp(identity, qp.gradient @ inverse, rows / norms[:, None], *sides)
    return answer._replace(x=inverse @ answer.x, multipliers=answer.multipliers / norms)


def _is_infeasible(qp: QuadraticProgram, factor: Vector) -> bool:
    """Confirm DAQP's report of infeasibility.

    An ill-conditioned QP can look infeasible, but the projection onto its constraints cannot.
    """
    pivots = np.abs(factor.diagonal())
    largest = pivots.max()
    if max(largest / pivots.min(), np.abs(qp.gradient).max() / largest**2) <= _WELL_CONDITIONED:
        return True
    projection = qp._replace(hessian=np.eye(len(pivots)), gradient=np.zeros(len(pivots)))
    return _on_hessian(projection).flag in (_INFEASIBLE, _CONFLICTING_EQUALITIES)


def _onto_rows(qp: QuadraticProgram, x: Vector, multipliers: Vector) -> tuple[Vector, Status]:
    """Correct the errors that a nearly singular Hessian leaves in the active rows.

    Return the point, with the status FAILED if the rows are still missed.
    """
    activity = qp.rows @ x
    target = np.minimum(np.maximum(activity, qp.row_lower), qp.row_upper)
    target = np.where(
        multipliers < 0, qp.row_lower, np.where(multipliers > 0, qp.row_upper, target)
    )
    errors, sizes = target - activity, 1 + np.abs(qp.rows) @ np.abs(x)
    worst = (np.abs(errors) / sizes).max()
    if worst <= ROUNDING:
        return x, Status.SOLVED
    if worst <= RESOLUTION:
        active, inside = (multipliers != 0) | (errors != 0), (x > qp.lower) & (x < qp.upper)
        x[inside] += np.linalg.lstsq(qp.rows[active][:, inside], errors[active], ACCURACY)[0]
        x = np.minimum(np.maximum(x, qp.lower), qp.upper)
        errors = target - qp.rows @ x
    return x, Status.SOLVED if (np.abs(errors) <= ACCURACY * sizes).all() else Status.FAILED
