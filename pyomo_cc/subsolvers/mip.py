"""Mixed-integer linear programs, by HiGHS."""

from collections.abc import Callable
from typing import Any, NamedTuple

import highspy
import numpy as np
import scipy.sparse as sp

from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.matrices import Mask, Vector
from pyomo_cc.subsolvers.calls import counted
from pyomo_cc.subsolvers.highs import BY_COLUMNS, MINIMISE, new_highs, run_highs

TOLERANCE = 1e-6
"""HiGHS's own on rows, integers and the cutoff. It is slower with less."""
# For a gap that is no wider than that tolerance. With less still, HiGHS grows unreliable.
_TIGHT = 1e-7
_WITH_A_BOUND = (
    highspy.HighsModelStatus.kOptimal,
    highspy.HighsModelStatus.kTimeLimit,
    highspy.HighsModelStatus.kInterrupt,
)


class MixedIntegerProgram(NamedTuple):
    costs: Vector
    constant: float
    rows: sp.csc_array
    row_lower: Vector
    row_upper: Vector
    lower: Vector
    upper: Vector
    integer: Mask


class Progress(NamedTuple):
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
    """To a relative or an absolute gap. A report of infeasibility comes back as no bound."""
    rows, tolerance = program.rows, TOLERANCE if gaps[0] > TOLERANCE else _TIGHT
    highs = new_highs(
        {"mip_feasibility_tolerance": tolerance, "mip_rel_gap": gaps[0], "mip_abs_gap": gaps[1]}
    )
    highs.passModel(
        *(*rows.shape[::-1], rows.nnz, BY_COLUMNS, MINIMISE, program.constant, program.costs),
        *(program.lower, program.upper, program.row_lower, program.row_upper),
        *(rows.indptr, rows.indices, rows.data, program.integer.astype(np.int32)),
    )
    if start is not None:
        highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)

    # What it has reported, in case it must be left running or loses its point when it is stopped.
    best, latest, is_heard = None, Progress(np.inf, -np.inf, 0), True

    def keep(event: Any) -> None:
        nonlocal best
        best = np.array(event.data_out.mip_solution)

    def check(event: Any) -> None:
        nonlocal latest
        now = event.data_out
        latest = Progress(now.mip_primal_bound, now.mip_dual_bound, now.mip_node_count)
        if not is_heard or clock.expired() or should_stop(latest):
            event.interrupt()

    highs.cbMipImprovingSolution.subscribe(keep)
    highs.cbMipInterrupt.subscribe(check)
    try:
        has_ended = run_highs(highs, clock)
    finally:
        is_heard = False
    if has_ended:
        info, answer = highs.getInfo(), highs.getSolution()
        bound = info.mip_dual_bound if highs.getModelStatus() in _WITH_A_BOUND else -np.inf
        latest = Progress(info.objective_function_value, bound, max(info.mip_node_count, 0))
        best = np.array(answer.col_value) if answer.value_valid else best
    return best, latest._replace(bound=latest.bound - tolerance)
