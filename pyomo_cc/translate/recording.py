"""Records the nonlinear operations of a model, and cuts them into one tape per stage."""

from collections.abc import Iterator, Sequence

import numpy as np

from pyomo_cc.functions.tape import Step, Tape
from pyomo_cc.numerics.matrices import Indices

Weighted = Sequence[tuple[float, int]]

# Each stage costs a pass over the Jacobian, so deeper nesting stays on one tape.
_LAST_STAGE = 2


class Recording:
    def __init__(self) -> None:
        self.steps: list[Step] = []
        self.inputs: dict[tuple[bool, int], int] = {}
        """The step of each input: ``(True, inner row)`` or ``(False, factor)``."""
        self._stage_of: list[int] = []
        self._outputs: list[tuple[bool, int, int]] = []

    def record(self, operation: str, operands: tuple[int, ...], data: tuple = ()) -> int:
        self.steps.append(Step(operation, operands, data))
        self._stage_of.append(max(map(self._stage_of.__getitem__, operands), default=0))
        return len(self.steps) - 1

    def input(self, is_inner: bool, number: int, after: int = -1) -> int:
        """``after`` is the stage that completes the input's value."""
        if (is_inner, number) not in self.inputs:
            self.inputs[is_inner, number] = self.record("input", (), (len(self.inputs),))
            self._stage_of[-1] = after + 1
        return self.inputs[is_inner, number]

    def sum(self, constant: float, steps: Weighted) -> int:
        if len(steps) == 1 and steps[0][0] == 1 and not constant:
            return steps[0][1]
        weights = [weight for weight, _ in steps]
        return self.record("sum", tuple(step for _, step in steps), (constant, *weights))

    def can_nest(self, steps: Weighted) -> bool:
        return all(self._stage_of[step] < _LAST_STAGE for _, step in steps)

    def add_output(self, is_inner: bool, row: int, steps: Weighted) -> int:
        """Add the steps to a row. Returns the stage in which that happens."""
        steps = [(weight, step) for weight, step in steps if weight]
        if not steps:
            return -1
        total = self.sum(0.0, steps)
        self._outputs.append((is_inner, row, total))
        return self._stage_of[total]

    def stages(self, first_inner_row: int) -> Iterator[tuple[Tape, list[int], Indices]]:
        """Per stage: its tape, the inputs that it reads, and the row of each output."""
        for stage in range(_LAST_STAGE + 1):
            outputs = [output for output in self._outputs if self._stage_of[output[2]] == stage]
            if outputs:
                rows = [row + first_inner_row * is_inner for is_inner, row, _ in outputs]
                whole = Tape(tuple(self.steps), (), len(self.inputs))
                yield *whole.pruned([step for _, _, step in outputs]), np.array(rows)
