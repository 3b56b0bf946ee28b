"""The tolerances that several modules share. None of them depends on the user's units."""

import numpy as np

from pyomo_cc.numerics.matrices import Matrix, Vector, is_dense

EPSILON = float(np.finfo(float).eps)

ROUNDING = 64 * EPSILON
"""The relative error of a long sum. A result this small, relative to its terms, counts as zero."""

ERROR = ROUNDING / 16
"""The allowance for rounding in a proven bound, relative to the sum of its terms' sizes.

Summing the sizes assumes that every rounding errs in the same direction.
"""

MAGNITUDE_SLACK = 1e-12
"""The share by which an entry may miss its minimum magnitude, since a difference is rounded."""

FEASIBILITY = 1e-8
"""The default tolerance on a row, relative to its terms. Newton's method gets two digits more."""

ACCURACY = 1e-10
"""The accuracy that the subsolvers aim at. A scaled value this small may be their inexact zero."""

RESOLUTION = 1e-6
"""A relative step this short ends Newton's method, as the remaining error is about its square."""

UNDERFLOW = 1e-290
"""Below this, a number has too few digits left to be measured against its own size."""

HUGE = 1e12
"""In a scaled problem, values beyond this are so rounded that convergence cannot be judged."""


# A sum this many times smaller than its terms has lost more digits than ERROR allows for.
_CANCELLATION = 8.0


def without_rounding(values: Matrix, terms: Matrix) -> Matrix:
    """Return the values, with zero for each that is no more than a rounding error.

    ``terms`` holds, for each value, the nonnegative size of the terms that were summed to give it.
    """
    if is_dense(values):
        return np.where(np.abs(values) < ROUNDING * terms, 0.0, values)
    return values.multiply(abs(values) > ROUNDING * terms).asformat(values.format)


def rounded_outwards(values: Vector, terms: Vector, sign: float) -> Vector:
    """Return computed upper bounds (lower ones if ``sign`` is -1), loosened to cover cancellation.

    A value carries the rounding error of the ``terms`` that produced it. Where they cancelled, that
    error is more than later steps allow for. No bound moves across zero, because the variable's
    sign would then be unknown.
    """
    sizes, terms = np.abs(values), np.where(np.isfinite(terms), terms, 0.0)
    moved = np.where(terms > _CANCELLATION * sizes, values + sign * EPSILON / 2 * terms, values)
    return np.where(sign * values <= 0, sign * np.minimum(sign * moved, 0.0), moved) + 0.0


def sum_without_rounding(first: float, second: float) -> float:
    """Return the sum of two numbers, or zero if they cancel up to rounding."""
    total = first + second
    return 0.0 if abs(total) < ROUNDING * abs(second) else total
