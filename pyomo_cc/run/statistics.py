"""The statistics of a solve, and the observer that hears of its progress."""

import contextlib
import time
from collections.abc import Iterator
from typing import NamedTuple

from pyomo_cc.salm.algorithm import Iterate
from pyomo_cc.subsolvers.base import CALLS


class Improvement(NamedTuple):
    """A new best objective, with the time and the stage at which it was found."""

    time: float
    """As ``time.time()`` has it."""
    stage: str
    objective: float


class Agreement(NamedTuple):
    """How many of the independent starts came within 0.1% of the best objective."""

    agreeing: int
    starts: int


class Statistics:
    """Records each stage's seconds, the counts of nodes, starts and calls, and improvements."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self.improvements: list[Improvement] = []
        self.nodes = self.starts = self.calls = 0
        self._stage, self._since = "", time.perf_counter()

    @contextlib.contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Charge the block's seconds to this stage, and not to any stage around it."""
        outer = self._switch_to(name)
        try:
            yield
        finally:
            self._switch_to(outer)

    @contextlib.contextmanager
    def counting_calls(self) -> Iterator[None]:
        """Add to ``calls`` the subsolver calls that this thread makes within the block."""
        before = CALLS.count
        yield
        self.calls += CALLS.count - before

    def add(self, other: "Statistics") -> None:
        """Add the statistics of a solve that ran on a worker."""
        for name, seconds in other.seconds.items():
            self.seconds[name] = self.seconds.get(name, 0.0) + seconds
        self.nodes, self.starts = self.nodes + other.nodes, self.starts + other.starts
        self.calls += other.calls
        for improvement in other.improvements:
            self._record(improvement)

    def _switch_to(self, name: str) -> str:
        last, now = self._stage, time.perf_counter()
        if last:
            self.seconds[last] = self.seconds.get(last, 0.0) + now - self._since
        self._stage, self._since = name, now
        return last

    def improved(self, objective: float) -> None:
        """Record this objective if it beats all that were recorded, in any run of the solve."""
        self._record(Improvement(time.time(), self._stage, objective))

    def _record(self, new: Improvement) -> None:
        if not self.improvements or new.objective < self.improvements[-1].objective:
            self.improvements.append(new)


class Observer:
    """Hears of the progress of a solve. This base class ignores it, and the log prints it."""

    def note(self, text: str) -> None:
        """Receive a line of text."""
        pass

    def routed(self, route: str, is_convex: bool | None, nonconvex: int = 0) -> None:
        """Receive the method that was chosen, and whether the problem is convex.

        ``is_convex`` is None if that was not examined. ``nonconvex`` is the number of a function
        that is not convex, where zero is the objective.
        """

    def iterate(self, iterate: Iterate, objective: float) -> None:
        """Receive an iteration of SALM, with its objective in the original units."""
        pass

    def found(self, source: str, objective: float | None, best: float | None) -> None:
        """Receive a new point's objective, or None if it is infeasible, and the best so far."""
        pass

    def bounded(self, best: float, bound: float, nodes: int, waiting: int | None) -> None:
        """Receive the best objective, the bound, and the numbers of solved and open nodes."""
        pass
