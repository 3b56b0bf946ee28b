"""Least squares, rank and null spaces, alike for dense and sparse matrices.

Definiteness and linear systems of symmetric matrices, alike for dense and sparse ones.
"""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from pyomo_cc.numerics.matrices import (
    Matrix,
    Vector,
    compact,
    dense,
    is_dense,
    is_full,
    quotient,
    row_counts,
    row_maxima,
    scaled,
    sparse_lu,
)
from pyomo_cc.numerics.tolerances import ACCURACY, ROUNDING, UNDERFLOW

# Up to these sizes, a dense SVD takes a fraction of a second.
_DENSE_SIDE, _WIDEST_NULL_SPACE = 250, 600
# With entries of order one, smaller singular values are noise: in a fit, and in a null space.
_FIT_CUTOFF, _RANK_CUTOFF = 1e-9, 1e-7
# What is left of a random probe above this is not an error of the fit.
_PROBE_ERROR = 1e-4
_REFINEMENTS, _SPARE_PROBES = 3, 20


def row_peaks(matrix: Matrix, weights: Vector) -> Vector:
    """The largest absolute value in each row, once the columns are weighted."""
    return row_maxima(scaled(matrix, columns=weights))


def with_unit_rows(matrix: Matrix) -> tuple[Matrix, Vector]:
    """The matrix with a largest entry of one in each row that has any, and the factors."""
    largest = row_maxima(matrix)
    factors = quotient(np.ones(len(largest)), largest * (largest > UNDERFLOW))
    return scaled(matrix, factors), factors


def _svd(matrix: Vector) -> Any:
    """Return the thin SVD, by LAPACK's slower method where its usual one does not converge."""
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        if not (matrix.size and np.isfinite(matrix).all()):
            raise
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


class LeastSquares:
    """Minimises ``|matrix @ v - b|`` by the shortest ``v``, ignoring singular values below
    ``cutoff``. The entries should be of order one."""

    def __init__(self, matrix: Matrix, cutoff: float = _FIT_CUTOFF) -> None:
        self._matrix, self._factors = compact(matrix), None
        matrix = self._matrix
        is_small = min(matrix.shape) ** 2 * max(matrix.shape) <= _DENSE_SIDE**3
        if is_dense(matrix) or is_small:
            left, values, right = _svd(dense(matrix))
            kept = values > cutoff
            self._left, self._right = left[:, kept].T, right[kept].T / values[kept]
            return
        upper, lower = (
            s * sp.identity(n) for s, n in zip((cutoff, -cutoff), matrix.shape, strict=True)
        )
        self._factors = sparse_lu(sp.bmat([[upper, matrix], [matrix.T, lower]]))

    def solve(self, b: Vector, *, transposed: bool = False) -> Vector:
        if self._factors is None:
            return (b @ self._right) @ self._left if transposed else self._right @ (self._left @ b)
        matrix, order = (self._matrix.T, -1) if transposed else (self._matrix, 1)
        v = np.zeros((matrix.shape[1], *b.shape[1:]))
        for _ in range(_REFINEMENTS):
            both = self._factors.solve(np.concatenate([b - matrix @ v, 0 * v][::order]))
            v += both[: len(v)] if transposed else both[len(b) :]
        return v

    def gain(self) -> float:
        """The most by which it enlarges a vector. Without an SVD, by the power method."""
        if self._factors is None:
            return float(np.linalg.norm(self._right, axis=0).max(initial=0.0))
        v = self.solve(np.cos(np.arange(self._matrix.shape[0]) ** 2))
        return float(np.linalg.norm(self.solve(v, transposed=True)) / (np.linalg.norm(v) or 1.0))


def has_independent_rows(matrix: Matrix, margin: float) -> bool:
    height, width = matrix.shape
    if height > width:
        return False
    probe = np.random.default_rng(0).normal(size=height)
    recovered = LeastSquares(matrix.T, margin).solve(matrix.T @ probe)
    return bool(np.abs(recovered - probe).max(initial=0.0) < _PROBE_ERROR)


def null_space(matrix: Matrix) -> Vector | None:
    """An orthonormal basis, in columns; None if it is too large to form."""
    height, width = matrix.shape
    if height == 0:
        return np.eye(width) if width <= _WIDEST_NULL_SPACE else None
    if width <= _WIDEST_NULL_SPACE:
        _, values, right = np.linalg.svd(dense(matrix), full_matrices=height < width)
        return right[np.count_nonzero(values > _RANK_CUTOFF) :].T
    if width - height > _WIDEST_NULL_SPACE:
        return None
    solver = LeastSquares(matrix)
    count = max(width - height, 0) + _SPARE_PROBES
    probes = np.random.default_rng(0).normal(size=(width, count))
    left, values, _ = np.linalg.svd(probes - solver.solve(matrix @ probes), full_matrices=False)
    rank = np.count_nonzero(values > _PROBE_ERROR)
    return left[:, :rank] if rank < count else None


# These leave a least eigenvalue between ACCURACY and one known to a few thousandths of itself.
_BISECTIONS = 13


def unit_diagonal(matrix: Matrix) -> tuple[Matrix, Vector]:
    """With ones for the positive entries of the diagonal, and the roots that it was divided by."""
    roots = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    return compact(scaled(matrix, 1 / roots, 1 / roots)), roots


def shifted(matrix: Matrix, amounts: Vector | float) -> Matrix:
    amounts = np.broadcast_to(amounts, matrix.shape[0])
    return matrix + np.diag(amounts) if is_dense(matrix) else matrix + sp.diags(amounts)


def is_definite(matrix: Matrix) -> bool:
    """Elimination down the diagonal, which is stable if so, meets only positive pivots."""
    if is_dense(matrix):
        return not len(matrix) or scipy.linalg.lapack.dpotrf(matrix)[1] == 0
    try:
        factors = sparse_lu(
            matrix,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
    except np.linalg.LinAlgError:
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())


def is_semidefinite(matrix: Matrix) -> bool:
    """To the rounding of its longest row."""
    lengths = row_counts(matrix)
    if lengths[~(matrix.diagonal() > 0)].any():
        return False
    return is_definite(shifted(unit_diagonal(matrix)[0], ROUNDING * lengths.max(initial=1)))


def least_eigenvalue(matrix: Matrix) -> float:
    """Which is at most one. If it is sparse, a little less, or zero if unknown."""
    if is_dense(matrix):
        return scipy.linalg.eigvalsh(matrix, subset_by_index=[0, 0], check_finite=False)[0]
    low, high = ACCURACY, 1.0
    if not is_definite(shifted(matrix, -low)):
        return 0.0
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        low, high = (middle, high) if is_definite(shifted(matrix, -middle)) else (low, middle)
    return low


def least_shift(matrix: Matrix, low: float, high: float, bisections: int) -> float:
    """A little more than its diagonal needs to make it definite; infinite if above ``high``."""
    if not is_definite(shifted(matrix, high)):
        return np.inf
    for _ in range(bisections):
        middle = np.sqrt(low * high)
        low, high = (low, middle) if is_definite(shifted(matrix, middle)) else (middle, high)
    return high


def solve_kkt(hessian: Matrix, rows: Matrix, shift: Vector, right: Vector) -> Vector | None:
    """With the matrix ``[[hessian, rows.T], [rows, 0]] + diag(shift)``; None if it is singular."""
    size, free = len(shift), hessian.shape[0]
    if is_full(size * size, sum(row_counts(part).sum() for part in (hessian, rows, rows))):
        matrix = np.zeros((size, size))
        matrix[:free, :free], matrix[free:, :free] = dense(hessian), dense(rows)
        matrix[:free, free:] = matrix[free:, :free].T
    else:
        matrix = sp.bmat(
            [[sp.csc_array(hessian), sp.csc_array(rows.T)], [sp.csc_array(rows), None]]
        )
        try:
            return sparse_lu(shifted(matrix, shift)).solve(right)
        except np.linalg.LinAlgError:
            return None
    if not size:
        return right
    factor, pivots, singular = scipy.linalg.lapack.dgetrf(shifted(matrix, shift))
    return None if singular else scipy.linalg.lapack.dgetri(factor, pivots)[0] @ right
