"""Pyomo's own tests of a solver interface, from the installed package, run on cc_salm."""

import inspect
import warnings

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.util import NoSolutionError

from pyomo_cc import CardinalityConstraint

with warnings.catch_warnings():
    warnings.simplefilter("ignore", pytest.PytestUnknownMarkWarning)
    from pyomo.contrib.solver.tests.solvers import test_solvers as theirs

LEFT_OUT = {
    "test_node_limit": "an option of HiGHS",
    "test_presolve_with_zero_coef": "an option of the NL writer, which cc_salm does not use",
    "test_external_function": "it needs the GSL library for AMPL, which no wheel has",
}


def their_tests():
    """Pyomo makes a copy of each test per solver that it knows. Each points to the original."""
    for case in vars(theirs).values():
        if inspect.isclass(case) and case.__module__ == theirs.__name__:
            copies = (
                test for name, test in vars(case).items() if name.startswith("test_") and test
            )
            for test in dict.fromkeys(copy.place_as for copy in copies):
                reason = LEFT_OUT.get(test.__name__)
                marks = [pytest.mark.skip(reason=reason)] if reason else []
                yield pytest.param(case, test, id=test.__qualname__, marks=marks)


@pytest.fixture
def solver_class(monkeypatch):
    """Makes cc_salm one of the solvers whose duals are checked, under the name that they expect."""
    solver_class = SolverFactory.get_class("cc_salm")
    monkeypatch.setattr(theirs, "dual_solvers", [("cc_salm", solver_class)])
    pyo.SolverFactory.register("cc_salm_v2")(pyo.SolverFactory.get_class("cc_salm"))
    yield solver_class
    pyo.SolverFactory.unregister("cc_salm_v2")


@pytest.mark.parametrize(("case", "test"), list(their_tests()))
def test_pyomo(case, test, solver_class):
    arguments = (case(), "cc_salm", solver_class, None)
    test(*arguments[: len(inspect.signature(test).parameters)])


def test_pyomo_still_has_its_tests_where_we_look():
    names = [parameters.values[1].__name__ for parameters in their_tests()]
    assert {"test_stale_vars", "test_no_objective", "test_time_limit", "test_bounds"} < set(names)


def covering(kappa, unit):
    """Each pair of neighbours must hold something, which takes two of four variables."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(0, 5 * unit))
    m.cover = pyo.Constraint(range(3), rule=lambda m, i: m.x[i] + m.x[i + 1] >= unit)
    m.limit = CardinalityConstraint(m.x, kappa)
    return m


@pytest.mark.parametrize(("unit", "load"), [(1, True), (1e4, False)])
def test_without_an_objective_the_older_interface_finds_a_feasible_point(unit, load):
    m = covering(2, unit)
    results = pyo.SolverFactory("cc_salm").solve(m, load_solutions=load)
    pyo.assert_optimal_termination(results)
    if not load:
        m.solutions.load_from(results)
    assert sum(x.value != 0 for x in m.x.values()) == 2
    assert all(row.slack() > -1e-7 * unit for row in m.cover.values())
    assert results.problem.number_of_objectives == 0
    assert not list(m.component_objects(pyo.Objective))


def test_without_a_point_every_getter_raises_no_solution_error():
    quiet = {"load_solutions": False, "raise_exception_on_nonoptimal_result": False}
    loader = SolverFactory("cc_salm").solve(covering(0, 1), **quiet).solution_loader
    for getter in (loader.get_vars, loader.get_duals, loader.get_reduced_costs):
        with pytest.raises(NoSolutionError, match="feasible"):
            getter()
