"""Which way each of some variables can do harm, traced back from the rows by the chain rule."""

from enum import IntFlag

import numpy as np
import scipy.sparse as sp

from pyomo_cc.functions.functions import Functions
from pyomo_cc.functions.tape import Step, Tape
from pyomo_cc.numerics.matrices import Indices, Matrix, Vector
from pyomo_cc.problem.activity import largest_activity, least_activity


class Role(IntFlag):
    """What holds of a value, by any of the ways in which the problem uses it."""

    HARMS_BY_RISING = 1
    HARMS_BY_FALLING = 2
    CURVED = 4
    """It is inside a nonlinear function or a nonlinear equality."""
    CONDITIONAL = 8
    """It is in a condition or one of its branches, and so may have no value."""


_RISING, _FALLING, _CURVED, _CONDITIONAL = map(int, Role)
_BOTH = _RISING | _FALLING
_INCREASING = frozenset(
    {"exp", "log", "sqrt", "asin", "atan", "sinh", "tanh", "asinh", "acosh", "atanh", "softplus"}
)
_NONNEGATIVE = frozenset({"exp", "sqrt", "softplus", "cosh", "acos", "acosh", "abs_power"})
_KEEPING_THE_SIGN = frozenset({"asin", "atan", "sinh", "tanh", "asinh", "atanh"})


class Monotonicity:
    """Within these bounds. A sign is 1 or -1 where it is known, zero included, and else 0."""

    def __init__(
        self, functions: Functions, lower: Vector, upper: Vector, columns: Indices
    ) -> None:
        self._functions = functions
        self._linear = sp.csc_array(functions.linear)[:, columns]
        self._forms = sp.csc_array(functions.forms)[:, columns]
        least = functions.offsets + least_activity(functions.forms, lower, upper)
        most = functions.offsets + largest_activity(functions.forms, lower, upper)
        inner = np.zeros(len(functions.constants) - functions.count, dtype=np.intp)
        self._signs = np.r_[np.where(least >= 0, 1, -1 * (most <= 0)), inner]

    def roles(self, of_functions: Indices) -> Indices:
        """Of the variables, given those of the functions."""
        functions, forms = self._functions, len(self._functions.offsets)
        of_basis = np.zeros(len(self._signs), dtype=np.intp)
        if not self._forms.nnz and len(self._signs) == forms:
            return _through(self._linear, of_functions)
        for outer, inputs, rows, weights in reversed(functions.stages):
            of_outputs = _signed(np.r_[of_functions, of_basis[forms:]][rows], np.sign(weights))
            of_inputs = _through_tape(outer.tape, self._signs[inputs].tolist(), of_outputs)
            np.bitwise_or.at(of_basis, inputs, of_inputs)
        of_rows = np.r_[of_functions, of_basis[forms:]]
        row, left, right, weight = functions.products
        for factor, other in ((left, right), (right, left)):
            passed = _signed(of_rows[row], np.sign(weight) * self._signs[other])
            np.bitwise_or.at(of_basis, factor, passed | _CURVED * (passed > 0))
        return _through(self._linear, of_rows) | _through(self._forms, of_basis[:forms])


def _signed(roles: Indices, signs: Vector) -> Indices:
    rising, falling = roles & _RISING > 0, roles & _FALLING > 0
    kept, swapped = signs >= 0, signs <= 0
    return (
        roles & ~_BOTH
        | _RISING * (rising & kept | falling & swapped)
        | _FALLING * (falling & kept | rising & swapped)
    )


def _through(matrix: Matrix, of_rows: Indices) -> Indices:
    entries, roles = sp.coo_array(matrix), np.zeros(matrix.shape[1], dtype=np.intp)
    used = entries.data != 0
    passed = _signed(of_rows[entries.row[used]], np.sign(entries.data[used]))
    np.bitwise_or.at(roles, entries.col[used], passed)
    return roles


def _through_tape(tape: Tape, input_signs: list[int], of_outputs: Indices) -> Indices:
    signs: list[int] = []
    for step in tape.steps:
        is_input = step.operation == "input"
        operands = [signs[operand] for operand in step.operands]
        signs.append(input_signs[int(step.data[0])] if is_input else _sign(step, operands))
    roles, of_inputs = [0] * len(signs), np.zeros(tape.input_count, dtype=np.intp)
    for output, role in zip(tape.outputs, of_outputs.tolist(), strict=True):
        roles[output] |= role
    for step, position in zip(reversed(tape.steps), reversed(range(len(roles))), strict=True):
        if not (role := roles[position]):
            continue
        if step.operation == "input":
            of_inputs[int(step.data[0])] |= role | _CURVED
        role |= _CONDITIONAL * (step.operation == "if")
        swapped = role & ~_BOTH | _FALLING * (role & _RISING) | (role & _FALLING) // _FALLING
        slopes = _slope_signs(step, [signs[operand] for operand in step.operands])
        for operand, slope in zip(step.operands, slopes, strict=True):
            roles[operand] |= role if slope > 0 else swapped if slope < 0 else role | swapped
            roles[operand] |= _by_leaving_the_domain(step, signs[operand])
    return of_inputs


def _by_leaving_the_domain(step: Step, sign: int) -> int:
    is_root = step.operation == "power" and step.data[0] % 1 != 0
    if is_root or step.operation in ("sqrt", "log"):
        return _FALLING * (sign <= 0)
    return _BOTH * (step.operation in ("asin", "atanh", "acosh"))


def _sign(step: Step, operands: list[int]) -> int:
    operation, _, data = step
    if operation == "sum":
        terms = {int(np.sign(w)) * sign for w, sign in zip(data, [1, *operands], strict=True) if w}
        return terms.pop() if len(terms) == 1 else 0
    if operation in ("mul", "div"):
        return operands[0] * operands[1]
    if operation == "power":
        return operands[0] if data[0] % 2 == 1 else 1
    return operands[0] if operation in _KEEPING_THE_SIGN else int(operation in _NONNEGATIVE)


def _slope_signs(step: Step, operands: list[int]) -> list[int]:
    """Across a pole nothing is monotone, so a divisor needs a sign."""
    operation, _, data = step
    if operation == "sum":
        return [1 if weight >= 0 else -1 for weight in data[1:]]
    if operation == "mul":
        return operands[::-1]
    if operation == "div":
        return [operands[1], -operands[0] * abs(operands[1])]
    if operation == "power":
        exponent, base = data[0], operands[0]
        if exponent % 2 == 0:
            return [base if exponent > 0 else -base]
        return [1 if exponent > 0 else -abs(base) if exponent % 2 == 1 else -1]
    if operation in ("cosh", "abs_power"):
        return operands
    return [int(operation in _INCREASING)] * len(operands)
