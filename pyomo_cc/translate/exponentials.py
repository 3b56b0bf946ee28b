"""Identities of exp and log, which show the convexity of a likelihood and avoid its overflow.

::

    a / exp(t) = a exp(-t)                 log(exp(t)) = t
    log(1 + exp(t)) = softplus(t)          log(exp(t) / (1 + exp(t))) = -softplus(-t)
    log(c + a / b) = log(c b + a) - log(b)        if c b + a is one exponential, or a number
"""

import math

from pyomo_cc.numerics.tolerances import ROUNDING, sum_without_rounding
from pyomo_cc.translate.builder import Builder, Value
from pyomo_cc.translate.kinks import difference, ratio
from pyomo_cc.translate.terms import Terms


def divided(builder: Builder, above: Value, below: Terms) -> Value:
    if (exponent := _exponent(builder, below)) is None:
        return builder.apply("div", above, below)
    if (other := _exponent(builder, above)) is not None:
        return builder.apply("exp", difference(other, exponent))
    return builder.multiply(above, builder.apply("exp", difference(0.0, exponent)))


def raised(builder: Builder, base: Terms, power: float) -> Value:
    if (exponent := _exponent(builder, base)) is not None:
        return builder.apply("exp", builder.multiply(power, exponent))
    return (
        divided(builder, 1.0, base) if power == -1 else builder.apply("power", base, data=(power,))
    )


def logarithm(builder: Builder, argument: Terms) -> Value:
    constant = argument.constant
    match builder.applications(argument, "exp"):
        case [(weight, (exponent,))] if weight > 0 and constant == 0:
            if exponent.degree == 2 and not exponent.is_short:  # else a chain would copy it anew
                exponent = Terms().add_step(1.0, exponent.step)
            return _plus(math.log(weight), exponent)
        case [(weight, (exponent,))] if weight > 0 and constant > 0:
            shifted = _plus(math.log(weight / constant), exponent)
            return _plus(math.log(constant), builder.apply("softplus", shifted))
    match builder.applications(argument, "div"):
        case [(weight, (above, below))]:
            parts = [(weight, above), *[(constant, below)] * bool(constant)]
            if (single := _single_term(builder, parts)) is not None:
                return _of_quotient(builder, *single, below)
    return builder.apply("log", argument)


def _of_quotient(builder: Builder, weight: float, exponent: Terms | None, below: Terms) -> Value:
    """``log(weight * exp(exponent) / below)``."""
    match builder.applications(below, "exp"):
        case [(other, (same,))] if exponent and _is_same(exponent, same) and other > 0:
            mirrored = builder.apply("exp", difference(0.0, exponent))
            below, exponent = Terms(other).add(below.constant, mirrored), None
    return difference(_plus(math.log(weight), exponent or 0.0), logarithm(builder, below))


def _single_term(
    builder: Builder, parts: list[tuple[float, Value]]
) -> tuple[float, Terms | None] | None:
    """The weight and the exponent of a weighted sum that cancels to one positive term."""
    exponents: list[Terms | None] = [None]
    weights = [0.0]
    for scale, value in parts:
        if (terms := builder.applications(value, "exp")) is None:
            return None
        constant = value.constant if isinstance(value, Terms) else value
        weights[0] = sum_without_rounding(weights[0], scale * constant)
        for weight, (exponent,) in terms:
            known = (k for k, other in enumerate(exponents) if other and _is_same(exponent, other))
            if (at := next(known, len(weights))) == len(weights):
                exponents, weights = [*exponents, exponent], [*weights, 0.0]
            weights[at] = sum_without_rounding(weights[at], scale * weight)
    left = [pair for pair in zip(weights, exponents, strict=True) if pair[0]]
    return left[0] if len(left) == 1 and left[0][0] > 0 else None


def _exponent(builder: Builder, value: Value) -> Value | None:
    match builder.applications(value, "exp"):
        case [(weight, (exponent,))] if isinstance(value, Terms) and weight > 0 == value.constant:
            return _plus(math.log(weight), exponent)
    return None


def _is_same(first: Terms, second: Terms) -> bool:
    return first is second or abs(ratio(first, second) - 1) <= ROUNDING


def _plus(constant: float, value: Value) -> Value:
    if not isinstance(value, Terms):
        return constant + value
    return Terms(constant).add(1.0, value) if constant else value
