"""The problem as the algorithms see it, presolved and scaled, with the maps back."""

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
from pyomo_cc.presolve.copies import distinct_limits
from pyomo_cc.presolve.reduction import Multipliers, Reduction, spread
from pyomo_cc.presolve.scaling import Scaling, corrected_scaling, guess_scaling
from pyomo_cc.presolve.steps import presolve
from pyomo_cc.problem.feasibility import is_feasible, row_sizes
from pyomo_cc.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class PresolvedProblem:
    """A problem in three forms: ``original``, presolved (``unscaled``), and scaled (``problem``).

    The algorithms work on ``problem``, and a *scaled point* is a point of it.
    """

    original: Problem
    current: Vector
    """The point of the original that the model holds, with NaN for each missing value."""
    origin: Vector
    """The point of the original at which each of the model's variables is nearest to zero."""
    tolerance: float
    """The relative tolerance of the feasibility check."""
    unscaled: Reduction
    """What presolve did, before scaling."""
    scaling: Scaling
    reduction: Reduction
    """Presolve followed by scaling."""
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
        """Presolve and scale a problem. ``current`` is the user's initial point, which guides the
        scaling.

        Without ``simplify``, only bounds are tightened before scaling. With ``literal``, the
        objective is not exchanged for another with the same minimisers.
        """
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
        """Pickle only the data. The maps back are closures, so unpickling runs presolve again."""
        points = self.original, self.current, self.origin
        options = {"simplify": self.simplify, "tolerance": self.tolerance, "literal": self.literal}
        return _unpickled, (points, options, self.unscaled.problem, self.scaling)

    @cached_property
    def limit_positions(self) -> list[int]:
        """For each limit of ``problem``, its position among those of the reduction.

        The user's limits come first there, as in the original. Those that repeat are left out.
        """
        problem = self.reduction.problem
        return distinct_limits(problem) if self.simplify else list(range(len(problem.limits)))

    @cached_property
    def problem(self) -> Problem:
        """The presolved and scaled problem."""
        problem = self.reduction.problem
        if len(self.limit_positions) == len(problem.limits):
            return problem
        return replace(problem, limits=tuple(problem.limits[k] for k in self.limit_positions))

    @cached_property
    def start(self) -> Vector:
        """The user's initial point as a scaled point, with zero for each missing value."""
        return self.reduce(finite_part(self.current))

    @cached_property
    def units_of_the_data(self) -> Vector:
        """The likely size of each scaled variable, judged by the model and not by any point."""
        problem = self.unscaled.problem
        return guess_scaling(problem, np.zeros(problem.size)).variables / self.scaling.variables

    def rescaled_to(self, x: Vector) -> PresolvedProblem | None:
        """Return a copy in units that suit this scaled point, or None if the present ones are near
        enough.
        """
        scaling = corrected_scaling(self.unscaled.problem, self.scaling, x * self.scaling.variables)
        return None if scaling is None else self._with(self.unscaled, scaling)

    def scaled_at(self, x: Vector) -> PresolvedProblem:
        """Return a copy that is scaled as if this point of the original were the initial point."""
        unscaled = self.unscaled
        return self._with(unscaled, guess_scaling(unscaled.problem, unscaled.image(x)))

    def with_rows_weighted(self, weight: float) -> PresolvedProblem:
        """Return a copy in which every scaled constraint is multiplied by ``weight``."""
        units = self.scaling.functions / np.r_[1.0, np.full(self.problem.row_count, weight)]
        return self._with(self.unscaled, replace(self.scaling, functions=units))

    def widened_to(self, x: Vector) -> PresolvedProblem | None:
        """Return a copy whose rows are widened just enough to admit this scaled point.

        The result is None if the point is not feasible in the original within the tolerance.
        """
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
        """Return a copy with a new kappa for one limit. Neither presolve nor scaling depends on
        kappa.
        """
        unscaled, reduction = (
            replace(step, problem=step.problem.with_kappa(position, kappa))
            for step in (self.unscaled, self.reduction)
        )
        original = self.original.with_kappa(position, kappa)
        return replace(self, original=original, unscaled=unscaled, reduction=reduction)

    def _with(self, unscaled: Reduction, scaling: Scaling) -> PresolvedProblem:
        """Return a copy with this presolve and this scaling."""
        reduction = unscaled.then(scaling.apply(unscaled.problem))
        return replace(self, unscaled=unscaled, scaling=scaling, reduction=reduction)

    def reduce(self, x: Vector) -> Vector:
        """Return the scaled point for a point of the original, clipped to the bounds."""
        return self.problem.clip(self.unscaled.image(x) / self.scaling.variables)

    def restore(self, x: Vector) -> Vector:
        """Return the point of the original for a scaled point, within bounds and with near integers
        rounded.
        """
        restored = self.original.discrete.snapped(self.reduction.restore(x), ACCURACY)
        return self.original.clip(restored) + 0.0  # adding zero makes a negative zero plain

    def restore_multipliers(self, x: Vector, multipliers: Multipliers) -> Multipliers:
        """Return the multipliers of the original, given a scaled point and its multipliers."""
        return self.reduction.restore_multipliers(x, multipliers)

    def checked(self, x: Vector) -> Vector | None:
        """Return the point of the original for a scaled point, or None if that is not feasible.

        A point that fails the check is first cleaned of noise, and checked again.
        """
        original, restored = self.original, self.restore(x)
        if is_feasible(original, restored, self.tolerance):
            return with_true_kinks(original, restored, self.tolerance)
        units = spread(self.scaling.variables, self.reduction.columns, original.size)
        mended = cleaned(original, restored, units, self.tolerance)
        return None if mended is None else with_true_kinks(original, mended, self.tolerance)

    @property
    def objective_unit(self) -> float:
        """The change in the presolved objective when the scaled one changes by one."""
        return float(self.scaling.functions[0])

    @property
    def constant(self) -> float:
        """The constant term of the presolved objective, which the scaled one lacks."""
        return float(self.unscaled.problem.functions.constants[0])

    def objective(self, scaled: float) -> float:
        """Return the value of the original objective at which the scaled one has this value."""
        return self.unscaled.objective_map(scaled * self.objective_unit + self.constant)

    def scaled_objective(self, original: float) -> float:
        """Return the value of the scaled objective at which the original one has this value."""
        return (self.unscaled.objective_map.inverse(original) - self.constant) / self.objective_unit

    def rise(self, scaled: float, difference: float) -> float:
        """Return how much the original objective rises as the scaled one rises from ``scaled`` by
        ``difference``.
        """
        if not self.unscaled.objective_map:
            return difference * self.objective_unit
        higher = self.objective(scaled + difference)
        return higher - self.objective(scaled) + ROUNDING * abs(higher)

    def fall(self, scaled: float, difference: float) -> float:
        """Return how far the scaled objective must fall from ``scaled`` to lower the original by
        ``difference``.
        """
        if not (objective_map := self.unscaled.objective_map) or not difference:
            return difference / self.objective_unit
        lower = objective_map.inverse(self.objective(scaled) - difference) - self.constant
        return max(scaled - lower / self.objective_unit, 0.0)


def _unpickled(points: Any, options: Any, left: Problem, scaling: Scaling) -> PresolvedProblem:
    """Presolve again, and then put back the problem and the scaling that were pickled."""
    presolved = PresolvedProblem.of(*points, **options)
    return presolved._with(replace(presolved.unscaled, problem=left), scaling)
