"""The affine matrices that must be positive definite, and proofs that they cannot be.

The matrix is ``M(x) = M0 + sum x[j] A[j]``. It is singular on a whole domain if the terms that can
be nonzero there share a null vector, or if the ranks of as many as the limits allow fall short.
"""

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from pyomo_cc.functions.functions import Functions, Summand, flattened, summands_of
from pyomo_cc.functions.pencil import Pencil
from pyomo_cc.numerics.definite import inverse_factor
from pyomo_cc.numerics.matrices import Vector, dense, totals
from pyomo_cc.numerics.tolerances import ROUNDING
from pyomo_cc.numerics.work import DENSE_CELLS
from pyomo_cc.problem.indicators import Indicators
from pyomo_cc.problem.problem import Problem
from pyomo_cc.problem.propagator import OPEN, Domain

_KNOWN: WeakKeyDictionary[Problem, list["AffineMatrix"]] = WeakKeyDictionary()


class AffineMatrix:
    """The matrix of a term of the objective or of a row, as a pencil in the problem's variables."""

    def __init__(self, functions: Functions, term: Summand, pencil: Pencil, alone: bool) -> None:
        self.name, self.pencil = term.operation(functions).operation, pencil
        self.weight = term.weight * (alone and term.row == 0)
        """Its weight in the objective if all other terms of that are linear, and otherwise zero."""
        self.order = order = len(pencil.constant)
        terms = np.r_[pencil.slopes.reshape(-1, order, order), pencil.constant[None]]
        # Each term is judged in its own units, so that a small cell is not taken for rounding.
        roots = np.sqrt(np.abs(terms.diagonal(axis1=1, axis2=2)))
        roots[roots == 0] = 1.0
        values, vectors = np.linalg.eigh(terms / roots[:, None] / roots[..., None])
        values[np.abs(values) < ROUNDING * np.abs(values).max(axis=1, keepdims=True)] = 0.0
        self.ranks: Vector = np.count_nonzero(values, axis=1) * 1.0
        """The rank of each ``A[j]``, and last that of ``M0``."""
        self.is_increasing = bool((values[:-1] >= 0).all())
        """Whether every ``A[j]`` is positive semidefinite."""
        self._factors = roots[..., None] * vectors * np.sqrt(np.abs(values))[:, None]
        self.vectors: Vector = self._factors[:-1].sum(axis=2)
        """For each ``A[j]`` of rank one, a vector whose outer product it is, but for the sign."""

    @cached_property
    def _ranges(self) -> Vector:
        """For each term, a semidefinite matrix with the same range. All are of a similar size."""
        squares = self._factors @ self._factors.transpose(0, 2, 1)
        diagonals = squares.diagonal(axis1=1, axis2=2)
        sizes = (diagonals / np.where(diagonals.any(axis=0), diagonals.max(axis=0), 1.0)).max(
            axis=1
        )
        return squares.reshape(len(sizes), -1) / np.where(sizes > 0, sizes, 1.0)[:, None]

    def is_singular_on(self, domain: Domain, indicators: Indicators) -> bool:
        """Return whether the matrix is shown to be singular at every point of the domain."""
        if self.ranks[-1] == self.order:
            return False
        is_alive = np.r_[(domain.lower != 0) | (domain.upper != 0), True]
        ranks = self.ranks * is_alive
        owned = totals(indicators.owner, ranks[:-1], indicators.count)
        for limit in np.flatnonzero(domain.binding):
            is_open = (dense(indicators.counting[[limit]])[0] > 0) & (domain.states == OPEN)
            left_out = np.sort(owned[is_open])[::-1][int(domain.remaining[limit]) :]
            if ranks.sum() - left_out.sum() < self.order:
                return True
        return inverse_factor((is_alive @ self._ranges).reshape(self.order, -1)) is None


def affine_matrices(problem: Problem) -> list[AffineMatrix]:
    """Return the affine matrices of the terms of the objective and of the rows that have a side."""
    functions, found = problem.functions, list[AffineMatrix]()
    if not any(stage.outer.has_matrices for stage in functions.stages):
        return found
    if problem in _KNOWN:
        return _KNOWN[problem]
    matters = np.r_[True, np.isfinite([problem.row_lower, problem.row_upper]).any(axis=0)]
    wholes = (s for s in summands_of(functions) if s.row < functions.count and matters[s.row])
    terms = [term for whole in wholes for term in flattened(functions, whole)[0]]
    alone = sum(term.row == 0 for term in terms) == 1 and functions.products.row.all()
    for term in (term for term in terms if term.operation(functions).atom.takes_matrix):
        _, operands, (pencil,) = term.operation(functions)
        forms = np.array([term._replace(step=step).source(functions) for step in operands])
        is_small = problem.size * pencil.constant.size <= 4 * DENSE_CELLS
        if is_small and forms.max() < len(functions.offsets):
            slopes = dense(functions.forms[forms].T @ pencil.slopes)
            own = Pencil(pencil.at(functions.offsets[forms]), slopes)
            found.append(AffineMatrix(functions, term, own, bool(alone)))
    return _KNOWN.setdefault(problem, found)
