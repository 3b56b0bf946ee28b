"""What all subsolvers share: their result, their view of a problem, and the count of calls."""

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
    """How a subsolver ended."""

    SOLVED = auto()
    INFEASIBLE = auto()
    """The subsolver reports infeasibility, which is not a proof."""
    UNBOUNDED = auto()
    CUT_OFF = auto()
    """The solve was abandoned because its objective would not get below the cutoff."""
    FAILED = auto()


class Result(NamedTuple):
    """A subsolver's answer, with the work that it took."""

    status: Status
    x: Vector
    objective: float
    multipliers: Vector
    """The multipliers of the rows: positive at an upper bound, and negative at a lower one."""
    work: float = 0.0
    ray: Vector | None = None
    """If unbounded, the direction from ``x`` along which the objective falls without limit."""


class Tolerance(NamedTuple):
    """The stopping rule of an NLP solver: two tolerances and a limit on iterations."""

    error: float
    complementarity: float
    iterations: int = 500


class Program(Protocol):
    """A smooth problem in the form that an NLP solver needs. Function zero is the objective."""

    lower: Vector
    upper: Vector
    row_lower: Vector
    row_upper: Vector
    jacobian_positions: tuple[Indices, Indices]
    """The rows and columns of the Jacobian's entries, with the objective as row zero.

    Entries at a repeated position add up.
    """
    hessian_positions: tuple[Indices, Indices]
    """The same for the upper triangle of the Hessian."""
    layout: object | None
    """Programs with the same layout have the same positions, so they can share a built solver."""

    def values(self, x: Vector) -> Vector:
        """Return the values of the objective and the rows."""

    def jacobian(self, x: Vector) -> Vector:
        """Return the Jacobian's entries, in the order of ``jacobian_positions``."""

    def hessian(self, x: Vector, weights: Vector) -> Vector:
        """Return the Hessian of the weighted sum of functions, at ``hessian_positions``."""

    def expressions(self, variables: Sequence[Any], algebra: Algebra) -> list[Any]:
        """Return the functions as expressions in these variables, built by ``algebra``."""


class NlpSolver(Protocol):
    """A local solver of smooth problems: the bundled Ipopt, or a solver that the user names."""

    def solve(
        self,
        program: Program,
        start: Vector,
        tolerance: Tolerance | None,
        clock: Clock,
        multipliers: Vector | None = None,
    ) -> Result:
        """Solve the program locally from ``start``, and return the last point with its status.

        Without a tolerance, the solver keeps all its defaults. Pass ``multipliers`` for a warm
        start, when ``start`` is the answer to a similar program.
        """


def lagrangian_gradient(program: Program, x: Vector, multipliers: Vector) -> Vector:
    """Return the gradient of the Lagrangian at ``x``, given the multipliers of the rows."""
    rows, columns = program.jacobian_positions
    return totals(columns, np.r_[1.0, multipliers][rows] * program.jacobian(x), len(x))


_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class _Calls(threading.local):
    count = 0


CALLS = _Calls()
"""The number of calls of DAQP, HiGHS, Clarabel, Ipopt and the user's solver on this thread."""


def counted(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Decorate a subsolver so that each call of it adds one to `CALLS`."""

    @functools.wraps(function)
    def call(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        CALLS.count += 1
        return function(*arguments, **keywords)

    return call


class ProblemProgram:
    """A `Problem` without its cardinality limits, as a `Program`. See there for the methods."""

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
        self._in_free_column = ~fixed[self.jacobian_positions[1]]
        self._in_free_pair = ~(fixed[self.hessian_positions[0]] | fixed[self.hessian_positions[1]])
        self._last: Evaluation | None = None
        self._constant_hessian: Vector | None = None
        if problem.is_quadratic_program:
            only_objective = np.eye(1, functions.count)[0]
            self._constant_hessian = self.hessian(np.zeros(problem.size), only_objective)

    def _at(self, x: Vector) -> Evaluation:
        """Return the evaluation at ``x``, reusing the last one if the point is the same."""
        last = self._last
        if last is None or not (last.x == x).all():
            last = self._last = self.functions.at(x.copy())
        return last

    def values(self, x: Vector) -> Vector:
        return self._at(x).values

    def jacobian(self, x: Vector) -> Vector:
        if self._sparse:
            return np.where(self._in_free_column, self._sparse.jacobian(self._at(x)), 0.0)
        return np.where(
            self._in_free_column, pick(self._at(x).jacobian, *self.jacobian_positions), 0.0
        )

    def hessian(self, x: Vector, weights: Vector) -> Vector:
        if self._constant_hessian is not None:
            return weights[0] * self._constant_hessian
        if self._sparse:
            entries = self._sparse.hessian(self._at(x), weights)
        else:
            entries = pick(self._at(x).hessian(weights).block(), *self.hessian_positions)
        return np.where(self._in_free_pair, entries, 0.0)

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
    """Return each row of ``matrix @ variables + constants`` as an expression."""
    rows = sp.csr_array(matrix)
    spans = map(slice, rows.indptr[:-1], rows.indptr[1:])
    return [
        algebra["sum"](
            [variables[j] for j in rows.indices[span]], rows.data[span].tolist(), constant
        )
        for span, constant in zip(spans, constants.tolist(), strict=True)
    ]
