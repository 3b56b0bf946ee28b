"""Values and exact derivatives of Functions at one point."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from pyomo_cc.numerics.matrices import (
    Indices,
    Matrix,
    Vector,
    add,
    all_finite,
    assemble,
    dense,
    finite_part,
    is_dense,
    is_full,
    product,
    stack,
    totals,
)

if TYPE_CHECKING:
    from pyomo_cc.functions.functions import Functions


# Up to this many cells, a few rows of a Hessian are formed faster densely than sparsely.
_DENSE_BLOCK = 1_000_000
# Up to this many, picking out the pairs is faster than forming the matrix between them.
_FEW_PAIR_CELLS = 20_000


class Evaluation:
    """Values at once, derivatives on demand.

    A derivative that does not exist, such as that of ``sqrt(x)`` at zero, is NaN for the
    variables concerned and leaves the others right. A Hessian shows it on its diagonal.
    """

    def __init__(self, functions: Functions, x: Vector) -> None:
        self.functions = functions
        self.x = x
        self._z = z = functions.forms @ x + functions.offsets
        row, left, right, weight = functions.products
        rows = functions.linear @ x + functions.constants
        if len(row):
            rows += totals(row, weight * z[left] * z[right], len(rows))
        self._inputs = []
        for outer, inputs, row, weight in functions.stages:
            self._inputs.append(np.concatenate([z, rows[functions.count :]])[inputs])
            rows += totals(row, _scaled(weight, outer.values(self._inputs[-1])), len(rows))
        self.values: Vector = rows[: functions.count]
        self._jacobian: Matrix = None
        self.sparse_slopes: Vector | None = None

    @cached_property
    def term_sizes(self) -> Vector:
        """Per function, the size that its value would have if none of its terms cancelled."""
        functions, magnitudes = self.functions, np.abs(self.x)
        sizes = abs(functions.linear) @ magnitudes + np.abs(functions.constants)
        if not len(self._z) and not functions.stages:
            return sizes[: functions.count]
        z, of_forms = np.abs(self._z), abs(functions.forms) @ magnitudes + np.abs(functions.offsets)
        row, left, right, weight = functions.products
        products = np.maximum(z[left] * of_forms[right], z[right] * of_forms[left])
        sizes += totals(row, np.abs(weight) * products, len(sizes))
        for (outer, inputs, row, weight), at in zip(functions.stages, self._inputs, strict=True):
            of_inputs = np.concatenate([of_forms, sizes[functions.count :]])[inputs]
            sizes += totals(row, _scaled(np.abs(weight), outer.sizes(at, of_inputs)), len(sizes))
        return sizes[: functions.count]

    @cached_property
    def slopes(self) -> list[Vector]:
        """Of the rows in the basis, at ``functions.slope_positions``."""
        functions, z = self.functions, self._z
        _, left, right, weight = functions.products
        slopes = [np.concatenate([weight * z[right], weight * z[left]])]
        for (outer, _, _, weight), at in zip(functions.stages, self._inputs, strict=True):
            slopes.append(_scaled(weight[outer.jacobian_positions[0]], outer.jacobian(at)))
        return slopes

    def slope_sizes(self, weights: Vector) -> Vector:
        """Per variable, the size of the terms in the gradient of this sum of the functions."""
        functions, forms = self.functions, len(self._z)
        inner = len(functions.constants) - functions.count
        weights, pulls = np.r_[np.abs(weights), np.zeros(inner)], np.zeros(forms)
        for (rows, inputs), slopes in zip(
            reversed(functions.slope_positions), reversed(self.slopes), strict=True
        ):
            added = totals(inputs, weights[rows] * np.abs(finite_part(slopes)), forms + inner)
            pulls += added[:forms]
            weights[functions.count :] += added[forms:]
        return weights @ abs(functions.linear) + pulls @ abs(functions.forms)

    @property
    def jacobian(self) -> Matrix:
        """One row per function."""
        if self._jacobian is None:
            self._differentiate()
        return self._jacobian

    @property
    def is_regular(self) -> bool:
        """All values and first derivatives exist."""
        return all_finite(self.values) and all_finite(self.jacobian)

    def _differentiate(self) -> None:
        functions = self.functions
        (of_products, *of_stages), (by_products, *by_stages) = (
            functions.slope_positions,
            self.slopes,
        )
        rows = functions.linear
        if len(by_products):
            shape = (len(functions.constants), len(self._z))
            rows = add(rows, product(assemble(*of_products, by_products, shape), functions.forms))
        has_inner = len(functions.constants) > functions.count
        self._basis = functions.forms
        for positions, slopes in zip(of_stages, by_stages, strict=True):
            if has_inner:
                self._basis = stack(functions.forms, rows[functions.count :])
            rows = add(rows, self._chain(*positions, slopes))
        self._jacobian = rows[: functions.count] if has_inner else rows

    def _chain(self, rows: Indices, inputs: Indices, slopes: Vector) -> Matrix:
        shape = (len(self.functions.constants), self._basis.shape[0])
        finite = np.isfinite(slopes)
        if finite.all():
            return product(assemble(rows, inputs, slopes, shape), self._basis)
        usable = assemble(rows[finite], inputs[finite], slopes[finite], shape) @ self._basis
        lost = assemble(rows[~finite], inputs[~finite], np.ones((~finite).sum()), shape)
        lost_rows, lost_columns = (lost @ self.functions.basis_pattern).nonzero()
        undefined = np.full(len(lost_rows), np.nan)
        return add(usable, assemble(lost_rows, lost_columns, undefined, usable.shape))

    def curvatures(self, weights: Vector) -> Vector:
        """Of the weighted sum of the functions in the basis, at ``functions.curvature_pairs``."""
        functions, forms = self.functions, len(self._z)
        inner = len(functions.constants) - functions.count
        weights = np.concatenate([weights, np.zeros(inner)])
        curvatures: list[Vector] = []
        # Backwards, as an inner row gets its weight from the stages that read it.
        for position, stage in reversed(list(enumerate(functions.stages))):
            output_weights = _scaled(stage.weight, weights[stage.row])
            curvatures.insert(0, stage.outer.hessian(self._inputs[position], output_weights))
            if inner:
                rows, inputs = functions.slope_positions[position + 1]
                pulls = _scaled(weights[rows], self.slopes[position + 1])
                weights[functions.count :] += totals(inputs, pulls, forms + inner)[forms:]
        products = functions.products.weight * weights[functions.products.row]
        return np.concatenate([products, products, *curvatures])

    def hessian(self, weights: Vector) -> Hessian:
        """Of the sum of the functions, each times its weight."""
        functions = self.functions
        if functions.stages and self._jacobian is None:
            self._differentiate()
        basis = self._basis if functions.stages else functions.forms
        return Hessian(functions, basis, self.curvatures(weights))


class Hessian:
    """``B' D B``, kept as its factors so that only the blocks asked for are ever formed."""

    def __init__(self, functions: Functions, basis: Matrix, middle: Vector) -> None:
        first, second = functions.curvature_pairs
        self._basis = basis
        self._undefined: Indices | None = None
        finite = np.isfinite(middle)
        if not finite.all():
            # A pair with a constant factor adds nothing, however infinite its weight.
            holds = functions.basis_pattern
            varies = holds @ np.ones(functions.size) > 0
            lost = ~finite & varies[first] & varies[second]
            self._undefined = np.unique(holds[np.unique(first[lost])].nonzero()[1])
            middle = np.where(finite, middle, 0.0)
        self._pairs = first, second, middle
        self._middle: Matrix = None

    def _bent(self, basis: Matrix) -> Matrix:
        first, second, middle = self._pairs
        if is_dense(basis) and (first == second).all():  # a separable loss, or a sum of squares
            return totals(first, middle, len(basis))[:, None] * basis
        if self._middle is None:
            self._middle = assemble(*self._pairs, (basis.shape[0], basis.shape[0]))
        return (self._middle if is_dense(basis) else sp.csr_array(self._middle)) @ basis

    def block(self, rows: Indices | None = None, columns: Indices | None = None) -> Matrix:
        """These rows and columns; all of them where None is given."""
        left = self._basis if rows is None else self._basis[:, rows]
        right = self._basis if columns is None else self._basis[:, columns]
        first, second, middle = self._pairs
        if is_dense(left) and left.shape[1] * right.shape[1] > _DENSE_BLOCK:
            # A few short forms are stored densely, however many variables there are.
            left, right = (
                part if is_full(part.size, np.count_nonzero(part), small=0) else sp.csc_array(part)
                for part in (left, right)
            )
        if not len(middle) and left.shape[1] * right.shape[1] > _DENSE_BLOCK:
            result = sp.csr_array((left.shape[1], right.shape[1]))
        elif (
            is_dense(right) and len(middle) * right.shape[1] <= _FEW_PAIR_CELLS and rows is columns
        ):
            result = (left[first] * middle[:, None]).T @ right[second]
        elif rows is not None and len(rows) * max(right.shape) <= _DENSE_BLOCK:
            result = dense(self._bent(left)).T @ right
        else:
            result = self._bent(left).T @ right
        if self._undefined is None:
            return result
        everything = np.arange(self._basis.shape[1])
        shared, at_row, at_column = np.intersect1d(
            everything if rows is None else rows,
            everything if columns is None else columns,
            return_indices=True,
        )
        lost = np.isin(shared, self._undefined)
        undefined = np.full(lost.sum(), np.nan)
        return add(result, assemble(at_row[lost], at_column[lost], undefined, result.shape))

    def times(self, x: Vector) -> Vector:
        """Without the entries that do not exist."""
        first, second, middle = self._pairs
        return totals(first, middle * (self._basis @ x)[second], self._basis.shape[0]) @ self._basis

    def square_root(self) -> Vector | None:
        """The dense ``A`` for which this is ``A'A``, if it is a sum of squares by its form."""
        first, second, middle = self._pairs
        if self._undefined is not None or (first != second).any():
            return None
        weights = totals(first, middle, self._basis.shape[0])
        return np.sqrt(weights)[:, None] * dense(self._basis) if (weights >= 0).all() else None

    def diagonal(self) -> Vector:
        bent = self._bent(self._basis)
        if is_dense(self._basis):
            result = np.einsum("ij,ij->j", self._basis, dense(bent))
        else:
            result = np.ravel(self._basis.multiply(bent).sum(axis=0)).astype(float)
        if self._undefined is not None:
            result[self._undefined] = np.nan
        return result


def _scaled(weights: Vector, values: Vector) -> Vector:
    """The product, in which a weight of zero also cancels a value that is not finite."""
    return weights * np.where(weights == 0, 0.0, values)
