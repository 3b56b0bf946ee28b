"""How the rest of the package reads cardinality constraints from a model."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pyomo.core.base.block import Block, BlockData
from pyomo.core.base.constraint import Constraint, ConstraintData
from pyomo.core.base.enums import SortComponents
from pyomo.core.base.var import VarData
from pyomo.gdp.disjunct import Disjunct

from pyomo_cc.modeling.component import CardinalityConstraintData
from pyomo_cc.modeling.counts import is_free
from pyomo_cc.modeling.entries import describe
from pyomo_cc.modeling.guard import Guard
from pyomo_cc.modeling.ownership import check_variables
from pyomo_cc.modeling.quantities import whole_number
from pyomo_cc.modeling.replacement import Replacement

__all__ = [
    "Declaration",
    "active_limits",
    "fixed_by_tnlp",
    "guards",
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
    kappa: int  # the number of entries if it was left out, or if there is a `count`
    at_least: int  # 0 if none
    magnitudes: tuple[float, ...]  # 0.0 if none
    y: tuple[VarData, ...] | None  # those of cc.relaxation, while it is applied
    count: Any = None  # kappa as a Var or an expression, while it holds a variable that is free

    def label(self, position: int) -> str:
        """The name of an entry, for messages."""
        return describe(self.entries[position])


def read_declaration(constraint: CardinalityConstraintData) -> Declaration:
    operands, _ = constraint._operands()
    check_variables(constraint, operands)
    kappa, at_least, magnitudes = operands.current_numbers(constraint)
    relaxation = constraint.component("relaxation")
    y = None if relaxation is None else tuple(relaxation.variables("y").values())
    entries = constraint._specification().entries
    count = operands.kappa if is_free(operands.kappa) else None
    return Declaration(constraint, entries, operands.members, kappa, at_least, magnitudes, y, count)


def active_limits(
    block: BlockData, *, in_disjuncts: bool = False
) -> list[CardinalityConstraintData]:
    """The active cardinality constraints of `block`, transformed or not, in a fixed order.

    A block that refers to the guard of one, as those of create_subsystem_block do, has it too.
    """
    limits = {}
    for data in block.block_data_objects(
        active=True,
        sort=SortComponents.deterministic,
        descend_into=(Block, Disjunct) if in_disjuncts else Block,
    ):
        if isinstance(data, CardinalityConstraintData) and data._declared is not None:
            limits[id(data)] = data
        for constraints in data.component_map(Constraint).values():
            if constraints.is_indexed() and constraints.is_reference():
                guards = (c for c in constraints.values() if isinstance(c, Guard))
                limits.update((id(g.limit), g.limit) for g in guards if _is_in_force(g))
    return list(limits.values())


def _is_in_force(guard: Guard) -> bool:
    """A transformation switches the guard off, and not the limit."""
    return guard.active or (guard.limit.active and guard.limit._replacement() is not None)


def read_declarations(block: BlockData, *, transformed: bool = False) -> list[Declaration]:
    """The active constraints of `block`; those a transformation replaces only on request.

    A block that only refers to a limit does not hold its replacement, and so keeps the limit.
    """
    held = {id(data) for data in block.block_data_objects(active=True)}
    return [
        read_declaration(constraint)
        for constraint in active_limits(block)
        if (replacement := constraint._replacement()) is None
        or (replacement.active and (transformed or id(replacement) not in held))
        or constraint._has_outgrown_replacement()  # which reading refuses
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


def guards(block: BlockData) -> list[Guard]:
    """The Constraints that hold the limits of `block`, active or not."""
    return [c for c in block.component_data_objects(Constraint) if isinstance(c, Guard)]


def is_generated(component: Any) -> bool:
    """Whether a transformation of a cardinality constraint made `component`."""
    return isinstance(component, Replacement) or isinstance(component.parent_block(), Replacement)


def fixed_by_tnlp(block: BlockData) -> list[VarData]:
    """The variables that cc.tnlp holds at zero and that were free before."""
    fixed = {
        id(variable): variable
        for data in block.component_data_objects(Block, sort=SortComponents.deterministic)
        if isinstance(data, Replacement)
        for variable in data._held_at_zero
        if variable.fixed
    }
    return list(fixed.values())
