"""Checks the values in a Pyomo model against what it declares, knowing nothing of its origin."""

import math
from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet
from pyomo.repn import generate_standard_repn
from pyomo.util.vars_from_expressions import get_vars_from_components

from benchmarks.judges.writer import variables_of


def faults_of_variables(model: Any) -> Iterator[str]:
    """Bounds and integrality hold exactly. A variable that nothing uses needs no value."""
    used = ComponentSet(
        get_vars_from_components(model, (pyo.Constraint, pyo.Objective), active=True)
    )
    for sos in model.component_data_objects(pyo.SOSConstraint, active=True):
        used.update(sos.get_variables())
    for x in variables_of(model):
        if x in used or x.value is not None:
            yield from _faults_of(x)
    for row in _generated_rows(model):
        for x in generate_standard_repn(row.body).linear_vars:
            yield from _faults_of(x)


def faults_of_sets(model: Any) -> Iterator[str]:
    for sos in model.component_data_objects(pyo.SOSConstraint, active=True):
        ordered = sorted(sos.get_items(), key=lambda item: item[1])
        nonzero = [place for place, (x, _) in enumerate(ordered) if x.value != 0]
        if nonzero and nonzero[-1] - nonzero[0] >= sos.level:
            yield f"the point breaks the SOS {sos.name}"


def faults_of_generated_rows(model: Any, tolerance: float) -> Iterator[str]:
    for row in _generated_rows(model):
        terms = generate_standard_repn(row.body)
        pairs = zip(terms.linear_coefs, terms.linear_vars, strict=True)
        size = sum(abs(a * x.value) for a, x in pairs) + abs(terms.constant)
        if -row.slack() > tolerance * (size + abs(row.body())):
            yield f"the point breaks {row.name}"


def _faults_of(x: Any) -> Iterator[str]:
    if x.value is None or not math.isfinite(x.value):
        yield f"{x.name} has no finite value"
    elif (x.has_lb() and x.value < x.lb) or (x.has_ub() and x.value > x.ub):
        yield f"the point breaks a bound of {x.name}"
    elif x.is_integer() and x.value != round(x.value):
        yield f"{x.name} is {x.value!r}, which is not an integer"


def _generated_rows(model: Any) -> Iterator[Any]:
    """The linear rows that Piecewise has written."""
    return model.tables.component_data_objects(pyo.Constraint, active=True)
