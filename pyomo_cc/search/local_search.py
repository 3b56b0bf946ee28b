"""Iterated local search over supports: descend, perturb, restore feasibility, and descend again.

The functions at the end apply it to a run. They round a point to a support, or improve a point, and
offer the result to the incumbent.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_cc.numerics import work
from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.numerics.tolerances import RESOLUTION
from pyomo_cc.numerics.work import WORK_PER_SECOND
from pyomo_cc.presolve.chains import Chains
from pyomo_cc.problem.feasibility import is_feasible
from pyomo_cc.problem.indicators import Support
from pyomo_cc.run.run import Run
from pyomo_cc.search.descent import NO_TABU, Descent
from pyomo_cc.search.neighbourhoods.moves import Tabu
from pyomo_cc.subsolvers.base import Result, Status
from pyomo_cc.subsolvers.smooth import NO_VIOLATION
from pyomo_cc.supports.candidate import Candidate, StartingPoint
from pyomo_cc.supports.solver import SupportSolver

# A repair aims somewhat below the violation that counts as none.
_TARGET_VIOLATION = NO_VIOLATION / 100
# A penalty path first lets a constraint be violated by about this much. It then raises the penalty
# by this factor, a few times.
_FIRST_VIOLATION, _STIFFENING, _PENALTY_STEPS = 0.1, 16.0, 3
# Its weights are powers of this base, so that few softened problems are built. Their exponents vary
# at random by this much.
_WEIGHT_BASE, _WEIGHT_SPREAD = 4.0, 0.7
# A perturbation removes two or three entries, and one more for every so many failures in a row. It
# draws so many candidates to enter, so that some fit under any limits.
_FAILURES_PER_MOVE, _NEWCOMERS = 4, 200
# The default budget for rounding a point, and for a search from a given point.
_REPAIR_WORK = 5 * WORK_PER_SECOND
# A point from a similar problem needs only a short search.
_WARM_PATIENCE = 5


class Attempt(NamedTuple):
    """The result of looking for a feasible point: that point, or how near the search came."""

    candidate: Candidate | None
    violation: float = np.inf
    """Half the squared violation of the constraints at ``nearest``."""
    nearest: Vector | None = None
    """The least infeasible point, if a repair was needed."""


class LocalSearch:
    """An iterated local search. Its descent holds the problem, the budget and the target."""

    def __init__(self, descent: Descent, rng: np.random.Generator) -> None:
        self._descent, self._rng = descent, rng
        self._subproblems, self._classes = descent.subproblems, descent.subproblems.classes
        self.chains = descent.chains
        self._soft: dict[float, LocalSearch] = {}

    @classmethod
    def with_work(
        cls,
        subproblems: SupportSolver,
        rng: np.random.Generator,
        amount: float,
        chains: Chains | None = None,
    ) -> LocalSearch:
        """Return a search that may do this amount of work."""
        return cls(Descent(subproblems, subproblems.budget(amount), chains=chains), rng)

    def solve_on(
        self, support: Support, start: Vector, multipliers: Vector | None = None
    ) -> Candidate | None:
        """Return the best point on this support, or None if it is infeasible or breaks a limit."""
        if not self._classes.admits(support):
            return None
        return self._subproblems.solve(support, start, multipliers)

    def solve_or_repair(
        self, support: Support, start: Vector, multipliers: Vector | None = None, patience: int = 0
    ) -> Attempt:
        """Solve on this support. If it is infeasible, search for a feasible support near it.

        That search gives up after ``patience`` perturbations in a row have failed.
        """
        found = self._on_rounded_levels(start, multipliers) or self.solve_on(
            support, start, multipliers
        )
        return Attempt(found) if found else self._repair(support, start, patience, NO_TABU)

    def _on_rounded_levels(self, x: Vector, multipliers: Vector | None) -> Candidate | None:
        """Return the point that sum-up rounding of ``x`` leads to, if the levels are binary."""
        chains, subproblems, classes = self.chains, self._subproblems, self._classes
        if not (chains and chains.is_on_off):
            return None
        if (point := chains.rounded(subproblems.problem, classes, x)) is None:
            return None
        return subproblems.solve(classes.nonzero(point), point, multipliers, as_chosen=True)

    def improve(self, start: Candidate, patience: int) -> Candidate:
        """Return the best point found by a descent from ``start``, and by perturbing its result.

        The search ends once ``patience`` perturbations in a row have failed to improve the point.
        """
        descent = self._descent
        best = descent.descend(start)
        failures = 0
        while failures < patience and not descent.is_done(best):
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
        """Return a feasible point on a randomly changed support, or None if none was found."""
        if self.chains and self.chains.is_on_off:
            return self._descent.after_random_blocks(current, 1 + failures % 3, self._rng)
        support = self._partly_replaced(current.support, failures)
        self._subproblems.work.add(work.PERTURBATION)
        if support == current.support:
            return None
        entering = self._classes.columns_of(support - current.support)
        start = current.x.copy()
        reach = np.abs(start).max(initial=0.0)
        start[entering] = self._rng.uniform(-0.5, 0.5, len(entering)) * reach
        found = self.solve_on(support, start, current.multipliers)
        if found or self._subproblems.is_soft:
            return found
        return self._along_penalty_path(current, support, start)

    def _partly_replaced(self, support: Support, failures: int) -> Support:
        """Return the support with some random classes removed, and at most as many added.

        The descent that follows fills the room that is left.
        """
        classes, rng = self._classes, self._rng
        count = rng.integers(2, 4 + min(failures // _FAILURES_PER_MOVE, len(support) // 3))
        drawn = rng.permutation(len(classes))[: _NEWCOMERS + 2 * len(support)].tolist()
        kept = rng.permutation(sorted(support)).tolist()
        outsiders = [s for s in drawn if s not in support]
        return classes.fill(outsiders[: rng.integers(count + 1)] + kept[count:], outsiders + kept)

    def _along_penalty_path(
        self, near: Candidate, support: Support, start: Vector
    ) -> Candidate | None:
        """Return a feasible point near an infeasible support, by descents with a rising penalty.

        Unlike a plain repair, this lets the objective influence which support is reached.
        """
        tabu = _against_return(near.support, support)
        # A constraint is violated by about its multiplier times the objective's weight.
        multiplier = max(np.abs(near.multipliers).max(initial=0.0), RESOLUTION)
        exponent = np.log(_FIRST_VIOLATION / multiplier) / np.log(_WEIGHT_BASE)
        weight = _WEIGHT_BASE ** round(exponent + self._rng.uniform(-1, 1) * _WEIGHT_SPREAD)
        for _ in range(_PENALTY_STEPS):
            if (soft := self._search_softened(weight, support, start, 0, tabu)) is None:
                return None
            support, start, weight = soft.support, soft.x[: len(start)], weight / _STIFFENING
            if found := self.solve_on(support, start, near.multipliers):
                return found
        return self._repair(support, start, 0, tabu).candidate

    def _repair(self, support: Support, start: Vector, patience: int, tabu: Tabu) -> Attempt:
        """Look for a feasible support, by running this same search on the squared violation."""
        nearest = self._search_softened(0.0, support, start, patience, tabu)
        if nearest is None:
            return Attempt(None)
        x = nearest.x[: len(start)]
        found = self.solve_on(nearest.support, x) if nearest.objective < NO_VIOLATION else None
        return Attempt(found, nearest.objective, x)

    def _search_softened(
        self, weight: float, support: Support, start: Vector, patience: int, tabu: Tabu
    ) -> Candidate | None:
        """Minimise the squared violation plus ``weight`` times the objective, from this support."""
        rows = self._subproblems.problem.row_count
        if not rows:
            return None
        if weight not in self._soft:
            target = -np.inf if weight else _TARGET_VIOLATION
            descent = Descent(self._subproblems.softened(weight), self._descent.budget, target)
            self._soft[weight] = LocalSearch(descent, self._rng)
        search = self._soft[weight]
        if (found := search.solve_on(support, np.r_[start, np.zeros(rows)])) is None:
            return None
        found = search._descent.descend(found, tabu)
        return search.improve(found, patience) if patience else found


def _against_return(before: Support, after: Support) -> Tabu:
    """Return the tabu that keeps a descent from undoing the change from one support to another."""
    return Tabu(before - after, len(after) > len(before))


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
    """Round ``x`` to a support, solve on it, and offer the point to the incumbent.

    Return that point as a start for the search, or ``x`` and its support if none was feasible. A
    given ``support`` replaces the rounding. With ``repair``, an infeasible support leads to a
    search for a feasible one, within ``work``. The log names ``source`` as the point's origin.
    """
    support = run.classes.round(x) if support is None else support
    search = _search(run, work or _REPAIR_WORK)
    if repair:
        candidate, violation, nearest = search.solve_or_repair(support, x, multipliers)
        run.incumbent.offer_infeasible(violation, nearest)
        # A rounded schedule of whole numbers is poor, and the tree is slow to improve it.
        if candidate and search.chains and search.chains.is_integer.any():
            candidate = search.improve(candidate, 0)
    else:
        candidate = search.solve_on(support, x, multipliers)
    run.incumbent.offer(candidate, source)
    return StartingPoint.of(candidate) if candidate else StartingPoint(support, x)


def offer_if_feasible(run: Run, original: Vector) -> None:
    """Offer a point of the original problem to the incumbent if it is feasible. Solve nothing."""
    subproblems, x = run.subproblems, run.presolved.reduce(original)
    if run.classes.admits(support := run.classes.nonzero(x)) and run.problem.discrete.admits(x):
        columns, none = subproblems.free_columns(support), np.zeros(run.problem.row_count)
        lower, upper = run.problem.discrete.held(x, subproblems.lower, subproblems.upper)
        result = Result(Status.FAILED, x[columns], run.problem.functions.at(x).values[0], none)
        if is_feasible(run.problem, x, run.presolved.tolerance):
            run.incumbent.offer(
                subproblems.candidate(result, columns, lower[columns], upper[columns])
            )


def search_from(
    run: Run, x: Vector, patience: int = _WARM_PATIENCE, *, is_convex: bool = True
) -> None:
    """Round ``x``, run a short local search from it, and offer the result to the incumbent."""
    search = _search(run, is_convex=is_convex)
    if candidate := search.solve_or_repair(run.classes.round(x), x).candidate:
        run.incumbent.offer(search.improve(candidate, patience))


def descend_from_incumbent(run: Run, work: float) -> None:
    """Try to improve the incumbent by one descent, which may do this amount of work."""
    if (best := run.incumbent.best) and not best.is_unbounded:
        run.incumbent.offer(_search(run, work).improve(best, 0), "descent")


def _search(run: Run, work: float = _REPAIR_WORK, *, is_convex: bool = True) -> LocalSearch:
    subproblems, chains = run.subproblems, Chains.of(run.presolved)
    descent = Descent(subproblems, subproblems.budget(work), is_convex=is_convex, chains=chains)
    return LocalSearch(descent, np.random.default_rng(run.settings.seed))
