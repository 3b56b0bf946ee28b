"""Multipliers of a reduced problem come back as those derived by hand for the original."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_cc.numerics.clock import Clock
from pyomo_cc.presolve.presolved import PresolvedProblem
from pyomo_cc.presolve.reduction import Multipliers
from pyomo_cc.subsolvers.ipopt import Ipopt
from pyomo_cc.subsolvers.smooth import SmoothSolver
from pyomo_cc.translate.model import translate


def restored(m):
    problem = translate(m).problem
    presolved = PresolvedProblem.of(problem, np.full(problem.size, np.nan), simplify=True)
    with np.errstate(all="ignore"):
        found = SmoothSolver(Ipopt(), Clock()).solve(presolved.problem, presolved.start + 0.5)
    multipliers = Multipliers(found.multipliers, np.zeros(len(found.x)))
    return presolved, presolved.restore_multipliers(found.x, multipliers).rows


@pytest.mark.parametrize("unit", [1e-4, 1, 1e5])
def test_through_a_definition_an_epigraph_and_a_bound(unit):
    # At x = 1, v = 2: the epigraph carries 3, v's slope is 3 * 2 (2 - 5), and x's is twice that.
    m = pyo.ConcreteModel()
    m.x, m.v, m.level = pyo.Var(), pyo.Var(), pyo.Var()
    m.cost = pyo.Objective(expr=3 * m.level)
    m.epigraph = pyo.Constraint(expr=(m.v - 5) ** 2 - m.level <= 0)
    m.defined = pyo.Constraint(expr=m.v - 2 * m.x == 0)
    m.cap = pyo.Constraint(expr=unit * m.x <= unit)
    presolved, multipliers = restored(m)
    assert (presolved.problem.size, presolved.problem.row_count) == (1, 0)
    assert multipliers == pytest.approx([3, 18, 36 / unit])


@pytest.mark.parametrize("sign", [1, -1])
def test_through_a_cone(sign):
    # At (3, 4, 5), the slope -3 of the first variable is cancelled by 2 * 3 times one half.
    m = pyo.ConcreteModel()
    m.a, m.b, m.height = pyo.Var(), pyo.Var(), pyo.Var(bounds=(0, 5))
    m.cost = pyo.Objective(expr=-3 * m.a - 4 * m.b)
    body = sign * (m.a**2 + m.b**2 - m.height**2)
    m.cone = pyo.Constraint(expr=body <= 0 if sign > 0 else body >= 0)
    assert restored(m)[1] == pytest.approx([sign / 2])
