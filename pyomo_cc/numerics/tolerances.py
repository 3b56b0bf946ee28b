"""The tolerances that more than one module needs. None of them depends on the user's units."""

import numpy as np

from pyomo_cc.numerics.matrices import Matrix, Vector, is_dense

EPSILON = float(np.finfo(float).eps)

ROUNDING = 64 * EPSILON
"""Beside the terms that produced it, a number this small is zero: a long sum errs by this much."""

ERROR = ROUNDING / 16
"""What a bound gives up, beside its terms. They add as if every rounding erred the same way."""

MAGNITUDE_SLACK = 1e-12
"""The share by which an entry may miss its magnitude, as a counted difference is rounded."""

FEASIBILITY = 1e-8
"""The default violation of a row, beside its terms: two digits short of what Newton reaches."""

ACCURACY = 1e-10
"""What the subsolvers aim at, so a scaled value this small may be their way of writing zero."""

RESOLUTION = 1e-6
"""A relative step this short ends Newton's method, as the error that it leaves is its square."""

UNDERFLOW = 1e-290
"""Below this, a number has too few digits left to be measured against its own size."""

HUGE = 1e12
"""Past this, in a scaled problem, rounding decides what looks like convergence."""


# A sum this many times smaller than its terms has lost more digits than a certificate gives up.
_CANCELLATION = 8.0


def without_rounding(values: Matrix, terms: Matrix) -> Matrix:
    """With zero for each value that is only what rounding left of its ``terms``, which are >= 0."""
    if is_dense(values):
        return np.where(np.abs(values) < ROUNDING * terms, 0.0, values)
    return values.multiply(abs(values) > ROUNDING * terms).asformat(values.format)


def rounded_outwards(values: Vector, terms: Vector, sign: float) -> Vector:
    """Derived upper bounds, or with a negative sign lower ones, that allow for lost digits.

    A value keeps the rounding of the ``terms`` that produced it. Where they cancelled, that is more
    than later steps allow for. None moves across zero, as that would cost a variable its sign.
    """
    sizes, terms = np.abs(values), np.where(np.isfinite(terms), terms, 0.0)
    moved = np.where(terms > _CANCELLATION * sizes, values + sign * EPSILON / 2 * terms, values)
    return np.where(sign * values <= 0, sign * np.minimum(sign * moved, 0.0), moved) + 0.0


def sum_without_rounding(first: float, second: float) -> float:
    total = first + second
    return 0.0 if abs(total) < ROUNDING * abs(second) else total
