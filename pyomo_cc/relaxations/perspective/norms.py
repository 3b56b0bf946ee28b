"""Recognises a second-order cone program, so that a step can take its norms exactly.

Each function must be a polynomial plus terms ``w |A x + b|``, and the polynomials must form a QP.
A quadratic model of a norm is poor: it is flat along the ray, and knows only the active rows.

The certificate uses ``|r| >= u'r``, which holds for any ``u`` of length at most one. The step's
multipliers give the best ``u``, also at the apex of a cone, where the norm has no gradient.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_cc.functions.functions import Functions, flattened, summands_of, with_summands
from pyomo_cc.numerics.linear_algebra import LeastSquares
from pyomo_cc.numerics.matrices import (
    Indices,
    Mask,
    Matrix,
    Vector,
    add,
    assemble,
    dense,
    finite_part,
    product,
    row_counts,
)
from pyomo_cc.numerics.tolerances import RESOLUTION
from pyomo_cc.numerics.work import DENSE_CELLS
from pyomo_cc.problem.problem import Problem
from pyomo_cc.relaxations.perspective.dense_step import NodeStep
from pyomo_cc.relaxations.perspective.expansion import Expansion


class Norms(NamedTuple):
    """Function ``rows[k]`` is that of ``rest`` plus ``weights[k]`` times norm ``k``."""

    rest: Functions
    rows: Indices
    weights: Vector
    sizes: Indices
    """The length of each norm's block in ``matrix @ x + offsets``, whose first cell is zero."""
    matrix: Matrix
    offsets: Vector

    def linearised(
        self, rest: Expansion, step: NodeStep, is_free: Mask
    ) -> tuple[Expansion, Vector]:
        """Return the expansion with a plane below each norm, and the weights of the functions.

        Both are corrected to cancel the slopes that the step's last digits leave on free variables.
        """
        assert step.of_norms is not None
        block = np.repeat(np.arange(len(self.sizes)), self.sizes)
        rows, factors, weights = self.rows[block], self.weights[block], step.weights.copy()

        def shortened(u: Vector) -> Vector:
            return u / np.maximum(np.sqrt(np.bincount(block, u * u)), 1.0)[block]

        def mixing(u: Vector) -> Matrix:
            return assemble(rows, np.arange(len(u)), factors * u, (len(weights), len(u)))

        tops = self.sizes.cumsum() - self.sizes
        u = finite_part(-step.of_norms / step.of_norms[tops][block])
        u[tops] = 0.0
        u = shortened(u)
        if is_free.any() and len(u) * is_free.sum() <= DENSE_CELLS:
            columns = dense(self.matrix[:, is_free])
            slopes = dense(rest.jacobian[:, is_free]) + mixing(u) @ columns
            # A direction of full length may only turn.
            along = u * (np.bincount(block, u * u) > 1 - RESOLUTION)[block]
            turns = (
                columns - along[:, None] * np.add.reduceat(along[:, None] * columns, tops)[block]
            )
            pulls, active = weights[rows] * factors, 1 + np.flatnonzero(weights[1:])
            turns *= pulls[:, None]
            change = LeastSquares(np.vstack([turns, slopes[active]]).T).solve(-weights @ slopes)
            weights[active] += change[len(u) :]
            u = shortened(u + change[: len(u)])
        planes, sizes = mixing(u), abs(mixing(u))
        reach = abs(self.matrix)
        return rest._replace(
            values=rest.values + planes @ (self.matrix @ rest.x + self.offsets),
            jacobian=add(rest.jacobian, product(planes, self.matrix)),
            value_terms=rest.value_terms + sizes @ (reach @ np.abs(rest.x) + np.abs(self.offsets)),
            slope_terms=lambda w: rest.slope_terms(w) + (np.abs(w) @ sizes) @ reach,
        ), weights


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
    sides = np.where(
        weights > 0, np.r_[-np.inf, problem.row_lower][rows], np.r_[0, problem.row_upper][rows]
    )
    if np.isfinite(sides).any():  # That norm curves the wrong way.
        return None
    matrix = sp.csc_array(product(picks, functions.forms))
    return Norms(rest, rows, weights, sizes, matrix, np.array(offsets))
