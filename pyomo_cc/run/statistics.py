"""What the stages of a solve have cost, and which of them found its points."""

import contextlib
import time
from collections.abc import Iterator
from typing import NamedTuple

from pyomo_cc.salm.algorithm import Iterate
from pyomo_cc.subsolvers.base import CALLS


class Improvement(NamedTuple):
    time: float
    """As ``time.time()`` has it."""
    stage: str
    objective: float


class Agreement(NamedTuple):
    """How many of the independent starts came within 0.1% of the best objective."""

    agreeing: int
    starts: int


class Statistics:
    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self.improvements: list[Improvement] = []
        self.nodes = self.starts = self.calls = 0
        self._stage, self._since = "", time.perf_counter()

    @contextlib.contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Its seconds do not count for a stage around it."""
        outer = self._switch_to(name)
        try:
            yield
        finally:
            self._switch_to(outer)

    @contextlib.contextmanager
    def counting_calls(self) -> Iterator[None]:
        before = CALLS.count
        yield
        self.calls += CALLS.count - before

    def add(self, other: "Statistics") -> None:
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
        """On the best point of a run. A solve may have several runs."""
        self._record(Improvement(time.time(), self._stage, objective))

    def _record(self, new: Improvement) -> None:
        if not self.improvements or new.objective < self.improvements[-1].objective:
            self.improvements.append(new)


class Observer:
    """Hears of progress. This one ignores it."""

    def note(self, text: str) -> None:
        pass

    def routed(self, route: str, is_convex: bool | None, nonconvex: int = 0) -> None:
        """None if convexity was not looked at. ``nonconvex`` is the function that lacks it."""

    def iterate(self, iterate: Iterate, objective: float) -> None:
        pass

    def found(self, source: str, objective: float | None, best: float | None) -> None:
        pass

    def bounded(self, best: float, bound: float, nodes: int, waiting: int | None) -> None:
        pass
