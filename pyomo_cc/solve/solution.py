"""What a solve found, why it stopped, and what it claims."""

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
    """Why a solve stopped. What kind of point it found is a separate question."""

    CONVERGED = auto()
    NOT_CONVERGED = auto()
    """The point is feasible, but its last local solve did not converge."""
    ITERATION_LIMIT = auto()
    TIME_LIMIT = auto()
    INTERRUPTED = auto()
    NO_FEASIBLE_POINT = auto()
    """None was found, which proves nothing."""
    INFEASIBLE = auto()
    """It is proven that no point is feasible."""
    UNBOUNDED = auto()


class History(NamedTuple):
    """SALM's iterates, and the scaled problem that they belong to."""

    iterates: tuple[Iterate, ...] = ()
    presolved: PresolvedProblem | None = None


class Runaway(NamedTuple):
    """Says that the objective improves towards an unattained value as this variable grows."""

    column: int
    is_certain: bool
    """Whether the bound shows that no other support attains a better value."""
    direction: Vector | None = None
    """Moving back by up to this vector keeps the point's support."""


@dataclass(frozen=True, eq=False)
class Solution:
    """The outcome of a solve. All but ``history`` is in the terms of the original problem."""

    termination: Termination
    x: Vector | None = None
    """The best feasible point, or None."""
    objective: float | None = None
    bound: Bound = field(default_factory=Bound)
    contradiction: Contradiction | None = None
    nearest: Vector | None = None
    """The least infeasible point, if no feasible one was found."""
    multipliers: Vector | None = None
    """The multipliers of the rows, as the subsolver found them."""
    history: History = field(default_factory=History)
    agreement: Agreement | None = None
    runaway: Runaway | None = None
    diverged: int | None = None
    """A variable that grew for as long as the solver followed it, with no ray to show why."""
    is_support_fixed: bool = False
    """Whether the limits leave no choice of support."""
    runners_up: tuple["Solution", ...] = ()

    def beats(self, other: "Solution", margin: float = 0.0) -> bool:
        """Return whether this has a point that beats the other's by this relative margin."""
        if self.objective is None or other.objective is None:
            return self.objective is not None
        return self.objective < other.objective - margin * abs(other.objective)

    def followed_by(
        self, others: list["Solution"], problem: Problem, length: int
    ) -> tuple["Solution", ...]:
        """Return the runners-up to this solution in a list of this length, chosen from ``others``.

        A solution is left out if its support contains that of a better one.
        """
        supports, kept = BySupport[Solution](), []
        for solution in (self, *sorted(others, key=lambda other: other.objective or 0.0)):
            if solution.x is not None:
                support = frozenset(np.flatnonzero(problem.entries.sizes(solution.x)).tolist())
                if not supports.subsets_of(support):
                    supports.add(support, solution)
                    kept.append(solution)
        return tuple(kept[1:length])

    def with_bound_of(self, other: "Solution") -> "Solution":
        """Return this solution with the bound of another, of the same problem or a relaxation."""
        bound = other.bound
        if not other.meets_bound:  # what was a negligible gap beside that point need not be here
            resolution = min(bound.resolution, PROVEN * abs(self.objective or 0.0))
            bound = replace(bound, resolution=resolution)
        return replace(self, bound=bound)

    @property
    def meets_bound(self) -> bool:
        """Whether the bound is near enough to the objective to show that no point is better."""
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
        """Whether the answer is settled, so that no further search could change it."""
        return (self.meets_bound and self.bound.proves_list) or self.termination in (
            Termination.INFEASIBLE,
            Termination.UNBOUNDED,
        )
