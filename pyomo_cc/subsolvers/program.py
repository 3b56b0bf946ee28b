"""A Problem, without its limits, as a Program."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_cc.functions.evaluation import Evaluation
from pyomo_cc.functions.tape import Algebra
from pyomo_cc.numerics.matrices import Matrix, Vector, pick, triplets
from pyomo_cc.problem.problem import Problem


class ProblemProgram:
    def __init__(self, problem: Problem) -> None:
        self.functions = functions = problem.functions
        self.lower, self.upper = problem.lower, problem.upper
        self.row_lower, self.row_upper = problem.row_lower, problem.row_upper
        self._sparse = sparse = functions.sparse_derivatives
        self.layout: object | None = sparse
        if sparse:
            self.jacobian_positions = sparse.jacobian_positions
            self.hessian_positions = sparse.hessian_positions
        else:
            self.jacobian_positions = triplets(functions.jacobian_pattern)[:2]
            self.hessian_positions = triplets(sp.triu(functions.hessian_pattern))[:2]
        # A variable that is fixed at zero may have no derivative there, and needs none.
        fixed = problem.lower == problem.upper
        self._moves = ~fixed[self.jacobian_positions[1]]
        self._bends = ~(fixed[self.hessian_positions[0]] | fixed[self.hessian_positions[1]])
        self._last: Evaluation | None = None
        self._constant_hessian: Vector | None = None
        if problem.is_quadratic_program:
            only_objective = np.eye(1, functions.count)[0]
            self._constant_hessian = self.hessian(np.zeros(problem.size), only_objective)

    def _at(self, x: Vector) -> Evaluation:
        last = self._last
        if last is None or not (last.x == x).all():
            last = self._last = self.functions.at(x.copy())
        return last

    def values(self, x: Vector) -> Vector:
        return self._at(x).values

    def jacobian(self, x: Vector) -> Vector:
        if self._sparse:
            return np.where(self._moves, self._sparse.jacobian(self._at(x)), 0.0)
        return np.where(self._moves, pick(self._at(x).jacobian, *self.jacobian_positions), 0.0)

    def hessian(self, x: Vector, weights: Vector) -> Vector:
        if self._constant_hessian is not None:
            return weights[0] * self._constant_hessian
        if self._sparse:
            entries = self._sparse.hessian(self._at(x), weights)
        else:
            entries = pick(self._at(x).hessian(weights).block(), *self.hessian_positions)
        return np.where(self._bends, entries, 0.0)

    def expressions(self, variables: Sequence[Any], algebra: Algebra) -> list[Any]:
        functions = self.functions
        forms = _affine(functions.forms, functions.offsets, variables, algebra)
        rows = _affine(functions.linear, functions.constants, variables, algebra)
        for row, left, right, weight in zip(
            *(part.tolist() for part in functions.products), strict=True
        ):
            product = forms[left] ** 2 if left == right else forms[left] * forms[right]
            rows[row] = rows[row] + weight * product
        for outer, inputs, targets, weights in functions.stages:
            basis = forms + rows[functions.count :]
            outputs = outer.tape.replay([basis[source] for source in inputs], algebra)
            for row, weight, output in zip(targets, weights.tolist(), outputs, strict=True):
                rows[row] = rows[row] + weight * output
        return rows[: functions.count]


def _affine(
    matrix: Matrix, constants: Vector, variables: Sequence[Any], algebra: Algebra
) -> list[Any]:
    rows = sp.csr_array(matrix)
    spans = map(slice, rows.indptr[:-1], rows.indptr[1:])
    return [
        algebra["sum"](
            [variables[j] for j in rows.indices[span]], rows.data[span].tolist(), constant
        )
        for span, constant in zip(spans, constants.tolist(), strict=True)
    ]
