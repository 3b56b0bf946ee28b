"""Functions as plain data: sums of curves of affine forms, or of kinks."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

Point = Sequence[float] | np.ndarray


class Curve(NamedTuple):
    # Takes what has exp, log and sqrt: NUMBERS, or the like for Pyomo or PySCIPOpt.
    write: Callable[[Any, Any], Any]
    slope: Callable[[float], float]
    # 1 if convex, -1 if concave, 0 if both, NaN if neither.
    curvature: float


def _power(p: float) -> Curve:
    return Curve(lambda _, t: abs(t) ** p, lambda t: math.copysign(p * abs(t) ** (p - 1), t), 1)


_SOFTPLUS = Curve(lambda module, t: module.log(1 + module.exp(t)), lambda t: float(expit(t)), 1)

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
    "1/sqrt": Curve(lambda module, t: 1 / module.sqrt(t), lambda t: -0.5 / t**1.5, 1),
    "|t|^1.5": _power(1.5),
    "|t|^3": _power(3),
    # The writer spells these in its own way.
    "1/exp": Curve(lambda module, t: module.exp(-t), lambda t: -math.exp(-t), 1),
    "-log p": _SOFTPLUS,
    "-log(1-p)": _SOFTPLUS,
    "huber": Curve(
        lambda _, t: t**2 / 2 if abs(t) <= 1 else abs(t) - 0.5, lambda t: min(max(t, -1), 1), 1
    ),
}

CURVES["sigmoid"] = Curve(
    lambda module, t: 1 / (1 + module.exp(-t)), lambda t: float(expit(t) * expit(-t)), math.nan
)
# How a curve is written, its slope, a range on which it is convex, and one on which it is not.
RANGES = {
    "queue": (lambda _, t: t / (1 - t), lambda t: (1 - t) ** -2, (0, 0.95), (1.2, 3)),
    "saturation": (lambda _, t: -t / (1 + t), lambda t: -((1 + t) ** -2), (0, 6), (-4, -1.3)),
    "t exp(t)": (lambda m, t: t * m.exp(t), lambda t: (1 + t) * math.exp(t), (-2, 1), (-5, 0)),
    "travel time": (lambda _, t: t * (1 + t**4), lambda t: 1 + 5 * t**4, (0, 1.3), (-1, 1)),
    "cubic": (lambda _, t: t**3 - 3 * t**2, lambda t: 3 * t * (t - 2), (1, 3), (-1, 3)),
    "cauchy": (lambda m, t: m.log(1 + t**2), lambda t: 2 * t / (1 + t * t), (-1, 1), (-1, 5)),
    "logistic": (*CURVES["sigmoid"][:2], (-4, 0), (-4, 4)),
}
for _name, (_write, _slope, _, _) in RANGES.items():
    CURVES[_name] = Curve(_write, _slope, 1)
    CURVES[f"{_name}, bent"] = Curve(_write, _slope, math.nan)


class Outer(NamedTuple):
    """An increasing function of an objective that is never negative."""

    write: Callable[[Any, Any], Any]
    inverse: Callable[[float], float]


OUTERS = {
    "sqrt": Outer(lambda module, f: module.sqrt(f), lambda v: v * abs(v)),
    "power": Outer(lambda _, f: f**0.75, lambda v: math.copysign(abs(v) ** (4 / 3), v)),
    "log": Outer(lambda module, f: module.log(f), lambda v: math.exp(v) if v < 700 else math.inf),
}

NUMBERS = SimpleNamespace(
    exp=math.exp, log=math.log, sqrt=math.sqrt, kink=lambda kink, values: kink.choose(values)
)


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
class Kink:
    """The "max" or "min" of its arguments, or the "abs" of the first of `f` and `-f`.

    With one argument, it only puts a whole function under a curve.
    """

    kind: str
    arguments: tuple["Function", ...]
    # A "call" of that function, or an Expr_if with this relation: "if >=" or "if <".
    spelling: str = "call"

    @property
    def sign(self) -> int:
        return -1 if self.kind == "min" else 1

    def choose(self, options: Any, key: Any = None) -> Any:
        return (min if self.kind == "min" else max)(options, key=key)

    def active(self, x: Point) -> "Function":
        return self.choose(self.arguments, key=lambda argument: argument.value(x))

    @property
    def curvature(self) -> float:
        agree = all(argument.times(self.sign).is_convex for argument in self.arguments)
        return self.sign if agree else math.nan

    @property
    def is_nonnegative(self) -> bool:
        return self.kind == "abs" or (self.kind == "max" and linear({}) in self.arguments)


@dataclass(frozen=True)
class Term:
    """``weight * curve(argument)``, times ``factor`` if there is one."""

    curve: str
    argument: Affine | Kink
    weight: float = 1.0
    factor: Affine | None = None

    def write(self, module: Any, x: Any) -> Any:
        value = self.weight * CURVES[self.curve].write(module, self._inner(module, x))
        return value if self.factor is None else value * self.factor.at(x)

    def _inner(self, module: Any, x: Any) -> Any:
        if isinstance(self.argument, Affine):
            return self.argument.at(x)
        sums = [sum(term.write(module, x) for term in f.terms) for f in self.argument.arguments]
        return module.kink(self.argument, sums)

    def partials(self, x: Point) -> list[tuple[Affine, float]]:
        """Each affine form, with the term's derivative by it."""
        curve, t = CURVES[self.curve], self._inner(NUMBERS, x)
        slope = self.weight * curve.slope(t)
        of_factor = []
        if self.factor is not None:
            slope *= self.factor.at(x)
            of_factor = [(self.factor, self.weight * curve.write(NUMBERS, t))]
        if isinstance(self.argument, Affine):
            return [(self.argument, slope), *of_factor]
        terms = self.argument.active(x).terms
        return [(form, slope * s) for term in terms for form, s in term.partials(x)] + of_factor

    @property
    def curvature(self) -> float:
        if isinstance(self.argument, Affine):
            return CURVES[self.curve].curvature * self.weight if self.factor is None else math.nan
        inner = self.argument.curvature
        rises = self.curve == "exp" or (self.curve == "square" and self.argument.is_nonnegative)
        return inner * self.weight if self.curve == "linear" or (rises and inner > 0) else math.nan


@dataclass(frozen=True)
class Function:
    terms: tuple[Term, ...] = ()

    def __add__(self, other: "Function") -> "Function":
        return Function(self.terms + other.terms)

    def __neg__(self) -> "Function":
        return self.times(-1)

    def __sub__(self, other: "Function") -> "Function":
        return self + -other

    def times(self, factor: float) -> "Function":
        return Function(tuple(replace(term, weight=factor * term.weight) for term in self.terms))

    def piece_at(self, x: Point) -> tuple["Function", list["Function"]]:
        """The smooth function that this is at `x`, and stays while the others are nonnegative."""
        terms, margins = [], []
        for term in self.terms:
            if isinstance(kink := term.argument, Kink):
                pieces, inner = zip(*(f.piece_at(x) for f in kink.arguments), strict=True)
                active = kink.choose(pieces, key=lambda piece: piece.value(x))
                margins += [margin for some in inner for margin in some]
                margins += [(active - f).times(kink.sign) for f in pieces if f is not active]
                term = replace(term, argument=Kink("max", (active,)))
            terms.append(term)
        return Function(tuple(terms)), margins

    def value(self, x: Point) -> float:
        return math.fsum(term.write(NUMBERS, x) for term in self.terms)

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
            max(
                abs(term.write(NUMBERS, x)),
                *(abs(s) * form.size(x) for form, s in term.partials(x)),
            )
            for term in self.terms
        )

    @property
    def is_convex(self) -> bool:
        return all(term.curvature >= 0 for term in self.terms)

    @property
    def is_concave(self) -> bool:
        return all(term.curvature <= 0 for term in self.terms)

    @property
    def is_sum_of_squares(self) -> bool:
        """And of constants that are not negative."""
        return all(
            term.weight >= 0 and term.factor is None
            if term.curve == "square"
            else isinstance(term.argument, Affine)
            and not term.argument.coefficients
            and term.write(NUMBERS, ()) >= 0
            for term in self.terms
        )

    @property
    def is_linear(self) -> bool:
        return self.is_convex and self.is_concave


def linear(coefficients: dict[int, float], constant: float = 0.0) -> Function:
    return Function((Term("linear", Affine(coefficients, constant)),))


def variable(index: int, constant: float = 0.0) -> Affine:
    return Affine({index: 1.0}, constant)
