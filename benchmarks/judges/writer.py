"""Writes a description as the Pyomo model that cc_salm gets, in the drawn units."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from types import SimpleNamespace
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.gdp import Disjunct, Disjunction

from benchmarks.judges.description import (
    Condition,
    Description,
    Entry,
    Limit,
    OrderedSet,
    Row,
    Table,
)
from benchmarks.judges.functions import OUTERS, Function, Kink, Term
from pyomo_cc import CardinalityConstraint


def pyomo_model(description: Description) -> Any:
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(len(description.variables)))
    for i, variable in enumerate(description.variables):
        model.x[i].bounds = _sides(description, variable)
        if variable.integer:
            is_binary = model.x[i].bounds == (0, 1)
            model.x[i].domain = pyo.Binary if is_binary else pyo.Integers
        if description.start is not None:
            model.x[i].set_value(description.start[i] * variable.unit, skip_validation=True)
    model.disjuncts = Disjunct([i for item in description.disjunctions for i in item.binaries])
    base = [x / v.unit for x, v in zip(variables_of(model), description.variables, strict=True)]
    for i, disjunct in model.disjuncts.items():
        disjunct.binary_indicator_var.set_value(
            None if description.start is None else round(description.start[i])
        )

    unit = description.objective_unit
    objective = _expression(description.objective, base, description.expanded)
    if description.outer:
        objective = OUTERS[description.outer].write(pyo, objective)
    sense = pyo.minimize if unit > 0 else pyo.maximize
    model.objective = pyo.Objective(expr=unit * objective, sense=sense)
    model.bodies = pyo.Expression(
        range(len(description.rows)), rule=lambda _, k: _expression(description.rows[k].body, base)
    )
    _add_rows(description, model, base)
    for k, ordered in enumerate(description.sets):
        model.add_component(f"set_{k}", _sos(ordered, model.x))
    model.tables = pyo.Block()
    for k, table in enumerate(description.tables):
        model.tables.add_component(f"table_{k}", _piecewise(description, table, model.x))
    limits = [_keywords(description, limit, model.x, base) for limit in description.limits]
    if description.indexed:
        model.limits = CardinalityConstraint(range(len(limits)), rule=lambda _, k: limits[k])
    else:
        for k, keywords in enumerate(limits):
            model.add_component(f"limit_{k}", CardinalityConstraint(**keywords))
    return model


def variables_of(model: Any) -> list[Any]:
    """In the order of the description. The binary of a Disjunct is its own."""
    disjuncts = model.disjuncts
    return [disjuncts[i].binary_indicator_var if i in disjuncts else x for i, x in model.x.items()]


def _add_rows(description: Description, model: Any, base: list[Any]) -> None:
    model.rows = pyo.ConstraintList()
    for disjunct in model.disjuncts.values():
        disjunct.rows = pyo.ConstraintList()
    for row, body in zip(description.rows, model.bodies.values(), strict=True):
        if row.when is None:
            model.rows.add(_relation(description, row, body.expr))
        elif row.when.binary in model.disjuncts:
            plain = replace(description, infinity=math.inf)
            relation = _relation(plain, replace(row, unit=1.0), body.expr)
            model.disjuncts[row.when.binary].rows.add(relation)
        else:
            for relation in _with_big_m(row, row.when, body.expr, base[row.when.binary]):
                model.rows.add(relation)
    for k, item in enumerate(description.disjunctions):
        disjunction = Disjunction(expr=[model.disjuncts[i] for i in item.binaries])
        model.add_component(f"disjunction_{k}", disjunction)
        options = {"bigM": item.big_m} if item.method == "gdp.bigm" else {}
        pyo.TransformationFactory(item.method).apply_to(model, targets=[disjunction], **options)


def _with_big_m(row: Row, when: Condition, body: Any, binary: Any) -> Iterator[Any]:
    for sign, side in ((1, row.upper), (-1, -row.lower)):
        if math.isinf(side):
            continue
        scaled, side, big_m = sign * row.unit * body, row.unit * side, row.unit * when.big_m
        if not when.value:
            yield scaled <= side + big_m * binary
        elif when.spelling == "factored":
            yield scaled <= side + big_m * (1 - binary)
        else:
            yield scaled + big_m * binary <= side + big_m


def _sides(description: Description, part: Any) -> tuple[float | None, float | None]:
    lower = max(part.lower * part.unit, -description.infinity)
    upper = min(part.upper * part.unit, description.infinity)
    return None if math.isinf(lower) else lower, None if math.isinf(upper) else upper


def _relation(description: Description, row: Row, body: Any) -> Any:
    if row.under_a_root:
        row, body = replace(row, upper=math.sqrt(row.upper)), pyo.sqrt(body)
    lower, upper = _sides(description, row)
    body = row.unit * body
    return body == lower if lower == upper else (lower, body, upper)


def _sos(ordered: OrderedSet, x: Any) -> Any:
    if not ordered.by_weight:
        return pyo.SOSConstraint(var=x, index=list(ordered.members), sos=ordered.level)
    weights = {i: 1.0 + 2.5 * place for place, i in enumerate(ordered.members)}
    return pyo.SOSConstraint(var=x, index=sorted(weights), weights=weights, sos=ordered.level)


def _piecewise(description: Description, table: Table, x: Any) -> Any:
    across, up = (description.variables[i].unit for i in (table.input, table.output))
    return pyo.Piecewise(
        x[table.output],
        x[table.input],
        pw_pts=[across * point for point in table.points],
        f_rule=[up * value for value in table.values],
        pw_constr_type=table.relation,
        pw_repn=table.representation,
        warning_tol=-1.0,  # in some units, any two slopes are within the default
    )


def _kink(kink: Kink, arguments: list[Any]) -> Any:
    def either(a: Any, b: Any) -> Any:
        against = 0 if kink.kind == "abs" else b
        if_above, if_below = (a, b) if kink.sign > 0 else (b, a)
        if kink.spelling == "if >=":
            return pyo.Expr_if(a >= against, if_above, if_below)
        return pyo.Expr_if(a < against, if_below, if_above)

    if kink.spelling != "call" or len(arguments) == 1:
        return reduce(either, arguments)
    if kink.kind == "abs":
        return abs(arguments[0])
    return (MaxExpression if kink.kind == "max" else MinExpression)(tuple(arguments))


_PYOMO = SimpleNamespace(exp=pyo.exp, log=pyo.log, sqrt=pyo.sqrt, kink=_kink)


_AS_PRINTED = {
    "1/exp": lambda t: 1 / pyo.exp(t),
    "-log p": lambda t: -pyo.log(1 / (1 + pyo.exp(t))),
    "-log(1-p)": lambda t: -pyo.log(1 - pyo.exp(t) / (1 + pyo.exp(t))),
    "huber": lambda t: pyo.Expr_if(abs(t) <= 1, t**2 / 2, abs(t) - 0.5),
}


def _expression(function: Function, base: list[Any], expanded: bool = False) -> Any:
    return sum(_term(term, base, expanded) for term in function.terms)


def _term(term: Term, base: list[Any], expanded: bool) -> Any:
    if term.curve in _AS_PRINTED:
        return term.weight * _AS_PRINTED[term.curve](term.argument.at(base))
    is_plain = term.factor is None and not isinstance(term.argument, Kink)
    if expanded and is_plain and term.curve == "square":
        return _multiplied_out(term, base)
    return term.write(_PYOMO, base)


def _multiplied_out(square: Term, base: list[Any]) -> Any:
    parts = [(a, base[i]) for i, a in square.argument.coefficients.items()]
    parts.append((square.argument.constant, 1))
    return sum(square.weight * a * b * x * y for a, x in parts for b, y in parts if a * b)


def _keywords(description: Description, limit: Limit, x: Any, base: list[Any]) -> dict[str, Any]:
    written = [_entry(description, entry, x, base) for entry in limit.entries]
    keywords = {"vars": [entry for entry, _ in written]}
    if limit.states_kappa:
        keywords["kappa"] = limit.kappa if limit.count is None else base[limit.count]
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
    if entry.spelling is not None:
        kink = Kink({1: "max", -1: "min", 0: "abs"}[entry.side], (), entry.spelling)
        members = [_kink(kink, [member, 0 if entry.side else -member]) for member in members]
    return members if len(members) > 1 else members[0], entry.magnitude * unit
