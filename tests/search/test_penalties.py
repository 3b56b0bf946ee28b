"""Linear problems whose rows rule out nearly every support, solved by the L1 penalties alone."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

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


def cover(seed, *, has_a_ray):
    """Three of twelve columns must meet six demands. The ray is a free variable with a gain."""
    rng = np.random.default_rng(seed)
    matrix = rng.uniform(0.5, 1, (6, 12)) * (rng.random((6, 12)) < 0.4)
    matrix[range(6), rng.permutation(12)[[0, 0, 1, 1, 2, 2]]] = 1.0
    costs = rng.uniform(1, 2, 12)
    m = pyo.ConcreteModel()
    m.x, m.ray = pyo.Var(range(12), bounds=(0, 5)), pyo.Var(bounds=(0, None if has_a_ray else 0))
    x = np.array(list(m.x.values()))
    m.demands = pyo.Constraint(range(6), rule=lambda m, i: matrix[i] @ x >= 1)
    m.cost = pyo.Objective(expr=costs @ x - m.ray)
    m.limit = CardinalityConstraint(m.x, 3)
    return m, matrix, costs


@pytest.mark.parametrize("seed", range(4))
def test_a_list_holds_the_best_supports(seed):
    m, matrix, costs = cover(seed, has_a_ray=False)
    optima = {}
    for support in map(list, itertools.combinations(range(12), 3)):
        found = linprog(costs[support], -matrix[:, support], -np.ones(6), bounds=(0, 5))
        if found.success:
            optima[frozenset(np.array(support)[found.x > 1e-9])] = found.fun
    # A support that only adds entries to a better one is not listed.
    listed = [
        value
        for own, value in optima.items()
        if not any(other < own and optima[other] <= value for other in optima)
    ]
    results = pyo.SolverFactory("cc_salm").solve(m, num_solutions=3, rel_gap=1e-7)
    values = []
    for rank in range(len(results.solution)):
        m.solutions.select(rank)
        values.append(m.cost())
    assert values == pytest.approx(sorted(listed)[:3])


@pytest.mark.parametrize("seed", range(4))
def test_a_ray_is_reported_as_unbounded(seed):
    m = cover(seed, has_a_ray=True)[0]
    results = pyo.SolverFactory("cc_salm").solve(m, load_solutions=False)
    assert results.solver.termination_condition == pyo.TerminationCondition.unbounded
