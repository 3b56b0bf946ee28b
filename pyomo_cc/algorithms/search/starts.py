"""One seeded start of the search: an opening, a tabu walk, and the local search."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from pyomo_cc.algorithms.search.descent import Descent
from pyomo_cc.algorithms.search.landscape import Landscape
from pyomo_cc.algorithms.search.local_search import Attempt, LocalSearch
from pyomo_cc.algorithms.search.openings import Openings
from pyomo_cc.algorithms.search.surrogate import Minimum, Surrogate
from pyomo_cc.algorithms.search.tabu_walk import TabuWalk
from pyomo_cc.algorithms.supports.candidate import Candidate
from pyomo_cc.algorithms.supports.switches import Support
from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.numerics.native import numerical_context
from pyomo_cc.problem.problem import Problem

# A first descent that is cut short is wasted, so it may take this many times a start's budget.
_OVERDRAFT = 3
# For each failed perturbation that a start may have: legs of a walk, and trials of thresholding.
_LEGS, _TRIALS = 2, 10


class Kind(Enum):
    """Where a start's first support comes from."""

    GIVEN = auto()
    CROSSOVER = auto()
    RANDOM = auto()
    THRESHOLDING = auto()
    L1 = auto()
    REWEIGHTED_L1 = auto()
    ELIMINATION = auto()


OPENINGS = (Kind.THRESHOLDING, Kind.L1, Kind.ELIMINATION, Kind.REWEIGHTED_L1)
"""These need a surrogate."""
# These look over many variables. The others search faster among a few.
_WIDE = (Kind.GIVEN, Kind.L1, Kind.REWEIGHTED_L1)


class StartingPoint(NamedTuple):
    support: Support
    x: Vector
    multipliers: Vector | None = None

    @classmethod
    def of(cls, candidate: Candidate) -> "StartingPoint":
        return cls(candidate.support, candidate.x, candidate.multipliers)


class Start(NamedTuple):
    """Its outcome depends on these fields alone, so it is the same wherever it runs."""

    seed: tuple[int, ...]
    kind: Kind
    point: StartingPoint
    """For a kind that makes its own, the best so far."""
    patience: int
    budget: float
    target: float


class Outcome(NamedTuple):
    attempt: Attempt
    work: float


def random_point(problem: Problem, x: Vector, rng: np.random.Generator, reach: float) -> Vector:
    """The states keep their values in ``x``, as far from those their equations may be wild."""
    centre = problem.clip(np.zeros(problem.size))
    drawn = rng.uniform(problem.clip(centre - reach), problem.clip(centre + reach))
    return np.where(problem.is_state & x[problem.is_state].any(), x, drawn)


def run_start(landscape: Landscape, start: Start) -> Outcome:
    with numerical_context():
        return _Runner(landscape, start).run()


class _Runner:
    def __init__(self, landscape: Landscape, start: Start) -> None:
        self._landscape, self._start = landscape, start
        self._restrictions = landscape.restrictions.fork()
        self._rng = np.random.default_rng(start.seed)
        self._first = Descent(self._restrictions, _OVERDRAFT * start.budget, start.target)
        self._later = self._first.within(start.budget)

    def run(self) -> Outcome:
        start, surrogate, is_searched = self._start, None, False
        point = self._random() if start.kind is Kind.RANDOM else start.point
        if start.kind in OPENINGS or self._landscape.is_exact:
            surrogate = self._landscape.surrogate(
                self._restrictions, *point, is_wide=start.kind in _WIDE
            )
        if surrogate:
            # A surrogate that is not exact is worth only the first leg.
            legs = _LEGS * start.patience if self._landscape.is_exact else 0
            walked = self._walked(surrogate, self._opened(surrogate, point), legs)
            point = self._in_problem(surrogate, walked, point)
            # A walk cannot swap a variable that rests on a bound.
            is_movable = np.isin(surrogate.support(walked.x), walked.free).all()
            is_searched = self._landscape.is_exact and bool(is_movable)
        elif start.kind in OPENINGS:
            point = self._random()
        attempt = LocalSearch(self._first, self._rng).reach(*point, start.patience)
        if attempt.candidate:
            patience = 0 if is_searched and attempt.nearest is None else start.patience
            descended = self._first.descend(attempt.candidate)
            attempt = Attempt(LocalSearch(self._later, self._rng).improve(descended, patience))
        return Outcome(attempt, self._restrictions.work.spent)

    def _random(self) -> StartingPoint:
        switches, rng, (support, x, _) = self._restrictions.switches, self._rng, self._start.point
        order = rng.permutation(len(switches)).tolist()
        size = int(rng.integers(1, 2 + len(support)))
        x = random_point(self._restrictions.problem, x, rng, 2 * np.abs(x).max(initial=0.0) or 1.0)
        return StartingPoint(switches.fill(order[:size], order), x)

    def _opened(self, surrogate: Surrogate, point: StartingPoint) -> Minimum:
        start, spent, stop = self._start, self._restrictions.work, self._first.exhausted
        openings, columns = Openings(surrogate, self._rng, spent), surrogate.columns
        match start.kind:
            case Kind.THRESHOLDING:
                found = openings.by_thresholding(_TRIALS * start.patience, self._later.exhausted)
                return min((self._walked(surrogate, p, 0) for p in found), key=lambda p: p.value)
            case Kind.L1:
                return openings.by_l1(stop)
            case Kind.REWEIGHTED_L1:
                slacks = np.zeros(surrogate.size - len(columns))
                return openings.by_l1(stop, np.r_[point.x[columns], slacks])
            case Kind.ELIMINATION:
                return openings.by_elimination(stop)
        is_on = np.isin(columns, self._restrictions.switches.columns_of(point.support))
        chosen = np.flatnonzero(is_on & surrogate.is_optional[: len(columns)])
        return surrogate.minimum_over(chosen, spent)

    def _walked(self, surrogate: Surrogate, point: Minimum, patience: int) -> Minimum:
        if not self._landscape.counts_variables:
            return point
        walk = TabuWalk(surrogate, point, self._rng, self._restrictions.work)
        return walk.run(patience, self._first.exhausted, self._later.exhausted)

    def _in_problem(
        self, surrogate: Surrogate, point: Minimum, near: StartingPoint
    ) -> StartingPoint:
        problem, switches = self._restrictions.problem, self._restrictions.switches
        x = np.where(problem.counted, 0.0, near.x)
        x[surrogate.columns] = np.nan_to_num(point.x[: len(surrogate.columns)])
        x = problem.clip(x)
        support = switches.nonzero(x)
        is_whole = switches.admits(support) and self._landscape.counts_variables
        return StartingPoint(support if is_whole else switches.round(x), x, near.multipliers)
