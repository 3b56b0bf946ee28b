"""The closing solve of problem (2), to full precision and with exact zeros."""

from dataclasses import replace

import numpy as np

from pyomo_cc.algorithms.supports.candidate import Candidate
from pyomo_cc.algorithms.supports.pricing import LocalModel
from pyomo_cc.algorithms.supports.restriction import Restrictions
from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.matrices import Mask
from pyomo_cc.numerics.tolerances import ACCURACY, RESOLUTION, ROUNDING
from pyomo_cc.subsolvers.base import Status


def polish(restrictions: Restrictions, best: Candidate, clock: Clock) -> Candidate:
    precise = restrictions.fork(replace(restrictions.solver, clock=clock, tolerance=10 * ACCURACY))
    # The search's value may be too low by the error of its own solves.
    best = _solved_again(precise, best, np.ones(len(best.columns), dtype=bool), RESOLUTION) or best
    if best.is_unbounded:
        return best
    # An entry that creeps towards zero, as under a square root, never quite arrives by itself.
    values = np.abs(best.x[best.columns])
    counted = precise.problem.counted[best.columns]
    tiny = counted & (values <= RESOLUTION * min(1.0, values.max(initial=0.0)))
    tiny &= (best.lower <= 0) & (best.upper >= 0)
    if values[tiny].any():
        best = _solved_again(precise, best, ~tiny, ROUNDING) or best
    if len(precise.problem.epigraphs):
        return best._replace(multipliers=LocalModel(precise, best.x, best.multipliers).multipliers)
    return best


def _solved_again(
    restrictions: Restrictions, best: Candidate, kept: Mask, allowance: float
) -> Candidate | None:
    """Over the kept columns; None unless that converges, and within the allowance is no worse."""
    columns, lower, upper = best.columns[kept], best.lower[kept], best.upper[kept]
    result = restrictions.solve_smoothly(columns, lower, upper, best.x[columns], best.multipliers)
    if best.converged and result.status is Status.FAILED and kept.all():
        return None
    if result.objective > best.objective + allowance * (1 + abs(best.objective)):
        return None
    found = restrictions.candidate(result, columns, lower, upper)
    problem = restrictions.problem
    keeps_all = found and problem.entries.admits(found.x) and problem.choices.admits(found.x)
    return found if keeps_all else None
