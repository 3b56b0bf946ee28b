"""What a solve found, and who hears of it on the way."""

from dataclasses import dataclass, field
from typing import NamedTuple

from pyomo_cc.algorithms.proof.contradictions import Contradiction
from pyomo_cc.algorithms.salm.algorithm import Iterate
from pyomo_cc.algorithms.termination import Termination
from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.reductions.prepared import Prepared


class History(NamedTuple):
    """SALM's iterates, and the problem that they belong to."""

    iterates: tuple[Iterate, ...] = ()
    prepared: Prepared | None = None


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
    multipliers: Vector | None = None
    """Of the rows, as the subsolver found them."""
    history: History = field(default_factory=History)

    def beats(self, other: "Solution", margin: float = 0.0) -> bool:
        if self.objective is None or other.objective is None:
            return self.objective is not None
        return self.objective < other.objective - margin * abs(other.objective)

    @property
    def is_final(self) -> bool:
        """No further search can change the answer."""
        return bool(self.proof or self.contradiction) or self.termination is Termination.UNBOUNDED


class Observer:
    """Hears of progress. This one ignores it."""

    def note(self, text: str) -> None:
        pass

    def iterate(self, iterate: Iterate, objective: float) -> None:
        pass

    def found(self, source: str, objective: float | None, best: float | None) -> None:
        pass
