"""Finds the entries that are differences along a chain, and rounds the levels of such a chain.

A *chain* is a sequence of variables, its *levels*, which linear equalities tie to counted entries::

    d[t] = rate[t] * (u[t] - u[t - 1])

The chains are laid end to end in *slots*, with one empty slot after each. The *jump* of a slot is
its level less the one before. At either end of a chain, the jump is an entry if that is measured
from a given value. In a cycle, both ends share one entry.
"""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pyomo_cc.numerics.matrices import Indices, Vector, by_rows, quotient, row_counts
from pyomo_cc.numerics.tolerances import ACCURACY
from pyomo_cc.numerics.work import DENSE_CELLS
from pyomo_cc.presolve.presolved import PresolvedProblem
from pyomo_cc.problem.indicators import IndicatorClasses
from pyomo_cc.problem.problem import Problem


class Slot(NamedTuple):
    """A level, and the entry that is ``rate`` times its jump. A variable that is missing is -1."""

    level: int
    entry: int = -1
    rate: float = 0.0
    offset: float = 0.0
    """The entry's value if all levels are zero."""


class Chains:
    """The chains of a problem, in its scaled variables. Levels keep the model's own units."""

    def __init__(self, presolved: PresolvedProblem, slots: list[Slot]) -> None:
        levels, entries, rates, offsets = map(np.array, zip(*slots, strict=True))
        problem, original, image = presolved.problem, presolved.original, presolved.unscaled.image
        self.is_level = levels >= 0
        self.chain: Indices = np.cumsum(levels < 0) - (levels < 0)
        self.is_integer = np.isin(levels, original.discrete.integers)
        # The last cell of a point of the original takes what is written to variable -1.
        origin, units = np.zeros(original.size + 1), presolved.scaling.variables
        origin[entries] = offsets
        self._origin = image(origin[:-1]) / units
        self.pulses = np.zeros((problem.size, len(slots)))
        """For each slot, how the variables change if only its level rises by one. States do not."""
        for at in np.flatnonzero(self.is_level):
            x = origin.copy()
            x[[levels[at], entries[at], entries[at + 1]]] += 1.0, rates[at], -rates[at + 1]
            self.pulses[:, at] = image(x[:-1]) / units - self._origin
        position = np.full(original.size + 1, -1)
        position[presolved.reduction.columns] = np.arange(problem.size)
        self.columns: Indices = np.where(entries < 0, -1, position[entries])
        """For each slot, the variable of its entry, or -1."""
        self._rates = rates * (self.columns >= 0) / units[self.columns]
        is_binary = original.is_binary[levels[self.is_level]].all()
        self.is_on_off = is_binary and problem.counted.sum() == len(set(self.columns) - {-1})
        """Whether all entries are jumps of binaries, so that none can change alone."""
        self.responses: tuple[Vector, Vector, Vector] | None = None
        """The part of a `Schedule` that is the same at every point of a quadratic program."""

    @classmethod
    def of(cls, presolved: PresolvedProblem) -> Chains | None:
        """Return the chains, or None if there are none, or too many levels for dense tables.

        Continuous levels that drive states are left to the swaps, whose estimates suit them.
        """
        original, problem = presolved.original, presolved.problem
        slots = _slots(original)
        if not 0 < len(slots) * (problem.size + problem.row_count) <= 2 * DENSE_CELLS:
            return None
        has_states = (original.row_lower == original.row_upper).sum() > original.counted.sum()
        if has_states and not any(original.is_discrete[s.level] for s in slots if s.level >= 0):
            return None
        chains = cls(presolved, slots)
        return chains if np.isfinite(chains.pulses).all() else None

    def jumps(self, x: Vector) -> Vector:
        """Return the jump of each slot at ``x``, or zero where it is no entry."""
        return quotient(x[self.columns], self._rates)

    def cleaned(self, problem: Problem, x: Vector) -> Vector:
        """Return ``x`` with whole integers, and with zeros for the jumps that have cancelled."""
        x, columns = problem.discrete.snapped(problem.clip(x), np.inf), self.columns
        x[columns[(np.abs(x[columns]) < ACCURACY) & (columns >= 0)]] = 0.0
        return x

    def rounded(self, problem: Problem, classes: IndicatorClasses, x: Vector) -> Vector | None:
        """Return ``x`` with binary levels that keep the running sums of its own (sum-up rounding).

        A level is held until the sums differ by more than a band. The narrowest band is taken whose
        changes the limits admit. Return None if there is none.
        """
        is_own = (row_counts(self.pulses) == 1) & problem.is_discrete
        own = np.abs(self.pulses * is_own[:, None]).argmax(axis=0)
        relaxed = quotient((x - self._origin)[own], self.pulses[own, np.arange(len(own))])
        before = np.where(self.columns < 0, relaxed, -self.jumps(self._origin)) > 0.5
        bands = np.geomspace(0.5, len(own), 100)
        levels = np.zeros((len(own), len(bands)))
        for at in np.flatnonzero(self.is_level):
            if not self.is_level[at - 1]:
                held, owed = np.full(len(bands), before[at]), np.zeros(len(bands))
            due = owed + relaxed[at] - held
            levels[at] = held = np.where(np.abs(due) > bands, due > 0, held)
            owed = owed + relaxed[at] - held
        base = np.where(self.pulses.any(axis=1), self._origin, x)
        points = (self.cleaned(problem, base + step) for step in (self.pulses @ levels).T)
        return next((point for point in points if classes.admits(classes.nonzero(point))), None)


def _slots(problem: Problem) -> list[Slot]:
    """Return the slots of all paths and cycles of three or more levels."""
    links, ends = _links(problem)
    slots, seen = list[Slot](), set[int]()
    for first in sorted(links, key=lambda level: len(links[level])):  # paths begin at an end
        chain, level = [ends.get(first, Slot(first))], first
        while level not in seen and len(links[level]) <= 2:
            seen.add(level)
            if onward := [link for link in links[level] if link.entry != chain[-1].entry]:
                chain.append(onward[0])
                level = onward[0].level
        if len(chain) > 3 and level == first:
            slots += [chain[-1], *chain[1:-1], chain[-1]._replace(level=-1)]
        elif len(chain) > 2 and len(links[level]) == len(links[first]) == 1:
            end = ends.get(level, Slot(level))
            slots += [*chain, end._replace(level=-1, rate=-end.rate)]
    return slots


def _links(problem: Problem) -> tuple[dict[int, list[Slot]], dict[int, Slot]]:
    """Return the slots that can follow each level, and those whose entry measures a level alone."""
    rows, functions, counted = problem.linear_equalities, problem.functions, problem.counted
    if len(rows) < 2:
        return {}, {}
    matrix = by_rows(functions.linear[rows + 1])
    lengths, sides = np.diff(matrix.indptr), problem.row_lower[rows] - functions.constants[rows + 1]
    is_link = (lengths == 3) & (sides == 0)
    cells = matrix.indptr[:-1][is_link, None] + np.arange(3)
    if np.bincount(matrix.indices[cells].ravel(), minlength=1).max() < 2:
        return {}, {}
    links, ends, uses = defaultdict(list), {}, row_counts(functions.jacobian_pattern.T)
    for row in np.flatnonzero(is_link | (lengths == 2)):
        span = slice(*matrix.indptr[row : row + 2])
        terms = zip(matrix.indices[span].tolist(), matrix.data[span].tolist(), strict=True)
        # A level may be counted too, but it has more uses than its difference.
        *levels, (entry, slope) = sorted(terms, key=lambda t: (counted[t[0]], -uses[t[0]]))
        (one, up), (other, down) = levels[0], levels[-1]
        if counted[entry] and one == other:
            ends[one] = Slot(one, entry, -up / slope, sides[row] / slope)
        elif counted[entry] and up == -down:
            links[other].append(Slot(one, entry, -up / slope))
            links[one].append(Slot(other, entry, up / slope))
    return links, {level: Slot(level, level, 1.0) for level in links if counted[level]} | ends
