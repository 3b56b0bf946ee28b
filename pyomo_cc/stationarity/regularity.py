"""The tests of Section 4: constraint qualifications, and membership in Theta(x, alpha, beta).

Under a constraint qualification, the classes CC-M, CC-PAM and CC-AM coincide. The set Theta defines
CC-PAM-regularity, which is the weakest such condition.
"""

import numpy as np
import scipy.sparse as sp

from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.linear_algebra import has_independent_rows, row_peaks
from pyomo_cc.numerics.matrices import Mask, Matrix, Vector, dense, quotient, scaled
from pyomo_cc.stationarity.multipliers import sign_bounds
from pyomo_cc.stationarity.tnlp import Tnlp
from pyomo_cc.subsolvers.highs import linear_program, solve_lp

# The search in Theta gives up after this many LPs, which take a few seconds.
_MOST_PROGRAMS = 2000
# An LP's answer may miss an inequality by this share.
_SLACK = 1e-9


def constraint_qualification(tnlp: Tnlp) -> str | None:
    """Return the name of a constraint qualification that holds with a margin, or None."""
    if not tnlp.is_nonlinear.any():
        return "affine"
    if tnlp.is_flat.any() or tnlp.undefined[~tnlp.fixed].any():
        return None
    margin = 10 * tnlp.point.tolerances.stationarity
    lengths = tnlp.point.lengths * ~tnlp.fixed
    # Rows are scaled by the size of their terms, so that a gradient that nearly cancels stays
    # short.
    factors = quotient(np.ones(len(tnlp.rows)), row_peaks(tnlp.terms, lengths))
    matrix = scaled(tnlp.gradients, factors, lengths)
    if has_independent_rows(matrix[:, np.flatnonzero(tnlp.interior)], margin):
        return "CC-LICQ"
    moving = np.flatnonzero(~tnlp.fixed)
    matrix, bound_signs = matrix[:, moving], tnlp.bound_signs[moving]
    is_equality = tnlp.row_signs == 0
    if has_independent_rows(matrix[np.flatnonzero(is_equality)], margin):
        bounds = sp.diags(bound_signs, format="csr")[np.flatnonzero(bound_signs)]
        signs = np.r_[tnlp.row_signs, np.ones(bounds.shape[0])]
        everything = sp.vstack([sp.csr_array(matrix), bounds], format="csr")
        if _interior_margin(everything, signs, signs != 0, 0 * bound_signs) > margin:
            return "CC-MFCQ"
    # Affine rows need no strictly feasible direction, as their cone is closed even if they are
    # dependent.
    if (tnlp.is_nonlinear & is_equality).any():
        return None
    interior = _interior_margin(matrix, tnlp.row_signs, tnlp.is_nonlinear, bound_signs)
    return "CC-MFCQ on the nonlinear constraints" if interior > margin else None


def _interior_margin(matrix: Matrix, signs: Vector, strict: Mask, bound_signs: Vector) -> float:
    """Return by how much a unit step can satisfy all ``strict`` rows while it keeps the others."""
    oriented = scaled(sp.csr_array(matrix), np.where(signs, signs, 1.0))
    rows = sp.csr_array(sp.hstack([oriented, sp.csr_array(1.0 * strict[:, None])]))
    costs = np.r_[np.zeros(len(bound_signs)), -1.0]
    bounds = sign_bounds(np.r_[-bound_signs, 1.0], 1.0)
    program = linear_program(costs, rows, bounds, (np.where(signs, -np.inf, 0.0), 0 * signs))
    return max(-solve_lp(program, Clock()).objective, 0.0)


def theta_contains(tnlp: Tnlp, vector: Vector, x: Vector, alpha: float, beta: float) -> bool | None:
    """Return whether ``vector`` lies in Theta(x, alpha, beta), or None if that takes too long.

    The vector must be a combination of the gradients at ``x`` of the active constraints. Each
    multiplier must be small, which means at most beta * pi, or else its product with its
    constraint's value must be at least alpha. Here pi is the largest of one and the multipliers'
    sizes. The search branches on these two cases, and solves an LP at each node.
    """
    search = _ThetaSearch(tnlp, vector, x, alpha, beta)
    pending: list[tuple[tuple[int, float] | None, frozenset[int], frozenset[int]]]
    pending = [(None, frozenset(), frozenset())]
    for _ in range(_MOST_PROGRAMS):
        if not pending:
            return False
        largest, small, large = pending.pop()
        multipliers = search.solve(largest, small, large)
        if multipliers is None:
            continue
        undecided = set(search.violating(multipliers)) - small - large
        if not undecided:
            return True
        first = min(undecided)
        # As pi is a maximum, it is enough to be small against any one of its arguments.
        for candidate in search.candidates_for_pi if largest is None else [largest]:
            pending.append((candidate, small | {first}, large))
        if search.gaps[first] != 0:
            pending.append((largest, small, large | {first}))
    return None


class _ThetaSearch:
    """The data of the LPs that `theta_contains` solves."""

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
        bounds = np.where(tnlp.at_upper, tnlp.upper, tnlp.lower)[bounded]
        values = point.problem.functions.at(x).values
        self.gaps = np.r_[tnlp.signed_gaps(values), x[bounded] - bounds, x[zeros]]
        if np.array_equal(x, point.x):
            self.gaps[:] = 0.0
        # The LP is solved for ``multipliers / self.units``, with entries of order one.
        size = np.abs(vector).max(initial=0.0) or 1.0
        peaks = np.abs(matrix).max(axis=0, initial=0.0)
        self.units = size / np.where(peaks > 0, peaks, 1.0)
        self.matrix, self.target = matrix * self.units / size, vector / size
        self.candidates_for_pi = [(-1, 1.0)] + [
            (i, side) for i, sign in enumerate(self.signs) for side in (1, -1) if sign * side >= 0
        ]

    def violating(self, multipliers: Vector) -> list[int]:
        """Return the multipliers that are not small and whose product falls short of alpha."""
        sizes = np.abs(multipliers)
        is_large = sizes > self.beta * sizes.max(initial=1.0) * (1 + _SLACK)
        falls_short = multipliers * self.gaps < self.alpha * (1 - _SLACK)
        return np.flatnonzero(is_large & falls_short).tolist()

    def solve(
        self, largest: tuple[int, float] | None, small: frozenset[int], large: frozenset[int]
    ) -> Vector | None:
        """Return multipliers that meet the decisions of one node, or None if there are none.

        ``largest`` is the index and sign of the multiplier that stands for pi, with index -1 for
        the constant one. Those in ``small`` are at most beta * pi, and those in ``large`` have a
        product of at least alpha.
        """
        count = len(self.signs)
        if not count:
            return None if self.target.any() else np.zeros(0)
        rows, limits = [np.zeros(count)], [0.0]
        for i, side in ((i, side) for i in small for side in (1.0, -1.0)):
            row = np.zeros(count)
            row[i] = side
            if largest is not None and largest[0] >= 0:
                row[largest[0]] -= self.beta * largest[1]
            rows.append(row)
            limits.append(self.beta if largest is not None and largest[0] < 0 else 0.0)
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
