"""Quick proofs that a problem has no feasible point: from counts, and from linear rows."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.matrices import Indices, Vector, finite_part, totals, triplets
from pyomo_cc.numerics.tolerances import RESOLUTION, ROUNDING
from pyomo_cc.problem.activity import largest_terms
from pyomo_cc.problem.definiteness import affine_matrices
from pyomo_cc.problem.indicators import IndicatorClasses
from pyomo_cc.problem.problem import Problem
from pyomo_cc.problem.propagator import Propagator
from pyomo_cc.subsolvers.highs import linear_program, solve_lp


class Contradiction(NamedTuple):
    """A reason why a problem is infeasible.

    ``text`` may mention ``{column}``, ``{row}`` and ``{limit}``, for which the caller puts in the
    names of the components with these numbers.
    """

    text: str
    column: int | None = None
    row: int | None = None
    limit: int | None = None


def find_contradiction(
    problem: Problem, classes: IndicatorClasses, tolerance: float
) -> Contradiction | None:
    """Return a reason why the problem is infeasible, if bounds, counts or linear rows show one.

    A row counts only if it is out of reach by more than ``tolerance`` times its terms.
    """
    for column in np.flatnonzero(problem.lower > problem.upper)[:1]:
        text = "the bounds and the one-variable constraints on {column} leave it no value"
        return Contradiction(text, column=int(column))
    sides = np.abs(problem.row_lower) + np.abs(problem.row_upper)
    for row in np.flatnonzero(problem.row_lower - problem.row_upper > tolerance * sides)[:1]:
        return Contradiction("the lower bound of {row} is above its upper bound", row=int(row))
    entries = problem.entries
    forced = entries.counts(entries.sizes(classes.must_be_nonzero.astype(float)) > 0)
    for limit in np.flatnonzero(forced > entries.kappa)[:1]:
        text = (
            f"{forced[limit]} entries of {{limit}} are forced to be nonzero, by their bounds or by "
            f"being fixed, but kappa is {entries.kappa[limit]}"
        )
        return Contradiction(text, limit=int(limit))
    possible = np.minimum(classes.counts(range(len(classes))), entries.kappa)
    for limit in np.flatnonzero(possible < entries.at_least)[:1]:
        text = (
            f"at most {possible[limit]} entries of {{limit}} can be nonzero, but at_least is "
            f"{entries.at_least[limit]}"
        )
        return Contradiction(text, limit=int(limit))
    for column in np.flatnonzero(classes.must_be_nonzero & classes.always_zero)[:1]:
        text = "{column} can neither be zero nor reach its min_magnitude"
        return Contradiction(text, column=int(column))
    for matrix in affine_matrices(problem):
        propagator = Propagator(problem, classes, tolerance)
        domain = propagator.domain(propagator.root)
        if domain and matrix.is_singular_on(domain, propagator.indicators):
            text = f"no allowed support makes the matrix of {matrix.name}() positive definite"
            return Contradiction(text)
    return _unreachable_rows(problem, classes, tolerance)


def _unreachable_rows(
    problem: Problem, classes: IndicatorClasses, tolerance: float
) -> Contradiction | None:
    """Find linear rows that kappa entries cannot satisfy, such as a budget under position caps."""
    functions, kappa = problem.functions, problem.entries.kappa
    rows = np.flatnonzero(functions.is_affine[1:])
    linear, constants = sp.csr_array(functions.linear)[rows + 1], functions.constants[rows + 1]
    lower, upper = np.where(classes.always_zero, 0.0, [problem.lower, problem.upper])
    # Each side now reads `sum(terms) >= needed`. A term is granted the tolerance twice, as its
    # bound may itself have been a row.
    terms = largest_terms(sp.vstack([linear, -linear]), lower, upper)
    terms.data += 2 * tolerance * np.abs(terms.data)
    sides, rows = np.r_[problem.row_lower[rows], -problem.row_upper[rows]], np.tile(rows, 2)
    needed = sides - np.r_[constants, -constants]
    needed -= tolerance * (np.abs(finite_part(sides)) + np.abs(np.tile(constants, 2)))
    for side in np.flatnonzero(np.ravel(terms.sum(axis=1)) < needed)[:1]:
        return Contradiction("{row} cannot hold within the variables' bounds", row=int(rows[side]))
    sides, limits, counts, covers = _covers(problem, terms, needed)
    for at in np.flatnonzero(counts > kappa[limits])[:1]:
        text = (
            f"{{row}} cannot hold with at most {kappa[limits[at]]} entries of {{limit}}, given the "
            "variables' bounds"
        )
        return Contradiction(text, row=int(rows[sides[at]]), limit=int(limits[at]))
    if not (totals(limits, counts, len(kappa)) > kappa).any():
        return None
    # Weights on the covers that load no entry with more than one bound its limit's count below.
    zeros, ones = np.zeros(len(counts)), np.ones(covers.shape[1])
    packing = linear_program(-counts, covers.T, (zeros, zeros + 1), (-np.inf * ones, ones))
    weights = solve_lp(packing, Clock()).x
    weights /= max((weights @ covers).max(), 1.0)
    least = np.ceil(totals(limits, weights * counts, len(kappa)) - RESOLUTION).astype(int)
    for limit in np.flatnonzero(least > kappa)[:1]:
        used = rows[sides[(limits == limit) & (weights > 0)]]
        text = (
            f"no support within the limits is feasible. With {len(used) - 1} other constraints, "
            f"{{row}} needs {least[limit]} entries of {{limit}}, whose kappa is {kappa[limit]}"
        )
        return Contradiction(text, row=int(used[0]), limit=int(limit))
    return None


def _covers(
    problem: Problem, terms: sp.csr_array, needed: Vector
) -> tuple[Indices, Indices, Vector, sp.csr_array]:
    """Return the cover inequalities that the rows imply, for each side of a row and each limit.

    The four arrays give each cover's side, its limit, how many entries must be nonzero, and, as the
    rows of a matrix, among which entries.
    """
    entries, height, limits = problem.entries, len(needed), max(len(problem.limits), 1)
    # A variable that one limit counts twice is credited to its first entry alone.
    keys = entries.limit_of[entries.owners] * problem.size + entries.members
    first = np.unique(keys, return_index=True)[1]
    cells = entries.members[first], entries.owners[first]
    owning = sp.csr_array((np.ones(len(first)), cells), shape=(problem.size, len(entries)))
    side, column, most = triplets(terms)
    is_gain, is_endless = (most > 0) & (needed[side] > -np.inf), 1.0 * np.isinf(most)
    # No entry need give more than all the other terms can lack.
    lack = np.abs(finite_part(needed)) + totals(side, np.abs(finite_part(most)), height)
    most = np.minimum(most, 2 * lack[side] + 1)
    by_entry = (
        sp.csr_array((values[is_gain], (side[is_gain], column[is_gain])), terms.shape) @ owning
        for values in (most, is_endless)
    )
    (row, entry, gain), (endless_row, endless_entry, endless) = map(triplets, by_entry)
    pairs, pair = np.unique(row * limits + entries.limit_of[entry], return_inverse=True)
    of_side, of_limit = np.divmod(pairs, limits)
    at = np.searchsorted(pairs, endless_row * limits + entries.limit_of[endless_entry])
    has_other_way = totals(side, is_endless, height)[of_side] > totals(at, endless, len(pairs))

    # The least gains are dropped first, for as long as the side holds. Rounding favours that.
    spare = totals(side, most + ROUNDING * np.abs(most), height)[of_side] - needed[of_side]
    order = np.lexsort((gain, pair))
    pair, shares = pair[order], np.minimum(gain[order] / spare[pair[order]], 2.0)
    dropped = np.cumsum(shares)
    dropped -= (dropped - shares)[np.searchsorted(pair, pair)]
    counts = totals(pair, dropped > 1 + ROUNDING * len(pair), len(pairs)) * ~has_other_way
    covers = sp.csr_array((np.ones(len(pair)), (pair, entry[order])), (len(pairs), len(entries)))
    used = np.flatnonzero(counts)
    return of_side[used], of_limit[used], counts[used], covers[used]
