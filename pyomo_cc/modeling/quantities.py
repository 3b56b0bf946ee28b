"""Checks on the numbers a user gives: counts, magnitudes and tolerances."""

import math
import sys
from typing import Any

from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.param import ParamData
from pyomo.core.expr.numvalue import NumericValue, value
from pyomo.core.expr.visitor import identify_mutable_parameters


def whole_number(value: Any, what: str) -> int:
    """The current value of a count such as kappa. An error's text starts with `what`."""
    number = _real_number(value, what)
    if number < 0 or not number.is_integer():
        raise ValueError(f"{what} must be a whole number, 0 or more, but is {number!r}.")
    return int(number)


def nonnegative_number(value: Any, what: str) -> float:
    """The current value of a magnitude or tolerance. An error's text starts with `what`."""
    number = _real_number(value, what)
    if not 0 <= number < math.inf:
        raise ValueError(f"{what} must be a finite number, 0 or more, but is {number!r}.")
    return number


def finite_number(value: Any, what: str) -> float:
    """The current value of a coordinate. An error's text starts with `what`."""
    number = _real_number(value, what)
    if not math.isfinite(number):
        raise ValueError(f"{what} must be a finite number, but is {number!r}.")
    return number


def is_mutable(quantity: Any) -> bool:
    """Whether `quantity` is a mutable Param, or an expression of some."""
    return isinstance(quantity, NumericValue) and not quantity.is_constant()


def awaits_value(quantity: Any) -> bool:
    """Whether `quantity` depends on a mutable Param that has not been set yet."""
    return is_mutable(quantity) and any(
        isinstance(param, ParamData) and param(exception=False) is None
        for param in identify_mutable_parameters(quantity)
    )


def live(quantity: Any, what: str = "A constant") -> Any:
    """`quantity` for use in an expression: itself if it is mutable, else a float."""
    return quantity if is_mutable(quantity) else _real_number(quantity, what)


def _real_number(quantity: Any, what: str) -> float:
    if isinstance(quantity, NumericValue):
        if quantity.is_potentially_variable():
            raise TypeError(
                f"{what} must be a number or a Param, but '{quantity}' can hold a variable. "
                "Use a mutable Param for a value that changes between solves."
            )
        number = value(quantity, exception=False)
        if number is None:
            raise ValueError(f"{what} is '{quantity}', which has no value. Set it first.")
        quantity = number
    if isinstance(quantity, IndexedComponent) and quantity.is_indexed():
        raise TypeError(f"{what} must be one number, but '{quantity}' is indexed. Pick a member.")
    # float() would take text, truth values and one-element arrays too.
    is_truth_value = type(quantity).__name__ in ("bool", "bool_")
    is_array = getattr(quantity, "ndim", 0) > 0
    if not (is_truth_value or is_array or isinstance(quantity, str | bytes)):
        try:
            return float(quantity)
        except OverflowError:  # a whole number beyond every float
            return sys.float_info.max if quantity > 0 else -math.inf
        except (TypeError, ValueError):
            pass
    raise TypeError(f"{what} must be a number or a Param, but is {quantity!r}.")
