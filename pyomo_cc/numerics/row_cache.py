"""Rows of a square matrix, formed when they are first needed."""

from collections.abc import Callable

import numpy as np

from pyomo_cc.numerics.matrices import Indices, Vector

STORED_CELLS = 2_000_000
"""The most that are kept, unless one request needs more: 16 MB."""


class RowCache:
    """The rounding of a row depends on those that it was formed with, and so on the past."""

    def __init__(self, size: int, form: Callable[[Indices], Vector]) -> None:
        self._size, self._form = size, form
        self._forget(0)

    def rows(self, indices: Indices) -> Vector:
        slots = self._load(indices)
        return self._table[slots]

    def row(self, index: int) -> Vector:
        """Valid until the next request."""
        if (slot := self._slots[index]) < 0:
            slot = self._load(np.array([index]))[0]
        return self._table[slot]

    def block(self, rows: Indices, columns: Indices) -> Vector:
        slots = self._load(rows)
        return self._table.take(slots[:, None] * self._size + columns)

    def complete(self) -> None:
        """Form all rows, after which nothing changes any more."""
        self._slots = np.arange(self._size)
        self._table = np.ascontiguousarray(self._form(self._slots))

    def _forget(self, capacity: int) -> None:
        self._table, self._used = np.empty((capacity, self._size)), 0
        self._slots = np.full(self._size, -1, dtype=np.intp)

    def _load(self, indices: Indices) -> Indices:
        """Make these rows available, and say where they are."""
        slots = self._slots[indices]
        if slots.min(initial=0) >= 0:
            return slots
        size, missing = self._size, indices[slots < 0]
        if self._used + len(missing) > len(self._table):
            self._forget(min(size, max(STORED_CELLS // size, 2 * len(indices))))
            missing = indices
        self._slots[missing] = self._used + np.arange(len(missing))
        self._table[self._slots[missing]] = self._form(missing)
        self._used += len(missing)
        return self._slots[indices]
