"""The surrogate: a quadratic problem with only bounds, which approximates the real one::

    min x'Hx/2 + g'x  subject to  lower <= x <= upper,  at most kappa optional x[i] nonzero

It is built from the second-order model at a point, over a working set of variables. Each inequality
gets a slack. Unbounded variables that no limit counts are eliminated, together with the constraints
that they can satisfy. The other constraints become stiff quadratic penalties. So the surrogate has
a value on every support, and for a convex QP that value is almost exact.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrf, dpotrs
from scipy.sparse.csgraph import maximum_bipartite_matching

from pyomo_cc.numerics import work
from pyomo_cc.numerics.linear_algebra import solve_kkt
from pyomo_cc.numerics.matrices import (
    Indices,
    Mask,
    Matrix,
    RowCache,
    Vector,
    dense,
    finite_part,
    is_dense,
    is_full,
    row_maxima,
    with_short_indices,
)
from pyomo_cc.numerics.tolerances import HUGE
from pyomo_cc.numerics.work import Work
from pyomo_cc.problem.problem import Problem

LEAST_PIVOT = 1e-10
"""A column counts as dependent on others if they leave it less than this share of its curvature."""
RIDGE = LEAST_PIVOT / 1000
"""The share by which a diagonal is raised, so that a factorisation survives dependent columns."""
# A penalty is this many times as stiff as the objective's curvature, or as the largest multiplier
# if that is less. A stiffer one would lose as many digits to rounding as it gained. The multiplier
# counts as at least the given share of the curvature.
_STIFFNESS, _LEAST_MULTIPLIER = 1e5, 1e-4
# A variable with a linear cost gets some curvature, so that it has a minimum. Its slope then
# changes by this share over the length of the point.
_ADDED_CURVATURE = 0.1


class Minimum(NamedTuple):
    """A point that minimises a surrogate on its support, with its value and its gradient."""

    value: float
    x: Vector
    free: Indices
    """The linearly independent variables that were optimised. The others are zero or at a bound."""
    slopes: Vector


@dataclass(frozen=True, eq=False)
class Surrogate:
    """The data of a surrogate problem, as the module's docstring states it."""

    hessian: RowCache
    diagonal: Vector
    gradient: Vector
    lower: Vector
    upper: Vector
    is_optional: Mask
    """Which variables count towards ``kappa`` when they are nonzero."""
    kappa: int
    norms: Vector
    """The square roots of the curvatures without the penalties. They make sizes comparable."""
    columns: Indices
    """The problem's variables that the surrogate's first variables stand for. The slacks follow."""
    rank: int
    """The Hessian's rank is at most this."""

    @property
    def size(self) -> int:
        """The number of variables, with the slacks."""
        return len(self.gradient)

    def minimum_over(self, chosen: Indices, spent: Work) -> Minimum:
        """Return the minimum over the ``chosen`` optional variables and all that are not optional.

        Among linearly dependent variables, the first are used. A variable that would pass a bound
        is fixed at it, so the result may be inexact where bounds bind. The work is added to
        ``spent``.
        """
        x = np.clip(0.0, self.lower, self.upper)
        free = np.concatenate([np.flatnonzero(~self.is_optional), chosen])
        while len(free):
            block = self.hessian.block(free, free)
            spent.add(work.dense_solve(len(free)))
            factor, is_independent = _factor(block)
            free, rank = free[is_independent], int(is_independent.sum())
            if not (rank and is_independent[:rank].all()):
                continue
            x[free] = 0.0
            held = np.flatnonzero(x)
            slopes = self.gradient[free] + x[held] @ self.hessian.block(held, free)
            wanted = -dpotrs(factor[:rank, :rank], slopes)[0]
            x[free] = np.clip(wanted, self.lower[free], self.upper[free])
            if (is_inside := x[free] == wanted).all():
                break
            free = free[is_inside]
        spent.add(work.dense_product(len(free), self.size))
        slopes = self.slopes(x)
        return Minimum(0.5 * float(x @ (slopes + self.gradient)), x, free, slopes)

    def slopes(self, x: Vector) -> Vector:
        """Return the gradient at ``x``."""
        nonzero = np.flatnonzero(x)
        return self.gradient + x[nonzero] @ self.hessian.rows(nonzero)

    def support(self, x: Vector) -> Indices:
        """Return the indices of the optional variables that are nonzero at ``x``."""
        return np.flatnonzero(self.is_optional & (x != 0))


def _factor(block: Vector) -> tuple[Vector, Mask]:
    """Return the Cholesky factor, and which columns are independent of those before them."""
    diagonal = block.diagonal().copy()
    block.flat[:: len(block) + 1] += RIDGE * diagonal + 1 / HUGE**2
    factor, failed_at = dpotrf(block.T, overwrite_a=True, clean=False)
    is_independent = (factor.diagonal() ** 2 > LEAST_PIVOT * diagonal) & (diagonal > 0)
    if failed_at:
        is_independent[failed_at - 1 :] = False
    return factor, is_independent


class _Elimination(NamedTuple):
    """The effect of eliminating variables: ``left @ right`` is subtracted from the Hessian."""

    left: Matrix
    right: Vector
    penalties: Vector
    """What the penalised constraints add to the Hessian's diagonal."""


def is_eliminated(problem: Problem) -> Mask:
    """Return which variables a surrogate eliminates: the unbounded ones that no limit counts.

    In a model with many states, those are eliminated even if they have bounds. Such bounds seldom
    bind, and the surrogate is then only a local approximation anyway.
    """
    is_free = ~problem.counted & np.isneginf(problem.lower) & np.isposinf(problem.upper)
    return is_free | (problem.is_state & problem.has_many_states)


def condensed(
    problem: Problem, columns: Indices, x: Vector, multipliers: Vector, kappa: int, spent: Work
) -> Surrogate | None:
    """Return the surrogate at ``x`` over these columns, or None if the elimination breaks down.

    At most ``kappa`` of the counted columns may be nonzero. The work is added to ``spent``,
    including that for the rows of the Hessian, which are computed later on demand.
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
    added = _ADDED_CURVATURE * np.abs(costs) * (diagonal == 0) / (np.abs(x).max(initial=0.0) or 1.0)
    curvatures = np.abs(diagonal + added)
    unit = float(curvatures[curvatures > 0].mean()) if curvatures.any() else 1.0

    # A penalised row is violated by its multiplier over its stiffness. So with small multipliers a
    # softer penalty will do, which leaves more digits for the objective.
    if largest := np.abs(multipliers * row_maxima(rows)).max(initial=0.0):
        unit = float(np.clip(largest, _LEAST_MULTIPLIER * unit, unit))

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
        result[own, indices[own]] += added[kept[indices[own]]]
        return result

    diagonal = np.r_[(diagonal + added)[kept], slacks] - np.einsum("ij,ij->j", coupling, right)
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
        len(functions.offsets) + len(functions.constants) + int(np.count_nonzero(added)),
    )


def _eliminate(hessian: Matrix, rows: Matrix, coupling: Vector, unit: float) -> _Elimination | None:
    """Eliminate variables by solving with their KKT matrix. Return None if that fails.

    ``hessian`` and ``rows`` cover the eliminated variables. ``coupling`` holds the KKT matrix's
    columns for those that stay. ``unit`` is the scale of the penalties.
    """
    count, of_rows = hessian.shape[0], coupling[hessian.shape[0] :]
    # A constraint holds exactly if it can be matched to an eliminated variable of its own. The
    # others are penalised.
    is_met = np.zeros(len(of_rows), dtype=bool)
    if count and len(of_rows):
        is_met = (
            maximum_bipartite_matching(with_short_indices(sp.csr_array(rows)), perm_type="column")
            >= 0
        )
    lengths = np.maximum(row_maxima(of_rows), row_maxima(rows))
    softness = np.where(lengths > 0, lengths, 1.0) ** 2 / (
        unit * np.where(is_met, HUGE, _STIFFNESS)
    )
    shift = np.r_[RIDGE * (np.abs(hessian.diagonal()) + unit), -softness]
    right = solve_kkt(hessian, rows, shift, coupling) if count else coupling / -softness[:, None]
    if right is None or not np.isfinite(right).all():
        return None
    right, left = np.ascontiguousarray(right), coupling.T
    left = left if is_full(left.size, np.count_nonzero(left)) else sp.csr_array(left)
    penalties = (1 / softness[~is_met]) @ of_rows[~is_met] ** 2
    return _Elimination(left, right, penalties)
