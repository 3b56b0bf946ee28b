"""Reads the integer variables and the special ordered sets of a model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core import SortComponents, SOSConstraint, value

from pyomo_cc.modeling.declaration import is_generated
from pyomo_cc.numerics.matrices import Indices
from pyomo_cc.problem.discrete import DiscreteVariables


def ordered_sets(model: Any, *, transformed: bool) -> list[Any]:
    """Those that rule something out; with ``transformed``, less those of our transformations."""
    sets = model.component_data_objects(
        SOSConstraint, active=True, sort=SortComponents.deterministic
    )
    return [
        sos
        for sos in sets
        if sos.num_variables() > sos.level and not (transformed and is_generated(sos))
    ]


def in_order(sos: Any) -> list[Any]:
    return [member for member, _ in sorted(sos.get_items(), key=lambda item: value(item[1]))]


def choices_of(variables: Sequence[Any], sets: Sequence[tuple[Indices, int]]) -> DiscreteVariables:
    """``variables`` are the first columns. Each set comes as its columns and its width."""
    integers = [column for column, variable in enumerate(variables) if not variable.is_continuous()]
    return DiscreteVariables(
        np.array(integers, dtype=np.intp),
        np.array([_step(variables[column]) for column in integers], dtype=float),
        np.concatenate([np.zeros(0, dtype=np.intp), *(members for members, _ in sets)]),
        np.repeat(np.arange(len(sets)), [len(members) for members, _ in sets]),
        np.array([width for _, width in sets], dtype=np.intp),
    )


def _step(variable: Any) -> float:
    if variable.is_integer():
        return 1.0
    first, last, step = variable.domain.get_interval()
    if not step or (first or last or 0) % step:
        raise ValueError(
            f"Variable '{variable.name}' has a domain that is neither an interval nor the "
            "multiples of one step. Write it as a sum of binaries, each times one of its values."
        )
    return abs(step)
