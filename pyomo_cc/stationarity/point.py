"""A point of a problem, with the sizes against which everything at it is measured."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_cc.numerics.linear_algebra import row_peaks
from pyomo_cc.numerics.matrices import Mask, Matrix, Vector, finite_part, is_dense, quotient
from pyomo_cc.numerics.tolerances import UNDERFLOW
from pyomo_cc.problem.feasibility import relative_violations, row_sizes, row_tolerances
from pyomo_cc.problem.problem import Problem

# A variable that is nearly zero is resolved to this share of its natural length.
_SHARE = 1e-2
_LEAST_REACH = 1e-8

CLEARLY = 100.0
"""Something is clearly above a tolerance if it exceeds it by this factor."""

NEGLIGIBLE = 1e-3
"""A share of the objective, or of a scale, that does not matter."""


@dataclass(frozen=True)
class Tolerances:
    """Both are relative."""

    feasibility: float = 1e-6
    stationarity: float = 1e-6


class Violation(NamedTuple):
    kind: Literal["row", "bound", "count", "magnitude", "choice"]
    position: int
    """Of the row, the column, the limit or the choice."""
    amount: float
    relative: float
    entry: int = 0


class Point:
    """Zeros of counted variables are exact; ``given`` is the point before they were rounded.

    Every size has the units of what it measures, so rescaling a function changes no verdict.
    """

    def __init__(
        self, problem: Problem, x: Vector, tolerances: Tolerances, given: Vector | None = None
    ) -> None:
        self.problem, self.x, self.tolerances = problem, x, tolerances
        self._given = x if given is None else given
        self.moved = finite_part(np.abs(x - self._given))
        self.evaluation = problem.functions.at(x)
        self.values = self.evaluation.values
        jacobian = self.evaluation.jacobian
        self.raw_jacobian: Matrix = jacobian if is_dense(jacobian) else sp.csr_array(jacobian)
        self.jacobian = finite_part(self.raw_jacobian)
        self.gradient: Vector = self.combination(np.zeros(problem.row_count))
        self.largest = float(np.abs(x).max(initial=0.0))

    def of(self, problem: Problem) -> Point:
        """The same point, in a problem with the same functions."""
        return Point(problem, self.x, self.tolerances, self._given)

    def combination(self, multipliers: Vector) -> Vector:
        """The gradient of the Lagrangian, with zero for derivatives that do not exist."""
        return self.jacobian.T @ np.r_[1.0, multipliers]

    def curvature(self, weights: Vector) -> Vector:
        """The absolute diagonal of the Hessian of the weighted functions."""
        if not weights[~self.problem.functions.is_affine].any():
            return np.zeros(len(self.x))
        return np.abs(finite_part(self.evaluation.hessian(weights).diagonal()))

    @cached_property
    def objective_curvature(self) -> Vector:
        return self.curvature(np.r_[1.0, np.zeros(self.problem.row_count)])

    @cached_property
    def _stakes(self) -> Vector:
        """Per variable, roughly how much the objective changes if it doubles."""
        return np.abs(self.gradient * self.x) + self.objective_curvature * self.x**2

    @cached_property
    def sizes(self) -> Vector:
        """Per function, the size of the terms that make up its value."""
        functions = self.problem.functions
        _, left, right, weight = functions.products.select(functions.products.row == 0)
        z = functions.forms @ self.x + functions.offsets
        varying = abs(self.values[0] - functions.constants[0])
        objective = max(np.abs(weight * z[left] * z[right]).sum(), varying, self._stakes.sum())
        if not self.problem.row_count:
            return np.array([objective])
        return np.r_[objective, finite_part(row_sizes(self.problem, self.evaluation))]

    @cached_property
    def _noise(self) -> Vector:
        """The value of each variable that is only a solver's way of writing zero; else zero."""
        bounds = np.abs(finite_part(np.array([self.problem.lower, self.problem.upper])))
        unit = np.minimum(1.0, np.maximum(self.largest, bounds.max(axis=0)))
        tiny = np.abs(self.x) <= self.tolerances.feasibility * unit / 10
        # A tiny value that matters to the objective is a value in tiny units.
        if (rest := self._stakes[~tiny].sum()) > 0:
            tiny &= self._stakes <= NEGLIGIBLE * rest
        return np.where(tiny, np.abs(self.x), 0.0)

    @cached_property
    def bound_allowance(self) -> Vector:
        """How far a variable may be from a bound, on either side, and count as on it."""
        return self.tolerances.feasibility * np.abs(self.x) + self._noise

    @cached_property
    def row_allowance(self) -> Vector:
        errors = self._noise + self.moved
        errors[self.problem.discrete.integers] = 0.0
        noise = abs(self.jacobian) @ errors
        rounding = row_tolerances(self.problem, self.evaluation).rounding
        return (self.tolerances.feasibility * self.sizes + noise)[1:] + rounding

    @cached_property
    def row_at_lower(self) -> Mask:
        return self.values[1:] - self.problem.row_lower <= self.row_allowance

    @cached_property
    def row_at_upper(self) -> Mask:
        return self.problem.row_upper - self.values[1:] <= self.row_allowance

    @cached_property
    def _weights(self) -> Vector:
        """One over the size of the objective and of each active row; zero for the others."""
        is_active = np.r_[True, self.row_at_lower | self.row_at_upper]
        return quotient(1.0 * is_active, self.sizes * (self.sizes > UNDERFLOW))

    @cached_property
    def _bend(self) -> Vector:
        """One over the distance within which curvature changes a function by its own size."""
        of_rows = self.curvature(np.r_[0.0, self._weights[1:]])
        return np.sqrt(self._weights[0] * self.objective_curvature + of_rows)

    @cached_property
    def reach(self) -> Vector:
        """Per variable, the amount to which errors in its value are relative."""
        curved = np.minimum(quotient(np.ones(len(self.x)), self._bend), max(self.largest, 1.0))
        reach = np.maximum(np.abs(self.x), np.maximum(_SHARE * curved, _LEAST_REACH))
        if not self._noise.any():
            return reach
        # The residual of an exact fit, as a variable, is only as accurate as the row defining it.
        rates = row_peaks(self.jacobian.T, np.r_[0.0, self._weights[1:]])
        blur = 10 * self._noise / self.tolerances.stationarity
        return np.maximum(reach, np.minimum(blur, quotient(np.ones(len(reach)), rates)))

    @cached_property
    def lengths(self) -> Vector:
        """Per variable, a step that changes some function by its own size."""
        rates = np.maximum(row_peaks(self.jacobian.T, self._weights), self._bend)
        return np.maximum(self.reach, 1 / np.maximum(rates, 1 / max(self.largest, 1.0)))

    def violations(self) -> list[Violation]:
        """Those beyond the tolerance, the worst first."""
        problem, x, tolerance = self.problem, self.x, self.tolerances.feasibility
        amounts = problem.violations(self.values)
        relative = relative_violations(problem, self.evaluation)
        # A row may also hold as the point was given, or once its noise is written as zero.
        for reading in (self._given, np.where(self._noise > 0, 0.0, x)):
            if (relative > tolerance).any() and (reading != x).any():
                other = relative_violations(problem, problem.functions.at(reading))
                relative[other <= tolerance] = 0.0
        found = [
            Violation("row", int(i), amounts[i], relative[i])
            for i in np.flatnonzero(relative > tolerance)
        ]
        gaps = np.maximum(problem.lower - x, x - problem.upper)
        sizes = np.maximum(np.abs(x), np.abs(problem.clip(x)))
        found += [
            Violation("bound", int(j), gaps[j], gaps[j] / max(sizes[j], gaps[j]))
            for j in np.flatnonzero(gaps > tolerance * sizes)
        ]
        entries = problem.entries
        excess, short = entries.excess(x), entries.magnitudes - entries.sizes(x)
        found += [Violation("count", int(k), float(excess[k]), 1.0) for k in np.flatnonzero(excess)]
        for e in np.flatnonzero(entries.falling_short(x, tolerance)):
            limit, share = int(entries.limit_of[e]), short[e] / entries.magnitudes[e]
            found.append(Violation("magnitude", limit, short[e], share, e - entries.firsts[limit]))
        distances = problem.discrete.distances(x)
        found += [Violation("choice", int(k), distances[k], 1.0) for k in np.flatnonzero(distances)]
        return sorted(found, key=lambda violation: -violation.relative)
