import math

import pyomo.environ as pyo
import pytest

from benchmarks.judges.point import Judge
from pyomo_cc import CardinalityConstraint


def verdict_on(values):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 0.8))
    m.objective = pyo.Objective(expr=m.x[0] + 2 * m.x[1] - 1e6 * m.x[2])
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.gain = pyo.Constraint(expr=0.01 * m.x[0] >= 0.004)
    m.limit = CardinalityConstraint(m.x, 2, min_magnitude=0.1)
    judge = Judge(m)
    # What a peer does to the model must not reach the judge.
    pyo.TransformationFactory("cc.bigm").apply_to(m)
    m.objective.expr = 1e4 * m.objective.expr
    for x, value in zip(m.x.values(), values, strict=True):
        x.set_value(value, skip_validation=True)
    return judge.verdict()


@pytest.mark.parametrize(
    ("values", "objective"),
    [([0.5, 0.5, 0], 1.5), ([0.5, 0.5, 9e-7], 1.5), ([0.8 + 5e-7, 0.2, -5e-7], 1.2)],
)
def test_leaks_within_tolerance_earn_nothing(values, objective):
    verdict = verdict_on(values)
    assert (verdict.fault, verdict.objective) == ("", pytest.approx(objective, abs=1e-12))


@pytest.mark.parametrize(
    ("values", "fault"),
    [
        ([0.5, 0.3, 0.2], "3 nonzeros"),
        ([0.9, 0.1, 0], "outside its bounds"),
        ([0.5, 0.45, 0.05], "below its magnitude"),
        ([0.5, 0.50001, 0], "budget"),
        ([0.39995, 0.60005, 0], "gain"),
        ([0.5, None, 0], "no finite value"),
        ([0.5, math.nan, 0], "no finite value"),
    ],
)
def test_infeasible_answers_have_no_objective(values, fault):
    verdict = verdict_on(values)
    assert fault in verdict.fault
    assert math.isnan(verdict.objective)
