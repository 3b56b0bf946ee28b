"""Second-order conditions for one tightened problem."""

from typing import NamedTuple

import numpy as np

from pyomo_cc.numerics.linear_algebra import (
    is_definite,
    null_space,
    row_peaks,
    shifted,
    with_unit_rows,
)
from pyomo_cc.numerics.matrices import (
    Indices,
    Mask,
    Matrix,
    Vector,
    all_finite,
    dense,
    scaled,
    totals,
)
from pyomo_cc.numerics.tolerances import RESOLUTION
from pyomo_cc.stationarity.multipliers import Fit
from pyomo_cc.stationarity.point import CLEARLY
from pyomo_cc.stationarity.tnlp import MOST_HESSIAN_ENTRIES, Tnlp

# Eigenvalues at a unit diagonal: surely positive, and no more negative than rounding.
_DEFINITE, _SEMIDEFINITE = 1e-8, -1e-11
# How many of the least curved directions are followed.
_DIRECTIONS = 3


class SecondOrder(NamedTuple):
    is_sufficient: bool
    directions: tuple[Vector, ...] = ()
    """Those of least curvature, where it is not."""


def binding_rows(tnlp: Tnlp, fit: Fit) -> Mask:
    """Of the active rows: equalities, and those whose multiplier is clearly not zero."""
    effects = np.abs(fit.rows) * row_peaks(tnlp.gradients, ~tnlp.fixed / fit.scale)
    return (tnlp.row_signs == 0) | (effects > CLEARLY * tnlp.point.tolerances.stationarity)


def second_order(tnlp: Tnlp, fit: Fit) -> SecondOrder:
    """At a point that ``fit`` shows stationary."""
    point, functions = tnlp.point, tnlp.point.problem.functions
    weights = np.r_[1.0, tnlp.spread(fit.rows)]
    is_quadratic = bool(functions.is_quadratic[weights != 0].all())
    if is_quadratic and _is_sum_of_squares(tnlp, weights):
        return SecondOrder(True)

    pressed = np.abs(fit.columns) > CLEARLY * point.tolerances.stationarity * fit.scale
    columns = np.flatnonzero(~tnlp.fixed & ~pressed)
    if not len(columns):
        return SecondOrder(True)
    if len(columns) ** 2 > MOST_HESSIAN_ENTRIES < functions.hessian_entries(len(columns)):
        return SecondOrder(False)
    hessian = point.evaluation.hessian(weights).block(columns, columns)
    if not all_finite(hessian):
        return SecondOrder(False)
    # The floor keeps curvature that cancelled to rounding from being scaled up to one.
    natural = (fit.scale / point.lengths)[columns]
    diagonal = np.abs(hessian.diagonal())
    units = 1 / np.sqrt(np.where(diagonal > RESOLUTION * natural, diagonal, natural))
    binding = np.flatnonzero(binding_rows(tnlp, fit))
    basis = null_space(with_unit_rows(scaled(tnlp.gradients[binding][:, columns], None, units))[0])
    if basis is None:
        return SecondOrder(False)
    basis = basis * units[:, None]
    reduced = basis.T @ (hessian @ basis)

    if _exceeds(reduced, _DEFINITE):
        if is_quadratic or _stays_definite(tnlp, weights, columns, basis):
            return SecondOrder(True)
    elif is_quadratic and _exceeds(reduced, _SEMIDEFINITE):
        # For a quadratic program, the necessary condition is sufficient as well.
        if not tnlp.is_curved[fit.rows != 0].any() and not tnlp.is_curved[binding].any():
            return SecondOrder(True)
        if _is_convex(tnlp, weights):
            return SecondOrder(True)
    _, vectors = np.linalg.eigh(reduced)
    directions = np.zeros((min(_DIRECTIONS, len(reduced)), len(point.x)))
    directions[:, columns] = (basis @ vectors[:, :_DIRECTIONS]).T
    return SecondOrder(False, tuple(directions))


def is_isolated(tnlp: Tnlp) -> bool:
    """Whether a row with no slope curves away in every direction, leaving only this point."""
    point, columns = tnlp.point, np.flatnonzero(~tnlp.fixed)
    if len(columns) ** 2 > MOST_HESSIAN_ENTRIES:
        return False
    for position in np.flatnonzero(tnlp.is_flat)[:_DIRECTIONS]:
        weights = np.zeros(point.problem.row_count + 1)
        weights[tnlp.rows[position] + 1] = 1.0
        if not point.problem.functions.is_quadratic[weights != 0].all():
            continue
        hessian = _equilibrated(point.evaluation.hessian(weights).block(columns, columns))
        sign = tnlp.row_signs[position]
        if any(_exceeds(side * hessian, _DEFINITE) for side in ([sign] if sign else [1, -1])):
            return True
    return False


def _is_sum_of_squares(tnlp: Tnlp, weights: Vector) -> bool:
    """Whether the quadratic Lagrangian is convex by its form alone; an affine one is."""
    functions = tnlp.point.problem.functions
    row, left, right, weight = functions.products.select(functions.products.row < functions.count)
    weight = weight * weights[row]
    is_square = left == right
    squares = totals(left[is_square], weight[is_square], len(functions.offsets))
    return not weight[~is_square].any() and bool((squares >= 0).all())


def _is_convex(tnlp: Tnlp, weights: Vector) -> bool:
    columns = np.flatnonzero(~tnlp.fixed)
    if len(columns) ** 2 > MOST_HESSIAN_ENTRIES:
        return False
    hessian = tnlp.point.evaluation.hessian(weights).block(columns, columns)
    return _exceeds(_equilibrated(hessian), _SEMIDEFINITE)


def _stays_definite(tnlp: Tnlp, weights: Vector, columns: Indices, basis: Vector) -> bool:
    """Just past an inflection the curvature is positive too, but only to the tolerance."""
    point = tnlp.point
    for sign in (1, -1):
        x = point.x + 10 * point.tolerances.stationarity * tnlp.probe(0, sign)
        hessian = point.problem.functions.at(x).hessian(weights).block(columns, columns)
        if not _exceeds(basis.T @ (hessian @ basis), _DEFINITE):
            return False
    return True


def _equilibrated(hessian: Matrix) -> Vector:
    diagonal = np.abs(hessian.diagonal())
    units = 1 / np.sqrt(np.where(diagonal > 0, diagonal, abs(hessian).sum() or 1.0))
    return dense(scaled(hessian, units, units))


def _exceeds(matrix: Vector, level: float) -> bool:
    """Whether every eigenvalue does."""
    return all_finite(matrix) and is_definite(shifted(matrix, -level))
