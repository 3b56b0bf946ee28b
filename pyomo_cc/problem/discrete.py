"""What is discrete in a problem besides its limits: integers, and ordered sets."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyomo_cc.numerics.matrices import Indices, Mask, Vector, freeze, totals
from pyomo_cc.numerics.tolerances import ACCURACY, HUGE

Box = tuple[Vector, Vector]
"""Lower and upper bounds."""

# The largest denominator that is looked for in a direction.
_FINEST = 1000


class Changed(Enum):
    VARIABLE = auto()
    INDICATOR = auto()
    COUNT = auto()
    """The number of nonzero entries of a limit."""


class BoundChange(NamedTuple):
    """The one kind of change that branching and fixing make: new bounds, on one or several."""

    column: int | Indices
    lower: float | Vector
    upper: float | Vector
    on: Changed = Changed.VARIABLE

    def narrow(self, lower: Any, upper: Any) -> None:
        lower[self.column] = np.maximum(lower[self.column], self.lower)
        upper[self.column] = np.minimum(upper[self.column], self.upper)

    def distance(self, x: Vector) -> float:
        values = x[self.column]
        return float(np.sum(np.maximum(np.maximum(self.lower - values, values - self.upper), 0.0)))


def _none() -> Indices:
    return np.zeros(0, dtype=np.intp)


@dataclass(frozen=True, eq=False)
class DiscreteVariables:
    """Choices are numbered: first the integers, and then the sets.

    Variable ``integers[i]`` is a whole multiple of ``steps[i]``. Variable ``members[i]`` is in set
    ``owners[i]``, which ascends. The nonzero members of set ``s`` lie in one window of
    ``widths[s]`` neighbours: one for SOS1, and two for SOS2.
    """

    integers: Indices = field(default_factory=_none)
    steps: Vector = field(default_factory=lambda: np.zeros(0))
    members: Indices = field(default_factory=_none)
    owners: Indices = field(default_factory=_none)
    widths: Indices = field(default_factory=_none)

    def __post_init__(self) -> None:
        freeze(self, "integers", "steps", "members", "owners", "widths")

    def __len__(self) -> int:
        return len(self.integers) + len(self.widths)

    def renumbered(self, position: Indices) -> DiscreteVariables:
        return replace(self, integers=position[self.integers], members=position[self.members])

    def in_units(self, units: Vector) -> DiscreteVariables:
        return replace(self, steps=self.steps / units[self.integers])

    def distances(self, x: Vector) -> Vector:
        """Per choice: to the nearest integer in steps, or the size of what is outside a window."""
        values = x[self.integers]
        of_integers = np.abs(values - self._nearest(values)) / self.steps
        if not len(self.widths):
            return of_integers
        sizes = np.abs(x[self.members])
        outside = totals(self.owners, sizes * ~self._in_best_window(sizes), len(self.widths))
        return np.concatenate([of_integers, outside])

    def admits(self, x: Vector) -> bool:
        """Exactly."""
        return not (len(self) and self.distances(x).any())

    def snapped(self, x: Vector, tolerance: float) -> Vector:
        """With each choice made exact that is within this distance of it."""
        if not len(self):
            return x
        x, near = x.copy(), self.distances(x) <= tolerance
        whole = near[: len(self.integers)]
        x[self.integers[whole]] = self._nearest(x[self.integers])[whole]
        stray = ~self._in_best_window(np.abs(x[self.members]))
        x[self.members[stray & near[len(self.integers) :][self.owners]]] = 0.0
        return x

    def in_whole_steps(self, direction: Vector) -> Vector:
        """A short multiple of it that moves each integer by whole steps, if its ratios allow."""
        counts = direction[self.integers] / self.steps
        largest = np.abs(counts).max(initial=0.0) or np.abs(direction).max()
        ratios = (Fraction(count / largest).limit_denominator(_FINEST) for count in counts)
        multiple = min(math.lcm(*(ratio.denominator for ratio in ratios)), _FINEST**2)
        return self.snapped(direction / largest * multiple, np.inf)

    def tightened(self, lower: Vector, upper: Vector, tolerance: float = ACCURACY) -> Box:
        """Without the fractions at the ends of each integer's range."""
        lower, upper = lower.copy(), upper.copy()
        for bounds, sign in ((lower, 1.0), (upper, -1.0)):
            counts = sign * bounds[self.integers] / self.steps
            slack = np.minimum(tolerance * np.maximum(np.abs(counts), 1.0), 1 / 2)
            bounds[self.integers] = sign * np.ceil(counts - slack) * self.steps + 0.0
        return lower, upper

    def held(self, x: Vector, lower: Vector, upper: Vector) -> Box:
        """The bounds that make every choice as ``x`` suggests. They may cross."""
        lower, upper = self.tightened(lower, upper)
        low, high = lower[self.integers], upper[self.integers]
        values = np.minimum(np.maximum(self._nearest(x[self.integers]), low), high)
        lower[self.integers], upper[self.integers] = np.maximum(values, low), values
        low, high = lower[self.members], upper[self.members]
        # A window must hold what cannot be zero, and should hold what may move.
        sizes = np.abs(x[self.members]) + HUGE * ((low > 0) | (high < 0)) + (low < high) / HUGE**2
        BoundChange(self.members[~self._in_best_window(sizes)], 0.0, 0.0).narrow(lower, upper)
        return lower, upper

    def within_reach(self, x: Vector) -> Mask:
        """Per member: it may become nonzero if the others change only a little."""
        places = np.arange(len(self.members))
        first, last = self._span(x[self.members] != 0)
        widths = self.widths[self.owners]
        return (places < first[self.owners] + widths) & (places > last[self.owners] - widths)

    def undecided(self, lower: Vector, upper: Vector) -> Mask:
        """Per choice: these bounds leave a finite number of ways, and more than one."""
        ranges = (upper - lower)[self.integers]
        first, last = self._span((lower[self.members] != 0) | (upper[self.members] != 0))
        return np.concatenate([(ranges > 0) & (ranges < np.inf), last - first >= self.widths])

    def branches(
        self, choice: int, x: Vector, lower: Vector, upper: Vector
    ) -> tuple[BoundChange, BoundChange]:
        """Two that cover every way, and each exclude ``x`` if it is not one. The lower first."""
        if choice < len(self.integers):
            column, step = int(self.integers[choice]), float(self.steps[choice])
            count = min(np.floor(x[column] / step), np.round(upper[column] / step) - 1)
            return BoundChange(column, -np.inf, count * step), BoundChange(
                column, (count + 1) * step, np.inf
            )
        number = choice - len(self.integers)
        members, width = self.members[self.owners == number], int(self.widths[number])
        sizes = np.abs(x[members])
        if len(used := np.flatnonzero(sizes)) == 0 or used[-1] - used[0] < width:
            sizes = 1.0 * ((lower[members] != 0) | (upper[members] != 0))
            used = np.flatnonzero(sizes)
        middle = sizes @ np.arange(len(sizes)) / sizes.sum() - (width - 1) / 2
        pivot = int(np.clip(middle, used[0], used[-1] - width))
        return BoundChange(members[pivot + width :], 0.0, 0.0), BoundChange(
            members[: pivot + 1], 0.0, 0.0
        )

    def _nearest(self, values: Vector) -> Vector:
        return np.round(values / self.steps) * self.steps + 0.0

    @cached_property
    def _firsts(self) -> Indices:
        return np.searchsorted(self.owners, np.arange(len(self.widths)))

    def _span(self, marked: Mask) -> tuple[Indices, Indices]:
        """Per set, the places of its first and last marked member. They cross if there is none."""
        first = np.full(len(self.widths), 2 * len(marked))
        last, places = -first, np.flatnonzero(marked)
        np.minimum.at(first, self.owners[places], places)
        np.maximum.at(last, self.owners[places], places)
        return first, last

    def _in_best_window(self, sizes: Vector) -> Mask:
        """Per member. The best window of a set is the last of those that hold the most."""
        places, widths = np.arange(len(sizes)), self.widths[self.owners]
        held = sizes.copy()
        for shift in range(1, self.widths.max(initial=0)):
            is_inside = (self.owners[shift:] == self.owners[:-shift]) & (widths[shift:] > shift)
            held[:-shift] += np.where(is_inside, sizes[shift:], 0.0)
        ends = np.append(self._firsts[1:], len(sizes))[self.owners]
        held[places + widths > ends] = -1.0
        starts = np.lexsort((-places, -held, self.owners))[self._firsts][self.owners]
        return (places >= starts) & (places < starts + widths)


NO_DISCRETE = DiscreteVariables()
