"""Computes sparse Jacobians and Hessians as the values at positions that never change.

Every scalar product that the chain rule needs is listed once, so an evaluation builds no matrix.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_cc.functions.evaluation import Evaluation
from pyomo_cc.functions.layers import Layers
from pyomo_cc.numerics.matrices import Indices, Vector, by_rows, row_counts, totals, triplets

# With more scalar products than this for each nonzero, multiplying matrices is faster.
_MOST_PRODUCTS_PER_NONZERO = 30


class _Links(NamedTuple):
    """Slope ``slope[k]`` times basis nonzero ``source[k]`` adds to nonzero ``target[k]``."""

    slope: Indices
    source: Indices
    target: Indices


class SparseDerivatives:
    """Evaluates derivatives at ``jacobian_positions`` and, in the upper triangle,
    ``hessian_positions``.
    """

    def __init__(self, functions: Layers) -> None:
        size = functions.size
        rows, columns, _ = triplets(by_rows(functions.row_pattern))
        self._cells = rows * size + columns
        self._own = int(np.searchsorted(rows, functions.count))
        self.jacobian_positions = rows[: self._own], columns[: self._own]
        row, column, slopes = triplets(by_rows(functions.linear))
        self._linear = totals(np.searchsorted(self._cells, row * size + column), slopes, len(rows))

        # The basis is the forms followed by the inner rows, which are the tail of the Jacobian.
        forms = by_rows(functions.forms)
        self._forms, inner = forms.data, functions.inner_count
        self._columns = np.r_[forms.indices, columns[self._own :]]
        of_inner = np.bincount(rows[self._own :] - functions.count, minlength=inner)
        self._lengths = np.r_[np.diff(forms.indptr), of_inner]
        self._links = [self._linked(*ends, size) for ends in functions.slope_positions]

        first, second = functions.curvature_pairs
        pair, left = self._nonzeros_of(first)
        again, right = self._nonzeros_of(second[pair])
        upper = self._columns[left[again]] <= self._columns[right]
        self._pair, self._left, self._right = pair[again][upper], left[again][upper], right[upper]
        cells = self._columns[self._left] * size + self._columns[self._right]
        cells, self._hessian_slots = np.unique(cells, return_inverse=True)
        self.hessian_positions = np.divmod(cells, max(size, 1))

    @staticmethod
    def suits(functions: Layers) -> bool:
        """Return whether the functions are sparse enough for this to beat matrix products."""
        lengths = row_counts(functions.basis_pattern).astype(float)
        first, second = functions.curvature_pairs
        nonzeros = functions.size + row_counts(functions.jacobian_pattern).sum()
        return lengths[first] @ lengths[second] <= _MOST_PRODUCTS_PER_NONZERO * nonzeros

    def _nonzeros_of(self, basis_rows: Indices) -> tuple[Indices, Indices]:
        """List the nonzeros of these basis rows: each one's index in ``basis_rows``, and in the
        basis.
        """
        lengths, ends = self._lengths[basis_rows], np.cumsum(self._lengths)[basis_rows]
        owner = np.repeat(np.arange(len(basis_rows)), lengths)
        return owner, np.arange(len(owner)) + (ends - np.cumsum(lengths))[owner]

    def _linked(self, rows: Indices, inputs: Indices, size: int) -> _Links:
        """List the products that one layer adds to the Jacobian."""
        slope, source = self._nonzeros_of(inputs)
        cells = rows[slope] * size + self._columns[source]
        present = np.isin(cells, self._cells)  # all but those of outputs without weight
        return _Links(slope[present], source[present], np.searchsorted(self._cells, cells[present]))

    def _all_slopes(self, point: Evaluation) -> Vector:
        """Return the nonzeros of the Jacobian, followed by those of the inner rows' Jacobian."""
        if point.sparse_slopes is None:
            values = self._linear.copy()
            for links, slopes in zip(self._links, point.slopes, strict=True):
                terms = slopes[links.slope] * self._basis(values)[links.source]
                values += totals(links.target, terms, len(values))
            point.sparse_slopes = values
        return point.sparse_slopes

    def jacobian(self, point: Evaluation) -> Vector:
        """Return the entries of the Jacobian at ``jacobian_positions``."""
        return self._all_slopes(point)[: self._own]

    def hessian(self, point: Evaluation, weights: Vector) -> Vector:
        """Return the entries of the Hessian of ``weights @ functions`` at ``hessian_positions``."""
        basis = self._basis(self._all_slopes(point))
        terms = point.curvatures(weights)[self._pair] * basis[self._left] * basis[self._right]
        return totals(self._hessian_slots, terms, len(self.hessian_positions[0]))

    def _basis(self, all_slopes: Vector) -> Vector:
        return np.concatenate([self._forms, all_slopes[self._own :]])
