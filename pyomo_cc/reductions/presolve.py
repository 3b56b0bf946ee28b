"""Removes what only obscures a problem: defined variables, epigraphs, bounds written as rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_cc.numerics.matrices import Indices, Mask, Vector, add, assemble, pattern, row_counts
from pyomo_cc.problem.problem import Problem
from pyomo_cc.reductions.cones import root_cones

_ROUNDING = 8 * np.finfo(float).eps
_PASSES = 3


@dataclass(frozen=True, eq=False)
class Reduction:
    """An equivalent problem over some of the original's columns and rows."""

    problem: Problem
    columns: Indices
    rows: Indices
    restore: Callable[[Vector], Vector]
    """From a point of ``problem`` to the point of the original."""
    cones: tuple[int, ...] = ()
    """Constraints of the original whose square root was taken."""

    @classmethod
    def identity(cls, problem: Problem) -> "Reduction":
        return cls(problem, np.arange(problem.size), np.arange(problem.row_count), lambda x: x)

    def then(self, step: "Reduction") -> "Reduction":
        return Reduction(
            step.problem,
            self.columns[step.columns],
            self.rows[step.rows],
            lambda x: self.restore(step.restore(x)),
            self.cones,
        )


def presolve(problem: Problem) -> Reduction:
    """Counted variables always stay, so the limits keep their meaning."""
    reduction = absorb_simple_rows(problem)
    rooted, cones = root_cones(reduction.problem)
    reduction = replace(reduction, problem=rooted, cones=tuple(reduction.rows[cones].tolist()))
    for _ in range(_PASSES):
        size = reduction.problem.size
        for eliminate in (_eliminate_defined_variables, _eliminate_epigraph):
            if step := eliminate(reduction.problem):
                reduction = reduction.then(step).then(absorb_simple_rows(step.problem))
        if reduction.problem.size == size:
            break
    return reduction


def absorb_simple_rows(problem: Problem) -> Reduction:
    """Turn linear rows on one variable into bounds, and drop rows that cannot bind."""
    functions, lower, upper = problem.functions, problem.lower.copy(), problem.upper.copy()
    linear, constants = sp.csr_array(functions.linear)[1:], functions.constants[1:]
    linear.eliminate_zeros()
    lengths = np.where(functions.is_affine[1:], np.diff(linear.indptr)[: problem.row_count], -1)
    low = _difference(problem.row_lower, constants[: problem.row_count])
    high = _difference(problem.row_upper, constants[: problem.row_count])

    single = np.flatnonzero(lengths == 1)
    columns, slopes = linear.indices[linear.indptr[single]], linear.data[linear.indptr[single]]
    ends = np.array([low[single], high[single]]) / slopes
    np.maximum.at(lower, columns, np.where(slopes > 0, ends[0], ends[1]))
    np.minimum.at(upper, columns, np.where(slopes > 0, ends[1], ends[0]))
    touching = (lower > upper) & (_difference(lower, upper) == 0)
    lower[touching] = upper[touching]

    unbounded = np.isneginf(low) & np.isposinf(high)
    satisfied = (lengths == 0) & (low <= 0) & (high >= 0)
    kept = ~(unbounded | satisfied | (lengths == 1))
    reduced = _keep_rows(replace(problem, lower=lower, upper=upper), kept)
    return replace(Reduction.identity(reduced), rows=np.flatnonzero(kept))


def _difference(first: Vector, second: Vector) -> Vector:
    # What rounding leaves of a zero would otherwise force an entry to be nonzero.
    difference = first - second
    return np.where(np.abs(difference) < _ROUNDING * np.abs(second), 0.0, difference)


def _keep_rows(problem: Problem, kept: Mask, into_objective: Vector | None = None) -> Problem:
    """Drop the other rows, after adding the given multiples of them to the objective."""
    if kept.all():
        return problem
    factor = np.where(kept, 1.0, 0.0 if into_objective is None else into_objective)
    functions = problem.functions.combine(np.r_[0, np.cumsum(kept) * kept], np.r_[1.0, factor])
    lower, upper = problem.row_lower[kept], problem.row_upper[kept]
    return replace(problem, functions=functions, row_lower=lower, row_upper=upper)


def _keep_columns(problem: Problem, columns: Indices) -> Problem:
    """Renumber all but the functions."""
    position = np.zeros(problem.size, dtype=np.intp)
    position[columns] = np.arange(len(columns))
    limits = tuple(replace(limit, members=position[limit.members]) for limit in problem.limits)
    lower, upper = problem.lower[columns], problem.upper[columns]
    return replace(problem, lower=lower, upper=upper, limits=limits)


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
    guarded = np.zeros(problem.size, dtype=bool)
    for stage in functions.stages:
        guarded[functions.basis_pattern[stage.inputs].nonzero()[1]] = True
    guarded &= bounded

    fill_allowed = 2e7
    seen, is_pivot = np.zeros((2, problem.size), dtype=bool)
    rows, pivots = [], []
    for row in np.argsort(lengths, kind="stable"):
        columns = holds.indices[holds.indptr[row] : holds.indptr[row + 1]]
        uncounted = columns[~problem.counted[columns]]
        eligible = uncounted[~seen[uncounted] & ~(guarded[uncounted] & (lengths[row] > 2))]
        if len(uncounted) > 3 or not len(eligible) or is_pivot[uncounted].any():
            continue
        pivot = eligible[np.lexsort((bounded[eligible], appearances[eligible]))[0]]
        fill = (int(lengths[row]) - 2) * int(uses[pivot])
        if fill <= fill_allowed:
            fill_allowed -= max(fill, 0)
            seen[uncounted] = is_pivot[pivot] = True
            rows.append(equalities[row])
            pivots.append(pivot)
    return np.array(rows, dtype=np.intp), np.array(pivots, dtype=np.intp)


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
    shift = np.zeros(problem.size)
    shift[pivots] = (problem.row_lower[rows] - functions.constants[rows + 1]) / slopes

    without_pivots = add(
        functions.linear, assemble(rows + 1, pivots, -slopes, functions.linear.shape)
    )
    functions = replace(functions, linear=without_pivots).substitute(expansion, shift)
    ends = problem.row_lower[rows] - slopes * np.array([problem.lower, problem.upper])[:, pivots]
    lower, upper = problem.row_lower.copy(), problem.row_upper.copy()
    lower[rows], upper[rows] = np.where(slopes > 0, ends[::-1], ends)
    reduced = replace(problem, functions=functions, row_lower=lower, row_upper=upper)
    return Reduction(
        _keep_columns(reduced, columns),
        columns,
        np.arange(problem.row_count),
        lambda x: expansion @ x + shift,
    )


def _eliminate_epigraph(problem: Problem) -> Reduction | None:
    """Fold ``min t`` subject to ``f(x) <= t`` into ``min f(x)``."""
    functions = problem.functions
    linear = sp.csc_array(functions.linear)
    linear.eliminate_zeros()
    candidates = ~problem.counted & (np.diff(linear.indptr) == 2)
    candidates &= row_counts(functions.forms.T) == 0
    folded: dict[int, tuple[int, float, float, float]] = {}
    for column in np.flatnonzero(candidates):
        span = slice(linear.indptr[column], linear.indptr[column + 1])
        (top, cost), (below, slope) = sorted(
            zip(linear.indices[span], linear.data[span], strict=True)
        )
        if top != 0 or below >= functions.count:
            continue
        row = int(below) - 1
        low, high = problem.row_lower[row], problem.row_upper[row]
        binding = low if cost * slope > 0 else high
        free = np.isneginf(problem.lower[column]) and np.isposinf(problem.upper[column])
        if free and np.isfinite(binding):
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
    kept, multiples = np.ones(problem.row_count, dtype=bool), np.zeros(problem.row_count)
    kept[rows], multiples[rows] = False, -costs / slopes

    def restore(x: Vector) -> Vector:
        full = np.zeros(problem.size)
        full[columns], full[removed] = x, -without.at(x).values[rows + 1] / slopes
        return full

    reduced = _keep_rows(
        _keep_columns(replace(problem, functions=without), columns), kept, multiples
    )
    return Reduction(reduced, columns, np.flatnonzero(kept), restore)
