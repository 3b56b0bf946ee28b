"""Terms ``c |x|^p`` of the objective in one counted variable, with a perspective of their own.

The certificate takes them as they are. A Newton step takes ``e x^2 + l |x|`` in their place, which
has the same value and slope at the variable's target, and so the same perspective there.

Splits squares of single variables off the quadratic parts, so that the rest stays convex.

Of a Hessian ``H`` that is the squares as they are written, and then the largest ``s`` for which ::

    H - 2 diag(written) - s diag(H)    is semidefinite
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_cc.functions.functions import Functions
from pyomo_cc.functions.summands import Summand, flattened, summands_of, with_summands
from pyomo_cc.numerics import work as cost
from pyomo_cc.numerics.linear_algebra import least_eigenvalue, shifted, unit_diagonal
from pyomo_cc.numerics.matrices import (
    Indices,
    Mask,
    Matrix,
    Vector,
    by_rows,
    compact,
    dense,
    is_dense,
    row_counts,
    scaled,
    stack,
    totals,
    triplets,
)
from pyomo_cc.numerics.tolerances import ACCURACY, RESOLUTION, ROUNDING
from pyomo_cc.numerics.work import DENSE_CELLS, Work
from pyomo_cc.problem.convexity import polynomial_shape, quadratic_part
from pyomo_cc.problem.problem import Problem
from pyomo_cc.relaxations.perspective.expansion import Expander

_MOST_STEPS = 100


class Powers(NamedTuple):
    columns: Indices
    coefficients: Vector
    exponents: Vector

    def at(self, values: Vector) -> Vector:
        return self.coefficients * np.abs(values) ** self.exponents

    def minimisers(self, slopes: Vector, squares: Vector) -> Vector:
        """Of ``slope v + square v^2 + c |v|^p``. In logarithms, Newton's method falls to it."""
        wanted, rate = np.log(np.abs(slopes)), self.exponents - 1
        first, second = np.log(2 * squares), np.log(self.coefficients * self.exponents)
        u = np.where(slopes != 0, np.minimum(wanted - first, (wanted - second) / rate), 0.0)
        for _ in range(_MOST_STEPS):
            both = np.logaddexp(first + u, second + rate * u)
            share = np.exp(first + u - both)
            u -= (steps := np.where(slopes != 0, both - wanted, 0.0) / (share + rate * (1 - share)))
            if not np.abs(steps).max() > ACCURACY:
                break
        return -np.sign(slopes) * np.exp(u)

    def parabolas(self, sizes: Vector, is_open: Mask) -> tuple[Vector, Vector, Vector]:
        """``k + l v + e v^2`` near these sizes. That of an open entry passes through zero."""
        sizes, p = np.maximum(sizes, RESOLUTION), self.exponents
        values = self.at(sizes)
        bends = values * (p - 1) * np.where(is_open, 1.0, p / 2)
        slopes = values * p - 2 * bends
        return values - slopes - bends, slopes / sizes, bends / sizes**2


def split_off_powers(problem: Problem) -> tuple[Problem, Powers | None]:
    """The problem must be convex, and stays so without them."""
    functions = problem.functions
    tapes = (stage.outer.tape for stage in functions.stages)
    if not any(step.operation in ("power", "abs_power") for tape in tapes for step in tape.steps):
        return problem, None
    summands, forms, constants = (
        summands_of(functions),
        by_rows(functions.forms),
        functions.constants.copy(),
    )
    kept, found = [summand for summand in summands if summand.row], dict[int, tuple[float, float]]()
    for whole in (summand for summand in summands if not summand.row):
        terms, constant = flattened(functions, whole)
        constants[0] += constant
        for term in terms:
            if (power := _power(problem, forms, term)) and power[0] not in found:
                found[power[0]] = power[1:]
            else:
                kept.append(term)
    if not found:
        return problem, None
    rest = with_summands(replace(functions, constants=constants), kept)
    return replace(problem, functions=rest), Powers(
        np.array(list(found)), *np.array(list(found.values())).T
    )


def _power(problem: Problem, forms: sp.csr_array, term: Summand) -> tuple[int, float, float] | None:
    """Its variable, coefficient and exponent."""
    functions = problem.functions
    name, operands, data = term.operation(functions)
    if name not in ("power", "abs_power") or data[0] <= 1 or term.weight <= 0:
        return None
    bases, shift = flattened(functions, term._replace(step=operands[0], weight=1.0))
    form = bases[0].source(functions) if len(bases) == 1 and not shift else None
    if form is None or form >= forms.shape[0] or functions.offsets[form]:
        return None
    first, end = forms.indptr[form : form + 2]
    if end - first != 1 or not problem.counted[column := int(forms.indices[first])]:
        return None
    slope = bases[0].weight * forms.data[first]
    # Any other power is that of an absolute value only where its base is never negative.
    is_even = name == "abs_power" or data[0] % 2 == 0
    if not is_even and min(slope * problem.lower[column], slope * problem.upper[column]) < 0:
        return None
    return column, term.weight * abs(slope) ** data[0], data[0]


# With a unit diagonal, a least eigenvalue below this may owe too much to rounding to be split off.
_DEFINITE = 1e-8
# What is left of the least eigenvalue covers its rounding, and keeps the nodes strictly convex.
_TAKEN = 0.99
# An uncounted variable gets this share of a counted one's square, which spares it a dual repair.
_SOME = 0.01


@dataclass(frozen=True, eq=False)
class Coupling:
    """The products of one function that are more than squares of single variables."""

    functions: Functions
    """Of these products alone, in row zero and with the sign that makes them convex."""
    columns: Indices
    hessian: Matrix | None = None
    """Over the columns, with the single squares, unless it is too large or surely singular."""
    is_definite: bool = False

    @cached_property
    def factor(self) -> Matrix:
        """A matrix ``B`` over all variables, such that the Hessian is at least ``B'B``."""
        functions, columns = self.functions, self.columns
        _, left, right, weight = functions.products
        if (left == right).all() and (weight >= 0).all():
            factor = compact(scaled(functions.forms[left], np.sqrt(2 * weight)))
            return np.linalg.qr(factor, mode="r") if is_dense(factor) else factor
        if not is_dense(self.hessian):
            return np.zeros((0, functions.size))
        unit, roots = unit_diagonal(dense(quadratic_part(functions, 0, columns)))
        eigenvalues, vectors = np.linalg.eigh(unit)
        eigenvalues -= ROUNDING * len(columns)
        kept = eigenvalues > 0
        factor = np.zeros((kept.sum(), functions.size))
        factor[:, columns] = (vectors[:, kept] * np.sqrt(eigenvalues[kept])).T * roots
        return factor


@dataclass(frozen=True, eq=False)
class Split:
    """Function ``rows[k]`` less ``diagonals[k] @ x**2`` is as convex, or concave, as before."""

    rows: Indices
    diagonals: Vector
    signs: Vector
    couplings: tuple[Coupling | None, ...]
    powers: Powers | None = None
    """The objective has these on top of what its function says."""

    def curvature(self, weights: Vector) -> Vector:
        """The diagonal for a sum of the functions, with weights of the signs that are convex."""
        curvature = weights[self.rows] @ self.diagonals
        if self.powers and weights[0]:
            curvature[self.powers.columns] += np.finfo(float).tiny  # so that none counts as flat
        return curvature

    def factor(self, weights: Vector) -> Matrix:
        """``B``, such that the Hessian of that sum is at least ``B'B`` after the split."""
        parts = [
            np.sqrt(abs(weights[row])) * coupling.factor
            for row, coupling in zip(self.rows, self.couplings, strict=True)
            if coupling and not coupling.is_definite and weights[row]
        ]
        return reduce(stack, parts, np.zeros((0, self.diagonals.shape[1])))

    @cached_property
    def adjustable(self) -> Mask:
        """Per variable: its square competes with others for a definite Hessian."""
        mask = np.zeros(self.diagonals.shape[1], dtype=bool)
        for coupling in self.couplings:
            if coupling and coupling.is_definite and is_dense(coupling.hessian):
                mask[coupling.columns] = True
        return mask


def split_off_squares(
    problem: Problem, expander: Expander, work: Work, powers: Powers | None = None
) -> Split:
    """The problem must be convex."""
    functions = problem.functions
    rows = np.unique(functions.products.row[functions.products.row < functions.count])
    rows = np.union1d(rows, [0]) if powers else rows
    rows = rows[: max(DENSE_CELLS // max(problem.size, 1), 1)]
    signs = np.where(np.r_[0.0, problem.row_upper][rows] < np.inf, 1.0, -1.0)
    diagonals, couplings = np.zeros((len(rows), problem.size)), []
    single = np.flatnonzero(row_counts(functions.forms) == 1) if len(rows) else rows
    at, columns, slopes = triplets(sp.csr_array(functions.forms[single]))
    column_of, slope_of = np.full(len(functions.offsets), -1), np.zeros(len(functions.offsets))
    stored = slopes != 0
    column_of[single[at[stored]]], slope_of[single[at[stored]]] = columns[stored], slopes[stored]
    for at_row, (row, sign) in enumerate(zip(rows.tolist(), signs, strict=True)):
        products = functions.products.select(functions.products.row == row)
        products = products._replace(row=0 * products.row, weight=sign * products.weight)
        _, left, right, weight = products
        explicit = (left == right) & (column_of[left] >= 0)
        amounts = (weight * slope_of[left] ** 2)[explicit]
        diagonal = totals(column_of[left[explicit]], amounts, problem.size)
        coupling = None
        if not explicit.all():
            whole = replace(functions, products=products, stages=())
            known = expander.stored_hessian(row)
            coupling = _split_coupled(whole, explicit, diagonal, known, sign, problem.counted, work)
        diagonals[at_row] = sign * np.maximum(diagonal, 0.0)
        couplings.append(coupling)
    return Split(rows, diagonals, signs, tuple(couplings), powers)


def _split_coupled(
    whole: Functions,
    explicit: Mask,
    diagonal: Vector,
    known: Vector | None,
    sign: float,
    counted: Mask,
    work: Work,
) -> Coupling:
    """Corrects ``diagonal``, which comes holding the squares as they are written."""
    rest = replace(whole, products=whole.products.select(~explicit))
    _, left, right, weight = rest.products
    forms = np.unique(np.r_[left, right])
    columns = np.flatnonzero(row_counts(whole.forms[forms].T))
    is_squares = (left == right).all() and (weight >= 0).all()
    is_convex = is_squares or ((left == right).any() and polynomial_shape(rest, 0).convex)
    if not is_convex or (diagonal[columns] < 0).any():
        diagonal[columns], rest = 0.0, _within(whole, columns)
    hessian = None if known is None else sign * known[np.ix_(columns, columns)]
    # The square of an uncounted variable gains nothing by being split off, so it stays to help.
    written, shares = diagonal[columns] * counted[columns], np.where(counted[columns], 1.0, _SOME)
    is_singular = len(forms) + np.count_nonzero(diagonal[columns] - written) < len(columns)
    if hessian is None and not (is_singular and is_squares):
        hessian = quadratic_part(whole, 0, columns)
    if hessian is None or is_singular or not len(columns):
        return Coupling(rest, columns, hessian)
    unit, roots = unit_diagonal(hessian)
    least = least_eigenvalue(scaled(shifted(unit, -2 * written / roots**2), *[shares**-0.5] * 2))
    work.add(cost.eigenvalue(len(columns), unit.size))
    if least > _DEFINITE / shares.min():
        diagonal[columns] = written + _TAKEN * least * shares * roots**2 / 2
    return Coupling(rest, columns, hessian, least > _DEFINITE / shares.min())


def _within(functions: Functions, columns: Indices) -> Functions:
    """Without the squares of variables outside the columns, which are split off in full."""
    holds = row_counts(functions.forms[:, columns]) > 0
    _, left, right, _ = functions.products
    return replace(functions, products=functions.products.select(holds[left] | holds[right]))
