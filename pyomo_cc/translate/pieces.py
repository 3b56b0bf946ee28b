"""Recognises an Expr_if that is convex or concave in one affine form, such as Huber's loss.

The roots of its conditions, called *breaks*, cut the line into intervals. On each of them the
function is one smooth formula. It is convex if each formula is, their values meet at the breaks,
and the slope does not fall there. Each jump of the slope is split off as a ``max``, so that what
remains has a continuous slope.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core import expr as nodes
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyomo_cc.functions.tape import Curve, Piece
from pyomo_cc.numerics.tolerances import ROUNDING
from pyomo_cc.translate.builder import Builder
from pyomo_cc.translate.terms import Terms, Value, difference, ratio

# Two formulas count as equal at a point if they differ by this share of the size of their terms.
_TOLERANCE = 10 * ROUNDING
_MOST_BREAKS = 50
Tree = tuple[Any, ...]
"""An operation and its operands, as a function of t. A leaf is ``("line", constant, slope)``."""


class _UnsupportedError(Exception):
    """The expression is not of a form that this module can analyse."""


class ConvexPieces(NamedTuple):
    """The function ``sign * (in_pieces(t) + sum(jumps[k] * max(t - breaks[k], 0)))``.

    Here ``in_pieces(t)`` is convex, has a continuous slope, and is ``pieces[k]`` up to
    ``breaks[k]``.
    """

    sign: float
    breaks: tuple[float, ...]
    pieces: tuple[Piece, ...]
    jumps: tuple[float, ...]


def read_pieces(
    node: Any, read: Callable[[Any], Value], builder: Builder
) -> tuple[Terms, ConvexPieces] | None:
    """Return an Expr_if as an affine form ``t`` and a convex or concave function of ``t``.

    The result is None if it is no such function, or is only a max or min of two lines. `read` reads
    the subexpressions that are linear or constant.
    """
    parser = _Parser(read, builder)
    try:
        found = _convex_pieces(parser.tree(parser.parsed(node)))
    except (_UnsupportedError, RecursionError):
        return None
    return (parser.form, found) if found and parser.form else None


class _Parser:
    """Turns a Pyomo expression into a `Tree` in ``t``, the first affine `form` that it meets."""

    def __init__(self, read: Callable[[Any], Value], builder: Builder) -> None:
        self._read, self._builder = read, builder
        self.form: Terms | None = None

    def parsed(self, node: Any) -> Any:
        """Return the node as a `Value` if it is affine, and otherwise as a `Tree`."""
        if node.__class__ in native_types or not node.is_expression_type():
            return self._read(node)
        if node.__class__ is nodes.LinearExpression or not node.is_potentially_variable():
            return self._read(node)
        parts = [self.parsed(child) for child in node.args]
        trees = [part for part in parts if isinstance(part, tuple)]
        is_number = [isinstance(part, float) for part in parts]
        if node.is_named_expression_type():
            return parts[0]
        if isinstance(node, nodes.SumExpression):
            affine = Terms()
            for part in (part for part in parts if not isinstance(part, tuple)):
                affine.add(1.0, part)
            line = affine if affine.degree else affine.constant
            return ("sum", self.tree(line), *trees) if trees else line
        if isinstance(node, nodes.NegationExpression):
            parts = [-1.0, *parts]
        elif isinstance(node, nodes.DivisionExpression) and is_number[1] and parts[1]:
            parts = [1 / parts[1], parts[0]]
        elif not isinstance(node, nodes.ProductExpression):
            return self._operation(node, parts)
        if not trees and any(isinstance(part, float) for part in parts):
            return self._builder.multiply(*parts)
        return "mul", *map(self.tree, parts)

    def _operation(self, node: Any, parts: list[Any]) -> Any:
        """Return the `Tree` of a nonlinear operation on the parsed arguments."""
        if all(isinstance(part, float) for part in parts):
            raise _UnsupportedError
        trees = list(map(self.tree, parts))
        if isinstance(node, nodes.PowExpression) and isinstance(parts[1], float):
            return "power", trees[0], parts[1]
        if isinstance(node, nodes.DivisionExpression):
            return "mul", trees[0], ("power", trees[1], -1.0)
        if isinstance(node, nodes.UnaryFunctionExpression):
            return node.getname(), *trees
        if isinstance(node, MaxExpression | MinExpression):
            return "max" if isinstance(node, MaxExpression) else "min", *trees
        if isinstance(node, nodes.Expr_ifExpression):
            return "if", *trees
        if isinstance(node, nodes.InequalityExpression):
            return "lt" if node.strict else "le", *trees
        if isinstance(node, nodes.RangedExpression):
            names = ("lt" if strict else "le" for strict in node.strict)
            return "mul", *((name, *trees[k : k + 2]) for k, name in enumerate(names))
        raise _UnsupportedError

    def tree(self, part: Any) -> Tree:
        """Convert a result of `parsed` to a `Tree`. An affine one must be a function of `form`."""
        if not isinstance(part, Terms):
            return part if isinstance(part, tuple) else ("line", part, 0.0)
        form = self.form = self.form or part
        if part is form:
            return "line", 0.0, 1.0
        if not (slope := ratio(*(difference(terms, terms.constant) for terms in (part, form)))):
            raise _UnsupportedError
        # The last digits are rounding that depends on the data. Without them, all the terms of a
        # loss have the same tree, which is analysed once.
        return "line", *(float(f"{v:.14g}") for v in (part.constant - slope * form.constant, slope))


class _Formula(NamedTuple):
    """A smooth function of ``t``: the polynomial ``a + b t + c t**2`` plus some curves."""

    polynomial: tuple[float, float, float]
    curves: tuple[Curve, ...] = ()

    def times(self, factor: float) -> "_Formula":
        a, b, c = self.polynomial
        curves = tuple((factor * curve[0], *curve[1:]) for curve in self.curves if factor)
        return _Formula((factor * a, factor * b, factor * c), curves)

    def plus(self, other: "_Formula") -> "_Formula":
        a, b, c = map(sum, zip(self.polynomial, other.polynomial, strict=True))
        return _Formula((a, b, c), self.curves + other.curves)

    @property
    def degree(self) -> int:
        return 3 if self.curves else 2 if self.polynomial[2] else int(self.polynomial[1] != 0)

    def terms(self, t: float) -> np.ndarray:
        """Return the terms of its value at `t` in one row, and those of its slope in a second."""
        a, b, c = self.polynomial
        found = [(a, 0.0), (b * t, b), (c * t * t, 2 * c * t)]
        for weight, name, slope, shift, data in self.curves:
            u, p = np.float64(slope * t + shift), data[0] if data else 0.0
            pairs = {"exp": (np.exp(u),) * 2, "log": (np.log(u), 1 / u)}
            value, rate = pairs.get(name, (u**p, p * u ** (p - 1)))
            found.append((weight * value, weight * slope * rate))
        return np.array(found).T

    def is_convex(self, left: float, right: float) -> bool:
        """Return whether each of its terms is defined and convex between `left` and `right`."""
        for weight, name, slope, shift, data in self.curves:
            p = data[0] if data else 0.0
            allows_negative = name == "exp" or (p > 0 and p % 2 == 0)
            least = min(slope * left, slope * right) + shift
            curvature = {"exp": 1.0, "log": -1.0}.get(name, p * (p - 1))
            if weight * curvature < 0 or not (allows_negative or least >= 0):
                return False
        return self.polynomial[2] >= 0


def _formula_at(tree: Tree, t: float, roots: set[float]) -> _Formula:
    """Return the formula that the tree reduces to at `t`.

    The roots of each condition that is tested on the way are added to `roots`.
    """

    def sign(first: _Formula, second: _Formula) -> float:
        if (gap := first.plus(second.times(-1.0))).curves:
            raise _UnsupportedError
        roots.update(root.real for root in np.roots(gap.polynomial[::-1]) if not root.imag)
        terms = gap.terms(t)[0]
        return float(np.sign(terms.sum()) * (abs(terms.sum()) > _TOLERANCE * np.abs(terms).sum()))

    name, *operands = tree
    if name == "line":
        return _Formula((operands[0], operands[1], 0.0))
    first = _formula_at(operands[0], t, roots)
    if name == "if":
        if first.degree:
            raise _UnsupportedError
        return _formula_at(operands[1 if first.polynomial[0] else 2], t, roots)
    if name in ("power", "sqrt", "exp", "log"):
        return _curved(name, first, *operands[1:])
    others = [_formula_at(operand, t, roots) for operand in operands[1:]]
    match name:
        case "sum":
            return functools.reduce(_Formula.plus, others, first)
        case "mul":
            return _product(first, *others)
        case "le" | "lt":
            return _Formula((1.0 * (sign(first, *others) < (name == "le")), 0.0, 0.0))
        case "abs":
            return first.times(sign(first, first.times(0.0)) or 1.0)
        case "max" | "min":
            wanted = 1 if name == "max" else -1
            return functools.reduce(lambda a, b: a if sign(a, b) == wanted else b, others, first)
    raise _UnsupportedError


def _product(*factors: _Formula) -> _Formula:
    """Multiply two formulas, if one is constant or both are affine."""
    low, high = sorted(factors, key=lambda factor: factor.degree)
    if not low.degree:
        return high.times(low.polynomial[0])
    if high.degree > 1:
        raise _UnsupportedError
    (a, b, _), (c, d, _) = low.polynomial, high.polynomial
    return _Formula((a * c, a * d + b * c, b * d))


def _curved(name: str, base: _Formula, *data: float) -> _Formula:
    """Apply exp, log, sqrt or a power to a formula, which must be affine."""
    name, data = ("power", (0.5,)) if name == "sqrt" else (name, data)
    if data in ((1.0,), (2.0,)):
        return _product(base, base) if data[0] > 1 else base
    if base.degree != 1:
        raise _UnsupportedError
    return _Formula((0.0, 0.0, 0.0), ((1.0, name, base.polynomial[1], base.polynomial[0], data),))


@functools.lru_cache(maxsize=256)
def _convex_pieces(tree: Tree) -> ConvexPieces | None:
    """Find the breaks of the tree, and return it in pieces if it is convex or concave."""
    breaks, roots = list[float](), set[float]()
    with np.errstate(all="ignore"):
        while True:
            radius = 1 + max(map(abs, breaks), default=0.0)
            ends = itertools.pairwise([-2 * radius, *breaks, 2 * radius])
            formulas = [_formula_at(tree, (left + right) / 2, roots) for left, right in ends]
            known = len(breaks)
            for root in sorted(roots):
                if not any(math.isclose(root, other, rel_tol=_TOLERANCE) for other in breaks):
                    breaks = sorted([*breaks, float(root)])
            if len(breaks) == known:
                break
            if len(breaks) > _MOST_BREAKS:
                return None
        # A branch may be chosen at a break alone, so the formula there is checked too.
        at_breaks = [_formula_at(tree, t, set()) for t in breaks]
        found = (_joined(sign, breaks, formulas, at_breaks) for sign in (1.0, -1.0))
        return next(filter(None, found), None)


def _joined(
    sign: float, breaks: list[float], formulas: list[_Formula], at_breaks: list[_Formula]
) -> ConvexPieces | None:
    """Join the formulas between the breaks, or return None unless `sign` times them is convex."""
    formulas = [formula.times(sign) for formula in formulas]
    ends = itertools.pairwise([-math.inf, *breaks, math.inf])
    if not all(formula.is_convex(*pair) for formula, pair in zip(formulas, ends, strict=True)):
        return None
    kept, jumps, pieces = list[float](), list[float](), [formulas[0]]
    hinges = formulas[0].times(0.0)  # minus the terms jump * (t - break) so far
    for t, (left, right), own in zip(breaks, itertools.pairwise(formulas), at_breaks, strict=True):
        terms = [formula.terms(t) for formula in (left, right, own.times(sign))]
        values, slopes = np.transpose([part.sum(axis=1) for part in terms])
        noise = _TOLERANCE * np.abs(np.hstack(terms)).sum(axis=1)
        if not np.ptp(values) <= noise[0] or not -noise[1] <= slopes[1] - slopes[0] < np.inf:
            return None
        if left != right:
            jump = float(slopes[1] - slopes[0]) * bool(slopes[1] - slopes[0] > noise[1])
            hinges = hinges.plus(_Formula((jump * t, -jump, 0.0)))
            kept, jumps, pieces = [*kept, t], [*jumps, jump], [*pieces, right.plus(hinges)]
    if len(kept) <= 1 and all(piece.degree <= 1 for piece in pieces):
        return None
    return ConvexPieces(sign, tuple(kept), tuple(map(_as_piece, pieces)), tuple(jumps))


def _as_piece(formula: _Formula) -> Piece:
    """Convert a formula to a `Piece`.

    A parabola is written from its vertex, unless more would then cancel in the constant.
    """
    (a, b, c), curves = formula
    if not c:
        return a, b, curves
    shift = b / (2 * c) if b * b <= 8 * c * a else 0.0
    square: Curve = (c, "power", 1.0, shift, (2.0,))
    return a - c * shift * shift, 0.0 if shift else b, (square, *curves)
