"""Schedules with few changes, judged by enumeration and by dynamic programming."""

from itertools import pairwise, product

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

from benchmarks import changes
from pyomo_cc import CardinalityConstraint
from pyomo_cc.parts import switched_off
from pyomo_cc.presolve.chains import Chains
from pyomo_cc.search.descent import Descent

TREES = "root", "first tree", "last tree"


def searched(m, *off, **options):
    """The objective that the search reaches without any tree."""
    solver = pyo.SolverFactory("cc_salm")
    with switched_off(*TREES, *off):
        solver.solve(m, **options)
    return m.cost()


@pytest.fixture
def found_chains(monkeypatch):
    found, find = [], Chains.of
    monkeypatch.setattr(Chains, "of", lambda presolved: found.append(find(presolved)) or found[-1])
    return found


@pytest.mark.parametrize(
    ("family", "periods", "kappa"),
    [
        ("furnace", 30, 5),
        ("furnace", 10, 0),
        ("staffing", 26, 8),
        ("change_points", 40, 5),
        ("robust_change_points", 25, 4),
    ],
)
def test_the_search_reaches_the_optimum(family, periods, kappa):
    m, optimum = changes.FAMILIES[family](np.random.default_rng(0), periods, kappa)
    assert searched(m, "SALM", starts=1) == approx(optimum(), rel=1e-6)


def schedule(ends, top, rng, periods):
    """Coupled levels, declared in a random order, and all their values that are feasible."""
    m, given = pyo.ConcreteModel(), 1
    m.u = pyo.Var(range(periods), domain=pyo.Integers, bounds=(0, top))
    u = [m.u[at] for at in rng.permutation(periods).tolist()]
    mixing, wanted = np.tril(rng.uniform(0, 1, (periods, periods))), rng.uniform(0, top, periods)

    def padded(u):
        before = {"free": [], "cyclic": [u[-1]]}.get(ends, [given + 0 * u[0]])
        return [*before, *u, *([0 * u[0]] if ends == "both" else [])]

    m.cost = pyo.Objective(expr=sum(error**2 for error in mixing @ (np.array(u) - wanted)))
    m.total = pyo.Constraint(expr=sum(u) <= top * periods // 2)
    jumps = [rng.choice([-3, 1, 0.5]) * (b - a) for a, b in pairwise(padded(u))]
    m.few = CardinalityConstraint([jumps[at] for at in rng.permutation(len(jumps))], 3)
    every = np.array(list(product(range(top + 1), repeat=periods)))
    fits = np.count_nonzero(np.diff(padded(every.T), axis=0), axis=0) <= 3
    every = every[fits & (every.sum(axis=1) <= top * periods // 2)]
    return m, (((every - wanted) @ mixing.T) ** 2).sum(axis=1).min()


@pytest.mark.parametrize("ends", ["free", "given", "both", "cyclic"])
@pytest.mark.parametrize(("top", "periods"), [(1, 14), (3, 7)])
def test_chains_are_found_in_any_order_and_estimated_exactly(
    ends, top, periods, found_chains, monkeypatch
):
    errors, evaluate = [], Descent._evaluate

    def spy(self, near, move, *rest):
        if move.point is not None:
            functions = self.subproblems.problem.functions
            rise = functions.at(move.point).values[0] - near.objective
            errors.append(rise - move.estimate)
        return evaluate(self, near, move, *rest)

    monkeypatch.setattr(Descent, "_evaluate", spy)
    m, _ = schedule(ends, top, np.random.default_rng(0), periods)
    searched(m, "enumeration", "SALM", "many starts")
    assert found_chains[0].is_level.sum() == periods == len(found_chains[0].chain) - 1
    assert errors and errors == approx([0] * len(errors), abs=1e-7)


def test_a_convex_schedule_is_proven():
    m, optimum = schedule("cyclic", 1, np.random.default_rng(1), 8)
    found = pyo.SolverFactory("cc_salm").solve(m).problem
    assert [found.lower_bound, found.upper_bound] == approx([optimum] * 2, rel=1e-4)


def test_rounding_keeps_the_running_sum():
    wanted = np.random.default_rng(0).uniform(0, 1, 30)
    m = pyo.ConcreteModel()
    m.u = pyo.Var(range(30), domain=pyo.Binary)
    m.cost = pyo.Objective(expr=sum((m.u[t] - wanted[t]) ** 2 for t in m.u))
    m.few = CardinalityConstraint([b - a for a, b in pairwise([1, *m.u.values()])], 29)
    moves = "segmentations", "shifts of changes", "blocks of levels"
    searched(m, "enumeration", "SALM", "many starts", *moves)
    assert abs(np.cumsum([u.value for u in m.u.values()] - wanted)).max() <= 0.5


def test_each_chain_may_have_its_own_limit():
    need = np.random.default_rng(0).integers(0, 30, (3, 15))
    m = pyo.ConcreteModel()
    m.u = pyo.Var(range(3), range(15), domain=pyo.NonNegativeIntegers)
    m.cost = pyo.Objective(expr=sum(abs(m.u[at] - need[at]) for at in m.u))
    for i in range(3):
        m.add_component(
            f"few{i}", CardinalityConstraint([b - a for a, b in pairwise(m.u[i, :])], i + 1)
        )

    def cost(y):
        return abs(y - np.median(y)).sum()

    optimum = sum(changes.least_by_segments(need[[i]], cost, i + 1) for i in range(3))
    assert searched(m, "enumeration", "SALM", "many starts") == approx(optimum)


@pytest.mark.parametrize("pairs", [[(0, 1), (2, 3), (4, 5)], [(0, 1), (0, 2), (0, 3), (3, 4)]])
def test_other_differences_are_no_chain(pairs, found_chains):
    m = pyo.ConcreteModel()
    m.u = pyo.Var(range(6))
    m.cost = pyo.Objective(expr=sum((u - i) ** 2 for i, u in m.u.items()))
    m.few = CardinalityConstraint([m.u[a] - m.u[b] for a, b in pairs], 1)
    searched(m)
    assert found_chains and not any(found_chains)
