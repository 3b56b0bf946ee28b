"""The objective and the constraints as one vector of functions, and the ways to change them.

`Functions` changes variables and rows. `Summand` and its functions list and edit the nonpolynomial
terms. See layers.py for the stored form, and for the words form, inner row and basis.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_cc.functions.evaluation import Evaluation
from pyomo_cc.functions.layers import Layers, Products, TapeStage, ones_at
from pyomo_cc.functions.outer import Outer
from pyomo_cc.functions.sparse_derivatives import SparseDerivatives
from pyomo_cc.functions.tape import Step
from pyomo_cc.numerics.matrices import (
    Indices,
    Matrix,
    Vector,
    add,
    assemble,
    compact,
    is_dense,
    product,
    scaled,
    stack,
    totals,
    with_more_columns,
)
from pyomo_cc.numerics.tolerances import without_rounding

Stage = TapeStage  # Pickles of format 3 use this name.


class Functions(Layers):
    """An immutable vector of ``count`` functions that keeps its matrices. Changes return a copy."""

    def at(self, x: Vector) -> Evaluation:
        """Return the values at ``x``, as an object that also gives derivatives."""
        return Evaluation(self, x)

    @cached_property
    def sparse_derivatives(self) -> SparseDerivatives | None:
        """An evaluator for sparse derivatives, or None if matrix products would be faster."""
        return SparseDerivatives(self) if SparseDerivatives.suits(self) else None

    def polynomial(self, row: int) -> Functions:
        """Return a copy without tapes, and with only the products and forms that this row uses.

        The row may be an inner one, so all inner rows become functions.
        """
        products = self.products.of_row(row)
        count = len(self.constants)
        return replace(self, count=count, products=products, stages=()).without_unused_forms()

    def restrict(self, columns: Indices) -> Functions:
        """Return the functions of these variables alone, with zero substituted for the others."""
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
        """Return the same functions without the forms that no product and no tape reads."""
        row, left, right, weight = self.products
        used = np.zeros(len(self.offsets) + self.inner_count, dtype=bool)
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
        """Return the functions of ``v``, where ``x = matrix @ v + shift``."""
        forms, offsets = _substituted(self.forms, self.offsets, matrix, shift)
        linear, constants = _substituted(self.linear, self.constants, matrix, shift)
        return replace(self, forms=forms, offsets=offsets, linear=linear, constants=constants)

    def in_units(self, units: Vector) -> Functions:
        """Return the functions of ``v``, where ``x = units * v``."""
        forms, linear = (compact(scaled(part, columns=units)) for part in (self.forms, self.linear))
        return replace(self, forms=forms, linear=linear)

    def combine(self, target: Indices, factor: Vector) -> Functions:
        """Return new functions, in which ``factor[i]`` times function ``i`` is added to
        ``target[i]``.

        A factor of zero drops the function.
        """
        count = int(target.max()) + 1
        inner = self.inner_count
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
        """Return the same functions with these forms appended, for later use in products."""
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
        """Return the functions with a new slack variable subtracted from each constraint.

        Half the sum of the slacks' squares is added to the objective.
        """
        added, size, form_count = self.count - 1, self.size, len(self.offsets)
        slacks = np.arange(added)
        forms, linear = (with_more_columns(part, added) for part in (self.forms, self.linear))
        in_rows = ones_at(slacks + 1, size + slacks, len(self.constants), size + added)
        new_forms = form_count + slacks
        squares = Products(0 * slacks, new_forms, new_forms, np.full(added, 0.5))
        wider = replace(self, forms=forms, linear=compact(add(linear, -in_rows)))
        wider = wider.with_forms(in_rows[1 : self.count], np.zeros(added))
        return replace(wider, products=self.products.joined(squares))


def _substituted(
    slopes: Matrix, constants: Vector, matrix: Matrix, shift: Vector
) -> tuple[Matrix, Vector]:
    """Return the slopes and the constants of affine functions after ``x = matrix @ v + shift``.

    What rounding leaves of terms that cancel is dropped, or scaling would enlarge it.
    """
    sizes = abs(slopes)
    return (
        compact(without_rounding(slopes @ matrix, sizes @ abs(matrix))),
        without_rounding(constants + slopes @ shift, np.abs(constants) + sizes @ np.abs(shift)),
    )


class Summand(NamedTuple):
    """A nonpolynomial term: row ``row`` holds ``weight`` times step ``step`` of tape ``stage``."""

    row: int
    stage: int
    step: int
    weight: float

    def operation(self, functions: Functions) -> Step:
        """Return the step of the tape that this term refers to."""
        return functions.stages[self.stage].outer.tape.steps[self.step]

    def source(self, functions: Functions) -> int | None:
        """Return the position in the basis that the step reads if it is an input, and otherwise
        None.
        """
        name, _, data = self.operation(functions)
        return int(functions.stages[self.stage].inputs[data[0]]) if name == "input" else None


def summands_of(functions: Functions) -> list[Summand]:
    """Return the tapes' outputs that have a nonzero weight, as terms of their rows."""
    return [
        Summand(row, number, step, weight)
        for number, (outer, _, rows, weights) in enumerate(functions.stages)
        for row, step, weight in zip(rows.tolist(), outer.tape.outputs, weights, strict=True)
        if weight
    ]


def flattened(functions: Functions, summand: Summand) -> tuple[list[Summand], float]:
    """Expand nested sums in a term. Return terms that are not sums, and the remaining constant."""
    pending, found, constant = [summand], [], 0.0
    while pending:
        name, operands, data = (last := pending.pop()).operation(functions)
        if name != "sum":
            found.append(last)
            continue
        constant += last.weight * data[0]
        pairs = zip(operands, data[1:], strict=True)
        pending += [last._replace(step=step, weight=last.weight * w) for step, w in pairs if w]
    return found, constant


def with_summands(functions: Functions, summands: Iterable[Summand]) -> Functions:
    """Return the functions with these terms in place of all their nonpolynomial terms.

    A term that is just an input of its tape becomes part of its row's polynomial.
    """
    pending, kept = list(summands), []
    height = len(functions.constants)
    given, copies = pending.copy(), list[tuple[int, int, float]]()
    while pending:
        if (source := (last := pending.pop()).source(functions)) is None:
            kept.append(last)
            continue
        copies.append((last.row, source, last.weight))
        if (inner_row := functions.inner_row(source)) is not None:
            of_inner = (s for s in given if s.row == inner_row)
            pending += [s._replace(row=last.row, weight=s.weight * last.weight) for s in of_inner]
    products, linear, constants = functions.products, functions.linear, functions.constants
    for row, source, weight in copies:
        if (inner_row := functions.inner_row(source)) is not None:
            _, left, right, factors = products.of_row(inner_row)
            products = products.joined(Products(0 * left + row, left, right, weight * factors))
    if copies:
        rows, sources, weights = map(np.array, zip(*copies, strict=True))
        basis = stack(functions.forms, linear[functions.count :])
        picks = assemble(rows, sources, weights, (height, basis.shape[0]))
        offsets = np.r_[functions.offsets, constants[functions.count :]][sources]
        linear = add(linear, product(picks, basis))
        constants = constants + totals(rows, weights * offsets, height)
    changed = replace(functions, linear=linear, constants=constants, products=products)
    return _pruned(changed, kept[::-1])


def _pruned(functions: Functions, summands: list[Summand]) -> Functions:
    """Rebuild the tapes for these terms, and drop the steps and inner rows that nothing reads."""
    forms, count, stages = len(functions.offsets), functions.count, list[TapeStage]()
    is_read = np.arange(len(functions.constants)) < count
    for number, (outer, inputs, _, _) in reversed(list(enumerate(functions.stages))):
        if own := [s for s in summands if s.stage == number and is_read[s.row]]:
            rows, _, steps, weights = zip(*own, strict=True)
            if steps != outer.tape.outputs:
                tape, read = outer.tape.pruned(steps)
                outer, inputs = Outer(tape), inputs[read]
            is_read[inputs[inputs >= forms] - forms + count] = True
            stages.insert(0, TapeStage(outer, inputs, np.array(rows), np.array(weights, float)))
    position = np.cumsum(is_read) - 1
    in_basis = np.r_[np.arange(forms), forms + position[count:] - count]
    products = functions.products.select(is_read[functions.products.row])
    return replace(
        functions,
        linear=compact(functions.linear[np.flatnonzero(is_read)]),
        constants=functions.constants[is_read],
        products=products._replace(row=position[products.row]),
        stages=tuple(s._replace(inputs=in_basis[s.inputs], row=position[s.row]) for s in stages),
    ).without_unused_forms()
