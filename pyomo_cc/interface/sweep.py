"""The work of solve_path: a full solve per kappa, then warm starts from both neighbours."""

import itertools
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_cc.algorithms.solution import Solution
from pyomo_cc.algorithms.solve import improve_from
from pyomo_cc.algorithms.termination import Termination
from pyomo_cc.interface.answer import Answer
from pyomo_cc.interface.call import OUT_OF_TIME, Call, OutOfTimeError
from pyomo_cc.interface.log import Log
from pyomo_cc.interface.options import Options
from pyomo_cc.interface.path import PathItem
from pyomo_cc.interface.termination import CONDITIONS
from pyomo_cc.modeling.declaration import read_declarations
from pyomo_cc.translate.screening import check_components

_BAR_WIDTH = 30


def sweep(
    model: Any,
    constraint: Any,
    kappas: list[int],
    options: Options,
    streams: Sequence[Any],
    started: float,
) -> dict[int, PathItem]:
    """``kappas`` ascend."""
    position = _position(model, constraint)
    try:
        call = Call(model, options, Log(streams), started)
    except OutOfTimeError:
        return {kappa: _item(kappa, OUT_OF_TIME, position) for kappa in kappas}
    clock = call.resources.clock
    problems = {kappa: call.prepared.with_kappa(position, kappa) for kappa in kappas}
    answers: dict[int, Answer] = {}
    shows_bar = not streams and sys.stderr is not None and sys.stderr.isatty()
    with call.running():
        for done, kappa in enumerate(kappas):
            if shows_bar:
                _draw_bar(done, len(kappas), f"kappa {kappa}")
            call.log.note(f"kappa {kappa}")
            answers[kappa] = call.solve(
                problems[kappa], clock.share(1 / (len(kappas) - done + 0.5))
            )
        if shows_bar:
            _draw_bar(len(kappas), len(kappas), "warm starts")

        solutions = {kappa: answer.solution for kappa, answer in answers.items()}
        upwards = list(itertools.pairwise(kappas))
        neighbours = upwards + [pair[::-1] for pair in reversed(upwards)]
        for source, target in neighbours if call.settings.preset != "paper" else ():
            x, known = solutions[source].x, solutions[target]
            if x is not None and not known.is_final and not clock.expired():
                found = improve_from(problems[target], [x], call.settings, call.resources)
                solutions[target] = found if found.beats(known, margin=1e-10) else known
        for smaller, larger in upwards:
            solutions[larger] = _no_worse(solutions[larger], solutions[smaller])
        for kappa, solution in solutions.items():
            if solution is not answers[kappa].solution:
                answers[kappa] = call.answer(problems[kappa], solution, clock)
    if shows_bar:
        sys.stderr.write("\n")
    return {kappa: _item(kappa, answer, position) for kappa, answer in answers.items()}


def _position(model: Any, constraint: Any) -> int:
    check_components(model)
    for position, declaration in enumerate(read_declarations(model)):
        if declaration.component is constraint:
            return position
    raise ValueError(
        f"'{getattr(constraint, 'name', constraint)}' is not an active, untransformed "
        f"CardinalityConstraint of model '{model.name}'. Pass one that is; of an indexed "
        "constraint, pass one index."
    )


def _no_worse(solution: Solution, with_smaller_kappa: Solution) -> Solution:
    """Whatever a smaller kappa allows, a larger one allows too."""
    if with_smaller_kappa.termination is Termination.UNBOUNDED:
        return with_smaller_kappa
    if solution.termination is Termination.UNBOUNDED or not with_smaller_kappa.beats(solution):
        return solution
    cut_short = solution.termination in (Termination.TIME_LIMIT, Termination.INTERRUPTED)
    termination = (solution if cut_short else with_smaller_kappa).termination
    return replace(with_smaller_kappa, termination=termination, proof=solution.proof)


def _item(kappa: int, answer: Answer, position: int) -> PathItem:
    solution, point = answer.solution, answer.point
    condition = CONDITIONS[solution.termination].legacy
    if point is None:
        tag = "infeasible" if solution.termination is Termination.INFEASIBLE else None
        return PathItem(kappa, None, [], tag, condition, answer.message, None, None)
    entries = point.translation.declarations[position].entries
    nonzero = np.flatnonzero(point.translation.problem.limits[position].entry_sizes(point.x))
    support, report = [entries[entry] for entry in nonzero], point.judgement.report
    return PathItem(
        kappa,
        answer.objective,
        support,
        report.tag,
        condition,
        answer.message,
        report,
        point.values(),
    )


def _draw_bar(done: int, total: int, activity: str) -> None:
    filled = _BAR_WIDTH * done // max(total, 1)
    sys.stderr.write(f"\rsolve_path [{'#' * filled:<{_BAR_WIDTH}}] {done}/{total} {activity:<16}")
    sys.stderr.flush()
