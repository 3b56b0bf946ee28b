"""The tightened nonlinear program (TNLP) at a point x*, which is problem (2) of the paper:

    min f(x)  subject to  the rows and bounds,  and x_i = 0 for the counted zeros of x*.

This module finds which variables are fixed, which constraints are active, and the scale against
which each derivative of the Lagrangian is measured.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_cc.numerics.matrices import (
    Mask,
    Matrix,
    Vector,
    add,
    finite_part,
    is_dense,
    pattern,
    quotient,
    row_maxima,
    scaled,
)
from pyomo_cc.numerics.tolerances import UNDERFLOW
from pyomo_cc.stationarity.point import NEGLIGIBLE, Point

MOST_HESSIAN_ENTRIES = 4e6
"""A test that needs a Hessian with more entries than this is skipped."""

# Derivatives are compared over this relative step, which is just above the default tolerance.
_PROBE = 2e-6
# A second step is this many times longer. A smooth change grows with it, and a jump does not.
_FARTHER = 8
# A relative change below this, over such a step, is rounding.
_UNCHANGED = 1e-9
# Scales are propagated along chains of up to this many rows.
_PROPAGATION_PASSES = 30
# A variable's scale grows by this share of its neighbours' scale, and at most by this multiple of
# its own.
_NEIGHBOUR_SHARE, _MOST_GROWTH = 1e-2, 10.0


def zero_columns(point: Point, chosen: Mask | None = None) -> Mask:
    """Return a mask of the variables that belong to the ``chosen`` entries.

    The entries of all limits are numbered consecutively. By default, those that are zero at the
    point are chosen.
    """
    entries = point.problem.entries
    chosen = entries.sizes(point.x) == 0 if chosen is None else chosen
    zeros = np.zeros(len(point.x), dtype=bool)
    zeros[entries.members[chosen[entries.owners]]] = True
    return zeros


def _bounds_with_magnitudes(point: Point, released: Mask | None) -> tuple[Vector, Vector, Mask]:
    """Return the bounds with the minimum magnitudes added, and the tied variables (see `Tnlp`)."""
    problem, x = point.problem, point.x
    entries, tolerance = problem.entries, point.tolerances.feasibility
    members, owners = entries.members, entries.owners
    least = entries.magnitudes[owners]
    reached = (least > 0) & (np.abs(x[members]) >= least * (1 - tolerance))
    shared = reached & (np.bincount(owners, reached)[owners] > 1)
    tied = shared & (entries.sizes(x)[owners] <= least * (1 + tolerance))
    bounded = (reached & ~shared) | (tied if released is None else tied & ~released[members])
    columns, least = members[bounded], least[bounded]
    lower, upper, positive = problem.lower.copy(), problem.upper.copy(), x[columns] > 0
    np.maximum.at(lower, columns[positive], least[positive])
    np.minimum.at(upper, columns[~positive], -least[~positive])
    return lower, upper, np.isin(np.arange(len(x)), members[tied])


class Tnlp:
    """The problem with the variables in ``zeros`` fixed at zero, and its active set at the point.

    The minimum magnitude of a nonzero entry becomes a bound. If several members of a group are
    exactly at that magnitude, any one of them may fall below it. These members are ``tied``, and
    each gets the bound unless it is ``released``.

    For each variable, ``scale`` is a positive size for the derivative of the Lagrangian, and
    ``largest_scale`` is the most that the rows add to it if the multipliers are of ordinary size.
    The constructor evaluates derivatives at a few nearby points to find these.
    """

    def __init__(self, point: Point, zeros: Mask, released: Mask | None = None) -> None:
        self.point, self.zeros = point, zeros
        problem, x = point.problem, point.x
        self.lower, self.upper, self.tied = _bounds_with_magnitudes(point, released)
        self.at_lower: Mask = x - self.lower <= point.bound_allowance
        self.at_upper: Mask = self.upper - x <= point.bound_allowance
        self.fixed: Mask = zeros | (self.at_lower & self.at_upper)
        self.interior: Mask = ~(self.fixed | self.at_lower | self.at_upper)
        self.bound_signs: Vector = (1.0 * self.at_upper - self.at_lower) * ~self.fixed
        """The sign that the multiplier of each variable's active bound must have, or zero."""
        self.rows = np.flatnonzero(point.row_at_lower | point.row_at_upper)
        self.row_signs: Vector = (1.0 * point.row_at_upper - point.row_at_lower)[self.rows]
        """The sign that the multiplier of each active row must have. It is zero for an equality."""
        self.is_nonlinear: Mask = ~problem.functions.is_affine[self.rows + 1]
        self.function_rows = np.r_[0, self.rows + 1]
        """The numbers of the objective and of the active rows, among all functions."""
        self.undefined: Mask = np.isnan(
            np.ravel((0 * point.raw_jacobian[self.function_rows]).sum(axis=0))
        )
        """The variables in which the objective or an active row has no derivative."""
        is_at_kink = self._is_at_kink()
        self.is_differentiable = not ((self.undefined & ~self.fixed).any() or is_at_kink)

        variation = self._jacobian_variation(is_at_kink)
        slopes = point.jacobian[self.rows + 1]
        self.terms = add(abs(slopes), variation[1:])
        """The size that each entry of ``gradients`` would have if nothing in it cancelled."""
        self.is_flat: Mask = self.is_nonlinear
        """The active rows that are nonlinear and whose gradient is zero to the tolerance."""
        if self.is_nonlinear.any():
            excess = add(abs(slopes), -point.tolerances.stationarity * variation[1:])
            self.is_flat = self.is_nonlinear & ((excess > 0) @ (1.0 * ~self.fixed) == 0)
        is_kept = (~self.is_flat).astype(float)
        self.gradients = scaled(slopes, is_kept) if self.is_flat.any() else slopes
        """The gradients of the active rows, with zero for a flat row."""
        self.scale, self.largest_scale = self._derivative_scales(
            np.ravel(variation[:1].sum(axis=0))
        )

    def jacobian_at(self, x: Vector) -> Matrix:
        """Return the Jacobian of the objective (first) and the active rows at ``x``."""
        jacobian = self.point.problem.functions.at(x).jacobian
        return (jacobian if is_dense(jacobian) else sp.csr_array(jacobian))[self.function_rows]

    def for_all_rows(self, multipliers: Vector) -> Vector:
        """Return a multiplier for every row, given those of the active rows. The rest are zero."""
        result = np.zeros(self.point.problem.row_count)
        result[self.rows] = multipliers
        return result

    def complementarity_weights(self, slopes: Vector) -> Vector:
        """Return a weight for each slope: one, or less if descent would soon meet a bound.

        Very near a bound, the weighted slope measures complementarity. An interior-point method
        makes the product of slope and distance small, and among thousands of bounds some will have
        neither factor below the tolerance.
        """
        point = self.point
        room = np.where(slopes > 0, point.x - self.lower, self.upper - point.x)
        return np.clip(
            room / (np.sqrt(point.tolerances.stationarity) * point.error_scale), 0.0, 1.0
        )

    def probe(self, seed: int, sign: float = 1.0) -> Vector:
        """Return a random step of the size of the variables, for comparing derivatives.

        It points inwards at active bounds and moves no fixed variable.
        """
        generator, count = np.random.default_rng(seed), len(self.fixed)
        sides = sign * generator.choice([-1.0, 1.0], count) * self.interior - self.bound_signs
        return sides * generator.uniform(0.5, 1.0, count) * self.point.error_scale

    def signed_gaps(self, values: Vector) -> Vector:
        """Return each active row's value minus its active bound, given all functions' values."""
        problem, rows = self.point.problem, self.rows
        bounds = np.where(self.row_signs < 0, problem.row_lower[rows], problem.row_upper[rows])
        return values[rows + 1] - bounds

    def objective_unit(self) -> float:
        """Return a typical change of the objective over a step of the variables' lengths."""
        return float((self.scale * self.point.lengths).max(initial=0.0)) or 1.0

    def _is_at_kink(self) -> bool:
        """Return whether a value or a derivative jumps nearby, as the unfixed variables move."""
        point = self.point
        if point.problem.functions.is_smooth:
            return False
        here = point.jacobian[self.function_rows]
        values, sizes = point.values[self.function_rows], point.sizes[self.function_rows]
        # A variable at zero has no size that says what is near, so its length is used.
        widening = np.maximum(1.0, point.lengths / point.error_scale / 10)
        for seed, sign in ((0, 1), (0, -1), (1, 1), (1, -1)):
            step = _PROBE * widening * self.probe(seed, sign)
            near, far = point.x + step, point.x + _FARTHER * step
            slopes = [abs(finite_part(self.jacobian_at(at)) - here) for at in (near, far)]
            if (slopes[0] - 0.5 * slopes[1] - _UNCHANGED * abs(here)).max() > 0:
                return True
            changes = [
                np.abs(point.problem.functions.at(at).values[self.function_rows] - values)
                for at in (near, far)
            ]
            if (changes[0] > 0.5 * changes[1] + _UNCHANGED * sizes).any():
                return True
        return False

    def _jacobian_variation(self, is_at_kink: bool) -> Matrix:
        """Estimate how much each derivative changes as the variables change by their own size."""
        here = self.point.jacobian[self.function_rows]
        is_objective_measured = (
            self.point.problem.functions.is_affine[0]
            or (self.fixed | (self.point.objective_curvature > 0)).all()
        )
        if (is_objective_measured and not self.is_nonlinear.any()) or is_at_kink:
            return 0 * here
        first, second = (
            abs(finite_part(self.jacobian_at(self.point.x + _PROBE * self.probe(seed)) - here))
            for seed in (0, 1)
        )
        return add(first, second) / (2 * _PROBE)

    def _derivative_scales(self, objective_variation: Vector) -> tuple[Vector, Vector]:
        """Return ``scale`` and ``largest_scale``, which the class describes."""
        point = self.point
        of_curvature = point.objective_curvature * point.error_scale
        own = np.abs(point.gradient) + of_curvature + _NEIGHBOUR_SHARE * objective_variation
        propagated = self._propagated_scale(own)
        scale = own + np.minimum(_NEIGHBOUR_SHARE * propagated, _MOST_GROWTH * own)
        scale = np.where(own > 0, scale, propagated)
        unit = (scale * point.lengths).max(initial=0.0) or 1.0
        scale = np.where(scale > 0, scale, NEGLIGIBLE * unit / point.lengths)
        # A state variable that has decayed to almost nothing must not cause an overflow.
        scale = np.clip(scale, np.sqrt(UNDERFLOW), 1 / np.sqrt(UNDERFLOW))
        by_length = point.sizes[0] / np.maximum(point.lengths, np.sqrt(UNDERFLOW))
        return scale, np.maximum.reduce([scale, propagated, by_length])

    def _propagated_scale(self, own: Vector) -> Vector:
        """Return the scale that each variable gets from the others in its active rows.

        ``own`` is the scale of the objective's derivatives, which says nothing of a variable that
        is not in the objective. Geometric means make the result independent of units.
        """
        if not len(self.rows):
            return np.zeros(len(self.fixed))
        links = sp.csr_array(scaled(self.terms, columns=(~self.fixed).astype(float)))
        links.eliminate_zeros()
        ones, logs = pattern(links), links.copy()
        logs.data = np.log(logs.data)
        in_objective = own > 0
        levels = np.log(np.where(in_objective, own, 1.0))
        # A cost that a bound's multiplier cancels, such as the penalty of a slack, says little
        # about the rows. It is used only as a last resort.
        known, last_resort = in_objective & self.interior, np.zeros(len(self.rows))
        counts_all = ones @ (1.0 * in_objective)
        rates_all = quotient(
            ones @ (levels * in_objective) - logs @ (1.0 * in_objective), counts_all
        )
        for _ in range(_PROPAGATION_PASSES):
            counts = ones @ (1.0 * known)
            rates = quotient(ones @ (levels * known) - logs @ (1.0 * known), counts)
            rated = np.where(counts > 0, 1.0, last_resort)
            rates = np.where(counts > 0, rates, rates_all) * rated
            sources = ones.T @ rated
            passed = quotient(ones.T @ rates + logs.T @ rated, sources)
            fresh = (sources > 0) & ~known & ~in_objective
            levels[fresh] = passed[fresh]
            known = known | fresh
            if not fresh.any():
                if last_resort.any() or not counts_all[counts == 0].any():
                    break
                last_resort = 1.0 * (counts_all > 0)
        return np.exp(passed) * (sources > 0)

    def scale_with(self, multipliers: Vector) -> Vector:
        """Return ``scale`` plus the size of the rows' terms under these multipliers.

        The addition is damped, so that huge terms which cancel widen the tolerance only a little.
        """
        of_rows = self.terms.T @ np.abs(multipliers)
        return (
            self.scale
            + np.minimum(of_rows, _MOST_GROWTH * self.largest_scale)
            + NEGLIGIBLE * of_rows
        )

    def amplification(self, multipliers: Vector) -> float:
        """Return a measure of how large these multipliers of the active rows are.

        It is the largest factor by which a row's term in the gradient of the Lagrangian exceeds
        ``largest_scale`` in all the variables of that row.
        """
        if not len(self.rows):
            return 0.0
        links = sp.csr_array(scaled(self.terms, columns=~self.fixed / self.largest_scale))
        links.eliminate_zeros()
        links.data = 1 / links.data
        return float(quotient(np.abs(multipliers), row_maxima(links)).max())
