"""Splits squares of single variables off the quadratic parts, so that the rest stays convex."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from pyomo_cc.algorithms.proof.expansion import DENSE_CELLS, Expander
from pyomo_cc.numerics import work as cost
from pyomo_cc.numerics.matrices import Indices, Mask, Vector, dense, row_counts, totals, triplets
from pyomo_cc.numerics.tolerances import ROUNDING
from pyomo_cc.numerics.work import Work
from pyomo_cc.problem.convexity import polynomial_shape
from pyomo_cc.problem.functions import Functions
from pyomo_cc.problem.problem import Problem

# With a unit diagonal, a least eigenvalue below this may owe too much to rounding to be split off.
_DEFINITE = 1e-8
# What is left of the least eigenvalue covers its rounding, and keeps the nodes strictly convex.
_TAKEN = 0.99


@dataclass(frozen=True, eq=False)
class Coupling:
    """The products of one function that are more than squares of single variables."""

    functions: Functions
    """Of these products alone, in row zero and with the sign that makes them convex."""
    columns: Indices
    hessian: Vector | None
    """Over the columns, if it is safely definite. It includes the single squares."""

    @cached_property
    def factor(self) -> Vector:
        """A matrix ``B`` over all variables, such that the Hessian is at least ``B'B``."""
        functions, columns = self.functions, self.columns
        _, left, right, weight = functions.products
        if (left == right).all() and (weight >= 0).all():
            if len(left) * functions.size > DENSE_CELLS:
                return np.zeros((0, functions.size))
            factor = np.sqrt(2 * weight)[:, None] * dense(functions.forms[left])
            return np.asarray(np.linalg.qr(factor, mode="r"))
        if len(columns) * functions.size > DENSE_CELLS:
            return np.zeros((0, functions.size))
        unit, roots = unit_diagonal(_hessian(functions, columns))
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

    def curvature(self, weights: Vector) -> Vector:
        """The diagonal for a sum of the functions, with weights of the signs that are convex."""
        return weights[self.rows] @ self.diagonals

    def factor(self, weights: Vector) -> Vector:
        """``B``, such that the Hessian of that sum is at least ``B'B`` after the split."""
        parts = [
            np.sqrt(abs(weights[row])) * coupling.factor
            for row, coupling in zip(self.rows, self.couplings, strict=True)
            if coupling and coupling.hessian is None and weights[row]
        ]
        return np.vstack([np.zeros((0, self.diagonals.shape[1])), *parts])

    @cached_property
    def adjustable(self) -> Mask:
        """Per variable: its square competes with others for a definite Hessian."""
        mask = np.zeros(self.diagonals.shape[1], dtype=bool)
        for coupling in self.couplings:
            if coupling and coupling.hessian is not None:
                mask[coupling.columns] = True
        return mask


def split_off_squares(problem: Problem, expander: Expander, work: Work) -> Split:
    """The problem must be convex."""
    functions = problem.functions
    rows = np.unique(functions.products.row[functions.products.row < functions.count])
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
            coupling = _split_coupled(whole, explicit, diagonal, known, sign, work)
        diagonals[at_row] = sign * np.maximum(diagonal, 0.0)
        couplings.append(coupling)
    return Split(rows, diagonals, signs, tuple(couplings))


def _split_coupled(
    whole: Functions,
    explicit: Mask,
    diagonal: Vector,
    known: Vector | None,
    sign: float,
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
    if (len(forms) < len(columns) and is_squares) or not 0 < len(columns) ** 2 <= DENSE_CELLS:
        return Coupling(rest, columns, None)
    hessian = _hessian(whole, columns) if known is None else sign * known[np.ix_(columns, columns)]
    unit, roots = unit_diagonal(hessian)
    unit[np.diag_indices_from(unit)] -= 2 * diagonal[columns] / roots**2
    least = scipy.linalg.eigvalsh(unit, subset_by_index=[0, 0], check_finite=False)[0]
    work.add(cost.eigenvalue(len(columns)))
    if not least > _DEFINITE:
        return Coupling(rest, columns, None)
    diagonal[columns] += _TAKEN * least * roots**2 / 2
    return Coupling(rest, columns, hessian)


def _within(functions: Functions, columns: Indices) -> Functions:
    """Without the squares of variables outside the columns, which are split off in full."""
    holds = row_counts(functions.forms[:, columns]) > 0
    _, left, right, _ = functions.products
    return replace(functions, products=functions.products.select(holds[left] | holds[right]))


def _hessian(functions: Functions, columns: Indices) -> Vector:
    weights = np.eye(1, functions.count)[0]
    return dense(functions.at(np.zeros(functions.size)).hessian(weights).block(columns, columns))


def unit_diagonal(hessian: Vector) -> tuple[Vector, Vector]:
    roots = np.sqrt(np.where(hessian.diagonal() > 0, hessian.diagonal(), 1.0))
    return hessian / np.outer(roots, roots), roots
