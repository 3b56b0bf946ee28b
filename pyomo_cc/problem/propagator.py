"""Passes decisions through the linear rows and the limits, to the domain that they leave."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyomo_cc.numerics.matrices import Indices, Mask, Vector, totals
from pyomo_cc.numerics.tolerances import MAGNITUDE_SLACK, RESOLUTION
from pyomo_cc.problem.discrete import BoundChange, Changed
from pyomo_cc.problem.indicators import Indicators, nonzero_range
from pyomo_cc.problem.problem import Problem
from pyomo_cc.problem.ranges import RowBounds

OFF, OPEN, ON = -1, 0, 1
States = NDArray[np.int8]
"""Per indicator."""


class Decisions(NamedTuple):
    """Plain data. Cuts on indicators are the most frequent, so they are kept as states."""

    states: States
    changes: tuple[BoundChange, ...] = ()

    def after(self, change: BoundChange) -> Decisions:
        if change.on is not Changed.INDICATOR:
            return Decisions(self.states, (*self.changes, change))
        states = self.states.copy()
        states[change.column] = np.where(change.lower, ON, OFF)
        return Decisions(states, self.changes)


class Domain(NamedTuple):
    """What some decisions allow, with all that follows from them."""

    states: States
    changes: tuple[BoundChange, ...]
    lower: Vector
    upper: Vector
    on_lower: Vector
    """With ``on_upper``, the range of a variable while its owner is on."""
    on_upper: Vector
    kappa: Indices
    at_least: Indices
    remaining: Vector
    """Per limit, how many more entries may be on."""
    needs: Vector
    """And how many more must be."""
    binding: Mask
    """Per limit: not all its open entries may be on."""

    @property
    def decisions(self) -> Decisions:
        return Decisions(self.states, self.changes)


class Propagator:
    def __init__(
        self, problem: Problem, indicators: Indicators, tolerance: float, *, tighten: bool = True
    ) -> None:
        """For all points that are feasible within the tolerance.

        The bounds that rows imply help a relaxation, but make a local solve degenerate, so that
        does without ``tighten``. The problem may have slacks past the indicators' variables.
        """
        self.indicators, self.discrete = indicators, problem.discrete
        self._rows, box = RowBounds(problem, tolerance), (problem.lower, problem.upper)
        self.lower, self.upper = box = self._rows.implied(*box)[0] if tighten else box
        slacks = np.full(problem.size - len(indicators.own), indicators.count - 1)
        self._own = np.r_[indicators.own, slacks]
        self._is_tied = np.r_[indicators.owned_floor > 0, slacks < 0]
        self._floor = indicators.magnitudes[self._own]
        self._on_range = nonzero_range(self._floor, *box)
        one_sided = (self._on_range[0] * self._on_range[1] > 0) & self._is_tied
        self.is_semicontinuous: Mask = np.isin(np.arange(indicators.count), self._own[one_sided])
        """Per indicator: it owns one variable, which has one sign and a magnitude."""
        states = np.where(indicators.cannot_be_on(*box), OFF, OPEN).astype(np.int8)
        states[-1] = ON
        self.root, self._nonzero = Decisions(states), self._must_be_on(*box)

    def domain(self, decisions: Decisions) -> Domain | None:
        """None if they contradict the limits, the bounds or the linear rows."""
        indicators, states, changes = self.indicators, decisions.states.copy(), decisions.changes
        lower, upper, nonzero = self.lower, self.upper, self._nonzero
        kappa, at_least, on_range = indicators.kappa, indicators.at_least, self._on_range
        for change in (change for change in changes if change.on is Changed.COUNT):
            change.narrow(at_least := at_least.copy(), kappa := kappa.copy())
        if (on_variables := [c for c in changes if c.on is Changed.VARIABLE]) or len(
            self.discrete.widths
        ):
            lower, upper = lower.copy(), upper.copy()
            for change in on_variables:
                change.narrow(lower, upper)
            if len(self.discrete):
                off = self._zero(states) & (lower <= 0) & (upper >= 0)
                box = self._rows.decided(*(np.where(off, 0.0, b) for b in (lower, upper)))
                if box is None:
                    return None
                lower, upper = box
            is_dead = indicators.cannot_be_on(lower, upper)
            if (lower > upper).any() or (states[is_dead] == ON).any():
                return None
            states[is_dead], nonzero = OFF, self._must_be_on(lower, upper)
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
        return np.flatnonzero(self.indicators.largest((lower > 0) | (upper < 0)))

    def _zero(self, states: States) -> Mask:
        zero = np.zeros(len(self._own), dtype=bool)
        zero[self.indicators.variables_of(states == OFF)] = True
        return zero

    def _through_limits(
        self, states: States, kappa: Indices, at_least: Indices
    ) -> tuple[Vector, Vector, Mask] | None:
        """Decide in place whatever is forced. Returns the last three fields of a domain."""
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
        """A group is off once all its variables are zero, and on once one of them is not."""
        holders, members, last = self.indicators.holders, self.indicators.members, len(states) - 1
        dead = np.flatnonzero(totals(holders, ~self._zero(states)[members], last) == 0)
        if (states[dead] == ON).any():
            return False
        states[dead], own = OFF, self._own[members]
        states[holders[(states[own] == ON) & (own < last)]] = ON
        return True

    def admits(self, domain: Domain, x: Vector) -> bool:
        """It keeps the limits and, but for a subsolver's error, the choices."""
        if self.conflicts(domain, x).any():
            return False
        return not (len(self.discrete) and self.discrete.distances(x).max() > RESOLUTION)

    def conflicts(self, domain: Domain, x: Vector) -> Mask:
        """The indicators on which to branch, as ``x`` breaks a limit there."""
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
        """One for each variable and sign by which it can be reached. The likeliest comes last."""
        magnitude = float(self.indicators.magnitudes[indicator])
        needed, changes = magnitude * (1 - MAGNITUDE_SLACK), []
        for column in self.indicators.members[self.indicators.holders == indicator].tolist():
            lower, upper = domain.lower[column], domain.upper[column]
            if lower <= -needed:
                changes.append(BoundChange(column, -np.inf, max(-magnitude, lower)))
            if upper >= needed:
                changes.append(BoundChange(column, min(magnitude, upper), np.inf))
        return sorted(changes, key=lambda change: -change.distance(x))
