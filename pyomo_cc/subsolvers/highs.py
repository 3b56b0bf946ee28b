"""Solves linear and mixed-integer linear programs by HiGHS.

HiGHS runs on a side thread, so that it does not affect the user's own HiGHS and can be stopped when
the clock expires.
"""

import itertools
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import highspy
import numpy as np
import scipy.sparse as sp

from pyomo_cc.functions.functions import Functions
from pyomo_cc.functions.layers import Products
from pyomo_cc.numerics import work
from pyomo_cc.numerics.clock import GRACE_SECONDS, Clock
from pyomo_cc.numerics.matrices import (
    Indices,
    Mask,
    Matrix,
    Vector,
    compact,
    dense,
    is_dense,
    row_counts,
    stack,
    totals,
)
from pyomo_cc.numerics.process import side_thread
from pyomo_cc.numerics.tolerances import ACCURACY, HUGE, RESOLUTION
from pyomo_cc.problem.discrete import Box
from pyomo_cc.problem.problem import Problem
from pyomo_cc.subsolvers.base import Result, Status, counted

_BY_COLUMNS, _MINIMISE, _PRIMAL = 1, 1, 4
_OPTIONS = {"output_flag": False, "threads": 1, "parallel": "off", "small_matrix_value": 1 / HUGE}
# How long to wait for HiGHS after telling it to stop. Where it checks for that at all, it checks
# more often than this.
_PATIENCE_SECONDS = 0.05


_STATUSES = {
    highspy.HighsModelStatus.kOptimal: Status.SOLVED,
    highspy.HighsModelStatus.kInfeasible: Status.INFEASIBLE,
    highspy.HighsModelStatus.kUnbounded: Status.UNBOUNDED,
}
_OPTIONS_LP = {
    "solver": "simplex",
    "presolve": "off",  # it cannot always tell infeasible from unbounded
    "primal_feasibility_tolerance": ACCURACY,
    "dual_feasibility_tolerance": ACCURACY,
    "infinite_bound": HUGE,
}
# An LP is only solved by its dual from this many rows on. A deviation is in at most _OWN_ROWS.
_MANY_ROWS, _OWN_ROWS = 300, 2
# Each thread keeps an instance for LPs, because making one costs as much as several small solves.
_local = threading.local()


TOLERANCE = 1e-6
"""HiGHS's default tolerance on rows, integers and the cutoff. A smaller one makes it slower."""
# The tolerance for a gap no wider than TOLERANCE. With a still smaller one, HiGHS is unreliable.
_TIGHT = 1e-7
# The relaxation of a big M is weak, so many cheap nodes do better than a few that get cuts and
# strong branching.
_OPTIONS_MIP = {"mip_allow_cut_separation_at_nodes": False, "mip_pscost_minreliable": 2}
# These heuristics look for a first good point, and often take longer than the whole tree.
_WITH_A_START = {"mip_heuristic_run_rens": False, "mip_heuristic_run_root_reduced_cost": False}
_WITH_A_BOUND = (
    highspy.HighsModelStatus.kOptimal,
    highspy.HighsModelStatus.kTimeLimit,
    highspy.HighsModelStatus.kInterrupt,
)


def _new_highs(options: Mapping[str, Any]) -> highspy.Highs:
    """Return a silent, single-threaded instance of HiGHS with these further options."""
    highs = highspy.Highs()
    for name, value in {**_OPTIONS, **options}.items():
        highs.setOptionValue(name, value)
    return highs


def _run_highs(highs: highspy.Highs, clock: Clock, least_seconds: float = 0.0) -> bool:
    """Run HiGHS until it ends or the clock expires, but allow it at least ``least_seconds``.

    Return False if it is still running, in which case it must not be touched again. A MIP gives
    each of its LPs a copy of the time limit and makes no callbacks during one, so after an
    interrupt such an LP is left to end by itself.
    """
    began = time.time()
    # The run time of an instance is never reset, so the limit must include earlier runs.
    highs.setOptionValue("time_limit", highs.getRunTime() + max(clock.remaining, least_seconds))
    stopped: list[float] = []

    def stop() -> None:
        stopped.append(time.time())
        highs.setOptionValue("time_limit", 0.0)

    def keep_waiting() -> bool:
        if not stopped and clock.expired() and time.time() > began + least_seconds:
            stop()
        return not stopped or time.time() < stopped[0] + _PATIENCE_SECONDS

    has_ended = False
    try:
        with side_thread() as side:
            has_ended = side.call(highs.run, keep_waiting) is not None
    finally:
        if not has_ended:
            stop()
    return has_ended


def linear_program(costs: Vector, rows: Matrix, bounds: Box, sides: Box) -> Problem:
    """Return the LP that minimises ``costs @ x``, as a `Problem`.

    ``bounds`` are the lower and upper bounds of ``x``, and ``sides`` those of ``rows @ x``.
    """
    linear, none = compact(stack(costs[None], rows)), np.zeros(0, dtype=np.intp)
    forms, products = np.zeros((0, len(costs))), Products(none, none, none, np.zeros(0))
    count = linear.shape[0]
    return Problem(
        Functions(count, forms, np.zeros(0), linear, np.zeros(count), products), *bounds, *sides
    )


@counted
def solve_lp(problem: Problem, clock: Clock, most_work: float = np.inf) -> Result:
    """Solve a linear problem by the simplex method, ignoring its cardinality limits.

    The objective is infinite unless the status is SOLVED. The solve fails if it needs more than
    ``most_work``, or if the clock expires.
    """
    if not _suits_dual(problem):
        return _by_simplex(problem, clock, most_work)
    first = _by_dual(problem, clock, most_work)
    if first.status is Status.SOLVED:
        return first
    second = _by_simplex(problem, clock, max(most_work - first.work, 0.0))
    return second._replace(work=first.work + second.work)


def _suits_dual(problem: Problem) -> bool:
    """Return whether a few long columns stand beside deviations that have their own rows.

    In a fit of absolute deviations, each deviation costs the simplex method an iteration. In the
    dual it is only a variable between bounds, and one iteration moves many of those.
    """
    if problem.row_count < _MANY_ROWS:
        return False
    lengths = row_counts(problem.functions.linear[1 : problem.functions.count].T)
    long, short = lengths[lengths > _OWN_ROWS], lengths[lengths <= _OWN_ROWS]
    return bool(10 * len(long) <= problem.row_count <= 2 * short.sum() <= 2 * long.sum())


def _by_dual(problem: Problem, clock: Clock, most_work: float) -> Result:
    """Solve ``min c'x`` with ``Gx >= h`` as ``max h'y`` with ``G'y = c`` and ``y >= 0``.

    The result only means something if its status is SOLVED.
    """
    functions, size, count = problem.functions, problem.size, problem.row_count
    costs, constants = dense(functions.linear[:1])[0], functions.constants[1 : count + 1]
    rows = sp.vstack([sp.csr_array(functions.linear[1 : count + 1]), sp.identity(size)], "csr")
    lower = np.r_[problem.row_lower - constants, problem.lower]
    upper = np.r_[problem.row_upper - constants, problem.upper]
    sides, is_equal = np.r_[lower, -upper], lower == upper
    used = np.flatnonzero((sides > -HUGE) & np.r_[np.ones(len(lower), bool), ~is_equal])
    bounds = np.where(np.tile(is_equal, 2)[used], -np.inf, 0.0), np.full(len(used), np.inf)
    matrix, unit = sp.csr_array(sp.vstack([rows, -rows], "csr")[used].T), _unit(costs)
    dual = linear_program(-sides[used], matrix, bounds, (costs / unit, costs / unit))
    found = _by_simplex(dual, clock, most_work, is_dual=True)
    at_lower, at_upper = np.split(totals(used, unit * found.x, len(sides)), 2)
    x = np.where(at_upper[count:] > 0, problem.upper, problem.clip(found.multipliers))
    x = np.where(at_lower[count:] > 0, problem.lower, x)
    objective = float(costs @ x + functions.constants[0])
    return Result(found.status, x, objective, (at_upper - at_lower)[:count], found.work)


def _unit(costs: Vector) -> float:
    """Return a unit in which a penalty does not hide small costs from absolute tolerances."""
    sizes = np.abs(costs[costs != 0])
    return max(np.sqrt(sizes.min() * sizes.max()), sizes.max() * RESOLUTION) if len(sizes) else 1.0


def _by_simplex(problem: Problem, clock: Clock, most_work: float, is_dual: bool = False) -> Result:
    """Solve the LP as it is. A dual needs presolve, and its costs are scaled already."""
    functions, size = problem.functions, problem.size
    costs = dense(functions.linear[:1])[0]
    unit = 1.0 if is_dual else _unit(costs)
    highs = vars(_local).pop("highs", None) or _new_highs(_OPTIONS_LP)
    highs.setOptionValue("presolve", "on" if is_dual else "off")
    nonzeros = _load(highs, problem, costs / unit)
    iterations = min(most_work / work.simplex_iteration(nonzeros), np.iinfo(np.int32).max)
    highs.setOptionValue("simplex_iteration_limit", int(iterations))
    x, objective, multipliers = problem.clip(np.zeros(size)), np.inf, np.zeros(problem.row_count)
    if not _run_highs(highs, clock, least_seconds=GRACE_SECONDS / 10):
        return Result(Status.FAILED, x, objective, multipliers)
    status = _STATUSES.get(highs.getModelStatus(), Status.FAILED)
    cost = work.simplex(nonzeros, max(highs.getInfoValue("simplex_iteration_count")[1], 0))
    if status is Status.SOLVED:
        answer = highs.getSolution()
        x, multipliers = problem.clip(np.array(answer.col_value)), -unit * np.array(answer.row_dual)
        objective = float(costs @ x + functions.constants[0])
    highs.clearModel()
    _local.highs = highs
    return Result(status, x, objective, multipliers, cost)


class RepeatedProgram:
    """The linear constraints of a problem, under which one objective after another is minimised.

    Each solve starts from the basis of the one before.
    """

    def __init__(self, problem: Problem, clock: Clock) -> None:
        self._highs = _new_highs({**_OPTIONS_LP, "simplex_strategy": _PRIMAL})
        self._nonzeros = _load(self._highs, problem, np.zeros(problem.size))
        self._columns, self._clock = np.arange(problem.size, dtype=np.int32), clock

    def minimise(self, costs: Vector) -> tuple[Vector | None, float]:
        """Return the minimiser of ``costs @ x`` and the work. After a None, do not call again."""
        highs = self._highs
        highs.changeColsCost(len(costs), self._columns, costs / _unit(costs))
        if not _run_highs(highs, self._clock):
            return None, 0.0
        is_solved = _STATUSES.get(highs.getModelStatus()) is Status.SOLVED
        iterations = max(highs.getInfoValue("simplex_iteration_count")[1], 0)
        x = np.array(highs.getSolution().col_value) if is_solved else None
        return x, work.simplex(self._nonzeros, iterations)


def variable_ranges(problem: Problem, columns: Indices, clock: Clock) -> Box | None:
    """Return the least and the largest value of these variables under the linear constraints.

    Return None as soon as one of these LPs has no optimum.
    """
    program, ends = RepeatedProgram(problem, clock), []
    for sign, column in itertools.product((1.0, -1.0), columns.tolist()):
        if (x := program.minimise(sign * np.eye(1, problem.size, column)[0])[0]) is None:
            return None
        ends.append(x[column])
    return np.array(ends[: len(columns)]), np.array(ends[len(columns) :])


def _load(highs: highspy.Highs, problem: Problem, costs: Vector) -> int:
    """Pass the linear problem to HiGHS with these costs, and return its number of nonzeros."""
    functions, size = problem.functions, problem.size
    constants = functions.constants[1 : functions.count]
    starts, rows, slopes = _by_columns(functions.linear[1 : functions.count])
    highs.passModel(
        *(size, problem.row_count, len(slopes), _BY_COLUMNS, _MINIMISE, 0.0, costs),
        *(problem.lower, problem.upper),
        *(problem.row_lower - constants, problem.row_upper - constants),
        *(starts, rows, slopes, np.zeros(size, dtype=np.int32)),
    )
    return len(slopes)


def _by_columns(matrix: Matrix) -> tuple[Indices, Indices, Vector]:
    """Return the column starts, the row indices and the values of the matrix in CSC format."""
    if not is_dense(matrix):
        matrix = matrix.tocsc()
        return matrix.indptr, matrix.indices, matrix.data
    columns, rows = np.nonzero(matrix.T)
    return np.searchsorted(columns, np.arange(matrix.shape[1] + 1)), rows, matrix[rows, columns]


class MixedIntegerProgram(NamedTuple):
    """The problem of minimising ``costs @ x + constant`` within bounds on ``x`` and ``rows @ x``.

    The variables that ``integer`` marks must be whole numbers.
    """

    costs: Vector
    constant: float
    rows: sp.csc_array
    row_lower: Vector
    row_upper: Vector
    lower: Vector
    upper: Vector
    integer: Mask


class Progress(NamedTuple):
    """The state of a MIP solve: its best objective, its lower bound and its number of nodes."""

    objective: float
    bound: float
    nodes: int


@counted
def solve_mip(
    program: MixedIntegerProgram,
    start: Vector | None,
    gaps: tuple[float, float],
    clock: Clock,
    should_stop: Callable[[Progress], bool],
) -> tuple[Vector | None, Progress]:
    """Solve a MIP until its relative or its absolute gap is within ``gaps``, in that order.

    Return the best point, or None, and the final progress. The bound allows for HiGHS's tolerance,
    and is minus infinity if HiGHS reports infeasibility. The solve ends early if the clock expires
    or ``should_stop`` returns true.
    """
    rows, tolerance = program.rows, TOLERANCE if gaps[0] > TOLERANCE else _TIGHT
    highs = _new_highs(
        {"mip_feasibility_tolerance": tolerance, "mip_rel_gap": gaps[0], "mip_abs_gap": gaps[1]}
        | _OPTIONS_MIP
        | ({} if start is None else _WITH_A_START)
    )
    highs.passModel(
        *(*rows.shape[::-1], rows.nnz, _BY_COLUMNS, _MINIMISE, program.constant, program.costs),
        *(program.lower, program.upper, program.row_lower, program.row_upper),
        *(rows.indptr, rows.indices, rows.data, program.integer.astype(np.int32)),
    )
    if start is not None:
        highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)

    # Keep what HiGHS reports, as it may have to be left running or may lose its point when stopped.
    best, latest, is_waiting = None, Progress(np.inf, -np.inf, 0), True

    def keep(event: Any) -> None:
        nonlocal best
        best = np.array(event.data_out.mip_solution)

    def check(event: Any) -> None:
        nonlocal latest
        now = event.data_out
        latest = Progress(now.mip_primal_bound, now.mip_dual_bound, now.mip_node_count)
        if not is_waiting or clock.expired() or should_stop(latest):
            event.interrupt()

    highs.cbMipImprovingSolution.subscribe(keep)
    highs.cbMipInterrupt.subscribe(check)
    try:
        has_ended = _run_highs(highs, clock)
    finally:
        is_waiting = False
    if has_ended:
        info, answer = highs.getInfo(), highs.getSolution()
        bound = info.mip_dual_bound if highs.getModelStatus() in _WITH_A_BOUND else -np.inf
        latest = Progress(info.objective_function_value, bound, max(info.mip_node_count, 0))
        best = np.array(answer.col_value) if answer.value_valid else best
    return best, latest._replace(bound=latest.bound - tolerance)
