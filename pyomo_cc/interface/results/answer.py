"""A solution in the terms of the user's model, with a message that says what it is."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap

from pyomo_cc.algorithms.proof.contradictions import Contradiction
from pyomo_cc.algorithms.solution import Solution
from pyomo_cc.algorithms.termination import Termination
from pyomo_cc.interface.diagnostics.diagnosis import Diagnosis
from pyomo_cc.interface.diagnostics.report import StationarityReport
from pyomo_cc.interface.results.history import Iteration
from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.reductions.prepared import Prepared
from pyomo_cc.translate.model import Translation

_STOPS = {
    Termination.NOT_CONVERGED: "The last local solve did not reach a local solution.",
    Termination.ITERATION_LIMIT: "SALM reached max_iterations.",
    Termination.TIME_LIMIT: "The time limit was reached.",
    Termination.INTERRUPTED: "The solve was interrupted.",
}
_REMEDIES = {
    Termination.ITERATION_LIMIT: "Raise max_iterations.",
    Termination.TIME_LIMIT: "Allow more time.",
    Termination.INTERRUPTED: "Allow more time.",
}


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
        if translation.lifted:
            own = len(translation.constraints)
            with np.errstate(all="ignore"):
                jacobian = translation.problem.functions.at(self.x).jacobian
            pulls = pulls + self.diagnosis.row_multipliers[own:] @ jacobian[own + 1 :]
        costs = -translation.sign * pulls + 0.0
        return ComponentMap(zip(translation.variables, costs.tolist(), strict=False))


@dataclass(frozen=True, eq=False)
class Answer:
    solution: Solution
    message: str
    point: ModelPoint | None = None
    objective: float | None = None
    history: tuple[Iteration, ...] = ()

    @property
    def report(self) -> StationarityReport | None:
        return self.point.diagnosis.report if self.point else None


def describe(
    translation: Translation, prepared: Prepared, solution: Solution, point: ModelPoint | None
) -> str:
    """Without colons, which Pyomo escapes when it prints results."""
    termination, stop = solution.termination, _STOPS.get(solution.termination, "")
    if termination is Termination.UNBOUNDED:
        return (
            f"The objective '{translation.objective.name}' improves without limit on a support "
            "that the limits allow. Bound the variables, or check the objective's sense."
        )
    if point:
        if stop:
            return f"{stop} The point is feasible, and the best that was found."
        if solution.proof:
            return f"Global optimum, as {solution.proof}."
        if point.diagnosis.report.local_minimizer is False:
            return "Stationary point, but no local minimizer. The default preset would go on."
        return "Local solution. A better support may exist."
    violated = (
        "" if solution.nearest is None else _violated(translation, prepared, solution.nearest)
    )
    if solution.contradiction:
        reason = _named(translation, prepared, solution.contradiction)
        return (
            f"The model is infeasible, as {reason}.{violated} Relax the limits or the constraints."
        )
    remedy = _REMEDIES.get(termination, "Try more starts, initial values or a larger kappa.")
    return (
        f"{stop} No feasible point was found, which does not prove that there is none.{violated} "
        + remedy
    ).strip()


def _named(translation: Translation, prepared: Prepared, contradiction: Contradiction) -> str:
    text, column, row, limit = contradiction
    names = {}
    if column is not None:
        names["column"] = translation.variable_name(prepared.reduction.columns[column])
    if row is not None:
        names["row"] = translation.constraint_name(prepared.reduction.rows[row])
    if limit is not None:
        names["limit"] = translation.declarations[limit].component.name
    return text.format(**{key: f"'{name}'" for key, name in names.items()})


def _violated(translation: Translation, prepared: Prepared, x: Vector) -> str:
    values = translation.problem.functions.at(x).values
    relative, amounts = prepared.relative_violations(x), translation.problem.violations(values)
    worst = [row for row in np.argsort(-relative, kind="stable")[:3] if relative[row] > 1e-8]
    parts = [f"'{translation.constraint_name(row)}' by {amounts[row]:.3g}" for row in worst]
    for declaration, limit in zip(translation.declarations, prepared.original.limits, strict=True):
        if not limit.admits(x, 1e-8):
            parts.append(f"the limit '{declaration.component.name}'")
    text = f" Most violated at the nearest point are {', '.join(parts)}." if parts else ""
    if not np.isfinite(values[0]):
        text += f" The objective '{translation.objective.name}' is not defined there."
    return text
