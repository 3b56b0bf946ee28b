"""Evaluates the functions to second order, with the term sizes that bound their rounding."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_cc.functions.evaluation import Evaluation
from pyomo_cc.functions.functions import Functions
from pyomo_cc.numerics import work as cost
from pyomo_cc.numerics.matrices import (
    Indices,
    Mask,
    Matrix,
    Vector,
    compact,
    dense,
    is_dense,
)
from pyomo_cc.numerics.tolerances import ACCURACY, ROUNDING
from pyomo_cc.numerics.work import DENSE_CELLS, Work


class Expansion(NamedTuple):
    """The values and derivatives of the objective and the rows at the point ``x``."""

    x: Vector
    values: Vector
    jacobian: Matrix
    value_terms: Vector
    """For each function, the size of the terms that were summed for its value."""
    slope_terms: Callable[[Vector], Vector]
    """Given weights of the functions, it returns the size of the terms in their sum's gradient."""
    hessian: Callable[[Vector, Indices], Matrix]
    """Given weights and some variables, it returns that block of the weighted sum's Hessian."""


class Expander:
    """Computes expansions. Small dense quadratics are multiplied out once, which is much faster."""

    def __init__(self, functions: Functions, work: Work) -> None:
        self._functions, self._work = functions, work
        self._curved = np.flatnonzero(~functions.is_affine)
        self._hessians: dict[int, Vector] = {}
        cells = (len(self._curved) * functions.size + functions.count) * functions.size
        is_full = is_dense(compact(functions.jacobian_pattern))
        self._is_stored = not functions.stages and is_full and cells <= DENSE_CELLS
        if self._is_stored:
            origin = functions.at(np.zeros(functions.size))
            self._values, self._jacobian = origin.values, dense(origin.jacobian)
            self._value_terms, self._slope_terms = origin.term_sizes, np.abs(self._jacobian)
            for row in self._curved.tolist():
                weights = np.eye(1, functions.count, row)[0]
                self._hessians[row] = dense(origin.hessian(weights).block())
                self._slope_terms[row] = origin.slope_sizes(weights)
            self._roots = np.zeros(self._jacobian.shape)
            for row, hessian in self._hessians.items():
                self._roots[row] = np.sqrt(np.abs(hessian.diagonal()))

    def stored_hessian(self, row: int) -> Vector | None:
        """Return the Hessian of this function if it was multiplied out, and else None."""
        return self._hessians.get(row)

    def at(self, x: Vector, is_needed: Mask | None = None) -> Expansion:
        """Return the expansion at ``x``, from the stored matrices unless their terms cancel.

        With ``is_needed``, the slopes of the other variables may be left incomplete.
        """
        if not self._is_stored:
            return self._exactly_at(x, is_needed)
        nonzero, sizes = x.nonzero()[0], np.abs(x)
        jacobian = self._jacobian.copy()
        for row, hessian in self._hessians.items():
            jacobian[row] += x[nonzero] @ hessian[nonzero]
        values = self._values + 0.5 * ((jacobian + self._jacobian) @ x)
        # No entry of a semidefinite matrix exceeds the product of the roots of its diagonal.
        spread = self._roots @ sizes
        terms = self._value_terms + self._slope_terms @ sizes + spread * spread
        self._work.add(cost.stored_expansion(jacobian.size, len(nonzero) * len(x)))
        if 0 in self._hessians and ROUNDING * terms[0] > ACCURACY * abs(values[0]):
            return self._exactly_at(x, is_needed)

        def slope_terms(weights: Vector) -> Vector:
            weights = np.abs(weights)
            return weights @ self._slope_terms + (weights * spread) @ self._roots

        return Expansion(x, values, jacobian, terms, slope_terms, self._stored_block)

    def _stored_block(self, weights: Vector, columns: Indices) -> Vector:
        """Sum a block of the stored Hessians with these weights."""
        block = np.zeros((len(columns), len(columns)))
        for row, hessian in self._hessians.items():
            block += weights[row] * hessian.take(columns, 0).take(columns, 1)
        return block

    def _exactly_at(self, x: Vector, is_needed: Mask | None) -> Expansion:
        """Return the expansion at ``x``, computed from the functions as they were written."""
        functions, blocks = self._functions, self._functions.form_blocks
        cells = functions.forms.size + functions.linear.size
        if blocks:
            blocks = blocks if is_needed is None else blocks.only(is_needed)
            cells = sum(part.size for part in blocks.values) + functions.linear.size + 20 * len(x)
        point = Evaluation(functions, x, blocks)
        self._work.add(cost.expansion(cells, [len(s.outer.tape.steps) for s in functions.stages]))
        jacobian = point.jacobian.copy() if is_dense(point.jacobian) else compact(point.jacobian)

        def block(weights: Vector, columns: Indices) -> Matrix:
            if self._is_stored:
                return self._stored_block(weights, columns)
            found = point.hessian(weights).block(columns, columns)
            self._work.add(cost.hessian_block(cells * len(columns) // len(x), found.size**0.5))
            return found

        return Expansion(x, point.values, jacobian, point.term_sizes, point.slope_sizes, block)
