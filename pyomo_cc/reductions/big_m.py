"""Lowers each big M to what its row can need, which tightens the relaxation.

Let ``z`` be a binary or its complement, whichever eases the row. Then ::

    g(x) - sum(M[k] z[k]) <= b    becomes    g(x) - sum(min(M[k], N) z[k]) <= b

for any ``N >= max g - b``, since one ``z`` alone lifts either row off ``g``.
"""

from dataclasses import replace

import numpy as np

from pyomo_cc.numerics.matrices import add, assemble, compact, finite_part, scaled, totals
from pyomo_cc.numerics.tolerances import RESOLUTION, rounded_outwards
from pyomo_cc.problem.activity import function_ranges
from pyomo_cc.problem.problem import Problem
from pyomo_cc.problem.ranges import implied_bounds
from pyomo_cc.reductions.reduction import Reduction

# Less is not worth blurring a number that the user chose.
_WORTHWHILE = 0.5
# Of the range of g. A much smaller N would leave the binary a coefficient that is only noise.
_LEAST_SHARE = 1e-3


def tighten_big_m(problem: Problem, tolerance: float) -> Reduction:
    """In each row of which only one side can be reached."""
    functions, choices, count = problem.functions, problem.choices, problem.row_count
    is_binary = np.zeros(problem.size, dtype=bool)
    is_binary[choices.integers[choices.steps == 1]] = True
    is_binary &= (problem.lower == 0) & (problem.upper == 1)
    rows, columns, slopes = problem.integer_terms
    chosen = is_binary[columns]
    rows, columns, slopes = rows[chosen], columns[chosen], slopes[chosen]
    if not len(rows):
        return Reduction.identity(problem)
    constants = functions.constants[1 : count + 1]
    rest = replace(
        functions,
        linear=scaled(functions.linear, columns=1.0 * ~is_binary),
        constants=functions.constants * (np.arange(len(functions.constants)) > count),
    )
    ranges = np.array(function_ranges(rest, *implied_bounds(problem, tolerance)))[:, 1:]
    # With `signs`, each row reads `far <= g + weights @ binaries + constant <= near`.
    signs = np.where(np.abs(problem.row_upper) < np.abs(problem.row_lower), 1.0, -1.0)
    far, near = np.sort(signs * np.array([problem.row_lower, problem.row_upper]), axis=0)
    (least, most), weights = np.sort(signs * ranges, axis=0), signs[rows] * slopes
    strict = totals(rows, np.maximum(weights, 0.0), count)
    # The constant first, as it often cancels the M exactly.
    sides = near - (signs * constants + strict)
    sides = rounded_outwards(sides, np.abs(near) + np.abs(constants) + strict, 1.0)
    needed = np.maximum(most - sides, 0.0) + RESOLUTION * (np.abs(most) + np.abs(sides))
    needed = np.maximum(needed, _LEAST_SHARE * finite_part(most - least))
    reach = totals(rows, np.abs(weights), count)
    is_one_sided = (far <= least + signs * constants - reach) & (
        problem.row_lower < problem.row_upper
    )
    shrinks = (is_one_sided & (needed > 0))[rows] & (needed[rows] < _WORTHWHILE * np.abs(weights))
    if not shrinks.any():
        return Reduction.identity(problem)

    changed = np.bincount(rows[shrinks], minlength=count) > 0
    weights = np.where(shrinks, np.copysign(needed[rows], weights), weights)
    sides = signs * (sides + totals(rows, np.maximum(weights, 0.0), count))
    lower = np.where(changed, np.where(signs > 0, -np.inf, sides), problem.row_lower)
    upper = np.where(changed, np.where(signs > 0, sides, np.inf), problem.row_upper)
    # The old coefficients go first, as their difference would lose the digits of the new.
    linear, constants = functions.linear, functions.constants.copy()
    for change in (-slopes, signs[rows] * weights):
        linear = add(linear, assemble(rows + 1, columns, change * shrinks, linear.shape))
    constants[1 + np.flatnonzero(changed)] = 0.0
    functions = replace(functions, linear=compact(linear), constants=constants)
    return Reduction.identity(
        replace(problem, functions=functions, row_lower=lower, row_upper=upper)
    )
