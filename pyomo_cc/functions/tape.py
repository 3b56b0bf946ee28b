"""The nonpolynomial part of the functions as a tape: a list of steps that each apply one atom.

A tape holds no code. It is replayed with an algebra, which gives a function for each operator. That
is how it becomes a CasADi graph, a Pyomo expression or a verdict on convexity.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pyomo_cc.functions.atoms import ATOMS, Atom, Rule
from pyomo_cc.numerics.matrices import Vector

ELEMENTARY = tuple(name for name, atom in ATOMS.items() if atom.is_elementary)
_INPUT = Atom("a nested sum")


class Step(NamedTuple):
    """One operation on the results of earlier steps, whose numbers are ``operands``.

    ``operation`` is a key of `ATOMS`, or ``"input"`` for input number ``data[0]`` of the tape.
    """

    operation: str
    operands: tuple[int, ...] = ()
    data: tuple[Any, ...] = ()

    @property
    def atom(self) -> Atom:
        """The facts about the operation. An input has none that are known."""
        return _INPUT if self.operation == "input" else ATOMS[self.operation]

    def apply(self, rule: Rule | None, arguments: Sequence[Any]) -> Any:
        """Return the result of one of the atom's rules, given an argument for each operand."""
        assert rule is not None
        if self.operation == "sum":
            return rule(arguments, self.data[1:], self.data[0])
        return rule(*arguments, *self.data)


Algebra = Mapping[str, Callable[..., Any]]
"""A function for each operator. It takes its arguments as the rules of an atom do."""


Curve = tuple[float, str, float, float, tuple[float, ...]]
"""The fields of ``weight * operation(slope * t + shift, *data)``, in that order."""
Piece = tuple[float, float, tuple[Curve, ...]]
"""The fields of ``constant + slope * t + sum(curves)``, in that order."""


def in_pieces(algebra: Algebra, t: Any, breaks: Sequence[float], pieces: Sequence[Piece]) -> Any:
    """Return a piecewise function of ``t``, built with the algebra's operators.

    Piece ``k`` holds up to ``breaks[k]``, and the last piece holds beyond the last break.
    """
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
    """A vector function of ``input_count`` inputs. ``outputs`` are its result steps."""

    steps: tuple[Step, ...]
    outputs: tuple[int, ...]
    input_count: int

    @classmethod
    def elementwise(cls, operation: str, data: Sequence[tuple[Any, ...]]) -> "Tape":
        """Return the tape whose output ``k`` is the operation on input ``k``, with ``data[k]``."""
        steps = [Step("input", (), (k,)) for k in range(len(data))]
        steps += [Step(operation, (k,), own) for k, own in enumerate(data)]
        return cls(tuple(steps), tuple(range(len(data), len(steps))), len(data))

    @property
    def is_smooth(self) -> bool:
        """Whether no step has a kink or a jump."""
        return all(step.atom.is_smooth for step in self.steps)

    @property
    def derivative_size(self) -> int:
        """An estimate of the number of operations in the graph of the Hessian."""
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
        """Return a tape with only the steps that these outputs need, and the inputs it reads."""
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
        """Return the outputs, computed from these inputs with the algebra's functions."""
        results = self.replay_steps(inputs, algebra)
        return [results[output] for output in self.outputs]

    def replay_steps(self, inputs: Sequence[Any], algebra: Algebra) -> list[Any]:
        """Return the result of every step, computed from the inputs with the algebra."""
        results: list[Any] = []
        for step in self.steps:
            arguments = [results[operand] for operand in step.operands]
            if step.operation == "input":
                results.append(inputs[int(step.data[0])])
            elif step.operation == "pieces" and "pieces" not in algebra:
                results.append(in_pieces(algebra, *arguments, *step.data))
            else:
                results.append(step.apply(algebra[step.operation], arguments))
        return results


class TapeSizes:
    """Computes how large each output of a tape would be if none of its terms cancelled.

    Tolerances are relative to these sizes. A step's size is a part of its own plus a multiple of
    the size of each operand, as the `SizeRule` of its atom says. Most functions count at their
    value, because their slope could be of any size near a pole or a root.
    """

    def __init__(self, tape: Tape) -> None:
        # An edge leads from an operand to a step. All edges of one depth are followed at once.
        edges: list[tuple[int, int, int, int, float]] = []
        depths, rules = [0] * len(tape.steps), [step.atom.size for step in tape.steps]
        self._least = np.array([rule.least for rule in rules])
        for step, (operation, operands, data) in enumerate(tape.steps):
            passing = rules[step].passing(operands, data)
            if passing or operation == "sum":
                depths[step] = 1 + max((depths[operand] for operand in passing), default=0)
            if operation == "sum":
                self._least[step], data = abs(data[0]), data[1:]
            for position, operand in enumerate(passing):
                number = abs(data[position]) if data else 1.0
                edges.append((depths[step], step, operand, operands[-1 - position], number))
        edges.sort()
        depth, self._step, self._operand, self._other = (
            np.array([edge[part] for edge in edges], dtype=np.intp) for part in range(4)
        )
        self._numbers = np.array([edge[-1] for edge in edges])
        factors = np.array([rules[edge[1]].factor for edge in edges], dtype=object)
        self._by_rule = {rule: np.flatnonzero(factors == rule) for rule in set(factors) - {None}}
        ends = np.searchsorted(depth, np.arange(max(depths), dtype=np.intp) + 2).tolist()
        self._levels = [slice(first, last) for first, last in pairwise([0, *ends])]
        self._inputs = np.flatnonzero([step.operation == "input" for step in tape.steps])
        self._read = [int(tape.steps[step].data[0]) for step in self._inputs]
        self._adds_value = (np.array(depths) == 0) | [rule.adds_value for rule in rules]
        self._outputs = list(tape.outputs)

    def __call__(self, values: Vector, input_sizes: Vector) -> Vector:
        """Return the size of each output, from all steps' values and the inputs' sizes."""
        magnitudes, factors = np.abs(values), self._numbers.copy()
        for rule, edges in self._by_rule.items():
            ends = (magnitudes[steps[edges]] for steps in (self._operand, self._other, self._step))
            factors[edges] = rule(*ends, factors[edges])
        sizes = np.where(self._adds_value, np.maximum(magnitudes, self._least), self._least)
        sizes[self._inputs] = input_sizes[self._read]
        for level in self._levels:
            passed = np.where(factors[level] == 0, 0.0, sizes[self._operand[level]])
            np.add.at(sizes, self._step[level], factors[level] * passed)
        return sizes[self._outputs]
