"""The surrogate and what works on it, each against a direct computation."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog, lsq_linear

from benchmarks.hard import textbook
from pyomo_cc import CardinalityConstraint
from pyomo_cc.numerics.work import Work
from pyomo_cc.presolve.presolved import PresolvedProblem
from pyomo_cc.presolve.scaling import Scaling
from pyomo_cc.problem.convexity import is_convex
from pyomo_cc.run.run import Resources, Run
from pyomo_cc.search import starts
from pyomo_cc.search.starts import SearchContext
from pyomo_cc.settings import Settings
from pyomo_cc.supports.candidate import StartingPoint
from pyomo_cc.surrogate.constructions import Constructions, follow_l1_path
from pyomo_cc.surrogate.quadratic import Minimum
from pyomo_cc.surrogate.tableau import Tableau
from pyomo_cc.surrogate.tabu import TabuSearch
from pyomo_cc.translate.model import translate
from tests.search.instances import dot, least_squares, portfolio, regression, spikes
from tests.search.test_mechanisms import searched_from
from tests.search.test_search import least_variance, variance_on

NONE = np.zeros(0, dtype=int)


def never():
    return False


def unscaled_run(m):
    problem = translate(m).problem
    prepared = PresolvedProblem.of(problem, np.zeros(problem.size), simplify=False)
    units = Scaling(np.ones(problem.size), np.ones(problem.functions.count))
    return Run.of(prepared._with(prepared.unscaled, units), Settings(), Resources())


def surrogate_of(m, support=frozenset()):
    run = unscaled_run(m)
    x = np.zeros(run.problem.size)
    return SearchContext(run, is_convex=True).surrogate(run.subproblems, support, x, None)


def walked(surrogate, patience):
    start, rng = surrogate.minimum_over(NONE, Work()), np.random.default_rng(0)
    return TabuSearch(surrogate, start, rng, Work()).run(patience, never, never)


@pytest.mark.parametrize("form", ["plain", "defined"])
def test_its_values_are_those_of_the_supports(form):
    surrogate, supports = surrogate_of(least_variance(9, 4, form)), [[0, 2, 5], [1, 3, 4, 8], [7]]
    values = np.array([surrogate.minimum_over(np.array(s), Work()).value for s in supports])
    exact = np.array([variance_on(9, support) for support in supports])
    assert values - values[0] == pytest.approx(exact - exact[0], rel=1e-3)


def test_pivots_keep_the_minimum_within_the_bounds():
    instance, rng = regression(0, size=10, rows=14), np.random.default_rng(0)
    instance.lower, instance.upper = np.full(10, -0.2), np.full(10, 0.3)
    surrogate, held = surrogate_of(instance.model()), 0
    tableau = Tableau(surrogate, surrogate.minimum_over(NONE, Work()), Work())
    for column in rng.integers(10, size=40):
        if column in tableau.free:
            tableau.leave(list(tableau.free).index(column))
        else:
            assert tableau.enter(column)
        assert tableau.settle()
        x, held = tableau.point().x, held + tableau.held.any()
        exact = lsq_linear(instance.fit[:, x != 0], instance.target, (-0.2, 0.3), "bvls")
        assert x[x != 0] == pytest.approx(exact.x)
        assert tableau.value == pytest.approx(2 * exact.cost - instance.target @ instance.target)
    assert held > 10


@pytest.mark.parametrize("lower", [-np.inf, 0.0])
def test_the_l1_path_ends_at_basis_pursuit(lower):
    instance = spikes(0, size=40, kappa=14, rows=15)  # too many to be recovered
    instance.lower = np.full(40, lower)
    weights = np.random.default_rng(1).uniform(1, 2, 40)
    found = follow_l1_path(surrogate_of(instance.model()), weights, 40, never, Work())
    fit = np.c_[instance.fit, instance.fit * np.sign(lower)]
    parts = linprog(np.r_[weights, weights], A_eq=fit, b_eq=instance.target).x
    assert found.x == pytest.approx(parts[:40] - parts[40:], abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_the_walk_keeps_to_bounds_and_rows(seed):
    instance = portfolio(seed, kappa=4)
    x = walked(surrogate_of(instance.model()), 20).x[:14]
    assert np.count_nonzero(x) <= 4
    assert ((instance.fit @ x) ** 2).sum() == pytest.approx(instance.optimum(), rel=2e-3)


def test_the_walk_finds_change_points_through_a_chain_of_equalities():
    y = np.repeat([0, 2, -1, 1], 15) + np.random.default_rng(0).normal(size=60)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(60))
    m.cost = pyo.Objective(expr=sum((m.x[i] - y[i]) ** 2 for i in m.x))
    m.limit = CardinalityConstraint([m.x[i + 1] - m.x[i] for i in range(59)], 5)
    jumps = np.diff(textbook.dynamic_programming(y, 5))
    assert np.abs(walked(surrogate_of(m), 20).x) == pytest.approx(np.abs(jumps), abs=1e-6)


def test_among_many_variables_it_takes_the_best_substitutes(monkeypatch):
    monkeypatch.setattr(starts, "_TABLE_CELLS", 60)
    fit = np.random.default_rng(0).normal(size=(25, 80))
    fit[:, :2] = fit[:, -2:] + 0.1 * fit[:, :2]
    m = least_squares(fit, fit[:, -2:].sum(axis=1), 2).model()
    surrogate = surrogate_of(m, frozenset([0, 1]))
    assert surrogate.size == 30
    assert surrogate.columns[walked(surrogate, 3).x != 0].tolist() == [78, 79]


def test_a_poor_point_far_from_the_best_leads_a_basin():
    constructions = Constructions(
        surrogate_of(regression(0).model()), np.random.default_rng(0), Work()
    )
    supports = [[0, 1, 2, 3], [0, 1, 2, 4], [0, 1, 3, 4], [6, 7, 8, 9], [5, 6, 7, 8]]
    points = [Minimum(v, np.bincount(s, minlength=10), NONE, None) for v, s in enumerate(supports)]
    assert [point.value for point in constructions._best_of_basins(points[::-1], 2)] == [0, 3]


@pytest.mark.parametrize("form", ["equalities", "not quadratic", "groups"])
def test_the_constructions_recover_spikes_in_any_form(form, switch_off):
    switch_off("random start")  # which would also find them in some forms
    instance, m = spikes(1), pyo.ConcreteModel()
    m.x = pyo.Var(range(100))
    x = list(m.x.values())
    errors = [
        dot(row, x) - b for row, b in zip(instance.fit, instance.target.tolist(), strict=True)
    ]
    if form == "equalities":
        m.fit = pyo.Constraint(range(50), rule=lambda m, i: errors[i] == 0)
        m.cost = pyo.Objective(expr=0)
    else:
        m.cost = pyo.Objective(
            expr=sum(e**2 if form == "groups" else pyo.sqrt(1 + e**2) for e in errors)
        )
    entries = [[x[0], x[1]], *([v] for v in x[2:])] if form == "groups" else x
    m.limit = CardinalityConstraint(entries, 17)
    problem = translate(m).problem
    prepared = PresolvedProblem.of(problem, np.full(100, np.nan), simplify=True)
    run = Run.of(prepared, Settings(starts=3), Resources())
    first = StartingPoint(run.classes.fill(range(4)), prepared.start)
    searched_from(run, first, 0)
    assert prepared.restore(run.incumbent.x) == pytest.approx([0] * 83 + [1] * 17, abs=1e-6)


def test_only_a_convex_qp_on_plain_variables_counts_as_exact():
    def is_exact(change):
        m = least_variance(9, 4, bounds=(0, 1))
        m.extra = pyo.Var(bounds=(0, 3))
        change(m)
        run = unscaled_run(m)
        return SearchContext(run, is_convex=is_convex(run.problem)).is_exact

    def adding(term):
        return lambda m: m.objective.set_value(m.objective.expr + term(m))

    def integer(m):
        m.extra.domain = pyo.Integers
        adding(lambda m: (m.extra - m.x[0]) ** 2)(m)

    assert is_exact(adding(lambda m: (m.extra - m.x[0]) ** 2))
    assert not is_exact(integer)
    assert not is_exact(adding(lambda m: -(m.extra**2)))
    assert not is_exact(adding(lambda m: pyo.exp(m.x[0])))
