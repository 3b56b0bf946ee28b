"""The blocks and Disjuncts that a limit is nested in."""

from collections.abc import Iterator
from typing import Any

from pyomo.core.base.block import BlockData
from pyomo.gdp.disjunct import Disjunct, DisjunctData


def lineage(block: BlockData | None) -> Iterator[BlockData]:
    """`block`, its parent, and so on."""
    while block is not None:
        yield block
        block = block.parent_block()


def is_within(block: Any, outer: Any) -> bool:
    return any(ancestor is outer for ancestor in lineage(block))


def enclosing_disjunct(block: BlockData) -> Any:
    """The innermost Disjunct around `block`, or None."""
    return next((outer for outer in lineage(block) if outer.ctype is Disjunct), None)


def relaxed_disjunct(block: BlockData) -> Any:
    """The Disjunct around `block` whose constraints gdp.bigm or the like has copied, or None."""
    disjuncts = (outer for outer in lineage(block) if isinstance(outer, DisjunctData))
    return next((d for d in disjuncts if d.transformation_block is not None), None)


def is_being_relaxed(block: BlockData) -> bool:
    """Whether gdp.bigm or the like has begun on `block`. It ends by deactivating the Disjunct."""
    return relaxed_disjunct(block) is not None and all(outer.active for outer in lineage(block))
