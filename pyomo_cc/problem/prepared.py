"""A problem as the algorithms see it, presolved and scaled, with the way back."""

import copy

import numpy as np

from pyomo_cc.problem.matrices import Vector
from pyomo_cc.problem.presolve import Reduction, presolve
from pyomo_cc.problem.problem import Problem
from pyomo_cc.problem.scaling import Scaling


class Prepared:
    def __init__(self, original: Problem, held: Vector, *, simplify: bool) -> None:
        """``held`` is the point that the model holds, with NaN for each missing value."""
        self.original, self.held = original, held
        self.reduction = presolve(original) if simplify else Reduction.identity(original)
        start = np.nan_to_num(held, posinf=0.0, neginf=0.0)
        self.scaling = Scaling.of(self.reduction.problem, start[self.reduction.columns])
        self.problem = self.scaling.apply(self.reduction.problem)
        self.start = self.reduce(start)

    def with_kappa(self, position: int, kappa: int) -> "Prepared":
        """Neither presolve nor scaling depends on kappa."""
        twin = copy.copy(self)
        twin.original = self.original.with_kappa(position, kappa)
        twin.problem = self.problem.with_kappa(position, kappa)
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
        sizes[self.reduction.rows] = np.maximum(
            sizes[self.reduction.rows], self.scaling.functions[1:]
        )
        relative = self.original.violations(point.values) / np.maximum(sizes, np.finfo(float).tiny)
        return np.nan_to_num(relative, nan=np.inf)
