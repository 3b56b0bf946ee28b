"""Membership in the set Theta(x, alpha, beta) of Section 4."""

import numpy as np

from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.matrices import Vector, dense, quotient
from pyomo_cc.stationarity.multipliers import sign_bounds
from pyomo_cc.stationarity.sequences import signed_gaps
from pyomo_cc.stationarity.tnlp import Tnlp
from pyomo_cc.subsolvers.highs import linear_program, solve_lp

# A few seconds' worth.
_MOST_PROGRAMS = 2000
# What the LP may leave of a comparison.
_SLACK = 1e-9


def theta_contains(tnlp: Tnlp, vector: Vector, x: Vector, alpha: float, beta: float) -> bool | None:
    """Each multiplier is small against pi, or has a product of at least alpha with its
    constraint. Branch and bound over those choices decides; None if it takes too long."""
    search = _Search(tnlp, vector, x, alpha, beta)
    pending: list[tuple[tuple[int, float] | None, frozenset[int], frozenset[int]]]
    pending = [(None, frozenset(), frozenset())]
    for _ in range(_MOST_PROGRAMS):
        if not pending:
            return False
        leader, small, large = pending.pop()
        multipliers = search.solve(leader, small, large)
        if multipliers is None:
            continue
        undecided = set(search.offenders(multipliers)) - small - large
        if not undecided:
            return True
        first = min(undecided)
        # Pi is the largest of one and the multipliers, so small against any of them will do.
        for choice in search.leaders if leader is None else [leader]:
            pending.append((choice, small | {first}, large))
        if search.gaps[first] != 0:
            pending.append((leader, small, large | {first}))
    return None


class _Search:
    def __init__(self, tnlp: Tnlp, vector: Vector, x: Vector, alpha: float, beta: float) -> None:
        point = tnlp.point
        self.alpha, self.beta = alpha, beta
        bounded = np.flatnonzero(tnlp.at_lower | tnlp.at_upper)
        zeros = np.flatnonzero(tnlp.zeros)
        columns = np.r_[bounded, zeros]
        units = np.zeros((len(x), len(columns)))
        units[columns, np.arange(len(columns))] = 1.0
        matrix = np.hstack([dense(tnlp.jacobian_at(x))[1:].T, units])
        sides = (1.0 * tnlp.at_upper - tnlp.at_lower)[bounded]
        self.signs = np.r_[tnlp.row_signs, sides, np.zeros(len(zeros))]
        walls = np.where(tnlp.at_upper, tnlp.upper, tnlp.lower)[bounded]
        values = point.problem.functions.at(x).values
        self.gaps = np.r_[signed_gaps(tnlp, values), x[bounded] - walls, x[zeros]]
        if np.array_equal(x, point.x):
            self.gaps[:] = 0.0
        # The LP is solved for ``multipliers / self.units``, with entries of order one.
        size = np.abs(vector).max(initial=0.0) or 1.0
        peaks = np.abs(matrix).max(axis=0, initial=0.0)
        self.units = size / np.where(peaks > 0, peaks, 1.0)
        self.matrix, self.target = matrix * self.units / size, vector / size
        self.leaders = [(-1, 1.0)] + [
            (i, side) for i, sign in enumerate(self.signs) for side in (1, -1) if sign * side >= 0
        ]

    def offenders(self, multipliers: Vector) -> list[int]:
        sizes = np.abs(multipliers)
        is_large = sizes > self.beta * sizes.max(initial=1.0) * (1 + _SLACK)
        falls_short = multipliers * self.gaps < self.alpha * (1 - _SLACK)
        return np.flatnonzero(is_large & falls_short).tolist()

    def solve(
        self, leader: tuple[int, float] | None, small: frozenset[int], large: frozenset[int]
    ) -> Vector | None:
        """Multipliers that respect these choices. Leader -1 stands for the one in pi."""
        count = len(self.signs)
        if not count:
            return None if self.target.any() else np.zeros(0)
        rows, limits = [np.zeros(count)], [0.0]
        for i, side in ((i, side) for i in small for side in (1.0, -1.0)):
            row = np.zeros(count)
            row[i] = side
            if leader is not None and leader[0] >= 0:
                row[leader[0]] -= self.beta * leader[1]
            rows.append(row)
            limits.append(self.beta if leader is not None and leader[0] < 0 else 0.0)
        for i in large:
            rows.append(-self.gaps * (np.arange(count) == i))
            limits.append(-self.alpha)
        inequalities = np.array(rows) * self.units
        factors = quotient(np.ones(len(rows)), np.abs(inequalities).max(axis=1))
        matrix = np.r_[inequalities * factors[:, None], self.matrix]
        sides = (
            np.r_[np.full(len(rows), -np.inf), self.target],
            np.r_[limits * factors, self.target],
        )
        program = linear_program(np.zeros(count), matrix, sign_bounds(self.signs), sides)
        result = solve_lp(program, Clock())
        return result.x * self.units if result.objective < np.inf else None
