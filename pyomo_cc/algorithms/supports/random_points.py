"""Random points and supports, from which a local solver may find another optimum."""

import numpy as np

from pyomo_cc.algorithms.domain.switches import Support, Switches
from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.problem.problem import Problem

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


def random_support(switches: Switches, size: int, rng: np.random.Generator) -> Support:
    """Of this many switches, if the limits allow that."""
    order = rng.permutation(len(switches)).tolist()
    return switches.fill(order[:size], order)


def filled_up(switches: Switches, support: Support, rng: np.random.Generator) -> Support:
    """With random switches in the places that are free, up to as many again and a few more."""
    others = rng.permutation(len(switches))[: 2 * len(support) + 2 * len(_REACHES)].tolist()
    return switches.fill([*sorted(support), *others], others)
