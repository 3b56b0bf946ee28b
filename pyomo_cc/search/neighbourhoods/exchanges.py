"""Fedorov's exchanges, for an objective that is a function of ``M = M0 + sum x[j] a[j] a[j]'``.

Let ``u`` and ``v`` be the vectors that leave and enter, times the roots of their weights. With
``d(u, v) = u' inv(M) v`` and ``e(u, v) = u' inv(M)^2 v``, the exchange multiplies ``det M`` by ::

    r = (1 - d(u, u)) (1 + d(v, v)) + d(u, v)^2

and adds ``((1 + d(v, v)) e(u, u) - 2 d(u, v) e(u, v) - (1 - d(u, u)) e(v, v)) / r`` to the trace.
"""

import numpy as np

from pyomo_cc.numerics import work
from pyomo_cc.numerics.definite import inverse_factor
from pyomo_cc.numerics.matrices import dense
from pyomo_cc.numerics.tolerances import ACCURACY
from pyomo_cc.problem.definiteness import affine_matrices
from pyomo_cc.search.neighbourhoods.moves import Move, Position

_MOST_MOVES = 10


def exchanges(position: Position) -> list[Move]:
    """Rank the improving swaps of candidates of rank one by their exact values.

    The one that enters gets its upper bound or, if there are rows, the weight of the other.
    """
    subproblems, x = position.subproblems, position.current.x
    problem, class_of = subproblems.problem, subproblems.classes.class_of
    matrix = next((matrix for matrix in affine_matrices(problem) if matrix.weight), None)
    if not (matrix and matrix.is_increasing) or subproblems.is_soft:
        return []
    is_candidate = (matrix.ranks[:-1] == 1) & (class_of >= 0) & (problem.upper > 0)
    is_barred = np.isin(class_of, list(position.tabu.entering | position.current.support))
    old, new = np.flatnonzero(is_candidate & (x > 0)), np.flatnonzero(is_candidate & ~is_barred)
    if (factor := inverse_factor(matrix.pencil.at(x))) is None:
        return []
    subproblems.work.add(work.move_estimates(len(old), len(new)))
    s, t = x[old, None], problem.upper[new]
    t = np.minimum(s, t) if problem.row_count else np.where(t < np.inf, t, s)
    u, v = matrix.vectors[old] @ factor.T, matrix.vectors[new] @ factor.T
    kept, grown, mixed = 1 - s * (u * u).sum(1)[:, None], 1 + t * (v * v).sum(1), u @ v.T
    ratios = np.maximum(kept * grown + s * t * mixed**2, ACCURACY)
    if matrix.name == "log_det":
        changes = np.log(ratios)
    else:
        u, v = u @ factor, v @ factor
        changes = s * grown * (u * u).sum(1)[:, None] - t * kept * (v * v).sum(1)
        changes = (changes - 2 * s * t * mixed * (u @ v.T)) / ratios
    costs = dense(problem.functions.linear[:1])[0]
    changes = matrix.weight * changes + t * costs[new] - s * costs[old, None]
    best = np.unravel_index(np.argsort(changes, None, "stable")[:_MOST_MOVES], changes.shape)
    pairs = zip(class_of[old[best[0]]].tolist(), class_of[new[best[1]]].tolist(), strict=True)
    return [
        Move(change, frozenset([leaving]), frozenset([entering]))
        for change, (leaving, entering) in zip(changes[best].tolist(), pairs, strict=True)
        if change < -ACCURACY
    ]
