"""Seeded problems, checked against enumeration and against optima known by construction."""

from itertools import combinations

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

from pyomo_cc import CardinalityConstraint, classify
from pyomo_cc.interface.diagnostics.diagnosis import diagnose
from pyomo_cc.translate.model import translate
from tests.stationarity.models import (
    assert_better,
    build,
    dot,
    lagrangian_gradient,
    load,
    quadratic,
)


def assert_chain(report):
    verdicts = list(report.verdicts.values())
    for stronger, weaker in combinations(verdicts, 2):
        assert weaker is True or stronger is not True
        assert weaker is not False or stronger is False


@pytest.mark.parametrize("seed", range(8))
def test_the_optimum_of_each_support_of_a_portfolio(seed):
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(6, 5))
    matrix, linear = factors.T @ factors, rng.normal(size=5)
    size, row = 10.0 ** rng.choice([-9, 0, 9], 2)
    m = build(
        np.zeros(5),
        quadratic(size * matrix, size * linear),
        3,
        lambda x: row * sum(x) == row,
        bounds=(0, None),
    )
    for support in (list(s) for count in (1, 2, 3) for s in combinations(range(5), count)):
        ones = np.ones((len(support), 1))
        system = np.block([[matrix[np.ix_(support, support)], ones], [ones.T, 0]])
        *weights, multiplier = np.linalg.solve(system, np.r_[-linear[support], 1])
        if min(weights) <= 0:
            continue
        x = np.zeros(5)
        x[support] = weights
        report = classify(load(m, x))
        assert_chain(report)
        assert report.tag == "CC-M"
        assert report.multipliers[m.g[0]] == pytest.approx(multiplier * size / row)
        can_improve = (matrix @ x + linear + multiplier).min() < -1e-9
        assert report.local_minimizer is (len(support) == 3 or not can_improve)
        if len(support) > 1:
            x[support[:2]] += 1e-3 * max(weights) * np.array([1, -1]) * min(1, 100 * min(weights))
            assert classify(load(m, x)).tag == "not stationary"


@pytest.mark.parametrize("seed", range(25))
def test_known_multipliers_of_degenerate_nonlinear_problems(seed):
    """More rows are active than there are free variables, and all allow one direction."""
    rng = np.random.default_rng(seed)
    point = rng.permutation(np.r_[rng.uniform(0.5, 2, 3), 0, 0])
    inward = rng.normal(size=5) * (point != 0)
    normals = rng.normal(size=(5, 5))
    normals *= -np.sign(normals @ inward)[:, None]
    slope = -(rng.uniform(size=5) * (rng.uniform(size=5) < 0.6)) @ normals
    units, sizes = 10.0 ** rng.integers(-3, 4, 5), 10.0 ** rng.choice([-9, 0, 9], 6)

    def function(x, normal, size):
        steps = [float(u) * v - float(p) for u, v, p in zip(units, x, point, strict=True)]
        return float(size) * (dot(normal, steps) + sum(pyo.exp(s) - 1 - s for s in steps))

    rows = [lambda x, i=i: function(x, normals[i], sizes[i]) <= 0 for i in range(5)]
    for gradient, tag in ((slope, "CC-M"), (-inward, "not stationary")):
        m = build(point / units, lambda x, g=gradient: function(x, g, sizes[5]), 3, *rows)
        report = classify(m)
        assert_chain(report)
        assert report.tag == tag
        assert report.local_minimizer is (tag == "CC-M")
        if tag == "CC-M":
            assert lagrangian_gradient(m, report) / units / sizes[5] == pytest.approx(0, abs=1e-7)
            assert min(report.multipliers.values()) >= 0


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize("seed", range(4))
def test_regression_with_columns_in_very_different_units(seed, noise):
    rng = np.random.default_rng(seed)
    units = rng.permutation(np.geomspace(1e-6, 1e6, 6))
    features = rng.normal(size=(30, 6))
    target = features[:, :4] @ rng.uniform(1, 2, 4) + noise * rng.normal(size=30)
    x = np.r_[np.linalg.lstsq(features[:, :4], target, rcond=None)[0], 0, 0] / units

    def loss(x):
        return sum((dot(a * units, x) - b) ** 2 for a, b in zip(features, target, strict=True))

    m = build(x, loss, 4)
    report = classify(m)
    assert (report.tag, report.local_minimizer) == ("CC-M", True)
    for j in range(4):
        report = classify(load(m, x * (1 + 1e-3 * (np.arange(6) == j))))
        assert report.tag == "not stationary"
        assert_better(m, report)
    assert classify(load(build(x, loss, 5), x)).local_minimizer is (noise == 0)


def cvar(scenarios, assets, held, seed=0):
    """The model at its optimum on the first `held` assets. Each scenario comes twice."""
    rng = np.random.default_rng(seed)
    returns = np.tile(rng.normal(0.01, 0.05, (scenarios // 2, assets)), (2, 1))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(assets), bounds=(0, 1), initialize=0)
    m.level = pyo.Var()
    m.excess = pyo.Var(range(scenarios), bounds=(0, None))
    m.loss = pyo.Var(range(scenarios))
    m.f = pyo.Objective(expr=m.level + 10 / scenarios * sum(m.excess.values()))
    x = list(m.x.values())
    m.losses = pyo.Constraint(range(scenarios), rule=lambda m, s: m.loss[s] == -dot(returns[s], x))
    m.tail = pyo.Constraint(range(scenarios), rule=lambda m, s: m.excess[s] >= m.loss[s] - m.level)
    m.budget = pyo.Constraint(expr=sum(x) == 1)
    solution = linprog(
        np.r_[np.zeros(held), 1, np.full(scenarios, 10 / scenarios)],
        A_ub=np.c_[-returns[:, :held], -np.ones(scenarios), -np.eye(scenarios)],
        b_ub=np.zeros(scenarios),
        A_eq=[np.r_[np.ones(held), np.zeros(scenarios + 1)]],
        b_eq=[1],
        bounds=[(0, 1)] * held + [(None, None)] + [(0, None)] * scenarios,
    ).x
    m.limit = CardinalityConstraint(m.x, np.count_nonzero(solution[:held]))
    values = np.r_[solution, -returns[:, :held] @ solution[:held]]
    variables = [*x[:held], m.level, *m.excess.values(), *m.loss.values()]
    for variable, value in zip(variables, values, strict=True):
        variable.set_value(value, skip_validation=True)
    return m


@pytest.mark.parametrize("scenarios", [30, 600])
def test_a_degenerate_vertex_of_a_cvar_program(scenarios):
    m = cvar(scenarios, 8, 4)
    report = classify(m)
    assert (report.tag, report.local_minimizer) == ("CC-M", True)
    assert lagrangian_gradient(m, report) == pytest.approx(0, abs=1e-8)
    m.level.value += 0.02
    report = classify(m)
    assert (report.tag, report.local_minimizer) == ("not stationary", False)
    assert_better(m, report)


def test_second_order_with_many_defined_variables():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(700, 4))
    point = np.array([0.3, -0.2, 0, 0])
    m = build(point, lambda x: 0, 2)
    m.score = pyo.Var(range(700), initialize=dict(enumerate(features @ point)))
    m.scores = pyo.Constraint(range(700), rule=lambda m, s: m.score[s] == dot(features[s], m.x[:]))
    slope = features.T @ np.sinh(features @ point)
    convex = sum(pyo.cosh(score) for score in m.score.values()) - dot(slope, m.x[:])
    for sign in (1, -1):
        m.f.set_value(sign * convex)
        report = classify(m)
        assert (report.tag, report.local_minimizer) == ("CC-M", sign > 0)


def test_the_solver_gets_multipliers_even_when_it_must_stop():
    m = build((1, 1, 0), lambda x: -x[0] - 3 * x[1] + x[2], 2, lambda x: sum(x) <= 2, bounds=(0, 1))
    translation = translate(m)
    for stop in (False, True):
        diagnosis = diagnose(translation, np.array([1.0, 1, 0]), should_stop=lambda s=stop: s)
        assert diagnosis.report.tag == "CC-S"
        assert diagnosis.report.local_minimizer is (None if stop else True)
        total = diagnosis.row_multipliers[0] + diagnosis.column_multipliers
        assert total == pytest.approx([1, 3, -1])
        assert min(*diagnosis.row_multipliers, *diagnosis.column_multipliers[:2]) >= 0


@pytest.mark.parametrize("penalty", [1, 1e6, 1e12])
def test_a_large_penalty_on_idle_slacks_hides_nothing(penalty):
    m = build((1, 1), lambda x: 0, 2, bounds=(0, 5))
    m.slack = pyo.Var(range(10), bounds=(0, None), initialize=0)
    m.cost = pyo.Var(initialize=2.001)
    m.demand = pyo.Constraint(expr=m.x[0] + m.x[1] + sum(m.slack.values()) == 2)
    m.total_cost = pyo.Constraint(expr=m.cost == m.x[0] + 1.001 * m.x[1])
    for cost in (m.cost, m.x[0] + 1.001 * m.x[1]):
        m.f.set_value(cost + penalty * sum(m.slack.values()) * 2)
        m.cost.value = 2.001
        assert classify(load(m, (1, 1))).tag == "not stationary"
        m.cost.value = 2
        assert classify(load(m, (2, 0))).tag == "CC-M"


@pytest.mark.parametrize("seed", range(4))
def test_defined_variables_with_noise_and_negligible_costs(seed):
    rng = np.random.default_rng(seed)
    features, point = rng.normal(size=(6, 3)), rng.uniform(1, 2, 3)
    m = build(point, lambda x: 0, 3)
    m.r = pyo.Var(range(6))
    m.f.set_value(sum(r**2 for r in m.r.values()) + (seed % 2) * 1e-13 * sum(m.x.values()))
    misfit = rng.normal(size=6)
    misfit -= features @ np.linalg.lstsq(features, misfit, rcond=None)[0]
    target = features @ point + (seed // 2) * misfit
    m.fit = pyo.Constraint(
        range(6), rule=lambda m, i: m.r[i] == dot(features[i], m.x[:]) - target[i]
    )
    for error, tag in ((1e-10, "CC-M"), (1e-3, "not stationary")):
        x = point * (1 + error * rng.normal(size=3))
        m.r.set_values(dict(enumerate(features @ x - target)))
        assert classify(load(m, x)).tag == tag
