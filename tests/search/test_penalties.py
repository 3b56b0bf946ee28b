"""Linear problems whose rows rule out nearly every support, solved by the L1 penalties alone."""

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks.problems import families
from pyomo_cc import CardinalityConstraint

LATER_STAGES = (
    "root",
    "tabu search",
    "first tree",
    "enumeration",
    "SALM",
    "many starts",
    "last tree",
)


@pytest.mark.parametrize("seed", range(1, 5))
def test_a_truss_is_near_the_optimum_of_a_mip_solver(seed, switch_off):
    m = families.truss(seed)
    exact = pyo.TransformationFactory("cc.bigm").create_using(m)
    pyo.SolverFactory("highs").solve(exact)
    solver = pyo.SolverFactory("cc_salm")
    switch_off(*LATER_STAGES)
    solver.solve(m)
    assert sum(area.value != 0 for area in m.area.values()) <= 6
    assert min(min(row.lslack(), row.uslack()) for row in m.laws.values()) > -1e-6
    assert 0.999 <= m.objective() / exact.objective() <= 1.1


@pytest.mark.parametrize("seed", range(8))
def test_the_only_feasible_support_is_found_in_any_units(seed, switch_off):
    rng = np.random.default_rng(seed)
    matrix, planted = rng.normal(size=(30, 90)), np.zeros(90)
    planted[rng.choice(90, 7, replace=False)] = rng.choice([-1, 1], 7) * rng.uniform(0.5, 1, 7)
    unit = 10.0 ** rng.integers(-3, 4)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(90), bounds=(-2 * unit, 2 * unit))
    x = np.array(list(m.x.values()))
    m.rows = pyo.Constraint(
        range(30), rule=lambda m, i: matrix[i] @ x == unit * matrix[i] @ planted
    )
    m.cost = pyo.Objective(expr=rng.normal(size=90) @ x)
    m.limit = CardinalityConstraint(m.x, 7)
    solver = pyo.SolverFactory("cc_salm")
    switch_off(*LATER_STAGES)
    solver.solve(m)
    assert [v.value / unit for v in x] == pytest.approx(planted, abs=1e-6)
