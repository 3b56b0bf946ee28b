"""Plans the search: the kind and the first point of each start, and the work for all of them."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import numpy as np

from pyomo_cc.numerics.work import EVALUATION, WORK_PER_SECOND
from pyomo_cc.presolve.chains import Chains
from pyomo_cc.problem.indicators import IndicatorClasses
from pyomo_cc.run.run import Run
from pyomo_cc.search.starts import (
    CONVEX_KINDS,
    CROSSOVER,
    GIVEN,
    NONCONVEX_KINDS,
    RANDOM,
    REVISIT,
    SALM_NEARBY,
    THRESHOLDING,
    SearchContext,
    StartKind,
)
from pyomo_cc.supports.candidate import Candidate, StartingPoint

# Starts build on this many of the best points, which have different supports.
_ELITE = 6
# A kind of start gains credit when it finds a new point that is among this many of the best.
_REWARDED = 2
# Crossover needs good parents, so it waits until so many other starts have been planned.
_BEFORE_CROSSOVER = 3
# Without convexity, these begin alternately from a good point and from the solution without limits.
_FROM_UNLIMITED = THRESHOLDING, SALM_NEARBY
# On a convex model the search gets the work of solving this many supports, within these bounds.
_SUPPORTS, _LEAST_WORK, _MOST_WORK = 5000, 4 * WORK_PER_SECOND, 9 * WORK_PER_SECOND
# Minimum magnitudes with a budget row make a knapsack problem, which has many more local optima.
_LEAST_WORK_WITH_MAGNITUDES = 7 * WORK_PER_SECOND
# A short search solves this many supports, and as many more for each doubling of their size. It
# suits a convex model with states, whose supports are costly and whose estimates are good.
_FEW_SUPPORTS, _SHORT_WORK = 10, 0.3 * WORK_PER_SECOND
# A nonconvex model gets a short search, and up to this much more if the starts disagree.
_WORK_ON_DISSENT, _ROUNDS_ON_DISSENT = 11 * WORK_PER_SECOND, 5
# A start that only descends gets this share of a short search.
_SHORT_START_SHARE, _LEAST_START_WORK = 1 / 8, _SHORT_WORK / 4
# A start's patience is the first number plus the size of the support, up to the second.
_LEAST_PATIENCE, _MOST_PATIENCE = 8, 38
# When every support has been tried, the search keeps this share of its work for each local optimum
# that one support has shown, up to so many.
_AFTER_ENUMERATION, _MOST_OPTIMA = 0.02, 4
# The share that it keeps on a model with integers. The tree searches better there, as it decides
# integers and supports together.
_BESIDE_THE_TREE = 0.25


class Planner:
    """Chooses the kind and the first point of each start, favouring kinds that have succeeded.

    ``given`` holds the points that still need a start, ``elite`` the best points so far, and
    ``tries`` the number of starts planned for each kind.
    """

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
        self._run, self.given, self._rng = run, list(given), rng
        self.elite = elite
        self.tries: Counter[StartKind] = Counter()
        self._is_convex = context.is_convex
        kinds = list(CONVEX_KINDS if context.is_convex else NONCONVEX_KINDS)
        if not context.has_surrogate:
            kinds = [kind for kind in kinds if not kind.construct]
        if context.is_convex:
            # On an exact surrogate, thresholding makes better use of random supports. Without one,
            # there is no long tabu search that could gain by revisiting a good support.
            kinds = [kind for kind in kinds if kind != (RANDOM if context.is_exact else REVISIT)]
        self._credit = {kind: kind.credit for kind in kinds}

    def plan(self, *, independent: bool = False) -> tuple[StartKind, StartingPoint]:
        """Return the kind of the next start, and the point from which it begins.

        The given points come first, then each kind once, and then always the kind with the most
        credit per try. With ``independent``, only kinds that ignore earlier results are chosen.
        """
        if self.given:
            return GIVEN, self.given.pop(0)
        kinds = [kind for kind in self._credit if kind is not CROSSOVER]
        if len(self.elite) > 1 and self.tries.total() >= min(len(kinds), _BEFORE_CROSSOVER):
            kinds = list(self._credit)
        if independent:
            kinds = [kind for kind in kinds if kind.is_independent]
        elif not (self.elite or self._is_convex):  # the others need a feasible point
            nearby = SALM_NEARBY if self._unlimited else None
            kinds = [kind for kind in kinds if kind.is_independent or kind is nearby]
        kind = max(kinds, key=self._promise, default=GIVEN)  # all may be switched off
        self.tries[kind] += 1
        classes, incumbent = self._run.classes, self._run.incumbent
        if kind is CROSSOVER:
            return kind, _crossover(classes, self.elite, self._rng)
        if self._unlimited and kind in _FROM_UNLIMITED:
            is_its_turn = (self.tries[kind] + _FROM_UNLIMITED.index(kind)) % 2
            if is_its_turn or not self.elite:
                return kind, self._unlimited
        if self.elite and not self._is_convex and self._rng.random() < 1 / 2:
            return kind, StartingPoint.of(self.elite[self._rng.integers(len(self.elite))])
        if incumbent.best:
            return kind, StartingPoint.of(incumbent.best)
        return kind, StartingPoint(classes.round(incumbent.x), incumbent.x)

    def _promise(self, kind: StartKind) -> tuple[bool, float]:
        """Return a sort key that puts untried kinds highest, and then those with credit per try."""
        tries = self.tries[kind]
        return not tries, self._credit[kind] / (1 + tries)

    def record(self, kind: StartKind, found: Candidate | None) -> None:
        """Add a start's point to the elite if it is good enough, and credit its kind for that."""
        if found is None or found.is_unbounded:
            return
        same = next((known for known in self.elite if known.support == found.support), None)
        if found.beats(same):
            others = [known for known in self.elite if known is not same]
            self.elite = sorted([*others, found], key=lambda known: known.objective)[:_ELITE]
            if kind in self._credit and any(known is found for known in self.elite[:_REWARDED]):
                self._credit[kind] += 1


def _crossover(
    classes: IndicatorClasses, elite: list[Candidate], rng: np.random.Generator
) -> StartingPoint:
    """Return a support with all that two elite points share, and a random part of the rest."""
    first, second = (elite[at] for at in rng.permutation(len(elite))[:2])
    first = elite[0] if rng.random() < 0.5 else first
    others = rng.permutation(sorted(first.support ^ second.support)).tolist()
    wanted = sorted(first.support & second.support) + others
    size = max(len(first.support), len(second.support))
    return StartingPoint(classes.fill(wanted[:size], wanted), (first.x + second.x) / 2)


class Effort(NamedTuple):
    """How much the search from many starts may do. All amounts are in units of work."""

    per_support: float
    """What solving one support costs."""
    total: float
    """The work for all starts together, if they agree."""
    patience: int
    """How many perturbations in a row may fail in one start."""
    round_size: int = 4
    rounds: int = 3
    """A start's budget is the work divided among this many rounds of ``round_size`` starts."""
    on_dissent: float = 0.0
    """The work that is added to the total if the starts disagree completely."""

    @classmethod
    def suited_to(cls, run: Run, *, is_convex: bool) -> Effort:
        """Return the effort for this problem, from the work of one trial solve on a support."""
        problem, x = run.problem, run.incumbent.x
        trial, support = run.subproblems.fork(), run.classes.round(x)
        is_on_off = bool((chains := Chains.of(run.presolved)) and chains.is_on_off)
        start = x if problem.has_many_states or is_on_off else problem.clip(x * problem.is_state)
        trial.solve(support, start, as_chosen=is_on_off)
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
    def per_short_start(self) -> float:
        """The budget of a start that only descends."""
        return max(_SHORT_START_SHARE * self.total, _LEAST_START_WORK)

    def allowed(self, dissent: float) -> float:
        """Return the work for all starts, given how much they disagree, from 0 to 1."""
        return self.total + self.on_dissent * dissent

    def after_enumeration(self, optima: int) -> Effort:
        """Return the effort that remains once every support has been solved.

        All that is then left to find is another local optimum on some support. That is the more
        likely, the more ``optima`` one support has already shown.
        """
        share = _AFTER_ENUMERATION * min(optima, _MOST_OPTIMA)
        total, more = (work * share for work in (self.total, self.on_dissent))
        return self._replace(total=total, on_dissent=more)
