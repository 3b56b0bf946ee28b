"""Estimates the memory that a solve needs, before it allocates any."""

import numpy as np

from pyomo_cc.algorithms.domain.switches import Switches
from pyomo_cc.algorithms.settings import Settings
from pyomo_cc.numerics.memory import require_memory
from pyomo_cc.problem.problem import Problem

# Values and indices, here and in Ipopt, and the factor that MUMPS makes of them.
_BYTES_PER_HESSIAN_ENTRY = 100
_BYTES_PER_COUPLING_ENTRY = 24
# A guess, as kappa says little under magnitudes.
_MOST_UNDER_MAGNITUDES = 1000
# The largest working set is about this many times the support and a few spare entries.
_WORKING_SET, _SPARE = 4, 5


def check_capacity(problem: Problem, switches: Switches, settings: Settings) -> None:
    """The largest objects are a subproblem's Hessian, and that Hessian's rows over all columns."""
    order = np.argsort([-len(columns) for columns in switches.columns], kind="stable").tolist()
    counted = len(switches.columns_of(switches.fill(order)))
    if switches.magnitudes.any():
        counted = min(counted, _MOST_UNDER_MAGNITUDES)
    free = min(problem.size, len(switches.uncounted) + _WORKING_SET * (counted + _SPARE))
    remedy = "Lower kappa, or give long sums a Var and a Constraint of their own"
    if settings.preset == "paper":
        free, remedy = problem.size, "Use the default preset, which works on few variables at once"
    size = _BYTES_PER_HESSIAN_ENTRY * problem.functions.hessian_entries(free)
    if settings.preset != "paper" and counted < problem.counted.sum():
        coupled = min(counted * problem.size, problem.functions.hessian_entries(problem.size))
        size += _BYTES_PER_COUPLING_ENTRY * coupled
    cause = f"The second derivatives over {free} variables"
    require_memory(size, settings.memory_limit, (cause, remedy))
