"""Tells a solve when to stop: at a deadline, or on an interrupt."""

from __future__ import annotations

import math
import threading
import time

GRACE_SECONDS = 0.25
"""How long past the deadline a step may run if there would be no answer at all without it."""

POLL_SECONDS = 0.005
"""How often to look at the clock while waiting for something else."""


class Clock:
    """A deadline this many seconds from now, or none, together with an event for interrupts.

    A pickled copy keeps only the deadline.
    """

    def __init__(self, seconds: float | None = None) -> None:
        # Wall time rather than a monotonic clock, so that it means the same on a worker.
        self.deadline = math.inf if seconds is None else time.time() + seconds
        self.interrupt = threading.Event()
        self.reserve = 0.0
        """The seconds after the deadline that are set aside for writing the answer."""

    @property
    def remaining(self) -> float:
        """The seconds until the deadline, which are negative once it has passed."""
        return self.deadline - time.time()

    def expired(self) -> bool:
        """Return whether the deadline has passed or the solve was interrupted."""
        return self.interrupt.is_set() or time.time() >= self.deadline

    def is_overdue(self) -> bool:
        """Return whether even the steps that conclude a solve must stop."""
        return self.remaining < -max(GRACE_SECONDS, self.reserve / 4)

    def share(self, fraction: float, grace: float = 0.0) -> Clock:
        """Return a clock for this fraction of the remaining time, plus ``grace`` seconds.

        An interrupt stops both clocks.
        """
        part = Clock(max(self.remaining, 0.0) * fraction + grace)
        part.interrupt = self.interrupt
        return part

    def __getstate__(self) -> dict[str, float]:
        return {"deadline": self.deadline}

    def __setstate__(self, state: dict[str, float]) -> None:
        self.deadline, self.interrupt = state["deadline"], threading.Event()
        self.reserve = 0.0
