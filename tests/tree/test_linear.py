"""Linear models: HiGHS where its tolerances suffice, and our own tree where they do not."""

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks.answers.portfolios import KINDS, draw, is_proven, solve
from benchmarks.problems import families
from pyomo_cc import CardinalityConstraint


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("by_highs", [True, False])
def test_every_kind_of_limit(kind, by_highs, request):
    if by_highs:
        request.getfixturevalue("highs_first")
    portfolio = draw(kind, 4, linear=True)
    m = portfolio.model(1e3 if by_highs else 1e-2)
    results = solve(m)
    assert is_proven(results)
    assert "HiGHS" in results.solver.message or not by_highs
    assert m.cost() == pytest.approx(portfolio.optimum(), rel=1e-9)
    assert all(x.value == 0 or abs(x.value) > 1e-6 for x in m.x.values())


def test_many_small_limits_agree_with_scip():
    m = families.battery(5, hours=48)
    exact = pyo.TransformationFactory("cc.bigm").create_using(m)
    pyo.SolverFactory("scip_direct").solve(exact)
    assert is_proven(solve(m))
    assert m.objective() == pytest.approx(exact.objective(), rel=1e-6)
    assert not any(m.put[t].value * m.take[t].value for t in m.put)


@pytest.mark.parametrize(("size", "penalty"), [(20, 1e6), (80, 1e6), (80, 1e9)])
def test_a_penalty_that_hides_the_costs_is_certified(size, penalty):
    costs = np.random.default_rng(size).uniform(1e-5, 1e-4, size)
    m = pyo.ConcreteModel()
    m.x, m.short = pyo.Var(range(size), bounds=(0, 1)), pyo.Var(bounds=(0, None))
    m.demand = pyo.Constraint(expr=sum(m.x.values()) + m.short >= 2.5)
    m.cost = pyo.Objective(expr=penalty * m.short + sum(costs[i] * m.x[i] for i in m.x))
    m.limit = CardinalityConstraint(m.x, 3)
    results = solve(m)
    assert is_proven(results)
    assert "certified" in results.solver.message
    assert m.cost() == pytest.approx(np.sort(costs)[:3] @ [1, 1, 0.5], rel=1e-7)


def two_needs(cap, kappa):
    """Each supplier serves one need, so no single row shows that three cannot serve both."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(6), bounds=(0, cap))
    m.cost = pyo.Objective(expr=sum((1 + j) * m.x[j] for j in m.x))
    m.needs = pyo.Constraint([0, 3], rule=lambda m, j: m.x[j] + m.x[j + 1] + m.x[j + 2] >= 1)
    m.limit = CardinalityConstraint(m.x, kappa)
    return m


@pytest.mark.parametrize("convex", [True, False])
def test_infeasibility_is_certified_whatever_the_objective(convex):
    m = two_needs(0.6, 3)
    m.cost.expr += 0 if convex else pyo.sin(m.x[0])
    results = solve(m, starts=1)
    assert results.solver.termination_condition == "infeasible"
    assert "no support within the limits" in results.solver.message


def test_infeasibility_without_the_limits_is_told_apart():
    m = two_needs(0.6, 4)
    m.room = pyo.Constraint(expr=sum(m.x.values()) <= 1.9)
    assert "even with no limit" in solve(m).solver.message


def test_a_miss_within_the_tolerance_is_not_infeasibility():
    def condition(**options):
        m = two_needs(0.6, 4)
        m.room = pyo.Constraint(expr=sum(m.x.values()) <= 1.9999)
        return solve(m, starts=1, **options).solver.termination_condition

    assert condition() == "infeasible"
    assert condition(feasibility_tolerance=1e-3) == "optimal"
