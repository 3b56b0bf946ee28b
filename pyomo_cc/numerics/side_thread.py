"""A thread of our own for HiGHS, which lasts no longer than a solve.

HiGHS gives each thread that calls it a scheduler, whose size the first call fixes for good. On the
caller's thread that would bind the user's own HiGHS, and leave helpers that a forked child waits
for in vain. A new thread costs as much as several small LPs, so the calls of a solve share one.
"""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from queue import Empty, SimpleQueue
from typing import Any

from pyomo_cc.numerics.clock import POLL_SECONDS

_local = threading.local()


class SideThread:
    def __init__(self) -> None:
        self.process = os.getpid()
        self._thread: threading.Thread | None = None

    def call(
        self, function: Callable[[], Any], keep_waiting: Callable[[], bool] | None = None
    ) -> Any:
        """Its result, or None if it is left to end by itself."""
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
        thread, self._thread = self._thread, None
        if thread and self.process == os.getpid():
            self._tasks.put(None)
            thread.join(None if wait else 0.0)


def _serve(tasks: SimpleQueue[Any], outcomes: SimpleQueue[Any]) -> None:
    while function := tasks.get():
        try:
            outcomes.put((function(), None))
        except BaseException as error:
            outcomes.put((None, error))


@contextlib.contextmanager
def side_thread() -> Iterator[SideThread]:
    """That of the enclosing context, if there is one. It starts with its first call."""
    enclosing = getattr(_local, "side", None)
    if enclosing and enclosing.process == os.getpid():
        yield enclosing
        return
    _local.side = side = SideThread()
    try:
        yield side
    finally:
        _local.side = None
        side.close()
