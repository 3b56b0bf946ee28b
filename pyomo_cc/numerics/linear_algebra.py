"""Least squares, null spaces, definiteness and KKT systems, for dense and sparse matrices."""

from collections.abc import Callable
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
from pyomo_cc.numerics.tolerances import ACCURACY, EPSILON, ROUNDING, UNDERFLOW

# Up to these sizes, a dense SVD takes a fraction of a second.
_DENSE_SIDE, _WIDEST_NULL_SPACE = 250, 600
# If the entries are of order one, smaller singular values are noise. The first cutoff is for a fit,
# and the second for a null space.
_FIT_CUTOFF, _RANK_CUTOFF = 1e-9, 1e-7
# If a fit misses a random vector by more than this, the cause is a lack of rank and not rounding.
_PROBE_ERROR = 1e-4
_REFINEMENTS, _SPARE_PROBES = 3, 20


# This many bisections find an eigenvalue between ACCURACY and one to a few thousandths of itself.
_BISECTIONS = 13


def row_peaks(matrix: Matrix, weights: Vector) -> Vector:
    """Return the largest absolute value in each row, with the columns scaled by ``weights``."""
    return row_maxima(scaled(matrix, columns=weights))


def with_unit_rows(matrix: Matrix) -> tuple[Matrix, Vector]:
    """Scale each nonzero row to a largest entry of one. Return the matrix and the row factors."""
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
    """A factorisation for finding the shortest ``v`` that minimises ``|matrix @ v - b|``.

    Singular values below ``cutoff`` are ignored, so the entries should be of order one. A dense or
    small matrix gets an SVD, and a large sparse one an LU of the regularised augmented system.
    """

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
        """Return the least-squares solution for ``b``, of the matrix or of its transpose."""
        if self._factors is None:
            return (b @ self._right) @ self._left if transposed else self._right @ (self._left @ b)
        matrix, order = (self._matrix.T, -1) if transposed else (self._matrix, 1)
        v = np.zeros((matrix.shape[1], *b.shape[1:]))
        for _ in range(_REFINEMENTS):
            both = self._factors.solve(np.concatenate([b - matrix @ v, 0 * v][::order]))
            v += both[: len(v)] if transposed else both[len(b) :]
        return v

    def gain(self) -> float:
        """Return the norm of the pseudo-inverse: the most by which `solve` can lengthen a vector.

        Without an SVD, this is an estimate by the power method.
        """
        if self._factors is None:
            return float(np.linalg.norm(self._right, axis=0).max(initial=0.0))
        v = self.solve(np.cos(np.arange(self._matrix.shape[0]) ** 2))
        return float(np.linalg.norm(self.solve(v, transposed=True)) / (np.linalg.norm(v) or 1.0))


def has_independent_rows(matrix: Matrix, margin: float) -> bool:
    """Return whether the rows are linearly independent, with singular values above ``margin``."""
    height, width = matrix.shape
    if height > width:
        return False
    probe = np.random.default_rng(0).normal(size=height)
    recovered = LeastSquares(matrix.T, margin).solve(matrix.T @ probe)
    return bool(np.abs(recovered - probe).max(initial=0.0) < _PROBE_ERROR)


def null_space(matrix: Matrix) -> Vector | None:
    """Return an orthonormal basis of the null space, in columns, or None if it is too large."""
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


def unit_diagonal(matrix: Matrix) -> tuple[Matrix, Vector]:
    """Scale a symmetric matrix so that its positive diagonal entries become one.

    Return the scaled matrix, and the square roots by which its rows and columns were divided.
    """
    roots = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    return compact(scaled(matrix, 1 / roots, 1 / roots)), roots


def shifted(matrix: Matrix, amounts: Vector | float) -> Matrix:
    """Return the matrix with these amounts added to its diagonal."""
    amounts = np.broadcast_to(amounts, matrix.shape[0])
    return matrix + np.diag(amounts) if is_dense(matrix) else matrix + sp.diags(amounts)


def is_definite(matrix: Matrix) -> bool:
    """Return whether a symmetric matrix is positive definite.

    It is if elimination along the diagonal, which is stable in that case, has only positive pivots.
    """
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
    """Return whether a symmetric matrix is positive semidefinite, up to rounding.

    The allowance grows with the number of nonzeros in the longest row.
    """
    lengths = row_counts(matrix)
    if lengths[~(matrix.diagonal() > 0)].any():
        return False
    return is_definite(shifted(unit_diagonal(matrix)[0], ROUNDING * lengths.max(initial=1)))


def is_semidefinite_product(basis: Vector, middle: Vector) -> bool:
    """Return what `is_semidefinite` would of ``basis.T @ middle @ basis``, without forming it.

    Its nonzero eigenvalues are those of ``R @ middle @ R.T``, where ``basis.T = Q @ R``.
    """
    basis = basis[:, basis.any(axis=0)]
    if not ((diagonal := np.einsum("ij,ij->j", basis, middle @ basis)) > 0).all():
        return False
    triangle = np.asarray(np.linalg.qr((basis / np.sqrt(diagonal)).T, mode="r"))
    # The allowance must exceed the rounding of the product, in case its terms cancel.
    allowance = ROUNDING * len(diagonal)
    error = EPSILON * np.linalg.norm(abs(triangle) @ abs(middle) @ abs(triangle).T)
    return error < allowance and is_definite(shifted(triangle @ middle @ triangle.T, allowance))


def least_eigenvalue(matrix: Matrix) -> float:
    """Return the least eigenvalue of a symmetric matrix, for which it must be at most one.

    For a sparse matrix the result is a little too low, and it is zero if the matrix is not clearly
    positive definite.
    """
    if is_dense(matrix):
        return scipy.linalg.eigvalsh(matrix, subset_by_index=[0, 0], check_finite=False)[0]
    if not is_definite(shifted(matrix, -ACCURACY)):
        return 0.0
    return _bisect(lambda value: is_definite(shifted(matrix, -value)), ACCURACY, 1.0, _BISECTIONS)


def least_shift(matrix: Matrix, low: float, high: float, bisections: int) -> float:
    """Return a little more than must be added to the diagonal to make the matrix positive definite.

    The amount is found by bisection between ``low`` and ``high``. It is infinite if ``high`` is not
    enough.
    """
    if not is_definite(shifted(matrix, high)):
        return np.inf
    return _bisect(lambda value: is_definite(shifted(matrix, value)), high, low, bisections)


def _bisect(holds: Callable[[float], bool], good: float, bad: float, steps: int) -> float:
    """Bisect geometrically from ``good`` towards ``bad``, and return the last value that holds."""
    for _ in range(steps):
        middle = np.sqrt(good * bad)
        good, bad = (middle, bad) if holds(middle) else (good, middle)
    return good


def solve_kkt(hessian: Matrix, rows: Matrix, shift: Vector, right: Vector) -> Vector | None:
    """Return the solution of a KKT system for the right-hand side ``right``, or None if singular.

    The matrix is ``[[hessian, rows.T], [rows, 0]] + diag(shift)``.
    """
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
