"""find_conflict, against SCIP and by hand."""

import io

import pyomo.environ as pyo
import pytest

from benchmarks.answers import conflicts
from pyomo_cc import CardinalityConstraint, find_conflict
from pyomo_cc.solve.conflict import Conflicts
from tests.marks import slow


@pytest.mark.parametrize("seed", [*range(8), *slow(*range(8, 15))])
def test_scip_confirms_the_conflict_and_that_it_is_minimal(seed):
    assert conflicts.fault(seed) is None


@pytest.mark.parametrize("with_limit", [False, True])
def test_five_rows_among_many_take_few_solves(with_limit):
    m, planted = conflicts.five_among(400, 0, with_limit=with_limit)
    found = find_conflict(m)
    assert (found.constraints, found.limits) == (planted, [m.few] * with_limit)
    assert found.solves <= 50


def mandate(kappa):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(10), bounds=(0, 0.3), initialize=0.1)
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.loose = pyo.Constraint(expr=m.x[0] + m.x[1] <= 0.9)
    m.few = CardinalityConstraint(m.x, kappa)
    return m


def printed(m):
    m.pprint(ostream=(text := io.StringIO()))
    return text.getvalue()


def test_it_gives_the_least_kappa_and_leaves_the_model_as_it_was():
    before = printed(m := mandate(2))
    found = find_conflict(m)
    assert (found.constraints, found.limits, found.is_minimal) == ([m.budget], [m.few], True)
    assert str(found).endswith("The least kappa of 'few' that would do is 4.")
    assert printed(m) == before
    assert find_conflict(mandate(4)) is None
    assert "find_conflict" in pyo.SolverFactory("cc_salm").solve(m).solver.message


def test_a_nonconvex_row_beside_convex_ones_that_clash():
    m = mandate(3)
    m.wavy = pyo.Constraint(expr=pyo.sin(9 * m.x[0]) * m.x[1] >= 0.01)
    assert find_conflict(m).constraints == [m.budget]


def test_an_ordered_set_is_a_member():
    m = mandate(10)
    m.pair = pyo.SOSConstraint(var=m.x, sos=2)
    found = find_conflict(m)
    assert (found.constraints, found.limits) == ([m.budget, m.pair], [])


def test_bounds_that_cross_need_no_member():
    (m := mandate(5)).x[0].setlb(1)
    found = find_conflict(m)
    assert (found.constraints, found.limits) == ([], [])
    assert "bounds" in str(found)


def test_a_failed_search_is_no_proof():
    m = mandate(5)
    m.wavy = pyo.Constraint(expr=pyo.sin(9 * m.x[0]) * pyo.cos(m.x[1]) >= 1.5)
    with pytest.raises(RuntimeError, match="no proof that there is none"):
        find_conflict(m, starts=1)
    with pytest.raises(RuntimeError, match="Allow more time"):
        find_conflict(mandate(2), time_limit=0)


def test_when_time_runs_out_the_set_is_valid_but_not_called_minimal(monkeypatch):
    grown = Conflicts.grown

    def late(self, members):
        self._resources.clock.deadline = 0.0
        return grown(self, members)

    monkeypatch.setattr(Conflicts, "grown", late)
    found = find_conflict(m := mandate(2), time_limit=100)
    assert (found.constraints, found.limits, found.is_minimal) == (
        [m.budget, m.loose],
        [m.few],
        None,
    )
    assert "may not be minimal" in str(found)
