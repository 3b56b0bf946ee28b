"""Computes how large and how small functions can be within the bounds of their variables."""

from functools import partial

import numpy as np
import scipy.sparse as sp

from pyomo_cc.functions.functions import Functions
from pyomo_cc.numerics.matrices import Matrix, Vector, by_rows, finite_part, mapped, totals
from pyomo_cc.numerics.tolerances import rounded_outwards, without_rounding


def largest_terms(matrix: Matrix, lower: Vector, upper: Vector) -> sp.csr_array:
    """Return the maximum of each ``matrix[i, j] * x[j]`` within the bounds, as a sparse matrix."""
    terms = by_rows(matrix)
    terms.data *= np.where(terms.data > 0, upper[terms.indices], lower[terms.indices])
    return terms


def largest_activity(matrix: Matrix, lower: Vector, upper: Vector) -> Vector:
    """Return the maximum of each row of ``matrix @ x`` within the bounds."""
    rising, falling = (mapped(matrix, partial(side, 0.0)) for side in (np.maximum, np.minimum))
    is_endless = rising @ np.isinf(upper) - falling @ np.isinf(lower) > 0
    return np.where(is_endless, np.inf, rising @ finite_part(upper) + falling @ finite_part(lower))


def least_activity(matrix: Matrix, lower: Vector, upper: Vector) -> Vector:
    """Return the minimum of each row of ``matrix @ x`` within the bounds."""
    return -largest_activity(matrix, -upper, -lower)


def affine_ranges(
    matrix: Matrix, constants: Vector, lower: Vector, upper: Vector
) -> tuple[Vector, Vector]:
    """Return the minima and maxima of ``matrix @ x + constants`` within the bounds, rounded
    outwards.
    """
    ends = []
    for sign in (-1.0, 1.0):
        terms = largest_terms(sign * matrix, lower, upper)
        most = np.ravel(terms.sum(axis=1)) + sign * constants
        sizes = np.ravel(abs(terms).sum(axis=1)) + np.abs(constants)
        ends.append(sign * rounded_outwards(without_rounding(most, sizes), sizes, 1.0))
    return ends[0], ends[1]


def function_ranges(functions: Functions, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
    """Return a lower and an upper bound on each function, by interval arithmetic.

    They are infinite for a function that is not affine or quadratic.
    """
    least, most = affine_ranges(functions.linear, functions.constants, lower, upper)
    row, left, right, weight = functions.products
    if len(row):
        forms = np.array(affine_ranges(functions.forms, functions.offsets, lower, upper))
        corners = (weight * forms[:, None, left] * forms[None, :, right]).reshape(4, -1)
        corners[np.isnan(corners)] = 0.0  # zero times infinity
        least = least + totals(row, corners.min(axis=0), len(least))
        most = most + totals(row, corners.max(axis=0), len(most))
    is_known, count = functions.is_quadratic, functions.count
    return np.where(is_known, least[:count], -np.inf), np.where(is_known, most[:count], np.inf)
