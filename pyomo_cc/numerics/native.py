"""Prepares calls into native code: CasADi without copying, and BLAS on one thread."""

import contextlib
import functools
from collections.abc import Iterator
from functools import partial
from typing import Any

import casadi
import numpy as np
import scipy.linalg  # noqa: F401 (its BLAS must be loaded before the controller looks for it)
import threadpoolctl

from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.numerics.process import ForkSafeLock, at_fork, side_thread, undone_by

CASADI_LOCK = ForkSafeLock()
"""Held while CasADi builds a graph or runs Ipopt, as neither that nor MUMPS is thread-safe."""
# A fork waits for the lock, or the child would inherit libraries in a half-changed state.
at_fork(before=CASADI_LOCK.__enter__, after_in_parent=CASADI_LOCK.__exit__)


class _CasadiBlas(threadpoolctl.OpenBLASController):
    """The copy of OpenBLAS in CasADi's wheel, which is loaded with Ipopt."""

    filename_prefixes = ("libcasadi-tp-openblas",)


class _BlasThreads:
    """Limits BLAS to one thread for as long as any solve runs.

    On matrices of our sizes more threads are slower, and their number would change the rounding.
    """

    def __init__(self) -> None:
        threadpoolctl.register(_CasadiBlas)
        self._lock, self._solves = ForkSafeLock(), 0
        self._shared: list[tuple[Any, int]] = []
        self.find_libraries()

    def find_libraries(self) -> None:
        """Look for the libraries that are loaded. A new one is limited too if a solve runs."""
        found = threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
        with self._lock:
            self._libraries = found
            if self._solves:
                self._shared += self._limit(per_thread=False)

    @contextlib.contextmanager
    def limited(self) -> Iterator[None]:
        """Hold the limit. Where all threads share it, the last solve to end lifts it."""
        with self._lock:
            self._solves += 1
            self._shared += self._limit(per_thread=False)
            own = self._limit(per_thread=True)
        with undone_by(partial(self._release, own)):
            yield

    def _limit(self, *, per_thread: bool) -> list[tuple[Any, int]]:
        """Set the libraries of one kind to one thread, and return their earlier thread counts."""
        counts = [
            (library, count)
            for library in self._libraries
            if _is_set_per_thread(library) == per_thread and (count := library.num_threads) != 1
        ]
        _set_threads([(library, 1) for library, _ in counts])
        return counts

    def _release(self, own: list[tuple[Any, int]]) -> None:
        """Restore this thread's counts, and the shared ones if no other solve is running."""
        with self._lock:
            self._solves -= 1
            if not self._solves:
                own, self._shared = own + self._shared[::-1], []
            _set_threads(own)


def _is_set_per_thread(library: Any) -> bool:
    return library.internal_api == "mkl" or getattr(library, "threading_layer", "") == "openmp"


def _set_threads(counts: list[tuple[Any, int]]) -> None:
    for library, count in counts:
        library.set_num_threads(count)
        # From threadpoolctl 3.8 on, no other thread could otherwise change it back.
        getattr(library, "clear_controlling_thread", lambda: None)()


_BLAS_THREADS = _BlasThreads()


@functools.cache
def load_ipopt() -> None:
    """Load the Ipopt of CasADi's wheel, and put its BLAS under the limit on threads."""
    with CASADI_LOCK:
        casadi.has_nlpsol("ipopt")
    _BLAS_THREADS.find_libraries()


@contextlib.contextmanager
def numerical_context() -> Iterator[None]:
    """Return the context in which a solve runs, in this process or on a worker.

    Within it, BLAS uses one thread, NumPy ignores floating-point errors, and calls of HiGHS share
    one side thread. Leaving it restores the earlier settings.
    """
    with undone_by(partial(np.seterr, **np.geterr())), _BLAS_THREADS.limited(), side_thread():
        np.seterr(all="ignore")
        yield


class BufferedCall:
    """A CasADi function bound to NumPy arrays, so that a call costs only a microsecond.

    Write into ``inputs``, call ``run`` and read ``outputs``. Only one thread may use it.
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

    def __call__(self, *arguments: Vector) -> Vector:
        """Evaluate the function, and return a copy of the nonzeros of its first output."""
        for array, argument in zip(self.inputs, arguments, strict=True):
            array[:] = argument
        self.run()
        return self.outputs[0].copy()
