"""Establishes convexity by composition rules. False means "not shown", never "not convex".

A convex relaxation of functions that only the rounding of their data keeps from being convex.

Where ``H + s diag(H)`` is semidefinite, a function with that Hessian is replaced by ::

    f(x) + s / 2 * sum(H[j, j] * (x[j] - l[j]) * (x[j] - u[j]))

which is convex, and nowhere above ``f`` within the bounds ``l`` and ``u``.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_cc.functions.functions import Functions, Products
from pyomo_cc.functions.tape import ELEMENTARY, NONSMOOTH, Algebra
from pyomo_cc.numerics.linear_algebra import is_semidefinite, least_shift, unit_diagonal
from pyomo_cc.numerics.matrices import (
    Indices,
    Matrix,
    Vector,
    add,
    assemble,
    compact,
    dense,
    row_counts,
    stack,
)
from pyomo_cc.numerics.tolerances import HUGE, ROUNDING
from pyomo_cc.numerics.work import DENSE_CELLS
from pyomo_cc.problem.activity import least_activity
from pyomo_cc.problem.problem import Problem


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
    "abs_power": lambda base, _: _power(base, 2.0),
    "pieces": lambda argument, *_: Shape(argument.affine),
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
        self._steps: list[list[Shape]] = []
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
            every_step = replace(tape := outer.tape, outputs=tuple(range(len(outer.tape.steps))))
            self._steps.append(steps := list(map(_shape, every_step.replay(shapes, _RULES))))
            for row, weight, output in zip(rows.tolist(), weights, tape.outputs, strict=True):
                self._nonlinear.setdefault(row, []).append((weight, steps[output]))

    def of_step(self, stage: int, step: int) -> Shape:
        if not self._is_traced:
            self._trace()
        return self._steps[stage][step]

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


def polynomial_shape(functions: Functions, row: int, *, under_root: bool = False) -> Shape:
    """Under a root, as an inner row may be, its sign is worth a second factorisation."""
    products = functions.products.select(functions.products.row == row)
    convex, concave = (
        _is_convex(replace(functions, products=signed, stages=()), row)
        for signed in (products, products._replace(weight=-products.weight))
    )
    is_sum_of_squares = (products.left == products.right).all() and (products.weight >= 0).all()
    through_zero = not functions.offsets[np.r_[products.left, products.right]].any()
    is_level = not dense(functions.linear[[row]]).any() and functions.constants[row] >= 0
    is_norm = bool(convex and is_level and (through_zero or is_sum_of_squares))
    if convex and not is_norm and len(products.row) and (row >= functions.count or under_root):
        is_norm = (matrix := bordered(functions, row)) is not None and is_semidefinite(matrix)
    return Shape(convex, concave, is_norm, is_norm, is_norm and not len(products.row))


def _is_convex(functions: Functions, row: int) -> bool:
    """Of its products, which all lie in this row.

    The matrix between the forms is sparse, and is enough for squares and for a factor covariance.
    Failing that, the Hessian is tested, without the squares if those make it too large.
    """
    _, left, right, weight = products = functions.products
    is_square = (left == right) & (weight >= 0)
    if is_square.all() or ((left == right) & (weight <= 0)).all():
        return bool(is_square.all())
    forms, ends = np.unique(np.r_[left, right], return_inverse=True)
    between = assemble(ends, np.roll(ends, len(left)), np.r_[weight, weight], (len(forms),) * 2)
    if is_semidefinite(between):
        return True
    for tested in (functions, replace(functions, products=products.select(~is_square))):
        if (hessian := quadratic_part(tested, row)) is not None:
            return is_semidefinite(hessian)
    return False


def bordered(functions: Functions, row: int) -> Matrix | None:
    """The Hessian of a row's polynomial in ``(x, 1)``: semidefinite if that is never negative."""
    count = len(functions.constants)
    products = functions.products.select(functions.products.row == row)
    origin = replace(functions, count=count, products=products, stages=()).at(
        np.zeros(functions.size)
    )
    slopes = dense(origin.jacobian[[row]])
    columns = np.flatnonzero(
        row_counts(origin.functions.without_unused_forms().forms.T) + (slopes[0] != 0)
    )
    if (hessian := quadratic_part(functions, row, columns)) is None:
        return None
    border = np.c_[slopes[:, columns], 2 * origin.values[row]]
    return compact(stack(stack(hessian, border[:, :-1]).T, border))


def quadratic_part(functions: Functions, row: int, columns: Indices | None = None) -> Matrix | None:
    """The Hessian of one row's products, unless it would take far more memory than they do."""
    products = functions.products.select(functions.products.row == row)
    functions = replace(functions, count=len(functions.constants), products=products, stages=())
    functions = functions.without_unused_forms()
    columns = np.flatnonzero(row_counts(functions.forms.T)) if columns is None else columns
    if functions.hessian_entries(len(columns)) > DENSE_CELLS + 2 * functions.forms.size:
        return None
    hessian = functions.at(np.zeros(functions.size)).hessian(np.eye(1, functions.count, row)[0])
    return compact(hessian.block(columns, columns))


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
