"""Proves convexity by composition rules, repairs rounded data, and explains a failure to the user.

The rules for single operators are in `ATOMS`. Where they fail on a function of one linear form, its
second derivative is enclosed over that form's range. False means "not shown", never "not convex".

A quadratic may be nonconvex only because its data were rounded. Where ``H + s diag(H)`` is
semidefinite for a small ``s``, `convexified` replaces a function with the Hessian ``H`` by ::

    f(x) + s / 2 * sum(H[j, j] * (x[j] - l[j]) * (x[j] - u[j]))

which is convex, and nowhere above ``f`` within the bounds ``l`` and ``u``.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from pyomo_cc.functions.atoms import Shape, shape_of_sum
from pyomo_cc.functions.enclosure import derivative_signs
from pyomo_cc.functions.functions import Functions, Summand, flattened, summands_of
from pyomo_cc.functions.homogeneous import Perspectives
from pyomo_cc.functions.layers import Products, ones_at
from pyomo_cc.functions.univariate import Univariates
from pyomo_cc.numerics.linear_algebra import (
    is_semidefinite,
    is_semidefinite_product,
    least_shift,
    unit_diagonal,
)
from pyomo_cc.numerics.matrices import (
    Indices,
    Matrix,
    Vector,
    add,
    assemble,
    compact,
    dense,
    row_counts,
    row_maxima,
    stack,
)
from pyomo_cc.numerics.tolerances import EPSILON, HUGE, ROUNDING
from pyomo_cc.numerics.work import DENSE_CELLS
from pyomo_cc.problem.activity import function_ranges, largest_activity, least_activity
from pyomo_cc.problem.discrete import Box
from pyomo_cc.problem.problem import Problem

# Correlations with two decimals move an eigenvalue by less than _ERROR times the root of the size.
# The relaxation holds for any shift, but one above _MOST_SHIFT gives too weak a bound for a tree.
_ERROR, _MOST_SHIFT = 1e-2, 0.2
# The bisections that find a shift, and those that find two digits of an eigenvalue for a message.
_BISECTIONS, _MESSAGE_BISECTIONS = 7, 13


class Convexity:
    """Finds the `Shape` of a problem's functions within the bounds of its variables, on demand."""

    def __init__(self, problem: Problem, box: Box | None = None) -> None:
        """Prepare the analysis. With a ``box``, it holds there in place of the declared bounds."""
        self._functions, self._box = problem.functions, box or (problem.lower, problem.upper)
        self._polynomials: dict[int, Shape] = {}
        self._nonlinear: dict[int, list[tuple[float, Shape]]] = {}
        self._steps: list[list[Shape]] = []
        self._is_traced = False
        self.problem = self._without_redundant_sides(problem)
        """The problem without the redundant sides of its nonlinear rows. It is a relaxation."""

    @np.errstate(all="ignore")
    def _trace(self) -> None:
        """Compute the shape of every step of every tape, with enclosures where the rules fail."""
        self._is_traced = True
        if not (unknown := self._compose({})):
            return
        found, form_ranges = self.univariates, np.array(self._form_ranges)
        steps = [(s, k) for s, k in unknown if (t := found.steps[s][k]) and t.direction >= 0]
        terms = [term for s, k in steps if (term := found.steps[s][k])]
        ranges = found.ranges(terms, *self._box).T.tolist() if terms else []
        perspectives = cache(partial(Perspectives, self._functions, form_ranges=form_ranges))
        for s, k in (step for step in unknown if found.steps[step[0]][step[1]] is None):
            for term, ends in perspectives(s).of_step(k):
                steps.append((s, k))
                terms.append(term)
                ranges.append(ends)
        if terms and (signs := derivative_signs(terms, np.array(ranges).T, 2)).any():
            self._compose(
                {step: own for step, own in zip(steps, signs.T.tolist(), strict=True) if any(own)}
            )

    @np.errstate(all="ignore")
    def _compose(self, proven: dict[tuple[int, int], list[bool]]) -> list[tuple[int, int]]:
        """Apply the rules to all steps, given which are proven to be convex and concave.

        Return the steps without a curvature, except for sums, which must have theirs term by term.
        """
        functions, unknown = self._functions, []
        lows, highs = self._form_ranges
        self._steps, self._nonlinear = [], {}
        for stage, (outer, inputs, rows, weights) in enumerate(functions.stages):
            self._steps.append(shapes := list[Shape]())
            for number, step in enumerate(outer.tape.steps):
                operands = [shapes[operand] for operand in step.operands]
                if step.operation == "sum":
                    shape = shape_of_sum(operands, step.data[1:], step.data[0])
                elif step.operation != "input":
                    shape = step.atom.shape_and_range(*operands, *step.data)
                    if not (shape.convex or shape.concave):
                        shape = Shape._make([*proven.get((stage, number), shape[:2]), *shape[2:]])
                        unknown.append((stage, number))
                elif (inner := functions.inner_row(source := inputs[step.data[0]])) is None:
                    shape = Shape(True, True, lows[source], highs[source])
                else:
                    shape = self.shape(inner)
                shapes.append(shape)
            for row, weight, output in zip(rows.tolist(), weights, outer.tape.outputs, strict=True):
                self._nonlinear.setdefault(row, []).append((float(weight), shapes[output]))
        return unknown

    @cached_property
    def univariates(self) -> Univariates:
        """The parts of the functions that depend on a single linear form."""
        return Univariates(self._functions)

    @cached_property
    def _form_ranges(self) -> list[list[float]]:
        """The least values of the linear forms, and their largest values."""
        forms, offsets = self._functions.forms, self._functions.offsets
        ends = least_activity(forms, *self._box), largest_activity(forms, *self._box)
        return (offsets + ends).tolist()

    @cached_property
    def _polynomial_ranges(self) -> list[list[float]]:
        """The least and the largest value of the polynomial part of each row."""
        whole = replace(self._functions, count=len(self._functions.constants), stages=())
        (low, high), rounding = function_ranges(whole, *self._box), ROUNDING * abs(whole.constants)
        return np.c_[low - rounding, high + rounding].tolist()

    def of_step(self, stage: int, step: int) -> Shape:
        """Return the shape of one step of the tape with the number ``stage``."""
        if not self._is_traced:
            self._trace()
        return self._steps[stage][step]

    def _without_redundant_sides(self, problem: Problem) -> Problem:
        """Drop sides such as the first of ``0 <= x'Qx <= cap``, or a 1e20 that means infinity."""
        lower, upper = problem.row_lower.copy(), problem.row_upper.copy()
        ranged = np.isfinite(lower) & np.isfinite(upper) & (lower < upper)
        for row in np.flatnonzero(ranged & ~problem.functions.is_affine[1:]).tolist():
            if lower[row] < -HUGE or (lower[row] <= 0 and self.shape(row + 1).nonnegative):
                lower[row] = -np.inf
            if upper[row] > HUGE:
                upper[row] = np.inf
        return replace(problem, row_lower=lower, row_upper=upper)

    def shape(self, row: int) -> Shape:
        """Return the shape of a function or an inner row.

        What is shown holds separately for its polynomial part and for each of its other terms.
        """
        if not (self._is_traced or self._functions.is_quadratic[row]):
            self._trace()
        if row not in self._polynomials:
            shape = polynomial_shape(self._functions, row)
            if row >= self._functions.count:
                low, high = self._polynomial_ranges[row]
                shape = shape._replace(low=max(shape.low, low), high=high)
            self._polynomials[row] = shape
        pairs = (1.0, self._polynomials[row]), *self._nonlinear.get(row, ())
        weights, terms = zip(*pairs, strict=True)
        return shape_of_sum(terms, weights, 0.0)

    def nonconvex(self, *, objective: bool = True) -> Iterator[int]:
        """Yield the numbers of the functions that keep the problem from being proven convex.

        The objective and a row with an upper side must be convex, and a row with a lower side
        concave.
        """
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
    """Return whether the constraints, and the objective if asked, are proven to be convex."""
    return next(Convexity(problem).nonconvex(objective=objective), None) is None


def form_minima(problem: Problem) -> Vector:
    """Return the least value of each linear form within the bounds of the variables."""
    functions = problem.functions
    return functions.offsets + least_activity(functions.forms, problem.lower, problem.upper)


def polynomial_shape(functions: Functions, row: int, *, under_root: bool = False) -> Shape:
    """Return the shape of the linear and quadratic part of a row.

    To show that it is a squared norm may take a second factorisation. That is only done for an
    inner row or with ``under_root``, where a root may be taken of it.
    """
    products = functions.products.of_row(row)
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
    low = 0.0 if is_norm else -np.inf
    return Shape(convex, concave, low, np.inf, is_norm, is_norm and not len(products.row))


def _is_convex(functions: Functions, row: int) -> bool:
    """Return whether the sum of the products, which must all lie in this row, is proven convex.

    The matrix between the forms is sparse, and is enough for squares and for a factor covariance.
    Failing that, the Hessian is tested, without the squares if those make it too large. If it is
    still too large, as for a few factors of many assets, it is tested in the span of its forms.
    """
    _, left, right, weight = products = functions.products
    is_square = (left == right) & (weight >= 0)
    if is_square.all() or ((left == right) & (weight <= 0)).all():
        return bool(is_square.all())
    if is_semidefinite(_between_forms(products)[1]):
        return True
    for tested in (functions, replace(functions, products=products.select(~is_square))):
        if (hessian := quadratic_part(tested, row)) is not None:
            return is_semidefinite(hessian)
    is_specific = is_square & (row_counts(functions.forms)[left] <= 1)
    forms, middle = _between_forms(products.select(~is_specific))
    is_small = len(forms) * functions.size <= DENSE_CELLS + 2 * functions.forms.size
    return is_small and is_semidefinite_product(dense(functions.forms[forms]), dense(middle))


def _between_forms(products: Products) -> tuple[Indices, Matrix]:
    """Return the forms that these products hold, and the Hessian of their sum in those forms."""
    _, left, right, weight = products
    forms, ends = np.unique(np.r_[left, right], return_inverse=True)
    return forms, assemble(ends, np.roll(ends, len(left)), np.r_[weight, weight], (len(forms),) * 2)


def bordered(functions: Functions, row: int) -> Matrix | None:
    """Return the Hessian of a row's polynomial as a quadratic form in ``(x, 1)``, or None if too
    large.

    It is semidefinite exactly if the polynomial is never negative.
    """
    polynomial = functions.polynomial(row)
    origin = polynomial.at(np.zeros(functions.size))
    slopes = dense(origin.jacobian[[row]])
    columns = np.flatnonzero(polynomial.forms_per_variable + (slopes[0] != 0))
    if (hessian := quadratic_part(functions, row, columns)) is None:
        return None
    border = np.c_[slopes[:, columns], 2 * origin.values[row]]
    return compact(stack(stack(hessian, border[:, :-1]).T, border))


def quadratic_part(functions: Functions, row: int, columns: Indices | None = None) -> Matrix | None:
    """Return the Hessian of one row's products, or None if it needs far more memory than they do.

    It is over ``columns``, which default to the variables that occur in those products.
    """
    functions = functions.polynomial(row)
    columns = np.flatnonzero(functions.forms_per_variable) if columns is None else columns
    if functions.hessian_entries(len(columns)) > DENSE_CELLS + 2 * functions.forms.size:
        return None
    hessian = functions.at(np.zeros(functions.size)).hessian(np.eye(1, functions.count, row)[0])
    return compact(hessian.block(columns, columns))


def rounding_shift(hessian: Matrix | None) -> float:
    """Return the multiple of its own diagonal that must be added to make a matrix definite.

    The result is infinite if that is more than rounded data can explain, or if the matrix is None.
    """
    if hessian is None or row_counts(hessian)[~(hessian.diagonal() > 0)].any():
        return np.inf
    most = min(_ERROR * np.sqrt(hessian.shape[0]), _MOST_SHIFT)
    return least_shift(unit_diagonal(hessian)[0], ROUNDING, most, _BISECTIONS)


def convexified(
    problem: Problem, rows: Iterable[int], lower: Vector, upper: Vector
) -> Problem | None:
    """Return a convex relaxation within these bounds, by shifting the Hessians of these functions.

    The result is None if small shifts do not make the whole problem convex.
    """
    functions, height = problem.functions, len(problem.functions.constants)
    for row in rows:
        columns = np.flatnonzero(functions.polynomial(row).forms_per_variable)
        sign = 1.0 if row == 0 or problem.row_upper[row - 1] < np.inf else -1.0
        low, high, places = lower[columns], upper[columns], np.arange(len(columns))
        if not len(columns) or (high - low).max() > HUGE:
            return None
        hessian = quadratic_part(functions, row, columns)
        if hessian is None or (shift := rounding_shift(sign * hessian)) == np.inf:
            return None
        weights, first = shift / 2 * hessian.diagonal(), len(functions.offsets) + places
        picks = ones_at(places, columns, len(places), problem.size)
        in_row = np.full(len(columns), row)
        slopes = assemble(in_row, columns, -weights * (low + high), (height, problem.size))
        functions = replace(
            functions.with_forms(picks, 0 * low),
            linear=compact(add(functions.linear, slopes)),
            constants=functions.constants + (np.arange(height) == row) * (weights @ (low * high)),
            products=functions.products.joined(Products(in_row, first, first, weights)),
        )
    relaxed = replace(problem, functions=functions)
    return relaxed if is_convex(relaxed) else None


class NonconvexTerm(NamedTuple):
    """A sentence for the user. ``{column}`` in it stands for the name of variable ``column``."""

    text: str
    column: int = 0


def find_nonconvex_term(problem: Problem, row: int, sense: float) -> NonconvexTerm | None:
    """Return a sentence on why this function is not proven convex, or None if no cause is found.

    ``sense`` is -1 if the user maximises, so that the objective is the negative of theirs.
    """
    convexity = Convexity(problem)
    sides = convexity.problem.row_lower, convexity.problem.row_upper
    if row and np.isfinite([side[row - 1] for side in sides]).all():
        return NonconvexTerm("It is nonlinear, and is an equality or has two sides.")
    sign = 1.0 if row == 0 or sides[1][row - 1] < np.inf else -1.0
    functions = problem.functions
    if not _suits(polynomial_shape(functions, row), sign):
        return _describe_eigenvalue(functions, row, sign, sense if row == 0 else 1.0)
    for whole in (summand for summand in summands_of(functions) if summand.row == row):
        for term in flattened(functions, whole)[0]:
            if not _suits(convexity.of_step(term.stage, term.step), sign * term.weight):
                return _describe_term(functions, convexity, term)
    return None


def _suits(shape: Shape, sign: float) -> bool:
    """Return whether the shape is convex for a positive sign, or concave for a negative one."""
    return shape.convex if sign > 0 else shape.concave


def _describe_term(
    functions: Functions, convexity: Convexity, term: Summand
) -> NonconvexTerm | None:
    """Name the operator of a nonpolynomial term with a wrong or unknown curvature, and a variable
    in it.
    """
    name, operands, _ = step = term.operation(functions)
    source = term._replace(step=operands[0]).source(functions) if name == "sqrt" else None
    if (inner := functions.inner_row(source)) is not None:
        shape = polynomial_shape(functions, inner)
        if not (shape.convex or shape.concave):
            return _describe_eigenvalue(functions, inner, 1.0, 1.0)
    pending = [term]
    while pending and (source := pending[-1].source(functions)) is None:
        last = pending.pop()
        # An affine operand is not the cause, so it is looked at last.
        shapes = {k: convexity.of_step(last.stage, k) for k in last.operation(functions).operands}
        steps = sorted(shapes, key=lambda k: not (shapes[k].convex and shapes[k].concave))
        pending += [last._replace(step=step) for step in steps]
    if source is None or not len(held := functions.basis_pattern[[source]].nonzero()[1]):
        return None
    if (inner := functions.inner_row(source)) is not None:
        held = held[np.argsort(dense(functions.linear[[inner]])[0, held] != 0, kind="stable")]
    shape = convexity.of_step(term.stage, term.step)
    fault = "has no known curvature. If it curves the right way over some range, bound it to that"
    if shape.convex or shape.concave:
        fault = "curves the wrong way. Only a global solver can bound such a model"
    text = f"It holds {step.atom.description} in {{column}}, which {fault}."
    return NonconvexTerm(text, int(held[0]))


def _describe_eigenvalue(
    functions: Functions, row: int, sign: float, sense: float
) -> NonconvexTerm:
    """State the wrong-signed eigenvalue of a row's Hessian, and a remedy if it is small."""
    columns = np.flatnonzero(functions.polynomial(row).forms_per_variable)
    if (hessian := quadratic_part(functions, row, columns)) is None or not len(columns):
        return NonconvexTerm("The Hessian of its quadratic part is too large to be tested.")
    largest = row_maxima(hessian).max()
    ends = EPSILON * largest, 2 * len(columns) * largest
    size = least_shift(sign * hessian, *ends, _MESSAGE_BISECTIONS)
    side = "negative" if sign * sense > 0 else "positive"
    text = (
        f"The Hessian of its quadratic part has the {side} "
        f"eigenvalue {-sign * sense * size:.2g}, beside entries of up to {largest:.2g}."
    )
    if rounding_shift(sign * hessian) < np.inf:
        is_inner = row >= functions.count
        remedy = "add that to its diagonal" if is_inner else "give its variables bounds"
        text += f" If that is only the rounding of the data, {remedy}."
    return NonconvexTerm(text)
