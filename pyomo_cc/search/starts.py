"""One seeded start of the search: a construction, a tabu walk, and the local search."""

from enum import Enum
from typing import NamedTuple

import numpy as np

from pyomo_cc.numerics.matrices import Indices, Vector
from pyomo_cc.numerics.native import numerical_context
from pyomo_cc.problem.indicators import Support
from pyomo_cc.search.context import SearchContext
from pyomo_cc.search.descent import Descent
from pyomo_cc.search.local_search import Attempt, LocalSearch
from pyomo_cc.search.salm_starts import SalmStarts
from pyomo_cc.supports.candidate import (
    Candidate,
    StartingPoint,
    filled_up,
    random_point,
    random_support,
)
from pyomo_cc.surrogate.constructions import Constructions
from pyomo_cc.surrogate.quadratic import Minimum, Surrogate
from pyomo_cc.surrogate.tabu import TabuWalk

# A first descent that is cut short is wasted, so it may take this many times a start's budget.
_OVERDRAFT = 3
# For each failed perturbation that a start may have: legs of a walk, and trials of thresholding.
_LEGS, _TRIALS = 2, 10
# Without convexity, constructions are drawn again for this share of the budget.
_DRAWING_SHARE = 0.5


class Kind(Enum):
    """Where a start's first support comes from."""

    GIVEN = "given"
    CROSSOVER = "crossover"
    RANDOM = "random"
    SALM = "SALM"
    """From a random point."""
    SALM_NEARBY = "SALM nearby"
    """From a good point, perturbed."""
    REVISIT = "revisit"
    """A good support, with its free places filled, from random points."""
    THRESHOLDING = "thresholding"
    L1 = "L1"
    REWEIGHTED_L1 = "reweighted L1"
    ELIMINATION = "elimination"


CONSTRUCTIONS = (Kind.THRESHOLDING, Kind.L1, Kind.ELIMINATION, Kind.REWEIGHTED_L1)
"""These need a surrogate."""
INDEPENDENT = (Kind.SALM, Kind.RANDOM)
"""These owe nothing to the points that were found before."""


class Start(NamedTuple):
    """Its outcome depends on these fields alone, so it is the same wherever it runs."""

    seed: tuple[int, ...]
    kind: Kind
    point: StartingPoint
    """For a kind that makes its own, the best so far."""
    patience: int
    budget: float
    target: float
    optima: tuple[tuple[Support, float], ...] = ()
    """Where earlier starts ended, from which a descent need not go on."""
    searched: frozenset[Support] = frozenset()
    """Supports that an earlier start has perturbed for as long as it could, in vain."""


class Outcome(NamedTuple):
    attempt: Attempt
    work: float


def run_start(context: SearchContext, start: Start) -> Outcome:
    with numerical_context():
        try:
            return _Runner(context, start).run()
        except np.linalg.LinAlgError:
            return Outcome(Attempt(None), start.budget)


class _Runner:
    def __init__(self, context: SearchContext, start: Start) -> None:
        self._context, self._start = context, start
        self._subproblems = context.subproblems.fork()
        self._rng = np.random.default_rng(start.seed)
        self._first = Descent(
            self._subproblems,
            _OVERDRAFT * start.budget,
            start.target,
            is_convex=context.is_convex,
        )
        self._first.settled.update(start.optima)
        self._later = self._first.within(start.budget)

    def run(self) -> Outcome:
        start, spent = self._start, self._subproblems.work
        best, is_searched = self._draw(start.point)
        is_drawn = start.kind is not Kind.GIVEN and not self._context.is_convex
        failures = 0 if is_drawn else start.patience
        while failures < start.patience and spent.spent < _DRAWING_SHARE * start.budget:
            if self._later.exhausted() or (best.candidate and best.candidate.is_unbounded):
                break
            drawn = self._draw(self._next_point(best.candidate))[0]
            best, failures = (drawn, 0) if _beats(drawn, best) else (best, failures + 1)
        if is_drawn and start.kind not in INDEPENDENT and start.patience:
            # Where the draws brought nothing, the rest of the budget serves their point better.
            given = Attempt(LocalSearch(self._later, self._rng).settle(*start.point))
            best = given if _beats(given, best) else best
        if best.candidate:
            patience = (
                0 if is_searched or best.candidate.support in start.searched else start.patience
            )
            best = Attempt(LocalSearch(self._later, self._rng).improve(best.candidate, patience))
        return Outcome(best, spent.spent)

    def _next_point(self, best: Candidate | None) -> StartingPoint:
        """A surrogate is taken anew at the best draw. Other kinds stay with a better point."""
        problem, classes = self._subproblems.problem, self._subproblems.classes
        given = self._start.point
        if best is None:
            return given
        is_better = problem.functions.at(given.x).values[0] <= best.objective
        stays = (
            is_better
            and classes.admits(classes.nonzero(given.x))
            and self._start.kind not in CONSTRUCTIONS
        )
        return given if stays else StartingPoint.of(best)

    def _draw(self, point: StartingPoint) -> tuple[Attempt, bool]:
        """A construction and a descent, and whether a walk has left the local search nothing."""
        start, surrogate, is_searched = self._start, None, False
        point = self._drawn_from(point)
        if start.kind in CONSTRUCTIONS or self._context.is_exact:
            surrogate = self._context.surrogate(self._subproblems, *point)
        if surrogate:
            # A surrogate that is not exact is worth only the first leg, unless supports are dear.
            legs = _LEGS * start.patience * self._context.is_exact
            if self._subproblems.problem.has_many_states:
                legs = start.patience
            walked = self._walked(surrogate, self._constructed(surrogate, point), legs)
            point = self._in_problem(surrogate, walked, point)
            # A walk cannot swap a variable that rests on a bound.
            is_movable = np.isin(surrogate.support(walked.x), walked.free).all()
            is_searched = self._context.is_exact and bool(is_movable)
        elif start.kind in CONSTRUCTIONS:
            point = self._random()
        descent, patience = self._first, start.patience
        if not self._context.is_convex:  # another draw is the likelier way to a feasible point
            descent, patience = descent.within(self._subproblems.work.spent + start.budget / 4), 0
        attempt = LocalSearch(descent, self._rng).reach(*point, patience)
        if attempt.candidate is None:
            return attempt, False
        descended = self._first.descend(attempt.candidate)
        return Attempt(descended), is_searched and attempt.nearest is None

    def _drawn_from(self, point: StartingPoint) -> StartingPoint:
        subproblems, context, rng = self._subproblems, self._context, self._rng
        restarts = SalmStarts(subproblems, context.settings, rng, self._first.budget)
        match self._start.kind:
            case Kind.RANDOM:
                return self._random()
            case Kind.SALM:
                return StartingPoint(*restarts.from_random(point.support, self._states()))
            case Kind.SALM_NEARBY:
                return StartingPoint(*restarts.from_nearby(point.support, point.x))
            case Kind.REVISIT:
                support = filled_up(subproblems.classes, point.support, rng)
                return StartingPoint(support, random_point(subproblems.problem, point.x, rng))
        return point

    def _states(self) -> Vector:
        """The user's, which owe nothing to the points that were found, if there are any."""
        given, is_state = self._context.start, self._subproblems.problem.is_state
        return given if given[is_state].any() else self._start.point.x

    def _random(self) -> StartingPoint:
        problem, classes, rng = self._subproblems.problem, self._subproblems.classes, self._rng
        size = len(self._start.point.support)
        # A descent fills the places of a convex model well. Otherwise it may never leave zero.
        size = int(rng.integers(1, 2 + size)) if self._context.is_convex else len(classes)
        if len(classes.priced):
            size = min(size, int(rng.integers(1, 3 + 2 * len(self._start.point.support))))
        support = random_support(classes, size, rng)
        return StartingPoint(support, random_point(problem, self._states(), rng))

    def _constructed(self, surrogate: Surrogate, point: StartingPoint) -> Minimum:
        start, spent, stop = self._start, self._subproblems.work, self._first.exhausted
        constructions, columns = Constructions(surrogate, self._rng, spent), surrogate.columns
        match start.kind:
            case Kind.THRESHOLDING:
                found = constructions.by_thresholding(
                    _TRIALS * start.patience, self._later.exhausted
                )
                return min((self._walked(surrogate, p, 0) for p in found), key=lambda p: p.value)
            case Kind.L1:
                return constructions.by_l1(stop)
            case Kind.REWEIGHTED_L1:
                slacks = np.zeros(surrogate.size - len(columns))
                return constructions.by_l1(stop, np.r_[point.x[columns], slacks])
            case Kind.ELIMINATION:
                return constructions.by_elimination(stop)
        is_on = np.isin(columns, self._subproblems.classes.columns_of(point.support))
        chosen = np.flatnonzero(is_on & surrogate.is_optional[: len(columns)])
        return surrogate.minimum_over(chosen, spent)

    def _walked(self, surrogate: Surrogate, point: Minimum, patience: int) -> Minimum:
        if not self._context.counts_variables:
            return point
        walk = TabuWalk(surrogate, point, self._rng, self._subproblems.work)
        class_of = self._subproblems.classes.class_of[surrogate.columns]

        def is_searched(columns: Indices) -> bool:
            return frozenset(class_of[columns].tolist()) in self._start.searched

        return walk.run(patience, self._first.exhausted, self._later.exhausted, is_searched)

    def _in_problem(
        self, surrogate: Surrogate, point: Minimum, near: StartingPoint
    ) -> StartingPoint:
        problem, classes = self._subproblems.problem, self._subproblems.classes
        x = np.where(problem.counted, 0.0, near.x)
        x[surrogate.columns] = np.nan_to_num(point.x[: len(surrogate.columns)])
        x = problem.clip(x)
        support = classes.nonzero(x)
        is_whole = classes.admits(support) and self._context.counts_variables
        return StartingPoint(support if is_whole else classes.round(x), x, near.multipliers)


def _beats(first: Attempt, second: Attempt) -> bool:
    if first.candidate:
        return first.candidate.beats(second.candidate)
    return not second.candidate and first.violation < second.violation
