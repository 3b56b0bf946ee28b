"""The transformations for continuous nonlinear solvers: cc.relaxation and cc.tnlp."""

from typing import Any

from pyomo.core import Constraint, quicksum
from pyomo.core.base.block import BlockData
from pyomo.core.base.transformation import TransformationFactory
from pyomo.core.base.var import Var, VarData

from pyomo_cc.modeling.component import Replacement
from pyomo_cc.modeling.declaration import Declaration, fixed_by_tnlp
from pyomo_cc.modeling.entries import describe, is_collection, subject_of
from pyomo_cc.modeling.placement import enclosing_disjunct
from pyomo_cc.modeling.quantities import (
    as_operand,
    finite_number,
    is_mutable,
    is_variable,
    nonnegative_number,
)
from pyomo_cc.modeling.transformations.base import (
    CardinalityTransformation,
    counted_members,
    indexed_members,
    symbolic_counts,
    symbolic_magnitudes,
)
from pyomo_cc.modeling.transformations.members import declared_interval
from pyomo_cc.modeling.zeros import largest_member, nonzero_flags, require_values

_POINT_USAGE = (
    "point= maps variables to numbers, or indexed Vars to dicts or sequences of numbers, as a "
    "ComponentMap or a list of pairs."
)


@TransformationFactory.register(
    "cc.relaxation", doc="Cardinality constraints as smooth complementarity constraints."
)
class RelaxationTransformation(CardinalityTransformation):
    """Replaces each limit by smooth complementarity constraints on one new variable per entry.

    With e[i,j] member j of entry i, for n entries::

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
        return [_relaxation_block(d, as_operand(t) if is_loose else None) for d in declarations]


def _relaxation_block(declaration: Declaration, t: Any) -> Replacement:
    """Build the complementarity formulation of one limit, loosened by `t` unless that is None."""
    block = Replacement()
    flags = nonzero_flags(declaration.members, declaration.magnitudes)
    starts = {i: 0.0 if flag else 1.0 for i, flag in enumerate(flags)}
    y = block.add_variables("y", starts, bounds=(None, 1))
    products = {(i, j): member * y[i] for (i, j), member in indexed_members(declaration).items()}
    block.add_constraints(
        "complementarity",
        {key: product == 0 if t is None else (-t, product, t) for key, product in products.items()},
    )
    kappa, at_least = symbolic_counts(declaration)
    if flags or is_variable(kappa):
        block.at_most = Constraint(expr=quicksum(y.values()) >= len(y) - kappa)
    if flags and at_least is not None:
        block.at_least = Constraint(expr=quicksum(y.values()) <= len(y) - at_least)
    _add_magnitudes(block, declaration)
    return block


def _add_magnitudes(block: Replacement, declaration: Declaration) -> None:
    """Add the constraints, and the weights of groups, that enforce the minimum magnitudes."""
    magnitudes = symbolic_magnitudes(declaration)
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


@TransformationFactory.register(
    "cc.tnlp", doc="Cardinality constraints as the zeros of the current point."
)
class TnlpTransformation(CardinalityTransformation):
    """Replaces each limit by the support of a point, which gives the tightened nonlinear program.

    With e[i,j] member j of entry i, and L[i] its magnitude::

        e[i,j] == 0            for every member of each entry that is zero at the point
        s * e[i,j] >= L[i]     for the largest member of each other entry, whose sign is s
        kappa >= the number of those other entries                 if kappa is a variable

    which is problem (2) of Pang, Xue and Xu. A variable is held at zero by fixing it. `point=` is
    loaded into the free variables first, and `zero_tol=` is as for `support()`. A member abs(e) is
    taken as e, and a part max(e, 0) is held at zero by e <= 0.
    """

    block_name = "tnlp"
    option_names = ("point", "zero_tol")
    enters_disjuncts = False  # the point need not satisfy a Disjunct that is not chosen

    def _replace(
        self, model: BlockData, declarations: list[Declaration], options: dict[str, Any]
    ) -> list[Replacement]:
        zero_tol = options.get("zero_tol")
        if zero_tol is not None:
            zero_tol = nonnegative_number(zero_tol, "cc.tnlp: zero_tol")
        point = _read_point(model, options.get("point"))
        previous = [(variable, variable.value, variable.stale) for variable, _ in point]
        already_fixed = set(map(id, fixed_by_tnlp(model.model())))
        try:
            for variable, number in point:
                variable.set_value(number, skip_validation=True)
            blocks = [
                _tnlp_block(declaration, zero_tol, already_fixed) for declaration in declarations
            ]
        except BaseException:
            for variable, number, stale in previous:
                variable.set_value(number, skip_validation=True)
                variable.stale = stale
            raise
        for block in blocks:
            for variable in block._held_at_zero:
                variable.fix(0.0)
        return blocks

    def _release(self, model: BlockData, removed: list[Replacement]) -> None:
        still_fixed = set(map(id, fixed_by_tnlp(model.model())))
        for block in removed:
            for variable in block._held_at_zero:
                if id(variable) not in still_fixed:
                    variable.unfix()


def _tnlp_block(
    declaration: Declaration, zero_tol: float | None, already_fixed: set[int]
) -> Replacement:
    """Build the block that holds one limit to its current support, and list the variables to fix.

    `already_fixed` has the ids of the variables that earlier calls of cc.tnlp have fixed.
    """
    flags = _support_flags(declaration, zero_tol)
    block = Replacement()
    # A fixed variable would be zero whichever Disjunct is chosen.
    is_conditional = enclosing_disjunct(declaration.component) is not None
    members, zeros = counted_members(declaration), {}
    for (i, j), (member, is_part) in members.items():
        if flags[i]:
            continue
        if is_part:
            zeros[i, j] = member <= 0
        elif is_conditional or not isinstance(declaration.members[i][j], VarData):
            zeros[i, j] = member == 0
        elif not member.fixed or id(member) in already_fixed:
            block._held_at_zero.append(member)
    block.add_constraints("zero", zeros)
    kappa, _ = symbolic_counts(declaration)
    if is_variable(kappa):
        block.at_most = Constraint(expr=kappa >= sum(flags))

    minimums = {}
    for i, magnitude in symbolic_magnitudes(declaration).items():
        if flags[i]:
            j, _ = largest_member(declaration.members[i])
            member, is_part = members[i, j]
            _, sign = largest_member([member])
            allowed = [1] if is_part else declared_interval(member).signs()
            minimums[i] = (allowed[0] if len(allowed) == 1 else sign) * member >= magnitude
    block.add_constraints("magnitude", minimums)
    return block


def _support_flags(declaration: Declaration, zero_tol: float | None) -> list[bool]:
    """Return for each entry whether it is nonzero or cannot be zero, and check their number."""
    subject = subject_of(declaration.component)
    require_values(declaration.members, subject)
    at_point = nonzero_flags(declaration.members, declaration.magnitudes, zero_tol)
    flags = [
        flag or any(map(_cannot_be_zero, group))
        for flag, group in zip(at_point, declaration.members, strict=True)
    ]
    nonzero = [entry for entry, flag in zip(declaration.entries, flags, strict=True) if flag]
    if len(nonzero) > declaration.kappa:
        problem = f"more than kappa={declaration.kappa}. Pass a sparser point, or a larger"
    elif len(nonzero) < declaration.at_least:
        problem = f"fewer than at_least={declaration.at_least}. Pass a denser point, or a smaller"
    else:
        return flags
    raise ValueError(
        f"{subject}: cc.tnlp finds {len(nonzero)} entries that are nonzero or cannot be zero, "
        f"{describe(nonzero)}, which is {problem} zero_tol."
    )


def _cannot_be_zero(member: Any) -> bool:
    if isinstance(member, VarData) and member.fixed:
        return member.value != 0
    lower, upper = declared_interval(member)
    return lower > 0 or upper < 0


def _read_point(model: BlockData, point: Any) -> list[tuple[VarData, float]]:
    """Check the `point` option, and return its free variables with their values."""
    if point is None:
        return []
    values = []
    for pair in point.items() if hasattr(point, "items") else _listed(point):
        if not (isinstance(pair, tuple | list) and len(pair) == 2):
            raise TypeError(f"cc.tnlp: {_POINT_USAGE} It holds '{pair}'.")
        for variable, number in _scalar_pairs(*pair):
            if variable.parent_component() is None or variable.model() is not model.model():
                raise ValueError(
                    f"cc.tnlp: '{variable}' in point= belongs to another model. Use the variables "
                    "of the model being transformed."
                )
            if not variable.fixed:
                values.append((variable, finite_number(number, f"cc.tnlp: point[{variable}]")))
    return values


def _scalar_pairs(var: Any, given: Any) -> list[tuple[VarData, Any]]:
    """Expand one item of the `point` option into pairs of a scalar variable and its value."""
    if isinstance(var, VarData):
        return [(var, given)]
    if not isinstance(var, Var):
        raise TypeError(f"cc.tnlp: {_POINT_USAGE} '{var}' is not a variable.")
    if hasattr(given, "items"):
        return [(var[index], number) for index, number in given.items()]
    numbers = _listed(given)
    if len(numbers) != len(var):
        raise ValueError(
            f"cc.tnlp: point= has {len(numbers)} values for the {len(var)} members of '{var}'. "
            "Give one per member."
        )
    return list(zip(var.values(), numbers, strict=True))


def _listed(collection: Any) -> list[Any]:
    return list(collection) if is_collection(collection) else [collection]
