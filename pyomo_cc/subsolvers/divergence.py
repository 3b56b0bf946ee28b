"""Follows a solve that seems to run off, through ever larger boxes.

A subsolver's word is no evidence: it also runs off where no point is feasible, and far out
rounding hides both the slope and the violation.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.numerics.tolerances import HUGE, RESOLUTION
from pyomo_cc.problem.feasibility import is_feasible
from pyomo_cc.problem.problem import Problem
from pyomo_cc.problem.rays import is_unbounded_along, straightened
from pyomo_cc.subsolvers.base import Result, Status

# Slow enough for an exponential to give several points before it overflows.
_GROWTH = 4.0
_ORIGIN_SPACING, _SLOW_SHARES = 4, (0.0, 1e-9, 1e-3)


def follow_outwards(
    problem: Problem, far: Vector, solve: Callable[[Problem, Vector], Result], tolerance: float
) -> Result:
    """Return UNBOUNDED with a ray that shows it, or else the best point that was met.

    ``far`` is where the solve ran off to. ``solve`` gives an infeasible point no finite objective.
    """
    centre, none = problem.clip(np.zeros(problem.size)), np.zeros(problem.row_count)
    best, cost = Result(Status.FAILED, centre, np.inf, none), 0.0
    path: list[Result] = []
    radius = 1.0
    while (radius := radius * _GROWTH) < HUGE:
        lower, upper = problem.clip(centre - radius), problem.clip(centre + radius)
        box = replace(problem, lower=lower, upper=upper)
        share = radius / max(np.abs(far - centre).max(), radius)
        guess = path[-1].x if path else centre + share * (far - centre)
        if len(path) > 1:
            # Only what grows is carried on, or the noise in the other variables would grow too.
            step = guess - path[-2].x
            guess = guess + _GROWTH * step * (np.abs(step) * _GROWTH > np.abs(guess))
        guess = box.clip(guess)
        found = Result(Status.FAILED, guess, problem.functions.at(guess).values[0], none)
        if found.objective == -np.inf:
            break
        if not (_keeps_falling(path, found) and is_feasible(problem, guess, tolerance)):
            found = solve(box, guess)
        cost += found.work
        is_inside = np.abs(found.x - centre).max() < radius / _GROWTH
        if found.objective < best.objective or (is_inside and found.status is Status.SOLVED):
            best = found if is_inside else found._replace(status=Status.FAILED)
        if path and is_inside and found.status is Status.SOLVED:
            return best._replace(work=cost)
        falls = found.objective < (path[-1].objective if path else np.inf)
        path = [*path, found] if falls and not is_inside else []
    if ray := _ray(problem, [found.x for found in path], tolerance):
        return Result(Status.UNBOUNDED, ray[0], -np.inf, none, cost, ray[1])
    return best._replace(work=cost)


def _ray(problem: Problem, path: list[Vector], tolerance: float) -> tuple[Vector, Vector] | None:
    """Return the origin and the direction of an unbounded ray, if the path suggests one."""
    if len(path) < 2:
        return None
    step = path[-1] - path[-2]
    # Far out, terms that cancel can hide a violation, so a ray must begin much nearer.
    origins = [x for x in path[::_ORIGIN_SPACING] if np.abs(x).max() < HUGE * np.sqrt(RESOLUTION)]
    # A variable that grows more slowly than the others may have to stay where it is.
    for share in _SLOW_SHARES:
        direction = straightened(problem, step * (np.abs(step) > share * np.abs(step).max()))
        for x in origins:
            if is_unbounded_along(problem, x + direction, direction, tolerance):
                return x + direction, direction
    return None


def _keeps_falling(path: list[Result], found: Result) -> bool:
    if len(path) < 2:
        return False
    before, last = path[-2].objective, path[-1].objective
    return last - found.objective >= (1 - RESOLUTION) * (before - last)
