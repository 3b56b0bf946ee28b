"""Tests a point with its integers, sets and counts held as they are."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_cc.numerics.matrices import Mask, Vector
from pyomo_cc.problem.discrete import BoundChange, DiscreteVariables
from pyomo_cc.stationarity.assessment import Assessment, assess
from pyomo_cc.stationarity.point import Point


def as_chosen(point: Point, *, with_neighbours: bool = False) -> Point:
    """The same feasible point, of a problem that leaves no choice.

    A set at a breakpoint has several windows. It is held to one or, ``with_neighbours``, to all.
    """
    problem, x = point.problem, point.x
    if not problem.has_discrete:
        return point
    discrete, entries = problem.discrete, problem.entries
    lower, upper = discrete.held(x, problem.lower, problem.upper)
    if with_neighbours:
        members = discrete.members
        lower[members], upper[members] = problem.lower[members], problem.upper[members]
        BoundChange(members[~discrete.within_reach(x)], 0.0, 0.0).narrow(lower, upper)
    counts = entries.counts(entries.sizes(x) > 0)
    np.maximum.at(lower, entries.count_columns, counts[entries.variable])
    limits = tuple(
        replace(limit, kappa=kappa, count=None)
        for limit, kappa in zip(problem.limits, entries.allowed(x).tolist(), strict=True)
    )
    integers = DiscreteVariables(
        discrete.integers, discrete.steps
    )  # their terms must still count as exact
    return point.of(replace(problem, lower=lower, upper=upper, limits=limits, discrete=integers))


def assess_as_chosen(
    point: Point,
    nonzero_y: Mask | None = None,
    should_stop: Callable[[], bool] = lambda: False,
    multipliers: Vector | None = None,
) -> Assessment:
    """A local minimiser must be one in every window that it touches."""
    if not point.problem.has_discrete or point.violations():
        return assess(point, nonzero_y, should_stop, multipliers)
    held, loose = as_chosen(point), as_chosen(point, with_neighbours=True)
    is_inside = all(
        (getattr(held.problem, side) == getattr(loose.problem, side)).all()
        for side in ("lower", "upper")
    )
    if not is_inside:
        result = assess(loose, nonzero_y, should_stop, multipliers)
        if result.local_minimizer and result.verdicts["CC-M"]:
            return result
    result = assess(held, nonzero_y, should_stop, multipliers)
    if result.local_minimizer and not is_inside:
        result.local_minimizer = None
    return result
