"""Substituting states out keeps every point, every value and every multiplier."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_cc import CardinalityConstraint
from pyomo_cc.numerics.tolerances import FEASIBILITY
from pyomo_cc.presolve.elimination import eliminate_states
from pyomo_cc.presolve.reduction import Multipliers, lagrangian_gradient
from pyomo_cc.translate.model import translate


def system(seed, radius=0.95, horizon=8, cap=3.0):
    """Return a model with three states in mixed units, and its responses to the inputs."""
    rng = np.random.default_rng(seed)
    step, push, start = rng.normal(size=(3, 3)), rng.normal(size=3), rng.uniform(-1, 1, 3)
    step *= radius / np.abs(np.linalg.eigvals(step)).max()
    units, times = 10.0 ** rng.integers(-3, 4, 3), range(horizon)
    m = pyo.ConcreteModel()
    m.u = pyo.Var(times)
    m.s = pyo.Var(times, range(3), bounds=lambda m, t, i: (None, cap and cap * units[i]))

    def law(m, t, i):
        before = [m.s[t - 1, j] / units[j] for j in range(3)] if t else start
        return m.s[t, i] / units[i] == step[i] @ before + push[i] * m.u[t]

    m.law = pyo.Constraint(times, range(3), rule=law)
    effort = 0.1 * sum(u**2 for u in m.u.values())
    m.cost = pyo.Objective(expr=sum((m.s[t, i] / units[i]) ** 2 for t, i in m.s) + effort)
    m.few = CardinalityConstraint(m.u, 2)
    powers = [np.linalg.matrix_power(step, t) for t in range(horizon + 1)]
    responses = np.vstack(
        [np.array([powers[max(t - k, 0)] @ push * (k <= t) for k in times]).T for t in times]
    )
    return m, responses, np.concatenate([powers[t + 1] @ start for t in times])


@pytest.mark.parametrize("seed", range(6))
def test_points_values_and_multipliers_map_back(seed):
    before, rng = translate(system(seed)[0]).problem, np.random.default_rng(seed)
    reduction = eliminate_states(before, FEASIBILITY)
    after = reduction.problem
    assert after.size == 8
    for inputs in rng.normal(size=(5, 8)):
        x = reduction.restore(inputs)
        there, here = before.functions.at(x), after.functions.at(inputs)
        assert before.violations(there.values) == pytest.approx(0, abs=1e-12)
        assert there.values[0] == pytest.approx(here.values[0], rel=1e-12)
        assert (x <= before.upper).all() == (not after.violations(here.values).any())
        assert reduction.image(x) == pytest.approx(inputs)
        none = Multipliers(np.zeros(after.row_count), np.zeros(8))
        slopes = lagrangian_gradient(before, x, reduction.restore_multipliers(inputs, none).rows)
        assert slopes[~before.counted] * x[~before.counted] == pytest.approx(0, abs=1e-9)
        assert slopes[before.counted] == pytest.approx(
            lagrangian_gradient(after, inputs, none.rows)
        )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("radius, horizon", [(0.95, 20), (1.3, 20), (2.0, 10)])
def test_the_proof_is_that_of_enumeration(radius, horizon, seed):
    m, responses, free = system(seed, radius, horizon, cap=None)
    matrix, target = np.vstack([responses, 0.1**0.5 * np.eye(horizon)]), np.r_[-free, [0] * horizon]
    pairs = itertools.combinations(range(horizon), 2)
    best = min(np.linalg.lstsq(matrix[:, pair], target, rcond=None)[1][0] for pair in pairs)
    results = pyo.SolverFactory("cc_salm").solve(m, rel_gap=1e-6)
    assert pyo.value(m.cost) == pytest.approx(best, rel=1e-6)
    assert best * (1 - 2e-6) <= results.problem.lower_bound <= best * (1 + 1e-9)


def test_an_unstable_chain_keeps_its_states():
    problem = translate(system(0, radius=2.0, horizon=40)[0]).problem
    assert eliminate_states(problem, FEASIBILITY) is None
