"""One Newton step on the perspective relaxation of a node, as a QP over a working set.

At a price on its place, an open entry with the square ``d x^2`` is best switched on by the share
``x / p``, where ``p = sqrt(price / d)`` within its magnitude and its bound. So it is a linear
piece up to ``p``, which counts in the limits, and a quadratic piece beyond, which does not. A
slack on the counts carries the curvature in the prices, so that they too take a Newton step.
"""

from typing import NamedTuple

import daqp
import numpy as np

from pyomo_cc.algorithms.proof.expansion import Expansion
from pyomo_cc.algorithms.proof.indicators import OPEN, Domain, Indicators
from pyomo_cc.algorithms.proof.splitting import Split
from pyomo_cc.numerics import work as cost
from pyomo_cc.numerics.matrices import Indices, Mask, Vector, dense, totals
from pyomo_cc.numerics.tolerances import ACCURACY, HUGE, RESOLUTION, ROUNDING
from pyomo_cc.numerics.work import Work
from pyomo_cc.problem.problem import Problem
from pyomo_cc.subsolvers.qp import QuadraticProgram

# The pull towards the last point, beside a variable's own curvature or slope. DAQP needs some.
_DAMPING = 1e-7
# A square with less than this share of a variable's curvature is not worth a piece of its own.
_NEGLIGIBLE = 1e-4
# An entry this far along its linear piece may well pass the end in the next step.
_NEAR_THE_END = 0.6
# Each member of a group bears at least this share of what it would in an even division.
_LEAST_SHARE = 0.01
# Chosen so that 0 / 0 in price / d gives a breakpoint beyond any bound.
_NO_PRICE, _NO_SQUARE = 1e-150, 1e-300
_DAQP_INFEASIBLE = -1


class Iterate(NamedTuple):
    x: Vector
    targets: Vector
    """Where each variable would go if it were on. One at zero takes its side from this."""
    working: Indices
    weights: Vector
    """Of the objective, which is zero in a search for feasibility, and then of the rows."""
    prices: Vector


class Step(NamedTuple):
    x: Vector
    weights: Vector
    prices: Vector
    estimate: float
    """Of the relaxation's optimum over the working set."""
    decrease: float
    """The step's curvature, which the slope along it makes up at least."""
    bending: float
    """The step's curvature in the Lagrangian, as the model had it."""


class _Pieces(NamedTuple):
    """Per working variable. One without a linear piece has a breakpoint of zero."""

    breakpoints: Vector
    counted: Vector
    """What a unit of the linear piece takes of a place."""
    squares: Vector
    """Split rows by variables."""
    movable: Mask
    """A higher price would move the breakpoint."""
    beyond: Indices
    """Which variables also get their quadratic piece."""


class Newton:
    def __init__(self, problem: Problem, indicators: Indicators, work: Work) -> None:
        self._problem, self._indicators, self._work = problem, indicators, work

    def step(
        self, point: Expansion, domain: Domain, split: Split, iterate: Iterate, *, whole: bool
    ) -> Step | None:
        """None if the QP has no solution. With ``whole``, no quadratic piece is left out."""
        working, count = iterate.working, self._problem.row_count
        hessian = point.hessian(iterate.weights, working)
        if not np.isfinite(hessian.diagonal()).all():
            hessian = np.nan_to_num(hessian, nan=0.0, posinf=0.0, neginf=0.0)
        pieces = self._pieces(domain, split, iterate, hessian.diagonal(), whole)
        qp, start, value, scales, limits = self._model(
            point, domain, split, iterate, hessian, pieces
        )
        if not iterate.weights[0]:
            qp, start, scales = _elastic(qp, start, scales)
        self._work.add(cost.node_step(len(point.x), len(start), len(qp.rows)))
        if (solved := _solve(qp, scales)) is None:
            return None
        change, multipliers, at_lower, at_upper = solved
        bent = float(change @ (qp.hessian @ change))
        # Active bounds are met exactly, as the start is added to what was taken from them.
        moved = start + np.where(at_lower, qp.lower, np.where(at_upper, qp.upper, change))
        values = moved[: len(working)]
        values[pieces.beyond] += moved[len(working) : len(working) + len(pieces.beyond)]
        values[np.abs(values) < ROUNDING * np.abs(point.x[working])] = 0.0
        x = np.zeros(len(point.x))
        x[working] = values
        x = np.minimum(np.maximum(x, domain.lower), domain.upper)
        prices = np.minimum(iterate.prices, 0.0)
        prices[limits] += multipliers[count:]
        direction = (x - point.x)[working]
        return Step(
            x,
            np.concatenate([iterate.weights[:1], multipliers[:count]]),
            prices,
            value + float(qp.gradient @ change) + bent / 2,
            bent,
            float(direction @ hessian @ direction),
        )

    def _pieces(
        self, domain: Domain, split: Split, iterate: Iterate, diagonal: Vector, whole: bool
    ) -> _Pieces:
        indicators, working = self._indicators, iterate.working
        owner, x, targets = indicators.owner[working], iterate.x[working], iterate.targets[working]
        squares = split.diagonals.take(working, 1)
        square = iterate.weights[split.rows] @ squares
        upper = domain.on_upper[working]
        negative = (np.where(x == 0, targets, x) < 0) | (upper <= 0)
        reach = np.where(negative, -domain.on_lower[working], upper)
        curved = square > _NEGLIGIBLE * diagonal
        price, share = (iterate.prices @ indicators.counting)[owner], np.ones(len(working))
        if indicators.has_groups:
            share = self._shares(owner, x * x * np.where(curved, square, 1.0))
        ratio = np.maximum(price * share + _NO_PRICE, 0.0) / (square * curved + _NO_SQUARE)
        ends = np.minimum(np.maximum(np.sqrt(ratio), indicators.owned_floor[working]), reach)
        linear = (domain.states[owner] == OPEN) & (ends > ACCURACY * RESOLUTION) & (ends < HUGE)
        ends *= linear
        short = linear & (ends < reach)
        signed = np.where(negative, -ends, ends)
        # Without a price, a piece that could be longer overstates the count, and is left out.
        counted = np.where(linear & ((price > 0) | ~short), share / signed, 0.0)
        near = (np.abs(x) > _NEAR_THE_END * ends) | (np.abs(targets) * _NEAR_THE_END > ends)
        beyond = (short if whole else short & near).nonzero()[0]
        return _Pieces(signed, counted, squares * (linear & curved), short & (price > 0), beyond)

    def _shares(self, owner: Indices, sizes: Vector) -> Vector:
        """A group's price is divided as its members' squares are, which is exact at the optimum."""
        count = self._indicators.count
        mean = totals(owner, sizes, count)[owner] / np.bincount(owner, minlength=count)[owner]
        sizes = np.where(mean > 0, sizes + _LEAST_SHARE * mean, 1.0)
        return sizes / totals(owner, sizes, count)[owner]

    def _model(
        self,
        point: Expansion,
        domain: Domain,
        split: Split,
        iterate: Iterate,
        hessian: Vector,
        pieces: _Pieces,
    ) -> tuple[QuadraticProgram, Vector, float, Vector, Indices]:
        """The QP for the change in the pieces and slacks; where they start; the objective there;
        the curvature that is typical of each; and the limits that are its last rows."""
        problem, indicators, working = self._problem, self._indicators, iterate.working
        ends, counted, squares, movable, beyond = pieces
        x, linear, owner = point.x[working], ends != 0, indicators.owner[working]
        first = np.where(linear & (np.abs(x) > np.abs(ends)), ends, x)
        limits = domain.binding.nonzero()[0]
        counting = dense(indicators.counting[:, owner])
        kinds = indicators.kind[owner]
        slacks = np.bincount(kinds[movable]).nonzero()[0]
        size, last = len(working), len(working) + len(beyond)
        total, count = last + len(slacks), len(point.values)
        source = np.concatenate([np.arange(size), beyond])
        second = np.arange(size, last)

        # The perspective adds d (p - first) (first + 2 second) to a function.
        rows = np.zeros((count + len(limits), total))
        rows[:count, :last] = point.jacobian.take(working[source], 1)
        rows[split.rows, :size] += squares * (ends - 2 * x)
        rows[split.rows, size:last] += (squares * (2 * (ends - first))).take(beyond, 1)
        rows[count:, :size] = counting[limits] * counted
        values = point.values.copy()
        values[split.rows] += squares @ ((ends - first) * first)
        square = 2 * (iterate.weights[split.rows] @ squares)
        matrix = np.zeros((total, total))
        matrix[:last, :last] = hessian.take(source, 0).take(source, 1)
        scales = matrix.diagonal().copy()
        matrix.reshape(-1)[: size * (total + 1) : total + 1] -= square
        matrix[beyond, second] = matrix[second, beyond] = matrix[beyond, second] - square[beyond]

        taken = counted * first
        if len(slacks):
            among = (kinds == slacks[:, None]) & movable
            some = among.argmax(axis=1)
            prices = iterate.prices @ counting[:, some]
            fractional = np.maximum(among @ (taken * (first != ends)), 1.0)
            shares = squares @ (ends * ends * (taken + _LEAST_SHARE))
            whole = iterate.weights[split.rows] @ shares
            rows[split.rows, last:] = (shares / (whole + _NO_SQUARE))[:, None] * prices
            rows[count:, last:] = -counting[limits[:, None], some]
            scales[last:] = 2 * prices / fractional
            matrix.reshape(-1)[last * (total + 1) :: total + 1] = scales[last:]

        gradient, value = iterate.weights[0] * rows[0], iterate.weights[0] * values[0]
        if indicators.has_at_least and (rewards := np.minimum(iterate.prices, 0.0)).any():
            one_sided = domain.on_lower[working] * domain.on_upper[working] > 0
            slopes = np.where(linear & one_sided, rewards @ counting / ends, 0.0)
            gradient[:size] += slopes
            missing = indicators.at_least - indicators.kappa + domain.places
            value += slopes @ first - rewards @ missing

        start, low, high = np.zeros(total), np.full(total, -np.inf), np.full(total, np.inf)
        start[:size], start[size:last] = first, (x - first)[beyond]
        lower, upper = domain.lower[working], domain.upper[working]
        low[:size] = np.where(linear, np.minimum(ends, 0.0), lower)
        high[:size] = np.where(linear, np.maximum(ends, 0.0), upper)
        room = (np.where(ends < 0, lower, upper) - ends)[beyond]
        low[size:last], high[size:last] = np.minimum(room, 0.0), np.maximum(room, 0.0)
        qp = QuadraticProgram(
            matrix,
            gradient,
            rows[1:],
            np.concatenate([problem.row_lower - values[1:], np.full(len(limits), -np.inf)]),
            np.concatenate(
                [problem.row_upper - values[1:], (domain.places - counting @ taken)[limits]]
            ),
            low - start,
            high - start,
        )
        slopes = np.abs(iterate.weights) @ np.abs(rows[:count, :last])
        scales[:last] += np.where(scales[:last] > _DAMPING * slopes, 0.0, slopes)
        return qp, start, value, scales, limits


def _elastic(
    qp: QuadraticProgram, start: Vector, scales: Vector
) -> tuple[QuadraticProgram, Vector, Vector]:
    """Every row may be missed, at half the square of the miss."""
    count, size = qp.rows.shape
    hessian, free = np.eye(size + count), np.full(count, np.inf)
    hessian[:size, :size] = qp.hessian
    elastic = qp._replace(
        hessian=hessian,
        gradient=np.r_[qp.gradient, np.zeros(count)],
        rows=np.hstack([qp.rows, -np.eye(count)]),
        lower=np.r_[qp.lower, -free],
        upper=np.r_[qp.upper, free],
    )
    scales = np.r_[scales + (qp.rows * qp.rows).sum(axis=0), np.ones(count)]
    return elastic, np.r_[start, np.zeros(count)], scales


def _solve(qp: QuadraticProgram, scales: Vector) -> tuple[Vector, Vector, Mask, Mask] | None:
    """The step, the rows' multipliers, and where it ends on a lower and on an upper bound."""
    size, known = len(scales), scales > 0
    typical = np.exp(np.log(scales[known]).sum() / max(known.sum(), 1))
    # DAQP's tolerances are absolute. A flat variable gets at least the typical damping.
    flat = qp.hessian.diagonal() <= _DAMPING * scales
    units = np.sqrt(typical / np.where(flat, np.maximum(scales, typical), scales))
    hessian = qp.hessian * units * (units / typical)[:, None]
    hessian.reshape(-1)[:: size + 1] += np.where(flat, _DAMPING, ACCURACY)
    gradient, rows = qp.gradient * units / typical, qp.rows * units
    upper = np.concatenate([qp.upper / units, qp.row_upper])
    lower = np.concatenate([qp.lower / units, qp.row_lower])
    if not (size and np.isfinite(gradient.sum() + rows.sum())):
        return None
    for room in (0.0, 10 * ACCURACY):  # dependent equalities pass only as narrow ranges
        upper[size:] += room
        lower[size:] -= room
        change, _, flag, details = daqp.solve(
            hessian, gradient, rows, upper, lower, primal_tol=ACCURACY, eps_prox=0, eq_reduction=-1
        )
        if flag > 0:
            pulls = details["lam"]
            return change * units, pulls[size:] * typical, pulls[:size] < 0, pulls[:size] > 0
        if flag == _DAQP_INFEASIBLE:
            break
    return None
