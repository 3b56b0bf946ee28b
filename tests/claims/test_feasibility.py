"""A row is measured by its own terms: not by a scaling, a far bound or another variable."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks.judges.answer import ask
from pyomo_cc import CardinalityConstraint, classify
from tests.claims.checks import assert_solves

# The constants of log(p / Pa) = a - b / (T / K - c), near those of benzene, water and ethanol.
LIQUIDS = [(20.7936, 2788.51, 52.36), (23.1964, 3816.44, 46.13), (23.8047, 3803.98, 41.68)]


def boiler(liquid, size, unit):
    """The vapour pressure is wild near T = 0, far from the start."""
    a, b, c = liquid
    m = pyo.ConcreteModel()
    m.temperature = pyo.Var(domain=pyo.NonNegativeReals, initialize=350)
    m.p = pyo.Var(domain=pyo.NonNegativeReals, initialize=1e5 * unit)
    m.heat = pyo.Var(range(size), bounds=(0, 100), initialize=0)
    m.warm = pyo.Constraint(expr=m.temperature == 300 + sum((i + 1) * m.heat[i] for i in m.heat))
    m.antoine = pyo.Constraint(expr=m.p == unit * pyo.exp(a - b / (m.temperature - c)))
    m.boils = pyo.Constraint(expr=m.p >= 101325 * unit)
    m.cost = pyo.Objective(expr=sum(m.heat.values()))
    m.one = CardinalityConstraint(m.heat, 1)
    return m


every_boiler = pytest.mark.parametrize(
    ("liquid", "size", "unit"), list(zip(LIQUIDS, (2, 3, 4), (1, 1e-3, 1e3), strict=True))
)


@every_boiler
def test_an_equation_that_is_wild_near_the_origin_is_enforced(liquid, size, unit):
    a, b, c = liquid
    m = boiler(liquid, size, unit)
    assert_solves(m, (c + b / (a - math.log(101325)) - 300) / size)
    assert m.p.value == pytest.approx(unit * math.exp(a - b / (m.temperature.value - c)), rel=1e-6)


@every_boiler
def test_classify_sees_that_equation_broken(liquid, size, unit):
    m = boiler(liquid, size, unit)
    m.temperature.value, m.p.value = 300, 101325 * unit
    assert classify(m).tag == "infeasible"


@pytest.mark.parametrize(
    ("loads", "floor", "start"),
    [
        ((4, 9), 1e-5, None),
        ((4, 9), 1e-8, 20),
        ((4, 32, 120), 1e-5, 1),
        ((4e3, 9e3, 1e3, 2e3), 1e-3, None),
        ((4e-3, 9e-3), 1e-8, None),
    ],
)
def test_reciprocals_above_a_tiny_floor(loads, floor, start):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 1))
    m.q = pyo.Var(range(len(loads)), bounds=(floor, None), initialize=start)
    m.load_factor = pyo.Constraint(expr=sum(load / m.q[i] for i, load in enumerate(loads)) <= 1)
    m.cost = pyo.Objective(expr=sum(m.q.values()) - m.x[0] - 2 * m.x[1])
    m.limit = CardinalityConstraint(m.x, 1)
    # By Cauchy-Schwarz.
    assert_solves(m, sum(map(math.sqrt, loads)) ** 2 - 2)
    assert m.load_factor() <= 1 + 1e-7


def demand_below_a_far_side(size, unit, far):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size))
    m.cost = pyo.Objective(expr=sum((i + 1) * m.x[i] ** 2 for i in m.x))
    m.demand = pyo.Constraint(expr=(unit, sum(m.x.values()), far))
    m.limit = CardinalityConstraint(m.x, 2)
    return m


every_far_side = pytest.mark.parametrize(
    ("size", "unit", "far"),
    [(3, 1, 1e20), (4, 1e-3, 1e9), (5, 1e6, 1e20), (3, 1, 1e15), (4, 1, 1e30)],
)


@every_far_side
def test_a_far_side_does_not_loosen_the_near_one(size, unit, far):
    # The two cheapest share the demand as 2 : 1.
    assert_solves(demand_below_a_far_side(size, unit, far), 2 / 3 * unit**2, proven=True)


@every_far_side
def test_classify_sees_the_near_side_broken(size, unit, far):
    m = demand_below_a_far_side(size, unit, far)
    m.x.set_values(dict.fromkeys(m.x, 0) | {0: 0.999 * unit})
    assert classify(m).tag == "infeasible"


def small_row_beside_a_large_variable(seed, large):
    prices = np.random.default_rng(seed).uniform(1, 2, 3 + seed)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(prices)), bounds=(0, 1), initialize=0)
    m.stock = pyo.Var(bounds=(0, None), initialize=large)
    m.reserve = pyo.Constraint(expr=m.stock >= large * (1 + m.x[0]))
    m.demand = pyo.Constraint(expr=sum(m.x.values()) >= 1e-3)
    m.cost = pyo.Objective(expr=1e3 * prices @ list(m.x.values()) + m.stock / large)
    m.limit = CardinalityConstraint(m.x, 1)
    return m, 1 + min(prices[0] + 1e-3, *prices[1:])


every_large_variable = pytest.mark.parametrize(("seed", "large"), [(0, 1e6), (1, 1e9), (2, 1e12)])


@every_large_variable
def test_a_large_variable_does_not_loosen_a_small_row(seed, large):
    assert_solves(*small_row_beside_a_large_variable(seed, large), proven=True)


@every_large_variable
def test_classify_sees_the_small_row_broken(seed, large):
    m, _ = small_row_beside_a_large_variable(seed, large)
    assert classify(m).tag == "infeasible"


def caps_just_short(form, kappa, size, unit):
    """Kappa caps, such as three of 0.33333, fall short of the budget by 1e-5 of it."""
    cap = 0.99999 / kappa * unit
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=(0, cap if form == "bounds" else None))
    if form == "constraints":
        m.caps = pyo.Constraint(range(size), rule=lambda m, i: m.x[i] <= cap)
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == unit)
    m.cost = pyo.Objective(expr=sum((i + 1) * m.x[i] for i in m.x))
    m.limit = CardinalityConstraint(m.x, kappa)
    return m


@pytest.mark.parametrize("form", ["bounds", "constraints"])
@pytest.mark.parametrize(
    ("kappa", "size", "unit"), [(3, 3, 1), (3, 5, 1), (3, 4, 1e6), (2, 4, 1e-3)]
)
class TestCapsJustShortOfTheBudget:
    @pytest.mark.parametrize("options", [{}, {"feasibility_tolerance": 1e-7}], ids=str)
    def test_they_are_proven_infeasible(self, form, kappa, size, unit, options):
        answer = ask(caps_just_short(form, kappa, size, unit), **options)
        assert (answer.condition, answer.tag) == ("infeasible", None), answer

    def test_a_loose_tolerance_lets_them_meet_it(self, form, kappa, size, unit):
        m = caps_just_short(form, kappa, size, unit)
        answer = ask(m, feasibility_tolerance=1e-3)
        assert answer.tag not in (None, "infeasible"), answer
        assert answer.condition in ("optimal", "feasible"), answer
        shares = [x.value / unit for x in m.x.values()]
        assert shares[:kappa] == pytest.approx([1 / kappa] * kappa, abs=3e-3)
        assert shares[kappa:] == [0] * (size - kappa)
        assert not any(x.has_ub() and x.value > x.ub for x in m.x.values())
