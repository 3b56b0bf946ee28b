"""What a peer is told besides the model."""

from dataclasses import dataclass

import pyomo.environ as pyo

from benchmarks.problems.readers import Market, Samples


@dataclass(frozen=True)
class Task:
    family: str
    kappa: int
    seconds: float
    samples: Samples | None = None
    """The table behind a regression or a classifier."""
    market: Market | None = None
    gap: float = 1e-5
    """By default a finished search is well within the 1e-4 that counts as solved."""

    @property
    def unit(self) -> float:
        """Variances near 1e-4 drown in absolute tolerances, so state them in percent squared."""
        return 1e-4 if self.family == "orlib" else 1.0

    def rescale(self, model: pyo.ConcreteModel) -> None:
        if self.unit != 1:
            model.objective.expr = model.objective.expr / self.unit
