"""Recognises a second-order cone program, so that a step can take its norms exactly.

Each function must be a polynomial plus terms ``w |A x + b|``, and the polynomials must form a QP.
A quadratic model of a norm is poor: it is flat along the ray, and knows only the active rows.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_cc.functions.functions import Functions, flattened, summands_of, with_summands
from pyomo_cc.numerics.matrices import Indices, Matrix, Vector, assemble, product, row_counts
from pyomo_cc.problem.problem import Problem


class Norms(NamedTuple):
    """Function ``rows[k]`` is that of ``rest`` plus ``weights[k]`` times norm ``k``."""

    rest: Functions
    rows: Indices
    weights: Vector
    sizes: Indices
    """The length of each norm's block in ``matrix @ x + offsets``, whose first cell is zero."""
    matrix: Matrix
    offsets: Vector


def find_norms(problem: Problem) -> Norms | None:
    """Return the norms of a convex problem, or None unless it is a QP but for roots of squares."""
    functions, found = problem.functions, []
    constants, has_slopes = functions.constants.copy(), row_counts(functions.linear) > 0
    cells: list[tuple[Indices, Indices, Vector]] = []
    offsets: list[float] = []
    for whole in summands_of(functions):
        terms, constant = flattened(functions, whole)
        constants[whole.row] += constant
        for term in terms:
            name, operands, data = term.operation(functions)
            if term.row >= functions.count or (name, data) not in (("sqrt", ()), ("power", (0.5,))):
                return None
            under, shift = flattened(functions, term._replace(step=operands[0], weight=1.0))
            inner = functions.inner_row(under[0].source(functions)) if len(under) == 1 else None
            if inner is None or has_slopes[inner]:
                return None
            _, left, right, weight = functions.products.of_row(inner)
            squares = under[0].weight * np.r_[weight, functions.constants[inner]]
            squares[-1] += shift
            if (left != right).any() or (squares < 0).any():
                return None
            roots = np.sqrt(squares)
            cells.append((len(offsets) + 1 + np.arange(len(left)), left, roots[:-1]))
            block = [0.0, *roots[:-1] * functions.offsets[left], *roots[-1:][roots[-1:] > 0]]
            found.append((term.row, term.weight, len(block)))
            offsets += block
    if not found:
        return None
    rest = with_summands(replace(functions, constants=constants), [])
    if not replace(problem, functions=rest).is_quadratic_program:
        return None
    places, forms, factors = map(np.concatenate, zip(*cells, strict=True))
    picks = assemble(places, forms, factors, (len(offsets), len(functions.offsets)))
    rows, weights, sizes = map(np.array, zip(*found, strict=True))
    matrix = sp.csc_array(product(picks, functions.forms))
    return Norms(rest, rows, weights, sizes, matrix, np.array(offsets))
