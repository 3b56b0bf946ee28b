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
