"""abs, max and min as people type them. Every value comes from a derivation or another solver."""

from itertools import combinations, product

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pytest import approx
from scipy.optimize import brentq, linprog

from benchmarks.modelling.twins import FAMILIES, Linearised, Typed
from pyomo_cc import CardinalityConstraint, classify
from pyomo_cc.translate.model import translate
from tests.claims.checks import assert_solves


def two_variables(objective, bounds=(-3, 3), **keywords):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=bounds)
    m.objective = pyo.Objective(expr=objective(*m.x.values()), **keywords)
    return m


def assets(size, seed, bounds):
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    loadings = 0.15 * np.c_[rng.uniform(0.5, 1.5, size), rng.normal(0, 0.5, (size, 3))]
    means = rng.normal(0.08, 0.05, size)
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.15, 0.4, size) ** 2)
    m.x = pyo.Var(range(size), bounds=bounds)
    x = np.array(list(m.x.values()))
    m.objective = pyo.Objective(expr=x @ covariance @ x)
    m.budget = pyo.Constraint(expr=sum(x) == 1)
    return m, means, covariance


def test_a_cap_on_turnover(caplog):
    m, *_ = assets(40, 1, (0, 1))
    m.turnover = pyo.Constraint(expr=sum(abs(m.x[i] - 0.1 * (i < 10)) for i in m.x) <= 0.4)
    m.names = CardinalityConstraint(m.x, 10)
    assert_solves(m, 0.02470531593, proven=True)  # by CPLEX, with binaries and epigraphs
    assert not caplog.text


@pytest.mark.parametrize("unit", [1e-4, 1e3])
def test_least_absolute_deviations_match_an_lp_on_every_support(unit):
    rng = np.random.default_rng(3)
    features = rng.standard_normal((15, 6))
    responses = unit * (features[:, :3].sum(axis=1) + rng.standard_t(2, 15))
    least = min(
        linprog(
            np.r_[0, 0, np.ones(30)],
            A_eq=np.c_[features[:, pair], np.eye(15), -np.eye(15)],
            b_eq=responses / unit,
            bounds=[(None, None)] * 2 + [(0, None)] * 30,
        ).fun
        for pair in combinations(range(6), 2)
    )
    m = pyo.ConcreteModel()
    m.b = pyo.Var(range(6))
    errors = responses - features @ np.array(list(m.b.values()))
    m.loss = pyo.Objective(expr=sum(abs(error) for error in errors))
    m.few = CardinalityConstraint(m.b, 2)
    assert assert_solves(m, unit * least, proven=True).tag == "CC-S"
    assert (classify(m).tag, classify(m).local_minimizer) == ("CC-M", True)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_model_with_kinks_has_the_optimum_of_its_linearised_twin(name):
    typed, twin = Typed(), Linearised()
    for form in (typed, twin):
        FAMILIES[name](form, 16, 2)
    pyo.SolverFactory("cc_salm").solve(twin.model)
    assert_solves(typed.model, twin.model.objective(), proven=True)


def positive(value):
    return MaxExpression((value, 0))


CONVEX_SIDES = {
    "nested": (lambda x, y: MaxExpression((abs(x - 1), abs(x + 2), 0.5)) + abs(y), 1.5),
    "under a square": (lambda x, y: (abs(x - 1) + abs(y + 1) + 1) ** 2 + x, 2),
    "under a power": (lambda x, y: abs(x - 1) ** 1.5 + 1.5 * x + y**2, 1),
    "under exp": (lambda x, y: pyo.exp(abs(x - 2) + abs(y)) + x / 2, 2),
    "a subtracted min": (lambda x, y: y**2 - MinExpression((x + 1, 3 - x)), -2),
    "a min under log": (lambda x, y: y**2 - pyo.log(MinExpression((x + 4, 6 - x))), -np.log(5)),
    "Expr_if as abs": (lambda x, y: pyo.Expr_if(x >= 1, x - 1, 1 - x) + x / 2 + y**2, 0.5),
    "Expr_if as max": (lambda x, y: pyo.Expr_if(x < y, y, x) + (x - 1) ** 2 + (y - 1) ** 2, 7 / 8),
    "a squared hinge": (lambda x, y: positive(1 - x - y) ** 2 + x**2 + y**2, 1 / 3),
    "curved pieces": (lambda x, y: MaxExpression((x**2, (x - 2) ** 2)) + y**2, 1),
}


@pytest.mark.parametrize("name", CONVEX_SIDES)
def test_a_kink_on_the_convex_side_needs_no_choice(name, caplog):
    objective, least = CONVEX_SIDES[name]
    m = two_variables(objective)
    assert not translate(m).problem.has_discrete
    assert_solves(m, least, proven=True)
    assert classify(m).tag == "CC-M"
    assert not caplog.text


OTHER_SIDES = {
    "subtracted": (lambda x, y: (x - 0.1) ** 2 - 2 * abs(x) + y**2, -1.2),
    "in a valley": (lambda x, y: (abs(x) - 2) ** 2 + (x - 1) ** 2 + y**2, 0.5),
    "times either sign": (lambda x, y: abs(x - 1) * y, -12),
    "capped": (lambda x, y: MinExpression((3 * abs(x), 1)) + (x - 2) ** 2 + y**2, 1),
    "in a divisor": (lambda x, y: 1 / (1 + abs(x - 1)) + y**2, 0.2),
}


@pytest.mark.parametrize("name", OTHER_SIDES)
def test_on_the_other_side_both_pieces_are_tried(name, caplog):
    objective, least = OTHER_SIDES[name]
    assert_solves(two_variables(objective), least)
    assert not caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_gross_exposure_of_exactly_one(seed):
    m, _, covariance = assets(7, seed, (-1, 1))
    m.budget.set_value(sum(abs(x) for x in m.x.values()) == 1)
    m.names = CardinalityConstraint(m.x, 3)
    # With signs s, the least variance at s'x = 1 is 1 / s'inv(Q)s.
    least = min(
        1 / (np.array(signs) @ np.linalg.solve(covariance[np.ix_(names, names)], signs))
        for names in combinations(range(7), 3)
        for signs in product((-1, 1), repeat=3)
    )
    assert_solves(m, least, proven=True, rel_gap=0)
    assert sum(abs(x.value) for x in m.x.values()) == approx(1, abs=1e-8)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_duals_and_reduced_costs_are_those_of_the_model_as_typed(sense):
    m = two_variables(lambda x, y: sense * ((x - 3) ** 2 + (y - 0.5) ** 2), sense=sense)
    m.ball = pyo.Constraint(expr=abs(m.x[0]) + abs(m.x[1]) <= 1)
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    pyo.assert_optimal_termination(pyo.SolverFactory("cc_salm").solve(m))
    # The answer is (r, 0), on the kink in y, and the distance falls by 2 (3 - r).
    assert list(m.dual.items()) == [(m.ball, approx(-4 * sense))]
    assert [m.rc[x] for x in m.x.values()] == approx([0, 0], abs=1e-8)


SPELLINGS = {
    "Expr_if": lambda v: pyo.Expr_if(v >= 0, v, 0),
    "max": positive,
    "min": lambda v: MinExpression((-v, 0)),
    "abs": lambda v: (v + abs(v)) / 2,
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_longs_are_counted_by_their_positive_parts(spelling):
    m, *_ = assets(8, 0, (-1, 1))
    m.longs = CardinalityConstraint([SPELLINGS[spelling](x) for x in m.x.values()], 2)
    assert not translate(m).problem.has_discrete
    assert_solves(m, 0.04127921434, proven=True)  # by CPLEX, with a binary for each long
    assert sum(x.value > 0 for x in m.x.values()) == len(m.longs.support()) == 2


def test_a_positive_part_reaches_its_magnitude_by_the_variable_itself():
    m = two_variables(lambda x, y: (x - 0.6) ** 2 + (y + 0.2) ** 2)
    m.longs = CardinalityConstraint([positive(x) for x in m.x.values()], min_magnitude=1)
    assert_solves(m, 0.16, proven=True)
    assert [x.value for x in m.x.values()] == approx([1, -0.2])


def test_many_kinks_in_nonlinear_laws_are_stepped_across(caplog):
    """Flows in a chain of pipes lose head by q |q|, and one of them may be pumped."""
    demands, m = np.cos(np.arange(12)), pyo.ConcreteModel()
    m.flow, m.head = pyo.Var(range(12), initialize=1), pyo.Var(range(13), initialize=0)
    m.head[0].fix(0)
    m.pump = pyo.Var(range(12), bounds=(0, 1))
    m.loss = pyo.Constraint(
        range(12),
        rule=lambda m, k: m.head[k] + m.pump[k] - m.head[k + 1] == m.flow[k] * abs(m.flow[k]),
    )
    m.balance = pyo.Constraint(range(11), rule=lambda m, k: m.flow[k] - m.flow[k + 1] == demands[k])
    m.outlet = pyo.Constraint(expr=m.head[12] == 0)
    m.objective = pyo.Objective(expr=m.flow[11], sense=pyo.maximize)
    m.pumps = CardinalityConstraint(m.pump, 1)
    extra = np.r_[np.cumsum(demands[10::-1])[::-1], 0]
    assert_solves(m, brentq(lambda q: (q + extra) @ np.abs(q + extra) - 1, -9, 9))
    assert "Constraint 'loss[0]' uses abs" in caplog.text and "sqrt(x**2" in caplog.text


def test_a_jump_is_no_kink_and_gets_a_remedy(caplog):
    translate(two_variables(lambda x, y: pyo.Expr_if(x >= 0, x + 1, 0) + abs(y)))
    assert "Objective 'objective' uses Expr_if," in caplog.text and "Piecewise" in caplog.text


def test_a_kink_must_not_fall_out_of_a_domain():
    # A variable above abs(x) could stay at 1 while x goes to 0.1, where the model has no value.
    m = two_variables(lambda x, y: (abs(x) - 1) ** 1.5 + (x - 0.1) ** 2 + y**2)
    m.x[1].fix(0)
    pyo.SolverFactory("cc_salm").solve(m, starts=1)
    assert m.x[0].value >= 1 and m.objective() == approx(0.81)
