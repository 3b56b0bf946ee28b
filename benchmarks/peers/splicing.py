"""abess, which takes a table of samples and no model."""

import pyomo.environ as pyo

from benchmarks.peers.task import Task
from benchmarks.problems.models import RIDGE


def solve_with_abess(model: pyo.ConcreteModel, task: Task) -> str:
    import abess

    X, y = task.samples.features, task.samples.response
    settings = {"support_size": [min(task.kappa, X.shape[1])], "thread": 1}
    if task.family == "regression":
        fit = abess.LinearRegression(**settings).fit(X, y)
    else:
        # abess sums the loss where the model averages it. Its default stops Newton after 10 steps.
        fit = abess.LogisticRegression(
            alpha=RIDGE * len(y), primary_model_fit_max_iter=100, **settings
        ).fit(X, (y > 0).astype(int))
    model.x.set_values(dict(enumerate(fit.coef_.tolist())))
    model.intercept.set_value(float(fit.intercept_))
    return ""
