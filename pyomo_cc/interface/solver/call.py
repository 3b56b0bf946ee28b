"""One call of cc_salm or solve_path: its clock, its translation and its answers."""

import contextlib
import signal
import threading
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from pyomo_cc.algorithms.driver.solve import improve_from, solve
from pyomo_cc.algorithms.ledger import Ledger
from pyomo_cc.algorithms.run import Resources
from pyomo_cc.algorithms.solution import Solution
from pyomo_cc.algorithms.termination import Termination
from pyomo_cc.interface.diagnostics.diagnosis import Diagnosis, diagnose
from pyomo_cc.interface.results.answer import Answer, ModelPoint
from pyomo_cc.interface.results.history import write_history
from pyomo_cc.interface.results.messages import describe
from pyomo_cc.interface.solver.external import ExternalSolver
from pyomo_cc.interface.solver.log import Log
from pyomo_cc.interface.solver.nlp_options import check_nlp_options
from pyomo_cc.interface.solver.options import Options
from pyomo_cc.numerics.clock import GRACE_SECONDS, Clock
from pyomo_cc.numerics.native import numerical_context
from pyomo_cc.reductions.prepared import Prepared
from pyomo_cc.translate.model import Translation, translate

# How often the search resumes from a better point that the second-order test has found.
_ESCAPES = 3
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
    def __init__(self, model: Any, options: Options, log: Log, started: float) -> None:
        """``started`` is the ``time.time()`` from which the time limit counts."""
        self.settings, self.log, clock = options.settings, log, Clock()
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

        self.translation = translation = translate(
            model,
            memory_limit=self.settings.memory_limit,
            tolerance=self.settings.feasibility_tolerance,
            checkpoint=checkpoint,
        )
        problem = translation.problem
        if self.settings.preset == "paper":
            _require_continuous(translation)
        with numerical_context():
            self.prepared = Prepared.of(
                problem,
                translation.lift(translation.current_values()),
                simplify=self.settings.preset != "paper",
                tolerance=self.settings.feasibility_tolerance,
            )
        reserve = _WRITING * (time.time() - started)
        clock.deadline -= min(reserve, max(clock.remaining, 0.0) * _MOST_RESERVED)
        self.resources.ledger.seconds["reading"] = time.time() - started
        self.started = started
        log.opened(translation, self.prepared, self.settings.preset)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Turn Ctrl-C into a request to stop, as CasADi would swallow the exception."""
        interrupt = self.resources.clock.interrupt

        def on_interrupt(*_: Any) -> None:
            if interrupt.is_set():
                raise KeyboardInterrupt
            interrupt.set()

        ours = threading.current_thread() is threading.main_thread()
        ours = ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if ours:
            signal.signal(signal.SIGINT, on_interrupt)
        try:
            with numerical_context():
                yield
        finally:
            self.log.release()
            if ours:
                signal.signal(signal.SIGINT, signal.default_int_handler)

    def solve(self, prepared: Prepared, clock: Clock, ledger: Ledger) -> Answer:
        resources = replace(self.resources, clock=clock, ledger=ledger)
        with ledger.counting_calls():
            return self._solve(prepared, resources)

    def _solve(self, prepared: Prepared, resources: Resources) -> Answer:
        clock, diagnosing = resources.clock, partial(resources.ledger.stage, "diagnosis")
        solution = solve(prepared, self.settings, resources)
        with diagnosing():
            answer = self.answer(prepared, solution, clock)
        # A saddle passes for a solution until the second-order test finds the way down.
        for _ in range(_ESCAPES if self.settings.preset != "paper" else 0):
            better = answer.point.diagnosis.better_point if answer.point else None
            if better is None or solution.meets_bound or clock.expired():
                break
            escaped = improve_from(prepared, better, self.settings, resources)
            if not (escaped.beats(solution) or escaped.termination is Termination.UNBOUNDED):
                break
            listed = [*escaped.runners_up, *solution.runners_up]
            others = escaped.followed_by(listed, prepared.original, self.settings.num_solutions)
            solution = replace(escaped, history=solution.history, runners_up=others).with_bound_of(
                solution
            )
            with diagnosing():
                answer = self.answer(prepared, solution, clock)
        return answer

    def answer(
        self,
        prepared: Prepared,
        solution: Solution,
        clock: Clock,
        diagnosis: Diagnosis | None = None,
    ) -> Answer:
        translation = replace(self.translation, problem=prepared.original)
        point = objective = None
        if solution.x is not None and solution.objective is not None:
            diagnosis = diagnosis or diagnose(
                translation, solution.x, solution.multipliers, prepared.tolerance, clock.expired
            )
            point = ModelPoint(translation, solution.x, diagnosis)
            objective = translation.sign * solution.objective
            report = diagnosis.report
            # The paper preset promises a stationary point, and the default one a minimiser.
            refuted = report.tag == "not stationary" or (
                report.local_minimizer is False and self.settings.preset != "paper"
            )
            if (
                refuted
                and solution.termination is Termination.CONVERGED
                and not solution.meets_bound
            ):
                solution = replace(solution, termination=Termination.NOT_CONVERGED)
        message = describe(translation, prepared, solution, point, self.settings)
        history = write_history(translation, solution.history)
        others = tuple(self.answer(prepared, other, clock) for other in solution.runners_up)
        return Answer(solution, message, point, objective, history, translation.sign, others)


def _require_continuous(translation: Translation) -> None:
    problem = translation.problem
    for column in problem.choices.integers[:1]:
        subject = f"Variable '{translation.variable_name(column)}' is discrete"
        raise ValueError(_ONLY_CONTINUOUS.format(subject, "fix or relax it"))
    for sos in translation.sets[:1]:
        subject = f"SOSConstraint '{sos.name}' is discrete"
        raise ValueError(_ONLY_CONTINUOUS.format(subject, "deactivate it"))
    for limit in problem.entries.variable[:1]:
        name = translation.declarations[limit].component.name
        subject = f"The kappa of CardinalityConstraint '{name}' is a variable"
        raise ValueError(_ONLY_CONTINUOUS.format(subject, "fix that variable"))
