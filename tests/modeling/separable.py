"""The nearest sparse point to a target, which has an answer by hand, and ways to solve it."""

import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory

TARGETS = [3, -1, 2, 0.5]


def transform(name, model, **options):
    return pyo.TransformationFactory(name).apply_to(model, **options)


def nearest_model(targets=TARGETS, unit=1.0):
    """Without its limit. The variables are in `unit`s, and the cost does not depend on that."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(targets)), bounds=(-10 * unit, 10 * unit), initialize=0)
    m.cost = pyo.Objective(expr=sum((m.x[i] / unit - t) ** 2 for i, t in enumerate(targets)))
    return m


def nearest_point(targets, kappa, magnitude=0.0):
    """Each entry on its own is best at its target, pushed out to the magnitude. Keep the best."""
    moved = [max(abs(t), magnitude) * (1 if t > 0 else -1) for t in targets]
    gains = [t**2 - (x - t) ** 2 for x, t in zip(moved, targets, strict=True)]
    kept = sorted(range(len(targets)), key=gains.__getitem__, reverse=True)[:kappa]
    return [x if i in kept and gains[i] > 0 else 0 for i, x in enumerate(moved)]


def by_salm(model):
    pyo.assert_optimal_termination(results := pyo.SolverFactory("cc_salm").solve(model))
    return results


def by_scip(model):
    SolverFactory("scip_direct").solve(model, solver_options={"numerics/feastol": 1e-9})


def values(var, unit=1.0):
    return [member.value / unit for member in var.values()]
