"""Ill-conditioned fits reach the least squares that exact arithmetic gives."""

import itertools
from fractions import Fraction

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_cc import CardinalityConstraint
from tests.claims.checks import assert_solves


def exact_least_squares(columns, response):
    """Eliminating the columns from the Gram matrix leaves the residual sum in its corner."""
    data = np.vectorize(Fraction, otypes=[object])(np.c_[columns, response].astype(float))
    gram = data.T @ data
    while len(gram) > 1:
        gram = gram[1:, 1:] - np.outer(gram[1:, 0], gram[0, 1:]) / gram[0, 0]
    return float(gram[0, 0])


def regression(columns, response, kappa, uncounted=0):
    """The model, and its optimum. The first columns may be outside the limit."""
    size = columns.shape[1]
    m = pyo.ConcreteModel()
    m.b = pyo.Var(range(size))
    b = list(m.b.values())
    m.sse = pyo.Objective(expr=sum((columns @ b - response) ** 2))
    m.limit = CardinalityConstraint(b[uncounted:], kappa)
    subsets = itertools.combinations(range(uncounted, size), kappa)
    fits = (exact_least_squares(columns[:, [*range(uncounted), *s]], response) for s in subsets)
    return m, min(fits)


@pytest.mark.parametrize(
    ("first", "count", "unit"), [(2000, 21, 1), (1990, 31, 1e6), (1950, 15, 1e-3)]
)
def test_an_exact_cubic_in_the_calendar_year(first, count, unit):
    years = np.arange(first, first + count, dtype=float)
    age = years - years.mean()
    response = unit * (0.05 * age**2 - 0.002 * age**3)
    m, _ = regression(np.vander(years, 4, increasing=True), response, 4)
    assert_solves(m, 0, margin=1e-9 * response @ response)


@pytest.mark.parametrize(
    ("seed", "first", "last", "powers", "kappa", "unit"),
    [
        (0, 2000, 2020, 4, 3, 1),
        (1, 1980, 2020, 4, 4, 1e3),
        (2, 2000, 2020, 3, 2, 1e-3),
        (3, 0, 100, 7, 3, 1),
        (4, 300, 600, 6, 4, 1e6),
        (5, 1, 1000, 6, 6, 1),
    ],
)
def test_a_noisy_trend_in_raw_powers(seed, first, last, powers, kappa, unit):
    rng = np.random.default_rng(seed)
    trend = np.polyval(rng.normal(size=4), np.linspace(-1, 1, 21))
    response = unit * (trend + 0.1 * rng.normal(size=21))
    columns = np.vander(np.linspace(first, last, 21), powers, increasing=True)
    assert_solves(*regression(columns, response, kappa), rel=1e-5)


@pytest.mark.parametrize(
    ("seed", "size", "offset", "unit"),
    [(0, 5, 1e5, 1), (1, 8, 1e8, 1), (2, 6, 1e8, 1e-3), (3, 7, -1e7, 1e3), (4, 6, 1e9, 1)],
)
def test_an_offset_that_the_intercept_absorbs(seed, size, offset, unit):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(25, size))
    response = unit * (offset + features[:, -3:].sum(axis=1) + rng.normal(size=25))
    assert_solves(*regression(np.c_[np.ones(25), features], response, 3, uncounted=1), rel=1e-5)
