"""Establishes convexity by composition rules. False means "not shown", never "not convex"."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from pyomo_cc.numerics.matrices import Vector, dense, triplets
from pyomo_cc.problem.functions import Functions
from pyomo_cc.problem.problem import Problem
from pyomo_cc.problem.tape import ELEMENTARY, NONSMOOTH, Algebra

_LARGEST_EIGENPROBLEM = 1500


class Shape(NamedTuple):
    convex: bool = False
    concave: bool = False
    nonnegative: bool = False
    squared_norm: bool = False

    @property
    def affine(self) -> bool:
        return self.convex and self.concave


class _Constant(NamedTuple):
    value: float


def _shape(operand: Shape | _Constant) -> Shape:
    return Shape(True, True, operand.value >= 0) if isinstance(operand, _Constant) else operand


def _sum(terms: Sequence[Any], weights: Sequence[float], constant: float) -> Shape | _Constant:
    if not terms:
        return _Constant(constant)
    pairs = [(weight, _shape(term)) for weight, term in zip(weights, terms, strict=True) if weight]
    return Shape(
        all(term.convex if weight > 0 else term.concave for weight, term in pairs),
        all(term.concave if weight > 0 else term.convex for weight, term in pairs),
        constant >= 0 and all(weight > 0 and term.nonnegative for weight, term in pairs),
        constant >= 0 and all(weight > 0 and term.squared_norm for weight, term in pairs),
    )


def _power(base: Shape, exponent: float) -> Shape:
    if exponent < 0:
        return Shape(convex=base.concave and base.nonnegative, nonnegative=base.nonnegative)
    if exponent < 1:
        return Shape(base.squared_norm and exponent >= 0.5, base.concave, nonnegative=True)
    nonnegative = base.nonnegative or exponent % 2 != 1
    convex = (base.affine and nonnegative) or (base.convex and base.nonnegative)
    return Shape(convex, nonnegative=nonnegative)


def _divide(numerator: Any, denominator: Shape) -> Any:
    if isinstance(numerator, _Constant):
        return _sum([_power(denominator, -1.0)], [numerator.value], 0.0)
    return Shape()


_RULES: Algebra = {
    **dict.fromkeys(
        (*ELEMENTARY, *NONSMOOTH, "mul", "pow", "le", "lt", "eq"), lambda *operands: Shape()
    ),
    "sum": _sum,
    "power": _power,
    "div": _divide,
    "sqrt": lambda argument: _power(argument, 0.5),
    "exp": lambda argument: Shape(argument.convex, nonnegative=True),
    "softplus": lambda argument: Shape(argument.convex, nonnegative=True),
    "log": lambda argument: Shape(concave=argument.concave),
    "xlogy": lambda x, y: Shape(convex=x is y and x.affine),
}


def is_convex(problem: Problem, *, objective: bool = True) -> bool:
    """Whether the constraints, and the objective if asked, are shown to be convex."""
    functions = problem.functions
    form_count, signs = len(functions.offsets), form_minima(problem) >= 0
    nonlinear: dict[int, list[tuple[float, Any]]] = {}

    @cache
    def shape_of(row: int) -> Any:
        weights, terms = zip(
            (1.0, polynomial_shape(functions, row)), *nonlinear.get(row, ()), strict=True
        )
        return _sum(terms, weights, 0.0)

    for outer, inputs, rows, weights in functions.stages:
        shapes = [
            Shape(True, True, bool(signs[source]))
            if source < form_count
            else shape_of(source - form_count + functions.count)
            for source in inputs
        ]
        for row, weight, output in zip(
            rows, weights, outer.tape.replay(shapes, _RULES), strict=True
        ):
            nonlinear.setdefault(row, []).append((weight, output))
    needs_convex = np.r_[objective, np.isfinite(problem.row_upper)] & ~functions.is_affine
    needs_concave = np.r_[False, np.isfinite(problem.row_lower)] & ~functions.is_affine
    return all(shape_of(row).concave for row in np.flatnonzero(needs_concave)) and all(
        shape_of(row).convex for row in np.flatnonzero(needs_convex)
    )


def form_minima(problem: Problem) -> Vector:
    rows, columns, slopes = triplets(problem.functions.forms)
    ends = np.where(slopes > 0, problem.lower[columns], problem.upper[columns])
    minima = problem.functions.offsets.copy()
    np.add.at(minima, rows[slopes != 0], slopes[slopes != 0] * ends[slopes != 0])
    return minima


def polynomial_shape(functions: Functions, row: int) -> Shape:
    products = functions.products.select(functions.products.row == row)
    convex = concave = through_zero = True
    squares = products.left == products.right
    if not squares.all():
        # Squares of one sign, such as specific risks, can be judged apart from the rest.
        tested = products.select(~squares) if squares.sum() > _LARGEST_EIGENPROBLEM else products
        convex, concave = _definiteness(replace(functions, products=tested, stages=()), row)
        through_zero = not functions.offsets[np.r_[products.left, products.right]].any()
        squares &= tested is not products
    convex &= bool((products.weight[squares] >= 0).all())
    concave &= bool((products.weight[squares] <= 0).all())
    has_slope = dense(functions.linear[[row]]).any()
    is_norm = bool(convex and through_zero and not has_slope and functions.constants[row] >= 0)
    return Shape(convex, concave, is_norm, is_norm)


def _definiteness(functions: Functions, row: int) -> tuple[bool, bool]:
    """Whether the products, which all lie in this row, are convex and whether concave."""
    functions = functions.without_unused_forms()
    columns = np.unique(triplets(functions.forms)[1])
    if len(columns) > _LARGEST_EIGENPROBLEM:
        # Over the forms themselves, which is enough for a factor covariance.
        _, left, right, weight = functions.products
        if len(functions.offsets) > _LARGEST_EIGENPROBLEM:
            return False, False
        matrix = np.zeros((len(functions.offsets),) * 2)
        np.add.at(matrix, (np.r_[left, right], np.r_[right, left]), np.r_[weight, weight])
    else:
        functions = replace(functions, count=len(functions.constants))
        hessian = functions.at(np.zeros(functions.size)).hessian(np.eye(1, functions.count, row)[0])
        matrix = dense(hessian.block(columns, columns))
    return _is_semidefinite(matrix), _is_semidefinite(-matrix)


def _is_semidefinite(matrix: Vector) -> bool:
    diagonal = matrix.diagonal()
    positive = diagonal > 0
    if matrix[~positive].any():
        return False
    roots = np.sqrt(diagonal[positive])
    correlations = matrix[np.ix_(positive, positive)] / np.outer(roots, roots)
    shifted = correlations + 1e-12 * len(roots) * np.eye(len(roots))
    return not len(roots) or scipy.linalg.lapack.dpotrf(shifted)[1] == 0
