"""Small dense convex QPs, by the active-set solver DAQP."""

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
# A smaller pivot, beside its column, leaves fewer than five digits.
_LEAST_PIVOT = 1e-11
# With pivots and slopes within this factor, DAQP does not mistake a QP for an infeasible one.
_WELL_CONDITIONED = 100.0


class QuadraticProgram(NamedTuple):
    """``min x'Hx/2 + g'x`` within bounds on ``x`` and on ``rows @ x``."""

    hessian: Vector
    gradient: Vector
    rows: Vector
    row_lower: Vector
    row_upper: Vector
    lower: Vector
    upper: Vector

    def with_rows(self, kept: Mask) -> "QuadraticProgram":
        rows, lower, upper = self.rows[kept], self.row_lower[kept], self.row_upper[kept]
        return self._replace(rows=rows, row_lower=lower, row_upper=upper)


def needed_rows(qp: QuadraticProgram) -> Mask:
    """The others have no variable, and hold."""
    return qp.rows.any(axis=1) | (qp.row_lower > ACCURACY) | (qp.row_upper < -ACCURACY)


class _Raw(NamedTuple):
    flag: int
    x: Vector
    multipliers: Vector
    """Of the bounds, and then of the rows."""
    iterations: int


def cholesky(hessian: Vector) -> Vector | None:
    """The factor, if the matrix is safely positive definite."""
    factor, failed = dpotrf(hessian)
    if failed or not (factor.diagonal() ** 2 > _LEAST_PIVOT * hessian.diagonal()).all():
        return None
    return factor


def factor_of_squares(matrix: Vector) -> Vector | None:
    """The same for ``matrix.T @ matrix`` by QR, as the product would square the condition."""
    if matrix.shape[0] < matrix.shape[1]:
        return None
    factor = np.triu(dgeqrf(matrix)[0][: matrix.shape[1]])
    is_regular = np.abs(factor.diagonal()) > _LEAST_PIVOT * np.linalg.norm(matrix, axis=0)
    return factor if is_regular.all() else None


@counted
def solve_qp(qp: QuadraticProgram, factor: Vector, *, on_factor: bool = False) -> Result:
    """The Hessian is ``factor.T @ factor``; with ``on_factor``, only the factor is accurate.

    Active bounds hold exactly.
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
    """Move the fixed variables' terms into the sides. Returns the QP, and what divided each row.

    Beside the big M of a fixed binary, DAQP would take the other coefficients of a row for zero.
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
    bent = factor @ x
    objective = float(0.5 * (bent @ bent) + gradient @ x)
    return Result(status if objective < np.inf else Status.FAILED, x, objective, of_rows, cost)


def _daqp(hessian: Vector, gradient: Vector, rows: Vector, lower: Vector, upper: Vector) -> _Raw:
    """Any sides beyond those of the rows come first, and bound the variables."""
    arrays = map(np.ascontiguousarray, (hessian, gradient, rows, upper, lower))
    x, _, flag, details = daqp.solve(*arrays, **_SETTINGS)
    return _Raw(flag, x, details["lam"], details["iterations"])


def _on_hessian(qp: QuadraticProgram) -> _Raw:
    """DAQP's tolerances are absolute, and suit a Hessian with a diagonal of ones."""
    roots = np.sqrt(qp.hessian.diagonal())
    middle = np.sqrt(roots.min() * roots.max())
    units = middle / roots
    raw = _daqp(
        qp.hessian / (roots * roots[:, None]),
        qp.gradient / (roots * middle),
        qp.rows * units,
        np.concatenate([qp.lower / units, qp.row_lower]),
        np.concatenate([qp.upper / units, qp.row_upper]),
    )
    return raw._replace(x=raw.x * units, multipliers=raw.multipliers * middle**2)


def _on_factor(qp: QuadraticProgram, factor: Vector) -> _Raw:
    """In the variables ``factor @ x``, whose Hessian is the identity."""
    inverse = dtrtri(factor)[0]
    rows = np.concatenate([inverse, qp.rows @ inverse])
    norms = np.linalg.norm(rows, axis=1)
    norms[norms == 0] = 1.0
    sides = np.array([np.r_[qp.lower, qp.row_lower], np.r_[qp.upper, qp.row_upper]]) / norms
    identity = np.eye(len(factor))
    raw = _daqp(identity, qp.gradient @ inverse, rows / norms[:, None], *sides)
    return raw._replace(x=inverse @ raw.x, multipliers=raw.multipliers / norms)


def _is_infeasible(qp: QuadraticProgram, factor: Vector) -> bool:
    """A badly conditioned QP can look infeasible; the projection on its constraints cannot."""
    pivots = np.abs(factor.diagonal())
    largest = pivots.max()
    if max(largest / pivots.min(), np.abs(qp.gradient).max() / largest**2) <= _WELL_CONDITIONED:
        return True
    projection = qp._replace(hessian=np.eye(len(pivots)), gradient=np.zeros(len(pivots)))
    return _on_hessian(projection).flag in (_INFEASIBLE, _CONFLICTING_EQUALITIES)


def _onto_rows(qp: QuadraticProgram, x: Vector, multipliers: Vector) -> tuple[Vector, Status]:
    """Mend the rounding that a nearly singular Hessian leaves in the active rows."""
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
