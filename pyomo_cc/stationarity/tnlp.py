"""Problem (2) at a point: what is fixed, what is active, and the scale of each derivative."""

from __future__ import annotations

from functools import cached_property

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
"""A test that needs more is not made."""

# The relative step at which derivatives are compared: just past the default tolerance.
_PROBE = 2e-6
# A smooth change grows this many times over a step as many times longer; a jump does not.
_FARTHER = 8
# Below this share of its size, a change over a probe is rounding.
_UNCHANGED = 1e-9
# A scale passes along chains of rows up to this long.
_SPREADING_PASSES = 30
# What a variable's neighbours lend to its scale, as a share of theirs, and at most of its own.
_LENT, _MOST_LENT = 1e-2, 10.0


def zero_columns(point: Point, chosen: Mask | None = None) -> Mask:
    """The members of these entries, numbered over all limits; by default, of the zero ones."""
    entries = point.problem.entries
    chosen = entries.sizes(point.x) == 0 if chosen is None else chosen
    zeros = np.zeros(len(point.x), dtype=bool)
    zeros[entries.members[chosen[entries.owners]]] = True
    return zeros


class Tnlp:
    """The variables in ``zeros`` are fixed at zero, and magnitudes become bounds.

    Where several members of a group sit on its magnitude, any one of them may leave it. They
    are ``tied``, and all are bounded except those that are ``released``.
    """

    def __init__(self, point: Point, zeros: Mask, released: Mask | None = None) -> None:
        self.point, self.zeros = point, zeros
        problem, x = point.problem, point.x
        self.lower, self.upper = problem.lower.copy(), problem.upper.copy()
        self.tied = np.zeros(len(x), dtype=bool)
        entries, tolerance = problem.entries, point.tolerances.feasibility
        members, owners = entries.members, entries.owners
        least = entries.magnitudes[owners]
        reached = (least > 0) & (np.abs(x[members]) >= least * (1 - tolerance))
        shared = reached & (np.bincount(owners, reached)[owners] > 1)
        tied = shared & (entries.sizes(x)[owners] <= least * (1 + tolerance))
        self.tied[members[tied]] = True
        if released is not None:
            tied &= ~released[members]
        bound = (reached & ~shared) | tied
        columns, least = members[bound], least[bound]
        positive = x[columns] > 0
        np.maximum.at(self.lower, columns[positive], least[positive])
        np.minimum.at(self.upper, columns[~positive], -least[~positive])
        self.at_lower: Mask = x - self.lower <= point.bound_allowance
        self.at_upper: Mask = self.upper - x <= point.bound_allowance
        self.fixed: Mask = zeros | (self.at_lower & self.at_upper)
        self.interior: Mask = ~(self.fixed | self.at_lower | self.at_upper)
        self.bound_signs: Vector = (1.0 * self.at_upper - self.at_lower) * ~self.fixed
        """The sign that a bound's multiplier may have."""
        self.rows = np.flatnonzero(point.row_at_lower | point.row_at_upper)
        self.row_signs: Vector = (1.0 * point.row_at_upper - point.row_at_lower)[self.rows]
        """The same for the active rows; zero for an equality."""
        self.is_curved: Mask = ~problem.functions.is_affine[self.rows + 1]
        self.function_rows = np.r_[0, self.rows + 1]

    def jacobian_at(self, x: Vector) -> Matrix:
        """Of the objective and the active rows."""
        jacobian = self.point.problem.functions.at(x).jacobian
        return (jacobian if is_dense(jacobian) else sp.csr_array(jacobian))[self.function_rows]

    def spread(self, multipliers: Vector) -> Vector:
        """Multipliers of the active rows as those of all rows."""
        result = np.zeros(self.point.problem.row_count)
        result[self.rows] = multipliers
        return result

    def room_to_descend(self, slopes: Vector) -> Vector:
        """One, and less right beside a bound, where the test becomes one of complementarity.

        An interior method leaves slope times distance small. Among thousands of bounds, some will
        have neither below the tolerance.
        """
        point = self.point
        room = np.where(slopes > 0, point.x - self.lower, self.upper - point.x)
        return np.clip(room / (np.sqrt(point.tolerances.stationarity) * point.reach), 0.0, 1.0)

    def probe(self, seed: int, sign: float = 1.0) -> Vector:
        """A step of the size of the variables, which leaves no bound and moves no zero."""
        generator, count = np.random.default_rng(seed), len(self.fixed)
        sides = sign * generator.choice([-1.0, 1.0], count) * self.interior - self.bound_signs
        return sides * generator.uniform(0.5, 1.0, count) * self.point.reach

    @cached_property
    def undefined(self) -> Mask:
        """Per variable: the objective or an active row has no derivative in it."""
        raw = self.point.raw_jacobian[self.function_rows]
        return np.isnan(np.ravel((0 * raw).sum(axis=0)))

    @cached_property
    def is_at_kink(self) -> bool:
        """Whether a value or a slope jumps nearby, as some variable that is not fixed moves."""
        point = self.point
        if point.problem.functions.is_smooth:
            return False
        here = point.jacobian[self.function_rows]
        values, sizes = point.values[self.function_rows], point.sizes[self.function_rows]
        # A variable at zero has no size of its own to say what is near.
        widening = np.maximum(1.0, point.lengths / point.reach / 10)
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

    @cached_property
    def is_differentiable(self) -> bool:
        return not ((self.undefined & ~self.fixed).any() or self.is_at_kink)

    @cached_property
    def _sway(self) -> Matrix:
        """How much each derivative changes when the variables change by their own size."""
        here = self.point.jacobian[self.function_rows]
        is_objective_measured = (
            self.point.problem.functions.is_affine[0]
            or (self.fixed | (self.point.objective_curvature > 0)).all()
        )
        if (is_objective_measured and not self.is_curved.any()) or self.is_at_kink:
            return 0 * here
        first, second = (
            abs(finite_part(self.jacobian_at(self.point.x + _PROBE * self.probe(seed)) - here))
            for seed in (0, 1)
        )
        return add(first, second) / (2 * _PROBE)

    @cached_property
    def is_flat(self) -> Mask:
        """Per active row: it is curved, and its gradient vanishes to the tolerance."""
        if not self.is_curved.any():
            return self.is_curved
        slopes = abs(self.point.jacobian[self.rows + 1])
        excess = add(slopes, -self.point.tolerances.stationarity * self._sway[1:])
        return self.is_curved & ((excess > 0) @ (1.0 * ~self.fixed) == 0)

    @cached_property
    def gradients(self) -> Matrix:
        """Of the active rows, with zero for a flat one."""
        gradients = self.point.jacobian[self.rows + 1]
        return scaled(gradients, (~self.is_flat).astype(float)) if self.is_flat.any() else gradients

    @cached_property
    def terms(self) -> Matrix:
        """The size that each entry of ``gradients`` would have if nothing in it cancelled."""
        return add(abs(self.point.jacobian[self.rows + 1]), self._sway[1:])

    @cached_property
    def own_scale(self) -> Vector:
        """The same for the gradient of the objective."""
        point = self.point
        coupled = np.ravel(self._sway[:1].sum(axis=0))
        return np.abs(point.gradient) + point.objective_curvature * point.reach + _LENT * coupled

    @cached_property
    def passed_scale(self) -> Vector:
        """The size of derivative that the rows pass to each variable from its neighbours.

        It is what measures a variable that the objective does not hold. Geometric means make
        it independent of units.
        """
        if not len(self.rows):
            return np.zeros(len(self.fixed))
        links = sp.csr_array(scaled(self.terms, columns=(~self.fixed).astype(float)))
        links.eliminate_zeros()
        ones, logs = pattern(links), links.copy()
        logs.data = np.log(logs.data)
        priced = self.own_scale > 0
        levels = np.log(np.where(priced, self.own_scale, 1.0))
        # A cost that a bound absorbs, such as a slack's penalty, says little about the rows.
        known, last_resort = priced & self.interior, np.zeros(len(self.rows))
        counts_all = ones @ (1.0 * priced)
        rates_all = quotient(ones @ (levels * priced) - logs @ (1.0 * priced), counts_all)
        for _ in range(_SPREADING_PASSES):
            counts = ones @ (1.0 * known)
            rates = quotient(ones @ (levels * known) - logs @ (1.0 * known), counts)
            rated = np.where(counts > 0, 1.0, last_resort)
            rates = np.where(counts > 0, rates, rates_all) * rated
            sources = ones.T @ rated
            passed = quotient(ones.T @ rates + logs.T @ rated, sources)
            fresh = (sources > 0) & ~known & ~priced
            levels[fresh] = passed[fresh]
            known = known | fresh
            if not fresh.any():
                if last_resort.any() or not counts_all[counts == 0].any():
                    break
                last_resort = 1.0 * (counts_all > 0)
        return np.exp(passed) * (sources > 0)

    @cached_property
    def scale(self) -> Vector:
        """Per variable, a positive size for the derivative of the Lagrangian."""
        point = self.point
        scale = self.own_scale + np.minimum(_LENT * self.passed_scale, _MOST_LENT * self.own_scale)
        scale = np.where(self.own_scale > 0, scale, self.passed_scale)
        stake = (scale * point.lengths).max(initial=0.0) or 1.0
        scale = np.where(scale > 0, scale, NEGLIGIBLE * stake / point.lengths)
        # A state that has decayed to almost nothing must make nothing overflow.
        return np.clip(scale, np.sqrt(UNDERFLOW), 1 / np.sqrt(UNDERFLOW))

    @cached_property
    def ceiling(self) -> Vector:
        """Per variable, the most that the rows' terms come to if the multipliers are ordinary."""
        by_length = self.point.sizes[0] / np.maximum(self.point.lengths, np.sqrt(UNDERFLOW))
        return np.maximum.reduce([self.scale, self.passed_scale, by_length])

    def scale_with(self, multipliers: Vector) -> Vector:
        """``scale``, with the terms of the rows. Huge ones that cancel buy little tolerance."""
        pull = self.terms.T @ np.abs(multipliers)
        return self.scale + np.minimum(pull, _MOST_LENT * self.ceiling) + NEGLIGIBLE * pull

    def amplification(self, multipliers: Vector) -> float:
        """By what factor some row's term exceeds the objective's, in every variable it holds."""
        if not len(self.rows):
            return 0.0
        links = sp.csr_array(scaled(self.terms, columns=~self.fixed / self.ceiling))
        links.eliminate_zeros()
        links.data = 1 / links.data
        return float(quotient(np.abs(multipliers), row_maxima(links)).max())
