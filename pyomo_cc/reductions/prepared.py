"""A problem as the algorithms see it, presolved and scaled, with the way back."""

import copy
from dataclasses import replace

import numpy as np

from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.problem.problem import Problem
from pyomo_cc.reductions.presolve import Reduction, presolve
from pyomo_cc.reductions.scaling import Scaling


class Prepared:
    def __init__(self, original: Problem, held: Vector, *, simplify: bool) -> None:
        """``held`` is the point that the model holds, with NaN for each missing value."""
        self.original, self.held = original, held
        self.reduction = presolve(original) if simplify else Reduction.identity(original)
        self._scale()

    def _scale(self, variables: Vector | None = None) -> None:
        start = np.nan_to_num(self.held, posinf=0.0, neginf=0.0)
        self.scaling = Scaling.of(self.reduction.problem, start[self.reduction.columns], variables)
        self.problem = self.scaling.apply(self.reduction.problem)
        self.start = self.reduce(start)

    def rescaled_to(self, x: Vector) -> "Prepared | None":
        """In the units of this answer, if it shows the first guess at them to be far off."""
        sizes = np.abs(self.reduce(x))
        size = float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
        # A point that is still larger has run off, and new units would only hide the slope.
        if size == 1 or (sizes.max() > 1e-5 and size < 1e5) or sizes.max() > 1e9:
            return None
        twin = copy.copy(self)
        twin.held = x
        twin._scale(self.scaling.variables * 2.0 ** np.round(np.log2(size)))
        return twin

    def with_kappa(self, position: int, kappa: int) -> "Prepared":
        """Neither presolve nor scaling depends on kappa."""
        twin = copy.copy(self)
        twin.original = self.original.with_kappa(position, kappa)
        twin.problem = self.problem.with_kappa(position, kappa)
        reduced = self.reduction.problem.with_kappa(position, kappa)
        twin.reduction = replace(self.reduction, problem=reduced)
        return twin

    def reduce(self, x: Vector) -> Vector:
        return self.problem.clip(x[self.reduction.columns] / self.scaling.variables)

    def restore(self, x: Vector) -> Vector:
        # Adding zero turns a negative zero into a plain one.
        return self.original.clip(self.reduction.restore(x * self.scaling.variables)) + 0.0

    def objective(self, scaled: float) -> float:
        return float(scaled * self.scaling.functions[0])

    def relative_violations(self, x: Vector) -> Vector:
        """Per constraint of the original, at a point of it: the violation over the terms' size."""
        point = self.original.functions.at(x)
        sizes = np.nan_to_num(abs(point.jacobian[1:]) @ np.abs(x), posinf=0.0)
        sizes = np.maximum(sizes, np.abs(point.values[1:]))
        rows, units = self.reduction.rows, self.scaling.functions[1:]
        units = np.where(np.isin(rows, self.reduction.cones), units**2, units)
        sizes[rows] = np.maximum(sizes[rows], units)
        relative = self.original.violations(point.values) / np.maximum(sizes, np.finfo(float).tiny)
        return np.nan_to_num(relative, nan=np.inf)
