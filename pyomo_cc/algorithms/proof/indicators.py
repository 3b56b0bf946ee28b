"""The limits as the tree sees them: one indicator for each set of variables that is counted.

An indicator is on exactly if one of its variables is nonzero. Entries of several limits that
hold the same variables share one, so a decision on it counts in all of them.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from pyomo_cc.numerics.matrices import Indices, Mask, Vector, assemble, totals
from pyomo_cc.numerics.tolerances import MAGNITUDE_SLACK, RESOLUTION
from pyomo_cc.problem.choices import Cut
from pyomo_cc.problem.problem import Problem
from pyomo_cc.problem.ranges import Propagation

OFF, OPEN, ON = -1, 0, 1
States = NDArray[np.int8]
"""Per indicator, and a last one that is always on and stands for the uncounted variables."""


class CountCut(NamedTuple):
    """Bounds that a branch puts on the count of one limit."""

    limit: int
    least: float
    most: float


Cuts = tuple[Cut | CountCut, ...]


class Domain(NamedTuple):
    """What a node allows, with all that follows from its decisions."""

    states: States
    lower: Vector
    upper: Vector
    on_lower: Vector
    """With ``on_upper``, the range of a variable while its owner is on."""
    on_upper: Vector
    kappa: Vector
    at_least: Vector
    places: Vector
    """Per limit, how many more entries may be on."""
    needs: Vector
    """And how many more must be."""
    binding: Mask
    """Per limit: it has more open entries than places."""


class Indicators:
    def __init__(self, problem: Problem, tolerance: float) -> None:
        """For all points that are feasible within the tolerance."""
        self._propagation = Propagation(problem, tolerance)
        lower, upper = self._propagation.implied(problem.lower, problem.upper)[0]
        entries, size = problem.entries, problem.size
        ends = np.searchsorted(entries.owners, np.arange(len(entries) + 1)).tolist()
        members = entries.members.tolist()
        sets: dict[frozenset[int], int] = {}
        spans = map(slice, ends[:-1], ends[1:])
        numbers = [sets.setdefault(frozenset(members[span]), len(sets)) for span in spans]
        self.of_entry: Indices = np.array(numbers, dtype=np.intp)
        self.limit_of_entry = entries.limit_of
        self.count = count = len(sets) + 1
        self.kappa, self.at_least = entries.kappa.astype(float), entries.at_least.astype(float)
        self.counting = assemble(
            entries.limit_of, self.of_entry, np.ones(len(entries)), (len(self.kappa), count)
        )
        """Limits by indicators."""
        self.magnitudes = np.zeros(count)
        np.maximum.at(self.magnitudes, self.of_entry, entries.magnitudes)

        self.lengths: Indices = np.array([*map(len, sets), 0], dtype=np.intp)
        self.holders: Indices = np.repeat(np.arange(count), self.lengths)
        self.members: Indices = np.array([j for s in sets for j in sorted(s)], dtype=np.intp)
        alone = self.lengths[self.holders] == 1
        self.own: Indices = np.full(size, count - 1)
        """Per variable, the indicator of it alone, if there is one."""
        self.own[self.members[alone]] = self.holders[alone]
        self.floor: Vector = self.magnitudes[self.own]
        self.has_groups = not alone.all()
        self.has_magnitudes = bool(self.magnitudes.any())
        self.owner = self._owners(entries.kappa / np.maximum(entries.lengths, 1), size)
        """Per variable, the one indicator to which the relaxation ties it."""
        self.owned_floor: Vector = np.where(self.owner == self.own, self.floor, 0.0)
        self.kind = self._kinds()
        """Per indicator, a number that is shared by those which the same limits count."""

        self.choices, self.entries = problem.choices, entries
        self.lower, self.upper = lower, upper
        reach = np.maximum(upper, -lower)
        self._on_lower, self._on_upper = self._nonzero_range(lower, upper)
        one_sided = (self._on_lower * self._on_upper > 0) & (self.owned_floor > 0)
        self.is_semicontinuous: Mask = np.isin(np.arange(count), self.own[one_sided])
        """Per indicator: it owns one variable, which has one sign and a magnitude."""
        self.root: States = np.zeros(count, dtype=np.int8)
        sizes = self.sizes(reach)
        self.root[(sizes == 0) | (sizes < self.magnitudes * (1 - MAGNITUDE_SLACK))] = OFF
        self.root[-1] = ON
        self._nonzero_at_root = np.flatnonzero((lower > 0) | (upper < 0))

    def _owners(self, shares: Vector, size: int) -> Indices:
        """The indicator in the limit that admits the smallest share of its entries."""
        strictness = np.full(self.count, np.inf)
        np.minimum.at(strictness, self.of_entry, shares[self.limit_of_entry])
        order = np.lexsort((self.lengths[self.holders], strictness[self.holders]))
        columns, first = np.unique(self.members[order], return_index=True)
        owner = np.full(size, self.count - 1)
        owner[columns] = self.holders[order[first]]
        return owner

    def _kinds(self) -> Indices:
        columns = sp.csc_array(self.counting)
        seen: dict[bytes, int] = {}
        spans = map(slice, columns.indptr[:-1], columns.indptr[1:])
        return np.array([seen.setdefault(columns.indices[s].tobytes(), len(seen)) for s in spans])

    def _nonzero_range(self, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
        """The bounds without the values below the magnitude, where only one sign reaches it."""
        floor = self.floor * (1 - MAGNITUDE_SLACK)
        return (
            np.where(lower > -floor, np.maximum(lower, np.minimum(self.floor, upper)), lower),
            np.where(upper < floor, np.minimum(upper, np.maximum(-self.floor, lower)), upper),
        )

    def sizes(self, x: Vector) -> Vector:
        """Per indicator, the largest absolute value of its variables."""
        sizes = np.zeros(self.count)
        if self.has_groups:
            np.maximum.at(sizes, self.holders, np.abs(x[self.members]))
        else:
            sizes[:-1] = np.abs(x[self.members])
        return sizes

    def variables_of(self, indicator: int) -> Indices:
        return self.members[self.holders == indicator]

    def domain(self, states: States, cuts: Cuts = ()) -> Domain | None:
        """None if the decisions contradict the limits or the bounds."""
        lower, upper = self.lower, self.upper
        on_lower, on_upper, nonzero = self._on_lower, self._on_upper, self._nonzero_at_root
        kappa, at_least = self.kappa, self.at_least
        for limit, least, most in (cut for cut in cuts if isinstance(cut, CountCut)):
            kappa, at_least = kappa.copy(), at_least.copy()
            kappa[limit], at_least[limit] = min(kappa[limit], most), max(at_least[limit], least)
        on_variables = [cut for cut in cuts if isinstance(cut, Cut)]
        if on_variables or len(self.choices.widths):
            lower, upper = lower.copy(), upper.copy()
            for cut in on_variables:
                cut.narrow(lower, upper)
            if len(self.choices):
                off = self._zero(states) & (lower <= 0) & (upper >= 0)
                box = self._propagation.decided(*(np.where(off, 0.0, b) for b in (lower, upper)))
                if box is None:
                    return None
                lower, upper = box
            if (lower > upper).any():
                return None
            on_lower, on_upper = self._nonzero_range(lower, upper)
            nonzero = np.flatnonzero((lower > 0) | (upper < 0))
            if (on_lower > on_upper)[nonzero].any():
                return None
        states = states.copy()
        if len(self.choices):  # a choice may have left an entry no room
            reach = self.sizes(np.maximum(upper, -lower))[:-1]
            is_dead = (reach == 0) | (reach < self.magnitudes[:-1] * (1 - MAGNITUDE_SLACK))
            if (states[:-1][is_dead] == ON).any():
                return None
            states[:-1][is_dead] = OFF
        if len(self.entries.variable):
            kappa = np.minimum(kappa, self.entries.allowed(upper))
        if len(nonzero):
            holding = self.holders[np.isin(self.members, nonzero)]
            if (states[holding] == OFF).any():
                return None
            states[holding] = ON
        room = self._propagate(states, kappa, at_least)
        if room is None:
            return None
        own = states[self.own]
        if self.has_magnitudes:
            lower, upper = np.where(own > 0, on_lower, lower), np.where(own > 0, on_upper, upper)
        if len(variable := self.entries.variable):
            lower = lower.copy()
            needed = np.maximum(kappa - room[0], at_least)[variable]
            np.maximum.at(lower, self.entries.count_columns, needed)
            upper = np.maximum(upper, lower)  # they cross by no more than rounding
        zero = self._zero(states) if self.has_groups else own < 0
        lower, upper = np.where(zero, 0.0, lower), np.where(zero, 0.0, upper)
        if self.has_magnitudes:
            tied = (self.owned_floor > 0) & ~zero
            on_lower, on_upper = np.where(tied, on_lower, lower), np.where(tied, on_upper, upper)
            return Domain(states, lower, upper, on_lower, on_upper, kappa, at_least, *room)
        return Domain(states, lower, upper, lower, upper, kappa, at_least, *room)

    def _zero(self, states: States) -> Mask:
        zero = np.zeros(len(self.own), dtype=bool)
        zero[self.members[states[self.holders] == OFF]] = True
        return zero

    def _propagate(
        self, states: States, kappa: Vector, at_least: Vector
    ) -> tuple[Vector, Vector, Mask] | None:
        """Decide in place whatever is forced. Returns the places, the needs and what binds."""
        while True:
            if self.has_groups and not self._propagate_groups(states):
                return None
            is_open = states == OPEN
            on, undecided = self.counting @ (states > 0), self.counting @ is_open
            places, spare = kappa - on, on + undecided - at_least
            least = np.minimum(places, spare)
            if least.min(initial=1) < 0:
                return None
            if not undecided[least == 0].any():
                return places, at_least - on, undecided > places
            off = is_open & ((places == 0) @ self.counting > 0)
            states[off if off.any() else is_open & ((spare == 0) @ self.counting > 0)] = (
                OFF if off.any() else ON
            )

    def _propagate_groups(self, states: States) -> bool:
        """A group is off once all its variables are zero, and on once one of them is not."""
        alive = totals(
            self.holders, np.where(self._zero(states), 0.0, 1.0)[self.members], self.count
        )
        dead = np.flatnonzero(alive[:-1] == 0)
        if (states[dead] == ON).any():
            return False
        states[dead] = OFF
        own = self.own[self.members]
        states[self.holders[(states[own] == ON) & (own < self.count - 1)]] = ON
        return True

    def admits(self, domain: Domain, x: Vector) -> bool:
        """It keeps the limits and, but for a subsolver's error, the choices."""
        if self.conflicts(domain, x).any():
            return False
        return not (len(self.choices) and self.choices.distances(x).max() > RESOLUTION)

    def conflicts(self, domain: Domain, x: Vector) -> Mask:
        """The indicators on which to branch, as ``x`` breaks a limit there."""
        sizes, states = self.sizes(x), domain.states
        nonzero = sizes > 0
        counts = self.counting @ (nonzero | (states > 0))
        allowed = np.minimum(domain.kappa, self.entries.allowed(x))
        conflicts = nonzero & (states == OPEN) & ((counts > allowed) @ self.counting > 0)
        if self.has_magnitudes:
            short = sizes < self.magnitudes * (1 - MAGNITUDE_SLACK)
            conflicts |= short & (nonzero | (states > 0))
        if self.has_magnitudes and not conflicts.any():
            conflicts = (
                ~nonzero & (states == OPEN) & ((counts < domain.at_least) @ self.counting > 0)
            )
        return conflicts
