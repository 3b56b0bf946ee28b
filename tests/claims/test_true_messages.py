"""A message says what happened: at an optimum of zero, without a minimum, and without a point."""

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks.claims.drawing.generator import draw
from benchmarks.judges.answer import ask
from benchmarks.judges.writer import pyomo_model
from pyomo_cc import CardinalityConstraint
from tests.claims.checks import assert_solves


@pytest.mark.parametrize("size, unit", [(3, 1), (4, 1e3), (5, 1e-3)])
def test_an_optimum_of_zero_is_proven(size, unit):
    """By Cauchy and Schwarz, 0.6 (x + y) is at most 0.85 |x|."""
    m = pyo.ConcreteModel()
    m.x, m.risk = pyo.Var(range(size)), pyo.Var(bounds=(0, None))
    m.cone = pyo.Constraint(expr=sum(x**2 for x in m.x.values()) <= m.risk**2)
    m.cost = pyo.Objective(expr=unit * (m.risk - 0.6 * sum(m.x.values())))
    m.names = CardinalityConstraint(m.x, 2)
    assert_solves(m, 0, proven=True, margin=1e-12)


def classifier(features, labels, ridge=0.0):
    m = pyo.ConcreteModel()
    m.b, m.c = pyo.Var(range(features.shape[1])), pyo.Var()
    margins = labels * (features @ list(m.b.values()) + m.c)
    loss = sum(pyo.log(1 + pyo.exp(-t)) for t in margins)
    m.loss = pyo.Objective(expr=loss + ridge * sum(b**2 for b in m.b.values()) if ridge else loss)
    m.few = CardinalityConstraint(m.b, 2)
    return m


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("separation", ["complete", "partial", "none", "complete, with a ridge"])
def test_a_loss_without_a_minimum_has_no_global_optimum(separation, seed):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(60, 4)) * 10.0 ** (seed - 1)
    labels = np.sign(features[:, 0] - features[:, 1])
    if separation in ("partial", "none"):
        labels *= rng.choice([1, -1], 60, p=[0.7, 0.3])
    if separation == "partial":  # a symptom that only half of one class has
        features[:, 2] = (labels > 0) * (np.arange(60) % 2)
    answer = ask(classifier(features, labels, 1e-3 * ("ridge" in separation)))
    has_minimum = separation not in ("complete", "partial")
    assert answer.claims_global == has_minimum, answer
    assert answer.message.startswith("No optimum exists") != has_minimum, answer
    assert answer.bound <= answer.objective


def mandate(target, kappa, cap=0.25):
    returns = np.linspace(0.02, 0.12, 30)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(30), bounds=(0, cap))
    m.risk = pyo.Objective(expr=sum(x**2 for x in m.x.values()))
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.target = pyo.Constraint(expr=returns @ list(m.x.values()) >= target)
    m.names = CardinalityConstraint(m.x, kappa)
    return m


@pytest.mark.parametrize("target, kappa", [(0.2, 5), (0.2, 3), (0.119, 10), (5, 4)])
def test_a_limit_that_plays_no_part_is_not_blamed(target, kappa):
    answer = ask(mandate(target, kappa))
    assert answer.condition == "infeasible"
    assert "'target'" in answer.message and answer.message.endswith("Relax the constraints.")
    assert "names" not in answer.message and "'budget' by 1," not in answer.message


def test_a_limit_that_is_the_cause_is_named():
    assert "at most 3 entries of 'names'" in ask(mandate(0.05, 3)).message


def test_integers_that_cannot_fit_are_not_blamed_on_a_limit():
    m = mandate(0.05, 5)
    m.n = pyo.Var(range(2), domain=pyo.Integers, bounds=(0, 5))
    m.odd = pyo.Constraint(expr=2 * m.n[0] + 4 * m.n[1] == 7)
    assert "even with no limit" in ask(m).message


def test_rel_gap_is_not_suggested_once_the_tree_is_exhausted():
    """A penalty of 1e6 beside costs of 1e-4 leaves the leaves a gap."""
    model = pyomo_model(draw(1382))
    plain, asked = ask(model), ask(pyomo_model(draw(1382)), rel_gap=1e-4)
    assert ("Set rel_gap" in plain.message) == (asked.bound != pytest.approx(plain.bound))
