"""Refuses the components that the solver would get wrong."""

from collections.abc import Container
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.kernel.base import ICategorizedObject
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity
from pyomo.network import Arc

from pyomo_cc.modeling.declaration import is_generated
from pyomo_cc.modeling.entries import NO_KERNEL
from pyomo_cc.modeling.violation import violations_in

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
    """The objective of a block that has none: zero, so that any feasible point will do."""

    block: Any
    name = "none"
    expr = 0.0
    sense = pyo.minimize

    def is_minimizing(self) -> bool:
        return True

    def model(self) -> Any:
        return self.block.model() or self.block


def check_components(model: Any) -> None:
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


def refuse_copied_limits(expression: Any) -> None:
    """A tool may have built a limit's count into a constraint or an objective of its own."""
    for violation in violations_in(expression):
        raise ValueError(violation._constraint._refusal())


def check_variable(variable: Any, root: Any, referenced: Container[int]) -> None:
    """`referenced` has the ids of the variables that the block being solved holds or refers to."""
    if id(variable) not in referenced and variable.model() is not root:
        raise ValueError(
            f"Variable '{variable.name}' is used in model '{root.name}' but does not belong to "
            "it. Add it to the model, or use the model's own variable."
        )
