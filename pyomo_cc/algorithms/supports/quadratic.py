"""A quadratic program's data, from which any restriction is cut without evaluating anything."""

import copy

import numpy as np

from pyomo_cc.numerics import work
from pyomo_cc.numerics.matrices import Indices, Mask, Matrix, Vector, compact, dense, is_dense
from pyomo_cc.numerics.row_cache import STORED_CELLS, RowCache
from pyomo_cc.numerics.tolerances import FEASIBILITY, ROUNDING
from pyomo_cc.numerics.work import Work
from pyomo_cc.problem.problem import Problem
from pyomo_cc.subsolvers.base import Result, Status
from pyomo_cc.subsolvers.qp import QuadraticProgram, cholesky, solve_qp

# This many rows are faster dense, however sparse they are.
_FEW_ROWS = 50
# A pull this faint makes a singular QP strictly convex, and leaves it nearly the same.
_PULL, _LEAST_CURVATURE = 1e-7, 1e-2
_SPARE_ROWS = 2


class QuadraticData:
    """Rows of the Hessian are formed when they are first needed, and a bounded number is kept."""

    def __init__(self, problem: Problem, *, is_soft: bool = False) -> None:
        """A soft problem is one of ``least_violation``, whose last variables are slacks."""
        self._problem = problem
        self._is_residual = np.zeros(problem.size, dtype=bool)
        if is_soft:
            self._is_residual[-problem.row_count :] = problem.row_lower == problem.row_upper
        origin = problem.functions.at(np.zeros(problem.size))
        self._hessian = origin.hessian(np.eye(1, problem.functions.count)[0])
        self.diagonal = self._hessian.diagonal()
        self.constant = float(origin.values[0])
        self.gradient: Vector = dense(origin.jacobian[:1])[0]
        rows = origin.jacobian[1:]
        self.rows: Matrix = dense(rows) if problem.row_count <= _FEW_ROWS else compact(rows)
        self._row_lower = problem.row_lower - origin.values[1:]
        self._row_upper = problem.row_upper - origin.values[1:]
        self._cache = RowCache(problem.size, self._form_rows)
        forms = problem.functions.forms
        self._complete = is_dense(forms) and problem.size**2 <= min(3 * forms.size, STORED_CELLS)
        if self._complete:
            self._cache.complete()

    @staticmethod
    def suits(problem: Problem) -> bool:
        return problem.is_quadratic_program and _is_dense(problem, problem.permanent_count)

    def fork(self) -> "QuadraticData":
        """A copy that has no rows yet, as their rounding depends on how they were batched."""
        if self._complete:
            return self
        twin = copy.copy(self)
        twin._cache = RowCache(len(self.gradient), twin._form_rows)
        return twin

    def _keeps(self, count: int) -> bool:
        """Whether so many rows fit, with room to spare for those of the neighbouring supports."""
        return self._complete or _SPARE_ROWS * count * len(self.gradient) <= STORED_CELLS

    def _form_rows(self, columns: Indices) -> Vector:
        return dense(self._hessian.block(columns))

    def hessian_block(self, rows: Indices, columns: Indices) -> Matrix:
        if self._keeps(len(rows)):
            return self._cache.block(rows, columns)
        return self._hessian.block(rows, columns)

    def slopes(self, x: Vector) -> Vector:
        """Of the objective."""
        if self._keeps(len(nonzero := np.flatnonzero(x))):
            return self.gradient + x[nonzero] @ self._cache.rows(nonzero)
        return self.gradient + self._hessian.times(x)

    def solve(
        self,
        columns: Indices,
        lower: Vector,
        upper: Vector,
        start: Vector,
        cutoff: float,
        spent: Work,
    ) -> Result | None:
        """In one step, if the restriction is a strictly convex QP, or a convex one with no hope."""
        if not _is_dense(self._problem, len(columns)):
            return None
        qp = self._restrict(columns, lower, upper)
        is_residual = self._is_residual[columns]
        if is_residual.any() and (result := _solve_without(qp, is_residual)):
            spent.add(work.stored_qp(is_singular=False) + result.work)
            return result._replace(objective=result.objective + self.constant)
        factor = cholesky(qp.hessian)
        is_exact = factor is not None
        if not is_exact and cutoff < np.inf:
            pull = _PULL * (qp.hessian.diagonal() + _LEAST_CURVATURE)
            qp = qp._replace(
                hessian=qp.hessian + np.diag(pull), gradient=qp.gradient - pull * start
            )
            factor = cholesky(qp.hessian)
        if factor is None:
            return None
        result = solve_qp(qp, factor)
        spent.add(work.stored_qp(is_singular=not is_exact) + result.work)
        if result.status is not Status.SOLVED:
            return result if result.status is Status.INFEASIBLE else None
        objective = result.objective + self.constant
        # Multiplied out, a close fit is a small difference of large terms.
        error = ROUNDING * (np.sqrt(qp.hessian.diagonal()) @ np.abs(result.x)) ** 2
        if is_exact and error <= FEASIBILITY * abs(objective):
            return result._replace(objective=objective)
        return result._replace(status=Status.CUT_OFF) if objective - error > cutoff else None

    def _restrict(self, columns: Indices, lower: Vector, upper: Vector) -> QuadraticProgram:
        return QuadraticProgram(
            dense(self.hessian_block(columns, columns)),
            self.gradient[columns],
            dense(self.rows[:, columns]),
            self._row_lower,
            self._row_upper,
            lower,
            upper,
        )


def _solve_without(qp: QuadraticProgram, is_residual: Mask) -> Result | None:
    """The slack of an equality is its residual, so the two only make the QP larger."""
    kept, equal = ~is_residual, qp.rows[:, is_residual].any(axis=1)
    rows, sides = qp.rows[equal][:, kept], qp.row_lower[equal]
    hessian = qp.hessian[np.ix_(kept, kept)] + rows.T @ rows
    if not kept.any() or (factor := cholesky(hessian)) is None:
        return None
    others = qp.rows[~equal][:, kept], qp.row_lower[~equal], qp.row_upper[~equal]
    gradient, bounds = qp.gradient[kept] - sides @ rows, (qp.lower[kept], qp.upper[kept])
    result = solve_qp(QuadraticProgram(hessian, gradient, *others, *bounds), factor)
    if result.status is not Status.SOLVED:
        return None
    x, multipliers = np.empty(len(kept)), np.empty(len(qp.rows))
    x[kept], multipliers[~equal] = result.x, result.multipliers
    x[~kept] = multipliers[equal] = rows @ result.x - sides
    objective = float(x @ (0.5 * qp.hessian @ x + qp.gradient))
    return result._replace(x=x, objective=objective, multipliers=multipliers)


def _is_dense(problem: Problem, size: int) -> bool:
    """Each row and bound that is active at the answer costs DAQP a change of its factor."""
    rows = min(problem.row_count, problem.kkt_nonzeros(size))
    by_daqp = work.dense_qp(size, rows) + work.active_set_changes(size, rows, 4 * min(size, rows))
    return by_daqp <= work.cone_program(size + rows + 1, problem.kkt_nonzeros(size))
