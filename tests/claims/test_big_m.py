"""A big M and data that fit exactly lose no point, and widen no tolerance."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

from benchmarks.judges.answer import ask
from pyomo_cc import CardinalityConstraint, classify
from tests.claims.checks import assert_solves

BIG = [1e4, 1e6, 1e9]


@pytest.mark.parametrize("big", BIG)
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("settings", [(0.1, 0.2, 0.3), (1 / 3, 0.7, 2**0.5), (7e-4, 9e-4, 3e-3)])
def test_the_outer_settings_of_a_disjunction_lie_on_the_bounds(settings, sense, big):
    m = pyo.ConcreteModel()
    m.flow = pyo.Var(bounds=(settings[0], settings[-1]))
    m.setting = Disjunction(expr=[[m.flow == value] for value in settings])
    m.cost = pyo.Objective(expr=m.flow, sense=sense)
    pyo.TransformationFactory("gdp.bigm").apply_to(m, bigM=big)
    assert_solves(m, settings[0 if sense == pyo.minimize else -1], proven=True, rel=1e-9)


@pytest.mark.parametrize("big", BIG)
@pytest.mark.parametrize("horizon", [100, None])
def test_a_start_with_overlapping_jobs_is_not_feasible(big, horizon):
    hours, weights = np.array([3, 5, 2, 4]), np.array([2, 1, 3, 2.5])
    pairs = list(itertools.combinations(range(4), 2))
    m = pyo.ConcreteModel()
    m.start = pyo.Var(range(4), bounds=(0, horizon), initialize=0)
    m.before = pyo.Var(pairs, domain=pyo.Binary, initialize=1)
    m.apart = pyo.ConstraintList()
    for i, j in pairs:
        m.apart.add(m.start[i] + hours[i] <= m.start[j] + big * (1 - m.before[i, j]))
        m.apart.add(m.start[j] + hours[j] <= m.start[i] + big * m.before[i, j])
    m.cost = pyo.Objective(expr=sum(weights[i] * (m.start[i] + hours[i]) for i in range(4)))
    assert classify(m).tag == "infeasible"
    orders = map(list, itertools.permutations(range(4)))
    assert_solves(m, min(weights[order] @ np.cumsum(hours[order]) for order in orders), proven=True)


@pytest.mark.parametrize("unit", [1, 1e3, 0.3048])
def test_a_load_that_fits_exactly_needs_no_uprating(unit):
    m = pyo.ConcreteModel()
    m.connected, m.extra = pyo.Var(range(3), domain=pyo.Binary), pyo.Var(range(3), bounds=(0, unit))
    m.rating = pyo.Constraint(
        range(3), rule=lambda m, i: (0.1 + 0.2 * m.connected[i]) * unit <= 0.3 * unit + m.extra[i]
    )
    m.uprated = CardinalityConstraint(m.extra, 1)
    profit = sum((5 + i) * m.connected[i] - m.extra[i] / unit for i in range(3))
    m.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    assert_solves(m, 18, proven=True)


@pytest.mark.parametrize("as_parts", [False, True])
@pytest.mark.parametrize("now, step", [(0, 0.2), (293.15, 0.01), (101325, 0.2), (1e6, 0.3)])
def test_a_step_may_equal_its_shifted_bound(now, step, as_parts):
    m = pyo.ConcreteModel()
    m.t = pyo.Var(range(3), bounds=(now - step, now + step))
    moves = [t - now for t in m.t.values()]
    counted = [(move + abs(move)) / 2 for move in moves] if as_parts else moves
    m.few = CardinalityConstraint(counted, 2, min_magnitude=step)
    gain = (moves[0] + (2 if as_parts else -2) * moves[1] + 3 * moves[2]) / step
    m.gain = pyo.Objective(expr=gain, sense=pyo.maximize)
    assert_solves(m, 5, proven=True)


@pytest.mark.parametrize("big", BIG)
def test_a_slack_row_has_no_dual(big):
    m = pyo.ConcreteModel()
    m.x, m.mode = pyo.Var(bounds=(0, 10)), pyo.Var(domain=pyo.Binary)
    m.z = pyo.Var(bounds=(0, 10))
    m.link = pyo.Constraint(expr=m.x + m.z <= 6)
    m.cap = pyo.Constraint(expr=m.x <= 6.5 + big * (1 - m.mode))
    m.gain = pyo.Objective(expr=3 * m.x + m.z + m.mode, sense=pyo.maximize)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert_solves(m, 19)
    assert (m.dual[m.cap], m.dual[m.link]) == pytest.approx((0, 3))


@pytest.mark.parametrize("big", BIG)
@pytest.mark.parametrize(
    "value, tag", [(0.2, "not stationary"), (0.9, "CC-M"), (0.91, "infeasible")]
)
def test_a_row_is_active_only_at_its_side(big, value, tag):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 1), initialize={0: value, 1: 0.0})
    m.y = pyo.Var(domain=pyo.Binary, initialize=1)
    m.cap = pyo.Constraint(expr=m.x[0] <= 0.9 + big * (1 - m.y))
    m.cost = pyo.Objective(expr=(m.x[0] - 1) ** 2 + m.x[1] ** 2 - m.y)
    m.one = CardinalityConstraint(m.x, 1)
    assert classify(m).tag == tag


def test_a_held_point_beyond_the_bound_withdraws_it():
    """The row is missed by a hair that the tolerance allows, and that opens a binary."""
    m = pyo.ConcreteModel()
    m.x, m.w = pyo.Var(bounds=(1, 2), initialize=1), pyo.Var(bounds=(1, 2), initialize=1)
    m.y = pyo.Var(domain=pyo.Binary, initialize=1)
    m.room = pyo.Constraint(expr=m.x + m.w + m.y <= 3 - 1e-5)
    m.cost = pyo.Objective(expr=m.x**2 + m.w**2 - 5 * m.y)
    answer = ask(m, feasibility_tolerance=1e-4)
    assert answer.objective == -3
    assert answer.bound <= -3 and answer.condition != "optimal"
    assert "both are in doubt" in answer.message
