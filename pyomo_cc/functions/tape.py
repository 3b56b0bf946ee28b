"""The outer function phi as a list of operations, which any algebra can replay."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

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
    - ``softplus``: ``log(1 + exp(operand))``, without overflow.
    - ``external``: the black box ``data[0]``, called on the operands.
    - ``xlogy``: ``first * log(second)``, which is zero where both are.
    """

    operation: str
    operands: tuple[int, ...] = ()
    data: tuple[Any, ...] = ()


Algebra = Mapping[str, Callable[..., Any]]
"""A function for each operation. It takes the operands, and then the data if there are any."""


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

    def replay(self, inputs: Sequence[Any], algebra: Algebra) -> list[Any]:
        results: list[Any] = []
        for operation, operands, data in self.steps:
            arguments = [results[operand] for operand in operands]
            if operation == "input":
                results.append(inputs[int(data[0])])
            elif operation == "sum":
                results.append(algebra["sum"](arguments, data[1:], data[0]))
            else:
                results.append(algebra[operation](*arguments, *data))
        return [results[output] for output in self.outputs]
