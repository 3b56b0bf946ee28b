"""Forks, signal handlers, threads and BLAS, each tried in an interpreter of its own."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="forks, and sends signals")
OPENING = """
import io, multiprocessing, os, signal, sys, threading, traceback
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
import numpy as np, pyomo.environ as pyo, threadpoolctl
from pyomo_cc import CardinalityConstraint

solver, fork = pyo.SolverFactory("cc_salm"), multiprocessing.get_context("fork")

def model(size=6, during=None):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=(-9, 9), initialize=0.5)
    m.cost = pyo.Objective(expr=sum((m.x[i] - i % 7) ** 2 for i in m.x))
    m.few = CardinalityConstraint(m.x, 2)
    if during:  # it is called back from inside Ipopt
        def fgh(arguments, order, _):
            if order == 2 and any(f.name == "execute" for f in traceback.extract_stack()):
                during()
            return arguments[0] ** 2, [2 * arguments[0]], [2.0]
        m.f = pyo.ExternalFunction(fgh=fgh)
        m.cost.expr += m.f(m.x[0])
    return m

def solved():
    solver.solve(m := model(), preset="paper")
    return round(m.cost(), 6)

def state():
    blas = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
    threads = {library["filepath"]: library["num_threads"] for library in blas}
    return threads, np.geterr(), signal.getsignal(signal.SIGINT)

signal.signal(signal.SIGINT, signal.default_int_handler)
expected, before = solved(), state()
"""


def run(program):
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "2"}
    subprocess.run(
        [sys.executable, "-c", OPENING + program], check=True, timeout=120, env=environment
    )


def test_every_blas_has_one_thread_during_solves_that_overlap_and_its_own_number_after():
    run("""
def solve(inside, go, seen):
    m = model(during=lambda: (inside.set(), go.wait(60), seen.append(state()[0])))
    solver.solve(m, preset="paper")

first, second = ((threading.Event(), threading.Event(), []) for _ in range(2))
with ThreadPoolExecutor(2) as pool:
    futures = [(pool.submit(solve, *own), own[0].wait(60))[0] for own in (first, second)]
    for own, future in zip((first, second), futures):
        own[1].set(); future.result()
assert any("casadi" in name for name in before[0]) and set(second[2][-1].values()) == {1}
assert state() == before
""")


def test_a_child_that_is_forked_during_a_solve_inherits_no_lock_and_no_setting():
    run("""
def from_a_child():
    with ProcessPoolExecutor(1, fork) as pool:
        return pool.submit(state).result(), pool.submit(solved).result()

seen, inside, go = [], threading.Event(), threading.Event()
solver.solve(model(during=lambda: seen or seen.append(from_a_child())), preset="paper")
m = model(during=lambda: (inside.set(), go.wait(60)))
other = threading.Thread(target=lambda: solver.solve(m, preset="paper"))
other.start(); inside.wait(60); seen.append(from_a_child()); go.set(); other.join()
assert seen == [(before, expected)] * 2, seen
""")


def test_a_solve_inside_an_external_function_works():
    run("""
inner = []
results = solver.solve(model(during=lambda: inner or inner.append(solved())), preset="paper")
assert inner == [expected] and results.solver.termination_condition == "optimal"
""")


def test_an_exception_from_a_signal_handler_leaves_the_solve_unless_the_user_catches_it():
    run("""
from pyomo_cc.numerics.clock import Clock

def ring(*_):
    raise TimeoutError

def ring_in(caller):
    def expired(clock):
        if sys._getframe(1).f_code.co_filename.endswith(caller) and not rung:
            rung.append(True); signal.raise_signal(signal.SIGALRM)
        return False
    return expired

signal.signal(signal.SIGALRM, ring)
usual, wide = Clock.expired, model(600)
wide.rows = pyo.Constraint(range(599), rule=lambda m, i: m.x[i] - m.x[i + 1] <= 1)
for caller, m, preset in (("conic.py", wide, "default"), ("ipopt.py", model(), "paper")):
    rung, Clock.expired = [], ring_in(caller)
    if m is wide:
        m.few.deactivate()
    try:
        solver.solve(m, preset=preset)
    except TimeoutError:
        continue
    raise AssertionError((caller, rung))
Clock.expired = usual

def caught():
    try:
        signal.raise_signal(signal.SIGALRM)
    except TimeoutError:
        rung.append(True)

assert solver.solve(model(during=caught), preset="paper").solver.termination_condition == "optimal"
assert len(rung) > 1 and signal.getsignal(signal.SIGALRM) is ring
""")


def test_python_exits_cleanly_while_highs_is_left_in_a_long_step():
    run("""
import time
from pyomo_cc.numerics.clock import Clock
from pyomo_cc.subsolvers import highs as mip

rng, clock = np.random.default_rng(0), Clock()
rows = mip.sp.csc_array(rng.uniform(1, 9, (5, 40)))
sides = np.zeros(5), np.full(5, 60.0), np.zeros(40), np.ones(40), np.ones(40, dtype=bool)
program = mip.MixedIntegerProgram(-rng.uniform(1, 9, 40), 0.0, rows, *sides)
mip.solve_mip(program, None, (0.0, 0.0), clock, lambda _: clock.interrupt.set() or time.sleep(0.5))
left = [thread for thread in threading.enumerate() if "HiGHS" in thread.name]
assert left and not left[0].daemon
""")


def test_the_check_of_nlp_options_takes_no_line_from_another_thread():
    run("""
sys.stdout = screen = io.StringIO()
options = {"nlp_options": {"max_iter": 500}}
solves = lambda: [solver.solve(model(), **options) for _ in range(20)]
thread, sent = threading.Thread(target=solves), 0
thread.start()
while thread.is_alive():
    print("line"); sent += 1; thread.join(0.0005)
assert sys.stdout is screen and screen.getvalue() == "line\\n" * sent
""")
