"""The functions by which the rest of the package reads cardinality constraints from a model."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pyomo.core.base.block import Block, BlockData
from pyomo.core.base.constraint import Constraint, ConstraintData
from pyomo.core.base.enums import SortComponents
from pyomo.core.base.var import VarData
from pyomo.gdp.disjunct import Disjunct

from pyomo_cc.modeling.component import CardinalityConstraintData, Replacement
from pyomo_cc.modeling.entries import Groups, describe
from pyomo_cc.modeling.guard import Guard
from pyomo_cc.modeling.placement import check_variables
from pyomo_cc.modeling.quantities import is_free


# Comparing Pyomo variables builds expressions, so declarations compare by identity.
@dataclass(frozen=True, eq=False)
class Declaration:
    """A checked snapshot of one cardinality constraint, with its Params replaced by numbers."""

    component: CardinalityConstraintData
    entries: tuple[Any, ...]  # as support() returns them
    members: Groups
    kappa: int  # the number of entries if it was left out, or if there is a `count`
    at_least: int  # 0 if none
    magnitudes: tuple[float, ...]  # the minimum magnitude of each entry; 0.0 if none
    y: tuple[VarData, ...] | None  # the variables y of cc.relaxation, while it is applied
    count: Any = None  # kappa as a Var or an expression, while it holds a variable that is free

    def label(self, position: int) -> str:
        """Return the name of the entry at this position, for use in a message."""
        return describe(self.entries[position])


def read_declaration(constraint: CardinalityConstraintData) -> Declaration:
    """Check one cardinality constraint, and return its entries and current numbers."""
    operands, _ = constraint._operands()
    check_variables(constraint, operands)
    kappa, at_least, magnitudes = operands.current_numbers(constraint)
    relaxation = constraint.component("relaxation")
    y = None if relaxation is None else tuple(relaxation.variables("y").values())
    entries = constraint._updated_specification().entries
    count = operands.kappa if is_free(operands.kappa) else None
    return Declaration(constraint, entries, operands.members, kappa, at_least, magnitudes, y, count)


def active_limits(
    block: BlockData, *, in_disjuncts: bool = False
) -> list[CardinalityConstraintData]:
    """Return the active cardinality constraints in `block`, transformed or not, in a fixed order.

    This includes each limit whose guard the block holds by a Reference, as the blocks of
    `create_subsystem_block` do.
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
    """Return whether the guard's limit applies. A transformation deactivates only the guard."""
    return guard.active or (guard.limit.active and guard.limit._replacement() is not None)


def read_declarations(block: BlockData, *, transformed: bool = False) -> list[Declaration]:
    """Return a `Declaration` for each active cardinality constraint in `block`.

    One that a transformation has replaced is included only with `transformed`, or if `block` merely
    refers to it and so does not hold its replacement.
    """
    held = {id(data) for data in block.block_data_objects(active=True)}
    return [
        read_declaration(constraint)
        for constraint in active_limits(block)
        if (replacement := constraint._replacement()) is None
        or (replacement.active and (transformed or id(replacement) not in held))
        or constraint._has_outgrown_replacement()  # then reading it raises an error
    ]


def constraints_without_guards(
    block: BlockData, *, transformed: bool = False
) -> Iterator[ConstraintData]:
    """Yield the active Constraints in `block`, without the guards of cardinality constraints.

    With `transformed`, those that this package's transformations generated are left out too.
    """
    for constraint in block.component_data_objects(
        Constraint, active=True, sort=SortComponents.deterministic
    ):
        if isinstance(constraint, Guard):
            continue
        if not (transformed and isinstance(constraint.parent_block(), Replacement)):
            yield constraint


def guards(block: BlockData) -> list[Guard]:
    """Return the `Guard` of each cardinality constraint in `block`, active or not."""
    return [c for c in block.component_data_objects(Constraint) if isinstance(c, Guard)]


def is_generated(component: Any) -> bool:
    """Return whether a transformation of a cardinality constraint made `component`."""
    return isinstance(component, Replacement) or isinstance(component.parent_block(), Replacement)


def fixed_by_tnlp(block: BlockData) -> list[VarData]:
    """Return the variables that cc.tnlp has fixed at zero, and that were free before."""
    fixed = {
        id(variable): variable
        for data in block.component_data_objects(Block, sort=SortComponents.deterministic)
        if isinstance(data, Replacement)
        for variable in data._held_at_zero
        if variable.fixed
    }
    return list(fixed.values())
