"""The tolerances that more than one module needs. None of them depends on the user's units."""

import numpy as np

from pyomo_cc.numerics.matrices import Matrix, is_dense

ROUNDING = 64 * float(np.finfo(float).eps)
"""Beside the terms that produced it, a number this small is zero: a long sum errs by this much."""

MAGNITUDE_SLACK = 1e-12
"""The share by which an entry may miss its magnitude, as a counted difference is rounded."""

FEASIBILITY = 1e-8
"""The default violation of a row, beside its terms: two digits short of what Newton reaches."""

ACCURACY = 1e-10
"""What the subsolvers aim at, so a scaled value this small may be their way of writing zero."""

RESOLUTION = 1e-6
"""A relative step this short ends Newton's method, as the error that it leaves is its square."""

HUGE = 1e12
"""Past this, in a scaled problem, rounding decides what looks like convergence."""


def without_rounding(values: Matrix, terms: Matrix) -> Matrix:
    """With zero for each value that is only what rounding left of its ``terms``, which are >= 0."""
    if is_dense(values):
        return np.where(np.abs(values) < ROUNDING * terms, 0.0, values)
    return values.multiply(abs(values) > ROUNDING * terms).asformat(values.format)


def sum_without_rounding(first: float, second: float) -> float:
    total = first + second
    return 0.0 if abs(total) < ROUNDING * abs(second) else total
