"""A nonlinear equality is relaxed to its convex half for the bound, and only for that."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import brentq

from pyomo_cc import CardinalityConstraint


def supply(seed, sense):
    """Return plants that meet a demand despite quadratic losses, with their costs and losses."""
    rng = np.random.default_rng(seed)
    costs, losses = rng.uniform(1, 2, 6), rng.uniform(0.02, 0.06, 6)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(6), bounds=(0, 8))
    x = np.array(list(m.x.values()))
    m.balance = pyo.Constraint(expr=sum(x - losses * x**2) == 4)
    m.cost = pyo.Objective(expr=costs @ x, sense=sense)
    m.few = CardinalityConstraint(m.x, 2)
    return m, costs, losses


def cheapest(costs, losses):
    """Return the least cost on these plants, at the price where their outputs meet the demand."""

    def outputs(price):
        return np.clip((1 - costs / price) / (2 * losses), 0, 8)

    return costs @ outputs(brentq(lambda p: sum(outputs(p) - losses * outputs(p) ** 2) - 4, 1, 1e3))


@pytest.mark.parametrize("seed", range(5))
def test_a_balance_with_losses_is_proven(seed, switch_off):
    switch_off("enumeration", "SALM", "many starts")
    m, costs, losses = supply(seed, pyo.minimize)
    results = pyo.SolverFactory("cc_salm").solve(m, rel_gap=0)
    pairs = map(list, itertools.combinations(range(6), 2))
    assert pyo.value(m.cost) == pytest.approx(min(cheapest(costs[p], losses[p]) for p in pairs))
    assert pyo.value(m.balance.body) == pytest.approx(4)
    assert results.solver.is_proven
    assert "relaxed to inequalities" in results.solver.message


def test_there_is_no_bound_where_waste_would_pay():
    m, _, _ = supply(0, pyo.maximize)
    results = pyo.SolverFactory("cc_salm").solve(m, rel_gap=0)
    assert pyo.value(m.balance.body) == pytest.approx(4)
    assert results.problem.upper_bound == np.inf
    assert "'balance' is not known to be convex" in results.solver.message
