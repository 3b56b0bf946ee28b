"""A claim of convexity licenses a claim of global optimality, so it must never be wrong."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_cc import CardinalityConstraint
from pyomo_cc.numerics.linear_algebra import is_semidefinite_product
from pyomo_cc.problem.convexity import is_convex
from pyomo_cc.translate.model import translate
from tests.marks import slow

CONVEX = {
    "squares": lambda x, y, p: (x - y) ** 2 + 3 * p**2 - x,
    "matrix": lambda x, y, p: x * x + y * y + 2 * x * y,
    "logistic": lambda x, y, p: pyo.log(1 + pyo.exp(x - 2 * y)),
    "norm": lambda x, y, p: pyo.sqrt(1 + (x - 1) ** 2 + y**2),
    "deviation": lambda x, y, p: pyo.sqrt(2 * x * x + y * y + x * y),
    "barrier": lambda x, y, p: -pyo.log(p) + 1 / p + p**3 - pyo.sqrt(p) + p * pyo.log(p),
    "nested": lambda x, y, p: pyo.exp(x**2 + y) + (x + y) ** 4,
}
NOT_CONVEX = {
    "saddle": lambda x, y, p: x * x + y * y + 2.001 * x * y,
    "bilinear": lambda x, y, p: x * y,
    "difference": lambda x, y, p: x**2 - 1e-9 * y**2,
    "cube": lambda x, y, p: x**3,
    "reciprocal": lambda x, y, p: 1 / x,
    "double well": lambda x, y, p: (x**2 - 1) ** 2,
    "hyperbola": lambda x, y, p: pyo.sqrt(x**2 - 1),
    "root with slope": lambda x, y, p: pyo.sqrt(p**2 + p),
    "root of product": lambda x, y, p: pyo.sqrt(p * (p + 1)),
    "quarter power": lambda x, y, p: (x**2 + y**2) ** 0.25,
    "cauchy": lambda x, y, p: pyo.log(1 + x**2),
    "bell": lambda x, y, p: pyo.exp(-(x**2)),
    "ratio": lambda x, y, p: x / p,
    "cross entropy": lambda x, y, p: x * pyo.log(p),
    "wave": lambda x, y, p: pyo.sin(x),
}


def model(objective):
    m = pyo.ConcreteModel()
    m.x, m.y, m.p = pyo.Var(), pyo.Var(), pyo.Var(bounds=(0, None))
    m.objective = pyo.Objective(expr=objective(m.x, m.y, m.p))
    return m


@pytest.mark.parametrize("name", [*CONVEX, *NOT_CONVEX])
def test_objectives(name):
    m = model({**CONVEX, **NOT_CONVEX}[name])
    assert is_convex(translate(m).problem) == (name in CONVEX)
    if name in CONVEX:
        m.objective.sense = pyo.maximize
        assert not is_convex(translate(m).problem)


@pytest.mark.parametrize(
    ("lower", "upper", "convex"), [(None, 1, True), (1, None, False), (1, 1, False)]
)
def test_only_the_inside_of_a_ball_is_convex(lower, upper, convex):
    m = model(lambda x, y, p: x)
    m.ball = pyo.Constraint(expr=(lower, m.x**2 + m.y**2, upper))
    assert is_convex(translate(m).problem) == convex


def covariance(rng, size, least):
    rotation = np.linalg.qr(rng.normal(size=(size, size)))[0]
    return rotation * np.r_[least, rng.uniform(0.5, 2, size - 1)] @ rotation.T


@pytest.mark.parametrize("least", [1e-3, 0.0, -1e-6])
def test_a_product_of_redundant_forms_in_any_units_has_the_sign_of_its_eigenvalues(least):
    for rng in map(np.random.default_rng, range(20)):
        loadings = rng.normal(size=(4, 60)) * 10.0 ** rng.uniform(-6, 6, 60)
        basis = np.r_[loadings, covariance(rng, 4, least) @ loadings]
        assert is_semidefinite_product(basis, np.roll(np.eye(8), 4, axis=0)) == (least >= 0)


@pytest.mark.parametrize("least", [1e-3, *slow(-1e-3)])
def test_correlated_factors_of_thousands_of_assets(least):
    rng, m = np.random.default_rng(0), pyo.ConcreteModel()
    m.x, m.factor = pyo.Var(range(2500), bounds=(0, 1)), pyo.Var(range(12))
    x, factors, matrix = list(m.x.values()), list(m.factor.values()), covariance(rng, 12, least)
    loadings, specific = rng.normal(size=(12, 2500)) / 10, rng.uniform(0.01, 1, 2500).tolist()
    m.exposure = pyo.Constraint(
        m.factor.index_set(), rule=lambda m, k: factors[k] == loadings[k] @ x
    )
    m.budget, m.few = pyo.Constraint(expr=sum(x) == 1), CardinalityConstraint(m.x, 1)
    common = sum(matrix[a, b] * factors[a] * factors[b] for a in m.factor for b in m.factor)
    m.risk = pyo.Objective(expr=common + sum(d * v**2 for d, v in zip(specific, x, strict=True)))
    results = pyo.SolverFactory("cc_salm").solve(m, starts=1)
    assert m.risk() == pytest.approx(((matrix @ loadings * loadings).sum(0) + specific).min())
    assert np.isfinite(results.problem.lower_bound) == (least > 0)


def test_the_message_names_a_variable_of_the_nonlinear_part():
    m = pyo.ConcreteModel()
    m.offset, m.rate, m.drift = pyo.Var(), pyo.Var(), pyo.Var()
    m.error = pyo.Objective(
        expr=sum((m.offset + pyo.sin(m.rate * t) + t * m.drift - t**2) ** 2 for t in range(1, 5))
    )
    assert "a power in 'rate'" in pyo.SolverFactory("cc_salm").solve(m, starts=1).solver.message
