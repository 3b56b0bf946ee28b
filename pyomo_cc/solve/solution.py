"""Why a solve stopped. What kind of point it found is a separate question.

What a solve found, and who hears of it on the way.
"""

from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.presolve.presolved import PresolvedProblem
from pyomo_cc.problem.problem import Problem
from pyomo_cc.run.bound import PROVEN, Bound
from pyomo_cc.run.pool import BySupport
from pyomo_cc.run.statistics import Agreement
from pyomo_cc.salm.algorithm import Iterate
from pyomo_cc.solve.contradictions import Contradiction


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


class History(NamedTuple):
    """SALM's iterates, and the problem that they belong to."""

    iterates: tuple[Iterate, ...] = ()
    presolved: PresolvedProblem | None = None


class Runaway(NamedTuple):
    """The objective keeps improving as a variable grows, towards a value that it never has."""

    column: int
    is_certain: bool
    """The bound shows that no other support attains a better value."""
    direction: Vector | None = None
    """Moving back by up to this vector keeps the point's support."""


@dataclass(frozen=True, eq=False)
class Solution:
    """Points and the objective are those of the original problem; ``history`` is not."""

    termination: Termination
    x: Vector | None = None
    """Feasible, if there is one."""
    objective: float | None = None
    bound: Bound = field(default_factory=Bound)
    contradiction: Contradiction | None = None
    nearest: Vector | None = None
    """Without a feasible point: the least infeasible one."""
    multipliers: Vector | None = None
    """Of the rows, as the subsolver found them."""
    history: History = field(default_factory=History)
    agreement: Agreement | None = None
    runaway: Runaway | None = None
    diverged: int | None = None
    """A variable that grew for as long as the solver followed it, with no ray to show why."""
    runners_up: tuple["Solution", ...] = ()

    def beats(self, other: "Solution", margin: float = 0.0) -> bool:
        if self.objective is None or other.objective is None:
            return self.objective is not None
        return self.objective < other.objective - margin * abs(other.objective)

    def followed_by(
        self, others: list["Solution"], problem: Problem, length: int
    ) -> tuple["Solution", ...]:
        """The best of them, less those that only add entries to a better one."""
        supports, kept = BySupport[Solution](), []
        for solution in (self, *sorted(others, key=lambda other: other.objective or 0.0)):
            if solution.x is not None:
                support = frozenset(np.flatnonzero(problem.entries.sizes(solution.x)).tolist())
                if not supports.subsets_of(support):
                    supports.add(support, solution)
                    kept.append(solution)
        return tuple(kept[1:length])

    def with_bound_of(self, other: "Solution") -> "Solution":
        """``other`` solves the same problem, or a relaxation of it."""
        bound = other.bound
        if not other.meets_bound:  # what was a negligible gap beside that point need not be here
            resolution = min(bound.resolution, PROVEN * abs(self.objective or 0.0))
            bound = replace(bound, resolution=resolution)
        return replace(self, bound=bound)

    @property
    def meets_bound(self) -> bool:
        return self.bound.proves(self.objective)

    @property
    def is_proven(self) -> bool:
        """Whether ``x`` is a global optimum, and the runners-up, if any, are the next best.

        This is the one place where that is decided. The results and their message both read it.
        """
        is_attained = self.termination is Termination.CONVERGED and self.runaway is None
        return is_attained and self.meets_bound and self.bound.proves_list

    @property
    def is_final(self) -> bool:
        """No further search can change the answer."""
        return (self.meets_bound and self.bound.proves_list) or self.termination in (
            Termination.INFEASIBLE,
            Termination.UNBOUNDED,
        )
