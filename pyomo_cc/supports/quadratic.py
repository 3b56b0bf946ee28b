"""A fast way to solve a quadratic program on many supports.

The problem ``min x'Hx/2 + g'x`` subject to ``row_lower <= Ax <= row_upper`` is stored once. Its
restriction to a support is a slice of that data, so no function needs to be evaluated.
"""

import copy

import numpy as np

from pyomo_cc.numerics import work
from pyomo_cc.numerics.matrices import (
    STORED_CELLS,
    Indices,
    Matrix,
    RowCache,
    Vector,
    compact,
    dense,
    is_dense,
)
from pyomo_cc.numerics.tolerances import FEASIBILITY, ROUNDING
from pyomo_cc.numerics.work import Work
from pyomo_cc.problem.problem import Problem
from pyomo_cc.subsolvers.base import Result, Status
from pyomo_cc.subsolvers.qp import QuadraticProgram, cholesky, solve_qp

# Up to this many constraints are faster as a dense matrix, however sparse they are.
_FEW_ROWS = 50
# A proximal term of this relative weight makes a singular QP strictly convex, and hardly changes
# it. The second constant is added to the curvatures that the weight multiplies.
_PROXIMAL_WEIGHT, _LEAST_CURVATURE = 1e-7, 1e-2
# The cache is used if it can hold this many times the rows that are asked for.
_SPARE_ROWS = 2


class QuadraticData:
    """The matrices of a quadratic program.

    Rows of the Hessian are computed when they are first needed, and kept in a cache of limited
    size.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        origin = problem.functions.at(np.zeros(problem.size))
        self.hessian = origin.hessian(np.eye(1, problem.functions.count)[0])
        self.diagonal = self.hessian.diagonal()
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
        """Return whether the problem is a QP whose restrictions a dense solver handles best."""
        return problem.is_quadratic_program and _is_dense(problem, problem.permanent_count)

    def fork(self) -> "QuadraticData":
        """Return a copy with an empty cache, or this object if the whole Hessian is stored.

        The rounding of cached rows depends on which were computed together. A shared cache would
        therefore make one start depend on the others.
        """
        if self._complete:
            return self
        forked = copy.copy(self)
        forked._cache = RowCache(len(self.gradient), forked._form_rows)
        return forked

    def _keeps(self, count: int) -> bool:
        """Return whether so many rows fit in the cache, with room for neighbouring supports."""
        return self._complete or _SPARE_ROWS * count * len(self.gradient) <= STORED_CELLS

    def _form_rows(self, columns: Indices) -> Vector:
        return dense(self.hessian.block(columns))

    def hessian_block(self, rows: Indices, columns: Indices) -> Matrix:
        """Return these rows and columns of the objective's Hessian."""
        if self._keeps(len(rows)):
            return self._cache.block(rows, columns)
        return self.hessian.block(rows, columns)

    def slopes(self, x: Vector) -> Vector:
        """Return the gradient of the objective at ``x``."""
        if self._keeps(len(nonzero := np.flatnonzero(x))):
            return self.gradient + x[nonzero] @ self._cache.rows(nonzero)
        return self.gradient + self.hessian.times(x)

    def solve(
        self,
        columns: Indices,
        lower: Vector,
        upper: Vector,
        start: Vector,
        cutoff: float,
        spent: Work,
    ) -> Result | None:
        """Solve the QP over these columns and within these bounds, with all other variables zero.

        Return a result if the QP is strictly convex and solved accurately, is infeasible, or cannot
        get below ``cutoff``. Otherwise return None, and the caller must use a general solver. The
        work is added to ``spent``.
        """
        if not _is_dense(self._problem, len(columns)):
            return None
        qp = self._restrict(columns, lower, upper)
        factor = cholesky(qp.hessian)
        is_exact = factor is not None
        if not is_exact and cutoff < np.inf:
            proximal = _PROXIMAL_WEIGHT * (qp.hessian.diagonal() + _LEAST_CURVATURE)
            qp = qp._replace(
                hessian=qp.hessian + np.diag(proximal), gradient=qp.gradient - proximal * start
            )
            factor = cholesky(qp.hessian)
        if factor is None:
            return None
        result = solve_qp(qp, factor)
        spent.add(work.stored_qp(is_singular=not is_exact) + result.work)
        if result.status is not Status.SOLVED:
            return result if result.status is Status.INFEASIBLE else None
        objective = result.objective + self.constant
        # In this expanded form, the objective of a close fit is a small difference of large terms.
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


def _is_dense(problem: Problem, size: int) -> bool:
    """Return whether DAQP should be faster than the sparse solver on so many variables.

    Each constraint and bound that is active at the solution costs DAQP an update of its factor.
    """
    rows = min(problem.row_count, problem.kkt_nonzeros(size))
    by_daqp = work.dense_qp(size, rows) + work.active_set_changes(size, rows, 4 * min(size, rows))
    return by_daqp <= work.cone_program(size + rows + 1, problem.kkt_nonzeros(size))
