"""The seeded families. A seed also chooses the size and the units."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from benchmarks.cases import Builder
from benchmarks.hard import textbook
from benchmarks.problems.readers import Array
from pyomo_cc import CardinalityConstraint

_UNITS = (1.0, 100.0, 0.01, 7.0, 0.3)
# Beside the squares of the data, a smaller loss is an exact fit.
_EXACT_FIT = 1e-14


class Landscape(NamedTuple):
    build: Builder
    kappa: int
    textbook: Callable[[], float]
    """Runs the method, and returns its loss."""
    negligible: float = 0.0
    """Losses that differ by less are the same."""


def sparse_recovery(seed: int) -> Landscape:
    """Noiseless spikes, about nine tenths of as many as basis pursuit can recover."""
    random = np.random.default_rng(seed)
    sizes = ((200, 400, 68), (100, 400, 25), (150, 300, 54), (120, 600, 27), (200, 400, 72))
    rows, columns, kappa = _of(sizes, seed)
    A, signal = random.standard_normal((rows, columns)) / np.sqrt(rows), np.zeros(columns)
    planted = random.choice(columns, kappa, replace=False)
    signal[planted] = random.choice([-1.0, 1.0], kappa) * _of(_UNITS, seed)
    return _fitting(A, A @ signal, kappa, textbook.basis_pursuit)


def best_subset(seed: int) -> Landscape:
    """Neighbouring features correlate by 0.9, and there is as much noise as signal."""
    random, kappa = np.random.default_rng(seed), _of((10, 20, 30, 15, 25), seed)
    X = random.standard_normal((250, 1000))
    for j in range(1, X.shape[1]):
        X[:, j] = 0.9 * X[:, j - 1] + np.sqrt(1 - 0.9**2) * X[:, j]
    signal = X[:, np.linspace(0, X.shape[1] - 1, kappa).astype(int)].sum(axis=1)
    y = signal + random.standard_normal(len(X)) * signal.std()
    X, y = X - X.mean(axis=0), y - y.mean()
    X, y = X / np.linalg.norm(X, axis=0), y / np.linalg.norm(y)
    return _fitting(X, y * _of(_UNITS, seed), kappa, textbook.tabu_search)


def nonnegative_weights(seed: int) -> Landscape:
    """A few of many nearly parallel columns are to match the weighted total of all."""
    random = np.random.default_rng(seed)
    sizes = ((200, 2000, 120), (100, 1000, 60), (150, 1500, 60), (80, 2500, 50), (120, 600, 80))
    rows, columns, kappa = _of(sizes, seed)
    A = random.lognormal(1.5, 0.25, (rows, columns)) * _of(_UNITS, seed)
    totals = A @ random.lognormal(2, 1, columns)
    return _fitting(A, totals, kappa, textbook.backward_elimination, lower=0)


def trimmed_squares(seed: int) -> Landscape:
    """Three rows in ten are a cluster of outliers with high leverage, which mask each other."""
    random = np.random.default_rng(seed)
    rows, width = _of(((100, 4), (200, 5), (60, 3), (150, 6), (300, 4)), seed)
    outliers, kappa = 3 * rows // 10, 4 * rows // 10
    X = np.c_[np.ones(rows), random.standard_normal((rows, width - 1))]
    y = X.sum(axis=1) + random.standard_normal(rows)
    X[:outliers, 1] += 10
    y[:outliers] = -5 + random.standard_normal(outliers)
    y *= _of(_UNITS, seed)

    def build() -> pyo.ConcreteModel:
        m = pyo.ConcreteModel()
        m.x, m.shift = pyo.Var(range(width)), pyo.Var(range(rows))
        errors = _errors(X, y, m.x)
        m.objective = pyo.Objective(expr=sum((errors[i] - m.shift[i]) ** 2 for i in m.shift))
        m.limit = CardinalityConstraint(m.shift, kappa)
        return m

    def loss() -> float:
        squares = (y - X @ textbook.concentration_steps(X, y, kappa)) ** 2
        return float(np.sort(squares)[:-kappa].sum())

    return Landscape(build, kappa, loss)


def change_points(seed: int) -> Landscape:
    """A step function under noise that is nearly as large as its jumps."""
    random = np.random.default_rng(seed)
    points, kappa = _of(((1000, 10), (300, 8), (500, 15), (200, 12), (400, 6)), seed)
    levels = random.normal(0, 1.5, kappa + 1)
    breaks = np.sort(random.choice(points, kappa, replace=False))
    y = levels[np.searchsorted(breaks, np.arange(points))] + random.standard_normal(points)
    y *= _of(_UNITS, seed)

    def build() -> pyo.ConcreteModel:
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(points))
        m.objective = pyo.Objective(expr=sum((m.x[i] - v) ** 2 for i, v in enumerate(y.tolist())))
        m.limit = CardinalityConstraint([m.x[i + 1] - m.x[i] for i in range(points - 1)], kappa)
        return m

    return Landscape(build, kappa, lambda: _loss(textbook.dynamic_programming(y, kappa) - y))


FAMILIES = {
    "sparse recovery": (sparse_recovery, "basis pursuit"),
    "trimmed squares": (trimmed_squares, "concentration steps"),
    "change points": (change_points, "dynamic programming"),
    "best subset": (best_subset, "tabu search"),
    "nonnegative weights": (nonnegative_weights, "backward elimination"),
}


def _fitting(
    A: Array, b: Array, kappa: int, method: Callable[..., Array], lower: float | None = None
) -> Landscape:
    build = partial(_least_squares, A, b, kappa, lower)
    return Landscape(
        build, kappa, lambda: _loss(A @ method(A, b, kappa) - b), _EXACT_FIT * _loss(b)
    )


def _least_squares(A: Array, b: Array, kappa: int, lower: float | None) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(A.shape[1]), bounds=(lower, None))
    m.objective = pyo.Objective(expr=sum(error**2 for error in _errors(A, b, m.x)))
    m.limit = CardinalityConstraint(m.x, kappa)
    return m


def _errors(A: Array, b: Array, variables: pyo.Var) -> list[Any]:
    x, pairs = list(variables.values()), zip(A.tolist(), b.tolist(), strict=True)
    return [sum(a * v for a, v in zip(row, x, strict=True)) - target for row, target in pairs]


def _loss(errors: Array) -> float:
    return float(errors @ errors)


def _of(choices: tuple[Any, ...], seed: int) -> Any:
    return choices[seed % len(choices)]
