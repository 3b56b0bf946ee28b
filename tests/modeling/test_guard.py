"""No other solver or writer drops a cardinality constraint."""

import pickle

import pyomo.environ as pyo
import pytest
from pyomo.contrib.fbbt.fbbt import fbbt
from pyomo.util.check_units import assert_units_consistent
from pyomo.util.infeasible import find_infeasible_constraints
from pyomo.util.model_size import build_model_size_report

from pyomo_cc import CardinalityConstraint

EXPLANATION = r"CardinalityConstraint.*cc_salm.*cc.bigm"
SOLVERS = {
    "highspy": ["highs", "appsi_highs"],
    "pyscipopt": ["scip_direct", "scip_persistent"],
    "cplex": ["cplex_direct", "cplex_persistent"],
    "gurobipy": [
        "gurobi_direct",
        "gurobi_persistent",
        "appsi_gurobi",
        "gurobi_direct_v2",
        "gurobi_persistent_v2",
        "gurobi_direct_minlp",
    ],
}


@pytest.mark.parametrize(("package", "name"), [(p, n) for p in SOLVERS for n in SOLVERS[p]])
def test_solvers_refuse(limited, package, name):
    pytest.importorskip(package)
    solver = pyo.SolverFactory(name)
    start = solver.set_instance if name.endswith("persistent") else solver.solve
    with pytest.raises((ValueError, NotImplementedError), match=EXPLANATION):
        start(limited)


@pytest.mark.parametrize("suffix", ["nl", "lp", "mps", "gms", "bar"])
def test_writers_refuse_even_a_copy_with_every_variable_fixed(limited, tmp_path, suffix):
    limited.x.fix(1)
    limited.z = pyo.Var(bounds=(0, 1))
    limited.gain.expr += limited.z
    with pytest.raises(ValueError, match=EXPLANATION):
        pickle.loads(pickle.dumps(limited.clone())).write(str(tmp_path / f"model.{suffix}"))


def test_nlp_solver_refuses_a_member_on_a_sub_block(m, nlp_solver):
    m.sub = pyo.Block()
    m.sub.limit = CardinalityConstraint([1, 2], rule=lambda b, k: (m.x, k))
    m.sub.limit[1].deactivate()
    with pytest.raises(ValueError, match=r"'sub.limit\[2\]' cannot be passed"):
        nlp_solver.solve(m)


@pytest.mark.parametrize("name", ["highs", "appsi_highs", "scip_persistent"])
def test_a_persistent_solver_never_forgets_a_reactivated_limit(limited, name):
    solver = pyo.SolverFactory(name)
    limited.limit.deactivate()
    solver.solve(limited)
    assert pyo.value(limited.gain) == pytest.approx(10)
    limited.limit.activate()
    with pytest.raises(ValueError, match=EXPLANATION):
        solver.solve(limited)
    with pytest.raises((KeyError, ValueError)):
        solver.solve(limited)


def test_pyomo_utilities_still_work_and_see_a_violation(limited):
    fbbt(limited)
    assert build_model_size_report(limited).activated.variables == 4
    assert list(find_infeasible_constraints(limited)) == []
    limited.x[:] = 1
    assert [c.parent_block().name for c, *_ in find_infeasible_constraints(limited)] == ["limit"]


def test_a_model_with_units_stays_consistent():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], units=pyo.units.kg, initialize=1)
    trades = [m.x[i] - i * pyo.units.kg for i in m.x]
    m.limit = CardinalityConstraint(trades, 1, min_magnitude=0.1 * pyo.units.kg)
    assert_units_consistent(m)
    assert [id(entry) for entry in m.limit.support()] == [id(trades[1])]
