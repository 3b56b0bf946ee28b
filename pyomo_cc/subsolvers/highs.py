"""Runs HiGHS as a guest in the user's process, and stops it when the clock says so."""

import time
from collections.abc import Mapping
from typing import Any

import highspy

from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.side_thread import side_thread
from pyomo_cc.numerics.tolerances import HUGE

BY_COLUMNS, MINIMISE = 1, 1
_OPTIONS = {"output_flag": False, "threads": 1, "parallel": "off", "small_matrix_value": 1 / HUGE}
# Once it is told to stop. Wherever it listens at all, it does so more often than this.
_PATIENCE_SECONDS = 0.05


def new_highs(options: Mapping[str, Any]) -> highspy.Highs:
    highs = highspy.Highs()
    for name, value in {**_OPTIONS, **options}.items():
        highs.setOptionValue(name, value)
    return highs


def run_highs(highs: highspy.Highs, clock: Clock, least_seconds: float = 0.0) -> bool:
    """False if it is still running, and must not be touched again.

    A MIP hands each of its LPs a copy of the time limit, and calls nothing back during one. After
    an interrupt, such an LP is left to end by itself.
    """
    began = time.time()
    # Its own clock is never reset.
    highs.setOptionValue("time_limit", highs.getRunTime() + max(clock.remaining, least_seconds))
    stopped: list[float] = []

    def stop() -> None:
        stopped.append(time.time())
        highs.setOptionValue("time_limit", 0.0)

    def keep_waiting() -> bool:
        if not stopped and clock.expired() and time.time() > began + least_seconds:
            stop()
        return not stopped or time.time() < stopped[0] + _PATIENCE_SECONDS

    has_ended = False
    try:
        with side_thread() as side:
            has_ended = side.call(highs.run, keep_waiting) is not None
    finally:
        if not has_ended:
            stop()
    return has_ended
