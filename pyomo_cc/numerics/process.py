"""Keeps a solve from disturbing the user's process: its forks, signals, output and threads."""

from __future__ import annotations

import contextlib
import io
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any

from pyomo_cc.numerics.clock import POLL_SECONDS

_Undo = Callable[[], object]
# These functions undo the settings that running solves have changed, the oldest first.
_changes: list[_Undo] = []
_locks: list[ForkSafeLock] = []
_thread = threading.local()
_retired_streams: deque[object] = deque(maxlen=64)


def at_fork(**handlers: _Undo) -> None:
    """Register these handlers with `os.register_at_fork`, on the systems that can fork."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(**handlers)


@contextlib.contextmanager
def undone_by(undo: _Undo) -> Iterator[None]:
    """Call ``undo`` on leaving the context, and at once in a child that is forked within it."""
    _changes.append(undo := partial(undo))
    try:
        yield
    finally:
        if undo in _changes:
            _changes.remove(undo)
            undo()


class ForkSafeLock:
    """A reentrant lock that is free in a forked child, whichever thread held it in the parent."""

    def __init__(self) -> None:
        self.renew()
        _locks.append(self)

    def renew(self) -> None:
        """Become a lock that nobody holds."""
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *_: object) -> None:
        # It is not held after a fork, or if a signal handler raised before it was taken.
        with contextlib.suppress(RuntimeError):
            self._lock.release()


def _reset_in_child() -> None:
    """Free all locks and undo all changed settings, in a child that was just forked."""
    for lock in _locks:
        lock.renew()
    while _changes:
        _changes.pop()()


at_fork(after_in_child=_reset_in_child)


def defer_error(error: BaseException | None) -> None:
    """Store an exception that must not pass through native code, to be raised later.

    Each thread keeps only its first one.
    """
    _thread.error = deferred_error() or error


def deferred_error() -> BaseException | None:
    """Return the exception that this thread has deferred, if there is one."""
    return getattr(_thread, "error", None)


def raise_deferred_error() -> None:
    """Raise and forget the exception that this thread has deferred, if there is one."""
    if error := vars(_thread).pop("error", None):
        raise error


def call_user_function(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return ``function(*arguments)``, letting the function catch what a signal handler raises.

    If the function returns normally, an exception that was deferred during the call is dropped.
    """
    earlier = vars(_thread).pop("error", None)
    try:
        result = function(*arguments)
        _thread.error = None
        return result
    finally:
        _thread.error = earlier or deferred_error()


@contextlib.contextmanager
def guarded_signals(interrupt: threading.Event | None = None) -> Iterator[None]:
    """Make sure that an exception from a signal handler leaves this context.

    Native solvers swallow what is raised while they call back, so it is also deferred. If
    ``interrupt`` is given, the first Ctrl-C sets that event instead of raising.
    """

    def guarded(handler: Callable[..., Any], *arguments: Any) -> None:
        if handler is signal.default_int_handler and interrupt and not interrupt.is_set():
            interrupt.set()
            return
        try:
            handler(*arguments)
        except BaseException as error:
            defer_error(error)
            raise

    def restore(number: int, ours: Any, theirs: Any) -> None:
        if signal.getsignal(number) is ours:  # a handler may have replaced itself
            signal.signal(number, theirs)

    is_main = threading.current_thread() is threading.main_thread()
    try:
        with contextlib.ExitStack() as stack:
            for number in signal.valid_signals() if is_main else ():
                if callable(theirs := signal.getsignal(number)):
                    ours = partial(guarded, theirs)
                    stack.enter_context(undone_by(partial(restore, number, ours, theirs)))
                    signal.signal(number, ours)
            yield
    finally:
        raise_deferred_error()


class _DivertedOutput:
    """A replacement for `sys.stdout` that collects what one thread prints."""

    def __init__(self, stream: Any) -> None:
        self.stream, self.kept, self._thread = stream, io.StringIO(), threading.get_ident()

    def __getattr__(self, name: str) -> Any:
        is_ours = threading.get_ident() == self._thread or self.stream is None
        return getattr(self.kept if is_ours else self.stream, name)


@contextlib.contextmanager
def captured_output() -> Iterator[io.StringIO]:
    """Collect what this thread prints. The output of other threads passes through."""

    def restore() -> None:
        if sys.stdout is diverted:
            sys.stdout = stream

    diverted: Any = _DivertedOutput(stream := sys.stdout)
    # Another thread's `print` holds no reference to the stream, so that must outlive this context.
    _retired_streams.append(diverted)
    with undone_by(restore):
        sys.stdout = diverted
        yield diverted.kept


class SideThread:
    """A thread on which HiGHS runs, and which lasts no longer than a solve.

    HiGHS gives each thread that calls it a scheduler, whose size the first call fixes for good. On
    the caller's thread, that would constrain the user's own HiGHS, and leave worker threads for
    which a forked child would wait for ever. A new thread costs as much as several small LPs, so
    the calls of one solve share it.
    """

    def __init__(self) -> None:
        self.process = os.getpid()
        self._thread: threading.Thread | None = None

    def call(
        self, function: Callable[[], Any], keep_waiting: Callable[[], bool] | None = None
    ) -> Any:
        """Run the function on this thread, and return its result or raise its exception.

        If ``keep_waiting`` returns false first, return None and leave the function to end by
        itself.
        """
        if self._thread is None:
            self._tasks: SimpleQueue[Any] = SimpleQueue()
            self._outcomes: SimpleQueue[Any] = SimpleQueue()
            queues = self._tasks, self._outcomes
            # Python must wait for it at exit: a callback into a dying interpreter aborts.
            self._thread = threading.Thread(None, _serve, "pyomo_cc HiGHS", queues, daemon=False)
            self._thread.start()
        self._tasks.put(function)
        outcome = None
        try:
            while outcome is None:
                try:
                    outcome = self._outcomes.get(timeout=POLL_SECONDS)
                except Empty:
                    if keep_waiting and not keep_waiting():
                        return None
        finally:
            if outcome is None:
                self.close(wait=False)
        result, error = outcome
        if error:
            raise error
        return result

    def close(self, *, wait: bool = True) -> None:
        """Tell the thread to end after its current task, and wait for that if asked to."""
        thread, self._thread = self._thread, None
        if thread and self.process == os.getpid():
            self._tasks.put(None)
            thread.join(None if wait else 0.0)


def _serve(tasks: SimpleQueue[Any], outcomes: SimpleQueue[Any]) -> None:
    """Run tasks until None arrives, and report the result or the exception of each."""
    while function := tasks.get():
        try:
            outcomes.put((function(), None))
        except BaseException as error:
            outcomes.put((None, error))


@contextlib.contextmanager
def side_thread() -> Iterator[SideThread]:
    """Provide the `SideThread` of the enclosing context, or else a new one for this context.

    The thread starts with its first call.
    """
    enclosing = getattr(_thread, "side", None)
    if enclosing and enclosing.process == os.getpid():
        yield enclosing
        return
    _thread.side = side = SideThread()
    try:
        yield side
    finally:
        _thread.side = None
        side.close()
