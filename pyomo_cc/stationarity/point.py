"""A point of a problem, with the scales against which the stationarity tests measure errors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_cc.numerics.linear_algebra import row_peaks
from pyomo_cc.numerics.matrices import Mask, Matrix, Vector, finite_part, is_dense, quotient
from pyomo_cc.numerics.tolerances import UNDERFLOW
from pyomo_cc.problem.feasibility import relative_violations, row_sizes, row_tolerances
from pyomo_cc.problem.problem import Problem

# The error scale of a variable near zero is this share of the distance over which it curves.
_SHARE = 1e-2
_LEAST_SCALE = 1e-8

CLEARLY = 100.0
"""A value is clearly above a tolerance if it exceeds it by this factor."""

NEGLIGIBLE = 1e-3
"""A share of the objective, or of a scale, that is too small to matter."""


@dataclass(frozen=True)
class Tolerances:
    """The relative tolerances on the constraints and on the gradient of the Lagrangian."""

    feasibility: float = 1e-6
    stationarity: float = 1e-6


class Violation(NamedTuple):
    """One violated requirement, with the absolute and the relative amount of the violation."""

    kind: Literal["row", "bound", "count", "magnitude", "discrete"]
    position: int
    """The number of the row, the variable, the limit, or the integer or ordered set."""
    amount: float
    relative: float
    entry: int = 0
    """For a violated magnitude, the number of the entry within its limit."""


class Point:
    """A point ``x``, with the functions' values, derivatives and scales there.

    Counted variables that are zero must be exactly zero. ``given`` is the point before it was
    rounded to achieve that. Every scale has the units of what it measures, so rescaling a function
    changes no verdict.

    Each variable has two scales. Errors in its value are relative to ``error_scale``, and a step of
    ``lengths`` changes the objective or some active row by about its own size.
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
        self.gradient: Vector = self.lagrangian_gradient(np.zeros(problem.row_count))
        self.largest = float(np.abs(x).max(initial=0.0))
        self.objective_curvature = self.curvature(np.r_[1.0, np.zeros(problem.row_count)])
        # Roughly how much the objective changes if a variable doubles.
        effects = np.abs(self.gradient * x) + self.objective_curvature * x**2
        self.sizes = self._term_sizes(effects)
        """For each function, the size of the terms that make up its value."""
        self._noise = self._noise_in_zeros(effects)
        self.bound_allowance = tolerances.feasibility * np.abs(x) + self._noise
        """How far each variable may be from a bound, on either side, and still count as on it."""
        allowance = self._row_allowance()
        self.row_at_lower: Mask = self.values[1:] - problem.row_lower <= allowance
        self.row_at_upper: Mask = problem.row_upper - self.values[1:] <= allowance
        self.error_scale, self.lengths = self._variable_scales()

    def in_problem(self, problem: Problem) -> Point:
        """Return the same point as one of another problem, which has the same functions."""
        return Point(problem, self.x, self.tolerances, self._given)

    def lagrangian_gradient(self, multipliers: Vector) -> Vector:
        """Return the gradient of the Lagrangian, given a multiplier for every row.

        Derivatives that do not exist count as zero.
        """
        return self.jacobian.T @ np.r_[1.0, multipliers]

    def curvature(self, weights: Vector) -> Vector:
        """Return the absolute diagonal of the Hessian of the weighted sum of the functions."""
        if not weights[~self.problem.functions.is_affine].any():
            return np.zeros(len(self.x))
        return np.abs(finite_part(self.evaluation.hessian(weights).diagonal()))

    def _term_sizes(self, effects: Vector) -> Vector:
        """Return the size of the terms that make up the objective and each row."""
        functions = self.problem.functions
        _, left, right, weight = functions.products.select(functions.products.row == 0)
        z = functions.forms @ self.x + functions.offsets
        varying = abs(self.values[0] - functions.constants[0])
        objective = max(np.abs(weight * z[left] * z[right]).sum(), varying, effects.sum())
        if not self.problem.row_count:
            return np.array([objective])
        return np.r_[objective, finite_part(row_sizes(self.problem, self.evaluation))]

    def _noise_in_zeros(self, effects: Vector) -> Vector:
        """Return ``|x|`` where it is only a solver's inexact zero, and zero elsewhere."""
        bounds = np.abs(finite_part(np.array([self.problem.lower, self.problem.upper])))
        unit = np.minimum(1.0, np.maximum(self.largest, bounds.max(axis=0)))
        tiny = np.abs(self.x) <= self.tolerances.feasibility * unit / 10
        # A tiny value that matters to the objective is not noise. Its variable has tiny units.
        if (rest := effects[~tiny].sum()) > 0:
            tiny &= effects <= NEGLIGIBLE * rest
        return np.where(tiny, np.abs(self.x), 0.0)

    def _row_allowance(self) -> Vector:
        """Return how far each row may be from one of its bounds and still count as active."""
        errors = self._noise + self.moved
        errors[self.problem.discrete.integers] = 0.0
        noise = abs(self.jacobian) @ errors
        rounding = row_tolerances(self.problem, self.evaluation).rounding
        return (self.tolerances.feasibility * self.sizes + noise)[1:] + rounding

    def _variable_scales(self) -> tuple[Vector, Vector]:
        """Return ``error_scale`` and ``lengths``, which the class describes."""
        ones, longest = np.ones(len(self.x)), max(self.largest, 1.0)
        is_active = np.r_[True, self.row_at_lower | self.row_at_upper]
        weights = quotient(1.0 * is_active, self.sizes * (self.sizes > UNDERFLOW))
        row_weights = np.r_[0.0, weights[1:]]
        # One over the distance within which curvature changes a function by its own size.
        curving = np.sqrt(weights[0] * self.objective_curvature + self.curvature(row_weights))
        near_zero = np.maximum(_SHARE * np.minimum(quotient(ones, curving), longest), _LEAST_SCALE)
        error_scale = np.maximum(np.abs(self.x), near_zero)
        if self._noise.any():
            # A variable that holds the residual of an exact fit is only as accurate as its row.
            of_rows = quotient(ones, row_peaks(self.jacobian.T, row_weights))
            of_noise = 10 * self._noise / self.tolerances.stationarity
            error_scale = np.maximum(error_scale, np.minimum(of_noise, of_rows))
        rates = np.maximum(row_peaks(self.jacobian.T, weights), curving)
        return error_scale, np.maximum(error_scale, 1 / np.maximum(rates, 1 / longest))

    def violations(self) -> list[Violation]:
        """Return the violations that exceed the feasibility tolerance, the worst first."""
        problem, x, tolerance = self.problem, self.x, self.tolerances.feasibility
        amounts = problem.violations(self.values)
        relative = relative_violations(problem, self.evaluation)
        # A row also passes if it holds at the point as it was given, or with noise set to zero.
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
        found += [
            Violation("discrete", int(k), distances[k], 1.0) for k in np.flatnonzero(distances)
        ]
        return sorted(found, key=lambda violation: -violation.relative)
