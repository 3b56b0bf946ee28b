"""The benchmark's models, typed as a user would: plain sums of floats, and no initial values.

Each has an `objective`, and its CardinalityConstraint is `limit`.
"""

import operator
from typing import Any

import pyomo.environ as pyo

from benchmarks.problems.readers import Array, ConicPortfolio, Market, Samples
from pyomo_cc import CardinalityConstraint

RIDGE = 0.001
_RELATIONS = {"<=": operator.le, ">=": operator.ge, "==": operator.eq}


def mean_variance(market: Market, kappa: int, buy_in: bool = False) -> pyo.ConcreteModel:
    assets = range(len(market.returns))
    Q, mu, caps = market.covariance.tolist(), market.returns.tolist(), market.caps.tolist()
    m = pyo.ConcreteModel()
    m.x = pyo.Var(assets, bounds=lambda m, i: (0, caps[i]))
    m.objective = pyo.Objective(expr=sum(Q[i][j] * m.x[i] * m.x[j] for i in assets for j in assets))
    m.budget = pyo.Constraint(expr=sum(m.x[i] for i in assets) == 1)
    m.gain = pyo.Constraint(expr=sum(mu[i] * m.x[i] for i in assets) >= market.required_return)
    m.limit = CardinalityConstraint(m.x, kappa, min_magnitude=market.buy_ins if buy_in else None)
    return m


def least_squares(samples: Samples, kappa: int) -> pyo.ConcreteModel:
    m, predictions = _linear_predictor(samples.features, kappa)
    pairs = zip(samples.response.tolist(), predictions, strict=True)
    m.objective = pyo.Objective(expr=sum((y - prediction) ** 2 for y, prediction in pairs))
    return m


def logistic(samples: Samples, kappa: int) -> pyo.ConcreteModel:
    m, scores = _linear_predictor(samples.features, kappa)
    pairs = zip(samples.response.tolist(), scores, strict=True)
    loss = sum(pyo.log(1 + pyo.exp(-y * score)) for y, score in pairs)
    m.objective = pyo.Objective(expr=loss / len(scores) + RIDGE * sum(m.x[j] ** 2 for j in m.x))
    return m


def conic_portfolio(portfolio: ConicPortfolio, kappa: int) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.x = pyo.Var(list(portfolio.bounds), bounds=portfolio.bounds)
    m.objective = pyo.Objective(expr=m.x["objvar"])
    m.rows = pyo.ConstraintList()
    for row in portfolio.rows:
        linear = sum(c * m.x[name] for name, c in row.get("linear", {}).items())
        quadratic = sum(c * m.x[i] * m.x[j] for i, j, c in row.get("quadratic", []))
        m.rows.add(_RELATIONS[row["sense"]](linear + quadratic, row["rhs"]))
    m.limit = CardinalityConstraint([m.x[name] for name in portfolio.counted], kappa)
    return m


def simplex_quadratic(Q: Array, kappa: int) -> pyo.ConcreteModel:
    indices, Q = range(len(Q)), Q.tolist()
    m = pyo.ConcreteModel()
    m.x = pyo.Var(indices, bounds=(0, 1))
    m.objective = pyo.Objective(
        expr=sum(Q[i][j] * m.x[i] * m.x[j] for i in indices for j in indices if Q[i][j])
    )
    m.budget = pyo.Constraint(expr=sum(m.x[i] for i in indices) == 1)
    m.limit = CardinalityConstraint(m.x, kappa)
    return m


def _linear_predictor(X: Array, kappa: int) -> tuple[pyo.ConcreteModel, list[Any]]:
    columns = range(X.shape[1])
    m = pyo.ConcreteModel()
    m.x = pyo.Var(columns)
    m.intercept = pyo.Var()
    m.limit = CardinalityConstraint(m.x, kappa)
    return m, [m.intercept + sum(row[j] * m.x[j] for j in columns) for row in X.tolist()]
