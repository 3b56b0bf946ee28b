"""What is known about a model without cc_salm."""

from dataclasses import dataclass

import numpy as np

from benchmarks.judges.description import Description
from benchmarks.judges.functions import Point
from benchmarks.judges.scip import solve_with_scip
from benchmarks.judges.witness import TOLERANCE, best_witness, witness_near


@dataclass(frozen=True)
class Truth:
    """``status`` is "optimal", "infeasible", "unbounded" or "undecided"."""

    status: str
    witness: Point | None


def establish(description: Description) -> Truth:
    if description.ray is not None:
        return Truth("unbounded", _along_the_ray(description))
    outcome = solve_with_scip(description)
    found = None
    if outcome.point is not None:
        found = witness_near(description, outcome.point, outcome.restrictions)
    witness = best_witness(description, [found, description.planted])
    # SCIP's word stands only where the checked points agree with it.
    agreed = witness is None if outcome.status == "infeasible" else found is not None
    return Truth(outcome.status if agreed else "undecided", witness)


def _along_the_ray(description: Description) -> Point:
    points = [description.planted + step * np.array(description.ray) for step in (0, 1e6, 1e12)]
    near, middle, far = map(description.objective.value, points)
    falls = near - far > 1e5 * (near - middle) > 0
    if not falls or not all(description.allows(x, TOLERANCE) for x in points):
        raise ValueError("the description's ray does not show that it is unbounded")
    return points[-1]
