"""Counts the calls of DAQP, HiGHS, Clarabel, Ipopt and the user's solver, for each thread."""

import functools
import threading
from collections.abc import Callable
from typing import ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class _Calls(threading.local):
    count = 0


CALLS = _Calls()


def counted(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    @functools.wraps(function)
    def call(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        CALLS.count += 1
        return function(*arguments, **keywords)

    return call
