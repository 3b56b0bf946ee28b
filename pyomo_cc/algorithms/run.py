"""What the stages of one solve share."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import NamedTuple

from pyomo_cc.algorithms.capacity import check_capacity
from pyomo_cc.algorithms.domain.switches import Switches
from pyomo_cc.algorithms.incumbent import Incumbent
from pyomo_cc.algorithms.ledger import Ledger
from pyomo_cc.algorithms.settings import Settings
from pyomo_cc.algorithms.solution import Observer
from pyomo_cc.algorithms.supports.restriction import Restrictions
from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.problem.feasibility import is_feasible
from pyomo_cc.problem.problem import Problem
from pyomo_cc.reductions.prepared import Prepared
from pyomo_cc.subsolvers.base import NlpSolver
from pyomo_cc.subsolvers.ipopt import Ipopt
from pyomo_cc.subsolvers.smooth import SmoothSolver


class GivenPoint(NamedTuple):
    """A feasible point of the original problem that is known without any solve."""

    x: Vector
    objective: float

    @classmethod
    def best_of(cls, problem: Problem, points: list[Vector], tolerance: float) -> GivenPoint | None:
        """Return the best of these points that is feasible, if any is."""
        feasible = (x for x in points if is_feasible(problem, x, tolerance))
        found = (cls(x, float(problem.functions.at(x).values[0])) for x in feasible)
        return min(found, key=lambda point: point.objective, default=None)


@dataclass(frozen=True)
class Resources:
    clock: Clock = field(default_factory=Clock)
    observer: Observer = field(default_factory=Observer)
    executor: Executor | None = None
    nlp: NlpSolver | None = None
    """The user's solver, which then takes the place of the bundled Ipopt everywhere."""
    ledger: Ledger = field(default_factory=Ledger)
    given: GivenPoint | None = None


@dataclass(frozen=True, eq=False)
class Run:
    """A stage takes this and returns its result. It also offers its points to the incumbent."""

    prepared: Prepared
    settings: Settings
    resources: Resources
    restrictions: Restrictions
    incumbent: Incumbent

    @classmethod
    def of(cls, prepared: Prepared, settings: Settings, resources: Resources) -> Run:
        switches = Switches(prepared.problem)
        check_capacity(prepared.problem, switches, settings)
        nlp = resources.nlp or Ipopt(settings.nlp_options)
        solver = SmoothSolver(nlp, resources.clock, feasibility=settings.feasibility_tolerance)
        restrictions = Restrictions(prepared.problem, switches, solver)
        incumbent = Incumbent(
            prepared, resources.observer, resources.ledger, settings.num_solutions
        )
        return cls(prepared, settings, resources, restrictions, incumbent)

    @property
    def problem(self) -> Problem:
        return self.prepared.problem

    @property
    def switches(self) -> Switches:
        return self.restrictions.switches

    @property
    def clock(self) -> Clock:
        return self.resources.clock

    @property
    def ledger(self) -> Ledger:
        return self.resources.ledger
