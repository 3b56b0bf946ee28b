"""Chooses where to divide a node, by what dividing there has gained before."""

from typing import NamedTuple

import numpy as np

from pyomo_cc.algorithms.proof.indicators import OFF, ON, OPEN, Cut, Domain, Indicators, States
from pyomo_cc.algorithms.proof.newton import Iterate
from pyomo_cc.numerics.matrices import Indices, Mask, Vector
from pyomo_cc.numerics.tolerances import MAGNITUDE_SLACK, RESOLUTION

# Until an indicator has a record of its own, that of all counts as this many branchings.
_PRIOR = 0.3
# The two gains are multiplied. This share of the largest keeps a gain of zero from deciding.
_LEAST_GAIN = 0.05


class Branch(NamedTuple):
    """What one child decides: the state of an indicator, and maybe a cut."""

    indicator: int
    state: int
    distance: float
    """How far that is from the parent's point, for the record of gains."""
    cut: Cut | None = None


class Branching:
    def __init__(self, indicators: Indicators) -> None:
        self._indicators = indicators
        # Per side and indicator, the sums of the gains in the bound and of the distances.
        self._gains, self._distances = np.zeros((2, 2, indicators.count))

    def record(self, branch: Branch, gain: float) -> None:
        if branch.cut is None and 0 <= gain < np.inf:
            side = int(branch.state == ON)
            self._gains[side, branch.indicator] += gain
            self._distances[side, branch.indicator] += branch.distance

    def divide(
        self, domain: Domain, states: States, iterate: Iterate, conflicts: Mask
    ) -> list[Branch]:
        """The children, the likeliest last. None if every indicator is decided and met."""
        indicators = self._indicators
        sizes, is_open = indicators.sizes(iterate.x), states == OPEN
        if (short := conflicts & (domain.states == ON)).any():
            shortfall = np.where(short, 1 - sizes / indicators.magnitudes, -1.0)
            return self._sides(domain, int(shortfall.argmax()), iterate.x)
        candidates = conflicts & is_open
        candidates = (candidates if candidates.any() else is_open).nonzero()[0]
        if not len(candidates):
            return []
        sizes, full = sizes[candidates], indicators.sizes(iterate.targets)[candidates]
        distances = np.array([sizes * sizes, 1 - np.where(full > sizes, sizes / full, 1.0)])
        distances += RESOLUTION
        at = int(self._scores(candidates, distances).argmax())
        indicator = int(candidates[at])
        return [Branch(indicator, OFF, distances[0, at]), Branch(indicator, ON, distances[1, at])]

    def _scores(self, candidates: Indices, distances: Vector) -> Vector:
        """By pseudocosts, and by size until there are any."""
        travelled = self._distances.sum(axis=1)
        if not travelled.all():
            return distances[0]
        prior = _PRIOR * distances
        gains = self._gains[:, candidates] + (self._gains.sum(axis=1) / travelled)[:, None] * prior
        gains *= distances / (self._distances[:, candidates] + prior)
        return (gains + _LEAST_GAIN * gains.max()).prod(axis=0) if gains.any() else distances[0]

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
