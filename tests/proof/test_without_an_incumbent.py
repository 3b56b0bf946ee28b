"""A good incumbent hides a bad bound, so the tree is judged without one, and node by node."""

from dataclasses import replace

import numpy as np
import pytest

from pyomo_cc.algorithms.proof import tree
from pyomo_cc.algorithms.proof.heuristics import Heuristics
from pyomo_cc.algorithms.proof.indicators import Indicators
from pyomo_cc.algorithms.proof.nodes import NodeSolver
from pyomo_cc.algorithms.run import Resources, Run
from pyomo_cc.algorithms.settings import Settings
from pyomo_cc.reductions.prepared import Prepared
from pyomo_cc.translate.model import translate
from tests.proof.portfolios import KINDS, draw
from tests.proof.test_certificate import least_with


def excesses(portfolio, monkeypatch):
    """How far the tree's last bound is above the optimum, and each node's above its own."""
    problem, optima, of_nodes = translate(portfolio.model()).problem, portfolio.optima(), []
    prepared = Prepared.of(problem, np.full(problem.size, np.nan), simplify=False)
    run = Run.of(prepared, Settings(), Resources())
    indicators, solve = Indicators(run.problem, 1e-8), NodeSolver.solve

    def judged(self, domain, split, start, aim):
        evidence = solve(self, domain, split, start, aim)
        least = least_with(optima, indicators, domain.states)
        # A cut on a sign or a count leaves a node less than its states say.
        if not cuts and least < np.inf:
            of_nodes.append(prepared.objective(evidence.bound) - least)
        return evidence

    def domain(states, on_node=()):
        nonlocal cuts
        cuts = on_node
        return Indicators.domain(indicators, states, on_node)

    cuts = ()
    with monkeypatch.context() as patch, np.errstate(all="ignore"):
        patch.setattr(NodeSolver, "solve", judged)
        patch.setattr(indicators, "domain", domain)
        for name in ("round", "settle"):
            patch.setattr(Heuristics, name, lambda *_: None)
        bound = tree.Tree(run, run.problem, indicators).explore(np.inf, run.clock)
    assert run.incumbent.best is None
    return prepared.objective(bound.value) - portfolio.optimum(), of_nodes


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", KINDS)
def test_every_bound_is_valid_and_the_last_is_near(kind, seed, monkeypatch):
    at_the_end, of_nodes = excesses(draw(kind, seed, 6), monkeypatch)
    assert max(of_nodes) <= 1e-12
    assert -0.2 * abs(draw(kind, seed, 6).optimum()) <= at_the_end <= 1e-12


def test_both_checks_fail_when_too_much_curvature_is_split_off(monkeypatch):
    split_off = tree.split_off_squares

    def inflated(*arguments):
        split = split_off(*arguments)
        return replace(split, diagonals=4 * split.diagonals)

    monkeypatch.setattr(tree, "split_off_squares", inflated)
    found = [excesses(draw("plain", seed, 6), monkeypatch) for seed in range(8)]
    assert sum(at_the_end > 1e-6 for at_the_end, _ in found) >= 4
    assert sum(max(of_nodes) > 1e-6 for _, of_nodes in found) >= 4
