"""The bounds on the variables that the linear rows imply."""

import numpy as np
import scipy.sparse as sp

from pyomo_cc.numerics.matrices import Vector, totals
from pyomo_cc.numerics.tolerances import HUGE, ROUNDING
from pyomo_cc.problem.activity import largest_terms
from pyomo_cc.problem.problem import Problem

# A bound passes through one row a pass, and chains of definitions are seldom longer than this.
_PASSES = 4
# A bound that takes less than this off the range would only blur a declared one.
_WORTHWHILE = 0.01


def implied_bounds(problem: Problem, tolerance: float) -> tuple[Vector, Vector]:
    """Bounds on every point that meets the rows to within ``tolerance`` times their terms.

    Where they would cross, the declared bounds stand: infeasibility is the tree's to prove.
    """
    functions, lower, upper = problem.functions, problem.lower, problem.upper
    rows = np.flatnonzero(functions.is_affine[1:])
    linear, constants = sp.csr_array(functions.linear)[rows + 1], functions.constants[rows + 1]
    ends = np.r_[problem.row_lower[rows], -problem.row_upper[rows]]
    constants, used = np.r_[constants, -constants], np.flatnonzero(ends > -np.inf)
    # Each row now reads `matrix @ x + constant >= end`.
    matrix = sp.vstack([linear, -linear], format="csr")[used]
    matrix.eliminate_zeros()
    ends, constants, count = ends[used], constants[used], len(used)
    row, columns = np.repeat(np.arange(count), np.diff(matrix.indptr)), matrix.indices
    rising = matrix.data > 0
    for _ in range(_PASSES):
        terms = largest_terms(matrix, lower, upper).data
        # A far bound would drown the other terms in its rounding.
        endless = ~(np.abs(terms) < HUGE)
        terms = np.where(endless, 0.0, terms)
        sizes = totals(row, np.abs(terms), count) + np.abs(ends) + np.abs(constants)
        needed = (ends - constants - totals(row, terms, count) - ROUNDING * sizes)[row] + terms
        needed -= 2 * tolerance * (sizes[row] - np.abs(terms))
        known = totals(row, 1.0 * endless, count)[row] == endless
        implied = needed / matrix.data
        low, high = lower.copy(), upper.copy()
        np.maximum.at(low, columns[known & rising], implied[known & rising])
        np.minimum.at(high, columns[known & ~rising], implied[known & ~rising])
        if (low > high).any():
            break
        least = _WORTHWHILE * np.minimum(high - low, HUGE)
        raised, lowered = low > lower + least, high < upper - least
        if not (raised.any() or lowered.any()):
            break
        lower, upper = np.where(raised, low, lower), np.where(lowered, high, upper)
    return lower, upper
