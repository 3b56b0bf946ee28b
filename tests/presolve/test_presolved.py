"""Presolve and scaling leave an equivalent problem, by Pyomo's own arithmetic."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_cc import CardinalityConstraint
from pyomo_cc.presolve.presolved import PresolvedProblem
from pyomo_cc.presolve.steps import presolve
from pyomo_cc.problem.convexity import is_convex
from pyomo_cc.translate.model import translate


def obscured():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 4000))
    m.exposure, m.doubled, m.level = pyo.Var(bounds=(None, 9000)), pyo.Var(), pyo.Var()
    m.exposed = pyo.Constraint(expr=m.exposure == m.x[0] + 2 * m.x[1] - m.x[2] + 5)
    m.double = pyo.Constraint(expr=m.doubled / 2 == m.exposure)
    m.cap = pyo.Constraint(expr=-2 * m.x[1] >= -3000)
    m.epigraph = pyo.Constraint(expr=m.doubled**2 + pyo.exp(m.x[2] / 1000) <= 3 * m.level + 1)
    m.objective = pyo.Objective(expr=2 * m.level + m.x[0])
    m.trades = CardinalityConstraint([m.x[0] - 0.1, m.x[1] - 700, m.x[2]], 1)
    translation = translate(m)
    current = np.full(translation.problem.size, np.nan)
    return m, translation, PresolvedProblem.of(translation.problem, current, simplify=True)


def test_only_the_counted_entries_and_the_real_constraint_remain():
    _, _, presolved = obscured()
    assert (presolved.problem.size, presolved.problem.row_count) == (3, 1)
    assert presolved.problem.counted.all()


@pytest.mark.parametrize(
    ("name", "shape"),
    [("defined variables", (7, 4)), ("epigraph", (4, 2)), ("simple rows", (3, 5))],
)
def test_a_step_that_is_switched_off_leaves_its_variables_or_rows(name, shape, switch_off):
    switch_off(name, "states")  # which would stand in for the defined variables
    problem = obscured()[2].problem
    assert (problem.size, problem.row_count) == shape


@pytest.mark.parametrize("seed", range(5))
def test_a_restored_point_has_the_same_objective_and_feasibility(seed):
    m, translation, presolved = obscured()
    problem = pickle.loads(pickle.dumps(presolved.problem))
    point = np.random.default_rng(seed).uniform(problem.lower, problem.upper)
    for variable, value in zip(translation.variables, presolved.restore(point), strict=False):
        variable.value = value
    objective = presolved.objective(problem.functions.at(point).values[0])
    assert objective == pytest.approx(pyo.value(m.objective))
    for constraint in (m.exposed, m.double, m.cap, m.epigraph):
        assert constraint.slack() >= -1e-6


def test_an_entry_at_zero_restores_the_holding_exactly():
    _, _, presolved = obscured()
    assert presolved.restore(np.zeros(3))[:3].tolist() == [0.1, 700, 0]


@pytest.mark.parametrize("flipped", [False, True])
@pytest.mark.parametrize("floor", [0, -5])
def test_a_cone_becomes_a_norm_only_if_its_height_cannot_be_negative(flipped, floor):
    m = pyo.ConcreteModel()
    m.a, m.b, m.height = pyo.Var(), pyo.Var(), pyo.Var(bounds=(floor, 9))
    m.objective = pyo.Objective(expr=pyo.sqrt(1 + m.a**2 + m.b**2) + m.height**2)
    inside, outside = m.a**2 + m.a * m.b + m.b**2 + 2, 4 * (m.height + 1) ** 2
    m.cone = pyo.Constraint(expr=outside - inside >= 1 if flipped else inside - outside <= -1)
    problem = translate(m).problem
    reduced = presolve(problem).problem
    assert is_convex(reduced) == (floor == 0)
    for point in np.random.default_rng(0).uniform([-4, -4, floor], [4, 4, 2], (30, 3)):
        m.a.value, m.b.value, m.height.value = point
        values = reduced.functions.at(point).values
        assert values[0] == pytest.approx(pyo.value(m.objective))
        assert (reduced.violations(values)[0] == 0) == (m.cone.slack() >= 0)
