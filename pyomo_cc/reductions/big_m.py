"""Lowers each big M to what its row can need, which tightens the relaxation."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_cc.numerics.matrices import add, assemble, compact, scaled, triplets
from pyomo_cc.numerics.tolerances import RESOLUTION
from pyomo_cc.problem.activity import largest_activity, least_activity
from pyomo_cc.problem.problem import Problem
from pyomo_cc.problem.ranges import implied_bounds
from pyomo_cc.reductions.reduction import Reduction

# Less is not worth blurring a number that the user chose.
_WORTHWHILE = 0.5


def tighten_big_m(problem: Problem, tolerance: float) -> Reduction:
    """In each one-sided linear row, that of the binary with the largest coefficient."""
    functions, choices = problem.functions, problem.choices
    is_binary = np.zeros(problem.size, dtype=bool)
    is_binary[choices.integers[choices.steps == 1]] = True
    is_binary &= (problem.lower == 0) & (problem.upper == 1)
    if not is_binary.any():
        return Reduction.identity(problem)
    linear, constants = sp.csr_array(functions.linear), functions.constants.copy()
    rows, columns, slopes = triplets(linear[1 : functions.count])
    order = np.lexsort((-np.abs(slopes), rows))
    order = order[(is_binary[columns] & functions.is_affine[rows + 1] & (slopes != 0))[order]]
    order = order[np.unique(rows[order], return_index=True)[1]]
    rows, columns, slopes = rows[order], columns[order], slopes[order]
    rest = linear[rows + 1] - sp.csr_array(
        (slopes, (np.arange(len(rows)), columns)), (len(rows), problem.size)
    )

    # With `signs`, each row reads `rest + weight * binary <= side`.
    signs = np.where(np.abs(problem.row_upper[rows]) < np.abs(problem.row_lower[rows]), 1.0, -1.0)
    ends = signs * (
        np.array([problem.row_lower[rows], problem.row_upper[rows]]) - constants[rows + 1]
    )
    (far, sides), weights, rest = np.sort(ends, axis=0), signs * slopes, scaled(rest, signs)
    lower, upper = implied_bounds(problem, tolerance)
    most = largest_activity(rest, lower, upper)
    is_one_sided = far <= least_activity(rest, lower, upper) - np.abs(weights)
    # By this much the rest can pass the side that it has at the binary's strict value.
    needed = most + RESOLUTION * np.abs(most) - sides + np.maximum(weights, 0.0)
    shrinks = is_one_sided & (needed > 0) & (needed < _WORTHWHILE * np.abs(weights))
    if not shrinks.any():
        return Reduction.identity(problem)

    rows, columns, slopes, needed = (part[shrinks] for part in (rows, columns, slopes, needed))
    lowered = np.copysign(needed, slopes)
    moves_side = weights[shrinks] > 0
    row_lower, row_upper = problem.row_lower.copy(), problem.row_upper.copy()
    for bounds in (row_lower, row_upper):
        bounds[rows] = bounds[rows] - constants[rows + 1] - slopes * moves_side
        bounds[rows] += lowered * moves_side
    constants[rows + 1] = 0.0
    for change in (-slopes, lowered):  # apart, as their sum would lose the digits of the second
        linear = add(linear, assemble(rows + 1, columns, change, linear.shape))
    functions = replace(functions, linear=compact(linear), constants=constants)
    return Reduction.identity(
        replace(problem, functions=functions, row_lower=row_lower, row_upper=row_upper)
    )
