"""Batched fits ignore constraints. Without any search, they must still lose no support."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize

from pyomo_cc import CardinalityConstraint
from pyomo_cc.problem.indicators import Indicators
from pyomo_cc.relaxations.subsets.relaxation import is_subset_selection
from pyomo_cc.translate.model import translate
from tests.marks import slow
from tests.modeling.conftest import COMBINATIONS, Case
from tests.relaxations.fitting import design
from tests.search.test_against_enumeration import with_least_squares

pytestmark = pytest.mark.usefixtures("subsets_alone")


def assert_proven_by_fits(m, objective, best):
    results = pyo.SolverFactory("cc_salm").solve(m, rel_gap=0)
    assert results.solver.is_proven
    assert pyo.value(objective) == pytest.approx(best, rel=1e-6, abs=1e-8)


def least_on(support, features, y, rows, lower, upper):
    """Solve the fit on one support by SLSQP, and return infinity if it is infeasible."""
    columns = list(support)
    a, part = features[:, columns], rows[:, columns]
    equal = lower == upper
    constraints = [{"type": "ineq", "fun": lambda b: (upper - part @ b)[~equal]}]
    constraints += [{"type": "eq", "fun": lambda b: (part @ b - upper)[equal]}] * bool(equal.any())
    found = minimize(
        lambda b: ((a @ b - y) ** 2).mean(),
        np.zeros(len(columns)),
        method="SLSQP",
        bounds=[(-0.2, 1.0)] * len(columns),
        constraints=constraints,
        options={"ftol": 1e-13, "maxiter": 300},
    )
    values = part @ found.x
    holds = (values <= upper + 1e-7).all() and (values >= lower - 1e-7).all()
    return found.fun * len(y) if holds else np.inf


@pytest.mark.parametrize("seed", [0, 1, *slow(2, 3)])
@pytest.mark.parametrize("kind", ["inequalities", "equality", "several limits", "price in a row"])
def test_rows_bounds_and_several_limits(kind, seed):
    rng, size = np.random.default_rng(seed), 8
    features = design(rng, 20, size)
    y = features @ rng.uniform(0, 0.6, size) + 0.3 * rng.normal(size=20)
    rows, lower, upper = rng.uniform(0, 1, (3, size)), np.full(3, -np.inf), rng.uniform(0.4, 1, 3)
    if kind == "equality":
        rows[0], lower[0], upper[0] = 1.0, 0.6, 0.6
    m = pyo.ConcreteModel()
    m.b = pyo.Var(range(size), bounds=(-0.2, 1))
    b = np.array(list(m.b.values()))
    m.fit = pyo.Objective(expr=sum((features @ b - y) ** 2))
    m.rows = pyo.Constraint(range(3), rule=lambda m, i: (lower[i], rows[i] @ b, upper[i]))
    supports, price = list(itertools.combinations(range(size), 3)), 0.0
    if kind == "several limits":
        m.few = CardinalityConstraint(range(3), rule=lambda m, i: (b[3 * i : 3 * i + 4], 1 + i % 2))
        subsets = (s for k in range(1, 5) for s in itertools.combinations(range(size), k))
        supports = [
            s
            for s in subsets
            if all(sum(0 <= j - 3 * i < 4 for j in s) <= 1 + i % 2 for i in range(3))
        ]
    elif kind == "price in a row":
        m.count, m.spare = pyo.Var(bounds=(0, 5)), pyo.Var(bounds=(0, None))
        m.fit.expr += (m.spare - 2.5) ** 2 * 100
        m.places = pyo.Constraint(expr=m.count + m.spare <= 5.5)
        m.few = CardinalityConstraint(m.b, m.count)
        supports += itertools.combinations(range(size), 4)
        price = 100.0  # of a fourth entry, which leaves only 1.5 to spare
    else:
        m.few = CardinalityConstraint(m.b, 3)
    best = min(
        least_on(s, features, y, rows, lower, upper) + price * (len(s) > 3) for s in supports
    )
    assert_proven_by_fits(m, m.fit, best)


@pytest.mark.parametrize(
    "features",
    [c for c in COMBINATIONS if not {"groups", "overlap"} <= set(c)][::3],
    ids=lambda features: "+".join(features) or "plain",
)
def test_magnitudes_groups_and_forced_entries(features, seed=3):
    def suits_fits(case):
        problem = translate(with_least_squares(case, seed)[0]).problem
        return is_subset_selection(problem, Indicators(problem))

    cases = (Case(features, number) for number in itertools.count(seed))
    case = next(case for case in cases if case.boxes() and suits_fits(case))
    m, best = with_least_squares(case, seed)
    assert_proven_by_fits(m, m.cost, best)


@pytest.mark.parametrize("seed", range(3))
def test_whole_numbers(seed):
    rng = np.random.default_rng(seed)
    features = design(rng, 15, 7)
    y = features @ rng.uniform(-1.5, 1.5, 7)
    m = pyo.ConcreteModel()
    m.b = pyo.Var(range(7), domain=pyo.Integers, bounds=(-2, 2))
    m.fit = pyo.Objective(expr=sum((features @ list(m.b.values()) - y) ** 2))
    m.few = CardinalityConstraint(m.b, 3)
    points = np.array(list(itertools.product(range(-2, 3), repeat=7)))
    points = points[np.count_nonzero(points, axis=1) <= 3]
    assert_proven_by_fits(m, m.fit, ((points @ features.T - y) ** 2).sum(axis=1).min())
