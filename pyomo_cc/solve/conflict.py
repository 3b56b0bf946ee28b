"""Finds members, which are rows, ordered sets and limits, that cannot hold together.

A set starts from the multipliers of ::

    min t    s.t.    lower - t <= the linear rows <= upper + t,    the bounds

It grows by the members that its own points violate, until it is proven infeasible. Then members
are dropped, in blocks that halve, for as long as that proof can be repeated.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_cc.numerics.matrices import Vector, row_maxima
from pyomo_cc.presolve.presolved import PresolvedProblem
from pyomo_cc.problem.convexity import Convexity
from pyomo_cc.problem.feasibility import relative_violations
from pyomo_cc.problem.problem import Problem
from pyomo_cc.run.run import Resources
from pyomo_cc.settings import Settings
from pyomo_cc.solve.solution import Termination
from pyomo_cc.solve.solve import decide_feasibility
from pyomo_cc.subsolvers.highs import linear_program, solve_lp

# A set grows by at least so many members, if they are violated, and at most doubles.
_GROWTH = 4


class Verdict(NamedTuple):
    """Whether some members can hold together (None if undecided), and a point where they do."""

    is_feasible: bool | None
    x: Vector | None = None


class Conflicts:
    """Searches for a conflict among the members of a problem.

    The members are numbered in this order: the first ``rows`` rows, the first ``sets`` ordered
    sets, and the limits.
    """

    def __init__(
        self,
        presolved: PresolvedProblem,
        rows: int,
        sets: int,
        settings: Settings,
        resources: Resources,
    ) -> None:
        self._presolved, self._problem, self._resources = presolved, presolved.original, resources
        self._settings = replace(settings, preset="default", num_solutions=1, abs_gap=0.0)
        self._rows, self.first_limit = rows, rows + sets
        self.all = list(range(self.first_limit + len(self._problem.limits)))
        self.solves = 0

    def decide(self, members: list[int], problem: Problem | None = None) -> Verdict:
        """Decide whether these members can hold together. ``problem`` may have another kappa."""
        part, solution = self._with_only(members, problem or self._problem), None
        for searches in (False, True):
            if self._resources.clock.expired():
                break
            self.solves += 1
            solution = decide_feasibility(
                part, self._presolved, self._settings, self._resources, searches=searches
            )
            if solution.x is not None or solution.termination is Termination.INFEASIBLE:
                return Verdict(solution.x is not None, solution.x)
        return Verdict(None)

    def _with_only(self, members: list[int], problem: Problem) -> Problem:
        kept, discrete = np.isin(self.all, members), problem.discrete
        # A set that is as wide as it is long restricts nothing.
        widths, idle = discrete.widths.copy(), np.flatnonzero(~kept[self._rows : self.first_limit])
        widths[idle] = np.bincount(discrete.owners, minlength=len(widths))[idle]
        limits = zip(problem.limits, kept[self.first_limit :], strict=True)
        return replace(
            problem.without((1 + np.flatnonzero(~kept[: self._rows])).tolist()),
            limits=tuple(limit for limit, is_kept in limits if is_kept),
            discrete=replace(discrete, widths=widths) if len(idle) else discrete,
        )

    def proven(self) -> tuple[Verdict, list[int]]:
        """Return the verdict on the whole problem and, if it is infeasible, members that are."""
        curved = {row - 1 for row in Convexity(self._problem).nonconvex(objective=False)}
        convex = [member for member in self.all if member >= self._rows or member not in curved]
        for members in (convex, self.all)[: 1 + (convex != self.all)]:
            if (verdict := self.decide(members)).is_feasible is False:
                return verdict, members
        return verdict, self.all

    def grown(self, infeasible: list[int]) -> list[int]:
        """Return a small infeasible subset of these members, the likeliest to be needed first."""
        members = self._by_multipliers()
        while len(members) < len(infeasible):
            is_feasible, x = self.decide(members)
            if is_feasible is False:
                return members
            if x is None:
                break
            violations = self._violations(x) * np.isin(self.all, np.setdiff1d(infeasible, members))
            worst = np.argsort(-violations, kind="stable")[: max(_GROWTH, len(members))]
            if not (added := worst[violations[worst] > self._presolved.tolerance].tolist()):
                break
            members += added
        return [*members, *np.setdiff1d(infeasible, members).tolist()]

    def _by_multipliers(self) -> list[int]:
        problem, functions = self._problem, self._problem.functions
        rows = np.flatnonzero(functions.is_affine[1:])
        if not len(rows) or (problem.lower > problem.upper).any():
            return []
        matrix, constants = sp.csr_array(functions.linear)[rows + 1], functions.constants[rows + 1]
        sizes = np.where((largest := row_maxima(matrix)) > 0, largest, 1.0)
        matrix, ones = sp.diags(1 / sizes) @ matrix, np.ones((len(rows), 1))
        lower, upper = (
            (s[rows] - constants) / sizes for s in (problem.row_lower, problem.row_upper)
        )
        program = linear_program(
            np.r_[np.zeros(problem.size), 1.0],
            sp.csr_array(sp.bmat([[matrix, ones], [matrix, -ones]])),
            (np.r_[problem.lower, 0.0], np.r_[problem.upper, np.inf]),
            (np.r_[lower, -np.inf * ones[:, 0]], np.r_[np.inf * ones[:, 0], upper]),
        )
        self.solves += 1
        found = solve_lp(program, self._resources.clock)
        weights = np.abs(found.multipliers).reshape(2, -1).sum(axis=0) * (found.objective > 0)
        order = np.argsort(-weights, kind="stable")
        return rows[order[(weights[order] > 0) & (rows[order] < self._rows)]].tolist()

    def _violations(self, x: Vector) -> Vector:
        problem, entries = self._problem, self._problem.entries
        of_rows = relative_violations(problem, problem.functions.at(x))[: self._rows]
        of_sets = problem.discrete.distances(x)[len(problem.discrete.integers) :]
        of_limits = entries.excess(x) + entries.counts(entries.falling_short(x))
        whole = np.r_[of_rows, of_sets[: self.first_limit - self._rows] > 0, of_limits > 0]
        return np.nan_to_num(whole, nan=1.0, posinf=1.0)

    def reduced(self, members: list[int]) -> tuple[list[int], list[int]]:
        """Drop the needless members. Return the rest, and those whose need is undecided."""
        blocks, doubtful = _halves(members), dict[int, int]()
        while blocks:
            block = blocks.pop()
            rest = sorted(set(members) - set(block))
            if (is_feasible := self.decide(rest).is_feasible) is False:
                members = rest
            elif len(block) > 1 and not self._resources.clock.expired():
                blocks += _halves(block)
            elif is_feasible is None or len(block) > 1:
                doubtful.update(dict.fromkeys(block, len(members)))
            if not blocks:  # among fewer, the verdict may be easier
                blocks = [[member] for member, among in doubtful.items() if among > len(members)]
                doubtful = {m: among for m, among in doubtful.items() if among == len(members)}
        return sorted(members), sorted(doubtful)

    def least_kappa(self, members: list[int], position: int, above: int) -> tuple[int | None, bool]:
        """Return the least kappa of this limit with which the members hold, and whether it is
        certain.

        The kappa ``above`` is known to be infeasible. The result is None if no kappa was found to
        do.
        """
        limit = self._problem.limits[position]

        def with_kappa(kappa: int) -> Verdict:
            return self.decide(members, self._problem.with_kappa(position, kappa))

        return _bisected(
            with_kappa, lambda x: int((limit.entry_sizes(x) > 0).sum()), above, limit.entry_count
        )


def _bisected(
    decide: Callable[[int], Verdict], count: Callable[[Vector], int], low: int, high: int
) -> tuple[int | None, bool]:
    """Search for the least feasible kappa above ``low``, in steps that double, as it is usually
    near.
    """
    is_feasible, x = decide(high) if high > low else Verdict(False)
    if x is None:
        return None, is_feasible is not None
    high, step, is_certain = max(count(x), low + 1), 1, True
    while high > low + 1:
        is_feasible, x = decide(middle := min(low + step, (low + high) // 2))
        if x is None:
            low, step, is_certain = middle, 2 * step, is_feasible is not None
        else:
            high = max(count(x), low + 1)
    return high, is_certain


def _halves(block: list[int]) -> list[list[int]]:
    return [half for half in (block[: len(block) // 2], block[len(block) // 2 :]) if half]
