"""Operations on matrices that are stored dense or sparse, whichever is faster at their size."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.linalg import splu

# Below this many cells, SciPy's overhead per call outweighs the arithmetic that it saves.
_SMALL = 40_000
_LARGE = 25 * _SMALL
# Dense arithmetic is faster if at least one in this many cells is nonzero.
_FULL = 6


STORED_CELLS = 2_000_000
"""A `RowCache` keeps at most this many cells (16 MB), unless one request needs more."""


Vector: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
Matrix: TypeAlias = Any
"""A NumPy array or a SciPy sparse array."""


def is_dense(matrix: Matrix) -> bool:
    """Return whether the matrix is a NumPy array, and not a sparse one."""
    return isinstance(matrix, np.ndarray)


def dense(matrix: Matrix) -> Vector:
    """Return the matrix as a NumPy array, without a copy if it is one already."""
    return matrix if is_dense(matrix) else matrix.toarray()


def is_full(cells: int, nonzeros: Any, small: int = _SMALL) -> bool:
    """Return whether a matrix with this many cells and nonzeros is faster if stored dense."""
    return cells <= max(small, _FULL * nonzeros)


def compact(matrix: Matrix) -> Matrix:
    """Return a sparse matrix as dense if it is small or full, and otherwise in CSC format.

    A dense matrix is returned as it is.
    """
    if is_dense(matrix):
        return matrix
    return (
        matrix.toarray() if is_full(math.prod(matrix.shape), matrix.nnz) else sp.csc_array(matrix)
    )


def by_rows(matrix: Matrix) -> sp.csr_array:
    """Return a copy in CSR format, without duplicate entries or stored zeros."""
    result = sp.csr_array(matrix, dtype=float, copy=True)
    result.sum_duplicates()
    result.eliminate_zeros()
    return result


def _read_only(matrix: Matrix) -> Matrix:
    """Return a read-only view of a dense array. A sparse matrix is made read-only in place."""
    if not is_dense(matrix):
        matrix.sum_duplicates()  # SciPy would otherwise do that later, and in place
        for name in ("data", "indices", "indptr"):
            setattr(matrix, name, _read_only(getattr(matrix, name)))
    elif matrix.flags.writeable:
        matrix = matrix.view()
        matrix.setflags(write=False)
    return matrix


def freeze(instance: object, *names: str) -> None:
    """Make these arrays of a frozen dataclass read-only, as its copies will share them."""
    fields = vars(instance)
    for name in names:
        fields[name] = _read_only(fields[name])


def assemble(rows: Indices, columns: Indices, values: Vector, shape: tuple[int, int]) -> Matrix:
    """Return the dense or sparse matrix with these entries. Repeated entries add up."""
    cells = shape[0] * shape[1]
    if is_full(cells, len(values)):
        return totals(rows * shape[1] + columns, values, cells).reshape(shape)
    return sp.csr_array((values, (rows, columns)), shape=shape)


def totals(bins: Indices, values: Vector | Mask, count: int) -> Vector:
    """Return the sum of the values in each of ``count`` bins. ``bins`` gives each value's bin."""
    return np.bincount(bins, values, count).astype(float, copy=False)


def add(first: Matrix, second: Matrix) -> Matrix:
    """Return the sum of two matrices, which is dense if either is."""
    if is_dense(first) or is_dense(second):
        return dense(first) + dense(second)
    return first + second


def product(left: Matrix, right: Matrix) -> Matrix:
    """Return ``left @ right``, as a sparse matrix if it is large and most of its rows are zero."""
    is_large = left.shape[0] * right.shape[1] > _LARGE
    if is_large and is_dense(right) and _FULL * np.count_nonzero(row_counts(left)) < left.shape[0]:
        return sp.csr_array(left) @ sp.csr_array(right)
    return left @ right


def times(matrix: Matrix, x: Vector, *, absolute: bool = False) -> Vector:
    """Return ``matrix @ x``, or ``abs(matrix) @ x``. It is quick if ``x`` is mostly zero."""
    is_by_columns = matrix.size > _SMALL and (is_dense(matrix) or matrix.format == "csc")
    if is_by_columns and _FULL * len(nonzero := np.flatnonzero(x)) < len(x):
        matrix, x = matrix[:, nonzero], x[nonzero]
    return (abs(matrix) if absolute else matrix) @ x


def mapped(matrix: Matrix, function: Callable[[Vector], Vector]) -> Matrix:
    """Apply a function that keeps zeros to each entry. A sparse result shares the indices."""
    if is_dense(matrix):
        return function(matrix)
    return type(matrix)((function(matrix.data), matrix.indices, matrix.indptr), matrix.shape)


def stack(upper: Matrix, lower: Matrix) -> Matrix:
    """Return one matrix on top of the other. The result is dense only if both are."""
    if is_dense(upper) and is_dense(lower):
        return np.concatenate([upper, lower])
    return sp.vstack([sp.csr_array(upper), sp.csr_array(lower)], format="csr")


def diagonal(values: Vector) -> Matrix:
    """Return the sparse matrix with these values on its diagonal."""
    positions = np.arange(len(values))
    return sp.csr_array((values, (positions, positions)), shape=(len(values), len(values)))


def scaled(matrix: Matrix, rows: Vector | None = None, columns: Vector | None = None) -> Matrix:
    """Return the matrix with its rows and its columns multiplied by the given factors."""
    if rows is not None:
        matrix = matrix * rows[:, None] if is_dense(matrix) else diagonal(rows) @ matrix
    if columns is not None:
        matrix = matrix * columns if is_dense(matrix) else matrix @ diagonal(columns)
    return matrix


def with_more_columns(matrix: Matrix, count: int) -> Matrix:
    """Return the matrix with ``count`` columns of zeros appended."""
    shape = (matrix.shape[0], count)
    if is_dense(matrix) and (count <= matrix.shape[1] or shape[0] * count <= _SMALL):
        return np.hstack([matrix, np.zeros(shape)])
    return sp.hstack([sp.csc_array(matrix), sp.csc_array(shape)], format="csc")


def finite_part(matrix: Matrix) -> Matrix:
    """Return a copy with zero in place of each infinite or NaN entry."""
    if is_dense(matrix):
        return np.where(np.isfinite(matrix), matrix, 0.0)
    result = matrix.copy()
    result.data = finite_part(result.data)
    return result


def quotient(above: Vector | float, below: Vector) -> Vector:
    """Return ``above / below`` element by element, with zero where ``below`` is zero."""
    return np.divide(above, below, out=np.zeros(np.shape(below)), where=below != 0)


def pattern(matrix: Matrix) -> Matrix:
    """Return a matrix with a one in place of each nonzero."""
    if is_dense(matrix) and matrix.size <= _SMALL:
        return (matrix != 0).astype(float)
    return sp.csr_array(matrix != 0, dtype=float)


def triplets(matrix: Matrix) -> tuple[Indices, Indices, Vector]:
    """Return the rows, the columns and the values of the matrix's stored entries."""
    entries = sp.coo_array(matrix)
    return entries.row.astype(np.intp), entries.col.astype(np.intp), entries.data


def pick(matrix: Matrix, rows: Indices, columns: Indices) -> Vector:
    """Return the entries ``matrix[rows[k], columns[k]]`` as a vector."""
    if is_dense(matrix):
        return matrix[rows, columns]
    return np.ravel(sp.csr_array(matrix)[rows, columns]) if len(rows) else np.zeros(0)


def row_maxima(matrix: Matrix) -> Vector:
    """Return the largest absolute value in each row."""
    if is_dense(matrix):
        return np.abs(matrix).max(axis=1, initial=0.0)
    if 0 in matrix.shape:
        return np.zeros(matrix.shape[0])
    return abs(matrix).max(axis=1).toarray().ravel()


def row_counts(matrix: Matrix) -> Indices:
    """Return the number of nonzeros in each row."""
    if is_dense(matrix) or matrix.format not in ("csr", "csc") or not matrix.data.all():
        return np.ravel((matrix != 0).sum(axis=1))
    if matrix.format == "csr":
        return np.diff(matrix.indptr).astype(np.intp)
    return np.bincount(matrix.indices, minlength=matrix.shape[0])


def all_finite(matrix: Matrix) -> bool:
    """Return whether no entry is infinite or NaN."""
    return bool(np.isfinite(matrix if is_dense(matrix) else matrix.data).all())


def with_short_indices(matrix: Matrix) -> Matrix:
    """Return a compressed matrix with 32-bit indices, which SciPy 1.11's native routines need."""
    indices, starts = (part.astype(np.intc) for part in (matrix.indices, matrix.indptr))
    kind = sp.csr_matrix if matrix.format == "csr" else sp.csc_matrix
    return kind((matrix.data, indices, starts), matrix.shape)


def sparse_lu(matrix: Matrix, **options: Any) -> Any:
    """Return SuperLU's factorisation. It raises `LinAlgError` if the matrix is exactly singular."""
    try:
        return splu(with_short_indices(sp.csc_array(matrix)), **options)
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from error


class RowBlocks(NamedTuple):
    """A large matrix whose full rows are stored dense, and whose other rows are stored sparse.

    That makes products from the left several times as fast where both kinds of row occur, as the
    data and the ridge of a fit do.
    """

    is_full: Mask
    values: tuple[Vector, Matrix]
    """The transposes of the full rows, in the ``columns``, and of the other rows."""
    sizes: tuple[Vector, Matrix]
    """The absolute values of both."""
    columns: Indices | slice = slice(None)

    @classmethod
    def of(cls, matrix: Matrix) -> "RowBlocks":
        """Split a matrix into the two blocks."""
        is_full = _FULL * row_counts(matrix) > matrix.shape[1]
        full = np.ascontiguousarray(dense(matrix[is_full].T))
        rest = sp.csr_array(matrix[~is_full].T)
        return cls(is_full, (full, rest), (abs(full), abs(rest)))

    def only(self, is_needed: Mask) -> "RowBlocks":
        """Return blocks whose products are quicker, but right only in the marked columns."""
        if 2 * len(columns := np.flatnonzero(is_needed)) > len(is_needed):
            return self
        full = self.values[0][columns]
        return RowBlocks(self.is_full, (full, self.values[1]), (abs(full), self.sizes[1]), columns)

    def after(self, left: Vector, *, absolute: bool = False) -> Vector:
        """Return ``left @ matrix``, or ``left @ abs(matrix)``, for a dense ``left``."""
        full, rest = self.sizes if absolute else self.values
        result = rest @ left.T[~self.is_full]
        result[self.columns] += full @ left.T[self.is_full]
        return result.T

    def gram(self, weights: Vector, rows: Indices, columns: Indices | None) -> Vector:
        """Return these rows and columns (None for all) of ``matrix.T @ diag(weights) @ matrix``."""
        full, rest = self.values
        full_right, rest_right = self.values if columns is None else (full[columns], rest[columns])
        result = full[rows] * weights[self.is_full] @ full_right.T
        extra = sp.coo_array(rest_right @ scaled(rest[rows], columns=weights[~self.is_full]).T)
        result[extra.col, extra.row] += extra.data
        return result


class RowCache:
    """The rows of a square matrix, each computed by ``form(indices)`` when it is first needed.

    When the cache is full, it forgets all rows. The rounding of a row depends on which rows were
    computed with it, and so on earlier requests.
    """

    def __init__(self, size: int, form: Callable[[Indices], Vector]) -> None:
        self._size, self._form = size, form
        self._forget(0)

    def rows(self, indices: Indices) -> Vector:
        """Return a copy of these rows."""
        slots = self._load(indices)
        return self._table[slots]

    def row(self, index: int) -> Vector:
        """Return a view of one row, which is valid until the next request."""
        if (slot := self._slots[index]) < 0:
            slot = self._load(np.array([index]))[0]
        return self._table[slot]

    def block(self, rows: Indices, columns: Indices) -> Vector:
        """Return the submatrix with these rows and columns."""
        slots = self._load(rows)
        return self._table.take(slots[:, None] * self._size + columns)

    def complete(self) -> None:
        """Compute all rows now, so that no later request changes the cache."""
        self._slots = np.arange(self._size)
        self._table = np.ascontiguousarray(self._form(self._slots))

    def _forget(self, capacity: int) -> None:
        """Empty the cache, and make room for this many rows."""
        self._table, self._used = np.empty((capacity, self._size)), 0
        self._slots = np.full(self._size, -1, dtype=np.intp)

    def _load(self, indices: Indices) -> Indices:
        """Compute those of these rows that are missing, and return their places in the table."""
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
