"""Targets, reversal and errors of the transformations, and what each one generates."""

import io
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import TerminationCondition

from pyomo_cc import CardinalityConstraint
from pyomo_cc.modeling.declaration import (
    constraints_without_guards,
    fixed_by_tnlp,
    is_generated,
    read_declarations,
)

each_transformation = pytest.mark.parametrize(
    "name", ["cc.relaxation", "cc.tnlp", "cc.bigm", "cc.sos1"]
)
each_mip_form = pytest.mark.parametrize("name", ["cc.bigm", "cc.sos1"])


def apply(name, model, **options):
    return pyo.TransformationFactory(name).apply_to(model, **options)


def state(model):
    text = io.StringIO()
    model.pprint(text)
    constraints = model.component_data_objects(pyo.Constraint, active=True)
    return text.getvalue(), [c.name for c in constraints]


def pending(model):
    return [d.component.name for d in read_declarations(model)]


def solved(model):
    SolverFactory("scip_direct").solve(model)
    return [x.value for x in model.x.values()]


@each_transformation
def test_reverse_restores_the_model(limited, name):
    limited.x[1] = 0.5
    limited.rich = CardinalityConstraint([limited.x, limited.x[0] - 1], 2, min_magnitude=0.2)
    before = state(limited)
    token = apply(name, limited)
    assert pending(limited) == []
    assert state(limited) != before
    apply(name, limited, reverse=token)
    assert state(limited) == before
    with pytest.raises(ValueError, match="nothing to reverse"):
        apply(name, limited, reverse=token)


@each_transformation
def test_targets_and_partial_reversal(limited, name):
    limited.sub = pyo.Block()
    limited.sub.rows = CardinalityConstraint([1, 2, 3], rule=lambda b, k: (limited.x, k))
    apply(name, limited, targets=limited.sub.rows[2])
    assert pending(limited) == ["limit", "sub.rows[1]", "sub.rows[3]"]
    token = apply(name, limited, targets=[limited.sub])
    assert pending(limited) == ["limit"]
    apply(name, limited, reverse=token, targets=limited.sub.rows[3])
    assert pending(limited) == ["limit", "sub.rows[3]"]
    apply(name, limited, reverse=token)
    assert pending(limited) == ["limit", "sub.rows[1]", "sub.rows[3]"]


@each_transformation
def test_create_using_gives_a_copy_that_pickles(limited, name):
    limited.other = CardinalityConstraint([limited.x[0] - 1], 1, min_magnitude=0.5)
    before = state(limited)
    copy = pyo.TransformationFactory(name).create_using(limited, targets=[limited.other])
    assert state(limited) == before
    assert pending(pickle.loads(pickle.dumps(copy.clone()))) == ["limit"]


@each_transformation
def test_reading_a_transformed_model(limited, name):
    limited.x[0] = 1
    limited.trade = CardinalityConstraint([limited.x[0] - 1], 1)
    apply(name, limited)
    first, _ = read_declarations(limited, transformed=True)
    assert (first.y is not None) == (name == "cc.relaxation")
    assert len(fixed_by_tnlp(limited)) == (3 if name == "cc.tnlp" else 0)
    assert [c.name for c in constraints_without_guards(limited, transformed=True)] == ["total"]
    generated = [is_generated(c) for c in constraints_without_guards(limited)]
    assert generated[0] is False
    assert set(generated[1:]) == {True}
    limited.limit.deactivate()
    limited.trade.deactivate()
    assert read_declarations(limited, transformed=True) == []
    assert [c.name for c in constraints_without_guards(limited)] == ["total"]


@each_transformation
def test_misuse_is_explained(limited, name):
    with pytest.raises(TypeError, match="no option 'target'"):
        apply(name, limited, target=limited.limit)
    with pytest.raises(TypeError, match="'total' is neither"):
        apply(name, limited, targets=limited.total)
    with pytest.raises(ValueError, match="not on the model"):
        apply(name, limited.clone(), targets=limited.limit)
    with pytest.raises(TypeError, match="takes the token"):
        apply(name, limited, reverse=True)
    with pytest.raises(ValueError, match="create_instance"):
        apply(name, pyo.AbstractModel())
    apply("cc.relaxation", limited)
    with pytest.raises(ValueError, match=r"already replaced by 'limit.relaxation'"):
        apply(name, limited)


@each_transformation
def test_empty_vars_constrain_nothing(m, name):
    m.limit = CardinalityConstraint([], 0)
    apply(name, m)
    assert solved(m) == pytest.approx([1, 1, 1, 1])


@each_mip_form
def test_generated_constraints_follow_mutable_params(limited, name):
    m = limited
    m.least, m.size = (pyo.Param(mutable=True, initialize=0) for _ in range(2))
    m.floor = CardinalityConstraint(m.x, 4, at_least=m.least, min_magnitude=m.size)
    apply(name, m)
    for k, expected in [(0, [0, 0, 0, 0]), (1, [0, 0, 0, 1]), (7, [1, 1, 1, 1])]:
        m.k = k
        assert solved(m) == pytest.approx(expected)
    m.gain.sense = pyo.minimize
    m.least, m.size = 2, 0.25
    assert solved(m) == pytest.approx([0.25, 0.25, 0, 0])


@each_mip_form
def test_an_unreachable_magnitude_keeps_the_entry_at_zero(m, name):
    m.x[2].setub(0)
    m.limit = CardinalityConstraint(m.x, 2, min_magnitude=[0.5, 0.5, 0.5, 1.5])
    apply(name, m)
    assert solved(m) == pytest.approx([1, 1, 0, 0])


@each_mip_form
def test_more_forced_entries_than_kappa_is_infeasible(limited, name):
    limited.x[0].fix(0.5)
    limited.x[1].setlb(0.1)
    limited.x[2].setlb(0.1)
    apply(name, limited)
    results = SolverFactory("scip_direct").solve(
        limited, load_solutions=False, raise_exception_on_nonoptimal_result=False
    )
    assert results.termination_condition == TerminationCondition.provenInfeasible


def test_bigm_derives_m_from_a_chain_of_constraints_and_keeps_the_bounds(limited):
    m = limited
    m.x[:].setub(None)
    m.cap = pyo.Param(mutable=True, initialize=30)
    m.x[3].setub(m.cap)
    m.u = pyo.Var(domain=pyo.NonNegativeReals)
    m.total.set_value(sum(m.x.values()) == m.u)
    m.awkward = pyo.Constraint(expr=pyo.cosh(m.x[0]) >= 0)
    m.last = pyo.Constraint(expr=2 * m.u <= 6)
    apply("cc.bigm", m)
    m.cap = 40
    assert [x.bounds for x in m.x.values()] == [(0, None)] * 3 + [(0, 40)]
    assert m.u.bounds == (0, None)
    m.awkward.deactivate()
    assert solved(m) == pytest.approx([0, 0, 0, 3])


def test_bigm_without_a_bound_fails_whole_and_takes_bigm_instead(limited):
    m = limited
    m.z = pyo.Var(bounds=(None, 2))
    m.second = CardinalityConstraint([m.z - m.x[0]], 1)
    before = state(m)
    with pytest.raises(ValueError, match=r"'second'.*lower bound for 'z - x\[0\]'.*bigM=.*cc.sos1"):
        apply("cc.bigm", m)
    with pytest.raises(ValueError, match="bigM must be a finite number"):
        apply("cc.bigm", m, bigM=np.inf)
    assert state(m) == before
    m.gain.expr -= m.z
    apply("cc.bigm", m, bigM=50)
    assert solved(m) == pytest.approx([0, 0, 1, 1])
    assert m.z.value == pytest.approx(-50)


def test_bigm_ignores_what_tnlp_fixed(limited):
    limited.other = CardinalityConstraint(limited.x, 3)
    token = apply("cc.tnlp", limited, targets=limited.other)
    apply("cc.bigm", limited)
    apply("cc.tnlp", limited, reverse=token)
    limited.other.deactivate()
    assert solved(limited) == pytest.approx([0, 0, 1, 1])


def test_bigm_leaves_an_infeasible_model_to_the_solver(limited):
    limited.impossible = pyo.Constraint(expr=limited.x[0] >= 2)
    apply("cc.bigm", limited)
    limited.impossible.deactivate()
    assert solved(limited) == pytest.approx([0, 0, 1, 1])


def test_sos1_needs_no_bounds_and_takes_integers():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), domain=pyo.Integers)
    m.error = pyo.Var(range(3))
    m.rows = pyo.ConstraintList()
    for i, target in enumerate([-4000.2, 3, -1]):
        m.rows.add(m.error[i] >= m.x[i] - target)
        m.rows.add(m.error[i] >= target - m.x[i])
    m.loss = pyo.Objective(expr=sum(m.error.values()))
    m.limit = CardinalityConstraint(m.x, 2, min_magnitude=5)
    apply("cc.sos1", m)
    assert solved(m) == pytest.approx([-4000, 5, 0])


def test_relaxation_is_problem_3(limited):
    limited.x[2] = 0.5
    apply("cc.relaxation", limited)
    block = limited.limit.relaxation
    assert [(y.value, y.bounds) for y in block.y.values()] == [(v, (None, 1)) for v in (1, 1, 0, 1)]
    rows = [str(c.expr) for c in block.component_data_objects(pyo.Constraint)]
    assert [row.replace("limit.relaxation.", "") for row in rows] == [
        *(f"x[{i}]*y[{i}]  ==  0" for i in range(4)),
        "4 - k  <=  y[0] + y[1] + y[2] + y[3]",
    ]


def nearest_point_model(target, start):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(target)), initialize=dict(enumerate(start)))
    m.distance = pyo.Objective(expr=sum((m.x[i] - t) ** 2 for i, t in enumerate(target)))
    return m


def test_relaxation_with_shrinking_t_then_tnlp(nlp_solver):
    m = nearest_point_model([3, 0.5, -2], [0, 0, 0])
    m.limit = CardinalityConstraint(m.x, 2)
    m.t = pyo.Param(mutable=True, initialize=1)
    token = apply("cc.relaxation", m, t=m.t)
    for t in (1, 1e-2, 1e-4):
        m.t = t
        pyo.assert_optimal_termination(nlp_solver.solve(m))
    assert m.x[1].value == pytest.approx(1e-4, rel=0.01)
    apply("cc.relaxation", m, reverse=token)
    apply("cc.tnlp", m, zero_tol=1e-3)
    pyo.assert_optimal_termination(nlp_solver.solve(m))
    assert [x.value for x in m.x.values()] == pytest.approx([3, 0, -2], abs=1e-6)


@pytest.mark.parametrize(("name", "options"), [("cc.relaxation", {"t": 1e-8}), ("cc.tnlp", {})])
def test_nlp_forms_hold_a_group_by_its_largest_member(nlp_solver, name, options):
    m = nearest_point_model([-0.8, 0.3, 0.9], [-2, 0.1, 1])
    m.limit = CardinalityConstraint([[m.x[0], m.x[1]], m.x[2] - 1], 1, min_magnitude=1, at_least=1)
    apply(name, m, **options)
    pyo.assert_optimal_termination(nlp_solver.solve(m))
    assert [x.value for x in m.x.values()] == pytest.approx([-1, 0.3, 1], abs=1e-5)


def test_tnlp_reverse_keeps_new_values_and_the_users_fixing(limited):
    limited.x[0].fix(0)
    limited.x[3] = 0.5
    token = apply("cc.tnlp", limited)
    assert [x.index() for x in fixed_by_tnlp(limited)] == [1, 2]
    solved(limited)
    apply("cc.tnlp", limited, reverse=token)
    assert [x.fixed for x in limited.x.values()] == [True, False, False, False]
    assert [x.value for x in limited.x.values()] == pytest.approx([0, 0, 0, 1])


def test_a_variable_stays_fixed_while_any_tnlp_holds_it(limited):
    limited.other = CardinalityConstraint([limited.x[0]], 1)
    first = apply("cc.tnlp", limited, targets=limited.limit)
    second = apply("cc.tnlp", limited, targets=limited.other)
    apply("cc.tnlp", limited, reverse=first)
    assert [x.fixed for x in limited.x.values()] == [True, False, False, False]
    apply("cc.tnlp", limited, reverse=second)
    assert not limited.x[0].fixed


@pytest.mark.parametrize(
    "point",
    [
        lambda x: pyo.ComponentMap([(x[1], 0.5), (x[2], 0.25)]),
        lambda x: [(x, np.array([0, 0.5, 0.25, 0]))],
        lambda x: {x: {1: 0.5, 2: 0.25}},
    ],
)
def test_tnlp_at_a_given_point(limited, point):
    copy = pyo.TransformationFactory("cc.tnlp").create_using(limited, point=point(limited.x))
    assert [x.value for x in copy.x.values()] == [0, 0.5, 0.25, 0]
    assert solved(copy) == pytest.approx([0, 1, 1, 0])
    assert limited.limit.support() == []


@pytest.mark.parametrize(
    ("point", "message"),
    [
        (lambda m: [(m.x, [1, 1, 1, 0])], r"'limit'.* 3 entries.*more than kappa=2"),
        (lambda m: [(m.x, [0, 0, 0, 0])], r"'floor'.*fewer than at_least=1"),
        (lambda m: [(m.x, [1, 0])], "2 values for the 4 members"),
        (lambda m: [(m.x[0], np.nan)], r"point\[x\[0\]\] must be a finite"),
        (lambda m: [(m.clone().x[0], 1)], "another model"),
        (lambda m: [1, 0, 0, 0], "maps variables"),
        (lambda m: {0: 1}, "not a variable"),
    ],
)
def test_tnlp_refuses_a_bad_point_and_changes_nothing(limited, point, message):
    limited.floor = CardinalityConstraint(limited.x, 4, at_least=1, min_magnitude=0.1)
    limited.x[3] = 0.5
    before = state(limited)
    with pytest.raises((TypeError, ValueError), match=message):
        apply("cc.tnlp", limited, point=point(limited))
    assert state(limited) == before


def test_tnlp_never_fixes_a_variable_outside_its_bounds(limited):
    limited.x[0].setlb(0.1)
    apply("cc.tnlp", limited)
    assert solved(limited) == pytest.approx([1, 0, 0, 0])
