"""Writes a description as the Pyomo model that cc_salm gets, in the drawn units."""

import math
from typing import Any

import pyomo.environ as pyo

from benchmarks.claims.description import Description, Entry, Limit, Row
from benchmarks.claims.functions import Function, Term
from pyomo_cc import CardinalityConstraint


def pyomo_model(description: Description) -> Any:
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(len(description.variables)))
    for i, variable in enumerate(description.variables):
        model.x[i].bounds = _sides(description, variable)
        if description.start is not None:
            model.x[i].value = description.start[i] * variable.unit
    base = [model.x[i] / variable.unit for i, variable in enumerate(description.variables)]

    unit = description.objective_unit
    model.objective = pyo.Objective(
        expr=unit * _expression(description.objective, base, description.expanded),
        sense=pyo.minimize if unit > 0 else pyo.maximize,
    )
    model.rows = pyo.Constraint(
        range(len(description.rows)),
        rule=lambda _, k: _relation(description, description.rows[k], base),
    )
    limits = [_keywords(description, limit, model.x, base) for limit in description.limits]
    if description.indexed:
        model.limits = CardinalityConstraint(range(len(limits)), rule=lambda _, k: limits[k])
    else:
        for k, keywords in enumerate(limits):
            model.add_component(f"limit_{k}", CardinalityConstraint(**keywords))
    return model


def _sides(description: Description, part: Any) -> tuple[float | None, float | None]:
    lower = max(part.lower * part.unit, -description.infinity)
    upper = min(part.upper * part.unit, description.infinity)
    return None if math.isinf(lower) else lower, None if math.isinf(upper) else upper


def _relation(description: Description, row: Row, base: list[Any]) -> Any:
    lower, upper = _sides(description, row)
    body = row.unit * _expression(row.body, base)
    return body == lower if lower == upper else (lower, body, upper)


def _expression(function: Function, base: list[Any], expanded: bool = False) -> Any:
    return sum(
        _multiplied_out(term, base)
        if expanded and term.curve == "square" and term.factor is None
        else term.write(pyo, base)
        for term in function.terms
    )


def _multiplied_out(square: Term, base: list[Any]) -> Any:
    parts = [(a, base[i]) for i, a in square.argument.coefficients.items()]
    parts.append((square.argument.constant, 1))
    return sum(square.weight * a * b * x * y for a, x in parts for b, y in parts if a * b)


def _keywords(description: Description, limit: Limit, x: Any, base: list[Any]) -> dict[str, Any]:
    written = [_entry(description, entry, x, base) for entry in limit.entries]
    keywords = {"vars": [entry for entry, _ in written], "kappa": limit.kappa}
    if any(magnitude for _, magnitude in written):
        keywords["min_magnitude"] = [magnitude for _, magnitude in written]
    if limit.at_least:
        keywords["at_least"] = limit.at_least
    return keywords


def _entry(description: Description, entry: Entry, x: Any, base: list[Any]) -> tuple[Any, float]:
    """The entry and its magnitude, in the unit of its first variable."""
    unit = description.variables[next(iter(entry.members[0].coefficients))].unit
    members = []
    for member in entry.members:
        (i, coefficient), *others = member.coefficients.items()
        same_unit = description.variables[i].unit == unit
        if others or coefficient != 1 or (entry.magnitude and not same_unit):
            members.append(unit * member.at(base))
        else:
            members.append(x[i] + member.constant * description.variables[i].unit)
    return members if len(members) > 1 else members[0], entry.magnitude * unit
