"""Chooses the kind of each start, in favour of those that have paid on this model."""

from collections import Counter

import numpy as np

from pyomo_cc.algorithms.domain.switches import Switches
from pyomo_cc.algorithms.multistart.starts import CONSTRUCTIONS, INDEPENDENT, Kind, StartingPoint
from pyomo_cc.algorithms.run import Run
from pyomo_cc.algorithms.supports.candidate import Candidate
from pyomo_cc.algorithms.surrogate.landscape import Landscape

# Parents are drawn from this many of the best supports.
_ELITE = 6
# A start has paid if its support is new, and among this many of the best.
_PAYING = 2
# The credit that each kind has before anything is known. Among equals, the earlier goes first.
CONVEX_KINDS = {
    **dict.fromkeys(CONSTRUCTIONS, 1),
    Kind.RANDOM: 1,
    Kind.CROSSOVER: 3,
    Kind.REVISIT: 1,
}
NONCONVEX_KINDS = {
    Kind.SALM: 3,
    Kind.RANDOM: 2,
    Kind.THRESHOLDING: 1,
    Kind.SALM_NEARBY: 1,
    Kind.REVISIT: 1,
}
_BEFORE_CROSSOVER = 3
# These begin in turn from a good point, and from the solution without the limits.
_FROM_UNLIMITED = Kind.THRESHOLDING, Kind.SALM_NEARBY


class Planner:
    def __init__(
        self,
        run: Run,
        landscape: Landscape,
        given: list[StartingPoint],
        elite: list[Candidate],
        rng: np.random.Generator,
        unlimited: StartingPoint | None = None,
    ) -> None:
        """``unlimited`` is the solution without the limits, if starts are to begin there too."""
        self._unlimited = unlimited
        self._run, self._given, self._rng = run, list(given), rng
        self.elite = elite
        self._tries: Counter[Kind] = Counter()
        self._is_convex = landscape.is_convex
        unsuited: tuple[Kind, ...] = () if landscape.has_surrogate else CONSTRUCTIONS
        # On an exact surrogate, thresholding makes better use of random supports, and only a walk
        # gains by going on from the best support of a convex model.
        if landscape.is_convex:
            unsuited += (Kind.RANDOM if landscape.is_exact else Kind.REVISIT,)
        credit = CONVEX_KINDS if landscape.is_convex else NONCONVEX_KINDS
        self._credit = {kind: amount for kind, amount in credit.items() if kind not in unsuited}

    @property
    def has_given(self) -> bool:
        return bool(self._given)

    @property
    def has_drawn(self) -> bool:
        return bool(self._tries.total())

    def plan(self, *, independent: bool = False) -> tuple[Kind, StartingPoint]:
        """The given points, each kind once, and then the one with the most credit for each try."""
        if self._given:
            return Kind.GIVEN, self._given.pop(0)
        kinds: list[Kind] = [kind for kind in self._credit if kind is not Kind.CROSSOVER]
        # Crossover is as good as its parents, so it waits until the others have had a turn.
        if len(self.elite) > 1 and self._tries.total() >= min(len(kinds), _BEFORE_CROSSOVER):
            kinds = list(self._credit)
        if independent:
            kinds = [kind for kind in kinds if kind in INDEPENDENT]
        elif not (self.elite or self._is_convex):  # the others need a feasible point
            usable = (*INDEPENDENT, Kind.SALM_NEARBY) if self._unlimited else INDEPENDENT
            kinds = [kind for kind in kinds if kind in usable]
        kind = max(kinds, key=self._promise)
        self._tries[kind] += 1
        switches, incumbent = self._run.switches, self._run.incumbent
        if kind is Kind.CROSSOVER:
            return kind, crossover(switches, self.elite, self._rng)
        if self._unlimited and kind in _FROM_UNLIMITED:
            is_its_turn = (self._tries[kind] + _FROM_UNLIMITED.index(kind)) % 2
            if is_its_turn or not self.elite:
                return kind, self._unlimited
        if self.elite and not self._is_convex and self._rng.random() < 1 / 2:
            return kind, StartingPoint.of(self.elite[self._rng.integers(len(self.elite))])
        if incumbent.best:
            return kind, StartingPoint.of(incumbent.best)
        return kind, StartingPoint(switches.round(incumbent.x), incumbent.x)

    def _promise(self, kind: Kind) -> tuple[bool, float]:
        tries = self._tries[kind]
        return not tries, self._credit[kind] / (1 + tries)

    def record(self, kind: Kind, found: Candidate | None) -> None:
        if found is None or found.is_unbounded:
            return
        same = next((known for known in self.elite if known.support == found.support), None)
        if found.beats(same):
            others = [known for known in self.elite if known is not same]
            self.elite = sorted([*others, found], key=lambda known: known.objective)[:_ELITE]
            if kind in self._credit and any(known is found for known in self.elite[:_PAYING]):
                self._credit[kind] += 1


def crossover(
    switches: Switches, elite: list[Candidate], rng: np.random.Generator
) -> StartingPoint:
    """What two of the best supports share, and a random choice of what they do not."""
    first, second = (elite[at] for at in rng.permutation(len(elite))[:2])
    first = elite[0] if rng.random() < 0.5 else first
    others = rng.permutation(sorted(first.support ^ second.support)).tolist()
    wanted = sorted(first.support & second.support) + others
    size = max(len(first.support), len(second.support))
    return StartingPoint(switches.fill(wanted[:size], wanted), (first.x + second.x) / 2)
