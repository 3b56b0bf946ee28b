"""The batched relaxations, against enumeration."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from scipy.optimize import lsq_linear

from pyomo_cc import CardinalityConstraint, solve_path
from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.matrices import dense
from pyomo_cc.numerics.work import Work
from pyomo_cc.relaxations.subsets.smooth import Smooth, read_losses
from pyomo_cc.relaxations.subsets.squares import Squares, factored
from pyomo_cc.translate.model import translate
from tests.relaxations.fitting import best_of_size, design, least, model_of, response

pytestmark = pytest.mark.usefixtures("subsets_alone")


def assert_proven(m, best):
    results = SolverFactory("cc_salm").solve(m, rel_gap=0)
    assert "by plain fits" in results.solver_log
    assert results.extra_info.is_proven
    assert pyo.value(m.fit) == pytest.approx(best, rel=1e-6)


def spoilt(rng, kind):
    features = design(rng, 9 if kind == "wide" else 40, 12)
    if kind == "copies":
        features[:, 5], features[:, 6], features[:, 11] = features[:, 0], -2 * features[:, 1], 4.0
    if kind == "dummies":
        features[:, 2:6] = np.eye(4)[rng.integers(4, size=40)]
    if kind == "nearly collinear":
        features[:, 7] = features[:, 0] - features[:, 1] + 1e-6 * rng.normal(size=40)
    y = response(rng, features)
    if kind == "units":
        features = (features + 50) * 10 ** rng.uniform(-4, 4, 12)
    return features, y


KINDS = ["plain", "wide", "copies", "dummies", "nearly collinear", "units"]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", KINDS)
def test_least_squares(kind, seed):
    features, y = spoilt(np.random.default_rng(seed), kind)
    assert_proven(model_of(features, y, 2 + seed), best_of_size(features, y, 2 + seed))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_no_bound_or_cost_exceeds_the_true_fit(kind, seed):
    rng = np.random.default_rng(seed)
    features, y = spoilt(rng, kind)
    problem = translate(model_of(features, y, 3)).problem
    factor = factored(problem, np.zeros(problem.size))
    squares = Squares(factor, np.arange(12), problem.counted, Work())
    alive = rng.random((25, 12)) < 0.6
    fitted, solved = squares.fit(alive, alive, None), squares.solve(alive, alive, None)
    for node, row in enumerate(alive):
        columns = set(np.flatnonzero(row))
        true = least(features, y, columns)
        assert max(fitted.bounds[node], solved.bounds[node]) <= true * (1 + 1e-9) + 1e-20
        assert fitted.bounds[node] == pytest.approx(true, rel=1e-3, abs=1e-6)
        for j in columns:
            without = least(features, y, columns - {j})
            assert fitted.bounds[node] + fitted.costs[node, j] <= without * (1 + 1e-9) + 1e-20


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["plain", "copies"])
def test_squares_that_were_multiplied_out(kind, seed):
    features, y = spoilt(np.random.default_rng(seed), kind)
    m, a = model_of(features, y, 4), np.c_[features, np.ones(len(y))]
    w = np.array([*m.b.values(), m.c])
    m.fit.expr = w @ (a.T @ a) @ w - 2 * (y @ a) @ w + y @ y
    assert_proven(m, best_of_size(features, y, 4))


@pytest.mark.parametrize("seed", range(3))
def test_a_ridge_groups_and_a_forced_variable(seed):
    features, y = spoilt(np.random.default_rng(seed), "plain")
    assert_proven(model_of(features, y, 4, ridge=0.1), best_of_size(features, y, 4, ridge=0.1))
    groups = [[0, 5], [1], [2, 3, 11], [4], [6, 7], [8], [9, 10]]
    assert_proven(model_of(features, y, 3, groups=groups), best_of_size(features, y, 3, groups))
    m = model_of(features, y, 4)
    m.b[9].fix(0.5)
    rest = np.delete(features, 9, axis=1)
    assert_proven(m, best_of_size(rest, y - 0.5 * features[:, 9], 3))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("loss", ["squares", "logistic"])
def test_a_penalty_on_the_count(loss, seed):
    rng = np.random.default_rng(seed)
    y = response(rng, features := design(rng, 80, 9 if loss == "squares" else 6), loss)
    m, penalty = model_of(features, y, 0, loss), 0.15 * 2**seed
    m.del_component(m.few)
    m.count = pyo.Var(domain=[pyo.NonNegativeReals, pyo.NonNegativeIntegers][seed % 2])
    m.few, m.fit.expr = CardinalityConstraint(m.b, m.count), m.fit.expr + penalty * m.count
    sizes = range(features.shape[1] + 1)
    assert_proven(m, min(best_of_size(features, y, k, loss=loss) + penalty * k for k in sizes))


@pytest.mark.parametrize("seed", range(3))
def test_bounds_that_other_subsets_break_are_kept(seed):
    """The fits ignore bounds, so they must hand such supports on to the perspective."""
    features, y = spoilt(np.random.default_rng(seed), "plain")
    features, y = features[:, :9] - features[:, :9].mean(axis=0), y - y.mean()
    subsets = itertools.combinations(range(9), 3)
    best = min(2 * lsq_linear(features[:, s], y, (-0.5, 0.5), "bvls").cost for s in subsets)
    m = model_of(features, y, 3)
    m.b.setlb(-0.5)
    m.b.setub(0.5)
    assert_proven(m, best)


LOSSES = ["logistic", "poisson", "huber", "multinomial"]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("loss", LOSSES)
def test_smooth_losses(loss, seed):
    rng, ridge = np.random.default_rng(seed), 0.05 * (seed == 2)
    y = response(rng, features := design(rng, 70, 7), loss)
    best = best_of_size(features, y, 3, loss=loss, ridge=ridge)
    assert_proven(model_of(features, y, 3, loss, ridge=ridge), best)


@pytest.mark.parametrize("loss", LOSSES)
def test_the_losses_that_are_read_are_the_objective(loss):
    rng = np.random.default_rng(0)
    y = response(rng, features := design(rng, 30, 5), loss)
    translation = translate(m := model_of(features, y, 2, loss, ridge=0.3))
    functions = translation.problem.functions
    losses = read_losses(functions, dense(functions.linear)[0])
    for x in rng.normal(size=(5, functions.size)):
        for variable, value in zip(translation.variables, x, strict=True):
            variable.value = value
        z = (losses.forms @ np.r_[x, 1])[None]
        total = sum(family.at(z[:, rows])[0][0] for family, rows in losses.families)
        assert total + losses.linear @ np.r_[x, 1] == pytest.approx(pyo.value(m.fit), rel=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_a_fit_without_a_minimum_has_its_infimum_as_bound(seed):
    """The first column separates ten rows, whose loss tends to zero."""
    rng = np.random.default_rng(seed)
    y = response(rng, features := design(rng, 80, 5), "logistic")
    features[:, 0] = np.r_[rng.uniform(0.5, 2, 10) * (2 * y[:10] - 1), np.zeros(70)]
    functions = (problem := translate(model_of(features, y, 5, "logistic")).problem).functions
    entry_of = np.where(problem.counted, np.cumsum(problem.counted) - 1, 5)
    smooth = Smooth(read_losses(functions, dense(functions.linear)[0]), entry_of, Clock(), Work())
    with np.errstate(all="ignore"):
        found = smooth.solve(np.ones((1, 5), dtype=bool), np.zeros((1, 6)), np.array([np.inf]))
    infimum = least(features[10:], y[10:], range(1, 5), "logistic")
    assert infimum * (1 - 1e-7) <= found.bounds[0] <= infimum * (1 + 1e-10)


def test_a_full_model_that_separates_the_classes():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(60, 9))
    y = 1.0 * (features.sum(axis=1) > 0)
    assert_proven(
        model_of(features, y, 2, "logistic"), best_of_size(features, y, 2, loss="logistic")
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("loss", ["squares", "poisson"])
def test_a_path_is_proven_by_one_tree(loss, seed, capsys):
    rng, kappas = np.random.default_rng(seed), [0, 1, 2, 3, 5, 6, 20]
    y = response(rng, features := design(rng, 50, 11 if loss == "squares" else 7), loss)
    m = model_of(features, y, 1, loss)
    path = solve_path(m, m.few, kappas[: len(kappas) - seed], rel_gap=0, tee=True)
    assert "one tree for all" in capsys.readouterr().out
    for item in path:
        best = best_of_size(features, y, min(item.kappa, features.shape[1]), loss=loss)
        assert item.is_proven
        assert item.objective == pytest.approx(best, rel=1e-6)
