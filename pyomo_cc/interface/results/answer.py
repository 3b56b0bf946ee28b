"""A solution in the terms of the user's model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap

from pyomo_cc.algorithms.solution import Solution
from pyomo_cc.interface.diagnostics.diagnosis import Diagnosis
from pyomo_cc.interface.diagnostics.report import StationarityReport
from pyomo_cc.interface.results.history import Iteration
from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.translate.model import Translation


@dataclass(frozen=True, eq=False)
class ModelPoint:
    """A feasible point of a translated model."""

    translation: Translation
    x: Vector
    diagnosis: Diagnosis

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "judgement" in state:  # format 1
            state["diagnosis"] = state.pop("judgement")
        vars(self).update(state)

    def values(self) -> ComponentMap:
        return ComponentMap(zip(self.translation.variables, self.x.tolist(), strict=False))

    def duals(self) -> dict:
        """As Pyomo signs them: the objective's rate of change with the bound."""
        duals = -self.translation.sign * self.diagnosis.row_multipliers + 0.0
        return dict(zip(self.translation.constraints, duals.tolist(), strict=False))

    def reduced_costs(self) -> ComponentMap:
        """The objective's gradient, less what the duals account for."""
        translation, pulls = self.translation, self.diagnosis.column_multipliers
        problem, of_entries = translation.problem, self.diagnosis.row_multipliers.copy()
        of_entries[: len(translation.constraints)] = 0.0
        if kinks := problem.kinks:  # any other piece stands for a slope of the model's own
            of_entries[kinks.rows] *= problem.counted[kinks.columns[kinks.owners]]
        if of_entries.any():
            with np.errstate(all="ignore"):
                pulls = pulls + of_entries @ problem.functions.at(self.x).jacobian[1:]
        costs = -translation.sign * pulls + 0.0
        return ComponentMap(zip(translation.variables, costs.tolist(), strict=False))


@dataclass(frozen=True, eq=False)
class Answer:
    solution: Solution
    message: str
    point: ModelPoint | None = None
    objective: float | None = None
    history: tuple[Iteration, ...] = ()
    sign: float = 1.0
    """Minus one if the objective is maximised."""
    runners_up: tuple["Answer", ...] = ()

    @property
    def is_proven(self) -> bool:
        return self.message.startswith("Global optimum")

    @property
    def bound(self) -> float | None:
        """No feasible point is better. It is the objective itself if that is proven optimal."""
        if self.solution.meets_bound and self.solution.runaway is None:
            return self.objective
        value = self.solution.bound.value
        return self.sign * value + 0.0 if np.isfinite(value) else None

    @property
    def report(self) -> StationarityReport | None:
        return self.point.diagnosis.report if self.point else None
