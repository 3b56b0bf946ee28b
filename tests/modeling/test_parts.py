"""Entries that are positive parts, negative parts or absolute values."""

import itertools

import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyomo_cc import CardinalityConstraint
from tests.modeling.separable import by_scip, transform, values

# Each form of x - h, with its size as a function of that difference.
FORMS = {
    "if": (lambda x, h: pyo.Expr_if(x >= h, x - h, 0), lambda d: max(d, 0)),
    "if short": (lambda x, h: pyo.Expr_if(x - h > 0, 0, h - x), lambda d: max(-d, 0)),
    "if negative": (lambda x, h: pyo.Expr_if(x <= h, x - h, 0), lambda d: max(-d, 0)),
    "max": (lambda x, h: MaxExpression((0, x - h)), lambda d: max(d, 0)),
    "min": (lambda x, h: -2 * MinExpression((x - h, 0)), lambda d: 2 * max(-d, 0)),
    "half sum": (lambda x, h: (x - h + abs(x - h)) / 2, lambda d: max(d, 0)),
    "abs": (lambda x, h: abs(x - h), abs),
    "if abs": (lambda x, h: pyo.Expr_if(x >= h, x - h, h - x), abs),
}
TARGETS, WEIGHTS, HELD = [2.0, 0.75, -1.0, 0.25], [1.0, 2.5, 1.5, 3.5], 0.5


def tracking_model(form, magnitude, at_least):
    """The weighted distance from the targets, with one entry allowed."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(-3, 3), initialize=HELD)
    m.held = pyo.Param(mutable=True, initialize=HELD)
    m.miss = pyo.Var(range(4))
    m.rows = pyo.Constraint(
        range(4), [1, -1], rule=lambda m, i, s: m.miss[i] >= s * (m.x[i] - TARGETS[i])
    )
    m.cost = pyo.Objective(expr=sum(w * m.miss[i] for i, w in enumerate(WEIGHTS)))
    entries = [form(x, m.held) for x in m.x.values()]
    m.limit = CardinalityConstraint(
        entries, 1 + at_least, min_magnitude=magnitude, at_least=at_least
    )
    return m


def best_on_grid(size, magnitude, at_least):
    """Every target and threshold is a multiple of a quarter."""
    costs = [{False: 1e9, True: 1e9} for _ in TARGETS]
    for (i, target), step in itertools.product(enumerate(TARGETS), range(-12, 13)):
        amount = size(step / 4 - HELD)
        if amount == 0 or amount >= magnitude:
            costs[i][amount > 0] = min(costs[i][amount > 0], WEIGHTS[i] * abs(step / 4 - target))
    return min(
        sum(cost[flag] for cost, flag in zip(costs, flags, strict=True))
        for flags in itertools.product([False, True], repeat=4)
        if at_least <= sum(flags) <= 1 + at_least
    )


@pytest.mark.parametrize("name", FORMS)
@pytest.mark.parametrize(("magnitude", "at_least"), [(0, 0), (2, 0), (1, 3)])
def test_linear_forms_find_the_optimum(name, magnitude, at_least):
    form, size = FORMS[name]
    best = best_on_grid(size, magnitude, at_least)
    for transformation, options in [("cc.bigm", {}), ("cc.bigm", {"bigM": 7}), ("cc.sos1", {})]:
        m = tracking_model(form, magnitude, at_least)
        token = transform(transformation, m, **options)
        rows = m.component_data_objects(pyo.Constraint, active=True)
        assert all(row.body.polynomial_degree() == 1 for row in rows)
        by_scip(m)
        assert m.cost() == pytest.approx(best, abs=1e-6)
        assert len(m.limit.support()) == sum(size(x - HELD) > 1e-8 for x in values(m.x))
        transform(transformation, m, reverse=token)
    transform("cc.tnlp", m)
    pyo.SolverFactory("highs").solve(m)
    assert m.cost() == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("name", ["cc.bigm", "cc.sos1", "cc.relaxation"])
def test_a_feasible_point_is_a_feasible_start(name):
    m = tracking_model(FORMS["if"][0], 1, 1)
    m.x.set_values({0: 2, 1: -2, 2: HELD, 3: -1})
    transform(name, m)
    rows = m.limit.component_data_objects(pyo.Constraint, active=True)
    assert all(row.slack() >= 0 for row in rows)


def test_the_big_m_of_longs_does_not_cap_shorts(m):
    m.x.setlb(-5)
    m.gain.sense = pyo.minimize
    m.longs = CardinalityConstraint(
        [MaxExpression((x, 0)) for x in m.x.values()], min_magnitude=0.5
    )
    capped = pyo.TransformationFactory("cc.bigm").create_using(m, bigM=1)
    pyo.SolverFactory("highs").solve(capped)
    assert values(capped.x) == [-5] * 4
    m.x.setlb(None)
    with pytest.raises(ValueError, match=r"'longs'.*lower bound for 'x\[0\]'.*variables, or use"):
        transform("cc.bigm", m, bigM=1)


def test_what_is_a_part_only_at_these_values_is_left_as_written(m):
    m.threshold = pyo.Param(mutable=True, initialize=0)
    m.x[2].fix(0)
    steps = [pyo.Expr_if(m.x[0] >= edge, m.x[0], 0) for edge in (m.threshold, m.x[2])]
    m.limit = CardinalityConstraint(steps, 0)
    transform("cc.bigm", m)
    m.threshold, m.x[2], m.x[0] = 0.5, 0.5, 0.25
    assert all(row.slack() >= 0 for row in m.limit.bigm.link.values())


@pytest.mark.parametrize("name", FORMS)
def test_rounding_is_not_a_trade(name):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), initialize={0: 1e9 + 1e-6, 1: 1e9 - 1e-6})
    m.limit = CardinalityConstraint([FORMS[name][0](x, 1e9) for x in m.x.values()], 0)
    assert m.limit.support() == []
