"""Seeded problems of any size. Each generator draws its data, and returns the model's builder."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo

from benchmarks.cases import Builder
from benchmarks.problems import models
from benchmarks.problems.readers import Array, Market, Samples
from pyomo_cc import CardinalityConstraint

FACTORS = 15
SECTORS = 11
POSITION_CAP = 0.05
SECTOR_BAND = 0.02
TRACKING_ERROR_CAP = 0.025


@dataclass(frozen=True)
class RiskModel:
    """Annual covariance B B' + diag(specific), with uncorrelated factors of unit variance."""

    loadings: list[list[float]]
    specific_variances: list[float]


def factor_portfolio(
    assets: int, kappa: int = 50, *, named_expressions: bool = False, seed: int = 0
) -> Builder:
    """Least variance at a required return. The exposures are variables, or named Expressions."""
    random = np.random.default_rng(seed)
    risk = _risk_model(random, random.uniform(0.15, 0.45, assets))
    returns = 0.02 + 0.3 * np.array(risk.loadings)[:, 0] + random.normal(0, 0.02, assets)
    required, returns = float(np.quantile(returns, 0.7)), returns.tolist()

    def build() -> pyo.ConcreteModel:
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(assets), bounds=(0, 1))
        m.objective = pyo.Objective(expr=_add_variance(m, risk, m.x, named_expressions))
        m.budget = pyo.Constraint(expr=sum(m.x[i] for i in m.x) == 1)
        m.gain = pyo.Constraint(expr=sum(returns[i] * m.x[i] for i in m.x) >= required)
        m.limit = CardinalityConstraint(m.x, kappa)
        return m

    return build


def capped_portfolio(assets: int, kappa: int = 50, *, seed: int = 0) -> Builder:
    """Least variance with no market factor and a cap on each holding, whose gap stays open."""
    random = np.random.default_rng(seed)
    loadings, specific = (
        random.normal(0, 0.05, (assets, FACTORS)),
        random.uniform(0.01, 0.09, assets),
    )
    risk, returns = (
        RiskModel(loadings.tolist(), specific.tolist()),
        random.normal(0.05, 0.03, assets).tolist(),
    )

    def build() -> pyo.ConcreteModel:
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(assets), bounds=(0, 2 * POSITION_CAP))
        m.objective = pyo.Objective(expr=_add_variance(m, risk, m.x, named_expressions=True))
        m.budget = pyo.Constraint(expr=sum(m.x[i] for i in m.x) == 1)
        m.gain = pyo.Constraint(expr=sum(returns[i] * m.x[i] for i in m.x) >= 0.07)
        m.limit = CardinalityConstraint(m.x, kappa)
        return m

    return build


def desk_portfolio(assets: int = 3000, kappa: int = 100, *, seed: int = 0) -> Builder:
    """The highest score within a tracking error and sector bands around a cap-weighted index."""
    random = np.random.default_rng(seed)
    # As in a broad equity index, the largest of 3,000 weighs about 4% and the top ten about 20%.
    sizes = 1 / (np.arange(assets) + 4.0) ** 1.05
    index = (sizes / sizes.sum()).tolist()
    # Small companies are the more volatile.
    volatilities = np.linspace(0.18, 0.40, assets) * random.uniform(0.8, 1.2, assets)
    risk = _risk_model(random, volatilities)
    scores = random.standard_normal(assets).tolist()
    sector_of = random.integers(SECTORS, size=assets)
    sectors = [np.flatnonzero(sector_of == s).tolist() for s in np.unique(sector_of)]

    def build() -> pyo.ConcreteModel:
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(assets), bounds=(0, POSITION_CAP))
        active = [m.x[i] - index[i] for i in m.x]
        m.objective = pyo.Objective(expr=sum(scores[i] * m.x[i] for i in m.x), sense=pyo.maximize)
        m.budget = pyo.Constraint(expr=sum(m.x[i] for i in m.x) == 1)
        m.tracking = pyo.Constraint(expr=_add_variance(m, risk, active) <= TRACKING_ERROR_CAP**2)
        m.bands = pyo.ConstraintList()
        for members in sectors:
            m.bands.add((-SECTOR_BAND, sum(active[i] for i in members), SECTOR_BAND))
        m.limit = CardinalityConstraint(m.x, kappa)
        return m

    return build


def planted_regression(
    rows: int = 500, columns: int = 5000, planted: int = 10, *, seed: int = 0
) -> tuple[Builder, list[int]]:
    """Least squares, and the features that made its response."""
    random = np.random.default_rng(seed)
    features = random.standard_normal((rows, columns))
    support = np.sort(random.choice(columns, planted, replace=False))
    coefficients = random.choice([-1, 1], planted) * random.uniform(0.5, 1.5, planted)
    response = features[:, support] @ coefficients + random.standard_normal(rows)
    return partial(models.least_squares, Samples(features, response), planted), support.tolist()


def dense_quadratic(assets: int = 400, kappa: int = 10, *, seed: int = 0) -> Builder:
    """A mean-variance portfolio with its covariance written out in full."""
    random = np.random.default_rng(seed)
    risk = _risk_model(random, random.uniform(0.15, 0.45, assets))
    covariance = np.inner(risk.loadings, risk.loadings) + np.diag(risk.specific_variances)
    returns = random.uniform(0.02, 0.12, assets)
    market = Market(returns, covariance, 0.08, np.zeros(assets), np.ones(assets))
    return partial(models.mean_variance, market, kappa)


def dense_least_squares(rows: int = 500, columns: int = 200, *, seed: int = 0) -> Builder:
    return planted_regression(rows, columns, seed=seed)[0]


def dense_logistic(
    rows: int = 500, columns: int = 200, kappa: int = 10, *, seed: int = 0
) -> Builder:
    random = np.random.default_rng(seed)
    features = random.standard_normal((rows, columns))
    classes = np.sign(features[:, :10].sum(axis=1) + random.logistic(size=rows))
    return partial(models.logistic, Samples(features, classes), kappa)


TRANSLATION_CASES = {
    "quadratic 400": dense_quadratic,
    "least squares 500 x 200": dense_least_squares,
    "logistic 500 x 200": dense_logistic,
}


def _risk_model(random: np.random.Generator, specific_volatilities: Array) -> RiskModel:
    """A market factor of 16% volatility with betas around one, and style factors of 2 to 6%."""
    assets = len(specific_volatilities)
    market = 0.16 * random.normal(1, 0.25, assets)
    styles = random.standard_normal((assets, FACTORS - 1)) * np.linspace(0.06, 0.02, FACTORS - 1)
    return RiskModel(np.c_[market, styles].tolist(), (specific_volatilities**2).tolist())


def _add_variance(
    m: pyo.ConcreteModel, risk: RiskModel, weights: Any, named_expressions: bool = False
) -> Any:
    """Add the factor exposures of `weights` to the model, and return their variance."""
    B, specific = risk.loadings, risk.specific_variances
    assets, factors = range(len(B)), range(FACTORS)

    def exposure(m: pyo.ConcreteModel, k: int) -> Any:
        return sum(B[i][k] * weights[i] for i in assets)

    if named_expressions:
        m.exposure = pyo.Expression(factors, rule=exposure)
    else:
        m.exposure = pyo.Var(factors)
        m.definition = pyo.Constraint(factors, rule=lambda m, k: m.exposure[k] == exposure(m, k))
    common = sum(m.exposure[k] ** 2 for k in factors)
    return common + sum(specific[i] * weights[i] ** 2 for i in assets)
