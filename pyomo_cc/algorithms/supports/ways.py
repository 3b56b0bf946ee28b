"""The ways to settle what a support leaves open: signs, members, integers and sets.

Each way is a pair of bounds on the support's columns. The likeliest comes last.
"""

from collections.abc import Iterator

import numpy as np

from pyomo_cc.algorithms.supports.switches import Support, Switches
from pyomo_cc.numerics.matrices import Indices, Vector
from pyomo_cc.numerics.tolerances import MAGNITUDE_SLACK, RESOLUTION
from pyomo_cc.problem.choices import Box, leaves_out
from pyomo_cc.problem.problem import Problem
from pyomo_cc.problem.ranges import Propagation
from pyomo_cc.reductions.reduction import spread


class Ways:
    def __init__(
        self,
        problem: Problem,
        switches: Switches,
        support: Support,
        columns: Indices,
        propagation: Propagation | None,
    ) -> None:
        self._propagation = propagation
        self._choices, self._size = problem.choices, problem.size
        self._switches, self.columns = switches, columns
        self.sided: list[int] = []
        """The entries whose magnitude leaves a choice of sign or member."""
        if switches.needs_side:
            self.sided = sorted(switches.entries_on(support) & switches.needs_side)

    def to_magnitude(self, x: Vector, sizes: Vector, box: Box) -> list[Box] | None:
        """For the entry that comes closest of those that fall short. None if none does."""
        switches = self._switches
        reached = {
            e: sizes[switches.entry_columns[e]].max() / switches.magnitudes[e] for e in self.sided
        }
        short = [entry for entry in self.sided if reached[entry] < 1 - MAGNITUDE_SLACK]
        return list(self._sides(max(short, key=reached.__getitem__), x, box)) if short else None

    def _sides(self, entry: int, x: Vector, box: Box) -> Iterator[Box]:
        magnitude, columns = self._switches.magnitudes[entry], self.columns
        positions = np.flatnonzero(np.isin(columns, self._switches.entry_columns[entry]))
        ways = [(sign * x[columns[at]], sign, at) for at in positions for sign in (-1, 1)]
        for _, sign, at in sorted(ways):
            low, high = (bounds.copy() for bounds in box)
            if sign > 0 and high[at] >= magnitude * (1 - MAGNITUDE_SLACK):
                low[at] = min(magnitude, high[at])
            elif sign < 0 and low[at] <= -magnitude * (1 - MAGNITUDE_SLACK):
                high[at] = max(-magnitude, low[at])
            else:
                continue
            yield low, high

    def holding(self, x: Vector, box: Box) -> list[Box]:
        """The one that rounds every choice at once, if the bounds allow it."""
        return self._on_support(self._choices.held(x, *self._in_full(box)))

    def to_choice(self, x: Vector, box: Box, *, try_rounding: bool) -> list[Box]:
        """For the choice that ``x`` misses by the most. A near miss is always rounded first."""
        distances, ways = self._choices.distances(x), []
        choice = int(distances.argmax())
        cuts = self._choices.branches(choice, x, *self._in_full(box))
        for cut in sorted(cuts, key=lambda cut: -leaves_out(cut, x)):
            cut.narrow(*(narrowed := self._in_full(box)))
            ways += self._on_support(narrowed)
        is_near = distances[choice] < RESOLUTION
        return ways + self.holding(x, box) if try_rounding or is_near else ways

    def narrowed(self, box: Box) -> Box | None:
        """By what the linear rows make of the choices so far. None if they leave no point."""
        if self._propagation is None:
            return box
        decided = self._propagation.decided(*self._in_full(box))
        return decided and self._on_support(decided)[0]

    def _in_full(self, box: Box) -> Box:
        return spread(box[0], self.columns, self._size), spread(box[1], self.columns, self._size)

    def _on_support(self, box: Box) -> list[Box]:
        lower, upper = box
        return [(lower[self.columns], upper[self.columns])] if (lower <= upper).all() else []
