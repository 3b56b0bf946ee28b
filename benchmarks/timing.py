"""Builds a model, solves it and judges the answer, with a clock on the first two."""

import gc
import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import pyomo.environ as pyo

from benchmarks.cases import Builder
from benchmarks.judges.point import Judge
from benchmarks.problems import synthetic
from benchmarks.records import Record
from benchmarks.stages import first_to_reach, steps_of

Result = TypeVar("Result")


class Claim(NamedTuple):
    tag: str
    bound: float = math.nan
    statistics: object = None


Solve = Callable[[pyo.ConcreteModel], Claim | str]
"""Loads its answer into the model, and returns what it claims about it."""


class UnsupportedError(Exception):
    """The solver cannot take this model, or is not installed."""


def timed(action: Callable[[], Result]) -> tuple[Result, float]:
    gc.collect()
    start = time.perf_counter()
    result = action()
    return result, time.perf_counter() - start


def solve_with_cc_salm(model: pyo.ConcreteModel, **options: object) -> Claim:
    results = pyo.SolverFactory("cc_salm").solve(model, options=options)
    bound = results.problem.lower_bound
    if not model.objective.is_minimizing():
        bound = results.problem.upper_bound
    return Claim(
        str(getattr(results.solver, "stationarity", None) or ""), bound, results.solver.statistics
    )


def warm_up() -> None:
    """Load CasADi, Ipopt and the QP solver, which a process does only once."""
    tiny = synthetic.dense_quadratic(assets=6, kappa=2)
    solve_with_cc_salm(tiny(), preset="paper")
    solve_with_cc_salm(tiny())


def measure_solve(build: Builder, solve: Solve, blank: Record) -> tuple[Record, pyo.ConcreteModel]:
    model, build_seconds = timed(build)
    judge = Judge(model)
    counted = [x for limit in judge.limits for x in limit.entries]
    record = replace(blank, build_seconds=build_seconds, entries=len(counted))
    try:
        claim, seconds = timed(lambda: solve(model))
    except UnsupportedError as reason:
        return replace(record, outcome="skipped", note=str(reason)), model
    tag, bound, statistics = Claim(claim) if isinstance(claim, str) else claim
    record = replace(record, seconds=seconds, tag=tag, bound=bound)
    if statistics and (steps := steps_of(statistics)):
        reached = first_to_reach(steps, blank.best if blank.part == "hard" else math.nan)
        record = replace(record, stage=first_to_reach(steps).stage, reached_seconds=reached.seconds)
    if not judge.has_answer():
        return replace(record, outcome="no answer"), model
    verdict = judge.verdict()
    if verdict.fault:
        return replace(record, outcome="infeasible", note=verdict.fault), model
    nonzeros = sum(pyo.value(x) != 0 for x in counted)
    return replace(
        record, outcome="feasible", objective=verdict.objective, nonzeros=nonzeros
    ), model
