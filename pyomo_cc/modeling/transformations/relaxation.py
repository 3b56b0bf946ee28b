"""cc.relaxation: the continuous reformulation with one y per entry."""

from typing import Any

from pyomo.core import Constraint, quicksum
from pyomo.core.base.block import BlockData
from pyomo.core.base.transformation import TransformationFactory

from pyomo_cc.modeling.counts import is_variable
from pyomo_cc.modeling.declaration import Declaration
from pyomo_cc.modeling.quantities import is_mutable, live, nonnegative_number
from pyomo_cc.modeling.replacement import Replacement
from pyomo_cc.modeling.transformations.base import (
    CardinalityTransformation,
    indexed_members,
    live_counts,
    live_magnitudes,
)
from pyomo_cc.modeling.transformations.bounds import declared_interval
from pyomo_cc.modeling.zeros import largest_member, nonzero_flags


@TransformationFactory.register(
    "cc.relaxation", doc="Cardinality constraints as smooth complementarity constraints."
)
class RelaxationTransformation(CardinalityTransformation):
    """With e[i,j] member j of entry i, for n entries::

        e[i,j] * y[i] == 0,   y[i] <= 1,   sum_i y[i] >= n - kappa

    which is problem (3) of Pang, Xue and Xu. `t=`, a number or a mutable Param, loosens the
    first to -t <= e[i,j] * y[i] <= t. A magnitude L[i] and at_least add::

        sum_j weight[i,j] * e[i,j]**2 >= L[i]**2 * (1 - y[i]),   sum_i y[i] <= n - at_least

    The first makes y[i] one for a zero entry, so the second counts exactly. The weights of a group
    are nonnegative and sum to one, so the left side can rise to the largest square and no further;
    a lone member has weight one. Where bounds give each member one sign s[j], the left side is
    sum_j weight[i,j] * s[j] * e[i,j], and L[i] is not squared.
    """

    block_name = "relaxation"
    option_names = ("t",)

    def _replace(
        self, model: BlockData, declarations: list[Declaration], options: dict[str, Any]
    ) -> list[Replacement]:
        t = options.get("t")
        is_loose = t is not None and (nonnegative_number(t, "cc.relaxation: t") or is_mutable(t))
        return [_formulate(d, live(t) if is_loose else None) for d in declarations]


def _formulate(declaration: Declaration, t: Any) -> Replacement:
    block = Replacement()
    flags = nonzero_flags(declaration.members, declaration.magnitudes)
    starts = {i: 0.0 if flag else 1.0 for i, flag in enumerate(flags)}
    y = block.add_variables("y", starts, bounds=(None, 1))
    products = {(i, j): member * y[i] for (i, j), member in indexed_members(declaration).items()}
    block.add_constraints(
        "complementarity",
        {key: product == 0 if t is None else (-t, product, t) for key, product in products.items()},
    )
    kappa, at_least = live_counts(declaration)
    if flags or is_variable(kappa):
        block.at_most = Constraint(expr=quicksum(y.values()) >= len(y) - kappa)
    if flags and at_least is not None:
        block.at_least = Constraint(expr=quicksum(y.values()) <= len(y) - at_least)
    _add_magnitudes(block, declaration)
    return block


def _add_magnitudes(block: Replacement, declaration: Declaration) -> None:
    magnitudes = live_magnitudes(declaration)
    groups = {i: declaration.members[i] for i in magnitudes if len(declaration.members[i]) > 1}
    starts = {}
    for i, group in groups.items():
        largest, _ = largest_member(group)
        starts.update({(i, j): float(j == largest) for j in range(len(group))})
    if starts:
        block.add_variables("weight", starts, bounds=(0, 1))
    weights = {i: [block.weight[i, j] for j in range(len(group))] for i, group in groups.items()}
    block.add_constraints("total_weight", {i: quicksum(row) == 1 for i, row in weights.items()})

    minimums = {}
    for i, magnitude in magnitudes.items():
        group = declaration.members[i]
        signs = [declared_interval(member).signs() for member in group]
        if all(len(options) == 1 for options in signs):
            sizes = [sign * member for (sign,), member in zip(signs, group, strict=True)]
            least = magnitude
        else:
            sizes, least = [member**2 for member in group], magnitude**2
        size = quicksum(w * s for w, s in zip(weights.get(i, [1]), sizes, strict=True))
        minimums[i] = size >= least * (1 - block.y[i])
    block.add_constraints("magnitude", minimums)
