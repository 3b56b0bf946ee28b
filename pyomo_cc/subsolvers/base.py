"""What all subsolvers share: their result, and the view of a problem they take."""

from __future__ import annotations

from collections.abc import Sequence
from enum import Enum, auto
from typing import Any, NamedTuple, Protocol

import numpy as np

from pyomo_cc.functions.tape import Algebra
from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.matrices import Indices, Vector, totals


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
