"""Tabu search on a QP by transfers: one entry hands its value to another, and nothing else moves.

Where rows and bounds pin most entries, the estimates of swaps are poor. A transfer of ``v`` from
``i`` to ``j`` is checked against every row, and changes the objective by exactly ::

    v (g[j] - g[i]) + v^2 (H[i, i] + H[j, j] - 2 H[i, j]) / 2
"""

import numpy as np

from pyomo_cc.numerics import work
from pyomo_cc.numerics.matrices import Vector, dense
from pyomo_cc.numerics.tolerances import RESOLUTION
from pyomo_cc.supports.candidate import Candidate
from pyomo_cc.supports.solver import SupportSolver

# So many entries at zero take part, and so many of the best transfers are checked for each move.
_OUTSIDERS, _CHECKED = 300, 300
_MOVES_PER_ENTRY, _TENURES = 10, (2, 12)


def is_pinned(subproblems: SupportSolver, current: Candidate) -> bool:
    """It is a QP without groups, and an inequality or a bound holds for each two entries."""
    problem, values = subproblems.problem, current.x[current.columns]
    held = np.count_nonzero(((values == current.lower) | (values == current.upper)) & (values != 0))
    held += np.count_nonzero(current.multipliers[problem.row_lower != problem.row_upper])
    suits = subproblems.quadratic is not None and not subproblems.classes.has_groups
    return bool(suits and 0 < len(current.support) <= 2 * held)


def transferred(subproblems: SupportSolver, current: Candidate, rng: np.random.Generator) -> Vector:
    """The best other point that the walk meets, or this one if no transfer is feasible."""
    problem, classes, data = subproblems.problem, subproblems.classes, subproblems.quadratic
    assert data is not None
    inside = classes.columns_of(sorted(current.support - classes.forced))
    outside = np.flatnonzero((classes.class_of >= 0) & (current.x[: len(classes.own)] == 0))
    taking_part = np.r_[inside, rng.permutation(outside)[:_OUTSIDERS]]
    hessian, rows = (
        dense(data.hessian_block(taking_part, taking_part)),
        dense(data.rows[:, taking_part]).T,
    )
    slopes, activity = (
        data.slopes(current.x)[taking_part],
        problem.functions.at(current.x).values[1:],
    )
    kinds, lower, upper = (
        classes.kind[classes.own[taking_part]],
        classes.lower[taking_part],
        classes.upper[taking_part],
    )
    on, values, tabu_until = np.arange(len(inside)), current.x[inside], np.zeros(len(taking_part))
    sizes, diagonal = values[:, None], hessian.diagonal()
    is_barred = (kinds[on, None] != kinds) | (sizes < lower) | (sizes > upper)
    value, least, best = 0.0, np.inf, on.copy()
    for move in range(_MOVES_PER_ENTRY * len(inside)):
        subproblems.work.add(
            work.swap_values(len(on), len(taking_part)) + _CHECKED * len(activity) / 300
        )
        bends = diagonal[on, None] + diagonal - 2 * hessian[on]
        changes = sizes * (slopes - slopes[on, None] + sizes * bends / 2)
        is_tabu = (tabu_until[on, None] > move) | (tabu_until > move)
        changes[is_barred | (is_tabu & (value + changes >= min(least, 0.0) - RESOLUTION))] = np.inf
        changes[:, on] = np.inf
        i, j = np.unravel_index(np.argsort(changes, axis=None)[:_CHECKED], changes.shape)
        after = activity + sizes[i] * (rows[j] - rows[on[i]])
        misses = np.maximum(problem.row_lower - after, after - problem.row_upper)
        if len(ok := np.flatnonzero((misses <= RESOLUTION).all(axis=1) & (changes[i, j] < np.inf))):
            i, j, activity = i[ok[0]], j[ok[0]], after[ok[0]]
            slopes, value = (
                slopes + values[i] * (hessian[j] - hessian[on[i]]),
                value + changes[i, j],
            )
            tabu_until[[on[i], j]], on[i] = move + rng.integers(*_TENURES, 2), j
            if value < least and on.max() >= len(on):
                least, best = value, on.copy()
        elif not move:
            break
    x = current.x.copy()
    x[inside], x[taking_part[best]] = 0.0, values
    return x
