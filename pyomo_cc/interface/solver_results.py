"""One solve, as the results of each of Pyomo's two solver interfaces.

`solve_model` returns the `Results` of pyomo.contrib.solver, and `legacy_results` turns those into
the `SolverResults` of pyomo.environ.SolverFactory.
"""

import math
import re
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from pyomo.common.collections import Bunch
from pyomo.contrib.solver.common.results import Results, SolutionStatus
from pyomo.core import Suffix, Var
from pyomo.core.base.label import NumericLabeler
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import Solution, SolverResults, TerminationCondition
from pyomo.opt import SolutionStatus as LegacyStatus

from pyomo_cc.interface.answers import CONDITIONS, Answer, statistics_of
from pyomo_cc.interface.call import OUT_OF_TIME, Call, OutOfTimeError
from pyomo_cc.interface.log import Log
from pyomo_cc.interface.options import Options
from pyomo_cc.modeling.declaration import constraints_without_guards
from pyomo_cc.results.points import NoPointLoader, PointLoader, RankedSolutions
from pyomo_cc.run.statistics import Statistics
from pyomo_cc.solve.solution import Termination
from pyomo_cc.translate.components import NoObjective, only_objective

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


def legacy_results(
    model: Any, results: Results, suffixes: Iterable[str], *, load: bool
) -> SolverResults:
    """Return the results in the older interface's type.

    With ``load``, the point is put into the model. Otherwise it is left in ``solution``, for
    ``model.solutions.load_from``. ``suffixes`` are patterns for the names of the suffixes to
    import.
    """
    legacy, extras = SolverResults(), results.extra_info
    solver, found = legacy.solver, results.solution_loader.get_number_of_solutions() > 0
    _, solver.termination_condition, solver.status = next(
        row for row in CONDITIONS.values() if row.current == results.termination_condition
    )
    solver.name, solver.wallclock_time = results.solver_name, results.timing_info.wall_time
    solver.message = solver.termination_message = extras.message
    solver.stationarity = extras.stationarity.tag if found else None
    solver.is_proven = extras.is_proven
    # Undeclared, to keep them out of results files.
    vars(solver(0)).update(history=extras.history, statistics=extras.statistics)
    legacy.timing_info = results.timing_info.value()
    _describe_problem(legacy.problem, model, results)
    legacy._smap_id = None
    if found and load:
        results.solution_loader.load_solution()
        _remember(model, results, solver.termination_condition)
    if is_list := results.solver_config.num_solutions not in (None, 1):
        dict.__setitem__(legacy, "Solution", RankedSolutions())
    if is_list or not load:
        # By name, so that these results pickle without the model, and load into a clone.
        name = partial(_name, known={})
        for solution in _solutions(model, results, solver.termination_condition, name, suffixes):
            legacy.solution.insert(solution)
    return legacy


def _name(component: Any, known: dict[int, str]) -> str:
    if id(component) not in known:
        known[id(component)] = component.name
    return known[id(component)]


def _describe_problem(problem: Any, model: Any, results: Results) -> None:
    objective = only_objective(model)
    problem.name, problem.sense = model.name, objective.sense
    problem.number_of_objectives = 0 if isinstance(objective, NoObjective) else 1
    problem.number_of_constraints = sum(1 for _ in constraints_without_guards(model))
    problem.number_of_variables = sum(not v.fixed for v in model.component_data_objects(Var))
    sides = ("lower_bound", "upper_bound")[:: 1 if objective.is_minimizing() else -1]
    if results.objective_bound is not None:
        setattr(problem, sides[0], results.objective_bound)
    if results.incumbent_objective is not None:
        setattr(problem, sides[1], results.incumbent_objective)


def _solutions(
    model: Any,
    results: Results,
    condition: TerminationCondition,
    label: Callable[[Any], str],
    suffixes: Iterable[str] = (),
) -> Iterator[Solution]:
    """Yield each solution. ``suffixes`` are patterns of names to import besides the model's own."""
    objective = only_objective(model)
    declared = (model.model() or model).component_objects(Suffix, active=True)
    imported = {suffix.local_name for suffix in declared if suffix.import_enabled()}
    patterns = [suffixes] if isinstance(suffixes, str) else list(suffixes)
    imported |= {name for name in ("dual", "rc") if any(re.match(p, name) for p in patterns)}
    for number, (value, report) in enumerate(
        (listed.objective, listed.stationarity) for listed in results.extra_info.solutions
    ):
        solution = _solution(results.solution_loader.solution(number), label, imported)
        optimal = condition == TerminationCondition.optimal and not number
        solution.status = LegacyStatus.optimal if optimal else LegacyStatus.feasible
        gap = math.inf if results.objective_bound is None else abs(value - results.objective_bound)
        solution.gap, solution.stationarity = gap if math.isfinite(gap) else None, report.tag
        if not isinstance(objective, NoObjective):
            solution.objective[label(objective)] = {"Value": value}
        yield solution


def _solution(loader: Any, label: Callable[[Any], str], imported: set[str]) -> Solution:
    solution = Solution()
    solution._cuid = False
    costs = loader.get_reduced_costs() if "rc" in imported else None
    values = solution.variable
    for variable, value in loader.get_vars().items():
        entry = {"Value": value} if costs is None else {"Value": value, "Rc": costs[variable]}
        values[label(variable)] = entry
    if "dual" in imported:
        for constraint, dual in loader.get_duals().items():
            solution.constraint[label(constraint)] = {"Dual": dual}
    return solution


def _remember(model: Any, results: Results, condition: TerminationCondition) -> None:
    """Store the solutions in ``model.solutions``, from where ``pyomo solve`` writes its results
    file.
    """
    if not hasattr(model, "solutions"):
        return
    model.solutions.clear(clear_symbol_maps=False)
    # Pyomo would fail to write it if a variable that nothing uses has no value.
    has_values = all(variable.value is not None for variable in model.component_data_objects(Var))
    if has_values or results.solver_config.num_solutions not in (None, 1):
        symbols = SymbolMap(NumericLabeler("x"))
        solutions = list(_solutions(model, results, condition, symbols.getSymbol))
        model.solutions.add_symbol_map(symbols)
        for solution in solutions:
            model.solutions.add_solution(solution, id(symbols), solution is solutions[-1])
        if len(solutions) > 1:
            model.solutions.store_to = partial(_store_each, weakref.proxy(model.solutions))


def _store_each(held: Any, results: SolverResults, *arguments: Any, **keywords: Any) -> None:
    """Copy each solution in ``held``, a model's ``solutions``, into the results with its own
    values.

    This replaces Pyomo's `store_to`, which would give them all the model's present values.
    """
    tables = (s._entry[kind] for s in held.solutions for kind in ("variable", "objective"))
    values = [
        (entry, entry["Value"]) for t in tables for _, entry in t.values() if "Value" in entry
    ]
    held.__class__.store_to(held, results, *arguments, **keywords)
    for entry, value in values if len(held.solutions) > 1 else ():
        entry["Value"] = value
