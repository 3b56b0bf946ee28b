"""An increasing function of one number, as a chain of elementary ones, with its inverse."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit


class _Rule(NamedTuple):
    """Each takes the argument and then the data. Outside its range, each stays level."""

    value: Callable[..., Any]
    inverse: Callable[..., Any]
    slope: Callable[..., Any]


def _positive(t: float) -> np.float64:
    return np.maximum(t, 0.0)


def _odd(t: float, p: float) -> float:
    return np.copysign(np.abs(t) ** p, t)


RULES = {
    "sum": _Rule(lambda t, b, a: a * t + b, lambda y, b, a: (y - b) / a, lambda _, __, a: a),
    "exp": _Rule(np.exp, lambda y: np.log(_positive(y)), np.exp),
    "log": _Rule(lambda t: np.log(_positive(t)), np.exp, lambda t: 1 / t),
    "power": _Rule(
        lambda t, p: _positive(t) ** p,
        lambda y, p: _positive(y) ** (1 / p),
        lambda t, p: p * t ** (p - 1),
    ),
    "odd power": _Rule(_odd, lambda y, p: _odd(y, 1 / p), lambda t, p: p * t ** (p - 1)),
    "softplus": _Rule(
        lambda t: np.logaddexp(0.0, t), lambda y: y + np.log(-np.expm1(-_positive(y))), expit
    ),
    "sinh": _Rule(np.sinh, np.arcsinh, np.cosh),
    "asinh": _Rule(np.arcsinh, np.sinh, lambda t: 1 / np.hypot(1.0, t)),
    "tanh": _Rule(np.tanh, lambda y: np.arctanh(np.clip(y, -1, 1)), lambda t: np.cosh(t) ** -2),
    "atan": _Rule(
        np.arctan, lambda y: np.tan(np.clip(y, -np.pi / 2, np.pi / 2)), lambda t: 1 / (1 + t * t)
    ),
}


@dataclass(frozen=True)
class Link:
    steps: tuple[tuple[str, tuple[float, ...]], ...] = ()
    """The name of a rule and its data, the innermost first."""

    def __bool__(self) -> bool:
        return bool(self.steps)

    def after(self, inner: "Link") -> "Link":
        return Link(inner.steps + self.steps)

    @np.errstate(all="ignore")
    def __call__(self, t: float) -> float:
        for name, data in self.steps:
            t = RULES[name].value(np.float64(t), *data)
        return float(t)

    @np.errstate(all="ignore")
    def inverse(self, y: float) -> float:
        for name, data in reversed(self.steps):
            y = RULES[name].inverse(np.float64(y), *data)
        return float(y)

    @np.errstate(all="ignore")
    def slope(self, t: float) -> float:
        """Zero where it has none."""
        slope = np.float64(1.0)
        for name, data in self.steps:
            slope *= RULES[name].slope(np.float64(t), *data)
            t = RULES[name].value(np.float64(t), *data)
        return float(slope) if np.isfinite(slope) else 0.0
