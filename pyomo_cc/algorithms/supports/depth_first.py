"""Settles the signs, integers and sets that a support leaves open, depth first by local solves."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pyomo_cc.algorithms.domain.propagator import ON, Decisions, Domain
from pyomo_cc.algorithms.supports.candidate import Candidate
from pyomo_cc.numerics import work
from pyomo_cc.numerics.clock import GRACE_SECONDS
from pyomo_cc.numerics.matrices import Indices, Vector
from pyomo_cc.numerics.tolerances import RESOLUTION
from pyomo_cc.problem.choices import Choices, Cut
from pyomo_cc.problem.rays import is_unbounded_along
from pyomo_cc.reductions.reduction import spread
from pyomo_cc.subsolvers.base import Result, Status

if TYPE_CHECKING:
    from pyomo_cc.algorithms.supports.restriction import Restrictions

# A dive and a few alternatives, or as many as this work allows.
_SPARE_NODES, _NODES_PER_CHOICE, _EXHAUSTIVE_WORK = 6, 3, work.SECOND
# So many points along a ray of the relaxation are rounded.
_RAY_POINTS = 12


def best_below(
    restrictions: Restrictions,
    roots: list[Decisions],
    columns: Indices,
    start: Vector,
    multipliers: Vector | None,
    cutoff: float,
    *,
    exhaustive: bool,
) -> Candidate | None:
    """Over these columns. Without a point or a cutoff, there are nodes for a dive through all."""
    problem, clock, count = restrictions.problem, restrictions.solver.clock, restrictions.work
    choices, propagator, switches = problem.choices, restrictions.propagator, restrictions.switches
    pending = [(-np.inf, root, start) for root in roots]
    best, bound, is_root = None, cutoff, True
    sided = np.count_nonzero(switches.needs_side & (roots[0].states == ON))
    nodes = _SPARE_NODES + _NODES_PER_CHOICE * sided
    end = count.spent + _EXHAUSTIVE_WORK * exhaustive
    while pending and not (best and clock.expired()):
        spare = _NODES_PER_CHOICE * len(choices) if bound == np.inf else 0
        if nodes + spare <= 0 and count.spent >= end:
            break
        above, decisions, guess = pending.pop()
        if above >= bound:
            continue
        if len(choices) and clock.remaining < -GRACE_SECONDS and above > -np.inf:
            break
        nodes -= 1
        count.add(work.propagation(problem.size + problem.row_count, has_choices=bool(choices)))
        if (domain := propagator.domain(decisions)) is None:
            continue
        lower, upper = domain.lower[columns], domain.upper[columns]
        result = restrictions.solve_columns(
            columns, lower, upper, guess, multipliers, bound if choices else cutoff
        )
        if result is None or result.objective >= bound:
            continue
        result, x = _with_choices_made(restrictions, result, columns)
        is_ray = result.status is Status.UNBOUNDED  # then there are only the bounds to go by
        sizes = np.maximum(np.maximum(domain.lower, -domain.upper), 0.0) if is_ray else x
        if len(short := np.flatnonzero(switches.falls_short(sizes) & (domain.states == ON))):
            nearest = short[(switches.largest(sizes)[short] / switches.magnitudes[short]).argmax()]
            cuts = propagator.cuts_to_magnitude(domain, nearest, x)
        elif not choices.admits(x):
            choice = int((distances := choices.distances(x)).argmax())
            cuts = list(choices.branches(choice, x, domain.lower, domain.upper))
            cuts.sort(key=lambda cut: -cut.distance(x))
            cuts += [rounding(choices, domain, x)] * bool(is_root or distances[choice] < RESOLUTION)
            nodes += _NODES_PER_CHOICE * int(np.count_nonzero(distances)) * is_root
            is_root = False
        else:
            if len(choices) and not is_ray:
                lower, upper = (b[columns] for b in choices.held(x, domain.lower, domain.upper))
            if found := restrictions.candidate(result, columns, lower, upper):
                best, bound = found, found.threshold
            continue
        # Only a solved relaxation says anything of its children.
        above = result.objective if result.status is Status.SOLVED else -np.inf
        pending += [(above, decisions.after(cut), guess if is_ray else result.x) for cut in cuts]
    return best


def rounding(choices: Choices, domain: Domain, x: Vector) -> Cut:
    """The cut that makes every choice at once, as ``x`` suggests."""
    return Cut(np.arange(len(x)), *choices.held(x, domain.lower, domain.upper))


def _with_choices_made(
    restrictions: Restrictions, result: Result, columns: Indices
) -> tuple[Result, Vector]:
    """Also the point to branch by. A way to minus infinity may survive being rounded."""
    problem, choices = restrictions.problem, restrictions.problem.choices
    x = spread(result.x, columns, problem.size)
    if result.ray is None or not len(choices):
        return result, x
    ray = spread(result.ray, columns, problem.size)
    points, step = [x + ray * (4.0**k - 1) for k in range(_RAY_POINTS)], choices.in_whole_steps(ray)
    unlimited, tolerance = replace(problem, limits=()), restrictions.solver.feasibility
    for point in (choices.snapped(point, np.inf) for point in points):
        if is_unbounded_along(unlimited, point, step, tolerance):
            return result._replace(x=point[columns], ray=step[columns]), point
    return result, next((point for point in points if not choices.admits(point)), points[-1])
