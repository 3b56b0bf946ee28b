"""A feasible point, as the stages of a solve pass it around.

Random points and supports, from which a local solver may find another optimum.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_cc.numerics.matrices import Indices, Vector
from pyomo_cc.numerics.tolerances import ACCURACY
from pyomo_cc.problem.indicators import IndicatorClasses, Support
from pyomo_cc.problem.problem import Problem


class Candidate(NamedTuple):
    """A feasible point, and what it took to hold it on its support."""

    objective: float
    x: Vector
    support: Support
    columns: Indices
    """The variables that were free, with their bounds in ``lower`` and ``upper``."""
    lower: Vector
    upper: Vector
    multipliers: Vector
    converged: bool
    ray: Vector | None = None
    """If the objective is minus infinity: the direction from ``x`` along which it falls."""

    @property
    def is_unbounded(self) -> bool:
        return self.objective == -np.inf

    def beats(self, other: Candidate | None) -> bool:
        return other is None or self.objective < other.threshold

    @property
    def threshold(self) -> float:
        """An objective must be below this to be better by more than the subsolvers' error."""
        return self.objective - ACCURACY * (abs(self.objective) + ACCURACY)


# In scaled units. Near zero the model's own slopes choose the entries, and far out chance does.
_REACHES = (0.1, 0.5, 2.5)
# Far from a point that meets them, the equations of the states may be wild.
_STATES_DRAWN = 0.3


def random_point(problem: Problem, near: Vector, rng: np.random.Generator) -> Vector:
    """The counted variables are drawn around zero, and the others around ``near``.

    More often than not, the states keep their values.
    """
    reach, centre = rng.choice(_REACHES), problem.clip(np.where(problem.counted, 0.0, near))
    reach = reach * np.maximum(np.abs(centre), 1.0)
    drawn = rng.uniform(problem.clip(centre - reach), problem.clip(centre + reach))
    keeps_states = near[problem.is_state].any() and rng.random() > _STATES_DRAWN
    return np.where(problem.is_state & keeps_states, near, drawn)


def random_support(classes: IndicatorClasses, size: int, rng: np.random.Generator) -> Support:
    """Of this many switches, if the limits allow that."""
    order = rng.permutation(len(classes)).tolist()
    return classes.fill(order[:size], order)


def filled_up(classes: IndicatorClasses, support: Support, rng: np.random.Generator) -> Support:
    """With random switches in the places that are free, up to as many again and a few more."""
    others = rng.permutation(len(classes))[: 2 * len(support) + 2 * len(_REACHES)].tolist()
    return classes.fill([*sorted(support), *others], others)


class StartingPoint(NamedTuple):
    support: Support
    x: Vector
    multipliers: Vector | None = None

    @classmethod
    def of(cls, candidate: Candidate) -> StartingPoint:
        return cls(candidate.support, candidate.x, candidate.multipliers)
