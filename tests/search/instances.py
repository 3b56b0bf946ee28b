"""Small seeded models as plain matrices, with their optima by enumeration or by SCIP."""

import itertools
from dataclasses import dataclass, field

import numpy as np
import pyomo.environ as pyo
import pyscipopt

from benchmarks.hard import textbook
from pyomo_cc import CardinalityConstraint
from pyomo_cc.solve.solve import OPENING
from pyomo_cc.solve.state import run_stages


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
    known: float = None
    """The optimum, where the structure gives a way to it."""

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
            limit = CardinalityConstraint([x[j] for j in members], kappa)
            m.add_component(f"limit{number}", limit)
        return m

    def optimum(self):
        if self.known is not None:
            return self.known
        return self._by_scip() if np.isfinite(self.upper).all() else self._by_enumeration()

    def _by_enumeration(self):
        """Of free least squares under one limit."""
        ((members, kappa),) = self.limits
        columns = self.fit.T[list(itertools.combinations(members, kappa))].transpose(0, 2, 1)
        explained = self.target @ np.linalg.qr(columns)[0]
        return self.target @ self.target - (explained**2).sum(axis=1).max()

    def _by_scip(self):
        scip = pyscipopt.Model()
        scip.hideOutput()
        scip.setHeuristics(pyscipopt.SCIP_PARAMSETTING.OFF)
        x = [scip.addVar(lb=low, ub=high) for low, high in zip(self.lower, self.upper, strict=True)]
        on = {j: scip.addVar(vtype="B") for members, _ in self.limits for j in members}
        for j, z in on.items():
            scip.addCons(x[j] >= float(self.lower[j]) * z)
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


def regression(seed, size=20, kappa=5, rows=12):
    rng = np.random.default_rng(seed)
    fit = rng.normal(size=(rows, size)) + rng.normal(size=(rows, 1))
    box = np.full(size, np.inf)
    return Instance(-box, box, [(list(range(size)), kappa)], fit, 2 * rng.normal(size=rows))


def least_squares(fit, target, kappa, uncounted=0, known=None):
    box, counted = np.full(fit.shape[1], np.inf), list(range(fit.shape[1] - uncounted))
    return Instance(-box, box, [(counted, kappa)], fit, target, known=known)


def spikes(seed, size=100, kappa=17, rows=50):
    """They fit exactly."""
    fit = np.random.default_rng(seed).normal(size=(rows, size))
    return least_squares(fit, fit[:, -kappa:].sum(axis=1), kappa, known=0.0)


def cancelling(seed, size=70, rows=100):
    """Columns come in nearly equal pairs, and the target is the difference within the last."""
    rng = np.random.default_rng(seed)
    differences = rng.normal(size=(rows, size)) * np.geomspace(1e-4, 1e-2, size)
    fit = np.repeat(rng.normal(size=(rows, size // 2)), 2, axis=1) + differences
    return least_squares(fit, 100 * (fit[:, -1] - fit[:, -2]) + rng.normal(size=rows), 2)


def masked(seed, size=50, kappa=20):
    """A line through points, of which kappa may be shifted. A far cluster draws it away."""
    rng = np.random.default_rng(seed)
    features = np.c_[np.ones(size), rng.normal(size=(size, 2))]
    target = features.sum(axis=1) + rng.normal(size=size)
    features[:15, 1] += 10
    target[:15] = rng.normal(-5, 1, 15)
    squares = (target - features @ textbook.concentration_steps(features, target, kappa)) ** 2
    fit = np.c_[np.eye(size), features]
    return least_squares(fit, target, kappa, 3, np.sort(squares)[:-kappa].sum())


def steps(seed, size=80, kappa=6):
    """The nearest step function to noise."""
    target = np.random.default_rng(seed).normal(size=size)
    optimum = ((textbook.dynamic_programming(target, kappa) - target) ** 2).sum()
    return least_squares(np.roll(np.tri(size), -1, axis=1), target, kappa, 1, optimum)


def portfolio(seed, size=14, kappa=3):
    """Least risk under a budget, caps and bands on two exposures."""
    rng = np.random.default_rng(seed)
    risks = np.r_[rng.normal(0.3, 1, (3, size)), np.diag(rng.uniform(0.5, 1.5, size))]
    rows = [(1, np.ones(size), 1), *((-0.1, rng.normal(size=size), 0.1) for _ in range(2))]
    limits = [(list(range(size)), kappa)]
    return Instance(np.zeros(size), np.full(size, 0.5), limits, risks, 0 * risks[:, 0], rows=rows)


def assignment(seed, side=4):
    cells = np.arange(side * side).reshape(side, side)
    limits = [(line.tolist(), 1) for line in (*cells, *cells.T)]
    target, ones = np.random.default_rng(seed).uniform(0.1, 1, cells.size), np.ones(cells.size)
    return Instance(0 * ones, ones, limits, np.diag(ones), target)


def first_points(run):
    """Return the run in its final units, its solution without limits, and its first points."""
    state = run_stages(OPENING, run)
    return state.run, state.unlimited, state.starts
