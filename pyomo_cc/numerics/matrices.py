"""Matrices that are dense or sparse, whichever is faster at their size."""

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
Matrix: TypeAlias = Any
"""A NumPy array or a SciPy sparse array."""

# Below this many cells, SciPy's overhead per call outweighs the arithmetic that it saves.
_SMALL = 40_000


def is_dense(matrix: Matrix) -> bool:
    return isinstance(matrix, np.ndarray)


def dense(matrix: Matrix) -> Vector:
    return matrix if is_dense(matrix) else matrix.toarray()


def compact(matrix: Matrix) -> Matrix:
    """The matrix as an array if it is small or full, and by columns otherwise."""
    if is_dense(matrix):
        return matrix
    cells = matrix.shape[0] * matrix.shape[1]
    if cells <= _SMALL or cells <= 6 * matrix.nnz:
        return matrix.toarray()
    return sp.csc_array(matrix)


def assemble(rows: Indices, columns: Indices, values: Vector, shape: tuple[int, int]) -> Matrix:
    """The matrix with these entries; repeated ones add up."""
    cells = shape[0] * shape[1]
    if cells <= _SMALL or cells <= 6 * len(values):
        return totals(rows * shape[1] + columns, values, cells).reshape(shape)
    return sp.csr_array((values, (rows, columns)), shape=shape)


def totals(bins: Indices, values: Vector, count: int) -> Vector:
    """The sum of the values in each bin."""
    return np.bincount(bins, values, count).astype(float, copy=False)


def add(first: Matrix, second: Matrix) -> Matrix:
    if is_dense(first) or is_dense(second):
        return dense(first) + dense(second)
    return first + second


def product(left: Matrix, right: Matrix) -> Matrix:
    """Sparse if most rows of a large product are empty, and would be stored all the same."""
    is_large = left.shape[0] * right.shape[1] > 25 * _SMALL
    if is_large and is_dense(right) and 6 * np.count_nonzero(row_counts(left)) < left.shape[0]:
        return sp.csr_array(left) @ sp.csr_array(right)
    return left @ right


def stack(upper: Matrix, lower: Matrix) -> Matrix:
    if is_dense(upper) and is_dense(lower):
        return np.concatenate([upper, lower])
    return sp.vstack([sp.csr_array(upper), sp.csr_array(lower)], format="csr")


def diagonal(values: Vector) -> Matrix:
    positions = np.arange(len(values))
    return sp.csr_array((values, (positions, positions)), shape=(len(values), len(values)))


def pattern(matrix: Matrix) -> Matrix:
    """A one for each nonzero."""
    if is_dense(matrix) and matrix.size <= _SMALL:
        return (matrix != 0).astype(float)
    return sp.csr_array(matrix != 0, dtype=float)


def triplets(matrix: Matrix) -> tuple[Indices, Indices, Vector]:
    entries = sp.coo_array(matrix)
    return entries.row.astype(np.intp), entries.col.astype(np.intp), entries.data


def pick(matrix: Matrix, rows: Indices, columns: Indices) -> Vector:
    """The entries at these pairs of row and column."""
    if is_dense(matrix):
        return matrix[rows, columns]
    return np.ravel(sp.csr_array(matrix)[rows, columns]) if len(rows) else np.zeros(0)


def row_maxima(matrix: Matrix) -> Vector:
    """The largest absolute value in each row."""
    if is_dense(matrix):
        return np.abs(matrix).max(axis=1, initial=0.0)
    if 0 in matrix.shape:
        return np.zeros(matrix.shape[0])
    return abs(matrix).max(axis=1).toarray().ravel()


def row_counts(matrix: Matrix) -> Indices:
    """The number of nonzeros in each row."""
    return np.ravel((matrix != 0).sum(axis=1))


def all_finite(matrix: Matrix) -> bool:
    return bool(np.isfinite(matrix if is_dense(matrix) else matrix.data).all())
