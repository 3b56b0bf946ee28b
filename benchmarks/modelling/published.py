"""A MINLPLib file as it is published, with its binaries and big-M rows."""

import json
import operator
from pathlib import Path

import pyomo.environ as pyo

_RELATIONS = {"<=": operator.le, ">=": operator.ge, "==": operator.eq}


def as_published(file: Path) -> pyo.ConcreteModel:
    content, m = json.loads(file.read_text()), pyo.ConcreteModel()
    variables = content["variables"]
    m.x = pyo.Var(
        list(variables),
        domain=lambda m, name: pyo.Binary if variables[name]["binary"] else pyo.Reals,
        bounds=lambda m, name: (variables[name]["lb"], variables[name]["ub"]),
    )
    m.objective = pyo.Objective(expr=m.x["objvar"])
    m.rows = pyo.ConstraintList()
    for row in content["constraints"]:
        linear = sum(c * m.x[name] for name, c in row.get("linear", {}).items())
        quadratic = sum(c * m.x[i] * m.x[j] for i, j, c in row.get("quadratic", []))
        m.rows.add(_RELATIONS[row["sense"]](linear + quadratic, row["rhs"]))
    return m
