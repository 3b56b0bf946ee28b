"""A point of a problem, with the sizes against which everything at it is measured."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_cc.numerics.matrices import Mask, Matrix, Vector, is_dense, totals
from pyomo_cc.problem.problem import Problem
from pyomo_cc.stationarity.algebra import finite_part, quotient, row_peaks

# A variable that is nearly zero is resolved to this share of its natural length.
_SHARE = 1e-2
_LEAST_REACH = 1e-8


@dataclass(frozen=True)
class Tolerances:
    """Both are relative."""

    feasibility: float = 1e-6
    stationarity: float = 1e-6


class Violation(NamedTuple):
    kind: Literal["row", "bound", "count", "magnitude"]
    position: int
    """Of the row, the column or the limit."""
    amount: float
    relative: float
    entry: int = 0


class Point:
    """Zeros of counted variables are exact; ``moved`` is how far each was rounded to get there.

    Every size has the units of what it measures, so rescaling a function changes no verdict.
    """

    def __init__(
        self, problem: Problem, x: Vector, tolerances: Tolerances, moved: Vector | None = None
    ) -> None:
        self.problem, self.x, self.tolerances = problem, x, tolerances
        self.moved = np.zeros(len(x)) if moved is None else moved
        self.evaluation = problem.functions.at(x)
        self.values = self.evaluation.values
        jacobian = self.evaluation.jacobian
        self.raw_jacobian: Matrix = jacobian if is_dense(jacobian) else sp.csr_array(jacobian)
        self.jacobian = finite_part(self.raw_jacobian)
        self.gradient: Vector = self.combination(np.zeros(problem.row_count))
        self.largest = float(np.abs(x).max(initial=0.0))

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
        problem, functions = self.problem, self.problem.functions
        constants = functions.constants[: functions.count]
        row, left, right, weight = functions.products
        z = functions.forms @ self.x + functions.offsets
        products = totals(row, np.abs(weight * z[left] * z[right]), len(functions.constants))
        sizes = np.maximum(products[: functions.count], np.abs(self.values - constants))
        sizes[0] = max(sizes[0], self._stakes.sum())
        rows = self.values[1:]
        above = np.abs(problem.row_upper - rows) < np.abs(problem.row_lower - rows)
        nearest = finite_part(np.where(above, problem.row_upper, problem.row_lower))
        slopes = (abs(self.jacobian) @ np.abs(self.x))[1:]
        sizes[1:] = np.maximum.reduce([sizes[1:], slopes, np.abs(nearest), np.abs(constants[1:])])
        return sizes

    @cached_property
    def _noise(self) -> Vector:
        """The value of each variable that is only a solver's way of writing zero; else zero."""
        bounds = np.abs(finite_part(np.array([self.problem.lower, self.problem.upper])))
        unit = np.minimum(1.0, np.maximum(self.largest, bounds.max(axis=0)))
        tiny = np.abs(self.x) <= 0.1 * self.tolerances.feasibility * unit
        # A tiny value that matters to the objective is a value in tiny units.
        if (rest := self._stakes[~tiny].sum()) > 0:
            tiny &= self._stakes <= 1e-3 * rest
        return np.where(tiny, np.abs(self.x), 0.0)

    @cached_property
    def bound_allowance(self) -> Vector:
        """How far a variable may be from a bound, on either side, and count as on it."""
        return self.tolerances.feasibility * np.abs(self.x) + self._noise

    @cached_property
    def row_allowance(self) -> Vector:
        noise = abs(self.jacobian) @ (self._noise + self.moved)
        return (self.tolerances.feasibility * self.sizes + noise)[1:]

    @cached_property
    def row_at_lower(self) -> Mask:
        return self.values[1:] - self.problem.row_lower <= self.row_allowance

    @cached_property
    def row_at_upper(self) -> Mask:
        return self.problem.row_upper - self.values[1:] <= self.row_allowance

    @cached_property
    def _weights(self) -> Vector:
        """One over the size of the objective and of each active row; zero for the others."""
        return quotient(np.r_[True, self.row_at_lower | self.row_at_upper] * 1.0, self.sizes)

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
        problem, x = self.problem, self.x
        rows = problem.violations(self.values)
        found = [
            Violation("row", int(i), rows[i], rows[i] / self.sizes[i + 1])
            for i in np.flatnonzero(rows > self.row_allowance)
        ]
        nearest = problem.clip(x)
        gaps = np.maximum(problem.lower - x, x - problem.upper)
        found += [
            Violation("bound", int(j), gaps[j], gaps[j] / max(abs(x[j]), abs(nearest[j]), gaps[j]))
            for j in np.flatnonzero(gaps > self.bound_allowance)
        ]
        for position, limit in enumerate(problem.limits):
            sizes = limit.entry_sizes(x)
            count = np.count_nonzero(sizes)
            if (excess := max(count - limit.kappa, limit.at_least - count)) > 0:
                found.append(Violation("count", position, float(excess), 1.0))
            short = limit.magnitudes - sizes
            too_small = (sizes > 0) & (short > self.tolerances.feasibility * limit.magnitudes)
            found += [
                Violation("magnitude", position, short[e], short[e] / limit.magnitudes[e], int(e))
                for e in np.flatnonzero(too_small)
            ]
        return sorted(found, key=lambda violation: -violation.relative)
