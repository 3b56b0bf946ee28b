"""What a solve found, and who hears of it on the way."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pyomo_cc.algorithms.bound import PROVEN, Bound
from pyomo_cc.algorithms.domain.contradictions import Contradiction
from pyomo_cc.algorithms.salm.algorithm import Iterate
from pyomo_cc.algorithms.shortlist import BySupport
from pyomo_cc.algorithms.termination import Termination
from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.problem.problem import Problem
from pyomo_cc.reductions.prepared import Prepared


class History(NamedTuple):
    """SALM's iterates, and the problem that they belong to."""

    iterates: tuple[Iterate, ...] = ()
    prepared: Prepared | None = None


class Agreement(NamedTuple):
    """Of the starts that owe nothing to each other, how many came within 0.1% of the best."""

    agreeing: int
    starts: int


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
        """``x`` is a global optimum."""
        return self.meets_bound and self.runaway is None and self.bound.proves_list

    @property
    def is_final(self) -> bool:
        """No further search can change the answer."""
        return (self.meets_bound and self.bound.proves_list) or self.termination in (
            Termination.INFEASIBLE,
            Termination.UNBOUNDED,
        )


class Observer:
    """Hears of progress. This one ignores it."""

    def note(self, text: str) -> None:
        pass

    def routed(self, route: str, is_convex: bool | None, nonconvex: int = 0) -> None:
        """None if convexity was not looked at. ``nonconvex`` is the function that lacks it."""

    def iterate(self, iterate: Iterate, objective: float) -> None:
        pass

    def found(self, source: str, objective: float | None, best: float | None) -> None:
        pass

    def bounded(self, best: float, bound: float, nodes: int, waiting: int | None) -> None:
        pass
