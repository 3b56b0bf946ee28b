"""Integers, ordered sets and a variable kappa, against enumeration and derivations by hand."""

import math
import pickle
from itertools import combinations, product

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.gdp import Disjunction
from pytest import approx

from benchmarks.judges.answer import ask
from pyomo_cc import CardinalityConstraint, classify
from pyomo_cc.presolve.steps import presolve
from pyomo_cc.translate.model import translate
from tests.claims.checks import assert_solves


def quadratic(seed, size):
    rng = np.random.default_rng(seed)
    factor = rng.standard_normal((size + 2, size))
    return factor.T @ factor, 4 * rng.standard_normal(size)


def value(hessian, slopes, x):
    x = np.array(list(x))
    return x @ hessian @ x - slopes @ x


def least_on(hessian, slopes, support):
    names = list(support)
    return -slopes[names] @ np.linalg.solve(hessian[np.ix_(names, names)], slopes[names]) / 4


def test_one_binary_in_a_smooth_model():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(0, 3))
    m.built = pyo.Var(domain=pyo.Binary)
    m.needs = pyo.Constraint(expr=m.x[3] <= 3 * m.built)
    m.cost = pyo.Objective(expr=sum(pyo.exp(m.x[i]) - (3 + i) * m.x[i] for i in m.x) + m.built)
    m.few = CardinalityConstraint(m.x, 2)
    assert_solves(m, 14 - 5 * math.log(5) - 6 * math.log(6), proven=True)
    report = classify(m)
    assert (m.built.value, report.tag, report.local_minimizer) == (1, "CC-M", True)
    m.built.set_value(0.75, skip_validation=True)
    assert classify(m).violations == (("integrality of built", 0.25),)


@pytest.mark.parametrize("shape", ["linear", "convex", "indefinite"])
@pytest.mark.parametrize("seed", range(3))
def test_counted_integers_match_enumeration(shape, seed):
    hessian, slopes = quadratic(seed, 5)
    hessian = {"linear": 0 * hessian, "convex": hessian / 4, "indefinite": hessian - 3 * np.eye(5)}[
        shape
    ]
    weights = np.array([1.0, 2.5, 1.5, 3.0, 2.0])
    points = np.array(list(product(range(-2, 4), repeat=5)))
    points = points[(np.count_nonzero(points, axis=1) <= 3) & (points @ weights <= 4.2)]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(5), domain=pyo.Integers, bounds=(-2.5, 3))
    m.objective = pyo.Objective(expr=value(hessian, slopes, m.x.values()))
    m.weight = pyo.Constraint(expr=weights @ list(m.x.values()) <= 4.2)
    m.few = CardinalityConstraint(m.x, 3)
    least = (np.einsum("ij,jk,ik->i", points, hessian, points) - points @ slopes).min()
    answer = assert_solves(m, least, proven=shape != "indefinite")
    assert all(x.value == round(x.value) for x in m.x.values())
    assert (answer.bound == -math.inf) == (shape == "indefinite")


@pytest.mark.parametrize("lot", [0.1, 300.0])
def test_round_lots_pass_their_steps_to_the_counted_variables(lot):
    hessian, slopes = quadratic(1, 5)
    m = pyo.ConcreteModel()
    m.x, m.lots = pyo.Var(range(5)), pyo.Var(range(5), domain=pyo.Integers, bounds=(-3, 3))
    m.whole = pyo.Constraint(range(5), rule=lambda m, i: m.x[i] == lot * m.lots[i])
    m.objective = pyo.Objective(expr=value(hessian / 5 / lot**2, slopes / lot, m.x.values()))
    m.few = CardinalityConstraint(m.x, 2)
    assert presolve(translate(m).problem).problem.size == 5
    points = [x for x in product(range(-3, 4), repeat=5) if x.count(0) >= 3]
    assert_solves(m, min(value(hessian / 5, slopes, x) for x in points), proven=True)
    assert all(n.value == round(n.value) for n in m.lots.values())


def test_a_domain_may_step_by_more_than_one():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(domain=pyo.RangeSet(-50, 100, 25))
    m.objective = pyo.Objective(expr=(m.x - 40) ** 2)
    assert_solves(m, 100, proven=True)
    assert m.x.value == 50


def with_big_m(hessian, slopes, big):
    m = pyo.ConcreteModel()
    m.x, m.on = pyo.Var(range(6), bounds=(-50, 50)), pyo.Var(range(6), domain=pyo.Binary)
    m.above = pyo.Constraint(range(6), rule=lambda m, i: m.x[i] <= big * m.on[i])
    m.below = pyo.Constraint(range(6), rule=lambda m, i: -big * m.on[i] <= m.x[i])
    m.objective = pyo.Objective(expr=value(hessian, slopes, m.x.values()))
    return m


@pytest.mark.parametrize("is_exact", [False, True])
def test_binaries_that_only_switch_and_are_counted_become_a_limit(is_exact):
    hessian, slopes = quadratic(2, 6)
    m = with_big_m(hessian, slopes, 1e7)
    m.count = pyo.Constraint(expr=(3 if is_exact else None, sum(m.on.values()), 3))
    assert not presolve(translate(m).problem).problem.has_discrete
    assert_solves(m, min(least_on(hessian, slopes, s) for s in combinations(range(6), 3)))
    assert [on.value for on in m.on.values()] == [x.value != 0 for x in m.x.values()]


def test_a_count_that_needs_more_binaries_than_are_of_use_gets_them():
    m = with_big_m(np.eye(6), np.eye(6)[2], 100)
    m.count = pyo.Constraint(expr=sum(m.on.values()) == 4)
    assert_solves(m, -0.25, proven=True)
    assert sorted(on.value for on in m.on.values()) == [0, 0, 1, 1, 1, 1]


def test_fixed_costs_behind_a_huge_m_are_paid_in_full():
    (hessian, slopes), costs = quadratic(4, 6), np.linspace(0.2, 1.5, 6)
    m = with_big_m(hessian, slopes, 1e9)
    m.objective.expr += costs @ list(m.on.values())
    supports = (list(s) for size in range(1, 7) for s in combinations(range(6), size))
    assert_solves(
        m, min(least_on(hessian, slopes, s) + costs[s].sum() for s in supports), proven=True
    )


@pytest.mark.parametrize("level", [1, 2, 3])
@pytest.mark.parametrize("is_linear", [False, True])
def test_an_ordered_set_keeps_one_window_in_the_order_of_its_weights(level, is_linear):
    (hessian, slopes), order = quadratic(level, 6), [3, 0, 5, 1, 4, 2]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(6), bounds=(-20, 20))
    m.objective = pyo.Objective(expr=value(hessian * (not is_linear), slopes, m.x.values()))
    m.set = pyo.SOSConstraint(var=m.x, sos=level, weights={i: order.index(i) for i in order})
    windows = [order[first : first + level] for first in range(7 - level)]
    values = [
        -20 * abs(slopes[w]).sum() if is_linear else least_on(hessian, slopes, w) for w in windows
    ]
    assert_solves(m, min(values), proven=True)
    assert {i for i in m.x if m.x[i].value} == set(windows[np.argmin(values)])
    m.x[order[0]].value = m.x[order[-1]].value = 1
    assert classify(m).violations[0][0] == "set"


def test_a_fixed_member_decides_the_window():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(0, 1))
    m.x[0].fix(0.5)
    m.objective = pyo.Objective(expr=sum((i + 1) * m.x[i] for i in m.x), sense=pyo.maximize)
    m.set = pyo.SOSConstraint(var=m.x, sos=2)
    assert_solves(m, 2.5, proven=True)


@pytest.mark.parametrize("form", ["SOS2", "CC", "INC", "MC", "BIGM_SOS1"])
@pytest.mark.parametrize(("heights", "least"), [([0, 1, 3, 6], 4), ([0, 4, 5, 5.5], 5.4375)])
def test_piecewise(form, heights, least):
    m = pyo.ConcreteModel()
    m.x, m.fuel = pyo.Var(range(3), bounds=(0, 3)), pyo.Var()
    m.curve = pyo.Piecewise(
        m.fuel, m.x[0], pw_pts=[0, 1, 2, 3], f_rule=heights, pw_constr_type="EQ", pw_repn=form
    )
    m.demand = pyo.Constraint(expr=sum(m.x.values()) == 3)
    m.cost = pyo.Objective(expr=m.fuel + m.x[1] ** 2 + 2 * m.x[2] ** 2)
    m.units = CardinalityConstraint(m.x, 2)
    # The second unit runs until its marginal cost is the slope of the curve: 2, or 1/2.
    assert_solves(m, least, proven=True)


def test_a_breakpoint_is_no_minimizer_if_the_next_segment_falls():
    m = pyo.ConcreteModel()
    m.weight = pyo.Var(range(3), bounds=(0, 1), initialize={0: 0, 1: 1, 2: 0})
    m.total = pyo.Constraint(expr=sum(m.weight.values()) == 1)
    m.set = pyo.SOSConstraint(var=m.weight, sos=2)
    m.objective = pyo.Objective(expr=m.weight[0] + m.weight[2])
    assert classify(m).local_minimizer is True
    for sign in (1, -1):
        m.objective.expr = sign * (m.weight[0] - m.weight[2])
        assert classify(m).local_minimizer is not True


@pytest.mark.parametrize("transformation", ["gdp.bigm", "gdp.hull"])
def test_a_transformed_disjunction(transformation):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(-4, 4))
    m.objective = pyo.Objective(expr=sum((m.x[i] - 1 - i / 2) ** 2 for i in m.x))
    m.either = Disjunction(expr=[[m.x[2] <= 0.5], [m.x[1] + m.x[2] >= 5]])
    m.few = CardinalityConstraint(m.x, 2)
    pyo.TransformationFactory(transformation).apply_to(m)
    assert_solves(m, 1 + 2 * 0.75**2, proven=True)
    assert [d.indicator_var.value for d in m.either.disjuncts] == [False, True]


@pytest.mark.parametrize("transformation", ["cc.bigm", "cc.sos1"])
def test_a_transformed_limit_is_solved_as_it_stands(transformation):
    (hessian, slopes), m = quadratic(5, 5), pyo.ConcreteModel()
    m.x = pyo.Var(range(5), bounds=(-30, 30))
    m.objective = pyo.Objective(expr=value(hessian, slopes, m.x.values()))
    m.few = CardinalityConstraint(m.x, 2)
    pyo.TransformationFactory(transformation).apply_to(m)
    assert_solves(m, min(least_on(hessian, slopes, s) for s in combinations(range(5), 2)))


def test_integers_alone_can_make_a_model_infeasible_or_leave_it_unbounded():
    m = pyo.ConcreteModel()
    m.n = pyo.Var(range(2), domain=pyo.NonNegativeIntegers)
    m.objective = pyo.Objective(expr=m.n[0] - m.n[1])
    m.band = pyo.Constraint(expr=(1.2, m.n[0] + 2 * m.n[1], 1.8))
    assert ask(m).condition == "infeasible"
    m.band.set_value(m.n[1] <= 3 * m.n[0] + 0.5)
    assert ask(m).condition == "unbounded"


@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
@pytest.mark.parametrize("fee", [0.02, 0.5, 50])
def test_a_fee_for_each_entry(domain, fee):
    (hessian, slopes), m = quadratic(6, 8), pyo.ConcreteModel()
    m.x, m.count = pyo.Var(range(8)), pyo.Var(domain=domain)
    m.objective = pyo.Objective(expr=value(hessian, slopes, m.x.values()) + fee * m.count)
    m.few = CardinalityConstraint(m.x, m.count)
    supports = (s for size in range(1, 9) for s in combinations(range(8), size))
    least = min(0, *(least_on(hessian, slopes, s) + fee * len(s) for s in supports))
    assert_solves(m, least, proven=True, margin=1e-12)
    assert m.count.value == len(m.few.support())
    assert classify(m).tag == "CC-M"
    m.count.value -= 1
    assert classify(m).tag == "infeasible"


def test_the_search_prices_its_moves_by_the_fee():
    """Nonconvex, and with too many supports to try: each well is worth 1 - i / 20 on its own."""
    m = pyo.ConcreteModel()
    m.x, m.count = pyo.Var(range(20), bounds=(0, 1)), pyo.Var()
    wells = sum((1 - i / 20) * pyo.sin(np.pi * m.x[i]) for i in m.x)
    m.objective = pyo.Objective(expr=0.62 * m.count - wells)
    m.few = CardinalityConstraint(m.x, m.count)
    assert_solves(m, sum(min(0.62 - 1 + i / 20, 0) for i in range(20)), starts=1)


@pytest.mark.parametrize("is_linear", [False, True])
def test_the_fewest_entries_that_meet_a_specification(is_linear):
    m = pyo.ConcreteModel()
    m.x, m.count = pyo.Var(range(7), bounds=(0, 1)), pyo.Var(bounds=(0, 7))
    m.objective = pyo.Objective(expr=m.count)
    shortfall = sum((i + 1) * (1 - m.x[i]) ** (1 if is_linear else 2) for i in m.x)
    m.near = pyo.Constraint(expr=shortfall <= 9)  # only 1 + 2 + 3 can be left out
    m.few = CardinalityConstraint(m.x, m.count)
    assert_solves(m, 4, proven=True)


def test_limits_may_share_a_budget_of_places():
    m = pyo.ConcreteModel()
    m.x, m.count = pyo.Var(range(2), range(3)), pyo.Var(range(2))
    targets = [[3, 1, 2.5], [2, 0.5, 1.5]]
    m.objective = pyo.Objective(expr=sum((m.x[i, j] - targets[i][j]) ** 2 for i, j in m.x))
    m.few = CardinalityConstraint(range(2), rule=lambda m, i: (m.x[i, :], m.count[i]))
    m.budget = pyo.Constraint(expr=2 * m.count[0] + m.count[1] <= 5.5)
    assert_solves(m, 1 + 0.25 + 2.25, proven=True)


def test_a_result_with_choices_pickles_with_its_model():
    m = pyo.ConcreteModel()
    m.n = pyo.Var(domain=pyo.Integers, bounds=(-5, 5))
    m.objective = pyo.Objective(expr=abs(m.n - 2.4))
    results = SolverFactory("cc_salm").solve(m, load_solutions=False)
    m, results = pickle.loads(pickle.dumps((m, results)))
    results.solution_loader.load_solution()
    assert (m.n.value, results.incumbent_objective) == (2, approx(0.4))


@pytest.mark.parametrize("kind", ["integer", "set", "count"])
def test_the_paper_preset_refuses_what_is_discrete(kind):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 1))
    m.objective = pyo.Objective(expr=sum((x - 1) ** 2 for x in m.x.values()))
    if kind == "integer":
        m.culprit = pyo.Var(domain=pyo.Binary)
        m.objective.expr += m.culprit
    elif kind == "set":
        m.culprit = pyo.SOSConstraint(var=m.x, sos=1)
    else:
        m.count = pyo.Var()
        m.culprit = CardinalityConstraint(m.x, m.count)
    with pytest.raises(ValueError, match=r"'culprit'.*Use the default preset"):
        pyo.SolverFactory("cc_salm").solve(m, preset="paper")
    assert all(x.value is None for x in m.x.values())


def test_a_count_whose_bound_is_whole_only_to_rounding():
    m = pyo.ConcreteModel()
    m.x, m.budget = pyo.Var(range(2), bounds=(0, 2)), pyo.Var(bounds=(0, 49))
    m.objective = pyo.Objective(expr=sum((x - 1) ** 2 for x in m.x.values()) + m.budget / 490)
    m.few = CardinalityConstraint(m.x, m.budget * (1 / 49))
    assert 49 * (1 / 49) < 1
    assert_solves(m, 1.1, proven=True)


def test_a_fee_beside_magnitudes_is_proven():
    targets, m = np.array([3, 0.2, -2, 0.9, 0.5]), pyo.ConcreteModel()
    m.x, m.count = pyo.Var(range(5), bounds=(-4, 4)), pyo.Var()
    errors = np.array(list(m.x.values())) - targets
    m.objective = pyo.Objective(expr=errors @ errors + 0.3 * m.count)
    m.longs, m.shorts = (
        CardinalityConstraint([abs(x) + sign * x for x in m.x.values()], m.count, min_magnitude=2)
        for sign in (1, -1)
    )
    # Two longs pay, the second at its least size of one, and the short comes free.
    assert_solves(m, 0.2**2 + 0.1**2 + 0.5**2 + 2 * 0.3, proven=True)
