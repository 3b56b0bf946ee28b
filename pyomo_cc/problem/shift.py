"""A convex relaxation of functions that only the rounding of their data keeps from being convex.

Where ``H + s diag(H)`` is semidefinite, a function with that Hessian is replaced by ::

    f(x) + s / 2 * sum(H[j, j] * (x[j] - l[j]) * (x[j] - u[j]))

which is convex, and nowhere above ``f`` within the bounds ``l`` and ``u``.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pyomo_cc.functions.functions import Products
from pyomo_cc.numerics.matrices import Matrix, Vector, add, assemble, compact, row_counts
from pyomo_cc.numerics.symmetric import least_shift, unit_diagonal
from pyomo_cc.numerics.tolerances import HUGE, ROUNDING
from pyomo_cc.problem.convexity import is_convex, quadratic_part
from pyomo_cc.problem.problem import Problem

# Correlations with two decimals move an eigenvalue by less than this times the root of the size.
# The relaxation holds for any shift, but a larger one leaves a bound that is not worth a tree.
_ERROR, _MOST_SHIFT = 1e-2, 0.2
_BISECTIONS = 7


def rounding_shift(hessian: Matrix | None) -> float:
    """The share of its diagonal that makes it definite; infinite if it is more than rounding."""
    if hessian is None or row_counts(hessian)[~(hessian.diagonal() > 0)].any():
        return np.inf
    most = min(_ERROR * np.sqrt(hessian.shape[0]), _MOST_SHIFT)
    return least_shift(unit_diagonal(hessian)[0], ROUNDING, most, _BISECTIONS)


def convexified(
    problem: Problem, rows: Iterable[int], lower: Vector, upper: Vector
) -> Problem | None:
    """With these functions shifted, if that makes it convex."""
    functions, height = problem.functions, len(problem.functions.constants)
    for row in rows:
        own = replace(functions, products=functions.products.select(functions.products.row == row))
        columns = np.flatnonzero(row_counts(replace(own, stages=()).without_unused_forms().forms.T))
        sign = 1.0 if row == 0 or problem.row_upper[row - 1] < np.inf else -1.0
        low, high, places = lower[columns], upper[columns], np.arange(len(columns))
        if not len(columns) or (high - low).max() > HUGE:
            return None
        hessian = quadratic_part(functions, row, columns)
        if hessian is None or (shift := rounding_shift(sign * hessian)) == np.inf:
            return None
        weights, first = shift / 2 * hessian.diagonal(), len(functions.offsets) + places
        picks = assemble(places, columns, np.ones(len(places)), (len(places), problem.size))
        slopes = assemble(
            0 * places + row, columns, -weights * (low + high), (height, problem.size)
        )
        functions = replace(
            functions.with_forms(picks, 0 * low),
            linear=compact(add(functions.linear, slopes)),
            constants=functions.constants + (np.arange(height) == row) * (weights @ (low * high)),
            products=functions.products.joined(Products(0 * places + row, first, first, weights)),
        )
    relaxed = replace(problem, functions=functions)
    return relaxed if is_convex(relaxed) else None
