"""Decides whether a point is a local minimiser of the problem with its limits, problem (1).

If a limit is not full, some zeros may become nonzero. Each way to release zeros gives a tightened
problem, called a branch here, and every nearby feasible point lies in some branch. The point is a
local minimiser if second-order conditions hold in all branches. It is not one if some branch has a
feasible arc along which the objective falls.
"""

from collections.abc import Callable, Iterable
from itertools import permutations
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_cc.numerics.linear_algebra import (
    LeastSquares,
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
    compact,
    dense,
    scaled,
    totals,
)
from pyomo_cc.numerics.tolerances import HUGE, RESOLUTION, ROUNDING
from pyomo_cc.stationarity.multipliers import MultiplierFit, fit_multipliers
from pyomo_cc.stationarity.point import CLEARLY, Point
from pyomo_cc.stationarity.regularity import constraint_qualification
from pyomo_cc.stationarity.tnlp import MOST_HESSIAN_ENTRIES, Tnlp

LARGE_MULTIPLIERS = 500.0
"""Above this `Tnlp.amplification`, multipliers say more about rounding than about the point."""

# Up to `_ALL_ORDERS_UP_TO` zeros are released in every order. If there are more, each of the
# steepest few starts a branch, which is filled up with the next steepest.
_ALL_ORDERS_UP_TO, _MOST_BRANCHES, _MOST_RELEASED = 4, 8, 20

# With a unit diagonal, an eigenvalue above the first is surely positive, and one above the second
# is negative only by rounding.
_DEFINITE, _SEMIDEFINITE = 1e-8, -1e-11
# This many directions of least curvature are searched for descent.
_DIRECTIONS = 3

_ROUNDING = 10 * ROUNDING
# Newton's method returns to the constraints within this many steps, or not at all.
_CORRECTIONS = 8
# Pairs of a distance and a sign. The objective must fall at the first two distances. At the last,
# where rounding blurs the change, it only must not rise.
_TRIALS = ((1e-2, 1.0), (1e-3, 1.0), (1e-4, -1.0))
_DISTANCES = 10.0 ** -np.arange(0, 10, 0.5)


class Minimality(NamedTuple):
    """The verdict on local minimality (None if unknown), and a better point if one was found."""

    verdict: bool | None
    better_point: Vector | None = None


def decide_minimality(
    tight: Tnlp, fit: MultiplierFit, should_stop: Callable[[], bool]
) -> Minimality:
    """Return whether the point is a local minimiser, with a better point if one is found.

    ``tight`` is the problem with all the point's zeros fixed, and ``fit`` holds its multipliers.
    The branches that release zeros are tested too, until ``should_stop`` returns true.
    """
    point = tight.point
    releasable = _releasable(point, tight.zeros)
    has_ties = bool(tight.tied.any())
    on_support = _decide_branch(tight, fit)
    if on_support.verdict is False or not (releasable.any() or has_ties):
        return on_support

    # The problem that releases all zeros at once contains every branch, and usually decides.
    loose = Tnlp(point, tight.zeros & ~releasable, tight.tied)
    loose_fit = fit_multipliers(loose, tight.for_all_rows(fit.rows), quickly=should_stop())
    fits_at_once = _fits_limits(point, releasable) and not has_ties
    overall = _decide_branch(loose, loose_fit, is_feasible=fits_at_once)
    if overall.verdict is not None:
        return overall

    for column in np.flatnonzero(tight.tied)[:_MOST_BRANCHES]:
        branch = Tnlp(point, tight.zeros, np.arange(len(point.x)) == column)
        if (result := _decide_branch(branch, fit_multipliers(branch))).verdict is False:
            return result

    columns = np.flatnonzero(releasable & ~loose.undefined)
    columns = columns[np.argsort(-np.abs(loose_fit.errors[columns]), kind="stable")]
    branches, is_complete = _branches(point, columns)
    is_complete &= len(columns) == releasable.sum()
    for released in branches:
        if should_stop():
            return Minimality(None)
        branch = Tnlp(point, tight.zeros & ~released, tight.tied)
        result = _decide_branch(branch, fit_multipliers(branch), is_feasible=not has_ties)
        if result.verdict is False:
            return result
        is_complete &= result.verdict is True
    return Minimality(True if is_complete else None)


def _decide_branch(tnlp: Tnlp, fit: MultiplierFit, *, is_feasible: bool = True) -> Minimality:
    """Decide whether the point is a local minimiser of one tightened problem.

    ``is_feasible`` says that every point of this problem satisfies the limits.
    """
    if not tnlp.is_differentiable:
        return Minimality(None)
    if fit.residual <= tnlp.point.tolerances.stationarity:
        if tnlp.is_nonlinear.any() and tnlp.amplification(fit.rows) > LARGE_MULTIPLIERS:
            return Minimality(None)
        is_sufficient, directions = _second_order_test(tnlp, fit)
        if is_sufficient or _is_isolated(tnlp):
            return Minimality(True)
        binding = _binding_rows(tnlp, fit)
        arcs = [_Arc(tnlp, sign * step, binding) for step in directions for sign in (1, -1)]
    elif _is_isolated(tnlp):
        return Minimality(True)
    elif fit.descent is None:
        return Minimality(None)
    else:
        arcs = [_Arc(tnlp, fit.descent, tnlp.row_signs == 0)]
        if is_feasible and constraint_qualification(tnlp):
            return Minimality(False, arcs[0].lowest_point())
    for arc in arcs:
        if arc.descends():
            return Minimality(False, arc.lowest_point())
    return Minimality(None)


def _releasable(point: Point, zeros: Mask) -> Mask:
    """Return the zeros that can become slightly nonzero without violating a limit."""
    problem = point.problem
    releasable = zeros & (problem.lower < problem.upper)
    entries = problem.entries
    is_zero = entries.sizes(point.x) == 0
    is_full = entries.counts(~is_zero) >= entries.kappa
    closed = is_zero & (is_full[entries.limit_of] | (entries.magnitudes > 0))
    releasable[entries.members[closed[entries.owners]]] = False
    return releasable


def _fits_limits(point: Point, released: Mask) -> bool:
    """Return whether no kappa is exceeded if the ``released`` variables become nonzero."""
    entries = point.problem.entries
    counts = entries.counts(entries.sizes(np.where(released, 1.0, point.x)) > 0)
    return bool((counts <= entries.kappa).all())


def _branches(point: Point, columns: Indices) -> tuple[list[Mask], bool]:
    """Return maximal sets of these zeros that may become nonzero, and whether none is missed.

    Only sets that cannot be enlarged count.
    """
    is_complete = len(columns) <= _ALL_ORDERS_UP_TO
    orders: Iterable[Iterable[int]]
    if is_complete:
        orders = permutations(columns)
    else:
        orders = (np.r_[first, columns[:_MOST_RELEASED]] for first in columns[:_MOST_BRANCHES])
    found = {}
    for order in orders:
        released = np.zeros(len(point.x), dtype=bool)
        for column in order:
            released[column] = True
            released[column] = _fits_limits(point, released)
        found[released.tobytes()] = released
    return list(found.values()), is_complete


def _binding_rows(tnlp: Tnlp, fit: MultiplierFit) -> Mask:
    """Return a mask of the active rows that are equalities or have a clearly nonzero multiplier."""
    effects = np.abs(fit.rows) * row_peaks(tnlp.gradients, ~tnlp.fixed / fit.scale)
    return (tnlp.row_signs == 0) | (effects > CLEARLY * tnlp.point.tolerances.stationarity)


def _second_order_test(tnlp: Tnlp, fit: MultiplierFit) -> tuple[bool, list[Vector]]:
    """Test the second-order sufficient conditions at a point that ``fit`` shows to be stationary.

    Return whether they hold and, if they do not, the directions of least curvature.
    """
    point, functions = tnlp.point, tnlp.point.problem.functions
    weights = np.r_[1.0, tnlp.for_all_rows(fit.rows)]
    is_quadratic = bool(functions.is_quadratic[weights != 0].all())
    if is_quadratic and _is_sum_of_squares(tnlp, weights):
        return True, []

    held_by_bound = np.abs(fit.columns) > CLEARLY * point.tolerances.stationarity * fit.scale
    columns = np.flatnonzero(~tnlp.fixed & ~held_by_bound)
    if not len(columns):
        return True, []
    if len(columns) ** 2 > MOST_HESSIAN_ENTRIES < functions.hessian_entries(len(columns)):
        return False, []
    hessian = point.evaluation.hessian(weights).block(columns, columns)
    if not all_finite(hessian):
        return False, []
    # Curvature that has cancelled down to rounding must not be scaled up to one.
    natural = (fit.scale / point.lengths)[columns]
    diagonal = np.abs(hessian.diagonal())
    units = 1 / np.sqrt(np.where(diagonal > RESOLUTION * natural, diagonal, natural))
    binding = np.flatnonzero(_binding_rows(tnlp, fit))
    basis = null_space(with_unit_rows(scaled(tnlp.gradients[binding][:, columns], None, units))[0])
    if basis is None:
        return False, []
    basis = basis * units[:, None]
    reduced = basis.T @ (hessian @ basis)

    if _eigenvalues_exceed(reduced, _DEFINITE):
        if is_quadratic or _stays_definite(tnlp, weights, columns, basis):
            return True, []
    elif is_quadratic and _eigenvalues_exceed(reduced, _SEMIDEFINITE):
        # For a quadratic program, the necessary condition is sufficient as well.
        is_qp = not (tnlp.is_nonlinear[fit.rows != 0].any() or tnlp.is_nonlinear[binding].any())
        if is_qp or _is_convex(tnlp, weights):
            return True, []
    _, vectors = np.linalg.eigh(reduced)
    directions = np.zeros((min(_DIRECTIONS, len(reduced)), len(point.x)))
    directions[:, columns] = (basis @ vectors[:, :_DIRECTIONS]).T
    return False, list(directions)


def _is_isolated(tnlp: Tnlp) -> bool:
    """Return whether a quadratic row with a zero gradient excludes every other nearby point."""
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
        if any(
            _eigenvalues_exceed(side * hessian, _DEFINITE) for side in ([sign] if sign else [1, -1])
        ):
            return True
    return False


def _is_sum_of_squares(tnlp: Tnlp, weights: Vector) -> bool:
    """Return whether a quadratic Lagrangian has only squares with nonnegative weights, or none."""
    functions = tnlp.point.problem.functions
    row, left, right, weight = functions.products.select(functions.products.row < functions.count)
    weight = weight * weights[row]
    is_square = left == right
    squares = totals(left[is_square], weight[is_square], len(functions.offsets))
    return not weight[~is_square].any() and bool((squares >= 0).all())


def _is_convex(tnlp: Tnlp, weights: Vector) -> bool:
    """Return whether a quadratic Lagrangian is convex in the variables that are not fixed."""
    columns = np.flatnonzero(~tnlp.fixed)
    if len(columns) ** 2 > MOST_HESSIAN_ENTRIES:
        return False
    hessian = tnlp.point.evaluation.hessian(weights).block(columns, columns)
    return _eigenvalues_exceed(_equilibrated(hessian), _SEMIDEFINITE)


def _stays_definite(tnlp: Tnlp, weights: Vector, columns: Indices, basis: Vector) -> bool:
    """Return whether the reduced Hessian is also positive definite at two nearby points.

    This rejects a point just past an inflection, whose curvature is positive only by its error.
    """
    point = tnlp.point
    for sign in (1, -1):
        x = point.x + 10 * point.tolerances.stationarity * tnlp.probe(0, sign)
        hessian = point.problem.functions.at(x).hessian(weights).block(columns, columns)
        if not _eigenvalues_exceed(basis.T @ (hessian @ basis), _DEFINITE):
            return False
    return True


def _equilibrated(hessian: Matrix) -> Vector:
    """Return the Hessian as a dense matrix, scaled so that its nonzero diagonal has size one."""
    diagonal = np.abs(hessian.diagonal())
    units = 1 / np.sqrt(np.where(diagonal > 0, diagonal, abs(hessian).sum() or 1.0))
    return dense(scaled(hessian, units, units))


def _eigenvalues_exceed(matrix: Vector, level: float) -> bool:
    """Return whether the symmetric matrix is finite and all its eigenvalues exceed ``level``."""
    return all_finite(matrix) and is_definite(shifted(matrix, -level))


class _Arc:
    """The points ``x + t * direction``, each projected back onto the feasible set.

    They must be feasible up to rounding, or as feasible as ``x``. At a degenerate point, the
    feasibility tolerance would leave room for a descent that does not exist.
    """

    def __init__(self, tnlp: Tnlp, direction: Vector, binding: Mask) -> None:
        """Set up the arc. The active rows that ``binding`` marks keep their values along it."""
        self._tnlp, self._point = tnlp, tnlp.point
        point, problem = tnlp.point, tnlp.point.problem
        relative = np.abs(direction / point.lengths)
        longest = relative.max(initial=0.0)
        self._direction = np.where(relative > longest / HUGE, direction / (longest or 1.0), 0.0)
        rows = point.values[1:]
        self._lower = np.minimum(problem.row_lower, rows)
        self._upper = np.maximum(problem.row_upper, rows)
        kept = tnlp.rows[binding]
        self._lower[kept] = self._upper[kept] = rows[kept]

    def descends(self) -> bool:
        """Return whether the objective falls along the arc by more than the tolerance explains."""
        point = self._point
        slope = point.tolerances.stationarity * (self._tnlp.scale @ np.abs(self._direction))
        rounding = _ROUNDING * max(point.sizes[0], abs(point.values[0]))
        for t, least in _TRIALS:
            found = self._at(t)
            if found is None or not point.values[0] - found[1] > least * (t * slope + rounding):
                return False
        return True

    def lowest_point(self) -> Vector | None:
        """Return the best of some points on the arc, or None if none improves on its start."""
        best, lowest = None, self._point.values[0]
        lowest -= 4 * np.spacing(abs(lowest))
        for t in _DISTANCES:
            found = self._at(t)
            if found is not None and found[1] < lowest:
                best, lowest = found
            elif best is not None:
                break
        return best

    def _at(self, t: float) -> tuple[Vector, float] | None:
        """Return the point at distance ``t`` and its objective, or None if the projection fails."""
        tnlp, point, problem = self._tnlp, self._point, self._point.problem
        lower, upper = np.minimum(tnlp.lower, point.x), np.maximum(tnlp.upper, point.x)
        x = point.x + t * self._direction
        corrected = self._lower == self._upper
        for _ in range(_CORRECTIONS):
            x = np.clip(x, lower, upper)
            evaluation = problem.functions.at(x)
            if not all_finite(evaluation.values):
                return None
            rows = evaluation.values[1:]
            gaps = np.clip(rows, self._lower, self._upper) - rows
            sizes = np.maximum(point.sizes, abs(point.jacobian) @ np.abs(x))[1:]
            if (np.abs(gaps) <= _ROUNDING * sizes).all():
                is_near = (np.abs(x - point.x) <= 10 * t * point.lengths).all()
                admitted = problem.entries.admits(x, point.tolerances.feasibility)
                return (x, float(evaluation.values[0])) if is_near and admitted else None
            corrected |= np.abs(gaps) > _ROUNDING * sizes
            chosen = np.flatnonzero(corrected)
            free = np.flatnonzero(~tnlp.fixed & (x > lower) & (x < upper))
            block = compact(sp.csr_array(evaluation.jacobian)[chosen + 1][:, free])
            if not all_finite(block):
                return None
            matrix, factors = with_unit_rows(scaled(block, columns=point.lengths[free]))
            x[free] += point.lengths[free] * LeastSquares(matrix).solve(factors * gaps[chosen])
        return None
