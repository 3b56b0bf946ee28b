"""Minimises out the variables that only shift one square of the objective, at a linear price.

If moving the form ``z`` costs ``up`` or ``down`` for each unit, what is left is Huber's function ::

    min over v of  c (z + v)^2 + up max(v, 0) + down max(-v, 0)

It is ``c z^2`` from ``-up / 2c`` to ``down / 2c``, and goes on straight from there.
"""

from dataclasses import replace

import numpy as np

from pyomo_cc.functions.functions import TapeStage
from pyomo_cc.functions.outer import Outer
from pyomo_cc.functions.tape import Piece, Step, Tape
from pyomo_cc.numerics.matrices import Mask, Vector, dense, row_counts, totals, triplets
from pyomo_cc.presolve.reduction import Reduction, as_hints, keep_columns, keep_rows, spread
from pyomo_cc.problem.epigraphs import Epigraphs
from pyomo_cc.problem.limits import Limit
from pyomo_cc.problem.problem import Problem


def eliminate_shifts(problem: Problem) -> Reduction | None:
    functions, size = problem.functions, problem.size
    row, left, right, weight = functions.products
    uses = np.bincount(
        np.concatenate([left, right, *(stage.inputs for stage in functions.stages)]),
        minlength=len(functions.offsets),
    )
    is_square = (row == 0) & (left == right) & (weight > 0) & (uses[left] == 2)
    squares = spread(weight[is_square], left[is_square], len(functions.offsets))
    is_shift = ~(problem.counted | problem.is_discrete) & np.isin(problem.lower, (0, -np.inf))
    if not (is_square.any() and (is_shift := is_shift & np.isin(problem.upper, (0, np.inf))).any()):
        return None
    columns = np.flatnonzero(is_shift & (row_counts(functions.forms.T) == 1))
    at, forms, slopes = triplets(functions.forms[:, columns].T)
    if not (kept := (slopes != 0) & (squares[forms] > 0)).any():
        return None
    columns, forms, slopes = columns[at[kept]], forms[kept], slopes[kept]
    limit = Limit(0, 0, columns, np.arange(len(columns)), np.zeros(len(columns)))
    epigraphs = Epigraphs(
        replace(problem, limits=(limit,)), ~problem.counted & ~problem.is_discrete
    )
    prices, is_plain = _prices(problem, epigraphs)
    # Per direction of the form and variable, what a unit costs.
    prices = np.where(slopes > 0, prices[:, columns], prices[::-1, columns]) / np.abs(slopes)
    kept = is_plain[columns] & (prices > 0).all(axis=0) & (prices < np.inf).any(axis=0)
    if not kept.any():
        return None
    columns, slopes, prices = columns[kept], slopes[kept], prices[:, kept]
    forms, owners = np.unique(forms[kept], return_inverse=True)
    cheapest = np.array(
        [(order := np.lexsort((p, owners)))[np.unique(owners[order], True)[1]] for p in prices]
    )
    ends = np.take_along_axis(prices, cheapest, 1) / (2 * squares[forms]) * [[-1], [1]]

    gone = np.isin(epigraphs.anchors, columns)
    left_over = np.setdiff1d(np.arange(size), np.r_[columns, epigraphs.columns[gone]])
    rows = np.setdiff1d(np.arange(problem.row_count), epigraphs.rows[gone[epigraphs.owners]])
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

    reduced = keep_rows(reduced, np.isin(np.arange(problem.row_count), rows))
    return Reduction(reduced, left_over, rows, restore, as_hints(problem, left_over, rows))


def _prices(problem: Problem, epigraphs: Epigraphs) -> tuple[Vector, Mask]:
    """Per variable: the cost of a unit up and of one down, and whether that is all that it does."""
    functions, size, own = problem.functions, problem.size, epigraphs.columns
    costs, is_piece = dense(functions.linear[:1])[0], np.zeros(len(functions.constants))
    is_piece[np.r_[0, epigraphs.rows + 1]] = 1.0
    is_plain = (1 - is_piece) @ abs(functions.linear) == 0
    sides = np.where(problem.row_upper < np.inf, problem.row_upper, problem.row_lower)
    is_bent = sides[epigraphs.rows] != functions.constants[epigraphs.rows + 1]
    is_odd = (
        ~is_plain[own] | (problem.upper[own] < np.inf) | ~np.isin(problem.lower[own], (0, -np.inf))
    )
    is_plain[epigraphs.anchors[is_odd | (totals(epigraphs.owners, is_bent, len(own)) > 0)]] = False
    prices = []
    for sign, bounds in ((1.0, problem.upper), (-1.0, problem.lower)):
        rises = costs[own] * epigraphs.tightened(np.full(size, sign))[own]
        prices.append(
            np.where(bounds == 0, np.inf, sign * costs + totals(epigraphs.anchors, rises, size))
        )
    return np.array(prices), is_plain


def _hubers(ends: Vector) -> Outer:
    steps, count = [Step("input", (), (k,)) for k in range(ends.shape[1])], ends.shape[1]
    square: Piece = (0.0, 0.0, ((1.0, "power", 1.0, 0.0, (2.0,)),))
    for k, pair in enumerate(ends.T.tolist()):
        left, right = ([(-end * end, 2 * end, ())] * bool(np.isfinite(end)) for end in pair)
        breaks = tuple(end for end in pair if np.isfinite(end))
        steps.append(Step("pieces", (k,), (breaks, (*left, square, *right))))
    return Outer(Tape(tuple(steps), tuple(range(count, 2 * count)), count))
