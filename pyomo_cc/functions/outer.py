"""A function that is known only by calling it, as a node of a CasADi graph.

Values and exact derivatives of the outer function phi, by CasADi.
"""

from __future__ import annotations

import operator
import threading
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Protocol

import casadi as ca
import numpy as np

from pyomo_cc.functions.tape import ELEMENTARY, Algebra, Tape, TapeSizes
from pyomo_cc.numerics.matrices import Indices, Vector
from pyomo_cc.numerics.native import CASADI_LOCK, BufferedCall
from pyomo_cc.numerics.process import defer_error, raise_deferred_error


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


# Beyond this, log(1 + exp(t)) equals t in double precision.
_SOFTPLUS_IS_LINEAR = 36.0
# A longer sum is built faster by one product than term by term.
_SHORT_SUM = 3
_VALUES, _JACOBIAN, _HESSIAN, _STEPS = range(4)


def _weighted_sum(terms: Sequence[Any], weights: Sequence[float], constant: float) -> Any:
    if len(terms) > _SHORT_SUM:
        return ca.dot(ca.SX(ca.DM(weights)), ca.vertcat(*terms)) + constant
    # Each operation is a call into CasADi, so those that change nothing are left out.
    parts = [term if w == 1 else w * term for w, term in zip(weights, terms, strict=True)]
    if constant or not parts:
        parts.append(ca.SX(constant))
    return sum(parts[1:], parts[0])


def _softplus(t: Any) -> Any:
    capped = ca.fmin(t, _SOFTPLUS_IS_LINEAR)
    return ca.log1p(ca.exp(capped)) + (t - capped)


def _xlogy(x: Any, y: Any) -> Any:
    origin = ca.logic_and(ca.eq(x, 0), ca.eq(y, 0))
    # The root is zero at the origin, and keeps the slope there as infinite as it really is.
    at_origin = -ca.sqrt(ca.if_else(origin, x, 1))
    return ca.if_else(origin, at_origin, x * ca.log(ca.if_else(origin, 1, y)))


CASADI_ALGEBRA: Algebra = {
    **{name: getattr(ca, name) for name in ELEMENTARY},
    "sum": _weighted_sum,
    "mul": operator.mul,
    "div": operator.truediv,
    "pow": operator.pow,
    "power": operator.pow,
    "abs_power": lambda t, exponent: ca.fabs(t) ** exponent,
    "softplus": _softplus,
    "xlogy": _xlogy,
    "abs": ca.fabs,
    "min": ca.fmin,
    "max": ca.fmax,
    "if": ca.if_else,
    "le": ca.le,
    "lt": ca.lt,
    "eq": ca.eq,
}


def _positions(matrix: Any) -> tuple[Indices, Indices]:
    rows, columns = matrix.sparsity().get_triplet()
    return np.array(rows, dtype=np.intp), np.array(columns, dtype=np.intp)


class Outer:
    """A compiled tape. Derivatives come as the nonzeros at ``*_positions``."""

    def __init__(self, tape: Tape) -> None:
        self.tape = tape
        self._black_boxes: dict[BlackBox, Derivative] = {}
        algebra = {**CASADI_ALGEBRA, "external": self._external}
        with CASADI_LOCK:
            inputs = ca.SX.sym("u", tape.input_count)
            weights = ca.SX.sym("w", len(tape.outputs))
            every_step = replace(tape, outputs=tuple(range(len(tape.steps))))
            steps = ca.densify(ca.vertcat(*every_step.replay(ca.vertsplit(inputs), algebra)))
            outputs = steps[list(tape.outputs)]
            # Forward mode keeps a NaN in the unused branch of a condition out of the result.
            mode = {"allow_reverse": all(step.operation != "if" for step in tape.steps)}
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
        *arguments, box = operands
        if box not in self._black_boxes:
            self._black_boxes[box] = Derivative(box, len(arguments))
        return self._black_boxes[box](ca.vertcat(*arguments))

    def __reduce__(self) -> tuple[type, tuple[Tape]]:
        return Outer, (self.tape,)

    def _call(self, function: int, *arguments: Vector) -> Vector:
        if not hasattr(self._local, "calls"):
            with CASADI_LOCK:
                self._local.calls = [BufferedCall(function) for function in self._functions]
        result = self._local.calls[function](*arguments)
        if self._black_boxes:
            raise_deferred_error()
        return result

    def values(self, inputs: Vector) -> Vector:
        return self._call(_VALUES, inputs)

    @cached_property
    def _sizes(self) -> TapeSizes:
        return TapeSizes(self.tape)

    def sizes(self, inputs: Vector, input_sizes: Vector) -> Vector:
        """Per output, the size of its terms."""
        return self._sizes(self._call(_STEPS, inputs), input_sizes)

    def jacobian(self, inputs: Vector) -> Vector:
        return self._call(_JACOBIAN, inputs)

    def hessian(self, inputs: Vector, weights: Vector) -> Vector:
        """Of the weighted sum of the outputs; both triangles."""
        return self._call(_HESSIAN, inputs, weights)
