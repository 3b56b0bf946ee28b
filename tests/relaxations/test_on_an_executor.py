"""A proof on threads, processes and Dask, some of which die."""

import multiprocessing
import os
import signal
import threading
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_cc.solve import prover
from pyomo_cc.tree import remote
from tests.marks import slow
from tests.relaxations.fitting import best_of_size, design, model_of


@pytest.fixture(autouse=True)
def _little_before_the_executor(monkeypatch, request, tree_alone, switch_off):
    def root_only(self):
        self.choose_tree().explore(0, self.run.clock)

    has_row = "typed" in request.fixturenames and request.getfixturevalue("typed") is with_a_row
    switch_off("root", "subset fits" if has_row else "perspective")
    monkeypatch.setattr(prover.Prover, "attempt", root_only)
    monkeypatch.setattr(remote, "_SHORT_WORK", 1.0)


def data(columns, seed=0):
    """All columns matter alike, which makes for a large tree."""
    rng = np.random.default_rng(seed)
    features = design(rng, 80, columns)
    return features, rng.normal(size=80) + features @ rng.choice([-1.0, 1.0], columns)


def solved(m, **options):
    return pyo.SolverFactory("cc_salm").solve(m, rel_gap=0, **options)


class Watched:
    """Calls ``act`` with the number of each submission, before it goes out."""

    def __init__(self, executor, act=lambda number: None):
        self.executor, self.act, self.calls = executor, act, []

    def submit(self, function, call):
        self.calls.append(call)
        self.act(len(self.calls))
        return self.executor.submit(function, call)


class TwoProcesses(Executor):
    """Deals tasks out in turn. A task that is sent again goes to the process that refused it.

    One pool would hand it to either process, so how often data travel would depend on timing.
    """

    def __init__(self):
        spawn = multiprocessing.get_context("spawn")
        self.pools, self.tasks = [ProcessPoolExecutor(1, spawn) for _ in range(2)], []

    def submit(self, function, call):
        self.tasks.append(call.task)
        first = next(number for number, task in enumerate(self.tasks) if task is call.task)
        return self.pools[first % 2].submit(function, call)

    def shutdown(self, wait=True):
        for pool in self.pools:
            pool.shutdown(wait)


def with_a_row(m):
    """It never binds. Such a model is given to the perspective relaxation."""
    m.row = pyo.Constraint(expr=sum(m.b.values()) <= 1e3)
    return m


@pytest.mark.parametrize("typed", [with_a_row, *slow(lambda m: m)])
@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_the_proof_is_that_of_enumeration(kind, typed):
    features, y = data(15)
    m = typed(model_of(features, y, 5))
    with ThreadPoolExecutor(4) if kind == "threads" else TwoProcesses() as pool:
        results = solved(m, executor=(watched := Watched(pool)))
    assert results.solver.is_proven
    assert pyo.value(m.fit) == pytest.approx(best_of_size(features, y, 5), rel=1e-7)
    assert len(watched.calls) >= 2
    assert sum(call.shared is not None for call in watched.calls) <= 3


def test_a_list_is_the_same_as_without():
    m = model_of(*data(18), 5)
    with ThreadPoolExecutor(3) as pool:
        lists = [solved(m, num_solutions=6, executor=executor) for executor in (pool, None)]
    values = [[s.objective["fit"]["Value"] for s in results.solution] for results in lists]
    assert lists[0].solver.is_proven
    assert values[0] == pytest.approx(values[1], rel=1e-8)


def test_a_pool_that_breaks_loses_no_node():
    features, y = data(16)

    def kill(number):
        if number == 3:
            for process in list(pool._processes.values()):
                process.kill()

    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        results = solved(m := model_of(features, y, 6), executor=(watched := Watched(pool, kill)))
    assert len(watched.calls) > 3
    assert results.solver.is_proven
    assert pyo.value(m.fit) == pytest.approx(best_of_size(features, y, 6), rel=1e-7)


def test_a_dask_worker_that_is_killed_loses_no_node():
    distributed = pytest.importorskip("distributed")
    features, y = data(36)
    expected = solved(model_of(features, y, 8)).problem.upper_bound
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        victim = next(iter(client.run(os.getpid).values()))
        kill = Watched(client.get_executor(), lambda n: n == 9 and os.kill(victim, signal.SIGTERM))
        results = solved(model_of(features, y, 8), executor=kill)
        assert victim not in client.run(os.getpid).values()
    assert results.solver.is_proven
    assert results.problem.upper_bound == pytest.approx(expected, rel=1e-9)


@pytest.mark.skipif(threading.current_thread() is not threading.main_thread(), reason="no signals")
def test_ctrl_c_leaves_a_valid_bound(request):
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job has none
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    features, y = data(36)
    best = solved(model_of(features, y, 8)).problem.upper_bound
    with ThreadPoolExecutor(2) as pool:
        watched = Watched(pool, lambda number: number == 2 and signal.raise_signal(signal.SIGINT))
        results = solved(model_of(features, y, 8), executor=watched)
    assert "interrupted" in results.solver.message
    assert 0 < results.problem.lower_bound < best


def test_a_time_limit_leaves_a_valid_bound():
    features, y = data(70)
    with ThreadPoolExecutor(2) as pool:
        results = solved(model_of(features, y, 30), executor=pool, time_limit=2)
    assert results.solver.termination_condition == pyo.TerminationCondition.maxTimeLimit
    assert best_of_size(features, y, 70) * 0.999 <= results.problem.lower_bound
    assert results.problem.lower_bound < results.problem.upper_bound
