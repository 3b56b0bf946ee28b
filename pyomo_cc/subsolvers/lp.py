"""Linear programs, by the simplex method of HiGHS."""

import threading

import highspy
import numpy as np

from pyomo_cc.functions.functions import Functions, Products
from pyomo_cc.numerics import work
from pyomo_cc.numerics.clock import GRACE_SECONDS, Clock
from pyomo_cc.numerics.matrices import Indices, Matrix, Vector, compact, dense, is_dense, stack
from pyomo_cc.numerics.tolerances import ACCURACY, HUGE, RESOLUTION
from pyomo_cc.problem.choices import Box
from pyomo_cc.problem.problem import Problem
from pyomo_cc.subsolvers.base import Result, Status
from pyomo_cc.subsolvers.calls import counted
from pyomo_cc.subsolvers.highs import BY_COLUMNS, MINIMISE, new_highs, run_highs

_STATUSES = {
    highspy.HighsModelStatus.kOptimal: Status.SOLVED,
    highspy.HighsModelStatus.kInfeasible: Status.INFEASIBLE,
    highspy.HighsModelStatus.kUnbounded: Status.UNBOUNDED,
}
_OPTIONS = {
    "solver": "simplex",
    "presolve": "off",  # it cannot always tell infeasible from unbounded
    "primal_feasibility_tolerance": ACCURACY,
    "dual_feasibility_tolerance": ACCURACY,
    "infinite_bound": HUGE,
}
# Making an instance costs as much as several small solves.
_local = threading.local()


def linear_program(costs: Vector, rows: Matrix, bounds: Box, sides: Box) -> Problem:
    linear, none = compact(stack(costs[None], rows)), np.zeros(0, dtype=np.intp)
    forms, products = np.zeros((0, len(costs))), Products(none, none, none, np.zeros(0))
    count = linear.shape[0]
    return Problem(
        Functions(count, forms, np.zeros(0), linear, np.zeros(count), products), *bounds, *sides
    )


@counted
def solve_lp(problem: Problem, clock: Clock, most_work: float = np.inf) -> Result:
    functions, size = problem.functions, problem.size
    costs, constants = dense(functions.linear[:1])[0], functions.constants[1 : functions.count]
    starts, rows, slopes = _by_columns(functions.linear[1 : functions.count])
    # The tolerances of HiGHS are absolute. In this unit a penalty does not hide the small costs.
    sizes = np.abs(costs[costs != 0])
    unit = max(np.sqrt(sizes.min() * sizes.max()), sizes.max() * RESOLUTION) if len(sizes) else 1.0
    highs = vars(_local).pop("highs", None) or new_highs(_OPTIONS)
    iterations = min(most_work / work.simplex_iteration(len(slopes)), np.iinfo(np.int32).max)
    highs.setOptionValue("simplex_iteration_limit", int(iterations))
    highs.passModel(
        *(size, problem.row_count, len(slopes), BY_COLUMNS, MINIMISE, 0.0, costs / unit),
        *(problem.lower, problem.upper),
        *(problem.row_lower - constants, problem.row_upper - constants),
        *(starts, rows, slopes, np.zeros(size, dtype=np.int32)),
    )
    x, objective, multipliers = problem.clip(np.zeros(size)), np.inf, np.zeros(problem.row_count)
    if not run_highs(highs, clock, least_seconds=GRACE_SECONDS / 10):
        return Result(Status.FAILED, x, objective, multipliers)
    status = _STATUSES.get(highs.getModelStatus(), Status.FAILED)
    cost = work.simplex(len(slopes), max(highs.getInfoValue("simplex_iteration_count")[1], 0))
    if status is Status.SOLVED:
        answer = highs.getSolution()
        x, multipliers = problem.clip(np.array(answer.col_value)), -unit * np.array(answer.row_dual)
        objective = float(costs @ x + functions.constants[0])
    highs.clearModel()
    _local.highs = highs
    return Result(status, x, objective, multipliers, cost)


def _by_columns(matrix: Matrix) -> tuple[Indices, Indices, Vector]:
    if not is_dense(matrix):
        matrix = matrix.tocsc()
        return matrix.indptr, matrix.indices, matrix.data
    columns, rows = np.nonzero(matrix.T)
    return np.searchsorted(columns, np.arange(matrix.shape[1] + 1)), rows, matrix[rows, columns]
