"""A Hessian that is slightly indefinite is shifted for the bound, and only where it must be."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_cc import CardinalityConstraint
from pyomo_cc.presolve.presolved import PresolvedProblem
from pyomo_cc.run.run import Resources, Run
from pyomo_cc.search.local_search import offer_if_feasible
from pyomo_cc.settings import Settings
from pyomo_cc.solve.trees import Trees
from pyomo_cc.translate.model import translate
from pyomo_cc.tree.goal import NodeHeuristics

SIZE, KAPPA = 6, 2


def draw(seed, *, has_a_concave_pair):
    """The matrix is indefinite. On each support it is definite, but for one concave pair."""
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(SIZE, 4))
    if has_a_concave_pair:
        factors[1] = factors[0]
    factors /= np.linalg.norm(factors, axis=1, keepdims=True)
    matrix = factors @ factors.T - 0.005 * np.eye(SIZE)
    # With a small slope, the optimum lies where the concave pair falls away to its bounds.
    return matrix, rng.normal(size=SIZE) * (0.01 if has_a_concave_pair else 0.5)


def model(matrix, slope):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(SIZE), bounds=(-1, 1))
    x = np.array(list(m.x.values()))
    terms = (q * x[i] * x[j] for (i, j), q in np.ndenumerate(matrix))
    m.cost = pyo.Objective(expr=sum(terms) + slope @ x)
    m.limit = CardinalityConstraint(m.x, KAPPA)
    return m


def stationary_points(matrix, slope):
    """Those of every face of every support's box, with their values."""
    for support in itertools.combinations(range(SIZE), KAPPA):
        for face in itertools.product((-1.0, 1.0, np.nan), repeat=KAPPA):
            x = np.zeros(SIZE)
            x[list(support)] = face
            free, x = np.isnan(x), np.nan_to_num(x)
            x[free] = np.linalg.solve(2 * matrix[free][:, free], -(2 * matrix @ x + slope)[free])
            if abs(x).max() <= 1:
                yield x @ matrix @ x + slope @ x, tuple(x)


def optimum(matrix, slope):
    return min(stationary_points(matrix, slope))[0]


def bound_without_heuristics(matrix, slope, monkeypatch, incumbent=None):
    problem = translate(model(matrix, slope)).problem
    presolved = PresolvedProblem.of(problem, np.full(SIZE, np.nan), simplify=False)
    run = Run.of(presolved, Settings(), Resources())
    for name in ("round", "solve_support"):
        monkeypatch.setattr(NodeHeuristics, name, lambda *_: None)
    with np.errstate(all="ignore"):
        if incumbent is not None:
            offer_if_feasible(run, incumbent)
        bound = Trees(run).choose().explore(np.inf, run.clock).value
    assert (run.incumbent.best is None) == (incumbent is None)
    return presolved.objective(bound)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("has_a_concave_pair", [False, True])
def test_the_bound_is_valid_without_an_incumbent(seed, has_a_concave_pair, monkeypatch):
    data = draw(seed, has_a_concave_pair=has_a_concave_pair)
    assert -np.inf < bound_without_heuristics(*data, monkeypatch) <= optimum(*data) + 1e-12


@pytest.mark.parametrize("seed", range(6))
def test_a_saddle_that_is_worse_than_the_incumbent_does_not_close_its_node(seed, monkeypatch):
    matrix, slope = draw(seed, has_a_concave_pair=True)
    slope[1] = slope[0]  # so that the shifted problem's minimum on the pair is next to its saddle
    _, elsewhere = min((v, x) for v, x in stationary_points(matrix, slope) if not all(x[:2]))
    bound = bound_without_heuristics(matrix, slope, monkeypatch, np.array(elsewhere))
    assert bound <= optimum(matrix, slope) + 1e-12


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("has_a_concave_pair", [False, True])
def test_the_optimum_is_proven_if_every_support_is_convex(seed, has_a_concave_pair):
    data = draw(seed, has_a_concave_pair=has_a_concave_pair)
    m, least = model(*data), optimum(*data)
    bound = pyo.SolverFactory("cc_salm").solve(m, rel_gap=1e-6).problem.lower_bound
    assert m.cost() == pytest.approx(least, rel=1e-6)
    assert bound <= least + 1e-12
    assert has_a_concave_pair or bound == pytest.approx(least, rel=2e-6)
