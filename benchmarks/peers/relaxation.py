"""Ipopt on cc.relaxation with a shrinking t, then on the support that this suggests."""

import importlib.util
import logging
import shutil
from pathlib import Path
from typing import Any

import pyomo.environ as pyo

from benchmarks.judges.point import ZERO
from benchmarks.peers.task import Task
from benchmarks.timing import UnsupportedError
from pyomo_cc.modeling.declaration import Declaration, read_declaration

LOOSENINGS = (1.0, 1e-2, 1e-4, 1e-6, 1e-8)
POLISH_SECONDS = 2.0


def solve_with_ipopt(model: pyo.ConcreteModel, task: Task) -> str:
    """Returns the name of the executable."""
    executable = _find_executable()
    solver = pyo.SolverFactory("ipopt", executable=executable)
    # Pyomo warns of each round that ends early, which is routine here.
    logging.getLogger("pyomo.core").setLevel(logging.ERROR)
    limit = read_declaration(model.limit)
    task.rescale(model)
    model.t = pyo.Param(initialize=LOOSENINGS[0], mutable=True)
    relaxation = pyo.TransformationFactory("cc.relaxation")
    token = relaxation.apply_to(model, t=model.t)
    remaining = task.seconds
    for t in LOOSENINGS:
        model.t = t
        remaining -= _run(solver, model, remaining)
        if remaining <= 0 or (len(_support(limit)) <= limit.kappa and not any(limit.magnitudes)):
            break
    relaxation.apply_to(model, reverse=token)

    kept = set(_support(limit)[: limit.kappa])
    if kept:
        for position, x in enumerate(limit.entries):
            if position not in kept:
                x.set_value(0.0)
        pyo.TransformationFactory("cc.tnlp").apply_to(model)
        _run(solver, model, max(remaining, POLISH_SECONDS))
    return Path(executable).name


def _find_executable() -> str:
    # The pounce on PATH is a Python script that takes half a second to start the real one.
    package = importlib.util.find_spec("pounce")
    bundled = package and shutil.which("pounce", path=Path(package.origin).parent / "bin")
    executable = shutil.which("ipopt") or bundled or shutil.which("pounce")
    if executable is None:
        raise UnsupportedError("neither ipopt nor pounce is installed")
    return executable


def _run(solver: Any, model: pyo.ConcreteModel, seconds: float) -> float:
    """Load the last iterate, converged or not, and return the executable's own time."""
    options = {"max_cpu_time": seconds, "bound_relax_factor": 0.0, "print_level": 0}
    results = solver.solve(model, options=options, load_solutions=False)
    if len(results.solution):
        results.solver.status = pyo.SolverStatus.ok
        model.solutions.load_from(results)
    return results.solver.time


def _support(limit: Declaration) -> list[int]:
    """Positions of the entries nearer to their magnitude than to zero, largest first."""
    sizes = [abs(x.value or 0.0) for x in limit.entries]
    nonzero = [i for i, size in enumerate(sizes) if size > max(ZERO, limit.magnitudes[i] / 2)]
    return sorted(nonzero, key=lambda i: -sizes[i])
