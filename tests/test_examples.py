"""Each example runs in a temporary directory, and is judged by a route that avoids cc_salm."""

import importlib
import math
from functools import partial
from itertools import combinations
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pyscipopt
import pytest
from matplotlib.image import imread
from pytest import approx
from scipy.optimize import Bounds, LinearConstraint, fsolve, milp, minimize
from scipy.special import expit
from sklearn.datasets import load_breast_cancer, load_diabetes, load_wine

from benchmarks import changes
from tests.discrete import books
from tests.relaxations.test_eigenvalues import largest_eigenvalues

EXAMPLES = Path(__file__).parent.parent / "examples"


@pytest.fixture(autouse=True)
def run_elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLES)


@pytest.fixture
def example(request):
    """The module that the test is named after."""
    return importlib.import_module(request.node.name.removeprefix("test_"))


@pytest.fixture
def market():
    return importlib.import_module("market")


def values(variable):
    return np.array([x.value for x in variable.values()])


def supports(size, count):
    return np.array(list(combinations(range(size), count)))


def solve_each(matrices, vectors):
    return np.linalg.solve(matrices, vectors[..., None])[..., 0]


def submatrices(matrix, chosen):
    return matrix[chosen[:, :, None], chosen[:, None, :]]


def assert_feasible(m):
    for row in m.component_data_objects(pyo.Constraint, active=True):
        assert row.slack() >= -1e-6, row.name
    for x in m.component_data_objects(pyo.Var):
        assert (x.lb is None or x.lb <= x.value) and (x.ub is None or x.value <= x.ub), x.name


def assert_drawn(picture):
    pixels = imread(picture)
    assert (pixels[..., 0] != pixels[..., 2]).any(), "nothing is drawn in colour"


def best_subset(kappa):
    """The least mean squared error on the diabetes data, and its features."""
    data = load_diabetes(scaled=False)
    a, b = data.data - data.data.mean(axis=0), data.target - data.target.mean()
    error, chosen = min(
        (np.linalg.lstsq(a[:, s], b, rcond=None)[1][0], s.tolist()) for s in supports(10, kappa)
    )
    return error / len(b), [data.feature_names[i] for i in chosen]


def least_variance(mean, covariance, target, cap, buy_in=0, limits=()):
    """By SCIP. ``limits`` holds pairs of some stocks and how many of them may be held."""
    scip = pyscipopt.Model()
    scip.hideOutput()
    scip.setHeuristics(pyscipopt.SCIP_PARAMSETTING.OFF)
    scip.setSeparating(pyscipopt.SCIP_PARAMSETTING.OFF)
    # In percent, since SCIP's tolerances are absolute.
    x = {i: scip.addVar() for i in mean.index}
    held = {i: scip.addVar(vtype="B") for i in x}
    for i in x:
        scip.addCons(x[i] <= 100 * cap * held[i])
        scip.addCons(x[i] >= 100 * buy_in * held[i])
    for stocks, most in limits:
        scip.addCons(sum(held[i] for i in stocks) <= most)
    scip.addCons(sum(x.values()) == 100)
    scip.addCons(sum(mean[i] * x[i] for i in x) >= 100 * target)
    squares = []
    for column in np.linalg.cholesky(covariance).T:
        exposure = scip.addVar(lb=None)
        squares.append(scip.addVar(obj=1))
        scip.addCons(exposure == sum(c * x[i] for c, i in zip(column, x, strict=True)))
        scip.addCons(exposure**2 <= squares[-1])
    scip.optimize()
    assert scip.getStatus() == "optimal"
    return scip.getObjVal() / 1e4


def least_cvar(market):
    """By SciPy's MILP solver, over the weights, their binaries, the excesses and the VaR."""
    cvar = importlib.import_module("cvar")
    returns = market.weekly_returns(cvar.WEEKS).to_numpy()
    weeks, n = returns.shape
    x, held, excess, at_risk = np.split(np.eye(2 * n + weeks + 1), [n, 2 * n, 2 * n + weeks])
    result = milp(
        100 * (at_risk[0] + excess.mean(axis=0) / cvar.TAIL),
        constraints=[
            LinearConstraint(returns @ x + excess + at_risk, lb=0),
            LinearConstraint(x.sum(axis=0), 1, 1),
            LinearConstraint(returns.mean(axis=0) @ x, lb=cvar.WEEKLY_TARGET),
            LinearConstraint(x - held, ub=0),
            LinearConstraint(held.sum(axis=0), ub=cvar.HOLDINGS),
        ],
        integrality=held.sum(axis=0),
        bounds=Bounds(-at_risk[0], 1),
        options={"mip_rel_gap": 0},
    )
    assert result.success
    return result.fun / 100


def test_every_example_has_a_test():
    examples = [file.stem for file in EXAMPLES.glob("*.py")]
    assert examples
    assert not [name for name in examples if f"test_{name}" not in globals()]


def test_market(example):
    returns = example.weekly_returns()
    assert returns.equals(example.weekly_returns())
    assert list(returns) == example.STOCKS
    mean, covariance = example.annual_moments()
    assert mean.between(0.02, 0.25).all()
    assert np.linalg.eigvalsh(covariance).min() > 0


def test_sensor_placement(example):
    m = example.main()
    samples = list(m.take)
    terms, chosen = np.array([example.information(*s) for s in samples]), supports(len(samples), 4)
    chosen = chosen[(np.diff(chosen // len(example.HOURS)) > 0).sum(axis=1) < example.SENSORS]
    a, b, c = (terms[:, i, j][chosen].sum(axis=1) for i, j in ((0, 0), (0, 1), (1, 1)))
    assert m.information() == approx(np.log((a * c - b * b).max()))
    assert_drawn(example.PICTURE)


def test_best_subset(example, capsys):
    m = example.main()
    error, features = best_subset(5)
    assert m.mse() == approx(error, rel=1e-9)
    assert [name for name in m.beta if m.beta[name].value != 0] == features
    assert capsys.readouterr().out.splitlines() == [
        f"Support: {', '.join(features)}",
        f"Objective: {error:.2f} (mean squared error)",
        "Stationarity: CC-S",
    ]


def test_best_subset_path(example):
    m, path = example.main()
    errors, features = zip(*map(best_subset, range(1, 11)), strict=True)
    assert [item.objective for item in path] == approx(errors, rel=1e-9)
    assert tuple([beta.index() for beta in item.support] for item in path) == features
    patients = len(load_diabetes().target)
    bic = patients * np.log(errors) + np.arange(1, 11) * np.log(patients)
    assert m.mse() == approx(errors[bic.argmin()], rel=1e-9)
    assert_drawn(example.PICTURE)


def test_sparse_logistic(example):
    m = example.main()

    # Newton's method on every support at once, with the intercept as the last column.
    data = load_breast_cancer()
    features = (data.data - data.data.mean(axis=0)) / data.data.std(axis=0)
    signed = np.c_[features, np.ones(len(features))].T * (2 * data.target - 1)
    chosen = supports(30, example.FEATURES)
    a = signed[np.c_[chosen, np.full(len(chosen), 30)]]
    ridge = example.RIDGE * np.r_[np.ones(example.FEATURES), 0]
    beta = np.zeros(a.shape[:2])
    for _ in range(10):
        margins = beta[:, None] @ a
        wrong = expit(-margins)
        gradient = 2 * ridge * beta - (a @ wrong.transpose(0, 2, 1))[..., 0] / len(features)
        hessian = (a * (wrong * (1 - wrong))) @ a.transpose(0, 2, 1) / len(features)
        beta -= solve_each(hessian + np.diag(2 * ridge), gradient)
    assert np.abs(gradient).max() < 1e-7
    losses = np.logaddexp(0, -beta[:, None] @ a).mean(axis=(1, 2)) + beta**2 @ ridge

    assert m.loss() == approx(losses.min(), rel=1e-7)
    assert np.flatnonzero(values(m.beta)).tolist() == chosen[losses.argmin()].tolist()


def test_portfolio_frontier(example, market):
    limited, unlimited = example.main()
    limits = [(stocks, example.PER_SECTOR) for stocks in market.SECTORS.values()]
    limits.append((market.STOCKS, example.HOLDINGS))
    moments = market.annual_moments()
    for volatilities, rules in ((limited, (example.BUY_IN, limits)), (unlimited, ())):
        best = [least_variance(*moments, gain, example.CAP, *rules) for gain in example.TARGETS]
        assert np.square(volatilities) == approx(best, rel=1e-5)
    assert_drawn(example.PICTURE)


def test_rebalancing(example, market):
    m = example.main()
    held = example.drifted_weights().to_numpy()
    covariance = market.annual_moments()[1].to_numpy()

    # Without the bounds, each set of trades is a linear system, and the best is a lower bound.
    active = held - 1 / len(held)
    chosen = supports(len(held), example.TRADES)
    slopes, curvatures = (covariance @ active)[chosen], submatrices(covariance, chosen)
    free, cash = solve_each(curvatures, slopes), solve_each(curvatures, np.ones(chosen.shape))
    trades = cash * (free.sum(axis=1) / cash.sum(axis=1))[:, None] - free
    variances = active @ covariance @ active + (slopes * trades).sum(axis=1)

    assert_feasible(m)
    assert m.tracking() == approx(variances.min(), rel=1e-6)
    traded = np.flatnonzero(np.abs(values(m.x) - held) > 1e-15)
    assert traded.tolist() == chosen[variances.argmin()].tolist()


def test_long_short(example, market):
    m = example.main()
    mean, covariance = (moment.to_numpy() for moment in market.annual_moments())
    book = books.Book(
        example.RISK_AVERSION * covariance,
        mean,
        100 * example.PRICES / example.CAPITAL,
        np.array(list(example.HELD.values())),
        example.FEE / example.CAPITAL,
        *(example.SPREAD, example.MOST_TURNOVER, example.MOST_GROSS, example.MOST_NET),
        *(example.MOST_SHORTS, example.MOST_LOTS),
    )
    assert_feasible(m)
    assert m.utility() == approx(-example.CAPITAL * books.least_cost(book), rel=1e-6)
    assert m.trades.value == np.count_nonzero(values(m.lots) - book.held)
    assert not (values(m.lots) % 1).any() and (values(m.lots) < 0).sum() <= example.MOST_SHORTS


def test_max_sharpe(example, market):
    m = example.main()
    mean, covariance = (moment.to_numpy() for moment in market.annual_moments())

    # On its own support, the optimum is the tangency portfolio.
    squares = []
    for count in range(1, example.HOLDINGS + 1):
        chosen = supports(len(mean), count)
        excess = mean[chosen] - example.RISK_FREE
        weights = solve_each(submatrices(covariance, chosen), excess)
        squares.extend((weights * excess).sum(axis=1)[(weights > 0).all(axis=1)])

    assert_feasible(m)
    assert np.count_nonzero(values(m.x)) <= example.HOLDINGS
    assert m.sharpe() == approx(math.sqrt(max(squares)), rel=1e-6)


def test_cvar(example, market):
    m = example.main()
    assert_feasible(m)
    assert np.count_nonzero(values(m.x)) <= example.HOLDINGS
    losses = np.sort(-market.weekly_returns(example.WEEKS).to_numpy() @ values(m.x))
    assert m.cvar() == approx(losses[-round(example.TAIL * example.WEEKS) :].mean(), rel=1e-6)
    assert m.cvar() == approx(least_cvar(market), rel=1e-6)


def test_solve_then_prove(example, market):
    local, bound = example.main()
    assert [local, bound] == approx([least_cvar(market)] * 2, rel=2e-6)


def test_blend(example):
    m = example.main()

    def cheapest(streams):
        cost, octane, pressure, density, sulphur, aromatics, olefins, most = streams.T

        def slacks(x):
            vapour = (x @ pressure**1.25) ** 0.8
            return [
                0.35 - x @ aromatics,
                0.18 - x @ olefins,
                (x @ octane - 12 * (x @ aromatics) * (x @ olefins)) / 95 - 1,
                vapour / 45 - 1,
                1 - vapour / 60,
                1 - np.average(sulphur, weights=x * density) / 10,
            ]

        rows = [{"type": "ineq", "fun": slacks}, {"type": "eq", "fun": lambda x: x.sum() - 1}]
        bounds = Bounds(example.SMALLEST_SHARE, most)
        result = minimize(
            cost.dot, most / most.sum(), bounds=bounds, constraints=rows, options={"ftol": 1e-10}
        )
        return result.fun if result.success else math.inf

    table = example.STREAMS.to_numpy(dtype=float)
    blends = (table[s] for count in range(example.TANKS) for s in supports(len(table), count + 1))
    best = min(cheapest(streams) for streams in blends if streams[:, -1].sum() >= 1)

    assert_feasible(m)
    used = values(m.share)[values(m.share) != 0]
    assert len(used) <= example.TANKS and used.min() >= example.SMALLEST_SHARE
    assert m.cost() == approx(best, rel=1e-6)


def test_paper_examples(example, capsys):
    (first, _), (second, _), (disc, path) = example.main()
    assert values(first.x) == approx([1, 1, 0], abs=1e-6)
    assert sorted(values(second.x)) == approx([0, 1], abs=1e-6)
    assert values(disc.x) == approx([0.5, 0], abs=1e-4)
    assert all(-1.1 < x1 < 1.8 and -0.8 < x2 < 2.1 for x1, x2 in path), "it leaves the frame"
    printed = capsys.readouterr().out
    for known in (
        "(1, 1, 0): CC-M, local minimiser: True",
        "(0.3, 1, 0): CC-AM, local minimiser: False",
        "(0, 0): CC-M, local minimiser: False",
        "(0.5, 0): CC-PAM, local minimiser: True",
        "(0, 0.134): CC-M, local minimiser: True",
        "(0, 1): not stationary, local minimiser: False",
    ):
        assert known in printed
    assert_drawn(example.PICTURE)


def test_reactor_control(example):
    m = example.main()
    assert_feasible(m)
    assert_drawn("reactor_control.png")
    step, levels = example.HORIZON / example.STEPS, values(m.coolant)
    moved = np.flatnonzero(np.diff(levels))
    assert len(moved) == example.MOVES

    def error(coolant):
        """By a simulation of the same implicit Euler steps."""
        states = [np.array(example.START)]
        for u in coolant[1:]:
            rate = partial(example.rates, coolant=u, exp=np.exp)
            states.append(
                fsolve(lambda x, f=rate: x - states[-1] - step * np.array(f(*x)), states[-1])
            )
        return sum((state[0] - example.SET_POINT) ** 2 for state in states)

    assert m.error() == approx(error(levels), rel=1e-6)
    # No move is better made a step earlier or later.
    for at in moved[moved > 0]:
        earlier, later = levels.copy(), levels.copy()
        earlier[at], later[at + 1] = levels[at + 1], levels[at]
        assert m.error() < min(error(earlier), error(later))


def test_runners_up(example):
    data = load_diabetes(scaled=False)
    a, b = data.data - data.data.mean(axis=0), data.target - data.target.mean()
    # A smaller subset is a support of its own.
    subsets = (s for size in (3, 4, 5) for s in supports(10, size))
    errors = sorted(np.linalg.lstsq(a[:, s], b, rcond=None)[1][0] / len(b) for s in subsets)
    assert example.main() == approx(errors[: example.WANTED], rel=1e-9)
    assert_drawn(example.PICTURE)


def test_impossible_mandate(example, market):
    m, conflict = example.main()
    # Each sector's floor takes a holding, and there is one sector more than there are holdings.
    assert len(market.SECTORS) == example.HOLDINGS + 1
    assert (conflict.constraints, conflict.limits) == (list(m.floor.values()), [m.holdings])
    assert f"would do is {len(market.SECTORS)}." in str(conflict)
    assert_feasible(m)


def test_wide_regression(example):
    m, path = example.main()
    features, response = example.simulate(np.random.default_rng(0))
    chosen = features[:, example.TRUE]
    beta = np.linalg.solve(chosen.T @ chosen + example.RIDGE * np.eye(5), chosen.T @ response)
    assert [b.index() for b in m.predictors.support()] == example.TRUE
    assert values(m.beta)[example.TRUE] == approx(beta)
    assert all(0.9 * item.objective <= item.bound <= item.objective for item in path)
    assert imread(example.PICTURE).std() > 0


def test_switched_system(example):
    m, h = example.main(), example.HORIZON / example.STEPS

    def implicit_euler(t, fishing, *before):
        after = before
        for _ in range(60):
            after = before + h * np.array(example.rates(*after, fishing))
        return after

    def error(*stocks):
        return sum((stock - 1) ** 2 for stock in stocks)

    least = changes.least_by_simulation(
        implicit_euler, error, example.START, example.STEPS, example.SWITCHES
    )
    assert m.error() == approx(error(*example.START) + least, rel=1e-6)
    pixels = imread("switched_system.png")
    assert (pixels[..., 0] != pixels[..., 2]).any(), "nothing is drawn in colour"


def test_principal_components(example):
    data = load_wine()
    rest = (data.data - data.data.mean(axis=0)) / data.data.std(axis=0) / np.sqrt(len(data.data))
    for path in example.main():
        best = [largest_eigenvalues(rest.T @ rest, item.kappa)[0] for item in path]
        assert [item.objective for item in path] == approx(best)
        assert all(item.is_proven for item in path)
        chosen = [list(data.feature_names).index(x.index()) for x in list(path)[3].support]
        scores = np.linalg.svd(rest[:, chosen], full_matrices=False)[0][:, :1]
        rest = rest - scores @ (scores.T @ rest)
    pixels = imread(example.PICTURE)
    assert (pixels[..., 0] != pixels[..., 2]).any()
