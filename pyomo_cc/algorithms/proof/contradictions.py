"""Quick proofs that a problem has no feasible point."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_cc.algorithms.supports.switches import Switches
from pyomo_cc.numerics.matrices import Vector, totals
from pyomo_cc.problem.problem import Limit, Problem


class Contradiction(NamedTuple):
    """``text`` may mention ``{column}``, ``{row}`` and ``{limit}``, which the caller can name."""

    text: str
    column: int | None = None
    row: int | None = None
    limit: int | None = None


def find_contradiction(problem: Problem, switches: Switches) -> Contradiction | None:
    for column in np.flatnonzero(problem.lower > problem.upper)[:1]:
        text = "the bounds and the one-variable constraints on {column} leave it no value"
        return Contradiction(text, column=int(column))
    for row in np.flatnonzero(problem.row_lower > problem.row_upper)[:1]:
        return Contradiction("the lower bound of {row} is above its upper bound", row=int(row))
    possible = switches.counts(range(len(switches)))
    for number, limit in enumerate(problem.limits):
        forced = int(limit.entry_sizes(switches.must_be_nonzero.astype(float)).sum())
        if forced > limit.kappa:
            text = (
                f"{forced} entries of {{limit}} are forced to be nonzero, by their bounds or by "
                f"being fixed, but kappa is {limit.kappa}"
            )
            return Contradiction(text, limit=number)
        if possible[number] < limit.at_least or limit.kappa < limit.at_least:
            text = (
                f"at most {min(possible[number], limit.kappa)} entries of {{limit}} can be "
                f"nonzero, but at_least is {limit.at_least}"
            )
            return Contradiction(text, limit=number)
    for column in np.flatnonzero(switches.must_be_nonzero & switches.always_zero)[:1]:
        text = "{column} can neither be zero nor reach its min_magnitude"
        return Contradiction(text, column=int(column))
    return _unreachable_row(problem, switches)


def _unreachable_row(problem: Problem, switches: Switches) -> Contradiction | None:
    """A linear row that kappa entries cannot satisfy, such as a budget under position caps."""
    functions = problem.functions
    rows = np.flatnonzero(functions.is_affine[1:])
    linear = sp.csr_array(functions.linear)[rows + 1]
    linear.eliminate_zeros()
    lower = np.where(switches.always_zero, 0.0, problem.lower)
    upper = np.where(switches.always_zero, 0.0, problem.upper)
    for sign, bounds in ((1.0, problem.row_lower), (-1.0, problem.row_upper)):
        needed = sign * (bounds[rows] - functions.constants[rows + 1])
        slopes = sign * linear.data
        most = slopes * np.where(slopes > 0, upper[linear.indices], lower[linear.indices])
        owner = np.repeat(np.arange(len(rows)), np.diff(linear.indptr))
        margin = 1e-7 * (1 + np.abs(needed))
        for at in np.flatnonzero(totals(owner, most, len(rows)) < needed - margin)[:1]:
            return Contradiction(
                "{row} cannot hold within the variables' bounds", row=int(rows[at])
            )
        for number, limit in enumerate(problem.limits):
            counted = np.isin(linear.indices, limit.members)
            elsewhere = totals(owner[~counted], most[~counted], len(rows))
            for at in np.flatnonzero(elsewhere < needed - margin):
                span = slice(linear.indptr[at], linear.indptr[at + 1])
                gains = np.zeros(problem.size)
                gains[linear.indices[span]] = np.maximum(most[span], 0.0)
                if elsewhere[at] + _best_entries(limit, gains) < needed[at] - margin[at]:
                    text = (
                        f"{{row}} cannot hold with at most {limit.kappa} entries of {{limit}}, "
                        "given the variables' bounds"
                    )
                    return Contradiction(text, row=int(rows[at]), limit=number)
    return None


def _best_entries(limit: Limit, gains: Vector) -> float:
    per_entry = totals(limit.owners, gains[limit.members], limit.entry_count)
    return float(np.sort(per_entry)[::-1][: limit.kappa].sum())
