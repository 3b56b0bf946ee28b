"""Merges variables that equalities ``x == a * y`` tie together, and the limits that then repeat.

Models of several experiments or scenarios give each a copy of the shared variables, and often of
their limit. No entry of such a model can change alone, so its search would be blind.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_cc.numerics.matrices import Indices, Vector, by_rows, row_counts, sparse_lu
from pyomo_cc.presolve.reduction import Multipliers, Reduction, lagrangian_gradient, spread
from pyomo_cc.problem.problem import Problem

# A copy may be this many times larger or smaller than its original. A longer chain is a decay.
_WIDEST_RATIO = 1e12


def merge_copies(problem: Problem, tolerance: float) -> Reduction | None:
    """Substitute ``ratio * original`` for each copy. The original takes over its bounds and limits.

    The equalities stay, with no terms left, so that they get their multipliers back.
    """
    original, ratios, rows = _find_copies(problem)
    if not len(copies := np.flatnonzero(original != np.arange(problem.size))):
        return None
    columns, position = np.unique(original, return_inverse=True)
    expansion = sp.csr_array((ratios, (np.arange(problem.size), position)))
    lower, upper = np.full(len(columns), -np.inf), np.full(len(columns), np.inf)
    least, most = np.sort(np.array([problem.lower, problem.upper]) / ratios, axis=0)
    np.maximum.at(lower, position, least)
    np.minimum.at(upper, position, most)
    if (lower > upper).any():
        return None  # the rows may still hold within their tolerance
    limits = []
    for limit in problem.limits:
        units = np.ones(limit.entry_count)
        units[limit.owners] = np.abs(ratios[limit.members])
        limits.append(replace(limit.renumbered(position), magnitudes=limit.magnitudes / units))
    reduced = replace(
        problem,
        functions=problem.functions.substitute(expansion, np.zeros(problem.size)),
        lower=lower,
        upper=upper,
        limits=tuple(limits),
        discrete=problem.discrete.renumbered(position),
    )
    ties = sp.csr_array(problem.functions.linear)[rows[copies] + 1][:, copies]

    def restore_multipliers(x: Vector, multipliers: Multipliers) -> Multipliers:
        """Choose the ties' multipliers so that the Lagrangian is stationary in each copy."""
        of_rows = multipliers.rows.copy()
        of_rows[rows[copies]] = 0.0
        slopes = lagrangian_gradient(problem, expansion @ x, of_rows)
        of_rows[rows[copies]] = sparse_lu(ties.T).solve(-slopes[copies])
        return Multipliers(of_rows, spread(multipliers.gamma, columns, problem.size))

    all_rows = np.arange(problem.row_count)
    return Reduction(reduced, columns, all_rows, lambda x: expansion @ x, restore_multipliers)


def _find_copies(problem: Problem) -> tuple[Indices, Vector, Indices]:
    """Return, for each variable, its original, its ratio to that, and the equality that ties it.

    Only counted variables are originals. Two entries of one limit are never merged.
    """
    functions, entries, rows = problem.functions, problem.entries, problem.linear_equalities
    original, ratios = np.arange(problem.size), np.ones(problem.size)
    tie = np.zeros(problem.size, dtype=np.intp)
    rows = rows[problem.row_lower[rows] == functions.constants[rows + 1]]
    rows = rows[row_counts(functions.linear[rows + 1]) == 2] if len(rows) else rows
    if not len(rows):
        return original, ratios, tie
    # One magnitude holds for all members of a group, so they must keep their units.
    is_group = np.bincount(entries.owners, minlength=len(entries)) > 1
    is_barred = problem.is_discrete.copy()
    is_barred[entries.members[(is_group & (entries.magnitudes > 0))[entries.owners]]] = True
    pairs, neighbours = by_rows(functions.linear[rows + 1]), defaultdict(list)
    ends, slopes = pairs.indices.reshape(-1, 2).tolist(), pairs.data.reshape(-1, 2).tolist()
    for row, (i, j), (a, b) in zip(rows.tolist(), ends, slopes, strict=True):
        if not (is_barred[i] or is_barred[j]):
            neighbours[i].append((j, -a / b, row))
            neighbours[j].append((i, -b / a, row))
    limits_of, seen = defaultdict[int, set[int]](set), set[int]()
    for member, limit in zip(entries.members, entries.limit_of[entries.owners], strict=True):
        limits_of[member].add(limit)
    for root in sorted(neighbours.keys() & limits_of.keys()):
        pending, limits = [] if root in seen else [root], set(limits_of[root])
        seen.add(root)
        while pending:
            known = pending.pop()
            for copy, factor, row in neighbours[known]:
                ratio, own = factor * ratios[known], limits_of.get(copy, set())
                if copy in seen or own & limits or abs(np.log(abs(ratio))) > np.log(_WIDEST_RATIO):
                    continue
                original[copy], ratios[copy], tie[copy] = root, ratio, row
                limits |= own
                seen.add(copy)
                pending.append(copy)
    return original, ratios, tie


def distinct_limits(problem: Problem) -> list[int]:
    """Return the positions of the limits, without those that repeat one with no larger kappa."""
    strictest: dict[object, int] = {}
    for position, limit in enumerate(problem.limits if len(problem.limits) > 1 else ()):
        groups = np.split(limit.members, np.flatnonzero(np.diff(limit.owners)) + 1)
        sets = (frozenset(group.tolist()) for group in groups)
        entries = frozenset(zip(sets, limit.magnitudes.tolist(), strict=False))
        key = entries, limit.entry_count, limit.at_least, limit.count
        if key not in strictest or limit.kappa < problem.limits[strictest[key]].kappa:
            strictest[key] = position
    return sorted(strictest.values()) or list(range(len(problem.limits)))
