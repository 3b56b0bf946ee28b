"""The feasibility check and the certificate of unboundedness, against sizes worked out by hand."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_cc.problem.feasibility import is_feasible
from pyomo_cc.problem.rays import is_unbounded_along
from pyomo_cc.translate.model import translate


def problem_of(row, objective=lambda a, b: a + b, bounds=(None, None)):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=bounds)
    m.cost = pyo.Objective(expr=objective(*m.x.values()))
    m.row = pyo.Constraint(expr=row(*m.x.values()))
    return translate(m).problem


@pytest.mark.parametrize(
    ("body", "size"),
    [
        (lambda a, b: 3 * a - 2 * b + 5, 6 + 6 + 5),
        (lambda a, b: (a - b) ** 2, 1 * 5),
        (lambda a, b: pyo.exp(a) - pyo.exp(b), math.exp(2) + math.exp(3)),
        (lambda a, b: (a - b) / b, 5 / 3),
        (lambda a, b: (a - b) ** 3, 5),
        (lambda a, b: pyo.log(b - a), 1),
        (lambda a, b: pyo.sqrt(b - a - 1 + 1e-12), 1e-6),
        (lambda a, b: pyo.tanh(1e6 * a), 2),
    ],
)
def test_the_size_of_a_rows_terms(body, size):
    point = problem_of(lambda a, b: body(a, b) <= 0).functions.at(np.array([2.0, 3.0]))
    assert point.term_sizes[1] == pytest.approx(size, rel=1e-3)


@pytest.mark.parametrize("factor", [1e-12, 1, 1e12])
@pytest.mark.parametrize("far", [None, 1e20])
def test_neither_units_nor_a_far_side_nor_another_variable_changes_the_tolerance(factor, far):
    problem = problem_of(lambda a, b: (factor, factor * a, far))
    assert is_feasible(problem, np.array([1 - 1e-9, 1e15]), 1e-8)
    assert not is_feasible(problem, np.array([1 - 1e-7, 1e15]), 1e-8)


def test_a_steep_slope_excuses_no_violation():
    problem = problem_of(lambda a, b: b <= pyo.sqrt(1 - a))
    assert not is_feasible(problem, np.array([1 - 1e-16, 1e-3]), 1e-8)


@pytest.mark.parametrize(
    ("objective", "row", "cap", "expected"),
    [
        (lambda a, b: -a, lambda a, b: a == b, None, True),
        (lambda a, b: -pyo.log(a), lambda a, b: a == b, None, True),
        (lambda a, b: 1 / a, lambda a, b: a == b, None, False),
        (lambda a, b: -a, lambda a, b: a == b, 1e15, False),
        (lambda a, b: -a, lambda a, b: a + b <= 1e15, None, False),
        (lambda a, b: -a, lambda a, b: a == b + 1, None, False),
        (lambda a, b: a - 1e9 * pyo.sqrt(a), lambda a, b: a == b, None, False),
        (lambda a, b: 1e-40 * a**2 - b, lambda a, b: a == b, None, False),
        (lambda a, b: a * a - 2 * a * b + b * b - a, lambda a, b: a == b, None, True),
        (lambda a, b: -pyo.exp(a), lambda a, b: a == b, None, True),
        (lambda a, b: -a, lambda a, b: pyo.log(a + b) <= 100, None, False),
    ],
)
def test_a_ray_shows_unboundedness_only_if_nothing_stops_it(objective, row, cap, expected):
    problem = problem_of(row, objective, (0, cap))
    with np.errstate(all="ignore"):
        assert is_unbounded_along(problem, np.full(2, 4.0), np.ones(2), 1e-8) == expected
