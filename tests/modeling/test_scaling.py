"""core.scale_model, and units."""

import pickle
import random

import pyomo.environ as pyo
import pytest
from pyomo.util.check_units import assert_units_consistent

from pyomo_cc import CardinalityConstraint, classify
from pyomo_cc.modeling.declaration import read_declarations
from tests.modeling.separable import (
    by_salm,
    by_scip,
    nearest_model,
    nearest_point,
    transform,
    values,
)

SCALING = pyo.TransformationFactory("core.scale_model")


def with_factors(m, factors):
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update(zip(m.x.values(), factors, strict=False))
    return m


@pytest.mark.parametrize("route", ["cc_salm", "cc.bigm", "cc.sos1"])
@pytest.mark.parametrize(("size", "unit"), [(4, 1), (7, 1e-3), (6, 1e4)])
def test_magnitudes_and_expressions_keep_their_meaning(route, size, unit):
    rng = random.Random(size)
    targets = [rng.uniform(-3, 3) for _ in range(size)]
    held = [rng.choice([0, 1]) for _ in targets]
    m = nearest_model([t + h for t, h in zip(targets, held, strict=True)], unit)
    with_factors(m, [rng.choice([-7, 0.3, 1, 20]) / unit for _ in targets])
    m.least = pyo.Param(mutable=True, initialize=0)
    trades = [x - h * unit for x, h in zip(m.x.values(), held, strict=True)]
    m.limit = CardinalityConstraint(trades, 3, min_magnitude=m.least)
    m.scaling_factor[m.limit] = -2
    scaled = pickle.loads(pickle.dumps(SCALING.create_using(m)))
    scaled.least = m.least = 2.2 * unit
    if route == "cc_salm":
        by_salm(scaled)
    else:
        token = transform(route, scaled)
        by_scip(scaled)
        transform(route, scaled, reverse=token)
    SCALING.propagate_solution(scaled, m)
    expected = nearest_point(targets, 3, 2.2)
    assert [pyo.value(trade) / unit for trade in trades] == pytest.approx(expected, abs=1e-3)
    assert len(scaled.limit.support(zero_tol=1e-3 * min(unit, 1))) == sum(map(bool, expected))


@pytest.mark.parametrize("factors", [[5, 5, 0.1, 0.1], [100, 0.5, -3, 1]])
def test_a_group_reaches_its_magnitude_in_the_original_units(factors):
    m = with_factors(nearest_model([0.5, 1.5, 0.2, -0.1]), factors)
    m.limit = CardinalityConstraint([[m.x[0], m.x[1]], [m.x[2], m.x[3]]], 1, min_magnitude=2)
    scaled = SCALING.create_using(m)
    by_salm(scaled)
    SCALING.propagate_solution(scaled, m)
    assert values(m.x) == pytest.approx([0.5, 2, 0, 0])


def test_a_magnitude_at_the_bound_can_still_be_attained():
    # With these factors, rounding puts the scaled magnitude above the scaled bound.
    factors = [f for f in range(1, 400) if 1.7 / (1 / f) > 1.7 * f][:12]
    m = with_factors(nearest_model([2] * 12), factors)
    m.x.setub(1.7)
    m.limit = CardinalityConstraint(m.x, 12, min_magnitude=1.7)
    transform("core.scale_model", m)
    (declaration,) = read_declarations(m)
    pairs = zip(declaration.magnitudes, m.scaled_x.values(), strict=True)
    assert all(magnitude <= x.ub for magnitude, x in pairs)
    by_salm(m)
    assert m.scaled_cost() == pytest.approx(12 * 0.3**2)


def test_duals_come_back_from_a_model_that_was_scaled():
    m = with_factors(nearest_model(), [10, 10, 0.1, 1])
    m.cap = pyo.Constraint(expr=m.x[0] + m.x[2] <= 4)
    m.limit = CardinalityConstraint(m.x, 2)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    scaled = SCALING.create_using(m)
    by_salm(scaled)
    SCALING.propagate_solution(scaled, m)
    assert m.dual[m.cap] == pytest.approx(-1)  # the cost is (5 - cap)^2 / 2


def test_tnlp_fixes_scaled_variables_and_bigm_caps_the_declared_entries():
    m = with_factors(nearest_model(), [100] * 4)
    m.x[0], m.x[1] = 3, -3
    m.limit = CardinalityConstraint(m.x, 2, min_magnitude=2.5)
    transform("core.scale_model", m)
    transform("core.scale_model", with_twice := m.clone())
    token = transform("cc.tnlp", m)
    assert [x.fixed for x in m.scaled_x.values()] == [False, False, True, True]
    by_salm(m)
    assert values(m.scaled_x) == pytest.approx([300, -250, 0, 0])
    transform("cc.tnlp", m, reverse=token)
    transform("cc.bigm", with_twice, bigM=2.75)
    by_scip(with_twice)
    assert values(with_twice.scaled_scaled_x) == pytest.approx([275, 0, 250, 0], abs=1e-2)


def test_a_transformation_made_before_scaling_can_be_judged_and_reversed():
    m = with_factors(nearest_model(), [10] * 4)
    m.x[0], m.x[2] = 3, 2.5
    m.limit = CardinalityConstraint(m.x, 2, min_magnitude=2.5)
    token, tag = transform("cc.relaxation", m), classify(m).tag
    transform("core.scale_model", m)
    assert classify(m).tag == tag == "CC-S"
    transform("cc.relaxation", m, reverse=token)
    by_salm(m)
    assert values(m.scaled_x) == pytest.approx([30, 0, 25, 0])


def test_a_limit_that_scaling_did_not_reach_is_refused_and_a_later_one_is_not():
    m = pyo.ConcreteModel()
    m.unit = with_factors(nearest_model(), [10] * 4)
    m.limit = CardinalityConstraint(m.unit.x, 2, min_magnitude=2.5)
    transform("core.scale_model", m.unit, rename=False)
    with pytest.raises(ValueError, match=r"'limit'.*without reaching.*Scale the whole model"):
        by_salm(m)
    m.limit.deactivate()
    m.later = CardinalityConstraint(m.unit.x, 2, min_magnitude=25)
    by_salm(copy := m.clone())
    assert values(copy.unit.x) == pytest.approx([30, 0, 25, 0])


def weighed(*units):
    """The targets are 0.3, 0.1 and 0.2 kg, whatever the units of each variable."""
    m, kg = pyo.ConcreteModel(), pyo.units.kg
    for i, unit in enumerate(units):
        m.add_component(f"x{i}", pyo.Var(units=unit, bounds=(0 * kg, 1 * kg)))
    x = [m.x0, m.x1, m.x2]
    kilos = [pyo.units.convert(variable, kg) for variable in x]
    m.cost = pyo.Objective(
        expr=sum((k - t * kg) ** 2 for k, t in zip(kilos, [0.3, 0.1, 0.2], strict=True))
    )
    return m, x, lambda: [pyo.value(k) for k in kilos]


@pytest.mark.parametrize("route", ["cc_salm", "cc.bigm"])
@pytest.mark.parametrize("names", [("kg", "kg", "kg"), ("g", "lb", "kg")])
def test_a_magnitude_is_converted_to_the_units_of_each_entry(names, route):
    m, x, kilos = weighed(*(getattr(pyo.units, name) for name in names))
    m.least = pyo.Param(initialize=1, units=pyo.units.g)
    m.limit = CardinalityConstraint([x[0], x[1], x[2] - 0 * pyo.units.kg], 3, min_magnitude=m.least)
    assert_units_consistent(m)
    m.least = 250
    if route == "cc.bigm":
        transform(route, m)
    (by_salm if route == "cc_salm" else by_scip)(m)
    assert kilos() == pytest.approx([0.3, 0, 0.25], abs=1e-4)


def test_a_group_may_mix_units():
    m, x, kilos = weighed(pyo.units.kg, pyo.units.g, pyo.units.lb)
    m.limit = CardinalityConstraint([x], 1, min_magnitude=400 * pyo.units.g)
    by_salm(m)
    assert kilos() == pytest.approx([0.4, 0.1, 0.2])


def test_a_bare_number_has_the_units_of_its_entry():
    m, x, _ = weighed(*[pyo.units.g] * 3)
    m.bare = CardinalityConstraint(x[:2], 2, min_magnitude=350)
    m.trade = CardinalityConstraint([x[2] - 190], 1, min_magnitude=15 * pyo.units.g)
    by_salm(m)
    assert [v.value for v in x] == pytest.approx([350, 0, 205])


def test_a_magnitude_of_another_dimension_is_refused():
    m, x, _ = weighed(*[pyo.units.kg] * 3)
    with pytest.raises(ValueError, match=r"'limit'.*units of entry 'x0'.*dimension"):
        m.limit = CardinalityConstraint(x, 1, min_magnitude=2 * pyo.units.m)
    assert m.component("limit") is None
