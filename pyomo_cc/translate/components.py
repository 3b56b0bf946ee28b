"""Checks and reads single components: objectives, constraints, variables and ordered sets.

A component that the solver would get wrong is refused, with a message that says what to do.
"""

import math
from collections.abc import Container, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core import SortComponents, SOSConstraint, value
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.kernel.base import ICategorizedObject
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity
from pyomo.network import Arc

from pyomo_cc.modeling.declaration import is_generated
from pyomo_cc.modeling.entries import NO_KERNEL
from pyomo_cc.modeling.zeros import term_size
from pyomo_cc.numerics.matrices import Indices
from pyomo_cc.problem.discrete import DiscreteVariables
from pyomo_cc.translate.reader import NOT_COMPUTABLE, Reader, UnreadableError
from pyomo_cc.translate.terms import Terms

_GDP = "Transform it with gdp.bigm or gdp.hull, after cc.bigm if a Disjunct holds a limit."
_DAE = "Discretise the model first, with dae.collocation or dae.finite_difference."
_REMEDIES = {
    pyo.LogicalConstraint: "Transform it first, with core.logical_to_linear.",
    Disjunct: _GDP,
    Disjunction: _GDP,
    Complementarity: "Transform it first, with mpec.simple_nonlinear for instance.",
    Arc: "Expand it first, with network.expand_arcs.",
    DerivativeVar: _DAE,
    Integral: _DAE,
}
_UNDERSTOOD = {pyo.Block, pyo.Constraint, pyo.Objective, pyo.SOSConstraint, pyo.Suffix}


@dataclass(frozen=True, eq=False)
class NoObjective:
    """Stands in for the objective of a block that has none. It is zero at every point."""

    block: Any
    name = "none"
    expr = 0.0
    sense = pyo.minimize

    def is_minimizing(self) -> bool:
        """Return True, as an Objective that is minimised does."""
        return True

    def model(self) -> Any:
        """Return the model that holds the block, or the block itself if it is on none."""
        return self.block.model() or self.block


def check_components(model: Any) -> None:
    """Raise an error unless `model` is a concrete block with only components the solver knows.

    The message names the first other active component, and says how to transform it.
    """
    if isinstance(model, ICategorizedObject):
        raise TypeError(NO_KERNEL)
    if not isinstance(model, BlockData):
        raise TypeError(f"Expected a Pyomo model or block, not {type(model).__name__}.")
    if not model.parent_component().is_constructed():
        raise ValueError(
            f"Model '{model.name}' is abstract. Pass the result of its create_instance()."
        )
    for block in model.block_data_objects(active=True, descend_into=True):
        for component in block.component_objects(active=True, descend_into=False):
            kind = component.ctype
            if kind in _UNDERSTOOD or kind is ContinuousSet or is_generated(component):
                continue
            if kind not in _REMEDIES and not isinstance(component, ActiveComponent):
                continue
            if any(getattr(data, "active", True) for data in component.values()):
                remedy = _REMEDIES.get(kind, "Transform it into constraints, or deactivate it.")
                raise ValueError(
                    f"{kind.__name__} '{component.name}' cannot be solved as it is. {remedy}"
                )


def only_objective(model: Any) -> Any:
    """Return the one active Objective, or a `NoObjective`. Raise `ValueError` for several."""
    objectives = list(model.component_data_objects(pyo.Objective, active=True, descend_into=True))
    if not objectives:
        return NoObjective(model)
    if len(objectives) > 1:
        names = ", ".join(f"'{objective.name}'" for objective in objectives[:5])
        raise ValueError(
            f"Model '{model.name}' has {len(objectives)} active objectives ({names}). "
            "Deactivate all but one."
        )
    return objectives[0]


def check_variable(variable: Any, root: Any, referenced: Container[int]) -> None:
    """Raise `ValueError` if the variable belongs to a model other than `root`.

    `referenced` has the ids of the variables that the block being solved holds or refers to. Those
    are accepted in any case.
    """
    if id(variable) not in referenced and variable.model() is not root:
        raise ValueError(
            f"Variable '{variable.name}' is used in model '{root.name}' but does not belong to "
            "it. Add it to the model, or use the model's own variable."
        )


def read_constraint(reader: Reader, constraint: Any, tolerance: float) -> tuple[float, float]:
    """Add the constraint's body to the reader's rows, and return its lower and upper side."""
    if hasattr(constraint, "template_expr"):
        constraint.expr  # noqa: B018 (reading it makes Pyomo expand the template)
    lower, body, upper = constraint.to_bounded_expression()
    value = reader.read(body)
    try:
        low, high = _interval(_side(lower), _side(upper))
    except UnreadableError:
        raise
    except NOT_COMPUTABLE as error:
        for side in (lower, upper):
            if side is not None:
                reader.read(side)  # this raises an error that names the Param, if one is at fault
        raise UnreadableError(
            f"has a side that cannot be computed ({error}). Check its data."
        ) from None
    if not isinstance(value, Terms):
        # All its variables are fixed, so the solver cannot repair a small violation. The size of
        # its terms is known only here, so the tolerance is applied here.
        nearest = min(max(value, low), high)
        if value != nearest and abs(value - nearest) <= tolerance * term_size(body):
            value = nearest
    reader.builder.add_row(value)
    return low, high


def _side(side: Any) -> Any:
    """Evaluate one side of a constraint. `pyo.value` would also log any error."""
    return side() if callable(side) else side


def variable_bounds(variable: Any) -> tuple[float, float]:
    """Return the lower and upper bound of a Pyomo variable as floats, infinite if it has none."""
    try:
        return _interval(*variable.bounds)
    except NOT_COMPUTABLE as error:
        raise ValueError(
            f"Variable '{variable.name}' has a bound that is NaN or has no value, or cannot be "
            "computed. Give it a number, or None for no bound."
        ) from error


def _interval(lower: float | None, upper: float | None) -> tuple[float, float]:
    """Convert two Pyomo bounds to floats, and refuse NaN and infinities of the wrong sign."""
    low = -math.inf if lower is None else float(lower + 0)  # adding 0 rejects text
    high = math.inf if upper is None else float(upper + 0)
    if not (low < math.inf and high > -math.inf):
        raise UnreadableError(
            f"has the bounds [{low}, {high}]. Give each a finite number, or None for no bound."
        )
    return low, high


def ordered_sets(model: Any, *, transformed: bool) -> list[Any]:
    """Return the active special ordered sets that have more members than may be nonzero.

    With `transformed`, those that this package's transformations generated are left out.
    """
    sets = model.component_data_objects(
        SOSConstraint, active=True, sort=SortComponents.deterministic
    )
    return [
        sos
        for sos in sets
        if sos.num_variables() > sos.level and not (transformed and is_generated(sos))
    ]


def members_by_weight(sos: Any) -> list[Any]:
    """Return the variables of a special ordered set, sorted by their weights."""
    return [member for member, _ in sorted(sos.get_items(), key=lambda item: value(item[1]))]


def discrete_variables(
    variables: Sequence[Any], sets: Sequence[tuple[Indices, int]]
) -> DiscreteVariables:
    """Return the integer variables and the special ordered sets of a problem, as arrays.

    `variables` are the Pyomo variables of the first columns. Each set is given as its columns and
    its type, such as 1 for SOS1.
    """
    integers = [column for column, variable in enumerate(variables) if not variable.is_continuous()]
    return DiscreteVariables(
        np.array(integers, dtype=np.intp),
        np.array([_step(variables[column]) for column in integers], dtype=float),
        np.concatenate([np.zeros(0, dtype=np.intp), *(members for members, _ in sets)]),
        np.repeat(np.arange(len(sets)), [len(members) for members, _ in sets]),
        np.array([width for _, width in sets], dtype=np.intp),
    )


def _step(variable: Any) -> float:
    """Return the spacing of a discrete variable's values, which must be its multiples."""
    if variable.is_integer():
        return 1.0
    first, last, step = variable.domain.get_interval()
    if not step or (first or last or 0) % step:
        raise ValueError(
            f"Variable '{variable.name}' has a domain that is neither an interval nor the "
            "multiples of one step. Write it as a sum of binaries, each times one of its values."
        )
    return abs(step)
