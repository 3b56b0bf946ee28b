"""nlp_solver, with real executables."""

import importlib.util
import math
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

from pyomo_cc import CardinalityConstraint
from pyomo_cc.search.salm_starts import SalmStarts
from tests.interface.models import (
    NEAREST,
    legacy,
    nearest,
    not_convex,
    printed,
    values,
    with_suffixes,
)

presets = pytest.mark.parametrize("preset", ["default", "paper"])
scripts = pytest.mark.skipif(os.name != "posix", reason="needs a shell")


@pytest.fixture(scope="module")
def pounce():
    # The package's binary comes first: the script that pip installs starts Python for each call.
    package = importlib.util.find_spec("pounce")
    places = [Path(package.origin).with_name("bin")] if package else []
    places += [Path(sys.executable).parent, os.environ["PATH"]]
    return shutil.which("pounce", path=os.pathsep.join(map(str, places))) or pytest.skip(
        "needs pounce-solver"
    )


@pytest.fixture(params=["pounce", "ipopt"])
def solver(request):
    if request.param == "pounce":
        return pyo.SolverFactory("ipopt", executable=request.getfixturevalue("pounce"))
    return pyo.SolverFactory("ipopt") if shutil.which("ipopt") else pytest.skip("needs ipopt")


@pytest.fixture(autouse=True)
def no_file_is_left(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("temporary")
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    yield
    assert list(folder.iterdir()) == []


def executable(folder, body, version="Ipopt 3.14.0 (Linux), ASL(20190605)"):
    path = folder / "ipopt"
    path.write_text(
        f'#!/bin/sh\ncase "$1" in -v|--version) echo "{version}"; exit;; esac\n{body}\n'
    )
    path.chmod(0o755)
    return str(path)


@scripts
def test_the_starts_by_salm_call_it(pounce, tmp_path, monkeypatch):
    (calls := tmp_path / "calls").touch()
    counting = executable(tmp_path, f'echo >> "{calls}"; exec "{pounce}" "$@"')
    made, restart = [], SalmStarts._run

    def counted(*arguments):
        before, found = calls.stat().st_size, restart(*arguments)
        made.append(calls.stat().st_size - before)
        return found

    monkeypatch.setattr(SalmStarts, "_run", counted)
    m = not_convex(nearest())
    legacy().solve(m, nlp_solver=pyo.SolverFactory("ipopt", executable=counting), starts=3)
    assert made and min(made) > 0
    assert values(m) == pytest.approx(NEAREST)


@presets
def test_the_iterates_are_those_of_the_embedded_ipopt(solver, preset, capfd):
    m = with_suffixes(not_convex(nearest()))
    solver.options["max_iter"] = 300
    theirs = legacy().solve(m, nlp_solver=solver, preset=preset)
    ours = legacy().solve(not_convex(nearest()), preset=preset)
    pyo.assert_optimal_termination(theirs)
    assert values(m) == pytest.approx(NEAREST)
    assert m.dual[m.budget] == pytest.approx(-1)
    for a, b in zip(theirs.solver.history[:4], ours.solver.history[:4], strict=True):
        assert a.objective == pytest.approx(b.objective, abs=1e-3)
        assert [*a.multipliers.values()] == pytest.approx([*b.multipliers.values()], abs=1e-3)
    assert dict(solver.options) == {"max_iter": 300}
    assert capfd.readouterr() == ("", "")


def curved():
    """The terms are least at 2, 1 and 1, where they gain 3, 1 and log(2) - 1/2 on zero."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 5))
    terms = pyo.sqrt(1 + (m.x[0] - 2) ** 2) * 3 / (math.sqrt(5) - 1)
    terms += pyo.exp(m.x[1]) - math.e * m.x[1] + 0.5 * m.x[2] - pyo.log(1 + m.x[2])
    m.cost = pyo.Objective(expr=terms)
    m.ball = pyo.Constraint(expr=sum(x**2 for x in m.x.values()) <= 9)
    m.limit = CardinalityConstraint(m.x, 2)
    return m, [2, 1, 0]


def with_magnitudes():
    m = nearest()
    m.del_component(m.limit)
    m.limit = CardinalityConstraint(m.x, 2, min_magnitude=1.8)
    return m, [2.2, 0, 1.8, 0]


def with_groups():
    m = nearest()
    m.del_component(m.limit)
    m.limit = CardinalityConstraint([[m.x[0], m.x[3]], [m.x[1], m.x[2]]], 1)
    return m, [3, 0, 0, 0.5]


@presets
@pytest.mark.parametrize("build", [curved, with_magnitudes, with_groups])
def test_every_kind_of_model(solver, preset, build):
    m, answer = build()
    results = legacy().solve(m, nlp_solver=solver, preset=preset)
    pyo.assert_optimal_termination(results)
    assert results.solver.history
    assert values(m) == pytest.approx(answer, abs=1e-6)


@pytest.mark.parametrize("form", [lambda path: "pounce", str, Path])
def test_by_name_or_path(pounce, form, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(pounce).parent), prepend=os.pathsep)
    m = nearest()
    legacy().solve(m, nlp_solver=form(pounce), preset="paper", time_limit=600)
    assert values(m) == pytest.approx(NEAREST)


@scripts
@pytest.mark.parametrize(
    "create",
    [
        lambda path: SolverFactory("ipopt", executable=path),
        lambda path: pyo.SolverFactory("ipopt_v2", executable=path),
    ],
)
def test_a_solver_of_the_newer_interface(pounce, create, tmp_path):
    """Pyomo's newer interface accepts pounce only under Ipopt's version line."""
    solver = create(executable(tmp_path, f'exec "{pounce}" "$@"'))
    before, m = solver.config.value(), nearest()
    results = legacy().solve(m, nlp_solver=solver, preset="paper", time_limit=600)
    assert values(m) == pytest.approx(NEAREST)
    assert results.solver.history[-1].objective == pytest.approx(1.75)
    assert solver.config.value() == before


@scripts
@pytest.mark.parametrize("factory", [pyo.SolverFactory, SolverFactory])
def test_a_subproblem_that_fails_is_not_a_crash(pounce, factory, tmp_path):
    solver = factory("ipopt", executable=executable(tmp_path, f'exec "{pounce}" "$@"'))
    m = nearest()
    m.budget.set_value(m.x[0] + m.x[2] == 4)
    m.again = pyo.Constraint(range(2, 5), rule=lambda m, p: (m.x[0] + m.x[2]) ** p == 4**p)
    legacy().solve(m, nlp_solver=solver)
    assert values(m) == pytest.approx(NEAREST)

    m = nearest()
    m.x.setlb(None)
    m.cost.expr = m.x[0] + m.x[1] ** 2
    results = legacy().solve(m, nlp_solver=solver, preset="paper")
    assert results.solver.termination_condition == "unbounded"


@pytest.fixture(params=["ipopt_v2", "object"])
def newer_ipopt(request):
    if not shutil.which("ipopt"):
        pytest.skip("needs ipopt, which .ci/build-ipopt makes")
    return SolverFactory("ipopt") if request.param == "object" else request.param


def test_the_newer_interface_logs_nothing_and_gives_duals(newer_ipopt, caplog):
    m = with_suffixes(nearest())
    m.budget.set_value(sum(m.x.values()) == 4)
    pyo.assert_optimal_termination(legacy().solve(m, nlp_solver=newer_ipopt))
    assert values(m) == pytest.approx(NEAREST)
    assert m.dual[m.budget] == pytest.approx(-1)
    assert not caplog.text
    assert isinstance(newer_ipopt, str) or newer_ipopt.config.writer_config.linear_presolve


def test_a_subproblem_that_the_writer_finds_infeasible_is_not_a_crash(newer_ipopt):
    m = nearest()
    m.all_three = pyo.Constraint(expr=m.x[0] * m.x[1] * m.x[2] >= 1)
    results = legacy().solve(m, nlp_solver=newer_ipopt, starts=1)
    assert results.solver.termination_condition in ("noSolution", "infeasible")


def test_nlp_options_override_the_solvers_own(solver):
    solver.options["max_iter"] = 0
    keywords = {"nlp_solver": solver, "preset": "paper", "max_iterations": 1}
    assert legacy().solve(nearest(), **keywords).solver.history[0].objective == pytest.approx(14.25)
    results = legacy().solve(nearest(), nlp_options={"max_iter": 100}, **keywords)
    assert results.solver.history[0].objective < 2


def test_bad_nlp_options_are_refused_quietly(solver, capfd, caplog):
    with pytest.raises(RuntimeError, match=r"max_itr.*accepts nlp_options"):
        legacy().solve(nearest(), nlp_solver=solver, nlp_options={"max_itr": 3})
    assert (*capfd.readouterr(), caplog.text) == ("", "", "")


def test_a_missing_solver(capfd, caplog):
    with pytest.raises(ValueError, match=r"'no_such_solver' is not available.*PATH"):
        legacy().solve(nearest(), nlp_solver="no_such_solver")
    assert (*capfd.readouterr(), caplog.text) == ("", "", "")


@scripts
@pytest.mark.parametrize("factory", [pyo.SolverFactory, SolverFactory])
@pytest.mark.parametrize(
    "body", ["echo no licence; exit 3", "kill -9 $$", "exit 0", 'echo junk > "${1%.nl}.sol"']
)
def test_a_solver_that_crashes(factory, body, tmp_path, capfd):
    m = nearest()
    before = printed(m)
    with pytest.raises(RuntimeError, match=r"nlp_solver 'ipopt' failed.*leave nlp_solver unset"):
        legacy().solve(m, nlp_solver=factory("ipopt", executable=executable(tmp_path, body)))
    assert printed(m) == before
    assert capfd.readouterr() == ("", "")


@scripts
def test_a_solver_that_hangs_is_stopped_at_the_time_limit(tmp_path):
    m, hanging = nearest(), executable(tmp_path, "exec sleep 3600")
    results = legacy().solve(m, nlp_solver=hanging, preset="paper", time_limit=0.3)
    assert results.solver.termination_condition == "maxTimeLimit"


LOADED_LIBRARIES = """
import sys
from tests.interface.models import legacy, nearest
import pyomo.environ as pyo

m = nearest()
# So many states make every restriction too large for the dense solver.
m.state = pyo.Var(range(520), initialize=1)
m.law = pyo.Constraint(range(520), rule=lambda m, i: m.state[i] ** 3 == 1 + m.x[i % 4] ** 2)
results = legacy().solve(m, nlp_solver=sys.argv[1] or None, preset=sys.argv[2], max_iterations=2)
assert results.solver.stationarity == "CC-S", results.solver.message
print(open("/proc/self/maps").read())
"""


@pytest.mark.skipif(not os.path.exists("/proc/self/maps"), reason="needs Linux")
@pytest.mark.parametrize(("is_own", "preset"), [(True, "default"), (False, "paper")])
def test_the_bundled_ipopt_is_loaded_only_without_an_nlp_solver(pounce, is_own, preset):
    command = [sys.executable, "-c", LOADED_LIBRARIES, pounce if is_own else "", preset]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for library in ("libipopt", "libcoinmumps", "libcoinmetis"):
        assert (library in done.stdout) is not is_own


def test_an_nlp_solver_goes_along_to_other_processes(pounce):
    m = not_convex(nearest())
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        legacy().solve(m, nlp_solver=pounce, executor=pool, starts=2)
    assert values(m) == pytest.approx(NEAREST, abs=1e-6)
