"""The best point on a given support: problem (2), with the magnitudes of its entries."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_cc.algorithms.supports.quadratic import QuadraticData
from pyomo_cc.algorithms.supports.screening import RowScreen
from pyomo_cc.algorithms.supports.switches import Support, Switches
from pyomo_cc.numerics.matrices import Indices, Vector
from pyomo_cc.problem.problem import Problem
from pyomo_cc.subsolvers.base import Result, Status
from pyomo_cc.subsolvers.qp import cholesky, solve_qp
from pyomo_cc.subsolvers.smooth import SmoothSolver, is_feasible, is_small, least_violation

_NEGLIGIBLE = 1e-10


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

    def beats(self, other: "Candidate | None") -> bool:
        return other is None or self.objective < other.threshold

    @property
    def threshold(self) -> float:
        """An objective must be below this to be better by more than rounding."""
        return self.objective - 1e-10 * abs(self.objective) - 1e-14


class UnboundedError(Exception):
    """The objective fell without limit on a support that the limits admit."""


class Restrictions:
    def __init__(self, problem: Problem, switches: Switches, solver: SmoothSolver) -> None:
        self.problem, self.switches, self.solver = problem, switches, solver
        self.quadratic = None
        if problem.is_quadratic_program and is_small(problem, int((~problem.counted).sum())):
            self.quadratic = QuadraticData(problem)
        self._softened: dict[float, Restrictions] = {}
        self.work = 0.0
        self.undecided = 0
        """How many solves ended with neither an optimum nor infeasibility."""
        # A least-violation problem has extra columns, which the switches do not know of.
        self._extra = np.arange(len(switches.lower), problem.size)
        self.lower = np.r_[switches.lower, problem.lower[self._extra]]
        self.upper = np.r_[switches.upper, problem.upper[self._extra]]
        self.activity = RowScreen(problem, switches, self.lower, self.upper)

    def fresh(self) -> "Restrictions":
        """A copy that shares no changing state, for a start of its own."""
        twin = copy.copy(self)
        twin.quadratic = self.quadratic and self.quadratic.fresh()
        twin.work, twin.undecided = 0.0, 0
        return twin

    def softened(self, objective_weight: float) -> "Restrictions":
        """The same supports, for the squared violation plus this much of the objective."""
        if objective_weight not in self._softened:
            problem = least_violation(self.problem, objective_weight)
            self._softened[objective_weight] = Restrictions(problem, self.switches, self.solver)
        return self._softened[objective_weight].fresh()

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
        if cutoff == np.inf and not self.activity.allows(support):
            self.work += 10
            return None
        columns = self.free_columns(support)
        sided = []
        if self.switches.needs_side:
            sided = sorted(self.switches.entries_on(support) & self.switches.needs_side)
        nodes_left = 5000 if exhaustive else 6 + 3 * len(sided)
        pending = [(self.lower[columns], self.upper[columns], start[columns])]
        best, bound = None, cutoff
        while pending and nodes_left and not (best and self.solver.clock.expired()):
            nodes_left -= 1
            lower, upper, guess = pending.pop()
            result = self.solve_columns(columns, lower, upper, guess, multipliers, cutoff)
            if result is None or result.objective >= bound:
                continue
            x = np.zeros(self.problem.size)
            x[columns] = result.x
            entry = self._short_entry(sided, x, result.status, columns, lower, upper)
            if entry is not None:
                guess = guess if result.status is Status.UNBOUNDED else result.x
                pending += self._sides(entry, x, columns, lower, upper, guess)
            elif result.status is Status.UNBOUNDED:
                raise UnboundedError
            else:
                nonzero = self.switches.nonzero(x[: len(self.switches.lower)])
                solved = result.status is Status.SOLVED
                best = Candidate(
                    result.objective, x, nonzero, columns, lower, upper, result.multipliers, solved
                )
                bound = best.threshold
        self.undecided += bool(pending)
        return best

    def free_columns(self, support: Support) -> Indices:
        columns = self.switches.free_columns(support)
        return np.concatenate([columns, self._extra]) if len(self._extra) else columns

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
        result = self._solve_directly(columns, lower, upper, start, cutoff)
        if result is None:
            restricted = replace(self.problem.restrict(columns), lower=lower, upper=upper)
            result = self.solver.solve(restricted, start, multipliers, cutoff=cutoff)
            self.work += 150 + len(self.problem.functions.offsets) / 20 + result.work
            if result.status is Status.FAILED and not is_feasible(restricted, result.x):
                result = result._replace(objective=np.inf)
        self.undecided += result.status in (Status.FAILED, Status.CUT_OFF)
        if result.status is Status.UNBOUNDED:
            return result._replace(objective=-np.inf)
        if result.status in (Status.INFEASIBLE, Status.CUT_OFF) or not result.objective < np.inf:
            return None
        if result.objective < cutoff:
            # Rounding must not take up a place.
            noise = np.abs(result.x) < _NEGLIGIBLE * min(1.0, np.abs(result.x).max(initial=0.0))
            result.x[noise & (lower <= 0) & (upper >= 0) & self.problem.counted[columns]] = 0.0
        return result

    def _solve_directly(
        self, columns: Indices, lower: Vector, upper: Vector, start: Vector, cutoff: float
    ) -> Result | None:
        """In one step, if the restriction is a strictly convex QP, or a convex one with no hope."""
        size = len(columns)
        if not (
            size
            and self.quadratic
            and self.quadratic.affords(size)
            and is_small(self.problem, size)
        ):
            return None
        qp = self.quadratic.restrict(columns, lower, upper)
        factor = cholesky(qp.hessian)
        is_exact = factor is not None
        if not is_exact and cutoff < np.inf:
            # A faint pull towards the start makes it strictly convex, and nearly the same.
            pull = 1e-7 * (qp.hessian.diagonal() + 1e-2)
            pulled = qp._replace(
                hessian=qp.hessian + np.diag(pull), gradient=qp.gradient - pull * start
            )
            qp, factor = pulled, cholesky(pulled.hessian)
        if factor is None:
            return None
        result = solve_qp(qp, factor)
        self.work += (50 if is_exact else 150) + result.work
        objective = result.objective + self.quadratic.constant
        if result.status is Status.INFEASIBLE or (is_exact and result.status is Status.SOLVED):
            return result._replace(objective=objective)
        if result.status is Status.SOLVED and objective > cutoff:
            return result._replace(status=Status.CUT_OFF)
        return None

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
        short = [entry for entry in sided if reached[entry] < 1 - 1e-14]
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
            if sign > 0 and high[at] >= magnitude * (1 - 1e-14):
                low[at] = min(magnitude, high[at])
            elif sign < 0 and low[at] <= -magnitude * (1 - 1e-14):
                high[at] = max(-magnitude, low[at])
            else:
                continue
            yield low, high, guess
