"""Whether an error in the point, through the curvature, accounts for a leftover slope.

Beside each variable's curvature a slope can look tiny, and yet point along a direction that has
none. So some small step must cancel what is left, in all variables at once.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_cc.numerics.linear_algebra import LeastSquares, with_unit_rows
from pyomo_cc.numerics.matrices import Vector, compact, finite_part, scaled
from pyomo_cc.numerics.tolerances import ROUNDING
from pyomo_cc.stationarity.point import CLEARLY
from pyomo_cc.stationarity.tnlp import MOST_HESSIAN_ENTRIES, Tnlp

# A step may push further variables off their bounds, which then join the fit.
_ROUNDS = 5


class UnexplainedSlopes(NamedTuple):
    errors: Vector
    """What no small step cancels of each derivative, relative to its first-order terms."""
    descent: Vector | None
    """None if the test was too large to make."""


def unexplained_slopes(tnlp: Tnlp, rows: Vector, scale: Vector) -> UnexplainedSlopes | None:
    """None if there are none. ``scale`` is the one with curvature that ``rows`` passed under."""
    point, tolerance = tnlp.point, tnlp.point.tolerances.stationarity
    multipliers = tnlp.spread(rows)
    slopes, moving = point.combination(multipliers), ~tnlp.fixed & ~tnlp.undefined
    weights = np.r_[1.0, multipliers]
    terms = abs(point.jacobian).T @ np.abs(weights) + CLEARLY * ROUNDING / tolerance * scale
    sizes = np.where(point.curvature(weights) > 0, np.minimum(terms, scale), scale)

    def errors_of(left: Vector) -> Vector:
        errors = left / sizes * tnlp.room_to_descend(left)
        return np.where(moving & (left * tnlp.bound_signs >= 0), errors, 0.0)

    errors = errors_of(slopes)
    if np.abs(errors).max(initial=0.0) <= tolerance:
        return None
    columns = np.flatnonzero(moving)
    if point.problem.functions.hessian_entries(len(columns)) > MOST_HESSIAN_ENTRIES:
        return UnexplainedSlopes(errors, None)
    hessian = finite_part(point.evaluation.hessian(weights).block(None, columns))
    by_step = sp.csr_array(scaled(hessian, 1 / sizes, CLEARLY * point.reach[columns]))
    adjustable = np.flatnonzero((tnlp.row_signs == 0) | (rows != 0))
    by_rows = with_unit_rows(scaled(tnlp.gradients[adjustable], columns=moving / sizes))[0].T
    effects = sp.csr_array(sp.hstack([by_step, sp.csr_array(by_rows)]))
    price_of_step = sp.eye(len(columns), effects.shape[1])
    fitted = moving & tnlp.interior
    for _ in range(_ROUNDS):
        fitted |= errors != 0
        chosen = np.flatnonzero(fitted)
        target = np.r_[-(slopes / sizes)[chosen], np.zeros(len(columns))]
        amounts = LeastSquares(compact(sp.vstack([effects[chosen], price_of_step]))).solve(target)
        left = slopes + sizes * (effects @ amounts)
        errors = errors_of(left)
        if (np.abs(errors[~fitted]) <= tolerance).all():
            break
    # Too long a step is an error of its own.
    steps = np.abs(amounts[: len(columns)])
    if max(np.abs(errors).max(), steps.max()) <= tolerance:
        return None
    descent = -errors / sizes
    errors[columns] = np.copysign(np.maximum(np.abs(errors[columns]), steps), slopes[columns])
    return UnexplainedSlopes(errors, descent)
