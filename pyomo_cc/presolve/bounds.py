"""The bounds that kinks, integers and variable kappas have by their nature.

Lowers each big M to what its row can need, which tightens the relaxation.

Let ``z`` be a binary or its complement, whichever eases the row. Then ::

    g(x) - sum(M[k] z[k]) <= b    becomes    g(x) - sum(min(M[k], N) z[k]) <= b

for any ``N >= max g - b``, since one ``z`` alone lifts either row off ``g``.
"""

from dataclasses import replace

import numpy as np

from pyomo_cc.numerics.matrices import (
    Vector,
    add,
    assemble,
    compact,
    finite_part,
    row_counts,
    scaled,
    totals,
)
from pyomo_cc.numerics.tolerances import RESOLUTION, ROUNDING, rounded_outwards
from pyomo_cc.presolve.reduction import Reduction
from pyomo_cc.problem.activity import function_ranges
from pyomo_cc.problem.problem import Problem
from pyomo_cc.problem.ranges import implied_bounds


def with_ranges(problem: Problem, tolerance: float) -> Reduction:
    """From here on, a kink is a variable like any other."""
    lower, upper = problem.lower.copy(), problem.upper.copy()
    if kinks := problem.kinks:
        # A sign shows convexity, and a range gives a binary its M. An epigraph needs neither.
        columns = kinks.columns
        is_whole = (problem.counted | problem.is_discrete)[columns]
        is_whole[kinks.owners[kinks.slacks >= 0]] = True
        is_curved = (row_counts(problem.functions.forms.T) > 0)[columns]
        if is_whole.any() or is_curved.any():
            least = kinks.ranges(problem.functions, lower, upper)[0]
            most = kinks.ranges(problem.functions, *implied_bounds(problem, tolerance))[1]
            lower[columns] = np.where(is_whole | is_curved, least, lower[columns])
            upper[columns] = np.where(is_whole, np.maximum(most, least), np.inf)
        problem = replace(problem, kinks=None)
    return Reduction.identity(with_whole_bounds(problem, lower, upper))


def with_whole_bounds(problem: Problem, lower: Vector, upper: Vector) -> Problem:
    """With these bounds, less the fractions at their ends that no choice can use."""
    if not problem.has_discrete:
        return replace(problem, lower=lower, upper=upper)
    entries, lower = problem.entries, lower.copy()
    np.maximum.at(lower, entries.count_columns, entries.at_least[entries.variable])
    lower, upper = problem.discrete.tightened(lower, upper, ROUNDING)
    # A bound that rounding has left just short of a whole count allows that count.
    np.maximum.at(upper, entries.count_columns, entries.allowed(upper)[entries.variable])
    allowed = np.maximum(entries.allowed(upper), entries.at_least).tolist()
    limits = tuple(
        limit if limit.count is None else replace(limit, kappa=most)
        for limit, most in zip(problem.limits, allowed, strict=True)
    )
    return replace(problem, lower=lower, upper=upper, limits=limits)


# Less is not worth blurring a number that the user chose.
_WORTHWHILE = 0.5
# Of the range of g. A much smaller N would leave the binary a coefficient that is only noise.
_LEAST_SHARE = 1e-3


def tighten_big_m(problem: Problem, tolerance: float) -> Reduction:
    """In each row of which only one side can be reached."""
    functions, discrete, count = problem.functions, problem.discrete, problem.row_count
    is_binary = np.zeros(problem.size, dtype=bool)
    is_binary[discrete.integers[discrete.steps == 1]] = True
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
