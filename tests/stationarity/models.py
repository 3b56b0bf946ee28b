"""Small models with known answers, and a check of a report by Pyomo's own arithmetic."""

import math

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.calculus.derivatives import Modes, differentiate

from pyomo_cc import CardinalityConstraint

DISC_EDGE = 1 - math.sqrt(3) / 2


def build(point, objective, kappa, *rows, bounds=(None, None), sense=pyo.minimize, **limit):
    """A model that holds `point`. The objective and the rows are functions of the list x."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(point)), bounds=bounds)
    x = list(m.x.values())
    m.f = pyo.Objective(expr=objective(x), sense=sense)
    m.g = pyo.ConstraintList(starting_index=0)
    for row in rows:
        m.g.add(row(x))
    m.limit = CardinalityConstraint(m.x, kappa, **limit)
    return load(m, point)


def load(m, point):
    for variable, value in zip(m.x.values(), point, strict=True):
        variable.set_value(float(value), skip_validation=True)
    return m


def distance_to(*target):
    return lambda x: sum((v - t) ** 2 for v, t in zip(x, target, strict=False)) / 2


def dot(coefficients, x):
    return sum(float(c) * v for c, v in zip(coefficients, x, strict=True))


def quadratic(matrix, linear):
    return lambda x: (
        dot(linear, x) + sum(v * dot(row, x) for v, row in zip(x, matrix, strict=True)) / 2
    )


FIVE_MATRIX, FIVE_LINEAR = np.eye(5) + 1, -np.array([3.0, 2, 3, 12, 5])

# Each is the objective, kappa, and the bodies of the constraints "<= 0".
KNOWN = {
    "3.1": (distance_to(1, 1), 2, [lambda x: x[0] * x[2]]),
    "3.2": (distance_to(1, 1), 1, []),
    "disc": (lambda x: x[0] + 10 * x[1], 1, [lambda x: (x[0] - 0.5) ** 2 + (x[1] - 1) ** 2 - 1]),
    "five": (quadratic(FIVE_MATRIX, FIVE_LINEAR), 2, []),
}


def known(name, point, *, objective_factor=1.0, row_factor=1.0, order=None, units=None):
    """Entry `i` of the known problem is `units[i]` times variable `order[i]`."""
    objective, kappa, bodies = KNOWN[name]
    order = range(len(point)) if order is None else order
    units = np.ones(len(point)) if units is None else units

    def original(x):
        return [float(unit) * x[j] for unit, j in zip(units, order, strict=True)]

    values = np.zeros(len(point))
    values[list(order)] = np.array(point) / units
    return build(
        values,
        lambda x: objective_factor * objective(original(x)),
        kappa,
        *(lambda x, body=body: row_factor * body(original(x)) <= 0 for body in bodies),
        sense=pyo.minimize if objective_factor > 0 else pyo.maximize,
    )


def lagrangian_gradient(m, report):
    variables = list(m.component_data_objects(pyo.Var))
    weighted = [(m.f.expr, 1 if m.f.is_minimizing() else -1)]
    weighted += [(constraint.body, value) for constraint, value in report.multipliers.items()]
    weighted += [*report.gamma.items(), *report.bound_multipliers.items()]
    lagrangian = sum(weight * expression for expression, weight in weighted)
    return np.array(differentiate(lagrangian, wrt_list=variables, mode=Modes.reverse_numeric))


def assert_better(m, report):
    """The report's better point is feasible and better. The model holds it afterwards."""
    sign = 1 if m.f.is_minimizing() else -1
    before = sign * pyo.value(m.f)
    for variable, value in report.better_point.items():
        assert variable.lb is None or value >= variable.lb
        assert variable.ub is None or value <= variable.ub
        variable.value = value
    assert sign * pyo.value(m.f) < before
    # The limits take part: each has a constraint that measures its violation.
    for constraint in m.component_data_objects(pyo.Constraint, active=True):
        assert constraint.slack() >= -1e-9, constraint.name
