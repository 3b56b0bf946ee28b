"""A claim is about the point that is returned, and no step on the way to it loses a point."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_cc import CardinalityConstraint
from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.native import numerical_context
from pyomo_cc.presolve.presolved import PresolvedProblem
from pyomo_cc.run.run import Resources
from pyomo_cc.settings import Settings
from pyomo_cc.solve.solve import solve as solve_prepared
from pyomo_cc.translate.model import translate
from tests.claims.checks import assert_solves
from tests.marks import slow


def solve(m, **options):
    return pyo.SolverFactory("cc_salm").solve(m, **options)


def listed_values(m, results, objective):
    return [m.solutions.select(rank) or objective() for rank in range(len(results.solution))]


@pytest.mark.parametrize("gain", [1e3, 1e6, 1e9])
def test_a_far_optimum_is_not_called_unbounded(gain):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, None))
    profits = (
        gain * share * x**0.5 - x for share, x in zip((1, 0.9, 0.8), m.x.values(), strict=True)
    )
    m.profit = pyo.Objective(expr=sum(profits), sense=pyo.maximize)
    m.one = CardinalityConstraint(m.x, 1)
    assert_solves(m, gain**2 / 4)


@pytest.mark.slow
def test_without_a_ray_the_iterates_only_diverged():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(range(2), initialize=1), pyo.Var(initialize=2)
    m.on_a_curve = pyo.Constraint(expr=m.y * (1 + m.x[1] ** 2) == m.x[0] ** 1.5)
    m.gain = pyo.Objective(expr=m.x[0] + m.y, sense=pyo.maximize)
    m.one = CardinalityConstraint(m.x, 1)
    results = solve(m, starts=1)
    assert results.solver.termination_condition == "feasible"
    assert results.solver.message.startswith("The iterates diverged")


def sharpe(returns, kappa, lower, budget=1.0):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(returns)), bounds=(lower, None))
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == budget)
    risk = pyo.sqrt(sum(0.04 * x**2 for x in m.x.values()))
    m.ratio = pyo.Objective(expr=np.dot(returns, list(m.x.values())) / risk, sense=pyo.maximize)
    m.few = CardinalityConstraint(m.x, kappa)
    return m


@pytest.mark.parametrize("budget", [1.0, 1e9])
def test_a_ratio_that_no_point_attains(budget):
    m = sharpe([0.1, -0.2, -0.05], 2, None, budget)
    results = solve(m)
    assert results.solver.message.startswith("No optimum exists.") and not results.solver.is_proven
    assert m.budget() == pytest.approx(budget)
    assert m.ratio() == pytest.approx(1.5 / np.sqrt(2), rel=1e-5)
    assert results.problem.upper_bound >= 1.5 / np.sqrt(2) - 1e-9


def test_a_ratio_whose_scale_is_only_bounded_below_is_attained():
    m = sharpe([0.1, 0.05, 0.02], 2, 0)
    m.budget.set_value(sum(m.x.values()) >= 1)
    assert_solves(m, np.hypot(0.5, 0.25), proven=True)
    assert m.budget() < 100


def test_a_list_of_ratios_goes_on_below_zero():
    m = sharpe([0.08, 0.02, -0.01, -0.02], 1, 0)
    results = solve(m, num_solutions=4)
    assert listed_values(m, results, m.ratio) == pytest.approx([0.4, 0.1, -0.05, -0.1])
    assert not results.solver.is_proven
    assert solve(m, num_solutions=2).solver.is_proven


@pytest.mark.parametrize("level", [0, 1e6])
def test_the_polish_keeps_an_entry_that_is_small_beside_the_intercept(level):
    m = pyo.ConcreteModel()
    m.b, m.c = pyo.Var(range(2)), pyo.Var()
    rows = zip([[1, 1], [0, 0], [1, 0], [0, 0]], [1, 0, 0, 0], strict=True)
    m.loss = pyo.Objective(
        expr=sum((np.dot(a, list(m.b.values())) + m.c - level - y) ** 2 for a, y in rows)
    )
    m.one = CardinalityConstraint(m.b, 1)
    results = solve(m, num_solutions=5)
    assert listed_values(m, results, m.loss) == pytest.approx([0, 0.5, 0.75], abs=1e-7)


def test_terms_that_cancel_widen_no_tolerance():
    rng = np.random.default_rng(0)
    years = 1990.0 + np.arange(5)
    near = 1700 + 10 * rng.normal(size=5)
    columns = [
        1e3 * years,
        years**2 / 1e6,
        near,
        *rng.normal(size=(2, 5)),
        near / 3e-9 + rng.normal(size=5),
        rng.normal(size=5),
    ]
    features, target = np.array(columns).T, 1e6 + 3 * rng.normal(size=5)
    m = pyo.ConcreteModel()
    m.b = pyo.Var(range(7))
    b = list(m.b.values())
    m.r2 = pyo.Objective(expr=1 - sum(e**2 for e in features @ b - target) / 45, sense=pyo.maximize)
    m.few = CardinalityConstraint([b[:3], b[3:5], b[5:]], 2)
    assert solve(m).problem.upper_bound >= 1 - 3e-7  # five columns fit five rows


@pytest.mark.parametrize("count", [1, 12])
@pytest.mark.parametrize("seed", [1, 2, *slow(0, 3)])
def test_pyomo_can_evaluate_the_loss_on_classes_that_are_separable(seed, count):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(15, 5)).round(1)
    labels = 1.0 * (features[:, 0] + features[:, 1] < 0.05)
    m = pyo.ConcreteModel()
    m.b, m.c = pyo.Var(range(5)), pyo.Var()
    scores = features * [1e3, 1e-3, 1e-6, 1e-3, 1] @ list(m.b.values()) + m.c
    terms = zip(rng.choice([1.0, 2.0, 100.0], 15), labels, scores, strict=True)
    m.loss = pyo.Objective(expr=sum(w * (pyo.log(1 + pyo.exp(t)) - y * t) for w, y, t in terms))
    m.few = CardinalityConstraint(m.b, 3)
    results = solve(m, options={"num_solutions": count})
    assert results.solver.message.startswith("No optimum exists") and not results.solver.is_proven
    assert m.loss() == pytest.approx(results.problem.upper_bound, abs=1e-6)
    if count > 1:
        assert np.isfinite(listed_values(m, results, m.loss)).all()


@pytest.mark.parametrize("big_m", [1e2, 1e6, 1e9])
def test_binaries_that_rows_turn_off(big_m):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(range(3), bounds=(-3, 3)), pyo.Var(range(3), domain=pyo.Binary)
    m.link = pyo.Constraint(
        range(3), (1, -1), rule=lambda m, j, sign: sign * m.x[j] <= big_m * m.y[j]
    )
    m.barred = pyo.Constraint([1, 2], rule=lambda m, j: m.y[j] == 0)
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    squares = sum((m.x[j] - t) ** 2 for j, t in enumerate((2, -1, 0.3)))
    m.cost = pyo.Objective(expr=squares + (m.x[0] + 2 * m.x[1] + m.x[2]) ** 2 + sum(m.y.values()))
    assert_solves(m, 4.09, proven=True)


@pytest.mark.parametrize("decay, length, unit", [(0.5, 400, 1), (0.1, 800, 1), (1.0, 400, 1e9)])
def test_a_long_chain_of_states(decay, length, unit):
    times, target = [40, 133, 200, 320], 5.0 * (np.arange(length) // 5 == 40)
    m = pyo.ConcreteModel()
    m.u, m.s = pyo.Var(times, bounds=(0, 10)), pyo.Var(range(length))
    inputs = [unit * m.u[t] if t in times else 0 for t in range(length)]
    m.law = pyo.Constraint(
        range(length), rule=lambda m, t: m.s[t] == (decay * m.s[t - 1] if t else 0) + inputs[t]
    )
    misses = sum((m.s[t] / unit - target[t]) ** 2 for t in range(0, length, 4))
    m.cost = pyo.Objective(expr=misses + sum(u**2 for u in m.u.values()))
    m.one = CardinalityConstraint(m.u, 1)
    lags, seen = np.arange(0, length, 4)[:, None] - times, target[::4]
    responses = (lags >= 0) * decay ** np.maximum(lags, 0)
    assert_solves(
        m, seen @ seen - ((seen @ responses) ** 2 / (1 + (responses**2).sum(axis=0))).max()
    )


def test_the_origin_is_returned_when_there_is_no_time_for_more():
    rng = np.random.default_rng(0)
    features, target = rng.normal(size=(300, 6)), rng.normal(size=300)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(6))
    m.loss = pyo.Objective(expr=sum(abs(e) for e in features @ list(m.x.values()) - target))
    m.few = CardinalityConstraint(m.x, 2)
    prepared = PresolvedProblem.of(*with_origin(m), simplify=True)
    resources = Resources(Clock(-1.0))
    with numerical_context():
        solution = solve_prepared(prepared, Settings(), resources)
    assert solution.objective <= np.abs(target).sum() * (1 + 1e-12)


def with_origin(m):
    translation = translate(m)
    values = translation.current_values()
    return translation.problem, translation.lift(values), translation.lift(np.zeros(len(values)))


def test_many_small_limits_need_little_memory():
    targets = np.random.default_rng(0).normal(size=(600, 4))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(600), range(4))
    m.error = pyo.Objective(expr=sum((m.x[i] - targets[i]) ** 2 for i in m.x))
    m.few = CardinalityConstraint(range(600), rule=lambda m, i: ([m.x[i, j] for j in range(4)], 2))
    assert_solves(m, np.sort(targets**2)[:, :2].sum(), memory_limit=0.01)


def test_a_large_kappa_gets_no_walk_that_is_cubic_in_it():
    targets = np.random.default_rng(0).normal(size=3000)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3000))
    m.error = pyo.Objective(
        expr=sum((x - t) ** 2 for x, t in zip(m.x.values(), targets, strict=True))
    )
    m.kept = CardinalityConstraint(m.x, 1500)
    results = solve(m)
    assert m.error() == pytest.approx(np.sort(targets**2)[:1500].sum())
    assert results.solver.is_proven and results.solver.statistics.starts == 0


def test_a_slope_without_curvature_is_no_rounding_beside_a_far_optimum():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, None))
    m.gain = pyo.Objective(expr=m.x[0] + 1.5 * m.x[1] - m.x[1] ** 2 / 6e13, sense=pyo.maximize)
    m.one = CardinalityConstraint(m.x, 1)
    results = pyo.SolverFactory("cc_salm").solve(m)
    assert results.problem.upper_bound == np.inf


def test_a_ratio_that_only_approaches_its_best_value_says_so():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, None))
    gain, cost = (
        sum(a * x for a, x in zip(row, m.x.values(), strict=True))
        for row in ([5, 8, 60], [1, 1, 2])
    )
    m.yield_ = pyo.Objective(expr=gain / (1e4 + cost), sense=pyo.maximize)
    m.one = CardinalityConstraint(m.x, 1)
    results = pyo.SolverFactory("cc_salm").solve(m)
    assert m.yield_() == pytest.approx(30, rel=1e-6)
    assert not results.solver.is_proven
    assert "'x[2]'" in results.solver.message
    assert "ound the variables" in results.solver.message
