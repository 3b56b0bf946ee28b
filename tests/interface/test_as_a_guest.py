"""A solve leaves the process as it found it, and takes the streams and data that it is given."""

import io
import subprocess
import sys
import threading

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_cc import CardinalityConstraint
from pyomo_cc.numerics.clock import Clock
from pyomo_cc.subsolvers import highs as mip

DEPOTS = """
import multiprocessing, os
import numpy as np, pyomo.environ as pyo
from pyomo_cc import CardinalityConstraint
from pyomo_cc.tree.tree import Tree

Tree.explore = lambda tree, *_: tree.bound  # it would end so small a model before HiGHS is asked

def depots(seed, n=12):
    cost = np.random.default_rng(seed).uniform(1, 100, (n, n))
    m = pyo.ConcreteModel()
    m.open, m.x = pyo.Var(range(n), bounds=(0, 1)), pyo.Var(range(n), range(n), bounds=(0, 1))
    m.served = pyo.Constraint(range(n), rule=lambda m, i: sum(m.x[i, :]) == 1)
    m.link = pyo.Constraint(range(n), range(n), rule=lambda m, i, j: m.x[i, j] <= m.open[j])
    m.cost = pyo.Objective(expr=sum(cost[i] * m.x[i] for i in m.x))
    m.limit = CardinalityConstraint(m.open, 3)
    assert "HiGHS" in pyo.SolverFactory("cc_salm").solve(m).solver.message
    return m.cost()

def own_highs(threads):
    m = pyo.ConcreteModel()
    m.n = pyo.Var(domain=pyo.Integers, bounds=(0, 3.5))
    m.most = pyo.Objective(expr=m.n, sense=pyo.maximize)
    pyo.SolverFactory("highs").solve(m, options={"threads": threads})
    assert m.n.value == 3
"""


def run(program):
    subprocess.run([sys.executable, "-c", DEPOTS + program], check=True, timeout=120)


def test_the_users_own_highs_may_have_any_number_of_threads_before_and_after():
    run("first = depots(0); own_highs(3); assert depots(0) == first; own_highs(3)")


@pytest.mark.skipif(sys.platform != "linux", reason="counts threads in /proc, and forks")
def test_no_thread_is_left_and_a_forked_pool_works():
    run(
        """
pyo.SolverFactory("cc_salm")
threads = len(os.listdir("/proc/self/task"))
here = depots(0)
import threading, time; time.sleep(0.1)
assert threading.active_count() == 1 and len(os.listdir("/proc/self/task")) <= threads
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.apply(depots, (0,)) == here
"""
    )


def test_a_highs_that_does_not_listen_is_left_behind_and_its_point_is_kept():
    """It is held up in a callback here, as it would be in the LP at its root."""
    rng, clock, release = np.random.default_rng(0), Clock(), threading.Event()
    weights = rng.uniform(1, 9, (5, 40))
    program = mip.MixedIntegerProgram(
        *(-rng.uniform(1, 9, 40), 0.0, mip.sp.csc_array(weights), np.zeros(5), np.full(5, 60.0)),
        *(np.zeros(40), np.ones(40), np.ones(40, dtype=bool)),
    )

    def stall(progress):
        if progress.objective < 0:
            clock.interrupt.set()
            release.wait()

    x, progress = mip.solve_mip(program, None, (0.0, 0.0), clock, stall)
    left = [thread for thread in threading.enumerate() if "HiGHS" in thread.name]
    release.set()
    assert (weights @ x <= 60 + 1e-6).all() and progress.bound <= program.costs @ x < 0
    for thread in left:
        thread.join()
    assert len(left) == 1


def cvar(seed, scenarios, size, lower):
    rng = np.random.default_rng(seed)
    returns = (rng.normal(0, 0.8, (scenarios, 1)) + rng.normal(0.03, 1.3, (scenarios, size))).round(
        1
    )
    m = pyo.ConcreteModel()
    m.x, m.var = pyo.Var(range(size), bounds=(lower, 0.6)), pyo.Var()
    m.over = pyo.Var(range(scenarios), bounds=(0, None))
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    losses = [-sum(r * m.x[i] for i, r in enumerate(row)) for row in returns.tolist()]
    m.tail = pyo.Constraint(range(scenarios), rule=lambda m, t: m.over[t] >= losses[t] - m.var)
    m.cost = pyo.Objective(expr=m.var + sum(m.over.values()) / (0.1 * scenarios))
    return m


def optimum_by_highs(m):
    binary = pyo.TransformationFactory("cc.bigm").create_using(m)
    pyo.SolverFactory("highs").solve(binary, options={"mip_rel_gap": 0})
    return binary.cost()


def test_returns_that_are_exactly_zero():
    m = cvar(0, 250, 8, 0)
    m.held = pyo.Var(bounds=(0, 4))
    m.cost.expr += 0.02 * m.held
    m.names = CardinalityConstraint(m.x, m.held)
    optimum = optimum_by_highs(m)
    pyo.SolverFactory("cc_salm").solve(m)
    assert m.cost() == pytest.approx(optimum)


def test_many_rows_beside_kinks_that_rest():
    m = cvar(1, 60, 10, -0.3)
    m.names = CardinalityConstraint(m.x, 3)
    twin = m.clone()
    twin.short = pyo.Var(twin.x.index_set(), bounds=(0, None))
    twin.sides = pyo.Constraint(twin.x.index_set(), rule=lambda b, i: b.short[i] >= -b.x[i])
    twin.gross = pyo.Constraint(expr=sum(twin.short.values()) <= 0.05)
    m.gross = pyo.Constraint(expr=sum(abs(x) for x in m.x.values()) <= 1.1)
    pyo.SolverFactory("cc_salm").solve(m)
    assert m.cost() == pytest.approx(optimum_by_highs(twin))


def nearest(**limit):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(["α", "é", "c", "d"], bounds=(-5, 5))  # noqa: RUF001
    targets = zip(m.x.values(), (3, 1, 2, 0.5), strict=True)
    m.cost = pyo.Objective(expr=sum((x - t) ** 2 for x, t in targets))
    m.budget = pyo.Constraint(expr=sum(m.x.values()) <= 4)
    m.limit = CardinalityConstraint(m.x, 2, **limit)
    return m


@pytest.mark.parametrize("limit, dual", [({}, 1), ({"min_magnitude": 1.8}, 1.6)])
def test_the_history_of_a_proof_is_one_iteration_at_the_answer(limit, dual):
    m = nearest(**limit)
    history = pyo.SolverFactory("cc_salm").solve(m).solver.history
    (last,) = history
    assert last.objective == pytest.approx(m.cost())
    assert [last.x[x] for x in m.x.values()] == pytest.approx([x.value for x in m.x.values()])
    assert max(last.infeasibility, last.residual) < 1e-9
    assert last.multipliers[m.budget] == pytest.approx(dual)
    assert last.gamma[m.x["d"]] == pytest.approx(2 * 0.5 - dual)  # minus the slope


def test_tee_on_a_stream_that_cannot_encode_a_name():
    m, raw = nearest(), io.BytesIO()
    m.add_component("ρé", pyo.Constraint(expr=sum(m.x.values()) >= 100))
    stream = io.TextIOWrapper(raw, encoding="cp1252")
    pyo.SolverFactory("cc_salm").solve(m, tee=stream)
    assert "'\\u03c1é'" in raw.getvalue().decode("cp1252")
