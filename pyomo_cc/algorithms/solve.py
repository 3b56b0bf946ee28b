"""One solve, from a prepared problem to a checked solution: the two presets."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_cc.algorithms import search
from pyomo_cc.algorithms.capacity import check_capacity
from pyomo_cc.algorithms.contradictions import Contradiction, find_contradiction
from pyomo_cc.algorithms.descent import Descent
from pyomo_cc.algorithms.exchange import Exchange
from pyomo_cc.algorithms.incumbent import Incumbent
from pyomo_cc.algorithms.polish import polish
from pyomo_cc.algorithms.relaxation import Relaxation
from pyomo_cc.algorithms.restriction import Restrictions, UnboundedError
from pyomo_cc.algorithms.salm import Iterate, Salm
from pyomo_cc.algorithms.settings import Settings
from pyomo_cc.algorithms.solution import Observer, Solution
from pyomo_cc.algorithms.switches import Support, Switches
from pyomo_cc.algorithms.termination import Termination
from pyomo_cc.algorithms.unlimited import Unlimited, solve_unlimited
from pyomo_cc.algorithms.working_set import WorkingSet
from pyomo_cc.problem.convexity import is_convex
from pyomo_cc.problem.matrices import Vector
from pyomo_cc.problem.prepared import Prepared
from pyomo_cc.subsolvers.base import Clock, NlpSolver, Status
from pyomo_cc.subsolvers.ipopt import Ipopt
from pyomo_cc.subsolvers.smooth import SmoothSolver

# A polish follows SALM, so the default preset needs no more of it than the support.
_SUPPORT_IS_CLEAR = 1e-2
_SALM_WORK = 700_000
_POLISH_GRACE_SECONDS = 0.15


@dataclass(frozen=True)
class Resources:
    clock: Clock = field(default_factory=Clock)
    observer: Observer = field(default_factory=Observer)
    executor: Executor | None = None
    nlp: NlpSolver | None = None
    """The user's solver, for SALM's subproblems and the polish that follows."""


def solve(prepared: Prepared, settings: Settings, resources: Resources) -> Solution:
    run = Run(prepared, settings, resources)
    return run.conclude(run.paper if settings.preset == "paper" else run.default)


def improve_from(
    prepared: Prepared, points: list[Vector], settings: Settings, resources: Resources
) -> Solution:
    """A short search from these points of the original problem, which may break the limits."""
    run = Run(prepared, settings, resources)
    return run.conclude(lambda: run.descend_from(points))


class Run:
    def __init__(self, prepared: Prepared, settings: Settings, resources: Resources) -> None:
        self.prepared, self.settings, self.resources = prepared, settings, resources
        self.problem, self.clock, self.observer = (
            prepared.problem,
            resources.clock,
            resources.observer,
        )
        self.switches = Switches(self.problem)
        check_capacity(self.problem, self.switches, settings)
        solver = SmoothSolver(Ipopt(settings.nlp_options), self.clock)
        self.restrictions = Restrictions(self.problem, self.switches, solver)
        self.exchange = Exchange(
            Descent(self.restrictions, 5e6), np.random.default_rng(settings.seed)
        )
        self.incumbent = Incumbent(prepared, self.observer)
        self.history: list[Iterate] = []
        self.proof: str | None = None
        self.contradiction: Contradiction | None = None
        self.termination = Termination.CONVERGED

    def paper(self) -> None:
        everything = self.switches.free_columns(range(len(self.switches)))
        salm = self._salm(everything, self.clock.share(0.9))
        for iterate in salm.iterates(self.prepared.start):
            self._record(iterate)
        if salm.clock.expired():
            self.termination = Termination.TIME_LIMIT
        elif len(self.history) == self.settings.max_iterations and not salm.is_feasible(iterate):
            self.termination = Termination.ITERATION_LIMIT
        self.incumbent.offer_infeasible(0.0, iterate.x)
        self._polish_salm(iterate, repair=False)

    def default(self) -> None:
        switches, incumbent, start = self.switches, self.incumbent, self.prepared.start
        seeds: list[tuple[Support, Vector]] = []
        if start.any():
            seeds.append(
                self._seed("the model's point", switches.round(start), start, repair=False)
            )
        unlimited = solve_unlimited(self.restrictions, start)
        if self._is_decided_by(unlimited):
            return
        seeds.append(self._seed("rounding", switches.round(unlimited.x), unlimited.x))
        if self.clock.expired():
            return
        seeds.insert(0, self._salm_on_working_set(unlimited))

        before = self.restrictions.work
        self.restrictions.solve(switches.round(incumbent.x), self.prepared.start)
        cost = max(self.restrictions.work - before, 50.0)
        convex = is_convex(self.problem)
        if search.enumerate_supports(self.restrictions, incumbent, cost, convex):
            if incumbent.best is None and is_convex(self.problem, objective=False):
                self.contradiction = Contradiction(
                    "no support that the limits allow has a feasible point"
                )
                return
            if convex:
                self.proof = "the model is convex, and every support was solved"
                return
        search.restart(
            self.restrictions, incumbent, seeds, cost, self.settings, self.resources.executor
        )

    def descend_from(self, points: list[Vector]) -> None:
        for point in points:
            x = self.prepared.reduce(point)
            support = self.switches.round(x)
            if candidate := self.exchange.settle(support, x) or self.exchange.repair(support, x):
                self.incumbent.offer(self.exchange.improve(candidate, patience=5))

    def _is_decided_by(self, unlimited: Unlimited) -> bool:
        x = unlimited.x
        if unlimited.status is Status.INFEASIBLE and is_convex(self.problem, objective=False):
            self.incumbent.offer_infeasible(0.0, x)
            self.contradiction = Contradiction(
                "the constraints cannot hold, with or without the limits"
            )
            return True
        sparse = all(limit.admits(x) for limit in self.problem.limits)
        if unlimited.status is Status.SOLVED and sparse and is_convex(self.problem):
            self._seed("no limit", self.switches.nonzero(x), x)
            best, bound = self.incumbent.best, self.problem.functions.at(x).values[0]
            if best and best.objective <= bound + 1e-9 * (1 + abs(bound)):
                self.proof = "the model is convex, and its optimum without the limits keeps to them"
        return self.proof is not None

    def _seed(
        self, source: str, support: Support, x: Vector, *, repair: bool = True
    ) -> tuple[Support, Vector]:
        candidate = self.exchange.settle(support, x)
        if candidate is None and repair:
            candidate = self.exchange.repair(support, x)
        self.incumbent.offer(candidate, source)
        self.incumbent.offer_infeasible(*self.exchange.least_violation)
        return (candidate.support, candidate.x) if candidate else (support, x)

    def _salm(self, columns: np.ndarray, clock: Clock) -> Salm:
        nlp = self.resources.nlp or self.restrictions.solver.nlp
        return Salm(Relaxation(self.problem), self.settings, nlp, clock, columns)

    def _salm_on_working_set(self, unlimited: Unlimited) -> tuple[Support, Vector]:
        working_set = WorkingSet(self.restrictions, unlimited)
        salm = self._salm(working_set.columns, self.clock.share(0.3))
        salm = replace(salm, price=working_set.price, keep_rows=True)
        for iterate in salm.iterates(self.prepared.start):
            self._record(iterate)
            largest = np.abs(iterate.x[self.problem.counted]).max(initial=0.0)
            clear = iterate.infeasibility <= _SUPPORT_IS_CLEAR * min(largest, 1.0)
            recent = [earlier.infeasibility for earlier in self.history[-4:]]
            stalled = len(recent) == 4 and recent[-1] > 0.9 * recent[0]
            if clear or stalled or sum(earlier.work for earlier in self.history) > _SALM_WORK:
                break
        return self._polish_salm(iterate, repair=True)

    def _record(self, iterate: Iterate) -> None:
        self.history.append(iterate)
        self.observer.iterate(iterate, self.prepared.objective(iterate.objective))

    def _polish_salm(self, iterate: Iterate, *, repair: bool) -> tuple[Support, Vector]:
        x = iterate.x.copy()
        support = self.switches.round(x if iterate.ray is None else iterate.ray)
        if self.resources.nlp and len(columns := self.switches.free_columns(support)):
            solver = SmoothSolver(self.resources.nlp, self.clock)
            result = solver.by_nlp(self.problem.restrict(columns), x[columns])
            x[columns] = result.x if result.status is Status.SOLVED else x[columns]
        return self._seed("SALM", support, x, repair=repair)

    def conclude(self, method: Callable[[], None]) -> Solution:
        """Run the method, polish what it found, and check that on the original problem."""
        prepared, history = self.prepared, self.history
        self.contradiction = find_contradiction(self.problem, self.switches)
        x = None
        try:
            if self.contradiction is None:
                method()
            if self.clock.expired() and not self.proof:
                self.termination = Termination.TIME_LIMIT
            if best := self.incumbent.best:
                best = polish(self.restrictions, best, self.clock.share(1.0, _POLISH_GRACE_SECONDS))
                x = prepared.restore(best.x)
                if not best.converged and self.termination is Termination.CONVERGED:
                    self.termination = Termination.NOT_CONVERGED
        except UnboundedError:
            return Solution(Termination.UNBOUNDED, history=tuple(history))
        if self.clock.interrupt.is_set():
            self.termination = Termination.INTERRUPTED

        objective = self._checked_objective(x)
        held = None if self.settings.preset == "paper" else self._checked_objective(prepared.held)
        if held is not None and (objective is None or held < objective - 1e-14 * abs(objective)):
            distinct = objective is None or objective - held > 1e-6 * prepared.objective(1.0)
            if distinct and self.termination is Termination.CONVERGED:
                self.termination, self.proof = Termination.NOT_CONVERGED, None
            x, objective = prepared.held, held
        if objective is not None:
            return Solution(self.termination, x, objective, self.proof, history=tuple(history))
        if self.contradiction:
            self.termination = Termination.INFEASIBLE
        elif self.termination in (Termination.CONVERGED, Termination.NOT_CONVERGED):
            self.termination = Termination.NO_FEASIBLE_POINT
        nearest = prepared.restore(self.incumbent.x)
        return Solution(
            self.termination, None, None, None, self.contradiction, nearest, tuple(history)
        )

    def _checked_objective(self, x: Vector | None) -> float | None:
        """The objective at a point of the original problem, if that point is feasible."""
        original = self.prepared.original
        if x is None or not np.isfinite(x).all() or (original.clip(x) != x).any():
            return None
        objective = float(original.functions.at(x).values[0])
        within = self.prepared.relative_violations(x) <= self.settings.feasibility_tolerance
        admitted = all(limit.admits(x, 1e-12) for limit in original.limits)
        return objective if np.isfinite(objective) and within.all() and admitted else None
