"""Settles what a support leaves open, by branching depth first over local solves."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pyomo_cc.algorithms.supports.candidate import Candidate
from pyomo_cc.algorithms.supports.ways import Ways
from pyomo_cc.numerics import work
from pyomo_cc.numerics.clock import GRACE_SECONDS
from pyomo_cc.numerics.matrices import Indices, Vector
from pyomo_cc.problem.choices import Box
from pyomo_cc.problem.feasibility import is_feasible
from pyomo_cc.problem.unboundedness import falls_without_limit
from pyomo_cc.reductions.reduction import spread
from pyomo_cc.subsolvers.base import Result, Status

if TYPE_CHECKING:
    from pyomo_cc.algorithms.supports.restriction import Restrictions

# A dive and a few alternatives, or as many as this work allows.
_SPARE_NODES, _NODES_PER_CHOICE, _EXHAUSTIVE_WORK = 6, 3, work.SECOND


def best_of_ways(
    restrictions: Restrictions,
    ways: Ways,
    boxes: list[Box],
    start: Vector,
    multipliers: Vector | None,
    cutoff: float,
    *,
    exhaustive: bool,
) -> Candidate | None:
    """Without a point or a cutoff, there are nodes for a dive through all."""
    problem, clock, count = restrictions.problem, restrictions.solver.clock, restrictions.work
    choices, columns = problem.choices, ways.columns
    pending = [(-np.inf, box, start) for box in boxes]
    best, bound, is_root = None, cutoff, True
    nodes, end = _SPARE_NODES + _NODES_PER_CHOICE * len(ways.sided), count.spent
    end += _EXHAUSTIVE_WORK * exhaustive
    while pending and not (best and clock.expired()):
        spare = _NODES_PER_CHOICE * len(choices) if bound == np.inf else 0
        if nodes + spare <= 0 and count.spent >= end:
            break
        above, box, guess = pending.pop()
        if above >= bound:
            continue
        if len(choices) and clock.remaining < -GRACE_SECONDS and above > -np.inf:
            break
        nodes -= 1
        count.add(work.choices(problem.size + problem.row_count) * bool(choices))
        if (narrowed := ways.narrowed(box)) is None:
            continue
        lower, upper = narrowed
        result = restrictions.solve_columns(
            columns, lower, upper, guess, multipliers, bound if choices else cutoff
        )
        if result is None or result.objective >= bound:
            continue
        result, x = _with_choices_made(restrictions, result, columns)
        sizes = np.abs(x)
        if result.status is Status.UNBOUNDED:  # there is no point to go by, only the bounds
            sizes[columns] = np.maximum(np.maximum(lower, -upper), 0.0)
        else:
            guess = result.x
        children = ways.to_magnitude(x, sizes, (lower, upper)) if ways.sided else None
        if children is None and not choices.admits(x):
            children = ways.to_choice(x, (lower, upper), try_rounding=is_root)
            nodes += _NODES_PER_CHOICE * int(np.count_nonzero(choices.distances(x))) * is_root
            is_root = False
        if children is not None:
            # Only a solved relaxation says anything of its children.
            above = result.objective if result.status is Status.SOLVED else -np.inf
            pending += [(above, box, guess) for box in children]
            continue
        if len(choices) and result.status is not Status.UNBOUNDED:
            lower, upper = (ways.holding(x, (lower, upper)) or [(lower, upper)])[0]
        if found := restrictions.candidate(result, columns, lower, upper):
            best, bound = found, found.threshold
    return best


def _with_choices_made(
    restrictions: Restrictions, result: Result, columns: Indices
) -> tuple[Result, Vector]:
    """Also the point to branch by. A way to minus infinity may survive being rounded."""
    problem, choices = restrictions.problem, restrictions.problem.choices
    if not (len(choices) and result.path):
        return result, spread(result.x, columns, problem.size)
    path = [spread(point, columns, problem.size) for point in result.path]
    rounded = [choices.snapped(point, np.inf) for point in path]
    unlimited, tolerance = replace(problem, limits=()), restrictions.solver.feasibility
    feasible = [point for point in rounded if is_feasible(unlimited, point, tolerance)]
    if 0 < len(feasible) < len(rounded):  # rounding breaks a row, but whole steps along it do not
        step = choices.in_whole_steps(path[-1] - path[-2])
        rounded = [choices.snapped(feasible[0] + step * 4.0**k, np.inf) for k in range(len(path))]
    if falls_without_limit(unlimited, rounded, tolerance):
        ends = tuple(point[columns] for point in rounded)
        return result._replace(x=ends[-1], path=ends), rounded[-1]
    return result, next((point for point in path if not choices.admits(point)), path[-1])
