"""Propagates branching decisions through the limits and the linear rows.

`Propagator` turns the `Decisions` of a node into its `Domain`. `RowBounds` does the part that
concerns the linear rows, and is also used alone by presolve.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from pyomo_cc.functions.layers import ones_at
from pyomo_cc.numerics.matrices import Indices, Mask, Vector, totals
from pyomo_cc.numerics.tolerances import HUGE, MAGNITUDE_SLACK, RESOLUTION, ROUNDING
from pyomo_cc.problem.discrete import BoundChange, Box, Changed
from pyomo_cc.problem.implied_zeros import ImpliedZeros
from pyomo_cc.problem.indicators import Indicators, nonzero_range
from pyomo_cc.problem.problem import Problem

# A bound moves through one row in each pass, and chains of definitions are seldom longer than this.
_PASSES = 4
# A declared bound is kept unless the implied one takes this share off the range.
_WORTHWHILE = 0.01

OFF, OPEN, ON = -1, 0, 1
States = NDArray[np.int8]
"""OFF, OPEN or ON, for each indicator."""


class Decisions(NamedTuple):
    """The branching decisions that define a node, as plain data.

    Decisions on indicators are the most frequent, so they are kept as an array of states. All
    others are a list of bound changes.
    """

    states: States
    changes: tuple[BoundChange, ...] = ()

    def after(self, change: BoundChange) -> Decisions:
        """Return these decisions with one more bound change."""
        if change.on is not Changed.INDICATOR:
            return Decisions(self.states, (*self.changes, change))
        states = self.states.copy()
        states[change.column] = np.where(change.lower, ON, OFF)
        return Decisions(states, self.changes)


class Domain(NamedTuple):
    """The indicator states, bounds and counts that hold at a node after propagation."""

    states: States
    changes: tuple[BoundChange, ...]
    lower: Vector
    upper: Vector
    on_lower: Vector
    """With ``on_upper``, the range of each variable while the indicator that owns it is on."""
    on_upper: Vector
    kappa: Indices
    at_least: Indices
    remaining: Vector
    """For each limit, how many more entries may be on."""
    needs: Vector
    """For each limit, how many more entries must be on."""
    binding: Mask
    """For each limit, whether it has more open entries than may still be on."""

    @property
    def decisions(self) -> Decisions:
        """The decisions that give this domain, including the states that propagation fixed."""
        return Decisions(self.states, self.changes)


class Propagator:
    """Derives what a node's decisions imply. ``root`` holds the decisions of the root node."""

    def __init__(
        self, problem: Problem, indicators: Indicators, tolerance: float, *, tighten: bool = True
    ) -> None:
        """Prepare to propagate, so that no point is lost which is feasible within the tolerance.

        With ``tighten``, the bounds that the rows imply replace the declared ones. They help a
        relaxation, but make a local solve degenerate. Variables that the rows force to zero with
        an indicator are then also tied to it. Otherwise the problem may have slack variables after
        those that the indicators know.
        """
        self.indicators, self.discrete = indicators, problem.discrete
        self._rows, box = RowBounds(problem, tolerance), (problem.lower, problem.upper)
        self.lower, self.upper = box = self._rows.implied(*box)[0] if tighten else box
        self.leaders = self.followers = np.zeros(0, dtype=np.intp)
        """Variable ``followers[k]`` is uncounted, and zero if indicator ``leaders[k]`` is off."""
        if tighten and (implied := ImpliedZeros(problem)):
            held = ones_at(indicators.members, indicators.holders, problem.size, indicators.count)
            leaders, followers = implied.followers(sp.csr_array(held))
            pays = self._gains_by_a_tie(problem)[followers]
            self.leaders, self.followers = leaders[pays], followers[pays]
        if len(self.followers):
            self.indicators = indicators.with_followers(self.leaders, self.followers)
        slacks = np.full(problem.size - len(indicators.own), indicators.count - 1)
        self._own = np.r_[indicators.own, slacks]
        self._is_tied = np.r_[indicators.owned_floor > 0, slacks < 0]
        self._floor = indicators.magnitudes[self._own]
        self._on_range = nonzero_range(self._floor, *box)
        one_sided = ((self._on_range[0] > 0) | (self._on_range[1] < 0)) & self._is_tied
        self.is_semicontinuous: Mask = np.isin(np.arange(indicators.count), self._own[one_sided])
        """For each indicator, whether it owns one variable, with one sign and a magnitude."""
        states = np.where(indicators.cannot_be_on(*box), OFF, OPEN).astype(np.int8)
        states[-1] = ON
        self.root, self._nonzero = Decisions(states), self._must_be_on(*box)

    def _gains_by_a_tie(self, problem: Problem) -> Mask:
        """Mark the variables that are in a nonlinear term, or for which ``x <= upper * z`` is new.

        The rows imply that already if the variable's range shrinks with those of the counted ones.
        """
        box, share = np.array([self.lower, self.upper]), 1 - 10 * _WORTHWHILE
        shrunk = self._rows.implied(*np.where(problem.counted, share * box, box))[0]
        is_new = np.abs(shrunk).max(axis=0) > (share + _WORTHWHILE) * np.abs(box).max(axis=0)
        return is_new | (problem.functions.forms_per_variable > 0)

    def domain(self, decisions: Decisions) -> Domain | None:
        """Return the domain of a node, or None if its decisions contradict the limits, bounds or
        rows.
        """
        indicators, states, changes = self.indicators, decisions.states.copy(), decisions.changes
        lower, upper, nonzero = self.lower, self.upper, self._nonzero
        kappa, at_least, on_range = indicators.kappa, indicators.at_least, self._on_range
        for change in (change for change in changes if change.on is Changed.COUNT):
            change.narrow(at_least := at_least.copy(), kappa := kappa.copy())
        on_variables = [change for change in changes if change.on is Changed.VARIABLE]
        if on_variables or len(self.discrete.widths):
            lower, upper = lower.copy(), upper.copy()
            for change in on_variables:
                change.narrow(lower, upper)
            if len(self.discrete):
                off = self._zero(states) & (lower <= 0) & (upper >= 0)
                box = self._rows.decided(*(np.where(off, 0.0, b) for b in (lower, upper)))
                if box is None:
                    return None
                lower, upper = box
            must_be_off = indicators.cannot_be_on(lower, upper)
            if (lower > upper).any() or (states[must_be_off] == ON).any():
                return None
            states[must_be_off], nonzero = OFF, self._must_be_on(lower, upper)
            on_range = nonzero_range(self._floor, lower, upper)
        if len(variable := indicators.entries.variable):
            kappa = np.minimum(kappa, indicators.entries.allowed(upper))
        if (states[nonzero] == OFF).any():
            return None
        states[nonzero] = ON
        if (room := self._through_limits(states, kappa, at_least)) is None:
            return None
        own = states[self._own]
        if indicators.has_magnitudes:
            lower, upper = np.where(own > 0, on_range, (lower, upper))
        if len(variable):
            needed, lower = np.maximum(kappa - room[0], at_least)[variable], lower.copy()
            np.maximum.at(lower, indicators.entries.count_columns, needed)
            upper = np.maximum(upper, lower)  # they cross by no more than rounding
        zero = self._zero(states) if indicators.has_groups else own < 0
        box = on_box = np.where(zero, 0.0, lower), np.where(zero, 0.0, upper)
        if indicators.has_magnitudes:
            on_box = tuple(np.where(self._is_tied & ~zero, on_range, box))
        return Domain(states, changes, box[0], box[1], on_box[0], on_box[1], kappa, at_least, *room)

    def _must_be_on(self, lower: Vector, upper: Vector) -> Indices:
        """Return the indicators with a variable or a follower whose bounds exclude zero."""
        is_nonzero = (lower > 0) | (upper < 0)
        own = np.flatnonzero(self.indicators.largest(is_nonzero))
        return np.concatenate([own, self.leaders[is_nonzero[self.followers]]])

    def _zero(self, states: States) -> Mask:
        """Mark the variables that belong to an indicator which is off, or that follow one."""
        zero = np.zeros(len(self._own), dtype=bool)
        zero[self.indicators.variables_of(states == OFF)] = True
        zero[self.followers[states[self.leaders] == OFF]] = True
        return zero

    def _through_limits(
        self, states: States, kappa: Indices, at_least: Indices
    ) -> tuple[Vector, Vector, Mask] | None:
        """Fix in place the states that the limits force, and return None if they contradict each
        other.

        Otherwise return the fields ``remaining``, ``needs`` and ``binding`` of a domain.
        """
        counting = self.indicators.counting
        while not self.indicators.has_groups or self._through_groups(states):
            is_open = states == OPEN
            on, undecided = counting @ (states > 0), counting @ is_open
            remaining, spare = kappa - on, on + undecided - at_least
            if (least := np.minimum(remaining, spare)).min(initial=1) < 0:
                break
            if not undecided[least == 0].any():
                return remaining, at_least - on, undecided > remaining
            if (off := is_open & ((remaining == 0) @ counting > 0)).any():
                states[off] = OFF
            else:
                states[is_open & ((spare == 0) @ counting > 0)] = ON
        return None

    def _through_groups(self, states: States) -> bool:
        """Fix the states of groups in place, and return False if they contradict each other.

        A group is off once all its variables are zero, and on once one of them is on.
        """
        holders, members, last = self.indicators.holders, self.indicators.members, len(states) - 1
        all_zero = np.flatnonzero(totals(holders, ~self._zero(states)[members], last) == 0)
        if (states[all_zero] == ON).any():
            return False
        states[all_zero], own = OFF, self._own[members]
        states[holders[(states[own] == ON) & (own < last)]] = ON
        return True

    def admits(self, domain: Domain, x: Vector) -> bool:
        """Return whether ``x`` meets the limits at this node, and nearly meets the integers and
        sets.
        """
        if self.conflicts(domain, x).any():
            return False
        return not (len(self.discrete) and self.discrete.distances(x).max() > RESOLUTION)

    def conflicts(self, domain: Domain, x: Vector) -> Mask:
        """Mark the indicators to branch on, because ``x`` violates their limit or magnitude."""
        indicators, is_open = self.indicators, domain.states == OPEN
        nonzero, counting = indicators.largest(x) > 0, indicators.counting
        counts = counting @ (is_on := nonzero | (domain.states > 0))
        allowed = np.minimum(domain.kappa, indicators.entries.allowed(x))
        conflicts = nonzero & is_open & ((counts > allowed) @ counting > 0)
        if indicators.has_magnitudes:
            conflicts |= indicators.falls_short(x) & is_on
            if not conflicts.any():
                conflicts = ~nonzero & is_open & ((counts < domain.at_least) @ counting > 0)
        return conflicts

    def changes_to_magnitude(self, domain: Domain, indicator: int, x: Vector) -> list[BoundChange]:
        """Return the branches that make an indicator reach its magnitude: one per variable and
        sign.

        The branch that is nearest to ``x`` comes last.
        """
        magnitude = float(self.indicators.magnitudes[indicator])
        needed, changes = magnitude * (1 - MAGNITUDE_SLACK), []
        for column in self.indicators.members[self.indicators.holders == indicator].tolist():
            lower, upper = domain.lower[column], domain.upper[column]
            if lower <= -needed:
                changes.append(BoundChange(column, -np.inf, max(-magnitude, lower)))
            if upper >= needed:
                changes.append(BoundChange(column, min(magnitude, upper), np.inf))
        return sorted(changes, key=lambda change: -change.distance(x))


def implied_bounds(problem: Problem, tolerance: float) -> Box:
    """Return the bounds of the variables, tightened by what the linear rows imply.

    Tightening stops before any bounds cross, since proving infeasibility is left to the tree.
    """
    return RowBounds(problem, tolerance).implied(problem.lower, problem.upper)[0]


class RowBounds:
    """Tightens bounds by the linear rows, and keeps every point that meets them within the
    tolerance.
    """

    def __init__(self, problem: Problem, tolerance: float) -> None:
        functions, self._discrete, self._tolerance = problem.functions, problem.discrete, tolerance
        rows = np.flatnonzero(functions.is_affine[1:])
        linear, constants = sp.csr_array(functions.linear)[rows + 1], functions.constants[rows + 1]
        ends = np.r_[problem.row_lower[rows], -problem.row_upper[rows]]
        used = np.flatnonzero(ends > -np.inf)
        # Each row now reads `matrix @ x + constant >= end`.
        matrix = sp.vstack([linear, -linear], format="csr")[used]
        matrix.eliminate_zeros()
        self._ends, self._constants = ends[used], np.r_[constants, -constants][used]
        self._row = np.repeat(np.arange(len(used)), np.diff(matrix.indptr))
        self._columns, self._slopes = matrix.indices.astype(np.intp), matrix.data
        # Find the nonzeros that share their row with other members of the same SOS1.
        discrete, set_of = problem.discrete, np.full(problem.size, -1)
        is_single = discrete.widths[discrete.owners] == 1
        set_of[discrete.members[is_single]] = discrete.owners[is_single]
        places = np.flatnonzero(set_of[self._columns] >= 0)
        keys = self._row[places] * len(discrete.widths) + set_of[self._columns[places]]
        _, groups, sizes = np.unique(keys, return_inverse=True, return_counts=True)
        self._in_sos1, self._group = places[sizes[groups] > 1], groups[sizes[groups] > 1]

    def decided(self, lower: Vector, upper: Vector) -> Box | None:
        """Return the bounds with only two kinds of tightening, or None if the rows cannot be met.

        Integers get their implied bounds, and a variable that is left with one value is fixed.
        """
        (low, high), is_crossed = self.implied(lower, upper)
        taken = low == high
        taken[self._discrete.integers] = True
        return None if is_crossed else (np.where(taken, low, lower), np.where(taken, high, upper))

    def implied(self, lower: Vector, upper: Vector) -> tuple[Box, bool]:
        """Tighten in passes. Return the last bounds that did not cross, and whether the next ones
        did.
        """
        for _ in range(_PASSES):
            low, high = self._one_pass(lower, upper)
            if len(self._discrete.integers):
                low, high = self._discrete.tightened(low, high)
            if (low > high).any():
                return (lower, upper), True
            least = _WORTHWHILE * np.minimum(high - low, HUGE)
            raised, lowered = low > lower + least, high < upper - least
            if not (raised.any() or lowered.any()):
                break
            lower, upper = np.where(raised, low, lower), np.where(lowered, high, upper)
        return (lower, upper), False

    def _one_pass(self, lower: Vector, upper: Vector) -> Box:
        """Return the bounds that each row implies, given these bounds on its other variables."""
        row, columns, ends, count = self._row, self._columns, self._ends, len(self._ends)
        rising = self._slopes > 0
        terms = self._slopes * np.where(rising, upper[columns], lower[columns])
        # A huge bound counts as none, as its rounding would hide the other terms.
        unbounded = ~(np.abs(terms) < HUGE)
        terms = np.where(unbounded, 0.0, terms)
        sizes = totals(row, np.abs(terms), count) + np.abs(ends) + np.abs(self._constants)
        spare = totals(row, terms, count) + self._constants - ends + ROUNDING * sizes
        needed = terms - spare[row] - 2 * self._tolerance * (sizes[row] - np.abs(terms))
        unknowns = totals(row, 1.0 * unbounded, count)[row] - unbounded
        if len(at := self._in_sos1):
            # Either a member is zero, or the rest of its set is. If the row has no other term,
            # the bound that follows is exact.
            is_term = 1.0 * (terms != 0)
            of_set, unbounded_in_set, terms_in_set = (
                totals(self._group, values[at], 0)[self._group]
                for values in (terms, 1.0 * unbounded, is_term)
            )
            others = totals(row, is_term, count) + (ends != 0) + (self._constants != 0)
            alone = (needed[at] + of_set - terms[at]) * (others[row[at]] > terms_in_set)
            alone[unknowns[at] + unbounded[at] > unbounded_in_set] = -np.inf
            plain = np.where(unknowns[at] == 0, needed[at], -np.inf)
            needed[at], unknowns[at] = np.maximum(plain, np.minimum(alone, 0.0)), 0
        known, implied, low, high = unknowns == 0, needed / self._slopes, lower.copy(), upper.copy()
        np.maximum.at(low, columns[known & rising], implied[known & rising])
        np.minimum.at(high, columns[known & ~rising], implied[known & ~rising])
        return low, high
