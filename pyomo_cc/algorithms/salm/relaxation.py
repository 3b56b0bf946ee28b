"""Problem (3) as one vector of constraints, which is how Algorithm 5.1 treats it."""

from typing import Any

import numpy as np

from pyomo_cc.algorithms.settings import Settings
from pyomo_cc.numerics.matrices import Vector, totals
from pyomo_cc.problem.problem import Problem


class Reformulation:
    """The constraints, in blocks, with one ``y`` per entry of each limit:

    ======== ==================================================== ==========
    general  ``g(x) <= 0``, ``h(x) = 0``                          lambda, mu
    sums     ``n - kappa <= sum(y) [<= n - at_least]``            delta
    pairs    ``x * y = 0`` for each member of an entry            gamma
    caps     ``y - 1 <= 0``                                       eta
    floors   ``L (1 - y) - |x|^2 / L <= 0`` given a magnitude L   lambda
    ======== ==================================================== ==========

    A multiplier is signed: positive at an upper bound, and negative at a lower one.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, table = problem, problem.entries
        self.limit_of, self.members, self.owners = table.limit_of, table.members, table.owners
        self.magnitudes, entries, limits = table.magnitudes, len(table), problem.limits

        ends = np.cumsum([0, problem.row_count, len(limits), len(self.members), entries, entries])
        self.general, self.sums, self.pairs, self.caps, self.floors = map(slice, ends, ends[1:])
        self.lower, self.upper = np.full(ends[-1], -np.inf), np.zeros(ends[-1])
        self.lower[self.general], self.upper[self.general] = problem.row_lower, problem.row_upper
        self.lower[self.sums] = table.lengths - [limit.kappa for limit in limits]
        self.upper[self.sums] = np.where(table.at_least, table.lengths - table.at_least, np.inf)
        self.lower[self.pairs] = 0.0
        self.upper[self.floors] = np.where(self.magnitudes > 0, 0.0, np.inf)

        # For one variable of one sign, L (1 - y) - |x| is linear, and has a slope at zero.
        alone = np.bincount(self.owners, minlength=entries)[self.owners] == 1
        side = 1.0 * (problem.lower >= 0) - (problem.upper <= 0)
        magnitudes = self.magnitudes[self.owners]
        self.floor_slopes = np.where(alone & (magnitudes > 0), side[self.members], 0.0)
        squared = (self.floor_slopes == 0) & (magnitudes > 0)
        self.floor_curvatures = squared / np.where(squared, magnitudes, 1.0)

    def consistent_y(self, x: Vector) -> Vector:
        return 1.0 * (totals(self.owners, np.abs(x[self.members]), len(self.limit_of)) == 0)

    def constraints(self, x: Vector, y: Vector, general: Vector) -> Vector:
        members = x[self.members]
        sizes = members * (self.floor_slopes + self.floor_curvatures * members)
        sums = totals(self.limit_of, y, len(self.problem.limits))
        floors = self.magnitudes * (1 - y) - totals(self.owners, sizes, len(y))
        return np.concatenate([general, sums, members * y[self.owners], y - 1, floors])

    def first_multipliers(self, settings: Settings) -> Vector:
        side = np.where(np.isfinite(self.upper), 1.0, -1.0 * np.isfinite(self.lower))
        multipliers = np.where(self.lower == self.upper, settings.mu_0, side * settings.lambda_0)
        multipliers[self.sums], multipliers[self.pairs] = -settings.delta_0, settings.gamma_0
        multipliers[self.caps] = settings.eta_0
        return multipliers

    def safeguards(self, settings: Settings) -> tuple[Vector, Vector]:
        equal = self.lower == self.upper
        low = np.where(equal, settings.mu_min, -settings.lambda_max)
        high = np.where(equal, settings.mu_max, settings.lambda_max)
        low[self.sums], high[self.sums] = -settings.delta_max, settings.delta_max
        low[self.pairs], high[self.pairs] = settings.gamma_min, settings.gamma_max
        high[self.caps] = settings.eta_max
        return low, high

    def largest_block_norm(self, residuals: Vector) -> float:
        """The maximum in (18): of the norms of U, h, x * y, V and R."""
        general, equal = residuals[self.general], (self.lower == self.upper)[self.general]
        inequalities = np.r_[general[~equal], residuals[self.floors]]
        blocks = (residuals[block] for block in (self.sums, self.pairs, self.caps))
        return max(float(np.linalg.norm(part)) for part in (inequalities, general[equal], *blocks))

    def gradient(
        self, x: Vector, y: Vector, jacobian: Any, multipliers: Vector
    ) -> tuple[Vector, Vector]:
        """Of the Lagrangian, in ``x`` and in ``y``."""
        gamma, floors = multipliers[self.pairs], multipliers[self.floors]
        members = x[self.members]
        slopes = self.floor_slopes + 2 * self.floor_curvatures * members
        in_x = np.r_[1.0, multipliers[self.general]] @ jacobian
        in_x += totals(self.members, gamma * y[self.owners] - floors[self.owners] * slopes, len(x))
        in_y = totals(self.owners, gamma * members, len(y)) - floors * self.magnitudes
        return in_x, in_y + multipliers[self.sums][self.limit_of] + multipliers[self.caps]
