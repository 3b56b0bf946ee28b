"""A lower bound on a node from any point and any multipliers, however they were found.

The Lagrangian ``L`` is convex, and stays so without the squares ``d`` that were split off. So, for
any point ``x`` and any prices ``p`` of the limits, no point ``v`` of the node is below ::

    min  L(x) + L'(x) (v - x) + d @ (v - x)^2 + p @ (counting @ z - kappa)
    s.t. v within its bounds, and zero where its indicator z is off

That is separable, and is minimised exactly: an indicator is on if its gain exceeds its price.
"""

from typing import NamedTuple

import numpy as np

from pyomo_cc.algorithms.domain.indicators import Indicators
from pyomo_cc.algorithms.domain.propagator import OPEN, Domain
from pyomo_cc.algorithms.perspective.expansion import Expansion
from pyomo_cc.algorithms.perspective.prices import Pricing
from pyomo_cc.algorithms.perspective.separable.powers import Powers
from pyomo_cc.algorithms.perspective.separable.splitting import Split
from pyomo_cc.algorithms.tree.interface import Certificate
from pyomo_cc.numerics.matrices import Vector, totals
from pyomo_cc.numerics.tolerances import ERROR, without_rounding
from pyomo_cc.problem.problem import Problem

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
