"""The certificate of "unbounded": feasible points along which the objective keeps falling."""

from collections.abc import Sequence

import numpy as np

from pyomo_cc.numerics.matrices import Vector, quotient
from pyomo_cc.numerics.tolerances import HUGE, RESOLUTION
from pyomo_cc.problem.feasibility import is_feasible
from pyomo_cc.problem.problem import Problem

# Far out, terms that cancel can hide a violation, so the first point must be this much nearer.
_LEAST_SPAN = 1e4
# Steps that shrink faster than this add up to a finite distance.
_STEADY = 0.9
# This many steps tell a trend from noise.
_TREND = 3


def falls_without_limit(problem: Problem, points: Sequence[Vector], tolerance: float) -> bool:
    """The points lie ever farther out, each by the same factor.

    The falls must not diminish, as those of ``1 / x`` do. Nor may anything be on its way to a
    finite bound, however distant.
    """
    if len(points) <= _TREND or not all(is_feasible(problem, x, tolerance) for x in points):
        return False
    evaluations = [problem.functions.at(x) for x in points]
    falls = -np.diff([point.values[0] for point in evaluations])
    if not ((falls > 0).all() and falls[-1] >= (1 - RESOLUTION) * falls[-2]):
        return False
    steps = np.diff([np.r_[point.x, point.values[1:]] for point in evaluations], axis=0)
    first, last = np.abs(steps[[0, -1]])
    went_far = (last > _LEAST_SPAN * first)[first > 0].any()
    if not (went_far or falls[-1] > HUGE * falls[0]):  # an exponential overflows before that
        return False
    sizes = np.r_[np.abs(points[-1]), evaluations[-1].term_sizes[1:]]
    growth = quotient(steps[1 - _TREND :], steps[-_TREND:-1])
    moving = (last > tolerance * sizes) & (growth > _STEADY).all(axis=0)
    lower, upper = np.r_[problem.lower, problem.row_lower], np.r_[problem.upper, problem.row_upper]
    return not np.isfinite(np.where(steps[-1] > 0, upper, lower)[moving]).any()
