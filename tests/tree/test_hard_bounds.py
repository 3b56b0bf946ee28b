"""Free variables, singular and ill-conditioned fits, and functions without a level tangent."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize

from benchmarks.answers.portfolios import is_proven, solve
from pyomo_cc import CardinalityConstraint
from pyomo_cc.relaxations.perspective.newton import Newton


def model(objective, size, kappa, bounds=(None, None), budget=False):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=bounds)
    x = np.array(list(m.x.values()))
    m.cost = pyo.Objective(expr=objective(x))
    if budget:
        m.budget = pyo.Constraint(expr=sum(x) == 1)
    m.limit = CardinalityConstraint(m.x, kappa)
    return m


def least_residual(A, y, kappa):
    def residual(columns):
        chosen = A[:, columns] / np.linalg.norm(A[:, columns], axis=0)
        return np.sum((chosen @ np.linalg.lstsq(chosen, y, rcond=None)[0] - y) ** 2)

    return min(map(residual, map(list, itertools.combinations(range(A.shape[1]), kappa))))


def features(kind, rng):
    if kind == "wide":
        return rng.normal(size=(5, 8))
    if kind == "years":
        return np.vander(np.arange(2000.0, 2021.0), 4)
    A = rng.normal(size=(15, 6)) * 10.0 ** rng.integers(-3, 4, 6)
    if kind == "dependent":
        A[:, 1], A[:, 2] = A[:, 0], A[:, 3] + A[:, 4]
    return A


@pytest.mark.parametrize("kind", ["regular", "wide", "dependent", "years"])
@pytest.mark.parametrize(("seed", "bounds"), [(0, (None, None)), (1, (-1e20, 1e20))])
def test_least_squares_on_free_variables(kind, seed, bounds):
    rng = np.random.default_rng(seed)
    A = features(kind, rng)
    y, kappa = rng.normal(size=len(A)), 4 if kind == "years" and seed else 2
    m = model(lambda x: sum(e**2 for e in A @ x - y), A.shape[1], kappa, bounds)
    assert is_proven(solve(m))
    assert m.cost() == pytest.approx(least_residual(A, y, kappa), rel=1e-6)


def test_a_singular_gram_matrix():
    rng = np.random.default_rng(2)
    A, y = rng.normal(size=(4, 7)), rng.normal(size=4)
    m = model(lambda x: x @ (A.T @ A) @ x - 2 * (y @ A) @ x + y @ y, 7, 2)
    assert is_proven(solve(m))
    assert m.cost() == pytest.approx(least_residual(A, y, 2))


def test_an_exact_fit_is_proven_to_rounding():
    A = np.random.default_rng(3).normal(size=(20, 8))
    m = model(lambda x: sum(e**2 for e in A @ x - A[:, :2] @ [1, 2]), 8, 3)
    assert is_proven(solve(m))
    assert m.cost() < 1e-24


def test_an_unbounded_relaxation_of_a_bounded_model():
    m = model(lambda x: (x[0] - x[1]) ** 2 - x[0] - 2 * x[1], 2, 1)
    assert is_proven(solve(m))
    assert m.cost() == pytest.approx(-1)


def test_a_slope_too_slight_to_see_is_no_bound():
    m = model(lambda x: (x[0] - 1) ** 2 + (x[1] - x[2]) ** 2 - 1e-9 * x[1], 3, 3)
    assert solve(m, starts=1).problem.lower_bound == -math.inf


@pytest.mark.parametrize(
    ("objective", "bounds", "budget", "best"),
    [
        (lambda x: sum((v - j - 1) ** 4 for j, v in enumerate(x)), (None, None), False, 17),
        (
            lambda x: sum(pyo.exp(v) - (j + 2) * v for j, v in enumerate(x)),
            (None, None),
            False,
            2 + 9 - 4 * math.log(4) - 5 * math.log(5),
        ),
        (
            lambda x: sum(v * pyo.log(v) + j * v for j, v in enumerate(x)),
            (0, 1),
            True,
            -math.log(1 + 1 / math.e),
        ),
        (lambda x: -sum((j + 1) * pyo.sqrt(v) for j, v in enumerate(x)), (0, None), True, -5),
        (
            lambda x: -pyo.log(x[0] + 2 * x[1]) - pyo.log(x[2] + 3 * x[3]),
            (0, 1),
            True,
            -math.log(1.5),
        ),
        (
            lambda x: -sum((j + 1) * pyo.log(v + 1e-6) for j, v in enumerate(x)),
            (0, 1),
            False,
            -7 * math.log(1 + 1e-6) - 3 * math.log(1e-6),
        ),
    ],
    ids=["quartic", "exponentials", "entropy", "roots", "logarithms", "guarded logarithms"],
)
def test_smooth_functions_against_hand_derivations(objective, bounds, budget, best):
    results = solve(model(objective, 4, 2, bounds, budget))
    assert is_proven(results)
    assert results.problem.upper_bound == pytest.approx(best, rel=1e-7)


@pytest.mark.parametrize(
    "loss",
    [
        lambda scores, x, f: sum(f.log(1 + f.exp(-s)) for s in scores) + 0.1 * sum(v**2 for v in x),
        lambda scores, x, f: f.log(sum(f.exp(s) for s in scores)),
        lambda scores, x, f: f.sqrt(sum((s - 1) ** 2 for s in scores)),
    ],
    ids=["logistic", "log-sum-exp", "norm"],
)
def test_smooth_losses_against_scipy(loss):
    A = np.random.default_rng(4).normal(0.2, 1, size=(25, 5))

    def least(columns):
        return minimize(lambda x: loss(A[:, columns] @ x, x, np), np.zeros(2)).fun

    m = model(lambda x: loss(A @ x, x, pyo), 5, 2)
    assert is_proven(solve(m))
    assert m.cost() == pytest.approx(min(map(least, itertools.combinations(range(5), 2))))


def test_sides_that_nothing_reaches_do_not_spoil_convexity():
    for side in (0, -1e20):
        m = model(lambda x: -x[0] - 2 * x[1] - 3 * x[2], 3, 2)
        m.ball = pyo.Constraint(expr=(side, sum(x**2 for x in m.x.values()), 1))
        assert is_proven(solve(m))
        assert m.cost() == pytest.approx(-math.sqrt(13))


def test_a_concave_row_with_two_idle_sides_is_convex():
    m = model(lambda x: (x[0] - 2) ** 2 + (x[1] - 1) ** 2, 2, 1, (0, 3))
    m.idle = pyo.Constraint(expr=(-1, pyo.sqrt(m.x[0] + 1), 1e20))
    assert is_proven(solve(m))
    assert m.cost() == pytest.approx(1)


def test_a_constraint_that_presolve_folds_away_is_still_named():
    m = model(lambda x: x[0], 2, 1, (-1, 1))
    m.t = pyo.Var()
    m.cost.expr, m.wave = m.t, pyo.Constraint(expr=pyo.sin(m.x[0] + m.x[1]) <= m.t)
    assert "the constraint 'wave' is not known to be convex" in solve(m, starts=1).solver.message


@pytest.fixture
def steps(monkeypatch):
    """Lists each step on a node's relaxation by the node's domain."""
    taken, step = [], Newton._step

    def listed(self, point, domain, *others):
        taken.append(domain)
        return step(self, point, domain, *others)

    monkeypatch.setattr(Newton, "_step", listed)
    return taken


@pytest.mark.parametrize("seed", range(2))
def test_a_separable_model_is_proven_in_a_few_steps(seed, steps):
    top, half = np.random.default_rng(seed).uniform(0.5, 2, (2, 60))
    m = model(lambda x: -top @ [pyo.log(1 + t) for t in 8 * x / half], 60, 6, (0, None), True)
    assert is_proven(solve(m))
    assert len(steps) < 100


def test_many_cones_take_about_one_step_a_node(steps):
    A = np.random.default_rng(0).normal(size=(40, 2, 7))
    m = model(lambda x: 0, 7, 3, (-1, 1), True)
    m.peak, m.cones, x = pyo.Var(), pyo.ConstraintList(), np.array(list(m.x.values()))
    m.cost.expr = m.peak
    for pair in A:
        m.cones.add(pyo.sqrt(sum((pair @ x) ** 2)) <= m.peak)

    def least(columns):
        rows = [
            {"type": "ineq", "fun": lambda v: v[3] - np.hypot(*(A[:, :, columns] @ v[:3]).T)},
            {"type": "eq", "fun": lambda v: v[:3].sum() - 1},
        ]
        return minimize(lambda v: v[3], np.ones(4), constraints=rows, tol=1e-10).fun

    assert is_proven(solve(m))
    assert m.cost() == pytest.approx(min(map(least, itertools.combinations(range(7), 3))))
    assert len(steps) <= 2 * len(set(map(id, steps)))


@pytest.mark.parametrize("bounds", [(None, None), (-3, 3)])
def test_a_sum_of_norms_is_proven_at_their_apexes(bounds):
    """Most residuals vanish at the planted point, and the few others cannot pull it away."""
    rng, planted = np.random.default_rng(0), np.array([1, -1, 0, 0, 0, 0])
    A, errors = rng.normal(size=(40, 2, 6)), np.zeros((40, 2))
    errors[:5] = rng.normal(size=(5, 2))
    seen = A @ planted + errors
    m = model(lambda x: sum(pyo.sqrt(sum(r**2)) for r in A @ x - seen), 6, 2, bounds)
    results, least = solve(m, rel_gap=1e-4), np.hypot(*errors.T).sum()
    # A global optimum reports its objective as the bound, which is right to 1e-7.
    excess = 1e-7 if is_proven(results) else 1e-12
    assert (1 - 1e-4) * least <= results.problem.lower_bound <= (1 + excess) * least
