"""The order in which each preset uses the algorithms."""

from concurrent.futures import Executor
from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_cc.algorithms.capacity import check_capacity
from pyomo_cc.algorithms.incumbent import Incumbent
from pyomo_cc.algorithms.proof.contradictions import Contradiction
from pyomo_cc.algorithms.salm.algorithm import Iterate, Salm
from pyomo_cc.algorithms.salm.relaxation import Relaxation
from pyomo_cc.algorithms.salm.working_set import WorkingSet
from pyomo_cc.algorithms.search.descent import Descent
from pyomo_cc.algorithms.search.enumeration import solve_all_supports
from pyomo_cc.algorithms.search.local_search import LocalSearch
from pyomo_cc.algorithms.search.multistart import Effort, StartingPoint, restart
from pyomo_cc.algorithms.settings import Settings
from pyomo_cc.algorithms.solution import Observer
from pyomo_cc.algorithms.supports.restriction import Restrictions
from pyomo_cc.algorithms.supports.switches import Support, Switches
from pyomo_cc.algorithms.supports.unlimited import Unlimited, solve_unlimited
from pyomo_cc.algorithms.termination import Termination
from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.matrices import Indices, Vector
from pyomo_cc.problem.convexity import is_convex
from pyomo_cc.reductions.prepared import Prepared
from pyomo_cc.subsolvers.base import NlpSolver, Status
from pyomo_cc.subsolvers.ipopt import Ipopt
from pyomo_cc.subsolvers.smooth import SmoothSolver

# A polish follows SALM, so the default preset needs no more of it than the support.
_SUPPORT_IS_CLEAR = 1e-2
_SALM_WORK = 700_000
_REPAIR_WORK = 5e6


@dataclass(frozen=True)
class Resources:
    clock: Clock = field(default_factory=Clock)
    observer: Observer = field(default_factory=Observer)
    executor: Executor | None = None
    nlp: NlpSolver | None = None
    """The user's solver, for SALM's subproblems and the polish that follows."""


class Run:
    """Each public method leaves its findings in the attributes."""

    def __init__(self, prepared: Prepared, settings: Settings, resources: Resources) -> None:
        self.prepared, self.settings, self.resources = prepared, settings, resources
        self._problem, self._clock = prepared.problem, resources.clock
        self.switches = Switches(self._problem)
        check_capacity(self._problem, self.switches, settings)
        solver = SmoothSolver(Ipopt(settings.nlp_options), self._clock)
        self.restrictions = Restrictions(self._problem, self.switches, solver)
        rng = np.random.default_rng(settings.seed)
        self._exchange = LocalSearch(Descent(self.restrictions, _REPAIR_WORK), rng)
        self.incumbent = Incumbent(prepared, resources.observer)
        self.history: list[Iterate] = []
        self.proof: str | None = None
        self.contradiction: Contradiction | None = None
        self.cut_short: Termination | None = None

    def paper(self) -> None:
        everything = self.switches.free_columns(range(len(self.switches)))
        salm = self._salm(everything, self._clock.share(0.9))
        for iterate in salm.iterates(self.prepared.start):
            self._record(iterate)
        if salm.clock.expired():
            self.cut_short = Termination.TIME_LIMIT
        elif len(self.history) == self.settings.max_iterations and not salm.is_feasible(iterate):
            self.cut_short = Termination.ITERATION_LIMIT
        self.incumbent.offer_infeasible(0.0, iterate.x)
        overtime = self._clock.share(1.0, grace=0.1)  # without a polish there is no point at all
        self.restrictions.solver = replace(self.restrictions.solver, clock=overtime)
        self._polish_salm(iterate, repair=False)

    def default(self) -> None:
        problem, incumbent, start = self._problem, self.incumbent, self.prepared.start
        seeds = [self._seed("the model's point", start, repair=False)] if start.any() else []
        unlimited = solve_unlimited(self.restrictions, start)
        convex = is_convex(problem)
        convex_constraints = convex or is_convex(problem, objective=False)
        if unlimited.status is Status.INFEASIBLE and convex_constraints:
            incumbent.offer_infeasible(0.0, unlimited.x)
            self.contradiction = Contradiction("the constraints cannot hold, even with no limit")
            return
        target = -np.inf
        if unlimited.status is Status.SOLVED and convex:
            bound = problem.functions.at(unlimited.x).values[0]
            target = bound + 1e-9 * min(abs(bound), 1.0) + 1e-14 * max(abs(bound), 10.0)

        seeds.append(self._seed("rounding", unlimited.x))
        if not incumbent.reaches(target) and not self._clock.expired():
            seeds.insert(0, self._salm_on_working_set(unlimited))
            effort = Effort.suited_to(self.restrictions, incumbent.x)
            decided = solve_all_supports(self.restrictions, incumbent, effort.per_support, convex)
            if decided and incumbent.best is None and convex_constraints:
                self.contradiction = Contradiction("no support within the limits is feasible")
            elif decided and convex:
                self.proof = "the model is convex, and every support was solved"
            else:
                executor = self.resources.executor
                effort = effort._replace(total=effort.total / 10) if decided else effort
                restart(
                    self.restrictions, incumbent, seeds, effort, target, self.settings, executor
                )
        if incumbent.reaches(target):
            self.proof = "the model is convex, and would have no better point without its limits"

    def descend_from(self, points: list[Vector]) -> None:
        exchange = self._exchange
        for x in map(self.prepared.reduce, points):
            support = self.switches.round(x)
            if candidate := exchange.settle(support, x) or exchange.repair(support, x):
                self.incumbent.offer(exchange.improve(candidate, patience=5))

    def _seed(
        self, source: str, x: Vector, support: Support | None = None, *, repair: bool = True
    ) -> StartingPoint:
        """Round the point, offer the result, and keep it for a start of the search."""
        support = self.switches.round(x) if support is None else support
        candidate = self._exchange.settle(support, x)
        if candidate is None and repair:
            candidate = self._exchange.repair(support, x)
        self.incumbent.offer(candidate, source)
        self.incumbent.offer_infeasible(*self._exchange.least_violation)
        return (
            StartingPoint(candidate.support, candidate.x)
            if candidate
            else StartingPoint(support, x)
        )

    def _salm(self, columns: Indices, clock: Clock) -> Salm:
        nlp = self.resources.nlp or self.restrictions.solver.nlp
        return Salm(Relaxation(self._problem), self.settings, nlp, clock, columns)

    def _salm_on_working_set(self, unlimited: Unlimited) -> StartingPoint:
        working_set = WorkingSet(self.restrictions, unlimited)
        salm = self._salm(working_set.columns, self._clock.share(0.3))
        salm = replace(salm, price=working_set.price, keep_rows=True)
        for iterate in salm.iterates(self.prepared.start):
            self._record(iterate)
            largest = np.abs(iterate.x[self._problem.counted]).max(initial=0.0)
            clear = iterate.infeasibility <= _SUPPORT_IS_CLEAR * min(largest, 1.0)
            recent = [earlier.infeasibility for earlier in self.history[-4:]]
            stalled = len(recent) == 4 and recent[-1] > 0.9 * recent[0]
            if clear or stalled or sum(earlier.work for earlier in self.history) > _SALM_WORK:
                break
        return self._polish_salm(iterate, repair=True)

    def _record(self, iterate: Iterate) -> None:
        self.history.append(iterate)
        self.resources.observer.iterate(iterate, self.prepared.objective(iterate.objective))

    def _polish_salm(self, iterate: Iterate, *, repair: bool) -> StartingPoint:
        x = iterate.x.copy()
        support = self.switches.round(x if iterate.ray is None else iterate.ray)
        if self.resources.nlp and len(columns := self.switches.free_columns(support)):
            solver = SmoothSolver(self.resources.nlp, self._clock)
            result = solver.by_nlp(self._problem.restrict(columns), x[columns])
            x[columns] = result.x if result.status is Status.SOLVED else x[columns]
        return self._seed("SALM", x, support, repair=repair)
