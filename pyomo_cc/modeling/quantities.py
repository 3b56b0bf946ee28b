"""Checks the numbers that a user gives, such as kappa and magnitudes, and converts their units.

Each may be a number or a Param. Kappa may also be a variable or an expression of variables.
"""

import math
import sys
from typing import Any

from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.param import ParamData
from pyomo.core.base.units_container import UnitsError, _PyomoUnit, units
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue, value
from pyomo.core.expr.visitor import identify_mutable_parameters

from pyomo_cc.modeling.entries import label_of, nodes_of, variables_of

_INTEGRALITY = 1e-6  # a solver may return an integer variable this far below a whole number


def whole_number(value: Any, what: str) -> int:
    """Return the current value of a number or Param, which must be an integer of 0 or more.

    Otherwise raise an error whose text starts with `what`.
    """
    number = _real_number(value, what)
    if number < 0 or not number.is_integer():
        raise ValueError(f"{what} must be a whole number, 0 or more, but is {number!r}.")
    return int(number)


def nonnegative_number(value: Any, what: str) -> float:
    """Return the current value of a number or Param, which must be finite and not negative.

    Otherwise raise an error whose text starts with `what`.
    """
    number = _real_number(value, what)
    if not 0 <= number < math.inf:
        raise ValueError(f"{what} must be a finite number, 0 or more, but is {number!r}.")
    return number


def finite_number(value: Any, what: str) -> float:
    """Return the current value of a number or Param, which must be finite.

    Otherwise raise an error whose text starts with `what`.
    """
    number = _real_number(value, what)
    if not math.isfinite(number):
        raise ValueError(f"{what} must be a finite number, but is {number!r}.")
    return number


def is_mutable(quantity: Any) -> bool:
    """Return whether `quantity` is a Pyomo value that can change, such as a mutable Param."""
    return isinstance(quantity, NumericValue) and not quantity.is_constant()


def is_unset(quantity: Any) -> bool:
    """Return whether `quantity` depends on a mutable Param that has not been set yet."""
    return is_mutable(quantity) and any(
        isinstance(param, ParamData) and param(exception=False) is None
        for param in identify_mutable_parameters(quantity)
    )


def as_operand(quantity: Any, what: str = "A constant") -> Any:
    """Return `quantity` itself if it is mutable, and otherwise its value as a float.

    An expression that is built from the result follows later changes of a mutable Param.
    """
    return quantity if is_mutable(quantity) else _real_number(quantity, what)


def _real_number(quantity: Any, what: str) -> float:
    """Convert a number or Param to a float, or raise an error that starts with `what`."""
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
        except OverflowError:  # an int that is too large for a float
            return sys.float_info.max if quantity > 0 else -math.inf
        except (TypeError, ValueError):
            pass
    raise TypeError(f"{what} must be a number or a Param, but is {quantity!r}.")


def in_common_units(
    group: tuple[Any, ...], magnitude: Any, subject: str
) -> tuple[tuple[Any, ...], Any]:
    """Return the members of an entry and its minimum magnitude, converted to the same units.

    These are the units of the first member that has any. If the magnitude or the entry has no
    units, nothing is converted.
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
    """Return whether anything in `quantity` has units, without pint, which may be missing."""
    return any(
        isinstance(node, _PyomoUnit)
        or (isinstance(node, VarData | ParamData) and node.get_units() is not None)
        for node in nodes_of(quantity)
    )


def _units_of(member: Any, given: Any) -> Any:
    """Return the units of a member. `given` are those of its minimum magnitude."""
    try:
        return units.get_units(member)
    except UnitsError:
        # In `x - 1` the number lacks units. That is harmless if there is nothing to convert.
        if all(units.get_units(variable) == given for variable in variables_of(member)):
            return given
        raise


def is_variable(kappa: Any) -> bool:
    """Return whether `kappa` is a variable, fixed or not, or an expression that can hold one."""
    return isinstance(kappa, NumericValue) and kappa.is_potentially_variable()


def is_free(kappa: Any) -> bool:
    """Return whether `kappa` holds a variable that is not fixed, so that a solver chooses it."""
    return is_variable(kappa) and not all(variable.fixed for variable in variables_of(kappa))


def kappa_as_operand(kappa: Any, subject: str) -> Any:
    """Return `kappa` itself if it is a variable or is mutable, and otherwise as a float."""
    if isinstance(kappa, IndexedComponent) and kappa.is_indexed():
        raise TypeError(
            f"{subject}: kappa must be one number or variable, but '{kappa}' is indexed. Pick a "
            "member, or declare one limit per index with rule=."
        )
    return kappa if is_variable(kappa) else as_operand(kappa, f"{subject}: kappa")


def allowed_count(number: float) -> int:
    """Return how many nonzero entries a variable kappa allows when it has this value."""
    return math.floor(number + _INTEGRALITY)
