"""Searches that list supports: all of them if they are few, or those next to the best ones."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from pyomo_cc.numerics.work import SCREENING, WORK_PER_SECOND
from pyomo_cc.problem.indicators import IndicatorClasses, Support
from pyomo_cc.run.run import Run
from pyomo_cc.search.neighbourhoods.moves import FIRM, Position, Tabu, rank_moves
from pyomo_cc.supports.candidate import Candidate, random_point

# All supports are solved if that takes less than this work, or if there are only so many.
_WORK, _FEW = 1.5 * WORK_PER_SECOND, 40
# Enumeration gives up after this many times the expected work. Without convexity it also does so if
# a sample of so many supports shows that it will be too slow.
_OVERRUN, _SAMPLE = 3, 10
# Without convexity, each support is solved again from random points, within this work. It gets so
# many tries for each local optimum that it has shown, up to a maximum.
_WORK_ON_RETRIES, _TRIES_PER_OPTIMUM, _MOST_TRIES = 0.6 * WORK_PER_SECOND, 4, 12
# Under overlapping limits, the supports are listed by backtracking, within this work.
_WORK_ON_LISTING = 0.15 * WORK_PER_SECOND
# The work for filling the list of the best solutions.
_WORK_RUNNERS_UP = 2 * WORK_PER_SECOND
# On a convex model, the search around a listed point ends once so many neighbours in a row have
# failed to enter the list.
_FAILURES = 3


def solve_all_supports(run: Run, cost: float, *, is_convex: bool) -> int:
    """Solve on every support and offer the points to the incumbent, if that is cheap enough.

    ``cost`` is the expected work for one support. Return the largest number of local optima that
    any support has shown, or zero unless every support was tried.
    """
    subproblems, incumbent, work = run.subproblems, run.incumbent, run.subproblems.work
    supports = all_supports(run.classes, max(int(_WORK / cost), _FEW))
    if supports is None:
        return 0
    all_of = "the only support" if len(supports) == 1 else f"all {len(supports)} supports"
    incumbent.observer.note(f"Solving {all_of}.")
    rng = np.random.default_rng(run.settings.seed)
    optima: dict[Support, set[float]] = {support: set() for support in supports}
    first, budget = work.spent, subproblems.budget(_OVERRUN * max(_WORK, cost * len(supports)))
    for attempt in range(_MOST_TRIES):
        for done, support in enumerate(supports):
            if budget.is_spent() or incumbent.reaches(-np.inf):
                return max(map(len, optima.values())) * (attempt > 0)
            # From random points a support costs more than expected, and its optimum is only local.
            is_slow = (work.spent - first) * len(supports) > _WORK * done and len(supports) > _FEW
            if is_slow and done >= _SAMPLE and not (attempt or is_convex):
                return 0
            start, known = random_point(run.problem, incumbent.x, rng), None
            if run.problem.has_many_states and incumbent.best and not attempt:
                start, known = incumbent.x, incumbent.best.multipliers
            # Branching is costly, so it stops where a relaxation is no better than the best point.
            cutoff = incumbent.best.objective if incumbent.best and run.problem.discrete else np.inf
            found = subproblems.solve(support, start, known, cutoff=cutoff, exhaustive=True)
            incumbent.offer(found)
            optima[support].add(float(np.float32(found.objective)) if found else np.inf)
        if not attempt:
            incumbent.report("enumeration", incumbent.best)
            budget = subproblems.budget(_WORK_ON_RETRIES)
        if is_convex:
            break
        supports = [s for s in supports if attempt + 1 < _TRIES_PER_OPTIMUM * len(optima[s])]
        supports.sort(key=lambda support: min(optima[support]))
    return max(map(len, optima.values()), default=1)


def contested_classes(classes: IndicatorClasses) -> list[int]:
    """Return the classes that compete for a place or have a cost, and so need a decision."""
    is_full = (classes.counts(range(len(classes))) > classes.kappa) @ classes.counting > 0
    is_contested = classes.incidence @ (classes.is_costly | is_full) > 0
    return sorted(set(np.flatnonzero(is_contested).tolist()) - classes.forced)


def is_support_fixed(classes: IndicatorClasses) -> bool:
    """Return whether no class needs a decision, or the forced ones leave no place for any."""
    return not any(_fits(classes, classes.forced | {one}) for one in contested_classes(classes))


def all_supports(classes: IndicatorClasses, most: int) -> list[Support] | None:
    """Return supports that together contain every feasible point, or None if over ``most``.

    An entry of a support may stay at zero, unless it has a minimum magnitude or counts towards a
    variable kappa. So of the other entries, only maximal sets are listed.
    """
    costs_to_keep = (classes.incidence @ classes.is_costly > 0).tolist()
    contested = contested_classes(classes)
    given = frozenset(range(len(classes))).difference(contested)
    if classes.is_plain:
        places = min(int(classes.kappa[0]) - len(given), len(contested))
        fewest = max(int(classes.at_least[0]) - len(given), 0) if any(costs_to_keep) else places
        sizes = range(max(fewest, 0), places + 1)
        totals = itertools.accumulate(math.comb(len(contested), size) for size in sizes)
        if any(total > most for total in totals):
            return None
        return [given.union(c) for size in sizes for c in itertools.combinations(contested, size)]

    found, pending = [], [(given, 0)]
    for _ in range(int(_WORK_ON_LISTING / SCREENING / (1 + len(contested)))):
        support, first = pending.pop()
        fitting = [
            position
            for position, member in enumerate(contested)
            if member not in support
            and (position >= first or not costs_to_keep[member])
            and _fits(classes, support | {member})
        ]
        if all(costs_to_keep[contested[at]] for at in fitting) and classes.admits(support):
            found.append(support)
        pending += [(support | {contested[at]}, at + 1) for at in fitting if at >= first]
        if len(found) > most:
            break
        if not pending:
            return found
    return None


def _fits(classes: IndicatorClasses, support: Support) -> bool:
    return bool((classes.counts(support) <= classes.kappa).all())


def search_around_listed(run: Run, *, is_convex: bool) -> None:
    """Improve the incumbent's list of the best solutions, by solving their neighbouring supports.

    It does nothing unless the user asked for several solutions. Without convexity the estimates say
    little, so all swaps are tried while work is left.
    """
    incumbent = run.incumbent
    if incumbent.pool is None or incumbent.reaches(-np.inf):
        return
    budget = run.subproblems.budget(_WORK_RUNNERS_UP)
    searched, tried = set[Support](), {c.support for c in incumbent.listed}
    rng = np.random.default_rng(run.settings.seed)
    while centre := next((c for c in incumbent.listed if c.support not in searched), None):
        searched.add(centre.support)
        failures = 0
        for support in _neighbours(run, centre, is_convex=is_convex):
            if budget.is_spent() or centre.is_unbounded:
                return
            if support in tried or not run.classes.admits(support):
                continue
            tried.add(support)
            cutoff = incumbent.last.objective if incumbent.last else np.inf
            start, new = centre.x.copy(), run.classes.columns_of(support - centre.support)
            start[new] = 0.0 if is_convex else random_point(run.problem, start, rng)[new]
            found = run.subproblems.solve(support, start, centre.multipliers, cutoff=cutoff)
            incumbent.offer(found)
            failures = 0 if found or cutoff == np.inf else failures + is_convex
            if failures == _FAILURES:
                break


def _neighbours(run: Run, centre: Candidate, *, is_convex: bool) -> Iterator[Support]:
    """Yield the supports that are one move from the centre's, the most promising first."""
    support, position = centre.support, Position(run.subproblems, centre, Tabu(), is_convex)
    count = 2 * run.settings.num_solutions + _FAILURES
    moves = rank_moves(position, position.estimates(FIRM), count)
    yield from (move.apply(support) for move in moves)
    sizes = run.classes.sizes(centre.x)
    smaller = [support - {s} for s in sorted(support - run.classes.forced, key=lambda s: sizes[s])]
    yield from smaller
    for rest in () if is_convex else smaller:
        yield from (rest | {member} for member in range(len(sizes)) if member not in support)
