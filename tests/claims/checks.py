"""What every right answer must satisfy."""

import pyomo.environ as pyo
import pytest

from benchmarks.judges.answer import ask
from pyomo_cc import classify


def assert_solves(m, optimum, *, proven=False, rel=1e-6, margin=0.0, **options):
    """The optimum is loaded, reported and called optimal, and no bound is beyond it."""
    answer = ask(m, **options)
    (objective,) = m.component_data_objects(pyo.Objective, active=True)
    expected = pytest.approx(optimum, rel=rel, abs=margin)
    assert answer.tag not in (None, "infeasible"), answer
    assert objective() == expected, answer
    assert answer.objective == expected, answer
    assert int(objective.sense) * (answer.bound - optimum) <= max(rel * abs(optimum), margin), (
        answer
    )
    assert answer.condition == "optimal", answer
    assert answer.claims_global or not proven, answer
    assert classify(m).tag != "infeasible"
    return answer
