"""Small seeded models as plain matrices, each written once for Pyomo and once for SCIP."""

from dataclasses import dataclass, field

import numpy as np
import pyomo.environ as pyo
import pyscipopt

from pyomo_cc import CardinalityConstraint


@dataclass
class Instance:
    """``min |fit @ x - target|^2 + costs @ x``. A row is (lower, slopes, upper)."""

    lower: np.ndarray
    upper: np.ndarray
    limits: list
    fit: np.ndarray = ()
    target: np.ndarray = ()
    costs: np.ndarray = None
    rows: list = field(default_factory=list)
    magnitudes: np.ndarray = None

    def model(self):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(len(self.lower)), bounds=lambda _, j: (self.lower[j], self.upper[j]))
        x = list(m.x.values())
        squares = sum((dot(row, x) - b) ** 2 for row, b in zip(self.fit, self.target, strict=True))
        m.objective = pyo.Objective(expr=squares + dot(self.costs, x))
        m.rows = pyo.ConstraintList()
        for low, slopes, high in self.rows:
            m.rows.add((low, dot(slopes, x), high))
        for number, (members, kappa) in enumerate(self.limits):
            least = None if self.magnitudes is None else self.magnitudes[members]
            limit = CardinalityConstraint([x[j] for j in members], kappa, min_magnitude=least)
            m.add_component(f"limit{number}", limit)
        return m

    def optimum(self):
        scip = pyscipopt.Model()
        scip.hideOutput()
        scip.setHeuristics(pyscipopt.SCIP_PARAMSETTING.OFF)
        x = [scip.addVar(lb=low, ub=high) for low, high in zip(self.lower, self.upper, strict=True)]
        on = {j: scip.addVar(vtype="B") for members, _ in self.limits for j in members}
        for j, z in on.items():
            least = self.lower[j] if self.magnitudes is None else self.magnitudes[j]
            scip.addCons(x[j] >= float(least) * z)
            scip.addCons(x[j] <= float(self.upper[j]) * z)
        for members, kappa in self.limits:
            scip.addCons(sum(on[j] for j in members) <= kappa)
        for low, slopes, high in self.rows:
            if low is not None:
                scip.addCons(dot(slopes, x) >= low)
            if high is not None:
                scip.addCons(dot(slopes, x) <= high)
        squares = []
        for row, b in zip(self.fit, self.target, strict=True):
            error, square = scip.addVar(lb=None), scip.addVar()
            scip.addCons(error == dot(row, x) - float(b))
            scip.addCons(error * error <= square)
            squares.append(square)
        scip.setObjective(sum(squares) + dot(self.costs, x))
        scip.optimize()
        return scip.getObjVal()


def dot(slopes, x):
    return 0 if slopes is None else sum(float(a) * v for a, v in zip(slopes, x, strict=True) if a)


def regression(seed, size=16, kappa=4):
    rng = np.random.default_rng(seed)
    fit = rng.normal(size=(10, size)) + rng.normal(size=(10, 1))
    box = np.full(size, 6.0)
    return Instance(-box, box, [(list(range(size)), kappa)], fit, 2 * rng.normal(size=10))


def portfolio(seed, size=14, kappa=3):
    """Least risk under a budget, caps and bands on two exposures."""
    rng = np.random.default_rng(seed)
    risks = np.r_[rng.normal(0.3, 1, (3, size)), np.diag(rng.uniform(0.5, 1.5, size))]
    rows = [(1, np.ones(size), 1), *((-0.1, rng.normal(size=size), 0.1) for _ in range(2))]
    limits = [(list(range(size)), kappa)]
    return Instance(np.zeros(size), np.full(size, 0.5), limits, risks, 0 * risks[:, 0], rows=rows)


def buy_in(seed, size=14):
    """No limit on the count, but magnitudes of which only some fit in the budget."""
    instance = portfolio(seed, size, size)
    instance.rows = instance.rows[:2]
    instance.magnitudes = np.random.default_rng([seed, 1]).uniform(0.12, 0.3, size)
    return instance


def blend(seed, size=16, kappa=4):
    instance = portfolio(seed, size, kappa)
    instance.fit = instance.target = ()
    instance.costs = np.random.default_rng([seed, 1]).uniform(1, 3, size)
    return instance


def scenarios(seed, size=12, kappa=3, count=40):
    """The least mean shortfall, with one row for each scenario."""
    returns = np.random.default_rng(seed).normal(0.2, 1, (count, size))
    rows = [(0, slopes, None) for slopes in np.c_[returns, np.eye(count)]]
    rows.append((1, np.r_[np.ones(size), np.zeros(count)], 1))
    upper, costs = np.r_[np.ones(size), np.full(count, 9.0)], np.r_[np.zeros(size), np.ones(count)]
    return Instance(0 * upper, upper, [(list(range(size)), kappa)], costs=costs, rows=rows)


def assignment(seed, side=4):
    cells = np.arange(side * side).reshape(side, side)
    limits = [(line.tolist(), 1) for line in (*cells, *cells.T)]
    target, ones = np.random.default_rng(seed).uniform(0.1, 1, cells.size), np.ones(cells.size)
    return Instance(0 * ones, ones, limits, np.diag(ones), target)
