"""Finds the terms that are perspectives, such as ``y * log(1 + x / y)`` or ``x**5 / y**4``.

Let a term depend on two linear forms ``u`` and ``v >= 0``, and double when both do. Then ::

    f(u, v) = v f(u / v, 1)

and ``f`` is convex or concave wherever ``f(t, 1)`` is so over the range of ``t = u / v``.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np

from pyomo_cc.functions.enclosure import Univariate
from pyomo_cc.functions.functions import Functions
from pyomo_cc.functions.intervals import Range
from pyomo_cc.functions.tape import Step
from pyomo_cc.functions.univariate import joined, line, operation
from pyomo_cc.numerics.matrices import Vector, by_rows, row_counts
from pyomo_cc.numerics.tolerances import EPSILON, ROUNDING

# A term with more steps or more forms than this is not examined.
_MOST_STEPS, _MOST_FORMS = 40, 6


class Perspectives:
    """Writes the steps of one tape as functions of a ratio, where that is possible."""

    def __init__(self, functions: Functions, stage: int, form_ranges: Vector) -> None:
        """The two rows of ``form_ranges`` hold the least and the largest value of each form."""
        self._functions, self._ranges = functions, form_ranges
        outer, self._inputs, _, _ = functions.stages[stage]
        self._steps, self._forms = outer.tape.steps, cache(lambda: by_rows(functions.forms))
        self._is_pure = (row_counts(functions.linear) == 0) & (functions.constants == 0)
        """For each row, whether it holds nothing but products."""
        for other in functions.stages:
            self._is_pure[other.row] = False
        self._degrees: list[float] = []
        for step in self._steps:
            self._degrees.append(self._degree(step))

    def _degree(self, step: Step) -> float:
        """Return the power of a common factor of all forms that the step passes on, or NaN."""
        name, operands, data = step
        degrees = [self._degrees[operand] for operand in operands]
        if name == "input":
            row = self._functions.inner_row(int(self._inputs[data[0]]))
            return 1.0 if row is None else 2.0 if self._is_pure[row] else np.nan
        if name in ("mul", "div"):
            return degrees[0] + degrees[1] if name == "mul" else degrees[0] - degrees[1]
        if name == "xlogy":
            return degrees[0] if degrees[1] == 0 else np.nan
        if name in ("power", "sqrt"):
            return degrees[0] * (data[0] if data else 0.5)
        if name != "sum" or data[0]:
            degrees.append(0.0)
        is_common = all(abs(degree - degrees[0]) <= 4 * EPSILON for degree in degrees)
        return degrees[-1] if degrees and is_common else np.nan

    def of_step(self, number: int) -> Iterator[tuple[Univariate, tuple[float, float]]]:
        """Yield ``f(t, 1)`` and the range of ``t``, for each form that can serve as ``v``."""
        if not abs(self._degrees[number] - 1) <= 4 * EPSILON or not (forms := self._read(number)):
            return
        rows, (low, high) = self._forms()[forms], self._ranges[:, forms]
        data = np.c_[rows[:, np.unique(rows.indices)].toarray(), self._functions.offsets[forms]]
        for v in np.flatnonzero(low >= 0).tolist():
            for u in range(len(forms)):
                if (parts := _combinations(data, u, v)) is not None:
                    lines = {form: line(b, a) for form, (a, b) in zip(forms, parts, strict=True)}
                    ratio = Range(low[u], high[u]) * Range(low[v], high[v]) ** -1
                    if term := self._written(number, lines):
                        yield term, (ratio.low, ratio.high)
                    break

    def _read(self, number: int) -> list[int]:
        """Return the forms on which a step depends, or none if the term is too large."""
        pending, forms = [number], set[int]()
        for _ in range(_MOST_STEPS):
            name, operands, data = self._steps[pending.pop()]
            pending += operands
            if name == "input":
                forms.update(*self._factors(int(self._inputs[data[0]]))[0])
            if not pending:
                return sorted(forms) * (len(forms) <= _MOST_FORMS)
        return []

    def _factors(self, source: int) -> tuple[list[list[int]], list[float]]:
        """Return an input as a sum of products of forms: their factors, and their weights."""
        if (row := self._functions.inner_row(source)) is None:
            return [[source]], [1.0]
        _, left, right, weight = self._functions.products.of_row(row)
        return np.c_[left, right].tolist(), weight.tolist()

    def _written(self, number: int, lines: dict[int, Univariate]) -> Univariate | None:
        """Return a step as a function of the ratio, given each form as such a function."""
        name, operands, data = step = self._steps[number]
        if name == "input":
            factors, weights = self._factors(int(self._inputs[data[0]]))
            terms = [[lines[form] for form in product] for product in factors]
            products = [joined("mul", term) if len(term) > 1 else term[0] for term in terms]
            return joined("sum", products, (0.0, *weights))
        return operation(step, [self._written(operand, lines) for operand in operands])


def _combinations(data: Vector, u: int, v: int) -> Vector | None:
    """Return each row as a combination of the rows ``u`` and ``v``, or None if one is not."""
    data = data / np.where(data.any(axis=0), np.abs(data).max(axis=0), 1.0)
    sizes = np.abs(data).max(axis=1)
    if not sizes.all():
        return None
    unit = data / sizes[:, None]
    parts, _, rank, _ = np.linalg.lstsq(unit[[u, v]].T, unit.T, rcond=ROUNDING**0.5)
    parts[np.abs(parts) < ROUNDING], parts[:, [u, v]] = 0.0, np.eye(2)
    misses = np.abs(parts.T @ unit[[u, v]] - unit)
    if rank < 2 or (misses > ROUNDING * np.abs(parts.T) @ np.abs(unit[[u, v]])).any():
        return None
    return parts.T * sizes[:, None] / sizes[[u, v]]
