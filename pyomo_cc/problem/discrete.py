"""The integers and special ordered sets of a problem, and the bound changes of branching."""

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

# The largest denominator that is tried when a direction is scaled to whole steps.
_FINEST = 1000


class Changed(Enum):
    """What a `BoundChange` applies to."""

    VARIABLE = auto()
    INDICATOR = auto()
    COUNT = auto()
    """The number of nonzero entries of a limit."""


class BoundChange(NamedTuple):
    """New bounds on one or several variables, indicators or counts, whose numbers are ``column``.

    This is the only kind of change that branching and fixing make.
    """

    column: int | Indices
    lower: float | Vector
    upper: float | Vector
    on: Changed = Changed.VARIABLE

    def narrow(self, lower: Any, upper: Any) -> None:
        """Intersect the given arrays of bounds with the new bounds, in place."""
        lower[self.column] = np.maximum(lower[self.column], self.lower)
        upper[self.column] = np.minimum(upper[self.column], self.upper)

    def distance(self, x: Vector) -> float:
        """Return the total amount by which ``x`` violates the bounds that this change sets."""
        values = x[self.column]
        return float(np.sum(np.maximum(np.maximum(self.lower - values, values - self.upper), 0.0)))


def _none() -> Indices:
    return np.zeros(0, dtype=np.intp)


@dataclass(frozen=True, eq=False)
class DiscreteVariables:
    """The discrete conditions of a problem. They are numbered: first the integers, then the sets.

    Variable ``integers[i]`` is a whole multiple of ``steps[i]``. Variable ``members[i]`` is in set
    ``owners[i]``, and ``owners`` ascends. The nonzero members of set ``s`` lie in one *window* of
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
        """Return the same conditions, with variable ``j`` renumbered as ``position[j]``."""
        return replace(self, integers=position[self.integers], members=position[self.members])

    def in_units(self, units: Vector) -> DiscreteVariables:
        """Return the same conditions on ``v``, where ``x = units * v``."""
        return replace(self, steps=self.steps / units[self.integers])

    def distances(self, x: Vector) -> Vector:
        """Return the violation of each condition at ``x``.

        For an integer that is the distance to the nearest allowed value, in steps. For a set it is
        the sum of the absolute values outside its best window.
        """
        values = x[self.integers]
        of_integers = np.abs(values - self._nearest(values)) / self.steps
        if not len(self.widths):
            return of_integers
        sizes = np.abs(x[self.members])
        outside = totals(self.owners, sizes * ~self._in_best_window(sizes), len(self.widths))
        return np.concatenate([of_integers, outside])

    def admits(self, x: Vector) -> bool:
        """Return whether ``x`` meets every condition exactly."""
        return not (len(self) and self.distances(x).any())

    def snapped(self, x: Vector, tolerance: float) -> Vector:
        """Return ``x`` rounded so that each condition violated by at most ``tolerance`` holds
        exactly.
        """
        if not len(self):
            return x
        x, near = x.copy(), self.distances(x) <= tolerance
        whole = near[: len(self.integers)]
        x[self.integers[whole]] = self._nearest(x[self.integers])[whole]
        stray = ~self._in_best_window(np.abs(x[self.members]))
        x[self.members[stray & near[len(self.integers) :][self.owners]]] = 0.0
        return x

    def in_whole_steps(self, direction: Vector) -> Vector:
        """Return a short multiple of the direction that moves each integer by whole steps.

        If its ratios allow no such multiple, the moves of the integers are rounded.
        """
        counts = direction[self.integers] / self.steps
        largest = np.abs(counts).max(initial=0.0) or np.abs(direction).max()
        ratios = (Fraction(count / largest).limit_denominator(_FINEST) for count in counts)
        multiple = min(math.lcm(*(ratio.denominator for ratio in ratios)), _FINEST**2)
        return self.snapped(direction / largest * multiple, np.inf)

    def tightened(self, lower: Vector, upper: Vector, tolerance: float = ACCURACY) -> Box:
        """Return the bounds, with those of each integer rounded inwards to allowed values."""
        lower, upper = lower.copy(), upper.copy()
        for bounds, sign in ((lower, 1.0), (upper, -1.0)):
            counts = sign * bounds[self.integers] / self.steps
            slack = np.minimum(tolerance * np.maximum(np.abs(counts), 1.0), 1 / 2)
            bounds[self.integers] = sign * np.ceil(counts - slack) * self.steps + 0.0
        return lower, upper

    def held(self, x: Vector, lower: Vector, upper: Vector) -> Box:
        """Return bounds that fix each integer near ``x``, and each set to its best window at ``x``.

        The bounds cross if the given ones do not allow that.
        """
        lower, upper = self.tightened(lower, upper)
        low, high = lower[self.integers], upper[self.integers]
        values = np.minimum(np.maximum(self._nearest(x[self.integers]), low), high)
        lower[self.integers], upper[self.integers] = np.maximum(values, low), values
        low, high = lower[self.members], upper[self.members]
        # The window must hold the members that cannot be zero. Ties go to those that are not fixed.
        sizes = np.abs(x[self.members]) + HUGE * ((low > 0) | (high < 0)) + (low < high) / HUGE**2
        BoundChange(self.members[~self._in_best_window(sizes)], 0.0, 0.0).narrow(lower, upper)
        return lower, upper

    def within_reach(self, x: Vector) -> Mask:
        """Return, for each member of a set, whether it fits in a window with the set's nonzeros at
        ``x``.
        """
        places = np.arange(len(self.members))
        first, last = self._span(x[self.members] != 0)
        widths = self.widths[self.owners]
        return (places < first[self.owners] + widths) & (places > last[self.owners] - widths)

    def undecided(self, lower: Vector, upper: Vector) -> Mask:
        """Return, for each condition, whether the bounds leave it several, but finitely many,
        cases.
        """
        ranges = (upper - lower)[self.integers]
        first, last = self._span((lower[self.members] != 0) | (upper[self.members] != 0))
        return np.concatenate([(ranges > 0) & (ranges < np.inf), last - first >= self.widths])

    def branches(
        self, choice: int, x: Vector, lower: Vector, upper: Vector
    ) -> tuple[BoundChange, BoundChange]:
        """Return the two bound changes that branch on condition number ``choice``, the lower first.

        Together they cover all its cases. Each excludes ``x`` if ``x`` violates the condition.
        """
        if choice < len(self.integers):
            column, step = int(self.integers[choice]), float(self.steps[choice])
            count = min(np.floor(x[column] / step), np.round(upper[column] / step) - 1)
            below, above = count * step, (count + 1) * step
            return BoundChange(column, -np.inf, below), BoundChange(column, above, np.inf)
        number = choice - len(self.integers)
        members, width = self.members[self.owners == number], int(self.widths[number])
        sizes = np.abs(x[members])
        if len(used := np.flatnonzero(sizes)) == 0 or used[-1] - used[0] < width:
            sizes = 1.0 * ((lower[members] != 0) | (upper[members] != 0))
            used = np.flatnonzero(sizes)
        middle = sizes @ np.arange(len(sizes)) / sizes.sum() - (width - 1) / 2
        pivot = int(np.clip(middle, used[0], used[-1] - width))
        tail, head = members[pivot + width :], members[: pivot + 1]
        return BoundChange(tail, 0.0, 0.0), BoundChange(head, 0.0, 0.0)

    def _nearest(self, values: Vector) -> Vector:
        return np.round(values / self.steps) * self.steps + 0.0

    @cached_property
    def _firsts(self) -> Indices:
        """The position in ``members`` at which each set begins."""
        return np.searchsorted(self.owners, np.arange(len(self.widths)))

    def _span(self, marked: Mask) -> tuple[Indices, Indices]:
        """Return the positions of each set's first and last marked member. They cross if it has
        none.
        """
        first = np.full(len(self.widths), 2 * len(marked))
        last, places = -first, np.flatnonzero(marked)
        np.minimum.at(first, self.owners[places], places)
        np.maximum.at(last, self.owners[places], places)
        return first, last

    def _in_best_window(self, sizes: Vector) -> Mask:
        """Mark the members in each set's best window, which is the one with the largest sum of
        sizes.
        """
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
