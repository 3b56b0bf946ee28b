"""Random fits as Pyomo models, and their best subsets by enumeration in NumPy and SciPy."""

import itertools

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import minimize
from scipy.special import expit, logsumexp, softmax

from pyomo_cc import CardinalityConstraint


def design(rng, rows, columns):
    """Correlated, so that the perspective relaxation is weak."""
    shared = rng.normal(size=(rows, 2)) @ rng.normal(size=(2, columns))
    return shared + 0.3 * rng.normal(size=(rows, columns))


def response(rng, features, loss="squares"):
    scores = features[:, :4] @ rng.normal(size=4)
    scores /= scores.std()
    if loss == "logistic":
        return 1.0 * (2 * scores + rng.logistic(size=len(scores)) > 0)
    if loss == "poisson":
        return 1.0 * rng.poisson(np.exp(scores / 2 + 1))
    if loss == "multinomial":
        return np.digitize(2 * scores + rng.logistic(size=len(scores)), [-1, 1])
    return 3 + scores + 0.3 * rng.standard_t(3, size=len(scores))


TYPED = {
    "squares": lambda t, y: (t - y) ** 2,
    "logistic": lambda t, y: pyo.log(1 + pyo.exp(t)) - y * t,
    "poisson": lambda t, y: pyo.exp(t) - y * t,
    "huber": lambda t, y: pyo.Expr_if(abs(t - y) <= 0.3, (t - y) ** 2, 0.6 * abs(t - y) - 0.09),
}


def model_of(features, y, kappa, loss="squares", groups=None, ridge=0.0):
    m, columns = pyo.ConcreteModel(), range(features.shape[1])
    if loss == "multinomial":
        m.b, m.c = pyo.Var(columns, range(3)), pyo.Var(range(3))
        scores = np.array([features @ [m.b[j, k] for j in columns] + m.c[k] for k in range(3)]).T
        terms = (pyo.log(sum(map(pyo.exp, t))) - t[k] for t, k in zip(scores, y, strict=True))
        entries = [[m.b[j, k] for k in range(3)] for j in columns]
    else:
        m.b, m.c = pyo.Var(columns), pyo.Var()
        terms = map(TYPED[loss], features @ list(m.b.values()) + m.c, y.tolist())
        entries = [[m.b[j] for j in group] for group in groups] if groups else m.b
    m.fit = pyo.Objective(expr=sum(terms) + ridge * sum(b**2 for b in m.b.values()))
    m.few = CardinalityConstraint(entries, kappa)
    return m


def least(features, y, columns, loss="squares", ridge=0.0):
    """The best fit on these columns and an intercept."""
    a = np.c_[np.ones(len(y)), features[:, list(columns)]]
    if loss == "squares":
        a = np.vstack([a, np.sqrt(ridge) * np.eye(a.shape[1])[1:]])
        y, lengths = np.r_[y, np.zeros(len(a) - len(y))], np.linalg.norm(a, axis=0)
        a = a / np.where(lengths > 0, lengths, 1)
        return float(((a @ np.linalg.lstsq(a, y, rcond=1e-12)[0] - y) ** 2).sum())
    width = 3 if loss == "multinomial" else 1

    def value_and_slopes(flat):
        w = flat.reshape(-1, width)
        value, slopes = _loss(loss, a @ w, y)
        shrunk = np.vstack([0 * w[:1], w[1:]])
        return value + ridge * (shrunk**2).sum(), (a.T @ slopes + 2 * ridge * shrunk).ravel()

    start = np.zeros(a.shape[1] * width)
    return minimize(value_and_slopes, start, jac=True, method="BFGS", options={"gtol": 1e-9}).fun


def _loss(loss, t, y):
    if loss == "multinomial":
        hit = np.eye(3)[y]
        return logsumexp(t, axis=1).sum() - (t * hit).sum(), softmax(t, axis=1) - hit
    y = y[:, None]
    if loss == "logistic":
        return (np.logaddexp(0, t) - y * t).sum(), expit(t) - y
    if loss == "poisson":
        return (np.exp(t) - y * t).sum(), np.exp(t) - y
    inner = np.clip(t - y, -0.3, 0.3)
    return (inner * (2 * (t - y) - inner)).sum(), 2 * inner


def best_of_size(features, y, size, groups=None, forced=(), **how):
    groups = groups or [[j] for j in range(features.shape[1])]
    subsets = (s for s in itertools.combinations(groups, size) if all([j] in s for j in forced))
    return min(least(features, y, itertools.chain(*subset), **how) for subset in subsets)
