"""Random expression trees: the translation against Pyomo's values and derivatives."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from scipy.sparse import coo_array

from pyomo_cc.functions.sparse_derivatives import SparseDerivatives
from pyomo_cc.numerics.matrices import dense
from pyomo_cc.translate.model import translate


def squash(e):
    return e / (1 + e**2)


SMOOTH = [
    lambda a, b: a + b,
    lambda a, b: a - 2.5 * b,
    lambda a, b: a * b,
    lambda a, b: -a,
    lambda a, b: a**2,
    lambda a, b: squash(a) ** 3,
    lambda a, b: a / (2 + b**2),
    lambda a, b: a / 4,
    lambda a, b: pyo.exp(squash(a)),
    lambda a, b: pyo.log(2 + 3 * pyo.exp(squash(a))),
    lambda a, b: a * (b + pyo.log(1 + b**2)),
    lambda a, b: pyo.log10(1 + a**2),
    lambda a, b: pyo.sqrt(1 + a**2 + b**2),
    lambda a, b: (1 + a**2) ** -0.5,
    lambda a, b: (1 + a**2) ** squash(b),
    lambda a, b: 1.7 ** squash(a),
    lambda a, b: pyo.log(sum(pyo.exp(squash(a) * k / 30) for k in range(30)) + b**2),
    lambda a, b: pyo.sin(a) * pyo.cos(b),
    lambda a, b: pyo.tan(squash(a)),
    lambda a, b: pyo.asin(squash(a)) + pyo.acos(squash(b)) + pyo.atan(a),
]


def random_model(rng):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), initialize=lambda _, i: rng.uniform(-1, 1))
    m.fixed = pyo.Var(initialize=0.7)
    m.fixed.fix()
    m.p = pyo.Param(initialize=-1.3, mutable=True)
    m.named = pyo.Expression(pyo.Any)
    x = list(m.x.values())
    pool = [*x, m.fixed, m.p, m.p * 2 + 1, x[0] - 0.3, 0.4 - x[1]]
    pool.append(sum(rng.normal() * x[i % 4] for i in range(11)) + x[2] + m.p)
    pool.append(sum(m.p * i * x[i % 4] for i in range(11)) + 2 * m.fixed)
    pool.append(sum(rng.normal() * a * b + a * b * m.p for a in x for b in x) / 4)
    pool.append(sum(rng.normal() * (a - 0.2) * (b + 0.1) + 2 * (b - 1) for a in x for b in x) / 9)
    for number in range(14):
        a, b = (pool[i] for i in rng.integers(len(pool), size=2))
        pool.append(SMOOTH[rng.integers(len(SMOOTH))](a, b))
        if rng.random() < 0.3:
            m.named[number] = pool[-1]
            pool[-1] = m.named[number]
    m.objective = pyo.Objective(expr=sum(pool[-6:]) + sum(x))
    m.rows = pyo.Constraint(range(3), rule=lambda _, i: pool[-1 - i] + x[i] <= 1)
    return m, [m.objective.expr, *(row.body for row in m.rows.values())]


def pyomo_jacobian(expressions, variables):
    mode = Modes.reverse_numeric
    return np.array([differentiate(e, wrt_list=variables, mode=mode) for e in expressions])


@pytest.mark.parametrize("seed", range(60))
def test_values_and_derivatives_match_pyomo(seed):
    rng = np.random.default_rng(seed)
    m, expressions = random_model(rng)
    translation = translate(m)
    variables, x = translation.variables, translation.current_values()
    point = translation.problem.functions.at(x)
    assert point.values == pytest.approx([pyo.value(e) for e in expressions], rel=1e-10, abs=1e-12)
    expected = pyomo_jacobian(expressions, variables)
    assert dense(point.jacobian) == pytest.approx(expected, rel=1e-8, abs=1e-10)

    weights, step, columns = rng.normal(size=4), 1e-6, []
    for variable, centre in zip(variables, x, strict=True):
        slopes = []
        for shift in (step, -step):
            variable.value = centre + shift
            slopes.append(weights @ pyomo_jacobian(expressions, variables))
        variable.value = centre
        columns.append((slopes[0] - slopes[1]) / (2 * step))
    hessian, expected = point.hessian(weights), np.array(columns)
    tolerance = 1e-6 * (1 + np.abs(expected).max())
    assert dense(hessian.block()) == pytest.approx(expected, abs=tolerance)
    assert hessian.diagonal() == pytest.approx(expected.diagonal(), abs=tolerance)
    functions = translation.problem.functions
    assert not dense(hessian.block())[dense(functions.hessian_pattern) == 0].any()
    assert not dense(point.jacobian)[dense(functions.jacobian_pattern) == 0].any()

    listed = SparseDerivatives(functions)
    shape = 4, len(x)
    jacobian = coo_array((listed.jacobian(point), listed.jacobian_positions), shape)
    upper = coo_array((listed.hessian(point, weights), listed.hessian_positions), expected.shape)
    assert jacobian.toarray() == pytest.approx(pyomo_jacobian(expressions, variables), abs=1e-8)
    assert upper.toarray() == pytest.approx(np.triu(expected), abs=tolerance)


@pytest.mark.parametrize("seed", range(15))
def test_a_restriction_equals_the_model_with_zeros(seed):
    m, expressions = random_model(np.random.default_rng(seed))
    m.x[0].value = m.x[2].value = 0.0
    translation = translate(m)
    kept = np.array([1, 3])
    point = translation.problem.functions.restrict(kept).at(translation.current_values()[kept])
    assert point.values == pytest.approx([pyo.value(e) for e in expressions])
    assert dense(point.jacobian) == pytest.approx(pyomo_jacobian(expressions, [m.x[1], m.x[3]]))
