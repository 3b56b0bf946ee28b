"""Small quadratic models under every kind of limit, and their optima by enumeration."""

import itertools
from dataclasses import dataclass

import daqp
import numpy as np
import pyomo.environ as pyo

from pyomo_cc import CardinalityConstraint

KINDS = ("plain", "magnitudes", "at_least", "groups", "overlaps", "pairs", "short", "buy_in")


@dataclass(frozen=True)
class Rule:
    entries: list[list[int]]
    kappa: int
    at_least: int = 0
    magnitude: float = 0.0


@dataclass(frozen=True)
class Portfolio:
    """``min x'Qx + c'x`` within the bounds, with ``sum(x) = 1``."""

    Q: np.ndarray
    c: np.ndarray
    lower: float
    upper: float
    rules: list[Rule]

    def model(self, unit=1.0):
        """A holding of one is written as ``unit``."""
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(len(self.c)), bounds=(self.lower * unit, self.upper * unit))
        x = np.array([v / unit for v in m.x.values()])
        m.cost = pyo.Objective(expr=x @ self.Q @ x + self.c @ x if self.Q.any() else self.c @ x)
        m.budget = pyo.Constraint(expr=sum(x) == 1)
        for number, rule in enumerate(self.rules):
            entries = [[m.x[j] for j in e] if len(e) > 1 else m.x[e[0]] for e in rule.entries]
            extras = {"at_least": rule.at_least, "min_magnitude": rule.magnitude * unit}
            extras = {name: value for name, value in extras.items() if value}
            m.add_component(f"limit{number}", CardinalityConstraint(entries, rule.kappa, **extras))
        return m

    def optima(self):
        """Per support that the rules admit, the least cost with all else at zero."""
        found = {}
        for mask in itertools.product((False, True), repeat=len(self.c)):
            on = [[e for e in rule.entries if any(mask[j] for j in e)] for rule in self.rules]
            pairs = list(zip(self.rules, on, strict=True))
            if any(mask) and all(r.at_least <= len(entries) <= r.kappa for r, entries in pairs):
                signs = (1, -1) if self.lower < 0 else (1,)
                ways = [
                    [(j, sign, rule.magnitude) for j in entry if mask[j] for sign in signs]
                    for rule, entries in pairs
                    for entry in entries
                    if rule.magnitude
                ]
                found[mask] = min(self._least(mask, way) for way in itertools.product(*ways))
        return found

    def optimum(self):
        return min(self.optima().values(), default=np.inf)

    def _least(self, mask, way):
        lower, upper = np.full(len(mask), self.lower), np.full(len(mask), self.upper)
        for j, sign, magnitude in way:
            lower[j] = max(lower[j], magnitude) if sign > 0 else lower[j]
            upper[j] = min(upper[j], -magnitude) if sign < 0 else upper[j]
        at = np.flatnonzero(mask)
        Q, c, lower, upper = self.Q[np.ix_(at, at)], self.c[at], lower[at], upper[at]
        if (lower > upper).any() or not lower.sum() <= 1 <= upper.sum():
            return np.inf
        if not Q.any():  # fill the budget from the cheapest
            x, left = lower.copy(), 1 - lower.sum()
            for j in np.argsort(c):
                x[j] += (step := min(upper[j] - lower[j], left))
                left -= step
            return c @ x
        sides = np.r_[upper, 1.0], np.r_[lower, 1.0]
        x, _, flag, _ = daqp.solve(2 * Q, c, np.ones((1, len(at))), *sides, primal_tol=1e-12)
        assert flag == 1
        return x @ Q @ x + c @ x


def draw(kind, seed, size=8, *, linear=False):
    rng = np.random.default_rng(seed)
    loadings = rng.normal(size=(size, 3))
    Q = loadings @ loadings.T / 3 + np.diag(rng.uniform(0.5, 2.0, size))
    singles = [[j] for j in range(size)]
    twos = [[j, j + 1] for j in range(0, size, 2)]
    lower, upper, rules = {
        "plain": (0.0, 0.6, [Rule(singles, 3)]),
        "magnitudes": (0.0, 0.6, [Rule(singles, 4, magnitude=0.22)]),
        "at_least": (0.0, 0.9, [Rule(singles, size - 1, size - 2, 0.12)]),
        "groups": (0.0, 0.45, [Rule(twos, 2, magnitude=0.4)]),
        "overlaps": (0.0, 0.6, [Rule(singles, 4), Rule(twos, 3), Rule(singles[1:5], 1, 1, 0.3)]),
        "pairs": (0.0, 0.4, [Rule([[i], [j]], 1) for i, j in twos]),
        "short": (-0.7, 0.9, [Rule(singles, 3, 2, 0.35)]),
        "buy_in": (0.0, 0.6, [Rule(singles, size, magnitude=0.18)]),
    }[kind]
    costs = rng.normal(0, 1.0 if linear or kind in ("at_least", "short") else 0.1, size)
    return Portfolio(Q * (not linear), costs, lower, upper, rules)


def market(size, kappa, seed=0):
    """Too large to enumerate, and with a gap at the root."""
    rng = np.random.default_rng(seed)
    returns = rng.normal(size=(2 * size, size)) + 0.5 * rng.normal(size=(2 * size, 1))
    rule = Rule([[j] for j in range(size)], kappa)
    return Portfolio(np.cov(returns.T), np.zeros(size), 0.0, 1.0, [rule])


def solve(model, **options):
    return pyo.SolverFactory("cc_salm").solve(model, **options)


def is_proven(results):
    closed = results.problem.lower_bound == results.problem.upper_bound
    return closed and results.solver.is_proven
