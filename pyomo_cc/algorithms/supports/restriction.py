"""The best point on a given support: problem (2), with the magnitudes of its entries."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_cc.algorithms.supports.quadratic import QuadraticData
from pyomo_cc.algorithms.supports.screening import RowScreen
from pyomo_cc.algorithms.supports.switches import Support, Switches
from pyomo_cc.numerics import work
from pyomo_cc.numerics.matrices import Indices, Vector
from pyomo_cc.numerics.tolerances import ACCURACY, ROUNDING
from pyomo_cc.numerics.work import Work
from pyomo_cc.problem.problem import Problem
from pyomo_cc.reductions.reduction import spread
from pyomo_cc.subsolvers.base import Result, Status
from pyomo_cc.subsolvers.ipopt import Ipopt
from pyomo_cc.subsolvers.smooth import SmoothSolver, least_violation, suits_sqp

# Branching on signs and members: a dive and a few alternatives, or as good as all of them.
_SPARE_NODES, _NODES_PER_CHOICE, _MOST_NODES = 6, 3, 5000


class Candidate(NamedTuple):
    """A feasible point, and what it took to hold it on its support."""

    objective: float
    x: Vector
    support: Support
    columns: Indices
    """The variables that were free, with their bounds in ``lower`` and ``upper``."""
    lower: Vector
    upper: Vector
    multipliers: Vector
    converged: bool
    path: tuple[Vector, ...] = ()
    """If the objective is minus infinity: the points along which it keeps falling."""

    @property
    def is_unbounded(self) -> bool:
        return self.objective == -np.inf

    def beats(self, other: Candidate | None) -> bool:
        return other is None or self.objective < other.threshold

    @property
    def threshold(self) -> float:
        """An objective must be below this to be better by more than the subsolvers' error."""
        return self.objective - ACCURACY * (abs(self.objective) + ACCURACY)


class Restrictions:
    def __init__(
        self, problem: Problem, switches: Switches, solver: SmoothSolver, work: Work | None = None
    ) -> None:
        self.problem, self.switches, self.solver = problem, switches, solver
        self.work = work or Work()
        self.quadratic = QuadraticData(problem) if QuadraticData.suits(problem) else None
        self._softened: dict[float, Restrictions] = {}
        # A least-violation problem has slack columns, which the switches do not know of.
        self._slacks = np.arange(len(switches.lower), problem.size)
        self.lower = np.r_[switches.lower, problem.lower[self._slacks]]
        self.upper = np.r_[switches.upper, problem.upper[self._slacks]]
        self.screen = RowScreen(problem, switches, self.lower, self.upper)

    @cached_property
    def _keeps_all_columns(self) -> bool:
        """With the zeros as bounds, one Ipopt serves every support. It needs few to be counted."""
        problem = self.problem
        if not problem.is_mostly_uncounted or not isinstance(self.solver.nlp, Ipopt):
            return False
        return not suits_sqp(problem.restrict(np.flatnonzero(~problem.counted)))

    @property
    def is_soft(self) -> bool:
        """The constraints are penalties."""
        return len(self._slacks) > 0

    def fork(self, solver: SmoothSolver | None = None) -> Restrictions:
        """A copy that shares nothing that changes, and counts its own work."""
        return self._copy(solver or self.solver, Work())

    def _copy(self, solver: SmoothSolver, work: Work) -> Restrictions:
        twin = copy.copy(self)
        twin.solver, twin.work = solver, work
        twin.quadratic = self.quadratic and self.quadratic.fork()
        twin._softened = {key: soft._copy(solver, work) for key, soft in self._softened.items()}
        return twin

    def softened(self, objective_weight: float) -> Restrictions:
        """The same supports, for the squared violation plus this much of the objective.

        Its work counts as ours.
        """
        if objective_weight not in self._softened:
            problem = least_violation(self.problem, objective_weight)
            soft = Restrictions(problem, self.switches, self.solver, self.work)
            self._softened[objective_weight] = soft
        return self._softened[objective_weight]

    def solve(
        self,
        support: Support,
        start: Vector,
        multipliers: Vector | None = None,
        *,
        cutoff: float = np.inf,
        exhaustive: bool = False,
    ) -> Candidate | None:
        """None if no feasible point below the cutoff was found.

        Where a magnitude leaves a choice of sign or member, this branches on it: through all
        choices if ``exhaustive``, and otherwise through the likeliest.
        """
        if cutoff == np.inf and not self.screen.allows(support):
            self.work.add(work.SCREENING)
            return None
        columns = self.free_columns(support)
        sided = []
        if self.switches.needs_side:
            sided = sorted(self.switches.entries_on(support) & self.switches.needs_side)
        nodes_left = _MOST_NODES if exhaustive else _SPARE_NODES + _NODES_PER_CHOICE * len(sided)
        pending = [(self.lower[columns], self.upper[columns], start[columns])]
        best, bound = None, cutoff
        while pending and nodes_left and not (best and self.solver.clock.expired()):
            nodes_left -= 1
            lower, upper, guess = pending.pop()
            result = self.solve_columns(columns, lower, upper, guess, multipliers, cutoff)
            if result is None or result.objective >= bound:
                continue
            x = spread(result.x, columns, self.problem.size)
            entry = self._short_entry(sided, x, result.status, columns, lower, upper)
            if entry is not None:
                guess = guess if result.status is Status.UNBOUNDED else result.x
                pending += self._sides(entry, x, columns, lower, upper, guess)
            elif found := self.candidate(result, columns, lower, upper):
                best, bound = found, found.threshold
        return best

    def candidate(
        self, result: Result, columns: Indices, lower: Vector, upper: Vector
    ) -> Candidate | None:
        """From a result over these columns, which keeps the limits."""
        if result.status is Status.UNBOUNDED and self.is_soft:
            return None  # a penalty that the objective outruns says nothing of the problem
        x, solved = spread(result.x, columns, self.problem.size), result.status is Status.SOLVED
        path = tuple(spread(point, columns, self.problem.size) for point in result.path)
        support = self.switches.nonzero(x[: len(self.switches.lower)])
        return Candidate(
            result.objective, x, support, columns, lower, upper, result.multipliers, solved, path
        )

    def free_columns(self, support: Support) -> Indices:
        columns = self.switches.free_columns(support)
        return np.concatenate([columns, self._slacks]) if self.is_soft else columns

    def solve_columns(
        self,
        columns: Indices,
        lower: Vector,
        upper: Vector,
        start: Vector,
        multipliers: Vector | None = None,
        cutoff: float = np.inf,
    ) -> Result | None:
        """A feasible point over these variables, or the news that there is no lowest one."""
        result = None
        if self.quadratic and len(columns):
            result = self.quadratic.solve(columns, lower, upper, start, cutoff, self.work)
        if result is None:
            result = self.solve_smoothly(columns, lower, upper, start, multipliers, cutoff)
        if result.status in (Status.INFEASIBLE, Status.CUT_OFF) or not result.objective < np.inf:
            return None
        return self._without_noise(result, columns, lower, upper, cutoff)

    def solve_smoothly(
        self,
        columns: Indices,
        lower: Vector,
        upper: Vector,
        start: Vector,
        multipliers: Vector | None = None,
        cutoff: float = np.inf,
    ) -> Result:
        """From the functions themselves, whose residuals keep digits that a stored QP loses."""
        if self._keeps_all_columns:
            lower, upper, start = (
                spread(v, columns, self.problem.size) for v in (lower, upper, start)
            )
            whole = replace(self.problem, lower=lower, upper=upper, limits=())
            result = self.solver.solve(whole, start, multipliers, cutoff=cutoff)
            result = result._replace(
                x=result.x[columns], path=tuple(x[columns] for x in result.path)
            )
        else:
            restricted = replace(self.problem.restrict(columns), lower=lower, upper=upper)
            result = self.solver.solve(restricted, start, multipliers, cutoff=cutoff)
        self.work.add(work.restriction(len(self.problem.functions.offsets)) + result.work)
        return result

    def _without_noise(
        self, result: Result, columns: Indices, lower: Vector, upper: Vector, cutoff: float
    ) -> Result:
        """Rounding must not take up a place."""
        if -np.inf < result.objective < cutoff:
            sizes = np.abs(result.x)
            noise = sizes < 100 * ROUNDING * min(1.0, sizes.max(initial=0.0))
            result.x[noise & (lower <= 0) & (upper >= 0) & self.problem.counted[columns]] = 0.0
        return result

    def _short_entry(
        self,
        sided: list[int],
        x: Vector,
        status: Status,
        columns: Indices,
        lower: Vector,
        upper: Vector,
    ) -> int | None:
        """An entry that may fall short of its magnitude: the one that comes closest."""
        if not sided:
            return None
        sizes = np.abs(x)
        if status is Status.UNBOUNDED:  # there is no point to go by, only the bounds
            sizes[columns] = np.maximum(np.maximum(lower, -upper), 0.0)
        switches = self.switches
        reached = {
            e: sizes[switches.entry_columns[e]].max() / switches.magnitudes[e] for e in sided
        }
        short = [entry for entry in sided if reached[entry] < 1 - ROUNDING]
        return max(short, key=reached.__getitem__, default=None)

    def _sides(
        self, entry: int, x: Vector, columns: Indices, lower: Vector, upper: Vector, guess: Vector
    ) -> Iterator[tuple[Vector, Vector, Vector]]:
        """The bounds for each way to reach the entry's magnitude, the likeliest last."""
        magnitude = self.switches.magnitudes[entry]
        positions = np.flatnonzero(np.isin(columns, self.switches.entry_columns[entry]))
        ways = [(sign * x[columns[at]], sign, at) for at in positions for sign in (-1, 1)]
        for _, sign, at in sorted(ways):
            low, high = lower.copy(), upper.copy()
            if sign > 0 and high[at] >= magnitude * (1 - ROUNDING):
                low[at] = min(magnitude, high[at])
            elif sign < 0 and low[at] <= -magnitude * (1 - ROUNDING):
                high[at] = max(-magnitude, low[at])
            else:
                continue
            yield low, high, guess
