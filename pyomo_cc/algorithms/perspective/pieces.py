"""The perspective relaxation at given prices, as two pieces for each open entry.

An entry with the square ``d x^2`` is best switched on by the share ``x / p``, where
``p = sqrt(price / d)`` within its magnitude and its bound. So it is a linear piece up to that
breakpoint, which counts in the limits, and a quadratic piece beyond, which does not.
"""

from typing import NamedTuple

import numpy as np

from pyomo_cc.algorithms.domain.indicators import Indicators
from pyomo_cc.algorithms.domain.propagator import OPEN, Domain, Propagator
from pyomo_cc.algorithms.perspective.separable.splitting import Split
from pyomo_cc.numerics.matrices import Indices, Mask, Vector, dense, totals
from pyomo_cc.numerics.tolerances import HUGE, ROUNDING

# A square with less than this share of a variable's curvature is not worth a piece of its own.
_NEGLIGIBLE = 1e-4
# An entry this far along its linear piece may well pass the end in the next step.
_NEAR_THE_END = 0.6
# Each member of a group bears at least this share of what it would in an even division.
_LEAST_SHARE = 0.01
# Chosen so that 0 / 0 in price / d gives a breakpoint beyond any bound.
_NO_PRICE, _NO_SQUARE = 1e-150, 1e-300


class NodeIterate(NamedTuple):
    x: Vector
    targets: Vector
    """Where each variable would go if it were on. One at zero takes its side from this."""
    working: Indices
    weights: Vector
    """Of the objective, which is zero in a search for feasibility, and then of the rows."""
    prices: Vector


class Pieces(NamedTuple):
    """Per working variable. One that has no linear piece is all ``first``."""

    ends: Vector
    """The breakpoint with its sign, or zero."""
    first: Vector
    """The present value of the linear piece."""
    squares: Vector
    """Split rows by variables: the squares that the perspective replaces."""
    counted: Vector
    """What a unit of the linear piece takes of a place."""
    short: Mask
    """The bound leaves room for a quadratic piece."""
    beyond: Indices
    """The variables whose quadratic piece is likely to be needed."""


class Counts(NamedTuple):
    """The limits as rows over the linear pieces, and slacks on those rows.

    A slack stands for the places that longer linear pieces would free. Its curvature is that of
    the relaxation in the price, so that the prices take a Newton step too.
    """

    limits: Indices
    rows: Vector
    lower: Vector
    upper: Vector
    slack_columns: Vector
    slack_costs: Vector
    """Split rows by slacks."""
    slack_curvatures: Vector
    slack_lower: Vector


def cut_into_pieces(
    indicators: Indicators, domain: Domain, split: Split, iterate: NodeIterate, diagonal: Vector
) -> Pieces:
    """``diagonal`` is that of the Lagrangian's Hessian."""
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
    price = (iterate.prices @ indicators.counting)[owner] * share
    ends = np.sqrt(np.maximum(price + _NO_PRICE, 0.0) / (square * curved + _NO_SQUARE))
    ends = np.minimum(np.maximum(ends, indicators.owned_floor[working]), reach)
    linear = (domain.states[owner] == OPEN) & (ends > ROUNDING) & (ends < HUGE)
    ends *= linear
    short, signed, sizes = linear & (ends < reach), np.where(negative, -ends, ends), np.abs(x)
    near = (sizes > _NEAR_THE_END * ends) | (np.abs(targets) * _NEAR_THE_END > ends)
    return Pieces(
        signed,
        np.where(linear & (sizes > ends), signed, x),
        squares * (linear & curved),
        # A flat piece that could be longer at no cost would overstate the count.
        np.where(linear & (curved | ~short), share / signed, 0.0),
        short,
        (short & near).nonzero()[0],
    )


def _shares(owner: Indices, sizes: Vector, count: int) -> Vector:
    """A group's price is divided as its members' squares are, which is exact at the optimum."""
    mean = totals(owner, sizes, count)[owner] / np.bincount(owner, minlength=count)[owner]
    sizes = np.where(mean > 0, sizes + _LEAST_SHARE * mean, 1.0)
    return sizes / totals(owner, sizes, count)[owner]


def count_rows(
    propagator: Propagator, domain: Domain, split: Split, iterate: NodeIterate, pieces: Pieces
) -> Counts:
    indicators = propagator.indicators
    ends, first, squares, counted, short, _ = pieces
    owner, limits = indicators.owner[iterate.working], domain.binding.nonzero()[0]
    counting, upper = dense(indicators.counting[:, owner]), domain.remaining[limits]
    # A variable kappa gives its limit a second row, in which it stands for the places.
    paid, positions = (indicators.entries.count_columns[:, None] == iterate.working).nonzero()
    paid = indicators.entries.variable[paid]
    limits = np.concatenate([limits, paid])
    upper = np.concatenate([upper, (domain.remaining - domain.kappa)[paid]])
    binding = counting[limits]
    rows, lower = binding * counted, np.full(len(limits), -np.inf)
    rows[len(limits) - len(paid) + np.arange(len(paid)), positions] -= 1.0

    movable, kinds = short & binding.any(axis=0) & (counted != 0), indicators.kind[owner]
    among = (kinds == np.bincount(kinds[movable]).nonzero()[0][:, None]) & movable
    columns, costs = np.zeros((len(limits), 0)), np.zeros((len(squares), 0))
    curvatures = slack_lower = np.zeros(0)
    if len(among):
        some, taken, weights = among.argmax(axis=1), counted * first, iterate.weights[split.rows]
        # The price at which each breakpoint moves. It is above the present one at a magnitude.
        moving = squares * (ends / np.where(movable, counted, np.inf))
        prices = np.where(among, weights @ moving, np.inf).min(axis=1)
        is_held = prices > (iterate.prices @ counting[:, some]) / (1 - _LEAST_SHARE)
        by_row = moving @ (taken + _LEAST_SHARE)
        columns, costs = -binding[:, some], (by_row / (weights @ by_row))[:, None] * prices
        curvatures = 2 * prices / np.maximum(among @ (taken * (first != ends)), 1.0)
        slack_lower = np.where(is_held, 0.0, -np.inf)

    if len(wanting := (domain.needs > 0).nonzero()[0]):
        # Only a piece that ends at its magnitude shows how far on an entry can be.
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
    return Counts(limits, rows, lower - used, upper - used, columns, costs, curvatures, slack_lower)
