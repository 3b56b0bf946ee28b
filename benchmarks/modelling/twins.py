"""Models with kinks. Each is built as typed, or with a variable for each kink."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import MaxExpression

from pyomo_cc import CardinalityConstraint


class Typed:
    def __init__(self) -> None:
        self.model = pyo.ConcreteModel()

    def size(self, value: Any) -> Any:
        return abs(value)

    def positive_part(self, value: Any) -> Any:
        return MaxExpression((value, 0))

    def larger(self, first: Any, second: Any) -> Any:
        return MaxExpression((first, second))


class Linearised(Typed):
    def __init__(self) -> None:
        super().__init__()
        self.model.above = pyo.VarList(domain=pyo.NonNegativeReals)
        self.model.pieces = pyo.ConstraintList()

    def size(self, value: Any) -> Any:
        return self.larger(value, -value)

    def positive_part(self, value: Any) -> Any:
        return self.larger(value)

    def larger(self, *pieces: Any) -> Any:
        above = self.model.above.add()
        for piece in pieces:
            self.model.pieces.add(above >= piece)
        return above


def turnover(form: Typed, size: int, seed: int) -> None:
    m, risk, _, held = _portfolio(form, size, seed, least=0.0)
    m.objective = pyo.Objective(expr=risk)
    m.turnover = pyo.Constraint(expr=sum(form.size(m.x[i] - held[i]) for i in m.x) <= 0.6)


def gross_exposure(form: Typed, size: int, seed: int) -> None:
    m, risk, gain, _ = _portfolio(form, size, seed, least=-1.0)
    m.objective = pyo.Objective(expr=2 * risk - gain)
    m.leverage = pyo.Constraint(expr=sum(form.size(x) for x in m.x.values()) <= 1.6)


def proportional_costs(form: Typed, size: int, seed: int) -> None:
    m, risk, gain, held = _portfolio(form, size, seed, least=0.0)
    costs = sum(0.01 * form.size(m.x[i] - held[i]) for i in m.x)
    m.objective = pyo.Objective(expr=2 * risk - gain + costs)


def absolute_loss(form: Typed, size: int, seed: int) -> None:
    m, pairs = _regression(form, size, seed)
    m.objective = pyo.Objective(expr=sum(form.size(y - fit) for y, fit in pairs))


def hinge_loss(form: Typed, size: int, seed: int) -> None:
    m, pairs = _regression(form, size, seed)
    loss = sum(form.positive_part(1 - float(np.sign(y)) * fit) for y, fit in pairs)
    m.objective = pyo.Objective(expr=loss + 0.5 * sum(x**2 for x in m.x.values()))


def quantile_loss(form: Typed, size: int, seed: int) -> None:
    m, pairs = _regression(form, size, seed)
    loss = sum(form.larger(0.8 * (y - fit), -0.2 * (y - fit)) for y, fit in pairs)
    m.objective = pyo.Objective(expr=loss)


FAMILIES: dict[str, Callable[[Typed, int, int], None]] = {
    family.__name__: family
    for family in (
        *(turnover, gross_exposure, proportional_costs),
        *(absolute_loss, hinge_loss, quantile_loss),
    )
}


def _portfolio(
    form: Typed, size: int, seed: int, least: float
) -> tuple[Any, Any, Any, list[float]]:
    rng, m, kappa = np.random.default_rng(seed), form.model, max(size // 6, 2)
    loadings = 0.15 * np.c_[rng.uniform(0.5, 1.5, size), rng.normal(0, 0.5, (size, 3))]
    covariance = (loadings @ loadings.T + np.diag(rng.uniform(0.15, 0.4, size) ** 2)).tolist()
    means = rng.normal(0.08, 0.05, size).tolist()
    m.x = pyo.Var(range(size), bounds=(least, 1))
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.limit = CardinalityConstraint(m.x, kappa)
    risk = sum(covariance[i][j] * m.x[i] * m.x[j] for i in m.x for j in m.x)
    held = [1 / kappa] * kappa + [0.0] * (size - kappa)
    return m, risk, sum(means[i] * m.x[i] for i in m.x), held


def _regression(form: Typed, size: int, seed: int) -> tuple[Any, list[tuple[float, Any]]]:
    """``size`` samples, of a quarter as many correlated features."""
    rng, m, width = np.random.default_rng(seed), form.model, size // 4
    features = rng.standard_normal((size, width))
    features[:, 1:] += 0.8 * features[:, :-1]
    responses = features[:, ::4].sum(axis=1) + rng.standard_t(2, size)
    m.x = pyo.Var(range(width), bounds=(-10, 10))
    m.limit = CardinalityConstraint(m.x, max(width // 5, 1))
    fits = [sum(a * x for a, x in zip(row, m.x.values(), strict=True)) for row in features.tolist()]
    return m, list(zip(responses.tolist(), fits, strict=True))
