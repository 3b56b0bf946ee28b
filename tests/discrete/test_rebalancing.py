"""Kinks, fees, parts and round lots together, and the mechanisms that make that affordable."""

import re

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

from pyomo_cc import CardinalityConstraint
from pyomo_cc.numerics.clock import Clock
from pyomo_cc.presolve.steps import presolve
from pyomo_cc.problem.indicators import IndicatorClasses
from pyomo_cc.subsolvers.ipopt import Ipopt
from pyomo_cc.subsolvers.smooth import SmoothSolver
from pyomo_cc.supports.solver import SupportSolver
from pyomo_cc.translate.model import translate
from tests.claims.checks import assert_solves
from tests.discrete import books
from tests.marks import slow


@pytest.mark.parametrize("seed", [1, 3, *slow(0, 2)])
@pytest.mark.parametrize("whole", [True, False])
def test_a_book_matches_scip(seed, whole):
    book, unit = books.drawn(8, seed, whole=whole), 1e3 ** (seed - 1)
    least = unit * books.least_cost(book)
    assert_solves(books.typed(book, unit), least, proven=True, margin=1e-8 * unit)


def test_a_fee_and_a_kink_at_zero_leave_the_root_a_narrow_gap(capsys):
    # Without either the fee in the relaxation or the kinks' own multipliers, it is above 2%.
    m = books.typed(books.drawn(40, 2, whole=False, shorts=40, fee=5e-4))
    pyo.SolverFactory("cc_salm").solve(m, tee=True)
    root = re.search(r"^ +1 +\d+ +\S+ +(\S+)", capsys.readouterr().out, re.MULTILINE)
    assert 1.01 * m.objective() <= float(root[1]) <= m.objective() < 0


def kinked(cost=2.0):
    """At zero, the slopes in x are -1, 5 and -5, and a kink holds back up to `cost`."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(-4, 4))
    fits = ((x - target) ** 2 for x, target in zip(m.x.values(), (0.5, -2.5, 2.5), strict=True))
    m.objective = pyo.Objective(expr=sum(fits) + cost * sum(abs(x) for x in m.x.values()))
    m.few = CardinalityConstraint(m.x, 1)
    return m


def test_a_resting_kink_holds_its_variable_back_as_far_as_it_can():
    problem = translate(kinked()).problem
    zero = np.zeros(problem.size)
    jacobian = problem.functions.at(zero).jacobian
    multipliers, slopes = problem.epigraphs.balanced(zero, np.zeros(6), jacobian[0])
    assert (multipliers >= 0).all() and slopes == approx(np.r_[1, multipliers] @ jacobian)
    assert slopes[:3] == approx([0, 3, -3], abs=1e-12) and (slopes[3:] >= 0).all()


@pytest.mark.parametrize("use", ["equality", "floor", "square", "reward"])
def test_a_variable_that_must_not_fall_is_no_epigraph(use):
    m = pyo.ConcreteModel()
    m.x, m.t, m.y = pyo.Var(range(2), bounds=(-1, 1)), pyo.Var(bounds=(0, 3)), pyo.Var()
    m.above = pyo.Constraint([-1, 1], rule=lambda m, sign: m.t >= sign * m.x[0])
    m.objective = pyo.Objective(expr=m.t + m.y**2)
    m.few = CardinalityConstraint(m.x, 1)
    assert len(translate(m).problem.epigraphs) == 1
    if use in ("equality", "floor"):
        m.other = pyo.Constraint(expr=(2, m.t + m.y, 2 if use == "equality" else None))
    else:
        m.objective.expr += (m.t - 2) ** 2 if use == "square" else -2 * m.t
    assert len(translate(m).problem.epigraphs) == 0
    assert_solves(m, -3 if use == "reward" else 1.75, proven=True)


def test_a_support_takes_in_the_parts_that_it_needs_as_far_as_they_fit():
    m = kinked(cost=0.0)
    m.few.deactivate()
    m.objective.expr += 4 * m.x[0]
    m.names = CardinalityConstraint(m.x, 3)
    m.shorts = CardinalityConstraint([pyo.Expr_if(x <= 0, -x, 0) for x in m.x.values()], 1)
    problem = translate(m).problem
    restrictions = SupportSolver(problem, IndicatorClasses(problem), SmoothSolver(Ipopt(), Clock()))
    names = restrictions.classes.nonzero(np.arange(problem.size) < 3)
    found = restrictions.solve(names, np.zeros(problem.size))
    # Both x[0] and x[1] would be short, at -1.5 and -2.5.
    assert found.x[:3] == approx([0, -2.5, 2.5], abs=1e-7) and problem.entries.admits(found.x)


def test_an_exposure_stays_a_variable_beside_many_kinks():
    # Such a model goes to a sparse solver, for which its square would be a dense Hessian.
    m = pyo.ConcreteModel()
    m.x, m.exposure = pyo.Var(range(600), bounds=(-1, 1)), pyo.Var()
    m.definition = pyo.Constraint(expr=m.exposure == sum(m.x.values()))
    m.objective = pyo.Objective(expr=(m.exposure - 1) ** 2 + sum(abs(x) for x in m.x.values()))
    m.few = CardinalityConstraint(m.x, 10)
    assert presolve(translate(m).problem).problem.functions.hessian_pattern.nnz == 1
