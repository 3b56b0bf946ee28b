"""Reads Pyomo expression trees into `Terms`, without recursion and each shared node once."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, cast

from pyomo.common.numeric_types import native_numeric_types, native_types
from pyomo.core import expr as nodes
from pyomo.core import value
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyomo_cc.functions.tape import ELEMENTARY
from pyomo_cc.modeling.matrices import MatrixExpression
from pyomo_cc.translate.builder import Builder, constant_power, logarithm, quotient
from pyomo_cc.translate.external import ExternalCall, constant_call
from pyomo_cc.translate.kinks import KinkTable, Treatments
from pyomo_cc.translate.long_sums import LongSums
from pyomo_cc.translate.pieces import read_pieces
from pyomo_cc.translate.terms import Terms, Value, difference, ratio

_MONOMIAL, _PRODUCT = nodes.MonomialTermExpression, nodes.ProductExpression
_SMOOTH_IT = "Replace it with a smooth algebraic expression."


NOT_COMPUTABLE = (ArithmeticError, AttributeError, TypeError, ValueError)
"""The errors that Pyomo raises when it evaluates data that are missing, text or out of range."""


class UnreadableError(ValueError):
    """Says what is wrong with an expression, in words that follow the name of its component."""


class Reader:
    """Reads Pyomo expressions into values, and gives each variable that is not fixed a column.

    `variables` get the first columns, in order. Those in `freed` count as not fixed. `checkpoint`
    is called at each sum, and may raise an error to give up.
    """

    def __init__(
        self,
        model: Any,
        variables: Iterable[Any],
        freed: Iterable[Any],
        checkpoint: Callable[[], None],
        treatments: Treatments,
    ) -> None:
        self.variables: list[Any] = []
        """The Pyomo variable of each column, or None if the translation has added the column."""
        self.nonsmooth: set[str] = set()
        """The names of the nonsmooth operations that were met and could not be rewritten."""
        self.kinks = KinkTable(self.new_column, treatments)
        self._checkpoint = checkpoint
        self._columns: dict[int, int] = {}
        self.external_calls: dict[Any, ExternalCall] = {}
        self._known: dict[int, Value] = {}
        # Results are cached by id, so the expressions that were read must be kept alive.
        self._roots: list[Any] = []
        freed_ids = {id(variable) for variable in freed}
        for variable in variables:
            if not variable.fixed or id(variable) in freed_ids:
                self.column(variable)
        self.builder = Builder(len(self.variables))
        self.long_sums = LongSums(model, self.variables.copy())

    def is_free(self, item: Any) -> bool:
        """Return whether `item` is a variable that is not fixed, or that counts as not fixed."""
        if id(item) in self._columns:
            return True
        return item.__class__ not in native_types and item.is_variable_type() and not item.fixed

    def column(self, variable: Any) -> int:
        """Return the column of a free variable, and give it one if it has none yet."""
        if id(variable) not in self._columns:
            self._columns[id(variable)] = self.new_column(variable)
        return self._columns[id(variable)]

    def new_column(self, variable: Any = None) -> int:
        """Add and return a column, for a Pyomo variable or, by default, for an auxiliary one."""
        self.variables.append(variable)
        return len(self.variables) - 1

    def read(self, root: Any) -> Value:
        """Return a Pyomo expression as `Terms`, or as a number if it is constant.

        Raise `UnreadableError` if it holds an unsupported operation or bad data.
        """
        self._roots.append(root)
        known = self._known
        pending: list[tuple[Any, Any]] = [(root, None)]
        while pending:
            node, opened = pending.pop()
            if opened is not None:
                children, start = opened
                known[id(node)] = self._close(node, [known[id(c)] for c in children], start)
            elif id(node) in known:
                continue
            elif node.__class__ in native_types or not node.is_expression_type():
                known[id(node)] = self._leaf(node)
            else:
                opened = self._open(node)
                pending.append((node, opened))
                pending.extend([(child, None) for child in opened[0]])
        return known[id(root)]

    def _leaf(self, node: Any) -> Value:
        if node is None:
            raise UnreadableError("holds an Expression that was never set. Give it an expression.")
        if node.__class__ in native_types:
            return _finite(node)
        if node.is_variable_type() and not node.is_numeric_type():
            raise UnreadableError(
                f"holds the Boolean variable '{node.name}'. Use its associated binary variable."
            )
        if self.is_free(node):
            return Terms().add_linear(1.0, self.column(node))
        return _value_of(node)

    def _open(self, node: Any) -> tuple[Sequence[Any], Terms | None]:
        """Return the children of a node that must be read, and any terms that are known already.

        These terms are the simple summands of a sum, or the whole of a node that needs no children.
        """
        if isinstance(node, nodes.SumExpression):
            self._checkpoint()
            terms, rest = self.long_sums.split(node)
            rest = self._take_products(rest, terms)
            if terms.weights or terms.columns:
                terms.degree = 2 if terms.weights else 1
            _finite(sum(terms.coefficients) + sum(terms.weights))
            return rest, terms
        if isinstance(node, nodes.Expr_ifExpression):
            condition, then, otherwise = node.args
            if condition.__class__ in native_types or condition.is_fixed():
                # The other branch may well be undefined.
                return [then if self.read(condition) else otherwise], None
            if not self.kinks.keeps(node) and (whole := self._in_pieces(node)):
                return (), whole
            if isinstance(condition, nodes.InequalityExpression):
                return [*condition.args, then, otherwise], None
        if isinstance(node, nodes.ExternalFunctionExpression):
            if node.is_fixed():
                return (), Terms(_finite(constant_call(node)))
            return [argument for argument in node.args if _varies(argument)], None
        if isinstance(node, MatrixExpression):
            try:
                return node.lower_triangle(), None
            except ValueError as error:
                raise UnreadableError(f"cannot be read. {error}") from None
        if _is_squared_kink(node) and not self.kinks.keeps(node):
            if whole := self._in_pieces(node, is_smooth=True):
                return (), whole
        elif (inside := _under_smooth_abs(node)) is not None:
            return [inside, node.arg(1)], None
        return node.args, None

    def _in_pieces(self, node: Any, *, is_smooth: bool = False) -> Terms | None:
        """Read a node as a convex or concave piecewise function, or return None.

        With `is_smooth`, its slope must be continuous.
        """
        if (found := read_pieces(node, self.read, self.builder)) is None:
            return None
        form, (sign, breaks, pieces, jumps) = found
        if is_smooth and any(jumps):
            return None
        if any(curves for _, _, curves in pieces):
            result = Terms().add(sign, self.builder.apply("pieces", form, data=(breaks, pieces)))
        else:
            result = Terms(sign * pieces[0][0]).add(sign * pieces[0][1], form)
        for at, jump in zip(breaks, jumps, strict=True):
            if jump:
                result.add(sign * jump, self.kinks.extreme(node, [difference(form, at), 0.0], 1.0))
        return result

    def _take_products(self, summands: Sequence[Any], terms: Terms) -> list[Any]:
        """Move each product of constants and up to two variables into `terms`. Return the rest."""
        column_of, numbers, rest = self._columns.get, native_numeric_types, []
        for summand in summands:
            weight, factors = 1.0, [summand]
            columns: list[int] = []
            while factors and len(columns) < 3:
                factor = factors.pop()
                if factor.__class__ is _PRODUCT or factor.__class__ is _MONOMIAL:
                    factors += factor.args
                elif factor.__class__ in numbers:
                    weight *= float(factor)
                elif (column := column_of(id(factor))) is not None:
                    columns.append(column)
                elif factor is not summand and (shifted := self._shifted(factor)) is not None:
                    columns.append(shifted)
                elif factor.__class__ in native_types or factor.is_potentially_variable():
                    break
                elif not factor.is_expression_type():
                    weight *= _value_of(factor)
                elif factor is summand:
                    break
                else:
                    weight *= cast(float, self.read(factor))
            else:
                if len(columns) == 2:
                    terms.add_product(weight, *columns)
                    continue
                if len(columns) == 1:
                    self.builder.add_shifted(terms, weight, columns[0])
                    continue
                if not columns:
                    terms.add_constant(_finite(weight))
                    continue
            rest.append(summand)
        return rest

    def _shifted(self, node: Any) -> int | None:
        """Return the builder's factor for a node of the form ``variable + number``, or None."""
        if node.__class__ is nodes.LinearExpression and node.nargs() == 2:
            variable, shift = node.args
            if shift.__class__ in native_numeric_types and id(variable) in self._columns:
                return self.builder.shifted(self._columns[id(variable)], _finite(shift))
        return None

    def _close(self, node: Any, operands: list[Value], start: Terms | None) -> Value:
        """Compute a node's value from those of the children and the terms that `_open` gave."""
        if start is not None:
            for operand in operands:
                start.add(1.0, operand)
            return start if start.degree else start.constant
        if isinstance(node, nodes.ExternalFunctionExpression):
            return self._external(node, operands)
        if isinstance(node, _PRODUCT):
            return self.builder.multiply(*operands)
        if isinstance(node, MatrixExpression):
            return self._of_matrix(node, operands)
        if isinstance(node, nodes.NegationExpression):
            return self.builder.multiply(-1.0, operands[0])
        if node.is_named_expression_type() or (
            isinstance(node, nodes.Expr_ifExpression) and len(operands) == 1
        ):
            return operands[0]
        if isinstance(node, nodes.Expr_ifExpression) and len(operands) > node.nargs():
            return self._comparison(node, *operands)
        if _under_smooth_abs(node) is not None and operands[1] != 2:
            if isinstance(operands[0], Terms):
                return self.builder.apply("abs_power", operands[0], data=(operands[1],))
            operands[0] = abs(operands[0])
        try:
            if any(isinstance(operand, Terms) for operand in operands):
                return self._operation(node, operands)
            return _finite(value(node.create_node_with_local_data(tuple(operands))))
        except UnreadableError:
            raise
        except (ArithmeticError, TypeError, ValueError) as error:
            raise UnreadableError(
                f"holds a constant that cannot be computed ({error}). Check the data, the Params "
                "and the fixed variables in it."
            ) from None

    def _operation(self, node: Any, operands: list[Any]) -> Value:
        """Apply the node's operator to operands of which at least one is not constant."""
        builder, first = self.builder, operands[0]
        if isinstance(node, nodes.DivisionExpression):
            if isinstance(operands[1], Terms):
                return quotient(builder, *operands)
            return builder.multiply(1 / operands[1], first)
        if isinstance(node, nodes.PowExpression):
            return self._power(*operands)
        if isinstance(node, nodes.UnaryFunctionExpression):
            return self._function(node, first)
        if isinstance(node, MinExpression | MaxExpression):
            name = "min" if isinstance(node, MinExpression) else "max"
            if not self.kinks.keeps(node):
                return self.kinks.extreme(node, operands, 1.0 if name == "max" else -1.0)
            self.nonsmooth.add(name)
            return functools.reduce(functools.partial(builder.apply, name), operands)
        if isinstance(node, nodes.Expr_ifExpression):
            self.nonsmooth.add("Expr_if")
            return builder.apply("if", *operands)
        if isinstance(node, nodes.InequalityExpression):
            return builder.apply("lt" if node.strict else "le", *operands)
        if isinstance(node, nodes.RangedExpression):
            above = builder.apply("lt" if node.strict[0] else "le", *operands[:2])
            below = builder.apply("lt" if node.strict[1] else "le", *operands[1:])
            return builder.multiply(above, below)
        if isinstance(node, nodes.EqualityExpression):
            return builder.apply("eq", *operands)
        raise UnreadableError(f"holds a {type(node).__name__}, which is not smooth. {_SMOOTH_IT}")

    def _comparison(
        self, node: Any, left: Value, right: Value, then: Value, otherwise: Value
    ) -> Value:
        """Read ``then if left <= right else otherwise``, as a min or max if it is one.

        It is one if ``then - otherwise`` is a multiple of ``left - right``.
        """
        factor = ratio(difference(then, otherwise), difference(left, right))
        varies = isinstance(then, Terms) or isinstance(otherwise, Terms)
        if factor and varies and not self.kinks.keeps(node):
            return self.kinks.extreme(node, [then, otherwise], -math.copysign(1.0, factor))
        self.nonsmooth.add("Expr_if")
        condition = self.builder.apply("lt" if node.arg(0).strict else "le", left, right)
        return self.builder.apply("if", condition, then, otherwise)

    def _external(self, node: Any, operands: list[Value]) -> Value:
        arguments = tuple(None if _varies(a) else value(a) for a in node.args)
        key = id(node._fcn), arguments
        call = self.external_calls.setdefault(key, ExternalCall(node._fcn, arguments))
        if not call.has_gradient:
            raise UnreadableError(
                f"calls the external function '{node.getname()}', which supplies no derivatives. "
                "Give it a gradient or an fgh callback, or write it as an algebraic expression."
            )
        return self.builder.apply("external", *operands, data=(call,))

    def _of_matrix(self, node: MatrixExpression, triangle: list[Value]) -> Value:
        if any(isinstance(cell, Terms) for cell in triangle):
            try:
                return self.builder.of_matrix(node.operation, triangle)
            except RecursionError:
                raise UnreadableError(
                    f"holds {node.operation}() of cells that are nested too deeply. Give the "
                    "cells a Var and a Constraint of their own."
                ) from None
        try:
            return node()
        except ValueError as error:
            raise UnreadableError(f"holds a constant that has no value. {error}") from None

    def _power(self, base: Value, exponent: Value) -> Value:
        builder = self.builder
        if isinstance(exponent, Terms):
            if isinstance(base, Terms) or base <= 0:
                return builder.apply("pow", base, exponent)
            return builder.apply("exp", builder.multiply(math.log(base), exponent))
        if exponent in (0, 1):
            return base if exponent else 1.0
        if exponent == 2 and isinstance(base, Terms) and base.degree == 1:
            return builder.multiply(base, base)
        if exponent == 0.5:
            return builder.apply("sqrt", base)
        return constant_power(builder, cast(Terms, base), exponent)

    def _sign_by_bounds(self, terms: Terms) -> float:
        """Return the sign of ``a * variable + b`` if the variable's bounds decide it, else zero."""
        if terms.degree > 1 or terms.links or len(terms.columns) != 1:
            return 0.0
        variable, slope = self.variables[terms.columns[0]], terms.coefficients[0]
        try:
            lower, upper = (None, None) if variable is None else variable.bounds
        except NOT_COMPUTABLE:  # reported later, with the variable's name
            return 0.0
        least, most = (lower, upper) if slope > 0 else (upper, lower)
        if least is not None and slope * least + terms.constant >= 0:
            return 1.0
        return -1.0 if most is not None and slope * most + terms.constant <= 0 else 0.0

    def _function(self, node: Any, argument: Terms) -> Value:
        name = node.getname()
        if name in ("log", "log10"):
            scale = 1.0 if name == "log" else 1 / math.log(10)
            return self.builder.multiply(scale, logarithm(self.builder, argument))
        if name == "abs":
            if not self.kinks.keeps(node):
                if sign := self._sign_by_bounds(argument):
                    return self.builder.multiply(sign, argument)
                return self.kinks.absolute(node, argument)
            self.nonsmooth.add(name)
        elif name not in ELEMENTARY:
            raise UnreadableError(f"holds {name}(), which is not smooth. {_SMOOTH_IT}")
        return self.builder.apply(name, argument)


def unwrapped(node: Any) -> Any:
    """Return the expression inside a named Expression, at any depth, or else the node itself."""
    while getattr(node, "is_named_expression_type", bool)():
        node = node.expr
    return node


def _is_squared_kink(node: Any) -> bool:
    """Return whether the node is the square of a max, a min or an Expr_if."""
    if not isinstance(node, nodes.PowExpression | _PRODUCT):
        return False
    base, other = node.args
    kink = unwrapped(base)
    is_choice = isinstance(kink, nodes.Expr_ifExpression) and _varies(kink.arg(0))
    if not (is_choice or isinstance(kink, MaxExpression | MinExpression)):
        return False
    if isinstance(node, _PRODUCT):
        return type(other) is type(base)
    return not _varies(other) and value(other, exception=False) == 2


def _under_smooth_abs(node: Any) -> Any:
    """Return ``t`` if the node is ``abs(t)**p`` with a constant ``p > 1``, which has no kink."""
    if not isinstance(node, nodes.PowExpression):
        return None
    base, exponent = unwrapped(node.arg(0)), node.arg(1)
    if not isinstance(base, nodes.AbsExpression) or (
        exponent.__class__ not in native_types and exponent.is_potentially_variable()
    ):
        return None
    return base.arg(0) if (value(exponent, exception=False) or 0) > 1 else None


def _varies(argument: Any) -> bool:
    return argument.__class__ not in native_types and not argument.is_fixed()


def _value_of(constant: Any) -> float:
    """Return the finite value of a Param or a fixed variable, or raise an error that names it."""
    number = value(constant, exception=False)
    with contextlib.suppress(TypeError):  # text, or a marker of missing data
        if math.isfinite(number):
            return float(number)
    number = float(number) if isinstance(number, float) else number  # NumPy has a longer repr
    state = "has no value" if number is None else f"is {number!r}"
    raise UnreadableError(f"holds '{constant.name}', which {state}. Give it a finite value.")


def _finite(number: Any) -> float:
    if isinstance(number, complex | str) or not math.isfinite(number):
        raise UnreadableError(
            f"holds a number that is not finite ({number}). Check its data for NaN and infinity."
        )
    return float(number)
