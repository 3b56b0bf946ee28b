"""One Newton step on the perspective relaxation of a node, as a dense QP.

At given multipliers of the limits, the best value of the indicator of an entry with the square ``d
x^2`` is ``min(x / p, 1)``. The breakpoint ``p`` is ``sqrt(multiplier / d)``, clipped to the entry's
magnitude and its bound. So each open entry becomes two unknowns: a linear piece up to the
breakpoint, which counts in the limits, and a quadratic piece beyond it, which does not.
"""

from typing import NamedTuple

import daqp
import numpy as np

from pyomo_cc.numerics import work as cost
from pyomo_cc.numerics.matrices import Indices, Mask, Vector, dense, finite_part, totals
from pyomo_cc.numerics.tolerances import ACCURACY, HUGE, ROUNDING
from pyomo_cc.numerics.work import Work
from pyomo_cc.problem.indicators import Indicators
from pyomo_cc.problem.problem import Problem
from pyomo_cc.problem.propagator import OPEN, Domain, Propagator
from pyomo_cc.relaxations.perspective.expansion import Expansion
from pyomo_cc.relaxations.perspective.splitting import Split
from pyomo_cc.subsolvers.qp import QuadraticProgram, needed_rows

# A square with less than this share of a variable's curvature is not worth a piece of its own.
_NEGLIGIBLE = 1e-4
# An entry this far along its linear piece may well pass the end in the next step.
_NEAR_THE_END = 0.6
# Each member of a group gets at least this share of an even part of the group's multiplier.
_LEAST_SHARE = 0.01
# Chosen so that 0 / 0 in dual / d gives a breakpoint beyond any bound.
_NO_DUAL, _NO_SQUARE = 1e-150, 1e-300
# DAQP needs some curvature, so a variable without any gets this much, relative to its slope.
_DAMPING = 1e-7
# The damping of flat variables and of the others, and the width given to equalities. The second
# attempt is for singular Hessians and dependent rows, which DAQP takes for infeasibility.
_ATTEMPTS = (_DAMPING, ACCURACY, 0.0), (1e3 * _DAMPING, _DAMPING, 10 * ACCURACY)


class NodeIterate(NamedTuple):
    """The state of Newton's method at a node."""

    x: Vector
    targets: Vector
    """Each variable's best value if it were on. A variable at zero takes its sign from this."""
    working: Indices
    """The variables that a step may change."""
    weights: Vector
    """The objective's weight, which is zero in a search for feasibility, and the rows' multipliers.
    """
    duals: Vector
    """The multipliers of the limits."""


class _Pieces(NamedTuple):
    """The two pieces of each working variable. One that has no linear piece is all in ``first``."""

    ends: Vector
    """The breakpoint with its sign, or zero."""
    first: Vector
    """The present value of the linear piece."""
    squares: Vector
    """The squares that the perspective replaces, with a row for each split function."""
    counted: Vector
    """How much one unit of the linear piece adds to the count of a limit."""
    short: Mask
    """Whether the variable's bound leaves room for a quadratic piece."""
    beyond: Indices
    """The variables whose quadratic piece is likely to be needed."""


class _Counts(NamedTuple):
    """The limits as rows over the linear pieces, and slacks on those rows.

    A slack stands for the part of the count that longer linear pieces would free. Its curvature is
    that of the relaxation in the limit's multiplier, so that the multipliers take a Newton step
    too.
    """

    limits: Indices
    rows: Vector
    lower: Vector
    upper: Vector
    slack_columns: Vector
    slack_costs: Vector
    """The slope of each split function in each slack."""
    slack_curvatures: Vector
    slack_lower: Vector


def _cut_into_pieces(
    indicators: Indicators, domain: Domain, split: Split, iterate: NodeIterate, diagonal: Vector
) -> _Pieces:
    """Place the breakpoints for the iterate's duals, given the diagonal of the Lagrangian's
    Hessian.
    """
    working = iterate.working
    owner, x, targets = indicators.owner[working], iterate.x[working], iterate.targets[working]
    squares = split.diagonals.take(working, 1)
    square = iterate.weights[split.rows] @ squares
    curved = square > _NEGLIGIBLE * diagonal
    upper = domain.on_upper[working]
    negative = (np.where(x == 0, targets, x) < 0) | (upper <= 0)
    reach = np.where(negative, -domain.on_lower[working], upper)
    share: Vector | float = 1.0
    if indicators.has_groups:
        share = _shares(owner, x * x * np.where(curved, square, 1.0), indicators.count)
    dual = (iterate.duals @ indicators.counting)[owner] * share
    ends = np.sqrt(np.maximum(dual + _NO_DUAL, 0.0) / (square * curved + _NO_SQUARE))
    ends = np.minimum(np.maximum(ends, indicators.owned_floor[working]), reach)
    linear = (domain.states[owner] == OPEN) & (ends > ROUNDING) & (ends < HUGE)
    ends *= linear
    short, signed, sizes = linear & (ends < reach), np.where(negative, -ends, ends), np.abs(x)
    near = (sizes > _NEAR_THE_END * ends) | (np.abs(targets) * _NEAR_THE_END > ends)
    return _Pieces(
        signed,
        np.where(linear & (sizes > ends), signed, x),
        squares * (linear & curved),
        # A flat piece that could be longer at no cost would overstate the count.
        np.where(linear & (curved | ~short), share / signed, 0.0),
        short,
        (short & near).nonzero()[0],
    )


def _shares(owner: Indices, sizes: Vector, count: int) -> Vector:
    """Divide a group's multiplier in proportion to its members' squares, as is exact at the
    optimum.
    """
    mean = totals(owner, sizes, count)[owner] / np.bincount(owner, minlength=count)[owner]
    sizes = np.where(mean > 0, sizes + _LEAST_SHARE * mean, 1.0)
    return sizes / totals(owner, sizes, count)[owner]


def _count_rows(
    propagator: Propagator, domain: Domain, split: Split, iterate: NodeIterate, pieces: _Pieces
) -> _Counts:
    """Write the limits that can bind as rows over the changes in the linear pieces."""
    indicators = propagator.indicators
    ends, first, squares, counted, short, _ = pieces
    owner, limits = indicators.owner[iterate.working], domain.binding.nonzero()[0]
    counting, upper = dense(indicators.counting[:, owner]), domain.remaining[limits]
    # A variable kappa gives its limit a second row, which keeps the count below that variable.
    variable, positions = (indicators.entries.count_columns[:, None] == iterate.working).nonzero()
    variable = indicators.entries.variable[variable]
    limits = np.concatenate([limits, variable])
    upper = np.concatenate([upper, (domain.remaining - domain.kappa)[variable]])
    binding = counting[limits]
    rows, lower = binding * counted, np.full(len(limits), -np.inf)
    rows[len(limits) - len(variable) + np.arange(len(variable)), positions] -= 1.0

    movable, kinds = short & binding.any(axis=0) & (counted != 0), indicators.kind[owner]
    among = (kinds == np.bincount(kinds[movable]).nonzero()[0][:, None]) & movable
    columns, costs = np.zeros((len(limits), 0)), np.zeros((len(squares), 0))
    curvatures = slack_lower = np.zeros(0)
    if len(among):
        some, taken, weights = among.argmax(axis=1), counted * first, iterate.weights[split.rows]
        # This gives the multiplier at which each breakpoint starts to move. For one that is held at
        # a magnitude, that is above the present multiplier.
        moving = squares * (ends / np.where(movable, counted, np.inf))
        duals = np.where(among, weights @ moving, np.inf).min(axis=1)
        is_held = duals > (iterate.duals @ counting[:, some]) / (1 - _LEAST_SHARE)
        by_row = moving @ (taken + _LEAST_SHARE)
        columns, costs = -binding[:, some], (by_row / (weights @ by_row))[:, None] * duals
        curvatures = 2 * duals / np.maximum(among @ (taken * (first != ends)), 1.0)
        slack_lower = np.where(is_held, 0.0, -np.inf)

    if len(wanting := (domain.needs > 0).nonzero()[0]):
        # Only a piece that ends at its magnitude limits how large its indicator can be.
        at_floor = (np.abs(ends) == indicators.owned_floor[iterate.working]) & (ends != 0)
        is_free = ~propagator.is_semicontinuous
        is_free[owner[~at_floor]] = True
        needs = domain.needs - indicators.counting @ (is_free & (domain.states == OPEN))
        wanting = wanting[needs[wanting] > 0]
        shares = np.where(is_free[owner], 0.0, 1 / ends)
        limits, rows = np.r_[limits, wanting], np.vstack([rows, counting[wanting] * shares])
        lower, upper = np.r_[lower, needs[wanting]], np.r_[upper, np.full(len(wanting), np.inf)]
        columns = np.vstack([columns, np.zeros((len(wanting), columns.shape[1]))])
    used = rows @ first
    return _Counts(
        limits, rows, lower - used, upper - used, columns, costs, curvatures, slack_lower
    )


class NodeStep(NamedTuple):
    """The point and the multipliers after a Newton step, with the fields of `NodeIterate`."""

    x: Vector
    weights: Vector
    duals: Vector
    estimate: float
    """The predicted optimum over the working set, of the relaxation or of the squared violation."""
    decrease: float
    """The step's curvature in the QP. The descent along the step is at least this large."""
    bending: float
    """The step's curvature in the Lagrangian."""
    of_norms: Vector | None = None
    """The multipliers of the cones, if the step took all norms exactly and needs no line search."""


class _Model(NamedTuple):
    """The QP of a step. Its unknowns are the changes in the first and second pieces, and the
    slacks.
    """

    qp: QuadraticProgram
    value: float
    """The objective before the step."""
    scales: Vector
    """The curvature that is typical of each unknown, or zero."""


class DenseStep:
    """Takes Newton steps with a dense active-set solver, which pays on small working sets."""

    def __init__(self, problem: Problem, propagator: Propagator, work: Work) -> None:
        self._problem, self._propagator, self._work = problem, propagator, work

    def step(
        self, point: Expansion, domain: Domain, split: Split, iterate: NodeIterate
    ) -> NodeStep | None:
        """Return the step over the iterate's working set, or None if the QP has no solution."""
        working, count, size = iterate.working, self._problem.row_count, len(iterate.working)
        hessian = dense(point.hessian(iterate.weights, working))
        if not np.isfinite(hessian.diagonal()).all():
            hessian = finite_part(hessian)
        pieces = _cut_into_pieces(
            self._propagator.indicators, domain, split, iterate, hessian.diagonal()
        )
        counts = _count_rows(self._propagator, domain, split, iterate, pieces)
        while True:
            model = self._model(point, domain, split, iterate, hessian, pieces, counts)
            if not (used := needed_rows(model.qp)).all():
                model = model._replace(qp=model.qp.with_rows(used))
            qp, value, scales = model if iterate.weights[0] else _elastic(model)
            self._work.add(cost.node_step(len(point.x), len(scales), len(qp.rows)))
            if solved := _solve(qp, scales):
                break
            if len(pieces.beyond) == np.count_nonzero(pieces.short):
                return None
            pieces = pieces._replace(beyond=pieces.short.nonzero()[0])
        change, multipliers = solved[0], np.zeros(len(used))
        multipliers[used] = solved[1]
        before, direction = point.x[working], change[:size].copy()
        direction[pieces.beyond] += change[size : size + len(pieces.beyond)]
        x, after = point.x.copy(), before + direction
        x[working] = np.where(np.abs(after) < ROUNDING * np.abs(before), 0.0, after)
        decrease = float(change @ qp.hessian @ change)
        estimate = value + float(qp.gradient @ change) + decrease / 2
        return NodeStep(
            x,
            np.concatenate([iterate.weights[:1], multipliers[:count]]),
            totals(counts.limits, multipliers[count:], len(iterate.duals)),
            estimate if iterate.weights[0] else decrease,
            decrease,
            float(direction @ hessian @ direction),
        )

    def _model(
        self,
        point: Expansion,
        domain: Domain,
        split: Split,
        iterate: NodeIterate,
        hessian: Vector,
        pieces: _Pieces,
        counts: _Counts,
    ) -> _Model:
        """Build the QP of one Newton step. Its rows are the problem's constraints, and then the
        limits.

        Its unknowns are the linear and quadratic ``pieces`` into which the perspective of each
        variable is split.
        """
        problem, working, weights = self._problem, iterate.working, iterate.weights
        ends, first, squares, _, _, beyond = pieces
        x, size, count = point.x[working], len(working), len(weights)
        last = size + len(beyond)
        total = last + len(counts.slack_lower)
        source, second = np.concatenate([np.arange(size), beyond]), np.arange(size, last)

        # The perspective adds d (end - first) (first + 2 second) to a function.
        left, values = squares * (ends - first), point.values.copy()
        values[split.rows] += left @ first
        rows = np.zeros((count + len(counts.limits), total))
        rows[:count, :last] = dense(point.jacobian[:, working[source]])
        added = squares * (ends - 2 * x), 2 * left.take(beyond, 1), counts.slack_costs
        rows[split.rows] += np.concatenate(added, axis=1)
        rows[count:, :size], rows[count:, last:] = counts.rows, counts.slack_columns

        matrix, square = np.zeros((total, total)), 2 * (weights[split.rows] @ squares)
        matrix[:last, :last] = hessian.take(source, 0).take(source, 1)
        diagonal = matrix.reshape(-1)[:: total + 1]
        diagonal[last:] = counts.slack_curvatures
        slopes = np.abs(weights) @ np.abs(rows[:count])
        scales = np.where(diagonal > _DAMPING * slopes, diagonal, slopes)
        diagonal[:size] -= square
        matrix[beyond, second] = matrix[second, beyond] = diagonal[beyond]

        lower, upper, linear = domain.lower[working], domain.upper[working], ends != 0
        room, further = (np.where(ends < 0, lower, upper) - ends)[beyond], (x - first)[beyond]
        lowest = np.where(linear, np.minimum(ends, 0.0), lower) - first
        highest = np.where(linear, np.maximum(ends, 0.0), upper) - first
        endless = np.full(total - last, np.inf)
        qp = QuadraticProgram(
            matrix,
            weights[0] * rows[0],
            rows[1:],
            np.concatenate([problem.row_lower - values[1:], counts.lower]),
            np.concatenate([problem.row_upper - values[1:], counts.upper]),
            np.concatenate([lowest, np.minimum(room, 0.0) - further, counts.slack_lower]),
            np.concatenate([highest, np.maximum(room, 0.0) - further, endless]),
        )
        return _Model(qp, weights[0] * values[0], scales)


def _elastic(model: _Model) -> _Model:
    """Return the QP that lets every row be violated, at the cost of half the squared violation."""
    qp = model.qp
    count, size = qp.rows.shape
    hessian, free = np.eye(size + count), np.full(count, np.inf)
    hessian[:size, :size] = qp.hessian
    elastic = qp._replace(
        hessian=hessian,
        gradient=np.zeros(size + count),
        rows=np.hstack([qp.rows, -np.eye(count)]),
        lower=np.r_[qp.lower, -free],
        upper=np.r_[qp.upper, free],
    )
    return _Model(elastic, 0.0, np.r_[model.scales + (qp.rows**2).sum(axis=0), np.ones(count)])


def _solve(qp: QuadraticProgram, scales: Vector) -> tuple[Vector, Vector] | None:
    """Return the QP's solution, exactly on its active bounds, and row multipliers, or None."""
    size, known = len(scales), scales[scales > 0]
    if not size:
        is_feasible = (qp.row_lower <= ACCURACY).all() and (qp.row_upper >= -ACCURACY).all()
        return (np.zeros(0), np.zeros(len(qp.rows))) if is_feasible else None
    # DAQP's tolerances are absolute. A flat variable gets at least the typical damping.
    typical = np.exp(np.log(known).sum() / max(len(known), 1))
    flat = qp.hessian.diagonal() <= _DAMPING * scales
    units = np.sqrt(typical / np.where(flat, np.maximum(scales, typical), scales))
    hessian = qp.hessian * units * (units / typical)[:, None]
    gradient, rows = qp.gradient * units / typical, qp.rows * units
    upper = np.concatenate([qp.upper / units, qp.row_upper])
    lower = np.concatenate([qp.lower / units, qp.row_lower])
    for of_flat, of_others, room in _ATTEMPTS:
        hessian.reshape(-1)[:: size + 1] += np.where(flat, of_flat, of_others)
        if room:
            lower[size:], upper[size:] = qp.row_lower - room, qp.row_upper + room
        change, value, flag, details = daqp.solve(
            hessian, gradient, rows, upper, lower, primal_tol=ACCURACY, eps_prox=0, eq_reduction=-1
        )
        if flag > 0 and np.isfinite(value):
            pulls = details["lam"][:size]
            change = np.where(pulls < 0, qp.lower, np.where(pulls > 0, qp.upper, change * units))
            return change, details["lam"][size:] * typical
    return None
