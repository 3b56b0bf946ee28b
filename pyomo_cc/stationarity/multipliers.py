"""Definition 2.1: the multipliers that come closest to making the gradient vanish."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.optimize import nnls

from pyomo_cc.numerics import work
from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.linear_algebra import LeastSquares, with_unit_rows
from pyomo_cc.numerics.matrices import Matrix, Vector, dense, finite_part, scaled
from pyomo_cc.problem.discrete import Box
from pyomo_cc.stationarity.displacement import unexplained_slopes
from pyomo_cc.stationarity.point import CLEARLY
from pyomo_cc.stationarity.tnlp import Tnlp
from pyomo_cc.subsolvers.base import Status
from pyomo_cc.subsolvers.highs import linear_program, solve_lp

# Beyond this size an LP is faster than dense nonnegative least squares.
_NNLS_CELLS = 60_000
_NNLS_ITERATIONS_PER_COLUMN = 50
# An LP that needs more leaves the verdict open.
_LP_WORK = 5 * work.WORK_PER_SECOND
# Keeps rounding errors in dependent rows from passing for directions.
_RIDGE = 1e-9
# A fit that leaves less than this may pass in its own scale; no scale mends a worse one.
_NEAR = 0.1


@dataclass(frozen=True, eq=False)
class Fit:
    rows: Vector
    """Of the active rows."""
    columns: Vector
    """Bound multipliers, and gamma where the variable is fixed."""
    errors: Vector
    """What is left of each derivative, relative to ``scale``."""
    scale: Vector
    descent: Vector | None = None
    """A direction that lowers the objective and keeps the linearised constraints."""
    is_best: bool = True
    """Off if the search for multipliers broke down, so that the residual refutes nothing."""

    @property
    def residual(self) -> float:
        return float(np.abs(self.errors).max(initial=0.0))


def fit_multipliers(tnlp: Tnlp, known: Vector | None = None, *, quickly: bool = False) -> Fit:
    """``known`` are a solver's, for all rows. ``quickly`` gives up before a large LP."""
    fit = _closest_fit(tnlp, known, quickly)
    if fit.residual > tnlp.point.tolerances.stationarity:
        return fit
    if (left := unexplained_slopes(tnlp, fit.rows, fit.scale)) is None:
        return fit
    return replace(fit, errors=left.errors, descent=left.descent, is_best=left.descent is not None)


def _closest_fit(tnlp: Tnlp, known: Vector | None, quickly: bool) -> Fit:
    tolerance = tnlp.point.tolerances.stationarity
    fits: list[Fit] = []
    # A variable's true scale depends on the multipliers, and lies between these two.
    for method in (_plain_fit, partial(_signed_fit, quickly=quickly)):
        if fits and known is not None:
            given = _measure(tnlp, finite_part(known[tnlp.rows]) * ~tnlp.is_flat)
            if given.residual <= tolerance:
                return given
        for scale in (tnlp.ceiling, tnlp.scale) if len(tnlp.rows) else (tnlp.scale,):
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


def _measure(tnlp: Tnlp, rows: Vector, descent: Vector | None = None) -> Fit:
    rows = np.where(rows * tnlp.row_signs < 0, 0.0, rows)
    slopes = tnlp.point.combination(tnlp.spread(rows))
    absorbed = tnlp.fixed | tnlp.undefined | (slopes * tnlp.bound_signs < 0)
    columns = np.where(absorbed, -slopes, 0.0)
    scale = tnlp.scale_with(rows)
    errors = (slopes + columns) / scale * tnlp.room_to_descend(slopes)
    return Fit(rows, columns, errors, scale, descent)


def _plain_fit(tnlp: Tnlp, scale: Vector) -> Fit:
    """Least squares on the variables that are off their bounds, which is usually enough."""
    free = np.flatnonzero(tnlp.interior & ~tnlp.undefined)
    room = np.minimum(tnlp.room_to_descend(scale), tnlp.room_to_descend(-scale))
    weights = room[free] / scale[free]
    matrix, factors = with_unit_rows(scaled(tnlp.gradients[:, free], columns=weights))
    rows = LeastSquares(matrix.T).solve(-tnlp.point.gradient[free] * weights)
    return _measure(tnlp, factors * rows)


def _signed_fit(tnlp: Tnlp, scale: Vector, quickly: bool) -> Fit | None:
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
    """The ``v`` that brings ``matrix @ v + slack`` closest to the target, and what is left.

    A sign of zero leaves an entry of ``v`` free, and holds an entry of the slack at zero.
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
    """The same in the 1-norm, as a sparse LP whose duals are the direction."""
    identity = sp.identity(len(target))
    free_slacks = np.r_[slack_signs > 0, slack_signs < 0]
    costs = np.r_[np.zeros(len(signs)), 1.0 * ~free_slacks]
    rows = sp.hstack([sp.csr_array(matrix), identity, -identity])
    bounds = sign_bounds(np.r_[signs, np.ones(len(free_slacks))])
    result = solve_lp(linear_program(costs, rows, bounds, (target, target)), Clock(), _LP_WORK)
    return (result.x[: len(signs)], -result.multipliers) if result.status is Status.SOLVED else None


def sign_bounds(signs: Vector, limit: float = np.inf) -> Box:
    """A sign of zero allows both."""
    return np.where(signs > 0, 0.0, -limit), np.where(signs < 0, 0.0, limit)
