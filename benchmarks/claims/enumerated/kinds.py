"""Each kind draws a model, and solves its supports in closed form or with SciPy."""

import itertools
import math
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import linprog, lsq_linear, minimize
from scipy.special import expit

from benchmarks.claims.enumerated.case import Best, Case, enumerate_supports
from pyomo_cc import CardinalityConstraint

Rng = np.random.Generator
_NONE = Best(math.inf)


def draw(seed: int) -> Case:
    """Return the case of this seed. The kinds take turns."""
    kind = KINDS[seed % len(KINDS)]
    case = kind(np.random.default_rng([30, seed]))
    case.features = (kind.__name__, *case.features)
    return case


def _dot(slopes: Any, x: Any) -> Any:
    return sum(float(a) * v for a, v in zip(slopes, x.values(), strict=True) if a)


def _list_length(rng: Rng, share: float = 0.4) -> dict[str, int]:
    return {"num_solutions": int(rng.choice([2, 5, 30]))} if rng.random() < share else {}


def _fit(columns: Any, target: Any, lower: Any = -np.inf, upper: Any = np.inf) -> float:
    """Return the least sum of squares within the bounds."""
    if not columns.shape[1]:
        return float(target @ target)
    norms = np.linalg.norm(columns, axis=0) + 1e-300
    found = lsq_linear(columns / norms, target, (lower * norms, upper * norms), "bvls", tol=1e-15)
    return float(found.fun @ found.fun)


def ratio(rng: Rng) -> Case:
    """The highest Sharpe ratio, which may be negative or, with short sales, not attained."""
    size, kappa, is_long = int(rng.integers(3, 7)), int(rng.integers(1, 4)), rng.random() < 0.5
    loadings = rng.normal(0, 0.1, (size, 2)) * (rng.random() < 0.7)
    risk = loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.09, size))
    returns, riskless = rng.normal(0.04, 0.07, size), float(rng.choice([0.0, 0.03, 0.1, 0.3]))
    budget, m = float(rng.choice([1.0, 1e-3, 1e6])), pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=(0 if is_long else None, None))
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == budget)
    gain = (
        _dot(returns, m.x) - riskless * budget
        if rng.random() < 0.5
        else _dot(returns - riskless, m.x)
    )
    variance = sum(m.x[i] * _dot(risk[i], m.x) for i in m.x)
    m.objective = pyo.Objective(expr=gain / pyo.sqrt(variance), sense=pyo.maximize)
    m.limit = CardinalityConstraint(m.x, kappa)

    def on_face(face: list[int]) -> Best:
        excess, block = returns[face] - riskless, risk[np.ix_(face, face)]
        if len(face) == 1:
            return Best(-excess[0] / np.sqrt(block[0, 0]))
        tangency, safest = (
            np.linalg.solve(block, excess),
            np.linalg.solve(block, np.ones(len(face))),
        )
        if (tangency > 0).all() if is_long else tangency.sum() > 0:
            return Best(-np.sqrt(excess @ tangency))
        far = excess @ tangency - tangency.sum() ** 2 / safest.sum()
        return _NONE if is_long else Best(-np.sqrt(far), is_attained=False)

    faces = enumerate_supports(size, kappa, lambda face: on_face(face) if face else _NONE)
    table = {s: min(best for face, best in faces.items() if face <= s) for s in faces}
    features = ("long" if is_long else "short",)
    return Case(m, table, features, 1e-7, _list_length(rng), is_convex=False)


def far_optimum(rng: Rng) -> Case:
    """Products with diminishing returns, whose best amounts reach 1e16. One may have no end."""
    size, kappa, shape = int(rng.integers(2, 6)), int(rng.integers(1, 3)), int(rng.integers(3))
    amounts = 10.0 ** rng.uniform(6, 16) * rng.uniform(0.5, 1, size)
    power, m = float(rng.choice([0.3, 0.5, 0.8])), pyo.ConcreteModel()
    costs = rng.uniform(0.5, 2, size) * np.r_[rng.random() > 0.15, np.ones(size - 1)]
    m.x = pyo.Var(range(size), bounds=(0, None))

    def profit(i: int, x: Any, log: Any) -> Any:
        amount, cost, slope = float(amounts[i]), float(costs[i]), float(costs[i] or 1)
        return (
            slope * amount ** (1 - power) / power * x**power - cost * x,
            slope * (1 + amount) * log(1 + x) - cost * x,
            slope * x - cost * x**2 / (2 * amount),
        )[shape]

    m.objective = pyo.Objective(
        expr=sum(profit(i, m.x[i], pyo.log) for i in m.x), sense=pyo.maximize
    )
    m.limit = CardinalityConstraint(m.x, kappa)
    tops = [profit(i, amounts[i], np.log) if costs[i] else math.inf for i in range(size)]
    table = enumerate_supports(size, kappa, lambda s: Best(-sum(tops[i] for i in s)))
    return Case(m, table, (("power", "log", "square")[shape],))


def list_of_fits(rng: Rng) -> Case:
    """The best few subsets under squares, with dummies, weights, signs and a large level."""
    rows, size, kappa = int(rng.integers(5, 25)), int(rng.integers(4, 8)), int(rng.integers(1, 4))
    features = rng.normal(size=(rows, size))
    features[:, : size // 2] = (
        features[:, : size // 2] > 0 if rng.random() < 0.5 else features[:, : size // 2]
    )
    target = features[:, :2] @ [1.0, -0.5] + rng.choice([0.0, 0.3]) * rng.normal(size=rows)
    level, lower = float(rng.choice([0, 1e3, 1e6])), float(rng.choice([0, -np.inf]))
    weights, m = rng.choice([1.0, 1.0, 10.0, 0.0], rows), pyo.ConcreteModel()
    weights[0] = 1.0
    m.x, m.intercept = pyo.Var(range(size), bounds=(lower, None)), pyo.Var()
    errors = (
        _dot(row, m.x) + m.intercept - float(level + y)
        for row, y in zip(features, target, strict=True)
    )
    loss = sum(float(w) * e**2 for w, e in zip(weights, errors, strict=True))
    m.objective, m.limit = pyo.Objective(expr=loss), CardinalityConstraint(m.x, kappa)
    weighted, roots = np.c_[features, np.ones(rows)] * np.sqrt(weights)[:, None], np.sqrt(weights)

    def solve(support: list[int]) -> Best:
        lowers = np.r_[np.full(len(support), lower), -np.inf]
        return Best(_fit(weighted[:, [*support, size]], roots * target, lowers))

    return Case(
        m, enumerate_supports(size, kappa, solve), (), 1e-9 + 1e-13 * level, _list_length(rng, 1)
    )


def list_of_blends(rng: Rng) -> Case:
    """The best few supports of a linear model."""
    rows, size, kappa = int(rng.integers(1, 4)), int(rng.integers(4, 8)), int(rng.integers(1, 4))
    contents, costs = rng.uniform(0, 1, (rows, size)).round(2), rng.uniform(1, 3, size)
    unit, cap, m = float(rng.choice([1, 1e-3, 1e4])), float(rng.choice([2, 5])), pyo.ConcreteModel()
    contents[:, 0] += 0.01
    m.x = pyo.Var(range(size), bounds=(0, cap * unit))
    m.needs = pyo.Constraint(range(rows), rule=lambda m, i: _dot(contents[i], m.x) >= unit)
    m.objective, m.limit = (
        pyo.Objective(expr=_dot(costs / unit, m.x)),
        CardinalityConstraint(m.x, kappa),
    )

    def solve(s: list[int]) -> Best:
        found = linprog(costs[s], -contents[:, s], -np.ones(rows), bounds=(0, cap)) if s else None
        return Best(found.fun) if found and found.success else _NONE

    return Case(m, enumerate_supports(size, kappa, solve), (), 1e-9, _list_length(rng, 1))


def forced_binaries(rng: Rng) -> Case:
    """Fixed charges with a big M, where rows force some binaries on or off."""
    size, big_m, m = int(rng.integers(3, 6)), float(10 ** rng.integers(1, 8)), pyo.ConcreteModel()
    unit, fees = float(rng.choice([1, 1e-3])), rng.uniform(0.2, 1.5, size)
    design, target = (
        np.vstack([np.eye(size), rng.normal(size=(2, size))]),
        rng.normal(0, 2, size + 2),
    )
    m.x = pyo.Var(range(size), bounds=(-3 * unit, 3 * unit))
    m.y, m.rows = pyo.Var(range(size), domain=pyo.Binary), pyo.ConstraintList()
    for x, y in zip(m.x.values(), m.y.values(), strict=True):
        m.rows.add(x <= big_m * y)
        m.rows.add(x >= -big_m * y)
    a, b, c = rng.permutation(size)[:3].tolist()
    choices = [
        [lambda y: y[a] == 0],
        [lambda y: y[b] >= 1],
        [lambda y: y[a] + y[c] <= 0],
        [lambda y: y[a] <= y[b], lambda y: y[a] + y[b] <= 1],
        [lambda y: y[c] <= y[a], lambda y: sum(y[j] for j in range(size)) <= 2],
    ]
    logic = [
        rule for k in rng.permutation(len(choices))[: rng.integers(1, 3)] for rule in choices[k]
    ]
    for rule in logic:
        m.rows.add(rule(m.y))
    if has_budget := rng.random() < 0.6:
        m.rows.add(sum(m.x.values()) == unit)
    squares = sum(
        (_dot(row / unit, m.x) - float(t)) ** 2 for row, t in zip(design, target, strict=True)
    )
    m.objective = pyo.Objective(expr=squares + _dot(fees, m.y))
    stiff = np.vstack([design, np.full(size, 1e6 * has_budget)]), np.r_[target, 1e6 * has_budget]

    def solve(s: list[int]) -> Best:
        if not all(rule([j in s for j in range(size)] * np.ones(size)) for rule in logic) or (
            has_budget and not s
        ):
            return _NONE
        return Best(_fit(stiff[0][:, s], stiff[1], -3, 3) + fees[s].sum())

    return Case(m, enumerate_supports(size, size, solve), (f"M {big_m:g}",), 1e-8)


def exact_fit(rng: Rng) -> Case:
    """R squared on few rows, with columns of all sizes, some of which are nearly parallel."""
    rows, groups = int(rng.integers(4, 7)), [range(3), range(3, 5), range(5, 7), range(7, 9)]
    features = rng.normal(size=(rows, 9))
    features[:, 5] = features[:, 2] + 10 ** rng.uniform(-9, -3) * rng.normal(size=rows)
    features = (features + rng.choice([0, 300], 9)) * 10.0 ** rng.integers(-3, 9, 9)
    features[:, 0] = 1.0 if rng.random() < 0.5 else features[:, 0]
    target, m = rng.normal(size=rows) + rng.choice([0, 1e3, 1e6]), pyo.ConcreteModel()
    total = float(((target - target.mean()) ** 2).sum())
    m.x = pyo.Var(range(9))
    errors = [_dot(row, m.x) - float(y) for row, y in zip(features, target, strict=True)]
    m.objective = pyo.Objective(expr=1 - sum(e**2 for e in errors) / total, sense=pyo.maximize)
    m.limit = CardinalityConstraint([[m.x[j] for j in group] for group in groups], 2)

    def solve(s: list[int]) -> Best:
        """The value at an actual point, so it may be above the least one but never below."""
        return Best(_fit(features[:, [j for g in s for j in groups[g]]], target) / total - 1)

    return Case(m, enumerate_supports(4, 2, solve), (), 1e-7)


def classes(rng: Rng) -> Case:
    """A logistic loss on classes that some support may separate, wholly or in part."""
    rows, size, kappa = int(rng.integers(10, 40)), int(rng.integers(3, 6)), int(rng.integers(1, 4))
    features = rng.normal(size=(rows, size)).round(1)
    labels = (
        features[:, 0] + features[:, 1] + rng.choice([0, 0, 1.5]) * rng.normal(size=rows) < 0.05
    )
    labels[:2] = True, False
    if rng.random() < 0.3:
        features[:, 2] = labels * (np.arange(rows) % 2 == 0)
    signs, units = 2.0 * labels - 1, 10.0 ** rng.choice([0, 0, 3, -3, -6], size)
    weights, m = rng.choice([1.0, 2.0, 100.0], rows), pyo.ConcreteModel()
    m.x, m.intercept = pyo.Var(range(size)), pyo.Var()
    scores, by_signs = (
        [_dot(row * units, m.x) + m.intercept for row in features],
        rng.random() < 0.5,
    )
    losses = (
        pyo.log(1 + pyo.exp(-s * t)) if by_signs else pyo.log(1 + pyo.exp(t)) - max(s, 0) * t
        for s, t in zip(signs.tolist(), scores, strict=True)
    )
    m.objective = pyo.Objective(
        expr=sum(float(w) * loss for w, loss in zip(weights, losses, strict=True))
    )
    m.limit = CardinalityConstraint(m.x, kappa)

    def solve(s: list[int]) -> Best:
        margins = np.c_[features[:, s], np.ones(rows)] * signs[:, None]
        # The rows that some direction classifies strictly, while it gets none wrong, cost nothing.
        bounds = [(None, None)] * (len(s) + 1) + [(0, 1)] * rows
        costs = np.r_[np.zeros(len(s) + 1), -np.ones(rows)]
        left = (
            linprog(costs, np.c_[-margins, np.eye(rows)], np.zeros(rows), bounds=bounds).x[-rows:]
            < 0.5
        )
        a, w = margins[left], weights[left]
        found = minimize(
            lambda b: (w @ np.logaddexp(0, -a @ b), -(w * expit(-a @ b)) @ a),
            np.zeros(len(s) + 1),
            jac=True,
            tol=1e-12,
        )
        return Best(float(found.fun), bool(left.all()))

    return Case(m, enumerate_supports(size, kappa, solve), (), 1e-8, _list_length(rng, 0.2))


def chain(rng: Rng) -> Case:
    """A few inputs to a lag or a stock of several hundred states, in any unit."""
    length, size, kappa = (
        int(rng.integers(200, 700)),
        int(rng.integers(3, 6)),
        int(rng.integers(1, 3)),
    )
    decay, unit = (
        float(rng.choice([0.1, 0.5, 0.9, 1.0, -0.6])),
        float(rng.choice([1, 1, 1e9, 1e-4])),
    )
    times, spacing = (
        sorted(rng.choice(length - 10, size, replace=False).tolist()),
        int(rng.choice([1, 10])),
    )
    lags = np.arange(length)[:, None] - times
    responses = np.where(lags >= 0, decay ** np.maximum(lags, 0), 0.0)[::spacing]
    target = responses @ rng.normal(1, 2, size) + 0.1 * rng.normal(size=len(responses))
    floor, m = 0 if decay > 0 and rng.random() < 0.4 else None, pyo.ConcreteModel()
    m.x, m.state = pyo.Var(times, bounds=(0, 10)), pyo.Var(range(length), bounds=(floor, None))

    def law(m: Any, t: int) -> Any:
        return m.state[t] == (decay * m.state[t - 1] if t else 0) + (
            unit * m.x[t] if t in times else 0
        )

    m.law = pyo.Constraint(range(length), rule=law)
    seen = zip(itertools.islice(m.state.values(), 0, None, spacing), target.tolist(), strict=True)
    m.objective = pyo.Objective(
        expr=sum((s / unit - y) ** 2 for s, y in seen) + sum(u**2 for u in m.x.values())
    )
    m.limit = CardinalityConstraint(m.x, kappa)
    design, wanted = np.vstack([responses, np.eye(size)]), np.r_[target, np.zeros(size)]
    table = enumerate_supports(size, kappa, lambda s: Best(_fit(design[:, s], wanted, 0, 10)))
    return Case(m, table, (f"decay {decay}", f"unit {unit:g}"), 1e-9)


KINDS = (
    ratio,
    far_optimum,
    list_of_fits,
    list_of_blends,
    forced_binaries,
    exact_fit,
    classes,
    chain,
)
