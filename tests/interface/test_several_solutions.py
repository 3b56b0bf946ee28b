"""num_solutions, is_proven and statistics."""

import itertools
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

from benchmarks.answers import lists
from benchmarks.answers.portfolios import draw, market, solve
from pyomo_cc import CardinalityConstraint, solve_path
from tests.marks import slow
from tests.relaxations.fitting import design, least, model_of, response


@pytest.mark.parametrize("seed", [*range(24), *slow(*range(24, 48))])
def test_the_list_is_that_of_enumeration(seed):
    assert lists.fault(seed) is None


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("loss", "price"), [("squares", 0), ("squares", 0.2), ("poisson", 0)])
def test_the_best_subsets(loss, price, seed):
    rng = np.random.default_rng(seed)
    y = response(rng, features := design(rng, 50, 7), loss)
    m = model_of(features, y, 3, loss)
    if price:
        m.del_component(m.few)
        m.count = pyo.Var(bounds=(0, 3))
        m.few, m.fit.expr = CardinalityConstraint(m.b, m.count), m.fit.expr + price * m.count
    subsets = (frozenset(s) for k in range(4) for s in itertools.combinations(range(7), k))
    values = {s: least(features, y, s, loss) + price * len(s) for s in subsets}
    kept = [v for s, v in values.items() if not any(t < s and w <= v for t, w in values.items())]
    info = SolverFactory("cc_salm").solve(m, num_solutions=12).extra_info
    assert info.is_proven
    assert [each.objective for each in info.solutions] == pytest.approx(sorted(kept)[:12], rel=1e-6)


def test_each_has_its_own_values_duals_and_tag_after_pickling():
    portfolio = draw("plain", 0)
    (m := portfolio.model()).dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m, results = pickle.loads(pickle.dumps((m, SolverFactory("cc_salm").solve(m, num_solutions=4))))
    loader, listed = results.solution_loader, results.extra_info.solutions
    assert loader.get_number_of_solutions() == 4
    assert m.cost() == pytest.approx(results.incumbent_objective)
    for number in loader.get_solution_ids():
        loader.solution(number).load_solution()
        x = np.array([v.value for v in m.x.values()])
        slopes = (2 * portfolio.Q @ x + portfolio.c)[(x > 0) & (x < portfolio.upper)]
        assert slopes == pytest.approx(m.dual[m.budget])
        assert listed[number].objective == pytest.approx(m.cost())
        assert listed[number].stationarity.tag in ("CC-S", "CC-M")
    assert loader.get_vars()[m.x[0]] == loader.solution(0).get_vars()[m.x[0]]
    with pytest.raises(ValueError, match="no solution 4"):
        loader.solution(4).load_solution()


def test_the_older_interface_loads_them_later_into_a_clone():
    m = draw("groups", 1).model()
    m.cost.expr, m.cost.sense = -m.cost.expr, pyo.maximize
    results = pickle.loads(pickle.dumps(solve(m, num_solutions=3, load_solutions=False)))
    values = [results.solution(k).objective["cost"]["Value"] for k in range(3)]
    assert [-value for value in values] == pytest.approx(lists.enumerated(draw("groups", 1))[:3])
    (clone := m.clone()).solutions.load_from(results, select=2)
    assert clone.cost() == pytest.approx(values[2])


def test_nothing_is_claimed_of_a_nonconvex_list():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(12), bounds=(0, 1))
    m.cost = pyo.Objective(expr=-sum(2.0**j * m.x[j] ** 2 for j in m.x))
    m.few = CardinalityConstraint(m.x, 5)
    info = SolverFactory("cc_salm").solve(m, num_solutions=4).extra_info
    sums = sorted(-sum(2.0**j for j in s) for s in itertools.combinations(range(12), 5))
    assert [each.objective for each in info.solutions] == pytest.approx(sums[:4])
    assert not info.is_proven
    assert "the best that the search met" in info.message


def test_a_path_refuses_it():
    m = draw("plain", 0).model()
    with pytest.raises(ValueError, match="Leave out num_solutions"):
        solve_path(m, m.limit0, [2, 3], num_solutions=2)


def test_statistics_add_up():
    results = solve(m := market(14, 3).model())
    statistics = results.solver.statistics
    assert results.solver.is_proven
    assert min(statistics.nodes, statistics.starts, statistics.subsolver_calls) > 0
    assert sum(statistics.seconds.values()) <= results.solver.wallclock_time
    assert statistics.found_by in statistics.seconds
    assert statistics.progress[-1][1:] == (statistics.found_by, pytest.approx(m.cost()))
    paper = solve(m, preset="paper", starts=3).solver
    assert (paper.is_proven, paper.statistics.starts, paper.statistics.nodes) == (False, 3, 0)
    item = solve_path(m, m.limit0, [2, 3])[1]
    assert item.is_proven
    assert item.statistics.nodes > 0


def test_a_message_says_what_to_do_next():
    rng = np.random.default_rng(0)
    noise = design(rng, 90, 70), rng.normal(size=90)
    met = solve(market(25, 5).model(), rel_gap=0.3).solver
    assert met.message.startswith("Optimal within the gap that was asked for.")
    assert not met.is_proven
    assert "Set rel_gap" in solve(model_of(*noise, 25), starts=1).solver.message
