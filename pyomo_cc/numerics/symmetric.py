"""Definiteness and linear systems of symmetric matrices, alike for dense and sparse ones."""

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
    row_counts,
    scaled,
    sparse_lu,
)
from pyomo_cc.numerics.tolerances import ACCURACY, ROUNDING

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
