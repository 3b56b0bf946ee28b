"""Problem (3) as one vector of constraints, which is how Algorithm 5.1 treats it.

Subproblem (13): the augmented Lagrangian (12), over a working set of variables.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_cc.functions.tape import Algebra
from pyomo_cc.numerics.matrices import Indices, Mask, Vector, totals
from pyomo_cc.problem.problem import Problem
from pyomo_cc.settings import Settings
from pyomo_cc.subsolvers.base import ProblemProgram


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


class AugmentedLagrangian:
    """A Program in ``(x, y, s)``. Outside the working set, ``x = 0`` and ``y = 1``.

    Squaring a long row such as ``sum(y)`` would fill the Hessian. So each general constraint and
    each sum equals a variable ``s`` of its own, and (12) penalises that variable instead.
    """

    def __init__(self, relaxation: Reformulation, columns: Indices, keep_rows: bool) -> None:
        """With ``keep_rows``, the general constraints bound their ``s`` instead."""
        problem = relaxation.problem
        self._relaxation, self.columns = relaxation, columns
        self.layout: object | None = None
        self._base = base = ProblemProgram(problem.restrict(columns))
        self._pairs = np.flatnonzero(np.isin(relaxation.members, columns))
        self.entries, self._owner = np.unique(relaxation.owners[self._pairs], return_inverse=True)
        self._member = np.searchsorted(columns, relaxation.members[self._pairs])
        self._magnitudes = relaxation.magnitudes[self.entries]
        self._floor_slopes = relaxation.floor_slopes[self._pairs]
        self._floor_curvatures = relaxation.floor_curvatures[self._pairs]
        self._limit_of = relaxation.limit_of[self.entries]
        self._limit_count = len(problem.limits)
        self._outside = np.bincount(
            np.delete(relaxation.limit_of, self.entries), minlength=self._limit_count
        )

        row_count = problem.row_count + self._limit_count
        self._x = slice(0, len(columns))
        self._y = slice(len(columns), len(columns) + len(self.entries))
        self._s = slice(self._y.stop, self._y.stop + row_count)
        unbounded = np.full(len(self.entries) + row_count, np.inf)
        self.lower, self.upper = np.r_[base.lower, -unbounded], np.r_[base.upper, unbounded]
        self.row_lower = self.row_upper = np.zeros(row_count)
        self._kept = slice(problem.row_count if keep_rows else 0)
        self.lower[self._s][self._kept] = problem.row_lower[self._kept]
        self.upper[self._s][self._kept] = problem.row_upper[self._kept]

        everything = np.arange(self._s.stop)
        y, s = everything[self._y], everything[self._s]
        sum_rows = 1 + problem.row_count + self._limit_of
        self.jacobian_positions = (
            np.r_[base.jacobian_positions[0], 0 * everything, sum_rows, 1 + np.arange(row_count)],
            np.r_[base.jacobian_positions[1], everything, y, s],
        )
        self._fellows = first, second = _fellows(self._owner, self._floor_curvatures > 0)
        fellows = np.sort([self._member[first], self._member[second]], axis=0)
        self.hessian_positions = (
            np.r_[base.hessian_positions[0], everything, self._member, fellows[0]],
            np.r_[base.hessian_positions[1], everything, y[self._owner], fellows[1]],
        )

    def set_parameters(self, multipliers: Vector, penalty: float) -> None:
        relaxation, shifts = self._relaxation, multipliers / penalty
        self._penalty = penalty
        self._pair_shifts = shifts[relaxation.pairs][self._pairs]
        self._cap_shifts = shifts[relaxation.caps][self.entries]
        self._floor_shifts = shifts[relaxation.floors][self.entries]
        rows = slice(relaxation.sums.stop)
        moved = shifts[rows] + np.r_[np.zeros(relaxation.problem.row_count), self._outside]
        self._s_lower = relaxation.lower[rows] - moved
        self._s_upper = relaxation.upper[rows] - moved
        self._s_lower[self._kept], self._s_upper[self._kept] = -np.inf, np.inf

    def pack(self, x: Vector, y: Vector) -> Vector:
        v = np.r_[x[self.columns], y[self.entries], np.zeros(len(self.row_lower))]
        v[self._s] = np.nan_to_num(self.values(v)[1:])
        return np.clip(v, self.lower, self.upper)

    def unpack(self, v: Vector) -> tuple[Vector, Vector]:
        x, y = np.zeros(self._relaxation.problem.size), np.ones(len(self._relaxation.limit_of))
        x[self.columns], y[self.entries] = v[self._x], v[self._y]
        return x, y

    def _residuals(self, v: Any, add_up: Any = totals) -> tuple[Any, Any, Any]:
        """The shifted pairs, caps and floors; the last two before their positive part is taken."""
        members, y = v[self._member], v[self._y]
        sizes = members * (self._floor_slopes + self._floor_curvatures * members)
        floors = (
            self._magnitudes * (1 - y) - add_up(self._owner, sizes, len(y)) + self._floor_shifts
        )
        return members * y[self._owner] + self._pair_shifts, y - 1 + self._cap_shifts, floors

    def _excess(self, v: Vector) -> Vector:
        s = v[self._s]
        return s - np.minimum(np.maximum(s, self._s_lower), self._s_upper)

    def values(self, v: Vector) -> Vector:
        pairs, caps, floors = self._residuals(v)
        squared = np.concatenate(
            [pairs, np.maximum(caps, 0), np.maximum(floors, 0), self._excess(v)]
        )
        sums = totals(self._limit_of, v[self._y], self._limit_count)
        values = np.concatenate([self._base.values(v[self._x]), sums])
        values[0] += 0.5 * self._penalty * (squared @ squared)
        values[1:] -= v[self._s]
        return values

    def jacobian(self, v: Vector) -> Vector:
        pairs, caps, floors = self._residuals(v)
        members, y, floors = v[self._member], v[self._y], np.maximum(floors, 0)
        slopes = self._floor_slopes + 2 * self._floor_curvatures * members
        in_x = totals(
            self._member, pairs * y[self._owner] - floors[self._owner] * slopes, self._x.stop
        )
        in_y = totals(self._owner, pairs * members, len(y)) + np.maximum(caps, 0)
        penalties = np.concatenate([in_x, in_y - floors * self._magnitudes, self._excess(v)])
        ones = np.ones(len(y)), -np.ones(len(self.row_lower))
        return np.concatenate([self._base.jacobian(v[self._x]), self._penalty * penalties, *ones])

    def hessian(self, v: Vector, weights: Vector) -> Vector:
        pairs, caps, floors = self._residuals(v)
        members, y, owner = v[self._member], v[self._y], self._owner
        short = floors > 0
        slopes = (self._floor_slopes + 2 * self._floor_curvatures * members) * short[owner]
        bending = 2 * self._floor_curvatures * np.maximum(floors, 0)[owner]
        penalties = [
            totals(self._member, y[owner] ** 2 + slopes**2 - bending, self._x.stop),
            totals(owner, members**2, len(y)) + (caps > 0) + short * self._magnitudes**2,
            (v[self._s] <= self._s_lower) | (v[self._s] >= self._s_upper),
            pairs + members * y[owner] + slopes * self._magnitudes[owner],
            slopes[self._fellows[0]] * slopes[self._fellows[1]],
        ]
        base = self._base.hessian(v[self._x], weights[: len(weights) - self._limit_count])
        return np.concatenate([base, weights[0] * self._penalty * np.concatenate(penalties)])

    def expressions(self, variables: Sequence[Any], algebra: Algebra) -> list[Any]:
        def add_up(bins: Indices, terms: Any, count: int) -> Any:
            sums = np.zeros(count, dtype=object)
            np.add.at(sums, bins, terms)
            return sums

        v = np.fromiter(variables, dtype=object, count=len(variables))
        pairs, caps, floors = self._residuals(v, add_up)
        s, low, high = v[self._s], self._s_lower, self._s_upper
        equal = low == high
        below, above = ~equal & np.isfinite(low), ~equal & np.isfinite(high)
        one_sided = [
            *caps,
            *floors[self._magnitudes > 0],
            *(low[below] - s[below]),
            *(s[above] - high[above]),
        ]
        squared = [
            *pairs,
            *(s[equal] - low[equal]),
            *((t + algebra["abs"](t)) / 2 for t in one_sided),
        ]
        objective, *rows = self._base.expressions(variables[self._x], algebra)
        rows += list(add_up(self._limit_of, v[self._y], self._limit_count))
        objective = objective + 0.5 * self._penalty * sum(term**2 for term in squared)
        return [objective, *(row - slack for row, slack in zip(rows, v[self._s], strict=True))]


def _fellows(owners: Indices, chosen: Mask) -> tuple[Indices, Indices]:
    """The pairs of chosen members of one group, which meet in its magnitude's constraint."""
    groups = itertools.groupby(np.flatnonzero(chosen), key=owners.__getitem__)
    pairs = [pair for _, group in groups for pair in itertools.combinations(group, 2)]
    first, second = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
    return first, second
