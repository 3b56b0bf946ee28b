"""Finds the multipliers that come closest to making a point stationary (Definition 2.1).

    min |grad f + J' rows + columns|  over multipliers with the right signs

J is the Jacobian of the active rows, and each component is divided by its scale. ``columns`` is
free for a fixed variable, has one sign at a bound, and is zero otherwise.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.optimize import nnls

from pyomo_cc.numerics import work
from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.linear_algebra import LeastSquares, with_unit_rows
from pyomo_cc.numerics.matrices import Matrix, Vector, compact, dense, finite_part, scaled
from pyomo_cc.numerics.tolerances import ROUNDING
from pyomo_cc.problem.discrete import Box
from pyomo_cc.stationarity.point import CLEARLY
from pyomo_cc.stationarity.tnlp import MOST_HESSIAN_ENTRIES, Tnlp
from pyomo_cc.subsolvers.base import Status
from pyomo_cc.subsolvers.highs import linear_program, solve_lp

# Beyond this size an LP is faster than dense nonnegative least squares.
_NNLS_CELLS = 60_000
_NNLS_ITERATIONS_PER_COLUMN = 50
# An LP that needs more work than this is abandoned, which leaves the verdict open.
_LP_WORK = 5 * work.WORK_PER_SECOND
# This ridge keeps the fit from exploiting rounding errors in dependent rows.
_RIDGE = 1e-9
# A fit with a smaller residual is repeated in the scale that its multipliers give. No change of
# scale would make a worse fit pass.
_NEAR = 0.1

# The small step is fitted up to this many times, as it may push more variables off their bounds.
_ROUNDS = 5


@dataclass(frozen=True, eq=False)
class MultiplierFit:
    """Multipliers for a tightened problem, and what they leave of the Lagrangian's gradient."""

    rows: Vector
    """The multipliers of the active rows."""
    columns: Vector
    """The multiplier of each variable's bound, or its gamma if the variable is fixed."""
    errors: Vector
    """What is left of each derivative, relative to ``scale``."""
    scale: Vector
    descent: Vector | None = None
    """A direction that lowers the objective and keeps the linearised constraints."""
    is_best: bool = True
    """False if the search for multipliers broke down, so that a large residual proves nothing."""

    @property
    def residual(self) -> float:
        """The largest relative error in a derivative of the Lagrangian."""
        return float(np.abs(self.errors).max(initial=0.0))


def fit_multipliers(
    tnlp: Tnlp, known: Vector | None = None, *, quickly: bool = False
) -> MultiplierFit:
    """Return multipliers that meet the stationarity tolerance, or else the closest ones found.

    ``known`` are a solver's multipliers for all rows, which are tried too. With ``quickly``, the
    search gives up where it would need a large LP.
    """
    fit = _closest_fit(tnlp, known, quickly)
    if fit.residual > tnlp.point.tolerances.stationarity:
        return fit
    return _checked_by_small_step(tnlp, fit)


def _closest_fit(tnlp: Tnlp, known: Vector | None, quickly: bool) -> MultiplierFit:
    """Try least squares, the known multipliers and then a fit with signs, until one passes."""
    tolerance = tnlp.point.tolerances.stationarity
    fits: list[MultiplierFit] = []
    # The true scale depends on the multipliers, and lies between `largest_scale` and `scale`.
    for method in (_plain_fit, partial(_signed_fit, quickly=quickly)):
        if fits and known is not None:
            given = _measure(tnlp, finite_part(known[tnlp.rows]) * ~tnlp.is_flat)
            if given.residual <= tolerance:
                return given
        for scale in (tnlp.largest_scale, tnlp.scale) if len(tnlp.rows) else (tnlp.scale,):
            fit = method(tnlp, scale)
            if fit is not None and tolerance < fit.residual < _NEAR and len(tnlp.rows):
                fits.append(fit)
                fit = method(tnlp, fit.scale)
            if fit is None:
                return replace(fits[0], is_best=False)
            if fit.residual <= tolerance:
                return fit
            fits.append(fit)
            if fit.descent is not None and (np.abs(fit.errors) * fit.scale > scale / CLEARLY).any():
                break
    return min((fit for fit in fits if fit.descent is not None), key=lambda fit: fit.residual)


def _measure(tnlp: Tnlp, rows: Vector, descent: Vector | None = None) -> MultiplierFit:
    """Complete these row multipliers with those of the bounds, and measure the errors."""
    rows = np.where(rows * tnlp.row_signs < 0, 0.0, rows)
    slopes = tnlp.point.lagrangian_gradient(tnlp.for_all_rows(rows))
    absorbed = tnlp.fixed | tnlp.undefined | (slopes * tnlp.bound_signs < 0)
    columns = np.where(absorbed, -slopes, 0.0)
    scale = tnlp.scale_with(rows)
    errors = (slopes + columns) / scale * tnlp.complementarity_weights(slopes)
    return MultiplierFit(rows, columns, errors, scale, descent)


def _plain_fit(tnlp: Tnlp, scale: Vector) -> MultiplierFit:
    """Fit by least squares on the variables that are off their bounds, which usually suffices."""
    free = np.flatnonzero(tnlp.interior & ~tnlp.undefined)
    room = np.minimum(tnlp.complementarity_weights(scale), tnlp.complementarity_weights(-scale))
    weights = room[free] / scale[free]
    matrix, factors = with_unit_rows(scaled(tnlp.gradients[:, free], columns=weights))
    rows = LeastSquares(matrix.T).solve(-tnlp.point.gradient[free] * weights)
    return _measure(tnlp, factors * rows)


def _signed_fit(tnlp: Tnlp, scale: Vector, quickly: bool) -> MultiplierFit | None:
    """Fit under the sign conditions, with a descent direction. Return None on failure."""
    moving = np.flatnonzero(~tnlp.fixed & ~tnlp.undefined)
    weights = 1 / scale[moving]
    matrix, factors = with_unit_rows(scaled(tnlp.gradients[:, moving], columns=weights))
    target, bound_signs = -tnlp.point.gradient[moving] * weights, tnlp.bound_signs[moving]
    height, width = matrix.shape
    if height == 0:
        found = np.zeros(0), np.where(target * bound_signs > 0, 0.0, target)
    else:
        is_small = (2 * height + width) * (2 * height + np.count_nonzero(bound_signs)) < _NNLS_CELLS
        if quickly and not is_small:
            return None
        solve = signed_least_squares if is_small else _least_deviations
        if (solved := solve(matrix.T, target, tnlp.row_signs, bound_signs)) is None:
            return None
        found = solved
    descent = np.zeros(len(scale))
    descent[moving] = found[1] * weights
    return _measure(tnlp, factors * found[0], descent)


def signed_least_squares(
    matrix: Matrix, target: Vector, signs: Vector, slack_signs: Vector
) -> tuple[Vector, Vector] | None:
    """Minimise ``|matrix @ v + slack - target|``, where ``v`` and the slack have the given signs.

    A sign of zero leaves an entry of ``v`` free, but fixes an entry of the slack at zero. Return
    ``v`` and the residual vector, or None if the solver fails.
    """
    identity = np.eye(len(signs))
    generators = np.hstack([identity * np.where(signs, signs, 1.0), -identity[:, signs == 0]])
    slacks = np.diag(slack_signs)[:, slack_signs != 0]
    cone = np.hstack([dense(matrix) @ generators, slacks])
    count = generators.shape[1]
    if not cone.size:
        return np.zeros(len(signs)), target
    ridged = np.vstack([cone, _RIDGE * np.eye(count, cone.shape[1])])
    try:
        amounts, _ = nnls(
            ridged,
            np.r_[target, np.zeros(count)],
            maxiter=_NNLS_ITERATIONS_PER_COLUMN * cone.shape[1],
        )
    except (RuntimeError, np.linalg.LinAlgError):
        return None
    return generators @ amounts[:count], target - cone @ amounts


def _least_deviations(
    matrix: Matrix, target: Vector, signs: Vector, slack_signs: Vector
) -> tuple[Vector, Vector] | None:
    """Solve the problem of `signed_least_squares` in the 1-norm, as a sparse LP.

    The LP's duals are returned in place of the residual, as they give the descent direction.
    """
    identity = sp.identity(len(target))
    free_slacks = np.r_[slack_signs > 0, slack_signs < 0]
    costs = np.r_[np.zeros(len(signs)), 1.0 * ~free_slacks]
    rows = sp.hstack([sp.csr_array(matrix), identity, -identity])
    bounds = sign_bounds(np.r_[signs, np.ones(len(free_slacks))])
    result = solve_lp(linear_program(costs, rows, bounds, (target, target)), Clock(), _LP_WORK)
    return (result.x[: len(signs)], -result.multipliers) if result.status is Status.SOLVED else None


def sign_bounds(signs: Vector, limit: float = np.inf) -> Box:
    """Return the lower and upper bounds of numbers with these signs and sizes up to ``limit``.

    A sign of zero allows both signs.
    """
    return np.where(signs > 0, 0.0, -limit), np.where(signs < 0, 0.0, limit)


def _checked_by_small_step(tnlp: Tnlp, fit: MultiplierFit) -> MultiplierFit:
    """Return the fit if a small error in the point explains its residual, or else a failing fit.

    The scale of a fit includes each variable's curvature. A gradient can look tiny beside that, and
    yet point along a direction that has no curvature. So one small step must cancel the residual in
    all variables at once. What it cannot cancel becomes the errors of the returned fit, relative to
    the first-order terms. If the Hessian is too large for this test, the verdict is left open.
    """
    point, tolerance = tnlp.point, tnlp.point.tolerances.stationarity
    rows, scale = fit.rows, fit.scale
    multipliers = tnlp.for_all_rows(rows)
    slopes, moving = point.lagrangian_gradient(multipliers), ~tnlp.fixed & ~tnlp.undefined
    weights = np.r_[1.0, multipliers]
    terms = abs(point.jacobian).T @ np.abs(weights) + CLEARLY * ROUNDING / tolerance * scale
    sizes = np.where(point.curvature(weights) > 0, np.minimum(terms, scale), scale)

    def errors_of(left: Vector) -> Vector:
        errors = left / sizes * tnlp.complementarity_weights(left)
        return np.where(moving & (left * tnlp.bound_signs >= 0), errors, 0.0)

    errors = errors_of(slopes)
    if np.abs(errors).max(initial=0.0) <= tolerance:
        return fit
    columns = np.flatnonzero(moving)
    if point.problem.functions.hessian_entries(len(columns)) > MOST_HESSIAN_ENTRIES:
        return replace(fit, errors=errors, descent=None, is_best=False)
    hessian = finite_part(point.evaluation.hessian(weights).block(None, columns))
    by_step = sp.csr_array(scaled(hessian, 1 / sizes, CLEARLY * point.error_scale[columns]))
    adjustable = np.flatnonzero((tnlp.row_signs == 0) | (rows != 0))
    by_rows = with_unit_rows(scaled(tnlp.gradients[adjustable], columns=moving / sizes))[0].T
    effects = sp.csr_array(sp.hstack([by_step, sp.csr_array(by_rows)]))
    step_penalty = sp.eye(len(columns), effects.shape[1])
    fitted = moving & tnlp.interior
    for _ in range(_ROUNDS):
        fitted |= errors != 0
        chosen = np.flatnonzero(fitted)
        target = np.r_[-(slopes / sizes)[chosen], np.zeros(len(columns))]
        amounts = LeastSquares(compact(sp.vstack([effects[chosen], step_penalty]))).solve(target)
        left = slopes + sizes * (effects @ amounts)
        errors = errors_of(left)
        if (np.abs(errors[~fitted]) <= tolerance).all():
            break
    # A step that is too long counts as an error too.
    steps = np.abs(amounts[: len(columns)])
    if max(np.abs(errors).max(), steps.max()) <= tolerance:
        return fit
    descent = -errors / sizes
    errors[columns] = np.copysign(np.maximum(np.abs(errors[columns]), steps), slopes[columns])
    return replace(fit, errors=errors, descent=descent, is_best=True)
