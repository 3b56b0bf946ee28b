"""Minorants from several tangents at once, for optima at which no single tangent is level.

At the apex of a norm there is no gradient, and at the bottom of ``(x - 1)^4`` the gradient never
becomes rounding beside its own terms. Tangents from all around such a point do combine into a
level one, and Kelley's method in a small box finds them.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.matrices import Indices, Vector, dense
from pyomo_cc.numerics.tolerances import RESOLUTION, without_rounding
from pyomo_cc.numerics.work import Work
from pyomo_cc.problem.problem import Problem
from pyomo_cc.problem.propagator import Domain
from pyomo_cc.relaxations.perspective.certificate import Minorant
from pyomo_cc.relaxations.perspective.expansion import Expansion
from pyomo_cc.subsolvers.base import Status
from pyomo_cc.subsolvers.highs import linear_program, solve_lp

# The half-widths of the boxes, in scaled units: for a flat bottom, for a kink beside curves, and
# for a point that Newton's method left short of a kink.
_RADII = (1e-2, 1e-5, 1.0)
# A level combination needs one tangent more than there are variables, and finding it a few more.
_TANGENTS_PER_VARIABLE, _MOST_TANGENTS = 4, 100
# Each trial point is moved by this share of the box, off the kinks that the LP likes to land on.
_JITTER = 1e-3


class _Planes(NamedTuple):
    """Tangents of some functions, with their values at the centre."""

    functions: Indices
    values: Vector
    slopes: Vector
    value_terms: Vector


def minorants_around(
    problem: Problem,
    expand: Callable[[Vector], Expansion],
    domain: Domain,
    centre: Vector,
    clock: Clock,
    work: Work,
) -> Iterator[Minorant]:
    """Ever better ones, each of which is valid."""
    rng, alive = np.random.default_rng(0), int(np.sum(domain.lower < domain.upper))
    curved = ~problem.functions.is_affine
    if alive >= _MOST_TANGENTS / 2:
        return
    planes = _tangents(expand(centre), centre, np.flatnonzero(~curved))
    for radius in _RADII:
        lower = np.maximum((domain.lower - centre) / radius, -1.0)
        upper = np.minimum((domain.upper - centre) / radius, 1.0)
        step = rng.uniform(lower, upper)
        for _ in range(min(_TANGENTS_PER_VARIABLE * (alive + 1), _MOST_TANGENTS)):
            step += _JITTER * (rng.uniform(lower, upper) - step)
            trial = np.clip(centre + radius * step, domain.lower, domain.upper)
            added = _tangents(expand(trial), centre, np.flatnonzero(curved))
            planes = _Planes._make(map(np.concatenate, zip(planes, added, strict=True)))
            if clock.expired() or planes.functions.all():
                return
            master, units = _master(problem, planes, lower, upper, radius)
            result = solve_lp(master, clock)
            work.add(result.work)
            if result.status is not Status.SOLVED:
                break
            yield _combined(problem, planes, result.multipliers / units, centre)
            if np.abs(result.x[:-1] - step).max() < 2 * _JITTER + RESOLUTION:
                break
            step = result.x[:-1].copy()


def _tangents(point: Expansion, centre: Vector, functions: Indices) -> _Planes:
    slopes = dense(point.jacobian[functions])
    values = point.values[functions] + slopes @ (centre - point.x)
    terms = point.value_terms[functions] + np.abs(slopes) @ (np.abs(centre) + np.abs(point.x))
    exists = np.isfinite(values + terms)
    return _Planes(functions[exists], values[exists], slopes[exists], terms[exists])


def _sides(problem: Problem, planes: _Planes) -> tuple[Vector, Vector]:
    """The objective's tangents are measured from the highest of them."""
    level = planes.values[planes.functions == 0].max()
    lower, upper = np.r_[-np.inf, problem.row_lower], np.r_[level, problem.row_upper]
    return lower[planes.functions], upper[planes.functions]


def _master(
    problem: Problem, planes: _Planes, lower: Vector, upper: Vector, radius: float
) -> tuple[Problem, Vector]:
    """The LP in the step over the radius and, last, the objective's level; and its rows' units."""
    # The tolerances of HiGHS are absolute, and a flat bottom has tiny slopes.
    of_objective, slopes = planes.functions == 0, planes.slopes * (lower < upper)
    units = np.where(of_objective, np.abs(slopes[of_objective]).max(initial=0.0) or 1.0, 1.0)
    rows = np.c_[slopes / units[:, None], -1.0 * of_objective]
    low, high = ((side - planes.values) / radius / units for side in _sides(problem, planes))
    box = np.r_[lower, -np.inf], np.r_[upper, np.inf]
    return linear_program(np.r_[np.zeros(len(lower)), 1.0], rows, box, (low, high)), units


def _combined(problem: Problem, planes: _Planes, multipliers: Vector, centre: Vector) -> Minorant:
    sides = np.where(multipliers > 0, *_sides(problem, planes)[::-1])
    weights, of_objective = np.where(np.isfinite(sides), multipliers, 0.0), planes.functions == 0
    weights /= weights[of_objective].sum()
    sides = np.where(of_objective | (weights == 0), 0.0, sides)
    slope_terms = np.abs(weights) @ np.abs(planes.slopes)
    return Minorant(
        centre,
        float(weights @ (planes.values - sides)),
        without_rounding(weights @ planes.slopes, slope_terms),
        np.zeros(len(centre)),
        float(np.abs(weights) @ (planes.value_terms + np.abs(sides))),
        slope_terms,
    )
