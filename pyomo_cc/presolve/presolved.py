"""A problem as the algorithms see it, presolved and scaled, with the way back."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.matrices import Vector, finite_part
from pyomo_cc.numerics.tolerances import ACCURACY, FEASIBILITY, ROUNDING
from pyomo_cc.presolve.bounds import with_ranges
from pyomo_cc.presolve.cleaning import cleaned, with_true_kinks
from pyomo_cc.presolve.reduction import Multipliers, Reduction, spread
from pyomo_cc.presolve.scaling import Scaling, corrected_scaling, guess_scaling
from pyomo_cc.presolve.steps import presolve
from pyomo_cc.problem.feasibility import is_feasible, row_sizes
from pyomo_cc.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class PresolvedProblem:
    original: Problem
    current: Vector
    """The point of the original that the model holds, with NaN for each missing value."""
    origin: Vector
    """The point of the original at which each of the model's variables is nearest to zero."""
    tolerance: float
    """Of the feasibility check."""
    unscaled: Reduction
    scaling: Scaling
    reduction: Reduction
    """Both steps in one."""
    simplify: bool
    literal: bool = False

    @classmethod
    def of(
        cls,
        original: Problem,
        current: Vector,
        origin: Vector | None = None,
        *,
        simplify: bool,
        tolerance: float = FEASIBILITY,
        literal: bool = False,
        clock: Clock | None = None,
    ) -> PresolvedProblem:
        """If ``literal``, the objective is not exchanged for one with the same minimisers."""
        with np.errstate(all="ignore"):
            reduce = partial(presolve, literal=literal, clock=clock) if simplify else with_ranges
            unscaled = reduce(original, tolerance)
            scaling = guess_scaling(unscaled.problem, unscaled.image(finite_part(current)))
        reduction = unscaled.then(scaling.apply(unscaled.problem))
        origin = original.clip(np.zeros(original.size)) if origin is None else origin
        return cls(
            original, current, origin, tolerance, unscaled, scaling, reduction, simplify, literal
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """The ways back are closures, so presolve makes them again."""
        given = (
            self.original,
            self.current,
            self.origin,
            self.tolerance,
            self.simplify,
            self.literal,
        )
        return _unpickled, (given, self.unscaled.problem, self.scaling)

    @property
    def problem(self) -> Problem:
        return self.reduction.problem

    @cached_property
    def start(self) -> Vector:
        return self.reduce(finite_part(self.current))

    @cached_property
    def units_of_the_data(self) -> Vector:
        """The likely size of each scaled variable, by the model alone and not by any point."""
        problem = self.unscaled.problem
        return guess_scaling(problem, np.zeros(problem.size)).variables / self.scaling.variables

    def rescaled_to(self, x: Vector) -> PresolvedProblem | None:
        """In the units of this scaled point, if it shows the present ones to be far off."""
        scaling = corrected_scaling(self.unscaled.problem, self.scaling, x * self.scaling.variables)
        return None if scaling is None else self._with(self.unscaled, scaling)

    def scaled_at(self, x: Vector) -> PresolvedProblem:
        """In the units that this point of the original suggests, as a start would."""
        unscaled = self.unscaled
        return self._with(unscaled, guess_scaling(unscaled.problem, unscaled.image(x)))

    def with_rows_weighted(self, weight: float) -> PresolvedProblem:
        units = self.scaling.functions / np.r_[1.0, np.full(self.problem.row_count, weight)]
        return self._with(self.unscaled, replace(self.scaling, functions=units))

    def widened_to(self, x: Vector) -> PresolvedProblem | None:
        """With rows that admit this scaled point, if the original does within the tolerance."""
        if self.checked(x) is None:
            return None
        problem = self.unscaled.problem
        point = problem.functions.at(x * self.scaling.variables)
        violations = problem.violations(point.values)
        # Halfway to the tolerance, which leaves room both for the subsolvers and for the check.
        room = np.maximum((violations + self.tolerance * row_sizes(problem, point)) / 2, violations)
        room = np.minimum(room, 2 * violations)
        lower, upper = problem.row_lower - room, problem.row_upper + room
        widened = replace(problem, row_lower=lower, row_upper=upper)
        return self._with(replace(self.unscaled, problem=widened), self.scaling)

    def with_kappa(self, position: int, kappa: int) -> PresolvedProblem:
        """Neither presolve nor scaling depends on kappa."""
        unscaled, reduction = (
            replace(step, problem=step.problem.with_kappa(position, kappa))
            for step in (self.unscaled, self.reduction)
        )
        original = self.original.with_kappa(position, kappa)
        return replace(self, original=original, unscaled=unscaled, reduction=reduction)

    def _with(self, unscaled: Reduction, scaling: Scaling) -> PresolvedProblem:
        reduction = unscaled.then(scaling.apply(unscaled.problem))
        return replace(self, unscaled=unscaled, scaling=scaling, reduction=reduction)

    def reduce(self, x: Vector) -> Vector:
        return self.problem.clip(self.unscaled.image(x) / self.scaling.variables)

    def restore(self, x: Vector) -> Vector:
        restored = self.original.discrete.snapped(self.reduction.restore(x), ACCURACY)
        return self.original.clip(restored) + 0.0  # adding zero makes a negative zero plain

    def restore_multipliers(self, x: Vector, multipliers: Multipliers) -> Multipliers:
        return self.reduction.restore_multipliers(x, multipliers)

    def checked(self, x: Vector) -> Vector | None:
        """The point of the original, if it passes the feasibility check once it is cleaned."""
        original, restored = self.original, self.restore(x)
        if is_feasible(original, restored, self.tolerance):
            return with_true_kinks(original, restored, self.tolerance)
        units = spread(self.scaling.variables, self.reduction.columns, original.size)
        mended = cleaned(original, restored, units, self.tolerance)
        return None if mended is None else with_true_kinks(original, mended, self.tolerance)

    @property
    def objective_unit(self) -> float:
        """What a difference of one in the scaled objective is in the presolved one."""
        return float(self.scaling.functions[0])

    @property
    def constant(self) -> float:
        """Of the presolved objective. The scaled one lacks it."""
        return float(self.unscaled.problem.functions.constants[0])

    def objective(self, scaled: float) -> float:
        """The value of the original objective."""
        return self.unscaled.objective_map(scaled * self.objective_unit + self.constant)

    def scaled_objective(self, original: float) -> float:
        """Return the value of the scaled objective at which the original one has this value."""
        return (self.unscaled.objective_map.inverse(original) - self.constant) / self.objective_unit

    def rise(self, scaled: float, difference: float) -> float:
        """Of the original objective, as the scaled one rises from this value."""
        if not self.unscaled.objective_map:
            return difference * self.objective_unit
        higher = self.objective(scaled + difference)
        return higher - self.objective(scaled) + ROUNDING * abs(higher)

    def fall(self, scaled: float, difference: float) -> float:
        """Of the scaled objective from this value, as the original one falls by this much."""
        if not (objective_map := self.unscaled.objective_map) or not difference:
            return difference / self.objective_unit
        lower = objective_map.inverse(self.objective(scaled) - difference) - self.constant
        return max(scaled - lower / self.objective_unit, 0.0)


def _unpickled(given: tuple[Any, ...], left: Problem, scaling: Scaling) -> PresolvedProblem:
    original, x, origin, tolerance, simplify, literal = given
    presolved = PresolvedProblem.of(
        original, x, origin, simplify=simplify, tolerance=tolerance, literal=literal
    )
    return presolved._with(replace(presolved.unscaled, problem=left), scaling)
