"""solve_path, against enumeration and single solves."""

import io
import os
import sys

import matplotlib
import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_cc import CardinalityConstraint, classify, solve_path
from tests.interface.models import best_subset, legacy, nearest, printed, regression, values

matplotlib.use("Agg")


def indices(item):
    return [variable.index() for variable in item.support]


def capped():
    """Three entries are needed to reach the total."""
    m = nearest()
    m.x.setub(1)
    m.budget.set_value(sum(m.x.values()) >= 2.5)
    return m


def test_each_item_is_the_best_subset_in_the_order_asked(capfd):
    m = regression(8, 1)
    m.x.set_values(dict.fromkeys(range(8), 0.5))
    before, kappas = printed(m), [3, 0, 8, 1, 3, 5, 20, 2]
    path = solve_path(m, m.limit, iter(np.array(kappas)))
    assert printed(m) == before
    assert capfd.readouterr() == ("", "")
    assert [item.kappa for item in path] == kappas
    assert [item.kappa for item in path[1:3]] == [0, 8]
    for item in path:
        cost, support = best_subset(8, item.kappa)
        assert (item.objective, indices(item)) == (pytest.approx(cost), support)
        assert (item.stationarity, item.termination_condition) == ("CC-S", "optimal")
        item.load()
        assert pyo.value(m.cost) == pytest.approx(cost)
        assert np.flatnonzero(values(m)).tolist() == support


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_no_item_is_worse_than_a_single_solve_or_a_smaller_kappa(preset):
    m, kappas = regression(20, 1), [4, 5, 6]
    objectives = [i.objective for i in solve_path(m, m.limit, kappas, preset=preset, starts=1)]
    assert objectives == sorted(objectives, reverse=True)
    for kappa, objective in zip(kappas, objectives, strict=True):
        single = regression(20, kappa)
        legacy().solve(single, preset=preset, starts=1)
        assert objective <= pyo.value(single.cost) * (1 + 1e-12)


def test_maximising_with_a_mutable_kappa():
    m = nearest(sense=pyo.maximize)
    m.del_component(m.limit)
    m.k = pyo.Param(initialize=1, mutable=True)
    m.limit = CardinalityConstraint(m.x, m.k)
    path = solve_path(m, m.limit, range(3), options="seed=1")
    assert [item.objective for item in path] == pytest.approx([-14.25, -5.25, -1.75])
    assert m.k.value == 1


def test_the_other_limits_still_hold():
    m = nearest(kappa=4)
    m.halves = CardinalityConstraint([0, 1], rule=lambda m, i: ([m.x[i], m.x[i + 2]], 1 - i))
    path = solve_path(m, m.halves[1], [0, 1, 2])
    assert [indices(item) for item in path] == [[], [1], [1, 3]]
    assert [item.objective for item in path] == pytest.approx([5.25, 4.25, 4 + 1 / 12])


def test_an_infeasible_kappa_is_an_item_that_says_so():
    m = capped()
    path = solve_path(m, m.limit, [2, 3])
    assert (path[0].objective, path[0].support, path[0].stationarity) == (None, [], "infeasible")
    assert path[0].termination_condition == "infeasible"
    with pytest.raises(ValueError, match=r"kappa 2.*infeasible"):
        path[0].load()
    assert path[1].objective == pytest.approx(5.25)


def test_a_kappa_below_at_least_is_infeasible():
    m = nearest()
    m.del_component(m.limit)
    m.limit = CardinalityConstraint(m.x, 3, at_least=2, min_magnitude=0.1)
    low, exact = solve_path(m, m.limit, [1, 2])
    assert (low.stationarity, exact.objective) == ("infeasible", pytest.approx(1.75))


def test_once_unbounded_always_unbounded():
    m = nearest()
    m.x.setlb(None)
    m.cost.expr = m.x[0]
    conditions = [item.termination_condition for item in solve_path(m, m.limit, [0, 1, 2])]
    assert conditions == ["optimal", "unbounded", "unbounded"]


def test_out_of_time_every_item_is_feasible_and_says_why():
    m = nearest()
    m.x.set_values(dict(enumerate([2.4, 0, 1.6, 0])))
    held = pyo.value(m.cost)
    path = solve_path(m, m.limit, [1, 2, 3], time_limit=0)
    assert path[1].objective <= held
    for item in path:
        item.load()
        assert item.termination_condition == "maxTimeLimit"
        assert item.objective == pytest.approx(pyo.value(m.cost))
        assert np.count_nonzero(values(m)) <= item.kappa


def test_a_time_limit_that_suffices_changes_nothing():
    m = regression(8, 1)
    path = solve_path(m, m.limit, [1, 2], time_limit=600)
    assert [item.termination_condition for item in path] == ["optimal"] * 2
    assert [item.objective for item in path] == pytest.approx(
        [best_subset(8, k)[0] for k in (1, 2)]
    )


def test_out_of_time_a_point_is_carried_up_with_what_classify_confirms():
    m = nearest()
    m.del_component(m.limit)
    m.k = pyo.Param(initialize=1, mutable=True)
    m.limit = CardinalityConstraint(m.x, m.k)
    for item in solve_path(m, m.limit, range(4), time_limit=0):
        item.load()
        m.k = item.kappa
        report = classify(m)
        assert report.verdicts["CC-M"] == item.report.verdicts["CC-M"]
        assert item.report.local_minimizer in (None, report.local_minimizer)


def test_to_frame():
    m = capped()
    frame = solve_path(m, m.limit, [3, 2]).to_frame()
    assert frame.kappa.tolist() == [3, 2]
    assert frame.objective.tolist() == pytest.approx([5.25, np.nan], nan_ok=True)
    assert frame.support.tolist() == [("x[0]", "x[1]", "x[2]"), ()]
    assert frame.termination.tolist() == ["optimal", "infeasible"]
    assert solve_path(m, m.limit, []).to_frame().empty


def test_the_plot_shows_the_items_with_names_as_plain_text():
    m = pyo.ConcreteModel()
    targets = {r"$\nosuch{$": 3, "a\x1bb": 2}
    m.x = pyo.Var(list(targets))
    m.cost = pyo.Objective(expr=sum((m.x[i] - target) ** 2 for i, target in targets.items()))
    m.floor = pyo.Constraint(expr=sum(m.x.values()) >= 1)
    m.limit = CardinalityConstraint(m.x, 1)
    figure = solve_path(m, m.limit, [2, 0, 1]).plot()
    figure.savefig(io.BytesIO())  # fails if a name is read as a formula
    above, below = figure.axes
    assert above.lines[0].get_xydata() == pytest.approx(np.array([[1, 4], [2, 0]]))
    assert below.lines[0].get_xydata().tolist() == [[1, 0], [2, 0], [2, 1]]
    first, second = (label.get_text() for label in below.get_yticklabels())
    assert "nosuch{$" in first
    assert second.isprintable()
    matplotlib.pyplot.close(figure)


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a terminal")
@pytest.mark.parametrize("tee", [False, True])
def test_a_terminal_gets_a_progress_bar_unless_there_is_a_log(tee, monkeypatch, capsys):
    screen, terminal = os.openpty()
    m = nearest()
    with open(terminal, "w") as stream, open(screen, "rb", buffering=0) as reader:
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stderr", stream)
            solve_path(m, m.limit, [1, 2], tee=tee)
        print("end", file=stream, flush=True)
        shown = b""
        while b"end" not in shown:
            shown += reader.read(4096)
    assert (b"1/2 kappa 2" in shown and b"2/2" in shown and b"\nend" in shown) != tee
    assert ("kappa 2" in capsys.readouterr().out) == tee


@pytest.mark.parametrize("kappas", [[1, -1], [1.5], [np.nan], ["two"], [None], 3, "12"])
def test_bad_kappas(kappas):
    m = nearest()
    with pytest.raises((TypeError, ValueError), match="'limit'"):
        solve_path(m, m.limit, kappas)


def test_a_constraint_that_is_not_an_active_limit_of_the_model():
    m, other = nearest(), nearest()
    m.each = CardinalityConstraint([0], rule=lambda m, i: (m.x, 3))
    m.off = CardinalityConstraint(m.x, 3)
    m.off.deactivate()
    for constraint in (m.budget, m.each, m.off, other.limit, "limit", None):
        with pytest.raises(ValueError, match="is not an active, untransformed"):
            solve_path(m, constraint, [1])


def test_a_kappa_that_is_a_variable_must_be_fixed():
    m = nearest()
    m.del_component(m.limit)
    m.k = pyo.Var(domain=pyo.NonNegativeIntegers, bounds=(0, 3))
    m.limit = CardinalityConstraint(m.x, m.k)
    with pytest.raises(ValueError, match=r"'limit' is a variable.*Fix that Var, or use a number"):
        solve_path(m, m.limit, [1, 2])
    m.k.fix(3)
    assert [item.objective for item in solve_path(m, m.limit, [1, 2])] == pytest.approx(
        [5.25, 1.75]
    )
