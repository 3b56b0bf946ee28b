"""Quick proofs that a problem has no feasible point: from counts, or from one linear row."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_cc.algorithms.supports.switches import Switches
from pyomo_cc.numerics.matrices import Indices, Vector, finite_part, totals, triplets
from pyomo_cc.numerics.tolerances import ROUNDING
from pyomo_cc.problem.activity import largest_terms
from pyomo_cc.problem.problem import Problem


class Contradiction(NamedTuple):
    """``text`` may mention ``{column}``, ``{row}`` and ``{limit}``, which the caller can name."""

    text: str
    column: int | None = None
    row: int | None = None
    limit: int | None = None


def find_contradiction(
    problem: Problem, switches: Switches, tolerance: float
) -> Contradiction | None:
    """A row must be out of reach by more than ``tolerance`` times its terms."""
    for column in np.flatnonzero(problem.lower > problem.upper)[:1]:
        text = "the bounds and the one-variable constraints on {column} leave it no value"
        return Contradiction(text, column=int(column))
    sides = np.abs(problem.row_lower) + np.abs(problem.row_upper)
    for row in np.flatnonzero(problem.row_lower - problem.row_upper > tolerance * sides)[:1]:
        return Contradiction("the lower bound of {row} is above its upper bound", row=int(row))
    entries = problem.entries
    forced = entries.counts(entries.sizes(switches.must_be_nonzero.astype(float)) > 0)
    for limit in np.flatnonzero(forced > entries.kappa)[:1]:
        text = (
            f"{forced[limit]} entries of {{limit}} are forced to be nonzero, by their bounds or by "
            f"being fixed, but kappa is {entries.kappa[limit]}"
        )
        return Contradiction(text, limit=int(limit))
    possible = np.minimum(switches.counts(range(len(switches))), entries.kappa)
    for limit in np.flatnonzero(possible < entries.at_least)[:1]:
        text = (
            f"at most {possible[limit]} entries of {{limit}} can be nonzero, but at_least is "
            f"{entries.at_least[limit]}"
        )
        return Contradiction(text, limit=int(limit))
    for column in np.flatnonzero(switches.must_be_nonzero & switches.always_zero)[:1]:
        text = "{column} can neither be zero nor reach its min_magnitude"
        return Contradiction(text, column=int(column))
    return _unreachable_row(problem, switches, tolerance)


def _unreachable_row(
    problem: Problem, switches: Switches, tolerance: float
) -> Contradiction | None:
    """A linear row that kappa entries cannot satisfy, such as a budget under position caps."""
    functions = problem.functions
    rows = np.flatnonzero(functions.is_affine[1:])
    linear, constants = sp.csr_array(functions.linear)[rows + 1], functions.constants[rows + 1]
    lower = np.where(switches.always_zero, 0.0, problem.lower)
    upper = np.where(switches.always_zero, 0.0, problem.upper)
    for sign, sides in ((1.0, problem.row_lower[rows]), (-1.0, problem.row_upper[rows])):
        terms = largest_terms(sign * linear, lower, upper)
        # Each term is granted the tolerance, twice as a bound may itself have been a row.
        terms.data += 2 * tolerance * np.abs(terms.data)
        needed = sign * (sides - constants)
        needed -= tolerance * (np.abs(finite_part(sides)) + np.abs(constants))
        row, _, most = triplets(terms)
        for at in np.flatnonzero(totals(row, most, len(rows)) < needed)[:1]:
            text = "{row} cannot hold within the variables' bounds"
            return Contradiction(text, row=int(rows[at]))
        row, limit, most = _largest_under_each_limit(problem, terms)
        for at in np.flatnonzero(most < needed[row])[:1]:
            text = (
                f"{{row}} cannot hold with at most {problem.entries.kappa[limit[at]]} entries of "
                "{limit}, given the variables' bounds"
            )
            return Contradiction(text, row=int(rows[row[at]]), limit=int(limit[at]))
    return None


def _largest_under_each_limit(
    problem: Problem, terms: sp.csr_array
) -> tuple[Indices, Indices, Vector]:
    """For each row and each limit that meet: the row, the limit, and the most the row can be."""
    entries, height = problem.entries, terms.shape[0]
    # A variable that one limit counts twice is credited to its first entry alone.
    _, first = np.unique(
        entries.limit_of[entries.owners] * problem.size + entries.members, return_index=True
    )
    cells = entries.members[first], entries.owners[first]
    owning = sp.csr_array((np.ones(len(first)), cells), shape=(problem.size, len(entries)))
    gains = terms.copy()
    gains.data = np.maximum(gains.data, 0.0)
    row, entry, gain = triplets(gains @ owning)
    pairs, pair = np.unique(row * len(entries.kappa) + entries.limit_of[entry], return_inverse=True)
    order = np.lexsort((-gain, pair))
    pair, gain, limit = pair[order], gain[order], entries.limit_of[entry[order]]
    is_kept = np.arange(len(pair)) - np.searchsorted(pair, pair) < entries.kappa[limit]
    of_row, of_limit = np.divmod(pairs, max(len(entries.kappa), 1))

    # The whole row, less the gains that the limit has no place for. Rounding must not favour us.
    term_row, _, most = triplets(terms)
    whole = totals(term_row, finite_part(most), height)[of_row]
    lost = totals(pair[~is_kept], finite_part(gain[~is_kept]), len(pairs))
    is_endless = totals(term_row, 1.0 * np.isinf(most), height)[of_row] > 0
    return of_row, of_limit, np.where(is_endless, np.inf, whole - (1 - ROUNDING) * lost)
