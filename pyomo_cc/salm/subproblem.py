"""The paper's problem (3), and the subproblem (13) that SALM solves in each iteration.

`Reformulation` writes all constraints of (3) as one vector, ``lower <= c(x, y) <= upper``.
`AugmentedLagrangian` is the subproblem for a penalty ``rho`` and multipliers ``u``::

    min f(x) + rho / 2 * distance(c(x, y) + u / rho, [lower, upper])^2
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
    """The continuous reformulation (3) of a problem, with one ``y`` for each entry of each limit.

    Its constraints form one vector. These are its blocks, and the paper's names of the multipliers:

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
        """Return the ``y`` that is one for the entries that are zero at ``x``, and else zero."""
        return 1.0 * (totals(self.owners, np.abs(x[self.members]), len(self.limit_of)) == 0)

    def constraints(self, x: Vector, y: Vector, general: Vector) -> Vector:
        """Return the values of all constraints, given the values of the general ones."""
        members = x[self.members]
        sizes = members * (self.floor_slopes + self.floor_curvatures * members)
        sums = totals(self.limit_of, y, len(self.problem.limits))
        floors = self.magnitudes * (1 - y) - totals(self.owners, sizes, len(y))
        return np.concatenate([general, sums, members * y[self.owners], y - 1, floors])

    def first_multipliers(self, settings: Settings) -> Vector:
        """Return the initial multipliers of Step 1, as the settings give them."""
        side = np.where(np.isfinite(self.upper), 1.0, -1.0 * np.isfinite(self.lower))
        multipliers = np.where(self.lower == self.upper, settings.mu_0, side * settings.lambda_0)
        multipliers[self.sums], multipliers[self.pairs] = -settings.delta_0, settings.gamma_0
        multipliers[self.caps] = settings.eta_0
        return multipliers

    def safeguards(self, settings: Settings) -> tuple[Vector, Vector]:
        """Return the lower and upper limits to which Step 5 clips the multipliers."""
        equal = self.lower == self.upper
        low = np.where(equal, settings.mu_min, -settings.lambda_max)
        high = np.where(equal, settings.mu_max, settings.lambda_max)
        low[self.sums], high[self.sums] = -settings.delta_max, settings.delta_max
        low[self.pairs], high[self.pairs] = settings.gamma_min, settings.gamma_max
        high[self.caps] = settings.eta_max
        return low, high

    def largest_block_norm(self, residuals: Vector) -> float:
        """Return the infeasibility (18): the largest of the norms of U, h, x * y, V and R."""
        general, equal = residuals[self.general], (self.lower == self.upper)[self.general]
        inequalities = np.r_[general[~equal], residuals[self.floors]]
        blocks = (residuals[block] for block in (self.sums, self.pairs, self.caps))
        return max(float(np.linalg.norm(part)) for part in (inequalities, general[equal], *blocks))

    def gradient(
        self, x: Vector, y: Vector, jacobian: Any, multipliers: Vector
    ) -> tuple[Vector, Vector]:
        """Return the gradients of the Lagrangian with respect to ``x`` and to ``y``."""
        gamma, floors = multipliers[self.pairs], multipliers[self.floors]
        members = x[self.members]
        slopes = self.floor_slopes + 2 * self.floor_curvatures * members
        in_x = np.r_[1.0, multipliers[self.general]] @ jacobian
        in_x += totals(self.members, gamma * y[self.owners] - floors[self.owners] * slopes, len(x))
        in_y = totals(self.owners, gamma * members, len(y)) - floors * self.magnitudes
        return in_x, in_y + multipliers[self.sums][self.limit_of] + multipliers[self.caps]


class AugmentedLagrangian:
    """Subproblem (13), as a `Program` in ``v = (x, y, s)`` that an NLP solver can solve.

    Only the variables in ``columns`` take part. For the others, ``x = 0`` and ``y = 1``.

    Squaring a long row such as ``sum(y)`` would fill the Hessian. So each general constraint and
    each sum equals a variable ``s`` of its own, and (12) penalises that variable instead.
    """

    def __init__(self, reformulation: Reformulation, columns: Indices, keep_rows: bool) -> None:
        """With ``keep_rows``, the general constraints are bounds on ``s``, and not penalised."""
        problem = reformulation.problem
        self._reformulation, self.columns = reformulation, columns
        self.layout: object | None = None
        self._base = base = ProblemProgram(problem.restrict(columns))
        self._pairs = np.flatnonzero(np.isin(reformulation.members, columns))
        owners = reformulation.owners[self._pairs]
        self.entries, self._owner = np.unique(owners, return_inverse=True)
        self._member = np.searchsorted(columns, reformulation.members[self._pairs])
        self._magnitudes = reformulation.magnitudes[self.entries]
        self._floor_slopes = reformulation.floor_slopes[self._pairs]
        self._floor_curvatures = reformulation.floor_curvatures[self._pairs]
        self._limit_of = reformulation.limit_of[self.entries]
        self._limit_count = len(problem.limits)
        self._outside = np.bincount(
            np.delete(reformulation.limit_of, self.entries), minlength=self._limit_count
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
        self._coupled = first, second = _pairs_in_groups(self._owner, self._floor_curvatures > 0)
        coupled = np.sort([self._member[first], self._member[second]], axis=0)
        self.hessian_positions = (
            np.r_[base.hessian_positions[0], everything, self._member, coupled[0]],
            np.r_[base.hessian_positions[1], everything, y[self._owner], coupled[1]],
        )

    def set_parameters(self, multipliers: Vector, penalty: float) -> None:
        """Set the safeguarded multipliers and the penalty for the next solve."""
        reformulation, shifts = self._reformulation, multipliers / penalty
        self._penalty = penalty
        self._pair_shifts = shifts[reformulation.pairs][self._pairs]
        self._cap_shifts = shifts[reformulation.caps][self.entries]
        self._floor_shifts = shifts[reformulation.floors][self.entries]
        rows = slice(reformulation.sums.stop)
        moved = shifts[rows] + np.r_[np.zeros(reformulation.problem.row_count), self._outside]
        self._s_lower = reformulation.lower[rows] - moved
        self._s_upper = reformulation.upper[rows] - moved
        self._s_lower[self._kept], self._s_upper[self._kept] = -np.inf, np.inf

    def pack(self, x: Vector, y: Vector) -> Vector:
        """Return the variables ``v`` for this point, with each ``s`` equal to its row's value."""
        v = np.r_[x[self.columns], y[self.entries], np.zeros(len(self.row_lower))]
        v[self._s] = np.nan_to_num(self.values(v)[1:])
        return np.clip(v, self.lower, self.upper)

    def unpack(self, v: Vector) -> tuple[Vector, Vector]:
        """Return the full vectors ``x`` and ``y`` for the subproblem's variables ``v``."""
        x = np.zeros(self._reformulation.problem.size)
        y = np.ones(len(self._reformulation.limit_of))
        x[self.columns], y[self.entries] = v[self._x], v[self._y]
        return x, y

    def _residuals(self, v: Any, add_up: Any = totals) -> tuple[Any, Any, Any]:
        """Return the values of the pairs, caps and floors, each plus its multiplier over rho.

        Only the positive parts of the last two are penalised. The caller takes those.
        """
        members, y = v[self._member], v[self._y]
        sizes = members * (self._floor_slopes + self._floor_curvatures * members)
        floors = (
            self._magnitudes * (1 - y) - add_up(self._owner, sizes, len(y)) + self._floor_shifts
        )
        return members * y[self._owner] + self._pair_shifts, y - 1 + self._cap_shifts, floors

    def _excess(self, v: Vector) -> Vector:
        """Return how far each ``s`` lies outside its shifted range, with a sign."""
        s = v[self._s]
        return s - np.minimum(np.maximum(s, self._s_lower), self._s_upper)

    def values(self, v: Vector) -> Vector:
        """Return the augmented Lagrangian, followed by the equalities that define ``s``."""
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
        """Return the first derivatives of `values`, in the order of ``jacobian_positions``."""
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
        """Return the Hessian of ``weights @ values``, in the order of ``hessian_positions``."""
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
            slopes[self._coupled[0]] * slopes[self._coupled[1]],
        ]
        base = self._base.hessian(v[self._x], weights[: len(weights) - self._limit_count])
        return np.concatenate([base, weights[0] * self._penalty * np.concatenate(penalties)])

    def expressions(self, variables: Sequence[Any], algebra: Algebra) -> list[Any]:
        """Return `values` as symbolic expressions in these variables, for an external solver."""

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


def _pairs_in_groups(owners: Indices, chosen: Mask) -> tuple[Indices, Indices]:
    """Return all pairs of chosen members that have the same owner, as two arrays of indices.

    Such members share a constraint on their group's magnitude, and so an entry of the Hessian.
    """
    groups = itertools.groupby(np.flatnonzero(chosen), key=owners.__getitem__)
    pairs = [pair for _, group in groups for pair in itertools.combinations(group, 2)]
    first, second = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
    return first, second
