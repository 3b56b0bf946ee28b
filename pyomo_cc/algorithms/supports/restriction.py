"""The best point on a given support: problem (2), with the magnitudes of its entries."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_cc.algorithms.domain.propagator import Propagator
from pyomo_cc.algorithms.domain.switches import Support, Switches
from pyomo_cc.algorithms.supports.candidate import Candidate
from pyomo_cc.algorithms.supports.depth_first import best_below, rounding
from pyomo_cc.algorithms.supports.quadratic import QuadraticData
from pyomo_cc.algorithms.supports.screening import RowScreen
from pyomo_cc.numerics import work
from pyomo_cc.numerics.matrices import Indices, Vector
from pyomo_cc.numerics.tolerances import ROUNDING
from pyomo_cc.numerics.work import Work
from pyomo_cc.problem.choices import Cut, On
from pyomo_cc.problem.problem import Problem
from pyomo_cc.reductions.reduction import spread
from pyomo_cc.subsolvers.base import Result, Status
from pyomo_cc.subsolvers.ipopt import Ipopt
from pyomo_cc.subsolvers.smooth import SmoothSolver, least_violation, suits_sqp


class Restrictions:
    def __init__(
        self, problem: Problem, switches: Switches, solver: SmoothSolver, work: Work | None = None
    ) -> None:
        self.problem, self.switches, self.solver = problem, switches, solver
        self.work = work or Work()
        self._softened: dict[float, Restrictions] = {}
        # A least-violation problem has slack columns, which the switches do not know of.
        self._slacks = np.arange(len(switches.lower), problem.size)
        self.quadratic = QuadraticData(problem) if QuadraticData.suits(problem) else None
        self.lower = np.r_[switches.lower, problem.lower[self._slacks]]
        self.upper = np.r_[switches.upper, problem.upper[self._slacks]]
        self.screen = RowScreen(problem, switches, self.lower, self.upper)
        self._branches = problem.has_choices or bool(switches.needs_side.any())

    @cached_property
    def propagator(self) -> Propagator:
        return Propagator(self.problem, self.switches, self.solver.feasibility, tighten=False)

    @cached_property
    def _keeps_all_columns(self) -> bool:
        """With the zeros as bounds, one Ipopt serves every support. It needs few to be counted."""
        problem = self.problem
        is_for_ipopt = isinstance(self.solver.nlp, Ipopt) and not problem.is_quadratic_program
        if not (problem.is_mostly_uncounted and is_for_ipopt):
            return False
        return not suits_sqp(problem.restrict(self.free_columns(frozenset())))

    @property
    def is_soft(self) -> bool:
        """The constraints are penalties."""
        return len(self._slacks) > 0

    def fork(self, solver: SmoothSolver | None = None) -> Restrictions:
        """A copy that shares nothing that changes, and counts its own work."""
        return self._copy(solver or self.solver, Work())

    def with_solver(self, solver: SmoothSolver) -> Restrictions:
        """Return a copy that uses another solver, and whose work counts as ours."""
        return self._copy(solver, self.work)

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
        as_chosen: bool = False,
    ) -> Candidate | None:
        """None if no feasible point below the cutoff was found.

        It branches on whatever the support leaves open: through all of it if ``exhaustive``, and
        otherwise through the likeliest. With ``as_chosen``, the integers and sets of the start
        stay as they are. With neither, the parts that the support needs are let in as they fit.
        """
        switches = self.switches
        if not (exhaustive or as_chosen) and (parts := switches.following(support) - support):
            loose = self._solve(support | parts, start, multipliers, cutoff)
            if loose is None or switches.admits(loose.support):
                return loose
            support, start = switches.with_fitting_parts(support, loose.x), loose.x
            if not switches.admits(support):
                return None
        return self._solve(support, start, multipliers, cutoff, exhaustive, as_chosen)

    def _solve(
        self,
        support: Support,
        start: Vector,
        multipliers: Vector | None,
        cutoff: float,
        exhaustive: bool = False,
        as_chosen: bool = False,
    ) -> Candidate | None:
        if cutoff == np.inf and not self.screen.allows(support):
            self.work.add(work.SCREENING)
            return None
        columns, switches = self.free_columns(support), self.switches
        if not self._branches:
            lower, upper = self.lower[columns], self.upper[columns]
            result = self.solve_columns(columns, lower, upper, start[columns], multipliers, cutoff)
            is_better = result is not None and result.objective < cutoff
            return self.candidate(result, columns, lower, upper) if result and is_better else None
        outside = np.setdiff1d(np.arange(self.problem.size), columns, assume_unique=True)
        on = np.array(list(switches.indicators_on(support)), dtype=np.intp)
        root = self.propagator.root.after(Cut(outside, 0.0, 0.0))
        roots = [root := root.after(Cut(on[switches.is_dear[on]], 1.0, 1.0, On.INDICATOR))]
        if len(choices := self.problem.choices) and (as_chosen or choices.admits(start)):
            if (domain := self.propagator.domain(root)) is None:
                return None
            roots = [*roots[as_chosen:], root.after(rounding(choices, domain, start))]
        best = best_below(
            self, roots, columns, start[columns], multipliers, cutoff, exhaustive=exhaustive
        )
        if len(switches.priced) and best and best.support < support and not best.is_unbounded:
            # The entries that stayed at zero need no place.
            return self.solve(best.support, best.x, best.multipliers, as_chosen=True) or best
        return best

    def candidate(
        self, result: Result, columns: Indices, lower: Vector, upper: Vector
    ) -> Candidate | None:
        """From a result over these columns, which keeps the limits."""
        if result.status is Status.UNBOUNDED and self.is_soft:
            return None  # a penalty that the objective outruns says nothing of the problem
        x, solved = spread(result.x, columns, self.problem.size), result.status is Status.SOLVED
        ray = None if result.ray is None else spread(result.ray, columns, self.problem.size)
        x = self.switches.parts.lowered(x) if ray is None else x
        support = self.switches.nonzero(x[: len(self.switches.lower)])
        return Candidate(
            result.objective, x, support, columns, lower, upper, result.multipliers, solved, ray
        )

    def free_columns(self, support: Support) -> Indices:
        """Without the epigraphs that rest at zero, or the slacks of their rows."""
        columns, epigraphs = self.switches.free_columns(support), self.switches.epigraphs
        columns = np.concatenate([columns, self._slacks]) if self.is_soft else columns
        if not len(epigraphs):
            return columns
        is_free = spread(np.ones(len(columns)), columns, self.problem.size) > 0
        rests = ~is_free[epigraphs.anchors] & (epigraphs.at_rest == 0)
        is_free[epigraphs.columns[rests]] = False
        if self.is_soft:
            is_free[self._slacks[epigraphs.rows[rests[epigraphs.owners]]]] = False
        return np.flatnonzero(is_free)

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
            whole = replace(self.problem.relaxed(), lower=lower, upper=upper)
            result = self.solver.solve(whole, start, multipliers, cutoff=cutoff)
            ray = None if result.ray is None else result.ray[columns]
            result = result._replace(x=result.x[columns], ray=ray)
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
