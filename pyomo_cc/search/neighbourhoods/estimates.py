"""Estimates how each add, drop and swap of variables would change the objective, all at once.

The estimate minimises the second-order model of the Lagrangian over the free variables, keeping
the active constraints. With ``K`` their KKT matrix, ``k_j`` the column that an entering variable
would add to it, ``w = inv(K) k_j`` and ``r_j`` the slope of the Lagrangian, bringing ``j`` in at
``t`` while ``i`` goes to zero changes the objective by::

    r_j t + (H_jj - k_j'w) t^2 / 2 + (x_i - w_i t)^2 / (2 inv(K)_ii)

This is exact for a QP whose active set stays the same, and treats defined variables and
epigraphs like any other free variable. For groups, ``i`` and ``j`` are sets of variables, and the
same formula holds with blocks of these matrices.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_cc.numerics import work
from pyomo_cc.numerics.linear_algebra import solve_kkt
from pyomo_cc.numerics.matrices import Indices, Mask, Matrix, Vector, dense, finite_part
from pyomo_cc.numerics.tolerances import ACCURACY, HUGE, RESOLUTION
from pyomo_cc.supports.candidate import Candidate
from pyomo_cc.supports.solver import SupportSolver

# Where derivatives do not exist, they are taken a step inside the bounds. The step is this length
# divided by the number of such variables, or by the second constant if that is more.
_INWARD_STEP, _FEW = 0.1, 10
# A variable without curvature is treated as if it had this share of the mean curvature.
_LEAST_CURVATURE = 1e-3
# The tables of one estimate are limited to this size, so that they fit in the processor's cache.
# But at least so many variables are always ranked.
_TABLE_CELLS, _FEWEST_RANKED = 400_000, 200
# This keeps the KKT matrix regular where rows or columns depend on each other.
_RIDGE = 10 * ACCURACY
# A variable whose best value is zero is ranked by the cost of entering at a fixed size. That is
# this share of the largest entry for an add, and of the leaving entry for a swap.
_FORCED_ADD, _FORCED_SWAP = 0.05, 0.25
# A variable without curvature enters at up to this many times the largest entry. It is also given
# this share of the typical curvature, so that it does not move far past the next vertex.
_LONGEST_ENTRY, _PADDING = 1e3, 0.3
_TINY = np.finfo(float).tiny
# Estimates from function values try so many entering variables, and then so many pairs.
_EVALUATED_ADDS, _EVALUATED_SWAPS = 100, 150
# The Hessians of groups are cut from blocks of about this many variables.
_BLOCK = 100
# The values of an entering group are brought within its bounds by so many sweeps over its members.
_SWEEPS = 3


class LocalModel:
    """The first and second derivatives of the Lagrangian at a point, over all variables.

    ``slopes`` is its gradient, and ``diagonal`` the diagonal of its Hessian. ``rows`` is the
    Jacobian of the constraints.
    """

    def __init__(self, subproblems: SupportSolver, x: Vector, multipliers: Vector) -> None:
        self._quadratic = quadratic = subproblems.quadratic
        self.is_exact = True
        """False if some derivatives do not exist at the point, and were taken next to it."""
        if quadratic:
            self.rows, self.diagonal = quadratic.rows, quadratic.diagonal
            self._hessian = quadratic.hessian
            slopes = quadratic.slopes(x) + multipliers @ self.rows
        else:
            slopes = self._differentiate(subproblems, x, np.concatenate([[1.0], multipliers]))
        epigraphs = subproblems.classes.epigraphs
        self.multipliers, self.slopes = epigraphs.balanced(x, multipliers, slopes)

    def _differentiate(self, subproblems: SupportSolver, x: Vector, weights: Vector) -> Vector:
        """Store the Hessian and the Jacobian of a general problem, and return the gradient."""
        problem, functions = subproblems.problem, subproblems.problem.functions
        point = functions.at(x)
        self._hessian = point.hessian(weights)
        self.diagonal = self._hessian.diagonal()
        if (undefined := np.isnan(self.diagonal + weights @ point.jacobian)).any():
            self.is_exact = False
            # Functions such as sqrt(x) have derivatives a little way inside the bounds.
            inward = (
                np.where(x < problem.upper, 1.0, -1.0) * _INWARD_STEP / max(undefined.sum(), _FEW)
            )
            point = functions.at(problem.clip(x + inward * undefined))
            self._hessian = point.hessian(weights)
            self.diagonal = finite_part(self._hessian.diagonal())
        self.rows = finite_part(point.jacobian[1:])
        subproblems.work.add(work.pricing(functions.forms.size))
        return finite_part(weights @ point.jacobian)

    def hessian_block(self, rows: Indices, columns: Indices) -> Matrix:
        """Return these rows and columns of the Hessian of the Lagrangian."""
        if self._quadratic:
            return self._quadratic.hessian_block(rows, columns)
        return finite_part(self._hessian.block(rows, columns))

    def hessians_of(self, groups: Indices) -> Vector:
        """Return the block of the Hessian for the variables in each row of ``groups``."""
        width, blocks = groups.shape[1], []
        if width == 1:
            return self.diagonal[groups][:, :, None]
        for some in np.array_split(groups, min(-(-groups.size // _BLOCK), len(groups))):
            columns, own = some.ravel(), np.arange(len(some))
            block = finite_part(dense(self._hessian.block(columns, columns)))
            blocks.append(block.reshape(len(some), width, len(some), width)[own, :, own])
        return np.concatenate(blocks)

    def gains(self, lower: Vector, upper: Vector) -> Vector:
        """Return, for each variable at zero, how far moving it alone would lower the Lagrangian.

        The estimate is of second order, and keeps the variable within these bounds.
        """
        typical = np.abs(self.diagonal).sum() / max(len(self.diagonal), 1)
        curvature = np.maximum(self.diagonal, _LEAST_CURVATURE * typical + 10 * ACCURACY)
        step = np.clip(-self.slopes / curvature, lower, upper)
        return -step * (self.slopes + 0.5 * curvature * step)


class Factors(NamedTuple):
    """The parts of the formula above, from which the moves of whole groups are estimated."""

    inverse: Vector
    """The block of ``inv(K)`` for the leaving variables."""
    columns: Vector
    """``k_j`` for each entering variable."""
    solved: Vector
    """``w`` for each entering variable. The leaving variables have the first rows."""
    padding: Vector
    """What is added to ``H_jj``, to keep it positive."""
    leaving_terms: Vector
    entering_terms: Vector
    """What each variable adds to the estimate by itself, such as the price of being counted."""


class Estimates(NamedTuple):
    """The estimated change of the objective for each move of single variables."""

    leaving: Indices
    """The variables that may leave the support. ``drop`` has a value for each."""
    entering: Indices
    """The variables that may enter it. ``add`` has a value for each."""
    drop: Vector
    add: Vector
    swap: Vector
    """A table with a row for each leaving variable, and a column for each entering one."""
    factors: Factors | None = None
    """None unless the estimates are those of the formula above, with positive curvature."""


def estimate(
    subproblems: SupportSolver, current: Candidate, model: LocalModel, stiffness: float
) -> Estimates:
    """Return the second-order estimates for the adds, drops and swaps at the current point.

    ``stiffness`` is the penalty for leaving an active inequality or bound, relative to the
    curvature. A high one overestimates the cost of moves that release an inequality, and a low one
    underestimates it. On a large problem, only the most promising variables are covered.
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
    # The slopes already include the effect of a kink at zero.
    is_active[classes.epigraphs.resting_rows(x)] = False
    active = np.flatnonzero(is_active)

    room = max(_TABLE_CELLS // (1 + len(on) + len(others) + len(active)), _FEWEST_RANKED)
    if len(entering) > room:
        gains = model.gains(subproblems.lower, subproblems.upper)[entering]
        # Variables that gain nothing alone are ranked by how near they come to gaining.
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
    softness = np.where(is_equality[active], _RIDGE, 1 / stiffness) / unit
    softness *= np.maximum(np.ravel((rows * rows).sum(axis=1)), RESOLUTION)
    right = np.concatenate([np.eye(len(coupling), len(leaving)), coupling], axis=1)
    solved = solve_kkt(hessian, rows, np.concatenate([padding[free] + at_bounds, -softness]), right)
    solved = 0 * right if solved is None else solved  # the moves are then ranked by their slopes
    subproblems.work.add(work.move_estimates(*coupling.shape))

    count = len(leaving)
    drop_curvature = 1 / np.maximum(np.abs(solved[:count, :count].diagonal()), 1 / (HUGE * unit))
    shares, values = solved[:count, count:], x[leaving]
    curvature = model.diagonal[entering] + padding[entering]
    curvature -= np.einsum("ij,ij->j", coupling, solved[:, count:])
    costs = np.zeros(len(x))
    if len(classes.variable_limits):
        costs = _costs_of_counting(subproblems, current, model)
    # The leaving variable must not be charged for moving off its bound.
    own = -values * (0.5 * at_bounds[:count] * values + model.slopes[leaving]) - costs[leaving]
    drop = own + 0.5 * drop_curvature * values * values
    cross_terms = shares * drop_curvature[:, None]
    entry = _Entering(subproblems, entering, reach)
    add = entry.best_change(model.slopes[entering], curvature, _FORCED_ADD * reach)
    swap = drop[:, None] + entry.best_change(
        model.slopes[entering] - cross_terms * values[:, None],
        curvature + cross_terms * shares,
        _FORCED_SWAP * np.abs(values)[:, None],
    )
    factors = None
    if classes.has_groups and (model.diagonal[np.r_[leaving, entering]] > 0).all():
        parts = solved[:count, :count], coupling, solved[:, count:], padding[entering]
        factors = Factors(*parts, own, costs[entering])
    add, swap = add + costs[entering], swap + costs[entering]
    return Estimates(leaving, entering, drop, add, swap, factors)


def of_groups(
    subproblems: SupportSolver,
    current: Candidate,
    model: LocalModel,
    estimates: Estimates,
    exits: list[Indices],
) -> Vector:
    """Return the estimates for dropping each of these sets of variables while a class enters.

    The sets are positions in ``estimates.leaving``, and may be empty. The table has a column for
    each entering class, in their order, and a last one for adding nothing.
    """
    factors, owners = estimates.factors, subproblems.classes.class_of[estimates.entering]
    assert factors
    order, x = np.argsort(owners, kind="stable"), current.x[estimates.leaving]
    _, starts, widths = np.unique(owners[order], return_index=True, return_counts=True)
    stiffnesses = [np.linalg.pinv(factors.inverse[np.ix_(out, out)]) for out in exits]
    drops = np.array([factors.leaving_terms[out].sum() for out in exits])
    drops += [x[out] @ own @ x[out] / 2 for out, own in zip(exits, stiffnesses, strict=True)]
    table = np.zeros((len(exits), len(starts) + 1))
    for width in np.unique(widths).tolist():
        places = order[starts[widths == width, None] + np.arange(width)]
        groups = estimates.entering[places]
        solved = factors.solved[:, places].transpose(1, 0, 2)
        curvature = model.hessians_of(groups) + factors.padding[places, None] * np.eye(width)
        curvature -= factors.columns[:, places].transpose(1, 2, 0) @ solved
        bounds = subproblems.lower[groups], subproblems.upper[groups]
        for row, (out, stiffness) in enumerate(zip(exits, stiffnesses, strict=True)):
            if width == 1 and len(out) == 1:
                table[row, :-1][widths == 1] = estimates.swap[out[0], places[:, 0]] - drops[row]
                continue
            pulls = (stiffness @ solved[:, out]).transpose(0, 2, 1)
            slopes = model.slopes[groups] - pulls @ x[out]
            least = _least_values(curvature + pulls @ solved[:, out], slopes, *bounds)
            table[row, :-1][widths == width] = least + factors.entering_terms[places].sum(axis=1)
    subproblems.work.add(work.group_estimates(len(exits), len(owners), widths.max(initial=0)))
    return table + drops[:, None]


def _least_values(hessians: Vector, slopes: Vector, lower: Vector, upper: Vector) -> Vector:
    """Return the minimum of each of these small quadratics, or a little more if a bound binds."""
    diagonals = np.maximum(np.einsum("gii->gi", hessians), _TINY)
    ridges = _RIDGE * diagonals[:, :, None] * np.eye(slopes.shape[1])
    try:
        free = -np.linalg.solve(hessians + ridges, slopes[:, :, None])[:, :, 0]
    except np.linalg.LinAlgError:
        free = 0 * slopes
    steps = np.clip(free, lower, upper)
    for j in [*range(slopes.shape[1])] * _SWEEPS * bool((steps != free).any()):
        slope = slopes[:, j] + np.einsum("gi,gi->g", hessians[:, j], steps)
        steps[:, j] = np.clip(steps[:, j] - slope / diagonals[:, j], lower[:, j], upper[:, j])
    values = np.einsum("gi,gi->g", steps, slopes + np.einsum("gij,gj->gi", hessians, steps) / 2)
    return np.fmin(values, 0.0)


def by_slopes(
    subproblems: SupportSolver, current: Candidate, model: LocalModel, estimates: Estimates
) -> Estimates:
    """Return the estimates with each add valued by its slope alone.

    The second-order estimate may charge an add for the curvature of a constraint that it releases.
    """
    entering, reach = estimates.entering, np.abs(current.x[estimates.leaving]).max(initial=0.0)
    slopes = model.slopes[entering]
    steps = np.clip(
        -np.sign(slopes) * (reach or 1.0),
        subproblems.lower[entering],
        subproblems.upper[entering],
    )
    add = np.where(steps == 0, np.inf, slopes * steps / 2)
    return estimates._replace(add=add, swap=estimates.drop[:, None] + add, factors=None)


def by_values(subproblems: SupportSolver, current: Candidate, estimates: Estimates) -> Estimates:
    """Return estimates from values of the Lagrangian, where its parabola is a poor guide.

    A term such as ``log(1 + 100 x)`` is far from quadratic over the length of an entry. Evaluating
    a move needs no solve, but lets no other variable adjust. ``estimates`` are the second-order
    ones, which choose the moves to evaluate.
    """
    functions, x, leaving = subproblems.problem.functions, current.x, estimates.leaving
    weights = np.r_[1.0, current.multipliers]
    here, evaluations = weights @ functions.at(x).values, 0

    def change(columns: list[int] | Indices, values: list[float]) -> float:
        nonlocal evaluations
        moved, evaluations = x.copy(), evaluations + 1
        moved[columns] = values
        return float(np.nan_to_num(weights @ functions.at(moved).values - here, nan=np.inf))

    entering = estimates.entering[
        np.sort(np.argsort(estimates.add, kind="stable")[:_EVALUATED_ADDS])
    ]
    size = np.median(np.abs(x[leaving])) if len(leaving) else 1.0
    lower, upper = subproblems.lower[entering], subproblems.upper[entering]
    steps, add = np.zeros(len(entering)), np.full(len(entering), np.inf)
    for trial in (np.clip(sign * size, lower, upper) for sign in (1, -1)):
        for at in np.flatnonzero(trial).tolist():
            if (value := change([entering[at]], [trial[at]])) < add[at]:
                steps[at], add[at] = trial[at], value
    drop: Vector = np.array([change([column], [0.0]) for column in leaving.tolist()])
    swap = drop[:, None] + add
    # Evaluate the best swaps, and for each good add the swap that the second-order model favours.
    synergy = estimates.swap - estimates.drop[:, None] - estimates.add
    synergy = synergy[:, np.isin(estimates.entering, entering)]
    half = _EVALUATED_SWAPS // 2
    chosen = np.argsort(swap, axis=None, kind="stable")[:half]
    if len(leaving):
        rivals = synergy.argmin(axis=0) * len(entering) + np.arange(len(entering))
        chosen = np.union1d(chosen, rivals[np.argsort(add, kind="stable")[:half]])
    for out, at in zip(*np.unravel_index(chosen, swap.shape), strict=True):
        swap[out, at] = change([leaving[out], entering[at]], [0.0, steps[at]])
    tapes = [len(stage.outer.tape.steps) for stage in functions.stages]
    subproblems.work.add(
        evaluations * work.values(functions.forms.size + functions.linear.size, tapes)
    )
    return Estimates(leaving, entering, drop, add, swap)


def costs_of_classes(
    subproblems: SupportSolver, model: LocalModel, is_full: Mask | bool = True
) -> Vector:
    """Return what each class costs by being counted in limits whose kappa is a variable.

    Only those of these limits count that are full, so that their kappa would have to rise.
    """
    classes, columns = subproblems.classes, subproblems.problem.entries.count_columns
    of_limits = np.zeros(len(classes.kappa))
    of_limits[classes.variable_limits] = np.maximum(model.slopes[columns], 0.0) * is_full
    return classes.incidence @ (of_limits @ classes.counting)


def _costs_of_counting(subproblems: SupportSolver, current: Candidate, model: LocalModel) -> Vector:
    """Return each variable's share of the cost of its class, at the current point."""
    classes, columns = subproblems.classes, subproblems.problem.entries.count_columns
    is_full = current.x[columns] < classes.counts(current.support)[classes.variable_limits] + 1
    lengths = [len(members) for members in classes.columns]
    return np.append(costs_of_classes(subproblems, model, is_full) / lengths, 0.0)[classes.class_of]


def _likeliest_to_leave(
    subproblems: SupportSolver, x: Vector, on: Indices, entering: Indices, count: int
) -> Indices:
    """Return the variables of about ``count`` of the support's smallest indicator classes.

    Classes that share a limit with an entering variable come first.
    """
    classes = subproblems.classes
    limits = classes.incidence @ sp.csr_array(classes.counting.T)
    wanted = np.ravel(limits[classes.class_of[entering]].sum(axis=0))
    owners = classes.class_of[on]
    order = np.lexsort((classes.sizes(x)[owners], (limits @ wanted)[owners] == 0))
    return on[np.isin(owners, owners[order[:count]])]


class _Entering:
    """The values that entering variables may take, given their bounds and minimum magnitudes."""

    def __init__(self, subproblems: SupportSolver, columns: Indices, reach: float) -> None:
        self._lower, self._upper = subproblems.lower[columns], subproblems.upper[columns]
        self._floor = subproblems.classes.floor[columns]
        self._reach = reach

    def best_change(self, slope: Vector, curvature: Vector, least: Vector | float) -> Vector:
        """Return the minimum of ``slope t + curvature t^2 / 2`` over the allowed nonzero ``t``.

        Where the best ``t`` would be zero, one of size ``least`` is used.
        """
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
