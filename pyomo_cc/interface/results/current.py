"""One solve, as the Results of Pyomo's solver interface."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.results import Results, SolutionStatus
from pyomo.contrib.solver.common.solution_loader import NoSolutionSolutionLoader, SolutionLoader
from pyomo.core.staleflag import StaleFlagManager

from pyomo_cc.algorithms.termination import Termination
from pyomo_cc.interface.results.answer import Answer, ModelPoint
from pyomo_cc.interface.results.termination import CONDITIONS
from pyomo_cc.interface.solver.call import OUT_OF_TIME, Call, OutOfTimeError
from pyomo_cc.interface.solver.log import Log
from pyomo_cc.interface.solver.options import Options
from pyomo_cc.translate.screening import only_objective


class PointLoader(SolutionLoader):
    def __init__(self, model: Any, point: ModelPoint) -> None:
        self._pyomo_model, self._point = model, point

    def get_number_of_solutions(self) -> int:
        return 1

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        if vars_to_load is None:
            StaleFlagManager.mark_all_as_stale()  # so that those the solve did not see stay so
        super().load_vars(vars_to_load)

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Mapping[Any, float]:
        return _chosen(self._point.values(), vars_to_load)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        return dict(_chosen(self._point.duals(), cons_to_load))

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Mapping[Any, float]:
        return _chosen(self._point.reduced_costs(), vars_to_load)


def _chosen(values: Mapping[Any, float], keys: Sequence[Any] | None) -> Mapping[Any, float]:
    return values if keys is None else ComponentMap((k, values[k]) for k in keys if k in values)


def solve_model(model: Any, options: Options, streams: Sequence[Any], started: float) -> Results:
    log = Log(streams)
    try:
        call = Call(model, options, log, started)
    except OutOfTimeError:
        answer = OUT_OF_TIME
    else:
        with call.running():
            answer = call.solve(call.prepared, call.resources.clock)
    if answer.report:
        log.note(f"Objective {answer.objective:.10g}, stationarity {answer.report.tag}.")
    log.note(answer.message)
    results = _results(model, answer, only_objective(model).is_minimizing())
    results.solver_log = "\n".join(log.lines) + "\n"
    return results


def _results(model: Any, answer: Answer, minimizing: bool) -> Results:
    results = Results()
    results.termination_condition = CONDITIONS[answer.solution.termination].current
    results.incumbent_objective = answer.objective
    no_bound = -math.inf if minimizing else math.inf
    results.objective_bound = answer.objective if answer.solution.proof else no_bound
    if answer.point is None:
        results.solution_loader = NoSolutionSolutionLoader(model, answer.message)
    else:
        results.solution_loader = PointLoader(model, answer.point)
        converged = answer.solution.termination is Termination.CONVERGED
        results.solution_status = SolutionStatus.optimal if converged else SolutionStatus.feasible
    extras = {"stationarity": answer.report, "history": answer.history, "message": answer.message}
    for name, value in extras.items():
        results.extra_info[name] = value
    return results
