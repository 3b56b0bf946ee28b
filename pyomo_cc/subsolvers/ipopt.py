"""Ipopt in this process, through the CasADi wheel, with the Program's own derivatives."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from pyomo_cc.problem.matrices import Indices, Vector, totals
from pyomo_cc.problem.native import CASADI_LOCK
from pyomo_cc.subsolvers.base import Clock, Program, Result, Status, Tolerance

_STATUSES = {
    "Solve_Succeeded": Status.SOLVED,
    "Solved_To_Acceptable_Level": Status.SOLVED,
    "Feasible_Point_Found": Status.SOLVED,
    "Infeasible_Problem_Detected": Status.INFEASIBLE,
    "Diverging_Iterates": Status.UNBOUNDED,
}
_SILENT = {"print_level": 0, "sb": "yes"}


def ipopt_options(tolerance: Tolerance) -> dict[str, Any]:
    """For a scaled problem and a start near the answer."""
    push = min(1e-2, max(tolerance.error, 1e-4))
    return {
        "tol": tolerance.error,
        "constr_viol_tol": tolerance.error,
        "compl_inf_tol": tolerance.complementarity,
        "mu_init": push,
        "bound_push": push,
        "bound_frac": push,
        "bound_relax_factor": 0.0,  # a root or a logarithm may be undefined past a bound
        "max_iter": 500,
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


def _callbacks(program: Program, clock: Clock, errors: list[BaseException]) -> dict[str, Any]:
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
        "iteration_callback": (iterate, [scalar], lambda *_: [bool(errors) or clock.expired()]),
    }
    return {name: _Callback(errors, *parts) for name, parts in specifications.items()}


@dataclass(frozen=True)
class Ipopt:
    options: Mapping[str, Any] = field(default_factory=dict)
    """The user's, which override ours."""

    def solve(self, program: Program, start: Vector, tolerance: Tolerance, clock: Clock) -> Result:
        errors: list[BaseException] = []
        with CASADI_LOCK:
            callbacks = _callbacks(program, clock, errors)
            values = callbacks.pop("nlp")
            x, parameters = ca.MX.sym("x", len(start)), ca.MX.sym("p", 0)
            objective, constraints = values(x, parameters)
            solver = ca.nlpsol(
                "subproblem",
                "ipopt",
                {"x": x, "f": objective, "g": constraints},
                {
                    **callbacks,
                    "ipopt": {**_SILENT, **ipopt_options(tolerance), **self.options},
                    **dict.fromkeys(("print_time", "show_eval_warnings", "calc_lam_p"), False),
                    "inputs_check": False,  # it prints a warning for redundant equalities
                    "no_nlp_grad": True,
                },
            )
            bounds = {"lbx": program.lower, "ubx": program.upper}
            answer = solver(x0=start, lbg=program.row_lower, ubg=program.row_upper, **bounds)
            stats = solver.stats()
            point, multipliers = (answer[name].full().ravel() for name in ("x", "lam_g"))
        if errors:
            raise errors[0]
        point = np.clip(point, program.lower, program.upper)
        entries = len(program.jacobian_positions[0]) + len(program.hessian_positions[0])
        per_iteration = 700 + 2 * (len(point) + len(multipliers)) + entries / 4
        return Result(
            _STATUSES.get(stats["return_status"], Status.FAILED),
            point,
            float(program.values(point)[0]),  # Ipopt's own is wrong after a NaN
            multipliers,
            3000 + per_iteration * stats["iter_count"],
        )
