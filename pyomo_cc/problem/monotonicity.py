"""Finds whether raising or lowering a variable can do harm, by the chain rule on signs.

To do harm is to worsen the objective or to violate a constraint. If a kink can only do harm by
rising, inequalities are enough to model it.
"""

from enum import IntFlag

import numpy as np
import scipy.sparse as sp

from pyomo_cc.functions.functions import Functions
from pyomo_cc.functions.tape import Step, Tape
from pyomo_cc.numerics.matrices import Indices, Matrix, Vector
from pyomo_cc.problem.activity import largest_activity, least_activity


class Role(IntFlag):
    """Flags for how the problem uses a value. Each is set if it holds for any one use."""

    HARMS_BY_RISING = 1
    HARMS_BY_FALLING = 2
    CURVED = 4
    """It is inside a nonlinear function or a nonlinear equality."""
    CONDITIONAL = 8
    """It is in a condition or one of its branches, and so may have no value."""


_RISING, _FALLING, _CURVED, _CONDITIONAL = map(int, Role)
_BOTH = _RISING | _FALLING


class Monotonicity:
    """Traces roles from the functions back to the variables ``columns``, within the given bounds.

    A sign is 1 for "never negative", -1 for "never positive", and 0 for "unknown".
    """

    def __init__(
        self, functions: Functions, lower: Vector, upper: Vector, columns: Indices
    ) -> None:
        self._functions = functions
        self._linear = sp.csc_array(functions.linear)[:, columns]
        self._forms = sp.csc_array(functions.forms)[:, columns]
        least = functions.offsets + least_activity(functions.forms, lower, upper)
        most = functions.offsets + largest_activity(functions.forms, lower, upper)
        inner = np.zeros(functions.inner_count, dtype=np.intp)
        self._signs = np.r_[np.where(least >= 0, 1, -1 * (most <= 0)), inner]

    def roles(self, of_functions: Indices) -> Indices:
        """Return the `Role` flags of each variable in ``columns``, given those of each function."""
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
    """Pass roles through factors with these signs. A negative one swaps rising and falling."""
    rising, falling = roles & _RISING > 0, roles & _FALLING > 0
    kept, swapped = signs >= 0, signs <= 0
    return (
        roles & ~_BOTH
        | _RISING * (rising & kept | falling & swapped)
        | _FALLING * (falling & kept | rising & swapped)
    )


def _through(matrix: Matrix, of_rows: Indices) -> Indices:
    """Return the roles of the columns of a matrix, given those of its rows."""
    entries, roles = sp.coo_array(matrix), np.zeros(matrix.shape[1], dtype=np.intp)
    used = entries.data != 0
    passed = _signed(of_rows[entries.row[used]], np.sign(entries.data[used]))
    np.bitwise_or.at(roles, entries.col[used], passed)
    return roles


def _through_tape(tape: Tape, input_signs: list[int], of_outputs: Indices) -> Indices:
    """Return the roles of a tape's inputs, given their signs and the roles of its outputs."""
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
        role |= _CONDITIONAL * step.atom.is_conditional
        swapped = role & ~_BOTH | _FALLING * (role & _RISING) | (role & _FALLING) // _FALLING
        rule, operands = step.atom.slope_signs, [signs[operand] for operand in step.operands]
        slopes = step.apply(rule, operands) if rule else [0] * len(operands)
        for operand, slope in zip(step.operands, slopes, strict=True):
            roles[operand] |= role if slope > 0 else swapped if slope < 0 else role | swapped
            roles[operand] |= _by_leaving_the_domain(step, signs[operand])
    return of_inputs


def _by_leaving_the_domain(step: Step, sign: int) -> int:
    """Return the directions in which an operand with this sign can leave the step's domain."""
    least, most = step.atom.domain(*step.data)
    if (least, most) == (0, np.inf):
        return _FALLING * (sign <= 0)
    return _BOTH * (least > -np.inf or most < np.inf)


def _sign(step: Step, operands: list[int]) -> int:
    """Return the sign of a step, given those of its operands."""
    atom = step.atom
    return step.apply(atom.sign, operands) if atom.sign else int(atom.image[0] >= 0)
