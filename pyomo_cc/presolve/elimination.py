"""Presolve steps that remove uncounted variables: definitions, states, epigraphs and shifts."""

from dataclasses import replace

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import maximum_bipartite_matching

from pyomo_cc.functions.layers import TapeStage
from pyomo_cc.functions.outer import Outer
from pyomo_cc.functions.tape import Piece, Tape
from pyomo_cc.numerics.linear_algebra import with_unit_rows
from pyomo_cc.numerics.matrices import (
    Indices,
    Mask,
    Vector,
    add,
    assemble,
    by_rows,
    dense,
    pattern,
    quotient,
    row_counts,
    scaled,
    totals,
    triplets,
    with_short_indices,
)
from pyomo_cc.numerics.tolerances import without_rounding
from pyomo_cc.presolve.reduction import (
    Multipliers,
    Reduction,
    keep_columns,
    keep_rows,
    lagrangian_gradient,
    net_sides,
    spread,
    without_rows,
)
from pyomo_cc.problem.convexity import Convexity
from pyomo_cc.problem.discrete import DiscreteVariables
from pyomo_cc.problem.kinks import Epigraphs
from pyomo_cc.problem.limits import Limit
from pyomo_cc.problem.problem import Problem

# A row with more uncounted variables couples states, and is not a definition of one of them.
_MOST_UNCOUNTED = 3
# One pass may add this many nonzeros, which take some hundred MiB.
_FILL_ALLOWED = 2e7
# States are substituted out only if the dense matrices that this takes have at most so many cells.
_CONDENSED_CELLS = 1_500_000
# State equations that magnify an error by more than this are left as they are. The terms of the
# condensed problem would cancel, and cost the digits that a proof needs.
_MOST_GROWTH = 1e5


def _choose_pivots(problem: Problem) -> tuple[Indices, Indices]:
    """Return linear equalities, and the uncounted variable (the pivot) that each of them defines.

    No chosen equality holds the pivot of another, so all can be substituted at once.
    """
    functions, equalities = problem.functions, problem.linear_equalities
    holds = sp.csr_array(pattern(functions.linear))[equalities + 1]
    lengths = np.diff(holds.indptr)
    appearances = np.bincount(holds.indices, minlength=problem.size)
    uses = functions.forms_per_variable + row_counts(functions.linear.T) - 1
    bounded = np.isfinite(problem.lower) | np.isfinite(problem.upper)
    # Solvers keep to bounds at every iterate, but not to rows. So a bound that keeps log(v)
    # defined must not become a row.
    guarded = bounded & functions.is_in_nonpolynomial

    is_on_grid = _keeps_integers_on_their_grid(problem, equalities)
    may_become_integer, is_plain_integer = (
        problem.counted & ~problem.is_discrete,
        problem.is_plain_integer,
    )
    fill_allowed = _FILL_ALLOWED
    seen, is_pivot = np.zeros((2, problem.size), dtype=bool)
    rows, pivots = [], []
    for row in np.argsort(lengths, kind="stable"):
        columns = holds.indices[holds.indptr[row] : holds.indptr[row + 1]]
        uncounted = columns[~problem.counted[columns]]
        eligible = uncounted[~seen[uncounted] & ~(guarded[uncounted] & (lengths[row] > 2))]
        if (is_discrete := problem.is_discrete[eligible]).any():
            # An integer can go if a counted variable is a multiple of it. That becomes the integer.
            can_go = lengths[row] == 2 and is_on_grid[row] and may_become_integer[columns].any()
            eligible = eligible[~is_discrete | (can_go & is_plain_integer[eligible])]
            may_become_integer[columns] = False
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
    """Mark the equalities whose one integer takes an allowed value when their other variables are
    zero.
    """
    functions, discrete = problem.functions, problem.discrete
    sides = problem.row_lower[equalities] - functions.constants[equalities + 1]
    steps = spread(discrete.steps, discrete.integers, problem.size)
    return quotient(sides, functions.linear[equalities + 1] @ steps) % 1 == 0


def eliminate_defined(problem: Problem, tolerance: float) -> Reduction | None:
    """Substitute ``v = (b - a'x) / slope`` for uncounted variables that a linear equality defines.

    The defining row stays, as an inequality that enforces the bounds of ``v``.
    """
    rows, pivots = _choose_pivots(problem)
    if not len(rows):
        return None
    functions = problem.functions
    columns = np.setdiff1d(np.arange(problem.size), pivots)
    defining = sp.csr_array(functions.linear)[rows + 1]
    slopes = defining[:, pivots].diagonal()
    rest = sp.coo_array(defining[:, columns])
    values = np.r_[np.ones(len(columns)), -rest.data / slopes[rest.row]]
    cells = np.r_[columns, pivots[rest.row]], np.r_[np.arange(len(columns)), rest.col]
    expansion = sp.csr_array((values, cells), shape=(problem.size, len(columns)))
    constants = functions.constants[rows + 1]
    # What rounding leaves of a zero would otherwise force an entry to be nonzero.
    sides = without_rounding(problem.row_lower[rows] - constants, np.abs(constants))
    shift = spread(sides / slopes, pivots, problem.size)

    linear = add(functions.linear, assemble(rows + 1, pivots, -slopes, functions.linear.shape))
    functions = replace(functions, linear=linear).substitute(expansion, shift)
    least, most = np.sort(slopes * np.array([problem.lower, problem.upper])[:, pivots], axis=0)
    lower, upper = problem.row_lower.copy(), problem.row_upper.copy()
    lower[rows], upper[rows] = net_sides(problem, rows, most)[0], net_sides(problem, rows, least)[1]
    discrete = _integers_after(problem.discrete, expansion, columns)
    reduced = replace(problem, functions=functions, row_lower=lower, row_upper=upper)
    reduced = keep_columns(replace(reduced, discrete=discrete), columns)

    def restore(x: Vector) -> Vector:
        return without_rounding(expansion @ x + shift, abs(expansion) @ np.abs(x) + np.abs(shift))

    def restore_multipliers(x: Vector, multipliers: Multipliers) -> Multipliers:
        """Choose each defining row's multiplier so that the Lagrangian is stationary in ``v``."""
        of_rows = multipliers.rows.copy()
        of_rows[rows] = 0.0
        residual = lagrangian_gradient(problem, restore(x), of_rows)[pivots]
        of_rows[rows] = multipliers.rows[rows] - residual / slopes
        return Multipliers(of_rows, spread(multipliers.gamma, columns, problem.size))

    return Reduction(reduced, columns, np.arange(problem.row_count), restore, restore_multipliers)


def eliminate_states(problem: Problem, tolerance: float) -> Reduction | None:
    """Substitute out the uncounted variables that a system of linear equalities determines.

    With these states ``s`` and the other variables ``x``::

        A s + B x = b    becomes    s = inv(A) (b - B x),

    and each equality becomes a row that holds the bounds of one state. The objective then curves
    in the counted variables themselves, which is what the relaxations need. A linear model gains
    nothing by that, and one with nonlinear equalities needs its sparsity.
    """
    functions = problem.functions
    is_equality = problem.row_lower == problem.row_upper
    if functions.is_affine[0] or not functions.is_affine[1:][is_equality].all():
        return None
    if (chosen := _choose_states(problem)) is None:
        return None
    rows, states, inverse = chosen
    columns = np.setdiff1d(np.arange(problem.size), states)
    equations = sp.csr_array(functions.linear)[rows + 1]
    constants = functions.constants[rows + 1]
    sides = without_rounding(problem.row_lower[rows] - constants, np.abs(constants))
    right = np.c_[-dense(equations[:, columns]), sides]
    # One step of refinement in extended precision leaves each coefficient exact but for rounding.
    solved = inverse @ right
    residual = right - equations[:, states].astype(np.longdouble) @ solved
    solved = without_rounding(solved + inverse @ residual.astype(float), abs(inverse) @ abs(right))
    order = np.argsort(np.r_[columns, states])
    expansion = sp.csr_array(sp.vstack([sp.identity(len(columns)), sp.csr_array(solved[:, :-1])]))
    expansion, shift = expansion[order], spread(solved[:, -1], states, problem.size)

    is_kept = 1.0 - spread(np.ones(len(rows)), rows + 1, len(functions.constants))
    picks = assemble(rows + 1, states, np.ones(len(rows)), functions.linear.shape)
    linear, constants = add(scaled(functions.linear, is_kept), picks), functions.constants * is_kept
    functions = replace(functions, linear=linear, constants=constants).substitute(expansion, shift)
    lower, upper = problem.row_lower.copy(), problem.row_upper.copy()
    lower[rows], upper[rows] = problem.lower[states], problem.upper[states]
    reduced = replace(problem, functions=functions, row_lower=lower, row_upper=upper)

    def restore(x: Vector) -> Vector:
        return without_rounding(expansion @ x + shift, abs(expansion) @ np.abs(x) + np.abs(shift))

    def restore_multipliers(x: Vector, multipliers: Multipliers) -> Multipliers:
        """Choose the equalities' multipliers so that the Lagrangian is stationary in the states."""
        of_rows = multipliers.rows.copy()
        of_rows[rows] = 0.0
        slopes = lagrangian_gradient(problem, restore(x), of_rows)[states] + multipliers.rows[rows]
        of_rows[rows] = -slopes @ inverse
        return Multipliers(of_rows, spread(multipliers.gamma, columns, problem.size))

    all_rows = np.arange(problem.row_count)
    return Reduction(
        keep_columns(reduced, columns), columns, all_rows, restore, restore_multipliers
    )


def _choose_states(problem: Problem) -> tuple[Indices, Indices, Vector] | None:
    """Return equalities, as many states that they determine, and the inverse of that block.

    Return None unless most of the uncounted variables would go, and the block is small enough and
    well conditioned.
    """
    functions, rows = problem.functions, problem.linear_equalities
    # Solvers keep to bounds at every iterate, but not to rows, so a bound that guards a log stays.
    is_bounded = np.isfinite(problem.lower) | np.isfinite(problem.upper)
    is_guarded = is_bounded & functions.is_in_nonpolynomial
    is_free = problem.is_plain_continuous & (problem.lower < problem.upper)
    candidates = np.flatnonzero(is_free & ~is_guarded)
    if not (len(rows) and len(candidates)):
        return None
    block = with_short_indices(
        sp.csr_array(sp.csr_array(functions.linear)[rows + 1][:, candidates])
    )
    block.eliminate_zeros()
    is_matched = maximum_bipartite_matching(block, perm_type="column") >= 0
    count, uses = int(is_matched.sum()), len(functions.offsets) + problem.row_count
    cells = max(count * len(candidates), uses * (problem.size - count))
    if 2 * count <= is_free.sum() or cells > _CONDENSED_CELLS:
        return None
    matrix, row_factors = with_unit_rows(dense(block[np.flatnonzero(is_matched)]))
    transposed, column_factors = with_unit_rows(matrix.T)
    # Partial pivoting on the transpose picks the columns that the rows determine best.
    picked = scipy.linalg.lu(transposed)[0][:, :count].argmax(axis=0)
    try:
        inverse = np.linalg.inv(transposed[picked].T)
    except np.linalg.LinAlgError:
        return None
    if not np.abs(inverse).sum(axis=1).max() <= _MOST_GROWTH:
        return None
    inverse = scaled(inverse, column_factors[picked], row_factors)
    return rows[is_matched], candidates[picked], inverse


def _integers_after(
    discrete: DiscreteVariables, expansion: sp.csr_array, columns: Indices
) -> DiscreteVariables:
    """Return the discrete conditions after the substitution ``x = expansion @ x[columns]``.

    Each integer is a multiple of one of the columns that stay, which in most cases is itself.
    """
    multiples = expansion[discrete.integers]
    steps = discrete.steps / np.abs(multiples.data)
    return replace(discrete, integers=columns[multiples.indices], steps=steps)


def eliminate_epigraph(problem: Problem, tolerance: float) -> Reduction | None:
    """Turn ``min t`` subject to ``f(x) <= t`` into ``min f(x)``, for each such ``t``.

    ``t`` must be free. If it is the whole objective, it may also have a lower bound that ``f``
    implies by being nonnegative. Beside other terms, a cone is worth more as a row.
    """
    functions = problem.functions
    linear = by_rows(functions.linear.T)
    candidates = problem.is_plain_continuous & (np.diff(linear.indptr) == 2)
    candidates &= functions.forms_per_variable == 0
    candidates &= (problem.lower <= 0) & np.isposinf(problem.upper)
    if not candidates.any():
        return None
    row_lengths = row_counts(functions.linear)
    curved = replace(functions, linear=scaled(functions.linear, columns=1.0 * ~candidates))
    convexity = Convexity(replace(problem, functions=curved))
    folded: dict[int, tuple[int, float, float, float]] = {}
    for column in np.flatnonzero(candidates):
        span = slice(linear.indptr[column], linear.indptr[column + 1])
        (top, below), (cost, slope) = linear.indices[span], linear.data[span]
        if top != 0 or below >= functions.count:
            continue
        row = int(below) - 1
        binding = problem.row_lower[row] if cost * slope > 0 else problem.row_upper[row]
        is_free = problem.lower[column] == -np.inf
        if not is_free and cost > 0 > slope and binding <= 0 and not functions.is_affine[below]:
            is_alone = functions.is_affine[0] and row_lengths[0] == row_lengths[below] == 1
            is_free = is_alone and convexity.shape(int(below)).nonnegative
        if is_free and np.isfinite(binding):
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


def eliminate_shifts(problem: Problem, tolerance: float) -> Reduction | None:
    """Minimise out the variables that only shift one square of the objective, at a linear cost.

    If moving the form ``z`` costs ``up`` or ``down`` for each unit, Huber's function is left::

        min over v of  c (z + v)^2 + up max(v, 0) + down max(-v, 0)

    It is ``c z^2`` from ``-up / 2c`` to ``down / 2c``, and linear beyond.
    """
    functions, size = problem.functions, problem.size
    row, left, right, weight = functions.products
    uses = np.bincount(
        np.concatenate([left, right, *(stage.inputs for stage in functions.stages)]),
        minlength=len(functions.offsets),
    )
    is_square = (row == 0) & (left == right) & (weight > 0) & (uses[left] == 2)
    squares = spread(weight[is_square], left[is_square], len(functions.offsets))
    is_shift = problem.is_plain_continuous & np.isin(problem.lower, (0, -np.inf))
    if not (is_square.any() and (is_shift := is_shift & np.isin(problem.upper, (0, np.inf))).any()):
        return None
    columns = np.flatnonzero(is_shift & (functions.forms_per_variable == 1))
    at, forms, slopes = triplets(functions.forms[:, columns].T)
    if not (kept := (slopes != 0) & (squares[forms] > 0)).any():
        return None
    columns, forms, slopes = columns[at[kept]], forms[kept], slopes[kept]
    # Only counted variables can be anchors, so a limit on the shifts is made up.
    limit = Limit(0, 0, columns, np.arange(len(columns)), np.zeros(len(columns)))
    epigraphs = replace(problem, limits=(limit,)).epigraphs_among(problem.is_plain_continuous)
    rates, is_plain = _unit_costs(problem, epigraphs)
    # Convert to the cost of moving the form by one unit, up and down.
    rates = np.where(slopes > 0, rates[:, columns], rates[::-1, columns]) / np.abs(slopes)
    kept = is_plain[columns] & (rates > 0).all(axis=0) & (rates < np.inf).any(axis=0)
    if not kept.any():
        return None
    columns, slopes, rates = columns[kept], slopes[kept], rates[:, kept]
    forms, owners = np.unique(forms[kept], return_inverse=True)
    cheapest = np.array(
        [(order := np.lexsort((p, owners)))[np.unique(owners[order], True)[1]] for p in rates]
    )
    ends = np.take_along_axis(rates, cheapest, 1) / (2 * squares[forms]) * [[-1], [1]]

    gone = np.isin(epigraphs.anchors, columns)
    left_over = np.setdiff1d(np.arange(size), np.r_[columns, epigraphs.columns[gone]])
    stays = ~np.isin(np.arange(problem.row_count), epigraphs.rows[gone[epigraphs.owners]])
    stage = TapeStage(_hubers(ends), forms, np.zeros(len(forms), dtype=np.intp), squares[forms])
    products = functions.products.select(~np.isin(left, forms))
    smooth = replace(functions, products=products, stages=(*functions.stages, stage))
    reduced = keep_columns(replace(problem, functions=smooth.restrict(left_over)), left_over)

    def restore(x: Vector) -> Vector:
        full = spread(x, left_over, size)
        z = functions.forms[forms] @ full + functions.offsets[forms]
        moves = np.clip(z, *ends) - z
        chosen = np.where(moves > 0, *cheapest)
        full[columns[chosen]] = moves / slopes[chosen]
        full[epigraphs.columns[gone]] = epigraphs.tightened(full)[epigraphs.columns[gone]]
        return full

    return without_rows(problem, reduced, left_over, stays, restore)


def _unit_costs(problem: Problem, epigraphs: Epigraphs) -> tuple[Vector, Mask]:
    """Return the costs of raising and of lowering each variable by one unit, as two rows.

    The second result marks the variables that have no other effect on the linear parts.
    """
    functions, size, own = problem.functions, problem.size, epigraphs.columns
    costs, is_piece = dense(functions.linear[:1])[0], np.zeros(len(functions.constants))
    is_piece[np.r_[0, epigraphs.rows + 1]] = 1.0
    is_plain = (1 - is_piece) @ abs(functions.linear) == 0
    sides = np.where(problem.row_upper < np.inf, problem.row_upper, problem.row_lower)
    has_intercept = sides[epigraphs.rows] != functions.constants[epigraphs.rows + 1]
    is_bounded = (problem.upper[own] < np.inf) | ~np.isin(problem.lower[own], (0, -np.inf))
    does_more = ~is_plain[own] | is_bounded
    is_plain[
        epigraphs.anchors[does_more | (totals(epigraphs.owners, has_intercept, len(own)) > 0)]
    ] = False
    rates = []
    for sign, bounds in ((1.0, problem.upper), (-1.0, problem.lower)):
        rises = costs[own] * epigraphs.tightened(np.full(size, sign))[own]
        total = sign * costs + totals(epigraphs.anchors, rises, size)
        rates.append(np.where(bounds == 0, np.inf, total))
    return np.array(rates), is_plain


def _hubers(ends: Vector) -> Outer:
    """Return the compiled tape of Huber functions, each quadratic between a column of ``ends``."""
    data = []
    square: Piece = (0.0, 0.0, ((1.0, "power", 1.0, 0.0, (2.0,)),))
    for pair in ends.T.tolist():
        left, right = ([(-end * end, 2 * end, ())] * bool(np.isfinite(end)) for end in pair)
        breaks = tuple(end for end in pair if np.isfinite(end))
        data.append((breaks, (*left, square, *right)))
    return Outer(Tape.elementwise("pieces", data))
