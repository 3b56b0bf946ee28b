"""Random models with every combination of features, against brute force over all boxes."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import lsq_linear

from pyomo_cc import classify
from tests.marks import slow
from tests.modeling.conftest import COMBINATIONS, SIZE, Case


def label(features):
    return "+".join(features) or "plain"


every_combination = pytest.mark.parametrize("features", COMBINATIONS, ids=label)


def solved(m):
    results = pyo.SolverFactory("cc_salm").solve(m)
    return results, [m.x[v].value for v in range(SIZE)]


def least_squares_optimum(case, matrix, target):
    best = None
    for box in case.boxes():
        lower, upper = np.array(box, dtype=float).T
        x, free = lower.copy(), lower < upper
        if free.any():
            rest = target - matrix[:, ~free] @ x[~free]
            x[free] = lsq_linear(matrix[:, free], rest, (lower[free], upper[free]), "bvls").x
        value = np.sum((matrix @ x - target) ** 2)
        best = value if best is None else min(best, value)
    return best


def check(case, m, optimum):
    results, x = solved(m)
    if optimum is None:
        assert not pyo.check_optimal_termination(results)
        return results
    pyo.assert_optimal_termination(results)
    assert pyo.value(m.cost) == pytest.approx(optimum, abs=1e-7)
    assert case.holds(x, tol=1e-12)
    assert all(case.bounds[v][0] <= x[v] <= case.bounds[v][1] or m.x[v].fixed for v in range(SIZE))
    assert results.solver.stationarity == "CC-S"
    assert classify(m).verdicts["CC-M"] is True
    return results


def with_least_squares(case, seed):
    rng = np.random.default_rng(seed)
    matrix, target = rng.normal(size=(6, SIZE)), 2 * rng.normal(size=6)
    m = case.model()
    m.budget.deactivate()
    m.cost.set_value(
        sum((row @ list(m.x.values()) - b) ** 2 for row, b in zip(matrix, target, strict=True))
    )
    return m, least_squares_optimum(case, matrix, target)


@every_combination
def test_linear_models_agree_with_enumeration_and_bigm(features, seed=1):
    case = Case(features, seed)
    m = case.model()
    results = check(case, m, case.optimum[0])
    if case.optimum[0] is None:
        assert results.solver.termination_condition == pyo.TerminationCondition.infeasible
        return
    assert results.problem.lower_bound == results.problem.upper_bound
    mip = pyo.TransformationFactory("cc.bigm").create_using(m)
    pyo.SolverFactory("highs").solve(mip, options={"mip_rel_gap": 0})
    assert pyo.value(mip.cost) == pytest.approx(pyo.value(m.cost), abs=1e-5)


@pytest.mark.parametrize(
    "features", [*COMBINATIONS[::3], *slow(*COMBINATIONS[1::3], *COMBINATIONS[2::3])], ids=label
)
def test_the_search_alone_agrees_with_enumeration(features, switch_off, seed=2):
    # Any of these stages would solve so small a model without the search.
    switch_off("root", "first tree", "last tree", "enumeration")
    case = next(case for s in itertools.count(seed) if (case := Case(features, s)).boxes())
    check(case, *with_least_squares(case, seed))
