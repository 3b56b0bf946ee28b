"""Converts a magnitude to the units of its entry, as Pyomo converts a bound."""

from typing import Any

from pyomo.core.base.units_container import UnitsError, _PyomoUnit, units

from pyomo_cc.modeling.entries import label_of, leaves_of, variables_of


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
