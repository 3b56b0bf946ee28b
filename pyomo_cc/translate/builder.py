"""Arithmetic on `Terms`, and the assembly of the results into `Functions`.

Quotients, powers and logarithms are simplified by these identities, which reveal that a likelihood
is convex and keep it from overflowing::

    a / exp(t) = a exp(-t)                 log(exp(t)) = t
    log(1 + exp(t)) = softplus(t)          log(exp(t) / (1 + exp(t))) = -softplus(-t)
    log(c + a / b) = log(c b + a) - log(b)        if c b + a is one exponential, or a number
    a * (b / c) = (a b) / c                a log(a) - a log(b) = a log(a / b)
"""

import math
from array import array
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_cc.functions.functions import Functions
from pyomo_cc.functions.layers import Products, TapeStage
from pyomo_cc.functions.outer import Outer
from pyomo_cc.functions.pencil import Pencil
from pyomo_cc.numerics.matrices import (
    Indices,
    Matrix,
    Vector,
    add,
    assemble,
    compact,
    product,
    stack,
    totals,
)
from pyomo_cc.numerics.tolerances import ROUNDING, sum_without_rounding, without_rounding
from pyomo_cc.numerics.work import require_memory
from pyomo_cc.translate.terms import (
    PolynomialTable,
    Recording,
    Terms,
    Value,
    as_terms,
    difference,
    ratio,
    weights_by_term,
)

# A sum of more nonlinear terms than this, inside another function, becomes an inner row.
# Left on the tape, it would make the tape's Hessian dense.
_LONG_SUM = 24
_BYTES_PER_OPERATION = 500  # in the graph of a tape's Hessian
_TOO_COUPLED = (
    "The second derivatives of the model's nested nonlinear expressions",
    "Give intermediate results a Var and a Constraint of their own",
)


class Builder:
    """Does arithmetic on `Terms`, collects the rows of a model, and turns them into `Functions`.

    Linear and quadratic terms are kept in tables, and every other operation is recorded on a tape.
    An *inner row* is a sum that is no constraint, but is an input of the tape.
    """

    def __init__(self, variable_count: int) -> None:
        self._variable_count = variable_count
        self._forms, self._rows, self._inner = (
            PolynomialTable(),
            PolynomialTable(),
            PolynomialTable(),
        )
        self._short_forms: dict[int, Terms] = {}
        self._shifted_columns: dict[tuple[int, float], int] = {}
        self._tape = Recording()
        self._operands: dict[int, tuple[Value, ...]] = {}

    def multiply(self, first: Value, second: Value) -> Value:
        """Return the product of two values. That of two affine values is a quadratic term."""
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
            match factor.degree == 1 and not other.constant and self.applications(other, "div"):
                case [(weight, (above, below))] if as_terms(above).degree <= 1:
                    return quotient(self, self.multiply(_multiple(weight, factor), above), below)
        return self.apply("mul", first, second)

    def _multiply_logarithms(self, factor: Terms, other: Terms) -> Terms:
        """Multiply out over the logarithms, so that ``x * (c + log(x))`` has a value at zero."""
        result, rest = Terms(), Terms(other.constant)
        for scale, part in other.parts():
            rest.absorb(scale, part, steps=False)
            for weight, step in part.steps:
                if self._tape.steps[step].operation == "log":
                    result.add(scale * weight, self._times_logarithm(factor, *self._operands[step]))
                else:
                    rest.add_step(scale * weight, step)
        if rest.steps or rest.weights or rest.columns:
            rest.degree = 3 if rest.steps else 2 if rest.weights else 1
            return result.add(1.0, self.apply("mul", factor, rest))
        return result.add(rest.constant, factor) if rest.constant else result

    def _times_logarithm(self, factor: Terms, argument: Any) -> Terms:
        """Return ``factor * log(argument)``, as a multiple of an entropy if it is one."""
        if factor.degree == argument.degree == 1 and (scale := ratio(factor, argument)):
            return _multiple(scale, self.apply("xlogy", argument, argument))
        match factor.degree == 1 and not argument.constant and self.applications(argument, "div"):
            case [(weight, (above, below))]:
                above = self.multiply(weight, above)
                for sign, pair in ((1, (above, below)), (-1, (below, above))):
                    if scale := ratio(factor, pair[0]):
                        entropy = self.apply("relative_entropy", *pair, data=(False,))
                        return _multiple(sign * scale, entropy)
        return self.apply("xlogy", factor, argument)

    def _steps_of(self, parts: Sequence[tuple[float, Terms]]) -> list[tuple[float, int]]:
        """Return the weighted steps of a sum, with ``a log(a) - a log(b)`` as one step."""
        steps = [(scale * weight, step) for scale, part in parts for weight, step in part.steps]
        entropies, others = defaultdict(list), []
        for at, (weight, step) in enumerate(steps):
            if self._tape.steps[step].operation == "xlogy" and weight:
                factor, argument = self._operands[step]
                key = frozenset(weights_by_term(factor))
                if factor is argument:
                    entropies[key].append((at, factor))
                else:
                    others.append((at, key, factor, argument))
        for at, key, factor, argument in others:
            for own, above in entropies[key]:
                weight, opposite = steps[own][0], steps[at][0] * ratio(factor, above)
                if not sum_without_rounding(weight, opposite):
                    joined = self.apply("relative_entropy", above, argument, data=(True,))
                    steps[own], steps[at] = (weight, joined.steps[0][1]), (0.0, -1)
                    entropies[key].remove((own, above))
                    break
        return [pair for pair in steps if pair[1] >= 0]

    def apply(self, operation: str, *operands: Value, data: tuple[Any, ...] = ()) -> Terms:
        """Record a nonlinear operation (see `Step`) on the operands, and return its result."""
        if operation == "sqrt" and (under := as_terms(operands[0])).degree == 2:
            # Mixed products are seen to make up a norm only in an inner row.
            parts = under.parts()
            if under.step is None and any(part.lefts != part.rights for _, part in parts):
                under.step = self._tape.input(True, self._inner.append(under.constant, parts))
        step = self._tape.record(operation, tuple(map(self._step, operands)), data)
        if operation in ("exp", "div", "log", "xlogy"):
            self._operands[step] = operands
        return Terms().add_step(1.0, step)

    def of_matrix(self, operation: str, triangle: Sequence[Value]) -> Terms:
        """Record a function of the symmetric matrix with this lower triangle, given row by row."""
        cells, order = list(map(as_terms, triangle)), math.isqrt(2 * len(triangle))
        table, tape = PolynomialTable(), self._tape
        for cell in cells:
            table.append(cell.constant, cell.parts())
        columns = np.unique(table.terms.columns)
        varying = np.flatnonzero([cell.degree for cell in cells])
        constants = np.array(table.constants)
        if all(cell.degree <= 1 for cell in cells) and 0 < len(columns) <= len(varying):
            position = np.searchsorted(columns, np.arange(columns[-1] + 1))
            slopes = table.matrix(position, len(columns)).T
            operands = [tape.input(False, column) for column in columns.tolist()]
        else:
            shape, constants[varying] = (len(varying), len(cells)), 0.0
            slopes = assemble(np.arange(len(varying)), varying, np.ones(len(varying)), shape)
            operands = [self._input(cells[k]) for k in varying]
        lower = np.zeros((order, order), dtype=np.intp)
        lower[np.tril_indices(order)] = np.arange(len(cells))
        places = np.maximum(lower, lower.T)
        pencil = Pencil(constants[places], compact(slopes[:, places.ravel()]))
        return Terms().add_step(1.0, tape.record(operation, tuple(operands), (pencil,)))

    def _input(self, terms: Terms) -> int:
        """Return an input of the tape that equals the terms: a new form, or a new inner row."""
        if terms.degree == 1:
            return self._tape.input(False, self._form(terms))
        if not self._tape.can_nest(steps := self._steps_of(parts := terms.parts())):
            raise RecursionError
        row = self._inner.append(terms.constant, parts)
        return self._tape.input(True, row, after=self._tape.add_output(True, row, steps))

    def applications(self, value: Value, operation: str) -> list[tuple[float, Any]] | None:
        """Return the weight and the operands of each term of a sum of exponentials or quotients.

        `operation` is "exp" or "div". The result is None unless `value` is a constant plus a few
        multiples of that operation.
        """
        terms = as_terms(value)
        if not terms.is_short or terms.columns or terms.weights:
            return None
        if any(self._tape.steps[step].operation != operation for _, step in terms.steps):
            return None
        return [(weight, self._operands[step]) for weight, step in terms.steps]

    def add_row(self, value: Value) -> None:
        """Append `value` as the next function: first the objective, and then each constraint."""
        terms = as_terms(value)
        parts = terms.parts()
        row = self._rows.append(terms.constant, parts)
        self._tape.add_output(False, row, self._steps_of(parts))

    def _factor(self, terms: Terms) -> tuple[float, int]:
        """Return (c, f) such that the affine part of the terms is c times factor f."""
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
        """Store the affine part of the terms as a new form, and return its number as a factor."""
        factor = -1 - self._forms.append(terms.constant, terms.parts())
        if terms.is_short:
            self._short_forms[factor] = terms
        return factor

    def shifted(self, column: int, shift: float) -> int:
        """Return the factor that stands for ``column + shift``.

        Equal factors are stored once, because a tracking error holds each of them n times.
        """
        if not shift:
            return column
        if (column, shift) not in self._shifted_columns:
            self._shifted_columns[column, shift] = self._form(Terms(shift).add_linear(1.0, column))
        return self._shifted_columns[column, shift]

    def add_shifted(self, terms: Terms, weight: float, factor: int) -> None:
        """Add `weight` times a factor that `shifted` has returned to `terms`, as linear terms."""
        if factor < 0:
            terms.add(weight, self._short_forms[factor])
        else:
            terms.add_linear(weight, factor)

    def _step(self, value: Value) -> int:
        """Return the step of the tape that computes the value, and record it if it is new."""
        if not isinstance(value, Terms):
            return self._tape.sum(value, [])
        if value.step is None:
            value.step = self._tape.sum(*self._summands(value))
        return value.step

    def _summands(self, terms: Terms) -> tuple[float, list[tuple[float, int]]]:
        """Express the terms as a constant plus weighted steps of the tape."""
        parts, tape = terms.parts(), self._tape
        steps = self._steps_of(parts)
        if len(steps) > _LONG_SUM and tape.can_nest(steps):
            row = self._inner.append(terms.constant, parts)
            return 0.0, [(1.0, tape.input(True, row, after=tape.add_output(True, row, steps)))]
        if sum(len(part.columns) + len(part.weights) for _, part in parts) <= 4:
            polynomial = Terms()
            for scale, part in parts:
                polynomial.absorb(scale, part, steps=False)
            if self._should_expand(polynomial):
                return terms.constant, steps + self._expanded(polynomial)
        if any(part.weights for _, part in parts):
            return 0.0, [*steps, (1.0, tape.input(True, self._inner.append(terms.constant, parts)))]
        scale, factor = self._factor(terms)
        return 0.0, [*steps, (scale, tape.input(False, factor))]

    def _should_expand(self, polynomial: Terms) -> bool:
        """Return whether to compute a short polynomial on the tape, and not as a new input of it.

        More inputs than there are variables would only enlarge the tape's Hessian.
        """
        factors = polynomial.lefts + polynomial.rights
        if not (factors or polynomial.columns):
            return True
        has_many_inputs = len(self._tape.inputs) > self._variable_count + 8
        return has_many_inputs and all(
            factor >= 0 or factor in self._short_forms for factor in factors
        )

    def _expanded(self, polynomial: Terms) -> list[tuple[float, int]]:
        """Record each term of the polynomial on the tape, and return the weighted steps."""
        tape = self._tape

        def step_of(factor: int) -> int:
            if factor >= 0:
                return tape.input(False, factor)
            form = self._short_forms[factor]
            return tape.sum(form.constant, self._expanded(form))

        steps = list(zip(polynomial.coefficients, map(step_of, polynomial.columns), strict=True))
        products = zip(polynomial.weights, polynomial.lefts, polynomial.rights, strict=True)
        for weight, left, right in products:
            if left == right:
                steps.append((weight, tape.record("power", (step_of(left),), (2.0,))))
            else:
                steps.append((weight, tape.record("mul", (step_of(left), step_of(right)))))
        return steps

    def used_columns(self) -> Indices:
        """Return the columns that occur in some row, in increasing order."""
        factors = array("q", [number for is_inner, number in self._tape.inputs if not is_inner])
        for table in (self._forms, self._rows, self._inner):
            factors += table.terms.columns + table.terms.lefts + table.terms.rights
        numbers = np.asarray(factors)
        return np.flatnonzero(np.bincount(numbers[numbers >= 0]))

    def finish(self, position: Indices, width: int, memory_limit: float) -> Functions:
        """Return the rows as functions of `width` variables. Column ``j`` becomes ``position[j]``.

        Raise an error if their second derivatives would need more memory than `memory_limit`.
        """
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
    """Return ``scale * terms``. An affine result notes its source, so that both share one form."""
    result = Terms().add(scale, terms)
    if terms.degree == 1:
        earlier, source = terms.source or (1.0, terms)
        result.source = scale * earlier, source
    return result


def _merged(squares: Products, total: int) -> Products:
    """Add up the weights of equal squares in each row, and drop those that cancel."""
    keys, group = np.unique(squares.row * total + squares.left, return_inverse=True)
    sums, sizes = (totals(group, w, len(keys)) for w in (squares.weight, np.abs(squares.weight)))
    merged = Products(keys // total, keys % total, keys % total, without_rounding(sums, sizes))
    return merged.select(merged.weight != 0)


def _gather(
    forms: Matrix, offsets: Vector, products: Products, inputs: Indices
) -> tuple[Matrix, Vector, Products, Indices]:
    """Collect ``sum_j w_ij z_i z_j`` into one product per ``i``, and drop the unused forms.

    The given products and inputs index the forms followed by the variables. Return the new forms,
    their offsets, and the products and inputs as indices of the new forms.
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


def quotient(builder: Builder, numerator: Value, denominator: Terms) -> Value:
    """Return the quotient, written as a product if the denominator is an exponential."""
    if (exponent := _exponent(builder, denominator)) is None:
        terms = as_terms(numerator)
        if terms.degree == 2 and all(s * w < 0 for s, part in terms.parts() for w in part.weights):
            # The sign is taken out, so that a sum of squares is left.
            return _multiple(-1.0, builder.apply("div", _multiple(-1.0, terms), denominator))
        return builder.apply("div", numerator, denominator)
    if (other := _exponent(builder, numerator)) is not None:
        return builder.apply("exp", difference(other, exponent))
    return builder.multiply(numerator, builder.apply("exp", difference(0.0, exponent)))


def constant_power(builder: Builder, base: Terms, power: float) -> Value:
    """Return ``base ** power``, with the power moved into the exponent of an exponential base."""
    if (exponent := _exponent(builder, base)) is not None:
        return builder.apply("exp", builder.multiply(power, exponent))
    if power == -1:
        return quotient(builder, 1.0, base)
    return builder.apply("power", base, data=(power,))


def logarithm(builder: Builder, argument: Terms) -> Value:
    """Return ``log(argument)``, simplified by the identities at the top of this module."""
    constant = argument.constant
    match builder.applications(argument, "exp"):
        case [(weight, (exponent,))] if weight > 0 and constant == 0:
            if exponent.degree == 2 and not exponent.is_short:  # or nesting would copy it often
                exponent = Terms().add_step(1.0, exponent.step)
            return _plus(math.log(weight), exponent)
        case [(weight, (exponent,))] if weight > 0 and constant > 0:
            shifted = _plus(math.log(weight / constant), exponent)
            return _plus(math.log(constant), builder.apply("softplus", shifted))
    match builder.applications(argument, "div"):
        case [(weight, (numerator, denominator))]:
            parts = [(weight, numerator), *[(constant, denominator)] * bool(constant)]
            if (single := _single_term(builder, parts)) is not None:
                return _log_of_quotient(builder, *single, denominator)
    return builder.apply("log", argument)


def _log_of_quotient(
    builder: Builder, weight: float, exponent: Terms | None, denominator: Terms
) -> Value:
    """Return ``log(weight * exp(exponent) / denominator)``. No exponent means zero."""
    match builder.applications(denominator, "exp"):
        case [(other, (same,))] if exponent and _is_same(exponent, same) and other > 0:
            mirrored = builder.apply("exp", difference(0.0, exponent))
            denominator, exponent = Terms(other).add(denominator.constant, mirrored), None
    return difference(_plus(math.log(weight), exponent or 0.0), logarithm(builder, denominator))


def _single_term(
    builder: Builder, parts: list[tuple[float, Value]]
) -> tuple[float, Terms | None] | None:
    """Return (w, t) if the weighted parts add up to ``w * exp(t)`` with ``w > 0``, else None.

    If they add up to the constant ``w``, then ``t`` is None.
    """
    exponents: list[Terms | None] = [None]
    weights = [0.0]
    for scale, value in parts:
        if (terms := builder.applications(value, "exp")) is None:
            return None
        weights[0] = sum_without_rounding(weights[0], scale * as_terms(value).constant)
        for weight, (exponent,) in terms:
            known = (k for k, other in enumerate(exponents) if other and _is_same(exponent, other))
            if (at := next(known, len(weights))) == len(weights):
                exponents, weights = [*exponents, exponent], [*weights, 0.0]
            weights[at] = sum_without_rounding(weights[at], scale * weight)
    left = [pair for pair in zip(weights, exponents, strict=True) if pair[0]]
    return left[0] if len(left) == 1 and left[0][0] > 0 else None


def _exponent(builder: Builder, value: Value) -> Value | None:
    """Return ``t`` such that the value is ``exp(t)``, if it is a multiple of one exponential."""
    match builder.applications(value, "exp"):
        case [(weight, (exponent,))] if isinstance(value, Terms) and weight > 0 == value.constant:
            return _plus(math.log(weight), exponent)
    return None


def _is_same(first: Terms, second: Terms) -> bool:
    return first is second or abs(ratio(first, second) - 1) <= ROUNDING


def _plus(constant: float, value: Value) -> Value:
    if not isinstance(value, Terms):
        return constant + value
    return Terms(constant).add(1.0, value) if constant else value
