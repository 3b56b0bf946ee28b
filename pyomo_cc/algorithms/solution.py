"""What a solve found, and why it stopped."""

from dataclasses import dataclass
from enum import Enum, auto

from pyomo_cc.algorithms.contradictions import Contradiction
from pyomo_cc.algorithms.salm import Iterate
from pyomo_cc.problem.matrices import Vector


class Termination(Enum):
    CONVERGED = auto()
    NOT_CONVERGED = auto()
    """The point is feasible, but its last local solve did not converge."""
    ITERATION_LIMIT = auto()
    TIME_LIMIT = auto()
    INTERRUPTED = auto()
    NO_FEASIBLE_POINT = auto()
    """None was found, which proves nothing."""
    INFEASIBLE = auto()
    """Proven."""
    UNBOUNDED = auto()


@dataclass(frozen=True, eq=False)
class Solution:
    """Points and the objective are those of the original problem; ``history`` is not."""

    termination: Termination
    x: Vector | None = None
    """Feasible, if there is one."""
    objective: float | None = None
    proof: str | None = None
    """Why ``x`` is a global optimum, if that is shown."""
    contradiction: Contradiction | None = None
    nearest: Vector | None = None
    """Without a feasible point: the least infeasible one."""
    history: tuple[Iterate, ...] = ()

    def beats(self, other: "Solution") -> bool:
        if self.objective is None or other.objective is None:
            return self.objective is not None
        return self.objective < other.objective


class Observer:
    """Hears of progress. This one ignores it."""

    def note(self, text: str) -> None:
        pass

    def iterate(self, iterate: Iterate, objective: float) -> None:
        pass

    def found(self, source: str, objective: float | None, best: float | None) -> None:
        pass
