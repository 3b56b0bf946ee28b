"""A function that is known only by calling it, as a node of a CasADi graph."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

import casadi as ca
import numpy as np

from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.numerics.process import defer_error


class BlackBox(Protocol):
    def derivative(self, order: int, arguments: Vector) -> Any:
        """The value, the gradient or the Hessian. NaN where there is none."""

    def called_on(self, operands: Sequence[Any]) -> Any:
        """The same call, in the terms of the model that it came from."""


class Derivative(ca.Callback):
    """One derivative of a black box. It must outlive every graph that calls it.

    CasADi hands a derivative the inputs and the outputs of the function beneath it, and wants
    its derivative in each of those. Only the first input, the arguments, ever matters.
    """

    def __init__(
        self, box: BlackBox, size: int, below: Derivative | None = None, name: str = "external"
    ) -> None:
        super().__init__()
        self._box, self._size = box, size
        self._above: Derivative | None = None
        self._order: int = below._order + 1 if below else 0
        self._ins: list[Any] = [ca.Sparsity.dense(size, 1)]
        self._outs: list[Any] = [ca.Sparsity.dense(1, 1)]
        if below:
            self._ins = below._ins + [ca.Sparsity(*out.shape) for out in below._outs]
            self._outs = [
                ca.Sparsity(o.numel(), i.numel()) for o in below._outs for i in below._ins
            ]
            self._outs[0] = ca.Sparsity.dense(*self._outs[0].shape)
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self._ins)

    def get_n_out(self) -> int:
        return len(self._outs)

    def get_sparsity_in(self, position: int) -> Any:
        return self._ins[position]

    def get_sparsity_out(self, position: int) -> Any:
        return self._outs[position]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Sequence[Any], results: Sequence[Any]) -> int:
        if results[0]:
            at = np.frombuffer(arguments[0]) if arguments[0] else np.zeros(self._size)
            try:
                np.frombuffer(results[0])[:] = np.ravel(self._box.derivative(self._order, at))
            except BaseException as error:
                defer_error(error)
        return 0

    def has_jacobian(self) -> bool:
        return self._order < 2

    def get_jacobian(self, name: str, inputs: Any, outputs: Any, options: Any) -> Any:
        if self._above is None:
            self._above = Derivative(self._box, self._size, self, name)
        return self._above
