"""The values and exact derivatives of functions at a point, by the chain rule over their layers."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyomo_cc.functions.hessian import Hessian
from pyomo_cc.functions.layers import Layers
from pyomo_cc.numerics.matrices import (
    Indices,
    Matrix,
    RowBlocks,
    Vector,
    add,
    all_finite,
    assemble,
    finite_part,
    is_dense,
    mapped,
    product,
    stack,
    times,
    totals,
)


class Evaluation:
    """The functions at the point ``x``. ``values`` are computed at once, and derivatives on demand.

    A derivative that does not exist, such as that of ``sqrt(x)`` at zero, is NaN for the variables
    concerned and leaves the others right. A Hessian has that NaN on its diagonal.
    """

    def __init__(self, functions: Layers, x: Vector, blocks: RowBlocks | None = None) -> None:
        """Evaluate the functions. ``blocks`` may hold their forms, for quicker derivatives."""
        self.functions, self._blocks = functions, blocks
        self.x = x
        self._z = z = times(functions.forms, x) + functions.offsets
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
        """`SparseDerivatives` keeps its Jacobian at this point here."""

    @cached_property
    def term_sizes(self) -> Vector:
        """For each function, the size that its value would have if none of its terms cancelled."""
        functions, magnitudes = self.functions, np.abs(self.x)
        sizes = abs(functions.linear) @ magnitudes + np.abs(functions.constants)
        if not len(self._z) and not functions.stages:
            return sizes[: functions.count]
        z = np.abs(self._z)
        of_forms = times(functions.forms, magnitudes, absolute=True) + np.abs(functions.offsets)
        row, left, right, weight = functions.products
        products = np.maximum(z[left] * of_forms[right], z[right] * of_forms[left])
        sizes += totals(row, np.abs(weight) * products, len(sizes))
        for (outer, inputs, row, weight), at in zip(functions.stages, self._inputs, strict=True):
            of_inputs = np.concatenate([of_forms, sizes[functions.count :]])[inputs]
            sizes += totals(row, _scaled(np.abs(weight), outer.sizes(at, of_inputs)), len(sizes))
        return sizes[: functions.count]

    @cached_property
    def slopes(self) -> list[Vector]:
        """The rows' derivatives with respect to the basis, at ``functions.slope_positions``."""
        functions, z = self.functions, self._z
        _, left, right, weight = functions.products
        slopes = [np.concatenate([weight * z[right], weight * z[left]])]
        for (outer, _, _, weight), at in zip(functions.stages, self._inputs, strict=True):
            slopes.append(_scaled(weight[outer.jacobian_positions[0]], outer.jacobian(at)))
        return slopes

    def slope_sizes(self, weights: Vector) -> Vector:
        """Return the size that the gradient of ``weights @ functions`` would have if nothing
        cancelled.
        """
        functions, forms = self.functions, len(self._z)
        inner = functions.inner_count
        weights, adjoints = np.r_[np.abs(weights), np.zeros(inner)], np.zeros(forms)
        for (rows, inputs), slopes in zip(
            reversed(functions.slope_positions), reversed(self.slopes), strict=True
        ):
            added = totals(inputs, weights[rows] * np.abs(finite_part(slopes)), forms + inner)
            adjoints += added[:forms]
            weights[functions.count :] += added[forms:]
        if self._blocks:
            return weights @ abs(functions.linear) + self._blocks.after(adjoints, absolute=True)
        return weights @ abs(functions.linear) + adjoints @ mapped(functions.forms, np.abs)

    @property
    def jacobian(self) -> Matrix:
        """The Jacobian, with one row for each function. It is computed on first use."""
        if self._jacobian is None:
            self._differentiate()
        return self._jacobian

    @property
    def is_regular(self) -> bool:
        """Whether all values and first derivatives are finite."""
        return all_finite(self.values) and all_finite(self.jacobian)

    def _differentiate(self) -> None:
        """Compute the Jacobians of the functions and of the basis, layer by layer."""
        functions = self.functions
        of_products, *of_stages = functions.slope_positions
        by_products, *by_stages = self.slopes
        rows, self._basis, has_inner = functions.linear, functions.forms, functions.inner_count > 0
        if of_stages and not has_inner and all_finite(by_stages[0]):  # one product serves both
            both = np.concatenate([of_products, of_stages.pop(0)], axis=1)
            of_products = both[0], both[1]
            by_products = np.concatenate([by_products, by_stages.pop(0)])
        if len(by_products):
            by_forms = assemble(*of_products, by_products, (len(functions.constants), len(self._z)))
            if self._blocks and is_dense(by_forms):
                rows = add(rows, self._blocks.after(by_forms))
            else:
                rows = add(rows, product(by_forms, functions.forms))
        for positions, slopes in zip(of_stages, by_stages, strict=True):
            if has_inner:
                self._basis = stack(functions.forms, rows[functions.count :])
            rows = add(rows, self._chain(*positions, slopes))
        self._jacobian = rows[: functions.count] if has_inner else rows

    def _chain(self, rows: Indices, inputs: Indices, slopes: Vector) -> Matrix:
        """Multiply a tape's slopes by the Jacobian of the basis. NaN reaches only the variables
        concerned.
        """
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
        """Return the second derivatives of ``weights @ functions`` with respect to the basis.

        They are in the order of ``functions.curvature_pairs``.
        """
        functions, forms = self.functions, len(self._z)
        inner = functions.inner_count
        weights = np.concatenate([weights, np.zeros(inner)])
        curvatures: list[Vector] = []
        # Backwards, as an inner row gets its weight from the stages that read it.
        for position, stage in reversed(list(enumerate(functions.stages))):
            output_weights = _scaled(stage.weight, weights[stage.row])
            curvatures.insert(0, stage.outer.hessian(self._inputs[position], output_weights))
            if inner:
                rows, inputs = functions.slope_positions[position + 1]
                adjoints = _scaled(weights[rows], self.slopes[position + 1])
                weights[functions.count :] += totals(inputs, adjoints, forms + inner)[forms:]
        products = functions.products.weight * weights[functions.products.row]
        return np.concatenate([products, products, *curvatures])

    def hessian(self, weights: Vector) -> Hessian:
        """Return the Hessian of ``weights @ functions``, in factored form."""
        functions = self.functions
        if functions.stages and self._jacobian is None:
            self._differentiate()
        basis = self._basis if functions.stages else functions.forms
        return Hessian(functions, basis, self.curvatures(weights))


def _scaled(weights: Vector, values: Vector) -> Vector:
    """Multiply elementwise, so that a weight of zero also cancels a value that is not finite."""
    return weights * np.where(weights == 0, 0.0, values)
