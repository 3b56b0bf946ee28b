"""Functions as plain data: sums of curves of affine forms."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

Point = Sequence[float] | np.ndarray


class Curve(NamedTuple):
    # Takes the module that has exp, log and sqrt: math, Pyomo or PySCIPOpt.
    write: Callable[[Any, Any], Any]
    slope: Callable[[float], float]
    # 1 if convex, -1 if concave, 0 if both, NaN if neither.
    curvature: float


CURVES = {
    "linear": Curve(lambda _, t: t, lambda t: 1.0, 0),
    "square": Curve(lambda _, t: t**2, lambda t: 2 * t, 1),
    "cube": Curve(lambda _, t: t**3, lambda t: 3 * t**2, math.nan),
    "quartic": Curve(lambda _, t: t**4, lambda t: 4 * t**3, 1),
    "exp": Curve(lambda module, t: module.exp(t), math.exp, 1),
    "log": Curve(lambda module, t: module.log(t), lambda t: 1 / t, -1),
    "sqrt": Curve(lambda module, t: module.sqrt(t), lambda t: 0.5 / math.sqrt(t), -1),
    # Drawn only where its argument is positive.
    "reciprocal": Curve(lambda _, t: 1 / t, lambda t: -1 / t**2, 1),
}


@dataclass(frozen=True)
class Affine:
    coefficients: dict[int, float]
    constant: float = 0.0

    def at(self, x: Any) -> Any:
        """Takes numbers, or the variables of a modelling library."""
        return sum(a * x[i] for i, a in self.coefficients.items()) + self.constant

    def size(self, x: Point) -> float:
        return sum(abs(a * x[i]) for i, a in self.coefficients.items()) + abs(self.constant)


@dataclass(frozen=True)
class Term:
    """``weight * curve(argument)``, times ``factor`` if there is one."""

    curve: str
    argument: Affine
    weight: float = 1.0
    factor: Affine | None = None

    def write(self, module: Any, x: Any) -> Any:
        value = self.weight * CURVES[self.curve].write(module, self.argument.at(x))
        return value if self.factor is None else value * self.factor.at(x)

    def partials(self, x: Point) -> list[tuple[Affine, float]]:
        """Each affine form, with the term's derivative by it."""
        curve, t = CURVES[self.curve], self.argument.at(x)
        slope = self.weight * curve.slope(t)
        if self.factor is None:
            return [(self.argument, slope)]
        height = self.weight * curve.write(math, t)
        return [(self.argument, slope * self.factor.at(x)), (self.factor, height)]

    @property
    def curvature(self) -> float:
        return CURVES[self.curve].curvature * self.weight if self.factor is None else math.nan


@dataclass(frozen=True)
class Function:
    terms: tuple[Term, ...] = ()

    def __add__(self, other: "Function") -> "Function":
        return Function(self.terms + other.terms)

    def value(self, x: Point) -> float:
        return math.fsum(term.write(math, x) for term in self.terms)

    def gradient(self, x: Point) -> np.ndarray:
        gradient = [0.0] * len(x)
        for term in self.terms:
            for form, slope in term.partials(x):
                for i, a in form.coefficients.items():
                    gradient[i] += slope * a
        return np.array(gradient)

    def size(self, x: Point) -> float:
        """The size of the terms at this point, which is what rounding is in proportion to."""
        return sum(
            max(abs(term.write(math, x)), *(abs(s) * form.size(x) for form, s in term.partials(x)))
            for term in self.terms
        )

    @property
    def is_convex(self) -> bool:
        return all(term.curvature >= 0 for term in self.terms)

    @property
    def is_concave(self) -> bool:
        return all(term.curvature <= 0 for term in self.terms)

    @property
    def is_linear(self) -> bool:
        return self.is_convex and self.is_concave


def linear(coefficients: dict[int, float], constant: float = 0.0) -> Function:
    return Function((Term("linear", Affine(coefficients, constant)),))


def variable(index: int, constant: float = 0.0) -> Affine:
    return Affine({index: 1.0}, constant)
