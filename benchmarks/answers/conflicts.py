"""Random infeasible models, and SCIP's verdict on the conflicts that are found in them."""

import itertools
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory

from pyomo_cc import CardinalityConstraint, find_conflict


def infeasible_model(seed: int) -> pyo.ConcreteModel:
    """Rows are added to nested blocks until SCIP finds no point, and then a few more."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    size = int(rng.integers(5, 10))
    m.x = pyo.Var(range(size), bounds=(-3 * (seed % 2), 3))
    for j in range(size)[: 2 * (seed % 3 == 0)]:
        m.x[j].domain = pyo.Integers
    x = list(m.x.values())
    m.objective = pyo.Objective(expr=sum(pyo.cos(v) for v in x))
    m.parts = pyo.Block(range(2), rule=lambda b, _: b.add_component("rows", pyo.ConstraintList()))
    extras = [{}, {"min_magnitude": 0.75}, {"min_magnitude": 0.5, "at_least": 2}][seed % 5 % 3]
    m.few = CardinalityConstraint(x, int(rng.integers(2, size - 1)), **extras)
    m.parts[1].either = CardinalityConstraint(range(2), rule=lambda b, k: (x[2 * k : 2 * k + 2], 1))

    def add_row() -> None:
        chosen = [x[j] for j in rng.choice(size, int(rng.integers(1, 5)), replace=False)]
        form = sum(float(rng.choice([-1, 1, 1]) * rng.uniform(0.5, 2)) * v for v in chosen)
        level, unit, kind = float(rng.uniform(0.2, 1.5)), 10.0 ** rng.integers(-1, 3), rng.random()
        if kind < 0.15:
            row = sum((v - level / 2) ** 2 for v in chosen) <= float(rng.uniform(0.3, 3))
        else:
            row = unit * form == unit * level if kind < 0.3 else unit * form >= unit * level
        m.parts[int(rng.integers(2))].rows.add(row)

    while is_feasible(m, members(m)):
        add_row()
        add_row()
    for _ in range(int(rng.integers(6))):
        add_row()
    return m


def members(m: pyo.ConcreteModel) -> list[Any]:
    return [
        *m.parts[0].rows.values(),
        *m.parts[1].rows.values(),
        m.few,
        *m.parts[1].either.values(),
    ]


def is_feasible(m: pyo.ConcreteModel, kept: list[Any]) -> bool:
    """By SCIP, with only these members."""
    names, twin = {member.name for member in kept}, m.clone()
    for member in members(twin):
        if member.name not in names:
            member.deactivate()
    twin.objective.expr = sum(twin.x.values())
    pyo.TransformationFactory("cc.bigm").apply_to(twin)
    quietly = {"raise_exception_on_nonoptimal_result": False, "load_solutions": False}
    ended = SolverFactory("scip_direct").solve(twin, **quietly).termination_condition.name
    return {"convergenceCriteriaSatisfied": True, "provenInfeasible": False}[ended]


def fault(seed: int) -> str | None:
    conflict = find_conflict(m := infeasible_model(seed))
    if conflict is None:
        return "called feasible"
    found = [*conflict.constraints, *conflict.limits]
    if is_feasible(m, found):
        return f"feasible: {conflict}"
    if not all(
        is_feasible(m, list(rest)) for rest in itertools.combinations(found, len(found) - 1)
    ):
        return f"not minimal: {conflict}"
    return None if conflict.is_minimal else f"undecided: {conflict}"


def five_among(rows: int, seed: int, *, with_limit: bool) -> tuple[pyo.ConcreteModel, list[Any]]:
    """Five rows that clash, as a cycle or under a limit of four, among others that are loose."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.x, m.rows = pyo.Var(range(rows // 5), bounds=(0, 10)), pyo.ConstraintList()
    x, planted, clashing = list(m.x.values()), rng.choice(rows, 5, replace=False).tolist(), []
    m.objective = pyo.Objective(expr=sum(x))
    m.few = CardinalityConstraint(x, 4 if with_limit else len(x) // 2)
    for row in range(rows):
        if row not in planted:
            chosen = rng.choice(len(x), 6, replace=False)
            m.rows.add(sum(rng.uniform(-1, 1) * x[j] for j in chosen) <= rng.uniform(5, 12))
        elif with_limit:
            clashing.append(m.rows.add(sum(x[3 * len(clashing) :][:3]) >= 1))
        else:
            clashing.append(m.rows.add(x[len(clashing)] - x[(len(clashing) + 1) % 5] >= 0.1))
    return m, clashing
