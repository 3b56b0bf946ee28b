"""Centres the columns of a fit beside a free intercept.

If ``a`` is the column of a free variable ``c`` among the forms ``F``, then ::

    a c + F x = a (c + m'x) + (F - a m') x        for any m

Columns far from zero are nearly parallel to ``a``. With ``m`` their projections, they are no more.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_cc.numerics.matrices import Vector, dense, row_counts
from pyomo_cc.presolve.reduction import Reduction
from pyomo_cc.problem.problem import Problem

# A column is moved if the intercept explains this share of it, and so it is dense already.
_EXPLAINED = 0.75
_FEWEST_FORMS = 3


def centre_columns(problem: Problem) -> Reduction | None:
    functions, size = problem.functions, problem.size
    if (functions.products.left != functions.products.right).any():
        return None  # multiplied out, the digits are lost, and centring would leave only rounding
    is_free = np.isinf(problem.upper - problem.lower) & (problem.lower == -problem.upper)
    is_free &= ~(problem.counted | problem.is_discrete)
    if not (is_free := is_free & (row_counts(functions.forms.T) >= _FEWEST_FORMS)).any():
        return None
    is_free &= row_counts(functions.jacobian_pattern[1:].T) == 0
    forms = sp.csc_array(
        sp.hstack([sp.csc_array(functions.forms), sp.csc_array(functions.offsets[:, None])])
    )
    own = forms[:, candidates := np.flatnonzero(is_free)]
    lengths = np.diff(own.indptr)
    evenness = np.ravel(abs(own).sum(axis=0)) ** 2 / np.ravel((own * own).sum(axis=0)) / lengths
    # Intercepts that share no form, as those of several classes or groups, are taken together.
    is_taken, chosen = np.zeros(forms.shape[0], dtype=bool), []
    for at in np.lexsort((-lengths, -evenness.round(9))).tolist():
        if not is_taken[rows := own.indices[own.indptr[at] : own.indptr[at + 1]]].any():
            is_taken[rows] = True
            chosen.append(at)
    pivots, own = candidates[chosen], own[:, chosen]
    inner, squares = sp.coo_array(own.T @ forms), sp.csr_array((own != 0).T @ (forms * forms))
    if not inner.nnz:
        return None
    shares = inner.data / np.ravel((own * own).sum(axis=0))[inner.row]
    moves = shares * inner.data > _EXPLAINED * np.ravel(dense(squares[inner.row, inner.col]))
    if not (moves := moves & (inner.col != pivots[inner.row]))[inner.col < size].any():
        return None
    means = sp.csc_array(
        (shares[moves], (pivots[inner.row[moves]], inner.col[moves])), (size, size + 1)
    )
    centred = functions.substitute(
        sp.csc_array(sp.identity(size) - means[:, :size]), -dense(means[:, [size]])[:, 0]
    )

    def moved(x: Vector, sign: float) -> Vector:
        return x + sign * (means @ np.r_[x, 1.0])

    reduction = Reduction.identity(replace(problem, functions=centred))
    return replace(reduction, restore=lambda x: moved(x, -1), forward=lambda x: moved(x, 1))
