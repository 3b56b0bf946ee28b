"""Times the dense SQP, Ipopt and CasADi's SQP on supports of growing size, from a nearby answer."""

import time
from collections.abc import Callable, Iterator
from functools import partial

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from benchmarks.engineering import dynamics
from benchmarks.engineering.plain import native_program
from benchmarks.problems import synthetic
from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.native import numerical_context
from pyomo_cc.numerics.tolerances import RESOLUTION
from pyomo_cc.presolve.presolved import PresolvedProblem
from pyomo_cc.subsolvers.ipopt import Ipopt
from pyomo_cc.subsolvers.smooth import SmoothSolver, suits_sqp
from pyomo_cc.subsolvers.sqp import solve_sqp
from pyomo_cc.translate.model import translate

COLUMNS = ("Model", "Variables", "Chosen", "SQP", "Ipopt", "CasADi's SQP", "Building that")
_SILENT = dict.fromkeys(("print_header", "print_iteration", "print_status", "print_time"), False)


def main() -> None:
    print(f"| {' | '.join(COLUMNS)} |\n|{' --- |' * len(COLUMNS)}")
    with numerical_context():
        for name, model in _models():
            print(f"| {name} | {' | '.join(_cells(model))} |", flush=True)


def _models() -> Iterator[tuple[str, pyo.ConcreteModel]]:
    for columns in (5, 20, 60):
        yield "logistic loss", synthetic.dense_logistic(columns=columns)()
    for steps in (10, 40, 80, 320):
        yield "control", dynamics.few_moves(steps, periods=5)


def _cells(model: pyo.ConcreteModel) -> tuple[str, ...]:
    """In milliseconds. A solver that misses the optimum has no time."""
    translation = translate(model)
    current = translation.lift(translation.current_values())
    prepared = PresolvedProblem.of(translation.problem, current, simplify=True, tolerance=1e-8)
    problem, solver = prepared.problem.relaxed(), SmoothSolver(Ipopt(), Clock())
    best = solver.by_nlp(problem, prepared.start)
    start = problem.clip(best.x * np.random.default_rng(0).uniform(0.8, 1.2, problem.size))

    def milliseconds(solve: Callable[[], float]) -> str:
        times = []
        for _ in range(3):
            begun, objective = time.perf_counter(), solve()
            times.append(time.perf_counter() - begun)
        is_solved = abs(objective - best.objective) <= RESOLUTION * (1 + abs(best.objective))
        return f"{1000 * min(times):.1f}" if is_solved else "fails"

    begun = time.perf_counter()
    inner = {
        "qpsol": "qrqp",
        "qpsol_options": {
            "error_on_fail": False,
            "print_iter": False,
            "print_header": False,
            "print_info": False,
        },
    }
    convex = {"convexify_strategy": "regularize"} if problem.row_count else {}
    theirs = ca.nlpsol("sqp", "sqpmethod", native_program(problem), _SILENT | inner | convex)
    building = time.perf_counter() - begun
    given = {"x0": start, "lam_g0": best.multipliers, "lbx": problem.lower, "ubx": problem.upper}
    given.update(lbg=problem.row_lower, ubg=problem.row_upper)
    ours = partial(solve_sqp, problem, start, best.multipliers, Clock(), tolerance=RESOLUTION)
    return (
        str(problem.size),
        "SQP" if suits_sqp(problem) else "Ipopt",
        milliseconds(lambda: ours().objective),
        milliseconds(lambda: solver.by_nlp(problem, start, best.multipliers).objective),
        milliseconds(lambda: float(theirs(**given)["f"])),
        f"{1000 * building:.0f}",
    )


if __name__ == "__main__":
    main()
