"""What a peer is told besides the model."""

from dataclasses import dataclass

import pyomo.environ as pyo

from benchmarks.readers import Samples


@dataclass(frozen=True)
class Task:
    family: str
    kappa: int
    seconds: float
    samples: Samples | None = None
    """The table behind a regression or a classifier."""

    def rescale(self, model: pyo.ConcreteModel) -> None:
        # Variances near 1e-4 drown in absolute tolerances, so state them in percent squared.
        if self.family == "orlib":
            model.objective.expr = 1e4 * model.objective.expr
