"""An equivalent problem, with the way back for its points and its multipliers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_cc.numerics.matrices import Indices, Vector
from pyomo_cc.problem.problem import Problem


class Multipliers(NamedTuple):
    """The Lagrangian's gradient is ``[1, *rows] @ jacobian + gamma``, and bounds take the rest."""

    rows: Vector
    gamma: Vector
    """Per variable, of its being fixed at zero."""


@dataclass(frozen=True, eq=False)
class Reduction:
    """``problem`` is over some of the original's columns and rows."""

    problem: Problem
    columns: Indices
    rows: Indices
    restore: Callable[[Vector], Vector]
    """From a point of ``problem`` to the point of the original."""
    restore_multipliers: Callable[[Vector, Multipliers], Multipliers]
    """Likewise, given the point of ``problem`` to which they belong."""

    @classmethod
    def identity(cls, problem: Problem) -> Reduction:
        columns, rows = np.arange(problem.size), np.arange(problem.row_count)
        return cls(problem, columns, rows, lambda x: x, lambda _, multipliers: multipliers)

    def then(self, step: Reduction) -> Reduction:
        def restore_multipliers(x: Vector, multipliers: Multipliers) -> Multipliers:
            between = step.restore_multipliers(x, multipliers)
            return self.restore_multipliers(step.restore(x), between)

        return Reduction(
            step.problem,
            self.columns[step.columns],
            self.rows[step.rows],
            lambda x: self.restore(step.restore(x)),
            restore_multipliers,
        )


def spread(values: Vector, positions: Indices, length: int) -> Vector:
    """A longer vector that has these values at these positions, and zero elsewhere."""
    result = np.zeros(length)
    result[positions] = values
    return result
