"""Runs a measurement in a process of its own, on one thread, with a hard stop."""

import contextlib
import multiprocessing
import os
import resource
import signal
import sys
import tempfile
from collections.abc import Callable
from dataclasses import replace
from multiprocessing.connection import Connection

from benchmarks.records import Record

Measurement = Callable[[Record], Record]
_THREAD_SETTINGS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "RAYON_NUM_THREADS",
)
# Imported once for all forked runs; a package that is missing is passed over.
_PRELOADED = [
    "benchmarks.reference",
    "benchmarks.proofs",
    "pyomo_cc.interface.solver_results",
    "casadi",
    "scipy.optimize",
    "cplex",
    "gurobipy",
    "pyscipopt",
]


def use_one_thread() -> None:
    """Takes effect in the processes that are started afterwards."""
    os.environ.update(dict.fromkeys(_THREAD_SETTINGS, "1"))


def run_isolated(
    measure: Measurement, blank: Record, hard_stop: float, *, fresh: bool = False
) -> Record:
    """`measure` fills in `blank`. A `fresh` interpreter starts slowly, but owns all its memory."""
    multiprocessing.set_forkserver_preload(_PRELOADED)
    context = multiprocessing.get_context("spawn" if fresh else "forkserver")
    receiver, sender = context.Pipe(duplex=False)
    with tempfile.TemporaryDirectory() as scratch, receiver:
        process = context.Process(target=_work, args=(measure, blank, scratch, sender))
        process.start()
        sender.close()
        try:
            if receiver.poll(hard_stop):
                return receiver.recv()
            return replace(blank, outcome="stopped", note=f"no answer after {hard_stop:.0f} s")
        except EOFError:
            process.join()
            return replace(blank, outcome="crashed", note=f"exit code {process.exitcode}")
        finally:
            # The group holds any solver executable that the process started.
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
            process.kill()
            process.join()


def peak_mib() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**20


def _work(measure: Measurement, blank: Record, scratch: str, sender: Connection) -> None:
    os.setpgid(0, 0)
    # The parent removes this folder, so a run that is stopped leaves no files.
    os.chdir(scratch)
    tempfile.tempdir = scratch
    try:
        record = measure(blank)
    except Exception as error:
        message = " ".join(f"{type(error).__name__}: {error}".split())
        record = replace(blank, outcome="crashed", note=message[:200])
    sender.send(record)
