"""Interval arithmetic on arrays, rounded outwards.

A result that is exact is not widened, and none is widened across zero. So a sign survives, and a
range may end at a pole. Where an operation may have no value, the result is the whole line.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_cc.numerics.tolerances import EPSILON, ERROR

_TINY, _LARGEST = float(np.finfo(float).tiny), float(np.finfo(float).max)


@dataclass(frozen=True)
class Range:
    """The intervals from ``low`` to ``high``. The right operand of an operator may be numbers."""

    low: Any
    high: Any

    def __neg__(self) -> Range:
        return Range(-self.high, -self.low)

    def __add__(self, other: Any) -> Range:
        other = other if isinstance(other, Range) else Range(other, other)
        ends = []
        for sign, a, b in ((-1, self.low, other.low), (1, self.high, other.high)):
            total = np.fmin(sign * (a + b), np.inf).clip(-_LARGEST)
            ends.append(sign * total * (1 + np.sign(total) * EPSILON * ((a != 0) & (b != 0))))
        return Range(*ends)

    def __sub__(self, other: Any) -> Range:
        return self + -other

    def __mul__(self, other: Any) -> Range:
        ends = (other.low, other.high) if isinstance(other, Range) else (other,)
        factors = np.broadcast_arrays(self.low, self.high, *ends)
        a, b = np.array(factors[:2])[:, None], np.array(factors[2:])
        is_zero, products = (a == 0) | (b == 0), a * b
        is_shift = (np.abs(np.frexp(a)[0]) == 0.5) | (np.abs(np.frexp(b)[0]) == 0.5)
        is_exact = is_zero | (is_shift & (np.abs(products) > _TINY) & np.isfinite(products))
        return _hull(np.where(is_zero, 0.0, products), is_exact, EPSILON, (0, 1))

    def __pow__(self, exponent: Any) -> Range:
        found = self.through(lambda t: t**exponent)
        is_lost = (self.low < 0) & ((exponent % 1 != 0) | ((exponent < 0) & (self.high > 0)))
        return Range(np.where(is_lost, -np.inf, found.low), np.where(is_lost, np.inf, found.high))

    def __and__(self, other: Range) -> Range:
        return Range(np.maximum(self.low, other.low), np.minimum(self.high, other.high))

    def through(self, function: Callable[[Any], Any]) -> Range:
        """Return the image under a sine, a cosine, or a function monotone on each side of zero."""
        # A zero at an end takes the sign of the inside, which decides the sign of a pole there.
        low, high = self.low + 0.0, -(0.0 - self.high)
        turns = [0.0]
        if function in (np.sin, np.cos):
            low, high = (np.where(high - low < 7, *pair) for pair in ((low, 0.0), (high, 7.0)))
            turns = [(np.ceil(low / (np.pi / 2)) + k) * (np.pi / 2) for k in range(4)]
        t = np.array([low, high, *(np.where((low < at) & (at < high), at, low) for at in turns)])
        values = function(t)
        return _hull(values, (values == 0) & ((t == 0) | (t == 1)), ERROR, (0,))


def _hull(values: Any, is_exact: Any, error: float, axes: tuple[int, ...]) -> Range:
    """Return the intervals that hold the values along these axes, despite this relative error."""
    sizes, is_negative = np.abs(values), np.signbit(values)
    far = np.where(is_exact, sizes, sizes * (1 + error) + _TINY)
    near = np.where(is_exact, sizes, (sizes.clip(0.0, _LARGEST) * (1 - error) - _TINY).clip(0.0))
    low, high = np.where(is_negative, -far, near), np.where(is_negative, -near, far)
    return Range(np.fmax(low.min(axes), -np.inf), np.fmin(high.max(axes), np.inf))
