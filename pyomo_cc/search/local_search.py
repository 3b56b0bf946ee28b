"""Iterated local search: descend, perturb, repair what that broke, and descend again.

Rounds a point that breaks the limits to a support, and repairs that.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_cc.numerics import work
from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.numerics.tolerances import RESOLUTION
from pyomo_cc.numerics.work import WORK_PER_SECOND
from pyomo_cc.problem.feasibility import is_feasible
from pyomo_cc.problem.indicators import Support
from pyomo_cc.run.run import Run
from pyomo_cc.search.descent import NO_TABU, Descent
from pyomo_cc.search.moves import Tabu
from pyomo_cc.search.transfers import is_pinned, transferred
from pyomo_cc.subsolvers.base import Result, Status
from pyomo_cc.subsolvers.smooth import NO_VIOLATION
from pyomo_cc.supports.candidate import Candidate, StartingPoint
from pyomo_cc.supports.solver import SupportSolver

# A repair goes on a little past what counts as no violation.
_TARGET_VIOLATION = NO_VIOLATION / 100
# A penalty path first lets a row give way by about this much, and then stiffens a few times.
_FIRST_GIVE, _STIFFENING, _PENALTY_STEPS = 0.1, 16.0, 3
# Its weights are powers of this, so that few soft problems are built, and vary by this exponent.
_WEIGHT_BASE, _WEIGHT_SPREAD = 4.0, 0.7
# A perturbation takes out two or three entries, and one more for each few failures in a row. So
# many newcomers are drawn, for some to fit under any limits.
_FAILURES_PER_MOVE, _NEWCOMERS = 4, 200


class Attempt(NamedTuple):
    candidate: Candidate | None
    violation: float = np.inf
    """Half the squared violation at ``nearest``."""
    nearest: Vector | None = None
    """The least infeasible point, if a repair was needed."""


class LocalSearch:
    def __init__(self, descent: Descent, rng: np.random.Generator) -> None:
        self._descent, self._rng = descent, rng
        self._subproblems, self._classes = descent.subproblems, descent.subproblems.classes
        self._soft: dict[float, LocalSearch] = {}

    @classmethod
    def on(cls, subproblems: SupportSolver, rng: np.random.Generator, budget: float) -> LocalSearch:
        return cls(Descent(subproblems, budget), rng)

    def settle(
        self, support: Support, start: Vector, multipliers: Vector | None = None
    ) -> Candidate | None:
        """The best point on this support."""
        if not self._classes.admits(support):
            return None
        return self._subproblems.solve(support, start, multipliers)

    def reach(
        self, support: Support, start: Vector, multipliers: Vector | None = None, patience: int = 0
    ) -> Attempt:
        """The best point on this support or, if it has none, on a feasible one near it."""
        found = self.settle(support, start, multipliers)
        return Attempt(found) if found else self._repair(support, start, patience, NO_TABU)

    def improve(self, start: Candidate, patience: int) -> Candidate:
        """Descend, then perturb until that has failed ``patience`` times in a row."""
        descent = self._descent
        best = descent.descend(start)
        failures = 0
        while failures < patience and best.objective > descent.target and not descent.exhausted():
            failures += 1
            found = self._perturb(best, failures)
            if found is None:
                continue
            found = descent.descend(found, _against_return(best.support, found.support))
            found = descent.descend(found)
            if found.beats(best):
                best, failures = found, 0
        return best

    def _perturb(self, current: Candidate, failures: int) -> Candidate | None:
        if failures % 2 and is_pinned(self._subproblems, current):
            x = transferred(self._subproblems, current, self._rng)
            if (support := self._classes.nonzero(x[: len(self._classes.own)])) != current.support:
                return self.settle(support, x, current.multipliers)
        support = self._partly_replaced(current.support, failures)
        self._subproblems.work.add(work.PERTURBATION)
        if support == current.support:
            return None
        entering = self._classes.columns_of(support - current.support)
        start = current.x.copy()
        reach = np.abs(start).max(initial=0.0)
        start[entering] = self._rng.uniform(-0.5, 0.5, len(entering)) * reach
        found = self.settle(support, start, current.multipliers)
        if found or self._subproblems.is_soft:
            return found
        return self._along_penalty_path(current, support, start)

    def _partly_replaced(self, support: Support, failures: int) -> Support:
        """Some leave, and fewer outsiders push their way in; the descent fills the other places."""
        classes, rng = self._classes, self._rng
        count = rng.integers(2, 4 + min(failures // _FAILURES_PER_MOVE, len(support) // 3))
        drawn = rng.permutation(len(classes))[: _NEWCOMERS + 2 * len(support)].tolist()
        kept, outsiders = (
            rng.permutation(sorted(support)).tolist(),
            [s for s in drawn if s not in support],
        )
        return classes.fill(outsiders[: rng.integers(count + 1)] + kept[count:], outsiders + kept)

    def _along_penalty_path(
        self, near: Candidate, support: Support, start: Vector
    ) -> Candidate | None:
        """Back to feasibility by way of ever stiffer penalties, so that the objective has a say."""
        tabu = _against_return(near.support, support)
        # A row gives way by about its price times the weight.
        price = max(np.abs(near.multipliers).max(initial=0.0), RESOLUTION)
        exponent = np.log(_FIRST_GIVE / price) / np.log(_WEIGHT_BASE)
        weight = _WEIGHT_BASE ** round(exponent + self._rng.uniform(-1, 1) * _WEIGHT_SPREAD)
        for _ in range(_PENALTY_STEPS):
            if (soft := self._softly(weight, support, start, 0, tabu)) is None:
                return None
            support, start, weight = soft.support, soft.x[: len(start)], weight / _STIFFENING
            if found := self.settle(support, start, near.multipliers):
                return found
        return self._repair(support, start, 0, tabu).candidate

    def _repair(self, support: Support, start: Vector, patience: int, tabu: Tabu) -> Attempt:
        """Run this same search on the squared violation, until a support is feasible."""
        nearest = self._softly(0.0, support, start, patience, tabu)
        if nearest is None:
            return Attempt(None)
        x = nearest.x[: len(start)]
        found = self.settle(nearest.support, x) if nearest.objective < NO_VIOLATION else None
        return Attempt(found, nearest.objective, x)

    def _softly(
        self, weight: float, support: Support, start: Vector, patience: int, tabu: Tabu
    ) -> Candidate | None:
        """Search with the constraints as a penalty, against this weight of the objective."""
        rows = self._subproblems.problem.row_count
        if not rows:
            return None
        if weight not in self._soft:
            target = -np.inf if weight else _TARGET_VIOLATION
            descent = Descent(self._subproblems.softened(weight), self._descent.budget, target)
            self._soft[weight] = LocalSearch(descent, self._rng)
        search = self._soft[weight]
        if (found := search.settle(support, np.r_[start, np.zeros(rows)])) is None:
            return None
        found = search._descent.descend(found, tabu)
        return search.improve(found, patience) if patience else found


def _against_return(before: Support, after: Support) -> Tabu:
    return Tabu(before - after, len(after) > len(before))


_REPAIR_WORK = 5 * WORK_PER_SECOND
# A neighbouring point needs only a short search.
_WARM_PATIENCE = 5


def round_point(
    run: Run,
    source: str,
    x: Vector,
    support: Support | None = None,
    multipliers: Vector | None = None,
    *,
    repair: bool = True,
    work: float | None = None,
) -> StartingPoint:
    """Offer the best point on the nearest support, and return it as a start for the search."""
    support, search = (
        run.classes.round(x) if support is None else support,
        _search(run, work or _REPAIR_WORK),
    )
    if repair:
        candidate, violation, nearest = search.reach(support, x, multipliers)
        run.incumbent.offer_infeasible(violation, nearest)
    else:
        candidate = search.settle(support, x, multipliers)
    run.incumbent.offer(candidate, source)
    return StartingPoint.of(candidate) if candidate else StartingPoint(support, x)


def offer_as_it_is(run: Run, original: Vector) -> None:
    """Offer a point of the original problem to the incumbent, without solving anything."""
    subproblems, x = run.subproblems, run.presolved.reduce(original)
    if run.classes.admits(support := run.classes.nonzero(x)) and run.problem.discrete.admits(x):
        columns, none = subproblems.free_columns(support), np.zeros(run.problem.row_count)
        lower, upper = run.problem.discrete.held(x, subproblems.lower, subproblems.upper)
        result = Result(Status.FAILED, x[columns], run.problem.functions.at(x).values[0], none)
        if is_feasible(run.problem, x, run.presolved.tolerance):
            run.incumbent.offer(
                subproblems.candidate(result, columns, lower[columns], upper[columns])
            )


def search_from(run: Run, x: Vector, patience: int = _WARM_PATIENCE) -> None:
    """A short search from this point, which may break the limits."""
    search = _search(run)
    if candidate := search.reach(run.classes.round(x), x).candidate:
        run.incumbent.offer(search.improve(candidate, patience))


def descend_from_incumbent(run: Run, work: float) -> None:
    if (best := run.incumbent.best) and not best.is_unbounded:
        run.incumbent.offer(_search(run, work).improve(best, 0), "descent")


def _search(run: Run, work: float = _REPAIR_WORK) -> LocalSearch:
    rng, subproblems = np.random.default_rng(run.settings.seed), run.subproblems
    return LocalSearch.on(subproblems, rng, subproblems.work.spent + work)
