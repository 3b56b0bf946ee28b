"""On wide data a node prices only the columns that it has left, and its bound still holds."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, minimize

from benchmarks.wide import build, data
from pyomo_cc import CardinalityConstraint
from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.matrices import RowBlocks
from pyomo_cc.numerics.work import Work
from pyomo_cc.presolve.presolved import PresolvedProblem
from pyomo_cc.problem.indicators import Indicators
from pyomo_cc.problem.propagator import OFF, ON, OPEN, Decisions, Propagator
from pyomo_cc.relaxations.node_by_node import NodeTarget
from pyomo_cc.relaxations.perspective.relaxation import Perspective
from pyomo_cc.run.run import Resources, Run
from pyomo_cc.settings import Settings
from pyomo_cc.solve.solve import OPENING
from pyomo_cc.solve.state import run_stages
from pyomo_cc.subsolvers.ipopt import Ipopt
from pyomo_cc.subsolvers.smooth import SmoothSolver
from pyomo_cc.translate.model import translate

COLUMNS, RIDGE = 2100, 8.0


@pytest.fixture(scope="module")
def fit():
    """A ridge fit with at most two entries, and its optimum on each pair of columns."""
    features, y = data(60, COLUMNS, 0.3, seed=1)
    m = build(features, y, RIDGE, is_logistic=False)
    m.cost, m.few = pyo.Objective(expr=m.fit), CardinalityConstraint(m.b, 2)
    gram, right = features.T @ features, features.T @ y
    own = gram.diagonal() + 2 * RIDGE
    explained = np.outer(right**2, own) - gram * np.outer(right, right)
    pairs = (y @ y - (explained + explained.T) / (np.outer(own, own) - gram**2)) / 2
    np.fill_diagonal(pairs, np.inf)
    return m, pairs


@pytest.mark.parametrize("stored", [np.array, sp.csc_array])
def test_products_by_blocks_are_right_in_the_marked_columns(stored):
    rng = np.random.default_rng(0)
    matrix = rng.permutation(np.r_[rng.normal(size=(4, 50)), np.diag(rng.normal(size=50))])
    left, is_needed = rng.normal(size=(3, 54)), rng.random(50) < 0.3
    blocks = RowBlocks.of(stored(matrix))
    assert blocks.after(left) == pytest.approx(left @ matrix)
    some = blocks.only(is_needed)
    assert some.after(left)[:, is_needed] == pytest.approx(left @ matrix[:, is_needed])
    sizes = some.after(left[0], absolute=True)
    assert sizes[is_needed] == pytest.approx(left[0] @ abs(matrix[:, is_needed]))


def test_blocks_of_the_hessian_are_those_of_the_normal_equations(fit):
    features, rng = data(60, COLUMNS, 0.3, seed=1)[0], np.random.default_rng(0)
    expected = features.T @ features + 2 * RIDGE * np.eye(COLUMNS)
    hessian = translate(fit[0]).problem.functions.at(np.zeros(COLUMNS)).hessian(np.ones(1))
    rows, columns = rng.integers(COLUMNS, size=70), rng.integers(COLUMNS, size=900)
    assert np.allclose(hessian.block(rows), expected[rows])
    for other in (rows, columns):
        assert np.allclose(hessian.block(rows, other), expected[np.ix_(rows, other)])


@np.errstate(all="ignore")
def test_the_bound_of_a_node_is_below_each_of_its_pairs(fit):
    (m, pairs), rng = fit, np.random.default_rng(0)
    problem = translate(m).problem
    propagator = Propagator(problem, Indicators(problem), 1e-8)
    bounder = Perspective(problem, propagator, SmoothSolver(Ipopt({}), Clock()), Work())
    start = bounder.warm_start(np.zeros(COLUMNS))
    for count in itertools.islice(itertools.cycle([2, 9, 300, 1500]), 12):
        alive, states = rng.permutation(COLUMNS)[:count], np.full(COLUMNS + 1, OFF, dtype=np.int8)
        states[alive], states[-1] = OPEN, ON
        found = bounder.bound(propagator.domain(Decisions(states)), start, NodeTarget(np.inf, 1e-9))
        least = pairs[np.ix_(alive, alive)].min()
        assert least * (0.85 if count == 2 else 0.5) <= found.value <= least * (1 + 1e-12)


def test_the_best_pair_is_proven(fit):
    m, pairs = fit
    results = pyo.SolverFactory("cc_salm").solve(m.clone(), rel_gap=1e-6)
    assert results.problem.upper_bound == pytest.approx(pairs.min(), rel=1e-9)
    assert pairs.min() * (1 - 2e-6) <= results.problem.lower_bound <= pairs.min() * (1 + 1e-12)


@pytest.mark.parametrize("seed", range(2))
def test_a_weak_ridge_with_a_price_gets_at_least_the_bound_of_its_perspective(seed):
    """Plain fits leave no residual here, so the tree must not settle for them."""
    ridge, price = 0.1, 12.0
    features, y = data(100, 500, 0.7, seed)
    m = build(features, y, ridge, is_logistic=False)
    m.count = pyo.Var(domain=pyo.NonNegativeIntegers)
    m.few = CardinalityConstraint(m.b, m.count)
    m.cost = pyo.Objective(expr=m.fit + price * m.count)
    problem = translate(m).problem
    presolved = PresolvedProblem.of(problem, np.full(problem.size, np.nan), simplify=False)
    with np.errstate(all="ignore"):  # as in a solve
        state = run_stages(OPENING, Run.of(presolved, Settings(), Resources()))
        bound = state.run.presolved.objective(state.prover.choose_tree().bound.value)

    # A residual whose correlations all stay below this is feasible in the dual of the relaxation.
    most = 2 * (ridge * price) ** 0.5
    dual = minimize(
        lambda u: (u @ u / 2 - y @ u, u - y),
        np.zeros(len(y)),
        jac=True,
        constraints=LinearConstraint(features.T, -most, most),
    )
    assert dual.success
    assert -dual.fun <= bound
