"""Chooses the kind of each start, in favour of those that have paid on this model."""

from collections import Counter

import numpy as np

from pyomo_cc.algorithms.run import Run
from pyomo_cc.algorithms.search.landscape import Landscape
from pyomo_cc.algorithms.search.starts import OPENINGS, Kind, StartingPoint
from pyomo_cc.algorithms.supports.candidate import Candidate
from pyomo_cc.algorithms.supports.switches import Switches

# Parents are drawn from this many of the best supports.
_ELITE = 6
# A start has paid if its support is new, and among this many of the best.
_PAYING = 2
# Before anything is known, a kind counts as having paid once, and crossover this often.
_CROSSOVER_CREDIT = 3
_BEFORE_CROSSOVER = 3


class Planner:
    def __init__(
        self,
        run: Run,
        landscape: Landscape,
        given: list[StartingPoint],
        elite: list[Candidate],
        rng: np.random.Generator,
    ) -> None:
        self._run, self._given, self._rng = run, list(given), rng
        self.elite = elite
        self._tries: Counter[Kind] = Counter()
        # Of kinds with the same record, the earlier goes first.
        self._credit = dict.fromkeys(OPENINGS if landscape.has_surrogate else (), 1)
        if not landscape.is_exact:  # where it is, thresholding makes better use of random supports
            # Without convexity, a random point is also the way to other optima on a support.
            self._credit[Kind.RANDOM] = 1 if landscape.is_convex else 2
        self._credit[Kind.CROSSOVER] = _CROSSOVER_CREDIT

    def plan(self) -> tuple[Kind, StartingPoint]:
        """The given points, each kind once, and then the one with the most credit for each try."""
        if self._given:
            return Kind.GIVEN, self._given.pop(0)
        kinds: list[Kind] = [kind for kind in self._credit if kind is not Kind.CROSSOVER]
        # Crossover is as good as its parents, so it waits until the others have had a turn.
        if len(self.elite) > 1 and self._tries.total() >= min(len(kinds), _BEFORE_CROSSOVER):
            kinds.append(Kind.CROSSOVER)
        kind = max(kinds, key=self._promise)
        self._tries[kind] += 1
        switches, incumbent = self._run.switches, self._run.incumbent
        if kind is Kind.CROSSOVER:
            return kind, crossover(switches, self.elite, self._rng)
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
