"""Calls into CasADi's native code: one at a time, and without copying."""

import threading
from typing import Any

import numpy as np

from pyomo_cc.problem.matrices import Vector

CASADI_LOCK = threading.RLock()
"""Held while graphs are built and while Ipopt runs: MUMPS is not thread-safe."""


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
