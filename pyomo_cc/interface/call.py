"""One call of cc_salm, solve_path or find_conflict: it reads the model and answers it."""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_cc.interface.answers import Answer, model_point, within_pyomos_range, write_history
from pyomo_cc.interface.diagnostics.diagnosis import Diagnosis, diagnose, untested
from pyomo_cc.interface.external import ExternalSolver
from pyomo_cc.interface.log import Log
from pyomo_cc.interface.messages import describe
from pyomo_cc.interface.options import Options
from pyomo_cc.numerics import work
from pyomo_cc.numerics.clock import GRACE_SECONDS, Clock
from pyomo_cc.numerics.matrices import Vector, finite_part
from pyomo_cc.numerics.native import numerical_context
from pyomo_cc.numerics.process import guarded_signals
from pyomo_cc.presolve.presolved import PresolvedProblem
from pyomo_cc.run.run import Resources
from pyomo_cc.run.statistics import Statistics
from pyomo_cc.solve.solution import Solution, Termination
from pyomo_cc.solve.solve import PRESETS, solve
from pyomo_cc.subsolvers.ipopt import check_nlp_options
from pyomo_cc.translate.external import require_working_calls
from pyomo_cc.translate.model import Translation, translate

# Tagging and loading an answer take about this share of the time that reading the model took.
# That is set aside from the time limit, up to this share of what is left of it.
_WRITING, _MOST_RESERVED = 0.6, 0.5

_ONLY_CONTINUOUS = (
    "{}, and the preset 'paper' solves only continuous models. Use the default preset, or {}."
)

OUT_OF_TIME = Answer(
    Solution(Termination.TIME_LIMIT),
    "The time limit was reached while the model was being read. Allow more time.",
)


class OutOfTimeError(Exception):
    """The time limit passed while the model was being read."""


class Call:
    """Holds what one call needs throughout: the translated and presolved model, the clock and the
    log.
    """

    def __init__(self, model: Any, options: Options, log: Log, started: float) -> None:
        """Translate and presolve the model, or raise `OutOfTimeError`.

        ``started`` is the ``time.time()`` from which the time limit counts.
        """
        self.settings, self.log, clock = options.settings, log, Clock()
        self.preset = PRESETS[self.settings.preset]
        if options.time_limit is not None:
            clock.deadline = started + options.time_limit
        nlp = None
        if options.nlp_solver is None:
            check_nlp_options(self.settings.nlp_options)
        else:
            nlp = ExternalSolver(options.nlp_solver, self.settings.nlp_options)
            self.settings = replace(self.settings, nlp_options={})
        self.resources = Resources(clock, log, options.executor, nlp)

        def checkpoint() -> None:
            if clock.remaining < -GRACE_SECONDS:
                raise OutOfTimeError

        with guarded_signals():
            self.translation = translation = translate(
                model,
                memory_limit=self.settings.memory_limit,
                tolerance=self.settings.feasibility_tolerance,
                checkpoint=checkpoint,
            )
            if not self.preset.takes_discrete:
                _require_continuous(translation)
            with numerical_context():
                self.presolved = self._prepare()
        runners_up = self.settings.num_solutions - 1
        of_list = runners_up * work.listed_solution(translation.problem.size) / work.WORK_PER_SECOND
        reserve = _WRITING * (time.time() - started) + of_list
        clock.reserve = min(reserve, max(clock.remaining, 0.0) * _MOST_RESERVED)
        clock.deadline -= clock.reserve
        self.resources.stats.seconds["reading"] = time.time() - started
        self.started = started
        log.opened(translation, self.presolved, self.settings.preset)

    def _prepare(self) -> PresolvedProblem:
        translation, clock = self.translation, self.resources.clock
        problem, values = translation.problem, translation.current_values()
        current = translation.lift(values)
        origin = translation.lift(problem.clip(np.zeros(problem.size))[: len(values)])
        for call in translation.external_calls:
            call.record.clock = clock
        if translation.external_calls:
            problem.functions.at(origin)  # so that it is remembered when time is up
            require_working_calls(translation.external_calls, problem, finite_part(current))
        return PresolvedProblem.of(
            *(problem, current, origin),
            simplify=self.preset.presolves,
            tolerance=self.settings.feasibility_tolerance,
            clock=clock,
        )

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Within the block, limit the BLAS threads and turn Ctrl-C into a request to stop."""
        try:
            with guarded_signals(self.resources.clock.interrupt), numerical_context():
                yield
        finally:
            self.log.release()
            for call in self.translation.external_calls:
                call.record.clock = Clock()  # the results may evaluate it later

    def solve(self, presolved: PresolvedProblem, clock: Clock, stats: Statistics) -> Answer:
        """Solve the model's problem, or a copy of it with another kappa, within this clock."""
        translation = replace(self.translation, problem=presolved.original)
        diagnoses: list[tuple[Vector, Diagnosis]] = []

        def better_point(x: Vector, multipliers: Vector | None) -> Vector | None:
            found = diagnose(translation, x, multipliers, presolved.tolerance, clock.expired)
            diagnoses.append((x, found))
            return found.better_point

        resources = replace(self.resources, clock=clock, stats=stats, better_point=better_point)
        with stats.counting_calls():
            solution = solve(presolved, self.settings, resources)
            with stats.stage("diagnosis"):
                known = next((found for x, found in diagnoses if x is solution.x), None)
                return self.answer(presolved, solution, clock, known)

    def answer(
        self,
        presolved: PresolvedProblem,
        solution: Solution,
        clock: Clock,
        diagnosis: Diagnosis | None = None,
        *,
        is_runner_up: bool = False,
    ) -> Answer:
        """Return the solution with its message. Its stationarity is tested unless that is given."""
        translation = replace(self.translation, problem=presolved.original)
        point = objective = report = None
        solution = within_pyomos_range(translation, solution, presolved.tolerance)
        if solution.x is not None and solution.objective is not None:
            if is_runner_up and clock.is_overdue():
                diagnosis = untested(
                    translation.problem, solution.x, solution.multipliers, "Time ran out"
                )
            diagnosis = diagnosis or diagnose(
                translation, solution.x, solution.multipliers, presolved.tolerance, clock.expired
            )
            point = model_point(translation, solution.x, diagnosis)
            objective = translation.sign * solution.objective
            report = diagnosis.report
            # The paper preset promises a stationary point, and the default one a minimiser.
            refuted = report.tag == "not stationary" or (
                report.local_minimizer is False and self.preset.searches
            )
            if (
                refuted
                and solution.termination is Termination.CONVERGED
                and not solution.meets_bound
            ):
                solution = replace(solution, termination=Termination.NOT_CONVERGED)
        message = describe(translation, presolved, solution, report, self.settings)
        history = write_history(translation, solution.history)
        others = tuple(
            self.answer(presolved, other, clock, is_runner_up=True) for other in solution.runners_up
        )
        return Answer(
            solution, message, point, diagnosis, objective, history, translation.sign, others
        )


def _require_continuous(translation: Translation) -> None:
    problem = translation.problem
    for column in problem.discrete.integers[:1]:
        subject = f"Variable '{translation.variable_name(column)}' is discrete"
        raise ValueError(_ONLY_CONTINUOUS.format(subject, "fix or relax it"))
    for sos in translation.sets[:1]:
        subject = f"SOSConstraint '{sos.name}' is discrete"
        raise ValueError(_ONLY_CONTINUOUS.format(subject, "deactivate it"))
    for limit in problem.entries.variable[:1]:
        name = translation.declarations[limit].component.name
        subject = f"The kappa of CardinalityConstraint '{name}' is a variable"
        raise ValueError(_ONLY_CONTINUOUS.format(subject, "fix that variable"))
