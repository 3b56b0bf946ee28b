"""Feasible points and starting points, as the stages of a solve pass them around.

Random starting points are also drawn here. From those a local solver may find another optimum.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_cc.numerics.matrices import Indices, Vector
from pyomo_cc.numerics.tolerances import ACCURACY, HUGE
from pyomo_cc.problem.indicators import Support
from pyomo_cc.problem.problem import Problem

# A random point is drawn within one of these radii, in scaled units. Near zero the model's gradient
# decides which entries become nonzero, and far from zero chance does.
_RADII = (0.1, 0.5, 2.5)
# The share of random points in which the states are drawn too. It is small, because their equations
# may behave badly far from a point that satisfies them.
_STATES_DRAWN = 0.3


class Candidate(NamedTuple):
    """A feasible point, with the subproblem on its support that it solves."""

    objective: float
    x: Vector
    support: Support
    columns: Indices
    """The variables of that subproblem. Their bounds in it are ``lower`` and ``upper``."""
    lower: Vector
    upper: Vector
    multipliers: Vector
    converged: bool
    ray: Vector | None = None
    """If the objective is minus infinity, the direction from ``x`` along which it falls."""

    @property
    def is_unbounded(self) -> bool:
        """Whether the objective falls without limit from this point."""
        return self.objective == -np.inf

    def beats(self, other: Candidate | None) -> bool:
        """Return whether this is better than the other by more than the subsolvers' error.

        Any candidate beats None.
        """
        return other is None or self.objective < other.threshold

    @property
    def threshold(self) -> float:
        """The value that an objective must be below in order to beat this candidate."""
        return self.objective - ACCURACY * (abs(self.objective) + ACCURACY)


def random_point(problem: Problem, near: Vector, rng: np.random.Generator) -> Vector:
    """Return a random point within the bounds.

    The counted variables are drawn around zero, and the others around ``near``. In most draws the
    states keep their values from ``near``.
    """
    radius, centre = rng.choice(_RADII), problem.clip(np.where(problem.counted, 0.0, near))
    reach = np.maximum(problem.upper, -problem.lower)
    reach = np.where(problem.counted & (reach < HUGE), reach, 0.0)
    is_wide = radius == _RADII[-1] and (reach > _RADII[-1] ** 3).any()
    radius = radius * np.maximum(np.abs(centre), 1.0)
    if is_wide:  # the units may be wrong, so these draws cover every scale up to the bounds
        radius *= np.maximum(reach / radius, 1.0) ** rng.random()
    drawn = rng.uniform(problem.clip(centre - radius), problem.clip(centre + radius))
    keeps_states = near[problem.is_state].any() and rng.random() > _STATES_DRAWN
    return np.where(problem.is_state & keeps_states, near, drawn)


class StartingPoint(NamedTuple):
    """A support to solve on, with initial values for the solver. It need not be feasible."""

    support: Support
    x: Vector
    multipliers: Vector | None = None

    @classmethod
    def of(cls, candidate: Candidate) -> StartingPoint:
        """Return the starting point with a candidate's support, values and multipliers."""
        return cls(candidate.support, candidate.x, candidate.multipliers)
