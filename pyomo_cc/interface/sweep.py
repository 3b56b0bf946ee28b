"""The work of solve_path: one solve for each kappa, and then warm starts from its neighbours."""

import contextlib
import itertools
import math
import os
import socket
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_cc.interface.answers import CONDITIONS, Answer, statistics_of
from pyomo_cc.interface.call import OUT_OF_TIME, Call, OutOfTimeError
from pyomo_cc.interface.log import Log
from pyomo_cc.interface.options import Options
from pyomo_cc.modeling.declaration import read_declarations
from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.matrices import finite_part
from pyomo_cc.numerics.native import numerical_context
from pyomo_cc.numerics.tolerances import ACCURACY
from pyomo_cc.presolve.presolved import PresolvedProblem
from pyomo_cc.problem.convexity import is_convex
from pyomo_cc.results.paths import PathItem
from pyomo_cc.run.run import Resources
from pyomo_cc.run.statistics import Observer, Statistics
from pyomo_cc.run.workers import Workers
from pyomo_cc.settings import Settings
from pyomo_cc.solve.sizes import solve_sizes
from pyomo_cc.solve.solution import History, Solution, Termination
from pyomo_cc.solve.solve import improve_from, solve
from pyomo_cc.subsolvers.base import NlpSolver
from pyomo_cc.translate.components import check_components

_BAR_WIDTH = 30
# Of a time limit. The rest is for warm starts, which achieve more when time is short.
_FIRST_PASS = 0.7
# Before that, the first answers of all kappas may take this share.
_SKETCH = 0.4
# And before that, one tree for all kappas may take this share. It is lost if the tree does not end.
_TOGETHER = 0.5
# A kappa is solved again only with this many times the seconds that it had.
_WORTH_AGAIN = 1.5
_CUT_SHORT = (Termination.TIME_LIMIT, Termination.INTERRUPTED)


def sweep(
    model: Any,
    constraint: Any,
    kappas: list[int],
    options: Options,
    streams: Sequence[Any],
    started: float,
) -> dict[int, PathItem]:
    """Solve the model for each kappa, and return the items by kappa. The kappas must ascend."""
    position = _position(model, constraint)
    try:
        call = Call(model, options, Log(streams), started)
    except OutOfTimeError:
        return {kappa: _item(kappa, OUT_OF_TIME, [], Statistics(), started) for kappa in kappas}
    path = _Sweep(call, position, kappas)
    with call.running(), path.workers, _progress(len(kappas), shown=not streams) as show:
        path.solve_together()
        path.sketch()
        path.solve_each(show)
        show(len(kappas), "warm starts")
        path.warm_start()
        path.finish_those_cut_short()
        path.carry_upwards()
    return {
        k: _item(k, path.answers[k], path.support(k), path.stats_of[k], started) for k in kappas
    }


class _Sweep:
    def __init__(self, call: Call, position: int, kappas: list[int]) -> None:
        self.call, self.clock, self.position = call, call.resources.clock, position
        self.problems = {kappa: call.presolved.with_kappa(position, kappa) for kappa in kappas}
        self.answers: dict[int, Answer] = {}
        self._sketches: dict[int, Solution] = {}
        self.stats_of = {kappa: Statistics() for kappa in kappas}
        self._seconds_had = dict.fromkeys(kappas, 0.0)
        presolved, settings, resources = call.presolved, call.settings, call.resources
        shared = PathProblem(presolved, position, settings, resources.nlp, call.log.sign)
        self.workers = Workers(solve_kappa, shared, resources.executor, self.clock)
        # The executor gets the kappas or, if those are more, the starts of each.
        self._is_spread = resources.executor is not None and len(kappas) > (settings.starts or 1)
        self._seen_workers: set[object] = set()

    def solve_together(self) -> None:
        """Try to prove all kappas in one tree. Its work is counted for the largest kappa."""
        call, kappas = self.call, list(self.problems)
        if (
            len(kappas) < 2
            or len(call.presolved.reduction.problem.limits) > 1
            or self.clock.expired()
        ):
            return
        if call.resources.executor or call.resources.nlp or not call.preset.searches:
            return
        stats = self.stats_of[kappas[-1]]
        resources = replace(call.resources, clock=self.clock.share(_TOGETHER), observer=Observer())
        with stats.counting_calls():
            found = solve_sizes(call.presolved, self.stats_of, call.settings, resources)
        if found:
            call.log.routed("one tree for all the sizes of the subset", True)
        for kappa, solution in found.items():
            self.answers[kappa] = self._diagnosed(kappa, solution)

    def sketch(self) -> None:
        """Under a time limit, give every kappa a first answer before any gets a full solve.

        Each is a short search from its neighbour's point, first upwards and then downwards.
        """
        call, clock = self.call, self.clock.share(_SKETCH)
        if clock.remaining == np.inf or self._is_spread or not call.preset.searches:
            return
        if is_convex(call.presolved.problem):
            return  # a solve's own first stages then give as good an answer
        left = [kappa for kappa in self.problems if kappa not in self.answers]
        x, turns = finite_part(call.presolved.current), [*left, *reversed(left[:-1])]
        for done, kappa in enumerate(turns):
            if clock.expired():
                return
            own = within(clock, clock.remaining / (len(turns) - done))
            with (stats := self.stats_of[kappa]).counting_calls():
                resources = replace(call.resources, clock=own, observer=Observer(), stats=stats)
                found = improve_from(self.problems[kappa], x, call.settings, resources)
            if kappa not in self._sketches or found.beats(self._sketches[kappa]):
                self._sketches[kappa] = found
            x = x if (best := self._sketches[kappa].x) is None else best

    def solve_each(self, show: Callable[[int, str], None]) -> None:
        """Solve each remaining kappa in an equal share of the time.

        The shares double for as long as they are too short to find a point.
        """
        clock, least = self.clock.share(_FIRST_PASS), 0.0
        # The first kappa that admits the model's own point is solved even when time is up.
        current = self.call.presolved.current
        limits = ((k, p.original.limits[self.position]) for k, p in self.problems.items())
        admitting = next((k for k, limit in limits if limit.admits(current)), None)
        self._send(left := [kappa for kappa in self.problems if kappa not in self.answers], clock)
        for done, kappa in enumerate(left):
            show(len(self.answers), f"kappa {kappa}")
            if self._is_spread and (answer := self._received(kappa)):
                self.answers[kappa] = answer
                continue
            if done and kappa != admitting and clock.expired():
                self.answers[kappa] = self._or_its_sketch(kappa, self._not_begun())
                continue
            seconds = max(least, clock.remaining / (len(left) - done))
            answer = self.answers[kappa] = self._solve(kappa, seconds)
            if answer.point is None and answer.solution.termination is Termination.TIME_LIMIT:
                least = 2 * seconds

    def warm_start(self) -> None:
        """Search from each answer for the next kappa, first upwards and then downwards."""
        call, upwards = self.call, list(itertools.pairwise(self.problems))
        neighbours = upwards + [pair[::-1] for pair in reversed(upwards)]
        for source, target in neighbours if call.preset.searches else ():
            x, known = self.answers[source].solution.x, self.answers[target].solution
            if x is None or known.is_final or self.clock.expired():
                continue
            with (stats := self.stats_of[target]).counting_calls():
                resources = replace(call.resources, stats=stats)
                found = improve_from(self.problems[target], x, call.settings, resources)
            if found.beats(known, margin=ACCURACY):
                self.answers[target] = self._diagnosed(target, _stopped_as(found, known))

    def finish_those_cut_short(self) -> None:
        """Solve again the kappas that ran out of time, if more is left than they had."""
        waiting = [k for k, a in self.answers.items() if a.solution.termination in _CUT_SHORT]
        if self._is_spread:
            share = self._share(len(waiting), self.clock)
            waiting = [kappa for kappa in waiting if self._is_worth_more(kappa, share)]
            self._send(waiting, self.clock)
        for done, kappa in enumerate(waiting):
            seconds, again = self.clock.remaining / (len(waiting) - done), None
            if self._is_spread:
                again = self._received(kappa)
            elif self._is_worth_more(kappa, seconds):
                again = self._solve(kappa, seconds)
            known = self.answers[kappa].solution
            if again and (again.solution.is_final or not known.beats(again.solution, ACCURACY)):
                self.answers[kappa] = again

    def carry_upwards(self) -> None:
        """Give each kappa the answer of the next smaller one, where that is better."""
        for smaller, larger in itertools.pairwise(self.problems):
            below, known = self.answers[smaller], self.answers[larger].solution
            if below.solution.termination is Termination.UNBOUNDED:
                self.answers[larger] = below
            elif known.termination is not Termination.UNBOUNDED and below.solution.beats(known):
                carried = _stopped_as(below.solution, known)
                self.answers[larger] = self._diagnosed(larger, carried, below)

    def support(self, kappa: int) -> list[Any]:
        """Return the nonzero entries of the answer for this kappa."""
        if (x := self.answers[kappa].solution.x) is None:
            return []
        translation = self.call.translation
        nonzero = np.flatnonzero(translation.problem.limits[self.position].entry_sizes(x))
        return [translation.declarations[self.position].entries[entry] for entry in nonzero]

    def _solve(self, kappa: int, seconds: float) -> Answer:
        self.call.log.note(f"kappa {kappa}")
        self._seconds_had[kappa] = seconds
        presolved, sketch = self.problems[kappa], self._sketches.get(kappa)
        smaller = self.answers.get(max((k for k in self.answers if k < kappa), default=kappa))
        settings = self.call.settings
        if (
            smaller
            and smaller.bound is not None
            and (settings.rel_gap, settings.abs_gap) != (None, None)
        ):
            sketch = smaller.solution  # its support is the first working set, and a proof follows
        if sketch and sketch.x is not None:
            presolved = replace(presolved, current=sketch.x)
        return self.call.solve(presolved, within(self.clock, seconds), self.stats_of[kappa])

    def _or_its_sketch(self, kappa: int, answer: Answer) -> Answer:
        """Return the answer of a kappa that got no solve, with its first point if it has one."""
        if (sketch := self._sketches.get(kappa)) is None or sketch.x is None:
            return answer
        return self._diagnosed(kappa, _stopped_as(sketch, answer.solution))

    def _is_worth_more(self, kappa: int, seconds: float) -> bool:
        return not self.clock.expired() and seconds >= _WORTH_AGAIN * self._seconds_had[kappa]

    def _share(self, count: int, clock: Clock) -> float:
        """Return the seconds for each of so many kappas, on the workers seen so far."""
        turns = math.ceil(count / max(len(self._seen_workers), 1))
        return clock.remaining / max(turns, 1)

    def _send(self, kappas: list[int], clock: Clock) -> None:
        seconds = self._share(len(kappas), clock)
        for kappa in kappas if self._is_spread else ():
            self._seconds_had[kappa] = seconds
            self.workers.submit(KappaTask(kappa, clock, seconds))

    def _received(self, kappa: int) -> Answer | None:
        """Return the executor's answer for this kappa, or None if time ran out before it came."""
        result: KappaResult | None = self.workers.next_result()
        if result is None:
            self._seconds_had[kappa] = 0.0
            return None
        self._seen_workers.add(result.worker)
        self.stats_of[kappa].add(result.stats)
        answer = self.call.answer(self.problems[kappa], result.solution, self.clock)
        is_saddle = answer.diagnosis is not None and answer.diagnosis.better_point is not None
        if is_saddle and not (result.solution.is_proven or self.clock.expired()):
            return self._solve(kappa, self._seconds_had[kappa])  # only a whole solve resumes there
        for line in (f"kappa {kappa}", *result.log):
            self.call.log.note(line)
        return answer

    def _not_begun(self) -> Answer:
        if self.clock.interrupt.is_set():
            return Answer(Solution(Termination.INTERRUPTED), "The path was interrupted earlier.")
        return Answer(
            Solution(Termination.TIME_LIMIT), "No time was left for this kappa. Allow more time."
        )

    def _diagnosed(
        self, kappa: int, solution: Solution, same_point: Answer | None = None
    ) -> Answer:
        diagnosis = None
        if same_point and same_point.diagnosis and self.clock.expired():
            # The tag does not depend on kappa, but a spare place may spoil a local minimiser.
            diagnosis = same_point.diagnosis
            if diagnosis.report.local_minimizer:
                report = replace(diagnosis.report, local_minimizer=None)
                diagnosis = replace(diagnosis, report=report)
        return self.call.answer(self.problems[kappa], solution, self.clock, diagnosis)


def _stopped_as(solution: Solution, known: Solution) -> Solution:
    """Return the better solution with the known one's bound, and its time limit or interruption."""
    solution, cut_short = solution.with_bound_of(known), known.termination in _CUT_SHORT
    return replace(solution, termination=known.termination) if cut_short else solution


def _position(model: Any, constraint: Any) -> int:
    check_components(model)
    for position, declaration in enumerate(read_declarations(model)):
        if declaration.component is not constraint:
            continue
        if declaration.count is not None:
            raise ValueError(
                f"The kappa of '{constraint.name}' is a variable, so solve_path cannot set it. "
                "Fix that Var, or use a number as kappa."
            )
        return position
    raise ValueError(
        f"'{getattr(constraint, 'name', constraint)}' is not an active, untransformed "
        f"CardinalityConstraint of model '{model.name}'. Pass one that is; of an indexed "
        "constraint, pass one index."
    )


def _item(
    kappa: int, answer: Answer, support: list[Any], stats: Statistics, started: float
) -> PathItem:
    solution, report = answer.solution, answer.report
    tag = "infeasible" if solution.termination is Termination.INFEASIBLE else None
    return PathItem(
        kappa,
        answer.objective,
        support,
        stationarity=report.tag if report else tag,
        termination_condition=CONDITIONS[solution.termination].legacy,
        message=answer.message,
        report=report,
        _point=answer.point,
        bound=answer.bound,
        statistics=statistics_of(stats, answer, started),
        is_proven=solution.is_proven,
    )


@contextlib.contextmanager
def _progress(total: int, *, shown: bool) -> Iterator[Callable[[int, str], None]]:
    """Yield a function that draws a progress bar, if the error stream is a terminal."""
    stream = sys.stderr
    shown = shown and total > 0 and stream is not None
    shown = shown and not getattr(stream, "closed", False) and stream.isatty()

    def show(done: int, activity: str) -> None:
        if shown:
            bar = "#" * (_BAR_WIDTH * done // total)
            stream.write(f"\rsolve_path [{bar:<{_BAR_WIDTH}}] {done}/{total} {activity:<16}")
            stream.flush()

    try:
        yield show
    finally:
        if shown:
            stream.write("\n")


class PathProblem(NamedTuple):
    """What a worker needs for every kappa of a path."""

    presolved: PresolvedProblem
    position: int
    """Of the limit whose kappa varies."""
    settings: Settings
    nlp: NlpSolver | None
    sign: float


class KappaTask(NamedTuple):
    """The solve of one kappa, as a task for a worker."""

    kappa: int
    clock: Clock
    seconds: float
    """The most that it may take of that clock's time, once it begins."""


class KappaResult(NamedTuple):
    """What a worker returns for one kappa. ``worker`` is its host, process and thread."""

    solution: Solution
    log: list[str]
    worker: tuple[str, int, int]
    stats: Statistics


def within(clock: Clock, seconds: float) -> Clock:
    """Return a clock that ends after so many seconds, or with this one if that is sooner."""
    part = clock.share(1.0)
    part.deadline = min(part.deadline, Clock(seconds).deadline)
    return part


def solve_kappa(problem: PathProblem, task: KappaTask) -> KappaResult | None:
    """Solve for one kappa on a worker. Return None if there is no time left to begin."""
    if task.clock.expired():
        return None
    log = Log(sign=problem.sign)
    resources = Resources(within(task.clock, task.seconds), log, nlp=problem.nlp)
    with numerical_context(), resources.stats.counting_calls():
        presolved = problem.presolved.with_kappa(problem.position, task.kappa)
        solution = solve(presolved, problem.settings, resources)
    worker = socket.gethostname(), os.getpid(), threading.get_ident()
    return KappaResult(replace(solution, history=History()), log.lines, worker, resources.stats)
