"""Designs of experiments against enumeration, with and without an incumbent."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.optimize import minimize

from benchmarks.designs import SmallDesign, design
from pyomo_cc import CardinalityConstraint, log_det, trace_inverse
from pyomo_cc.presolve.presolved import PresolvedProblem
from pyomo_cc.run.run import Resources, Run
from pyomo_cc.search.descent import NO_TABU
from pyomo_cc.search.neighbourhoods.exchanges import exchanges
from pyomo_cc.search.neighbourhoods.moves import Position
from pyomo_cc.settings import Settings
from pyomo_cc.solve.trees import Trees
from pyomo_cc.translate.model import translate


def run_of(m):
    problem = translate(m).problem
    prepared = PresolvedProblem.of(problem, np.full(problem.size, np.nan), simplify=False)
    return Run.of(prepared, Settings(), Resources())


def solve(m):
    return pyo.SolverFactory("cc_salm").solve(m, rel_gap=1e-7)


def require_valid_nodes(m, is_used, losses, monkeypatch):
    """Run a tree with no incumbent, and compare each node and each fixing with enumeration."""
    run, nodes = run_of(m), []
    tree = Trees(run).choose()
    for name in ("round", "solve_support"):
        monkeypatch.setattr(tree.goal.heuristics, name, lambda *_: None)
    bounder = tree.relaxations[0]._bounder
    bound = bounder.bound
    monkeypatch.setattr(bounder, "bound", lambda *a: nodes.append(bound(*a)) or nodes[-1])
    tree.explore(np.inf, run.clock, lambda: len(nodes) > 25)
    assert nodes and run.incumbent.best is None
    for node in (node for node in nodes if not node.domain.changes):
        states = node.domain.states[:-1]
        inside = ((is_used == (states > 0)) | (states == 0)).all(axis=1)
        claims = [(node.value, inside)]
        for k in np.flatnonzero(states == 0) if node.certificate else ():
            surplus = node.certificate.surplus[k]
            flipped = inside & (is_used[:, k] != (surplus > 0))
            claims.append((node.certificate.bound + abs(surplus), flipped))
        for value, among in claims:
            least = losses[among].min(initial=np.inf)
            assert run.presolved.objective(value) <= least + 1e-9 * abs(least)


@pytest.mark.parametrize("seed", range(12))
def test_small_designs(seed, monkeypatch):
    case = SmallDesign(seed)
    assert case.verdict() in ("proven", "infeasible")
    weights, losses = case.losses()
    with np.errstate(all="ignore"):
        require_valid_nodes(case.model(), weights > 0, losses, monkeypatch)


@pytest.mark.parametrize("seed", range(2))
def test_a_sparse_inverse_covariance_needs_no_bounds(seed, monkeypatch):
    rng, edges = np.random.default_rng(seed), list(itertools.combinations(range(4), 2))
    sample = np.cov((rng.normal(size=(30, 4)) @ (np.eye(4) + rng.normal(size=(4, 4)) / 3)).T)
    m = pyo.ConcreteModel()
    m.cell = pyo.Var([*((i, i) for i in range(4)), *edges])
    fit = sum((1 + (i != j)) * sample[i, j] * cell for (i, j), cell in m.cell.items())
    m.loss = pyo.Objective(expr=fit - log_det(m.cell))
    m.few = CardinalityConstraint([m.cell[edge] for edge in edges], 2)
    # Two edges make a forest, on which each edge gains its mutual information.
    variances = sample.diagonal()
    gains = [np.log1p(-(sample[i, j] ** 2) / variances[i] / variances[j]) for i, j in edges]
    is_used = np.array([u for u in itertools.product([False, True], repeat=6) if sum(u) <= 2])
    losses = 4 + np.log(variances).sum() + is_used @ gains
    with np.errstate(all="ignore"):
        require_valid_nodes(m, is_used, losses, monkeypatch)
    assert solve(m).solver.is_proven
    assert m.loss() == approx(losses.min())


@pytest.mark.parametrize("criterion", [log_det, trace_inverse])
def test_shares_of_a_budget_and_a_criterion_as_a_row(criterion):
    rows = np.random.default_rng(1).normal(size=(6, 2))
    terms = rows[:, :, None] * rows[:, None]

    def loss(share, pair):
        matrix = share[0] * terms[pair[0]] + (1 - share[0]) * terms[pair[1]]
        is_det = criterion is log_det
        return -np.linalg.slogdet(matrix)[1] if is_det else np.trace(np.linalg.inv(matrix))

    pairs = itertools.combinations(range(6), 2)
    best = min(minimize(loss, [0.5], (pair,), bounds=[(0.001, 0.999)]).fun for pair in pairs)
    m = design(terms, np.zeros((2, 2)), 2, criterion, bounds=(0, None))
    m.budget = pyo.Constraint(expr=sum(m.w.values()) == 1)
    assert solve(m).problem.lower_bound == approx(best, rel=1e-6)
    m.budget.deactivate()
    m.enough = pyo.Constraint(expr=m.loss.expr <= best)
    m.loss.set_value(sum(m.w.values()))
    m.w[:] = None
    found = solve(m).problem
    assert (found.lower_bound, found.upper_bound) == approx((1, 1), rel=1e-6)


def test_no_support_is_definite():
    rows = np.random.default_rng(0).normal(size=(40, 4))
    for vectors, kappa in ((rows, 3), (rows[:, :3] @ rows[:3], 10)):
        m = design(vectors[:, :, None] * vectors[:, None], np.zeros((4, 4)), kappa, log_det)
        results = solve(m)
        assert results.solver.termination_condition == "infeasible"
        assert "no allowed support makes the matrix of log_det()" in results.solver.message


def test_a_matrix_that_is_not_affine_gets_no_bound():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(-1, 2))
    x, y, z = m.x.values()
    m.gain = pyo.Objective(expr=log_det([[1 + x * x, z], [z, 1 + y * y]]), sense=pyo.maximize)
    m.few = CardinalityConstraint(m.x, 1)
    results = solve(m)
    assert m.gain() == approx(np.log(5))
    assert results.problem.upper_bound == np.inf and "log_det()" in results.solver.message


@pytest.mark.parametrize("criterion", [log_det, trace_inverse])
def test_exchanges_have_exact_values(criterion):
    rows = np.random.default_rng(0).normal(size=(12, 3))
    run = run_of(design(rows[:, :, None] * rows[:, None], 0.1 * np.eye(3), 4, criterion))
    solver, upper = run.subproblems, run.problem.upper
    current = solver.solve(frozenset(range(4)), upper)
    moves = exchanges(Position(solver, current, NO_TABU, True))
    assert moves
    for move in moves:
        after = solver.solve(move.apply(current.support), upper)
        assert after.objective - current.objective == approx(move.estimate)
