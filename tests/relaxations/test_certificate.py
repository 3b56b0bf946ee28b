"""A certificate is valid whatever it is given, and a split leaves the rest convex."""

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks.answers.portfolios import KINDS, draw
from pyomo_cc import CardinalityConstraint
from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.work import Work
from pyomo_cc.problem.indicators import Indicators
from pyomo_cc.problem.propagator import OFF, ON, OPEN, Decisions, Propagator
from pyomo_cc.relaxations.node_by_node import NodeTarget
from pyomo_cc.relaxations.perspective import newton, separable
from pyomo_cc.relaxations.perspective.certificate import Certifier
from pyomo_cc.relaxations.perspective.dense_step import NodeIterate
from pyomo_cc.relaxations.perspective.expansion import Expander
from pyomo_cc.relaxations.perspective.minorants import tangent
from pyomo_cc.relaxations.perspective.newton import Newton
from pyomo_cc.relaxations.perspective.splitting import DiagonalFit, Fitter, split_off_squares
from pyomo_cc.translate.model import translate


@pytest.fixture(autouse=True)
def as_in_a_solve():
    with np.errstate(all="ignore"):
        yield


def least_with(optima, indicators, states):
    """Over the supports whose entries are on and off as decided."""
    fitting = (
        cost
        for mask, cost in optima.items()
        if (states[:-1] * np.where(indicators.largest(np.array(mask) * 1.0), 1, -1)[:-1] >= 0).all()
    )
    return min(fitting, default=np.inf)


@pytest.fixture(params=["dense", "cone"])
def each_step(request, monkeypatch):
    monkeypatch.setattr(newton, "_DENSE_STEPS", 0 if request.param == "dense" else 1e9)


@pytest.mark.usefixtures("each_step")
@pytest.mark.parametrize("kind", KINDS)
def test_no_point_multipliers_or_fit_give_a_bound_above_a_node(kind):
    portfolio, rng, work = draw(kind, 1, 6), np.random.default_rng(0), Work()
    optima, problem = portfolio.optima(), translate(portfolio.model()).problem
    propagator = Propagator(problem, indicators := Indicators(problem), 1e-8)
    expander, certifier = Expander(problem.functions, work), Certifier(indicators)
    split = split_off_squares(problem, expander, work)
    relaxation, checked = Newton(problem, propagator, expander, Clock(), work), 0
    for _ in range(25):
        states = np.r_[rng.choice([OFF, OPEN, ON], indicators.count - 1, p=[0.15, 0.7, 0.15]), ON]
        if (domain := propagator.domain(Decisions(states.astype(np.int8)))) is None:
            assert least_with(optima, indicators, states) == np.inf
            continue
        x, duals = rng.uniform(problem.lower, problem.upper), np.zeros(len(problem.limits))
        start = NodeIterate(x, x, np.arange(len(x)), np.r_[1.0, rng.normal()], duals)
        minorant = tangent(problem, split, expander.at(x), start.weights)
        certificates = [certifier.minimise(minorant, domain, duals)]
        _, solved, iterate = relaxation.solve(domain, split, start, NodeTarget(np.inf, 0.0))
        if solved:
            fit = Fitter(indicators, work).fitted(
                DiagonalFit(split), domain, iterate.x, iterate.weights, solved
            )
            again = relaxation.solve(
                domain, fit.split, iterate, NodeTarget(np.inf, 0.0)
            ).certificate
            certificates += [solved, again or solved]
            checked += 1
        for certificate in certificates:
            assert certificate.bound <= least_with(optima, indicators, states) + 1e-12
            for indicator in np.flatnonzero(domain.states == OPEN)[:2]:
                surplus, flipped = certificate.surplus[indicator], domain.states.copy()
                flipped[indicator] = OFF if surplus > 0 else ON
                least = least_with(optima, indicators, flipped)
                assert certificate.bound + abs(surplus) <= least + 1e-12
    assert checked >= 10


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_the_linear_algebra_does_not_choose_the_strength_of_the_root(kind, seed, monkeypatch):
    problem, work, bounds = translate(draw(kind, seed, 8).model()).problem, Work(), []
    propagator = Propagator(problem, Indicators(problem), 1e-8)
    expander, x = Expander(problem.functions, work), np.zeros(problem.size)
    split = split_off_squares(problem, expander, work)
    start = NodeIterate(x, x, np.arange(len(x)), np.r_[1.0, 0.0], np.zeros(len(problem.limits)))
    for steps in (0, 1e9):
        monkeypatch.setattr(newton, "_DENSE_STEPS", steps)
        relaxation = Newton(problem, propagator, expander, Clock(), work)
        domain = propagator.domain(propagator.root)
        bounds.append(relaxation.solve(domain, split, start, NodeTarget(np.inf, 0.0)).bound)
    assert bounds[1] >= bounds[0] - 0.1 * abs(bounds[0]) > -np.inf


def diagonal_of(objective, size):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size))
    m.limit = CardinalityConstraint(m.x, 2)
    m.cost = pyo.Objective(expr=objective(np.array(list(m.x.values()))))
    problem, work = translate(m).problem, Work()
    return split_off_squares(problem, Expander(problem.functions, work), work).diagonals[0]


@pytest.mark.parametrize("seed", range(3))
def test_what_is_split_off_leaves_the_rest_convex(seed):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.integers(-4, 5, 6)
    A = rng.normal(size=(9, 6))
    split = diagonal_of(lambda x: x @ ((A * units).T @ (A * units)) @ x, 6) / units**2
    assert split.min() > 0
    assert np.linalg.eigvalsh(A.T @ A - np.diag(split))[0] > 0


@pytest.mark.parametrize("seed", range(3))
def test_a_singular_hessian_gives_only_its_ridge(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(20, 5)) @ rng.normal(size=(5, 6))
    assert not diagonal_of(lambda x: x @ (A.T @ A) @ x, 6).any()
    assert not diagonal_of(lambda x: sum(e**2 for e in A @ x), 6).any()
    A[:, 1] = A[:, 2]  # Otherwise the one square would make the whole Hessian definite.
    ridge = diagonal_of(lambda x: sum(e**2 for e in A @ x) + 3 * (x[0] - 1) ** 2, 6)
    assert ridge.tolist() == [3, 0, 0, 0, 0, 0]


@pytest.mark.parametrize("gain", [1e-3, 1.0])
@pytest.mark.parametrize("far, multiplier", [(1e18, 1.0), (1e6, 1e12), (1.0, 1e18)])
def test_large_terms_do_not_hide_a_ray(gain, far, multiplier):
    """The objective falls for ever along x = y, so no point or multiplier may give a bound."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.cost = pyo.Objective(expr=m.y - (1 + gain) * m.x)
    m.near = pyo.Constraint(expr=(m.x - m.y) ** 2 <= 1)
    m.limit = CardinalityConstraint([m.x, m.y], 2)
    problem, work = translate(m).problem, Work()
    propagator, expander = (
        Propagator(problem, Indicators(problem), 1e-8),
        Expander(problem.functions, work),
    )
    relaxation, point = (
        Newton(problem, propagator, expander, Clock(), work),
        expander.at(np.full(2, far)),
    )
    split, domain = split_off_squares(problem, expander, work), propagator.domain(propagator.root)
    found = relaxation.certify(point, np.r_[1.0, multiplier], np.zeros(1), domain, split, 1e-9)
    assert found.bound == -np.inf


@pytest.mark.parametrize("ridge", [0.0, 1e-6])
@pytest.mark.parametrize("seed", range(3))
def test_a_triangular_factor_gives_the_diagonal_of_its_matrix(seed, ridge):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(12, 6)) * 10.0 ** rng.integers(-1, 2, 6)
    Q = A.T @ A + ridge * np.eye(6)
    R = np.linalg.qr(A, mode="r")
    split = diagonal_of(lambda x: sum(e**2 for e in R @ x) + ridge * sum(x**2), 6)
    assert split == pytest.approx(diagonal_of(lambda x: x @ Q @ x, 6))
    assert np.linalg.eigvalsh(Q - np.diag(split))[0] > 0


TERMS = {
    "exp": (lambda x, f: f.exp(2 * x), (-np.inf, np.inf)),
    "log": (lambda x, f: -f.log(1 + 3 * x), (0, np.inf)),
    "log with a pole in the box": (lambda x, f: -f.log(1 - x / 2), (-5, 7)),
    "entropy": (lambda x, f: x * f.log(x), (0, 9)),
    "root of a negative": (lambda x, f: -f.sqrt(-x), (-4, 0)),
    "root at the far end": (lambda x, f: -f.sqrt(-(x - 3)), (-4, 3)),
    "power": (lambda x, f: abs(x) ** 1.5, (-np.inf, np.inf)),
    "hyperbola": (lambda x, f: f.sqrt(1 + (x - 1) ** 2), (-50, 50)),
    "two terms": (lambda x, f: f.exp(-x) + f.log(1 + f.exp(x)), (-50, 50)),
}


@pytest.mark.parametrize("steps", [0, 2, 100])
@pytest.mark.parametrize("name", TERMS)
def test_no_value_of_a_single_term_is_below_its_bound(name, steps, monkeypatch):
    monkeypatch.setattr(separable, "_MOST_STEPS", steps)
    (term, (lower, upper)), rng, size = TERMS[name], np.random.default_rng(0), 30
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=(lower, upper))
    m.limit = CardinalityConstraint(m.x, 2)
    m.cost = pyo.Objective(expr=sum(term(x, pyo) for x in m.x.values()))
    problem = translate(m).problem
    rest, terms = separable.split_off_separable(problem, (problem.lower, problem.upper))
    assert len(terms.columns) == size
    x = rng.uniform(max(lower, -1), min(upper, 1), size)
    assert rest.functions.at(x).values[0] + terms.at(x).sum() == pytest.approx(term(x, np).sum())

    slopes, squares = 3 * rng.normal(size=size), rng.choice([0.0, 0.0, 0.3], size)
    ends = (np.full(size, end).clip(-separable.FAR, separable.FAR) for end in (lower, upper))
    v, losses = terms.minimise(slopes, squares, *ends)
    bounds = slopes * v + squares * v * v + terms.below(v) - losses + terms.at_zero
    bounds[np.abs(v) >= separable.FAR] = -np.inf
    grid = np.geomspace(1e-9, 1e9, 20_000)[:, None]
    grid = np.r_[-grid, grid].clip(lower, upper)
    values = slopes * grid + squares * grid**2 + term(grid, np)
    least = np.where(np.isfinite(values), values, np.inf).min(axis=0)
    assert not (bounds > least + 1e-12).any()
    if steps == 100:
        assert bounds[least > -1e6] == pytest.approx(least[least > -1e6], rel=1e-3, abs=1e-3)
