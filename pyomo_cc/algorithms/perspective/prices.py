"""The multipliers of the limits: what a place in each one costs."""

import itertools
from typing import NamedTuple

import numpy as np

from pyomo_cc.algorithms.domain.indicators import Indicators
from pyomo_cc.algorithms.domain.propagator import ON, OPEN, Domain
from pyomo_cc.numerics.matrices import Indices, Vector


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
