"""A feasible point, as the stages of a solve pass it around."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_cc.algorithms.domain.switches import Support
from pyomo_cc.numerics.matrices import Indices, Vector
from pyomo_cc.numerics.tolerances import ACCURACY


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
