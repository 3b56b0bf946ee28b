"""Calls into native code: CasADi without copying, BLAS on one thread."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401 (its BLAS must be loaded before the controller looks for it)
from threadpoolctl import ThreadpoolController

from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.numerics.side_thread import side_thread

CASADI_LOCK = threading.RLock()
"""Held while graphs and solvers are built."""


class _SingleThreadedBlas:
    """A context in which BLAS uses one thread; the last thread to leave restores the setting.

    On matrices of our sizes more threads are slower, and their number would change the rounding.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._controller = ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limiter = self._controller.limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limiter.restore_original_limits()


_SINGLE_THREADED_BLAS = _SingleThreadedBlas()


@contextlib.contextmanager
def numerical_context() -> Iterator[None]:
    """For all the numerics of a solve, here or on a worker. Leaving it undoes its settings."""
    with np.errstate(all="ignore"), _SINGLE_THREADED_BLAS, side_thread():
        yield


class BufferedCall:
    """A CasADi function bound to NumPy arrays, which costs a microsecond to call.

    Write into ``inputs``, call ``run`` and read ``outputs``. One thread may use it.
    """

    def __init__(self, function: Any) -> None:
        self._function = function
        self._buffer, self.run = function.buffer()
        self.inputs: list[Vector] = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self.outputs: list[Vector] = [
            np.zeros(function.nnz_out(i)) for i in range(function.n_out())
        ]
        for position, array in enumerate(self.inputs):
            self._buffer.set_arg(position, array.data)
        for position, array in enumerate(self.outputs):
            self._buffer.set_res(position, array.data)

    def stats(self) -> dict[str, Any]:
        return self._buffer.stats()

    def __call__(self, *arguments: Vector) -> Vector:
        """The nonzeros of the first output."""
        for array, argument in zip(self.inputs, arguments, strict=True):
            array[:] = argument
        self.run()
        return self.outputs[0].copy()
