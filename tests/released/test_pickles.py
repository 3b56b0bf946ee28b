"""What a released version pickled opens, whole, and solves."""

import gzip
import pickle
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo.version import version_info

from tests.modeling.separable import by_salm, transform, values

PYOMO = "6.10" if version_info[:2] < (6, 11) else "6.11"


@pytest.fixture
def stored():
    file = Path(__file__).with_name(f"0.1.0-pyomo-{PYOMO}.pickle.gz")
    return pickle.loads(gzip.decompress(file.read_bytes()))


@pytest.mark.parametrize("copy", [lambda m: m, lambda m: pickle.loads(pickle.dumps(m.clone()))])
def test_a_model_solves_and_other_solvers_still_refuse_it(stored, copy):
    m = copy(stored["fresh"])
    with pytest.raises(ValueError, match="'total' cannot be passed"):
        pyo.SolverFactory("highs").solve(m)
    by_salm(m)
    assert values(m.x) == pytest.approx([3, 0, 2.5, 0])
    m.k = 1
    by_salm(m)
    assert values(m.x) == pytest.approx([3, 0, 0, 0])


def test_a_model_survives_scaling(stored):
    m = stored["fresh"]
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.x] = 10
    transform("core.scale_model", m)
    by_salm(m)
    assert values(m.scaled_x) == pytest.approx([30, 0, 25, 0])


def test_a_transformed_model_goes_to_a_mip_solver(stored):
    m = stored["bigm"]
    m.cost.expr = -sum((i + 1) * m.x[i] for i in m.x)
    pyo.SolverFactory("highs").solve(m)
    assert values(m.x) == pytest.approx([0, 5, 0, 5])


@pytest.mark.parametrize("kind", ["abstract", "dynamic"])
def test_a_model_that_is_not_complete_yet(stored, kind):
    if kind == "abstract":
        m = stored[kind].create_instance({None: {"I": {None: [0, 1, 2]}}})
        counted = m.x
    else:
        transform("dae.finite_difference", m := stored[kind], nfe=2)
        counted = m.u
    gains = zip([1, 3, 2], counted.values(), strict=True)
    m.gain = pyo.Objective(expr=sum(gain * x for gain, x in gains), sense=pyo.maximize)
    by_salm(m)
    assert values(counted) == pytest.approx([0, 1, 0])


def test_results_and_reports(stored):
    m, older, newer, report = (stored[name] for name in ("solved", "older", "newer", "report"))
    assert [x.index() for x in m.total.support()] == [0, 2]
    assert (older.problem.upper_bound, newer.incumbent_objective) == pytest.approx((1.5, 1.5))
    assert older.solver.stationarity == newer.extra_info.stationarity.tag == "CC-S"
    m.x[:] = 0
    newer.solution_loader.load_solution()
    assert values(m.x) == pytest.approx([3, 0, 2.5, 0])
    assert report.to_dict()["tag"] == report.tag
    assert report.tag in str(report)
