"""The reference cases: cc_salm first, then each peer with ten times as long."""

import importlib
import math
from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import pyomo.environ as pyo

from benchmarks.cases import Case, prepare
from benchmarks.isolation import run_isolated
from benchmarks.peers import mip, relaxation, splicing
from benchmarks.peers.task import Task
from benchmarks.problems import readers
from benchmarks.records import PEER_TIME_FACTOR, Record
from benchmarks.timing import Claim, measure_solve, solve_with_cc_salm, warm_up

OUR_HARD_STOP = 120.0
# Beyond a peer's limit: for building and passing the model, and for a last long iteration.
GRACE_SECONDS = 20.0


def _solve_with_paper_preset(model: pyo.ConcreteModel, task: Task) -> Claim:
    return solve_with_cc_salm(model, preset="paper", time_limit=task.seconds)


PEERS = {
    "cplex": mip.solve_with_cplex,
    "gurobi": mip.solve_with_gurobi,
    "scip": mip.solve_with_scip,
    "abess": splicing.solve_with_abess,
    "ipopt": relaxation.solve_with_ipopt,
    "paper": _solve_with_paper_preset,
}
_PACKAGES = {"cplex": "cplex", "gurobi": "gurobipy", "scip": "pyscipopt", "abess": "abess"}
_SAMPLE_READERS = {"regression": readers.read_regression, "logistic": readers.read_classes}


def run_case(
    case: Case, data_folder: Path, peers: Collection[str], longest_limit: float
) -> Iterator[Record]:
    level = "" if case.level is None else str(case.level)
    blank = Record("reference", case.family, case.instance, case.kappa, level, best=case.best)
    ours = run_isolated(partial(_measure_ours, case, data_folder), blank, OUR_HARD_STOP)
    yield ours
    seconds = longest_limit
    if not math.isnan(ours.seconds):
        seconds = min(seconds, PEER_TIME_FACTOR * ours.seconds)
    for peer in PEERS:
        if peer in peers and (peer != "abess" or case.family in _SAMPLE_READERS):
            yield run_isolated(
                partial(_measure_peer, case, data_folder),
                replace(blank, solver=peer, allowed_seconds=seconds),
                seconds + GRACE_SECONDS,
            )


def _measure_ours(case: Case, data_folder: Path, blank: Record) -> Record:
    warm_up()
    return measure_solve(prepare(case, data_folder), solve_with_cc_salm, blank)[0]


def _measure_peer(case: Case, data_folder: Path, blank: Record) -> Record:
    if blank.solver == "paper":
        warm_up()
    elif package := _PACKAGES.get(blank.solver):
        try:
            importlib.import_module(package)
        except ImportError:
            return replace(blank, outcome="skipped", note=f"{package} is not installed")
    read = _SAMPLE_READERS.get(case.family)
    samples = read(data_folder, case.instance) if read else None
    task = Task(case.family, case.kappa, blank.allowed_seconds, samples)
    solve = partial(PEERS[blank.solver], task=task)
    return measure_solve(prepare(case, data_folder), solve, blank)[0]
