"""Every transformation, with every combination of features, against brute force."""

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import TerminationCondition


def values(m):
    return [x.value for x in m.x.values()]


def limits_hold(m, tol=1e-9):
    """Whether everything generated holds at the model's values, by Pyomo's arithmetic."""
    blocks = list(m.limit.values())
    for block in blocks:
        for c in block.component_data_objects(pyo.Constraint, active=True):
            if min(c.lslack(), c.uslack()) < -tol:
                return False
        for sos in block.component_data_objects(pyo.SOSConstraint):
            if sum(abs(v.value) > tol for v in sos.get_variables()) > 1:
                return False
    return True


def test_mip_forms_find_the_enumerated_optimum(case):
    best, _ = case.optimum
    for name, solver in [
        ("cc.bigm", "highs"),
        ("cc.bigm", "scip_direct"),
        ("cc.sos1", "scip_direct"),
    ]:
        m = case.model()
        pyo.TransformationFactory(name).apply_to(m)
        SolverFactory(solver).solve(m, rel_gap=0)
        assert pyo.value(m.cost) == pytest.approx(best, abs=1e-5), (name, solver)
        assert case.holds(values(m), tol=1e-5), (name, solver)


def test_starts_are_feasible_exactly_where_the_point_is(case):
    for x in case.grid_points(3):
        m = case.model(x)
        assert limits_hold(m) == case.holds(x), "the untransformed constraint"
        m.budget.deactivate()
        for name in ("cc.bigm", "cc.sos1", "cc.relaxation"):
            transformation = pyo.TransformationFactory(name)
            token = transformation.apply_to(m)
            assert limits_hold(m) == case.holds(x), (name, x)
            transformation.apply_to(m, reverse=token)


def test_no_y_makes_an_infeasible_point_feasible(case):
    """With x fixed the relaxation is linear in y and the weights, so an LP solver decides."""
    m = case.model(next(x for x in case.grid_points(500) if not case.holds(x)))
    pyo.TransformationFactory("cc.relaxation").apply_to(m)
    m.x.fix()
    m.budget.deactivate()
    results = SolverFactory("highs").solve(
        m, load_solutions=False, raise_exception_on_nonoptimal_result=False
    )
    assert results.termination_condition == TerminationCondition.provenInfeasible


def test_tnlp_keeps_the_optimum_and_admits_only_feasible_points(case):
    best, x = case.optimum
    m = case.model(x)
    pyo.TransformationFactory("cc.tnlp").apply_to(m)
    solver = SolverFactory("highs")
    m.anchor = pyo.Var(bounds=(0, 0))  # the solver needs a column even if every x is fixed
    m.cost.expr += m.anchor
    solver.solve(m)
    assert pyo.value(m.cost) == pytest.approx(best, abs=1e-7)
    m.cost.sense = pyo.maximize
    solver.solve(m)
    assert case.holds(values(m))
