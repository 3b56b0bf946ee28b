"""What each add, drop and swap of variables would do to the objective, all at once.

The estimate minimises the second-order model of the Lagrangian over the free variables, keeping
the active constraints. With ``K`` their KKT matrix, ``k_j`` the column that an entering variable
would add to it, ``w = inv(K) k_j`` and ``r_j`` the slope of the Lagrangian, bringing ``j`` in at
``t`` while ``i`` goes to zero changes the objective by::

    r_j t + (H_jj - k_j'w) t^2 / 2 + (x_i - w_i t)^2 / (2 inv(K)_ii)

This is exact for a QP whose active set stays the same, and treats defined variables and
epigraphs like any other free variable.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg

from pyomo_cc.algorithms.supports.pricing import LocalModel
from pyomo_cc.algorithms.supports.restriction import Candidate, Restrictions
from pyomo_cc.numerics.matrices import Indices, Matrix, Vector, dense
from pyomo_cc.problem.problem import Problem

_LARGEST_DENSE_KKT = 600
_TABLE_CELLS = 400_000


class Estimates(NamedTuple):
    leaving: Indices
    entering: Indices
    drop: Vector
    add: Vector
    swap: Vector
    """Leaving by entering."""


class ActiveSetPenalty(NamedTuple):
    """How firmly the model holds the active set, relative to the curvature.

    Held firmly, an inequality makes a move look too dear if it would release it; held loosely,
    too cheap. With ``smoothed``, every inequality pushes back, the harder the nearer it is: many
    of them together, like the scenarios of a CVaR, then give the curvature that none has alone.
    """

    stiffness: float
    padding: float = 0.3
    """The curvature lent to a variable that has none, lest it move far past the next vertex."""
    smoothed: bool = False


def estimate(
    restrictions: Restrictions, current: Candidate, model: LocalModel, penalty: ActiveSetPenalty
) -> Estimates:
    problem, switches, x = restrictions.problem, restrictions.switches, current.x
    is_on = np.zeros(len(switches) + 1, dtype=bool)
    is_on[list(current.support)] = True
    leaving = np.flatnonzero(is_on[switches.switch_of])
    entering = np.flatnonzero(~is_on[switches.switch_of] & (switches.switch_of >= 0))
    room_to_bound = np.zeros(len(x))
    values = x[current.columns]
    room_to_bound[current.columns] = np.minimum(values - current.lower, current.upper - values)
    others = current.columns[~problem.counted[current.columns]]
    others = others[(room_to_bound[others] > 0) | penalty.smoothed]
    free = np.concatenate([leaving, others])
    is_equality = problem.row_lower == problem.row_upper
    active = np.flatnonzero(is_equality | (np.abs(current.multipliers) > 1e-9) | penalty.smoothed)

    room = max(_TABLE_CELLS // (1 + len(free) + len(active)), 200)
    if len(entering) > room:
        gains = model.gains(restrictions.lower, restrictions.upper)[entering]
        # Where no variable gains alone, the nearest to doing so are the best substitutes.
        entering = np.sort(entering[np.lexsort((np.abs(model.slopes[entering]), -gains))[:room]])
    reach = np.abs(x[leaving]).max(initial=0.0) or 1.0
    typical = np.abs(model.diagonal[leaving if len(leaving) else entering])
    slope = np.abs(model.slopes[entering]).mean() if len(entering) else 0.0
    unit = (typical.mean() if len(typical) else 0.0) or slope / reach or 1.0
    padding = np.where(model.diagonal == 0, penalty.padding * unit * problem.counted, 0.0)
    padding += 1e-9 * np.abs(model.diagonal) + 1e-12 * unit
    holding = penalty.stiffness * (np.abs(model.diagonal[free]) + padding[free])
    holding *= room_to_bound[free] <= 0

    hessian, rows = model.hessian_rows(free), model.rows[active]
    coupling = np.concatenate([dense(hessian[:, entering]), dense(rows[:, entering])])
    rows = rows[:, free]
    give = np.where(is_equality[active], 1e-9, 1 / penalty.stiffness) / unit
    give *= np.maximum(np.ravel((rows * rows).sum(axis=1)), 1e-6)
    if penalty.smoothed:
        holding[len(leaving) :], give = _smoothed(
            problem, current, room_to_bound[others], model.slopes[others], give
        )
    solved = _solve_kkt(
        hessian[:, free],
        rows,
        np.concatenate([padding[free] + holding, -give]),
        np.concatenate([np.eye(len(coupling), len(leaving)), coupling], axis=1),
    )
    restrictions.work += 250 + coupling.size * (1 / 40 + min(len(coupling), 600) / 8000)

    count = len(leaving)
    firmness = 1 / np.maximum(np.abs(solved[:count, :count].diagonal()), 1e-12 / unit)
    shares, held = solved[:count, count:], x[leaving]
    curvature = model.diagonal[entering] + padding[entering]
    curvature -= np.einsum("ij,ij->j", coupling, solved[:, count:])
    # The leaving variable is not held at its bound; the other terms take that as given.
    drop = held * (0.5 * (firmness - holding[:count]) * held - model.slopes[leaving])
    pull = shares * firmness[:, None]
    entry = _Entering(restrictions, entering, reach)
    add = entry.best_change(model.slopes[entering], curvature, 0.05 * reach)
    swap = drop[:, None] + entry.best_change(
        model.slopes[entering] - pull * held[:, None],
        curvature + pull * shares,
        0.25 * np.abs(held)[:, None],
    )
    return Estimates(leaving, entering, drop, add, swap)


def _smoothed(
    problem: Problem, current: Candidate, room: Vector, bound_prices: Vector, give: Vector
) -> tuple[Vector, Vector]:
    """The stiffness of each bound and the give of each row: a kernel over their distances."""
    rows = problem.functions.at(current.x).values[1:]
    slack = np.maximum(np.minimum(rows - problem.row_lower, problem.row_upper - rows), 0.0)
    inequality = problem.row_lower != problem.row_upper

    def stiffness(distances: Vector, prices: Vector, among: Vector) -> Vector:
        apart = among[(among > 1e-9) & (among < np.inf)]
        paid = np.abs(prices[np.abs(prices) > 1e-9])
        width = 0.2 * np.median(apart) if len(apart) else 1.0
        return 0.5 * (np.median(paid) if len(paid) else 0.0) * width / (distances + width) ** 2

    of_rows = stiffness(slack, current.multipliers[inequality], slack[inequality])
    return stiffness(room, bound_prices, room), np.where(inequality, 1 / (of_rows + 1e-12), give)


class _Entering:
    def __init__(self, restrictions: Restrictions, columns: Indices, reach: float) -> None:
        self._lower, self._upper = restrictions.lower[columns], restrictions.upper[columns]
        self._floor = restrictions.switches.floor[columns]
        self._reach = reach

    def best_change(self, slope: Vector, curvature: Vector, least: Vector | float) -> Vector:
        """The least of ``slope t + curvature t^2 / 2`` over the nonzero values that t may take."""
        step = -slope / np.maximum(curvature, np.abs(slope) / (1e3 * self._reach) + 1e-300)
        if curvature.size and curvature.min() <= 0:
            step = np.where(curvature > 0, step, np.clip(step, -2 * self._reach, 2 * self._reach))
        if self._floor.any():
            step = np.copysign(np.maximum(np.abs(step), self._floor), step)
        step = np.minimum(np.maximum(step, self._lower), self._upper)
        # A variable that would rather stay out is ranked by the cost of coming in anyway.
        forced = np.where(self._upper > 0, np.minimum(least, self._upper), -least)
        step = np.where(step == 0, forced, step)
        return step * (slope + 0.5 * curvature * step)


def _solve_kkt(hessian: Matrix, rows: Matrix, shift: Vector, right: Vector) -> Vector:
    size, free = len(shift), hessian.shape[0]
    if size > _LARGEST_DENSE_KKT:
        blocks = [[sp.csc_array(hessian), sp.csc_array(rows.T)], [sp.csc_array(rows), None]]
        matrix = sp.csc_array(sp.bmat(blocks) + sp.diags(shift))
        try:
            return scipy.sparse.linalg.splu(matrix).solve(right)
        except RuntimeError:  # exactly singular; the moves are then ranked by their slopes
            return np.zeros_like(right)
    if not size:
        return right
    matrix = np.zeros((size, size))
    matrix[:free, :free], matrix[free:, :free] = dense(hessian), dense(rows)
    matrix[:free, free:] = matrix[free:, :free].T
    matrix.flat[:: size + 1] += shift
    factor, pivots, singular = scipy.linalg.lapack.dgetrf(matrix)
    if singular:
        return np.zeros_like(right)
    return scipy.linalg.lapack.dgetri(factor, pivots)[0] @ right
