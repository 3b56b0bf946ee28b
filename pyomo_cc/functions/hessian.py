"""The Hessian of a weighted sum of functions, kept in factored form."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_cc.functions.layers import MANY_NONZEROS, Layers
from pyomo_cc.numerics.matrices import (
    Indices,
    Matrix,
    RowBlocks,
    Vector,
    add,
    assemble,
    dense,
    is_dense,
    is_full,
    mapped,
    row_counts,
    times,
    totals,
)

# Up to this many cells, a few rows of a Hessian are formed faster densely than sparsely.
_DENSE_BLOCK = 1_000_000
# Up to this many cells, indexing the basis by pairs is faster than forming the middle matrix.
_FEW_PAIR_CELLS = 20_000
# A square block of at most this many rows is formed from the basis as it is stored.
_FEW_ROWS = 50


class Hessian:
    """The matrix ``B' D B``, kept as its factors so that only the blocks asked for are ever formed.

    ``B`` is the Jacobian of the basis, and ``D`` holds the second derivatives with respect to the
    basis.
    """

    def __init__(self, functions: Layers, basis: Matrix, middle: Vector) -> None:
        first, second = functions.curvature_pairs
        self._functions, self._basis = functions, basis
        self._undefined: Indices | None = None
        finite = np.isfinite(middle)
        if not finite.all():
            # A pair with a constant factor adds nothing, however infinite its weight.
            holds = functions.basis_pattern
            varies = holds @ np.ones(functions.size) > 0
            lost = ~finite & varies[first] & varies[second]
            self._undefined = np.unique(holds[np.unique(first[lost])].nonzero()[1])
            middle = np.where(finite, middle, 0.0)
        self._pairs = first, second, middle
        self._middle: Matrix = None

    def _middle_times(self, basis: Matrix) -> Matrix:
        """Return ``D @ basis``."""
        first, second, middle = self._pairs
        if is_dense(basis) and (first == second).all():  # a separable loss, or a sum of squares
            return totals(first, middle, len(basis))[:, None] * basis
        if self._middle is None:
            self._middle = assemble(*self._pairs, (basis.shape[0], basis.shape[0]))
        return (self._middle if is_dense(basis) else sp.csr_array(self._middle)) @ basis

    @cached_property
    def _blocks(self) -> RowBlocks | None:
        """A large sparse basis with its full rows stored dense, if ``D`` is diagonal and finite."""
        basis, (first, second, _) = self._basis, self._pairs
        if is_dense(basis) or basis.size <= MANY_NONZEROS or self._undefined is not None:
            return None
        if (first != second).any() or not is_full(basis.shape[1], row_counts(basis).max(), small=0):
            return None
        is_shared = basis is self._functions.forms
        return self._functions.form_blocks if is_shared else RowBlocks.of(basis)

    def _small_block(self, basis: Matrix) -> Vector | None:
        """Return the block for a few columns of a large basis, from the forms that hold them.

        Return None unless ``D`` is diagonal, and those forms are nearly full in these columns.
        """
        first, second, middle = self._pairs
        if basis.shape[0] <= 2 * basis.shape[1] or self._undefined is not None:
            return None
        held = np.flatnonzero(row_counts(basis))
        if not is_full(len(held) * basis.shape[1], basis.size) or (first != second).any():
            return None
        factor = dense(basis[held])
        return (factor.T * totals(first, middle, basis.shape[0])[held]) @ factor

    def block(self, rows: Indices | None = None, columns: Indices | None = None) -> Matrix:
        """Return the submatrix with these rows and columns. None stands for all of them."""
        first, second, middle = self._pairs
        if rows is not None and (rows is not columns or len(rows) > _FEW_ROWS):
            cells = len(rows) * (self._basis.shape[1] if columns is None else len(columns))
            if is_full(cells, self._basis.size, _DENSE_BLOCK) and self._blocks:
                return self._blocks.gram(totals(first, middle, self._basis.shape[0]), rows, columns)
        left = self._basis if rows is None else self._basis[:, rows]
        right = left if columns is rows else self._basis
        right = right if columns is None or columns is rows else right[:, columns]
        if rows is not None and rows is columns and (found := self._small_block(left)) is not None:
            return found
        if is_dense(left) and left.shape[1] * right.shape[1] > _DENSE_BLOCK:
            # A few short forms are stored densely even if they are mostly zero, so convert them.
            left, right = (
                part if is_full(part.size, np.count_nonzero(part), small=0) else sp.csc_array(part)
                for part in (left, right)
            )
        has_few_pairs = len(middle) * right.shape[1] <= _FEW_PAIR_CELLS
        if not len(middle) and left.shape[1] * right.shape[1] > _DENSE_BLOCK:
            result = sp.csr_array((left.shape[1], right.shape[1]))
        elif is_dense(right) and has_few_pairs and rows is columns:
            result = (left[first] * middle[:, None]).T @ right[second]
        elif rows is not None and len(rows) * max(right.shape) <= _DENSE_BLOCK:
            result = dense(self._middle_times(left)).T @ right
        else:
            result = self._middle_times(left).T @ right
        if self._undefined is None:
            return result
        everything = np.arange(self._basis.shape[1])
        shared, at_row, at_column = np.intersect1d(
            everything if rows is None else rows,
            everything if columns is None else columns,
            return_indices=True,
        )
        lost = np.isin(shared, self._undefined)
        undefined = np.full(lost.sum(), np.nan)
        return add(result, assemble(at_row[lost], at_column[lost], undefined, result.shape))

    def times(self, x: Vector) -> Vector:
        """Return the product with the vector ``x``. Entries that do not exist count as zero."""
        first, second, middle = self._pairs
        return (
            totals(first, middle * times(self._basis, x)[second], self._basis.shape[0])
            @ self._basis
        )

    def square_root(self) -> Vector | None:
        """Return a dense ``A`` for which this is ``A'A``, or None unless ``D`` is diagonal and
        nonnegative.
        """
        first, second, middle = self._pairs
        if self._undefined is not None or (first != second).any():
            return None
        weights = totals(first, middle, self._basis.shape[0])
        return np.sqrt(weights)[:, None] * dense(self._basis) if (weights >= 0).all() else None

    def diagonal(self) -> Vector:
        """Return the diagonal, with NaN where a second derivative does not exist."""
        basis, (first, second, middle) = self._basis, self._pairs
        if is_dense(basis):
            result = np.einsum("ij,ij->j", basis, dense(self._middle_times(basis)))
        elif (first == second).all():
            result = totals(first, middle, basis.shape[0]) @ mapped(basis, np.square)
        else:
            result = np.ravel(basis.multiply(self._middle_times(basis)).sum(axis=0)).astype(float)
        if self._undefined is not None:
            result[self._undefined] = np.nan
        return result
