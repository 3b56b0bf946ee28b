"""A claim of convexity licenses a claim of global optimality, so it must never be wrong."""

import pyomo.environ as pyo
import pytest

from pyomo_cc.problem.convexity import is_convex
from pyomo_cc.translate.model import translate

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
