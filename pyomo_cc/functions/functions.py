"""A vector of functions that keeps its matrices, and changes of its variables and rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_cc.functions.evaluation import Evaluation
from pyomo_cc.functions.outer import Outer
from pyomo_cc.functions.sparse_derivatives import SparseDerivatives
from pyomo_cc.numerics.matrices import (
    Indices,
    Mask,
    Matrix,
    Vector,
    add,
    assemble,
    compact,
    freeze,
    is_dense,
    pattern,
    product,
    row_counts,
    scaled,
    stack,
    totals,
    with_more_columns,
)
from pyomo_cc.numerics.tolerances import without_rounding


class Products(NamedTuple):
    """Row ``row`` holds ``weight * z[left] * z[right]``."""

    row: Indices
    left: Indices
    right: Indices
    weight: Vector

    def select(self, chosen: Mask) -> Products:
        return Products(
            self.row[chosen], self.left[chosen], self.right[chosen], self.weight[chosen]
        )

    def joined(self, other: Products) -> Products:
        return Products._make(map(np.concatenate, zip(self, other, strict=True)))


class TapeStage(NamedTuple):
    """Row ``row[k]`` holds ``weight[k]`` times output ``k`` of ``outer``.

    ``inputs`` index the basis: the forms followed by the inner rows.
    """

    outer: Outer
    inputs: Indices
    row: Indices
    weight: Vector


Stage = TapeStage  # the name in pickles of format 3


@dataclass(frozen=True, eq=False)
class Functions:
    """``count`` functions of ``x``, in three layers::

        z = forms @ x + offsets
        p = linear @ x + constants + products of two z
        p += phi(z, p[count:])        for each stage in turn; the functions are p[:count]

    ``x'Qx`` is the sum of ``x[i] * (Qx)[i]``, and a sum of squares is never multiplied out, so
    all data lives in ``forms`` and ``linear``. The rows past ``count`` are the inner ones:
    quadratics and long sums that stand under a root, in a ratio and so on.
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

    def at(self, x: Vector) -> Evaluation:
        return Evaluation(self, x)

    @cached_property
    def is_quadratic(self) -> Mask:
        """Per row: it has degree two at most."""
        mask = np.ones(len(self.constants), dtype=bool)
        for stage in self.stages:
            mask[stage.row[stage.weight != 0]] = False
        return mask[: self.count]

    @cached_property
    def is_affine(self) -> Mask:
        mask = self.is_quadratic.copy()
        mask[self.products.row[self.products.row < self.count]] = False
        return mask

    @cached_property
    def is_smooth(self) -> bool:
        """No abs, min, max or condition occurs."""
        return all(stage.outer.tape.is_smooth for stage in self.stages)

    @cached_property
    def is_in_nonpolynomial(self) -> Mask:
        """Per variable: it occurs in ``phi``."""
        mask = np.zeros(self.size, dtype=bool)
        for stage in self.stages:
            mask |= np.ravel(self.basis_pattern[stage.inputs].sum(axis=0)) > 0
        return mask

    @cached_property
    def row_pattern(self) -> Matrix:
        """Positive where a function, or after those an inner row, holds a variable."""
        row, left, right, _ = self.products
        height, forms = len(self.constants), pattern(self.forms)
        factors = _ones(np.r_[row, row], np.r_[left, right], height, len(self.offsets))
        result = add(pattern(self.linear), product(factors, forms))
        for outer, inputs, row, weight in self.stages:
            outputs, arguments = outer.jacobian_positions
            used = weight[outputs] != 0
            basis = stack(forms, result[self.count :])
            uses = _ones(row[outputs[used]], inputs[arguments[used]], height, basis.shape[0])
            result = add(result, product(uses, basis))
        return result

    @cached_property
    def basis_pattern(self) -> Matrix:
        """Positive where a form, or after those an inner row, holds a variable."""
        return stack(pattern(self.forms), self.row_pattern[self.count :])

    @cached_property
    def jacobian_pattern(self) -> Matrix:
        """Positive where a function holds a variable."""
        return sp.csr_array(self.row_pattern[: self.count])

    @cached_property
    def slope_positions(self) -> list[tuple[Indices, Indices]]:
        """For the products and then each stage: the rows, and the basis rows that they read."""
        row, left, right, _ = self.products
        positions = [(np.concatenate([row, row]), np.concatenate([left, right]))]
        for outer, inputs, row, _ in self.stages:
            outputs, arguments = outer.jacobian_positions
            positions.append((row[outputs], inputs[arguments]))
        return positions

    @cached_property
    def sparse_derivatives(self) -> SparseDerivatives | None:
        return SparseDerivatives(self) if SparseDerivatives.suits(self) else None

    @cached_property
    def curvature_pairs(self) -> tuple[Indices, Indices]:
        """The pairs of basis rows whose outer products make up the Hessian."""
        _, left, right, _ = self.products
        firsts, seconds = [left, right], [right, left]
        for stage in self.stages:
            first, second = stage.outer.hessian_positions
            firsts.append(stage.inputs[first])
            seconds.append(stage.inputs[second])
        return np.concatenate(firsts), np.concatenate(seconds)

    @cached_property
    def hessian_pattern(self) -> Matrix:
        """Positive where the Hessian of some row can be nonzero."""
        basis = compact(self.basis_pattern)
        pairs = _ones(*self.curvature_pairs, basis.shape[0], basis.shape[0])
        return pattern(basis.T @ (pairs @ basis))

    def restrict(self, columns: Indices) -> Functions:
        """The functions of these variables alone, with zero substituted for the others."""
        forms = self.forms[:, columns]
        if is_dense(forms):
            live = forms.any(axis=1)
        else:
            live = np.bincount(forms.indices, minlength=len(self.offsets)) > 0
        row, left, right, weight = self.products
        present = live | (self.offsets != 0)
        varying = (live[left] | live[right]) & present[left] & present[right]
        settled = np.where(varying, 0.0, weight * self.offsets[left] * self.offsets[right])
        return Functions(
            self.count,
            forms,
            self.offsets,
            compact(self.linear[:, columns]),
            self.constants + totals(row, settled, len(self.constants)),
            self.products.select(varying),
            self.stages,
        ).without_unused_forms()

    def without_unused_forms(self) -> Functions:
        row, left, right, weight = self.products
        used = np.zeros(len(self.offsets) + len(self.constants) - self.count, dtype=bool)
        used[left] = used[right] = used[len(self.offsets) :] = True
        for stage in self.stages:
            used[stage.inputs] = True
        position = np.cumsum(used) - 1
        kept = np.flatnonzero(used[: len(self.offsets)])
        return Functions(
            self.count,
            compact(self.forms if len(kept) == len(self.offsets) else self.forms[kept]),
            self.offsets[kept],
            self.linear,
            self.constants,
            Products(row, position[left], position[right], weight),
            tuple(stage._replace(inputs=position[stage.inputs]) for stage in self.stages),
        )

    def substitute(self, matrix: Matrix, shift: Vector) -> Functions:
        """The functions of ``v``, where ``x = matrix @ v + shift``."""
        forms, offsets = _substituted(self.forms, self.offsets, matrix, shift)
        linear, constants = _substituted(self.linear, self.constants, matrix, shift)
        return replace(self, forms=forms, offsets=offsets, linear=linear, constants=constants)

    def in_units(self, units: Vector) -> Functions:
        """The functions of ``v``, where ``x = units * v``."""
        forms, linear = (compact(scaled(part, columns=units)) for part in (self.forms, self.linear))
        return replace(self, forms=forms, linear=linear)

    def combine(self, target: Indices, factor: Vector) -> Functions:
        """New rows: row ``i``, times ``factor[i]``, is added to row ``target[i]``.

        A factor of zero drops the row.
        """
        count = int(target.max()) + 1
        inner = len(self.constants) - self.count
        target = np.r_[target, count + np.arange(inner)]
        factor = np.r_[factor, np.ones(inner)]
        mixing = sp.csr_array(
            (factor, (target, np.arange(len(target)))), shape=(count + inner, len(target))
        )
        row, left, right, weight = self.products.select(factor[self.products.row] != 0)
        stages = [
            stage._replace(row=target[stage.row], weight=stage.weight * factor[stage.row])
            for stage in self.stages
        ]
        return replace(
            self,
            count=count,
            linear=compact(mixing @ self.linear),
            constants=mixing @ self.constants,
            products=Products(target[row], left, right, weight * factor[row]),
            stages=tuple(stage for stage in stages if stage.weight.any()),
        )

    def with_forms(self, forms: Matrix, offsets: Vector) -> Functions:
        """After those that it has. Nothing uses them yet."""
        first, added = len(self.offsets), len(offsets)
        return replace(
            self,
            forms=compact(stack(self.forms, forms)),
            offsets=np.r_[self.offsets, offsets],
            stages=tuple(
                stage._replace(inputs=stage.inputs + added * (stage.inputs >= first))
                for stage in self.stages
            ),
        )

    def with_squared_slacks(self) -> Functions:
        """A new variable is subtracted from each later row; half its square joins row zero."""
        added, size, form_count = self.count - 1, self.size, len(self.offsets)
        slacks = np.arange(added)
        forms, linear = (with_more_columns(part, added) for part in (self.forms, self.linear))
        in_rows = _ones(slacks + 1, size + slacks, len(self.constants), size + added)
        squares = Products(
            0 * slacks, form_count + slacks, form_count + slacks, np.full(added, 0.5)
        )
        wider = replace(self, forms=forms, linear=compact(add(linear, -in_rows)))
        wider = wider.with_forms(in_rows[1 : self.count], np.zeros(added))
        return replace(wider, products=self.products.joined(squares))

    def hessian_entries(self, variables: int) -> float:
        """An upper bound on the Hessian's nonzeros when this many variables are free."""
        lengths = np.minimum(row_counts(self.forms), variables).astype(float)
        if len(self.constants) > self.count:
            inner = row_counts(self.row_pattern[self.count :])
            lengths = np.r_[lengths, np.minimum(inner, variables)]
        first, second = self.curvature_pairs
        return min(float(lengths[first] @ lengths[second]), float(variables) ** 2)


def _substituted(
    slopes: Matrix, constants: Vector, matrix: Matrix, shift: Vector
) -> tuple[Matrix, Vector]:
    """What rounding leaves of terms that cancel is dropped, or scaling would enlarge it."""
    sizes = abs(slopes)
    return (
        compact(without_rounding(slopes @ matrix, sizes @ abs(matrix))),
        without_rounding(constants + slopes @ shift, np.abs(constants) + sizes @ np.abs(shift)),
    )


def _ones(rows: Indices, columns: Indices, height: int, width: int) -> Matrix:
    return assemble(rows, columns, np.ones(len(rows)), (height, width))
