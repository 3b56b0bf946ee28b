"""Zeros and bounds that the rows imply, judged by solving every support with SciPy."""

import itertools
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

from benchmarks.answers.portfolios import is_proven, solve
from pyomo_cc import CardinalityConstraint
from pyomo_cc.presolve.presolved import PresolvedProblem
from pyomo_cc.problem.propagator import OFF, ON, Propagator
from pyomo_cc.relaxations.node_by_node import NodeByNode
from pyomo_cc.relaxations.perspective.relaxation import Perspective
from pyomo_cc.run.run import Resources, Run
from pyomo_cc.settings import Settings
from pyomo_cc.translate.model import translate
from pyomo_cc.tree.goal import Goal, NodeHeuristics
from pyomo_cc.tree.tree import Structure, Tree

SITES, CLIENTS, KAPPA = 5, 3, 2


class Network(NamedTuple):
    """Minimise ``costs @ x`` with ``rows @ x <= sides``. The first variables are the sites."""

    costs: np.ndarray
    rows: np.ndarray
    sides: np.ndarray
    bounds: np.ndarray
    magnitude: float

    def model(self, curvature=0.0):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(len(self.costs)), bounds=lambda _, j: tuple(self.bounds[j]))
        x, m.rows = list(m.x.values()), pyo.ConstraintList()
        for row, side in zip(self.rows, self.sides, strict=True):
            m.rows.add(sum(a * v for a, v in zip(row, x, strict=True) if a) <= side)
        squares = curvature * sum(v**2 for v in x[SITES:]) if curvature else 0
        m.cost = pyo.Objective(expr=self.costs @ x + squares)
        m.few = CardinalityConstraint(x[:SITES], KAPPA, min_magnitude=self.magnitude or None)
        return m

    def optima(self):
        found = {}
        for size in range(KAPPA + 1):
            for support in itertools.combinations(range(SITES), size):
                bounds = self.bounds.copy()
                bounds[list(support), 0] = self.magnitude
                bounds[[i for i in range(SITES) if i not in support]] = 0
                result = linprog(self.costs, self.rows, self.sides, bounds=bounds)
                found[support] = result.fun if result.status == 0 else np.inf
        return found


def network(seed, top=20.0):
    """Sites feed hubs, which feed clients. Some rows look as if they forced zeros, and do not."""
    rng = np.random.default_rng(seed)
    size = 2 * SITES + SITES * CLIENTS + CLIENTS
    flows = 2 * SITES + np.arange(SITES * CLIENTS).reshape(SITES, CLIENTS)
    bounds, rows, sides = np.tile([0.0, np.inf], (size, 1)), [], []
    bounds[:SITES, 1], bounds[flows.ravel(), 1] = top, rng.uniform(1, 3, flows.size)

    def add(side, *terms):
        row, unit = np.zeros(size), 10 ** rng.uniform(-1, 1)
        for columns, slope in terms:
            row[columns] += slope
        rows.append(unit * row)
        sides.append(unit * side)

    for site, kind in enumerate(rng.permutation(6)[:SITES]):
        hub, other = SITES + site, (site + 1) % SITES
        add(0.3 * (kind == 0), (hub, 1), (site, -rng.uniform(0.5, 2)), (other, -0.5 * (kind == 1)))
        if kind in (2, 3):
            bounds[flows[site], 0] = -1.0
            for flow, sign in itertools.product(flows[site], (1, -1)[: 4 - kind]):
                add(0, (flow, sign), (hub, -1))
        else:
            add(0, (flows[site], rng.uniform(0.5, 2, CLIENTS)), (hub, -1))
        if kind == 4:
            add(0, (flows[site, 0], 1), (other, -2))
    for client in range(CLIENTS):
        add(-rng.uniform(1, 3), (flows[:, client], -1), (size - 1 - client, -1))
    costs = np.r_[rng.uniform(0.1, 1, size - CLIENTS), np.full(CLIENTS, 5.0)]
    return Network(costs, np.array(rows), np.array(sides), bounds, 1.5 * (seed % 2))


def run_of(m):
    problem = translate(m).problem
    presolved = PresolvedProblem.of(problem, np.full(problem.size, np.nan), simplify=False)
    return Run.of(presolved, Settings(), Resources())


@pytest.mark.parametrize("seed", range(6))
def test_every_bound_is_valid_without_an_incumbent(seed, monkeypatch):
    drawn = network(seed, np.inf if seed > 3 else 20.0)
    run, optima = run_of(drawn.model()), drawn.optima()
    propagator = Propagator(run.problem, run.classes, 1e-8)
    assert len(propagator.followers)

    class Judged(Perspective):
        def bound(self, domain, warm_start, target):
            found = super().bound(domain, warm_start, target)
            on, off = (set(np.flatnonzero(domain.states[:SITES] == s)) for s in (ON, OFF))
            least = min(v for s, v in optima.items() if on <= set(s) and not off & set(s))
            assert domain.changes or run.presolved.objective(found.value) <= least + 1e-9
            return found

    for name in ("round", "solve_support"):
        monkeypatch.setattr(NodeHeuristics, name, lambda *_: None)
    goal, structure = Goal(run), Structure(run, run.problem, propagator, -np.inf)
    with np.errstate(all="ignore"):
        judged = Judged(run.problem, propagator, run.subproblems.solver, goal.work)
        tree = Tree(goal, [NodeByNode("judged", structure, lambda: judged)])
        bound, optimum = tree.explore(np.inf, run.clock), min(optima.values())
    assert optimum - 0.2 * abs(optimum) <= run.presolved.objective(bound.value) <= optimum + 1e-9


@pytest.mark.parametrize("curvature", [0, 0.3])
@pytest.mark.parametrize("seed", range(0, 8, 2))
def test_a_shrunken_subproblem_meets_the_optimality_conditions_of_the_whole(seed, curvature):
    run = run_of(network(seed).model(curvature))
    problem = run.problem
    for support in itertools.combinations(range(SITES), KAPPA):
        with np.errstate(all="ignore"):
            found = run.subproblems.solve(frozenset(support), np.zeros(problem.size))
        point, x = problem.functions.at(found.x), found.x[found.columns]
        slopes = (np.r_[1, found.multipliers] @ point.jacobian)[found.columns]
        slack = problem.row_upper - point.values[1:]
        assert np.clip(x - slopes, found.lower, found.upper) == pytest.approx(x, abs=1e-7)
        assert np.minimum(slack, found.multipliers) == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("top", [20.0, 1e9, np.inf])
@pytest.mark.parametrize("seed", range(4))
def test_highs_gets_the_ties_and_the_missing_bounds(seed, top, highs_first):
    drawn = network(seed, top)
    results = solve(m := drawn.model())
    assert is_proven(results)
    assert "HiGHS" in results.solver.message
    assert m.cost() == pytest.approx(min(drawn.optima().values()), rel=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_the_fewest_free_variables_that_meet_some_rows(seed, highs_first):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(12, 6)) * 10 ** rng.uniform(-2, 2, 6)
    aims = rows @ (rng.normal(size=6) / np.abs(rows).max(axis=0))
    width = 0.25 * np.abs(aims).max()
    m = pyo.ConcreteModel()
    m.x, m.used = pyo.Var(range(6)), pyo.Var()
    m.near = pyo.Constraint(
        range(12), rule=lambda m, i: (-width, rows[i] @ list(m.x.values()) - aims[i], width)
    )
    m.cost, m.few = pyo.Objective(expr=m.used), CardinalityConstraint(m.x, m.used)

    def suffices(support):
        both, sides = np.r_[rows, -rows][:, support], np.r_[aims, -aims] + width
        return linprog(np.zeros(len(support)), both, sides, bounds=(None, None)).status == 0

    fewest = next(k for k in range(1, 7) if any(map(suffices, itertools.combinations(range(6), k))))
    results = solve(m)
    assert is_proven(results)
    assert "HiGHS" in results.solver.message
    assert m.cost() == pytest.approx(fewest)


def test_the_ties_close_the_root_of_a_choice_of_one_site():
    costs = np.random.default_rng(0).random((6, 8))
    m = pyo.ConcreteModel()
    m.share, m.size = pyo.Var(range(6), range(8), bounds=(0, 1)), pyo.Var(range(6), bounds=(0, 99))
    m.served = pyo.Constraint(range(8), rule=lambda m, j: sum(m.share[:, j]) == 1)
    m.held = pyo.Constraint(range(6), rule=lambda m, i: sum(m.share[i, :]) <= m.size[i])
    m.cost = pyo.Objective(expr=costs.ravel() @ list(m.share.values()))
    m.few = CardinalityConstraint(m.size, 1)
    run = run_of(m)
    goal, propagator = Goal(run), Propagator(run.problem, run.classes, 1e-8)
    with np.errstate(all="ignore"):
        bounder = Perspective(run.problem, propagator, run.subproblems.solver, goal.work)
        structure = Structure(run, run.problem, propagator, -np.inf)
        bound = Tree(goal, [NodeByNode("", structure, lambda: bounder)]).explore(np.inf, run.clock)
    assert bound.nodes == 1
    assert run.presolved.objective(bound.value) == pytest.approx(costs.sum(axis=1).min(), rel=1e-5)
