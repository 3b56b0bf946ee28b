"""Mixed-integer linear programs, by HiGHS."""

from collections.abc import Callable
from typing import Any, NamedTuple

import highspy
import numpy as np
import scipy.sparse as sp

from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.matrices import Mask, Vector
from pyomo_cc.numerics.tolerances import HUGE

TOLERANCE = 1e-6
"""HiGHS's own on rows, integers and the cutoff. It is slower with less."""
# For a gap that is no wider than that tolerance. With less still, HiGHS grows unreliable.
_TIGHT = 1e-7
_OPTIONS = {
    "output_flag": False,
    "parallel": "off",
    "small_matrix_value": 1 / HUGE,
}
_BY_COLUMNS, _MINIMISE = 1, 1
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


def solve_mip(
    program: MixedIntegerProgram,
    start: Vector | None,
    gaps: tuple[float, float],
    clock: Clock,
    should_stop: Callable[[Progress], bool],
) -> tuple[Vector | None, Progress]:
    """To a relative or an absolute gap. A report of infeasibility comes back as no bound."""
    highs, rows = highspy.Highs(), program.rows
    tolerance = TOLERANCE if gaps[0] > TOLERANCE else _TIGHT
    options = {
        "mip_feasibility_tolerance": tolerance,
        "mip_rel_gap": gaps[0],
        "mip_abs_gap": gaps[1],
        "time_limit": max(clock.remaining, 0.0),
    }
    for name, value in {**_OPTIONS, **options}.items():
        highs.setOptionValue(name, value)
    highs.passModel(
        *(*rows.shape[::-1], rows.nnz, _BY_COLUMNS, _MINIMISE, program.constant, program.costs),
        *(program.lower, program.upper, program.row_lower, program.row_upper),
        *(rows.indptr, rows.indices, rows.data, program.integer.astype(np.int32)),
    )
    if start is not None:
        highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)

    def check(event: Any) -> None:
        now = event.data_out
        progress = Progress(now.mip_primal_bound, now.mip_dual_bound, now.mip_node_count)
        if clock.expired() or should_stop(progress):
            event.interrupt()

    highs.cbMipInterrupt.subscribe(check)
    highs.run()
    info, answer = highs.getInfo(), highs.getSolution()
    bound = info.mip_dual_bound - tolerance if highs.getModelStatus() in _WITH_A_BOUND else -np.inf
    x = np.array(answer.col_value) if answer.value_valid else None
    return x, Progress(info.objective_function_value, bound, max(info.mip_node_count, 0))
