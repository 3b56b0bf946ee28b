"""The closing solve of problem (2), to full precision and with exact zeros."""

from dataclasses import replace

import numpy as np

from pyomo_cc.algorithms.supports.restriction import Candidate, Restrictions, UnboundedError
from pyomo_cc.numerics.clock import Clock
from pyomo_cc.subsolvers.base import Status

_TINY = 1e-6


def polish(restrictions: Restrictions, best: Candidate, clock: Clock) -> Candidate:
    precise = restrictions.fresh()
    precise.solver = replace(precise.solver, clock=clock, tolerance=1e-9)
    # Newton steps from true residuals mend what the normal equations of a QP lose.
    precise.quadratic = None
    best = _solved_again(precise, best, np.ones(len(best.columns), dtype=bool), 1e-7) or best
    # An entry that creeps towards zero, as under a square root, never quite arrives by itself.
    values = np.abs(best.x[best.columns])
    counted = precise.problem.counted[best.columns]
    tiny = counted & (values <= _TINY * min(1.0, values.max(initial=0.0)))
    tiny &= (best.lower <= 0) & (best.upper >= 0)
    if values[tiny].any():
        best = _solved_again(precise, best, ~tiny, 1e-13) or best
    return best


def _solved_again(
    restrictions: Restrictions, best: Candidate, kept: np.ndarray, allowance: float
) -> Candidate | None:
    """Over the kept columns; None unless that converges, and within the allowance is no worse."""
    columns, lower, upper = best.columns[kept], best.lower[kept], best.upper[kept]
    result = restrictions.solve_columns(columns, lower, upper, best.x[columns], best.multipliers)
    if result and result.status is Status.UNBOUNDED:
        raise UnboundedError
    if result is None or (best.converged and result.status is not Status.SOLVED and kept.all()):
        return None
    x = np.zeros(len(best.x))
    x[columns] = result.x
    worse = result.objective > best.objective + allowance * (1 + abs(best.objective))
    if worse or not all(limit.admits(x, 1e-12) for limit in restrictions.problem.limits):
        return None
    support, solved = restrictions.switches.nonzero(x), result.status is Status.SOLVED
    return Candidate(
        result.objective, x, support, columns, lower, upper, result.multipliers, solved
    )
