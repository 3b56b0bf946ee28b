"""Refuses a limit whose variables are not, or no longer, what the rest of the model uses.

Pyomo's tools skip what is in a Disjunct or outside their target, and some what is deactivated.
"""

from typing import Any, NoReturn

from pyomo_cc.modeling.entries import label_of, subject_of, variables_of
from pyomo_cc.modeling.nesting import lineage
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


def scalings_of(operands: Operands) -> list[Any]:
    """The factors of each core.scale_model that may have reached the variables."""
    return _records(_blocks_around(operands), _FACTORS)


def check_variables(limit: Any, operands: Operands) -> None:
    model, blocks = limit.model(), _blocks_around(operands)
    merged = [record.var_to_z for record in _records([*blocks, *lineage(limit)], _AGGREGATES)]
    missed = [factors for factors in _records(blocks, _FACTORS) if _has_missed(factors, limit)]

    def problem_of(variable: Any, has_scale: bool) -> str | None:
        if variable.model() is not model:
            return _FOREIGN
        if any(variable in replaced for replaced in merged):
            return _MERGED
        if has_scale and any(factors.get(variable, 1) != 1 for factors in missed):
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


def _has_missed(factors: Any, limit: Any) -> bool:
    earlier = limit._earlier_scalings
    if earlier is None or any(factors is known for known in earlier):
        return False
    return limit._guard() not in factors


def _blocks_around(operands: Operands) -> list[Any]:
    holders = {id(block): block for block in (v.parent_block() for v in operands.variables())}
    return [block for holder in holders.values() for block in lineage(holder)]


def _records(blocks: list[Any], name: str) -> list[Any]:
    """What a transformation has left on these blocks under `name`."""
    return list({id(block): vars(block)[name] for block in blocks if name in vars(block)}.values())


def _refuse(limit: Any, user: str, variable: Any, problem: str) -> NoReturn:
    owner = variable.parent_component()
    raise ValueError(
        f"{subject_of(limit)}: {user} uses "
        f"'{variable if owner is None else owner.name}', which {problem}"
    )
