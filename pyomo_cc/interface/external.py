"""Sends subproblems to the user's own Pyomo NLP solver."""

import contextlib
import logging
import math
import operator
import os
import shutil
import tempfile
import threading
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.tempfiles import TempfileManager
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.results import legacy_termination_condition_map

from pyomo_cc.functions.atoms import ATOMS, relative_entropy
from pyomo_cc.functions.tape import ELEMENTARY, Algebra
from pyomo_cc.numerics import work
from pyomo_cc.numerics.clock import POLL_SECONDS, Clock
from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.numerics.process import ForkSafeLock, raise_deferred_error, undone_by
from pyomo_cc.results.report import printable
from pyomo_cc.subsolvers.base import Program, Result, Status, Tolerance, counted
from pyomo_cc.subsolvers.ipopt import ipopt_options

_STATUSES = {
    pyo.TerminationCondition.optimal: Status.SOLVED,
    pyo.TerminationCondition.locallyOptimal: Status.SOLVED,
    pyo.TerminationCondition.globallyOptimal: Status.SOLVED,
    pyo.TerminationCondition.infeasible: Status.INFEASIBLE,
    pyo.TerminationCondition.unbounded: Status.UNBOUNDED,
}
# A Pyomo solver object, and Pyomo's capture of output, are not made for threads.
_ONE_AT_A_TIME = ForkSafeLock()
_QUOTED = 300


def _sum(terms: Sequence[Any], weights: Sequence[float], constant: float) -> Any:
    return pyo.quicksum((w * term for w, term in zip(weights, terms, strict=True)), constant)


def _choose(condition: Any, then: Any, otherwise: Any) -> Any:
    return pyo.Expr_if(condition >= 0.5, then, otherwise)


def _refuse_matrix(*_: Any) -> Any:
    raise RuntimeError(
        "An nlp_solver cannot be given log_det() or trace_inverse(). Leave nlp_solver unset to "
        "use the Ipopt that comes with pyomo_cc."
    )


_PYOMO: Algebra = {
    **{name: _refuse_matrix for name, atom in ATOMS.items() if atom.takes_matrix},
    **{name: getattr(pyo, name) for name in ELEMENTARY},
    "sum": _sum,
    "mul": operator.mul,
    "div": operator.truediv,
    "pow": operator.pow,
    "power": operator.pow,
    "abs_power": lambda t, exponent: abs(t) ** exponent,
    "softplus": lambda t: pyo.log(1 + pyo.exp(t)),
    "xlogy": lambda x, y: 0.0 if pyo.is_constant(x) and x == 0 else x * pyo.log(y),
    "relative_entropy": relative_entropy(lambda x, y: _PYOMO["xlogy"](x, y)),
    "abs": abs,
    "external": lambda *operands: operands[-1].called_on(operands[:-1]),
    # The NL writer knows abs, but neither min nor max.
    "min": lambda a, b: (a + b - abs(a - b)) / 2,
    "max": lambda a, b: (a + b + abs(a - b)) / 2,
    "if": _choose,
    "le": lambda a, b: pyo.Expr_if(a <= b, 1, 0),
    "lt": lambda a, b: pyo.Expr_if(a < b, 1, 0),
    "eq": lambda a, b: pyo.Expr_if(a == b, 1, 0),
}


def build_model(program: Program, start: Vector) -> Any:
    """Return the subproblem as a Pyomo model, whose variables ``x`` hold the starting point."""
    model = pyo.ConcreteModel("subproblem")
    lower, upper = program.lower.tolist(), program.upper.tolist()
    model.x = pyo.Var(range(len(start)), bounds=lambda _, j: (lower[j], upper[j]))
    for variable, value in zip(model.x.values(), start.tolist(), strict=True):
        variable.set_value(value, skip_validation=True)
    objective, *rows = program.expressions(list(model.x.values()), _PYOMO)
    model.objective = pyo.Objective(expr=objective)
    model.rows = pyo.Constraint(range(len(rows)))
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    bounds = zip(program.row_lower.tolist(), program.row_upper.tolist(), strict=True)
    for number, (row, (low, high)) in enumerate(zip(rows, bounds, strict=True)):
        if not pyo.is_constant(row) and (low > -math.inf or high < math.inf):
            model.rows[number] = row == low if low == high else (low, row, high)
    return model


class ExternalSolver:
    """An NLP solver that writes each subproblem as a Pyomo model, and gives it to the user's
    solver.
    """

    def __init__(self, solver: Any, options: Mapping[str, Any]) -> None:
        self.name = solver if isinstance(solver, str) else getattr(solver, "name", repr(solver))
        self._options = options
        with _complaints():
            self._solver = _named(solver) if isinstance(solver, str) else solver
            is_legacy = isinstance(self._solver, LegacySolverWrapper) or not self._has_new_interface
            quietly = {"exception_flag": False} if is_legacy else {}
            available = self._solver is not None and self._solver.available(**quietly)
        if not available:
            raise ValueError(
                f"The nlp_solver '{self.name}' is not available. Put its executable on PATH, pass "
                "SolverFactory(name, executable=...), or leave nlp_solver unset to use the Ipopt "
                "that comes with pyomo_cc."
            )

    @property
    def _has_new_interface(self) -> bool:
        return isinstance(self._solver, SolverBase)

    @counted
    def solve(
        self,
        program: Program,
        start: Vector,
        tolerance: Tolerance | None,
        clock: Clock,
        multipliers: Vector | None = None,
    ) -> Result:
        """Solve the program from this start. The given multipliers are not used."""
        condition, x, multipliers = None, start, np.zeros(len(program.row_lower))
        try:
            model = build_model(program, start)
        except (ArithmeticError, ValueError):  # undefined once the zeros are substituted
            model = None
        if model is not None and not clock.expired():
            condition = self._attempt(model, tolerance, clock)
            x = np.clip([v.value for v in model.x.values()], program.lower, program.upper)
            for number, row in model.rows.items():
                multipliers[number] = -model.dual.get(row, 0.0)
        status = _STATUSES.get(condition, Status.FAILED)
        return Result(status, x, float(program.values(x)[0]), multipliers, work.EXTERNAL_SOLVE)

    def _attempt(self, model: Any, tolerance: Tolerance | None, clock: Clock) -> Any:
        """Call the solver. Return its termination condition, or None if the clock stopped it."""
        with _ONE_AT_A_TIME, _no_files_left(), _complaints() as complaints:
            try:
                seconds = (
                    max(clock.remaining, 2 * POLL_SECONDS) if clock.remaining < math.inf else None
                )
                return self._run(model, self._options_for(tolerance, seconds), seconds)
            except Exception as error:
                raise_deferred_error()
                if clock.expired():
                    return None
                said = printable(" ".join(" ".join([str(error), *complaints]).split()))
                if len(said) > 2 * _QUOTED:
                    said = f"{said[:_QUOTED]} ... {said[-_QUOTED:]}"
                raise RuntimeError(
                    f"The nlp_solver '{self.name}' failed on a subproblem ({said}). Check that it "
                    "solves nonlinear models and accepts nlp_options, or leave nlp_solver unset "
                    "to use the Ipopt that comes with pyomo_cc."
                ) from error

    def _options_for(self, tolerance: Tolerance | None, seconds: float | None) -> dict[str, Any]:
        ours = {}
        if os.path.splitext(os.path.basename(self.name))[0] in ("ipopt", "ipopt_v2", "pounce"):
            ours = ipopt_options(tolerance)
            if seconds is not None:
                ours["max_cpu_time"] = seconds
        solver = self._solver
        theirs = solver.config.solver_options if self._has_new_interface else solver.options
        return {**{name: ours[name] for name in ours if name not in theirs}, **self._options}

    def _run(self, model: Any, options: dict[str, Any], seconds: float | None) -> Any:
        solver = self._solver
        if not self._has_new_interface:
            results = solver.solve(model, load_solutions=False, options=options, timelimit=seconds)
            if len(results.solution):
                results.solver.status = pyo.SolverStatus.ok  # or loading would warn, or refuse
                model.solutions.load_from(results)
            elif results.solver.termination_condition in ("unknown", "other"):
                _require_excuse(str(results.solver.message))
            return results.solver.termination_condition
        if isinstance(solver, LegacySolverWrapper):
            solver = super(LegacySolverWrapper, solver)  # the wrapper would keep our options
        extras: dict[str, Any] = {} if seconds is None else {"time_limit": seconds}
        config = self._solver.config
        if "writer_config" in config and "linear_presolve" in config.writer_config:
            # It would eliminate rows whose duals we need, and warn of that at each call.
            extras["writer_config"] = {"linear_presolve": False}
        results = solver.solve(
            model,
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
            solver_options=options,
            **extras,
        )
        loader = results.solution_loader  # None if the writer has found the model infeasible
        if loader is not None and loader.get_number_of_solutions():
            loader.load_solution()
        elif results.termination_condition.name == "error":
            _require_excuse(str(results.solver_log))
        return legacy_termination_condition_map.get(results.termination_condition)


def _require_excuse(said: str) -> None:
    """Raise an error for a missing solution, unless Ipopt found more equalities than variables."""
    if "too few degrees of freedom" not in said.lower():
        raise RuntimeError("it ended without a solution")


def _named(name: str) -> Any:
    """Return the solver of this name, or None. Pyomo takes any unknown name for a program."""
    return pyo.SolverFactory(name) if name in pyo.SolverFactory or shutil.which(name) else None


@contextlib.contextmanager
def _complaints() -> Iterator[list[str]]:
    """Collect what Pyomo's solver interfaces would log in this thread."""
    complaints: list[str] = []
    thread = threading.get_ident()

    def passes(record: logging.LogRecord) -> bool:
        ours = threading.get_ident() == thread and record.levelno >= logging.WARNING
        if ours:
            complaints.append(record.getMessage())
        return not ours

    with contextlib.ExitStack() as stack:
        for logger in map(logging.getLogger, ("pyomo.opt", "pyomo.solvers")):
            stack.enter_context(undone_by(partial(logger.removeFilter, passes)))
            logger.addFilter(passes)
        yield complaints


@contextlib.contextmanager
def _no_files_left() -> Iterator[None]:
    """Remove the solver's temporary files after the block, as Pyomo does not after a crash."""
    usual = TempfileManager.tempdir
    with tempfile.TemporaryDirectory(dir=usual) as folder:
        ours, TempfileManager.tempdir = TempfileManager.push(), folder
        try:
            with undone_by(partial(setattr, TempfileManager, "tempdir", usual)):
                yield
        finally:
            while TempfileManager.pop() is not ours:
                pass
