"""Other ways to write the model of a family, which should not change its answer.

Each function changes the model in place. `as_count` also needs the objective that is to be reached.
"""

from typing import Any

import pyomo.environ as pyo

from pyomo_cc import CardinalityConstraint
from pyomo_cc.modeling.declaration import read_declaration

_COPIES, _UNIT = 3, 1e5


def _members(model: Any) -> list[list[Any]]:
    return [list(group) for group in read_declaration(model.limit).members]


def with_copies(model: Any) -> None:
    """Give each of three blocks a copy of the counted variables, and a limit on that copy."""
    groups, kappa = _members(model), read_declaration(model.limit).kappa
    cells = [(entry, at) for entry, group in enumerate(groups) for at in range(len(group))]
    model.copies = pyo.Block(range(_COPIES))
    for block in model.copies.values():
        block.x = pyo.Var(cells, initialize=lambda _, e, at: pyo.value(groups[e][at], False))
        block.tie = pyo.Constraint(cells, rule=lambda b, e, at: b.x[e, at] == groups[e][at])
        entries = [[block.x[e, at] for at in range(len(group))] for e, group in enumerate(groups)]
        block.limit = CardinalityConstraint(entries, kappa)


def in_other_units(model: Any) -> None:
    """Measure the continuous counted variables in a unit that is 100,000 times smaller."""
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    for member in (member for group in _members(model) for member in group):
        if member.is_variable_type() and member.is_continuous():
            model.scaling_factor[member] = _UNIT
    pyo.TransformationFactory("core.scale_model").apply_to(model, rename=False)


def without_initial_values(model: Any) -> None:
    """Take the values from the counted variables."""
    for member in (member for group in _members(model) for member in group):
        if member.is_variable_type() and not member.fixed:
            member.set_value(None)


def as_count(model: Any, enough: float) -> None:
    """Minimise the number of entries with which the objective, as minimised, reaches ``enough``."""
    model.count = pyo.Var(domain=pyo.NonNegativeIntegers)
    model.few = CardinalityConstraint(_members(model), model.count)
    model.goal = pyo.Constraint(expr=int(model.objective.sense) * model.objective.expr <= enough)
    model.fewest = pyo.Objective(expr=model.count)
    model.objective.deactivate()
    model.limit.deactivate()


FORMS = {
    "with copies": with_copies,
    "in other units": in_other_units,
    "without initial values": without_initial_values,
}
COUNT = "as a count"
