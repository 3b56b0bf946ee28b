"""A lower bound on a node from any point and any multipliers, however they were found.

The Lagrangian ``L`` is convex, and stays so without the squares ``d`` that were split off. So, for
any point ``x`` and any prices ``p`` of the limits, no point ``v`` of the node is below ::

    min  L(x) + L'(x) (v - x) + d @ (v - x)^2 + p @ (counting @ z - kappa)
    s.t. v within its bounds, and zero where its indicator z is off

That is separable, and is minimised exactly: an indicator is on if its gain exceeds its price.

The multipliers of the limits: what a place in each one costs.
"""

import itertools
from typing import NamedTuple

import numpy as np

from pyomo_cc.numerics.matrices import Indices, Vector, totals
from pyomo_cc.numerics.tolerances import ERROR, without_rounding
from pyomo_cc.problem.indicators import Indicators
from pyomo_cc.problem.problem import Problem
from pyomo_cc.problem.propagator import ON, OPEN, Domain
from pyomo_cc.relaxations.perspective.expansion import Expansion
from pyomo_cc.relaxations.perspective.splitting import Powers, Split
from pyomo_cc.tree.interface import Certificate

FAR = 1e100
"""Stands for an infinite bound, so that gains can still be compared."""
_TINY = float(np.finfo(float).tiny)


class Minorant(NamedTuple):
    """``value + slopes @ (v - x) + curvature @ (v - x)**2``, which is below the Lagrangian."""

    x: Vector
    value: float
    slopes: Vector
    curvature: Vector
    value_terms: float
    slope_terms: Vector
    powers: Powers | None = None
    """These are added as they are."""


def admissible(problem: Problem, weights: Vector) -> Vector:
    """With zero for each multiplier whose sign points at a side that its row does not have."""
    sides = np.where(weights[1:] > 0, problem.row_upper, problem.row_lower)
    return np.concatenate([weights[:1], np.where(np.isfinite(sides), weights[1:], 0.0)])


def tangent(problem: Problem, split: Split, point: Expansion, weights: Vector) -> Minorant:
    """``weights`` are the objective's, one or zero, and then admissible multipliers."""
    multipliers = weights[1:]
    sides = np.where(multipliers > 0, problem.row_upper, problem.row_lower)
    sides[multipliers == 0] = 0.0
    slope_terms, sizes = point.slope_terms(weights), np.abs(weights)
    terms = max(sizes @ point.value_terms, slope_terms @ np.abs(point.x))
    return Minorant(
        point.x,
        weights[0] * point.values[0] + multipliers @ (point.values[1:] - sides),
        weights @ point.jacobian,
        split.curvature(weights),
        terms + sizes[1:] @ np.abs(sides),
        slope_terms,
        split.powers if weights[0] else None,
    )


class Certifier:
    def __init__(self, indicators: Indicators) -> None:
        self._indicators, self._pricing = indicators, Pricing(indicators)
        self._has_holes = bool(indicators.owned_floor.any())

    def minimise(self, minorant: Minorant, domain: Domain, prices: Vector) -> Certificate:
        """``prices`` are a first guess. A bound that is not a number comes back as no bound."""
        indicators, states = self._indicators, domain.states
        entries, fees = indicators.entries, np.zeros(len(prices))
        targets, at_target, gains = self._best_values(minorant, domain)
        by_indicator = totals(indicators.owner, gains, indicators.count)
        if len(variable := entries.variable):
            # Limits that share a variable share its slope, as their prices suggest.
            columns, shares = entries.count_columns, np.fmax(prices[variable], 0.0) + _TINY
            shares /= np.bincount(columns, shares)[columns]
            fees[variable] = np.fmax(minorant.slopes[columns], 0.0) * shares
        prices = self._pricing.improved(prices, by_indicator, domain, fees)
        if (fees := np.clip(prices, 0.0, fees)).any():
            # This part of a price is on `count <= variable`, and the rest on `count <= kappa`.
            earned = totals(entries.count_columns, fees[variable], len(minorant.x))
            slopes = without_rounding(minorant.slopes - earned, earned)
            value = minorant.value - float(earned @ minorant.x)
            minorant = minorant._replace(value=value, slopes=slopes)
            targets, at_target, gains = self._best_values(minorant, domain)
            by_indicator = totals(indicators.owner, gains, indicators.count)

        x, value, _, _, value_terms, slope_terms, _ = minorant
        steps = targets - x
        charges = prices @ indicators.counting
        surplus = by_indicator - charges
        paid = np.where(states == OPEN, np.minimum(by_indicator, charges), charges * (states > 0))
        refund = (prices - fees) * np.where(prices > 0, domain.kappa, domain.at_least)
        terms = value_terms + slope_terms @ np.abs(steps) + np.abs(at_target).sum()
        terms += np.abs(paid).sum() + np.abs(refund).sum()
        bound = value + at_target.sum() + paid.sum() - refund.sum() - ERROR * terms
        if not (np.abs(steps).max(initial=0.0) < FAR / 2 and np.isfinite(bound)):
            bound = -np.inf
        return Certificate(float(bound), prices, surplus, gains, targets, float(terms))

    def _best_values(self, minorant: Minorant, domain: Domain) -> tuple[Vector, Vector, Vector]:
        """Per variable: its target, the change on the way there, and its gain over being zero."""
        x, _, slopes, curvature, _, _, powers = minorant
        lower, upper = np.maximum(domain.on_lower, -FAR), np.minimum(domain.on_upper, FAR)
        targets = x - slopes / (2 * curvature + _TINY)
        if powers:
            at_zero = (slopes - 2 * curvature * x)[powers.columns]
            targets[powers.columns] = powers.minimisers(at_zero, curvature[powers.columns])
        targets = np.minimum(np.maximum(targets, lower), upper)
        if self._has_holes:
            floor = self._indicators.owned_floor
            in_hole = (np.abs(targets) < floor) & (lower <= -floor) & (upper >= floor)
            targets = np.where(in_hole, np.copysign(floor, targets), targets)
        steps = targets - x
        at_target = steps * (slopes + curvature * steps)
        if powers:
            at_target[powers.columns] += powers.at(targets[powers.columns])
        return targets, at_target, x * (curvature * x - slopes) - at_target


class _Batch(NamedTuple):
    """Limits that share no indicator, so that their prices can be set at once."""

    limits: Indices
    table: Indices
    """The indicators of each limit, in a row. The last indicator pads it."""
    ranks: Indices
    """Under the limits as declared."""


class Pricing:
    def __init__(self, indicators: Indicators) -> None:
        self._indicators = indicators
        starts = np.searchsorted(indicators.entries.limit_of, np.arange(len(indicators.kappa) + 1))
        entries = indicators.of_entry.tolist()
        rows = [entries[start:end] for start, end in itertools.pairwise(starts)]
        colours: list[set[int]] = [set() for _ in range(indicators.count)]
        batches: dict[tuple[int, int], list[int]] = {}
        variable = set(indicators.entries.variable.tolist())
        for limit, row in enumerate(rows):
            may_bind = indicators.kappa[limit] < len(row) or limit in variable
            if may_bind or indicators.magnitudes[row].any():
                taken = set().union(*(colours[indicator] for indicator in row))
                colour = min(set(range(len(taken) + 1)) - taken)
                for indicator in row:
                    colours[indicator].add(colour)
                batches.setdefault((colour, len(row).bit_length()), []).append(limit)
        self._batches = [self._batch(limits, rows) for limits in batches.values()]

    def _batch(self, limits: list[int], rows: list[list[int]]) -> _Batch:
        indicators, width = self._indicators, max(len(rows[limit]) for limit in limits) + 1
        table = np.full((len(limits), width), indicators.count - 1)
        for at, limit in enumerate(limits):
            table[at, : len(rows[limit])] = rows[limit]
        chosen = np.array(limits)
        return _Batch(
            chosen, table, _ranks(indicators.kappa[chosen], indicators.at_least[chosen], width)
        )

    def improved(self, prices: Vector, gains: Vector, domain: Domain, fees: Vector) -> Vector:
        """Each price in turn moves the least that makes it the best, given the others.

        A limit's price lies between the gain of the last entry that fits and that of the first
        that does not. It is negative where ``at_least`` takes in entries that lose. Under a
        variable kappa it is at least the fee, unless the places that are paid for anyway suffice.
        """
        indicators, prices, states = self._indicators, prices.copy(), domain.states
        gains = np.where(states == OPEN, gains, np.where(states == ON, np.inf, -np.inf))
        gains[-1] = -np.inf
        paid_for = np.zeros(len(prices))
        paid_for[indicators.entries.variable] = domain.lower[indicators.entries.count_columns]
        for limits, table, ranks in self._batches:
            net = gains[table]
            if domain.kappa is not indicators.kappa:
                ranks = _ranks(domain.kappa[limits], domain.at_least[limits], table.shape[1])
            if len(self._batches) > 1:
                net -= (prices @ indicators.counting)[table] - prices[limits, None]
            net.sort(axis=1)
            first_out, last_in, first_spare, last_needed = net.take(ranks)
            low, high = np.maximum(first_out, 0.0), np.maximum(last_in, 0.0)
            if indicators.has_magnitudes and (needs := domain.at_least[limits] > 0).any():
                low += np.where(needs, np.minimum(first_spare, 0.0), 0.0)
                high += np.where(needs, np.minimum(last_needed, 0.0), 0.0)
            prices[limits] = np.minimum(np.maximum(prices[limits], low), high)
            if fees.any():
                places = np.ceil(paid_for[limits]).astype(np.intp)
                last_paid = net.take(_ranks(places, places, table.shape[1])[1])
                least = np.minimum(fees[limits], np.where(places > 0, last_paid, np.inf))
                prices[limits] = np.maximum(prices[limits], np.where(least > 0, least, -np.inf))
        return prices


def _ranks(kappa: Indices, at_least: Indices, width: int) -> Indices:
    """Where, in sorted rows laid end to end, the gains on either side of these counts are."""
    ends = width * np.arange(1, len(kappa) + 1)
    counts = [kappa + 1, np.maximum(kappa, 1), at_least + 1, np.maximum(at_least, 1)]
    return (ends - np.minimum(counts, width)).astype(np.intp)
