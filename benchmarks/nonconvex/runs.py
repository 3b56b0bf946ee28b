"""Runs one solver on one model, and checks its answer by Pyomo's own arithmetic."""

import io
import math
import re
import time
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory

from benchmarks.engineering.plain import native_program
from benchmarks.nonconvex.families import FAMILIES
from benchmarks.nonconvex.forms import COUNT, FORMS, as_count
from benchmarks.timing import warm_up
from pyomo_cc.modeling.declaration import constraints_without_guards, read_declaration
from pyomo_cc.modeling.zeros import term_size
from pyomo_cc.parts import switched_off
from pyomo_cc.search.starts import NONCONVEX_KINDS, SALM, SALM_NEARBY
from pyomo_cc.translate.model import translate

NEAR = 1e-3
# The violation allowed for a row, relative to its terms, and the size up to which an entry counts
# as zero. The peers need this much.
TOLERANCE = 1e-5
OURS = {
    "default": {},
    "starts=64": {"starts": 64},
    "paper": {"preset": "paper"},
    "paper, starts=16": {"preset": "paper", "starts": 16},
}
PEERS = ("Bonmin", "SCIP")
ABLATIONS = {"with every kind": ()}
ABLATIONS |= {f"without {kind.label}": (kind.name,) for kind in NONCONVEX_KINDS}
ABLATIONS["without any SALM"] = SALM.name, SALM_NEARBY.name
# Matches the best value in a row of the log, which is the only news of a point during a solve.
_POINT = re.compile(r" *[a-zA-Z].* (-?\d\.\d{8}e[-+]\d+) +[\d.]+$")
_QUIETLY = {"raise_exception_on_nonoptimal_result": False, "load_solutions": False}


class Task(NamedTuple):
    """One solver, or one ablation of ours, on the model of one family and seed."""

    solver: str
    family: str
    seed: int
    seconds: float = math.nan
    """A peer's time limit."""
    best: float = -math.inf
    """The best known value, as minimised. An ablation ends when it gets there."""


class _ReachedError(Exception):
    pass


class _Watch(io.TextIOBase):
    """A stream for the log, which ends the solve once its best point is near a value."""

    def __init__(self, best: float, sign: int) -> None:
        self._enough, self._sign = best + NEAR * abs(best), sign

    def write(self, line: str) -> None:
        if (row := _POINT.match(line)) and self._sign * float(row[1]) <= self._enough:
            raise _ReachedError(self._sign * float(row[1]))


def run(task: Task) -> tuple[float, float]:
    """Return the objective as minimised, or infinity without a point, and the CPU seconds."""
    warm_up()
    model = FAMILIES[task.family](task.seed)
    sign = int(model.objective.sense)
    if task.solver in FORMS:
        FORMS[task.solver](model)
    elif task.solver == COUNT:
        # Its answer is within NEAR of the best value, and is feasible only if its count fits kappa.
        as_count(model, task.best + 0.99 * NEAR * abs(task.best))
    began = time.process_time()
    try:
        has_point = _solve(model, task, sign)
    except _ReachedError as reached:
        return reached.args[0], time.process_time() - began
    seconds = time.process_time() - began
    return sign * pyo.value(model.objective) if has_point and is_feasible(
        model
    ) else math.inf, seconds


def _solve(model: Any, task: Task, sign: int) -> bool:
    if task.solver in PEERS:
        binary = pyo.TransformationFactory("cc.bigm").create_using(model)
        has_point = (_bonmin if task.solver == "Bonmin" else _scip)(binary, task.seconds)
        for x in model.component_data_objects(pyo.Var):
            x.set_value(binary.find_component(x).value, skip_validation=True)
        return has_point
    options = OURS.get(task.solver, {})
    if task.solver in ABLATIONS:
        options = {"tee": _Watch(task.best, sign)}
    with switched_off(*ABLATIONS.get(task.solver, ())):
        return _loaded(SolverFactory("cc_salm").solve(model, **options, **_QUIETLY))


def _loaded(results: Any) -> bool:
    if has_point := results.solution_status.name in ("feasible", "optimal"):
        results.solution_loader.load_vars()
    return has_point


def _scip(model: Any, seconds: float) -> bool:
    try:
        return _loaded(SolverFactory("scip_direct").solve(model, time_limit=seconds, **_QUIETLY))
    except Exception:  # PySCIPOpt has no narrower class for numerical trouble
        return False


def _bonmin(model: Any, seconds: float) -> bool:
    """Solve with the Bonmin in CasADi's wheel, and return whether it gave a point."""
    translation = translate(model)
    problem = translation.problem
    options = {
        "discrete": np.isin(np.arange(problem.size), problem.discrete.integers).tolist(),
        "print_time": False,
        "error_on_fail": False,
        "bonmin": {
            "time_limit": seconds,
            "bb_log_level": 0,
            "nlp_log_level": 0,
            "print_level": 0,
            "sb": "yes",
        },
    }
    solver = ca.nlpsol("peer", "bonmin", native_program(problem), options)
    start = problem.clip(np.nan_to_num(translation.lift(translation.current_values())))
    sides = {"lbg": problem.row_lower, "ubg": problem.row_upper}
    try:
        answer = solver(x0=start, lbx=problem.lower, ubx=problem.upper, **sides)
    except RuntimeError:
        return False
    for x, value in zip(translation.variables, answer["x"].full().ravel().tolist(), strict=False):
        x.set_value(value, skip_validation=True)
    return True


def is_feasible(model: Any) -> bool:
    """Clip the model's values to their bounds, and return whether they are then feasible."""
    for x in model.component_data_objects(pyo.Var):
        if x.value is not None and not x.fixed:
            x.set_value(
                min(
                    max(x.value, x.lb if x.has_lb() else -math.inf),
                    x.ub if x.has_ub() else math.inf,
                )
            )
    limit = read_declaration(model.limit)
    count = sum(any(abs(x.value) > TOLERANCE for x in group) for group in limit.members)
    return count <= limit.kappa and all(
        row.slack() >= -TOLERANCE * max(term_size(row.body), 1.0)
        for row in constraints_without_guards(model)
    )
