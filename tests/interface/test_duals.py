"""Duals and reduced costs, by hand and against HiGHS."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_cc import CardinalityConstraint
from tests.interface.models import current, legacy, nearest, values, with_suffixes

pytestmark = pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])


@pytest.mark.parametrize(("factory", "preset"), [(legacy, "default"), (current, "paper")])
@pytest.mark.parametrize(
    ("row", "point", "dual"),
    [
        (lambda total: total <= 4, (2.5, 1.5), -1),
        (lambda total: -10 * total >= -40, (2.5, 1.5), 0.1),
        (lambda total: total == 4, (2.5, 1.5), -1),
        (lambda total: (1, total, 4), (2.5, 1.5), -1),
        (lambda total: (5.5, total, 9), (3.25, 2.25), 0.5),
        (lambda total: (1, total, 9), (3, 2), 0),
    ],
)
def test_a_dual_is_the_slope_of_the_objective_in_the_bound(
    sense, factory, preset, row, point, dual
):
    m = with_suffixes(nearest(sense=sense))
    m.budget.set_value(row(sum(m.x.values())))
    factory().solve(m, preset=preset)
    assert values(m) == pytest.approx([point[0], 0, point[1], 0])
    assert int(sense) * m.dual[m.budget] == pytest.approx(dual, abs=1e-7)
    pull = 2 * (point[0] - 3)
    costs = [int(sense) * m.rc[variable] for variable in m.x.values()]
    assert costs == pytest.approx([0, -2 - pull, 0, -1 - pull], abs=1e-7)


def test_a_nonlinear_row_and_a_bound(sense):
    m = with_suffixes(pyo.ConcreteModel())
    m.x = pyo.Var(range(3), bounds=(0, 3))
    m.x[1].setub(10)
    m.cost = pyo.Objective(expr=-int(sense) * (6 * m.x[0] + 4 * m.x[1] + m.x[2]), sense=sense)
    m.ball = pyo.Constraint(expr=sum(x**2 for x in m.x.values()) <= 25)
    m.limit = CardinalityConstraint(m.x, 2)
    legacy().solve(m)
    assert values(m) == pytest.approx([3, 4, 0])
    assert int(sense) * m.dual[m.ball] == pytest.approx(-0.5)
    assert [int(sense) * m.rc[x] for x in m.x.values()] == pytest.approx([-3, 0, -1], abs=1e-7)


def test_an_entry_that_is_an_expression(sense):
    """One trade from (1, 1, 1, 0): the first rises to 2, where the budget stops it."""
    m = with_suffixes(nearest(sense=sense))
    m.del_component(m.limit)
    m.trades = CardinalityConstraint([m.x[i] - held for i, held in enumerate((1, 1, 1, 0))], 1)
    legacy().solve(m)
    assert values(m) == pytest.approx([2, 1, 1, 0])
    assert list(m.dual) == [m.budget]
    assert int(sense) * m.dual[m.budget] == pytest.approx(-2)
    assert [int(sense) * m.rc[x] for x in m.x.values()] == pytest.approx([0, 2, 0, 1], abs=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_a_linear_model_agrees_with_highs_on_the_support(sense, seed):
    rng = np.random.default_rng(seed)
    m = with_suffixes(pyo.ConcreteModel())
    m.x = pyo.Var(range(7), bounds=(0, 1))
    m.total = pyo.Var()

    def weighted():
        return sum(rng.uniform(0.2, 1) * x for x in m.x.values())

    m.cost = pyo.Objective(expr=int(sense) * (0.1 * m.total - weighted()), sense=sense)
    m.rows = pyo.Constraint(range(3), rule=lambda m, _: (0.1, weighted(), rng.uniform(1, 1.4)))
    m.definition = pyo.Constraint(expr=m.total == weighted())
    m.single = pyo.Constraint(expr=2 * m.x[0] <= 0.7)
    m.limit = CardinalityConstraint(m.x, 3)
    legacy().solve(m)

    twin = m.clone()
    twin.limit.deactivate()
    for variable in twin.x.values():
        variable.setub(1 if variable.value else 0)
    pyo.SolverFactory("highs").solve(twin)
    assert values(m) == pytest.approx(values(twin))
    for suffix in ("dual", "rc"):
        ours, theirs = ({c.name: v for c, v in b.component(suffix).items()} for b in (m, twin))
        assert ours == pytest.approx(theirs, abs=1e-7)
