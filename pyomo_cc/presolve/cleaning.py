"""Removes numerical noise from a point: tiny values in place of zeros, and errors in the last
digits.
"""

from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import maximum_bipartite_matching, min_weight_full_bipartite_matching

from pyomo_cc.functions.evaluation import Evaluation
from pyomo_cc.numerics.linear_algebra import LeastSquares, with_unit_rows
from pyomo_cc.numerics.matrices import (
    Indices,
    Vector,
    all_finite,
    by_rows,
    compact,
    finite_part,
    mapped,
    quotient,
    scaled,
    sparse_lu,
    with_short_indices,
)
from pyomo_cc.numerics.tolerances import ACCURACY, EPSILON, RESOLUTION, ROUNDING
from pyomo_cc.presolve.reduction import spread
from pyomo_cc.problem.feasibility import (
    is_feasible,
    relative_violations,
    row_sizes,
    row_tolerances,
    with_integers_held,
)
from pyomo_cc.problem.problem import Problem

# The relative noise that an active-set method leaves, and that which an interior method leaves.
_NOISE_LEVELS = (ACCURACY, 100 * ACCURACY)
# The second step corrects the error that the curvature of the rows leaves after the first.
_NEWTON_STEPS = 2
# A unit is passed on over at most so many rows.
_NEIGHBOURS = 4
# The penalties, in the choice of a basis, for a variable on its bound and for halving a pivot.
_ON_A_BOUND, _PER_BIT = 1000.0, 100.0
# A row may be missed, and a variable moved, by this share of its size.
_NEAR = np.sqrt(RESOLUTION)


def cleaned(problem: Problem, x: Vector, units: Vector, tolerance: float) -> Vector | None:
    """Return a feasible point that differs from ``x`` only by noise, or None if none is found.

    ``units`` are the likely sizes of the variables, or zero. They only suggest what to try.
    """
    if not np.isfinite(x).all():
        return None
    # A variable without a unit of its own takes that of its neighbours, or of theirs.
    slopes = abs(sp.csr_array(problem.functions.at(x).jacobian)[1:])
    row_units, inverses = slopes @ units, mapped(slopes, partial(quotient, 1.0)).T
    for _ in range(_NEIGHBOURS):
        units = np.where(units > 0, units, inverses @ (slopes @ units))
    for level in _NOISE_LEVELS:
        noise = (np.abs(x) <= level * units) & (problem.lower <= 0) & (problem.upper >= 0)
        zeroed = np.where(noise, 0.0, x)
        if noise.any() and is_feasible(problem, zeroed, tolerance):
            return zeroed
        for _ in range(_NEWTON_STEPS):
            if (projected := _projected(problem, zeroed, RESOLUTION * row_units)) is None:
                break
            if (np.abs(projected - x) > _NEAR * np.maximum(units, np.abs(x))).any():
                break  # This is no longer the same point.
            if is_feasible(problem, zeroed := projected, tolerance):
                return projected
        solved = _with_states_solved(problem, np.where(noise, 0.0, x), units, tolerance)
        if solved is not None:
            return solved
    return None


def _with_states_solved(
    problem: Problem, x: Vector, units: Vector, tolerance: float
) -> Vector | None:
    """Return a feasible point in which uncounted variables are solved from the equalities, or None.

    A state that decays along a chain sinks below any subsolver's error, and then misses its row by
    all of its size. Substitution along the chain gets each value right to its own last digits.
    """
    point = problem.functions.at(x)
    noise = RESOLUTION * (abs(point.jacobian[1:]) @ units)
    if not (problem.violations(point.values) <= noise).all():
        return None
    rows, basis = _stable_basis(problem, point, units)
    if not len(rows):
        return None
    for _ in range(_NEWTON_STEPS + 1):
        try:
            factors = sparse_lu(point.jacobian[rows + 1][:, basis])
        except np.linalg.LinAlgError:
            return None
        step = factors.solve(problem.row_lower[rows] - point.values[rows + 1])
        point = problem.functions.at(problem.clip(point.x + spread(step, basis, len(x))))
        if not (np.abs(point.x - x) <= _NEAR * np.maximum(units, np.abs(x))).all():
            return None
        if is_feasible(problem, point.x, tolerance):
            return point.x
    return None


def _stable_basis(problem: Problem, point: Evaluation, units: Vector) -> tuple[Indices, Indices]:
    """Return independent equalities, and an uncounted variable to solve each of them for.

    The product of the pivots is the largest possible, so that a chain is solved in the direction in
    which errors decay. Among equals, the variables with the fewest correct digits are taken.
    """
    rows, x = np.flatnonzero(problem.row_lower == problem.row_upper), point.x
    columns = np.flatnonzero(problem.is_plain_continuous & (problem.lower < problem.upper))
    slopes = scaled(finite_part(point.jacobian)[rows + 1][:, columns], columns=units[columns])
    if not (slopes := with_short_indices(by_rows(with_unit_rows(slopes)[0]))).nnz:
        return rows[:0], columns[:0]
    matched = np.flatnonzero(maximum_bipartite_matching(slopes, perm_type="column") >= 0)
    costs = slopes[matched]
    digits = np.log2(np.clip(quotient(np.abs(x), units), EPSILON, 1.0) / EPSILON)
    own = digits + _ON_A_BOUND * ((x == problem.lower) | (x == problem.upper))
    costs.data = np.round(1 + own[columns][costs.indices] - _PER_BIT * np.log2(np.abs(costs.data)))
    return rows[matched], columns[min_weight_full_bipartite_matching(costs)[1]]


def _projected(problem: Problem, x: Vector, noise: Vector) -> Vector | None:
    """Take one Newton step onto the active rows, by the least relative change in the variables.

    Return None unless some row is violated, and all are nearly met. A row whose terms all but
    vanish is nearly met if its violation is at most its ``noise``.
    """
    point = problem.functions.at(x)
    misses = relative_violations(problem, point)
    is_near = (misses < _NEAR) | (problem.violations(point.values) <= noise)
    if not (misses.any() and is_near.all()):
        return None
    values = point.values[1:]
    slack = np.minimum(values - problem.row_lower, problem.row_upper - values)
    rows = np.flatnonzero(slack <= ACCURACY * row_sizes(problem, point))
    free = (x != 0) & (x > problem.lower) & (x < problem.upper)
    free[np.r_[problem.discrete.integers, problem.entries.count_columns]] = False
    entries = problem.entries
    on_magnitude = entries.sizes(x) <= entries.magnitudes * (1 + RESOLUTION)
    free[entries.members[on_magnitude[entries.owners]]] = False
    block = compact(sp.csr_array(point.jacobian)[rows + 1][:, np.flatnonzero(free)])
    if not (free.any() and all_finite(block)):
        return None
    matrix, factors = with_unit_rows(scaled(block, columns=np.abs(x[free])))
    gaps = (np.clip(values, problem.row_lower, problem.row_upper) - values)[rows]
    moved = x.copy()
    moved[free] += np.abs(x[free]) * LeastSquares(matrix).solve(factors * gaps)
    return problem.clip(np.where(np.abs(moved) < RESOLUTION * np.abs(x), 0.0, moved))


def without_big_m_rounding(problem: Problem, x: Vector, tolerance: float) -> Vector:
    """Return a feasible point near ``x`` that does not use the tolerance for the rounding of a big
    M.

    ``x`` must be feasible, and may use the room that presolve left for that rounding. It is
    returned unchanged if no better point is found.
    """
    if not len(problem.integer_terms[0]):
        return x
    held = with_integers_held(problem, x)
    if relative_violations(held, held.functions.at(x)).max() <= ROUNDING:
        return x
    noise = row_tolerances(problem, problem.functions.at(x)).rounding
    # A row whose nonzero terms are all integers cannot be improved, so its sides are dropped.
    is_idle = held.functions.jacobian_pattern[1:] @ (1.0 * (x != 0)) == 0
    sides = np.where(is_idle, -np.inf, held.row_lower), np.where(is_idle, np.inf, held.row_upper)
    moved = _projected(replace(held, row_lower=sides[0], row_upper=sides[1]), x, noise)
    return moved if moved is not None and is_feasible(problem, moved, tolerance) else x


def with_true_kinks(problem: Problem, x: Vector, tolerance: float) -> Vector | None:
    """Return the feasible point ``x`` with each abs, max and min variable at its true value.

    The result is None if some function is undefined there. If the true values violate a row, that
    is only the rounding of the pieces, and ``x`` is returned unchanged.
    """
    if problem.kinks is None:
        return x
    completed = problem.kinks.completed(problem.functions, x, problem.counted & (x == 0))
    if is_feasible(problem, completed, tolerance):
        return completed
    return x if np.isfinite(problem.functions.at(completed).values).all() else None


def with_exact_zero_entries(problem: Problem, x: Vector) -> Vector:
    """Return ``x`` with ``v`` exactly equal to ``c`` or ``w`` wherever an entry ``v - c`` or ``v -
    w`` is zero.
    """
    functions, rows, x = problem.functions, problem.linear_equalities, x.copy()
    if not len(rows):
        return x
    linear = by_rows(functions.linear)[rows + 1]
    holds = sp.csr_array(linear != 0, dtype=float)
    has_zero_entry = holds @ (problem.counted & (x == 0)) > 0
    chosen = np.flatnonzero(has_zero_entry & (holds @ (x != 0) <= 2))
    links: dict[int, list[tuple[int, float, float, float]]] = defaultdict(list)
    settled = []
    for row in chosen.tolist():
        span = slice(linear.indptr[row], linear.indptr[row + 1])
        side = problem.row_lower[rows[row]] - functions.constants[rows[row] + 1]
        match [t for t in zip(linear.indices[span], linear.data[span], strict=True) if x[t[0]]]:
            case [(column, slope)]:
                x[column] = side / slope
                settled.append(column)
            case [(first, a), (second, b)]:
                links[first].append((second, a, b, side))
                links[second].append((first, b, a, side))
    # Along a chain of such entries, a value that is given or on a bound passes to the others.
    on_bound = [j for j in links if x[j] in (problem.lower[j], problem.upper[j])]
    seen = set(settled)
    for root in (*settled, *on_bound, *links):
        pending = [root]
        seen.add(root)
        while pending:
            known = pending.pop()
            for column, of_known, slope, side in links.get(known, ()):
                if column not in seen:
                    x[column] = (side - of_known * x[known]) / slope
                    seen.add(column)
                    pending.append(column)
    return problem.clip(x) + 0.0
