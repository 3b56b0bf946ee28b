"""Algorithm 5.1 against the paper's formulas, written out again here, and its known points."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_cc import CardinalityConstraint
from pyomo_cc.numerics.clock import Clock
from pyomo_cc.salm.algorithm import Salm
from pyomo_cc.salm.subproblem import AugmentedLagrangian, Reformulation
from pyomo_cc.settings import Settings
from pyomo_cc.subsolvers.ipopt import Ipopt
from pyomo_cc.translate.model import translate
from tests.marks import slow

both_presets = pytest.mark.parametrize("preset", ["default", "paper"])


def model(size, kappa, objective, start=None):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), initialize=None if start is None else dict(enumerate(start)))
    m.objective = pyo.Objective(expr=objective(list(m.x.values())))
    m.limit = CardinalityConstraint(m.x, kappa)
    return m


def unscaled_iterates(m, **settings):
    problem = translate(m).problem
    columns = np.arange(problem.size)
    salm = Salm(Reformulation(problem), Settings(**settings), Ipopt(), Clock(), columns)
    return list(salm.iterates(np.zeros(problem.size)))


def slopes(function, point, step=1e-6):
    steps = step * np.eye(len(point))
    return np.array([(function(point + s) - function(point - s)) / (2 * step) for s in steps])


def test_three_iterations_by_hand():
    # y = 0 costs nothing, so x minimises (x - 2)^2 / 2 + rho / 2 (x - 1 + lambda / rho)^2.
    m = model(1, 1, lambda x: (x[0] - 2) ** 2 / 2)
    m.cap = pyo.Constraint(expr=m.x[0] <= 1)
    first, second, third, *_ = unscaled_iterates(m, rho_0=1, tau=3, sigma=3, epsilon_0=1e-9)
    assert (first.x[0], first.multipliers[0], first.penalty) == pytest.approx((1.5, 0.5, 1))
    assert (second.x[0], second.multipliers[0], second.penalty) == pytest.approx((1.25, 0.75, 1))
    # The violation fell from 0.5 to 0.25, by less than tau, so the penalty grows by sigma.
    assert (third.x[0], third.multipliers[0], third.penalty) == pytest.approx((17 / 16, 15 / 16, 3))


def f(x):
    return (x[0] - 3) ** 2 + (x[1] - 2) ** 2 + (x[2] + 1) ** 4 + x[0] * x[1]


def g(x):
    return x[0] ** 2 + x[1] ** 2 - 2


def h(x):
    return x[0] + x[1] - x[2] - 1


@pytest.mark.parametrize("cap", [1e20, 0.3])
def test_every_iteration_follows_the_paper(cap):
    m = model(3, 1, f)
    m.g, m.h = pyo.Constraint(expr=g(m.x) <= 0), pyo.Constraint(expr=h(m.x) == 0)
    caps = {f"{name}_max": cap for name in ("lambda", "mu", "gamma", "delta", "eta")}
    firsts = {"lambda_0": 0.2, "mu_0": -0.1, "gamma_0": 0.05, "delta_0": 0.15, "eta_0": 0.1}
    iterates = unscaled_iterates(
        m, rho_0=2, max_iterations=5, mu_min=-cap, gamma_min=-cap, **caps, **firsts
    )
    assert len(iterates) == 5
    lam, mu, gamma, delta, eta = firsts.values()
    rho, previous, epsilon = 2, None, 1e-4

    def lagrangian(v):  # (12)
        x, y = v[:3], v[3:]
        one_sided = np.r_[g(x) + lam / rho, 2 - y.sum() + delta / rho, y - 1 + eta / rho]
        terms = np.r_[np.maximum(one_sided, 0), h(x) + mu / rho, x * y + gamma / rho]
        return f(x) + rho / 2 * terms @ terms

    for iterate in iterates:
        x, y = iterate.x, iterate.y
        assert iterate.penalty == rho
        assert iterate.residual <= epsilon
        assert np.linalg.norm(slopes(lagrangian, np.r_[x, y], 1e-7)) <= epsilon + 1e-6  # (14)
        u, v = min(-g(x), lam / rho), min(y.sum() - 2, delta / rho)
        r = np.minimum(1 - y, eta / rho)
        measure = max(abs(u), abs(h(x)), np.linalg.norm(x * y), abs(v), np.linalg.norm(r))
        assert iterate.infeasibility == pytest.approx(measure)
        lam, mu = max(rho * g(x) + lam, 0), rho * h(x) + mu  # (15)
        gamma, eta = rho * x * y + gamma, np.maximum(rho * (y - 1) + eta, 0)  # (16)
        delta = max(rho * (2 - y.sum()) + delta, 0)  # (17)
        assert iterate.multipliers[:9] == pytest.approx(
            np.r_[lam, mu, -delta, gamma, eta], abs=1e-9
        )
        if previous is not None and previous < 2 * measure:  # (18)
            rho *= 10
        lam, mu, gamma, delta, eta = (np.clip(z, -cap, cap) for z in (lam, mu, gamma, delta, eta))
        previous, epsilon = measure, epsilon / 10
    assert cap > 1 or rho > 2


@pytest.mark.parametrize("keep_rows", [False, True])
def test_the_subproblems_derivatives_match_finite_differences(keep_rows):
    m = model(5, 2, f)
    m.x[3].setlb(0)
    m.g, m.h = pyo.Constraint(expr=(-1, g(m.x), 0)), pyo.Constraint(expr=h(m.x) == 0)
    entries = [[m.x[0], m.x[1], m.x[4]], m.x[2], m.x[3]]
    m.sized = CardinalityConstraint(entries, 2, min_magnitude=2, at_least=1)
    relaxation = Reformulation(translate(m).problem)
    program, rng = (
        AugmentedLagrangian(relaxation, np.arange(4), keep_rows),
        np.random.default_rng(0),
    )
    program.set_parameters(rng.normal(size=len(relaxation.lower)), 3.0)
    v, weights = (
        rng.uniform(-0.5, 1, len(program.lower)),
        rng.normal(size=len(program.row_lower) + 1),
    )

    def jacobian(point):
        matrix = np.zeros((len(weights), len(v)))
        np.add.at(matrix, program.jacobian_positions, program.jacobian(point))
        return matrix

    hessian = np.zeros((len(v), len(v)))
    np.add.at(hessian, program.hessian_positions, program.hessian(v, weights))
    assert jacobian(v) == pytest.approx(slopes(program.values, v).T, abs=1e-6)
    assert hessian == pytest.approx(np.triu(slopes(lambda p: weights @ jacobian(p), v)), abs=1e-6)


def solve(m, preset):
    results = pyo.SolverFactory("cc_salm").solve(m, preset=preset)
    pyo.assert_optimal_termination(results)
    return [v.value for v in m.x.values()], results.solver.stationarity


def distance_to_ones(x):
    return ((x[0] - 1) ** 2 + (x[1] - 1) ** 2) / 2


@both_presets
@pytest.mark.parametrize("a", [0.1, 0.5, 0.9])
def test_example_3_1_leaves_the_points_that_are_only_cc_am(a, preset):
    m = model(3, 2, distance_to_ones, (a, 1, 0))
    m.sign = pyo.Constraint(expr=m.x[0] * m.x[2] <= 0)
    assert solve(m, preset) == (pytest.approx([1, 1, 0]), "CC-S")


@both_presets
def test_example_3_2_breaks_the_tie(preset):
    x, tag = solve(model(2, 1, distance_to_ones, (0, 0)), preset)
    assert (sorted(x), tag) == (pytest.approx([0, 1]), "CC-S")


@both_presets
@pytest.mark.parametrize("start", [None, (0, 1), *slow((1, 1), (-3, 0.2))])
@pytest.mark.parametrize(("cost", "row"), [(1, 1), (1e-9, 1e9), (1e6, 1e-7)])
def test_the_disc(preset, start, cost, row):
    m = model(2, 1, lambda x: cost * (x[0] + 10 * x[1]), start)
    m.disc = pyo.Constraint(expr=row * ((m.x[0] - 0.5) ** 2 + (m.x[1] - 1) ** 2) <= row)
    answer = solve(m, preset)
    best = (pytest.approx([0.5, 0], abs=1e-6), "CC-PAM")
    local = (pytest.approx([0, 1 - math.sqrt(3) / 2]), "CC-S")
    assert answer == best or (preset == "paper" and answer == local)


def test_the_best_of_ten_stationary_supports():
    m = model(5, 2, lambda x: (np.dot(x, x) + sum(x) ** 2) / 2 - np.dot([3, 2, 3, 12, 5], x))
    assert solve(m, "default") == (pytest.approx([0, -8 / 3, 0, 22 / 3, 0]), "CC-S")
    assert pyo.value(m.objective) == pytest.approx(-124 / 3)


def test_the_paper_preset_keeps_magnitudes_groups_and_trades():
    m = model(4, 4, lambda x: sum((v - t) ** 2 for v, t in zip(x, [0.1, 0.9, 3, -2], strict=True)))
    m.sized = CardinalityConstraint([m.x[0], m.x[1]], 2, min_magnitude=1)
    m.trades = CardinalityConstraint([m.x[2] - 2.75, [m.x[3] - 1]], 1)
    assert solve(m, "paper") == (pytest.approx([0, 1, 2.75, -2]), "CC-S")
