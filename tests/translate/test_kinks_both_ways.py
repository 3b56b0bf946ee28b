"""A rewritten kink has the value that Pyomo gives it, and can have no other that helps."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from benchmarks.judges.answer import ask
from pyomo_cc.problem.feasibility import is_feasible
from pyomo_cc.translate.model import translate


def largest(*operands):
    return MaxExpression(operands)


def least(*operands):
    return MinExpression(operands)


KINKS = {
    "abs": lambda a, *_: abs(a),
    "max of two": lambda a, b, *_: largest(a, b),
    "max of three": lambda a, b, c, *_: largest(a, b, c),
    "min of five": least,
    "a hinge": lambda a, *_: largest(a, 0),
    "two and a zero": lambda a, b, *_: largest(a, 0, b),
    "two and two numbers": lambda a, b, *_: least(0.3, a, b, 0.1),
    "opposite signs and a number": lambda a, *_: largest(a, -2 * a, 0.2),
    "one operand twice": lambda a, b, *_: largest(a, b, a),
    "a part": lambda a, *_: (a + abs(a)) / 2,
    "a condition": lambda a, b, *_: pyo.Expr_if(a >= b, a, b),
    "min in max": lambda a, b, c, d, e: largest(least(a, b, c), d, e),
    "abs in min in abs": lambda a, b, c, d, _: abs(least(abs(a), b, c) - d),
}


def model_with(kink, sense, rng):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(-1, 1))
    numbers = rng.normal(size=(5, 4)).round(1)
    m.kink = pyo.Objective(expr=KINKS[kink](*(numbers @ [*m.x.values(), 1])), sense=sense)
    return m


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("kink", KINKS)
def test_at_any_point(kink, sense):
    rng = np.random.default_rng(list(KINKS).index(kink))
    m = model_with(kink, sense, rng)
    translation = translate(m)
    for number in range(20):
        point = rng.uniform(-1, 1, 3).round(number % 3)  # whole numbers make ties
        m.x.set_values(dict(enumerate(point.tolist())))
        value, x = m.kink(), translation.lift(translation.current_values())
        assert is_feasible(translation.problem, x, 1e-12)
        assert sense * translation.problem.functions.at(x).values[0] == pytest.approx(
            value, abs=1e-12
        )
        if number < 3:
            held = m.clone()
            for variable in held.x.values():
                variable.bounds = variable.value, variable.value
                variable.value = None
            answer = ask(held)
            assert answer.objective == pytest.approx(value, abs=1e-9)
            assert answer.bound == pytest.approx(value, abs=1e-6)
