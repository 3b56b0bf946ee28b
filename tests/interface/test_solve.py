"""What solve promises, in both of Pyomo's solver interfaces."""

import io
import json
import logging
import math
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pyomo.environ as pyo
import pytest
import yaml
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError, NoSolutionError

from tests.interface.models import (
    NEAREST,
    current,
    legacy,
    nearest,
    not_convex,
    printed,
    structure,
    values,
    with_suffixes,
)

both = pytest.mark.parametrize("factory", [legacy, current])
presets = pytest.mark.parametrize("preset", ["default", "paper"])
LENIENT = {"raise_exception_on_nonoptimal_result": False, "load_solutions": False}


@both
@presets
def test_only_values_and_import_suffixes_change_and_nothing_is_printed(factory, preset, capfd):
    m = with_suffixes(nearest())
    m.unused, m.held = pyo.Var(initialize=4), pyo.Var(initialize=1)
    m.held.fix()
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.cost, 1e6), (m.budget, 1e-3), (m.x[0], 100)])
    before = structure(m)
    pyo.assert_optimal_termination(factory().solve(m, preset=preset))
    assert values(m) == pytest.approx(NEAREST)
    assert (m.x[1].value, m.x[3].value, m.unused.value) == (0.0, 0.0, 4)
    assert m.dual[m.budget] == pytest.approx(-1)
    assert m.unused.stale
    assert not any(variable.stale for variable in m.x.values())
    assert structure(m) == before
    assert capfd.readouterr() == ("", "")


@presets
def test_tee_shows_the_history(preset, capfd, tmp_path):
    m = not_convex(nearest())
    results = legacy().solve(m, tee=True, preset=preset, logfile=tmp_path / "log")
    shown = capfd.readouterr().out
    rows = [line.split() for line in shown.splitlines() if line.split()[0].isdigit()]
    history = results.solver.history
    assert [int(row[0]) for row in rows] == [step.number for step in history] != []
    assert [float(row[1]) for row in rows] == pytest.approx([step.objective for step in history])
    assert "stationarity CC-S" in shown
    assert "Local solution" in shown
    assert (tmp_path / "log").read_text() == shown


def test_tee_takes_streams_and_loggers(caplog):
    stream = io.StringIO()
    with caplog.at_level(logging.INFO, "mine"):
        results = current().solve(nearest(), tee=[stream, logging.getLogger("mine")])
    assert stream.getvalue() == results.solver_log
    assert caplog.messages == results.solver_log.splitlines()


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_history_is_in_the_units_of_the_model(sense):
    m = nearest(sense=sense)
    history = current().solve(m, preset="paper").extra_info.history
    for step in history:
        for variable, value in step.x.items():
            variable.value = value
        assert step.objective == pytest.approx(pyo.value(m.cost))
    assert history[-1].multipliers[m.budget] == pytest.approx(1, abs=1e-5)
    assert history[-1].gamma[m.x[1]] == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@presets
def test_a_bound_is_reported_only_with_a_proof(sense, preset):
    best = 1.75 * int(sense)
    bound = best if preset == "default" else -math.inf * int(sense)
    results = current().solve(nearest(sense=sense), preset=preset)
    assert (results.objective_bound, results.incumbent_objective) == pytest.approx((bound, best))
    problem = legacy().solve(nearest(sense=sense), preset=preset).problem
    assert [problem.lower_bound, problem.upper_bound] == pytest.approx(sorted([bound, best]))


def test_a_nonconvex_model_has_no_bound_and_says_why():
    wavy = nearest()
    wavy.cost.expr += pyo.sin(3 * wavy.x[0])
    for m, culprit in ((wavy, "objective 'cost'"), (not_convex(nearest()), "constraint 'idle'")):
        results = current().solve(m, starts=1)
        assert results.objective_bound == -math.inf
        assert f"the {culprit} is not known to be convex" in results.extra_info.message
        assert "Local solution" in results.extra_info.message


@pytest.mark.parametrize("load", [True, False])
def test_legacy_results_print_pickle_and_write(load, tmp_path):
    results = legacy().solve(with_suffixes(not_convex(nearest())), load_solutions=load)
    assert "Stationarity: CC-S" in str(results)
    assert "\\x" not in str(results)
    copied = pickle.loads(pickle.dumps(results))
    assert copied.solver.stationarity == "CC-S"
    assert copied.solver.history[-1].objective == results.solver.history[-1].objective
    for form, read in (("json", json.loads), ("yaml", yaml.safe_load)):
        results.write(filename=str(tmp_path / form), format=form)
        written = read((tmp_path / form).read_text())
        assert written["Solver"][0]["Stationarity"] == "CC-S"
        assert written["Problem"][0]["Number of variables"] == 4
        assert written["Problem"][0]["Number of constraints"] == 2


def test_current_results_display_and_pickle(capsys):
    with ThreadPoolExecutor(1) as pool:
        results = current().solve(nearest(), tee=True, executor=pool, seed=4)
    copied = pickle.loads(pickle.dumps(results))
    assert copied.incumbent_objective == pytest.approx(1.75)
    assert (copied.extra_info.stationarity.tag, copied.solver_config.seed) == ("CC-S", 4)
    results.display()
    assert "Stationarity: CC-S" in capsys.readouterr().out


def test_a_solution_can_be_loaded_later():
    m, twin, other = (with_suffixes(nearest()) for _ in range(3))
    before = printed(m)
    old, new = legacy().solve(m, load_solutions=False), current().solve(other, load_solutions=False)
    assert printed(m) == printed(other) == before
    assert dict(new.solution_loader.get_duals([other.budget])) == {other.budget: pytest.approx(-1)}
    twin.solutions.load_from(pickle.loads(pickle.dumps(old)))
    m.solutions.load_from(old)
    new.solution_loader.load_solution()
    for loaded in (m, twin, other):
        assert values(loaded) == pytest.approx(NEAREST)
        assert (loaded.dual[loaded.budget], loaded.rc[loaded.x[1]]) == pytest.approx((-1, -1))


@pytest.mark.parametrize("load", [True, False])
def test_components_named_like_suffixes_are_left_alone(load):
    m = nearest()
    m.dual, m.rc = pyo.Var(initialize=3), pyo.Param(initialize=2)
    pyo.assert_optimal_termination(legacy().solve(m, load_solutions=load))
    assert m.dual.value == 3


def forced():
    m = nearest(kappa=1)
    m.x[0].setlb(1)
    m.x[1].fix(2)
    return m


def contradictory():
    m = nearest()
    m.floor = pyo.Constraint(expr=sum(m.x.values()) >= 5)
    return m


def too_sparse():
    m = nearest(kappa=1)
    m.left = pyo.Constraint(expr=m.x[0] + m.x[1] >= 1)
    m.right = pyo.Constraint(expr=m.x[2] + m.x[3] >= 1)
    return m


def out_of_reach():
    m = nearest(kappa=0)
    m.y = pyo.Var(bounds=(-1, 2))
    m.wave = pyo.Constraint(expr=pyo.sin(m.y) * pyo.cos(m.x[1]) >= 2)
    return m


def unbounded():
    m = nearest()
    m.x.setlb(None)
    m.cost.expr = m.x[0] + m.x[1] ** 2
    return m


@pytest.mark.parametrize(
    ("build", "old", "new", "phrases"),
    [
        (forced, "infeasible", "provenInfeasible", ["is infeasible", "'limit'", "kappa"]),
        (contradictory, "infeasible", "provenInfeasible", ["is infeasible", "Most violated"]),
        (too_sparse, "infeasible", "provenInfeasible", ["is infeasible", "no support"]),
        (out_of_reach, "noSolution", "locallyInfeasible", ["does not prove", "'wave' by 1"]),
        (unbounded, "unbounded", "unbounded", ["'cost' improves without limit"]),
    ],
)
def test_without_a_point_the_reason_is_given(build, old, new, phrases, capfd):
    m = with_suffixes(build())
    m.x[2].value, m.dual[m.budget] = 4.5, 9
    m.x[:].stale = True  # as after any solve that loads nothing
    before = printed(m)
    results = legacy().solve(m)
    assert results.solver.termination_condition == old
    assert not pyo.check_optimal_termination(results)
    assert (results.solver.stationarity, len(results.solution)) == (None, 0)
    assert all(phrase in results.solver.message for phrase in phrases), results.solver.message
    assert "\\x" not in str(results)
    with pytest.raises(NoOptimalSolutionError, match=phrases[0]) as raised:
        current().solve(m)
    assert raised.value.results.termination_condition.name == new
    assert raised.value.results.incumbent_objective is None
    assert printed(m) == before
    assert capfd.readouterr() == ("", "")


def test_there_is_nothing_to_load_from_an_infeasible_model():
    with pytest.raises(NoSolutionError, match="is infeasible"):
        current().solve(forced(), raise_exception_on_nonoptimal_result=False)
    results = current().solve(forced(), **LENIENT)
    assert results.solution_status == SolutionStatus.noSolution
    with pytest.raises(NoSolutionError, match="is infeasible"):
        results.solution_loader.load_vars()


def test_the_point_at_a_time_limit_survives_the_exception():
    m = nearest()
    with pytest.raises(NoOptimalSolutionError, match=r"time limit.*loaded") as raised:
        current().solve(m, time_limit=0)
    results = raised.value.results
    assert results.termination_condition == TerminationCondition.maxTimeLimit
    assert results.solution_status == SolutionStatus.feasible
    assert pyo.value(m.cost) == pytest.approx(results.incumbent_objective)
    assert sum(value != 0 for value in values(m)) <= 2


@pytest.mark.parametrize("time_limit", [0, None])
def test_a_held_point_is_never_made_worse(time_limit):
    m = nearest()
    m.x.set_values(dict(enumerate([2.4, 0, 1.6, 0])))
    held = pyo.value(m.cost)
    legacy().solve(m, time_limit=time_limit)
    assert pyo.value(m.cost) <= held


def test_the_iteration_limit_is_reported():
    results = legacy().solve(nearest(), preset="paper", max_iterations=1)
    assert results.solver.termination_condition == "maxIterations"
    assert len(results.solver.history) == 1


@both
def test_a_block_is_solved_without_the_rest_of_its_model(factory):
    m = pyo.ConcreteModel()
    m.part, m.other = pyo.Block([1]), forced()
    part = m.part[1]
    part.transfer_attributes_from(with_suffixes(nearest()))
    factory().solve(part)
    assert values(part) == pytest.approx(NEAREST)
    assert part.dual[part.budget] == pytest.approx(-1)
    assert values(m.other) == [None, 2, None, None]


@both
@presets
def test_a_model_needs_no_limit(factory, preset):
    m = nearest()
    m.del_component(m.limit)
    pyo.assert_optimal_termination(factory().solve(m, preset=preset))
    assert values(m) == pytest.approx([2.375, 0.375, 1.375, -0.125], abs=1e-7)


def test_a_solved_model_clones_and_pickles():
    m = with_suffixes(nearest())
    legacy().solve(m)
    for twin in (m.clone(), pickle.loads(pickle.dumps(m))):
        twin.x[0].setub(0)
        legacy().solve(twin)
        assert values(twin) == pytest.approx([0, 1, 2, 0])
    assert values(m) == pytest.approx(NEAREST)


def test_names_cannot_steer_the_terminal(capfd):
    m = nearest()
    m.add_component("\x1b[2J{0}%s", pyo.Constraint(expr=m.x[0] + m.x[1] >= 20))
    legacy().solve(m, tee=True)
    shown = capfd.readouterr().out
    assert "\x1b" not in shown
    assert "[2J{0}%s" in shown


MODEL_FILE = """
import pyomo.environ as pyo
from pyomo_cc import CardinalityConstraint

model = pyo.AbstractModel()
model.I = pyo.Set()
model.target, model.k = pyo.Param(model.I), pyo.Param()
model.x = pyo.Var(model.I)
model.cost = pyo.Objective(rule=lambda m: sum((m.x[i] - m.target[i]) ** 2 for i in m.I))
model.limit = CardinalityConstraint(rule=lambda m: (m.x, m.k))
"""


def test_a_variable_without_a_value_does_not_stop_a_results_file():
    m = nearest()
    legacy().solve(m)
    m.unused = pyo.Var()
    results = legacy().solve(m)
    m.solutions.store_to(results)
    assert (len(results.solution), m.unused.value) == (0, None)


def test_the_pyomo_command(tmp_path):
    (tmp_path / "model.py").write_text(MODEL_FILE)
    (tmp_path / "data.dat").write_text("param: I: target := a 1 b 3 c 2; param k := 2;")
    command = [Path(sys.executable).with_name("pyomo"), "solve", "model.py", "data.dat"]
    options = "--solver-options=preset=paper time_limit=60 nlp_options='max_iter=200 tol=1e-9'"
    run = subprocess.run(
        [*command, "--solver=cc_salm", options, "--save-results=results.json"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout + run.stderr
    written = json.loads((tmp_path / "results.json").read_text())
    assert written["Solver"][0]["Stationarity"] == "CC-S"
    assert written["Solver"][0]["Message"].startswith("Local solution")
    assert written["Problem"][0]["Upper bound"] == pytest.approx(1)
    assert written["Solution"][1]["Variable"]["x[b]"]["Value"] == pytest.approx(3)
