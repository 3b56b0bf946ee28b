"""Finds the best point on a given support ``S``. This is problem (2) of the paper::

    min f(x)  subject to  g(x) <= 0,  h(x) = 0,  x[i] = 0 for each i outside S

A support is a set of indicator classes. It may leave discrete decisions open: integers, ordered
sets, and the signs of entries that have a minimum magnitude. A small depth-first search with local
solves makes those decisions.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_cc.numerics import work
from pyomo_cc.numerics.clock import GRACE_SECONDS, Clock
from pyomo_cc.numerics.matrices import Indices, Vector
from pyomo_cc.numerics.tolerances import RESOLUTION, ROUNDING
from pyomo_cc.numerics.work import Work
from pyomo_cc.presolve.reduction import lagrangian_gradient, spread
from pyomo_cc.problem.discrete import BoundChange, Changed, DiscreteVariables
from pyomo_cc.problem.implied_zeros import ImpliedZeros
from pyomo_cc.problem.indicators import IndicatorClasses, Support
from pyomo_cc.problem.problem import Problem
from pyomo_cc.problem.propagator import ON, Decisions, Domain, Propagator
from pyomo_cc.problem.rays import is_unbounded_along
from pyomo_cc.subsolvers.base import Result, Status
from pyomo_cc.subsolvers.ipopt import Ipopt
from pyomo_cc.subsolvers.smooth import SmoothSolver, least_violation, suits_sqp
from pyomo_cc.supports.candidate import Candidate
from pyomo_cc.supports.eigenproblem import Eigenproblem
from pyomo_cc.supports.quadratic import QuadraticData
from pyomo_cc.supports.screening import RowScreen

# The depth-first search gets a few spare nodes, and some for each open decision. That is enough for
# one dive and a few alternatives. An exhaustive search goes on until it has done this work.
_SPARE_NODES, _NODES_PER_DECISION, _EXHAUSTIVE_WORK = 6, 3, work.WORK_PER_SECOND
# So many points along a ray of the relaxation are rounded.
_RAY_POINTS = 12


class Budget(NamedTuple):
    """An amount of work that a search may still do. `SupportSolver.budget` creates one."""

    counter: Work
    end: float
    """The reading of the counter past which the budget is spent."""
    clock: Clock

    def is_spent(self) -> bool:
        """Return whether the work is used up or the time limit has passed."""
        return self.counter.spent > self.end or self.clock.expired()


class SupportSolver:
    """Solves a problem on one support after another, and counts the work that this takes.

    ``lower`` and ``upper`` are the bounds that a variable has while it is in the support.
    """

    def __init__(
        self,
        problem: Problem,
        classes: IndicatorClasses,
        solver: SmoothSolver,
        work: Work | None = None,
    ) -> None:
        self.problem, self.classes, self.solver = problem, classes, solver
        self.work = work or Work()
        self._softened: dict[float, SupportSolver] = {}
        # A least-violation problem has extra slack variables, which belong to no indicator class.
        self._slacks = np.arange(len(classes.lower), problem.size)
        self.quadratic = QuadraticData(problem) if QuadraticData.suits(problem) else None
        self.eigenproblem = Eigenproblem.of(problem)
        self.lower = np.r_[classes.lower, problem.lower[self._slacks]]
        self.upper = np.r_[classes.upper, problem.upper[self._slacks]]
        self.screen = RowScreen(problem, classes, self.lower, self.upper)
        self._implied = ImpliedZeros(problem)
        self._branches = problem.has_discrete or bool(classes.needs_side.any())

    @cached_property
    def propagator(self) -> Propagator:
        """The propagator that turns the decisions of the depth-first search into bounds."""
        return Propagator(self.problem, self.classes, self.solver.feasibility, tighten=False)

    @cached_property
    def _keeps_all_columns(self) -> bool:
        """Whether variables outside the support are fixed by their bounds, instead of removed.

        One Ipopt instance then serves every support. That pays only if few variables are counted.
        """
        problem = self.problem
        is_for_ipopt = isinstance(self.solver.nlp, Ipopt) and not problem.is_quadratic_program
        if not (problem.is_mostly_uncounted and is_for_ipopt):
            return False
        return not suits_sqp(problem.restrict(self.free_columns(frozenset())))

    @property
    def is_soft(self) -> bool:
        """Whether this solver comes from `softened`, so that the constraints are penalties."""
        return len(self._slacks) > 0

    def budget(self, amount: float) -> Budget:
        """Return a budget that is spent once this solver has done ``amount`` more work."""
        return Budget(self.work, self.work.spent + amount, self.solver.clock)

    def fork(self, solver: SmoothSolver | None = None) -> SupportSolver:
        """Return a copy that shares no changing state with this one, and counts work from zero."""
        return self._copy(solver or self.solver, Work())

    def with_solver(self, solver: SmoothSolver) -> SupportSolver:
        """Return a copy that uses another solver, and whose work counts as ours."""
        return self._copy(solver, self.work)

    def _copy(self, solver: SmoothSolver, work: Work) -> SupportSolver:
        other = copy.copy(self)
        other.solver, other.work = solver, work
        other.quadratic = self.quadratic and self.quadratic.fork()
        other._softened = {key: soft._copy(solver, work) for key, soft in self._softened.items()}
        return other

    def softened(self, objective_weight: float) -> SupportSolver:
        """Return a solver for the problem with its constraints turned into a penalty.

        It minimises half the squared violation plus ``objective_weight`` times the objective. Its
        points have one slack for each constraint appended, and its work counts as ours.
        """
        if objective_weight not in self._softened:
            problem = least_violation(self.problem, objective_weight)
            soft = SupportSolver(problem, self.classes, self.solver, self.work)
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
        """Return the best feasible point found on this support below ``cutoff``, or None.

        ``start`` and ``multipliers`` are the local solver's initial values. If the support leaves
        discrete decisions open, only the likeliest are tried, unless ``exhaustive`` is set. With
        ``as_chosen``, the integers and ordered sets keep their values from ``start``. With neither,
        the support is first extended by the classes that depend on it
        (`IndicatorClasses.following`), as far as the limits allow.
        """
        classes = self.classes
        if not (exhaustive or as_chosen) and (parts := classes.following(support) - support):
            loose = self._solve(support | parts, start, multipliers, cutoff)
            if loose is None or classes.admits(loose.support):
                return loose
            support, start = classes.with_fitting_parts(support, loose.x), loose.x
            if not classes.admits(support):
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
        """Solve on exactly this support, with a depth-first search if decisions are open."""
        if cutoff == np.inf and not self.screen.allows(support):
            self.work.add(work.SCREENING)
            return None
        columns, classes = self.free_columns(support), self.classes
        if not self._branches:
            lower, upper = self.lower[columns], self.upper[columns]
            result = self.solve_columns(columns, lower, upper, start[columns], multipliers, cutoff)
            is_better = result is not None and result.objective < cutoff
            return self.candidate(result, columns, lower, upper) if result and is_better else None
        outside = np.setdiff1d(np.arange(self.problem.size), columns, assume_unique=True)
        on = np.array(list(classes.indicators_on(support)), dtype=np.intp)
        root = self.propagator.root.after(BoundChange(outside, 0.0, 0.0))
        roots = [
            root := root.after(BoundChange(on[classes.is_costly[on]], 1.0, 1.0, Changed.INDICATOR))
        ]
        if len(discrete := self.problem.discrete) and (as_chosen or discrete.admits(start)):
            if (domain := self.propagator.domain(root)) is None:
                return None
            roots = [*roots[as_chosen:], root.after(_rounding(discrete, domain, start))]
        best = _search_depth_first(
            self, roots, columns, start[columns], multipliers, cutoff, exhaustive=exhaustive
        )
        if (
            len(classes.variable_limits)
            and best
            and best.support < support
            and not best.is_unbounded
        ):
            # Kappa is a variable, and entries that stayed at zero need not count towards it.
            return self.solve(best.support, best.x, best.multipliers, as_chosen=True) or best
        return best

    def candidate(
        self, result: Result, columns: Indices, lower: Vector, upper: Vector
    ) -> Candidate | None:
        """Return a subsolver's result over these columns as a candidate over all variables.

        The result must satisfy the limits. Return None if a softened problem is unbounded.
        """
        if result.status is Status.UNBOUNDED and self.is_soft:
            return None  # the penalty was too weak, which says nothing of the problem itself
        x, solved = spread(result.x, columns, self.problem.size), result.status is Status.SOLVED
        ray = None if result.ray is None else spread(result.ray, columns, self.problem.size)
        x = self.classes.parts.lowered(x) if ray is None else x
        support = self.classes.nonzero(x[: len(self.classes.lower)])
        return Candidate(
            result.objective, x, support, columns, lower, upper, result.multipliers, solved, ray
        )

    def free_columns(self, support: Support) -> Indices:
        """Return the variables that may be nonzero on this support, with the uncounted ones.

        Epigraph variables that are zero on this support are left out, and so are their rows'
        slacks.
        """
        columns, epigraphs = self.classes.free_columns(support), self.classes.epigraphs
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
        """Minimise over these variables, within these bounds, with all other variables zero.

        Return a result that is feasible or unbounded. Return None if no feasible point was found,
        or the solver gave up at ``cutoff``. The bounds, the start and the result cover only
        ``columns``. The solver does not see those that the rows then force to zero.
        """
        size, passes = self.problem.size, []
        if self._implied:
            passes = self._implied.forced(
                spread(1.0 * ((lower != 0) | (upper != 0)), columns, size) > 0
            )
        if not passes:
            return self._minimise(columns, lower, upper, start, multipliers, cutoff)
        is_forced = np.any([forced[columns] for _, forced in passes], axis=0)
        kept = ~is_forced | (lower > 0) | (upper < 0)
        result = self._minimise(
            columns[kept], lower[kept], upper[kept], start[kept], multipliers, cutoff
        )
        if result is None:
            return None
        x = spread(result.x, columns[kept], size)
        ray = None if result.ray is None else spread(result.ray, columns[kept], size)[columns]
        gradient = lagrangian_gradient(self.problem, x, result.multipliers)
        self.work.add(work.pricing(self.problem.functions.jacobian_pattern.nnz) * len(passes))
        multipliers = result.multipliers + self._implied.multipliers(passes, gradient)
        return result._replace(x=x[columns], multipliers=multipliers, ray=ray)

    def _minimise(
        self,
        columns: Indices,
        lower: Vector,
        upper: Vector,
        start: Vector,
        multipliers: Vector | None,
        cutoff: float,
    ) -> Result | None:
        """Do the work of `solve_columns` over exactly these variables."""
        result = None
        if self.quadratic and len(columns):
            result = self.quadratic.solve(columns, lower, upper, start, cutoff, self.work)
        elif self.eigenproblem and len(columns):
            result = self.eigenproblem.solve(columns, lower, upper, cutoff, self.work)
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
        """Minimise over these variables with the general solver, and return its result as it is.

        Unlike `solve_columns`, this never uses the stored QP. It evaluates the functions
        themselves, whose residuals keep digits that the expanded quadratic loses.
        """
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
        """Set counted variables that are only rounding error to zero, and return the result."""
        if -np.inf < result.objective < cutoff:
            sizes = np.abs(result.x)
            noise = sizes < 100 * ROUNDING * min(1.0, sizes.max(initial=0.0))
            result.x[noise & (lower <= 0) & (upper >= 0) & self.problem.counted[columns]] = 0.0
        return result


def _search_depth_first(
    subproblems: SupportSolver,
    roots: list[Decisions],
    columns: Indices,
    start: Vector,
    multipliers: Vector | None,
    cutoff: float,
    *,
    exhaustive: bool,
) -> Candidate | None:
    """Branch on signs, integers and sets below ``roots``, and return the best point, if any.

    Only ``columns`` may be nonzero, and only points below ``cutoff`` count. While there is neither
    a point nor a cutoff, the limit on nodes allows a dive through all discrete variables.
    """
    problem, clock, count = subproblems.problem, subproblems.solver.clock, subproblems.work
    discrete, propagator, classes = problem.discrete, subproblems.propagator, subproblems.classes
    pending = [(-np.inf, root, start) for root in roots]
    best, bound, is_root = None, cutoff, True
    sided = np.count_nonzero(classes.needs_side & (roots[0].states == ON))
    nodes = _SPARE_NODES + _NODES_PER_DECISION * sided
    end = count.spent + _EXHAUSTIVE_WORK * exhaustive
    while pending and not (best and clock.expired()):
        spare = _NODES_PER_DECISION * len(discrete) if bound == np.inf else 0
        if nodes + spare <= 0 and count.spent >= end:
            break
        above, decisions, guess = pending.pop()
        if above >= bound:
            continue
        if len(discrete) and clock.remaining < -GRACE_SECONDS and above > -np.inf:
            break
        nodes -= 1
        count.add(work.propagation(problem.size + problem.row_count, has_discrete=bool(discrete)))
        if (domain := propagator.domain(decisions)) is None:
            continue
        lower, upper = domain.lower[columns], domain.upper[columns]
        result = subproblems.solve_columns(
            columns, lower, upper, guess, multipliers, bound if discrete else cutoff
        )
        if result is None or result.objective >= bound:
            continue
        result, x = _with_rounded_ray(subproblems, result, columns)
        is_ray = result.status is Status.UNBOUNDED  # then there are only the bounds to go by
        sizes = np.maximum(np.maximum(domain.lower, -domain.upper), 0.0) if is_ray else x
        if len(short := np.flatnonzero(classes.falls_short(sizes) & (domain.states == ON))):
            nearest = short[(classes.largest(sizes)[short] / classes.magnitudes[short]).argmax()]
            changes = propagator.changes_to_magnitude(domain, nearest, x)
        elif not discrete.admits(x):
            farthest = int((distances := discrete.distances(x)).argmax())
            changes = list(discrete.branches(farthest, x, domain.lower, domain.upper))
            changes.sort(key=lambda change: -change.distance(x))
            changes += [_rounding(discrete, domain, x)] * bool(
                is_root or distances[farthest] < RESOLUTION
            )
            nodes += _NODES_PER_DECISION * int(np.count_nonzero(distances)) * is_root
            is_root = False
        else:
            if len(discrete) and not is_ray:
                lower, upper = (b[columns] for b in discrete.held(x, domain.lower, domain.upper))
            if found := subproblems.candidate(result, columns, lower, upper):
                best, bound = found, found.threshold
            continue
        # The objective bounds the children only if the relaxation was solved to the end.
        above = result.objective if result.status is Status.SOLVED else -np.inf
        pending += [
            (above, decisions.after(change), guess if is_ray else result.x) for change in changes
        ]
    return best


def _rounding(discrete: DiscreteVariables, domain: Domain, x: Vector) -> BoundChange:
    """Return the bound change that fixes every integer and ordered set by rounding ``x``."""
    return BoundChange(np.arange(len(x)), *discrete.held(x, domain.lower, domain.upper))


def _with_rounded_ray(
    subproblems: SupportSolver, result: Result, columns: Indices
) -> tuple[Result, Vector]:
    """Return the result, and a point over all variables at which to branch.

    If the result is an unbounded ray, try to round it to one that keeps the integers and sets. If
    that fails, the point to branch at is one along the ray that violates them.
    """
    problem, discrete = subproblems.problem, subproblems.problem.discrete
    x = spread(result.x, columns, problem.size)
    if result.ray is None or not len(discrete):
        return result, x
    ray = spread(result.ray, columns, problem.size)
    points, step = (
        [x + ray * (4.0**k - 1) for k in range(_RAY_POINTS)],
        discrete.in_whole_steps(ray),
    )
    unlimited, tolerance = replace(problem, limits=()), subproblems.solver.feasibility
    for point in (discrete.snapped(point, np.inf) for point in points):
        if is_unbounded_along(unlimited, point, step, tolerance):
            return result._replace(x=point[columns], ray=step[columns]), point
    return result, next((point for point in points if not discrete.admits(point)), points[-1])
