"""The size of the terms of a tape's outputs, given the values of all its steps.

A step's size is a part of its own, plus a multiple of the size of each operand. A function counts
at its value, as its slope could be of any size near a pole or a root.
"""

from itertools import pairwise

import numpy as np

from pyomo_cc.functions.tape import ELEMENTARY, Tape
from pyomo_cc.numerics.matrices import Vector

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
