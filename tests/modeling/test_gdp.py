"""Limits inside Disjuncts."""

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction

from pyomo_cc import CardinalityConstraint
from tests.modeling.separable import by_salm, transform, values

each_relaxation = pytest.mark.parametrize("relaxation", ["gdp.bigm", "gdp.hull"])


def choice(cap, size=4):
    """Either two of the x are nonzero, or their sum is at most `cap`. Later ones gain more."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=(0, 10), initialize=0)
    m.gain = pyo.Objective(expr=sum((1 + i / 100) * m.x[i] for i in m.x), sense=pyo.maximize)
    m.few, m.small = Disjunct(), Disjunct()
    m.few.limit = CardinalityConstraint(m.x, 2, at_least=1, min_magnitude=6)
    m.small.cap = pyo.Constraint(expr=sum(m.x.values()) <= cap)
    m.either = Disjunction(expr=[m.few, m.small])
    return m


def by_highs(m):
    pyo.SolverFactory("highs").solve(m, options={"mip_rel_gap": 0})
    return values(m.x)


@each_relaxation
@pytest.mark.parametrize(
    ("cap", "best"), [(15, [0, 0, 10, 10]), (25, [0, 5, 10, 10]), (19, [0, 0, 0, 0, 10, 10])]
)
def test_the_limit_holds_only_where_its_disjunct_is_chosen(relaxation, cap, best):
    m = choice(cap, len(best))
    transform("cc.bigm", m)
    transform(relaxation, m)
    assert by_highs(m) == pytest.approx(best, abs=1e-6)


@each_relaxation
def test_a_limit_in_a_nested_disjunct(relaxation):
    m = choice(35)
    m.small.way = Disjunct([1, 3])
    for kappa, way in m.small.way.items():
        way.limit = CardinalityConstraint(m.x, kappa)
    m.small.either = Disjunction(expr=list(m.small.way.values()))
    transform("cc.bigm", m)
    transform(relaxation, m)
    assert by_highs(m) == pytest.approx([0, 10, 10, 10], abs=1e-6)


@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.parametrize(("name", "options"), [("gdp.bigm", {"bigM": 100}), ("gdp.hull", {})])
def test_the_other_order_is_refused_and_drops_nothing(name, options, fixed):
    m = choice(15)
    if fixed:
        m.few.indicator_var.fix(True)
    with pytest.raises(ValueError, match=r"'few.limit' is in Disjunct 'few'.*cc.bigm'\) before"):
        transform(name, m, **options)
    with pytest.raises(ValueError, match="Disjunct"):
        by_salm(m)
    if name == "gdp.bigm":
        transform("cc.bigm", m)
        transform(name, m, **options)
        assert by_highs(m) == pytest.approx([0, 0, 10, 10], abs=1e-6)


@each_relaxation
def test_a_limit_outside_the_disjuncts_may_be_transformed_last(relaxation):
    m = choice(35)
    m.few.limit.deactivate()
    m.limit = CardinalityConstraint(m.x, 3)
    transform(relaxation, m)
    transform("cc.bigm", m)
    assert by_highs(m) == pytest.approx([0, 10, 10, 10], abs=1e-6)


@pytest.mark.parametrize(("few", "best"), [(True, [0, 0, 10, 10]), (False, [0, 5, 10, 10])])
def test_cc_salm_solves_a_choice_of_disjuncts(few, best):
    m = choice(25)
    m.few.indicator_var.fix(few)
    m.small.indicator_var.fix(not few)
    transform("gdp.fix_disjuncts", m)
    by_salm(m)
    assert values(m.x) == pytest.approx(best, abs=1e-6)


def test_tnlp_holds_zeros_only_within_the_disjunct():
    m = choice(25)
    m.x[0] = 7
    transform("cc.tnlp", m, targets=m.few)
    transform("gdp.bigm", m)
    assert by_highs(m) == pytest.approx([0, 5, 10, 10], abs=1e-6)


def test_reversing_beneath_a_relaxed_disjunct_is_refused():
    m = choice(15)
    token = transform("cc.bigm", m)
    transform("gdp.bigm", m)
    with pytest.raises(ValueError, match=r"cannot be reversed.*'few.limit'.*create_using"):
        transform("cc.bigm", m, reverse=token)
    assert by_highs(m) == pytest.approx([0, 0, 10, 10], abs=1e-6)
