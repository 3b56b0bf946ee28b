"""Arithmetic on Terms that sorts each operation into the right layer of Functions."""

from array import array
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_cc.functions.functions import Functions, Products, TapeStage
from pyomo_cc.functions.outer import Outer
from pyomo_cc.numerics.matrices import (
    Indices,
    Matrix,
    Vector,
    add,
    assemble,
    compact,
    is_dense,
    product,
    stack,
    totals,
)
from pyomo_cc.numerics.tolerances import without_rounding
from pyomo_cc.numerics.work import require_memory
from pyomo_cc.translate.recording import Recording
from pyomo_cc.translate.terms import Terms

Value = Terms | float

# A sum of more nonlinear terms than this, inside another function, becomes an inner row.
# Left on the tape, it would make the Hessian of phi dense.
_LONG_SUM = 24
_BYTES_PER_OPERATION = 500
_TOO_COUPLED = (
    "The second derivatives of the model's nested nonlinear expressions",
    "Give intermediate results a Var and a Constraint of their own",
)


class _Table:
    """Polynomials, one a row, as flat arrays."""

    def __init__(self) -> None:
        self.constants: list[float] = []
        self._parts: list[tuple[int, float, int, int]] = []
        self.terms = Terms()

    def append(self, constant: float, parts: Sequence[tuple[float, Terms]]) -> int:
        row, terms = len(self.constants), self.terms
        self.constants.append(constant)
        for scale, part in parts:
            self._parts.append((row, scale, len(part.columns), len(part.weights)))
            terms.columns += part.columns
            terms.coefficients += part.coefficients
            terms.lefts += part.lefts
            terms.rights += part.rights
            terms.weights += part.weights
        return row

    def _spread(self, length_at: int, values: Sequence[float]) -> tuple[Indices, Vector]:
        parts = np.array(self._parts, dtype=float).reshape(-1, 4)
        lengths = parts[:, length_at].astype(np.intp)
        rows = np.repeat(parts[:, 0].astype(np.intp), lengths)
        return rows, np.repeat(parts[:, 1], lengths) * np.asarray(values)

    def matrix(self, position: Indices, width: int) -> Matrix:
        rows, values = self._spread(2, self.terms.coefficients)
        columns = position[np.asarray(self.terms.columns)]
        shape = (len(self.constants), width)
        matrix = assemble(rows, columns, values, shape)
        if (np.count_nonzero(matrix) if is_dense(matrix) else matrix.nnz) == len(values):
            return matrix  # no two terms met, so none cancelled
        return without_rounding(matrix, assemble(rows, columns, np.abs(values), shape))

    def products(self) -> Products:
        rows, weights = self._spread(3, self.terms.weights)
        return Products(rows, np.asarray(self.terms.lefts), np.asarray(self.terms.rights), weights)


class Builder:
    def __init__(self, variable_count: int) -> None:
        self._variable_count = variable_count
        self._forms, self._rows, self._inner = _Table(), _Table(), _Table()
        self._short_forms: dict[int, Terms] = {}
        self._shifted_columns: dict[tuple[int, float], int] = {}
        self._tape = Recording()
        self._operands: dict[int, tuple[Value, ...]] = {}

    def multiply(self, first: Value, second: Value) -> Value:
        if not isinstance(first, Terms):
            return _multiple(first, second) if isinstance(second, Terms) else first * second
        if not isinstance(second, Terms):
            return _multiple(second, first)
        if first.degree == second.degree == 1:
            first_scale, left = self._factor(first)
            second_scale, right = self._factor(second)
            return Terms().add_product(first_scale * second_scale, left, right)
        for factor, other in ((first, second), (second, first)):
            if any(self._tape.steps[step].operation == "log" for _, step in other.steps):
                return self._multiply_logarithms(factor, other)
        return self.apply("mul", first, second)

    def _multiply_logarithms(self, factor: Terms, other: Terms) -> Terms:
        """Distribute over the logarithms, so that ``x * (c + log(x))`` has a value at zero."""
        result, rest = Terms(), Terms(other.constant)
        for scale, part in other.parts():
            rest.absorb(scale, part, steps=False)
            for weight, step in part.steps:
                operation, operands, _ = self._tape.steps[step]
                if operation == "log":
                    product = self._tape.record("xlogy", (self._step(factor), *operands))
                    result.add_step(scale * weight, product)
                else:
                    rest.add_step(scale * weight, step)
        if rest.steps or rest.weights or rest.columns:
            rest.degree = 3 if rest.steps else 2 if rest.weights else 1
            return result.add(1.0, self.apply("mul", factor, rest))
        return result.add(rest.constant, factor) if rest.constant else result

    def apply(self, operation: str, *operands: Value, data: tuple[Any, ...] = ()) -> Terms:
        step = self._tape.record(operation, tuple(map(self._step, operands)), data)
        if operation in ("exp", "div"):
            self._operands[step] = operands
        return Terms().add_step(1.0, step)

    def applications(self, value: Value, operation: str) -> list[tuple[float, Any]] | None:
        """If it is a constant plus a few exponentials, or quotients: their weights and operands."""
        terms = value if isinstance(value, Terms) else Terms(value)
        if not terms.is_short or terms.columns or terms.weights:
            return None
        if any(self._tape.steps[step].operation != operation for _, step in terms.steps):
            return None
        return [(weight, self._operands[step]) for weight, step in terms.steps]

    def add_row(self, value: Value) -> None:
        terms = value if isinstance(value, Terms) else Terms(value)
        parts = terms.parts()
        row = self._rows.append(terms.constant, parts)
        self._tape.add_output(False, row, _steps_of(parts))

    def _factor(self, terms: Terms) -> tuple[float, int]:
        """The affine part of the terms as a multiple of a column or of a form."""
        scale, terms = terms.source or (1.0, terms)
        if terms.factor is None:
            lone = len(terms.columns) == 1 and not terms.links
            if lone and (abs(terms.coefficients[0]) == 1 or not terms.constant):
                slope = terms.coefficients[0]
                terms.factor = slope, self.shifted(terms.columns[0], slope * terms.constant)
            else:
                terms.factor = 1.0, self._form(terms)
        return scale * terms.factor[0], terms.factor[1]

    def _form(self, terms: Terms) -> int:
        factor = -1 - self._forms.append(terms.constant, terms.parts())
        if terms.is_short:
            self._short_forms[factor] = terms
        return factor

    def shifted(self, column: int, shift: float) -> int:
        """The factor ``column + shift``: shared, as a tracking error holds each one n times."""
        if not shift:
            return column
        if (column, shift) not in self._shifted_columns:
            self._shifted_columns[column, shift] = self._form(Terms(shift).add_linear(1.0, column))
        return self._shifted_columns[column, shift]

    def add_shifted(self, terms: Terms, weight: float, factor: int) -> None:
        if factor < 0:
            terms.add(weight, self._short_forms[factor])
        else:
            terms.add_linear(weight, factor)

    def _step(self, value: Value) -> int:
        if not isinstance(value, Terms):
            return self._tape.sum(value, [])
        if value.step is None:
            value.step = self._tape.sum(*self._summands(value))
        return value.step

    def _summands(self, terms: Terms) -> tuple[float, list[tuple[float, int]]]:
        parts, tape = terms.parts(), self._tape
        steps = _steps_of(parts)
        if len(steps) > _LONG_SUM and tape.can_nest(steps):
            row = self._inner.append(terms.constant, parts)
            return 0.0, [(1.0, tape.input(True, row, after=tape.add_output(True, row, steps)))]
        if sum(len(part.columns) + len(part.weights) for _, part in parts) <= 4:
            polynomial = Terms()
            for scale, part in parts:
                polynomial.absorb(scale, part, steps=False)
            if self._should_spell_out(polynomial):
                return terms.constant, steps + self._spelled_out(polynomial)
        if any(part.weights for _, part in parts):
            return 0.0, [*steps, (1.0, tape.input(True, self._inner.append(terms.constant, parts)))]
        scale, factor = self._factor(terms)
        return 0.0, [*steps, (scale, tape.input(False, factor))]

    def _should_spell_out(self, polynomial: Terms) -> bool:
        """More inputs than there are variables would only enlarge the Hessian of phi."""
        factors = polynomial.lefts + polynomial.rights
        if not (factors or polynomial.columns):
            return True
        crowded = len(self._tape.inputs) > self._variable_count + 8
        return crowded and all(factor >= 0 or factor in self._short_forms for factor in factors)

    def _spelled_out(self, polynomial: Terms) -> list[tuple[float, int]]:
        tape = self._tape

        def step_of(factor: int) -> int:
            if factor >= 0:
                return tape.input(False, factor)
            form = self._short_forms[factor]
            return tape.sum(form.constant, self._spelled_out(form))

        steps = list(zip(polynomial.coefficients, map(step_of, polynomial.columns), strict=True))
        products = zip(polynomial.weights, polynomial.lefts, polynomial.rights, strict=True)
        for weight, left, right in products:
            if left == right:
                steps.append((weight, tape.record("power", (step_of(left),), (2.0,))))
            else:
                steps.append((weight, tape.record("mul", (step_of(left), step_of(right)))))
        return steps

    def used_columns(self) -> Indices:
        factors = array("q", [number for is_inner, number in self._tape.inputs if not is_inner])
        for table in (self._forms, self._rows, self._inner):
            factors += table.terms.columns + table.terms.lefts + table.terms.rights
        numbers = np.asarray(factors)
        return np.flatnonzero(np.bincount(numbers[numbers >= 0]))

    def finish(self, position: Indices, width: int, memory_limit: float) -> Functions:
        """The rows as functions of ``width`` variables; column ``j`` becomes ``position[j]``."""
        count = len(self._rows.constants)
        inner = self._inner.products()
        inner = inner._replace(row=inner.row + count)
        row, left, right, weight = self._rows.products().joined(inner)

        # Each factor is a row of [affine forms; identity].
        form_count = len(self._forms.constants)
        factor_row = np.r_[form_count + position, np.arange(form_count)[::-1]]
        keys = np.array(list(self._tape.inputs), dtype=np.intp).reshape(-1, 2)
        is_inner, numbers = keys[:, 0] == 1, keys[:, 1]
        forms, offsets, products, placed = _gather(
            self._forms.matrix(position, width),
            np.array(self._forms.constants),
            Products(row, factor_row[left], factor_row[right], weight),
            factor_row[numbers[~is_inner]],
        )
        inputs = len(offsets) + numbers
        inputs[~is_inner] = placed
        stages = []
        for tape, read, rows in self._tape.stages(count):
            require_memory(_BYTES_PER_OPERATION * tape.derivative_size, memory_limit, _TOO_COUPLED)
            stages.append(TapeStage(Outer(tape), inputs[read], rows, np.ones(len(rows))))
        linear = stack(self._rows.matrix(position, width), self._inner.matrix(position, width))
        constants = np.array(self._rows.constants + self._inner.constants)
        return Functions(count, forms, offsets, compact(linear), constants, products, tuple(stages))


def _multiple(scale: float, terms: Terms) -> Terms:
    result = Terms().add(scale, terms)
    if terms.degree == 1:
        earlier, source = terms.source or (1.0, terms)
        result.source = scale * earlier, source
    return result


def _steps_of(parts: Sequence[tuple[float, Terms]]) -> list[tuple[float, int]]:
    return [(scale * weight, step) for scale, part in parts for weight, step in part.steps]


def _merged(squares: Products, total: int) -> Products:
    """Each square once in a row, and not at all if its weights cancel."""
    keys, group = np.unique(squares.row * total + squares.left, return_inverse=True)
    sums, sizes = (totals(group, w, len(keys)) for w in (squares.weight, np.abs(squares.weight)))
    merged = Products(keys // total, keys % total, keys % total, without_rounding(sums, sizes))
    return merged.select(merged.weight != 0)


def _gather(
    forms: Matrix, offsets: Vector, products: Products, inputs: Indices
) -> tuple[Matrix, Vector, Products, Indices]:
    """Collect ``sum_j w_ij z_i z_j`` into one product per ``i``, and keep the forms in use.

    The products and inputs given index the forms followed by the variables.
    """
    form_count, width = forms.shape
    total = form_count + width
    products = products.select(products.weight != 0)
    squares = _merged(products.select(products.left == products.right), total)
    mixed = products.select(products.left != products.right)
    groups, group = np.unique(mixed.row * total + mixed.left, return_inverse=True)
    kept, position = np.unique(np.r_[squares.left, groups % total, inputs], return_inverse=True)
    square_at, left_at, input_at = np.split(position, np.cumsum([len(squares.row), len(groups)]))

    rows = np.r_[np.arange(len(kept)), len(kept) + group]
    values = np.r_[np.ones(len(kept)), mixed.weight]
    cells, shape = (rows, np.r_[kept, mixed.right]), (len(kept) + len(groups), total)
    mixing = sp.csc_array((values, cells), shape=shape)
    if mixing.nnz < len(values):
        mixing = without_rounding(mixing, sp.csc_array((np.abs(values), cells), shape=shape))
    of_forms, of_variables = mixing[:, :form_count], mixing[:, form_count:]
    matrix = add(product(of_forms, forms), of_variables) if form_count else of_variables
    gathered = Products(
        np.r_[squares.row, groups // total],
        np.r_[square_at, left_at],
        np.r_[square_at, len(kept) + np.arange(len(groups))],
        np.r_[squares.weight, np.ones(len(groups))],
    )
    return compact(matrix), of_forms @ offsets, gathered, input_at
