"""Nonconvex models in the forms that users give them: as a count, in dollars, or with no choice."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks.nonconvex import choosing
from pyomo_cc import CardinalityConstraint, solve_path


def network(seed, size=7):
    """Return a model of a small tanh network's inputs, its output, and that output in NumPy."""
    rng = np.random.default_rng(seed)
    inner, outer = 0.5 * rng.normal(size=(size, 5)), rng.normal(size=5)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=(-1, 1))
    output = sum(w * pyo.tanh(t) for w, t in zip(outer, list(m.x.values()) @ inner, strict=True))
    return m, output, lambda x: np.tanh(x @ inner) @ outer


def highest(output, size, count):
    """Return the highest output on a grid, over all supports with this many entries."""
    grid = np.array(list(itertools.product(np.linspace(-1, 1, 9), repeat=count)))
    supports = itertools.combinations(range(size), count)
    return max(output(grid @ np.eye(size)[list(support)]).max() for support in supports)


@pytest.mark.parametrize("seed", range(3))
def test_a_count_is_lowered_as_far_as_a_grid_shows_possible(seed, switch_off):
    switch_off("enumeration")
    m, output, in_numpy = network(seed)
    two, three = (highest(in_numpy, 7, count) for count in (2, 3))
    m.count = pyo.Var(domain=pyo.NonNegativeIntegers)
    m.goal = pyo.Constraint(expr=output >= 0.2 * two + 0.8 * three)
    m.few, m.fewest = CardinalityConstraint(m.x, m.count), pyo.Objective(expr=m.count)
    results = pyo.SolverFactory("cc_salm").solve(m)
    assert m.goal.slack() >= -1e-7
    assert len(m.few.support()) <= m.count.value == 3
    assert not results.solver.is_proven


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("has_neurons", [False, True])
def test_a_relu_network_needs_no_more_changes_than_greedy_selection(seed, has_neurons, switch_off):
    switch_off("first tree", "enumeration", "SALM", "many starts", "fewer entries", "last tree")
    m, greedy = choosing.network(seed, "ReLU", has_neurons=has_neurons)
    pyo.SolverFactory("cc_salm").solve(m)
    assert all(row.slack() >= -1e-6 for row in (m.goal, *m.definitions.values()))
    assert len(m.few.support()) <= m.count.value <= greedy


@pytest.mark.parametrize("sense", [1, -1])
def test_the_fewest_entries_of_a_unit_vector_that_explain_a_variance(sense, switch_off):
    """The norm is violated too where the count is too low, but the target is the objective."""
    switch_off("enumeration")
    factor, m = np.random.default_rng(3).normal(size=(5, 9)), pyo.ConcreteModel()
    most = [
        max(np.linalg.norm(factor[:, s], 2) ** 2 for s in itertools.combinations(range(9), count))
        for count in (3, 4)
    ]
    m.x, m.count = pyo.Var(range(9), initialize=1 / 3), pyo.Var(domain=pyo.NonNegativeIntegers)
    m.unit = pyo.Constraint(expr=sum(x**2 for x in m.x.values()) == 1)
    spare = sum(s**2 for s in factor @ list(m.x.values())) - np.dot([0.01, 0.99], most)
    m.goal = pyo.Constraint(expr=spare >= 0 if sense > 0 else -spare <= 0)
    m.few, m.fewest = CardinalityConstraint(m.x, m.count), pyo.Objective(expr=m.count)
    pyo.SolverFactory("cc_salm").solve(m)
    assert min(m.goal.slack(), m.unit.slack()) >= -1e-6
    assert len(m.few.support()) == m.count.value == 4


@pytest.mark.parametrize("seed, budget", [(0, 1e6), (1, 3e8)])
def test_s_shaped_returns_in_dollars(seed, budget):
    rng = np.random.default_rng(seed)
    half, top = budget * rng.uniform(0.1, 0.5, 5), budget * rng.uniform(0.3, 1.5, 5)
    shape = rng.uniform(1.2, 3, 5)

    def sales(i, spend):
        return top[i] * spend ** shape[i] / (spend ** shape[i] + half[i] ** shape[i])

    m = pyo.ConcreteModel()
    m.spend = pyo.Var(range(5), bounds=(0, budget))
    m.total = pyo.Constraint(expr=sum(m.spend.values()) <= budget)
    m.sales = pyo.Objective(expr=sum(sales(i, m.spend[i]) for i in range(5)), sense=pyo.maximize)
    m.few = CardinalityConstraint(m.spend, 2)
    pyo.SolverFactory("cc_salm").solve(m)
    grid, pairs = np.linspace(0, budget, 2001), itertools.combinations(range(5), 2)
    best = max((sales(i, grid) + sales(j, budget - grid)).max() for i, j in pairs)
    assert m.sales() == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("crowded_out", [0, 2])
def test_a_fixed_support_gets_no_search_over_supports(crowded_out):
    m = pyo.ConcreteModel()
    m.y = pyo.Var(range(crowded_out), bounds=(0, 1))
    m.x = pyo.Var(range(3), bounds=(0.5, 2))
    m.cost = pyo.Objective(
        expr=sum(x - m.x[i - 1 if i else 2] * x for i, x in m.x.items())
        + 9 * sum((x - 1) ** 4 for x in m.x.values())
        - sum(m.y.values())
    )
    m.few = CardinalityConstraint([*m.x.values(), *m.y.values()], 3)
    results = pyo.SolverFactory("cc_salm").solve(m)
    assert results.solver.statistics.starts == 0
    assert "The support is fixed." in results.solver.message


def test_a_path_under_a_time_limit_has_each_optimum():
    m, output, in_numpy = network(0, size=5)
    m.most, m.few = pyo.Objective(expr=output, sense=pyo.maximize), CardinalityConstraint(m.x, 1)
    for item in solve_path(m, m.few, [1, 2, 3], time_limit=600):
        assert item.objective >= highest(in_numpy, 5, item.kappa) - 1e-7
