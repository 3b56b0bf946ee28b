"""Says when to stop: at a deadline, or on an interrupt."""

from __future__ import annotations

import math
import threading
import time

GRACE_SECONDS = 0.25
"""How far past the deadline the steps may run without which there would be no answer at all."""

POLL_SECONDS = 0.005
"""How often to look at the clock while waiting for something else."""


class Clock:
    def __init__(self, seconds: float | None = None) -> None:
        # Wall time rather than a monotonic clock, so that it means the same on a worker.
        self.deadline = math.inf if seconds is None else time.time() + seconds
        self.interrupt = threading.Event()
        self.reserve = 0.0
        """The seconds after the deadline that are set aside for writing the answer."""

    @property
    def remaining(self) -> float:
        return self.deadline - time.time()

    def expired(self) -> bool:
        return self.interrupt.is_set() or time.time() >= self.deadline

    def is_overdue(self) -> bool:
        """Return whether even the steps that conclude a solve must stop."""
        return self.remaining < -max(GRACE_SECONDS, self.reserve / 4)

    def share(self, fraction: float, grace: float = 0.0) -> Clock:
        """A clock for this fraction of the remaining time, plus some seconds."""
        part = Clock(max(self.remaining, 0.0) * fraction + grace)
        part.interrupt = self.interrupt
        return part

    def __getstate__(self) -> dict[str, float]:
        return {"deadline": self.deadline}

    def __setstate__(self, state: dict[str, float]) -> None:
        self.deadline, self.interrupt = state["deadline"], threading.Event()
        self.reserve = 0.0
