"""The work of solve_path: a full solve per kappa, then warm starts from both neighbours."""

import contextlib
import itertools
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_cc.algorithms.driver.sizes import solve_sizes
from pyomo_cc.algorithms.driver.solve import improve_from
from pyomo_cc.algorithms.ledger import Ledger
from pyomo_cc.algorithms.solution import Observer, Solution
from pyomo_cc.algorithms.termination import Termination
from pyomo_cc.algorithms.workers import Workers
from pyomo_cc.interface.path.item import PathItem
from pyomo_cc.interface.path.remote import KappaResult, KappaTask, PathProblem, solve_kappa, within
from pyomo_cc.interface.results.answer import Answer
from pyomo_cc.interface.results.statistics import statistics_of
from pyomo_cc.interface.results.termination import CONDITIONS
from pyomo_cc.interface.solver.call import OUT_OF_TIME, Call, OutOfTimeError
from pyomo_cc.interface.solver.log import Log
from pyomo_cc.interface.solver.options import Options
from pyomo_cc.modeling.declaration import read_declarations
from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.tolerances import ACCURACY
from pyomo_cc.translate.screening import check_components

_BAR_WIDTH = 30
# Of a time limit. The rest is for warm starts, which achieve more when time is short.
_FIRST_PASS = 0.7
# And what one tree for all kappas may take before that. It is lost if the tree does not end.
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
    """``kappas`` ascend."""
    position = _position(model, constraint)
    try:
        call = Call(model, options, Log(streams), started)
    except OutOfTimeError:
        return {kappa: _item(kappa, OUT_OF_TIME, position, Ledger(), started) for kappa in kappas}
    path = _Sweep(call, position, kappas)
    with call.running(), path.workers, _progress(len(kappas), shown=not streams) as show:
        path.solve_together()
        path.solve_each(show)
        show(len(kappas), "warm starts")
        path.warm_start()
        path.finish_those_cut_short()
        path.carry_upwards()
    return {k: _item(k, path.answers[k], position, path.ledgers[k], started) for k in kappas}


class _Sweep:
    def __init__(self, call: Call, position: int, kappas: list[int]) -> None:
        self.call, self.clock, self.position = call, call.resources.clock, position
        self.problems = {kappa: call.prepared.with_kappa(position, kappa) for kappa in kappas}
        self.answers: dict[int, Answer] = {}
        self.ledgers = {kappa: Ledger() for kappa in kappas}
        self._seconds_had = dict.fromkeys(kappas, 0.0)
        prepared, settings, resources = call.prepared, call.settings, call.resources
        shared = PathProblem(prepared, position, settings, resources.nlp, call.log.sign)
        self.workers = Workers(solve_kappa, shared, resources.executor, self.clock)
        # The executor gets the kappas or, if those are more, the starts of each.
        self._is_spread = resources.executor is not None and len(kappas) > (settings.starts or 1)
        self._seen_workers: set[object] = set()

    def solve_together(self) -> None:
        """The work that they share counts for the largest."""
        call, kappas = self.call, list(self.problems)
        if len(kappas) < 2 or len(call.prepared.problem.limits) > 1 or self.clock.expired():
            return
        if call.resources.executor or call.resources.nlp or call.settings.preset == "paper":
            return
        ledger = self.ledgers[kappas[-1]]
        resources = replace(call.resources, clock=self.clock.share(_TOGETHER), observer=Observer())
        with ledger.counting_calls():
            found = solve_sizes(call.prepared, self.ledgers, call.settings, resources)
        if found:
            call.log.routed("one tree for all the sizes of the subset", True)
        for kappa, solution in found.items():
            self.answers[kappa] = self._diagnosed(kappa, solution)

    def solve_each(self, show: Callable[[int, str], None]) -> None:
        """In equal shares of the time, which double while they are too short to find a point."""
        clock, least = self.clock.share(_FIRST_PASS), 0.0
        # The first kappa that admits the model's own point is solved even when time is up.
        current = self.call.prepared.current
        limits = ((k, p.original.limits[self.position]) for k, p in self.problems.items())
        admitting = next((k for k, limit in limits if limit.admits(current)), None)
        self._send(left := [kappa for kappa in self.problems if kappa not in self.answers], clock)
        for done, kappa in enumerate(left):
            show(len(self.answers), f"kappa {kappa}")
            if self._is_spread and (answer := self._received(kappa)):
                self.answers[kappa] = answer
                continue
            if done and kappa != admitting and clock.expired():
                self.answers[kappa] = self._not_begun()
                continue
            seconds = max(least, clock.remaining / (len(left) - done))
            answer = self.answers[kappa] = self._solve(kappa, seconds)
            if answer.point is None and answer.solution.termination is Termination.TIME_LIMIT:
                least = 2 * seconds

    def warm_start(self) -> None:
        call, upwards = self.call, list(itertools.pairwise(self.problems))
        neighbours = upwards + [pair[::-1] for pair in reversed(upwards)]
        for source, target in neighbours if call.settings.preset != "paper" else ():
            x, known = self.answers[source].solution.x, self.answers[target].solution
            if x is None or known.is_final or self.clock.expired():
                continue
            with (ledger := self.ledgers[target]).counting_calls():
                resources = replace(call.resources, ledger=ledger)
                found = improve_from(self.problems[target], x, call.settings, resources)
            if found.beats(known, margin=ACCURACY):
                self.answers[target] = self._diagnosed(target, _stopped_as(found, known))

    def finish_those_cut_short(self) -> None:
        """With the time that the others left, where that is more than they had."""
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
        """Whatever a smaller kappa allows, a larger one allows too."""
        for smaller, larger in itertools.pairwise(self.problems):
            below, known = self.answers[smaller], self.answers[larger].solution
            if below.solution.termination is Termination.UNBOUNDED:
                self.answers[larger] = below
            elif known.termination is not Termination.UNBOUNDED and below.solution.beats(known):
                carried = _stopped_as(below.solution, known)
                self.answers[larger] = self._diagnosed(larger, carried, below)

    def _solve(self, kappa: int, seconds: float) -> Answer:
        self.call.log.note(f"kappa {kappa}")
        self._seconds_had[kappa] = seconds
        return self.call.solve(
            self.problems[kappa], within(self.clock, seconds), self.ledgers[kappa]
        )

    def _is_worth_more(self, kappa: int, seconds: float) -> bool:
        return not self.clock.expired() and seconds >= _WORTH_AGAIN * self._seconds_had[kappa]

    def _share(self, count: int, clock: Clock) -> float:
        """Of the time, for each of so many kappas, on the workers that have shown themselves."""
        turns = math.ceil(count / max(len(self._seen_workers), 1))
        return clock.remaining / max(turns, 1)

    def _send(self, kappas: list[int], clock: Clock) -> None:
        seconds = self._share(len(kappas), clock)
        for kappa in kappas if self._is_spread else ():
            self._seconds_had[kappa] = seconds
            self.workers.submit(KappaTask(kappa, clock, seconds))

    def _received(self, kappa: int) -> Answer | None:
        """None if time ran out before it came."""
        result: KappaResult | None = self.workers.next_result()
        if result is None:
            self._seconds_had[kappa] = 0.0
            return None
        self._seen_workers.add(result.worker)
        self.ledgers[kappa].add(result.ledger)
        answer = self.call.answer(self.problems[kappa], result.solution, self.clock)
        is_saddle = answer.point is not None and answer.point.diagnosis.better_point is not None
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
        if same_point and same_point.point and self.clock.expired():
            # The tag does not depend on kappa, but a spare place may spoil a local minimiser.
            diagnosis = same_point.point.diagnosis
            if diagnosis.report.local_minimizer:
                report = replace(diagnosis.report, local_minimizer=None)
                diagnosis = replace(diagnosis, report=report)
        return self.call.answer(self.problems[kappa], solution, self.clock, diagnosis)


def _stopped_as(solution: Solution, known: Solution) -> Solution:
    """A better point takes over the bound, and does not make up for a solve that was cut short."""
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


def _item(kappa: int, answer: Answer, position: int, ledger: Ledger, started: float) -> PathItem:
    last = answer.bound, statistics_of(ledger, answer, started)
    solution, point = answer.solution, answer.point
    condition = CONDITIONS[solution.termination].legacy
    if point is None:
        tag = "infeasible" if solution.termination is Termination.INFEASIBLE else None
        return PathItem(kappa, None, [], tag, condition, answer.message, None, None, *last)
    entries = point.translation.declarations[position].entries
    nonzero = np.flatnonzero(point.translation.problem.limits[position].entry_sizes(point.x))
    support, report = [entries[entry] for entry in nonzero], point.diagnosis.report
    outcome = report.tag, condition, answer.message, report
    return PathItem(kappa, answer.objective, support, *outcome, point, *last)


@contextlib.contextmanager
def _progress(total: int, *, shown: bool) -> Iterator[Callable[[int, str], None]]:
    """A bar, on a terminal only."""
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
