"""Models whose answer has no size to measure by: the origin, and ratios."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_cc import CardinalityConstraint
from tests.claims.checks import assert_solves


@pytest.mark.parametrize(("size", "start"), [(1, 1), (1, 1e6), (3, 1e-3), (4, 1), (3, None)])
@pytest.mark.parametrize("limited", [False, True])
def test_a_linear_optimum_at_the_origin(size, start, limited):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(range(size), initialize=start), pyo.Var(initialize=start)
    m.cost = pyo.Objective(expr=m.y)
    m.above = pyo.Constraint(range(size), rule=lambda m, i: m.y >= (i + 1) * m.x[i])
    m.below = pyo.Constraint(range(size), rule=lambda m, i: m.y >= -m.x[i])
    if limited:
        m.limit = CardinalityConstraint(m.x, max(1, size - 1))
    assert_solves(m, 0, margin=1e-12 * (start or 1), proven=True)
    assert all(m.y.value >= abs(x.value) for x in m.x.values())


@pytest.mark.parametrize(("seed", "size", "start"), [(0, 3, 1), (1, 4, 1e-3), (2, 5, 1e6)])
def test_a_quadratic_optimum_at_the_origin(seed, size, start):
    rng = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), initialize=start)
    x = list(m.x.values())
    m.cost = pyo.Objective(expr=sum((rng.normal(size=(size + 2, size)) @ x) ** 2))
    m.neutral = pyo.Constraint(expr=rng.normal(size=size) @ x == 0)
    m.limit = CardinalityConstraint(m.x, 2)
    assert_solves(m, 0, margin=1e-20 * start**2, proven=True)


@pytest.mark.parametrize(("seed", "size", "unit"), [(1, 8, 1), (2, 5, 1e6), (3, 4, 1e-3)])
def test_a_dollar_neutral_sharpe_ratio(seed, size, unit):
    rng = np.random.default_rng(seed)
    loadings = 0.15 * np.c_[rng.uniform(0.5, 1.5, size), rng.normal(0, 0.5, (size, 3))]
    mean = rng.normal(0.08, 0.05, size)
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.15, 0.4, size) ** 2)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=(-unit, unit))
    x = np.array(list(m.x.values()))
    m.ratio = pyo.Objective(expr=mean @ x / pyo.sqrt(x @ covariance @ x), sense=pyo.maximize)
    m.neutral = pyo.Constraint(expr=sum(x) == 0)
    m.names = CardinalityConstraint(m.x, 3)

    def best_ratio(names):
        # Two spreads span the neutral portfolios of three names.
        spreads = np.eye(size)[list(names[1:])] - np.eye(size)[names[0]]
        gains = spreads @ mean
        return np.sqrt(gains @ np.linalg.solve(spreads @ covariance @ spreads.T, gains))

    assert_solves(m, max(map(best_ratio, itertools.combinations(range(size), 3))))
    weights = np.array([variable.value for variable in x])
    assert abs(weights.sum()) <= 1e-7 * np.abs(weights).sum()
