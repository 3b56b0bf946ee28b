"""Whether a point is a local minimiser of problem (1), spare places under kappa included."""

from collections.abc import Callable, Iterable
from itertools import permutations
from typing import NamedTuple

import numpy as np

from pyomo_cc.numerics.matrices import Indices, Mask, Vector
from pyomo_cc.stationarity.curvature import binding_rows, is_isolated, second_order
from pyomo_cc.stationarity.descent import Arc
from pyomo_cc.stationarity.multipliers import Fit, fit_multipliers
from pyomo_cc.stationarity.point import Point
from pyomo_cc.stationarity.regularity import constraint_qualification
from pyomo_cc.stationarity.tnlp import Tnlp

LARGE_MULTIPLIERS = 500.0
"""The amplification above which multipliers say more about rounding than about the point."""

# Few zeros are opened in every order. Of more, the steepest few lead, each with the next steepest.
_ALL_ORDERS_UP_TO, _LEADERS, _MOST_OPENED = 4, 8, 20


class Minimality(NamedTuple):
    verdict: bool | None
    better_point: Vector | None = None


def decide_minimality(tight: Tnlp, fit: Fit, should_stop: Callable[[], bool]) -> Minimality:
    """Nearby feasible points lie in one of several tightened problems, one for each way to
    fill the spare places. The point must be a minimiser of them all."""
    point = tight.point
    openable = _openable(point, tight.zeros)
    has_ties = bool(tight.tied.any())
    on_support = _decide_branch(tight, fit)
    if on_support.verdict is False or not (openable.any() or has_ties):
        return on_support

    # One problem that contains them all usually settles it.
    loose = Tnlp(point, tight.zeros & ~openable, tight.tied)
    loose_fit = fit_multipliers(loose, tight.spread(fit.rows), quickly=should_stop())
    fits_at_once = _has_room(point, openable) and not has_ties
    overall = _decide_branch(loose, loose_fit, is_feasible=fits_at_once)
    if overall.verdict is not None:
        return overall

    for column in np.flatnonzero(tight.tied)[:_LEADERS]:
        branch = Tnlp(point, tight.zeros, np.arange(len(point.x)) == column)
        if (result := _decide_branch(branch, fit_multipliers(branch))).verdict is False:
            return result

    columns = np.flatnonzero(openable & ~loose.undefined)
    columns = columns[np.argsort(-np.abs(loose_fit.errors[columns]), kind="stable")]
    branches, is_complete = _branches(point, columns)
    is_complete &= len(columns) == openable.sum()
    for opened in branches:
        if should_stop():
            return Minimality(None)
        branch = Tnlp(point, tight.zeros & ~opened, tight.tied)
        result = _decide_branch(branch, fit_multipliers(branch), is_feasible=not has_ties)
        if result.verdict is False:
            return result
        is_complete &= result.verdict is True
    return Minimality(True if is_complete else None)


def _decide_branch(tnlp: Tnlp, fit: Fit, *, is_feasible: bool = True) -> Minimality:
    """``is_feasible`` says that every point of the branch keeps the limits."""
    if not tnlp.is_differentiable:
        return Minimality(None)
    if fit.residual <= tnlp.point.tolerances.stationarity:
        if tnlp.is_curved.any() and tnlp.amplification(fit.rows) > LARGE_MULTIPLIERS:
            return Minimality(None)
        is_sufficient, directions = second_order(tnlp, fit)
        if is_sufficient or is_isolated(tnlp):
            return Minimality(True)
        binding = binding_rows(tnlp, fit)
        arcs = (Arc(tnlp, sign * way, binding) for way in directions for sign in (1, -1))
    elif is_isolated(tnlp):
        return Minimality(True)
    elif fit.descent is None:
        return Minimality(None)
    else:
        arc = Arc(tnlp, fit.descent, tnlp.row_signs == 0)
        if is_feasible and constraint_qualification(tnlp):
            return Minimality(False, arc.lowest_point())
        arcs = (only for only in [arc])
    for arc in arcs:
        if arc.descends():
            return Minimality(False, arc.lowest_point())
    return Minimality(None)


def _openable(point: Point, zeros: Mask) -> Mask:
    """The zeros that no limit keeps from moving a little."""
    problem = point.problem
    openable = zeros & (problem.lower < problem.upper)
    entries = problem.entries
    is_zero = entries.sizes(point.x) == 0
    is_full = entries.counts(~is_zero) >= entries.kappa
    closed = is_zero & (is_full[entries.limit_of] | (entries.magnitudes > 0))
    openable[entries.members[closed[entries.owners]]] = False
    return openable


def _has_room(point: Point, opened: Mask) -> bool:
    entries = point.problem.entries
    counts = entries.counts(entries.sizes(np.where(opened, 1.0, point.x)) > 0)
    return bool((counts <= entries.kappa).all())


def _branches(point: Point, columns: Indices) -> tuple[list[Mask], bool]:
    """Sets of columns that can open together, and whether no other such set is larger."""
    is_complete = len(columns) <= _ALL_ORDERS_UP_TO
    orders: Iterable[Iterable[int]]
    if is_complete:
        orders = permutations(columns)
    else:
        orders = (np.r_[leader, columns[:_MOST_OPENED]] for leader in columns[:_LEADERS])
    found = {}
    for order in orders:
        opened = np.zeros(len(point.x), dtype=bool)
        for column in order:
            opened[column] = True
            opened[column] = _has_room(point, opened)
        found[opened.tobytes()] = opened
    return list(found.values()), is_complete
