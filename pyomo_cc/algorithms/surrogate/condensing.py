"""Condenses the second-order model at a point into a quadratic that has only bounds.

Each inequality gets a slack. Free variables that no limit counts are eliminated, with the rows that
they can meet, and the other rows become stiff penalties. So there is a value on every support, and
for a convex QP it is as good as exact.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import maximum_bipartite_matching

from pyomo_cc.algorithms.surrogate.surrogate import LEAST_PIVOT, RIDGE, Surrogate
from pyomo_cc.numerics import work
from pyomo_cc.numerics.matrices import (
    Indices,
    Mask,
    Matrix,
    Vector,
    dense,
    finite_part,
    is_dense,
    is_full,
    row_maxima,
    with_short_indices,
)
from pyomo_cc.numerics.row_cache import RowCache
from pyomo_cc.numerics.symmetric import solve_kkt
from pyomo_cc.numerics.tolerances import HUGE
from pyomo_cc.numerics.work import Work
from pyomo_cc.problem.problem import Problem

# Of a penalty, beside the curvature or the rows' prices. It costs as many digits as it gains.
_STIFFNESS, _LEAST_PRICE = 1e5, 1e-4
# A linear cost is bent by this share over the length of the point, so that it has a minimum.
_LENT_CURVATURE = 0.1


class _Elimination(NamedTuple):
    """It takes ``left @ right`` from the Hessian."""

    left: Matrix
    right: Vector
    penalties: Vector
    """What those add to the diagonal."""


def is_eliminated(problem: Problem) -> Mask:
    """The bounds of a state seldom bind, and the surrogate of a model with states is only local."""
    is_free = ~problem.counted & np.isneginf(problem.lower) & np.isposinf(problem.upper)
    return is_free | (problem.is_state & problem.has_many_states)


def condensed(
    problem: Problem, columns: Indices, x: Vector, multipliers: Vector, kappa: int, spent: Work
) -> Surrogate | None:
    """Over these columns, of which ``kappa`` counted ones may be nonzero.

    None if the elimination breaks down. ``spent`` also pays for the rows that are formed later.
    """
    x, eliminated = x[columns], is_eliminated(problem)[columns]
    kept, gone = np.flatnonzero(~eliminated), np.flatnonzero(eliminated)
    ranged = np.flatnonzero(problem.row_lower != problem.row_upper)
    size, slacks = len(kept) + len(ranged), np.zeros(len(ranged))
    functions = problem.restrict(columns).functions
    spent.add(work.condensing(functions.forms.size, size, len(gone) + problem.row_count))

    point = functions.at(x)
    hessian, jacobian = point.hessian(np.r_[1.0, multipliers]), finite_part(point.jacobian)
    costs, rows, diagonal = dense(jacobian[:1])[0], jacobian[1:], finite_part(hessian.diagonal())
    gradient = costs - finite_part(hessian.times(x))
    lent = _LENT_CURVATURE * np.abs(costs) * (diagonal == 0) / (np.abs(x).max(initial=0.0) or 1.0)
    curvatures = np.abs(diagonal + lent)
    unit = float(curvatures[curvatures > 0].mean()) if curvatures.any() else 1.0

    # A row gives way by its price over its stiffness, so low prices leave more digits to the rest.
    if price := np.abs(multipliers * row_maxima(rows)).max(initial=0.0):
        unit = float(np.clip(price, _LEAST_PRICE * unit, unit))

    of_gone = finite_part(hessian.block(gone)) if len(gone) else np.zeros((0, len(x)))
    coupling = np.zeros((len(gone) + problem.row_count, size))
    coupling[:, : len(kept)] = np.r_[dense(of_gone[:, kept]), dense(rows[:, kept])]
    coupling[len(gone) + ranged, np.arange(len(kept), size)] = -1.0
    sides = np.where(problem.row_lower == problem.row_upper, problem.row_lower, 0.0)
    offsets = np.r_[gradient[gone], finite_part(point.values[1:]) - rows @ x - sides]
    if (elimination := _eliminate(of_gone[:, gone], rows[:, gone], coupling, unit)) is None:
        return None
    left, right, penalties = elimination

    def form_rows(indices: Indices) -> Vector:
        forms, own = functions.forms, np.flatnonzero(indices < len(kept))
        spent.add(work.hessian_rows(forms.size, size, len(own), is_sparse=not is_dense(forms)))
        formed = dense(finite_part(hessian.block(kept[indices[own]])))
        if not len(coupling):
            result = formed
        else:
            result = -(left[indices] @ right)
            result[own, : len(kept)] += formed[:, kept] if len(gone) else formed
        result[own, indices[own]] += lent[kept[indices[own]]]
        return result

    diagonal = np.r_[(diagonal + lent)[kept], slacks] - np.einsum("ij,ij->j", coupling, right)
    unpenalised = np.abs(diagonal) - penalties
    squares = np.where(unpenalised > LEAST_PIVOT * penalties, unpenalised, np.abs(diagonal))
    lower = np.r_[problem.lower[columns[kept]], problem.row_lower[ranged]]
    upper = np.r_[problem.upper[columns[kept]], problem.row_upper[ranged]]
    is_counted = np.r_[problem.counted[columns[kept]], slacks > 0]
    is_optional = is_counted & (lower <= 0) & (upper >= 0)
    return Surrogate(
        RowCache(size, form_rows),
        diagonal,
        np.r_[gradient[kept], slacks] - offsets @ right,
        lower,
        upper,
        is_optional,
        max(kappa - int((is_counted & ~is_optional).sum()), 0),
        np.sqrt(np.where(squares > 0, squares, unit)),
        columns[kept],
        len(functions.offsets) + len(functions.constants) + int(np.count_nonzero(lent)),
    )


def _eliminate(hessian: Matrix, rows: Matrix, coupling: Vector, unit: float) -> _Elimination | None:
    """By the KKT matrix of the variables that go, to which ``coupling`` ties those that stay."""
    count, of_rows = hessian.shape[0], coupling[hessian.shape[0] :]
    # A row that has none of those variables to itself gives way.
    is_met = np.zeros(len(of_rows), dtype=bool)
    if count and len(of_rows):
        is_met = (
            maximum_bipartite_matching(with_short_indices(sp.csr_array(rows)), perm_type="column")
            >= 0
        )
    lengths = np.maximum(row_maxima(of_rows), row_maxima(rows))
    give = np.where(lengths > 0, lengths, 1.0) ** 2 / (unit * np.where(is_met, HUGE, _STIFFNESS))
    shift = np.r_[RIDGE * (np.abs(hessian.diagonal()) + unit), -give]
    right = solve_kkt(hessian, rows, shift, coupling) if count else coupling / -give[:, None]
    if right is None or not np.isfinite(right).all():
        return None
    right, left = np.ascontiguousarray(right), coupling.T
    left = left if is_full(left.size, np.count_nonzero(left)) else sp.csr_array(left)
    penalties = (1 / give[~is_met]) @ of_rows[~is_met] ** 2
    return _Elimination(left, right, penalties)
