"""The points and iterations that the results of a solve hold, and Pyomo's loaders for them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NoReturn

from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.solution_loader import NoSolutionSolutionLoader, SolutionLoader
from pyomo.contrib.solver.common.util import NoDualsError, NoReducedCostsError, NoSolutionError
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import Solution
from pyomo.opt.results.solution import SolutionSet

from pyomo_cc.modeling.declaration import guards


@dataclass(frozen=True, eq=False)
class ModelPoint:
    """A feasible point of a model, with its multipliers in Pyomo's signs.

    ``x`` and ``costs`` follow ``variables``, and ``row_duals`` follows ``constraints``.
    """

    variables: list[Any]
    constraints: list[Any]
    x: list[float]
    row_duals: list[float]
    costs: list[float]

    def values(self) -> ComponentMap:
        """Return the value of each variable."""
        return ComponentMap(zip(self.variables, self.x, strict=True))

    def duals(self) -> dict[Any, float]:
        """Return, by constraint, the rate at which the objective changes with its bound."""
        return dict(zip(self.constraints, self.row_duals, strict=True))

    def reduced_costs(self) -> ComponentMap:
        """Return, by variable, the objective's derivative less what the duals account for."""
        return ComponentMap(zip(self.variables, self.costs, strict=True))


@dataclass(frozen=True, eq=False)
class Iteration:
    """One pass through Steps 2 to 5 of Algorithm 5.1. ``check_sequence`` takes a list of these.

    ``infeasibility`` is the maximum in (18), ``residual`` the left side of (14) and ``penalty``
    the rho of the subproblem; these three belong to the scaled problem. Only the numbers, not
    the mappings, survive pickling.
    """

    number: int
    objective: float
    infeasibility: float
    residual: float
    penalty: float
    _source: Any = field(repr=False)

    @cached_property
    def x(self) -> ComponentMap:
        """The value of each variable."""
        return self._source.values()

    @cached_property
    def multipliers(self) -> ComponentMap:
        """The multiplier of each constraint. It is positive at an upper bound, when minimising."""
        return self._source.multipliers()

    @cached_property
    def gamma(self) -> ComponentMap:
        """For each counted member, the multiplier of ``x * y == 0``, times ``y``."""
        return self._source.gamma()

    def __getstate__(self) -> dict[str, Any]:
        numbers = ("number", "objective", "infeasibility", "residual", "penalty")
        return {name: getattr(self, name) for name in numbers}


class _NoDuals(NoDualsError, NoSolutionError):
    """Pyomo's solvers raise the first, and its loader for an empty result the second."""


class _NoReducedCosts(NoReducedCostsError, NoSolutionError):
    """Pyomo's solvers raise the first, and its loader for an empty result the second."""


class NoPointLoader(NoSolutionSolutionLoader):
    """The loader of results without a point. Its errors repeat the solver's message."""

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> NoReturn:
        raise NoSolutionError(f"{self.err_msg} {NoSolutionError.default_message}")

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> NoReturn:
        raise _NoDuals(f"{self.err_msg} {NoDualsError.default_message}")

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> NoReturn:
        raise _NoReducedCosts(f"{self.err_msg} {NoReducedCostsError.default_message}")


class PointLoader(SolutionLoader):
    """The loader of results with one point or several, the best first."""

    _points: Sequence[ModelPoint] = ()  # with only one, as in formats 1 and 2, ``_point`` is all
    _id: int | None = None

    def __init__(self, model: Any, points: Sequence[ModelPoint]) -> None:
        self._pyomo_model, self._point, self._points = model, points[0], points

    def get_number_of_solutions(self) -> int:
        return max(len(self._points), 1)

    def get_solution_ids(self) -> list[Any]:
        return list(range(len(self._points))) if len(self._points) > 1 else [None]

    def _set_solution_id(self, solution_id: Any) -> Any:
        """Select a solution, and return the one that was selected. None and zero mean the best."""
        if solution_id is not None and solution_id not in range(self.get_number_of_solutions()):
            raise ValueError(
                f"There is no solution {solution_id!r}. Take one of {self.get_solution_ids()}."
            )
        previous, self._id = self._id, solution_id
        self._point = self._points[int(solution_id or 0)] if self._points else self._point
        return previous

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        if vars_to_load is None:
            StaleFlagManager.mark_all_as_stale()  # so that those the solve did not see stay so
        super().load_vars(vars_to_load)

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Mapping[Any, float]:
        return _chosen(self._point.values(), vars_to_load)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        duals = self._point.duals()
        if hasattr(self._pyomo_model, "component_scaling_factor_map"):
            # The propagate_solution of core.scale_model wants one for every Constraint.
            duals.update(dict.fromkeys(guards(self._pyomo_model), 0.0))
        return dict(_chosen(duals, cons_to_load))

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Mapping[Any, float]:
        return _chosen(self._point.reduced_costs(), vars_to_load)


def _chosen(values: Mapping[Any, float], keys: Sequence[Any] | None) -> Mapping[Any, float]:
    return values if keys is None else ComponentMap((k, values[k]) for k in keys if k in values)


class RankedSolutions(SolutionSet):
    """A list of solutions in which a call counts from zero, so that the best is loaded first.

    Pyomo's own class counts calls from one but loads number zero, which is then the last.
    """

    def __call__(self, i: int = 0) -> Solution:
        return self._list[i]
