"""Proves the sign of a derivative of functions of one number, over a range of that number.

Interval arithmetic carries ``f``, ``f'`` and ``f''`` through each operation by the chain rule. A
piece of the range whose enclosure holds both signs is divided, until every piece has the same sign,
two points have opposite signs, or there are too many pieces. As with a Hessian, a derivative that
is zero but for the rounding of its own terms has both signs.

All functions with the same operations are handled at once, and so are all their pieces.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_cc.functions.atoms import ATOMS
from pyomo_cc.functions.intervals import Range
from pyomo_cc.functions.tape import Step
from pyomo_cc.numerics.matrices import Indices, Mask, Vector
from pyomo_cc.numerics.tolerances import UNDERFLOW

# A level divides each open piece into at least three, and into more while there are few.
_LEVELS, _PARTS, _BATCH = 40, (3, 16), 512
# The functions of one batch share this many open pieces, but each may have the second number.
_OPEN_PIECES, _OWN_PIECES = 4096, 32
# An enclosure this many times as wide as that at a single point is as narrow as rounding allows.
_NOISE = 16

Code = tuple[tuple[str, int, int], ...]
"""Operations in postfix order, each with its numbers of operands and of data."""
Jet = tuple[Range, Range, Range]
"""Enclosures of a value, its derivative and its second derivative."""


class Univariate(NamedTuple):
    """A function of the linear form ``t`` that has the number ``direction``, or -1 if constant.

    The operations are atoms, and ``"line"`` for ``data[0] + data[1] * t``.
    """

    direction: int
    code: Code
    data: tuple[float, ...]


def replayed(code: Code, data: Any, apply: Callable[[Step, list[Any]], Any]) -> Any:
    """Return the result of the code, where ``apply`` computes one step from its operands."""
    stack: list[Any] = []
    first = 0
    for name, operands, count in code:
        step, rest = Step(name, (), tuple(data[first : first + count])), len(stack) - operands
        stack[rest:], first = [apply(step, stack[rest:])], first + count
    return stack[0]


def batches(terms: Sequence[Univariate]) -> Iterator[tuple[list[int], Code, Vector]]:
    """Yield the positions of the terms that share a code, that code, and their data as columns."""
    groups = defaultdict(list)
    for position, term in enumerate(terms):
        groups[term.code].append(position)
    for code, members in groups.items():
        yield members, code, np.array([terms[member].data for member in members]).T


@np.errstate(all="ignore")
def derivative_signs(terms: Sequence[Univariate], ranges: Vector, order: int) -> Mask:
    """Return, in two rows, whether each term's derivative is proven ``>= 0`` and ``<= 0``.

    The two rows of ``ranges`` hold the ends of each term's range, and ``order`` is 1 or 2.
    """
    signs = np.zeros((2, len(terms)), dtype=bool)
    for members, code, data in batches(terms):
        signs[:, members] = _signs(code, data, ranges[:, members], order)
    return signs


def _signs(code: Code, data: Vector, ends: Vector, order: int) -> Mask:
    """Return `derivative_signs` for one batch."""
    count, (low, high) = ends.shape[1], ends
    owners: Indices = np.arange(count)
    possible = np.ones((2, count), dtype=bool)
    for _ in range(_LEVELS):
        centres = _grid(low, high, 2)[1]
        t = Range(np.array([centres, low]), np.array([centres, high]))
        jet, is_singular = _enclosed(code, data[:, owners], t)
        at_centre, least = np.array([jet[order].low, -jet[order].high]).swapaxes(0, 1)
        noise = np.nan_to_num(-_NOISE * at_centre.sum(axis=0), posinf=0.0) + UNDERFLOW
        holds = (least >= -UNDERFLOW) | (least >= -noise).all(axis=0)
        # Two convex pieces that meet at a pole or a cusp do not make a convex function.
        holds &= ~is_singular | (low == ends[0, owners]) | (high == ends[1, owners])
        np.logical_and.at(possible.T, owners, ~(at_centre[::-1] > noise).T)
        is_open = (possible[:, owners] & ~holds).any(axis=0)
        is_lost = np.bincount(owners[is_open], minlength=count) > _OWN_PIECES + _OPEN_PIECES / count
        is_lost[owners[is_open & np.isinf(at_centre).all(axis=0)]] = True
        possible[:, is_lost] = False
        if not (is_open := is_open & possible[:, owners].any(axis=0)).any():
            return possible
        parts = int(np.clip(_BATCH // is_open.sum(), *_PARTS))
        grid, owners = _grid(low[is_open], high[is_open], parts), np.tile(owners[is_open], parts)
        low, high = grid[:-1].ravel(), grid[1:].ravel()
    possible[:, owners] = False
    return possible


def _grid(low: Vector, high: Vector, parts: int) -> Vector:
    """Return rising points from ``low`` to ``high``: evenly spaced, or geometrically if wide."""
    first, last = np.arcsinh(low), np.arcsinh(high)
    first = np.where(low > -np.inf, first, 2 * np.minimum(last, 0.0) - 4)
    last = np.where(high < np.inf, last, 2 * np.maximum(first, 0.0) + 4)
    shares = np.arange(1, parts)[:, None] / parts
    even, geometric = low + shares * (high - low), np.sinh(first + shares * (last - first))
    inside = np.where((last - first < 2) & np.isfinite(even), even, geometric)
    return np.vstack([low, np.sort(inside.clip(low, high), axis=0), high])


def _enclosed(code: Code, data: Vector, t: Range) -> tuple[Jet, Mask]:
    """Return the jet over ``t``, and whether an operand reaches a pole or the edge of a domain.

    The second row of ``t`` holds the pieces, and the first a point of each.
    """
    zero, is_singular = t * 0.0, np.zeros(t.low.shape[1], dtype=bool)

    def apply(step: Step, operands: list[Jet]) -> Jet:
        name, _, numbers = step
        if name == "line":
            return t * numbers[1] + numbers[0], zero + numbers[1], zero
        if name == "sum":
            total = zero + numbers[0], zero, zero
            for (u, du, ddu), w in zip(operands, numbers[1:], strict=True):
                total = total[0] + u * w, total[1] + du * w, total[2] + ddu * w
            return total
        (u, du, ddu), (v, dv, ddv) = operands[0], operands[-1]
        if name == "mul":
            return u * v, du * v + u * dv, ddu * v + du * dv * 2 + u * ddv
        if name in ("div", "power"):
            is_natural = name == "power" and (numbers[0] % 1 == 0) & (numbers[0] >= 0)
            is_singular[(v.low[1] <= 0) & (v.high[1] >= 0) & np.logical_not(is_natural)] = True
        else:
            least, most = ATOMS[name].domain()
            is_singular[(u.low[1] <= least) & (least > -np.inf)] = True
            is_singular[(u.high[1] >= most) & (most < np.inf)] = True
        if name == "div":
            # The terms of u'v - uv' often cancel. The mean value theorem is not misled by that.
            top, rate, square = du * v - u * dv, ddu * v - u * ddv, v**-2
            top &= Range(top.low[0], top.high[0]) + rate * (t - t.low[0])
            return u * (inverse := v**-1), top * square, (rate - top * dv * inverse * 2) * square
        value = u ** numbers[0] if numbers else step.apply(u.through, [step.atom.value])
        first, second = step.apply(step.atom.derivatives, [u, value])
        return value, first * du, second * du**2 + first * ddu

    return replayed(code, data, apply), is_singular


@np.errstate(all="ignore")
def crossings(terms: Sequence[Univariate], ranges: Vector, signs: Vector, levels: Vector) -> Vector:
    """Return where each monotone term reaches its column of levels, by bisection.

    ``signs`` are those of the slopes. The result is an end of the range if the level is not
    crossed, and NaN if a value is missing.
    """
    found = np.zeros(levels.shape)

    def apply(step: Step, operands: list[Any]) -> Any:
        if step.operation == "line":
            return step.data[0] + step.data[1] * t
        return step.apply(step.atom.value, operands)

    for members, code, data in batches(terms):
        # The bits of floating-point numbers are in their order, so 64 halvings find every digit.
        ends = ranges[:, None, members] + np.zeros((len(levels), 1))
        low, high = np.abs(ends).view(np.int64) * np.where(ends < 0, -1, 1)
        is_missing = np.zeros(low.shape, dtype=bool)
        for _ in range(65):
            middle = (low >> 1) + (high >> 1) + ((low | high) & 1)
            t = np.copysign(np.abs(middle).view(float), middle)
            values = replayed(code, data, apply)
            is_missing |= np.isnan(values) & np.isfinite(t) & np.isfinite(levels[:, members])
            is_below = ~(signs[members] * values >= signs[members] * levels[:, members])
            low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
        t = np.where(t == np.nextafter(ends[0], np.inf), ends[0], t)
        t = np.where(np.isinf(own := levels[:, members]), (signs[members] * own).clip(*ends), t)
        found[:, members] = np.where(is_missing, np.nan, t)
    return found
