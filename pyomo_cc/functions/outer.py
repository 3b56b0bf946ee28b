"""Compiles a tape with CasADi, which gives its values and its exact first and second derivatives.

An external function of the model enters the graph as a callback.
"""

from __future__ import annotations

import itertools
import threading
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Protocol

import casadi as ca
import numpy as np

from pyomo_cc.functions.atoms import ATOMS
from pyomo_cc.functions.tape import Algebra, Tape, TapeSizes
from pyomo_cc.numerics.matrices import Indices, Vector
from pyomo_cc.numerics.native import CASADI_LOCK, BufferedCall
from pyomo_cc.numerics.process import defer_error, raise_deferred_error

CASADI_ALGEBRA: Algebra = {name: atom.symbolic for name, atom in ATOMS.items() if atom.symbolic}
_VALUES, _JACOBIAN, _HESSIAN, _STEPS = range(4)


class BlackBox(Protocol):
    """A function of several numbers that is known only by calling it."""

    def derivative(self, order: int, arguments: Vector) -> Any:
        """Return the value, gradient or Hessian for order 0, 1 or 2, with NaN where none exists."""

    def called_on(self, operands: Sequence[Any]) -> Any:
        """Return the Pyomo expression that calls this function on the operands."""


class Derivative(ca.Callback):
    """A CasADi callback for a black box, or for the derivative of the callback ``below``.

    It must outlive every graph that calls it. CasADi passes a derivative both the inputs and the
    outputs of the function below, and expects a derivative in each of them. Only the first input,
    the black box's arguments, ever matters. The methods are those that CasADi requires.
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
            pairs = itertools.product(below._outs, below._ins)
            self._outs = [ca.Sparsity(out.numel(), by.numel()) for out, by in pairs]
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


def _positions(matrix: Any) -> tuple[Indices, Indices]:
    """Return the rows and the columns of the nonzeros of a CasADi matrix."""
    rows, columns = matrix.sparsity().get_triplet()
    return np.array(rows, dtype=np.intp), np.array(columns, dtype=np.intp)


class Outer:
    """A compiled tape: the outer function ``phi`` that is applied to linear forms and inner rows.

    Derivatives are returned as their nonzeros, whose rows and columns are ``jacobian_positions``
    and ``hessian_positions``. Several threads may evaluate it at once.
    """

    def __init__(self, tape: Tape) -> None:
        self.tape = tape
        self._black_boxes: dict[BlackBox, Derivative] = {}
        algebra = {**CASADI_ALGEBRA, "external": self._external}
        with CASADI_LOCK:
            inputs = ca.SX.sym("u", tape.input_count)
            weights = ca.SX.sym("w", len(tape.outputs))
            steps = ca.densify(ca.vertcat(*tape.replay_steps(ca.vertsplit(inputs), algebra)))
            outputs = steps[list(tape.outputs)]
            # Forward mode keeps a NaN in the unused branch of a condition out of the result.
            mode = {"allow_reverse": not any(step.atom.is_conditional for step in tape.steps)}
            jacobian = ca.jacobian(outputs, inputs, mode)
            gradient = ca.densify(ca.mtimes(jacobian.T, weights))
            # As a symmetric matrix, a parameter that occurs everywhere takes one sweep, not n.
            hessian = ca.jacobian(gradient, inputs, {"allow_reverse": False, "symmetric": True})
            self.jacobian_positions = _positions(jacobian)
            self.hessian_positions = _positions(hessian)
            self._functions = (
                ca.Function("values", [inputs], [outputs]),
                ca.Function("jacobian", [inputs], [jacobian]),
                ca.Function("hessian", [inputs, weights], [hessian]),
                ca.Function("steps", [inputs], [steps]),
            )
        self._local = threading.local()

    def _external(self, *operands: Any) -> Any:
        """Return the call of a black box, which is the last operand, as a node of the graph."""
        *arguments, box = operands
        if box not in self._black_boxes:
            self._black_boxes[box] = Derivative(box, len(arguments))
        return self._black_boxes[box](ca.vertcat(*arguments))

    def __reduce__(self) -> tuple[type, tuple[Tape]]:
        return Outer, (self.tape,)

    def _call(self, function: int, *arguments: Vector) -> Vector:
        """Evaluate one of the compiled functions, in this thread's own buffers."""
        if not hasattr(self._local, "calls"):
            with CASADI_LOCK:
                self._local.calls = [BufferedCall(function) for function in self._functions]
        result = self._local.calls[function](*arguments)
        if self._black_boxes:
            raise_deferred_error()
        return result

    def values(self, inputs: Vector) -> Vector:
        """Return the outputs of the tape at these inputs."""
        return self._call(_VALUES, inputs)

    @cached_property
    def _sizes(self) -> TapeSizes:
        return TapeSizes(self.tape)

    def sizes(self, inputs: Vector, input_sizes: Vector) -> Vector:
        """Return the size that each output would have if none of its terms cancelled."""
        return self._sizes(self._call(_STEPS, inputs), input_sizes)

    def jacobian(self, inputs: Vector) -> Vector:
        """Return the nonzeros of the Jacobian, in the order of ``jacobian_positions``."""
        return self._call(_JACOBIAN, inputs)

    def hessian(self, inputs: Vector, weights: Vector) -> Vector:
        """Return the nonzeros, in both triangles, of the Hessian of ``weights @ outputs``."""
        return self._call(_HESSIAN, inputs, weights)
