"""A good incumbent hides a bad bound, so the tree is judged without one, and node by node."""

import itertools
import pickle
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize

from benchmarks.answers.portfolios import KINDS, draw
from pyomo_cc import CardinalityConstraint
from pyomo_cc.presolve.presolved import PresolvedProblem
from pyomo_cc.problem.propagator import Propagator
from pyomo_cc.relaxations.node_by_node import NodeByNode
from pyomo_cc.relaxations.perspective import newton, relaxation
from pyomo_cc.relaxations.perspective.relaxation import Perspective
from pyomo_cc.run.run import Resources, Run
from pyomo_cc.settings import Settings
from pyomo_cc.translate.model import translate
from pyomo_cc.tree.goal import Goal, NodeHeuristics
from pyomo_cc.tree.tree import Structure, Tree
from tests.marks import slow
from tests.relaxations.test_certificate import least_with


def excesses(portfolio, monkeypatch):
    """How far the tree's last bound is above the optimum, and each node's above its own."""
    problem, optima, of_nodes = translate(portfolio.model()).problem, portfolio.optima(), []
    prepared = PresolvedProblem.of(problem, np.full(problem.size, np.nan), simplify=False)
    run = Run.of(pickle.loads(pickle.dumps(prepared)), Settings(), Resources())
    propagator = Propagator(run.problem, run.classes, 1e-8)

    class Judged(Perspective):
        def bound(self, domain, warm_start, target):
            found = super().bound(domain, pickle.loads(pickle.dumps(warm_start)), target)
            least = least_with(optima, run.classes, domain.states)
            # A branch on a sign or a count leaves a node less than its states say.
            if not domain.changes and least < np.inf:
                of_nodes.append(prepared.objective(found.value) - least)
            return found

    with monkeypatch.context() as patch, np.errstate(all="ignore"):
        for name in ("round", "solve_support"):
            patch.setattr(NodeHeuristics, name, lambda *_: None)
        goal, structure = Goal(run), Structure(run, run.problem, propagator, -np.inf)
        build = partial(Judged, run.problem, propagator, run.subproblems.solver, goal.work)
        bound = Tree(goal, [NodeByNode("judged", structure, build)]).explore(np.inf, run.clock)
    assert run.incumbent.best is None
    return prepared.objective(bound.value) - portfolio.optimum(), of_nodes


@pytest.mark.parametrize("seed", [0, *slow(1)])
@pytest.mark.parametrize("kind", KINDS)
def test_every_bound_is_valid_and_the_last_is_near(kind, seed, monkeypatch):
    at_the_end, of_nodes = excesses(draw(kind, seed, 6), monkeypatch)
    assert max(of_nodes) <= 1e-12
    assert -0.2 * abs(draw(kind, seed, 6).optimum()) <= at_the_end <= 1e-12


def test_both_checks_fail_when_too_much_curvature_is_split_off(monkeypatch):
    split_off = relaxation.split_off_squares

    def inflated(*arguments):
        split = split_off(*arguments)
        return replace(split, diagonals=4 * split.diagonals)

    monkeypatch.setattr(relaxation, "split_off_squares", inflated)
    found = [excesses(draw("plain", seed, 6), monkeypatch) for seed in range(8)]
    assert sum(at_the_end > 1e-6 for at_the_end, _ in found) >= 4
    assert sum(max(of_nodes) > 1e-6 for _, of_nodes in found) >= 4


class Curved:
    """Two of four entries, with terms of single variables or with cones. SciPy solves a support."""

    def __init__(self, kind, seed):
        rng = np.random.default_rng(seed)
        self.kind, self.c, self.scales = kind, rng.normal(size=4), rng.uniform(0.5, 2, 4)
        self.A, self.b = rng.normal(size=(5, 2, 4)), rng.normal(size=(5, 2))
        self.lower = 0.0 if kind in ("log", "entropy") else -2.0
        self.magnitude = 0.7 if kind == "exp with a hole" else 0.0
        self.optima = cache(self._optima)

    def norms(self, x, f):
        return [f.sqrt(sum((A @ x - b) ** 2) + 0.1) for A, b in zip(self.A, self.b, strict=True)]

    def cost(self, x, f):
        if self.kind == "cones":
            return self.c @ x + 0.3 * self.norms(x, f)[0]
        terms = {"log": lambda t: -2 * f.log(1 + t), "entropy": lambda t: t * f.log(t)}
        term = terms.get(self.kind, lambda t: f.exp(2 * t) - 2 * t)
        return self.c @ x + sum(map(term, self.scales * x)) + 0.2 * (self.A[0, 0] @ x) ** 2

    def rooms(self, x, f):
        return [3.5 - norm for norm in self.norms(x, f)] if self.kind == "cones" else [2 - sum(x)]

    def model(self):
        m = pyo.ConcreteModel()
        m.x, m.rows = pyo.Var(range(4), bounds=(self.lower, 2)), pyo.ConstraintList()
        x = np.array(list(m.x.values()))
        m.cost = pyo.Objective(expr=self.cost(x, pyo))
        for room in self.rooms(x, pyo):
            m.rows.add(room >= 0)
        m.limit = CardinalityConstraint(m.x, 2, min_magnitude=self.magnitude or None)
        return m

    def _least(self, bounds):
        result = minimize(
            lambda x: self.cost(np.where(x == 0, 1e-300, x), np),
            np.mean(bounds, axis=1),
            bounds=bounds,
            constraints={"type": "ineq", "fun": lambda x: np.array(self.rooms(x, np)) - 1e-9},
            tol=1e-11,
        )
        return result.fun if min(self.rooms(result.x, np)) >= 0 else np.inf

    def _optima(self):
        on = (
            [(self.lower, -self.magnitude), (self.magnitude, 2)]
            if self.magnitude
            else [(self.lower, 2)]
        )
        masks = (mask for mask in itertools.product((False, True), repeat=4) if sum(mask) <= 2)
        return {
            mask: min(map(self._least, itertools.product(*(on if k else [(0, 0)] for k in mask))))
            for mask in masks
        }

    def optimum(self):
        return min(self.optima().values())


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["log", "entropy", "exp", "exp with a hole", "cones"])
def test_single_terms_and_cones_give_valid_bounds(kind, seed, monkeypatch):
    if kind == "cones":  # However few the cones are, each step takes them exactly.
        monkeypatch.setattr(newton.cost, "TYPICAL_NODE", 1e9)
    at_the_end, of_nodes = excesses(instance := Curved(kind, seed), monkeypatch)
    assert max(of_nodes) <= 1e-12
    assert -0.2 * abs(instance.optimum()) <= at_the_end <= 1e-12
