"""Models with many states and few decisions, judged by simulation, enumeration or NumPy."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize

from benchmarks.engineering import dynamics
from benchmarks.ordinary.forms import retyped
from pyomo_cc import CardinalityConstraint


def solve(m, **options):
    results = pyo.SolverFactory("cc_salm").solve(m, **options)
    assert pyo.check_optimal_termination(results), results.solver.message
    assert results.solver.stationarity == "CC-S"
    return results


def simulated_cost(forces, first, steps):
    """The implicit Euler steps of the oscillator, by fixed-point iteration."""
    step, (place, speed), cost = dynamics.HORIZON / steps, first, np.mean(forces**2)
    for force in np.repeat(forces, steps // len(forces)).tolist():
        before = place, speed
        for _ in range(6):
            place = before[0] + step * speed
            residual = speed - before[1] - step * ((1 - place**2) * speed - place + force)
            speed -= residual / (1 - step * (1 - place**2 - step * (2 * place * speed + 1)))
        place = before[0] + step * speed
        cost += step * (place**2 + speed**2)
    return cost


@pytest.mark.parametrize(("seed", "steps"), [(0, 60), (1, 120)])
def test_one_move_is_made_at_the_best_time(seed, steps, capsys):
    m = dynamics.few_moves(steps, kappa=1, periods=6, seed=seed)
    first = m.place[0].value, m.speed[0].value
    solve(m, tee=True)

    def best_with_a_move_at(period):
        def cost(levels):
            return simulated_cost(np.repeat(levels, [period, 6 - period]), first, steps)

        return minimize(cost, np.zeros(2), bounds=[(-1.5, 1.5)] * 2).fun

    assert m.objective() == pytest.approx(min(map(best_with_a_move_at, range(1, 6))), rel=1e-6)
    assert "all 5 supports" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "steps"), [(1, 60), (2, 90)])
def test_the_terms_of_the_dynamics_are_recovered(seed, steps):
    m = dynamics.identification(steps, seed=seed)
    solve(m)
    found = {c.index(): c.value for c in m.limit.support()}
    assert found == pytest.approx(dynamics.TRUE_TERMS, abs=0.02)


def with_a_log_determinant(m, information, size):
    """By a Cholesky factor, whose entries are the states."""
    cells = [(i, j) for i in range(size) for j in range(i + 1)]
    m.factor = pyo.Var(cells, initialize=lambda _, i, j: float(i == j))
    for i in range(size):
        m.factor[i, i].setlb(1e-6)
    m.product = pyo.ConstraintList()
    for i, j in cells:
        m.product.add(
            sum(m.factor[i, k] * m.factor[j, k] for k in range(j + 1)) == information(i, j)
        )
    logarithm = 2 * sum(pyo.log(m.factor[i, i]) for i in range(size))
    m.objective = pyo.Objective(expr=logarithm, sense=pyo.maximize)
    return m


@pytest.mark.parametrize(("seed", "count", "unit"), [(0, 18, 1), (3, 16, 30)])
def test_sensors_are_chosen_as_by_enumeration(seed, count, unit):
    rows, prior = unit * np.random.default_rng(seed).normal(size=(count, 4)), 1e-3 * unit**2
    m = pyo.ConcreteModel()
    m.w = pyo.Var(range(count), bounds=(0, 1), initialize=5 / count)
    m.limit = CardinalityConstraint(m.w, 5)
    weights = list(m.w.values())
    solve(
        with_a_log_determinant(
            m, lambda i, j: rows[:, i] * rows[:, j] @ weights + prior * (i == j), 4
        )
    )
    chosen = rows[list(itertools.combinations(range(count), 5))]
    best = np.linalg.slogdet(chosen.transpose(0, 2, 1) @ chosen + prior * np.eye(4))[1].max()
    assert m.objective() == pytest.approx(best)


@pytest.mark.slow
def test_the_solve_ends_at_once_if_the_limits_do_not_bind():
    # The best design for a quadratic in three parts is the simplex lattice, with two parts a run.
    first = np.random.default_rng(0).dirichlet(np.ones(3), 6)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(6), range(3), bounds=(0, 1), initialize=lambda _, r, i: first[r, i])
    m.whole = pyo.Constraint(range(6), rule=lambda m, r: sum(m.x[r, :]) == 1)
    m.limit = CardinalityConstraint(range(6), rule=lambda m, r: (m.x[r, :], 2))
    runs = [list(m.x[r, :]) for r in range(6)]
    terms = [[*run, *(a * b for a, b in itertools.combinations(run, 2))] for run in runs]
    results = solve(with_a_log_determinant(m, lambda i, j: sum(t[i] * t[j] for t in terms), 6))
    assert m.objective() == pytest.approx(3 * np.log(1 / 16))
    assert len(results.solver.history) == 1


@pytest.mark.parametrize(("seed", "size", "spikes"), [(1, 50, 3), (2, 70, 4)])
def test_a_likelihood_that_is_undefined_at_zero(seed, size, spikes):
    rng, places = np.random.default_rng(seed), np.arange(size)
    blur = np.exp(-0.5 * ((places[:, None] - places) / 2) ** 2)
    blur[blur < 1e-6] = 0
    planted = blur[:, rng.choice(size, spikes, replace=False)]
    counts = rng.poisson(planted @ rng.uniform(20, 200, spikes))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=(0, None))
    means = [sum(a * m.x[j] for j, a in enumerate(row) if a) for row in blur.tolist()]
    pairs = zip(means, counts.tolist(), strict=True)
    m.loss = pyo.Objective(expr=sum(u - (c * pyo.log(u) if c else 0) for u, c in pairs))
    m.limit = CardinalityConstraint(m.x, spikes)
    solve(m)

    def loss(heights):
        means = planted @ heights
        return means.sum() - counts[counts > 0] @ np.log(means[counts > 0])

    refitted = minimize(loss, np.full(spikes, 100.0), bounds=[(1, None)] * spikes).fun
    assert m.loss() <= refitted + 1e-6


def test_noise_that_a_variable_for_each_score_inherits_loses_no_point():
    """The inputs that stay zero are restored with dust, which passes on to their scores."""
    plain, typed = (
        retyped("predictive_control", 52, f, "objective") for f in ("matrix", "variables")
    )
    best = solve(plain, rel_gap=1e-6).problem
    assert solve(typed, rel_gap=1e-6).problem.upper_bound == pytest.approx(
        best.lower_bound, rel=1e-5
    )
