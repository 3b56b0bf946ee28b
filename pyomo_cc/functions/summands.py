"""The terms beyond the polynomials as a list, which can be edited and put back."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_cc.functions.functions import Functions, Products, TapeStage
from pyomo_cc.functions.outer import Outer
from pyomo_cc.functions.tape import Step
from pyomo_cc.numerics.matrices import add, assemble, compact, product, stack, totals


class Summand(NamedTuple):
    """Row ``row`` holds ``weight`` times a step on the tape of a stage."""

    row: int
    stage: int
    step: int
    weight: float

    def operation(self, functions: Functions) -> Step:
        return functions.stages[self.stage].outer.tape.steps[self.step]

    def source(self, functions: Functions) -> int | None:
        """If the step is an input: its place in the basis."""
        name, _, data = self.operation(functions)
        return int(functions.stages[self.stage].inputs[data[0]]) if name == "input" else None


def summands_of(functions: Functions) -> list[Summand]:
    return [
        Summand(row, number, step, weight)
        for number, (outer, _, rows, weights) in enumerate(functions.stages)
        for row, step, weight in zip(rows.tolist(), outer.tape.outputs, weights, strict=True)
        if weight
    ]


def flattened(functions: Functions, summand: Summand) -> tuple[list[Summand], float]:
    """Summands that are no sums themselves, and a constant."""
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
    """These in place of all that it had. One that is an input joins its row's polynomial."""
    pending, kept = list(summands), []
    forms, height = len(functions.offsets), len(functions.constants)
    given, copies = pending.copy(), list[tuple[int, int, float]]()
    while pending:
        if (source := (last := pending.pop()).source(functions)) is None:
            kept.append(last)
            continue
        copies.append((last.row, source, last.weight))
        if source >= forms:
            of_inner = (s for s in given if s.row == source - forms + functions.count)
            pending += [s._replace(row=last.row, weight=s.weight * last.weight) for s in of_inner]
    products, linear, constants = functions.products, functions.linear, functions.constants
    for row, source, weight in copies:
        inner = products.select(products.row == source - forms + functions.count)
        if source >= forms:
            products = products.joined(
                Products(0 * inner.row + row, inner.left, inner.right, weight * inner.weight)
            )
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
    """Without the steps and the inner rows that nothing reads."""
    forms, count, stages = len(functions.offsets), functions.count, list[TapeStage]()
    is_read = np.arange(len(functions.constants)) < count
    for number, (outer, inputs, _, _) in reversed(list(enumerate(functions.stages))):
        if own := [s for s in summands if s.stage == number and is_read[s.row]]:
            rows, _, steps, weights = zip(*own, strict=True)
            if steps != outer.tape.outputs:
                tape, read = outer.tape.pruned(steps)
                outer, inputs = Outer(tape), inputs[read]
            is_read[inputs[inputs >= forms] - forms + count] = True
            stages.insert(
                0, TapeStage(outer, inputs, np.array(rows), np.array(weights, dtype=float))
            )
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
