"""A good incumbent hides a bad bound, so the tree is judged without one, and node by node."""

import pickle
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from benchmarks.answers.portfolios import KINDS, draw
from pyomo_cc.presolve.presolved import PresolvedProblem
from pyomo_cc.problem.propagator import Propagator
from pyomo_cc.relaxations.node_by_node import NodeByNode
from pyomo_cc.relaxations.perspective import relaxation
from pyomo_cc.relaxations.perspective.relaxation import Perspective
from pyomo_cc.run.run import Resources, Run
from pyomo_cc.settings import Settings
from pyomo_cc.translate.model import translate
from pyomo_cc.tree.goal import Goal, NodeHeuristics
from pyomo_cc.tree.tree import Structure, Tree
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


@pytest.mark.parametrize("seed", range(2))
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
