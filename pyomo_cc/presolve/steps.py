"""Removes what only obscures a problem: defined variables, epigraphs, bounds written as rows."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_cc.numerics.clock import GRACE_SECONDS, Clock
from pyomo_cc.numerics.matrices import (
    Indices,
    Mask,
    Vector,
    add,
    assemble,
    by_rows,
    finite_part,
    pattern,
    quotient,
    row_counts,
    totals,
)
from pyomo_cc.numerics.tolerances import FEASIBILITY, RESOLUTION, without_rounding
from pyomo_cc.presolve.binaries import binaries_as_counts, binaries_as_limits
from pyomo_cc.presolve.bounds import tighten_big_m, with_ranges, with_whole_bounds
from pyomo_cc.presolve.centring import centre_columns
from pyomo_cc.presolve.cones import root_cones
from pyomo_cc.presolve.huber import eliminate_shifts
from pyomo_cc.presolve.monotone import peel_objective, peel_rows
from pyomo_cc.presolve.ratios import homogenise_ratio
from pyomo_cc.presolve.reduction import (
    Multipliers,
    Reduction,
    keep_columns,
    keep_rows,
    net_sides,
    spread,
)
from pyomo_cc.problem.discrete import DiscreteVariables
from pyomo_cc.problem.problem import Problem

# Each pass resolves one link of a chain of definitions, and longer chains would fill the rows.
_PASSES = 3
# A row with more uncounted variables is a law among states, and no definition of one of them.
_MOST_UNCOUNTED = 3
# With more uncounted variables left, every support goes to a sparse solver all the same.
_MOST_LEFT = 500
# The nonzeros that one pass may add: some hundred MiB.
_FILL_ALLOWED = 2e7
_Step = Callable[[Problem], Reduction | None]


def presolve(
    problem: Problem,
    tolerance: float = FEASIBILITY,
    *,
    literal: bool = False,
    clock: Clock | None = None,
) -> Reduction:
    """Counted variables always stay, so the limits keep their meaning.

    If ``literal``, the objective keeps its values too. No step begins after the ``clock`` ends.
    """
    after = partial(_after, clock or Clock())
    absorb = partial(_absorb_simple_rows, tolerance=tolerance)
    simple = after(
        with_ranges(problem, tolerance),
        *(peel_rows, absorb, binaries_as_limits, binaries_as_counts, absorb),
        *(partial(tighten_big_m, tolerance=tolerance), root_cones),
    )

    def eliminated(*steps: _Step) -> Reduction:
        reduction = simple
        for _ in range(_PASSES):
            size = reduction.problem.size
            for step in steps:
                if (smaller := after(reduction, step)) is not reduction:
                    reduction = after(smaller, absorb)
            if reduction.problem.size == size:
                break
        return after(reduction, eliminate_shifts)

    reduction = eliminated(_eliminate_defined_variables, _eliminate_epigraph)
    if reduction.problem.has_many_states or (~reduction.problem.counted).sum() > _MOST_LEFT:
        # It stays a large or a nonlinear system, whose sparsity and start are worth more.
        reduction = eliminated(_eliminate_epigraph)
    return after(
        reduction, *(() if literal else (homogenise_ratio, peel_objective)), centre_columns
    )


def _after(clock: Clock, reduction: Reduction, *steps: _Step) -> Reduction:
    for step in steps:
        if clock.remaining < -GRACE_SECONDS:
            break
        if (following := step(reduction.problem)) and following.problem is not reduction.problem:
            reduction = reduction.then(_named(following, step))
    return reduction


def _named(reduction: Reduction, step: Any) -> Reduction:
    words = {
        peel_rows: "monotone functions taken off rows",
        binaries_as_limits: "binaries read as limits",
        binaries_as_counts: "binaries with a cost read as counts",
        tighten_big_m: "big-M rows tightened",
        root_cones: "cones found",
        _eliminate_defined_variables: "defined variables substituted",
        _eliminate_epigraph: "the objective taken out of its row",
        eliminate_shifts: "shifts minimised out",
        homogenise_ratio: "the ratio made a convex objective",
        peel_objective: "a monotone function taken off the objective",
        centre_columns: "columns centred",
    }.get(getattr(step, "func", step))
    return replace(reduction, steps=(words,) if words else ())


def _absorb_simple_rows(problem: Problem, tolerance: float) -> Reduction:
    """Turn linear rows on one variable into bounds, and drop rows that cannot bind.

    Rows that cross each other or a bound by less than the tolerance stay, as they can be met.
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
    touching = (lower > upper) & (_difference(lower, upper) == 0)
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
        """What presses a variable on its bound goes to the row that set this bound."""
        of_rows = spread(multipliers.rows, rows, problem.row_count)
        if not len(single):
            return multipliers._replace(rows=of_rows)
        pressure = (_slopes(problem, x, of_rows) + multipliers.gamma)[columns]
        bounds = np.where(pressure > 0, floors, caps)
        binding = ~kept[single] & np.isclose(x[columns], bounds, RESOLUTION, RESOLUTION)
        first = np.flatnonzero(binding)[np.unique(columns[binding], return_index=True)[1]]
        of_rows[single[first]] = -pressure[first] / slopes[first]
        return multipliers._replace(rows=of_rows)

    reduced = keep_rows(with_whole_bounds(problem, lower, upper), kept)
    return Reduction(reduced, np.arange(problem.size), rows, lambda x: x, restore_multipliers)


def _slopes(problem: Problem, x: Vector, multipliers: Vector) -> Vector:
    return np.r_[1.0, multipliers] @ finite_part(problem.functions.at(x).jacobian)


def _difference(first: Vector, second: Vector) -> Vector:
    # What rounding leaves of a zero would otherwise force an entry to be nonzero.
    return without_rounding(first - second, np.abs(second))


def _choose_pivots(problem: Problem) -> tuple[Indices, Indices]:
    """Linear equalities, and the uncounted variable that each defines; none holds another's."""
    functions = problem.functions
    equalities = np.flatnonzero(functions.is_affine[1:] & (problem.row_lower == problem.row_upper))
    holds = sp.csr_array(pattern(functions.linear))[equalities + 1]
    lengths = np.diff(holds.indptr)
    appearances = np.bincount(holds.indices, minlength=problem.size)
    uses = row_counts(functions.forms.T) + row_counts(functions.linear.T) - 1
    bounded = np.isfinite(problem.lower) | np.isfinite(problem.upper)
    # Solvers keep to bounds at every iterate, but not to rows; log(v) depends on that.
    guarded = bounded & functions.is_in_nonpolynomial

    is_on_grid = _keeps_integers_on_their_grid(problem, equalities)
    is_heir, is_plain_integer = problem.counted & ~problem.is_discrete, problem.is_plain_integer
    fill_allowed = _FILL_ALLOWED
    seen, is_pivot = np.zeros((2, problem.size), dtype=bool)
    rows, pivots = [], []
    for row in np.argsort(lengths, kind="stable"):
        columns = holds.indices[holds.indptr[row] : holds.indptr[row + 1]]
        uncounted = columns[~problem.counted[columns]]
        eligible = uncounted[~seen[uncounted] & ~(guarded[uncounted] & (lengths[row] > 2))]
        if (is_discrete := problem.is_discrete[eligible]).any():
            # An integer hands its steps to a multiple of it, if that has to stay anyway.
            hands_over = lengths[row] == 2 and is_on_grid[row] and is_heir[columns].any()
            eligible = eligible[~is_discrete | (hands_over & is_plain_integer[eligible])]
            is_heir[columns] = False
        if len(uncounted) > _MOST_UNCOUNTED or not len(eligible) or is_pivot[uncounted].any():
            continue
        pivot = eligible[np.lexsort((bounded[eligible], appearances[eligible]))[0]]
        fill = (int(lengths[row]) - 2) * int(uses[pivot])
        if fill <= fill_allowed:
            fill_allowed -= max(fill, 0)
            seen[uncounted] = is_pivot[pivot] = True
            rows.append(equalities[row])
            pivots.append(pivot)
    return np.array(rows, dtype=np.intp), np.array(pivots, dtype=np.intp)


def _keeps_integers_on_their_grid(problem: Problem, equalities: Indices) -> Mask:
    """Per equality with one integer: that is whole where the other variables are zero."""
    functions, discrete = problem.functions, problem.discrete
    sides = problem.row_lower[equalities] - functions.constants[equalities + 1]
    steps = functions.linear[equalities + 1] @ spread(
        discrete.steps, discrete.integers, problem.size
    )
    return quotient(sides, steps) % 1 == 0


def _eliminate_defined_variables(problem: Problem) -> Reduction | None:
    """Substitute ``v = (b - a'x) / slope``; the defining row stays, to carry the bounds of v."""
    rows, pivots = _choose_pivots(problem)
    if not len(rows):
        return None
    functions = problem.functions
    columns = np.setdiff1d(np.arange(problem.size), pivots)
    defining = sp.csr_array(functions.linear)[rows + 1]
    slopes = defining[:, pivots].diagonal()
    rest = sp.coo_array(defining[:, columns])
    expansion = sp.csr_array(
        (
            np.r_[np.ones(len(columns)), -rest.data / slopes[rest.row]],
            (np.r_[columns, pivots[rest.row]], np.r_[np.arange(len(columns)), rest.col]),
        ),
        shape=(problem.size, len(columns)),
    )
    sides = _difference(problem.row_lower[rows], functions.constants[rows + 1])
    shift = spread(sides / slopes, pivots, problem.size)

    without_pivots = add(
        functions.linear, assemble(rows + 1, pivots, -slopes, functions.linear.shape)
    )
    functions = replace(functions, linear=without_pivots).substitute(expansion, shift)
    least, most = np.sort(slopes * np.array([problem.lower, problem.upper])[:, pivots], axis=0)
    lower, upper = problem.row_lower.copy(), problem.row_upper.copy()
    lower[rows], upper[rows] = net_sides(problem, rows, most)[0], net_sides(problem, rows, least)[1]
    discrete = _handed_over(problem.discrete, expansion, columns)
    reduced = replace(
        problem, functions=functions, row_lower=lower, row_upper=upper, discrete=discrete
    )

    def restore(x: Vector) -> Vector:
        return without_rounding(expansion @ x + shift, abs(expansion) @ np.abs(x) + np.abs(shift))

    def restore_multipliers(x: Vector, multipliers: Multipliers) -> Multipliers:
        """A defining row also cancels the slope of all else in the variable that it defines."""
        of_rows = multipliers.rows.copy()
        of_rows[rows] = 0.0
        pull = _slopes(problem, restore(x), of_rows)[pivots]
        of_rows[rows] = multipliers.rows[rows] - pull / slopes
        return Multipliers(of_rows, spread(multipliers.gamma, columns, problem.size))

    every_row = np.arange(problem.row_count)
    return Reduction(
        keep_columns(reduced, columns), columns, every_row, restore, restore_multipliers
    )


def _handed_over(
    discrete: DiscreteVariables, expansion: sp.csr_array, columns: Indices
) -> DiscreteVariables:
    """Each integer is a multiple of one of the columns that stay, which is mostly itself."""
    multiples = expansion[discrete.integers]
    steps = discrete.steps / np.abs(multiples.data)
    return replace(discrete, integers=columns[multiples.indices], steps=steps)


def _eliminate_epigraph(problem: Problem) -> Reduction | None:
    """Fold ``min t`` subject to ``f(x) <= t`` into ``min f(x)``."""
    functions = problem.functions
    linear = by_rows(functions.linear.T)
    candidates = ~(problem.counted | problem.is_discrete) & (np.diff(linear.indptr) == 2)
    candidates &= row_counts(functions.forms.T) == 0
    candidates &= np.isneginf(problem.lower) & np.isposinf(problem.upper)
    folded: dict[int, tuple[int, float, float, float]] = {}
    for column in np.flatnonzero(candidates):
        span = slice(linear.indptr[column], linear.indptr[column + 1])
        (top, cost), (below, slope) = sorted(
            zip(linear.indices[span], linear.data[span], strict=True)
        )
        if top != 0 or below >= functions.count:
            continue
        row = int(below) - 1
        binding = problem.row_lower[row] if cost * slope > 0 else problem.row_upper[row]
        if np.isfinite(binding):
            folded.setdefault(row, (int(column), cost, slope, binding))
    if not folded:
        return None
    rows = np.array(list(folded))
    removed, costs, slopes, bindings = map(np.array, zip(*folded.values(), strict=True))
    columns = np.setdiff1d(np.arange(problem.size), removed)
    without = functions.restrict(columns)
    constants = without.constants.copy()
    constants[rows + 1] -= bindings
    without = replace(without, constants=constants)
    multiples = spread(-costs / slopes, rows, problem.row_count)
    kept = multiples == 0

    def restore(x: Vector) -> Vector:
        full = spread(x, columns, problem.size)
        full[removed] = -without.at(x).values[rows + 1] / slopes
        return full

    def restore_multipliers(_: Vector, multipliers: Multipliers) -> Multipliers:
        of_rows = multiples + spread(multipliers.rows, np.flatnonzero(kept), problem.row_count)
        return Multipliers(of_rows, spread(multipliers.gamma, columns, problem.size))

    reduced = keep_rows(keep_columns(replace(problem, functions=without), columns), kept, multiples)
    return Reduction(reduced, columns, np.flatnonzero(kept), restore, restore_multipliers)
