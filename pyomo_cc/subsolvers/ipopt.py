"""Runs the Ipopt of CasADi's wheel in this process, with a `Program`'s own derivatives."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from pyomo_cc.numerics import work
from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.matrices import Indices, Vector, finite_part, totals
from pyomo_cc.numerics.native import CASADI_LOCK, load_ipopt
from pyomo_cc.numerics.process import (
    captured_output,
    defer_error,
    deferred_error,
    raise_deferred_error,
)
from pyomo_cc.subsolvers.base import (
    Program,
    Result,
    Status,
    Tolerance,
    counted,
    lagrangian_gradient,
)

_STATUSES = {
    "Solve_Succeeded": Status.SOLVED,
    "Solved_To_Acceptable_Level": Status.SOLVED,
    "Feasible_Point_Found": Status.SOLVED,
    "Infeasible_Problem_Detected": Status.INFEASIBLE,
    "Diverging_Iterates": Status.UNBOUNDED,
}
# The range of how far a start is pushed from its bounds. The upper end is Ipopt's default.
_LEAST_PUSH, _MOST_PUSH = 1e-4, 1e-2
_QAMD = 6

_BUNDLED_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # an ipopt.opt in the working folder is meant for another Ipopt
    "mumps_pivot_order": _QAMD,  # MUMPS would otherwise call METIS, whose licence is restrictive
}
# Near an answer the barrier starts low, and the point and its multipliers are hardly pushed.
_WARM_START = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-6,
    **{
        f"warm_start_{name}": 1e-5 for name in ("bound_push", "slack_bound_push", "mult_bound_push")
    },
}


def ipopt_options(tolerance: Tolerance | None) -> dict[str, Any]:
    """Return Ipopt's options for this tolerance, or no options if it is None.

    They suit a scaled problem with a start near the answer.
    """
    if tolerance is None:
        return {}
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
    """A CasADi function that passes raw buffers to a Python function.

    An exception is deferred, because it must not pass through native code.
    """

    def __init__(
        self,
        current: list[_Call],
        inputs: Sequence[Any],
        outputs: Sequence[Any],
        compute: Callable[..., Sequence[Any]],
    ) -> None:
        super().__init__()
        self._inputs, self._outputs = inputs, outputs
        self._compute, self._current = compute, current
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
        CASADI_LOCK.__exit__()  # other threads, a fork or a nested solve may have their turn
        try:
            arrays = [np.frombuffer(buffer) if buffer else np.zeros(0) for buffer in arguments]
            for buffer, values in zip(
                results, self._compute(self._current[0], *arrays), strict=True
            ):
                if buffer:
                    np.frombuffer(buffer)[:] = values
        except BaseException as error:
            defer_error(error)
        finally:
            CASADI_LOCK.__enter__()
        return 0


def _compress(rows: Indices, columns: Indices, shape: tuple[int, int]) -> tuple[Any, Indices]:
    """Return the CasADi sparsity of these positions, and the index of each among its nonzeros."""
    height = max(shape[0], 1)
    cells, slots = np.unique(columns * height + rows, return_inverse=True)
    starts = np.searchsorted(cells, np.arange(shape[1] + 1) * height)
    return ca.Sparsity(*shape, starts.tolist(), (cells % height).tolist()), slots


class _Instance:
    """An Ipopt solver built for one sparsity pattern, which works for the call in ``current``."""

    def __init__(self, program: Program, options: dict[str, Any]) -> None:
        self.current: list[_Call] = []
        load_ipopt()
        with CASADI_LOCK:
            self._callbacks = callbacks = _callbacks(program, self.current)
            x, parameters = ca.MX.sym("x", len(program.lower)), ca.MX.sym("p", 0)
            objective, constraints = callbacks["nlp"](x, parameters)
            self.solver = ca.nlpsol(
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


_idle: WeakKeyDictionary[object, dict[str, _Instance]] = WeakKeyDictionary()


@contextlib.contextmanager
def _instance_for(program: Program, options: dict[str, Any]) -> Iterator[_Instance]:
    """Lend an instance, which is kept for the next program with the same layout and options."""
    with CASADI_LOCK:
        idle = {} if program.layout is None else _idle.setdefault(program.layout, {})
        instance = idle.pop(key := repr(options), None)
    yield (instance := instance or _Instance(program, options))
    instance.current.clear()
    idle[key] = instance


def _callbacks(program: Program, current: list[_Call]) -> dict[str, Any]:
    """Return the CasADi callbacks for values, derivatives and iterations, by their option names."""
    size, count = len(program.lower), len(program.row_lower)
    rows, columns = program.jacobian_positions
    top, rest = np.flatnonzero(rows == 0), np.flatnonzero(rows)
    jacobian, jacobian_slots = _compress(rows[rest] - 1, columns[rest], (count, size))
    hessian, hessian_slots = _compress(*program.hessian_positions, (size, size))
    jacobian_length, hessian_length = jacobian.nnz(), hessian.nnz()
    scalar, point, constraints, nothing = (ca.Sparsity.dense(n, 1) for n in (1, size, count, 0))

    def values(call: _Call, x: Vector, _: Vector) -> tuple[float, Vector]:
        functions = call.program.values(x)
        return functions[0], functions[1:]

    def gradient(call: _Call, x: Vector, _: Vector) -> tuple[float, Vector]:
        return 0.0, totals(columns[top], call.program.jacobian(x)[top], size)

    def slopes(call: _Call, x: Vector, _: Vector) -> tuple[float, Vector]:
        return 0.0, totals(jacobian_slots, call.program.jacobian(x)[rest], jacobian_length)

    def curvature(call: _Call, x: Vector, _: Vector, *weights: Vector) -> list[Vector]:
        entries = call.program.hessian(x, np.concatenate(weights))
        return [totals(hessian_slots, entries, hessian_length)]

    iterate = [point, scalar, constraints, point, constraints, nothing]
    specifications: dict[str, Any] = {
        "nlp": ([point, nothing], [scalar, constraints], values),
        "grad_f": ([point, nothing], [scalar, point], gradient),
        "jac_g": ([point, nothing], [constraints, jacobian], slopes),
        "hess_lag": ([point, nothing, scalar, constraints], [hessian], curvature),
        "iteration_callback": (iterate, [scalar], _Call.after_iteration),
    }
    return {name: _Callback(current, *parts) for name, parts in specifications.items()}


@dataclass(frozen=True)
class Ipopt:
    """The bundled Ipopt, as an `NlpSolver`."""

    options: Mapping[str, Any] = field(default_factory=dict)
    """The user's options, which override ours."""

    @counted
    def solve(
        self,
        program: Program,
        start: Vector,
        tolerance: Tolerance | None,
        clock: Clock,
        multipliers: Vector | None = None,
    ) -> Result:
        """Solve the program locally from ``start``, with a warm start if ``multipliers`` are given.

        If the clock has already expired, return the start with the status FAILED.
        """
        entries = len(program.jacobian_positions[0]) + len(program.hessian_positions[0])
        per_iteration = work.ipopt_iteration(len(start), len(program.row_lower), entries)
        warm = {} if multipliers is None else _WARM_START
        options = {**_BUNDLED_OPTIONS, **ipopt_options(tolerance), **warm, **self.options}
        call, status, x = _Call(program, clock), Status.FAILED, start
        duals = np.zeros(len(program.row_lower)) if multipliers is None else multipliers
        if not clock.expired():
            status, x, duals = call.execute(start, multipliers, options)
        x = np.clip(x, program.lower, program.upper)
        objective = float(program.values(x)[0])  # Ipopt's own is wrong after a NaN
        return Result(status, x, objective, duals, work.ipopt(per_iteration, call.iterations))


@dataclass
class _Call:
    """One call of Ipopt, as its callbacks see it."""

    program: Program
    clock: Clock
    iterations: int = 0

    def after_iteration(self, *_iterate: Vector) -> list[bool]:
        """Count the iteration, and return whether Ipopt must stop."""
        self.iterations += 1
        return [bool(deferred_error()) or self.clock.expired()]

    def execute(
        self, start: Vector, multipliers: Vector | None, options: dict[str, Any]
    ) -> tuple[Status, Vector, Vector]:
        """Run Ipopt, and return its status, its point and the multipliers of the rows."""
        program = self.program
        given = {"x0": start, "lbx": program.lower, "ubx": program.upper}
        given.update(lbg=program.row_lower, ubg=program.row_upper)
        if multipliers is not None:
            slopes = lagrangian_gradient(program, start, multipliers)
            given.update(lam_g0=multipliers, lam_x0=-finite_part(slopes))
        with _instance_for(program, options) as instance, CASADI_LOCK:
            instance.current.append(self)
            try:
                answer = instance.solver(**given)
            finally:
                raise_deferred_error()
            status = _STATUSES.get(instance.solver.stats()["return_status"], Status.FAILED)
        return status, answer["x"].full().ravel(), answer["lam_g"].full().ravel()


def check_nlp_options(options: Mapping[str, Any]) -> None:
    """Raise ValueError if the bundled Ipopt refuses these options, naming the one at fault."""
    if not options or _refusal(options) is None:
        return
    # One option may make another valid, so they are tried singly only to find the one at fault.
    alone = ({name: value} for name, value in options.items())
    refused = next((single for single in alone if _refusal(single) is not None), options)
    spelt = ", ".join(f"{name}={value!r}" for name, value in refused.items())
    raise ValueError(
        f"nlp_options: Ipopt does not accept {spelt}. Check the name and the value against "
        f"Ipopt's list of options.\n{_refusal(refused)}".strip()
    )


def _refusal(options: Mapping[str, Any]) -> str | None:
    """Return Ipopt's message if it refuses these options, and None if it accepts them.

    A tiny problem is solved, because only a solve reveals that a linear solver is missing.
    """
    load_ipopt()
    x = ca.SX.sym("x")
    settings = {"ipopt": {**_BUNDLED_OPTIONS, **options}, "print_time": False}
    with CASADI_LOCK, captured_output() as printed:
        try:
            solver = ca.nlpsol("check", "ipopt", {"x": x, "f": x * x}, settings)
            solver(x0=1.0)
        except (RuntimeError, NotImplementedError):
            return printed.getvalue()
        if solver.stats()["return_status"] == "Invalid_Option":
            return "It may need a library that is not installed."
    return None
