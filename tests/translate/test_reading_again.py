"""A model that is read again is read as it is now, though its long sums are remembered."""

import gc
import weakref

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_cc.translate.model import translate

SIZE = 120


def model(rng):
    m = pyo.ConcreteModel()
    m.early, m.x = pyo.Var(), pyo.Var(range(SIZE))
    m.price = pyo.Param(range(SIZE), mutable=True, initialize=1.0)
    m.extra, x = pyo.Expression(expr=m.early), list(m.x.values())
    risk = sum(float(rng.normal()) * x[i] * x[j] for i, j in rng.integers(SIZE, size=(300, 2)))
    m.cost = pyo.Objective(expr=risk + sum(m.price[i] * x[i] for i in m.x) + m.extra)
    m.score = pyo.Expression(expr=sum(float(rng.normal()) * v for v in x))
    m.row = pyo.Constraint(expr=pyo.exp(m.score / 50) + m.score <= 1)
    return m


CHANGES = [
    lambda m, i: m.price[i].set_value(float(i)),
    lambda m, i: m.x[i].fix(0.3 * i),
    lambda m, i: m.x.unfix(),
    lambda m, i: (m.x.unfix(), m.x[i].fix(2.0)),
    lambda m, i: m.early.unfix() if m.early.fixed else m.early.fix(1.0),
    lambda m, i: m.extra.set_value(m.x[i] ** 3),
    lambda m, i: m.score.set_value(m.score.expr + 2 * m.x[i]),
    lambda m, i: m.cost.set_value(m.cost.expr + 3 * m.x[i] * m.x[0]),
    lambda m, i: None,
]


@pytest.mark.parametrize("seed", range(3))
def test_each_reading_has_pyomos_values_after_any_change(seed):
    m = model(rng := np.random.default_rng(seed))
    for change in rng.integers(len(CHANGES), size=40):
        CHANGES[change](m, int(rng.integers(SIZE)))
        translation = translate(m)
        for variable in translation.variables:
            variable.set_value(rng.normal())
        found = translation.problem.functions.at(translation.current_values()).values
        assert found[0] == pytest.approx(m.cost())
        assert found[1] - translation.problem.row_upper[0] == pytest.approx(m.row() - 1)


def test_what_is_remembered_keeps_no_model_alive():
    m = model(np.random.default_rng(0))
    translate(m)
    alive = weakref.ref(m)
    del m
    gc.collect()
    assert alive() is None


def test_a_model_that_its_own_rule_refers_to_is_released_by_the_next_reading():
    def with_rule():
        m = model(np.random.default_rng(0))
        m.level = pyo.Var(initialize=lambda _: len(m.x))
        return m

    translate(first := with_rule())
    alive = weakref.ref(first)
    del first
    translate(with_rule())
    gc.collect()
    assert alive() is None
