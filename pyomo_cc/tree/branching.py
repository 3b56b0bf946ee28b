"""Chooses where to divide a node, by pseudocosts: what dividing there has gained before."""

import numpy as np

from pyomo_cc.numerics.matrices import Indices, Mask, Vector
from pyomo_cc.numerics.tolerances import RESOLUTION
from pyomo_cc.problem.discrete import BoundChange, Changed
from pyomo_cc.problem.propagator import ON, OPEN, Domain, Propagator, States
from pyomo_cc.tree.interface import Branch, NodeBound

# Until an indicator has a record of its own, that of all counts as this many branchings.
_PRIOR = 0.3
# The two gains are multiplied. This share of the largest keeps a gain of zero from deciding.
_LEAST_GAIN = 0.05
# A count is branched on if it is at least this large, at most this share of it exceeds its
# magnitudes, and it is this far from a whole number.
_LEAST_KNAPSACK, _EXCEEDING, _LEAST_FRACTION = 4, 0.25, 0.02


class Branching:
    def __init__(self, propagator: Propagator) -> None:
        self._propagator, self._indicators = propagator, propagator.indicators
        self._total, self._count = 0.0, 0
        # Per side and indicator or choice, the sums of the gains in the bound and of the distances.
        width = self._indicators.count + len(propagator.discrete)
        self._gains, self._distances = np.zeros((2, 2, width))

    @property
    def typical_gain(self) -> float:
        return self._total / max(self._count, 1)

    def record(self, branch: Branch, gain: float) -> None:
        if branch.record and 0 <= gain < np.inf:
            self._total, self._count = self._total + gain, self._count + 1
            self._gains[branch.record] += gain
            self._distances[branch.record] += branch.distance

    def divide(self, node: NodeBound, states: States, conflicts: Mask) -> list[Branch] | None:
        """Children that cover the node, the likeliest last. None if nothing is left to decide."""
        indicators, domain, x, certificate = self._indicators, node.domain, node.x, node.certificate
        sizes, is_open = indicators.largest(x), states == OPEN
        if (short := conflicts & (domain.states == ON)).any():
            shortest = int(np.where(short, sizes / indicators.magnitudes, np.inf).argmin())
            return list(map(Branch, self._propagator.changes_to_magnitude(domain, shortest, x)))
        prices = certificate.prices if certificate else 0.0
        if indicators.has_magnitudes and (branches := self._on_count(domain, sizes, prices)):
            return branches
        candidates = conflicts & is_open
        if not candidates.any() and (on_choice := self._on_choice(domain, x, RESOLUTION)):
            return on_choice
        # Deciding the entries that are in use leads to a leaf the soonest.
        kinds = (kind for kind in (candidates, is_open & (sizes > 0)) if kind.any())
        candidates = next(kinds, is_open).nonzero()[0]
        if not len(candidates):
            return self._on_choice(domain, x, -1.0)
        full = indicators.largest(certificate.targets if certificate else x)[candidates]
        sizes = sizes[candidates]
        distances = np.array([sizes * sizes, 1 - np.where(full > sizes, sizes / full, 1.0)])
        distances += RESOLUTION
        at = int(self._scores(candidates, distances, slice(indicators.count)).argmax())
        chosen = int(candidates[at])
        return [
            Branch(
                BoundChange(chosen, side, side, Changed.INDICATOR),
                distances[side, at],
                (side, chosen),
            )
            for side in (0, 1)
        ]

    def _on_choice(self, domain: Domain, x: Vector, least: float) -> list[Branch] | None:
        """On an integer or a set that ``x`` misses by more than ``least``."""
        discrete, first = self._propagator.discrete, self._indicators.count
        if not len(discrete):
            return None
        misses, undecided = discrete.distances(x), discrete.undecided(domain.lower, domain.upper)
        if not len(candidates := np.flatnonzero((misses > least) & (undecided | (misses > 0)))):
            return None
        distances = np.tile(misses[candidates], (2, 1))
        whole = candidates[candidates < len(discrete.integers)]
        fractions = x[discrete.integers[whole]] / discrete.steps[whole] % 1
        distances[:, : len(whole)] = fractions, 1 - fractions
        distances += RESOLUTION
        at = int(self._scores(first + candidates, distances, slice(first, None)).argmax())
        changes = discrete.branches(int(candidates[at]), x, domain.lower, domain.upper)
        return [
            Branch(changes[side], distances[side, at], (side, first + candidates[at]))
            for side in sorted((0, 1), key=lambda side: -changes[side].distance(x))
        ]

    def _on_count(self, domain: Domain, sizes: Vector, prices: Vector | float) -> list[Branch]:
        """Entries that sit at their magnitudes fill a knapsack, and their number decides much."""
        indicators = self._indicators
        shares = np.where(sizes > 0, sizes / indicators.magnitudes, 0.0)
        counts = indicators.counting @ np.maximum(np.minimum(shares, 1.0), domain.states)
        exceeding = indicators.counting @ (shares > 1 + RESOLUTION)
        is_knapsack = (counts >= _LEAST_KNAPSACK) & (exceeding <= _EXCEEDING * counts)
        is_inside = (counts > domain.at_least) & (counts < domain.kappa) & (prices == 0)
        fractions = np.abs(counts - np.round(counts)) * (is_knapsack & is_inside)
        if fractions[limit := int(fractions.argmax())] < _LEAST_FRACTION:
            return []
        fewer = np.floor(counts[limit])
        return [
            Branch(BoundChange(limit, a, b, Changed.COUNT))
            for a, b in ((fewer + 1, np.inf), (0, fewer))
        ]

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
