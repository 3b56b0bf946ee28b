"""CPLEX, Gurobi and SCIP.

Quadratic models reach them as LP files, since Pyomo writes those far faster than its direct
interfaces pass a dense quadratic. Each clock starts once the solver holds the model.
"""

import math
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory

from benchmarks.peers.formulations import mixed_integer_form
from benchmarks.peers.task import Task
from benchmarks.timing import Claim, UnsupportedError

# Tighter than the defaults, so that no nonzero hides behind a binary that is almost zero.
INTEGRALITY = 1e-8
FEASIBILITY = 1e-7
_GUROBI_OPTIONS = {"IntFeasTol": INTEGRALITY, "FeasibilityTol": FEASIBILITY, "OutputFlag": 0}
_SCIP_OPTIONS = {"numerics/feastol": FEASIBILITY}
_SIZE_LIMIT = "over the size limit of its licence"

Answer = tuple[dict[str, float], Claim]
"""Values by name in the LP file, and what the solver claims."""


def solve_with_cplex(model: pyo.ConcreteModel, task: Task) -> Claim | str:
    if task.family == "logistic":
        raise UnsupportedError("takes no log or exp")
    return _through_lp_file(model, task, _run_cplex)


def solve_with_gurobi(model: pyo.ConcreteModel, task: Task) -> Claim | str:
    import gurobipy

    try:
        if task.family == "logistic":
            return _through_expressions(model, task, "gurobi_direct_minlp", _GUROBI_OPTIONS)
        return _through_lp_file(model, task, _run_gurobi)
    except gurobipy.GurobiError as error:
        if error.errno == gurobipy.GRB.Error.SIZE_LIMIT_EXCEEDED:
            raise UnsupportedError(_SIZE_LIMIT) from error
        raise


def solve_with_scip(model: pyo.ConcreteModel, task: Task) -> Claim | str:
    if task.family == "logistic":
        return _through_expressions(model, task, "scip_direct", _SCIP_OPTIONS)
    return _through_lp_file(model, task, _run_scip)


def _through_lp_file(
    model: pyo.ConcreteModel, task: Task, run: Callable[[str, Task], Answer]
) -> Claim:
    with mixed_integer_form(model, task) as mip, TemporaryDirectory() as folder:
        path, key = mip.write(str(Path(folder) / "model.lp"))
        values, claim = run(path, task)
        for name, component in mip.solutions.symbol_map[key].bySymbol.items():
            if name in values and component.ctype is pyo.Var:
                component.set_value(values[name], skip_validation=True)
    # The Gram form has an objective of its own.
    return claim._replace(bound=claim.bound * task.unit if mip is model else math.nan)


def _through_expressions(
    model: pyo.ConcreteModel, task: Task, interface: str, options: dict[str, float]
) -> str:
    with mixed_integer_form(model, task) as mip:
        results = SolverFactory(interface).solve(
            mip,
            time_limit=task.seconds,
            threads=1,
            rel_gap=task.gap,
            solver_options=options,
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
        )
        if results.solution_status.name in ("feasible", "optimal"):
            results.solution_loader.load_vars()
    return "proven" if results.solution_status.name == "optimal" else ""


def new_cplex() -> Any:
    try:
        import cplex
    except ImportError:
        raise UnsupportedError("cplex is not installed") from None
    solver = cplex.Cplex()
    for stream in ("log", "results", "warning", "error"):
        getattr(solver, f"set_{stream}_stream")(None)
    return solver


def _run_cplex(path: str, task: Task) -> Answer:
    solver = new_cplex()
    solver.read(path)
    values, claim = run_cplex(solver, task)
    return dict(zip(solver.variables.get_names(), values, strict=False)), claim


def run_cplex(solver: Any, task: Task) -> tuple[list[float], Claim]:
    import cplex

    settings = solver.parameters
    settings.threads.set(1)
    settings.timelimit.set(task.seconds)
    settings.mip.tolerances.mipgap.set(task.gap)
    settings.mip.tolerances.integrality.set(INTEGRALITY)
    settings.simplex.tolerances.feasibility.set(FEASIBILITY)
    if task.family == "qplib":
        settings.optimalitytarget.set(settings.optimalitytarget.values.optimal_global)
    try:
        solver.solve()
    except cplex.exceptions.CplexSolverError as error:
        if error.args[2] == cplex.exceptions.error_codes.CPXERR_RESTRICTED_VERSION:
            raise UnsupportedError(_SIZE_LIMIT) from error
        raise
    solution = solver.solution
    is_proven = solution.get_status() in (
        solution.status.MIP_optimal,
        solution.status.optimal_tolerance,
    )
    claim = Claim("proven" if is_proven else "", solution.MIP.get_best_objective())
    return solution.get_values() if solution.is_primal_feasible() else [], claim


def _run_gurobi(path: str, task: Task) -> Answer:
    import gurobipy

    settings = {**_GUROBI_OPTIONS, "Threads": 1, "TimeLimit": task.seconds, "MIPGap": task.gap}
    with gurobipy.Env(params=settings) as environment, gurobipy.read(path, environment) as solver:
        solver.optimize()
        values = {x.VarName: x.X for x in solver.getVars()} if solver.SolCount else {}
        return values, Claim("proven" if solver.Status == gurobipy.GRB.OPTIMAL else "")


def _run_scip(path: str, task: Task) -> Answer:
    import pyscipopt

    solver = pyscipopt.Model()
    solver.hideOutput()
    # SCIP's reader rejects the spaces that Pyomo puts in a square.
    Path(path).write_text(Path(path).read_text().replace(" ^ 2", "^2"))
    solver.readProblem(path)
    solver.setParams(
        {**_SCIP_OPTIONS, "lp/threads": 1, "limits/time": task.seconds, "limits/gap": task.gap}
    )
    solver.optimize()
    values = {x.name: solver.getVal(x) for x in solver.getVars()} if solver.getNSols() else {}
    return values, Claim("proven" if solver.getStatus() in ("optimal", "gaplimit") else "")
