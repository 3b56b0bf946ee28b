"""A kappa that is a variable, or an expression of variables."""

import math
from typing import Any

from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.expr.numvalue import NumericValue

from pyomo_cc.modeling.entries import describe, variables_of
from pyomo_cc.modeling.quantities import live
from pyomo_cc.modeling.zeros import current_value

_INTEGRALITY = 1e-6  # how far below a whole number a solver may leave a count


def is_variable(kappa: Any) -> bool:
    """Whether `kappa` can hold a variable, be it fixed now or not."""
    return isinstance(kappa, NumericValue) and kappa.is_potentially_variable()


def is_free(kappa: Any) -> bool:
    """Whether a solver chooses the value of `kappa`."""
    return is_variable(kappa) and not all(variable.fixed for variable in variables_of(kappa))


def live_kappa(kappa: Any, subject: str) -> Any:
    """`kappa` for use in an expression: itself if it can change, else a float."""
    if isinstance(kappa, IndexedComponent) and kappa.is_indexed():
        raise TypeError(
            f"{subject}: kappa must be one number or variable, but '{kappa}' is indexed. Pick a "
            "member, or declare one limit per index with rule=."
        )
    return kappa if is_variable(kappa) else live(kappa, f"{subject}: kappa")


def places(number: float) -> int:
    """How many nonzero entries a count of this value allows."""
    return math.floor(number + _INTEGRALITY)


def fixed_places(kappa: Any) -> int:
    """How many nonzero entries `kappa` allows, now that its variables are all fixed."""
    number = current_value(kappa)
    if number is None or places(number) < 0:
        state = "without a finite value" if number is None else f"at {number!r}"
        raise ValueError(
            f"kappa is '{describe(kappa)}', fixed {state}. Fix it at 0 or more, or free it."
        )
    return places(number)
