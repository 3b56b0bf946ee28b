"""How large and how small linear rows can be within the bounds of their variables."""

import numpy as np
import scipy.sparse as sp

from pyomo_cc.numerics.matrices import Matrix, Vector


def largest_terms(matrix: Matrix, lower: Vector, upper: Vector) -> sp.csr_array:
    """The most that each ``matrix[i, j] * x[j]`` can be, stored wherever the matrix is nonzero."""
    terms = sp.csr_array(matrix, dtype=float, copy=True)
    terms.eliminate_zeros()
    terms.data *= np.where(terms.data > 0, upper[terms.indices], lower[terms.indices])
    return terms


def largest_activity(matrix: Matrix, lower: Vector, upper: Vector) -> Vector:
    return np.ravel(largest_terms(matrix, lower, upper).sum(axis=1))


def least_activity(matrix: Matrix, lower: Vector, upper: Vector) -> Vector:
    return -largest_activity(-matrix, lower, upper)
