"""Runs many tasks that share one large argument, here or on an executor.

An executor cannot address its workers. So a task normally travels with a key alone, and a worker
that does not know the key says so. The task then goes out again with the argument, which the
worker keeps. That also serves a worker that joins late, or takes the place of one that died.
"""

from __future__ import annotations

import contextlib
import itertools
import os
import socket
import uuid
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from pyomo_cc.numerics.clock import GRACE_SECONDS, POLL_SECONDS, Clock
from pyomo_cc.numerics.process import ForkSafeLock
from pyomo_cc.subsolvers.base import CALLS

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Result = TypeVar("Result")

# A worker cannot tell when a solve is over, so it keeps the arguments of the latest few.
_MOST_KEPT = 3
_kept: dict[str, Any] = {}
_lock = ForkSafeLock()


class _Unknown(NamedTuple):
    """The answer of a worker that lacks the shared argument."""

    worker: tuple[str, int]


@dataclass(eq=False)
class _Job:
    task: Any
    may_fail: bool
    future: Future[Any] | None = None
    number: int = -1
    """Of its latest submission."""


class Workers(Generic[Shared, Task, Result]):
    """Runs ``function(shared, task)`` for each task, on the executor or, without one, in turn here.

    It is a context manager, which on leaving cancels the tasks that are left.
    """

    def __init__(
        self,
        function: Callable[[Shared, Task], Result],
        shared: Shared,
        executor: Executor | None,
        clock: Clock,
    ) -> None:
        self._function, self._shared, self._executor, self._clock = (
            function,
            shared,
            executor,
            clock,
        )
        self._key, self._numbers = uuid.uuid4().hex, itertools.count()
        self._jobs: deque[_Job] = deque()
        # Per worker that has asked, the number of the submission that carried the argument.
        self._supplied: dict[tuple[str, int], int] = {}

    def __enter__(self) -> Workers[Shared, Task, Result]:
        if self._executor:
            _keep(self._key, self._shared)  # for threads
        return self

    def __exit__(self, *_: object) -> None:
        for job in self._jobs:
            if job.future:
                job.future.cancel()
        with _lock:
            _kept.pop(self._key, None)

    def submit(self, task: Task, *, may_fail: bool = False) -> None:
        """Queue a task. One that ``may_fail`` is run here if the executor refuses or loses it."""
        self._jobs.append(_Job(task, may_fail))
        self._send(self._jobs[-1])

    def next_result(self) -> Result | None:
        """Wait for the oldest task and return its result, or None if the clock cut it off."""
        job, clock = self._jobs[0], self._clock
        if job.future is None:
            self._jobs.popleft()
            return None if clock.expired() else self._function(self._shared, job.task)
        while not _is_answered(job.future):
            if clock.interrupt.wait(POLL_SECONDS) or clock.remaining < -GRACE_SECONDS:
                self._jobs.popleft()
                job.future.cancel()
                return None
            self._resend_refused()
        self._jobs.popleft()
        # Ctrl-C in a terminal reaches the workers too.
        if clock.interrupt.is_set() and (job.future.cancelled() or job.future.exception()):
            return None
        with _explained():
            return _collected(job.future)

    def any_result(self) -> tuple[Task, Result] | None:
        """Wait for any task to end and return it with its result, or None if the clock cut it off.

        All tasks must have been submitted with ``may_fail``.
        """
        clock = self._clock
        while not (job := next(filter(_has_ended, self._jobs), None)):
            if clock.interrupt.wait(POLL_SECONDS) or clock.remaining < -GRACE_SECONDS:
                return None
            self._resend_refused()
        self._jobs.remove(job)
        if job.future and not (job.future.cancelled() or job.future.exception()):
            return job.task, _collected(job.future)
        return None if clock.expired() else (job.task, self._function(self._shared, job.task))

    def _resend_refused(self) -> None:
        for job in self._jobs:
            if job.future and (refusal := _refusal(job.future)) and not self._clock.expired():
                # A refusal from before the worker's supply went out needs no second supply.
                is_due = job.number > self._supplied.get(refusal.worker, -1)
                self._send(job, supply=is_due)
                if is_due:
                    self._supplied[refusal.worker] = job.number

    def _send(self, job: _Job, *, supply: bool = False) -> None:
        job.number = next(self._numbers)
        shared = self._shared if supply or not job.number else None
        # The number keeps an executor that remembers calls from repeating a refusal.
        call = _Call(self._function, self._key, job.number, job.task, shared)
        job.future = None
        if self._executor:
            with contextlib.suppress(Exception) if job.may_fail else _explained():
                job.future = self._executor.submit(_serve, call)


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise RuntimeError(
            f"A task failed on the executor ({type(error).__name__}: {error}). Check that its "
            "workers are alive, have enough memory and can import pyomo_cc, or solve without the "
            "option executor."
        ) from error


@dataclass(frozen=True)
class _Call:
    function: Callable[[Any, Any], Any]
    key: str
    number: int
    task: Any
    shared: Any


def _serve(call: _Call) -> Any:
    with _lock:
        shared = _kept.get(call.key, call.shared)
    if shared is None:
        return _Unknown((socket.gethostname(), os.getpid()))
    _keep(call.key, shared)
    before = CALLS.count
    result = call.function(shared, call.task)
    calls, CALLS.count = CALLS.count - before, before  # they count for whoever collects it
    return result, calls


def _collected(future: Future[Any]) -> Any:
    result, calls = future.result()
    CALLS.count += calls
    return result


def _keep(key: str, shared: object) -> None:
    with _lock:
        _kept.pop(key, None)
        _kept[key] = shared
        for stale in list(_kept)[:-_MOST_KEPT]:
            del _kept[stale]


def _refusal(future: Future[Any]) -> _Unknown | None:
    if not future.done() or future.cancelled() or future.exception():
        return None
    return result if isinstance(result := future.result(), _Unknown) else None


def _is_answered(future: Future[Any]) -> bool:
    return future.done() and _refusal(future) is None


def _has_ended(job: _Job) -> bool:
    return job.future is None or _is_answered(job.future)
