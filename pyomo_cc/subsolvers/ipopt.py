"""Ipopt in this process, through the CasADi wheel, with the Program's own derivatives."""

import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from pyomo_cc.numerics import work
from pyomo_cc.numerics.clock import POLL_SECONDS, Clock
from pyomo_cc.numerics.matrices import Indices, Vector, totals
from pyomo_cc.numerics.native import CASADI_LOCK
from pyomo_cc.subsolvers.base import Program, Result, Status, Tolerance

_STATUSES = {
    "Solve_Succeeded": Status.SOLVED,
    "Solved_To_Acceptable_Level": Status.SOLVED,
    "Feasible_Point_Found": Status.SOLVED,
    "Infeasible_Problem_Detected": Status.INFEASIBLE,
    "Diverging_Iterates": Status.UNBOUNDED,
}
_MUMPS_LOCK = threading.Lock()  # MUMPS is not thread-safe
# An iteration that takes longer would make the time limit noticeably late.
_LONG_ITERATION = work.SECOND / 50
# How far a start is pushed from its bounds: no more than Ipopt's default, and never very little.
_LEAST_PUSH, _MOST_PUSH = 1e-4, 1e-2
_QAMD = 6

BUNDLED_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # an ipopt.opt in the working folder is meant for another Ipopt
    "mumps_pivot_order": _QAMD,  # MUMPS would otherwise call METIS, whose licence is restrictive
}


def ipopt_options(tolerance: Tolerance) -> dict[str, Any]:
    """For a scaled problem and a start near the answer."""
    push = min(_MOST_PUSH, max(tolerance.error, _LEAST_PUSH))
    return {
        "tol": tolerance.error,
        "constr_viol_tol": tolerance.error,
        "compl_inf_tol": tolerance.complementarity,
        "mu_init": push,
        "bound_push": push,
        "bound_frac": push,
        "bound_relax_factor": 0.0,  # a root or a logarithm may be undefined past a bound
        "max_iter": tolerance.iterations,
    }


class _Callback(ca.Callback):
    """Hands raw buffers to a Python function. Its errors must not cross native code."""

    def __init__(
        self,
        errors: list[BaseException],
        inputs: Sequence[Any],
        outputs: Sequence[Any],
        compute: Callable[..., Sequence[Any]],
    ) -> None:
        super().__init__()
        self._inputs, self._outputs = inputs, outputs
        self._compute, self._errors = compute, errors
        self.construct("callback", {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, position: int) -> Any:
        return self._inputs[position]

    def get_sparsity_out(self, position: int) -> Any:
        return self._outputs[position]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Sequence[Any], results: Sequence[Any]) -> int:
        try:
            arrays = [np.frombuffer(buffer) if buffer else np.zeros(0) for buffer in arguments]
            for buffer, values in zip(results, self._compute(*arrays), strict=True):
                if buffer:
                    np.frombuffer(buffer)[:] = values
        except BaseException as error:
            self._errors.append(error)
        return 0


def _compress(rows: Indices, columns: Indices, shape: tuple[int, int]) -> tuple[Any, Indices]:
    """The CasADi sparsity of these positions, and the nonzero that each adds to."""
    height = max(shape[0], 1)
    cells, slots = np.unique(columns * height + rows, return_inverse=True)
    starts = np.searchsorted(cells, np.arange(shape[1] + 1) * height)
    return ca.Sparsity(*shape, starts.tolist(), (cells % height).tolist()), slots


def _callbacks(
    program: Program, after_iteration: Callable[..., Any], errors: list[BaseException]
) -> dict[str, Any]:
    size, count = len(program.lower), len(program.row_lower)
    rows, columns = program.jacobian_positions
    top = rows == 0
    jacobian, jacobian_slots = _compress(rows[~top] - 1, columns[~top], (count, size))
    hessian, hessian_slots = _compress(*program.hessian_positions, (size, size))
    jacobian_length, hessian_length = jacobian.nnz(), hessian.nnz()
    scalar, point, constraints, nothing = (ca.Sparsity.dense(n, 1) for n in (1, size, count, 0))

    def values(x: Vector, _: Vector) -> tuple[float, Vector]:
        functions = program.values(x)
        return functions[0], functions[1:]

    def gradient(x: Vector, _: Vector) -> tuple[float, Vector]:
        return 0.0, totals(columns[top], program.jacobian(x)[top], size)

    def slopes(x: Vector, _: Vector) -> tuple[float, Vector]:
        return 0.0, totals(jacobian_slots, program.jacobian(x)[~top], jacobian_length)

    def curvature(x: Vector, _: Vector, factor: Vector, multipliers: Vector) -> list[Vector]:
        entries = program.hessian(x, np.concatenate([factor, multipliers]))
        return [totals(hessian_slots, entries, hessian_length)]

    iterate = [point, scalar, constraints, point, constraints, nothing]
    specifications: dict[str, Any] = {
        "nlp": ([point, nothing], [scalar, constraints], values),
        "grad_f": ([point, nothing], [scalar, point], gradient),
        "jac_g": ([point, nothing], [constraints, jacobian], slopes),
        "hess_lag": ([point, nothing, scalar, constraints], [hessian], curvature),
        "iteration_callback": (iterate, [scalar], after_iteration),
    }
    with CASADI_LOCK:
        return {name: _Callback(errors, *parts) for name, parts in specifications.items()}


@dataclass(frozen=True)
class Ipopt:
    options: Mapping[str, Any] = field(default_factory=dict)
    """The user's, which override ours."""

    def solve(self, program: Program, start: Vector, tolerance: Tolerance, clock: Clock) -> Result:
        entries = len(program.jacobian_positions[0]) + len(program.hessian_positions[0])
        per_iteration = work.ipopt_iteration(len(start), len(program.row_lower), entries)
        run = _Run(program, start, clock)
        options = {**BUNDLED_OPTIONS, **ipopt_options(tolerance), **self.options}
        if per_iteration < _LONG_ITERATION:
            run.execute(options)
        else:
            # Ipopt hears of a stop only between iterations, so we must be able to walk away.
            worker = threading.Thread(target=run.execute, args=(options,), name="pyomo_cc Ipopt")
            worker.start()
            while worker.is_alive() and not clock.expired():
                worker.join(POLL_SECONDS)
            worker.join(10 * POLL_SECONDS)
        if run.errors:
            raise run.errors[0]
        x = np.clip(run.x, program.lower, program.upper)
        objective = float(program.values(x)[0])  # Ipopt's own is wrong after a NaN
        cost = work.ipopt(per_iteration, run.iterations)
        return Result(run.status, x, objective, run.multipliers, cost)


class _Run:
    """One call of Ipopt. Its attributes always hold the latest iterate."""

    def __init__(self, program: Program, start: Vector, clock: Clock) -> None:
        self._program, self._clock = program, clock
        self.x, self.multipliers = start, np.zeros(len(program.row_lower))
        self.status, self.iterations = Status.FAILED, 0
        self.errors: list[BaseException] = []

    def _after_iteration(self, x: Vector, *others: Vector) -> list[bool]:
        self.x, self.multipliers = x.copy(), others[3].copy()
        self.iterations += 1
        return [bool(self.errors) or self._clock.expired()]

    def execute(self, options: dict[str, Any]) -> None:
        try:
            with np.errstate(all="ignore"):
                self._execute(options)
        except Exception as error:
            self.errors.append(error)

    def _execute(self, options: dict[str, Any]) -> None:
        program = self._program
        callbacks = _callbacks(program, self._after_iteration, self.errors)
        with CASADI_LOCK:
            x, parameters = ca.MX.sym("x", len(self.x)), ca.MX.sym("p", 0)
            objective, constraints = callbacks["nlp"](x, parameters)
            solver = ca.nlpsol(
                "subproblem",
                "ipopt",
                {"x": x, "f": objective, "g": constraints},
                {
                    **{name: callback for name, callback in callbacks.items() if name != "nlp"},
                    **dict.fromkeys(("print_time", "show_eval_warnings", "calc_lam_p"), False),
                    "ipopt": options,
                    "inputs_check": False,  # it prints a warning for redundant equalities
                    "no_nlp_grad": True,
                },
            )
        while not _MUMPS_LOCK.acquire(timeout=POLL_SECONDS):
            if self._clock.expired():
                return
        try:
            bounds = {"lbx": program.lower, "ubx": program.upper}
            answer = solver(x0=self.x, lbg=program.row_lower, ubg=program.row_upper, **bounds)
        finally:
            _MUMPS_LOCK.release()
        self.x, self.multipliers = (answer[name].full().ravel() for name in ("x", "lam_g"))
        self.status = _STATUSES.get(solver.stats()["return_status"], Status.FAILED)
