"""The mixed-integer form of each family."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pyomo.environ as pyo

from benchmarks.peers.task import Task
from benchmarks.problems.models import RIDGE
from benchmarks.problems.readers import Samples


@contextmanager
def mixed_integer_form(model: pyo.ConcreteModel, task: Task) -> Iterator[pyo.ConcreteModel]:
    """The model to solve. On leaving, its answer is in the variables of `model`."""
    if task.family == "regression":
        with _gram_form(model, task.samples, task.kappa) as gram:
            yield gram
        return
    task.rescale(model)
    # The logistic objective is log 2 at zero, so no better point has a larger ridge term.
    options = {"bigM": math.sqrt(math.log(2) / RIDGE)} if task.family == "logistic" else {}
    pyo.TransformationFactory("cc.bigm").apply_to(model, **options)
    yield model


@contextmanager
def _gram_form(
    model: pyo.ConcreteModel, samples: Samples, kappa: int
) -> Iterator[pyo.ConcreteModel]:
    """Standardised least squares by its Gram matrix, with SOS1 sets in place of a guessed M.

    cc.sos1 would add two copies per feature, which takes 64 features past Gurobi's size limit.
    """
    X, y = samples.features, samples.response
    spreads = np.where(X.std(axis=0) > 0, X.std(axis=0), 1.0)
    Z, target = (X - X.mean(axis=0)) / spreads, (y - y.mean()) / y.std()
    G, c, columns = Z.T @ Z, Z.T @ target, range(X.shape[1])
    m = pyo.ConcreteModel()
    m.x = pyo.Var(columns)
    m.unused = pyo.Var(columns, domain=pyo.Binary)
    m.objective = pyo.Objective(
        expr=sum(G[i, j] * m.x[i] * m.x[j] for i in columns for j in columns)
        - 2 * sum(c[j] * m.x[j] for j in columns)
        + target @ target
    )
    m.count = pyo.Constraint(expr=sum(m.unused.values()) >= len(columns) - kappa)
    m.link = pyo.SOSConstraint(columns, rule=lambda m, j: [m.x[j], m.unused[j]], sos=1)
    yield m
    if m.x[0].value is not None:
        values = np.array([m.x[j].value * (m.unused[j].value < 0.5) for j in columns])
        coefficients = values * y.std() / spreads
        model.x.set_values(dict(enumerate(coefficients.tolist())))
        model.intercept.set_value(float(y.mean() - X.mean(axis=0) @ coefficients))
