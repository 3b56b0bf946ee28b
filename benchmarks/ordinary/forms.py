"""One convex quadratic, typed in several forms.

With Q = F'F, the objective x'Qx + c'x + d equals |Fx + g|^2 + d - |g|^2, where Q is positive
definite and 2F'g = c. F is triangular, or holds the scaled eigenvectors that give the scores.
"""

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from benchmarks.ordinary.families import FAMILIES, Family, dot, regression_data
from pyomo_cc import CardinalityConstraint

FORMS = ("matrix", "triangular", "scores", "variables")
PLACES = ("objective", "row")


def portfolio(seed: int) -> pyo.ConcreteModel:
    """Ten of 100 assets earn a required return with the least variance."""
    rng, n = np.random.default_rng(seed), 100
    loadings, mean = 0.1 * rng.normal(size=(n, 5)), rng.normal(0.08, 0.03, n)
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.2, 0.4, n) ** 2)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(n), bounds=(0, 1))
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.gain = pyo.Constraint(expr=dot(mean, m.x.values()) >= 0.09)
    m.objective = pyo.Objective(expr=sum(m.x[i] * dot(covariance[i], m.x.values()) for i in m.x))
    m.few = CardinalityConstraint(m.x, 10)
    return m


def ridge_regression(seed: int) -> pyo.ConcreteModel:
    """Six of 50 columns fit 200 rows by least squares with a ridge."""
    design, response = regression_data(seed, 200, 50)
    m = pyo.ConcreteModel()
    m.beta = pyo.Var(range(50), bounds=(-10, 10))
    misses = (dot(row, m.beta.values()) - y for row, y in zip(design, response, strict=True))
    m.objective = pyo.Objective(expr=sum(term**2 for term in (*misses, *m.beta.values())))
    m.few = CardinalityConstraint(m.beta, 6)
    return m


_OF_FAMILIES = (
    "predictive_control unmixing production_plan index_tracking redispatch support_vectors"
)
QUADRATIC: dict[str, Family] = {
    **{name: FAMILIES[name] for name in _OF_FAMILIES.split()},
    "portfolio": portfolio,
    "ridge_regression": ridge_regression,
}


def retyped(name: str, seed: int, form: str, place: str) -> pyo.ConcreteModel:
    """Return the model with its objective in that form. In a row, it bounds a new variable."""
    m = QUADRATIC[name](seed)
    terms = generate_standard_repn(m.objective.expr, quadratic=True)
    x = list({id(v): v for pair in terms.quadratic_vars for v in pair}.values())
    position = {id(v): i for i, v in enumerate(x)}
    matrix, slope, rest = np.zeros((len(x), len(x))), np.zeros(len(x)), terms.constant
    for (u, v), a in zip(terms.quadratic_vars, terms.quadratic_coefs, strict=True):
        matrix[position[id(u)], position[id(v)]] += a / 2
        matrix[position[id(v)], position[id(u)]] += a / 2
    for v, a in zip(terms.linear_vars, terms.linear_coefs, strict=True):
        if id(v) in position:
            slope[position[id(v)]] = a
        else:
            rest += a * v
    if form == "matrix":
        total = sum(v * dot(row, x) for v, row in zip(x, matrix, strict=True)) + dot(slope, x)
    else:
        values, vectors = np.linalg.eigh(matrix)
        factor = np.linalg.cholesky(matrix).T if form == "triangular" else (vectors * values**0.5).T
        shift = np.linalg.solve(factor.T, slope / 2)
        scores = [dot(row, x) + g for row, g in zip(factor, shift.tolist(), strict=True)]
        if form == "variables":
            m.score = pyo.Var(range(len(x)))
            m.scored = pyo.Constraint(range(len(x)), rule=lambda m, i: m.score[i] == scores[i])
            scores = list(m.score.values())
        total = sum(score**2 for score in scores) - float(shift @ shift)
    if place == "row":
        m.level = pyo.Var()
        m.epigraph = pyo.Constraint(expr=total + rest <= m.level)
    m.objective.set_value(m.level if place == "row" else total + rest)
    return m
