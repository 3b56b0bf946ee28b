"""The environment of every test. It is set on import, before NumPy and matplotlib read it."""

import contextlib
import os
import sysconfig

import pytest

# The workers of `pytest -n` fill the cores already.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "agg"
# `.venv/bin/pytest` finds the `pounce` and `pyomo` commands without activating the environment.
os.environ["PATH"] = os.pathsep.join([sysconfig.get_path("scripts"), *os.get_exec_path()])


@pytest.fixture
def highs_first(monkeypatch):
    """Our own tree would end a small linear model before HiGHS is asked."""
    monkeypatch.setattr("pyomo_cc.tree.tree.Tree.explore", lambda tree, *_, **__: tree.bound)


@pytest.fixture
def switch_off():
    """Call it with the names of stages or other parts, to leave them out for the rest of a test."""
    import pyomo.environ as pyo

    from pyomo_cc.parts import switched_off

    pyo.SolverFactory("cc_salm")  # which imports the lists of parts
    with contextlib.ExitStack() as stack:
        yield lambda *names: stack.enter_context(switched_off(*names))
