"""What the translation keeps, what it warns of, and what it refuses."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements

from pyomo_cc.numerics.matrices import dense
from pyomo_cc.translate.model import translate


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), initialize={0: 0.3, 1: -0.6, 2: 1.4})
    m.objective = pyo.Objective(expr=sum(v**2 for v in m.x.values()))
    return m


def at_held_point(m):
    translation = translate(m)
    return translation.problem.functions.at(translation.current_values())


def finite_differences(m, step=1e-6):
    slopes = []
    for v in m.x.values():
        centre, values = v.value, []
        for v.value in (centre + step, centre - step, centre):
            values.append(pyo.value(m.objective))
        slopes.append((values[0] - values[1]) / (2 * step))
    return slopes


@pytest.mark.parametrize("name", ["sinh", "cosh", "tanh", "asinh", "acosh", "atanh"])
def test_hyperbolic_functions(m, name):
    m.objective.expr += getattr(pyo, name)(m.x[2 if name == "acosh" else 1] + m.x[0] / 2)
    point = at_held_point(m)
    assert point.values[0] == pytest.approx(pyo.value(m.objective))
    assert point.jacobian[0] == pytest.approx(finite_differences(m))


def only_above(variable, term):
    return pyo.Expr_if(variable >= 0, term, 7)


@pytest.mark.parametrize(
    ("name", "term", "nearby"),
    [
        ("Expr_if and abs", lambda x: only_above(x[2], abs(x[1])), lambda x: -x[1]),
        (
            "Expr_if and max",
            lambda x: only_above(x[2], MaxExpression((x[0], 2 * x[2], 1))),
            lambda x: 2 * x[2],
        ),
        (
            "Expr_if and min",
            lambda x: only_above(x[2], MinExpression((x[0], x[1] ** 3))),
            lambda x: x[1] ** 3,
        ),
        ("Expr_if", lambda x: pyo.Expr_if(x[1] >= 0, pyo.sqrt(x[1] * x[2]), x[0]), lambda x: x[0]),
        ("Expr_if", lambda x: pyo.Expr_if(pyo.inequality(0, x[0], 1), x[2], 5), lambda x: x[2]),
    ],
)
def test_nonsmooth_functions_follow_their_branch_with_a_warning(m, name, term, nearby, caplog):
    smooth = m.objective.expr
    m.objective.expr = smooth + term(m.x)
    point = at_held_point(m)
    assert f"Objective 'objective' uses {name}" in caplog.text
    m.objective.expr = smooth + nearby(m.x)
    assert point.values[0] == pytest.approx(pyo.value(m.objective))
    assert point.jacobian[0] == pytest.approx(finite_differences(m))
    assert np.isfinite(dense(point.hessian(np.ones(1)).block())).all()


def test_units_params_ranges_and_sense():
    units, m = pyo.units, pyo.ConcreteModel()
    m.length = pyo.Var(units=units.m, initialize=3, bounds=(1, None))
    m.price = pyo.Param(units=1 / units.cm, initialize=2, mutable=True)
    m.cap = pyo.Param(units=units.m, initialize=5, mutable=True)
    m.objective = pyo.Objective(
        expr=m.price * units.convert(m.length, units.cm), sense=pyo.maximize
    )
    m.range = pyo.Constraint(expr=(2 * units.m, m.length + 1 * units.m, m.cap))
    m.price, m.cap = 4, 7
    problem = translate(m).problem
    assert at_held_point(m).values == pytest.approx([-1200, 4])
    assert [*problem.row_lower, *problem.row_upper, *problem.lower] == [2, 7, 1]


def test_a_sum_of_squares_and_a_factor_model_are_not_multiplied_out():
    rng, m = np.random.default_rng(0), pyo.ConcreteModel()
    m.x = pyo.Var(range(600), initialize=0.01)
    x = list(m.x.values())
    factors = sum((row @ x) ** 2 for row in rng.normal(size=(4, 600)))
    m.objective = pyo.Objective(expr=pyo.sqrt(factors + sum((v - 0.1) ** 2 for v in x)))
    functions = translate(m).problem.functions
    assert functions.forms.nnz == 5 * 600
    assert len(functions.stages[0].outer.tape.steps) == 2
    assert at_held_point(m).values[0] == pytest.approx(pyo.value(m.objective))


def test_a_few_dense_factors_do_not_make_the_rest_dense():
    rng, m = np.random.default_rng(0), pyo.ConcreteModel()
    m.x = pyo.Var(range(2000), initialize=0.01)
    x = list(m.x.values())
    m.objective = pyo.Objective(expr=sum((row @ x) ** 2 for row in rng.normal(size=(3, 2000))))
    m.ordered = pyo.Constraint(range(1999), rule=lambda _, i: x[i] <= x[i + 1])
    assert at_held_point(m).jacobian.nnz == 2000 + 2 * 1999
    m.objective.expr += sum(v**2 for v in x)
    assert translate(m).problem.functions.forms.nnz == 4 * 2000


def test_a_missing_derivative_spoils_only_its_own_column(m):
    m.x[0] = 0
    m.objective.expr += (pyo.sqrt(m.x[0]) + m.x[0] * pyo.log(m.x[0] / m.x[2]) + m.x[1]) ** 2
    point = at_held_point(m)
    assert point.values[0] == pytest.approx(2 * 0.36 + 1.96)
    assert np.isnan(point.jacobian[0, 0]) and point.jacobian[0, 1] == pytest.approx(-2.4)
    restricted = point.functions.restrict(np.array([1, 2])).at(point.x[1:])
    assert restricted.jacobian[0] == pytest.approx([-2.4, 2.8])
    assert restricted.hessian(np.ones(1)).block() == pytest.approx(np.diag([4, 2]))


def test_the_logistic_loss_does_not_overflow(m):
    m.objective.expr = pyo.log(1 + pyo.exp(1000 * m.x[2]))
    point = at_held_point(m)
    assert (point.values[0], point.jacobian[0, 0]) == pytest.approx((1400, 1000))


def using(m, component):
    m.culprit = component
    m.objective.expr += m.culprit


def in_a_row(m, expression):
    m.culprit = pyo.Constraint(expr=expression <= 1)


def external_function(m):
    m.black_box = pyo.ExternalFunction(math.erf)
    in_a_row(m, m.black_box(m.x[0]))


def zero_divisor(m):
    m.zero = pyo.Param(initialize=0, mutable=True)
    in_a_row(m, m.x[0] / m.zero)


def foreign_variable(m):
    m._other = [pyo.ConcreteModel()]
    m._other[0].culprit = pyo.Var()
    m.objective.expr += m._other[0].culprit


def logical(m):
    m.flag = pyo.BooleanVar()
    m.culprit = pyo.LogicalConstraint(expr=~m.flag)


REFUSED = {
    "listed values": (lambda m: using(m, pyo.Var(domain=pyo.RangeSet(1, 9, 2))), "binaries"),
    "unset param": (lambda m: using(m, pyo.Param(mutable=True)), "finite value"),
    "nan param": (lambda m: using(m, pyo.Param(mutable=True, initialize=math.nan)), "finite value"),
    "nan bound": (lambda m: using(m, pyo.Var(bounds=(math.nan, 1))), "None for no bound"),
    "nan data": (lambda m: in_a_row(m, math.nan * m.x[0] + m.x[1]), "NaN"),
    "infinite data": (lambda m: in_a_row(m, math.inf * m.x[0] * m.x[1]), "infinity"),
    "floor": (lambda m: in_a_row(m, pyo.floor(m.x[0])), "smooth"),
    "external": (external_function, "black_box"),
    "zero divisor": (zero_divisor, "Check the data"),
    "foreign": (foreign_variable, "Add it to the model"),
    "logical": (logical, "core.logical_to_linear"),
    "gdp": (
        lambda m: m.add_component("culprit", Disjunction(expr=[m.x[0] <= 0, m.x[0] >= 1])),
        "gdp.bigm",
    ),
    "mpec": (
        lambda m: m.add_component(
            "culprit", Complementarity(expr=complements(m.x[0] >= 0, m.x[1] >= 0))
        ),
        "mpec",
    ),
    "two objectives": (
        lambda m: m.add_component("culprit", pyo.Objective(expr=m.x[0])),
        "Deactivate",
    ),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refusals_name_the_component_and_a_remedy(m, name):
    spoil, remedy = REFUSED[name]
    spoil(m)
    with pytest.raises(ValueError, match="culprit") as error:
        translate(m)
    assert remedy in str(error.value)


def test_what_is_inactive_or_fixed_is_no_obstacle(m):
    m.sos = pyo.SOSConstraint(var=m.x, sos=1)
    m.sos.deactivate()
    m.unused = pyo.Var(domain=pyo.Binary)
    using(m, pyo.Var(domain=pyo.Integers))
    m.culprit.fix(2)
    assert at_held_point(m).values[0] == pytest.approx(pyo.value(m.objective))
    m.objective.deactivate()
    assert at_held_point(m).values[0] == 0
    with pytest.raises(ValueError, match="create_instance"):
        translate(pyo.AbstractModel())


def test_nesting_whose_hessian_would_not_fit_is_refused():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(400))
    nested = 0
    for v in m.x.values():
        nested = pyo.sin(nested + v)
    m.objective = pyo.Objective(expr=nested)
    with pytest.raises(MemoryError, match="memory_limit"):
        translate(m, memory_limit=0.01)
