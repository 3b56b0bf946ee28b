"""Limits that are declared before a model is discretised."""

import pickle

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_cc import CardinalityConstraint
from tests.modeling.separable import by_salm, nearest_point, transform

SCHEMES = [("dae.finite_difference", {"nfe": 5}), ("dae.collocation", {"nfe": 2, "ncp": 2})]


def control_on_block(block, t):
    block.u = pyo.Var(bounds=(-9, 9))


def dynamic():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 2))
    m.u = pyo.Var(m.t, ["a", "b"], bounds=(-9, 9))
    m.stage = pyo.Block(m.t, rule=control_on_block)
    m.tank = pyo.Block(["one"])
    m.tank["one"].u = pyo.Var(m.t, bounds=(-9, 9))
    return m


def aim(m, controls):
    """The largest targets are at inner points, which only discretising adds."""
    targets = [1 + t * (2.1 - t) for t in m.t]
    m.cost = pyo.Objective(expr=sum((u - t) ** 2 for u, t in zip(controls, targets, strict=True)))
    return targets


def referenced(m):
    m.controls = pyo.Reference(m.stage[:].u)
    return m.controls


FORMS = {
    "slice": (lambda m: m.u[:, "a"], lambda m, t: m.u[t, "a"]),
    "ellipsis": (lambda m: m.u[..., "b"], lambda m, t: m.u[t, "b"]),
    "blocks": (lambda m: m.stage[:].u, lambda m, t: m.stage[t].u),
    "nested": (lambda m: m.tank[:].u[:], lambda m, t: m.tank["one"].u[t]),
    "reference": (referenced, lambda m, t: m.stage[t].u),
    "loose reference": (lambda m: pyo.Reference(m.u[:, "a"]), lambda m, t: m.u[t, "a"]),
}


@pytest.mark.parametrize(("form", "discretisation"), list(zip(FORMS, SCHEMES * 3, strict=True)))
def test_new_points_are_counted(form, discretisation):
    (declared, control), (scheme, options) = FORMS[form], discretisation
    m = dynamic()
    m.rate = DerivativeVar(m.tank["one"].u)
    m.limit = CardinalityConstraint(declared(m), 2, min_magnitude=2.5)
    m = pyo.TransformationFactory(scheme).create_using(m, **options)
    controls = [control(m, t) for t in m.t]
    targets = aim(m, controls)
    by_salm(m)
    assert [u.value for u in controls] == pytest.approx(nearest_point(targets, 2, 2.5))


@pytest.mark.parametrize("form", ["slice", "blocks", "reference"])
def test_scaling_straight_after_discretising(form):
    declared, control = FORMS[form]
    m = dynamic()
    m.limit = CardinalityConstraint(declared(m), 2, min_magnitude=2.5)
    transform("dae.finite_difference", m, nfe=4)
    controls = [control(m, t) for t in m.t]
    targets = aim(m, controls)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update((u, 8) for u in controls)
    transform("core.scale_model", m)
    by_salm(m)
    assert [u.value / 8 for u in controls] == pytest.approx(nearest_point(targets, 2, 2.5))


def test_earlier_entries_stay_scaled_when_more_are_added():
    m = pyo.ConcreteModel()
    m.x = pyo.VarList(bounds=(0, 50))
    first = m.x.add()
    m.limit = CardinalityConstraint(m.x, 2, min_magnitude=2)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[first] = 10
    transform("core.scale_model", m, rename=False)
    second = m.x.add()
    m.cost = pyo.Objective(expr=(first - 15) ** 2 + (second - 1.5) ** 2)
    by_salm(m)
    assert (first.value, second.value) == pytest.approx((20, 2))


def one_at_a_time(m, t):
    return CardinalityConstraint.Skip if t == 0 else (m.u[t, :], 1)


@pytest.mark.parametrize(("scheme", "options"), SCHEMES)
@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_an_indexed_limit_gains_members(scheme, options, copy, caplog):
    m = dynamic()
    m.limit = CardinalityConstraint(m.t, rule=one_at_a_time, min_magnitude=2.5)
    m = copy(m)
    transform(scheme, m, **options)
    assert sorted(m.limit) == list(m.t)[1:]
    m.gain = pyo.Objective(expr=sum(2 * m.u[t, "a"] + m.u[t, "b"] for t in m.t), sense=pyo.maximize)
    transform("cc.bigm", m)
    pyo.SolverFactory("highs").solve(m)
    assert m.gain() == pytest.approx(3 * 9 + (len(m.t) - 1) * 2 * 9)
    assert not caplog.text


def test_a_lambda_clones_and_does_not_stop_pickling():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.u = pyo.Var(m.t, [1, 2], ["a", "b"])
    m.limit = CardinalityConstraint([1, 2], m.t, rule=lambda m, k, t: (m.u[t, k, :], 1))
    transform("dae.finite_difference", copy := m.clone(), nfe=3)
    assert len(pickle.loads(pickle.dumps(copy)).limit) == 2 * 4
    with pytest.raises(ValueError, match=r"'limit' cannot gain members.*before pickling"):
        transform("dae.finite_difference", pickle.loads(pickle.dumps(m)), nfe=3)


@pytest.mark.parametrize("solver", ["highs", "cc_salm"])
def test_a_replacement_made_too_early_is_refused_until_it_is_made_again(solver):
    m = dynamic()
    m.limit = CardinalityConstraint(m.u[:, "a"], 2)
    m.start = CardinalityConstraint(m.u[0, :], 1)  # gains nothing, so its replacement stands
    transform("cc.bigm", m, targets=m.start)
    token = transform("cc.bigm", m)
    transform("dae.finite_difference", m, nfe=4)
    m.gain = pyo.Objective(expr=sum(m.u[:, "a"]), sense=pyo.maximize)
    with pytest.raises(ValueError, match=r"'limit' has other entries.*Reverse"):
        pyo.SolverFactory(solver).solve(m)
    transform("cc.bigm", m, reverse=token)
    transform("cc.bigm", m)
    pyo.SolverFactory("highs").solve(m)
    assert m.gain() == pytest.approx(2 * 9)
