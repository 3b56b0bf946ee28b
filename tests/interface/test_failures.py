"""Ctrl-C, limits on time and memory, threads and leaks."""

import gc
import json
import os
import signal
import weakref
from concurrent.futures import ThreadPoolExecutor

import casadi
import pyomo.environ as pyo
import pytest

from tests.interface.models import (
    NEAREST,
    best_subset,
    current,
    legacy,
    nearest,
    not_convex,
    printed,
    python,
    regression,
    unprovable,
    values,
    with_suffixes,
)

posix = pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
# A tolerance that Ipopt cannot reach, with every other reason to stop switched off.
ENDLESS = {
    "max_iter": 2**31 - 1,
    "mu_strategy": "monotone",
    "mu_target": 1e3,
    "mu_init": 1e3,
    "tol": 1e-300,
    "acceptable_iter": 0,
    "tiny_step_tol": 0.0,
    "accept_every_trial_step": "yes",
}


def interrupted(script, cue):
    """What the script prints last, after SIGINT at the first line that holds the cue."""
    opening = "import json, signal\nsignal.signal(signal.SIGINT, signal.default_int_handler)\n"
    ending = "\nassert signal.getsignal(signal.SIGINT) is signal.default_int_handler"
    with python(opening + script + ending, env={**os.environ, "PYTHONUNBUFFERED": "1"}) as process:
        try:
            assert any(cue in line for line in process.stdout), process.stderr.read()
            process.send_signal(signal.SIGINT)
            output, errors = process.communicate(timeout=120)
        finally:
            process.kill()
    assert (process.returncode, errors) == (0, "")
    return json.loads(output.splitlines()[-1])


@posix
def test_ctrl_c_in_the_search_keeps_the_best_point():
    script = """
m = unprovable(regression(30, 6))
results = legacy().solve(m, tee=True, starts=10**9)
found = [results.solver.termination_condition, results.problem.upper_bound, m.cost(), values(m)]
print(json.dumps(found))
"""
    condition, reported, cost, point = interrupted(script, "start 2")
    first = current().solve(unprovable(regression(30, 6)), starts=2).incumbent_objective
    assert condition == "userInterrupt"
    assert cost == pytest.approx(reported)
    assert cost <= first * (1 + 1e-9)
    assert sum(value != 0 for value in point) <= 6


@posix
def test_ctrl_c_inside_ipopt():
    script = f"""
m = not_convex(nearest())
try:
    current().solve(m, nlp_options={ {**ENDLESS, "print_level": 5, "print_frequency_iter": 50} })
except Exception as error:
    print(json.dumps([error.results.termination_condition.name, values(m)]))
"""
    condition, point = interrupted(script, " 50 ")
    assert (condition, point) == ("interrupted", pytest.approx(NEAREST))


@pytest.mark.slow
@posix
def test_ctrl_c_in_a_path_returns_every_item():
    script = """
m = regression(70, 6)
path = solve_path(m, m.limit, [1, 20, 21], tee=True, starts=10**9)
print(json.dumps([[item.termination_condition, item.objective] for item in path]))
"""
    conditions, objectives = zip(*interrupted(script, "start 1"), strict=True)
    assert conditions == ("optimal", "userInterrupt", "userInterrupt")
    assert objectives[0] == pytest.approx(best_subset(70, 1)[0])
    assert objectives[0] > objectives[1] >= objectives[2]


def test_a_handler_of_the_users_is_left_in_place():
    def handler(*_):
        raise SystemExit

    previous = signal.signal(signal.SIGINT, handler)
    try:
        legacy().solve(nearest())
        assert signal.getsignal(signal.SIGINT) is handler
    finally:
        signal.signal(signal.SIGINT, previous)


def test_the_time_limit_ends_an_endless_ipopt_call():
    results = legacy().solve(nearest(), preset="paper", nlp_options=ENDLESS, time_limit=0.3)
    assert results.solver.termination_condition == "maxTimeLimit"
    assert len(results.solver.history) == 1


def test_the_time_limit_ends_an_endless_search():
    m = regression(80, 25)
    results = legacy().solve(m, starts=10**9, time_limit=0.5)
    assert results.solver.termination_condition == "maxTimeLimit"
    assert pyo.value(m.cost) == pytest.approx(results.problem.upper_bound)
    assert len(m.limit.support()) <= 25


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_the_memory_limit_refuses_a_model_until_it_is_raised(preset):
    m = regression(8, 2)
    before = printed(m)
    with pytest.raises(MemoryError, match=r"limit is 1e-07 GiB.*raise the option memory_limit"):
        legacy().solve(m, preset=preset, memory_limit=1e-7)
    assert printed(m) == before
    pyo.assert_optimal_termination(legacy().solve(m, preset=preset, memory_limit="inf"))


def test_threads_may_share_one_solver():
    solver = legacy()

    def cost(seed):
        m = not_convex(regression(7, 1 + seed % 3, seed))
        results = solver.solve(m, rho_0=1 + seed, nlp_options={"max_iter": 200})
        return pyo.value(m.cost), results.solver.history[0].penalty

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(cost, range(8)))
    assert found == [(pytest.approx(best_subset(7, 1 + s % 3, s)[0]), 1 + s) for s in range(8)]
    assert gc.isenabled()


@pytest.mark.parametrize("factory", [legacy, current])
def test_a_solve_leaves_nothing_alive(factory):
    def alive():
        gc.collect()
        kinds = [type(item) for item in gc.get_objects()]
        ours = [kind for kind in kinds if str(kind.__module__).startswith("pyomo_cc")]
        return len(ours), sum(issubclass(kind, casadi.Callback) for kind in kinds)

    def solve():
        m = nearest()
        m.cost.expr += 1e-9 * pyo.exp(m.x[0])
        for _ in range(2):
            solver.solve(m)
        assert values(m) == pytest.approx(NEAREST)
        assert len(m.solutions) <= 1
        assert not m.solutions.symbol_map
        return weakref.ref(m)

    solver = factory()
    solve()
    before = alive()
    model = solve()
    assert alive() == before
    assert model() is None


def test_running_out_of_memory_while_tagging_loses_neither_the_point_nor_its_duals(monkeypatch):
    def exhausted(*_):
        raise MemoryError("std::bad_alloc")

    monkeypatch.setattr(
        "pyomo_cc.interface.diagnostics.diagnosis.assess_with_discrete_fixed", exhausted
    )
    m = with_suffixes(nearest())
    results = legacy().solve(m)
    pyo.assert_optimal_termination(results)
    assert results.solver.stationarity == "undetermined"
    assert [x.value for x in m.x.values()] == pytest.approx([2.5, 0, 1.5, 0])
    assert (m.dual[m.budget], m.rc[m.x[1]]) == pytest.approx((-1, -1))
