"""Sums of linear, quadratic and nonlinear terms, added up lazily."""

from __future__ import annotations

import heapq
import itertools
from array import array
from collections import defaultdict
from collections.abc import Hashable

from pyomo_cc.numerics.tolerances import sum_without_rounding

_serials = itertools.count()

# A sum this short is copied into its parent; a longer one is linked.
_COPY_UP_TO = 4
# A sum that links more than this many others is merged the first time it is read.
_MERGE_ABOVE = 32


class Terms:
    """``constant + linear + quadratic + nonlinear`` terms, plus multiples of earlier sums.

    Linking instead of copying keeps a chain of partial sums linear in time and memory.
    A factor of a quadratic term is a column, or ``-1 - k`` for affine form ``k``.
    """

    __slots__ = (
        *("coefficients", "columns", "constant", "degree", "factor", "lefts"),
        *("links", "rights", "serial", "source", "step", "steps", "weights"),
    )

    def __init__(self, constant: float = 0.0) -> None:
        self.serial = next(_serials)
        self.degree = 0
        """Three stands for anything beyond quadratic."""
        self.constant = constant
        self.columns = array("q")
        self.coefficients = array("d")
        self.lefts = array("q")
        self.rights = array("q")
        self.weights = array("d")
        self.steps: list[tuple[float, int]] = []
        self.links: list[tuple[float, Terms]] = []
        self.factor: tuple[float, int] | None = None
        """This sum as a multiple of one factor, once it has been used as one."""
        self.source: tuple[float, Terms] | None = None
        """This sum as a multiple of another, if that is how it was made."""
        self.step: int | None = None
        """The step of the tape that computes this sum, once there is one."""

    @property
    def is_short(self) -> bool:
        length = len(self.columns) + len(self.weights) + len(self.steps)
        return length <= _COPY_UP_TO and not self.links

    def add_constant(self, constant: float) -> None:
        self.constant = sum_without_rounding(self.constant, constant)

    def add_linear(self, coefficient: float, column: int) -> Terms:
        self.columns.append(column)
        self.coefficients.append(coefficient)
        self.degree = self.degree or 1
        return self

    def add_product(self, weight: float, left: int, right: int) -> Terms:
        self.lefts.append(left)
        self.rights.append(right)
        self.weights.append(weight)
        self.degree = max(self.degree, 2)
        return self

    def add_step(self, weight: float, step: int) -> Terms:
        self.steps.append((weight, step))
        self.degree = 3
        return self

    def add(self, scale: float, other: Terms) -> Terms:
        """Add a multiple of a finished sum."""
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
        """Copy the terms that ``other`` holds itself: neither its constant nor its links."""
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
        """Every linked sum once, with its total scale. Ignore their constants and links."""
        if not self.links:
            return [(1.0, self)]
        scales = {self.serial: 1.0}
        # A sum is younger than all that it links, so its scale is complete when it is popped.
        youngest_first = [(-self.serial, self)]
        parts = []
        while youngest_first:
            _, part = heapq.heappop(youngest_first)
            scale = scales[part.serial]
            parts.append((scale, part))
            for factor, linked in part.links:
                if linked.serial not in scales:
                    scales[linked.serial] = 0.0
                    heapq.heappush(youngest_first, (-linked.serial, linked))
                scales[linked.serial] += scale * factor
        if len(parts) <= _MERGE_ABOVE:
            return parts
        self._merge(parts)
        return [(1.0, self)]

    def _merge(self, parts: list[tuple[float, Terms]]) -> None:
        merged = Terms()
        for scale, part in parts:
            merged.absorb(scale, part)
        linear: dict[int, float] = defaultdict(float)
        for column, coefficient in zip(merged.columns, merged.coefficients, strict=True):
            linear[column] = sum_without_rounding(linear[column], coefficient)
        self.columns, self.coefficients = array("q", linear), array("d", linear.values())
        self.lefts, self.rights, self.weights = merged.lefts, merged.rights, merged.weights
        self.steps, self.links = merged.steps, []


def identity(value: Terms | float) -> Hashable:
    """Equal for a linear sum that is spelt out twice, so that both can share one column."""
    if isinstance(value, Terms) and value.degree == 1 and not value.links:
        return value.constant, *sorted(zip(value.columns, value.coefficients, strict=True))
    return value
