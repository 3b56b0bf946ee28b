"""Tables, slices, huge counts, many limits, Expr_if and pyomo.kernel."""

import cProfile
import pstats

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pyomo.kernel as pk
import pytest

from pyomo_cc import CardinalityConstraint
from pyomo_cc.modeling.declaration import read_declaration
from pyomo_cc.translate.model import translate
from tests.modeling.separable import (
    by_salm,
    by_scip,
    nearest_model,
    nearest_point,
    transform,
    values,
)

TARGETS = [3, -1, 2, 0.5, -4, 1.5]


@pytest.mark.parametrize(
    "table",
    [
        lambda x: pd.DataFrame({"weight": x}),
        lambda x: pd.DataFrame(x.reshape(2, 3), index=["p", "q"]),
        lambda x: pd.DataFrame(x.reshape(3, 2), index=[0, 0, 1]),
        lambda x: pd.Series(x, index=list("aabbcc")),
    ],
)
def test_a_table_is_counted_cell_by_cell(table):
    m = nearest_model(TARGETS)
    m.limit = CardinalityConstraint(table(np.array(list(m.x.values()))), 3)
    by_salm(m)
    assert values(m.x) == pytest.approx(nearest_point(TARGETS, 3))
    assert [x.index() for x in m.limit.support()] == [0, 2, 4]


@pytest.mark.parametrize("columns", [1, 2])
def test_magnitudes_follow_the_labels_of_a_table(columns):
    m = nearest_model(TARGETS)
    rows = list("uvwxyz")[: 6 // columns]
    cells = pd.DataFrame(np.array(list(m.x.values())).reshape(-1, columns), index=rows)
    sizes = pd.DataFrame(np.arange(6).reshape(-1, columns), index=rows).iloc[::-1, ::-1]
    m.limit = CardinalityConstraint(cells, 3, min_magnitude=sizes[0] if columns == 1 else sizes)
    assert read_declaration(m.limit).magnitudes == (0, 1, 2, 3, 4, 5)


@pytest.mark.parametrize("index", ["2, :, :, :", ":, 'b', 1, :", ":, :, 1, 9", "7, :, :, :"])
@pytest.mark.parametrize("dense", [False, True])
def test_a_slice_holds_what_pyomo_finds_in_it(index, dense):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([2, 1], [("b", 1), ("a", 2), ("a", 1)], [9, 8], dense=dense)
    for key in list(m.x.index_set())[:0:-1]:
        m.x[key] = 0
    given = eval(f"m.x[{index}]")
    m.limit = CardinalityConstraint(given, 1)
    assert [x.name for x in read_declaration(m.limit).entries] == [x.name for x in given]


@pytest.mark.parametrize("kappa", [6, 1e20, 2**70, 10**400], ids=["n", "1e20", "2^70", "10^400"])
def test_a_kappa_of_n_or_more_does_not_bind(kappa):
    m = nearest_model(TARGETS)
    m.limit = CardinalityConstraint(m.x, kappa)
    by_salm(m)
    assert values(m.x) == pytest.approx(TARGETS)
    m.x.fix(1)
    m.x[0].unfix()
    transform("cc.bigm", m)
    by_scip(m)
    assert m.x[0].value == pytest.approx(3, abs=1e-3)


@pytest.mark.parametrize(
    "pair", [lambda m, t: [m.flow[t, 0], m.flow[t, 1]], lambda m, t: m.flow[t, :]]
)
def test_the_work_of_declaring_and_reading_is_linear_in_the_number_of_limits(pair):
    def calls(hours):
        m = pyo.ConcreteModel()
        m.flow = pyo.Var(range(hours), [0, 1], bounds=(0, 1))
        with cProfile.Profile() as profile:
            m.one_way = CardinalityConstraint(range(hours), rule=lambda m, t: (pair(m, t), 1))
            assert len(translate(m).problem.limits) == hours
        return pstats.Stats(profile).total_calls

    assert calls(160) < 8.2 * calls(20)


@pytest.mark.parametrize("named", [False, True])
def test_bigm_ignores_the_domain_of_a_branch_that_is_not_chosen(named):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(-3, 3), initialize={0: -2, 1: 0})
    m.z = pyo.Var(bounds=(0, None), initialize=0)
    m.branch = pyo.Expression(expr=pyo.Expr_if(m.x[0] >= 1, pyo.log(m.x[0]), 0))
    written = str(m.branch.expr)
    m.cap = pyo.Constraint(expr=(m.branch if named else m.branch.expr) <= 1)
    m.room = pyo.Constraint(expr=m.z + pyo.Expr_if(m.x[1] >= 0, 2, 1) <= 5)
    m.limit = CardinalityConstraint([m.x[0], m.x[1], m.z, pyo.Expr_if(m.x[0] >= 0, m.x[0], 0)], 2)
    transform("cc.bigm", m)
    rows = list(m.limit.bigm.link.values())
    assert all(pyo.value(row.expr) for row in rows)
    m.limit.bigm.nonzero[2] = 1
    for z, allowed in [(4, True), (4.1, False)]:
        m.z = z
        assert pyo.value(m.limit.bigm.link[2, 0, 1].expr) == allowed
    assert str(m.branch.expr) == written


def test_kernel_is_refused():
    b = pk.block()
    b.x = pk.variable_list(pk.variable(lb=0, ub=1) for _ in range(3))
    for attempt in (
        lambda: CardinalityConstraint(b.x, 1),
        lambda: CardinalityConstraint(list(b.x), 1),
        lambda: CardinalityConstraint([x - 1 for x in b.x], 1).construct(),
        lambda: setattr(b, "limit", CardinalityConstraint(rule=lambda b: (b.x, 1))),
        lambda: pyo.SolverFactory("cc_salm").solve(b),
        lambda: transform("cc.bigm", b),
    ):
        with pytest.raises(TypeError, match=r"pyomo.kernel.*pyomo.environ"):
            attempt()
    assert not hasattr(b, "limit")
