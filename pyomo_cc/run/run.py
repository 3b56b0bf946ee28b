"""What the stages of one solve share, and the check that their matrices will fit in memory."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.numerics.work import require_memory
from pyomo_cc.presolve.presolved import PresolvedProblem
from pyomo_cc.problem.feasibility import is_feasible
from pyomo_cc.problem.indicators import IndicatorClasses
from pyomo_cc.problem.problem import Problem
from pyomo_cc.run.incumbent import Incumbent
from pyomo_cc.run.statistics import Observer, Statistics
from pyomo_cc.settings import Settings
from pyomo_cc.subsolvers.base import NlpSolver
from pyomo_cc.subsolvers.ipopt import Ipopt
from pyomo_cc.subsolvers.smooth import SmoothSolver
from pyomo_cc.supports.solver import SupportSolver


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
    """What a solve uses besides its problem and its settings: time, workers, a solver and a log."""

    clock: Clock = field(default_factory=Clock)
    observer: Observer = field(default_factory=Observer)
    executor: Executor | None = None
    nlp: NlpSolver | None = None
    """The user's solver, which then takes the place of the bundled Ipopt everywhere."""
    stats: Statistics = field(default_factory=Statistics)
    given: GivenPoint | None = None
    """The best feasible point that was known before any solve."""
    good_enough: float = -np.inf
    """The search ends at a point whose original objective is at most this."""
    better_point: Callable[[Vector, Vector | None], Vector | None] | None = None
    """The second-order test. Given a point and its multipliers, it returns a better one or None."""


@dataclass(frozen=True, eq=False)
class Run:
    """One presolved problem, with the solver for its supports and the best point found so far."""

    presolved: PresolvedProblem
    settings: Settings
    resources: Resources
    subproblems: SupportSolver
    incumbent: Incumbent

    @classmethod
    def of(cls, presolved: PresolvedProblem, settings: Settings, resources: Resources) -> Run:
        """Return a new run on this problem, with no point yet."""
        classes = IndicatorClasses(presolved.problem)
        nlp = resources.nlp or Ipopt(settings.nlp_options)
        solver = SmoothSolver(nlp, resources.clock, feasibility=settings.feasibility_tolerance)
        subproblems = SupportSolver(presolved.problem, classes, solver)
        incumbent = Incumbent(
            presolved, resources.observer, resources.stats, settings.num_solutions
        )
        return cls(presolved, settings, resources, subproblems, incumbent)

    @property
    def problem(self) -> Problem:
        """The presolved and scaled problem, on which all algorithms work."""
        return self.presolved.problem

    @property
    def classes(self) -> IndicatorClasses:
        """The limits of that problem, as the search and the tree see them."""
        return self.subproblems.classes

    @property
    def clock(self) -> Clock:
        """The clock that says when the time is up."""
        return self.resources.clock

    @property
    def stats(self) -> Statistics:
        """The statistics to which this run adds."""
        return self.resources.stats


# Values and indices, here and in Ipopt, and the factor that MUMPS makes of them.
_BYTES_PER_HESSIAN_ENTRY = 100
_BYTES_PER_COUPLING_ENTRY = 24
# A guess at the size of a support, where kappa says little as each entry has a magnitude or a cost.
_MOST_AT_A_COST = 1000
# The largest working set is about this many times the support and a few spare entries.
_WORKING_SET, _SPARE = 4, 5


def check_capacity(run: Run) -> None:
    """Raise MemoryError if the subproblems of the search would pass the memory limit.

    The largest objects are a subproblem's Hessian, and that Hessian's rows over all columns.
    """
    problem, classes = run.problem, run.classes
    order = np.argsort([-len(columns) for columns in classes.columns], kind="stable").tolist()
    most = _MOST_AT_A_COST if classes.is_costly.any() else problem.size
    counted = min(len(classes.columns_of(classes.fill(order[:most]))), most)
    free = min(problem.size, len(classes.uncounted) + _WORKING_SET * (counted + _SPARE))
    coupled = 0.0
    if counted < problem.counted.sum():
        coupled = min(counted * problem.size, problem.functions.hessian_entries(problem.size))
    remedy = "Lower kappa, or give long sums a Var and a Constraint of their own"
    require_hessian(run, free, remedy, _BYTES_PER_COUPLING_ENTRY * coupled)


def require_hessian(run: Run, variables: int, remedy: str, other_bytes: float = 0.0) -> None:
    """Raise MemoryError, with this remedy, unless a Hessian over so many variables fits."""
    size = _BYTES_PER_HESSIAN_ENTRY * run.problem.functions.hessian_entries(variables)
    cause = f"The second derivatives over {variables} variables"
    require_memory(size + other_bytes, run.settings.memory_limit, (cause, remedy))
