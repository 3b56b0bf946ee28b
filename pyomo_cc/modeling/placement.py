"""Finds the blocks around a limit, and checks that Pyomo's tools have not left the limit behind.

Those tools skip what is in a Disjunct or outside their target, and some skip what is deactivated. A
limit that was skipped may count variables that the rest of the model no longer uses.
"""

from collections.abc import Iterator
from typing import Any, NoReturn

from pyomo.core.base.block import BlockData
from pyomo.gdp.disjunct import Disjunct, DisjunctData

from pyomo_cc.modeling.entries import label_of, subject_of, variables_of
from pyomo_cc.modeling.operands import Operands
from pyomo_cc.modeling.quantities import is_mutable

_FACTORS, _AGGREGATES = "component_scaling_factor_map", "_var_aggregator_info"
_FOREIGN = (
    "belongs to another model or was deleted. Declare the constraint with the variables of its "
    "own model."
)
_MERGED = (
    "contrib.aggregate_vars has replaced everywhere else. Aggregate when the constraint is "
    "declared, active, untransformed and not in a Disjunct."
)
_SCALED = (
    "core.scale_model has scaled without reaching the constraint. Scale the whole model, after "
    "any Disjuncts are transformed."
)


def blocks_up_from(block: BlockData | None) -> Iterator[BlockData]:
    """Yield `block`, its parent block, and so on up to the model."""
    while block is not None:
        yield block
        block = block.parent_block()


def is_within(block: Any, outer: Any) -> bool:
    """Return whether `block` is `outer` or is nested in it."""
    return any(ancestor is outer for ancestor in blocks_up_from(block))


def enclosing_disjunct(block: BlockData) -> Any:
    """Return the innermost Disjunct that contains `block`, or None."""
    return next((outer for outer in blocks_up_from(block) if outer.ctype is Disjunct), None)


def relaxed_disjunct(block: BlockData) -> Any:
    """Return a Disjunct around `block` that a GDP transformation has worked on, or None."""
    disjuncts = (outer for outer in blocks_up_from(block) if isinstance(outer, DisjunctData))
    return next((d for d in disjuncts if d.transformation_block is not None), None)


def is_being_relaxed(block: BlockData) -> bool:
    """Return whether a GDP transformation is now working on a Disjunct around `block`.

    Such a transformation deactivates the Disjunct when it has finished.
    """
    return relaxed_disjunct(block) is not None and all(
        outer.active for outer in blocks_up_from(block)
    )


def scalings_of(operands: Operands) -> list[Any]:
    """Return the map of factors of each core.scale_model that may have scaled the variables."""
    return _records(_blocks_around(operands), _FACTORS)


def check_variables(limit: Any, operands: Operands) -> None:
    """Raise `ValueError` if a variable of the limit is not the one that the model uses now.

    It may belong to another model, or have been aggregated or scaled everywhere but in the limit.
    """
    model, blocks = limit.model(), _blocks_around(operands)
    merged = [
        record.var_to_z for record in _records([*blocks, *blocks_up_from(limit)], _AGGREGATES)
    ]
    skipped = [
        factors for factors in _records(blocks, _FACTORS) if _has_skipped_limit(factors, limit)
    ]

    def problem_of(variable: Any, has_scale: bool) -> str | None:
        if variable.model() is not model:
            return _FOREIGN
        if any(variable in replaced for replaced in merged):
            return _MERGED
        if has_scale and any(factors.get(variable, 1) != 1 for factors in skipped):
            return _SCALED
        return None

    for group, size in zip(operands.members, operands.magnitudes, strict=True):
        for member in group:
            for variable in variables_of(member):
                # Whether a variable is zero does not depend on its scale.
                has_scale = member is not variable or is_mutable(size) or size > 0
                if problem := problem_of(variable, has_scale):
                    _refuse(limit, f"entry '{label_of(group)}'", variable, problem)
    for variable in variables_of(operands.kappa):
        if problem := problem_of(variable, has_scale=True):
            _refuse(limit, "kappa", variable, problem)


def _has_skipped_limit(factors: Any, limit: Any) -> bool:
    """Return whether this scaling came after the limit was declared and did not rewrite it."""
    earlier = limit._earlier_scalings
    if earlier is None or any(factors is known for known in earlier):
        return False
    return limit._guard() not in factors


def _blocks_around(operands: Operands) -> list[Any]:
    """Return the blocks that hold the variables, and all the blocks above those."""
    holders = {id(block): block for block in (v.parent_block() for v in operands.variables())}
    return [block for holder in holders.values() for block in blocks_up_from(holder)]


def _records(blocks: list[Any], name: str) -> list[Any]:
    """Return what Pyomo's transformations have stored on these blocks as the attribute `name`."""
    return list({id(block): vars(block)[name] for block in blocks if name in vars(block)}.values())


def _refuse(limit: Any, used_by: str, variable: Any, problem: str) -> NoReturn:
    owner = variable.parent_component()
    raise ValueError(
        f"{subject_of(limit)}: {used_by} uses "
        f"'{variable if owner is None else owner.name}', which {problem}"
    )
