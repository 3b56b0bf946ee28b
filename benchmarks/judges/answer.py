"""What cc_salm says about a model, read from its results and the model."""

from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo

import pyomo_cc  # noqa: F401


@dataclass(frozen=True)
class Answer:
    """The numbers are in the model's own units and sense. The point is in the model."""

    condition: str
    message: str
    # None if no point was loaded.
    tag: str | None
    objective: float
    bound: float
    claims_global: bool


def ask(model: Any, **options: Any) -> Answer:
    results = pyo.SolverFactory("cc_salm").solve(model, **options)
    ends = results.problem.upper_bound, results.problem.lower_bound
    objective, bound = ends if results.problem.sense == pyo.minimize else ends[::-1]
    solver = results.solver
    condition = str(solver.termination_condition)
    return Answer(
        condition, str(solver.message), solver.stationarity, objective, bound, solver.is_proven
    )
