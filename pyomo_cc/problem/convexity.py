"""Establishes convexity by composition rules. False means "not shown", never "not convex"."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from pyomo_cc.numerics.matrices import Vector, dense, triplets
from pyomo_cc.numerics.tolerances import HUGE, ROUNDING
from pyomo_cc.problem.activity import least_activity
from pyomo_cc.problem.functions import Functions
from pyomo_cc.problem.problem import Problem
from pyomo_cc.problem.tape import ELEMENTARY, NONSMOOTH, Algebra

# A dense factorisation of this size takes a fraction of a second.
_LARGEST_EIGENPROBLEM = 1500


class Shape(NamedTuple):
    convex: bool = False
    concave: bool = False
    nonnegative: bool = False
    squared_norm: bool = False
    log_convex: bool = False
    """Its logarithm is convex, as that of a sum of exponentials is."""

    @property
    def affine(self) -> bool:
        return self.convex and self.concave


class _Constant(NamedTuple):
    value: float


def _shape(operand: Shape | _Constant) -> Shape:
    if isinstance(operand, _Constant):
        return Shape(True, True, operand.value >= 0, log_convex=operand.value >= 0)
    return operand


def _sum(terms: Sequence[Any], weights: Sequence[float], constant: float) -> Shape | _Constant:
    if not terms:
        return _Constant(constant)
    pairs = [(weight, _shape(term)) for weight, term in zip(weights, terms, strict=True) if weight]
    return Shape(
        all(term.convex if weight > 0 else term.concave for weight, term in pairs),
        all(term.concave if weight > 0 else term.convex for weight, term in pairs),
        constant >= 0 and all(weight > 0 and term.nonnegative for weight, term in pairs),
        constant >= 0 and all(weight > 0 and term.squared_norm for weight, term in pairs),
        constant >= 0 and all(weight > 0 and term.log_convex for weight, term in pairs),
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
        (*ELEMENTARY, *NONSMOOTH, "external", "mul", "pow", "le", "lt", "eq"),
        lambda *operands: Shape(),
    ),
    "sum": _sum,
    "power": _power,
    "div": _divide,
    "sqrt": lambda argument: _power(argument, 0.5),
    "exp": lambda argument: Shape(argument.convex, nonnegative=True, log_convex=argument.convex),
    "softplus": lambda argument: Shape(argument.convex, nonnegative=True),
    "log": lambda argument: Shape(argument.log_convex, argument.concave),
    "xlogy": lambda x, y: Shape(convex=x is y and x.affine),
}


class Convexity:
    """The shapes of a problem's functions within the bounds of its variables."""

    def __init__(self, problem: Problem) -> None:
        self._given, self._functions = problem, problem.functions
        self._shapes: dict[int, Any] = {}
        self._nonlinear: dict[int, list[tuple[float, Any]]] = {}
        self._is_traced = False
        self.problem = self._without_idle_sides(problem)
        """A relaxation, which lacks only sides that nothing should reach."""

    def _trace(self) -> None:
        """The shapes of the terms beyond the polynomials, which take a pass over every tape."""
        functions, self._is_traced = self._functions, True
        form_count, signs = len(functions.offsets), form_minima(self._given) >= 0
        for outer, inputs, rows, weights in functions.stages:
            shapes = [
                Shape(True, True, bool(signs[source]))
                if source < form_count
                else self.shape(source - form_count + functions.count)
                for source in inputs
            ]
            outputs = outer.tape.replay(shapes, _RULES)
            for row, weight, output in zip(rows.tolist(), weights, outputs, strict=True):
                self._nonlinear.setdefault(row, []).append((weight, output))

    def _without_idle_sides(self, problem: Problem) -> Problem:
        """Such as the first of ``0 <= x'Qx <= cap``, or a 1e20 that stands for no side."""
        lower, upper = problem.row_lower.copy(), problem.row_upper.copy()
        ranged = np.isfinite(lower) & np.isfinite(upper) & (lower < upper)
        for row in np.flatnonzero(ranged & ~problem.functions.is_affine[1:]).tolist():
            if lower[row] < -HUGE or (lower[row] <= 0 and self.shape(row + 1).nonnegative):
                lower[row] = -np.inf
            if upper[row] > HUGE:
                upper[row] = np.inf
        return replace(problem, row_lower=lower, row_upper=upper)

    def shape(self, row: int) -> Shape:
        """Its polynomial part has that shape too, and so has each of its other terms."""
        if not (self._is_traced or self._functions.is_quadratic[row]):
            self._trace()
        if row not in self._shapes:
            polynomial = (1.0, polynomial_shape(self._functions, row))
            weights, terms = zip(polynomial, *self._nonlinear.get(row, ()), strict=True)
            self._shapes[row] = _sum(terms, weights, 0.0)
        return self._shapes[row]

    def nonconvex(self, *, objective: bool = True) -> Iterator[int]:
        """The functions that are not shown to curve the way that their place needs."""
        problem = self.problem
        needs_convex = np.r_[objective, np.isfinite(problem.row_upper)]
        needs_concave = np.r_[False, np.isfinite(problem.row_lower)]
        curved = (needs_convex | needs_concave) & ~problem.functions.is_affine
        for row in np.flatnonzero(curved).tolist():
            if needs_convex[row] and needs_concave[row] and not problem.functions.is_quadratic[row]:
                yield row
                continue
            convex, concave, *_ = self.shape(row)
            if (needs_convex[row] and not convex) or (needs_concave[row] and not concave):
                yield row


def is_convex(problem: Problem, *, objective: bool = True) -> bool:
    """Whether the constraints, and the objective if asked, are shown to be convex."""
    return next(Convexity(problem).nonconvex(objective=objective), None) is None


def form_minima(problem: Problem) -> Vector:
    functions = problem.functions
    return functions.offsets + least_activity(functions.forms, problem.lower, problem.upper)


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
    return Shape(convex, concave, is_norm, is_norm, is_norm and not len(products.row))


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
    shifted = correlations + ROUNDING * len(roots) * np.eye(len(roots))
    return not len(roots) or scipy.linalg.lapack.dpotrf(shifted)[1] == 0
