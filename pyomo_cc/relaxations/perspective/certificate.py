"""A lower bound on a node from any point and any multipliers, however they were found.

The Lagrangian ``L`` is convex, and stays so without the squares ``d`` that were split off. So, for
any point ``x`` and any multipliers ``p`` of the limits, no point ``v`` of the node is below ::

    min  L(x) + L'(x) (v - x) + d @ (v - x)^2 + p @ (counting @ z - kappa)
    s.t. v within its bounds, and zero where its indicator z is off

That is separable, and is minimised exactly: an indicator is on if its gain exceeds its cost under
``p``. The code calls ``p`` the duals, to tell them from the multipliers of the rows.
"""

import itertools
from typing import NamedTuple

import numpy as np

from pyomo_cc.numerics.matrices import Indices, Vector, totals
from pyomo_cc.numerics.tolerances import ERROR, without_rounding
from pyomo_cc.problem.indicators import Indicators
from pyomo_cc.problem.propagator import ON, OPEN, Domain
from pyomo_cc.relaxations.node_by_node import Certificate
from pyomo_cc.relaxations.perspective.minorants import Minorant
from pyomo_cc.relaxations.perspective.separable import FAR

_TINY = float(np.finfo(float).tiny)


class Certifier:
    """Turns a minorant of the Lagrangian into a certified bound on a node."""

    def __init__(self, indicators: Indicators) -> None:
        self._indicators, self._limit_duals = indicators, _LimitDuals(indicators)
        self._has_holes = bool(indicators.owned_floor.any())

    def minimise(self, minorant: Minorant, domain: Domain, duals: Vector) -> Certificate:
        """Minimise the minorant over the domain, less an allowance for rounding, and return the
        proof.

        ``duals`` are a first guess at the multipliers of the limits, which is improved here. The
        bound is minus infinity if the minimum is unbounded or not a number.
        """
        indicators, states = self._indicators, domain.states
        entries, unit_costs = indicators.entries, np.zeros(len(duals))
        targets, at_target, gains = self._best_values(minorant, domain)
        by_indicator = totals(indicators.owner, gains, indicators.count)
        if len(variable := entries.variable):
            # Limits with the same variable kappa share its slope, in proportion to their duals.
            columns, shares = entries.count_columns, np.fmax(duals[variable], 0.0) + _TINY
            shares /= np.bincount(columns, shares)[columns]
            unit_costs[variable] = np.fmax(minorant.slopes[columns], 0.0) * shares
        duals = self._limit_duals.improved(duals, by_indicator, domain, unit_costs)
        if (unit_costs := np.clip(duals, 0.0, unit_costs)).any():
            # This part of a dual is on `count <= variable`, and the rest on `count <= kappa`.
            absorbed = totals(entries.count_columns, unit_costs[variable], len(minorant.x))
            slopes = without_rounding(minorant.slopes - absorbed, absorbed)
            value = minorant.value - float(absorbed @ minorant.x)
            minorant = minorant._replace(value=value, slopes=slopes)
            targets, at_target, gains = self._best_values(minorant, domain)
            by_indicator = totals(indicators.owner, gains, indicators.count)

        x, value, _, _, value_terms, slope_terms, _ = minorant
        steps = targets - x
        costs = duals @ indicators.counting
        surplus = by_indicator - costs
        spent = np.where(states == OPEN, np.minimum(by_indicator, costs), costs * (states > 0))
        allowed = (duals - unit_costs) * np.where(duals > 0, domain.kappa, domain.at_least)
        terms = value_terms + slope_terms @ np.abs(steps) + np.abs(at_target).sum()
        terms += np.abs(spent).sum() + np.abs(allowed).sum()
        bound = value + at_target.sum() + spent.sum() - allowed.sum() - ERROR * terms
        if not (np.abs(steps).max(initial=0.0) < FAR / 2 and np.isfinite(bound)):
            bound = -np.inf
        return Certificate(float(bound), duals, surplus, gains, targets, float(terms))

    def _best_values(self, minorant: Minorant, domain: Domain) -> tuple[Vector, Vector, Vector]:
        """Return each variable's minimiser, the minorant's change from ``x`` to it, and its gain
        over zero.
        """
        x, _, slopes, curvature, _, _, separable = minorant
        lower, upper = np.maximum(domain.on_lower, -FAR), np.minimum(domain.on_upper, FAR)
        targets = x - slopes / (2 * curvature + _TINY)
        if separable:
            own, at_zero = separable.columns, slopes - 2 * curvature * x
            data = (part[own] for part in (at_zero, curvature, lower, upper))
            targets[own], losses = separable.minimise(*data)
        targets = np.minimum(np.maximum(targets, lower), upper)
        if self._has_holes:
            floor = self._indicators.owned_floor
            in_hole = (np.abs(targets) < floor) & (lower <= -floor) & (upper >= floor)
            if separable:  # Without symmetry, either end of a hole may be the lower one.
                ends = floor[own]
                rise = 2 * at_zero[own] * ends + separable.at(ends) - separable.at(-ends)
                targets[own] = np.where(in_hole[own], -rise, targets[own])
            targets = np.where(in_hole, np.copysign(floor, targets), targets)
        steps = targets - x
        at_target = steps * (slopes + curvature * steps)
        if separable:
            at_target[own] += separable.below(targets[own]) - losses
        return targets, at_target, x * (curvature * x - slopes) - at_target


class _Batch(NamedTuple):
    """Limits that share no indicator, so that their duals can be set at once."""

    limits: Indices
    table: Indices
    """The indicators of each limit, in a row that is padded with the last indicator."""
    ranks: Indices
    """The result of `_ranks` for the limits as they were declared."""


class _LimitDuals:
    """Finds good multipliers for the limits, by coordinate ascent on the bound."""

    def __init__(self, indicators: Indicators) -> None:
        """Group the limits that can bind into batches of similar length that share no indicator."""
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

    def improved(self, duals: Vector, gains: Vector, domain: Domain, unit_costs: Vector) -> Vector:
        """Return the duals after moving each in turn to its nearest best value, given the others.

        A limit's dual lies between the gain of the last entry that fits and that of the first that
        does not. It is negative where ``at_least`` forces in entries that lose. Under a variable
        kappa it is at least the cost of a unit of kappa, unless the lower bound of kappa leaves
        enough room anyway.
        """
        indicators, duals, states = self._indicators, duals.copy(), domain.states
        gains = np.where(states == OPEN, gains, np.where(states == ON, np.inf, -np.inf))
        gains[-1] = -np.inf
        least_kappa = np.zeros(len(duals))
        least_kappa[indicators.entries.variable] = domain.lower[indicators.entries.count_columns]
        for limits, table, ranks in self._batches:
            net = gains[table]
            if domain.kappa is not indicators.kappa:
                ranks = _ranks(domain.kappa[limits], domain.at_least[limits], table.shape[1])
            if len(self._batches) > 1:
                net -= (duals @ indicators.counting)[table] - duals[limits, None]
            net.sort(axis=1)
            first_out, last_in, first_spare, last_needed = net.take(ranks)
            low, high = np.maximum(first_out, 0.0), np.maximum(last_in, 0.0)
            if indicators.has_magnitudes and (needs := domain.at_least[limits] > 0).any():
                low += np.where(needs, np.minimum(first_spare, 0.0), 0.0)
                high += np.where(needs, np.minimum(last_needed, 0.0), 0.0)
            duals[limits] = np.minimum(np.maximum(duals[limits], low), high)
            if unit_costs.any():
                places = np.ceil(least_kappa[limits]).astype(np.intp)
                last_covered = net.take(_ranks(places, places, table.shape[1])[1])
                least = np.minimum(unit_costs[limits], np.where(places > 0, last_covered, np.inf))
                duals[limits] = np.maximum(duals[limits], np.where(least > 0, least, -np.inf))
        return duals


def _ranks(kappa: Indices, at_least: Indices, width: int) -> Indices:
    """Locate the gains on either side of these counts, in sorted rows that are laid end to end."""
    ends = width * np.arange(1, len(kappa) + 1)
    counts = [kappa + 1, np.maximum(kappa, 1), at_least + 1, np.maximum(at_least, 1)]
    return (ends - np.minimum(counts, width)).astype(np.intp)
