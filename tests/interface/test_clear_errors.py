"""An error names its cause and comes before the work. What other solvers take works here too."""

import io
import time

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.opt import SolverResults

from pyomo_cc import CardinalityConstraint, solve_path
from pyomo_cc.interface.options import parse_text, read_options


def model(term=lambda m, x: x**2, **components):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(-5, 5), initialize=0)
    for name, component in components.items():
        m.add_component(name, component)
    m.cost = pyo.Objective(expr=sum(term(m, m.x[i] - t) for i, t in enumerate([3, 1, 2, 0.5])))
    m.few = CardinalityConstraint(m.x, 2)
    return m


def solve(m, **options):
    return pyo.SolverFactory("cc_salm").solve(m, **options)


def is_untouched(m):
    return [x.value for x in m.x.values()] == [0] * 4


@pytest.mark.parametrize(
    "value, form",
    [
        (pd.NA, lambda p, x: p * x <= 1),
        ("1.5", lambda p, x: p * x <= 1),
        ("1.5", lambda p, x: x <= p),
        (pd.NA, lambda p, x: x <= p),
        (0, lambda p, x: x <= 1 / p),
        (-1, lambda p, x: x <= pyo.sqrt(p)),
        (-1, lambda p, x: x <= p**0.5),
    ],
)
def test_bad_data_in_a_row_names_the_row(value, form):
    m = model(price=pyo.Param(initialize=value, mutable=True, within=pyo.Any))
    m.budget = pyo.Constraint(expr=form(m.price, m.x[0]))
    with pytest.raises(ValueError, match="Constraint 'budget'"):
        solve(m)
    assert is_untouched(m)


@pytest.mark.parametrize("value", [0, pd.NA, "1.5"])
def test_a_bound_that_cannot_be_computed_names_its_variable(value):
    m = model(price=pyo.Param(initialize=1, mutable=True, within=pyo.Any))
    m.x[1].setub(1 / m.price)
    m.price = value
    with pytest.raises(ValueError, match=r"Variable 'x\[1\]' has a bound"):
        solve(m)


def test_a_logfile_that_cannot_be_written(tmp_path):
    with pytest.raises(OSError, match=r"The logfile .* cannot be written"):
        solve(m := model(), logfile=tmp_path / "logs" / "run.log")
    assert is_untouched(m)


def mismatched(*_):
    return np.ones(2) @ np.ones(3)


@pytest.mark.parametrize(
    "function, gradient", [(mismatched, lambda a, _: [2 * a[0]]), (lambda x: x * x, mismatched)]
)
def test_a_bug_in_an_external_function_is_named(function, gradient):
    m = model(lambda m, x: m.f(x), f=pyo.ExternalFunction(function=function, gradient=gradient))
    with pytest.raises(RuntimeError, match=r"ExternalFunction 'f' raised ValueError.*matmul"):
        solve(m)
    assert is_untouched(m)


def test_a_slow_external_function_is_not_called_once_time_is_up():
    began = []

    def fgh(arguments, *_):
        began.append(time.time())
        time.sleep(0.02)
        return np.cosh(arguments[0]), [np.sinh(arguments[0])], [np.cosh(arguments[0])]

    m, solver = (
        model(lambda m, x: m.f(x), f=pyo.ExternalFunction(fgh=fgh)),
        pyo.SolverFactory("cc_salm"),
    )
    results = solver.solve(m, time_limit=1)
    assert len(began) <= (1 + 0.25) / 0.02 + 1
    assert results.solver.termination_condition == "maxTimeLimit"
    assert results.problem.upper_bound == pytest.approx(m.cost())


def test_the_keyword_suffixes_returns_duals():
    m = model()
    m.budget = pyo.Constraint(expr=sum(m.x.values()) <= 4)
    solution = solve(m, suffixes=["dual"], load_solutions=False).solution(0)
    assert solution.constraint["budget"]["Dual"] == pytest.approx(-1)


def test_a_list_is_stored_with_the_values_of_each_solution():
    solve(m := model(), num_solutions=3)
    m.solutions.store_to(stored := SolverResults())
    values = [solution.objective["cost"]["Value"] for solution in stored.solution]
    assert values == pytest.approx([1.25, 4.25, 5])


def test_a_solver_of_the_newer_interface_is_reached():
    with pytest.raises(RuntimeError, match=r"'scip_direct' failed on a subproblem.*AbsExpression"):
        solve(model(), nlp_solver="scip_direct", preset="paper")


def test_a_dask_client_stands_for_its_executor():
    from distributed import Client

    with Client(processes=False, n_workers=1, dashboard_address=None) as client:
        solve(m := model(lambda m, x: x**2 + pyo.sin(x) ** 2), executor=client, starts=3)
        assert not hasattr(read_options({"executor": client}).executor, "get_executor")
    assert [x.index() for x in m.few.support()] == [0, 2]


def test_windows_paths_keep_their_backslashes():
    given = parse_text(r"""nlp_solver=C:\tools\ipopt.exe nlp_options="hsllib=C:\new\hsl.dll" """)
    options = read_options(given)
    assert options.nlp_solver == r"C:\tools\ipopt.exe"
    assert options.settings.nlp_options == {"hsllib": r"C:\new\hsl.dll"}
    as_dict = read_options({"nlp_options": r"{'hsllib': 'C:\new\hsl.dll'}"})
    assert as_dict.settings.nlp_options == options.settings.nlp_options


@pytest.mark.parametrize("options", [{}, {"nlp_solver": "pounce", "preset": "paper"}])
def test_constraints_that_pyomo_keeps_as_templates(monkeypatch, options):
    monkeypatch.setattr("pyomo.core.base.constraint.TEMPLATIZE_CONSTRAINTS", True)
    monkeypatch.setattr("pyomo.core.base.objective.TEMPLATIZE_OBJECTIVES", True)
    m = model(cap=pyo.Param(range(4), initialize=dict(enumerate([2.5, 1, 1.5, 1]))))
    m.caps = pyo.Constraint(m.x.index_set(), rule=lambda m, i: m.x[i] <= m.cap[i])
    assert hasattr(m.caps[0], "template_expr")
    solve(m, **options)
    assert m.cost() == pytest.approx(1.75)


def test_a_closed_stream_costs_no_answer(monkeypatch):
    (closed := io.StringIO()).close()
    monkeypatch.setattr("sys.stdout", closed)
    monkeypatch.setattr("sys.stderr", closed)
    assert solve(m := model(), tee=True).problem.upper_bound == pytest.approx(1.25)
    assert solve_path(m, m.few, [1])[0].objective == pytest.approx(5.25)


@pytest.mark.parametrize("failing", ["svd", "qr"])
def test_a_failed_factorisation_ends_its_step_and_not_the_solve(monkeypatch, failing):
    def fail(*_, **__):
        calls.append(failing)
        raise np.linalg.LinAlgError

    calls, m = [], model()
    m.free = pyo.Var(range(2))
    m.cost.expr += (m.free[0] + m.free[1] - m.x[0]) ** 2
    monkeypatch.setattr(np.linalg, failing, fail)
    results = solve(m)
    assert calls and m.cost() == pytest.approx(1.25) and results.problem.lower_bound <= 1.25 + 1e-9
