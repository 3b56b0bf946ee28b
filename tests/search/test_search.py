"""The parts of the search, each against a direct computation."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_cc import CardinalityConstraint
from pyomo_cc.numerics.clock import Clock
from pyomo_cc.problem.indicators import IndicatorClasses
from pyomo_cc.search.neighbourhoods.estimates import LocalModel, estimate
from pyomo_cc.search.neighbourhoods.moves import Position, Tabu, swaps
from pyomo_cc.search.unlimited import solve_unlimited
from pyomo_cc.subsolvers.base import Status
from pyomo_cc.subsolvers.ipopt import Ipopt
from pyomo_cc.subsolvers.smooth import SmoothSolver
from pyomo_cc.supports.solver import SupportSolver
from pyomo_cc.translate.model import translate


def covariance(size, seed=0):
    rng = np.random.default_rng(seed)
    loadings = rng.normal(0.5, 1, size=(size, 3))
    return loadings, rng.uniform(0.5, 1.5, size)


def least_variance(size, kappa, form="plain", bounds=(None, None), **limit):
    loadings, specific = covariance(size)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=bounds)
    x = list(m.x.values())
    exposures = loadings.T @ x
    if form != "plain":
        m.exposure = pyo.Var(range(3))
        m.defined = pyo.Constraint(range(3), rule=lambda m, k: m.exposure[k] == exposures[k])
        exposures = m.exposure.values()
    variance = sum(e**2 for e in exposures) + sum(
        d * v**2 for d, v in zip(specific, x, strict=True)
    )
    if form == "epigraph":
        m.level = pyo.Var()
        m.epigraph = pyo.Constraint(expr=variance == m.level)
    m.objective = pyo.Objective(expr=m.level if form == "epigraph" else variance)
    m.budget = pyo.Constraint(expr=sum(x) == 1)
    m.limit = CardinalityConstraint(m.x, kappa, **limit)
    return m


def variance_on(size, support):
    loadings, specific = covariance(size)
    chosen = sorted(support)
    matrix = loadings[chosen] @ loadings[chosen].T + np.diag(specific[chosen])
    return 1 / np.linalg.inv(matrix).sum()


def support_solver_of(m):
    problem = translate(m).problem
    return SupportSolver(problem, IndicatorClasses(problem), SmoothSolver(Ipopt(), Clock()))


@pytest.mark.parametrize("form", ["plain", "defined", "epigraph"])
def test_estimates_are_exact_for_a_quadratic_however_it_is_written(form):
    solver, support = support_solver_of(least_variance(9, 4, form)), {0, 2, 5, 7}
    current = solver.solve(frozenset(support), np.zeros(solver.problem.size))
    model = LocalModel(solver, current.x, current.multipliers)
    estimates = estimate(solver, current, model, 1e3)
    base = variance_on(9, support)
    drops = [variance_on(9, support - {i}) - base for i in estimates.leaving]
    adds = [variance_on(9, support | {j}) - base for j in estimates.entering]
    pairs = [
        [variance_on(9, support - {i} | {j}) - base for j in estimates.entering]
        for i in estimates.leaving
    ]
    assert estimates.drop == pytest.approx(drops, abs=1e-6)
    assert estimates.add == pytest.approx(adds, abs=1e-6)
    assert estimates.swap == pytest.approx(np.array(pairs), abs=1e-6)


def test_the_problem_without_limits_is_solved_on_a_small_working_set():
    rng = np.random.default_rng(0)
    costs = rng.uniform(0, 40, 300)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(300), bounds=(0, None))
    m.objective = pyo.Objective(
        expr=sum(v**2 + c * v for c, v in zip(costs, m.x.values(), strict=True))
    )
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.limit = CardinalityConstraint(m.x, 50)
    found = solve_unlimited(support_solver_of(m), np.zeros(300))
    level = min((2 + np.sort(costs)[:k].sum()) / k for k in range(1, 301))  # water filling
    assert found.status is Status.SOLVED
    assert found.x == pytest.approx(np.maximum(level - costs, 0) / 2, abs=1e-9)
    assert len(found.working_set) < 60
    results = pyo.SolverFactory("cc_salm").solve(m)
    assert results.problem.lower_bound == results.problem.upper_bound


def test_the_search_finds_the_best_of_too_many_supports_to_list():
    m = least_variance(28, 4)
    m.idle = pyo.Constraint(expr=m.x[0] * m.x[1] <= 1e3)  # not convex, so there is no tree
    results = pyo.SolverFactory("cc_salm").solve(m)
    best = min(variance_on(28, support) for support in itertools.combinations(range(28), 4))
    assert pyo.value(m.objective) == pytest.approx(best)
    assert results.problem.lower_bound == -np.inf


def test_the_same_seed_gives_the_same_answer():
    answers = []
    for _ in range(2):
        m = least_variance(60, 6)
        pyo.SolverFactory("cc_salm").solve(m, seed=7, starts=2)
        answers.append([v.value for v in m.x.values()])
    assert answers[0] == answers[1]


def mip_optimum(m):
    mip = pyo.TransformationFactory("cc.bigm").create_using(m)
    pyo.SolverFactory("highs").solve(mip, options={"mip_rel_gap": 0})
    return pyo.value(mip.objective)


@pytest.mark.parametrize(
    "feature", ["buy-in", "exact", "long-short", "sectors", "groups", "trades"]
)
def test_larger_linear_models_agree_with_a_mip_solver(feature):
    rng, size = np.random.default_rng(11), 48
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=(-0.2 if feature == "long-short" else 0, 0.3))
    x = list(m.x.values())
    m.objective = pyo.Objective(expr=rng.normal(size=size) @ x)
    m.budget = pyo.Constraint(expr=sum(x) == 1)
    m.bands = pyo.Constraint(range(3), rule=lambda m, _: (-0.1, rng.normal(size=size) @ x, 0.1))
    sectors = [x[first::6] for first in range(6)]
    if feature == "buy-in":
        m.limit = CardinalityConstraint(x, size, min_magnitude=rng.uniform(0.1, 0.25, size))
    elif feature in ("exact", "long-short"):
        m.limit = CardinalityConstraint(x, 8, at_least=8, min_magnitude=0.07)
    elif feature == "trades":
        m.limit = CardinalityConstraint([v - 1 / size for v in x], 7)
    else:
        m.limit = CardinalityConstraint(x, 5)
        m.spread = CardinalityConstraint(
            range(6), rule=lambda m, s: (sectors[s], 1 if feature == "sectors" else 8)
        )
        m.few = CardinalityConstraint(sectors, 2 if feature == "groups" else 6)
    optimum = mip_optimum(m)
    pyo.assert_optimal_termination(pyo.SolverFactory("cc_salm").solve(m))
    assert pyo.value(m.objective) == pytest.approx(optimum, abs=1e-6)


def test_a_fork_shares_nothing_that_changes():
    parent = support_solver_of(least_variance(9, 4))
    soft = parent.softened(0.0)
    fork = parent.fork()
    fork.softened(0.0).solve(frozenset({0, 1}), np.zeros(10))
    assert fork.softened(0.0) is not soft
    assert fork.softened(1.0) is not parent.softened(1.0)
    assert fork.work.spent > 0 == parent.work.spent


def test_among_very_many_limits_the_moves_that_matter_are_ranked():
    pairs, wrong = 900, [5, 444, 899]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(pairs), [0, 1])
    m.objective = pyo.Objective(expr=sum((m.x[i, j] - 2 + j) ** 2 for i, j in m.x))
    m.limit = CardinalityConstraint(range(pairs), rule=lambda m, i: (m.x[i, :], 1))
    solver = support_solver_of(m)
    support = frozenset(2 * i + (i in wrong) for i in range(pairs))
    start = solver.solve(support, np.zeros(2 * pairs))
    model = LocalModel(solver, start.x, start.multipliers)
    assert len(estimate(solver, start, model, 1e3).leaving) < pairs
    best = swaps(Position(solver, start, Tabu(), is_convex=True))[:3]
    assert {move.entering for move in best} == {frozenset([2 * i]) for i in wrong}
    assert [move.estimate for move in best] == pytest.approx([1 - 4] * 3, abs=1e-4)


def test_few_supports_are_all_tried_where_a_convex_model_gets_no_proof():
    # A spacecraft meets another by two burns. The fuel is a sum of norms, so the bound is weak.
    def effect(t):
        s, c = np.sin(t), np.cos(t)
        return np.array(
            [[s, 2 - 2 * c], [2 * c - 2, 4 * s - 3 * t], [c, 2 * s], [-2 * s, 4 * c - 3]]
        )

    effects, wanted = [effect(t) for t in np.linspace(9, 0, 24)], [1, -4, 0.3, -0.8]
    m = pyo.ConcreteModel()
    m.u = pyo.Var(range(24), range(2), bounds=(-5, 5))
    arrival = np.hstack(effects) @ list(m.u.values())
    m.meet = pyo.Constraint(range(4), rule=lambda m, i: arrival[i] == wanted[i])
    m.fuel = pyo.Objective(expr=sum(pyo.sqrt(m.u[k, 0] ** 2 + m.u[k, 1] ** 2) for k in range(24)))
    m.burns = CardinalityConstraint([m.u[k, :] for k in range(24)], 2)
    pyo.SolverFactory("cc_salm").solve(m, starts=1)
    burns = (
        np.linalg.solve(np.hstack(pair), wanted) for pair in itertools.combinations(effects, 2)
    )
    assert m.fuel() == pytest.approx(min(np.hypot(*u.reshape(2, 2).T).sum() for u in burns))


@pytest.mark.parametrize("price", [0.0, 0.3])
@pytest.mark.parametrize("seed", range(3))
def test_the_moves_of_groups_are_valued_exactly_in_a_fit_with_a_row(seed, price):
    rng, groups = np.random.default_rng(seed), np.split(np.arange(14), [3, 4, 6, 9, 11])
    data, response = rng.normal(size=(30, 14)) + rng.normal(size=(30, 1)), rng.normal(size=30)
    m = pyo.ConcreteModel()
    m.x, m.count = pyo.Var(range(14)), pyo.Var()
    residuals = data @ list(m.x.values()) - response
    m.cost = pyo.Objective(expr=residuals @ residuals + price * m.count)
    m.row = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.limit = CardinalityConstraint([[m.x[i] for i in g] for g in groups], m.count if price else 3)

    def value(support):
        part = data[:, np.concatenate([groups[g] for g in support])]
        ones = np.ones((1, part.shape[1]))
        x = np.linalg.solve(np.block([[part.T @ part, ones.T], [ones, 0]]), [*response @ part, 1])
        return np.sum((part @ x[:-1] - response) ** 2) + price * len(support)

    solver, support = support_solver_of(m), frozenset({0, 1, 4})
    current = solver.solve(support, np.zeros(solver.problem.size))
    moves = swaps(Position(solver, current, Tabu(), is_convex=True))
    assert len(moves) >= 12
    for move in moves:
        assert move.estimate == pytest.approx(value(move.apply(support)) - value(support), abs=1e-4)
