"""Models that trip solvers up. Each answer is known by hand or by enumeration."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linear_sum_assignment, minimize

from pyomo_cc import CardinalityConstraint
from tests.marks import slow


def solve(m, tag="CC-S", **options):
    results = pyo.SolverFactory("cc_salm").solve(m, **options)
    assert pyo.check_optimal_termination(results), results.solver.message
    assert results.solver.stationarity == tag
    return results


def model(size, kappa, bounds=(None, None), start=None):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=bounds, initialize=start)
    m.limit = CardinalityConstraint(m.x, kappa)
    return m, list(m.x.values())


def support(m):
    return [i for i in m.x if m.x[i].value != 0]


def regression(features, response, kappa, scale=1.0):
    m, x = model(features.shape[1], kappa)
    errors = (
        sum(a * v for a, v in zip(row, x, strict=True)) - b
        for row, b in zip(features, response, strict=True)
    )
    m.objective = pyo.Objective(expr=scale * sum(error**2 for error in errors))
    return m


def best_subset(features, response, kappa):
    def error(columns):
        chosen = features[:, columns] / np.linalg.norm(features[:, columns], axis=0)
        return np.sum((chosen @ np.linalg.lstsq(chosen, response, rcond=None)[0] - response) ** 2)

    return min(map(error, map(list, itertools.combinations(range(features.shape[1]), kappa))))


def samples(rows, columns, seed=0):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(rows, columns)) + 0.7 * rng.normal(size=(rows, 1))
    return features, features[:, :6] @ rng.normal(size=6) + 0.5 * rng.normal(size=rows)


def market(size):
    rng = np.random.default_rng(3)
    loadings, gains = rng.normal(size=(size, 4)), rng.uniform(0, 1, size)
    return loadings @ loadings.T + np.diag(rng.uniform(0.5, 2, size)), gains


def portfolio(size, kappa, objective_scale=1.0, row_scale=1.0, wealth=1.0):
    covariance, gains = market(size)
    m, x = model(size, kappa, (0, None))
    pairs = itertools.product(range(size), repeat=2)
    m.objective = pyo.Objective(
        expr=objective_scale * sum(covariance[i, j] * x[i] * x[j] for i, j in pairs)
    )
    m.budget = pyo.Constraint(expr=row_scale * sum(x) == row_scale * wealth)
    m.gain = pyo.Constraint(
        expr=sum(g * v for g, v in zip(gains, x, strict=True)) / row_scale
        >= 0.7 * wealth / row_scale
    )
    return m


@pytest.fixture(scope="module")
def proven_portfolio():
    """From the KKT system of every support, with the gain binding and not."""
    covariance, gains = market(24)
    points = []
    for size, binding in [(1, 1), *itertools.product((2, 3, 4), (1, 2))]:
        for chosen in map(list, itertools.combinations(range(24), size)):
            block, rows = (
                covariance[np.ix_(chosen, chosen)],
                np.array([np.ones(size), gains[chosen]]),
            )
            directions = np.linalg.solve(block, rows[:binding].T)
            x = directions @ np.linalg.solve(rows[:binding] @ directions, [1, 0.7][:binding])
            if x.min() > 0 and rows[1] @ x >= 0.7 - 1e-12:
                points.append((chosen, x @ block @ x))
    return min(points, key=lambda point: point[1])


@pytest.mark.parametrize(
    ("objective_scale", "row_scale", "wealth"),
    [(1, 1, 1), (1e-8, 1, 1), (1e8, 1, 1), (1, 1e8, 1), (1e8, 1e-8, 1), (1, 1, 1e7), (1, 1, 1e-6)],
)
def test_units_do_not_change_the_answer(proven_portfolio, objective_scale, row_scale, wealth):
    m = portfolio(24, 4, objective_scale, row_scale, wealth)
    solve(m)
    assert support(m) == proven_portfolio[0]
    objective = pyo.value(m.objective) / objective_scale / wealth**2
    assert objective == pytest.approx(proven_portfolio[1], rel=1e-8)
    assert sum(v.value for v in m.x.values()) == pytest.approx(wealth, rel=1e-12)


def test_the_paper_preset_does_not_depend_on_the_objectives_units():
    answers = []
    for scale in (1e-8, 1, 1e8):
        m = portfolio(12, 3, objective_scale=scale)
        solve(m, preset="paper")
        answers.append([v.value for v in m.x.values()])
    assert answers[0] == pytest.approx(answers[1]) and answers[2] == pytest.approx(answers[1])


@pytest.mark.parametrize("columns", [10, 36])
@pytest.mark.parametrize("trouble", ["units", "duplicates", "collinear", "wide", "offset"])
def test_awkward_features(trouble, columns):
    features, response = samples(8 if trouble == "wide" else 40, columns)
    if trouble == "units":
        features = features * 10.0 ** np.resize(np.arange(-6, 7), columns)
    elif trouble == "duplicates":
        features[:, 6:9] = features[:, :3]
    elif trouble == "collinear":
        features[:, 6:9] = features[:, :3] + 2 * features[:, 1:4]
    elif trouble == "offset":
        features, response = features + 1e3, response + 1e3
    m = regression(features, response, 3)
    solve(m)
    assert pyo.value(m.objective) == pytest.approx(best_subset(features, response, 3), rel=1e-6)


def test_more_places_than_rows_fit_exactly():
    features, response = samples(5, 40)
    m = regression(features, response, 8)
    solve(m)
    assert pyo.value(m.objective) < 1e-18
    assert len(support(m)) <= 8


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize(("kappa", "expected"), [(0, [0, 0, 0]), (3, [1, 2, 3]), (7, [1, 2, 3])])
def test_extreme_kappas(preset, kappa, expected):
    m, x = model(3, kappa)
    m.objective = pyo.Objective(expr=sum((v - i - 1) ** 2 for i, v in enumerate(x)))
    solve(m, preset=preset)
    assert [v.value for v in x] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_an_empty_limit_and_variables_that_only_a_limit_holds(preset):
    m, x = model(3, 1)
    m.free = pyo.Var()
    m.empty = CardinalityConstraint([], 0)
    m.objective = pyo.Objective(expr=(m.free - 2) ** 2 + (x[0] - 1) ** 2)
    solve(m, preset=preset)
    assert [v.value for v in (m.free, *x)] == pytest.approx([2, 1, 0, 0])


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_a_model_with_nothing_left_to_choose(preset):
    m, _ = model(2, 2, start=1.5)
    m.x.fix()
    m.objective = pyo.Objective(expr=m.x[0] ** 2)
    assert solve(m, preset=preset).problem.upper_bound == 2.25
    m.limit.deactivate()
    assert solve(m, preset=preset).problem.upper_bound == 2.25


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize("size", [6, 40])
def test_a_symmetric_start(size, preset):
    m, x = model(size, 3, (0, 1), start=1 / size)
    m.objective = pyo.Objective(expr=sum(v**2 for v in x))
    m.budget = pyo.Constraint(expr=sum(x) == 1)
    solve(m, preset=preset)
    assert pyo.value(m.objective) == pytest.approx(1 / 3)


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize("size", [5, *slow(40)])
@pytest.mark.parametrize("shape", ["sqrt", "entropy", "mixing", "power", "log", "ratio"])
def test_derivatives_that_are_not_finite_at_zero(shape, size, preset):
    weights = np.linspace(1, 2, size)
    top = weights[-3:]
    m, x = model(size, 3, (0, None), start=0.0)
    m.budget = pyo.Constraint(expr=sum(x) == 1)
    terms = list(zip(weights, x, strict=True))
    gain, optimum = {
        "sqrt": (sum(w * pyo.sqrt(v) for w, v in terms), np.linalg.norm(top)),
        "entropy": (sum(w * v - v * pyo.log(v) for w, v in terms), np.log(np.exp(top).sum())),
        "mixing": (sum(v * (w - pyo.log(v / sum(x))) for w, v in terms), np.log(np.exp(top).sum())),
        "power": (-sum(v**1.5 / w for w, v in terms), -1 / np.linalg.norm(top)),
        "log": (pyo.log(sum(w * v - v**2 / 100 for w, v in terms)), math.log(1.99)),
        "ratio": (
            sum(w * v for w, v in terms) / pyo.sqrt(sum(v**2 for v in x)),
            np.linalg.norm(top),
        ),
    }[shape]
    m.objective = pyo.Objective(expr=gain, sense=pyo.maximize)
    found = solve(m, preset=preset).problem.lower_bound
    assert len(support(m)) <= 3
    assert found <= optimum + 1e-9
    assert preset == "paper" or found == pytest.approx(optimum, rel=1e-7)


@pytest.mark.parametrize("size", [5, *slow(40)])
def test_a_concave_cost_ends_at_exact_zeros(size):
    m, x = model(size, 3, (0, 0.6))
    m.objective = pyo.Objective(expr=sum((1 + i / 10) * pyo.sqrt(v) for i, v in enumerate(x)))
    m.demand = pyo.Constraint(expr=sum(x) >= 1)
    solve(m, starts=2)
    assert support(m) == [0, 1]
    assert [x[0].value, x[1].value] == pytest.approx([0.6, 0.4])


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize("nonlinear", [False, True])
def test_redundant_equalities(nonlinear, preset):
    m, x = model(5, 2)
    loss = pyo.cosh if nonlinear else lambda e: 1 + e**2
    m.objective = pyo.Objective(
        expr=sum(loss(v - t) for v, t in zip(x, [3, 0, 0, 0, 2], strict=True))
    )
    m.rows = pyo.Constraint([1, 2, -3, 0.1], rule=lambda _, factor: factor * sum(x) == factor * 4)
    solve(m, preset=preset)
    assert [v.value for v in x] == pytest.approx([2.5, 0, 0, 0, 1.5])


@pytest.mark.parametrize("size", [7, 40])
def test_supports_that_leave_no_freedom(size):
    rng = np.random.default_rng(1)
    rows, sides = rng.normal(size=(3, size)), rng.normal(size=3)
    m, x = model(size, 3)
    m.objective = pyo.Objective(expr=sum(v**2 for v in x))
    m.rows = pyo.Constraint(range(3), rule=lambda _, i: rows[i] @ x == sides[i])
    solve(m)
    choices = map(list, itertools.combinations(range(size), 3))
    best = min(np.sum(np.linalg.solve(rows[:, columns], sides) ** 2) for columns in choices)
    assert pyo.value(m.objective) == pytest.approx(best)


def test_sparse_recovery_repairs_infeasible_supports():
    rng = np.random.default_rng(0)
    rows, planted = rng.normal(size=(14, 50)), np.zeros(50)
    planted[[3, 17, 30, 41]] = [1, -2, 0.5, 1.5]
    m, x = model(50, 4)
    m.objective = pyo.Objective(expr=0)
    m.rows = pyo.Constraint(range(14), rule=lambda _, i: rows[i] @ x == rows[i] @ planted)
    solve(m)
    assert [v.value for v in x] == pytest.approx(planted)


@pytest.mark.parametrize("nonlinear", [False, *slow(True)])
def test_a_chain_of_ten_thousand_expressions(nonlinear):
    m, x = model(4, 1, (-1, 1))
    m.link = pyo.Expression(range(10_001))
    m.link[0] = 0
    for i in range(10_000):
        step = (x[i % 4] - i % 4 / 4) ** 2 / 2500
        m.link[i + 1] = pyo.log(pyo.exp(m.link[i])) + step if nonlinear else m.link[i] + step
    m.objective = pyo.Objective(expr=m.link[10_000])
    solve(m)
    assert [v.value for v in x] == pytest.approx([0, 0, 0, 0.75])


def test_a_saddle_at_the_start_is_left():
    m, x = model(30, 2, (-1, 1), start=0.0)
    m.objective = pyo.Objective(expr=sum(v**2 for v in x) - 3 * x[4] * x[5])
    solve(m)
    assert pyo.value(m.objective) == pytest.approx(-1)


@pytest.mark.parametrize("size", [8, 26])
def test_sparse_principal_component(size):
    features, _ = samples(30, size, seed=4)
    covariance = np.cov(features.T)
    m, x = model(size, 3)
    m.objective = pyo.Objective(expr=(covariance @ x) @ x, sense=pyo.maximize)
    m.unit = pyo.Constraint(expr=sum(v**2 for v in x) == 1)
    solve(m)
    choices = itertools.combinations(range(size), 3)
    best = max(np.linalg.eigvalsh(covariance[np.ix_(c, c)])[-1] for c in choices)
    assert pyo.value(m.objective) == pytest.approx(best)


@pytest.mark.parametrize("form", ["defined", "epigraph", "bounded epigraph", "cone", "norm"])
def test_equivalent_forms_reach_the_same_support(form):
    features, response = samples(12, 32, seed=2)
    m, x = model(32, 3)
    m.error = pyo.Var(range(12))
    m.fit = pyo.Constraint(range(12), rule=lambda m, i: m.error[i] == features[i] @ x - response[i])
    squares = sum(error**2 for error in m.error.values())
    m.level = pyo.Var(bounds=(None if form == "epigraph" else 0, None))
    if form in ("defined", "norm"):
        m.objective = pyo.Objective(expr=squares if form == "defined" else pyo.sqrt(squares))
    else:
        m.objective = pyo.Objective(expr=m.level)
        m.bound = pyo.Constraint(expr=squares <= (m.level**2 if form == "cone" else m.level))
    solve(m)
    assert pyo.value(squares) == pytest.approx(best_subset(features, response, 3))


def test_logistic_regression_agrees_with_scipy():
    features, response = samples(60, 18, seed=5)
    signed = np.sign(response)[:, None] * features
    m, x = model(18, 3)
    losses = sum(pyo.log(1 + pyo.exp(-(row @ x))) for row in signed)
    m.objective = pyo.Objective(expr=losses + 0.1 * sum(v**2 for v in x))
    solve(m)

    def fit(columns):
        rows = signed[:, columns]

        def loss(w):
            return np.logaddexp(0, -rows @ w).sum() + 0.1 * w @ w, 0.2 * w - rows.T @ (
                1 / (1 + np.exp(rows @ w))
            )

        return minimize(loss, np.zeros(3), jac=True).fun

    best = min(map(fit, map(list, itertools.combinations(range(18), 3))))
    assert pyo.value(m.objective) == pytest.approx(best)


def test_one_per_row_and_per_column_is_an_assignment():
    targets = np.random.default_rng(0).uniform(0.1, 1, (8, 8))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(8), range(8))
    m.objective = pyo.Objective(expr=sum((m.x[i] - targets[i]) ** 2 for i in m.x))
    m.rows = CardinalityConstraint(range(8), rule=lambda m, i: (m.x[i, :], 1))
    m.columns = CardinalityConstraint(range(8), rule=lambda m, j: (m.x[:, j], 1))
    solve(m)
    assert support(m) == list(zip(*linear_sum_assignment(targets**2, maximize=True), strict=True))


def test_abs_is_solved_without_a_warning(caplog):
    m, x = model(4, 2)
    m.objective = pyo.Objective(expr=sum((v - i) ** 2 + abs(v) for i, v in enumerate(x)))
    solve(m)
    assert [v.value for v in x] == pytest.approx([0, 0, 1.5, 2.5])
    assert not caplog.text


@pytest.mark.parametrize("preset", ["default", *slow("paper")])
@pytest.mark.parametrize("size", [3, 40])
@pytest.mark.parametrize("shape", ["linear", "flat", "valley", "concave", "cubic"])
def test_unbounded_models(shape, size, preset):
    m, x = model(size, 2)
    rest = sum(v**2 for v in x[1:])
    loss = {
        "linear": -sum(x),
        "flat": rest - x[0],
        "valley": (x[0] + x[1]) ** 2 + sum(v**2 for v in x[2:]) - 2 * x[1] - x[0],
        "concave": rest - x[0] ** 2 - x[0],
        "cubic": rest - x[0] ** 3 - x[0],
    }
    m.objective = pyo.Objective(expr=loss[shape])
    results = pyo.SolverFactory("cc_salm").solve(m, preset=preset)
    assert results.solver.termination_condition == pyo.TerminationCondition.unbounded
    assert all(v.value is None for v in x)


@pytest.mark.parametrize("size", [3, 40])
@pytest.mark.parametrize("slope", [1, 1e-3])
def test_an_endless_valley_that_is_not_quadratic_is_never_called_optimal(size, slope):
    m, x = model(size, 2)
    rest = sum(pyo.cosh(v) for v in x[2:])
    m.objective = pyo.Objective(expr=(x[0] + 3 * x[1]) ** 2 + rest - slope * x[1])
    results = pyo.SolverFactory("cc_salm").solve(m, starts=1)
    assert results.solver.termination_condition in ("unbounded", "feasible")
    assert results.problem.lower_bound == -math.inf


def test_a_limit_can_bound_what_would_be_unbounded_without_it():
    m, x = model(2, 1)
    m.objective = pyo.Objective(expr=(x[0] - x[1]) ** 2 - 2 * x[0] - 4 * x[1])
    solve(m)
    assert [v.value for v in x] == pytest.approx([0, 2])


@pytest.mark.parametrize("cash", [0, 1e-16, 1e-9, 1e-5])
@pytest.mark.parametrize("cap", [1, None])
def test_a_budget_that_is_all_but_met_says_nothing_of_the_size_of_trades(cash, cap):
    rng = np.random.default_rng(0)
    held, targets = rng.dirichlet(np.ones(30)), rng.dirichlet(np.ones(30))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(30), bounds=(None if cap is None else -1, cap))
    trades = [m.x[i] - held[i] for i in m.x]
    m.objective = pyo.Objective(expr=sum((m.x[i] - targets[i]) ** 2 for i in m.x))
    m.budget = pyo.Constraint(expr=sum(trades) == cash)
    m.limit = CardinalityConstraint(trades, 4)
    solve(m)
    gaps = np.array(list(itertools.combinations(targets - held, 4)))
    closed = (gaps**2).sum(axis=1) - (gaps.sum(axis=1) - cash) ** 2 / 4
    assert pyo.value(m.objective) == pytest.approx(np.sum((targets - held) ** 2) - closed.max())
    assert sum(m.x[i].value == held[i] for i in m.x) == 26


@pytest.mark.parametrize("radius", [1e-7, 1, 1e7])
@pytest.mark.parametrize("bound", [None, 1e9])
def test_a_size_that_only_a_nonlinear_row_reveals(radius, bound):
    m, x = model(30, 2, (0, bound))
    m.objective = pyo.Objective(expr=sum(i * v for i, v in enumerate(x)), sense=pyo.maximize)
    m.ball = pyo.Constraint(expr=sum(v**2 for v in x) <= radius**2)
    solve(m)
    assert pyo.value(m.objective) / radius == pytest.approx(math.hypot(28, 29))


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_rounding_in_constraints_on_fixed_variables(preset):
    m, x = model(3, 1)
    m.objective = pyo.Objective(expr=sum((v - i) ** 2 for i, v in enumerate(x)))
    m.given = pyo.Var(range(4), initialize=dict(enumerate([0.1, 0.2, 0.3, 0.3333333333])))
    m.given.fix()
    m.balance = pyo.Constraint(expr=m.given[0] + m.given[1] == m.given[2])
    m.third = pyo.Constraint(expr=3 * m.given[3] == 1)
    solve(m, preset=preset)
    assert [v.value for v in x] == pytest.approx([0, 0, 2])
