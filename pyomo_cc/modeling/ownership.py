"""Refuses a limit whose variables are not, or no longer, what the rest of the model uses.

Pyomo's tools skip what is in a Disjunct or outside their target, and some what is deactivated.
"""

from typing import Any, NoReturn

from pyomo_cc.modeling.entries import label_of, subject_of, variables_of
from pyomo_cc.modeling.nesting import lineage
from pyomo_cc.modeling.operands import Operands
from pyomo_cc.modeling.quantities import is_mutable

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


def scalings_of(operands: Operands) -> list[Any]:
    """The factors of each core.scale_model that may have reached the variables."""
    return _records(_holders(operands), "component_scaling_factor_map")


def check_variables(limit: Any, operands: Operands) -> None:
    model, holders = limit.model(), _holders(operands)
    merged = [record.var_to_z for record in _records([limit, *holders], "_var_aggregator_info")]
    missed = [factors for factors in scalings_of(operands) if _has_missed(factors, limit)]
    for group, size in zip(operands.members, operands.magnitudes, strict=True):
        for member in group:
            for variable in variables_of(member):
                if variable.model() is not model:
                    _refuse(limit, group, variable, _FOREIGN)
                if any(variable in replaced for replaced in merged):
                    _refuse(limit, group, variable, _MERGED)
                # Whether a variable is zero does not depend on its scale.
                has_scale = member is not variable or is_mutable(size) or size > 0
                if has_scale and any(factors.get(variable, 1) != 1 for factors in missed):
                    _refuse(limit, group, variable, _SCALED)


def _has_missed(factors: Any, limit: Any) -> bool:
    earlier = limit._earlier_scalings
    if earlier is None or any(factors is known for known in earlier):
        return False
    return limit._guard() not in factors


def _holders(operands: Operands) -> list[Any]:
    blocks = (variable.parent_block() for variable in operands.variables())
    return list({id(block): block for block in blocks}.values())


def _records(blocks: list[Any], name: str) -> list[Any]:
    """What a transformation has left under `name`, on these blocks or above them."""
    outer = {id(block): block for inner in blocks for block in lineage(inner)}
    return [vars(block)[name] for block in outer.values() if name in vars(block)]


def _refuse(limit: Any, group: tuple[Any, ...], variable: Any, problem: str) -> NoReturn:
    owner = variable.parent_component()
    raise ValueError(
        f"{subject_of(limit)}: entry '{label_of(group)}' uses "
        f"'{variable if owner is None else owner.name}', which {problem}"
    )
