"""Every route to a restricted solution gives the point and multipliers derived by hand."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_cc import CardinalityConstraint
from pyomo_cc.numerics.clock import Clock
from pyomo_cc.problem.indicators import IndicatorClasses
from pyomo_cc.subsolvers.base import ProblemProgram, Status, Tolerance
from pyomo_cc.subsolvers.highs import solve_lp
from pyomo_cc.subsolvers.ipopt import Ipopt
from pyomo_cc.subsolvers.qp import QuadraticProgram, cholesky, solve_qp
from pyomo_cc.subsolvers.smooth import SmoothSolver
from pyomo_cc.supports.solver import SupportSolver
from pyomo_cc.translate.model import translate

ROUTES = {
    "newton": lambda problem: SmoothSolver(Ipopt(), Clock()).solve(problem, np.zeros(3)),
    "ipopt": lambda problem: Ipopt().solve(
        ProblemProgram(problem), np.zeros(3), Tolerance(1e-10, 1e-10), Clock()
    ),
    "highs": lambda problem: solve_lp(problem, Clock()),
}


def problem_of(objective, *constraints):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, None))
    x = list(m.x.values())
    m.objective = pyo.Objective(expr=objective(*x))
    m.rows = pyo.Constraint(range(len(constraints)), rule=lambda _, i: constraints[i](*x))
    return translate(m).problem


@pytest.mark.parametrize("route", ROUTES)
def test_a_linear_program(route):
    rows = (lambda a, b, c: a + b + c == 4, lambda a, b, c: a <= 1, lambda a, b, c: c >= 0.5)
    result = ROUTES[route](problem_of(lambda a, b, c: a + 3 * b + 7 * c + 1, *rows))
    assert result.status is Status.SOLVED
    assert [*result.x, result.objective] == pytest.approx([1, 2.5, 0.5, 13])
    assert result.multipliers == pytest.approx([-3, 2, -4])


@pytest.mark.parametrize("route", ["newton", "ipopt"])
def test_a_ball(route):
    problem = problem_of(lambda a, b, c: c - 3 * a - 4 * b, lambda a, b, c: a**2 + b**2 + c**2 <= 1)
    result = ROUTES[route](problem)
    assert [*result.x, *result.multipliers] == pytest.approx([0.6, 0.8, 0, 2.5], abs=1e-7)


@pytest.mark.parametrize("route", ROUTES)
def test_infeasible_and_unbounded(route):
    infeasible = problem_of(lambda a, b, c: a, lambda a, b, c: a + b + c <= -1)
    assert ROUTES[route](infeasible).status is Status.INFEASIBLE
    unbounded = problem_of(lambda a, b, c: c - a, lambda a, b, c: b + c <= 1)
    assert ROUTES[route](unbounded).status is Status.UNBOUNDED


@pytest.mark.parametrize(
    ("second_row", "side", "status"),
    [
        ([2, 2], 2, Status.SOLVED),
        ([2, 2], 3, Status.INFEASIBLE),
        ([0, 0], 0, Status.SOLVED),
        ([0, 0], 1, Status.INFEASIBLE),
    ],
)
def test_the_qp_solver_copes_with_dependent_equalities(second_row, side, status):
    rows, sides, free = np.array([[1.0, 1], second_row]), np.array([1.0, side]), np.full(2, np.inf)
    qp = QuadraticProgram(np.diag([1.0, 3]), np.zeros(2), rows, sides, sides, -free, free)
    result = solve_qp(qp, cholesky(qp.hessian))
    assert result.status is status
    assert status is Status.INFEASIBLE or result.x == pytest.approx([0.75, 0.25])


def test_an_error_in_a_callback_comes_out_of_ipopt(capfd):
    class Broken(ProblemProgram):
        def jacobian(self, x):
            raise ZeroDivisionError

    program = Broken(problem_of(lambda a, b, c: (a + b + c - 1) ** 2))
    with pytest.raises(ZeroDivisionError):
        Ipopt().solve(program, np.ones(3), Tolerance(1e-8, 1e-8), Clock())
    assert capfd.readouterr() == ("", "")


def test_a_soft_restriction_is_the_least_squares_fit_of_its_equalities():
    rng, m = np.random.default_rng(0), pyo.ConcreteModel()
    rows, sides = rng.normal(size=(6, 9)), rng.normal(size=6)
    m.x = pyo.Var(range(9))
    m.fit = pyo.Constraint(range(6), rule=lambda m, i: rows[i] @ list(m.x.values()) == sides[i])
    m.cap = pyo.Constraint(expr=m.x[0] + m.x[1] >= 5)
    m.objective = pyo.Objective(expr=abs(m.x[8]))  # its rows get no slacks
    m.few = CardinalityConstraint(m.x, 3)
    problem = translate(m).problem
    hard = SupportSolver(problem, IndicatorClasses(problem), SmoothSolver(Ipopt(), Clock()))
    found = hard.softened(0.0).solve(frozenset(range(3)), np.zeros(19))
    matrix, target = np.r_[rows[:, :3], [[1, 1, 0]]], np.r_[sides, 5]
    fit = np.linalg.lstsq(matrix, target)[0]
    assert found.x[:3] == pytest.approx(fit) and fit[:2].sum() < 5
    assert found.multipliers[:7] == pytest.approx(matrix @ fit - target)
    assert found.objective == pytest.approx(found.multipliers @ found.multipliers / 2)
