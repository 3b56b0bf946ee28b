"""One solve, in CPU seconds from the Pyomo model to the answer, and the faults among several.

Objectives and bounds are recorded as those of a minimisation.
"""

import io
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import redirect_stderr
from dataclasses import replace
from functools import cache, partial
from itertools import combinations
from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory

from benchmarks.isolation import run_isolated
from benchmarks.judges.point import TOLERANCE, Judge
from benchmarks.peers.mip import FEASIBILITY, INTEGRALITY
from benchmarks.records import OURS, SOLVED_GAP, Record
from pyomo_cc import CardinalityConstraint

CPLEX, SCIP = "CPLEX", "SCIP"


def isolated(
    build: Callable[[], pyo.ConcreteModel], solver: str, seconds: float, **options: Any
) -> Record:
    """Build and solve a model in a process of its own. The options are those of cc_salm."""
    measure = partial(_build_and_solve, build, solver, {"time_limit": seconds, **options})
    return run_isolated(measure, Record("ordinary", "", "", solver=solver), 5 * seconds + 60)


def _build_and_solve(
    build: Callable[[], pyo.ConcreteModel], solver: str, options: dict[str, Any], _: Record
) -> Record:
    return solve(build(), solver, **options)


def solve(m: pyo.ConcreteModel, solver: str, **options: Any) -> Record:
    """Solve the model in this process, and judge the answer. A peer reformulates it in place."""
    _load_libraries(solver)
    judge, record = Judge(m), Record("ordinary", "", "", solver=solver)
    began = time.process_time()
    try:
        bound = m.objective.sense * _SOLVERS[solver](m, **options)
    except Exception as error:
        if solver != CPLEX:
            raise
        # It takes only quadratics, and its free licence only 1,000 rows and columns.
        return replace(record, outcome="skipped", note=" ".join(str(error).split())[:80])
    record = replace(record, seconds=time.process_time() - began, bound=bound)
    if (value := pyo.value(m.objective, exception=False)) is None:
        return replace(record, outcome="no answer")
    fault = _fault_of_answer(judge)
    outcome = "infeasible" if fault else "feasible"
    return replace(record, outcome=outcome, objective=m.objective.sense * value, note=fault)


def _fault_of_answer(judge: Judge) -> str:
    """Count the limits on groups here, and leave the rest to the judge."""
    grouped = [limit for limit in judge.limits if isinstance(limit.entries[0], Sequence)]
    judge.limits = [limit for limit in judge.limits if not isinstance(limit.entries[0], Sequence)]
    for limit in grouped:
        count = sum(any(abs(pyo.value(x)) >= TOLERANCE for x in group) for group in limit.entries)
        if count > limit.kappa:
            return f"{count} nonzero groups where kappa is {limit.kappa}"
    return judge.verdict().fault


def gap(record: Record) -> float:
    """Return the gap that the solver claims, even if its point misses the judge's tolerances."""
    distance = abs(record.objective - record.bound)
    return distance / (abs(record.objective) or 1.0) if math.isfinite(distance) else math.inf


def is_proven(record: Record) -> bool:
    """Return whether the gap is closed. A peer may miss by its absolute tolerance."""
    if record.solver == OURS:
        return record.is_proven
    return gap(record) <= 1.01 * SOLVED_GAP + TOLERANCE / (abs(record.objective) or 1.0)


def faults(records: Sequence[Record]) -> Iterator[str]:
    """Yield what is wrong among the answers to one model."""
    for one in records:
        if one.solver == OURS and one.outcome in ("infeasible", "crashed", "stopped"):
            yield f"{OURS} {one.outcome}: {one.note}"
        for other in records:
            slack = TOLERANCE * (1 + 10 * abs(other.objective))
            if other.is_feasible and one.bound > other.objective + slack:
                yield f"{other.solver}'s {other.objective:.8g} refutes {one.solver}'s bound"
    for one, other in combinations(filter(is_proven, records), 2):
        if not math.isclose(one.objective, other.objective, rel_tol=3 * SOLVED_GAP, abs_tol=1e-5):
            yield f"{one.solver} proves {one.objective:.8g}, {other.solver} {other.objective:.8g}"


def _bound(m: pyo.ConcreteModel, results: Any) -> float:
    bound = results.problem.lower_bound if m.objective.sense > 0 else results.problem.upper_bound
    return math.nan if bound is None else float(bound)


def _by_cc_salm(m: pyo.ConcreteModel, **options: Any) -> float:
    return _bound(m, pyo.SolverFactory(OURS).solve(m, **options))


def _by_cplex(m: pyo.ConcreteModel, time_limit: float) -> float:
    pyo.TransformationFactory("cc.bigm").apply_to(m)
    options = {
        "threads": 1,
        "clocktype": 1,
        "timelimit": time_limit,
        "mip_tolerances_mipgap": SOLVED_GAP,
        "mip_tolerances_integrality": INTEGRALITY,
        "simplex_tolerances_feasibility": FEASIBILITY,
    }
    solver = pyo.SolverFactory("cplex_direct")
    with redirect_stderr(io.StringIO()):  # CPLEX prints its warnings there.
        results = solver.solve(m, options=options, load_solutions=False)
    if len(results.solution):
        solver.load_vars()
    return _bound(m, results)


def _by_scip(m: pyo.ConcreteModel, time_limit: float) -> float:
    pyo.TransformationFactory("cc.bigm").apply_to(m)
    results = SolverFactory("scip_direct").solve(
        m,
        time_limit=time_limit,
        rel_gap=SOLVED_GAP,
        solver_options={"numerics/feastol": FEASIBILITY, "timing/clocktype": 1},
        load_solutions=False,
        raise_exception_on_nonoptimal_result=False,
    )
    if results.solution_status.name in ("feasible", "optimal"):
        results.solution_loader.load_vars()
    return math.nan if results.objective_bound is None else results.objective_bound


_SOLVERS: dict[str, Callable[..., float]] = {OURS: _by_cc_salm, CPLEX: _by_cplex, SCIP: _by_scip}


@cache
def _load_libraries(solver: str) -> None:
    """Solve a tiny model, so that no clock counts the imports."""
    if solver == CPLEX and not pyo.SolverFactory("cplex_direct").available(exception_flag=False):
        return
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 1))
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.objective = pyo.Objective(expr=sum((x - 0.1 * i) ** 2 for i, x in m.x.items()))
    m.few = CardinalityConstraint(m.x, 2)
    _SOLVERS[solver](m, time_limit=10)
