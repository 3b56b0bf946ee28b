"""How a vector of functions is stored, and the structure that follows from it.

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
    assemble,
    compact,
    freeze,
    pattern,
    product,
    row_counts,
    stack,
)

# With more nonzeros than this in a basis, it pays to store its full rows dense.
MANY_NONZEROS = 100_000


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
        return RowBlocks.of(self.forms) if self.forms.size > MANY_NONZEROS else None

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
    def has_external_function(self) -> bool:
        """Whether an evaluation calls an ExternalFunction of the user's."""
        steps = (step for stage in self.stages for step in stage.outer.tape.steps)
        return any(step.operation == "external" for step in steps)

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


def ones_at(rows: Indices, columns: Indices, height: int, width: int) -> Matrix:
    """Return the matrix that has a one at each of these positions. Repeated positions add up."""
    return assemble(rows, columns, np.ones(len(rows)), (height, width))
