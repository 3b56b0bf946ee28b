"""Solves sparse convex QPs with second-order cones, by the interior-point solver Clarabel."""

import clarabel
import numpy as np
import scipy.sparse as sp

from pyomo_cc.numerics import work
from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.matrices import Matrix, Vector, totals
from pyomo_cc.numerics.process import deferred_error, raise_deferred_error
from pyomo_cc.numerics.tolerances import ACCURACY, RESOLUTION
from pyomo_cc.problem.discrete import Box
from pyomo_cc.subsolvers.base import Result, Status, counted

_SETTINGS = {
    "verbose": False,
    "max_threads": 1,
    "max_iter": 60,
    **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), ACCURACY),
}
_STATUSES = {
    "Solved": Status.SOLVED,
    "PrimalInfeasible": Status.INFEASIBLE,
    "AlmostPrimalInfeasible": Status.INFEASIBLE,
    "DualInfeasible": Status.UNBOUNDED,
}


@counted
def solve_conic(
    hessian: Matrix, gradient: Vector, rows: Matrix, sides: Box, sizes: list[int], clock: Clock
) -> Result:
    """Minimise ``x'Hx/2 + g'x`` subject to linear rows and second-order cones.

    The first rows lie within ``sides``. The last come in blocks of these ``sizes`` which, with
    their sides added, give ``(a, b)`` with ``a >= |b|``. If the solver cannot finish, its last
    point is returned with the status FAILED.
    """
    count, rows = len(sides[0]) - sum(sizes), sp.csr_array(rows)
    lower, upper, offsets = sides[0][:count], sides[1][:count], sides[0][count:]
    is_equal = lower == upper
    # A very distant bound is dropped, as it would only make an interior-point method less accurate.
    above, below = (np.flatnonzero((s < 1 / RESOLUTION) & ~is_equal) for s in (upper, -lower))
    order = np.r_[np.flatnonzero(is_equal), above, below, count + np.arange(len(offsets))]
    equal, linear = int(is_equal.sum()), len(order) - len(offsets)
    signs = np.where(np.arange(len(order)) < equal + len(above), 1.0, -1.0)
    matrix = rows[order]
    matrix.data *= np.repeat(signs, np.diff(matrix.indptr))
    cones = [clarabel.ZeroConeT(equal), clarabel.NonnegativeConeT(linear - equal)]
    cones += map(clarabel.SecondOrderConeT, sizes)
    settings = clarabel.DefaultSettings()
    for name, value in _SETTINGS.items():
        setattr(settings, name, value)
    ends = np.r_[upper[is_equal], upper[above], -lower[below], offsets]
    upper_half, matrix = sp.csc_matrix(sp.triu(hessian)), sp.csc_matrix(matrix)
    solver = clarabel.DefaultSolver(upper_half, gradient, matrix, ends, cones, settings)
    solver.set_termination_callback(lambda _: clock.expired() or bool(deferred_error()))
    answer = solver.solve()
    raise_deferred_error()
    duals, slacks = np.array(answer.z), np.array(answer.s)
    # Of a dual and its slack, the smaller is nonzero only because of the barrier.
    duals[equal:linear] *= (duals > slacks)[equal:linear]
    cost = work.cone_program(sum(matrix.shape), solver.get_info().linsolver.nnzL, answer.iterations)
    return Result(
        _STATUSES.get(str(answer.status), Status.FAILED),
        np.array(answer.x),
        answer.obj_val,
        totals(order, signs * duals, len(sides[0])),
        cost,
    )
