"""How a vector of functions is stored, and its values and exact derivatives at a point.

The ``count`` functions of ``x`` are computed in three layers::

    z = forms @ x + offsets
    p = linear @ x + constants + products of two z
    p += phi(z, p[count:])        for each tape in turn; the functions are p[:count]

The entries of ``z`` are the *forms*. ``x'Qx`` is the sum of ``x[i] * (Qx)[i]``, and a sum of
squares is never multiplied out, so all data lives in ``forms`` and ``linear``. The rows of ``p``
past ``count`` are the *inner rows*: quadratics and long sums that stand under a root, in a ratio
and so on. The forms followed by the inner rows are the *basis*, from which the tapes read their
inputs.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_cc.functions.outer import Outer
from pyomo_cc.numerics.matrices import (
    Indices,
    Mask,
    Matrix,
    RowBlocks,
    Vector,
    add,
    all_finite,
    assemble,
    compact,
    dense,
    finite_part,
    freeze,
    is_dense,
    is_full,
    mapped,
    pattern,
    product,
    row_counts,
    stack,
    times,
    totals,
)

# Up to this many cells, a few rows of a Hessian are formed faster densely than sparsely.
_DENSE_BLOCK = 1_000_000
# Up to this many cells, indexing the basis by pairs is faster than forming the middle matrix.
_FEW_PAIR_CELLS = 20_000
# A square block of at most this many rows is formed from the basis as it is stored.
_FEW_ROWS = 50
# With more nonzeros than this in a basis, it pays to store its full rows dense.
_MANY_NONZEROS = 100_000


class Products(NamedTuple):
    """The quadratic terms: row ``row[k]`` holds ``weight[k] * z[left[k]] * z[right[k]]``."""

    row: Indices
    left: Indices
    right: Indices
    weight: Vector

    def select(self, chosen: Mask) -> Products:
        """Return the products for which the mask is true."""
        return Products._make(part[chosen] for part in self)

    def of_row(self, row: int) -> Products:
        """Return the products that this row holds."""
        return self.select(self.row == row)

    def joined(self, other: Products) -> Products:
        """Return these products followed by the others."""
        return Products._make(map(np.concatenate, zip(self, other, strict=True)))


class TapeStage(NamedTuple):
    """A tape and its connections: row ``row[k]`` holds ``weight[k]`` times output ``k`` of
    ``outer``.

    ``inputs`` are positions in the basis, which is the forms followed by the inner rows.
    """

    outer: Outer
    inputs: Indices
    row: Indices
    weight: Vector


@dataclass(frozen=True, eq=False)
class Layers:
    """The read-only data of the formula above, and the structure that follows from it.

    Every instance is a `Functions`, which adds evaluation and changes of variables and rows.
    """

    count: int
    forms: Matrix
    offsets: Vector
    linear: Matrix
    constants: Vector
    products: Products
    stages: tuple[TapeStage, ...] = ()

    def __post_init__(self) -> None:
        freeze(self, "forms", "offsets", "linear", "constants")
        for part in (*self.products, *(array for stage in self.stages for array in stage[1:])):
            part.setflags(write=False)

    @property
    def size(self) -> int:
        """The number of variables."""
        return self.linear.shape[1]

    @property
    def inner_count(self) -> int:
        """The number of inner rows."""
        return len(self.constants) - self.count

    def inner_row(self, source: int | None) -> int | None:
        """Return the row that has this position in the basis, or None for a form or for None."""
        forms = len(self.offsets)
        return None if source is None or source < forms else source - forms + self.count

    @cached_property
    def forms_per_variable(self) -> Indices:
        """For each variable, the number of forms in which it occurs."""
        return row_counts(self.forms.T)

    @cached_property
    def form_blocks(self) -> RowBlocks | None:
        """The forms with their full rows stored dense, or None if they are too few to gain."""
        return RowBlocks.of(self.forms) if self.forms.size > _MANY_NONZEROS else None

    @cached_property
    def is_quadratic(self) -> Mask:
        """For each function, whether it is a polynomial of degree two at most."""
        mask = np.ones(len(self.constants), dtype=bool)
        for stage in self.stages:
            mask[stage.row[stage.weight != 0]] = False
        return mask[: self.count]

    @cached_property
    def is_affine(self) -> Mask:
        """For each function, whether it is linear but for a constant."""
        mask = self.is_quadratic.copy()
        mask[self.products.row[self.products.row < self.count]] = False
        return mask

    @cached_property
    def is_smooth(self) -> bool:
        """Whether no tape holds an abs, a min, a max or a condition."""
        return all(stage.outer.tape.is_smooth for stage in self.stages)

    @cached_property
    def is_in_nonpolynomial(self) -> Mask:
        """For each variable, whether an input of some tape depends on it."""
        mask = np.zeros(self.size, dtype=bool)
        for stage in self.stages:
            mask |= np.ravel(self.basis_pattern[stage.inputs].sum(axis=0)) > 0
        return mask

    @cached_property
    def row_pattern(self) -> Matrix:
        """A matrix that is positive where a function, or an inner row, depends on a variable."""
        row, left, right, _ = self.products
        height, forms = len(self.constants), pattern(self.forms)
        factors = ones_at(np.r_[row, row], np.r_[left, right], height, len(self.offsets))
        result = add(pattern(self.linear), product(factors, forms))
        for outer, inputs, row, weight in self.stages:
            outputs, arguments = outer.jacobian_positions
            used = weight[outputs] != 0
            basis = stack(forms, result[self.count :])
            uses = ones_at(row[outputs[used]], inputs[arguments[used]], height, basis.shape[0])
            result = add(result, product(uses, basis))
        return result

    @cached_property
    def basis_pattern(self) -> Matrix:
        """A matrix that is positive where a form, or an inner row, depends on a variable."""
        return stack(pattern(self.forms), self.row_pattern[self.count :])

    @cached_property
    def jacobian_pattern(self) -> Matrix:
        """A sparse matrix that is positive where a function depends on a variable."""
        return sp.csr_array(self.row_pattern[: self.count])

    @cached_property
    def slope_positions(self) -> list[tuple[Indices, Indices]]:
        """The row and the position in the basis of each partial derivative in the chain rule.

        The list has one pair of arrays for the products, and then one for each tape.
        """
        row, left, right, _ = self.products
        positions = [(np.concatenate([row, row]), np.concatenate([left, right]))]
        for outer, inputs, row, _ in self.stages:
            outputs, arguments = outer.jacobian_positions
            positions.append((row[outputs], inputs[arguments]))
        return positions

    @cached_property
    def curvature_pairs(self) -> tuple[Indices, Indices]:
        """The pairs of basis positions whose gradients' outer products make up the Hessian."""
        _, left, right, _ = self.products
        firsts, seconds = [left, right], [right, left]
        for stage in self.stages:
            first, second = stage.outer.hessian_positions
            firsts.append(stage.inputs[first])
            seconds.append(stage.inputs[second])
        return np.concatenate(firsts), np.concatenate(seconds)

    @cached_property
    def hessian_pattern(self) -> Matrix:
        """A matrix that is positive where the Hessian of some row can be nonzero."""
        basis = compact(self.basis_pattern)
        pairs = ones_at(*self.curvature_pairs, basis.shape[0], basis.shape[0])
        return pattern(basis.T @ (pairs @ basis))

    def hessian_entries(self, variables: int) -> float:
        """Return an upper bound on the Hessian's nonzeros when this many variables are free."""
        lengths = np.minimum(row_counts(self.forms), variables).astype(float)
        if self.inner_count:
            inner = row_counts(self.row_pattern[self.count :])
            lengths = np.r_[lengths, np.minimum(inner, variables)]
        first, second = self.curvature_pairs
        return min(float(lengths[first] @ lengths[second]), float(variables) ** 2)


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


class Hessian:
    """The matrix ``B' D B``, kept as its factors so that only the blocks asked for are ever formed.

    ``B`` is the Jacobian of the basis, and ``D`` holds the second derivatives with respect to the
    basis.
    """

    def __init__(self, functions: Layers, basis: Matrix, middle: Vector) -> None:
        first, second = functions.curvature_pairs
        self._functions, self._basis = functions, basis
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

    def _middle_times(self, basis: Matrix) -> Matrix:
        """Return ``D @ basis``."""
        first, second, middle = self._pairs
        if is_dense(basis) and (first == second).all():  # a separable loss, or a sum of squares
            return totals(first, middle, len(basis))[:, None] * basis
        if self._middle is None:
            self._middle = assemble(*self._pairs, (basis.shape[0], basis.shape[0]))
        return (self._middle if is_dense(basis) else sp.csr_array(self._middle)) @ basis

    @cached_property
    def _blocks(self) -> RowBlocks | None:
        """A large sparse basis with its full rows stored dense, if ``D`` is diagonal and finite."""
        basis, (first, second, _) = self._basis, self._pairs
        if is_dense(basis) or basis.size <= _MANY_NONZEROS or self._undefined is not None:
            return None
        if (first != second).any() or not is_full(basis.shape[1], row_counts(basis).max(), small=0):
            return None
        is_shared = basis is self._functions.forms
        return self._functions.form_blocks if is_shared else RowBlocks.of(basis)

    def _small_block(self, basis: Matrix) -> Vector | None:
        """Return the block for a few columns of a large basis, from the forms that hold them.

        Return None unless ``D`` is diagonal, and those forms are nearly full in these columns.
        """
        first, second, middle = self._pairs
        if basis.shape[0] <= 2 * basis.shape[1] or self._undefined is not None:
            return None
        held = np.flatnonzero(row_counts(basis))
        if not is_full(len(held) * basis.shape[1], basis.size) or (first != second).any():
            return None
        factor = dense(basis[held])
        return (factor.T * totals(first, middle, basis.shape[0])[held]) @ factor

    def block(self, rows: Indices | None = None, columns: Indices | None = None) -> Matrix:
        """Return the submatrix with these rows and columns. None stands for all of them."""
        first, second, middle = self._pairs
        if rows is not None and (rows is not columns or len(rows) > _FEW_ROWS):
            cells = len(rows) * (self._basis.shape[1] if columns is None else len(columns))
            if is_full(cells, self._basis.size, _DENSE_BLOCK) and self._blocks:
                return self._blocks.gram(totals(first, middle, self._basis.shape[0]), rows, columns)
        left = self._basis if rows is None else self._basis[:, rows]
        right = left if columns is rows else self._basis
        right = right if columns is None or columns is rows else right[:, columns]
        if rows is not None and rows is columns and (found := self._small_block(left)) is not None:
            return found
        if is_dense(left) and left.shape[1] * right.shape[1] > _DENSE_BLOCK:
            # A few short forms are stored densely even if they are mostly zero, so convert them.
            left, right = (
                part if is_full(part.size, np.count_nonzero(part), small=0) else sp.csc_array(part)
                for part in (left, right)
            )
        has_few_pairs = len(middle) * right.shape[1] <= _FEW_PAIR_CELLS
        if not len(middle) and left.shape[1] * right.shape[1] > _DENSE_BLOCK:
            result = sp.csr_array((left.shape[1], right.shape[1]))
        elif is_dense(right) and has_few_pairs and rows is columns:
            result = (left[first] * middle[:, None]).T @ right[second]
        elif rows is not None and len(rows) * max(right.shape) <= _DENSE_BLOCK:
            result = dense(self._middle_times(left)).T @ right
        else:
            result = self._middle_times(left).T @ right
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
        """Return the product with the vector ``x``. Entries that do not exist count as zero."""
        first, second, middle = self._pairs
        return (
            totals(first, middle * times(self._basis, x)[second], self._basis.shape[0])
            @ self._basis
        )

    def square_root(self) -> Vector | None:
        """Return a dense ``A`` for which this is ``A'A``, or None unless ``D`` is diagonal and
        nonnegative.
        """
        first, second, middle = self._pairs
        if self._undefined is not None or (first != second).any():
            return None
        weights = totals(first, middle, self._basis.shape[0])
        return np.sqrt(weights)[:, None] * dense(self._basis) if (weights >= 0).all() else None

    def diagonal(self) -> Vector:
        """Return the diagonal, with NaN where a second derivative does not exist."""
        basis, (first, second, middle) = self._basis, self._pairs
        if is_dense(basis):
            result = np.einsum("ij,ij->j", basis, dense(self._middle_times(basis)))
        elif (first == second).all():
            result = totals(first, middle, basis.shape[0]) @ mapped(basis, np.square)
        else:
            result = np.ravel(basis.multiply(self._middle_times(basis)).sum(axis=0)).astype(float)
        if self._undefined is not None:
            result[self._undefined] = np.nan
        return result


def _scaled(weights: Vector, values: Vector) -> Vector:
    """Multiply elementwise, so that a weight of zero also cancels a value that is not finite."""
    return weights * np.where(weights == 0, 0.0, values)


def ones_at(rows: Indices, columns: Indices, height: int, width: int) -> Matrix:
    """Return the matrix that has a one at each of these positions. Repeated positions add up."""
    return assemble(rows, columns, np.ones(len(rows)), (height, width))
