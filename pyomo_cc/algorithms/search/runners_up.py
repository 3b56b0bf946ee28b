"""Fills the list of the best supports from the neighbours of those on it."""

from collections.abc import Iterator

import numpy as np

from pyomo_cc.algorithms.domain.switches import Support
from pyomo_cc.algorithms.run import Run
from pyomo_cc.algorithms.search.descent import FIRM
from pyomo_cc.algorithms.search.estimates import estimate
from pyomo_cc.algorithms.search.moves import Tabu, rank_moves
from pyomo_cc.algorithms.supports.candidate import Candidate
from pyomo_cc.algorithms.supports.pricing import LocalModel
from pyomo_cc.algorithms.supports.random_points import random_point
from pyomo_cc.numerics.work import SECOND

_WORK = 2 * SECOND
# Around each listed point, moves are tried until so many in a row have failed to enter the list.
_FAILURES = 3


def search_around_listed(run: Run, *, is_convex: bool) -> None:
    """Without convexity the estimates say little, so all swaps follow while there is work left."""
    incumbent, work = run.incumbent, run.restrictions.work
    if incumbent.shortlist is None or incumbent.reaches(-np.inf):
        return
    end, searched, tried = work.spent + _WORK, set[Support](), {c.support for c in incumbent.listed}
    rng = np.random.default_rng(run.settings.seed)
    while centre := next((c for c in incumbent.listed if c.support not in searched), None):
        searched.add(centre.support)
        failures = 0
        for support in _neighbours(run, centre, is_convex=is_convex):
            if work.spent > end or run.clock.expired() or centre.is_unbounded:
                return
            if support in tried or not run.switches.admits(support):
                continue
            tried.add(support)
            cutoff = incumbent.last.objective if incumbent.last else np.inf
            start, new = centre.x.copy(), run.switches.columns_of(support - centre.support)
            start[new] = 0.0 if is_convex else random_point(run.problem, start, rng)[new]
            found = run.restrictions.solve(support, start, centre.multipliers, cutoff=cutoff)
            incumbent.offer(found)
            if (failures := 0 if found or cutoff == np.inf else failures + is_convex) == _FAILURES:
                break


def _neighbours(run: Run, centre: Candidate, *, is_convex: bool) -> Iterator[Support]:
    """The likeliest first."""
    restrictions, support = run.restrictions, centre.support
    model = LocalModel(restrictions, centre.x, centre.multipliers)
    count = 2 * run.settings.num_solutions + _FAILURES
    estimates = estimate(restrictions, centre, model, FIRM)
    moves = rank_moves(restrictions, support, estimates, count, Tabu())
    yield from (move.apply(support) for move in moves)
    sizes = run.switches.sizes(centre.x)
    smaller = [support - {s} for s in sorted(support - run.switches.forced, key=lambda s: sizes[s])]
    yield from smaller
    for rest in () if is_convex else smaller:
        yield from (rest | {switch} for switch in range(len(sizes)) if switch not in support)
