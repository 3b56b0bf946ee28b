"""The starts and the kappas of a path give the same answer wherever they run."""

import io
import multiprocessing
import os
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import pyomo.environ as pyo
import pytest

from pyomo_cc import solve_path
from pyomo_cc.parts import switched_off
from pyomo_cc.run import workers
from pyomo_cc.search import planning
from tests.interface.models import (
    best_subset,
    current,
    legacy,
    printed,
    regression,
    unprovable,
    values,
)

OPTIONS = {"starts": 18, "seed": 3}
SPAWN = multiprocessing.get_context("spawn")


class Counting(Executor):
    def __init__(self, executor):
        self.executor, self.calls = executor, []

    def submit(self, function, call):
        self.calls.append(call)
        return self.executor.submit(function, call)

    @property
    def problems_sent(self):
        return sum(call.shared is not None for call in self.calls)


class Fatal(Counting):
    """The first worker to get the sixth start dies on the spot."""

    def __init__(self, executor, grave):
        super().__init__(executor)
        self.grave = grave

    def submit(self, function, call):
        if call.task.seed[1] == 5:
            return self.executor.submit(die_once, self.grave, function, call)
        return super().submit(function, call)


def die_once(grave, function, call):
    if call.key in workers._kept and not grave.exists():
        grave.touch()
        os._exit(1)
    return function(call)


@pytest.fixture(autouse=True, scope="module")
def short_starts():
    current()  # which imports the list of stages
    with pytest.MonkeyPatch.context() as patch, switched_off("enumeration"):
        patch.setattr(planning, "_MOST_PATIENCE", 0)
        yield


def model():
    return unprovable(regression(30, 6))


def solved(m, **options):
    log = current().solve(m, **OPTIONS, **options).solver_log
    return values(m), [line.split()[:-1] for line in log.splitlines() if line.split()[0] == "start"]


@pytest.fixture(scope="module")
def alone():
    answer = solved(model())
    assert len(answer[1]) == OPTIONS["starts"]
    assert len({line[2] for line in answer[1]}) > 1
    return answer


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, SPAWN) as pool:
        yield pool


@pytest.fixture
def threads():
    with ThreadPoolExecutor(3) as pool:
        yield pool


@pytest.fixture(scope="module")
def dask(tmp_path_factory):
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=str(tmp_path_factory.mktemp("dask")),
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client.get_executor()


@pytest.fixture(params=["threads", "processes", "dask"])
def executor(request):
    return request.getfixturevalue(request.param)


def test_the_answer_is_that_of_one_process(executor, alone):
    counting = Counting(executor)
    assert solved(model(), executor=counting) == alone
    # Once for each worker, but an executor may hand a copy to the wrong one.
    assert 1 <= counting.problems_sent <= 6


def test_the_older_interface_takes_an_executor(threads, alone):
    m, solver = model(), legacy(options=OPTIONS)
    solver.options["executor"] = threads
    solver.solve(m)
    assert values(m) == alone[0]


def test_the_problem_goes_once_to_a_worker_and_again_when_it_is_lost(alone):
    class Forgetful(Counting):
        def submit(self, function, call):
            if len(self.calls) == 9:
                workers._kept.clear()
            self.calls.append(call)
            future = Future()
            future.set_result(function(call))
            return future

    executor = Forgetful(None)
    assert solved(model(), executor=executor) == alone
    assert executor.problems_sent == 2
    assert not workers._kept


def test_sixteen_starts_are_in_flight_and_more_of_many(monkeypatch):
    in_flight, next_result = [], workers.Workers.next_result

    def counted(self):
        in_flight.append(len(counting.calls) - len(in_flight))
        return next_result(self)

    monkeypatch.setattr(workers.Workers, "next_result", counted)
    with ThreadPoolExecutor(1) as pool:
        counting = Counting(pool)
        current().solve(unprovable(regression(12, 3)), executor=counting, starts=48)
    assert len(counting.calls) == 48
    assert all(count >= min(16, 48 - done) for done, count in enumerate(in_flight))
    assert max(in_flight) == 32


def test_a_path_spreads_its_kappas(executor):
    m, counting, log, kappas = regression(10, 1), Counting(executor), io.StringIO(), range(1, 4)
    path = solve_path(m, m.limit, kappas, executor=counting, tee=log)
    assert {call.task.kappa for call in counting.calls} == set(kappas)
    assert log.getvalue().count("rounding") >= len(kappas)
    for item, expected in zip(path, solve_path(m, m.limit, kappas), strict=True):
        assert item.objective == pytest.approx(best_subset(10, item.kappa)[0])
        assert (item.objective, item.message) == (expected.objective, expected.message)


def test_a_path_spreads_its_starts_if_those_are_more(threads):
    m, counting = model(), Counting(threads)
    path = solve_path(m, m.limit, [5, 6], executor=counting, starts=2)
    assert len(counting.calls) == 4
    expected = solve_path(m, m.limit, [5, 6], starts=2)
    assert [item.objective for item in path] == [item.objective for item in expected]


def test_a_spread_path_out_of_time_keeps_the_models_point(threads):
    m = regression(10, 1)
    m.x.set_values(dict(enumerate([0.5, 0.5] + [0] * 8)))
    path = solve_path(m, m.limit, [1, 2, 3], executor=threads, time_limit=0)
    assert path[2].objective <= path[1].objective <= pyo.value(m.cost)
    assert {str(item.termination_condition) for item in path} == {"maxTimeLimit"}


def test_dask_outlives_a_worker_that_dies(dask, alone, tmp_path):
    assert solved(model(), executor=Fatal(dask, tmp_path / "grave")) == alone
    assert (tmp_path / "grave").exists()


def test_a_worker_that_dies():
    m = model()
    before = printed(m)
    with (
        ProcessPoolExecutor(1, SPAWN, initializer=os._exit, initargs=(1,)) as pool,
        pytest.raises(RuntimeError, match=r"BrokenProcessPool.*workers are alive"),
    ):
        legacy().solve(m, executor=pool)
    assert printed(m) == before


def test_an_executor_that_was_shut_down():
    pool = ThreadPoolExecutor(1)
    pool.shutdown()
    with pytest.raises(RuntimeError, match=r"failed on the executor.*shutdown"):
        legacy().solve(model(), executor=pool)
