"""Chooses where to divide a node, by what dividing there has gained before."""

from typing import NamedTuple

import numpy as np

from pyomo_cc.algorithms.proof.indicators import (
    OFF,
    ON,
    OPEN,
    CountCut,
    Domain,
    Indicators,
    States,
)
from pyomo_cc.algorithms.proof.pieces import NodeIterate
from pyomo_cc.numerics.matrices import Indices, Mask, Vector
from pyomo_cc.numerics.tolerances import MAGNITUDE_SLACK, RESOLUTION
from pyomo_cc.problem.choices import Cut, leaves_out

# Until an indicator has a record of its own, that of all counts as this many branchings.
_PRIOR = 0.3
# The two gains are multiplied. This share of the largest keeps a gain of zero from deciding.
_LEAST_GAIN = 0.05
# A count is branched on if it is at least this large, at most this share of it exceeds its
# magnitudes, and it is this far from a whole number.
_LEAST_KNAPSACK, _EXCEEDING, _LEAST_FRACTION = 4, 0.25, 0.02


class Branch(NamedTuple):
    """What one child decides: the state of an indicator, and maybe a cut."""

    indicator: int
    state: int
    distance: float
    """How far that is from the parent's point, for the record of gains."""
    cut: Cut | CountCut | None = None
    record: tuple[int, int] | None = None
    """Where its gain is recorded: the side, and the indicator or, after those, the choice."""


class Branching:
    def __init__(self, indicators: Indicators) -> None:
        self._indicators = indicators
        self._total, self._count = 0.0, 0
        # Per side and indicator or choice, the sums of the gains in the bound and of the distances.
        self._gains, self._distances = np.zeros((2, 2, indicators.count + len(indicators.choices)))

    @property
    def typical_gain(self) -> float:
        """What one branching adds to the bound."""
        return self._total / max(self._count, 1)

    def record(self, branch: Branch, gain: float) -> None:
        if branch.record and 0 <= gain < np.inf:
            self._total, self._count = self._total + gain, self._count + 1
            self._gains[branch.record] += gain
            self._distances[branch.record] += branch.distance

    def divide(
        self, domain: Domain, states: States, iterate: NodeIterate, conflicts: Mask
    ) -> list[Branch] | None:
        """Children that cover the node, the likeliest last. None if nothing is left to decide."""
        indicators = self._indicators
        sizes, is_open = indicators.sizes(iterate.x), states == OPEN
        if (short := conflicts & (domain.states == ON)).any():
            shortfall = np.where(short, 1 - sizes / indicators.magnitudes, -1.0)
            return self._sides(domain, int(shortfall.argmax()), iterate.x)
        if indicators.has_magnitudes and (counts := self._counts(domain, sizes, iterate.prices)):
            return counts
        candidates = conflicts & is_open
        if not candidates.any() and (ways := self._choice(domain, iterate.x, RESOLUTION)):
            return ways
        candidates = (candidates if candidates.any() else is_open).nonzero()[0]
        if not len(candidates):
            return self._choice(domain, iterate.x, -1.0)
        sizes, full = sizes[candidates], indicators.sizes(iterate.targets)[candidates]
        distances = np.array([sizes * sizes, 1 - np.where(full > sizes, sizes / full, 1.0)])
        distances += RESOLUTION
        at = int(self._scores(candidates, distances, slice(indicators.count)).argmax())
        indicator = int(candidates[at])
        return [
            Branch(indicator, state, distances[side, at], record=(side, indicator))
            for side, state in enumerate((OFF, ON))
        ]

    def _choice(self, domain: Domain, x: Vector, least: float) -> list[Branch] | None:
        """On an integer or a set that ``x`` misses by more than ``least``."""
        choices, first = self._indicators.choices, self._indicators.count
        if not len(choices):
            return None
        misses, undecided = choices.distances(x), choices.undecided(domain.lower, domain.upper)
        if not len(candidates := np.flatnonzero((misses > least) & (undecided | (misses > 0)))):
            return None
        distances = np.tile(misses[candidates], (2, 1))
        whole = candidates[candidates < len(choices.integers)]
        fractions = x[choices.integers[whole]] / choices.steps[whole] % 1
        distances[:, : len(whole)] = fractions, 1 - fractions
        distances += RESOLUTION
        at = int(self._scores(first + candidates, distances, slice(first, None)).argmax())
        cuts = choices.branches(int(candidates[at]), x, domain.lower, domain.upper)
        return [
            Branch(first - 1, ON, distances[side, at], cuts[side], (side, first + candidates[at]))
            for side in sorted((0, 1), key=lambda side: -leaves_out(cuts[side], x))
        ]

    def _counts(self, domain: Domain, sizes: Vector, prices: Vector) -> list[Branch]:
        """Entries that sit at their magnitudes fill a knapsack, and their number decides much."""
        indicators, always_on = self._indicators, self._indicators.count - 1
        shares = np.where(sizes > 0, sizes / indicators.magnitudes, 0.0)
        counts = indicators.counting @ np.maximum(np.minimum(shares, 1.0), domain.states)
        exceeding = indicators.counting @ (shares > 1 + RESOLUTION)
        is_knapsack = (counts >= _LEAST_KNAPSACK) & (exceeding <= _EXCEEDING * counts)
        is_inside = (counts > domain.at_least) & (counts < domain.kappa) & (prices == 0)
        fractions = np.abs(counts - np.round(counts)) * (is_knapsack & is_inside)
        if fractions[limit := int(fractions.argmax())] < _LEAST_FRACTION:
            return []
        fewer = np.floor(counts[limit])
        cuts = CountCut(limit, fewer + 1, np.inf), CountCut(limit, 0.0, fewer)
        return [Branch(always_on, ON, 0.0, cut) for cut in cuts]

    def _scores(self, candidates: Indices, distances: Vector, kind: slice) -> Vector:
        """By pseudocosts, and by size until there are any of this kind."""
        travelled, gained = (sums[:, kind].sum(axis=1) for sums in (self._distances, self._gains))
        sizes = distances.min(axis=0) if kind.start else distances[0]
        if not travelled.all():
            return sizes
        prior = _PRIOR * distances
        gains = self._gains[:, candidates] + (gained / travelled)[:, None] * prior
        gains *= distances / (self._distances[:, candidates] + prior)
        return (gains + _LEAST_GAIN * gains.max()).prod(axis=0) if gains.any() else sizes

    def _sides(self, domain: Domain, indicator: int, x: Vector) -> list[Branch]:
        """One child for each variable and sign by which the magnitude can be reached."""
        magnitude = float(self._indicators.magnitudes[indicator])
        needed, ways = magnitude * (1 - MAGNITUDE_SLACK), []
        for column in self._indicators.variables_of(indicator).tolist():
            lower, upper = domain.lower[column], domain.upper[column]
            if upper >= needed:
                ways.append((x[column], Cut(column, min(magnitude, upper), np.inf)))
            if lower <= -needed:
                ways.append((-x[column], Cut(column, -np.inf, max(-magnitude, lower))))
        return [Branch(indicator, ON, 0.0, cut) for _, cut in sorted(ways)]
