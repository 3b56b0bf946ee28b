"""One solve, as the Results of Pyomo's solver interface."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn

from pyomo.common.collections import Bunch, ComponentMap
from pyomo.contrib.solver.common.results import Results, SolutionStatus
from pyomo.contrib.solver.common.solution_loader import NoSolutionSolutionLoader, SolutionLoader
from pyomo.contrib.solver.common.util import NoDualsError, NoReducedCostsError, NoSolutionError
from pyomo.core.staleflag import StaleFlagManager

from pyomo_cc.algorithms.ledger import Ledger
from pyomo_cc.algorithms.termination import Termination
from pyomo_cc.interface.results.answer import Answer, ModelPoint
from pyomo_cc.interface.results.statistics import statistics_of
from pyomo_cc.interface.results.termination import CONDITIONS
from pyomo_cc.interface.solver.call import OUT_OF_TIME, Call, OutOfTimeError
from pyomo_cc.interface.solver.log import Log
from pyomo_cc.interface.solver.options import Options
from pyomo_cc.modeling.declaration import guards
from pyomo_cc.translate.screening import NoObjective, only_objective

_NO_TIME = "The time limit was reached. The point is feasible, and the best that was found."
_FEASIBLE = "The point is feasible, and the model has no objective to improve."


class _NoDuals(NoDualsError, NoSolutionError):
    """Pyomo's solvers raise the first, and its loader for an empty result the second."""


class _NoReducedCosts(NoReducedCostsError, NoSolutionError):
    """Likewise."""


class NoPointLoader(NoSolutionSolutionLoader):
    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> NoReturn:
        raise NoSolutionError(f"{self.err_msg} {NoSolutionError.default_message}")

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> NoReturn:
        raise _NoDuals(f"{self.err_msg} {NoDualsError.default_message}")

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> NoReturn:
        raise _NoReducedCosts(f"{self.err_msg} {NoReducedCostsError.default_message}")


class PointLoader(SolutionLoader):
    _points: Sequence[ModelPoint] = ()  # with only one, as in formats 1 and 2, ``_point`` is all
    _id: int | None = None

    def __init__(self, model: Any, points: Sequence[ModelPoint]) -> None:
        self._pyomo_model, self._point, self._points = model, points[0], points

    def get_number_of_solutions(self) -> int:
        return max(len(self._points), 1)

    def get_solution_ids(self) -> list[Any]:
        return list(range(len(self._points))) if len(self._points) > 1 else [None]

    def _set_solution_id(self, solution_id: Any) -> Any:
        """None stands for the best, which is also number zero."""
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


def solve_model(model: Any, options: Options, streams: Sequence[Any], started: float) -> Results:
    log, ledger = Log(streams), Ledger()
    try:
        call = Call(model, options, log, started)
    except OutOfTimeError:
        answer = OUT_OF_TIME
    else:
        with call.running():
            ledger = call.resources.ledger
            answer = call.solve(call.prepared, call.resources.clock, ledger)
    if options.time_limit == 0 and answer.solution.termination is Termination.CONVERGED:
        # A small model can finish within a subsolver's grace. Pyomo's solvers report the limit.
        stopped = replace(answer.solution, termination=Termination.TIME_LIMIT)
        answer = replace(answer, solution=stopped, message=_NO_TIME)
    log.closed(statistics := statistics_of(ledger, answer, started))
    objective = only_objective(model)
    if isinstance(objective, NoObjective):
        solved = answer.solution.termination is Termination.CONVERGED
        answer = replace(answer, objective=None, message=_FEASIBLE if solved else answer.message)
    elif answer.report:
        log.note(f"Objective {answer.objective:.10g}, stationarity {answer.report.tag}.")
    log.note(answer.message)
    results = _results(model, answer, objective)
    results.extra_info["statistics"] = statistics
    results.solver_log = "\n".join(log.lines) + "\n"
    return results


def _results(model: Any, answer: Answer, objective: Any) -> Results:
    results = Results()
    results.termination_condition = CONDITIONS[answer.solution.termination].current
    results.incumbent_objective = answer.objective
    if not isinstance(objective, NoObjective):
        no_bound = -math.inf if objective.is_minimizing() else math.inf
        results.objective_bound = no_bound if answer.bound is None else answer.bound
    listed = (answer, *answer.runners_up) if answer.point else ()
    if answer.point is None:
        results.solution_loader = NoPointLoader(model, answer.message)
    else:
        results.solution_loader = PointLoader(model, [each.point for each in listed if each.point])
        converged = answer.solution.termination is Termination.CONVERGED
        results.solution_status = SolutionStatus.optimal if converged else SolutionStatus.feasible
    extras = {
        "stationarity": answer.report,
        "history": answer.history,
        "message": answer.message,
        "is_proven": answer.is_proven,
        "solutions": tuple(Bunch(objective=a.objective, stationarity=a.report) for a in listed),
    }
    for name, value in extras.items():
        results.extra_info[name] = value
    return results
