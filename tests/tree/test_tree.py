"""The tree against enumeration, and what users see of it."""

import dataclasses
import io
import os
import pickle
import signal

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

from benchmarks.answers.portfolios import KINDS, Rule, draw, is_proven, market, solve
from benchmarks.problems import families
from pyomo_cc import solve_path
from pyomo_cc.relaxations.perspective.newton import NodeStatus, Relaxed
from pyomo_cc.relaxations.perspective.relaxation import Perspective
from pyomo_cc.run.incumbent import Incumbent
from pyomo_cc.tree.goal import NodeHeuristics
from tests.relaxations.fitting import best_of_size, design, model_of, response


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("seed", "unit"), [(0, 1.0), (1, 1e-3), (2, 1e5)])
def test_every_kind_of_limit_is_proven_before_salm(kind, seed, unit):
    portfolio = draw(kind, seed)
    results = solve(portfolio.model(unit))
    assert results.problem.upper_bound == pytest.approx(portfolio.optimum(), rel=1e-7)
    assert is_proven(results)
    assert len(results.solver.history) == 1


@pytest.mark.parametrize("seed", range(2))
def test_a_cap_on_risk_at_the_least_risk_admits_that_portfolio_alone(seed):
    portfolio = dataclasses.replace(draw("plain", seed), c=np.zeros(8))
    risks = portfolio.optima()
    safest = min(risks, key=risks.get)
    for factor in (1.0001, 0.9999):
        m = portfolio.model()
        m.cap = pyo.Constraint(expr=m.cost.expr <= factor * risks[safest])
        m.cost.expr = sum((j + 1) * m.x[j] for j in m.x)
        results = solve(m)
        if factor > 1:
            assert is_proven(results)
            assert tuple(x.value != 0 for x in m.x.values()) == safest
        else:
            assert "as no support within the limits is feasible" in results.solver.message


@pytest.mark.parametrize(
    ("build", "seed"), [(families.rebalancing, 7), (families.five_ten_forty, 7)]
)
def test_several_limits_agree_with_scip(build, seed):
    m = build(seed, 8 if build is families.rebalancing else 17)
    exact = pyo.TransformationFactory("cc.bigm").create_using(m)
    exact.objective.expr *= 1e3
    SolverFactory("scip_direct").solve(exact)
    assert is_proven(solve(m))
    assert m.objective() == pytest.approx(exact.objective() / 1e3, rel=1e-5)


def rows_of(log):
    """Nodes, incumbent and bound, from each line of the tree."""
    lines = [line.split() for line in log.splitlines() if "%" in line]
    return [(int(row[0]), float(row[2]), float(row[3])) for row in lines if row[0].isdigit()]


@pytest.fixture(scope="module")
def optimum():
    """Of `market(14, 3)`."""
    return market(14, 3).optimum()


@pytest.mark.parametrize("memory_limit", [8, 2e-5])
def test_the_log_brackets_the_optimum_throughout(optimum, memory_limit, monkeypatch, switch_off):
    switch_off("subset fits")  # which would end in one batch
    # Under the small limit, only the tree's own share of memory is in question.
    monkeypatch.setattr("pyomo_cc.solve.first_points.check_capacity", lambda *_: None)
    results = SolverFactory("cc_salm").solve(market(14, 3).model(), memory_limit=memory_limit)
    assert "nodes open incumbent bound gap seconds" in " ".join(results.solver_log.split())
    rows = rows_of(results.solver_log)
    assert len(rows) > 1
    assert all(bound <= optimum * (1 + 1e-8) <= best * (1 + 2e-8) for _, best, bound in rows)
    assert results.objective_bound == results.incumbent_objective == pytest.approx(optimum)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("option", ["rel_gap", "abs_gap"])
def test_a_wide_gap_ends_early_and_is_not_called_global(optimum, sense, option):
    m, sign = market(14, 3).model(), int(sense)
    m.cost.expr, m.cost.sense = sign * 100 * m.cost.expr, sense
    results = SolverFactory("cc_salm").solve(m, **{option: 0.4 if option == "rel_gap" else 15})
    best, bound = sign * results.incumbent_objective, sign * results.objective_bound
    assert 0 < best - bound <= (0.4 * best if option == "rel_gap" else 15)
    assert bound < 100 * optimum <= best * (1 + 1e-9)
    side = "below" if sign > 0 else "above"
    assert f"No feasible point is {side} {sign * bound:.10g}" in results.extra_info.message
    assert "Global" not in results.extra_info.message


def test_a_large_constant_does_not_excuse_a_poor_point(optimum):
    m = market(14, 3).model()
    m.cost.expr += 1e8
    assert is_proven(solve(m))
    assert m.cost() - 1e8 == pytest.approx(optimum, abs=1e-7)


def test_the_seed_fixes_the_nodes_and_the_bound():
    logs = [SolverFactory("cc_salm").solve(market(25, 5).model(), rel_gap=0.02) for _ in range(2)]
    assert rows_of(logs[0].solver_log) == rows_of(logs[1].solver_log) != []


def test_ctrl_c_in_the_tree_returns_the_point_and_the_bound(optimum, switch_off):
    switch_off("subset fits")  # which would end in one batch

    class Interrupting(io.StringIO):
        def write(self, text):
            if text.split()[:1] == ["nodes"]:
                os.kill(os.getpid(), signal.SIGINT)
            return super().write(text)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        results = SolverFactory("cc_salm").solve(
            market(14, 3).model(), tee=Interrupting(), raise_exception_on_nonoptimal_result=False
        )
    finally:
        signal.signal(signal.SIGINT, previous)
    assert results.termination_condition.name == "interrupted"
    assert 0 < results.objective_bound < optimum <= results.incumbent_objective * (1 + 1e-9)


def test_each_item_of_a_path_has_its_bound():
    portfolio = draw("plain", 3)
    m = portfolio.model()
    path = solve_path(m, m.limit0, [1, 2, 4])
    assert path[0].bound is None
    for item in path[1:]:
        rule = Rule(portfolio.rules[0].entries, item.kappa)
        best = dataclasses.replace(portfolio, rules=[rule]).optimum()
        assert item.bound == item.objective == pytest.approx(best)
    assert path.to_frame()["bound"].tolist()[1:] == [item.bound for item in path[1:]]
    assert pickle.loads(pickle.dumps(path))[1].bound == path[1].bound


@pytest.mark.parametrize("kind", ["magnitudes", "groups", "short"])
def test_nodes_that_no_subsolver_solves_leave_the_bound_valid(kind, monkeypatch):
    """Two nodes in three fail, and the tree must not lose what they hold."""
    portfolio, rng = draw(kind, 5, 6), np.random.default_rng(0)
    solve_node = Perspective._solve

    def failing(self, domain, split, start, target):
        if rng.random() < 1 / 3:
            return solve_node(self, domain, split, start, target)
        stale = start._replace(x=start.x.clip(domain.lower, domain.upper))
        return Relaxed(NodeStatus.STALLED, None, stale)

    def record(incumbent, bound, *_):  # before it is cut down to the incumbent's objective
        bounds.append(incumbent._presolved.objective(bound))

    bounds = []
    monkeypatch.setattr(Perspective, "_solve", failing)
    monkeypatch.setattr(NodeHeuristics, "round", lambda *_: None)
    monkeypatch.setattr(Incumbent, "report_bound", record)
    solve(portfolio.model(), starts=1)
    assert max(bounds) <= portfolio.optimum() + 1e-12


@pytest.mark.parametrize("kind", KINDS)
def test_a_proof_by_sparse_cone_programs(kind, monkeypatch):
    monkeypatch.setattr("pyomo_cc.relaxations.perspective.newton._DENSE_STEPS", 1e9)
    portfolio = draw(kind, 6, 6)
    results = solve(portfolio.model())
    assert is_proven(results)
    assert results.problem.upper_bound == pytest.approx(portfolio.optimum(), rel=1e-7)


@pytest.mark.parametrize("off", ["subset fits", "perspective"])
def test_either_relaxation_proves_a_best_subset_alone(off, switch_off):
    rng = np.random.default_rng(0)
    y = response(rng, features := design(rng, 40, 9))
    switch_off(off)
    results = SolverFactory("cc_salm").solve(model_of(features, y, 3), rel_gap=0)
    assert ("by plain fits" in results.solver_log) == (off == "perspective")
    assert results.extra_info.is_proven
    assert results.incumbent_objective == pytest.approx(best_of_size(features, y, 3))
