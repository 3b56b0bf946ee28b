"""All that is known of each operator of the tape, in one table: `ATOMS`.

A new operator needs an entry here, a rule in ``translate/reader.py`` that records it and, unless
it is elementary, a Pyomo expression in ``interface/external.py``. Every fact of an atom defaults to
"unknown". tests/problem/test_atoms.py checks each stated fact against the values.

Each rule of an atom takes one argument for each operand, and then the data of the step. Only the
rules of ``sum`` differ: they take ``(terms, weights, constant)``. `Step.apply` knows both forms.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy.special import expit, xlogy

from pyomo_cc.numerics.tolerances import ERROR

Interval = tuple[float, float]
Rule = Callable[..., Any]

_REALS, _POSITIVE, _UNIT = (-np.inf, np.inf), (0.0, np.inf), (-1.0, 1.0)
# Beyond this, log(1 + exp(t)) equals t in double precision.
_SOFTPLUS_IS_LINEAR = 36.0
# A longer sum is built faster by one product than term by term.
_SHORT_SUM = 3


class Shape(NamedTuple):
    """What is proven of an expression within the bounds of its variables. False means unknown."""

    convex: bool = False
    concave: bool = False
    low: float = -np.inf
    """With ``high``, bounds on its values."""
    high: float = np.inf
    squared_norm: bool = False
    """Its square root is convex, as that of the squared norm of an affine map is."""
    log_convex: bool = False
    """Its logarithm is convex, as that of a sum of exponentials is."""

    @property
    def nonnegative(self) -> bool:
        """Whether the expression is never negative."""
        return self.low >= 0

    @property
    def affine(self) -> bool:
        """Whether the expression is both convex and concave."""
        return self.convex and self.concave


class SizeRule(NamedTuple):
    """How the size of the terms in the operands passes to the result. See `TapeSizes`."""

    factor: Rule | None = None
    """Return the multiple of an operand's size that passes. The arguments are the absolute values
    of that operand, of the other operand, of the result and of the step's weight or exponent.
    Without a rule, the multiple is that weight, or one."""
    passing: Rule = lambda operands, data: operands
    """Return the operands whose sizes pass."""
    adds_value: bool = False
    """The result's absolute value counts as well. It always does if no size passes."""
    least: float = 0.0
    """The size is never less than this."""


_OWN_VALUE = SizeRule(passing=lambda operands, data: ())


class Atom(NamedTuple):
    """The facts about one operator.

    A sign is 1 for "never negative", -1 for "never positive", and 0 for "unknown".
    """

    description: str
    """What a message calls it."""
    symbolic: Rule | None = None
    """Return the CasADi expression. `Outer` builds that of an atom which has no such rule."""
    value: Rule | None = None
    """Return the value, by NumPy."""
    domain: Rule = lambda *data: _REALS
    """Return the interval outside which the operand gives no value. It takes only the data."""
    image: Interval = _REALS
    """An interval that holds every value."""
    sign: Rule | None = None
    """Return the sign of the result from those of the operands. By default ``image`` decides."""
    slope_signs: Rule | None = None
    """Return the sign of the slope in each operand, from the signs of the operands."""
    shape: Rule = lambda *arguments: Shape()
    """Return the `Shape` of the result from those of the operands."""
    derivatives: Rule | None = None
    """Return a `Range` for each of the first two derivatives, from those of the one operand and of
    the value. The atom must be one of which `Range.through` can take the image."""
    inverse: Rule | None = None
    """Return the one operand that gives this value, which must lie within ``image``."""
    slope: Rule | None = None
    """Return the derivative. Every atom with an inverse has this rule."""
    inverse_needs_sign: Rule = lambda *data: False
    """Return whether the inverse holds only for a nonnegative operand. It takes only the data."""
    size: SizeRule = _OWN_VALUE
    is_smooth: bool = True
    """False if the slope can jump. A comparison counts as smooth, as only ``if`` reads it."""
    is_conditional: bool = False
    """It uses only some of its operands at a point, and the others may have no value there."""
    is_elementary: bool = False
    """Pyomo has a function of one argument with the same name."""
    takes_matrix: bool = False
    """It is a function of the `Pencil` data[0], whose operands must be inputs of the tape."""

    def shape_and_range(self, *arguments: Any) -> Shape:
        """Return the result of ``shape``, with the range that follows from that of one operand."""
        shape, (t, *data) = self.shape(*arguments), arguments
        low, high = max(shape.low, self.image[0]), min(shape.high, self.image[1])
        is_monotone = self.derivatives and self.slope_signs and (t.low > 0 or min([0, *data]) == 0)
        if self.value and is_monotone and (t.low > -np.inf or t.high < np.inf):
            least = max(t.low, self.domain(*data)[0])
            values = self.value(np.array([least, t.high, min(max(least, 0.0), t.high)]), *data)
            least, most = float(values.min()), float(values.max())
            low, high = max(low, least - ERROR * abs(least)), min(high, most + ERROR * abs(most))
        return Shape(shape.convex, shape.concave, low, high, *shape[4:])


def _symbolic_sum(terms: Sequence[Any], weights: Sequence[float], constant: float) -> Any:
    if len(terms) > _SHORT_SUM:
        return ca.dot(ca.SX(ca.DM(weights)), ca.vertcat(*terms)) + constant
    # Each operation is a call into CasADi, so those that change nothing are left out.
    parts = [term if w == 1 else w * term for w, term in zip(weights, terms, strict=True)]
    if constant or not parts:
        parts.append(ca.SX(constant))
    return sum(parts[1:], parts[0])


def _symbolic_softplus(t: Any) -> Any:
    capped = ca.fmin(t, _SOFTPLUS_IS_LINEAR)
    return ca.log1p(ca.exp(capped)) + (t - capped)


def _symbolic_xlogy(x: Any, y: Any) -> Any:
    origin = ca.logic_and(ca.eq(x, 0), ca.eq(y, 0))
    # The root is zero at the origin, and keeps the slope there as infinite as it really is.
    at_origin = -ca.sqrt(ca.if_else(origin, x, 1))
    return ca.if_else(origin, at_origin, x * ca.log(ca.if_else(origin, 1, y)))


def relative_entropy(times_log: Rule) -> Rule:
    """Return the rule of that atom, given the rule for ``x * log(y)``."""
    return lambda x, y, apart: times_log(x, x) - times_log(x, y) if apart else times_log(x, x / y)


def shape_of_sum(terms: Sequence[Shape], weights: Sequence[float], constant: float) -> Shape:
    """Return the shape of ``constant + weights @ terms``."""
    if not terms:
        return Shape(True, True, constant, constant, constant >= 0, constant >= 0)
    pairs = [(weight, term) for weight, term in zip(weights, terms, strict=True) if weight]
    lows = [constant, *(w * (term.low if w > 0 else term.high) for w, term in pairs)]
    highs = [constant, *(w * (term.high if w > 0 else term.low) for w, term in pairs)]
    return Shape(
        all(term.convex if weight > 0 else term.concave for weight, term in pairs),
        all(term.concave if weight > 0 else term.convex for weight, term in pairs),
        sum(low * (1 - ERROR if low > 0 else 1 + ERROR) for low in lows),
        sum(high * (1 + ERROR if high > 0 else 1 - ERROR) for high in highs),
        constant >= 0 and all(weight > 0 and term.squared_norm for weight, term in pairs),
        constant >= 0 and all(weight > 0 and term.log_convex for weight, term in pairs),
    )


def _floor(is_nonnegative: bool) -> float:
    return 0.0 if is_nonnegative else -np.inf


def _shape_of_power(base: Shape, exponent: float) -> Shape:
    if exponent < 0:
        return Shape(convex=base.concave and base.nonnegative, low=_floor(base.nonnegative))
    if exponent < 1:
        return Shape(base.squared_norm and exponent >= 0.5, base.concave, low=0.0)
    nonnegative = base.nonnegative or exponent % 2 != 1
    convex = (base.affine and nonnegative) or (base.convex and base.nonnegative)
    return Shape(convex, low=_floor(nonnegative), squared_norm=convex and exponent >= 2)


def _shape_of_quotient(above: Shape, below: Shape) -> Shape:
    inverse = _shape_of_power(below, -1.0)
    if above.low == above.high:
        return shape_of_sum([inverse], [above.low], 0.0)
    is_nonnegative = above.nonnegative and below.nonnegative
    return Shape(above.squared_norm and inverse.convex, low=_floor(is_nonnegative))


def _shape_of_sigmoid(t: Shape) -> Shape:
    return Shape(t.convex and t.high <= 0, t.concave and t.low >= 0)


def _shape_of_pieces(t: Shape, breaks: Any, pieces: Any) -> Shape:
    """Return the shape of a convex function in pieces, such as a squared hinge."""
    is_squares = all(
        not (constant or slope or curves[1:]) and all(c[1::3] == ("power", (2.0,)) for c in curves)
        for constant, slope, curves in pieces
    )
    return Shape(t.affine, low=_floor(is_squares), squared_norm=is_squares and t.affine)


def _sign_of_sum(signs: Sequence[int], weights: Sequence[float], constant: float) -> int:
    pairs = zip([constant, *weights], [1, *signs], strict=True)
    found = {int(np.sign(weight)) * sign for weight, sign in pairs if weight}
    return found.pop() if len(found) == 1 else 0


def _slope_sign_of_power(base: int, exponent: float) -> list[int]:
    if exponent % 2 == 0:
        return [base if exponent > 0 else -base]
    return [1 if exponent > 0 else -abs(base) if exponent % 2 == 1 else -1]


def _is_positive_and_odd(exponent: float) -> bool:
    return exponent > 0 and exponent % 2 == 1


def _inverse_of_power(y: float, exponent: float) -> float:
    y = y if _is_positive_and_odd(exponent) else np.maximum(y, 0.0)
    return np.copysign(np.abs(y) ** (1 / exponent), y)


# These functions pass on the size of a small argument, and level off or wrap around for a large.
_LEVELLING = SizeRule(lambda operand, *_: 1 / np.maximum(operand, 1.0), adds_value=True)
# These have a zero where their argument is one, so the rounding of that argument is left.
_VANISHING_AT_ONE = _OWN_VALUE._replace(least=1.0)
_CHOSEN_OPERAND = SizeRule(
    lambda operand, other, result, _: operand == result, lambda operands, data: operands[-2:]
)
_POWER = SizeRule(
    lambda base, other, result, exponent: base ** (exponent - 1),
    lambda operands, data: operands if data[0] >= 1 else (),
)


def _elementary(
    name: str, value: Rule, domain: Interval = _REALS, size: SizeRule = _LEVELLING, **facts: Any
) -> dict[str, Atom]:
    """Return the entry of a function that has this name in both Pyomo and CasADi."""
    atom = Atom(f"{name}()", getattr(ca, name), value, lambda: domain, size=size, **facts)
    return {name: atom._replace(is_elementary=True)}


_INCREASING: dict[str, Any] = {"slope_signs": lambda _: [1]}
_INCREASING_AND_ODD: dict[str, Any] = {**_INCREASING, "sign": lambda sign: sign}

ATOMS: dict[str, Atom] = {
    # data[0] + data[1] * first + data[2] * second + ... The inverse is that of a single term.
    "sum": Atom(
        "a sum",
        _symbolic_sum,
        lambda terms, weights, constant: sum(map(operator.mul, weights, terms), constant),
        sign=_sign_of_sum,
        slope_signs=lambda _, weights, __: [1 if weight >= 0 else -1 for weight in weights],
        shape=shape_of_sum,
        inverse=lambda values, weights, constant: (values[0] - constant) / weights[0],
        slope=lambda _, weights, __: weights[0],
        size=SizeRule(),
    ),
    "mul": Atom(
        "a product",
        operator.mul,
        np.multiply,
        sign=operator.mul,
        slope_signs=lambda first, second: [second, first],
        shape=lambda first, second: Shape(low=_floor(first.nonnegative and second.nonnegative)),
        size=SizeRule(lambda operand, other, *_: other / 2),
    ),
    "div": Atom(
        "a quotient",
        operator.truediv,
        np.divide,
        sign=operator.mul,
        # Across a pole nothing is monotone, so the divisor needs a sign.
        slope_signs=lambda above, below: [below, -above * abs(below)],
        shape=_shape_of_quotient,
        size=SizeRule(lambda above, below, *_: 1 / below, lambda operands, data: operands[:1]),
    ),
    # The operand to the constant power data[0].
    "power": Atom(
        "a power",
        operator.pow,
        operator.pow,
        domain=lambda exponent: _POSITIVE if exponent % 1 else _REALS,
        sign=lambda base, exponent: base if exponent % 2 == 1 else 1,
        slope_signs=_slope_sign_of_power,
        shape=_shape_of_power,
        derivatives=lambda t, _, p: (t ** (p - 1) * p, t ** (p - 2) * p * (p - 1)),
        inverse=_inverse_of_power,
        slope=lambda t, exponent: exponent * t ** (exponent - 1),
        inverse_needs_sign=lambda exponent: not _is_positive_and_odd(exponent),
        size=_POWER,
    ),
    # The operand's absolute value to the power data[0], which is above one.
    "abs_power": Atom(
        "a power",
        lambda t, exponent: ca.fabs(t) ** exponent,
        lambda t, exponent: np.abs(t) ** exponent,
        image=_POSITIVE,
        slope_signs=lambda sign, _: [sign],
        shape=lambda base, p: _shape_of_power(base, 2.0 if p >= 2 else 1.5),
        size=_POWER,
    ),
    # The first operand to the power of the second.
    "pow": Atom("a power", operator.pow, np.power),
    # log(1 + exp(operand)), without overflow.
    "softplus": Atom(
        "a log",
        _symbolic_softplus,
        lambda t: np.logaddexp(0.0, t),
        image=_POSITIVE,
        shape=lambda t: Shape(t.convex),
        derivatives=lambda t, _: (t.through(expit), (t * 0.5).through(np.cosh) ** -2 * 0.25),
        inverse=lambda y: y + np.log(-np.expm1(-y)),
        slope=expit,
        **_INCREASING,
    ),
    # first * log(second), which is zero where both are.
    "xlogy": Atom(
        "a product",
        _symbolic_xlogy,
        xlogy,
        shape=lambda x, y: Shape(convex=x is y and x.affine),
        size=SizeRule(passing=lambda operands, data: operands[:1], adds_value=True),
    ),
    # first * log(first / second), which is zero where the first is. With data[0] it is a difference
    # of logarithms, and so has no value where both are negative.
    "relative_entropy": Atom(
        "a product",
        relative_entropy(_symbolic_xlogy),
        relative_entropy(xlogy),
        shape=lambda x, y, _: Shape(convex=x.affine and y.concave and y.nonnegative),
        size=SizeRule(passing=lambda operands, data: operands[:1], adds_value=True),
    ),
    **_elementary(
        "exp",
        np.exp,
        size=_OWN_VALUE,
        image=_POSITIVE,
        shape=lambda t: Shape(t.convex, log_convex=t.convex),
        derivatives=lambda _, y: (y, y),
        inverse=np.log,
        slope=np.exp,
        **_INCREASING,
    ),
    **_elementary(
        "log",
        np.log,
        _POSITIVE,
        _VANISHING_AT_ONE,
        shape=lambda t: Shape(t.log_convex, t.concave),
        derivatives=lambda t, _: ((t**0.5) ** -2, -((t**0.5) ** -4)),
        inverse=np.exp,
        slope=lambda t: 1 / t,
        inverse_needs_sign=lambda: True,
        **_INCREASING,
    ),
    **_elementary(
        "sqrt",
        np.sqrt,
        _POSITIVE,
        _OWN_VALUE,
        image=_POSITIVE,
        shape=lambda t: _shape_of_power(t, 0.5),
        derivatives=lambda t, _: (t**-0.5 * 0.5, t**-1.5 * -0.25),
        inverse=np.square,
        slope=lambda t: 0.5 * t**-0.5,
        inverse_needs_sign=lambda: True,
        **_INCREASING,
    ),
    **_elementary("sin", np.sin, image=_UNIT, derivatives=lambda t, y: (t.through(np.cos), -y)),
    **_elementary("cos", np.cos, image=_UNIT, derivatives=lambda t, y: (-t.through(np.sin), -y)),
    **_elementary("tan", np.tan),
    **_elementary("asin", np.arcsin, _UNIT, **_INCREASING_AND_ODD),
    **_elementary("acos", np.arccos, _UNIT, _VANISHING_AT_ONE, image=(0.0, np.pi)),
    **_elementary(
        "atan",
        np.arctan,
        image=(-np.pi / 2, np.pi / 2),
        shape=_shape_of_sigmoid,
        derivatives=lambda t, _: ((t**2 + 1) ** -1, t * (t**2 + 1) ** -2 * -2),
        inverse=np.tan,
        slope=lambda t: 1 / (1 + t * t),
        **_INCREASING_AND_ODD,
    ),
    **_elementary(
        "sinh",
        np.sinh,
        derivatives=lambda t, y: (t.through(np.cosh), y),
        inverse=np.arcsinh,
        slope=np.cosh,
        **_INCREASING_AND_ODD,
    ),
    **_elementary(
        "cosh",
        np.cosh,
        image=(1.0, np.inf),
        slope_signs=lambda sign: [sign],
        shape=lambda t: Shape(convex := _shape_of_power(t, 2.0).convex, log_convex=convex),
        derivatives=lambda t, y: (t.through(np.sinh), y),
    ),
    **_elementary(
        "tanh",
        np.tanh,
        image=_UNIT,
        shape=_shape_of_sigmoid,
        derivatives=lambda t, y: (slope := t.through(np.cosh) ** -2, y * slope * -2),
        inverse=np.arctanh,
        slope=lambda t: np.cosh(t) ** -2,
        **_INCREASING_AND_ODD,
    ),
    **_elementary(
        "asinh",
        np.arcsinh,
        shape=_shape_of_sigmoid,
        derivatives=lambda t, _: ((t**2 + 1) ** -0.5, -t * (t**2 + 1) ** -1.5),
        inverse=np.sinh,
        slope=lambda t: 1 / np.hypot(1, t),
        **_INCREASING_AND_ODD,
    ),
    **_elementary(
        "acosh", np.arccosh, (1.0, np.inf), _VANISHING_AT_ONE, image=_POSITIVE, **_INCREASING
    ),
    **_elementary("atanh", np.arctanh, _UNIT, **_INCREASING_AND_ODD),
    "abs": Atom("abs()", ca.fabs, np.abs, size=SizeRule(), is_smooth=False),
    "min": Atom("min()", ca.fmin, np.minimum, size=_CHOSEN_OPERAND, is_smooth=False),
    "max": Atom("max()", ca.fmax, np.maximum, size=_CHOSEN_OPERAND, is_smooth=False),
    # The second operand if the first is true, and otherwise the third.
    "if": Atom(
        "an Expr_if",
        ca.if_else,
        np.where,
        size=_CHOSEN_OPERAND,
        is_smooth=False,
        is_conditional=True,
    ),
    "le": Atom("an Expr_if", ca.le, np.less_equal),
    "lt": Atom("an Expr_if", ca.lt, np.less),
    "eq": Atom("an Expr_if", ca.eq, np.equal),
    # A convex function with a continuous slope. Its data are the breaks and pieces of `in_pieces`.
    "pieces": Atom("an Expr_if", shape=_shape_of_pieces),
    "log_det": Atom(
        "log_det()",
        shape=lambda *operands: Shape(concave=all(u.affine for u in operands[:-1])),
        takes_matrix=True,
    ),
    "trace_inverse": Atom(
        "trace_inverse()",
        image=_POSITIVE,
        shape=lambda *operands: Shape(convex=all(u.affine for u in operands[:-1])),
        takes_matrix=True,
    ),
    # The `BlackBox` data[0], called on the operands.
    "external": Atom("an external function"),
}
