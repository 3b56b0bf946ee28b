"""The ordinary models are seeded, their forms are one function, and wrong claims are flagged."""

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks.ordinary.families import FAMILIES
from benchmarks.ordinary.forms import FORMS, QUADRATIC, retyped
from benchmarks.ordinary.runs import SCIP, faults, solve
from benchmarks.records import OURS, Record


def _values_at_a_point(m, names=None):
    names = names or [x.name for x in m.component_data_objects(pyo.Var)]
    for name, value in zip(names, np.random.default_rng(0).random(len(names)), strict=True):
        m.find_component(name).set_value(0.1 * value, skip_validation=True)
    return names


@pytest.mark.parametrize("name", FAMILIES)
def test_the_seed_decides_the_model(name):
    def rows(seed):
        m = FAMILIES[name](seed)
        for x in m.component_data_objects(pyo.Var):
            x.set_value(0.1, skip_validation=True)
        return [
            m.objective(),
            *(
                row.slack()
                for row in m.component_data_objects(pyo.Constraint)
                if row.parent_block() is m
            ),
        ]

    assert rows(1) == rows(1) != rows(2)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("name", "place"), [("production_plan", "row"), ("index_tracking", "objective")]
)
def test_each_form_is_the_same_function(name, place, form):
    written, m = QUADRATIC[name](3), retyped(name, 3, form, place)
    _values_at_a_point(m, _values_at_a_point(written))
    if form == "variables":
        for i, row in m.scored.items():
            m.score[i].value = pyo.value(row.expr.args[1])
    value = pyo.value(m.epigraph.expr.args[0]) if place == "row" else m.objective()
    assert value == pytest.approx(written.objective(), rel=1e-9)


def test_wrong_claims_are_flagged():
    def record(solver, objective, bound, outcome="feasible"):
        return Record("", "", "", solver=solver, outcome=outcome, objective=objective, bound=bound)

    assert not list(faults([record(OURS, 2, 0.5), record(SCIP, 1, 1)]))
    assert "refutes" in next(faults([record(OURS, 2, 1.5), record(SCIP, 1, 0)]))
    assert "proves" in next(faults([record(OURS, 2, 2), record(SCIP, 1, 1, "infeasible")]))
    assert "infeasible" in next(faults([record(OURS, 1, 1, "infeasible")]))


def test_a_maximisation_is_recorded_as_a_minimisation():
    pytest.importorskip("pyscipopt")
    m = FAMILIES["water_filling"](0)
    record = solve(m, SCIP, time_limit=10)
    assert record.is_feasible
    assert record.bound - 1e-5 <= record.objective == pytest.approx(-m.objective())
