"""Recognises a generalised eigenproblem, and solves it exactly on a support.

With a definite ``B``, and the least eigenvalue ``t`` of ``A v = t B v`` on the support ::

    min  c + x'Ax    s.t.    low <= x'Bx <= high        is    c + min(t * low, t * high)
    min  c + x'Ax / x'Bx                                is    the same, with low = high = 1

The problem may have other constraints. That value is then a lower bound, and is the optimum if the
eigenvector meets them.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from pyomo_cc.functions.functions import Functions, Summand, flattened, summands_of
from pyomo_cc.numerics import work as cost
from pyomo_cc.numerics.matrices import Indices, Mask, Vector, assemble, dense, row_counts
from pyomo_cc.numerics.tolerances import ACCURACY, EPSILON, ERROR, ROUNDING
from pyomo_cc.presolve.monotone import quadratic_under
from pyomo_cc.presolve.reduction import net_sides, spread
from pyomo_cc.problem.convexity import polynomial_shape
from pyomo_cc.problem.problem import Problem
from pyomo_cc.subsolvers.base import Result, Status

# So many constraints are tried for the role of the ellipsoid, as each takes a factorisation.
_ROWS = 8


class QuadraticForm(NamedTuple):
    """A symmetric matrix. Rounding has changed ``x'Ax`` by at most ``errors @ x**2``."""

    matrix: Vector
    errors: Vector

    @classmethod
    def of(cls, functions: Functions, row: int, factor: float) -> QuadraticForm:
        """Return the sum of a row's products, times the factor."""
        _, left, right, weight = functions.products.of_row(row)
        forms, weight = functions.forms, factor / 2 * weight
        half, terms = (
            dense(part.T @ (assemble(left, right, weights, (forms.shape[0],) * 2) @ part))
            for part, weights in ((forms, weight), (abs(forms), np.abs(weight)))
        )
        # Any positive sizes give valid errors, and these make them independent of the units.
        sizes = np.sqrt(np.where(terms.diagonal() > 0, terms.diagonal(), terms.max() or 1.0))
        return cls(half + half.T, ROUNDING * sizes * ((terms + terms.T) @ (1 / sizes)))


@dataclass(frozen=True, eq=False)
class Eigenproblem:
    """The data of the formulas above, with matrices over all the problem's variables."""

    problem: Problem
    a: QuadraticForm
    b: QuadraticForm
    constant: float
    low: float = 1.0
    high: float = 1.0
    row: int | None = None
    """The constraint on ``x'Bx``, or None for a ratio."""

    @classmethod
    def of(cls, problem: Problem) -> Eigenproblem | None:
        """Return the problem as an eigenproblem, or None if it has another form or is too large."""
        functions = problem.functions
        if problem.is_quadratic_program or functions.is_affine[0] or not problem.limits:
            return None
        if problem.size**2 > cost.DENSE_CELLS or not len(functions.products.row):
            return None
        row, left, right, _ = functions.products
        is_pure = row_counts(functions.linear) == 0
        is_pure[row[(functions.offsets[left] != 0) | (functions.offsets[right] != 0)]] = False
        if not is_pure[0]:
            return None
        return (_on_ellipsoid if functions.is_quadratic[0] else _as_ratio)(problem, is_pure)

    @property
    def is_used(self) -> Mask:
        """For each variable, whether it occurs in the two forms."""
        return self.b.errors > 0

    def shifted(self, level: float, columns: Indices) -> Vector:
        """Return ``A - level * B`` on these columns, with a diagonal that is lowered for rounding.

        That covers the errors of the forms, and the backward error of a Cholesky factorisation.
        """
        matrix = (self.a.matrix[columns] - level * self.b.matrix[columns])[:, columns]
        errors = self.a.errors[columns] + abs(level) * self.b.errors[columns]
        errors += (len(columns) + 4) ** 2 * EPSILON * np.abs(matrix.diagonal())
        matrix.flat[:: len(columns) + 1] -= errors
        return matrix

    def value(self, level: float) -> float:
        """Return the least objective where the least eigenvalue is ``level``, rounded down."""
        side = self.high if level < 0 else self.low
        term = level * side if side else 0.0
        return self.constant + term * (1 - ERROR * np.sign(term)) - ERROR * abs(self.constant)

    def level(self, value: float) -> float:
        """Return an eigenvalue, maybe infinite, that keeps the objective at ``value`` or above."""
        term = value - self.constant + ERROR * (abs(value) + abs(self.constant))
        return term / side if (side := self.high if term <= 0 else self.low) else np.inf

    def least(self, columns: Indices, work: cost.Work) -> tuple[float, Vector]:
        """Return the least eigenvalue on these columns, and its vector, which has ``x'Bx = 1``."""
        columns = columns[self.is_used[columns]]
        work.add(cost.eigenvalue(len(columns) + 1, 2 * len(columns) ** 2))
        if not len(columns):
            return np.inf, np.zeros(self.problem.size)
        a, b = (form.matrix[columns[:, None], columns] for form in (self.a, self.b))
        values, vectors = scipy.linalg.eigh(a, b, subset_by_index=(0, 0), check_finite=False)
        if not len(values):  # LAPACK can lose a subset of a cluster of eigenvalues
            values, vectors = scipy.linalg.eigh(a, b, check_finite=False)
        return float(values[0]), spread(vectors[:, 0], columns, self.problem.size)

    def solve(
        self, columns: Indices, lower: Vector, upper: Vector, cutoff: float, work: cost.Work
    ) -> Result | None:
        """Minimise over these columns and within these bounds, with all other variables zero.

        Return None unless the eigenvector is feasible, or shows that ``cutoff`` cannot be beaten.
        """
        problem, (level, vector) = self.problem, self.least(columns, work)
        vector, multipliers = vector[columns], np.zeros(problem.row_count)
        if not np.isfinite(value := self.value(level)):
            return None
        if value > cutoff:
            return Result(Status.CUT_OFF, vector, value, multipliers)
        side = self.high if level < 0 else self.low
        vector *= np.sqrt(side) * np.sign(vector[np.abs(vector).argmax()])
        for x in (vector, -vector):
            if self.row is None:  # a ratio has the same value along the whole ray
                x = x * min(1 / np.abs(x).max(), *(upper / x)[x > 0], *(lower / x)[x < 0])
            inside = np.clip(x, lower, upper)
            if np.abs(inside - x).max() > ROUNDING * np.abs(x).max():
                continue
            point = problem.functions.at(spread(inside, columns, problem.size))
            work.add(cost.values(problem.functions.forms.size, []) + cost.EVALUATION)
            violations = problem.violations(point.values)
            if (row := self.row) is not None and side:
                # The multiplier is minus the ratio of the two slopes along x.
                rise = point.values[row + 1] - problem.functions.constants[row + 1]
                rise *= 1 + problem.functions.is_quadratic[row + 1]
                violations[row], multipliers[row] = 0.0, -2 * level * side / rise
            if not violations.any() and np.isfinite(point.values[0]):
                return Result(Status.SOLVED, inside, float(point.values[0]), multipliers)
        return None


class FitAsRatio(Eigenproblem):
    """A convex quadratic ``c + 2 g'x + x'Bx``, whose minimum is that of ``c - (g'x)**2 / x'Bx``.

    Here ``B`` may be singular, and the problem's solution is only parallel to the eigenvector.
    """

    @classmethod
    def of(cls, problem: Problem) -> Eigenproblem | None:
        """Return the ratio of a convex quadratic objective, unless a variable occurs only linearly.

        Also return None if two columns are parallel, as no support with both could be closed.
        """
        origin = problem.functions.at(np.zeros(problem.size))
        b = QuadraticForm.of(problem.functions, 0, 1.0)
        slopes, diagonal = dense(origin.jacobian[:1])[0] / 2, b.matrix.diagonal()
        if (b.matrix**2 >= (1 - ACCURACY) * np.outer(diagonal, diagonal)).sum() > problem.size:
            return None
        terms = origin.slope_sizes(np.eye(1, problem.functions.count)[0]) / 2
        a = QuadraticForm(-np.outer(slopes, slopes), ROUNDING * problem.size * terms**2)
        return cls(problem, a, b, origin.values[0] - ROUNDING * origin.term_sizes[0])

    def least(self, columns: Indices, work: cost.Work) -> tuple[float, Vector]:
        """Return the least ratio on these columns, and its vector, by least squares."""
        a, b = (form.matrix[columns[:, None], columns] for form in (self.a, self.b))
        work.add(cost.singular_values(len(a), len(a)) + cost.EVALUATION)
        if not a.any():
            return 0.0, np.zeros(self.problem.size)
        x = np.linalg.lstsq(b, a[a.diagonal().argmin()], rcond=None)[0]
        x /= np.sqrt(abs(x @ b @ x)) or 1.0
        return float(x @ a @ x), spread(x, columns, self.problem.size)


def _on_ellipsoid(problem: Problem, is_pure: Mask) -> Eigenproblem | None:
    """Find a constraint on a definite form, or on its root, in all the objective's variables."""
    functions = problem.functions
    needed = functions.polynomial(0).forms_per_variable > 0
    for row in np.flatnonzero(is_pure[1 : functions.count] & ~functions.is_affine[1:])[:_ROWS]:
        sides = np.concatenate(net_sides(problem, np.array([row]), functions.constants[[row + 1]]))
        source, factor, degree = row + 1, 1.0, 1
        if not functions.is_quadratic[source]:
            term, shift = _only_term(functions, source)
            name, operands, data = term.operation(functions) if term else ("", (), ())
            if not term or shift or (name, data) not in (("sqrt", ()), ("power", (0.5,))):
                continue
            source, factor = _form_under(functions, term._replace(step=operands[0]), is_pure)
            sides, degree = np.sort(sides / term.weight), 2
        if not factor or not functions.polynomial(source).forms_per_variable[needed].all():
            continue
        if degree == 1 and polynomial_shape(functions, source).concave:
            factor, sides = -1.0, -sides[::-1]
        low, high = np.maximum(sides, 0.0) ** degree
        if high > 0 and (low or not polynomial_shape(functions, 0).convex):
            a, b = QuadraticForm.of(functions, 0, 1.0), QuadraticForm.of(functions, source, factor)
            if _is_definite(b, a):
                return Eigenproblem(problem, a, b, functions.constants[0], low, high, int(row))
    return None


def _as_ratio(problem: Problem, is_pure: Mask) -> Eigenproblem | None:
    """Match the objective to a quadratic form over a definite one."""
    functions = problem.functions
    term, shift = _only_term(functions, 0)
    if term is None or (step := term.operation(functions)).operation != "div":
        return None
    (above, factor), (below, divisor) = (
        _form_under(functions, term._replace(step=operand), is_pure) for operand in step.operands
    )
    if not (factor and divisor):
        return None
    a = QuadraticForm.of(functions, above, term.weight * factor / divisor)
    b = QuadraticForm.of(functions, below, 1.0)
    return (
        Eigenproblem(problem, a, b, functions.constants[0] + shift) if _is_definite(b, a) else None
    )


def _only_term(functions: Functions, row: int) -> tuple[Summand | None, float]:
    """Return a row's nonlinear term if it has just one, and the constant in the tape beside it."""
    summands = [summand for summand in summands_of(functions) if summand.row == row]
    if len(summands) != 1 or row in functions.products.row:
        return None, 0.0
    terms, shift = flattened(functions, summands[0])
    return terms[0] if len(terms) == 1 else None, shift


def _form_under(functions: Functions, term: Summand, is_pure: Mask) -> tuple[int, float]:
    """Return the inner row of whose products the step is a multiple, and that factor, or zeros."""
    row = quadratic_under(functions, term)
    if row is None or not is_pure[row] or functions.constants[row]:
        return 0, 0.0
    return row, flattened(functions, term._replace(weight=1.0))[0][0].weight


def _is_definite(b: QuadraticForm, a: QuadraticForm) -> bool:
    """Return whether ``b`` is definite beyond its rounding, on the variables of both forms."""
    used = np.flatnonzero(a.errors + b.errors)
    errors = b.errors + (len(used) + 4) ** 2 * EPSILON * np.abs(b.matrix.diagonal())
    return definite_rows((b.matrix - np.diag(errors))[used[:, None], used]) == len(used)


def definite_rows(matrix: Vector) -> int:
    """Return the size of the largest leading block whose Cholesky factorisation succeeds."""
    failed = scipy.linalg.lapack.dpotrf(matrix, lower=True)[1] if len(matrix) else 0
    return failed - 1 if failed else len(matrix)
