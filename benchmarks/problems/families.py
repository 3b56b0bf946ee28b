"""Seeded models with several limits, many small ones, or a linear objective."""

import itertools
import math
from functools import partial

import numpy as np
import pyomo.environ as pyo

from benchmarks.cases import Builder
from benchmarks.problems import models
from benchmarks.problems.readers import Array, Samples
from pyomo_cc import CardinalityConstraint


def rebalancing(seed: int, assets: int = 20) -> pyo.ConcreteModel:
    """Least variance with at most 6 names and 4 trades, from 5 equal holdings."""
    m, x = _least_variance(seed, assets, cap=1.0)
    held = np.r_[np.full(5, 0.2), np.zeros(assets - 5)]
    m.names = CardinalityConstraint(m.x, 6, min_magnitude=0.05)
    m.trades = CardinalityConstraint(x - held, 4, min_magnitude=0.01)
    return m


def five_ten_forty(seed: int, assets: int = 30) -> pyo.ConcreteModel:
    """No holding is above 10%, and those above 5% add up to at most 40%."""
    m, _ = _least_variance(seed, assets, cap=0.1)
    stocks = range(assets)
    m.large, m.small = pyo.Var(stocks, bounds=(0, 0.1)), pyo.Var(stocks, bounds=(0, 0.05))
    m.parts = pyo.Constraint(stocks, rule=lambda m, i: m.x[i] == m.large[i] + m.small[i])
    m.forty = pyo.Constraint(expr=sum(m.large.values()) <= 0.4)
    m.either = CardinalityConstraint(stocks, rule=lambda m, i: ([m.large[i], m.small[i]], 1))
    m.names = CardinalityConstraint(m.x, 20, at_least=15, min_magnitude=0.01)
    return m


def _least_variance(seed: int, assets: int, cap: float) -> tuple[pyo.ConcreteModel, Array]:
    random = np.random.default_rng(seed)
    loadings = 0.15 * np.c_[random.uniform(0.5, 1.5, assets), random.normal(0, 0.5, (assets, 3))]
    covariance = loadings @ loadings.T + np.diag(random.uniform(0.15, 0.4, assets) ** 2)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(assets), bounds=(0, cap))
    x = np.array(list(m.x.values()))
    m.objective = pyo.Objective(expr=x @ covariance @ x)
    m.budget = pyo.Constraint(expr=sum(x) == 1)
    return m, x


def truss(seed: int, columns: int = 5, kappa: int = 6) -> pyo.ConcreteModel:
    """The lightest cantilever of few bars. Seed 0 pulls straight down, and the others aslant."""
    nodes = list(itertools.product(range(columns), range(3)))  # the first column is the wall
    bars = [
        (a, b)
        for a, b in itertools.combinations(nodes, 2)
        if b[0] and math.gcd(a[0] - b[0], a[1] - b[1]) == 1
    ]
    angle = np.random.default_rng(seed).uniform(-0.5, 0.5) if seed else 0.0
    load, lengths = (math.sin(angle), -math.cos(angle)), [math.dist(*bar) for bar in bars]
    m = pyo.ConcreteModel()
    m.area, m.force = pyo.Var(range(len(bars)), bounds=(0, 10)), pyo.Var(range(len(bars)))
    m.laws = pyo.ConstraintList()
    for i, sign in itertools.product(m.area, (1, -1)):
        m.laws.add(sign * m.force[i] <= m.area[i])
    for node, axis in itertools.product(nodes[3:], (0, 1)):
        pull = sum(
            m.force[i] * (b[axis] - a[axis]) / lengths[i] * ((node == b) - (node == a))
            for i, (a, b) in enumerate(bars)
            if node in (a, b)
        )
        m.laws.add(pull == load[axis] * (node == (columns - 1, 1)))
    m.objective = pyo.Objective(expr=sum(lengths[i] * m.area[i] for i in m.area))
    m.few = CardinalityConstraint(m.area, kappa)
    return m


def battery(seed: int, hours: int = 720) -> pyo.ConcreteModel:
    """Trades on hourly prices, some negative, and never charges and discharges at once."""
    noise, times = np.random.default_rng(seed).normal(0, 10, hours), range(hours)
    prices = 30 + 45 * np.sin(np.arange(hours) * np.pi / 12) + noise
    m = pyo.ConcreteModel()
    m.put, m.take = pyo.Var(times, bounds=(0, 1)), pyo.Var(times, bounds=(0, 1))
    m.level = pyo.Var(times, bounds=(0, 3))

    def store(m: pyo.ConcreteModel, t: int) -> object:
        return m.level[t] == (m.level[t - 1] if t else 1) + 0.9 * m.put[t] - m.take[t] / 0.9

    m.store = pyo.Constraint(times, rule=store)
    m.objective = pyo.Objective(expr=sum(prices[t] * (m.put[t] - m.take[t]) for t in times))
    m.one_way = CardinalityConstraint(times, rule=lambda m, t: ([m.put[t], m.take[t]], 1))
    return m


def ridge_subset(
    rows: int, columns: int, kappa: int = 10, seed: int = 0
) -> tuple[Builder, Samples]:
    """Neighbouring features correlate by 0.5, and the signal-to-noise ratio is 5."""
    random = np.random.default_rng(seed)
    X = random.standard_normal((rows, columns))
    for j in range(1, columns):
        X[:, j] = 0.5 * X[:, j - 1] + np.sqrt(0.75) * X[:, j]
    signal = X[:, np.linspace(0, columns - 1, kappa).astype(int)].sum(axis=1)
    y = signal + random.standard_normal(rows) * signal.std() / np.sqrt(5)
    X, y = X - X.mean(axis=0), y - y.mean()
    samples = Samples(X / np.linalg.norm(X, axis=0), y / np.linalg.norm(y))
    return partial(_ridge, samples, kappa), samples


def _ridge(samples: Samples, kappa: int) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(samples.features.shape[1]))
    x, pairs = (
        list(m.x.values()),
        zip(samples.features.tolist(), samples.response.tolist(), strict=True),
    )
    errors = (sum(a * v for a, v in zip(row, x, strict=True)) - y for row, y in pairs)
    m.objective = pyo.Objective(
        expr=sum(e**2 for e in errors) + models.RIDGE * sum(v**2 for v in x)
    )
    m.limit = CardinalityConstraint(m.x, kappa)
    return m
