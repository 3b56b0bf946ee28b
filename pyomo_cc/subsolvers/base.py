"""What all subsolvers share: their result, and the view of a problem they take.

Counts the calls of DAQP, HiGHS, Clarabel, Ipopt and the user's solver, for each thread.

A Problem, without its limits, as a Program.
"""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple, ParamSpec, Protocol, TypeVar

import numpy as np
import scipy.sparse as sp

from pyomo_cc.functions.evaluation import Evaluation
from pyomo_cc.functions.tape import Algebra
from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.matrices import Indices, Matrix, Vector, pick, totals, triplets
from pyomo_cc.problem.problem import Problem


class Status(Enum):
    SOLVED = auto()
    INFEASIBLE = auto()
    """By the subsolver's word, which proves nothing."""
    UNBOUNDED = auto()
    CUT_OFF = auto()
    """Given up, because it would not beat the cutoff."""
    FAILED = auto()


class Result(NamedTuple):
    status: Status
    x: Vector
    objective: float
    multipliers: Vector
    """Of the rows."""
    work: float = 0.0
    ray: Vector | None = None
    """If unbounded: the direction from ``x`` along which the objective falls without limit."""


class Tolerance(NamedTuple):
    error: float
    complementarity: float
    iterations: int = 500


class Program(Protocol):
    """A smooth problem as an NLP solver wants it. Function zero is the objective."""

    lower: Vector
    upper: Vector
    row_lower: Vector
    row_upper: Vector
    jacobian_positions: tuple[Indices, Indices]
    """Of all functions, the objective included. Positions may repeat, and then add up."""
    hessian_positions: tuple[Indices, Indices]
    """In the upper triangle, likewise."""
    layout: object | None
    """Programs that share this have the same positions, so one solver serves them all."""

    def values(self, x: Vector) -> Vector: ...

    def jacobian(self, x: Vector) -> Vector: ...

    def hessian(self, x: Vector, weights: Vector) -> Vector: ...

    def expressions(self, variables: Sequence[Any], algebra: Algebra) -> list[Any]:
        """The functions in terms of someone else's variables."""


class NlpSolver(Protocol):
    def solve(
        self,
        program: Program,
        start: Vector,
        tolerance: Tolerance | None,
        clock: Clock,
        multipliers: Vector | None = None,
    ) -> Result:
        """Without a tolerance, the solver keeps all its defaults.

        ``multipliers`` say that the start is the answer of a similar program.
        """


def lagrangian_slopes(program: Program, x: Vector, multipliers: Vector) -> Vector:
    rows, columns = program.jacobian_positions
    return totals(columns, np.r_[1.0, multipliers][rows] * program.jacobian(x), len(x))


_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class _Calls(threading.local):
    count = 0


CALLS = _Calls()


def counted(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    @functools.wraps(function)
    def call(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        CALLS.count += 1
        return function(*arguments, **keywords)

    return call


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
