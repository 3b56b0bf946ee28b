"""Compiles a tape with CasADi, which gives its values and its exact first and second derivatives.

An external function of the model enters the graph as a callback. A function of a matrix stays
outside the graph, and is joined to it by the chain rule.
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
from pyomo_cc.functions.tape import Algebra, Step, Tape, TapeSizes
from pyomo_cc.numerics.matrices import Indices, Vector, totals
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

    has_matrices = False

    def __new__(cls, tape: Tape) -> Outer:
        """Return an instance of the class that can evaluate this tape."""
        has_matrices = any(step.atom.takes_matrix for step in tape.steps)
        return super().__new__(_WithMatrices if has_matrices else cls)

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


class _WithMatrices(Outer):
    """A tape with functions of matrices. Their values are further inputs of a scalar tape.

    A *link* is one partial derivative of an input of that scalar tape in an input of this one.
    Positions of derivatives may be repeated, and their values then add up.
    """

    has_matrices = True

    def __init__(self, tape: Tape) -> None:
        self.tape, steps, count = tape, list(tape.steps), tape.input_count
        self._calls: list[tuple[str, Any, Indices]] = []
        for number, step in enumerate(tape.steps):
            if step.atom.takes_matrix:
                steps[number] = Step("input", (), (count + len(self._calls),))
                read = np.array([tape.steps[operand].data[0] for operand in step.operands])
                self._calls.append((step.operation, step.data[0], read))
        self._scalar = Outer(Tape(tuple(steps), tape.outputs, count + len(self._calls)))
        reads = [read for _, _, read in self._calls]
        self._lengths = np.array([1] * count + [len(read) for read in reads])
        source = np.concatenate([np.arange(count), *reads])
        outputs, arguments = self._scalar.jacobian_positions
        self._slope, self._link = self._links_of(arguments)
        self.jacobian_positions = outputs[self._slope], source[self._link]
        first, second = self._scalar.hessian_positions
        pair, left = self._links_of(first)
        again, self._right = self._links_of(second[pair])
        self._pair, self._left = pair[again], left[again]
        self.hessian_positions = (
            np.concatenate([source[self._left], *(np.repeat(r, len(r)) for r in reads)]),
            np.concatenate([source[self._right], *(np.tile(r, len(r)) for r in reads)]),
        )

    def _links_of(self, arguments: Indices) -> tuple[Indices, Indices]:
        """List the links of these scalar inputs: each one's place in ``arguments``, and its own."""
        lengths, ends = self._lengths[arguments], np.cumsum(self._lengths)[arguments]
        owner = np.repeat(np.arange(len(arguments)), lengths)
        return owner, np.arange(len(owner)) + (ends - np.cumsum(lengths))[owner]

    def _derivatives(self, order: int, inputs: Vector) -> list[Any]:
        return [pencil.derivative(name, order, inputs[read]) for name, pencil, read in self._calls]

    def _extended(self, inputs: Vector) -> Vector:
        return np.concatenate([inputs, self._derivatives(0, inputs)])

    def _links(self, inputs: Vector) -> Vector:
        return np.concatenate([np.ones(len(inputs)), *self._derivatives(1, inputs)])

    def values(self, inputs: Vector) -> Vector:
        return self._scalar.values(self._extended(inputs))

    def sizes(self, inputs: Vector, input_sizes: Vector) -> Vector:
        own = [pencil.size(name, inputs[at], input_sizes[at]) for name, pencil, at in self._calls]
        return self._scalar.sizes(self._extended(inputs), np.concatenate([input_sizes, own]))

    def jacobian(self, inputs: Vector) -> Vector:
        slopes = self._scalar.jacobian(self._extended(inputs))
        return slopes[self._slope] * self._links(inputs)[self._link]

    def hessian(self, inputs: Vector, weights: Vector) -> Vector:
        at, (outputs, arguments) = self._extended(inputs), self._scalar.jacobian_positions
        parts = [self._scalar.hessian(at, weights)[self._pair]]
        if len(self._pair):
            links = self._links(inputs)
            parts[0] *= links[self._left] * links[self._right]
        adjoints = totals(arguments, weights[outputs] * self._scalar.jacobian(at), len(at))
        for adjoint, own in zip(adjoints[len(inputs) :], self._derivatives(2, inputs), strict=True):
            parts.append(adjoint * own.ravel() if adjoint else np.zeros(own.size))
        return np.concatenate(parts)
