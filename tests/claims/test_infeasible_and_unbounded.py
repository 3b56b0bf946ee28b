"""Both verdicts are given where they are true, and withheld on their near neighbours."""

from itertools import pairwise

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.optimize import brentq

from benchmarks.judges.answer import ask
from pyomo_cc import CardinalityConstraint
from tests.claims.checks import assert_solves

every_case = pytest.mark.parametrize(
    ("seed", "size", "unit"), [(0, 3, 1), (1, 4, 1e-3), (2, 6, 1e6)]
)
DRAG = 1e-3


def two_suppliers(seed, size, unit, share):
    """The demand is this share of what the two largest can give, at a price of one."""
    caps = unit * np.random.default_rng(seed).uniform(1, 2, size)
    demand = share * np.sort(caps)[-2:].sum()
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=lambda m, i: (0, caps[i]))
    m.demand = pyo.Constraint(expr=sum(m.x.values()) >= demand)
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    m.limit = CardinalityConstraint(m.x, 2)
    return m, demand


@every_case
def test_a_demand_just_out_of_reach_is_infeasible(seed, size, unit):
    m, _ = two_suppliers(seed, size, unit, 1 + 1e-5)
    assert ask(m).condition == "infeasible"


@every_case
@pytest.mark.parametrize("share", [1, 1 - 1e-9])
def test_a_demand_just_within_reach_is_met(seed, size, unit, share):
    assert_solves(*two_suppliers(seed, size, unit, share), proven=True)


def resale(seed, size, unit, kappa):
    """Each sale earns more than its purchase costs. Only one unit is in stock."""
    prices = np.random.default_rng(seed).uniform(1.01, 2, size)
    m = pyo.ConcreteModel()
    m.sold = pyo.Var(range(size), bounds=(0, None))
    m.bought = pyo.Var(bounds=(0, None))
    m.stock = pyo.Constraint(expr=sum(m.sold.values()) <= m.bought + unit)
    m.profit = pyo.Objective(expr=prices @ list(m.sold.values()) - m.bought, sense=pyo.maximize)
    m.limit = CardinalityConstraint([*m.sold.values(), m.bought], kappa)
    return m, prices.max()


@every_case
def test_a_ray_that_the_limit_allows_is_unbounded(seed, size, unit):
    m, _ = resale(seed, size, unit, kappa=2)
    assert ask(m).condition == "unbounded"


@every_case
def test_a_ray_that_the_limit_forbids_is_not(seed, size, unit):
    m, price = resale(seed, size, unit, kappa=1)
    assert_solves(m, price * unit)


@every_case
def test_a_ray_that_ends_far_away_is_not(seed, size, unit):
    m, price = resale(seed, size, unit, kappa=2)
    m.market = pyo.Constraint(expr=1e-10 * sum(m.sold.values()) <= unit)
    assert_solves(m, ((price - 1) * 1e10 + 1) * unit)


@every_case
def test_a_ray_with_no_feasible_point_is_not(seed, size, unit):
    m, _ = resale(seed, size, unit, kappa=2)
    m.y = pyo.Var(range(2), bounds=(0, unit))
    m.both = pyo.Constraint(expr=m.y[0] + m.y[1] >= 1.5 * unit)
    m.either = CardinalityConstraint(m.y, 1)
    assert ask(m).condition == "infeasible"


def least_time(steps, distance):
    """Full throttle, one step in between, then full brakes: that is two changes."""

    def reach(duration):
        h, rising, falling = duration / steps, [0.0], [0.0]
        for _ in range(steps):
            # Implicit Euler steps: forwards under throttle, and backwards under the brakes.
            rising.append((np.sqrt(1 + 4 * h * DRAG * (rising[-1] + h)) - 1) / (2 * h * DRAG))
            falling.append(falling[-1] + h * (3 + DRAG * falling[-1] ** 2))
        return h * np.minimum(rising, falling[::-1]).sum()

    return brentq(lambda duration: reach(duration) - distance, 1, 30)


@pytest.mark.slow
@pytest.mark.parametrize(("steps", "distance"), [(5, 100), (7, 40), (15, 100)])
def test_a_free_duration_does_not_make_the_least_time_unbounded(steps, distance):
    m = pyo.ConcreteModel()
    m.s = ContinuousSet(bounds=(0, 1))
    m.duration = pyo.Var()
    m.place = pyo.Var(m.s, bounds=(0, 150))
    m.speed = pyo.Var(m.s, bounds=(0, None))
    m.pedal = pyo.Var(m.s, bounds=(-3, 1), initialize=0)
    m.clock = pyo.Var(m.s)
    m.dclock, m.dplace, m.dspeed = map(DerivativeVar, (m.clock, m.place, m.speed))
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=steps)
    times = list(m.s)[1:]
    m.move = pyo.Constraint(times, rule=lambda m, s: m.dplace[s] == m.duration * m.speed[s])
    m.push = pyo.Constraint(
        times, rule=lambda m, s: m.dspeed[s] == m.duration * (m.pedal[s] - DRAG * m.speed[s] ** 2)
    )
    m.tick = pyo.Constraint(times, rule=lambda m, s: m.dclock[s] == m.duration)
    m.ends = pyo.ConstraintList()
    for variable in (m.place[0], m.speed[0], m.speed[1], m.clock[0]):
        m.ends.add(variable == 0)
    m.ends.add(m.place[1] == distance)
    m.time = pyo.Objective(expr=m.duration)
    m.changes = CardinalityConstraint([m.pedal[b] - m.pedal[a] for a, b in pairwise(times)], 2)
    assert_solves(m, least_time(steps, distance), rel=1e-5)
