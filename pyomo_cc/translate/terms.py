"""The containers that hold expressions while a model is read.

`Terms` is one expression. A `PolynomialTable` collects the linear and quadratic terms of many, and
a `Recording` collects their nonlinear operations.
"""

from __future__ import annotations

import heapq
import itertools
from array import array
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from pyomo_cc.functions.layers import Products
from pyomo_cc.functions.tape import Step, Tape
from pyomo_cc.numerics.matrices import Indices, Matrix, Vector, assemble, is_dense
from pyomo_cc.numerics.tolerances import ROUNDING, sum_without_rounding, without_rounding

_serials = itertools.count()

# A sum this short is copied into its parent; a longer one is linked.
_COPY_UP_TO = 4
# A sum that links more than this many others is merged the first time it is read.
_MERGE_ABOVE = 32

Weighted = Sequence[tuple[float, int]]
"""Pairs of a weight and a step of the tape."""

# Each stage of a `Recording` costs a pass over the Jacobian, so there are only a few.
_LAST_STAGE = 2


class Terms:
    """A sum of a constant, linear, quadratic and nonlinear terms, and multiples of earlier sums.

    The linear terms are ``coefficients * columns``, and the quadratic ones are ``weights * lefts *
    rights``. Each left or right *factor* is a column, or ``-1 - k`` for affine form ``k``. The
    nonlinear terms are weighted `steps` of the tape. Long earlier sums are held as `links` and not
    copied, so that a chain of partial sums takes linear time and memory.
    """

    __slots__ = (
        *("coefficients", "columns", "constant", "degree", "factor", "lefts"),
        *("links", "rights", "serial", "source", "step", "steps", "weights"),
    )

    def __init__(self, constant: float = 0.0) -> None:
        self.serial = next(_serials)
        self.degree = 0
        """0, 1 or 2 for a polynomial of that degree, and 3 for anything else."""
        self.constant = constant
        self.columns = array("q")
        self.coefficients = array("d")
        self.lefts = array("q")
        self.rights = array("q")
        self.weights = array("d")
        self.steps: list[tuple[float, int]] = []
        self.links: list[tuple[float, Terms]] = []
        self.factor: tuple[float, int] | None = None
        """(c, f) such that this sum is c times factor f, once it has been used in a product."""
        self.source: tuple[float, Terms] | None = None
        """(c, other) if this sum was made as c times another."""
        self.step: int | None = None
        """The step of the tape that computes this sum, once there is one."""

    @property
    def is_short(self) -> bool:
        """Return whether the sum has no links, and so few terms that copying it is cheap."""
        length = len(self.columns) + len(self.weights) + len(self.steps)
        return length <= _COPY_UP_TO and not self.links

    def add_constant(self, constant: float) -> None:
        """Add a number to the constant, which becomes zero if the two cancel up to rounding."""
        self.constant = sum_without_rounding(self.constant, constant)

    def add_linear(self, coefficient: float, column: int) -> Terms:
        """Add ``coefficient * column``, and return this sum."""
        self.columns.append(column)
        self.coefficients.append(coefficient)
        self.degree = self.degree or 1
        return self

    def add_product(self, weight: float, left: int, right: int) -> Terms:
        """Add `weight` times the product of two factors, and return this sum."""
        self.lefts.append(left)
        self.rights.append(right)
        self.weights.append(weight)
        self.degree = max(self.degree, 2)
        return self

    def add_step(self, weight: float, step: int) -> Terms:
        """Add `weight` times the result of a step of the tape, and return this sum."""
        self.steps.append((weight, step))
        self.degree = 3
        return self

    def add(self, scale: float, other: Value) -> Terms:
        """Add ``scale * other``, and return this sum. `other` must not change afterwards."""
        if not isinstance(other, Terms):
            self.add_constant(scale * other)
            return self
        self.degree = max(self.degree, other.degree)
        if other.is_short:
            self.absorb(scale, other)
        elif other.degree == 3 and other.step is not None:
            return self.add_step(scale, other.step)
        else:
            self.links.append((scale, other))
            self.serial = next(_serials)
        self.add_constant(scale * other.constant)
        return self

    def absorb(self, scale: float, other: Terms, *, steps: bool = True) -> None:
        """Copy in the terms of `other`, times `scale`, but not its constant or its links.

        Its nonlinear terms are copied only if `steps` is true. The degree is not updated.
        """
        if other.columns:
            self.columns += other.columns
            self.coefficients.extend([scale * value for value in other.coefficients])
        if other.weights:
            self.lefts += other.lefts
            self.rights += other.rights
            self.weights.extend([scale * value for value in other.weights])
        if steps and other.steps:
            self.steps += [(scale * weight, step) for weight, step in other.steps]

    def parts(self) -> list[tuple[float, Terms]]:
        """Return this sum and every sum that it links, directly or not, each with its total scale.

        The whole is this sum's constant plus the scaled terms of the parts, so ignore their own
        constants and links. If there are many parts, they are first merged into this sum.
        """
        if not self.links:
            return [(1.0, self)]
        scales = {self.serial: 1.0}
        # A sum has a higher serial than all that it links, so its scale is complete when popped.
        newest_first = [(-self.serial, self)]
        parts = []
        while newest_first:
            _, part = heapq.heappop(newest_first)
            scale = scales[part.serial]
            parts.append((scale, part))
            for factor, linked in part.links:
                if linked.serial not in scales:
                    scales[linked.serial] = 0.0
                    heapq.heappush(newest_first, (-linked.serial, linked))
                scales[linked.serial] += scale * factor
        if len(parts) <= _MERGE_ABOVE:
            return parts
        self._merge(parts)
        return [(1.0, self)]

    def _merge(self, parts: list[tuple[float, Terms]]) -> None:
        """Replace the links by copies of their terms, and add up each column's coefficients."""
        merged = Terms()
        for scale, part in parts:
            merged.absorb(scale, part)
        linear: dict[int, float] = defaultdict(float)
        for column, coefficient in zip(merged.columns, merged.coefficients, strict=True):
            linear[column] = sum_without_rounding(linear[column], coefficient)
        self.columns, self.coefficients = array("q", linear), array("d", linear.values())
        self.lefts, self.rights, self.weights = merged.lefts, merged.rights, merged.weights
        self.steps, self.links = merged.steps, []


Value = Terms | float
"""An expression that has been read: a number if it is constant, and otherwise `Terms`."""


def as_terms(value: Value) -> Terms:
    """Return the value as `Terms`, also if it is a number."""
    return value if isinstance(value, Terms) else Terms(value)


def identity(value: Value) -> Hashable:
    """Return a key that is equal for two linear sums with the same terms.

    Any other value is its own key.
    """
    if isinstance(value, Terms) and value.degree == 1 and not value.links:
        return value.constant, *sorted(zip(value.columns, value.coefficients, strict=True))
    return value


def ratio(first: Value, second: Value) -> float:
    """Return the number ``c`` for which ``first == c * second``, or zero if there is none."""
    above, below = weights_by_term(first), weights_by_term(second)
    if not below or above.keys() != below.keys():
        return 0.0
    ratios = [above[term] / weight for term, weight in below.items()]
    return ratios[0] if max(ratios) - min(ratios) <= ROUNDING * abs(ratios[0]) else 0.0


def difference(first: Value, second: Value) -> Terms:
    """Return ``first - second`` as a new sum."""
    return Terms().add(1.0, first).add(-1.0, second)


def weights_by_term(value: Value) -> dict[Any, float]:
    """Return the nonzero total weight of each distinct term in the value.

    The key is None for the constant, a column for a linear term, a frozenset of factors for a
    product, and a 1-tuple of the step for a nonlinear term.
    """
    terms = as_terms(value)
    sums: dict[Any, float] = defaultdict(float, {None: terms.constant})
    for scale, part in terms.parts():
        pairs = map(frozenset, zip(part.lefts, part.rights, strict=True))
        for term, weight in (
            *zip(part.columns, part.coefficients, strict=True),
            *zip(pairs, part.weights, strict=True),
            *(((step,), weight) for weight, step in part.steps),
        ):
            sums[term] = sum_without_rounding(sums[term], scale * weight)
    return {term: weight for term, weight in sums.items() if weight}


class PolynomialTable:
    """A list of polynomials of degree two or less, one per row, stored in flat arrays."""

    def __init__(self) -> None:
        self.constants: list[float] = []
        self._parts: list[tuple[int, float, int, int]] = []
        self.terms = Terms()

    def append(self, constant: float, parts: Sequence[tuple[float, Terms]]) -> int:
        """Add the polynomial terms of a result of `Terms.parts` as a row, and return its number."""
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
        """Return the row and value of each linear (`length_at` 2) or quadratic (3) term."""
        parts = np.array(self._parts, dtype=float).reshape(-1, 4)
        lengths = parts[:, length_at].astype(np.intp)
        rows = np.repeat(parts[:, 0].astype(np.intp), lengths)
        return rows, np.repeat(parts[:, 1], lengths) * np.asarray(values)

    def matrix(self, position: Indices, width: int) -> Matrix:
        """Return the matrix of linear terms, with column ``j`` moved to ``position[j]``."""
        rows, values = self._spread(2, self.terms.coefficients)
        columns = position[np.asarray(self.terms.columns)]
        shape = (len(self.constants), width)
        matrix = assemble(rows, columns, values, shape)
        if (np.count_nonzero(matrix) if is_dense(matrix) else matrix.nnz) == len(values):
            return matrix  # no two terms share a cell, so none cancelled
        return without_rounding(matrix, assemble(rows, columns, np.abs(values), shape))

    def products(self) -> Products:
        """Return the quadratic terms of all the rows."""
        rows, weights = self._spread(3, self.terms.weights)
        return Products(rows, np.asarray(self.terms.lefts), np.asarray(self.terms.rights), weights)


class Recording:
    """Records the nonlinear operations of a model as steps, and cuts them into tapes.

    There is one tape per *stage*. A step that reads an inner row belongs to a later stage than the
    steps that add to that row.
    """

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self.inputs: dict[tuple[bool, int], int] = {}
        """The step of each input: ``(True, inner row)`` or ``(False, factor)``."""
        self._stage_of: list[int] = []
        self._outputs: list[tuple[bool, int, int]] = []

    def record(self, operation: str, operands: tuple[int, ...], data: tuple = ()) -> int:
        """Append an operation on the results of earlier steps, and return its step's number."""
        self.steps.append(Step(operation, operands, data))
        self._stage_of.append(max(map(self._stage_of.__getitem__, operands), default=0))
        return len(self.steps) - 1

    def input(self, is_inner: bool, number: int, after: int = -1) -> int:
        """Return the step that reads inner row or factor `number`, and record it if it is new.

        `after` is the last stage that adds to the input's value.
        """
        if (is_inner, number) not in self.inputs:
            self.inputs[is_inner, number] = self.record("input", (), (len(self.inputs),))
            self._stage_of[-1] = after + 1
        return self.inputs[is_inner, number]

    def sum(self, constant: float, steps: Weighted) -> int:
        """Return a step whose result is `constant` plus the weighted steps."""
        if len(steps) == 1 and steps[0][0] == 1 and not constant:
            return steps[0][1]
        weights = [weight for weight, _ in steps]
        return self.record("sum", tuple(step for _, step in steps), (constant, *weights))

    def can_nest(self, steps: Weighted) -> bool:
        """Return whether a stage is left after those of these steps, to read their sum."""
        return all(self._stage_of[step] < _LAST_STAGE for _, step in steps)

    def add_output(self, is_inner: bool, row: int, steps: Weighted) -> int:
        """Add the weighted steps to a row, and return the stage that does so, or -1 for none."""
        steps = [(weight, step) for weight, step in steps if weight]
        if not steps:
            return -1
        total = self.sum(0.0, steps)
        self._outputs.append((is_inner, row, total))
        return self._stage_of[total]

    def stages(self, first_inner_row: int) -> Iterator[tuple[Tape, list[int], Indices]]:
        """Yield for each stage its tape, the inputs that it reads, and the row of each output."""
        for stage in range(_LAST_STAGE + 1):
            outputs = [output for output in self._outputs if self._stage_of[output[2]] == stage]
            if outputs:
                rows = [row + first_inner_row * is_inner for is_inner, row, _ in outputs]
                whole = Tape(tuple(self.steps), (), len(self.inputs))
                yield *whole.pruned([step for _, _, step in outputs]), np.array(rows)
