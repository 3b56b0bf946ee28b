"""Merging copies keeps every point, and gives each equality its dual."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.calculus.derivatives import differentiate
from scipy.optimize import lsq_linear

from pyomo_cc import CardinalityConstraint, solve_path
from pyomo_cc.numerics.tolerances import FEASIBILITY
from pyomo_cc.presolve.copies import merge_copies
from pyomo_cc.presolve.presolved import PresolvedProblem
from pyomo_cc.problem.feasibility import is_feasible
from pyomo_cc.translate.model import translate

SIZE, EXPERIMENTS = 6, 3


def experiments(seed, kappas=(2, 2, 3), magnitude=0.0):
    """Return a fit whose experiments each have a copy, in their own units, and its plain data."""
    rng = np.random.default_rng(seed)
    features, y = rng.normal(size=(EXPERIMENTS, 5, SIZE)), rng.normal(size=(EXPERIMENTS, 5))
    units = rng.choice([1.0, -3.0, 1e4], (EXPERIMENTS, SIZE))
    caps = rng.uniform(0.2, 1.0, (EXPERIMENTS, SIZE))
    m = pyo.ConcreteModel()
    m.theta, m.e, loss = pyo.Var(range(SIZE)), pyo.Block(range(EXPERIMENTS)), 0
    for e, block in m.e.items():
        ends = np.sort([-units[e], units[e] * caps[e]], axis=0)
        block.k = pyo.Var(range(SIZE), bounds=dict(enumerate(map(tuple, ends.T))))
        block.tie = pyo.Constraint(pyo.Any)
        for j in range(SIZE):
            block.tie[j] = block.k[j] == units[e, j] * m.theta[j]
        least = dict(enumerate(magnitude * np.abs(units[e]))) if magnitude else None
        block.few = CardinalityConstraint(block.k, kappas[e], min_magnitude=least)
        loss += sum(((features[e] / units[e]) @ list(block.k.values()) - y[e]) ** 2)
    m.loss = pyo.Objective(expr=loss)
    return m, features.reshape(-1, SIZE), y.ravel(), caps.min(axis=0)


def fits(features, y, caps, kappa):
    subsets = map(list, itertools.combinations(range(SIZE), kappa))
    return sorted(2 * lsq_linear(features[:, s], y, (-1, caps[s]), "bvls").cost for s in subsets)


@pytest.mark.parametrize("seed", range(6))
def test_a_point_is_feasible_exactly_if_its_image_is(seed):
    before = translate(experiments(seed, magnitude=0.1 * (seed % 2))[0]).problem
    reduction, rng, verdicts = merge_copies(before, FEASIBILITY), np.random.default_rng(seed), []
    after = reduction.problem
    assert after.size == SIZE
    for _ in range(60):
        image = rng.uniform(1.2 * after.lower, 1.2 * after.upper) * (rng.random(SIZE) < 0.35)
        x = reduction.restore(image)
        verdicts.append(is_feasible(before, x, 1e-12))
        assert is_feasible(after, image, 1e-12) == verdicts[-1]
        assert after.functions.at(image).values[0] == pytest.approx(
            before.functions.at(x).values[0]
        )
    assert 0 < sum(verdicts) < len(verdicts)


@pytest.mark.parametrize("seed", range(4))
def test_the_answer_and_the_duals_are_those_of_one_limit(seed):
    m, *data = experiments(seed)
    problem = translate(m).problem
    assert (
        len(PresolvedProblem.of(problem, np.zeros(problem.size), simplify=True).problem.limits) == 1
    )
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert pyo.SolverFactory("cc_salm").solve(m).solver.is_proven
    assert m.loss() == pytest.approx(fits(*data, 2)[0])
    for j, theta in m.theta.items():
        # The parent is free and has no cost, so the duals of its ties must balance.
        ties = [block.tie[j] for block in m.e.values()]
        pulls = [m.dual[tie] * differentiate(tie.body, wrt=theta) for tie in ties]
        assert sum(pulls) == pytest.approx(0, abs=1e-7)
    assert any(abs(dual) > 1e-6 for dual in m.dual.values())


def test_a_path_over_one_copy_is_capped_by_the_others():
    m, *data = experiments(0, kappas=(3, 1, 4))
    path = solve_path(m, m.e[1].few, range(1, 6))
    assert [item.objective for item in path] == pytest.approx(
        [fits(*data, min(kappa, 3))[0] for kappa in range(1, 6)]
    )


def test_two_entries_of_one_limit_still_count_twice():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 1))
    m.same, m.few = pyo.Constraint(expr=m.x[0] == m.x[1]), CardinalityConstraint(m.x, 2)
    m.gain = pyo.Objective(expr=m.x[0] + m.x[1] + 1.5 * m.x[2], sense=pyo.maximize)
    pyo.SolverFactory("cc_salm").solve(m)
    assert m.gain() == pytest.approx(2)
