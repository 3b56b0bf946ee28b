"""The outer function phi as a list of operations, which any algebra can replay.

The size of the terms of a tape's outputs, given the values of all its steps.

A step's size is a part of its own, plus a multiple of the size of each operand. A function counts
at its value, as its slope could be of any size near a pole or a root.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pyomo_cc.numerics.matrices import Vector

ELEMENTARY = (
    *("exp", "log", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)
NONSMOOTH = frozenset({"abs", "min", "max", "if"})


class Step(NamedTuple):
    """One operation on the results of earlier steps.

    Besides ``ELEMENTARY`` and ``NONSMOOTH`` there are ``mul``, ``div``, ``pow``, the
    conditions ``le``, ``lt`` and ``eq``, and these:

    - ``input``: input number ``data[0]``.
    - ``sum``: ``data[0] + data[1] * first + data[2] * second + ...``
    - ``power``: the operand to the constant power ``data[0]``.
    - ``abs_power``: its absolute value to the power ``data[0]``, which is above one.
    - ``pieces``: a convex function with a continuous slope. ``data`` is that of `in_pieces`.
    - ``softplus``: ``log(1 + exp(operand))``, without overflow.
    - ``external``: the black box ``data[0]``, called on the operands.
    - ``xlogy``: ``first * log(second)``, which is zero where both are.
    """

    operation: str
    operands: tuple[int, ...] = ()
    data: tuple[Any, ...] = ()


Algebra = Mapping[str, Callable[..., Any]]
"""A function for each operation. It takes the operands, and then the data if there are any."""


Curve = tuple[float, str, float, float, tuple[float, ...]]
"""``weight * operation(slope * t + shift, *data)``, in that order."""
Piece = tuple[float, float, tuple[Curve, ...]]
"""A constant, a slope and curves, which add up."""


def in_pieces(algebra: Algebra, t: Any, breaks: Sequence[float], pieces: Sequence[Piece]) -> Any:
    """Piece ``k`` holds up to break ``k``."""
    add, choose, result = algebra["sum"], algebra["if"], None
    for k, (constant, slope, curves) in reversed(list(enumerate(pieces))):
        # Outside its interval a curve may have no value, which would spoil the derivatives.
        inside = choose(algebra["le"](t, breaks[k]), t, breaks[k]) if k < len(breaks) else t
        inside = choose(algebra["le"](breaks[k - 1], t), inside, breaks[k - 1]) if k else inside
        terms = [algebra[name](add([inside], [a], b), *data) for _, name, a, b, data in curves]
        value = add([t, *terms], [slope, *(curve[0] for curve in curves)], constant)
        result = value if result is None else choose(algebra["le"](t, breaks[k]), value, result)
    return result


@dataclass(frozen=True)
class Tape:
    steps: tuple[Step, ...]
    outputs: tuple[int, ...]
    input_count: int

    @property
    def is_smooth(self) -> bool:
        return not any(step.operation in NONSMOOTH for step in self.steps)

    @property
    def derivative_size(self) -> int:
        """Roughly how many operations the graph of the Hessian has."""
        # The inputs that each step reads: as a set while they are few, and then as a bound.
        reads: list[set[int] | None] = []
        counts: list[int] = []
        for operation, operands, data in self.steps:
            known = [inputs for operand in operands if (inputs := reads[operand]) is not None]
            inputs = {int(data[0])} if operation == "input" else set().union(*known)
            if len(known) == len(operands):
                counts.append(len(inputs))
            else:
                counts.append(min(self.input_count, sum(counts[operand] for operand in operands)))
            reads.append(inputs if len(known) == len(operands) and len(inputs) <= 100 else None)
        curved = [n for n, step in zip(counts, self.steps, strict=True) if step.operation != "sum"]
        return sum(curved) + max(curved, default=0) ** 2

    def pruned(self, outputs: Sequence[int]) -> tuple["Tape", list[int]]:
        """With these outputs and only the steps that they need; and the inputs that it reads."""
        needed = set(outputs)
        for number in range(max(outputs), -1, -1):
            if number in needed:
                needed.update(self.steps[number].operands)
        position = {number: index for index, number in enumerate(sorted(needed))}
        steps, read = [], []
        for number in position:
            operation, operands, data = self.steps[number]
            if operation == "input":
                read.append(int(data[0]))
                data = (len(read) - 1,)
            steps.append(Step(operation, tuple(position[operand] for operand in operands), data))
        return Tape(tuple(steps), tuple(position[step] for step in outputs), len(read)), read

    def replay(self, inputs: Sequence[Any], algebra: Algebra) -> list[Any]:
        results: list[Any] = []
        for operation, operands, data in self.steps:
            arguments = [results[operand] for operand in operands]
            if operation == "input":
                results.append(inputs[int(data[0])])
            elif operation == "sum":
                results.append(algebra["sum"](arguments, data[1:], data[0]))
            elif operation == "pieces" and operation not in algebra:
                results.append(in_pieces(algebra, *arguments, *data))
            else:
                results.append(algebra[operation](*arguments, *data))
        return [results[output] for output in self.outputs]


# Each has a zero away from the origin, where its argument of about one leaves its rounding.
_VANISHING_AT_ONE = ("log", "acos", "acosh")
# These pass on the size of a small argument, and level off or wrap around for a large one.
_LEVELLING = tuple(set(ELEMENTARY) - {"exp", "sqrt", *_VANISHING_AT_ONE})
_CHOOSING = ("min", "max", "if")
_RULES = {
    **dict.fromkeys(_LEVELLING, "levelling"),
    **dict.fromkeys(_CHOOSING, "choice"),
    **{name: name for name in ("sum", "abs", "mul", "div", "power", "xlogy")},
    "abs_power": "power",
}


class TapeSizes:
    def __init__(self, tape: Tape) -> None:
        edges: list[tuple[int, int, int, int, float, str]] = []
        depths = [0] * len(tape.steps)
        for step, (operation, operands, data) in enumerate(tape.steps):
            rule = _RULES.get(operation)
            if rule is None or (rule == "power" and data[0] < 1):
                continue
            passing = operands[:1] if rule in ("div", "xlogy") else operands[operation == "if" :]
            depths[step] = 1 + max((depths[operand] for operand in passing), default=0)
            numbers = data[1:] if rule == "sum" else data or (1.0,) * len(passing)
            edges += [
                (depths[step], step, operand, operands[-1 - position], abs(number), rule)
                for position, (operand, number) in enumerate(zip(passing, numbers, strict=True))
            ]
        edges.sort()
        depth, self._step, self._operand, self._partner = (
            np.array([edge[part] for edge in edges], dtype=np.intp) for part in range(4)
        )
        self._numbers = np.array([edge[-2] for edge in edges])
        rules = np.array([edge[-1] for edge in edges], dtype=str)
        self._by_rule = {
            rule: np.flatnonzero(rules == rule) for rule in set(rules) - {"sum", "abs"}
        }
        ends = np.searchsorted(depth, np.arange(max(depths), dtype=np.intp) + 2).tolist()
        self._levels = [slice(first, last) for first, last in pairwise([0, *ends])]

        operations = np.array([step.operation for step in tape.steps])
        self._inputs = np.flatnonzero(operations == "input")
        self._read = [int(tape.steps[step].data[0]) for step in self._inputs]
        self._is_own = (np.array(depths) == 0) | np.isin(operations, ("xlogy", *_LEVELLING))
        self._least = 1.0 * np.isin(operations, _VANISHING_AT_ONE)
        for step in np.flatnonzero(operations == "sum").tolist():
            self._least[step] = abs(tape.steps[step].data[0])
        self._outputs = list(tape.outputs)

    def __call__(self, values: Vector, input_sizes: Vector) -> Vector:
        magnitudes, factors = np.abs(values), self._numbers.copy()
        for rule, edges in self._by_rule.items():
            operand, partner = magnitudes[self._operand[edges]], magnitudes[self._partner[edges]]
            match rule:
                case "mul":
                    factors[edges] = partner / 2
                case "div":
                    factors[edges] = 1 / partner
                case "power":
                    factors[edges] = operand ** (factors[edges] - 1)
                case "levelling":
                    factors[edges] = 1 / np.maximum(operand, 1.0)
                case "choice":
                    factors[edges] = operand == magnitudes[self._step[edges]]
        sizes = np.where(self._is_own, np.maximum(magnitudes, self._least), self._least)
        sizes[self._inputs] = input_sizes[self._read]
        for level in self._levels:
            passed = np.where(factors[level] == 0, 0.0, sizes[self._operand[level]])
            np.add.at(sizes, self._step[level], factors[level] * passed)
        return sizes[self._outputs]
