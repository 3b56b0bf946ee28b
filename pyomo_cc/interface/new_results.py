"""One solve, as the Results of Pyomo's solver interface."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from pyomo.common.collections import Bunch
from pyomo.contrib.solver.common.results import Results, SolutionStatus

from pyomo_cc.interface.answers import CONDITIONS, Answer, statistics_of
from pyomo_cc.interface.call import OUT_OF_TIME, Call, OutOfTimeError
from pyomo_cc.interface.log import Log
from pyomo_cc.interface.options import Options
from pyomo_cc.results.points import NoPointLoader, PointLoader
from pyomo_cc.run.statistics import Statistics
from pyomo_cc.solve.solution import Termination
from pyomo_cc.translate.screening import NoObjective, only_objective

_NO_TIME = "The time limit was reached. The point is feasible, and the best that was found."
_FEASIBLE = "The point is feasible, and the model has no objective to improve."


def solve_model(model: Any, options: Options, streams: Sequence[Any], started: float) -> Results:
    """Solve the model and return the results, without loading anything into the model."""
    log, stats = Log(streams), Statistics()
    try:
        call = Call(model, options, log, started)
    except OutOfTimeError:
        answer = OUT_OF_TIME
    else:
        with call.running():
            stats = call.resources.stats
            answer = call.solve(call.presolved, call.resources.clock, stats)
    if options.time_limit == 0 and answer.solution.termination is Termination.CONVERGED:
        # A small model can finish within a subsolver's grace. Pyomo's solvers report the limit.
        stopped = replace(answer.solution, termination=Termination.TIME_LIMIT)
        answer = replace(answer, solution=stopped, message=_NO_TIME)
    log.closed(statistics := statistics_of(stats, answer, started))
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
        "is_proven": answer.solution.is_proven and not isinstance(objective, NoObjective),
        "solutions": tuple(Bunch(objective=a.objective, stationarity=a.report) for a in listed),
    }
    for name, value in extras.items():
        results.extra_info[name] = value
    return results
