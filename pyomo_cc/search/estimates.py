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
import scipy.sparse as sp

from pyomo_cc.numerics import work
from pyomo_cc.numerics.linear_algebra import solve_kkt
from pyomo_cc.numerics.matrices import Indices, Vector, dense
from pyomo_cc.numerics.tolerances import ACCURACY, HUGE, RESOLUTION
from pyomo_cc.supports.candidate import Candidate
from pyomo_cc.supports.pricing import LocalModel
from pyomo_cc.supports.solver import SupportSolver

# The tables that one estimate fills stay in the cache, but always hold a few hundred variables.
_TABLE_CELLS, _FEWEST_RANKED = 400_000, 200
# Keeps the KKT matrix regular where rows or columns depend on each other.
_RIDGE = 10 * ACCURACY
# A variable that would rather stay out is ranked by the cost of coming in at this share: of the
# largest entry when it is added, and of the leaving one in a swap.
_FORCED_ADD, _FORCED_SWAP = 0.05, 0.25
# Without curvature, a variable enters at up to this many times the largest entry. It is lent this
# share of the typical one, lest it move far past the next vertex.
_LONGEST_ENTRY, _PADDING = 1e3, 0.3
_TINY = np.finfo(float).tiny


class Estimates(NamedTuple):
    leaving: Indices
    entering: Indices
    drop: Vector
    add: Vector
    swap: Vector
    """Leaving by entering."""


def estimate(
    subproblems: SupportSolver, current: Candidate, model: LocalModel, stiffness: float
) -> Estimates:
    """``stiffness`` is the penalty on leaving the active set, relative to the curvature.

    Under a stiff one, a move that releases an inequality looks too dear, and else too cheap.
    """
    problem, classes, x = subproblems.problem, subproblems.classes, current.x
    is_on = np.zeros(len(classes) + 1, dtype=bool)
    is_on[list(current.support)] = True
    on = np.flatnonzero(is_on[classes.class_of])
    entering = np.flatnonzero(~is_on[classes.class_of] & (classes.class_of >= 0))
    room_to_bound = np.zeros(len(x))
    values = x[current.columns]
    room_to_bound[current.columns] = np.minimum(values - current.lower, current.upper - values)
    others = current.columns[~problem.counted[current.columns]]
    others = others[room_to_bound[others] > 0]
    is_equality = problem.row_lower == problem.row_upper
    is_active = is_equality | (np.abs(current.multipliers) > _RIDGE)
    # The slopes already pay for a kink at zero.
    is_active[classes.epigraphs.resting_rows(x)] = False
    active = np.flatnonzero(is_active)

    room = max(_TABLE_CELLS // (1 + len(on) + len(others) + len(active)), _FEWEST_RANKED)
    if len(entering) > room:
        gains = model.gains(subproblems.lower, subproblems.upper)[entering]
        # Where no variable gains alone, the nearest to doing so are the best substitutes.
        ranks = np.where(gains > 0, -gains, np.abs(model.slopes[entering]))
        entering = np.sort(entering[np.argpartition(ranks, room)[:room]])
    leaving = on if len(on) <= room else _likeliest_to_leave(subproblems, x, on, entering, room)
    free = np.concatenate(
        [leaving, np.setdiff1d(on, leaving) if len(on) > room else on[:0], others]
    )
    reach = np.abs(x[leaving]).max(initial=0.0) or 1.0
    typical = np.abs(model.diagonal[leaving if len(leaving) else entering])
    slope = np.abs(model.slopes[entering]).mean() if len(entering) else 0.0
    unit = (typical.mean() if len(typical) else 0.0) or slope / reach or 1.0
    padding = np.where(model.diagonal == 0, _PADDING * unit * problem.counted, 0.0)
    padding += _RIDGE * np.abs(model.diagonal) + unit / HUGE
    at_bounds = stiffness * (np.abs(model.diagonal[free]) + padding[free])
    at_bounds *= room_to_bound[free] <= 0

    in_play = np.concatenate([free, entering])
    hessian, rows = model.hessian_block(free, in_play), model.rows[:, in_play][active]
    coupling = np.concatenate([dense(part[:, len(free) :]) for part in (hessian, rows)])
    hessian, rows = hessian[:, : len(free)], rows[:, : len(free)]
    give = np.where(is_equality[active], _RIDGE, 1 / stiffness) / unit
    give *= np.maximum(np.ravel((rows * rows).sum(axis=1)), RESOLUTION)
    right = np.concatenate([np.eye(len(coupling), len(leaving)), coupling], axis=1)
    solved = solve_kkt(hessian, rows, np.concatenate([padding[free] + at_bounds, -give]), right)
    solved = 0 * right if solved is None else solved  # the moves are then ranked by their slopes
    subproblems.work.add(work.move_estimates(*coupling.shape))

    count = len(leaving)
    firmness = 1 / np.maximum(np.abs(solved[:count, :count].diagonal()), 1 / (HUGE * unit))
    shares, values = solved[:count, count:], x[leaving]
    curvature = model.diagonal[entering] + padding[entering]
    curvature -= np.einsum("ij,ij->j", coupling, solved[:, count:])
    # The leaving variable is not kept at its bound; the other terms take that as given.
    drop = values * (0.5 * (firmness - at_bounds[:count]) * values - model.slopes[leaving])
    pull = shares * firmness[:, None]
    entry = _Entering(subproblems, entering, reach)
    add = entry.best_change(model.slopes[entering], curvature, _FORCED_ADD * reach)
    swap = drop[:, None] + entry.best_change(
        model.slopes[entering] - pull * values[:, None],
        curvature + pull * shares,
        _FORCED_SWAP * np.abs(values)[:, None],
    )
    if len(classes.priced):
        prices = _prices(subproblems, current, model)
        drop, add = drop - prices[leaving], add + prices[entering]
        swap += prices[entering] - prices[leaving, None]
    return Estimates(leaving, entering, drop, add, swap)


def by_slopes(
    subproblems: SupportSolver, current: Candidate, model: LocalModel, estimates: Estimates
) -> Estimates:
    """With each add at its first-order price, as its curvature may be that of a row it frees."""
    entering, reach = estimates.entering, np.abs(current.x[estimates.leaving]).max(initial=0.0)
    slopes = model.slopes[entering]
    steps = np.clip(
        -np.sign(slopes) * (reach or 1.0),
        subproblems.lower[entering],
        subproblems.upper[entering],
    )
    add = np.where(steps == 0, np.inf, slopes * steps / 2)
    return estimates._replace(add=add, swap=estimates.drop[:, None] + add)


def _prices(subproblems: SupportSolver, current: Candidate, model: LocalModel) -> Vector:
    """Per variable, its share of what its places cost in the limits whose kappa is a variable."""
    classes, columns = subproblems.classes, subproblems.problem.entries.count_columns
    of_limits = np.zeros(len(classes.kappa))
    is_full = current.x[columns] < classes.counts(current.support)[classes.priced] + 1
    of_limits[classes.priced] = np.maximum(model.slopes[columns], 0.0) * is_full
    lengths = [len(members) for members in classes.columns]
    of_switches = classes.incidence @ (of_limits @ classes.counting) / lengths
    return np.append(of_switches, 0.0)[classes.class_of]


def _likeliest_to_leave(
    subproblems: SupportSolver, x: Vector, on: Indices, entering: Indices, count: int
) -> Indices:
    """The variables of the smallest switches, of the limits that those entering need first."""
    classes = subproblems.classes
    limits = classes.incidence @ sp.csr_array(classes.counting.T)
    wanted = np.ravel(limits[classes.class_of[entering]].sum(axis=0))
    owners = classes.class_of[on]
    order = np.lexsort((classes.sizes(x)[owners], (limits @ wanted)[owners] == 0))
    return on[np.isin(owners, owners[order[:count]])]


class _Entering:
    def __init__(self, subproblems: SupportSolver, columns: Indices, reach: float) -> None:
        self._lower, self._upper = subproblems.lower[columns], subproblems.upper[columns]
        self._floor = subproblems.classes.floor[columns]
        self._reach = reach

    def best_change(self, slope: Vector, curvature: Vector, least: Vector | float) -> Vector:
        """The least of ``slope t + curvature t^2 / 2`` over the nonzero values that t may take."""
        step = -slope / np.maximum(
            curvature, np.abs(slope) / (_LONGEST_ENTRY * self._reach) + _TINY
        )
        if curvature.size and curvature.min() <= 0:
            step = np.where(curvature > 0, step, np.clip(step, -2 * self._reach, 2 * self._reach))
        if self._floor.any():
            step = np.copysign(np.maximum(np.abs(step), self._floor), step)
        step = np.minimum(np.maximum(step, self._lower), self._upper)
        forced = np.where(self._upper > 0, np.minimum(least, self._upper), -least)
        step = np.where(step == 0, forced, step)
        return step * (slope + 0.5 * curvature * step)
