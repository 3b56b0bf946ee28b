"""The numbers that a user gives: checks on counts, magnitudes and tolerances, and their units."""

import math
import sys
from typing import Any

from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.param import ParamData
from pyomo.core.base.units_container import UnitsError, _PyomoUnit, units
from pyomo.core.expr.numvalue import NumericValue, value
from pyomo.core.expr.visitor import identify_mutable_parameters

from pyomo_cc.modeling.entries import label_of, leaves_of, variables_of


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


def in_common_units(
    group: tuple[Any, ...], magnitude: Any, subject: str
) -> tuple[tuple[Any, ...], Any]:
    """The members of an entry and its magnitude, all in the units of the first member.

    A magnitude without units is in those of its entry, and an entry without any takes it as it is.
    """
    if not _has_units(magnitude) or not any(map(_has_units, group)):
        return group, magnitude
    try:
        given = units.get_units(magnitude)
        common = _units_of(next(filter(_has_units, group)), given)
        members = tuple(
            units.convert(member, common)
            if _has_units(member) and _units_of(member, given) != common
            else member
            for member in group
        )
        return members, units.convert(magnitude, common)
    except UnitsError as error:
        raise ValueError(
            f"{subject}: min_magnitude '{magnitude}' cannot be converted to the units of entry "
            f"'{label_of(group)}' ({error}). Give it the entry's "
            "dimension, and give every term of the entry its units."
        ) from None


def _has_units(quantity: Any) -> bool:
    """Decided without pint, which only a model with units needs."""
    return any(
        isinstance(leaf, _PyomoUnit)
        or (hasattr(leaf, "get_units") and leaf.get_units() is not None)
        for leaf in leaves_of(quantity)
    )


def _units_of(member: Any, given: Any) -> Any:
    try:
        return units.get_units(member)
    except UnitsError:
        # In `x - 1` the number lacks units. That is harmless if there is nothing to convert.
        if all(units.get_units(variable) == given for variable in variables_of(member)):
            return given
        raise
