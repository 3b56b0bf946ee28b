"""Finds the parts of the functions that depend on the variables through a single linear form.

Forms that are parallel up to rounding share a *direction*: the form without its constant, divided
by its first coefficient.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_cc.functions.enclosure import Univariate
from pyomo_cc.functions.functions import Functions
from pyomo_cc.functions.tape import Step
from pyomo_cc.numerics.matrices import Indices, Vector, by_rows, totals
from pyomo_cc.numerics.tolerances import ERROR, ROUNDING

_LINE = (("line", 0, 2),)
_EXP = (*_LINE, ("exp", 1, 0))
_SHIFTED_EXP = (*_LINE, *_EXP, ("sum", 2, 3))
# A shared subexpression is repeated in the code, whose length must therefore be limited.
_LONGEST = 120


class Univariates:
    """Writes steps, products and polynomials as a `Univariate`, or as None if they are not one."""

    def __init__(self, functions: Functions) -> None:
        self._functions, self._directions = functions, list[tuple[Indices, Vector]]()
        self._numbers: dict[bytes, int] = {}
        self._forms, self._linear = by_rows(functions.forms), by_rows(functions.linear)
        self._form = cache(lambda k: self._row(self._forms, k, float(functions.offsets[k])))
        self.steps: list[list[Univariate | None]] = []
        """For each tape, the result for each step."""
        taped = {row for stage in functions.stages for row in stage.row.tolist()}
        for outer, inputs, _, _ in functions.stages:
            self.steps.append(found := list[Univariate | None]())
            for step in outer.tape.steps:
                if step.operation != "input":
                    found.append(self.applied(step, [found[k] for k in step.operands]))
                elif (row := functions.inner_row(source := int(inputs[step.data[0]]))) is None:
                    found.append(self._form(source))
                else:
                    found.append(None if row in taped else self.polynomial(row))

    def product(self, k: int) -> Univariate | None:
        """Return product number ``k``, without its weight."""
        _, left, right, _ = self._functions.products
        if left[k] == right[k]:
            return self.applied(Step("power", data=(2.0,)), [self._form(left[k])])
        return self.applied(Step("mul"), [self._form(left[k]), self._form(right[k])])

    def polynomial(self, row: int) -> Univariate | None:
        """Return the constant, linear and quadratic part of a row."""
        products = self._functions.products
        if len(own := np.flatnonzero(products.row == row)) > _LONGEST:
            return None
        line = self._row(self._linear, row, self._functions.constants[row])
        return self.total([1.0, *products.weight[own]], [line, *map(self.product, own.tolist())])

    def total(
        self, weights: Sequence[float], terms: Sequence[Univariate | None], constant: float = 0.0
    ) -> Univariate | None:
        """Return ``constant + weights @ terms``. Its lines are added up first."""
        lines, curves = [], []
        for weight, term in zip(weights, terms, strict=True):
            if term is None:
                return None
            if term.code != _LINE:
                curves.append((weight, term))
                continue
            constant += weight * term.data[0]
            lines += [(term.direction, weight * term.data[1])] * (term.direction >= 0)
        if len(lines) > 1:
            columns = np.concatenate([self._directions[k][0] for k, _ in lines])
            slopes = np.concatenate([self._directions[k][1] * slope for k, slope in lines])
            columns, places = np.unique(columns, return_inverse=True)
            line = self._line(columns, totals(places, slopes, len(columns)), constant)
        else:
            direction, slope = lines[0] if lines else (-1, 0.0)
            line = Univariate(direction, _LINE, (constant, slope))
        if not curves:
            return line
        weights, parts = zip((1.0, line), *curves, strict=True)
        return joined("sum", parts, (0.0, *weights))

    def applied(self, step: Step, operands: list[Univariate | None]) -> Univariate | None:
        """Return the step's operation on these operands."""
        name, _, data = step
        if name == "sum":
            return self.total(data[1:], operands, data[0])
        if name == "div" and (pair := _exponentials(operands)):
            # Derivatives of w exp(u) / (c + v exp(u)) cancel, unlike those of w / (v + c exp(-u)).
            (_, w, shift, slope), (c, v, _, _), direction = pair
            data = w, 0.0, v, 0.0, -shift, -slope, 0.0, 1.0, c
            return Univariate(direction, (*_LINE, *_SHIFTED_EXP, ("div", 2, 0)), data)
        return operation(step, operands)

    def width(self, term: Univariate | None) -> int:
        """Return the number of variables on which a term depends, or -1 for None."""
        return len(self._directions[term.direction][0]) if term and term.direction >= 0 else -1

    def matrix(self, terms: Sequence[Univariate]) -> sp.csr_array:
        """Return the directions of these terms as rows. No term may be constant."""
        columns, slopes = zip(*(self._directions[term.direction] for term in terms), strict=True)
        parts = np.concatenate(slopes), np.concatenate(columns), np.cumsum([0, *map(len, slopes)])
        return sp.csr_array(parts, shape=(len(terms), self._functions.size))

    def ranges(self, terms: Sequence[Univariate], lower: Vector, upper: Vector) -> Vector:
        """Return the least and the largest value of each term's direction, as two rows."""
        matrix, ends = self.matrix(terms), []
        firsts, is_rounded = matrix.indptr[:-1], np.diff(matrix.indptr) > 1
        for sign in (-1, 1):
            bounds = np.where(sign * matrix.data > 0, upper[matrix.indices], lower[matrix.indices])
            sums, sizes = np.add.reduceat([p := matrix.data * bounds, np.abs(p)], firsts, axis=1)
            ends.append(sums + np.where(is_rounded, sign * ERROR * sizes, 0.0))
        return np.array(ends)

    def _row(self, matrix: sp.csr_array, row: int, constant: float) -> Univariate:
        """Return a row of a matrix plus a constant, as a line."""
        cells = slice(matrix.indptr[row], matrix.indptr[row + 1])
        order = matrix.indices[cells].argsort()
        return self._line(matrix.indices[cells][order], matrix.data[cells][order], constant)

    def _line(self, columns: Indices, slopes: Vector, constant: float) -> Univariate:
        """Return an affine form as a line, and give its direction a number if that is new."""
        columns, slopes = columns[slopes != 0].astype(np.intp), slopes[slopes != 0]
        if not len(slopes):
            return Univariate(-1, _LINE, (float(constant), 0.0))
        unit, new = slopes / slopes[0], len(self._directions)
        number = self._numbers.setdefault(columns.tobytes() + np.float32(unit).tobytes(), new)
        if number == new or (abs(self._directions[number][1] - unit) > ROUNDING * abs(unit)).any():
            number = new
            self._directions.append((columns, unit))
        return Univariate(number, _LINE, (float(constant), float(slopes[0])))


def operation(step: Step, operands: list[Univariate | None]) -> Univariate | None:
    """Return the step's operation on these operands, if its derivatives can be enclosed."""
    name, _, data = step
    if name == "xlogy":
        return joined("mul", [operands[0], joined("log", operands[1:])])
    is_known = name in ("sum", "mul", "div") or step.atom.derivatives
    return joined(name, operands, data) if is_known else None


def line(constant: float, slope: float) -> Univariate:
    """Return ``constant + slope * t``, for a number ``t`` that is no direction of the problem."""
    return Univariate(0, _LINE, (float(constant), float(slope)))


def _exponentials(terms: Sequence[Univariate | None]) -> tuple[Any, ...] | None:
    """Return the numbers of two terms ``c + w exp(a + b t)``, and their direction.

    The result is None unless they have the same exponent, and the first has no constant.
    """
    found: list[Any] = []
    for term in terms:
        if term and term.code == _EXP:
            found.append((0.0, 1.0, *term.data, term.direction))
        elif term and term.code == _SHIFTED_EXP and not term.data[1]:
            found.append((term.data[0], term.data[-1], *term.data[2:4], term.direction))
    is_pair = len(found) == 2 and not found[0][0] and found[0][2:] == found[1][2:]
    return (found[0][:4], found[1][:4], found[0][4]) if is_pair else None


def joined(
    name: str, operands: Sequence[Univariate | None], data: tuple[float, ...] = ()
) -> Univariate | None:
    """Return the operation on operands that share a direction, and otherwise None."""
    direction, code, numbers = -1, list[tuple[str, int, int]](), list[float]()
    for term in operands:
        if term is None or 0 <= direction != term.direction >= 0 or len(code) > _LONGEST:
            return None
        direction = max(direction, term.direction)
        code += term.code
        numbers += term.data
    if len(code) > _LONGEST:
        return None
    return Univariate(direction, (*code, (name, len(operands), len(data))), (*numbers, *data))
