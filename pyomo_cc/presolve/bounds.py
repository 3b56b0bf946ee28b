"""Presolve steps that tighten bounds, turn rows into bounds, and lower big-M coefficients."""

from dataclasses import replace

import numpy as np

from pyomo_cc.numerics.matrices import (
    Vector,
    add,
    assemble,
    by_rows,
    compact,
    finite_part,
    scaled,
    totals,
)
from pyomo_cc.numerics.tolerances import RESOLUTION, ROUNDING, rounded_outwards, without_rounding
from pyomo_cc.presolve.reduction import (
    Multipliers,
    Reduction,
    keep_rows,
    lagrangian_gradient,
    net_sides,
    spread,
)
from pyomo_cc.problem.activity import function_ranges
from pyomo_cc.problem.problem import Problem
from pyomo_cc.problem.propagator import implied_bounds

# A big M, which the user chose, is only changed if it falls to this share of its value.
_WORTHWHILE = 0.5
# N is at least this share of the range of g, or the binary's coefficient would be mere noise.
_LEAST_SHARE = 1e-3


def with_ranges(problem: Problem, tolerance: float) -> Reduction:
    """Bound the variables of kinks, and round the bounds of integers and variable kappas.

    This step always runs, and runs first. Afterwards a kink is a variable like any other.
    """
    lower, upper = problem.lower.copy(), problem.upper.copy()
    if kinks := problem.kinks:
        # A kink inside a nonlinear function needs its sign, to show convexity. A counted or
        # discrete one needs its range, as a big M. A plain epigraph needs neither.
        columns = kinks.columns
        is_whole = (problem.counted | problem.is_discrete)[columns]
        is_whole[kinks.owners[kinks.slacks >= 0]] = True
        is_curved = (problem.functions.forms_per_variable > 0)[columns]
        if is_whole.any() or is_curved.any():
            least = kinks.ranges(problem.functions, lower, upper)[0]
            most = kinks.ranges(problem.functions, *implied_bounds(problem, tolerance))[1]
            lower[columns] = np.where(is_whole | is_curved, least, lower[columns])
            upper[columns] = np.where(is_whole, np.maximum(most, least), np.inf)
        problem = replace(problem, kinks=None)
    return Reduction.identity(_with_whole_bounds(problem, lower, upper))


def _with_whole_bounds(problem: Problem, lower: Vector, upper: Vector) -> Problem:
    """Return the problem with these bounds, rounded inwards for integers and applied to variable
    kappas.
    """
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


def tighten_big_m(problem: Problem, tolerance: float) -> Reduction | None:
    """Lower each big M to what its row can need, which tightens the relaxation.

    This applies to rows of which only one side can be reached. Let ``z`` be a binary or its
    complement, whichever loosens the row. Then ::

        g(x) - sum(M[k] z[k]) <= b    becomes    g(x) - sum(min(M[k], N) z[k]) <= b

    for any ``N >= max g - b``, since one ``z`` alone makes either row redundant.
    """
    functions, count, is_binary = problem.functions, problem.row_count, problem.is_binary
    rows, columns, slopes = problem.integer_terms
    chosen = is_binary[columns]
    rows, columns, slopes = rows[chosen], columns[chosen], slopes[chosen]
    if not len(rows):
        return None
    constants = functions.constants[1 : count + 1]
    rest = replace(
        functions,
        linear=scaled(functions.linear, columns=(~is_binary).astype(float)),
        constants=functions.constants * (np.arange(len(functions.constants)) > count),
    )
    ranges = np.array(function_ranges(rest, *implied_bounds(problem, tolerance)))[:, 1:]
    # With `signs`, each row reads `far <= g + weights @ binaries + constant <= near`.
    signs = np.where(np.abs(problem.row_upper) < np.abs(problem.row_lower), 1.0, -1.0)
    far, near = np.sort(signs * np.array([problem.row_lower, problem.row_upper]), axis=0)
    (least, most), weights = np.sort(signs * ranges, axis=0), signs[rows] * slopes
    strict = totals(rows, np.maximum(weights, 0.0), count)
    # Add the constant first, as it often cancels the M exactly.
    sides = near - (signs * constants + strict)
    sides = rounded_outwards(sides, np.abs(near) + np.abs(constants) + strict, 1.0)
    needed = np.maximum(most - sides, 0.0) + RESOLUTION * (np.abs(most) + np.abs(sides))
    needed = np.maximum(needed, _LEAST_SHARE * finite_part(most - least))
    reach = totals(rows, np.abs(weights), count)
    is_one_sided = far <= least + signs * constants - reach
    is_one_sided &= problem.row_lower < problem.row_upper
    shrinks = (is_one_sided & (needed > 0))[rows] & (needed[rows] < _WORTHWHILE * np.abs(weights))
    if not shrinks.any():
        return None

    changed = np.bincount(rows[shrinks], minlength=count) > 0
    weights = np.where(shrinks, np.copysign(needed[rows], weights), weights)
    sides = signs * (sides + totals(rows, np.maximum(weights, 0.0), count))
    lower = np.where(changed, np.where(signs > 0, -np.inf, sides), problem.row_lower)
    upper = np.where(changed, np.where(signs > 0, sides, np.inf), problem.row_upper)
    # Remove the old coefficients first. Adding the difference would lose the digits of the new.
    linear, constants = functions.linear, functions.constants.copy()
    for change in (-slopes, signs[rows] * weights):
        linear = add(linear, assemble(rows + 1, columns, change * shrinks, linear.shape))
    constants[1 + np.flatnonzero(changed)] = 0.0
    functions = replace(functions, linear=compact(linear), constants=constants)
    tightened = replace(problem, functions=functions, row_lower=lower, row_upper=upper)
    return Reduction.identity(tightened)


def absorb_simple_rows(problem: Problem, tolerance: float) -> Reduction:
    """Turn linear rows in one variable into bounds, and drop rows that cannot bind.

    Rows that contradict each other or a bound by less than the tolerance stay, as they can be met.
    """
    functions, lower, upper = problem.functions, problem.lower.copy(), problem.upper.copy()
    linear = by_rows(functions.linear)[1:]
    lengths = np.where(functions.is_affine[1:], np.diff(linear.indptr)[: problem.row_count], -1)
    constants = functions.constants[1 : functions.count]
    low, high = net_sides(problem, np.arange(problem.row_count), constants)

    single = np.flatnonzero(lengths == 1)
    columns, slopes = linear.indices[linear.indptr[single]], linear.data[linear.indptr[single]]
    ends = np.array([low[single], high[single]]) / slopes
    floors, caps = np.where(slopes > 0, ends, ends[::-1])
    np.maximum.at(lower, columns, floors)
    np.minimum.at(upper, columns, caps)
    touching = (lower > upper) & (without_rounding(lower - upper, np.abs(upper)) == 0)
    lower[touching] = upper[touching] = problem.clip(upper)[touching]
    terms = np.abs(constants[single] / slopes)
    allowed = tolerance * (np.abs(lower) + np.abs(upper) + totals(columns, terms, problem.size))
    crossed = (lower > upper) & (lower - upper <= allowed)
    lower[crossed], upper[crossed] = problem.lower[crossed], problem.upper[crossed]

    allowance = tolerance * np.abs(constants)
    satisfied = (lengths == 0) & (low <= allowance) & (high >= -allowance)
    kept = ~(satisfied | (np.isneginf(low) & np.isposinf(high)))
    kept[single] = crossed[columns]
    rows = np.flatnonzero(kept)

    def restore_multipliers(x: Vector, multipliers: Multipliers) -> Multipliers:
        """Give the multiplier of each active bound to the row that set this bound."""
        of_rows = spread(multipliers.rows, rows, problem.row_count)
        if not len(single):
            return multipliers._replace(rows=of_rows)
        residual = (lagrangian_gradient(problem, x, of_rows) + multipliers.gamma)[columns]
        bounds = np.where(residual > 0, floors, caps)
        binding = ~kept[single] & np.isclose(x[columns], bounds, RESOLUTION, RESOLUTION)
        first = np.flatnonzero(binding)[np.unique(columns[binding], return_index=True)[1]]
        of_rows[single[first]] = -residual[first] / slopes[first]
        return multipliers._replace(rows=of_rows)

    reduced = keep_rows(_with_whole_bounds(problem, lower, upper), kept)
    return Reduction(reduced, np.arange(problem.size), rows, lambda x: x, restore_multipliers)
