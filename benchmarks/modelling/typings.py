"""Models as a textbook prints them, each beside a twin that suits the solver.

Each kind draws its data from a generator, and builds either model. The twin comes with a function
that gives the typed model's objective at the twin's point.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_cc import CardinalityConstraint

Built = Callable[[], float] | None


def build(kind: str, size: int, seed: int, *, typed: bool) -> tuple[Any, Callable[[], float]]:
    """The model, which is minimised, and the value of its point as the typed model has it."""
    m = pyo.ConcreteModel()
    value = KINDS[kind](m, np.random.default_rng(seed), size, typed)
    return m, value if value and not typed else lambda: pyo.value(m.objective)


def _market(m: Any, rng: Any, size: int, weeks: int | None = None) -> tuple[Any, Any, Any]:
    weeks, unit = weeks or 3 * size, 10.0 ** rng.integers(-1, 2)
    returns = rng.normal(0, 0.15, (weeks, 1)) * rng.uniform(0.5, 1.5, size)
    returns += rng.normal(0, 0.2, (weeks, size))
    m.x = pyo.Var(range(size), bounds=(0, 1))
    x = np.array(list(m.x.values()))
    m.budget = pyo.Constraint(expr=x.sum() == 1)
    return x, np.cov(unit * returns.T), unit * rng.uniform(0.01, 0.15, size)


def _kappa(size: int) -> int:
    return 2 + size // 10


def _quadratic(matrix: Any, x: Any) -> Any:
    return pyo.quicksum(q * x[i] * x[j] for (i, j), q in np.ndenumerate(matrix))


def rounded_covariance(m: Any, rng: Any, size: int, typed: bool) -> Built:
    x, exact, _ = _market(m, rng, size, weeks=2 + 2 * size // 3)
    stored = exact.astype(np.float32).astype(float)
    m.objective = pyo.Objective(expr=_quadratic(stored if typed else exact, x))
    m.few = CardinalityConstraint(m.x, _kappa(size))
    return lambda: pyo.value(_quadratic(stored, x))


def capped_root(m: Any, rng: Any, size: int, typed: bool) -> Built:
    x, covariance, means = _market(m, rng, size)
    index = rng.dirichlet(np.ones(size))
    some = (np.arange(size) < _kappa(size)) / _kappa(size) - index
    variance, most = _quadratic(covariance, x - index), 1.1 * some @ covariance @ some
    m.cap = pyo.Constraint(expr=pyo.sqrt(variance) <= most**0.5 if typed else variance <= most)
    m.objective, m.few = pyo.Objective(expr=-means @ x), CardinalityConstraint(m.x, _kappa(size))
    return None


def increasing_function(m: Any, rng: Any, size: int, typed: bool) -> Built:
    """Of the risk, under a limit on trades."""
    x, covariance, _ = _market(m, rng, size)
    outer = [pyo.sqrt, pyo.log, lambda v: 3 * pyo.sqrt(v + 0.01) - 1, lambda v: v**0.75][
        rng.integers(4)
    ]
    variance = _quadratic(covariance, x)
    m.objective = pyo.Objective(expr=outer(variance) if typed else variance)
    m.few = CardinalityConstraint(list(x - rng.dirichlet(np.ones(size))), 1 + _kappa(size))
    return lambda: pyo.value(outer(variance))


def ratio(m: Any, rng: Any, size: int, typed: bool) -> Built:
    """Sharpe's, or that of diversification."""
    x, covariance, means = _market(m, rng, size)
    gain = (means - means.min() * 1.5 if rng.random() < 0.5 else covariance.diagonal() ** 0.5) @ x
    variance = _quadratic(covariance, x)
    m.x.setub(None)
    m.budget.set_value((x.sum() if typed else gain) == 1)
    m.objective = pyo.Objective(expr=-gain / pyo.sqrt(variance) if typed else variance)
    m.few = CardinalityConstraint(m.x, _kappa(size))
    return lambda: pyo.value(-gain / pyo.sqrt(variance))


def power(m: Any, rng: Any, size: int, typed: bool) -> Built:
    x, covariance, means = _market(m, rng, size)
    trades, exponent = x - rng.dirichlet(np.ones(size)), float(rng.uniform(1.2, 1.9))
    sizes = [abs(trade) for trade in trades]
    if not typed:
        m.size = pyo.Var(range(size), bounds=(0, 1))
        m.above = pyo.Constraint(
            range(size), (-1, 1), rule=lambda m, j, s: s * trades[j] <= m.size[j]
        )
        sizes = m.size.values()
    impact = means.mean() * sum(s**exponent for s in sizes)
    m.objective = pyo.Objective(expr=_quadratic(covariance, x) - means @ x + impact)
    m.few = CardinalityConstraint(list(trades), _kappa(size))
    return None


def _fit(m: Any, rng: Any, size: int, shift: float = 0.0) -> tuple[Any, Any]:
    """The predictions, and true scores."""
    columns = max(size // 3, 4)
    features = rng.normal(size=(40 + 3 * size, columns))
    features[:, 1:] += 0.7 * features[:, :-1]
    scores = features @ (rng.normal(size=columns) * 0.7 ** np.arange(columns))
    features[:, ::2] += shift
    m.b, m.c = pyo.Var(range(columns)), pyo.Var()
    m.few = CardinalityConstraint(m.b, 2 + (size > 20))
    features *= 10.0 ** rng.integers(-1, 2, columns)
    return features @ list(m.b.values()) + m.c, scores / scores.std()


def uncentred_columns(m: Any, rng: Any, size: int, typed: bool) -> Built:
    fits, scores = _fit(m, rng, size, shift=1000.0 * typed)
    errors = fits - scores - rng.normal(size=len(fits))
    m.objective = pyo.Objective(expr=errors @ errors)
    return None


def cross_entropy(m: Any, rng: Any, size: int, typed: bool) -> Built:
    fits, scores = _fit(m, rng, size)
    pairs = list(
        zip(fits, (1.0 * (scores + rng.logistic(size=len(fits)) > 0)).tolist(), strict=True)
    )
    chance = [lambda t: 1 / (1 + pyo.exp(-t)), lambda t: pyo.exp(t) / (1 + pyo.exp(t))][
        rng.integers(2)
    ]
    printed = (-y * pyo.log(chance(t)) - (1 - y) * pyo.log(1 - chance(t)) for t, y in pairs)
    plain = (pyo.log(1 + pyo.exp((1 - 2 * y) * t)) for t, y in pairs)
    m.objective = pyo.Objective(expr=sum(printed if typed else plain))
    return None


def gamma_loss(m: Any, rng: Any, size: int, typed: bool) -> Built:
    fits, scores = _fit(m, rng, size)
    pairs = zip(fits, rng.gamma(3, np.exp(scores / 2)).tolist(), strict=True)
    m.objective = pyo.Objective(
        expr=sum(t + (y / pyo.exp(t) if typed else y * pyo.exp(-t)) for t, y in pairs)
    )
    return None


def huber(m: Any, rng: Any, size: int, typed: bool) -> Built:
    fits, scores = _fit(m, rng, size)
    errors, d = fits - scores - 0.5 * rng.standard_t(2, len(fits)), float(rng.uniform(0.3, 1.5))
    terms = (pyo.Expr_if(abs(e) <= d, e**2 / 2, d * (abs(e) - d / 2)) for e in errors)
    if not typed:
        m.u = pyo.Var(range(len(errors)))
        terms = ((e - u) ** 2 / 2 + d * abs(u) for e, u in zip(errors, m.u.values(), strict=True))
    m.objective = pyo.Objective(expr=sum(terms))
    return None


def fixed_charges(m: Any, rng: Any, size: int, typed: bool) -> Built:
    sites, towns = range(3 + size // 6), range(2 + size // 2)
    places = [rng.random((len(kind), 2)) for kind in (sites, towns)]
    costs = 50 * np.linalg.norm(places[0][:, None] - places[1], axis=2)
    m.x, m.y = pyo.Var(sites, towns, bounds=(0, None)), pyo.Var(sites, domain=pyo.Binary)
    m.served = pyo.Constraint(towns, rule=lambda m, j: sum(m.x[:, j]) == 1)
    big = float(rng.choice([1, 1000]))
    if typed:
        m.open = pyo.Constraint(sites, towns, rule=lambda m, i, j: m.x[i, j] <= big * m.y[i])
    else:
        m.open = CardinalityConstraint(sites, rule=lambda m, i: ([list(m.x[i, :])], m.y[i]))
    fees = rng.uniform(1, 3 * size, len(sites)) @ list(m.y.values())
    m.objective = pyo.Objective(expr=fees + sum(costs[k] * x**2 for k, x in m.x.items()))
    return None


def hierarchy(m: Any, rng: Any, size: int, typed: bool) -> Built:
    """A product needs both of its factors."""
    mains = 3 + size // 8
    pairs = dict(enumerate(itertools.combinations(range(mains), 2), mains))
    features = rng.normal(size=(30 + 3 * size, mains))
    features = np.c_[features, np.array([features[:, p].prod(axis=1) for p in pairs.values()]).T]
    terms, kappa = range(features.shape[1]), 3 + size // 20
    truth = rng.normal(size=len(terms)) * (rng.random(len(terms)) < 0.4)
    m.b = pyo.Var(terms, bounds=(-100, 100))
    errors = features @ (list(m.b.values()) - truth) + rng.normal(size=len(features))
    m.objective = pyo.Objective(expr=errors @ errors)
    if typed:
        m.z = pyo.Var(terms, domain=pyo.Binary)
        m.on = pyo.Constraint(terms, (-1, 1), rule=lambda m, j, s: s * m.b[j] <= 100 * m.z[j])
        m.needs = pyo.Constraint(
            list(pairs), (0, 1), rule=lambda m, q, i: m.z[q] <= m.z[pairs[q][i]]
        )
        m.few = pyo.Constraint(expr=sum(m.z.values()) <= kappa)
    else:
        groups = [[m.b[i], *(m.b[q] for q in pairs if i in pairs[q])] for i in range(mains)]
        m.few = CardinalityConstraint([*groups, *(m.b[q] for q in pairs)], kappa)
    return None


KINDS = {
    kind.__name__: kind
    for kind in (
        *(rounded_covariance, uncentred_columns, capped_root, increasing_function, ratio),
        *(cross_entropy, gamma_loss, huber, power, fixed_charges, hierarchy),
    )
}
