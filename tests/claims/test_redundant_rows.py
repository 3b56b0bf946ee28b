"""Rows that say nothing new, but for their rounding, change no answer."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

from pyomo_cc import CardinalityConstraint
from tests.claims.checks import assert_solves

every_case = pytest.mark.parametrize(
    ("seed", "size", "unit"), [(0, 2, 1), (1, 3, 1e-3), (2, 4, 1e6), (3, 5, 1), (4, 3, 1e3)]
)


def blend(seed, size, unit):
    """The cheapest feed meets the demand alone, for 10 units. Each feed's shares add up to one."""
    rng = np.random.default_rng(seed)
    # In floating point, these two fall short of one by 1e-16.
    shares = [[0.7, 0.2, 0.1], [0.6, 0.3, 0.1]]
    shares += [((1 + rng.multinomial(97, [1 / 3] * 3)) / 100).tolist() for _ in range(size - 2)]
    m = pyo.ConcreteModel()
    m.feed = pyo.Var(range(size), bounds=(0, 100 * unit))
    m.demand = pyo.Constraint(expr=sum(m.feed.values()) >= 10 * unit)
    m.cost = pyo.Objective(expr=sum((1 + i) * m.feed[i] for i in m.feed))
    m.limit = CardinalityConstraint(m.feed, 1)
    return m, shares


@every_case
def test_a_row_whose_terms_cancel(seed, size, unit):
    m, shares = blend(seed, size, unit)
    products = sum(share * m.feed[i] for i in m.feed for share in shares[i])
    m.total = pyo.Constraint(expr=products == sum(m.feed.values()))
    assert_solves(m, 10 * unit, proven=True)


@every_case
def test_a_total_balance_that_the_components_imply(seed, size, unit):
    m, shares = blend(seed, size, unit)
    m.out = pyo.Var(range(3), bounds=(0, None))
    m.split = pyo.Constraint(
        range(3), rule=lambda m, j: m.out[j] == sum(shares[i][j] * m.feed[i] for i in m.feed)
    )
    m.total = pyo.Constraint(expr=sum(m.out.values()) == sum(m.feed.values()))
    assert_solves(m, 10 * unit, proven=True)
    assert [m.out[j].value for j in m.out] == pytest.approx(10 * unit * np.array(shares[0]))


@pytest.mark.parametrize("unit", [1e-3, 1, 1e6])
@pytest.mark.parametrize("copies", [2, 3])
def test_a_budget_stated_again(unit, copies):
    m = pyo.ConcreteModel()
    caps = [5 * unit, 5 * unit, 2 * unit, 2 * unit]
    m.x = pyo.Var(range(4), bounds=lambda m, i: (-caps[i], caps[i]))
    a, b, c, d = m.x.values()
    m.gain = pyo.Objective(expr=0.24 * a + 0.4 * b - 0.55 * c - 0.29 * d, sense=pyo.maximize)
    m.mix = pyo.Constraint(expr=0.9 * a + 1.4 * b - 0.1 * c + 3.4 * d == 2.095 * unit)
    m.budget = pyo.Constraint(range(copies), rule=lambda m, _: a + b + c + d == 1.6 * unit)
    m.limit = CardinalityConstraint([a, b], 1)
    # At a = 0 and b = 5, the rows give d = -5.245 / 3.5 and c = -3.4 - d.
    assert_solves(m, unit * (2 + 0.55 * 3.4 - 0.26 * 5.245 / 3.5), proven=True)


def dependent_equalities(seed, size, unit, bound):
    """Two equalities, a copy of one, and their sum. Two of the variables are not counted."""
    rng = np.random.default_rng(seed)
    matrix = np.array([np.ones(size + 2), rng.uniform(-2, 2, size + 2).round(1)])
    sides = matrix[:, -2:] @ rng.uniform(0.2, 1, 2).round(2)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size + 2), bounds=bound and (-bound * unit, bound * unit))
    x = np.array(list(m.x.values()))
    m.rows = pyo.ConstraintList()
    for weights in np.array([[1, 0], [0, 1], [1, 0], [1, 1]]):
        m.rows.add(weights @ matrix @ x == weights @ sides * unit)
    m.limit = CardinalityConstraint(x[:size], size // 2)
    supports = [[*s, size, size + 1] for s in itertools.combinations(range(size), size // 2)]
    return m, x, matrix, sides, supports


@every_case
def test_dependent_equalities_in_a_linear_model(seed, size, unit):
    m, x, matrix, sides, supports = dependent_equalities(seed, size, unit, bound=3)
    costs = np.random.default_rng(seed + 100).uniform(-1, 1, len(x)).round(2)
    m.cost = pyo.Objective(expr=costs @ x)
    best = min(
        linprog(costs[s], A_eq=matrix[:, s], b_eq=sides, bounds=(-3, 3)).fun for s in supports
    )
    assert_solves(m, best * unit, proven=True)


@every_case
def test_dependent_equalities_in_a_quadratic_model(seed, size, unit):
    m, x, matrix, sides, supports = dependent_equalities(seed, size, unit, bound=None)
    target = np.random.default_rng(seed + 100).uniform(-3, 3, len(x))
    m.cost = pyo.Objective(expr=sum((x - target * unit) ** 2))

    def distance(support):
        point, columns = np.zeros(len(x)), matrix[:, support]
        correction = np.linalg.pinv(columns) @ (sides - columns @ target[support])
        point[support] = target[support] + correction
        return np.sum((point - target) ** 2)

    assert_solves(m, min(map(distance, supports)) * unit**2, proven=True)
