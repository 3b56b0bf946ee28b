"""A quadratic program's data, from which any restriction is cut without evaluating anything."""

import copy

import numpy as np

from pyomo_cc.numerics.matrices import Indices, Matrix, Vector, compact, dense, is_dense
from pyomo_cc.problem.problem import Problem
from pyomo_cc.subsolvers.qp import QuadraticProgram

_STORED_CELLS = 2_000_000


class QuadraticData:
    """Rows of the Hessian are formed when they are first needed, and a bounded number is kept."""

    def __init__(self, problem: Problem) -> None:
        origin = problem.functions.at(np.zeros(problem.size))
        self._hessian = origin.hessian(np.eye(1, problem.functions.count)[0])
        self.diagonal = self._hessian.diagonal()
        self.constant = float(origin.values[0])
        self.gradient: Vector = dense(origin.jacobian[:1])[0]
        rows = origin.jacobian[1:]
        self.rows: Matrix = dense(rows) if problem.row_count <= 50 else compact(rows)
        self._row_lower = problem.row_lower - origin.values[1:]
        self._row_upper = problem.row_upper - origin.values[1:]
        self._forget(0)
        forms = problem.functions.forms
        self._complete = is_dense(forms) and problem.size**2 <= min(3 * forms.size, _STORED_CELLS)
        if self._complete:
            self._load(np.arange(problem.size))

    def fresh(self) -> "QuadraticData":
        """A copy that has no rows yet, as their rounding depends on how they were batched."""
        if self._complete:
            return self
        twin = copy.copy(self)
        twin._forget(0)
        return twin

    def affords(self, count: int) -> bool:
        """Whether this many rows of the Hessian are few enough to keep."""
        return count * len(self.gradient) <= _STORED_CELLS

    def _forget(self, capacity: int) -> None:
        size = len(self.gradient)
        self._table, self._used = np.empty((capacity, size)), 0
        self._slots = np.full(size, -1, dtype=np.intp)

    def _load(self, columns: Indices) -> Indices:
        """Make these rows available, and say where they are."""
        slots = self._slots[columns]
        if slots.min(initial=0) >= 0:
            return slots
        size, missing = len(self._slots), columns[slots < 0]
        if self._used + len(missing) > len(self._table):
            self._forget(min(size, max(_STORED_CELLS // size, 2 * len(columns))))
            missing = columns
        self._slots[missing] = self._used + np.arange(len(missing))
        self._table[self._slots[missing]] = dense(self._hessian.block(missing))
        self._used += len(missing)
        return self._slots[columns]

    def hessian_rows(self, columns: Indices) -> Vector:
        slots = self._load(columns)
        return self._table[slots]

    def restrict(self, columns: Indices, lower: Vector, upper: Vector) -> QuadraticProgram:
        slots = self._load(columns)
        return QuadraticProgram(
            self._table[slots[:, None], columns],
            self.gradient[columns],
            dense(self.rows[:, columns]),
            self._row_lower,
            self._row_upper,
            lower,
            upper,
        )
