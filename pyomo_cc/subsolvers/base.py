"""What all subsolvers share: their result, their clock, and the view of a problem they take."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Sequence
from enum import Enum, auto
from typing import Any, NamedTuple, Protocol

from pyomo_cc.problem.matrices import Indices, Vector
from pyomo_cc.problem.tape import Algebra


class Status(Enum):
    SOLVED = auto()
    INFEASIBLE = auto()
    """Locally, which for a convex problem is a proof."""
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
    """Microseconds, estimated from sizes and counts so that it is the same in every run."""


class Tolerance(NamedTuple):
    error: float
    complementarity: float
    iterations: int = 500


class Clock:
    """Says when to stop: at a deadline, or on an interrupt."""

    def __init__(self, seconds: float | None = None) -> None:
        # Wall time rather than a monotonic clock, so that it means the same on a worker.
        self.deadline = math.inf if seconds is None else time.time() + seconds
        self.interrupt = threading.Event()

    @property
    def remaining(self) -> float:
        return self.deadline - time.time()

    def expired(self) -> bool:
        return self.interrupt.is_set() or time.time() >= self.deadline

    def share(self, fraction: float, grace: float = 0.0) -> Clock:
        """A clock for this fraction of the remaining time, plus some seconds."""
        part = Clock(max(self.remaining, 0.0) * fraction + grace)
        part.interrupt = self.interrupt
        return part

    def __getstate__(self) -> dict[str, float]:
        return {"deadline": self.deadline}

    def __setstate__(self, state: dict[str, float]) -> None:
        self.deadline, self.interrupt = state["deadline"], threading.Event()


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

    def values(self, x: Vector) -> Vector: ...

    def jacobian(self, x: Vector) -> Vector: ...

    def hessian(self, x: Vector, weights: Vector) -> Vector: ...

    def expressions(self, variables: Sequence[Any], algebra: Algebra) -> list[Any]:
        """The functions in terms of someone else's variables."""


class NlpSolver(Protocol):
    def solve(
        self, program: Program, start: Vector, tolerance: Tolerance, clock: Clock
    ) -> Result: ...
