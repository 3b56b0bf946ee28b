"""Refuses what a smooth, continuous solver would get wrong."""

from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity
from pyomo.network import Arc

from pyomo_cc.modeling.declaration import is_generated

_USE_MIP = "apply cc.bigm and use a MIP solver"
_GDP = f"Transform it with gdp.bigm or gdp.hull, then {_USE_MIP}."
_DAE = "Discretise the model first, with dae.collocation or dae.finite_difference."
_REMEDIES = {
    pyo.SOSConstraint: f"Write an SOS1 set as CardinalityConstraint(vars, 1), or {_USE_MIP}.",
    pyo.LogicalConstraint: f"Transform it with core.logical_to_linear, then {_USE_MIP}.",
    Disjunct: _GDP,
    Disjunction: _GDP,
    Complementarity: "Transform it first, with mpec.simple_nonlinear for instance.",
    Arc: "Expand it first, with network.expand_arcs.",
    DerivativeVar: _DAE,
    Integral: _DAE,
}
_UNDERSTOOD = {pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix}


def check_components(model: Any) -> None:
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
                    f"{kind.__name__} '{component.name}' is not part of a smooth, continuous "
                    f"model. {remedy}"
                )


def only_objective(model: Any) -> Any:
    objectives = list(model.component_data_objects(pyo.Objective, active=True, descend_into=True))
    if not objectives:
        raise ValueError(
            f"Model '{model.name}' has no active Objective. Add one; to look for any feasible "
            "point, Objective(expr=0) will do."
        )
    if len(objectives) > 1:
        names = ", ".join(f"'{objective.name}'" for objective in objectives[:5])
        raise ValueError(
            f"Model '{model.name}' has {len(objectives)} active objectives ({names}). "
            "Deactivate all but one."
        )
    return objectives[0]


def check_variable(variable: Any, root: Any) -> None:
    if not variable.is_continuous():
        raise ValueError(
            f"Variable '{variable.name}' is not continuous. Fix it, relax it with "
            f"core.relax_integer_vars, or {_USE_MIP}."
        )
    if variable.model() is not root:
        raise ValueError(
            f"Variable '{variable.name}' is used in model '{root.name}' but does not belong to "
            "it. Add it to the model, or use the model's own variable."
        )
