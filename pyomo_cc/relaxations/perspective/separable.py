"""The objective's convex terms ``g(x)`` of single counted variables, which have a perspective.

With ``g(0) = 0``, the certificate needs a lower bound on each ::

    min h(v) = slope v + square v^2 + g(v)    s.t.    lower <= v <= upper

The signs of ``h'`` bracket the minimiser, and the tangent at the last point bounds ``h`` over that
bracket. So the bound holds wherever the iteration stops. A Newton step on the node takes a parabola
in place of ``g``, which has the same value and slope, and so the same perspective, at one point.
"""

from collections import defaultdict
from dataclasses import replace
from functools import cache

import numpy as np

from pyomo_cc.functions.functions import Functions, Summand, flattened, summands_of, with_summands
from pyomo_cc.functions.outer import Outer
from pyomo_cc.functions.tape import Step, Tape
from pyomo_cc.numerics.matrices import Indices, Mask, Vector, by_rows, row_counts, totals
from pyomo_cc.numerics.tolerances import ACCURACY, ERROR, RESOLUTION, ROUNDING
from pyomo_cc.problem.convexity import Convexity
from pyomo_cc.problem.discrete import Box
from pyomo_cc.problem.problem import Problem

FAR = 1e100
"""Stands for an infinite bound, so that gains can still be compared."""
# The most steps towards a minimiser. After the first few, every other one is a bisection.
_MOST_STEPS, _NEWTON_STEPS = 100, 8


class Separable:
    """Output ``k`` of ``outer``, less its value at zero, is the term of variable ``columns[k]``."""

    def __init__(self, columns: Indices, outer: Outer, lower: Vector, upper: Vector) -> None:
        self.columns, self._outer = columns, outer
        self.at_zero = outer.values(zero := np.zeros(len(columns)))
        # An infinite slope has its sign from the end at which it is, not from that of a zero.
        slopes = self._slopes(zero)
        self._first = np.where(np.isinf(slopes), np.where(lower < 0, FAR, -FAR), slopes)
        beside = (self.at(np.clip(end, lower, upper)) for end in (-1 / FAR, 1 / FAR))
        self.is_regular: Mask = np.isfinite(sum(beside, self._first))
        """Marks the terms that have a slope at zero, and a value on each side that is allowed."""

    def at(self, values: Vector) -> Vector:
        """Return the value of each term, given the values of their variables."""
        return self._outer.values(values) - self.at_zero

    def below(self, values: Vector) -> Vector:
        """Return the value of each term, less an allowance for its rounding."""
        return self.at(values) - ERROR * self._outer.sizes(values, np.abs(values))

    def _slopes(self, values: Vector) -> Vector:
        return totals(self._outer.jacobian_positions[0], self._outer.jacobian(values), len(values))

    def _curvatures(self, values: Vector) -> Vector:
        found = self._outer.hessian(values, np.ones(len(values)))
        return totals(self._outer.hessian_positions[0], found, len(values))

    def minimise(
        self, slopes: Vector, squares: Vector, lower: Vector, upper: Vector
    ) -> tuple[Vector, Vector]:
        """Return a minimiser of each ``h`` within the bounds, and how far ``h`` may go below it.

        Newton's method runs on ``log |h'(v) - h'(0)|`` against ``log |v|``, which is a straight
        line for a power. Each step goes a little too far, so that both ends of the bracket move.
        """
        first = slopes + self._first
        sides = np.where((lower >= 0) | ((upper > 0) & (first < 0)), 1.0, -1.0)
        first, least = sides * first, np.abs(np.clip(0.0, lower, upper))
        most = np.where(first < 0, np.maximum(sides * lower, sides * upper), least)
        sizes = np.clip(np.fmin(np.abs(slopes) / (2 * squares), 1.0) + RESOLUTION, least, most)
        low, high = least / 2, 2 * most
        for count in range(_MOST_STEPS + 1):
            v = sides * sizes
            rates = sides * (slopes + 2 * squares * v + self._slopes(v))
            # A term is infinite beyond its domain, whatever the formula of its slope gives there.
            rates[np.isinf(rates) | ~np.isfinite(self._outer.values(v))] = np.inf
            low, high = np.where(rates <= 0, sizes, low), np.where(rates >= 0, sizes, high)
            left, right = np.maximum(low, least), np.minimum(high, most)
            reach = np.minimum(right - left, np.abs(rates) / (4 * squares + 1 / FAR**2))
            losses = np.where(right > left, np.abs(rates) * reach, 0.0)
            is_done = losses <= ROUNDING * np.abs(slopes) * sizes + 1 / FAR
            if is_done.all() or count == _MOST_STEPS:
                break
            steps = (first - rates) * np.log1p(-rates / first)
            steps /= sizes * (2 * squares + self._curvatures(v))
            trial = (sizes * np.exp(steps + np.copysign(ACCURACY, steps))).clip(least, most)
            is_inside = (low < trial) & (trial < high) & (count < _NEWTON_STEPS or count % 2 == 0)
            middle = np.sinh((np.arcsinh(left) + np.arcsinh(right)) / 2)
            sizes = np.where(is_done, sizes, np.where(is_inside, trial, middle))
        # A bracket that still ends at FAR has no end.
        return np.where((right >= FAR) & (reach >= right - left), sides * FAR, v), losses

    def parabolas(
        self, x: Vector, targets: Vector, costs: Vector, is_open: Mask
    ) -> tuple[Vector, Vector, Vector]:
        """Return ``k``, ``l`` and ``e`` such that ``k + l v + e v^2`` touches each term.

        The parabola of an open entry passes through zero. The others match the term's curvature.
        It touches at the target, unless ``x`` is so large that it gains the cost of being on. Then
        it touches between the two, where an error in its curvature cannot make the steps diverge.
        """
        _, _, chords, bends = self._expanded(targets)
        between = x * (targets / x) ** np.fmax(bends / (bends + np.abs(chords)), 0.0)
        v = np.where(x * self._slopes(x) - self.at(x) > costs, between, targets)
        heights, slopes, chords, bends = self._expanded(v)
        squares = np.fmax(np.where(is_open, chords, bends), 0.0)
        slopes -= 2 * squares * v
        return heights - (slopes + squares * v) * v, slopes, squares

    def _expanded(self, v: Vector) -> tuple[Vector, Vector, Vector, Vector]:
        """Return the values, the slopes, and the ``e`` of both kinds of parabola at ``v``."""
        heights, slopes = self.at(v), self._slopes(v)
        return heights, slopes, (slopes - heights / v) / v, self._curvatures(v) / 2


def split_off_separable(problem: Problem, box: Box) -> tuple[Problem, Separable | None]:
    """Return the problem without the objective's terms of single counted variables, and the terms.

    They are split off only if both they and the rest are known to be convex within the box.
    """
    functions, (lower, upper) = problem.functions, box
    is_eligible = problem.counted & (lower <= 0) & (upper >= 0) & (lower < upper)
    if functions.is_quadratic[0] or not (column_of := _single_variables(functions, is_eligible)):
        return problem, None
    convexity = Convexity(replace(problem, lower=lower, upper=upper))
    summands, constants = summands_of(functions), functions.constants.copy()
    kept, found = [s for s in summands if s.row], defaultdict[int, list[Summand]](list)
    for whole in (summand for summand in summands if not summand.row):
        terms, constant = flattened(functions, whole)
        constants[0] += constant
        for term in terms:
            column = column_of[term.stage][term.step]
            shape = convexity.of_step(term.stage, term.step)
            is_convex = shape.convex if term.weight > 0 else shape.concave
            (found[column] if column >= 0 and is_convex else kept).append(term)
    while found and not (separable := _compiled(functions, found, box)).is_regular.all():
        kept += [
            term
            for column in separable.columns[~separable.is_regular]
            for term in found.pop(column)
        ]
    if not found:
        return problem, None
    constants[0] += separable.at_zero.sum()
    rest = replace(problem, functions=with_summands(replace(functions, constants=constants), kept))
    is_convex = Convexity(replace(rest, lower=lower, upper=upper)).shape(0).convex
    return (rest, separable) if is_convex else (problem, None)


def _single_variables(functions: Functions, is_eligible: Mask) -> list[list[int]]:
    """Return, for each step of each tape, the eligible variable on which alone it depends.

    That is -2 for a constant, and -1 for any other step. The list is empty if no step has one.
    """
    holds = by_rows(functions.basis_pattern)
    single = (row_counts(holds) == 1) & (holds @ is_eligible > 0)
    for stage in functions.stages:  # An inner row must be a polynomial.
        single[
            stage.row[stage.row >= functions.count] - functions.count + len(functions.offsets)
        ] = False
    sources = np.where(single, (holds > 0) @ np.arange(functions.size), -1)
    if not any(single[stage.inputs].any() for stage in functions.stages):
        return []
    result: list[list[int]] = []
    for stage in functions.stages:
        result.append(columns := list[int]())
        for step in stage.outer.tape.steps:
            name, operands, data = step
            read = (
                {sources[stage.inputs[data[0]]]}
                if name == "input"
                else {columns[k] for k in operands} - {-2}
            )
            is_shared = len(read) > 1 or step.atom.takes_matrix
            columns.append(-1 if is_shared else int(read.pop()) if read else -2)
    return result


def _compiled(functions: Functions, terms: dict[int, list[Summand]], box: Box) -> Separable:
    """Copy the terms of each variable to a new tape, whose inputs are those variables."""
    ones = np.ones(functions.size)
    slopes, linear = functions.forms @ ones, functions.linear @ ones
    steps, outputs = [Step("input", (), (k,)) for k in range(len(terms))], []

    def added(operation: str, operands: list[int], *data: object) -> int:
        if operation == "sum" and data == (0, 1):
            return operands[0]
        steps.append(Step(operation, tuple(operands), data))
        return len(steps) - 1

    @cache
    def read(k: int, source: int) -> int:
        if (row := functions.inner_row(source)) is None:
            return added("sum", [k], functions.offsets[source], slopes[source])
        _, left, right, weight = functions.products.of_row(row)
        products = [
            added("mul", [read(k, a), read(k, b)]) for a, b in zip(left, right, strict=True)
        ]
        return added("sum", [k, *products], functions.constants[row], linear[row], *weight)

    @cache
    def copied(k: int, stage: int, step: int) -> int:
        outer, inputs, _, _ = functions.stages[stage]
        name, operands, data = outer.tape.steps[step]
        if name == "input":
            return read(k, int(inputs[data[0]]))
        return added(name, [copied(k, stage, operand) for operand in operands], *data)

    for k, own in enumerate(terms.values()):
        copies = [copied(k, term.stage, term.step) for term in own]
        outputs.append(added("sum", copies, 0.0, *(term.weight for term in own)))
    columns, tape = np.array(list(terms)), Tape(tuple(steps), tuple(outputs), len(terms))
    return Separable(columns, Outer(tape), box[0][columns], box[1][columns])
