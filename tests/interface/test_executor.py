"""The starts give the same answer wherever they run."""

import multiprocessing
import os
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor

import pytest

from pyomo_cc import solve_path
from tests.interface.models import current, legacy, printed, regression, unprovable, values

OPTIONS = {"starts": 5, "seed": 3}
SPAWN = multiprocessing.get_context("spawn")


class Counting(Executor):
    def __init__(self, executor):
        self.executor, self.futures = executor, []

    def submit(self, *arguments):
        self.futures.append(self.executor.submit(*arguments))
        return self.futures[-1]


def model():
    return unprovable(regression(30, 6))


@pytest.fixture(scope="module")
def alone():
    m = model()
    log = current().solve(m, **OPTIONS).solver_log
    return values(m), outcomes(log)


def outcomes(log):
    return [line.split()[:-1] for line in log.splitlines() if line.split()[0] == "start"]


@pytest.fixture(params=["threads", "processes", "dask"])
def executor(request, tmp_path):
    if request.param == "dask":
        distributed = pytest.importorskip("distributed")
        with (
            distributed.LocalCluster(
                n_workers=1,
                threads_per_worker=2,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                local_directory=str(tmp_path),
            ) as cluster,
            distributed.Client(cluster) as client,
        ):
            yield client.get_executor()
    else:
        threads = request.param == "threads"
        with ThreadPoolExecutor(3) if threads else ProcessPoolExecutor(1, SPAWN) as pool:
            yield pool


def test_the_answer_is_that_of_one_process(executor, alone):
    m, counting = model(), Counting(executor)
    log = current().solve(m, executor=counting, **OPTIONS).solver_log
    assert len(counting.futures) == len(outcomes(log)) == 5
    assert (values(m), outcomes(log)) == alone

    m, solver = model(), legacy(options=OPTIONS)
    solver.options["executor"] = executor
    solver.solve(m)
    assert values(m) == alone[0]


def test_a_path_uses_the_executor():
    m = model()
    with ThreadPoolExecutor(2) as pool:
        counting = Counting(pool)
        path = solve_path(m, m.limit, [5, 6], executor=counting, starts=2)
    assert len(counting.futures) == 4
    expected = solve_path(m, m.limit, [5, 6], starts=2)
    assert [item.objective for item in path] == [item.objective for item in expected]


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
