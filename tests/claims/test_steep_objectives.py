"""Guarded logarithms and roots, penalties and large variables hide no small gain."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_cc import CardinalityConstraint, classify
from tests.claims.checks import assert_solves

every_case = pytest.mark.parametrize(
    ("seed", "size", "kappa", "unit"), [(0, 3, 2, 1), (1, 4, 2, 1e-3), (2, 5, 3, 1e6), (3, 6, 2, 1)]
)


def utility(curve, guard, weights, caps, kappa, unit):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(weights)), bounds=lambda m, i: (0, caps[i] * unit))
    terms = (w * curve(m.x[i] / unit + guard) for i, w in enumerate(weights))
    m.utility = pyo.Objective(expr=sum(terms), sense=pyo.maximize)
    m.limit = CardinalityConstraint(m.x, kappa)
    return m


@pytest.mark.parametrize("unit", [1e-3, 1, 1e6])
def test_the_largest_cap_is_not_the_best_logarithm(unit):
    m = utility(pyo.log, 1e-6, [3, 1, 2.9], [1, 5, 1], 2, unit)
    assert_solves(m, 5.9 * math.log(1 + 1e-6) + math.log(1e-6), proven=True)


@every_case
@pytest.mark.parametrize(("name", "guard"), [("log", 1e-6), ("log", 1e-9), ("sqrt", 1e-10)])
def test_separate_guarded_terms(seed, size, kappa, unit, name, guard):
    rng = np.random.default_rng(seed)
    weights, caps = rng.uniform(1, 3, size), rng.uniform(0.5, 5, size)
    curve = getattr(np, name)
    gains = weights * (curve(caps + guard) - curve(guard))
    best = weights.sum() * curve(guard) + np.sort(gains)[-kappa:].sum()
    assert_solves(utility(getattr(pyo, name), guard, weights, caps, kappa, unit), best, proven=True)


@every_case
def test_guarded_logarithms_that_share_a_budget(seed, size, kappa, unit):
    weights = np.random.default_rng(seed).uniform(1, 3, size)
    m = utility(pyo.log, 1e-6, weights, [2] * size, kappa, unit)
    m.budget = pyo.Constraint(expr=sum(m.x.values()) <= unit)

    def value(support):
        # On the support, x + 1e-6 is in proportion to the weight.
        guarded, chosen = np.full(size, 1e-6), list(support)
        guarded[chosen] = (1 + kappa * 1e-6) * weights[chosen] / weights[chosen].sum()
        return weights @ np.log(guarded)

    assert_solves(m, max(map(value, itertools.combinations(range(size), kappa))), proven=True)


@pytest.mark.parametrize(
    ("seed", "size", "penalty", "unit"),
    [(0, 20, 1e6, 1), (1, 6, 1e6, 1), (2, 8, 1e6, 1e3), (3, 5, 1e6, 1e-3), (4, 7, 1e3, 1e6)],
)
def test_small_costs_beside_a_shortage_penalty(seed, size, penalty, unit):
    costs = 5e-6 * (1 + np.random.default_rng(seed).permutation(size))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=(0, unit))
    m.short = pyo.Var(bounds=(0, None))
    m.demand = pyo.Constraint(expr=sum(m.x.values()) + m.short >= 2.5 * unit)
    m.cost = pyo.Objective(expr=penalty * m.short + costs @ list(m.x.values()))
    m.limit = CardinalityConstraint(m.x, 3)
    # The cheapest fill the demand.
    assert_solves(m, (5e-6 + 1e-5 + 0.5 * 1.5e-5) * unit, proven=size < 10)


def penalised_budget(size, penalty, unit):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=(0, unit), initialize=unit / size)
    costs = sum(0.1 * (i + 1) * m.x[i] / unit for i in m.x)
    m.cost = pyo.Objective(expr=costs + penalty * (sum(m.x.values()) / unit - 1) ** 2)
    m.limit = CardinalityConstraint(m.x, size)
    return m


every_penalty = pytest.mark.parametrize(
    ("size", "penalty", "unit"),
    [(2, 1e6, 1), (3, 1e6, 1e-3), (5, 1e6, 1e6), (4, 1e4, 1), (2, 1e8, 1)],
)


@every_penalty
def test_small_costs_beside_a_squared_penalty(size, penalty, unit):
    # The cheapest takes all but 0.05 / penalty.
    assert_solves(penalised_budget(size, penalty, unit), 0.1 - 0.0025 / penalty)


@every_penalty
@pytest.mark.parametrize("shortfall", [0, 0.075], ids=["on the budget", "on the valley floor"])
def test_classify_lets_no_curvature_excuse_a_slope_across_it(size, penalty, unit, shortfall):
    # The point is interior, and the cost falls linearly as the first variable replaces the last.
    m = penalised_budget(size, penalty, unit)
    m.x[0].value -= shortfall / penalty * unit
    report = classify(m)
    assert report.tag == "not stationary"
    assert report.local_minimizer is not True


@every_penalty
def test_classify_still_accepts_the_bottom_of_that_valley(size, penalty, unit):
    m = penalised_budget(size, penalty, unit)
    m.x.set_values(dict.fromkeys(m.x, 0) | {0: (1 - 0.05 / penalty) * unit})
    report = classify(m)
    assert report.verdicts["CC-M"] is True
    assert report.local_minimizer is not False


@every_case
@pytest.mark.parametrize("large", [1e6, 1e10])
def test_a_step_is_not_short_because_another_variable_is_large(seed, size, kappa, unit, large):
    prices = np.random.default_rng(seed).uniform(2, 6, size)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=(0, None))
    m.stock = pyo.Var(initialize=large * unit)
    terms = (pyo.exp(m.x[i] / unit) - price * m.x[i] / unit for i, price in enumerate(prices))
    m.cost = pyo.Objective(expr=sum(terms) + (m.stock / unit - large) ** 2)
    m.limit = CardinalityConstraint(m.x, kappa)
    # An entry costs 1 at zero, and is best at the logarithm of its price.
    changes = prices * (1 - np.log(prices)) - 1
    assert_solves(m, size + np.sort(changes)[:kappa].sum())
