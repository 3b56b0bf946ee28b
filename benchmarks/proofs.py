"""Time to a proof, and the gap that is left: cc_salm and exact peers, asked for the same gap."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from benchmarks.cases import Builder, Case, prepare
from benchmarks.isolation import run_isolated
from benchmarks.peers import exact, mip
from benchmarks.peers.task import Task
from benchmarks.problems import families, readers
from benchmarks.records import OURS, SOLVED_GAP, Record
from benchmarks.timing import measure_solve, solve_with_cc_salm, warm_up

FAMILIES = ("orlib", "fg", "buyin", "regression", "logistic")
# Beyond a time limit: for building the largest model, and for passing it.
GRACE_SECONDS = 150.0
GENERATED_SECONDS = 120.0
# In less, CPLEX seldom has a point or a bound to compare with.
LEAST_PEER_SECONDS = 2.0
SOLVERS = {
    OURS: lambda m, task: solve_with_cc_salm(m, rel_gap=task.gap, time_limit=task.seconds),
    "cplex": mip.solve_with_cplex,
    "cplex perspective": exact.solve_with_perspective,
    "highs": exact.solve_with_highs,
    "okridge": exact.solve_with_okridge,
}
Inputs = Callable[[], tuple[Builder, dict]]
"""Makes the model's builder, and what a peer is told besides."""


def run_case(case: Case, data_folder: Path, seconds: float) -> Iterator[Record]:
    """On `orlib` CPLEX gets our time limit. On `fg` and `buyin` it gets the time that we took."""
    level = "" if case.level is None else str(case.level)
    blank = Record("proofs", case.family, case.instance, case.kappa, level, best=case.best)
    inputs = partial(_case_inputs, case, data_folder)
    yield (ours := _run(inputs, blank, OURS, seconds))
    if case.family == "orlib":
        yield _run(inputs, blank, "cplex", seconds)
    elif case.family in ("fg", "buyin"):
        taken = seconds if math.isnan(ours.seconds) else ours.seconds
        for peer in ("cplex", "cplex perspective"):
            yield _run(inputs, blank, peer, max(taken, LEAST_PEER_SECONDS))


def run_limits() -> Iterator[Iterator[Record]]:
    """Models with several limits or many small ones. Each item runs one of them."""
    for family, build, peer, seeds in (
        ("battery 8760", partial(families.battery, hours=8760), "highs", 1),
        ("battery 720", families.battery, "highs", 3),
        ("truss", families.truss, "highs", 4),
        ("rebalancing", families.rebalancing, "cplex", 5),
        ("5/10/40", families.five_ten_forty, "cplex", 5),
    ):
        for seed in range(seeds):
            inputs = partial(_plain_inputs, partial(build, seed))
            yield _pair(inputs, Record("limits", family, f"seed {seed}"), peer)


def run_ridge() -> Iterator[Iterator[Record]]:
    for rows, columns in ((3000, 1000), (1000, 200)):
        blank = Record("ridge", "ridge subset", f"{rows} x {columns}", kappa=10)
        yield _pair(partial(_ridge_inputs, rows, columns, blank.kappa), blank, "okridge")


GENERATED = {"ridge": run_ridge, "limits": run_limits}


def _pair(inputs: Inputs, blank: Record, peer: str) -> Iterator[Record]:
    for solver in (OURS, peer):
        yield _run(inputs, blank, solver, GENERATED_SECONDS)


def _run(inputs: Inputs, blank: Record, solver: str, seconds: float) -> Record:
    blank = replace(blank, solver=solver, allowed_seconds=seconds)
    return run_isolated(partial(_measure, inputs), blank, seconds + GRACE_SECONDS)


def _measure(inputs: Inputs, blank: Record) -> Record:
    build, told = inputs()
    solve = SOLVERS[blank.solver]
    task = Task(blank.family, blank.kappa, blank.allowed_seconds, gap=SOLVED_GAP, **told)
    # A first tiny solve loads the solver's libraries, and Pyomo's writers.
    if blank.solver == OURS:
        warm_up()
    elif blank.solver in ("cplex", "highs"):
        solve(families.battery(0, hours=3), replace(task, family="battery"))
    elif blank.solver == "okridge":
        with contextlib.suppress(ImportError):
            import okridge.tree  # noqa: F401
    return measure_solve(build, lambda model: solve(model, task), blank)[0]


def _case_inputs(case: Case, data_folder: Path) -> tuple[Builder, dict]:
    told = {}
    if case.family in ("fg", "buyin"):
        told["market"] = readers.read_frangioni_gentile(data_folder, case.instance)
    return prepare(case, data_folder), told


def _plain_inputs(build: Builder) -> tuple[Builder, dict]:
    return build, {}


def _ridge_inputs(rows: int, columns: int, kappa: int) -> tuple[Builder, dict]:
    build, samples = families.ridge_subset(rows, columns, kappa)
    return build, {"samples": samples}
