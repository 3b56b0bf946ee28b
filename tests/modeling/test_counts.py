"""A kappa that is a variable, or is left out."""

import io
import pickle

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet
from pyomo.gdp import Disjunct, Disjunction
from pyomo.util.check_units import assert_units_consistent

from pyomo_cc import CardinalityConstraint
from pyomo_cc.modeling.declaration import read_declarations
from tests.modeling.separable import by_scip, transform, values


@pytest.fixture
def priced(m):
    """The entries gain 1, 2, 3 and 4, so the last two are worth their fee."""
    m.held = pyo.Var(bounds=(0, 3))
    m.gain.expr -= 2.5 * m.held
    m.limit = CardinalityConstraint(m.x, m.held)
    return m


def numbers(model):
    (declaration,) = read_declarations(model)
    return declaration.kappa, declaration.count


def set_point(model, point):
    model.x.set_values(dict(enumerate(point)))


@pytest.mark.parametrize("name", ["cc.bigm", "cc.sos1", "cc.relaxation"])
@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
def test_the_count_stays_in_its_row_though_it_was_fixed(priced, name, domain):
    priced.held.domain = domain
    priced.held.fix(1)
    transform(name, priced)
    by_scip(priced)
    assert priced.gain() == pytest.approx(4 - 2.5)
    priced.held.unfix()
    by_scip(priced)
    assert [*values(priced.x), priced.held.value] == pytest.approx([0, 0, 1, 1, 2], abs=1e-6)


def test_tnlp_charges_for_the_entries_of_its_point(priced):
    set_point(priced, [0.5, 0.5, 0, 0.5])
    transform("cc.tnlp", priced)
    pyo.SolverFactory("highs").solve(priced)
    assert priced.gain() == pytest.approx(1 + 2 + 4 - 3 * 2.5)


@pytest.mark.parametrize("name", ["cc.bigm", "cc.sos1", "cc.relaxation", "cc.tnlp"])
def test_the_count_of_no_entries_is_zero(name):
    m = pyo.ConcreteModel()
    m.held = pyo.Var(bounds=(-5, 5))
    m.cost = pyo.Objective(expr=m.held)
    m.limit = CardinalityConstraint([], m.held)
    transform(name, m)
    by_scip(m)
    assert m.held.value == 0


def test_a_fixed_count_is_a_number(priced):
    kappa, count = numbers(priced)
    assert kappa == 4
    assert count is priced.held
    for number, allowed in [(2, 2), (2.9, 2), (2.9999999999, 3), (-1e-12, 0)]:
        priced.held.fix(number, skip_validation=True)
        assert numbers(priced) == (allowed, None)
    for number in (-0.5, None):
        priced.held.fix(number, skip_validation=True)
        with pytest.raises(ValueError, match=r"'limit': kappa is 'held'.*or free it"):
            numbers(priced)


def test_the_violation_is_the_excess_over_the_value(m):
    m.held = pyo.Var()
    m.limit = CardinalityConstraint(m.x, 2 * m.held, at_least=2, min_magnitude=0.1)
    set_point(m, [1, 1, 0, 1])
    for number, excess in [(2, 0), (1.49999999999, 0), (1.4, 1), (0.5, 2), (-0.5, 4)]:
        m.held = number
        assert pyo.value(m.limit.guard.body) == excess


@pytest.mark.parametrize(
    "copied", [pyo.ConcreteModel.clone, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_a_copy_has_its_own_count(priced, copied):
    other = copied(priced)
    assert numbers(other)[1] is other.held


def test_printing(priced):
    priced.floor = CardinalityConstraint(priced.x, min_magnitude=0.5)
    priced.limit.pprint(ostream=(out := io.StringIO()))
    assert " held :" in out.getvalue()
    priced.held = 2
    priced.limit.display(ostream=out)
    priced.floor.display(ostream=out)
    assert "limit : at most held=2 :" in out.getvalue()
    assert "floor : at most 4 :" in out.getvalue()


def test_scaling_keeps_the_units_of_the_count(priced):
    priced.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    priced.scaling_factor[priced.held] = 0.1
    scaled = pyo.TransformationFactory("core.scale_model").create_using(priced)
    scaled.scaled_held.fix(0.3)
    assert numbers(scaled) == (3, None)
    scaled.scaled_held.unfix()
    transform("cc.bigm", scaled)
    pyo.SolverFactory("highs").solve(scaled)
    assert scaled.scaled_held.value == pytest.approx(0.2)
    assert values(scaled.scaled_x) == pytest.approx([0, 0, 1, 1])


def test_units():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), units=pyo.units.kg)
    m.held = pyo.Var()
    m.limit = CardinalityConstraint(m.x, m.held, min_magnitude=500 * pyo.units.g)
    assert_units_consistent(m)
    assert read_declarations(m)[0].magnitudes == (0.5, 0.5)


@pytest.mark.parametrize("name", ["gdp.bigm", "gdp.hull"])
@pytest.mark.parametrize(("flat_fee", "best"), [(7, 3), (9, 2)])
def test_a_fee_per_entry_or_a_flat_one(m, name, flat_fee, best):
    m.held = pyo.Var(bounds=(0, 4))
    m.each, m.flat = Disjunct(), Disjunct()
    m.each.limit = CardinalityConstraint(m.x, m.held)
    m.either = Disjunction(expr=[m.each, m.flat])
    m.gain.expr -= 2.5 * m.held + flat_fee * m.flat.binary_indicator_var
    transform("cc.bigm", m)
    transform(name, m)
    pyo.SolverFactory("highs").solve(m)
    assert m.gain() == pytest.approx(best)


@pytest.mark.parametrize(
    "declared",
    [
        lambda m: CardinalityConstraint(m.x, min_magnitude=0.8),
        lambda m: CardinalityConstraint(rule=lambda m: {"vars": m.x, "min_magnitude": 0.8}),
        lambda m: CardinalityConstraint(
            range(4), rule=lambda m, i: (m.x[i], None), min_magnitude=0.8
        ),
    ],
)
def test_semicontinuous_variables(m, declared):
    m.total.set_value(sum(m.x.values()) <= 2.5)
    m.limit = declared(m)
    transform("cc.bigm", m)
    pyo.SolverFactory("highs").solve(m)
    assert values(m.x) == pytest.approx([0, 0.8, 0.8, 0.9])


def test_a_missing_kappa_grows_with_the_entries():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.u = pyo.Var(m.t, initialize=1)
    m.limit = CardinalityConstraint(m.u, min_magnitude=0.5)
    transform("dae.finite_difference", m, nfe=4)
    assert numbers(m) == (5, None)
    assert pyo.value(m.limit.guard.body) == 0


def test_a_rule_that_lists_two_entries_has_forgotten_kappa(m):
    with pytest.raises(TypeError, match=r"'limit': the rule returned"):
        m.limit = CardinalityConstraint(rule=lambda m: [m.x[0], m.x[1]], kappa=1)


def test_an_abstract_model_has_a_count_per_row():
    a = pyo.AbstractModel()
    a.x = pyo.Var(range(2), range(3))
    a.held, a.total = pyo.Var(range(2)), pyo.Var()
    a.rows = CardinalityConstraint(range(2), rule=lambda a, i: (a.x[i, :], a.held[i]))
    a.whole = CardinalityConstraint(a.x, a.total)
    m = a.create_instance()
    assert [id(d.count) for d in read_declarations(m)] == [*map(id, [*m.held.values(), m.total])]
