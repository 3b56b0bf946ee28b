"""Chooses the kind of each start, in favour of those that have paid on this model.

The work that a search may spend, from what a support costs on this model.
"""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import numpy as np

from pyomo_cc.numerics.work import EVALUATION, WORK_PER_SECOND
from pyomo_cc.problem.indicators import IndicatorClasses
from pyomo_cc.run.run import Run
from pyomo_cc.search.context import SearchContext
from pyomo_cc.search.starts import CONSTRUCTIONS, INDEPENDENT, Kind
from pyomo_cc.supports.candidate import Candidate, StartingPoint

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
        context: SearchContext,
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
        self._is_convex = context.is_convex
        unsuited: tuple[Kind, ...] = () if context.has_surrogate else CONSTRUCTIONS
        # On an exact surrogate, thresholding makes better use of random supports, and only a walk
        # gains by going on from the best support of a convex model.
        if context.is_convex:
            unsuited += (Kind.RANDOM if context.is_exact else Kind.REVISIT,)
        credit = CONVEX_KINDS if context.is_convex else NONCONVEX_KINDS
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
        classes, incumbent = self._run.classes, self._run.incumbent
        if kind is Kind.CROSSOVER:
            return kind, crossover(classes, self.elite, self._rng)
        if self._unlimited and kind in _FROM_UNLIMITED:
            is_its_turn = (self._tries[kind] + _FROM_UNLIMITED.index(kind)) % 2
            if is_its_turn or not self.elite:
                return kind, self._unlimited
        if self.elite and not self._is_convex and self._rng.random() < 1 / 2:
            return kind, StartingPoint.of(self.elite[self._rng.integers(len(self.elite))])
        if incumbent.best:
            return kind, StartingPoint.of(incumbent.best)
        return kind, StartingPoint(classes.round(incumbent.x), incumbent.x)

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
    classes: IndicatorClasses, elite: list[Candidate], rng: np.random.Generator
) -> StartingPoint:
    """What two of the best supports share, and a random choice of what they do not."""
    first, second = (elite[at] for at in rng.permutation(len(elite))[:2])
    first = elite[0] if rng.random() < 0.5 else first
    others = rng.permutation(sorted(first.support ^ second.support)).tolist()
    wanted = sorted(first.support & second.support) + others
    size = max(len(first.support), len(second.support))
    return StartingPoint(classes.fill(wanted[:size], wanted), (first.x + second.x) / 2)


# On a convex model the search may solve this many supports, within these bounds.
_SUPPORTS, _LEAST_WORK, _MOST_WORK = 5000, 4 * WORK_PER_SECOND, 9 * WORK_PER_SECOND
# Magnitudes under a budget make a knapsack problem, which has many more local optima.
_LEAST_WORK_WITH_MAGNITUDES = 7 * WORK_PER_SECOND
# A short search solves this many supports, and as many more for each doubling of their size. It
# suits a convex model with states, whose supports are dear and whose estimates are good.
_FEW_SUPPORTS, _SHORT_WORK = 10, 0.3 * WORK_PER_SECOND
# Without convexity a short search is the least. Starts that disagree earn it up to this much more.
_WORK_ON_DISSENT, _ROUNDS_ON_DISSENT = 11 * WORK_PER_SECOND, 5
# Of a short search, the budget of a start that only descends.
_SCOUT_SHARE, _LEAST_SCOUT_WORK = 1 / 8, _SHORT_WORK / 4
# A start ends after this many failed perturbations, and one more per entry, up to the most.
_LEAST_PATIENCE, _MOST_PATIENCE = 8, 38
# The share of its work that the search keeps when every support has been tried.
_AFTER_ENUMERATION = 0.02
# And where the tree, which decides integers and supports together, is the better search.
_BESIDE_THE_TREE = 0.25


class Effort(NamedTuple):
    """In units of work."""

    per_support: float
    total: float
    patience: int
    round_size: int = 4
    rounds: int = 3
    """That the total is shared among."""
    on_dissent: float = 0.0
    """What is added to the total if the starts disagree."""

    @classmethod
    def suited_to(cls, run: Run, *, is_convex: bool) -> Effort:
        """From the work of solving the incumbent's support anew."""
        problem, x = run.problem, run.incumbent.x
        trial, support = run.subproblems.fork(), run.classes.round(x)
        trial.solve(support, x if problem.has_many_states else problem.clip(x * problem.is_state))
        cost = max(trial.work.spent, EVALUATION)
        short = max(_FEW_SUPPORTS * (1 + np.log2(2 + len(support))) * cost, _SHORT_WORK)
        if not is_convex:
            more = max(_WORK_ON_DISSENT, short)
            return cls(cost, short, _MOST_PATIENCE // 2, rounds=_ROUNDS_ON_DISSENT, on_dissent=more)
        if problem.has_many_states:
            return cls(cost, short, _LEAST_PATIENCE, round_size=2, rounds=1)
        least = _LEAST_WORK_WITH_MAGNITUDES if run.classes.magnitudes.any() else _LEAST_WORK
        patience = min(_LEAST_PATIENCE + len(support), _MOST_PATIENCE)
        total = float(np.clip(_SUPPORTS * cost, least, _MOST_WORK))
        if problem.discrete and run.incumbent.best:
            return cls(cost, total * _BESIDE_THE_TREE, patience, rounds=1)
        return cls(cost, total, patience)

    @property
    def per_scout(self) -> float:
        return max(_SCOUT_SHARE * self.total, _LEAST_SCOUT_WORK)

    def after_enumeration(self) -> Effort:
        """All that is left to find is another local optimum on some support."""
        total, more = (work * _AFTER_ENUMERATION for work in (self.total, self.on_dissent))
        return self._replace(total=total, on_dissent=more)
