"""How the rest of the package reads cardinality constraints from a model."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pyomo.core.base.block import Block, BlockData
from pyomo.core.base.constraint import Constraint, ConstraintData
from pyomo.core.base.enums import SortComponents
from pyomo.core.base.var import VarData

from pyomo_cc.modeling.component import CardinalityConstraintData
from pyomo_cc.modeling.entries import describe
from pyomo_cc.modeling.guard import Guard
from pyomo_cc.modeling.quantities import whole_number
from pyomo_cc.modeling.replacement import Replacement

__all__ = [
    "Declaration",
    "active_limits",
    "fixed_by_tnlp",
    "is_generated",
    "own_constraints",
    "read_declaration",
    "read_declarations",
    "whole_number",
]


# Comparing Pyomo variables builds expressions, so declarations compare by identity.
@dataclass(frozen=True, eq=False)
class Declaration:
    """One cardinality constraint, checked, with its Params evaluated when it was read."""

    component: CardinalityConstraintData
    entries: tuple[Any, ...]  # as support() returns them
    members: tuple[tuple[Any, ...], ...]  # per entry; a 1-tuple unless it is a group
    kappa: int
    at_least: int  # 0 if none
    magnitudes: tuple[float, ...]  # 0.0 if none
    y: tuple[VarData, ...] | None  # those of cc.relaxation, while it is applied

    def label(self, position: int) -> str:
        """The name of an entry, for messages."""
        return describe(self.entries[position])


def read_declaration(constraint: CardinalityConstraintData) -> Declaration:
    specification = constraint._specification()
    specification.check_model(constraint)
    kappa, at_least, magnitudes = specification.current_numbers(constraint)
    relaxation = constraint.component("relaxation")
    y = None if relaxation is None else tuple(relaxation.y.values())
    return Declaration(
        constraint, specification.entries, specification.members, kappa, at_least, magnitudes, y
    )


def active_limits(block: BlockData) -> list[CardinalityConstraintData]:
    """The active cardinality constraints under `block`, transformed or not, in a fixed order."""
    return [
        data
        for data in block.block_data_objects(active=True, sort=SortComponents.deterministic)
        if isinstance(data, CardinalityConstraintData) and data._declared is not None
    ]


def read_declarations(block: BlockData, *, transformed: bool = False) -> list[Declaration]:
    """The active constraints under `block`; those a transformation replaces only on request."""
    return [
        read_declaration(constraint)
        for constraint in active_limits(block)
        if (replacement := constraint._replacement()) is None
        or (transformed and replacement.active)
    ]


def own_constraints(block: BlockData, *, transformed: bool = False) -> Iterator[ConstraintData]:
    """The active constraints, less the guards; with `transformed`, less the generated ones too."""
    for constraint in block.component_data_objects(
        Constraint, active=True, sort=SortComponents.deterministic
    ):
        if isinstance(constraint, Guard):
            continue
        if not (transformed and isinstance(constraint.parent_block(), Replacement)):
            yield constraint


def is_generated(component: Any) -> bool:
    """Whether a transformation of a cardinality constraint made `component`."""
    return isinstance(component, Replacement) or isinstance(component.parent_block(), Replacement)


def fixed_by_tnlp(block: BlockData) -> list[VarData]:
    """The variables that cc.tnlp holds at zero and that were free before."""
    held = {
        id(variable): variable
        for data in block.component_data_objects(Block, sort=SortComponents.deterministic)
        if isinstance(data, Replacement)
        for variable in data._held_at_zero
        if variable.fixed
    }
    return list(held.values())
