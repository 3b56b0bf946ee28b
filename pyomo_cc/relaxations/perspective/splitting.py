"""Splits squares of single variables off the convex functions, so that the rest stays convex.

These squares get a perspective, so the larger they are, the stronger is the bound.

From a Hessian ``H``, the root takes the squares as they are written, and the largest ``s`` with ::

    H - 2 diag(written) - s diag(H)    semidefinite

It also tries this with nothing written, since the rest of a triangular factor is singular.

A subtree has fewer variables, which allow a larger diagonal. That does the most good on entries
that are fractional, or soon may be. With the rates ``w`` at which a node's bound rises with each
square, `Fitter` solves ::

    max w @ d    s.t.    H[alive, alive] - 2 diag(d) is definite
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dposv, dpotrf, dpotri

from pyomo_cc.functions.functions import Functions
from pyomo_cc.numerics import work as cost
from pyomo_cc.numerics.linear_algebra import least_eigenvalue, shifted, unit_diagonal
from pyomo_cc.numerics.matrices import (
    Indices,
    Mask,
    Matrix,
    Vector,
    compact,
    dense,
    is_dense,
    quotient,
    row_counts,
    scaled,
    stack,
    totals,
    triplets,
)
from pyomo_cc.numerics.tolerances import RESOLUTION, ROUNDING
from pyomo_cc.numerics.work import DENSE_CELLS, WORK_PER_SECOND, Work
from pyomo_cc.problem.convexity import polynomial_shape, quadratic_part
from pyomo_cc.problem.indicators import Indicators
from pyomo_cc.problem.problem import Problem
from pyomo_cc.problem.propagator import OPEN, Domain
from pyomo_cc.relaxations.node_by_node import Certificate, NodeTarget
from pyomo_cc.relaxations.perspective.expansion import Expander
from pyomo_cc.relaxations.perspective.separable import Separable

# With a unit diagonal, a least eigenvalue below this may owe too much to rounding to be split off.
_DEFINITE = 1e-8
# This share of the least eigenvalue is split off. The rest covers its rounding, and keeps the nodes
# strictly convex.
_TAKEN = 0.99
# An uncounted variable gets this share of a counted one's square, which spares it a dual repair.
_SOME = 0.01
# The whole Hessian gets a trial if its diagonal may be this many times the one from the squares.
_RIVAL = 2.0
# An entry at zero that is about to enter counts for this share of one that is wholly fractional.
_LATENT_WORTH = 0.1
# Fitting may take this share of the tree's work, and this much more.
_SHARE, _ADVANCE = 0.5, 0.15 * WORK_PER_SECOND
# A fit is due at once when only this share of the last one's variables is left.
_THINNED = 0.6
# The barrier's weight shrinks by this factor after each full Newton step.
_STEPS, _SHRINK = 11, 0.4
# A step this much longer must leave the matrix definite too, which keeps it off the boundary.
_CLEARANCE = 1.2
# This margin, times the size, covers the rounding in a Hessian of unit diagonal and in its factor.
_MARGIN = 100 * ROUNDING


@dataclass(frozen=True, eq=False)
class Coupling:
    """The quadratic terms of one function that are not squares of single variables."""

    functions: Functions
    """These terms alone, as function zero, and with the sign that makes them convex."""
    columns: Indices
    hessian: Matrix | None = None
    """The Hessian over the columns, single squares included. None if too large or surely singular.
    """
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
    """The terms split off: function ``rows[k]`` less ``diagonals[k] @ x**2`` stays convex or
    concave.
    """

    rows: Indices
    diagonals: Vector
    couplings: tuple[Coupling | None, ...]
    separable: Separable | None = None
    """Terms that were removed from the objective's function, and must be added to it."""

    def curvature(self, weights: Vector) -> Vector:
        """Return the diagonal of a weighted sum of the functions. That sum must be convex."""
        curvature = weights[self.rows] @ self.diagonals
        if self.separable and weights[0]:
            curvature[self.separable.columns] += np.finfo(float).tiny  # so that none counts as flat
        return curvature

    def factor(self, weights: Vector) -> Matrix:
        """Return a matrix ``B`` such that the weighted sum's Hessian is at least ``B'B`` after the
        split.
        """
        parts = [
            np.sqrt(abs(weights[row])) * coupling.factor
            for row, coupling in zip(self.rows, self.couplings, strict=True)
            if coupling and not coupling.is_definite and weights[row]
        ]
        return reduce(stack, parts, np.zeros((0, self.diagonals.shape[1])))

    @cached_property
    def adjustable(self) -> Mask:
        """Marks the variables whose squares share a dense definite Hessian, and can be fitted."""
        mask = np.zeros(self.diagonals.shape[1], dtype=bool)
        for coupling in self.couplings:
            if coupling and coupling.is_definite and is_dense(coupling.hessian):
                mask[coupling.columns] = True
        return mask


def split_off_squares(
    problem: Problem, expander: Expander, work: Work, separable: Separable | None = None
) -> Split:
    """Return the root's split of each function that has quadratic terms. The problem must be
    convex.
    """
    functions = problem.functions
    rows = np.unique(functions.products.row[functions.products.row < functions.count])
    rows = np.union1d(rows, [0]) if separable else rows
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
    return Split(rows, diagonals, tuple(couplings), separable)


def _split_coupled(
    whole: Functions,
    explicit: Mask,
    diagonal: Vector,
    known: Vector | None,
    sign: float,
    counted: Mask,
    work: Work,
) -> Coupling:
    """Return the coupled part of a function, and set ``diagonal`` to what can be split off it.

    On entry, ``diagonal`` holds the squares as they are written, and ``explicit`` marks those
    terms.
    """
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
    is_counted, shares = counted[columns], np.where(counted[columns], 1.0, _SOME)
    written = diagonal[columns] * is_counted
    rank = len(forms) + int(np.count_nonzero(diagonal[columns] - written))
    is_singular = rank < len(columns)
    # If the rest has a low rank, no diagonal of the whole exceeds most of the written squares.
    has_rival = written.any() and rank + min(rank, int(np.count_nonzero(written))) >= len(columns)
    if hessian is None and (has_rival or not (is_singular and is_squares)):
        hessian = quadratic_part(whole, 0, columns)
    if hessian is None or (is_singular and not has_rival) or not len(columns):
        return Coupling(rest, columns, hessian)
    unit, roots = unit_diagonal(hessian)

    def enlarged(given: Vector) -> Vector | None:
        """Return this diagonal of ``unit`` with what else can be split off, or None if nothing."""
        work.add(cost.eigenvalue(len(columns), unit.size))
        least = least_eigenvalue(scaled(shifted(unit, -given), *[shares**-0.5] * 2))
        return given + _TAKEN * least * shares if least > _DEFINITE / shares.min() else None

    written = 2 * written / roots**2
    best = None if is_singular else enlarged(written)
    if has_rival:
        typical = np.median((written if best is None else best)[is_counted])
        # By Weyl's inequality, the written squares add at most this to the least eigenvalue.
        added = np.sort(written)[min(rank, len(columns) - 1)]
        rival = enlarged(0 * written) if added > _RIVAL * typical else None
        best = rival if rival is not None and np.median(rival[is_counted]) > typical else best
    if best is not None:
        diagonal[columns] = best * roots**2 / 2
    return Coupling(rest, columns, hessian, best is not None)


def _within(functions: Functions, columns: Indices) -> Functions:
    """Drop the squares of the variables outside the columns, which are split off in full."""
    holds = row_counts(functions.forms[:, columns]) > 0
    _, left, right, _ = functions.products
    return replace(functions, products=functions.products.select(holds[left] | holds[right]))


class DiagonalFit(NamedTuple):
    """A split that is valid within one subtree, with the data that tell when to fit it again."""

    split: Split
    size: float = np.inf
    """How many variables it was fitted to."""
    age: int = 0
    """How many levels of the tree ago it was fitted."""


class _Worth(NamedTuple):
    """Multiples ``d`` of the present diagonal raise the bound at the rate ``now + latent / d^2``.

    The second term is for entries at zero, which come in as their square shrinks.
    """

    now: Vector
    latent: Vector


class Fitter:
    """Fits the diagonal to a subtree, within a share of the tree's work."""

    def __init__(self, indicators: Indicators, work: Work) -> None:
        self._indicators, self._work, self._spent = indicators, work, 0.0

    def is_due(
        self, fit: DiagonalFit, domain: Domain, certificate: Certificate, target: NodeTarget
    ) -> bool:
        """Return whether a new fit at this node is likely to be worth its work.

        It should cost no more than the levels of nodes since the last fit, or than those still to
        come.
        """
        owner, to_cutoff = self._indicators.owner, target.cutoff - certificate.bound
        alive = _alive(fit.split, domain) & (certificate.surplus[owner] > -to_cutoff)
        if certificate.bound == -np.inf or not (alive & (domain.states[owner] == OPEN)).any():
            return False
        size = int(np.count_nonzero(alive))
        work = cost.diagonal_fit(size)
        depth = math.log2(1 + work / cost.TYPICAL_NODE)
        is_stale = size <= _THINNED * fit.size or fit.age >= depth
        is_affordable = self._spent + work <= _SHARE * self._work.spent + _ADVANCE
        return is_stale and is_affordable and 2 * to_cutoff >= depth * target.typical_gain

    def fitted(
        self, fit: DiagonalFit, domain: Domain, x: Vector, weights: Vector, certificate: Certificate
    ) -> DiagonalFit:
        """Return a diagonal that raises the bound near ``x``. It holds only within this domain."""
        split, owner = fit.split, self._indicators.owner
        alive, diagonals = _alive(split, domain), split.diagonals.copy()
        sizes, full = np.abs(x), np.abs(certificate.targets) * (domain.states[owner] == OPEN)
        squares = split.curvature(weights) * full * full
        nearness = quotient(squares, squares + np.abs(certificate.surplus[owner]))
        now, latent = sizes * np.maximum(full - sizes, 0.0), _LATENT_WORTH * (full * nearness) ** 2
        for at, coupling in enumerate(split.couplings):
            if coupling and coupling.is_definite and (kept := alive[coupling.columns]).any():
                columns = coupling.columns[kept]
                present = np.abs(diagonals[at, columns])
                worth = _Worth(now[columns] * present, latent[columns] * present)
                unit, roots = unit_diagonal(dense(coupling.hessian)[kept][:, kept])
                diagonals[at, columns] *= _best_multiples(unit, 2 * present / roots**2, worth)
                self._spent += cost.diagonal_fit(len(columns))
                self._work.add(cost.diagonal_fit(len(columns)))
        return DiagonalFit(replace(split, diagonals=diagonals), int(np.count_nonzero(alive)))


def _alive(split: Split, domain: Domain) -> Mask:
    """Mark the variables whose squares can be fitted, and that are not fixed at zero."""
    return split.adjustable & ((domain.lower != 0) | (domain.upper != 0))


def _best_multiples(unit: Vector, present: Vector, worth: _Worth) -> Vector:
    """Return multiples ``d`` of high worth for which ``unit - diag(present * d)`` is definite.

    It is a barrier method. Every iterate has passed a Cholesky factorisation, so stopping early
    only weakens the bound.
    """
    size = len(present)

    def factor_at(d: Vector) -> Vector | None:
        matrix = unit.copy()
        matrix.reshape(-1)[:: size + 1] -= present * d + _MARGIN * size
        factor, failed = dpotrf(matrix.T, overwrite_a=True)
        return None if failed else factor

    d = 1 - np.minimum(1 / present - 1, 1.0) / 2
    factor = factor_at(d)
    barrier = (worth.now + worth.latent) @ (1 - d) / size
    if factor is None or not barrier > 0:
        return np.ones(size)
    for _ in range(_STEPS):
        inverse = dpotri(factor, overwrite_c=True)[0]  # its upper triangle
        slopes, bends = worth.now + worth.latent / d**2, 2 * worth.latent / d**3
        gradient = (slopes / barrier + 1 / d) / present - inverse.diagonal()
        hessian = inverse * inverse
        hessian[np.diag_indices(size)] += (bends / barrier + 1 / d**2) / present**2
        _, step, failed = dposv(hessian, gradient, overwrite_a=True)
        if failed:
            break
        step /= present
        length = min(1.0, 1 / 2 / max((-step / d).max(), ROUNDING))
        while length > RESOLUTION and factor_at(d + _CLEARANCE * length * step) is None:
            length /= 2
        if (factor := factor_at(d + length * step)) is None:
            break
        d = d + length * step
        barrier *= _SHRINK if length == 1 else np.sqrt(_SHRINK)
    return d
