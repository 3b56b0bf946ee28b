"""What a released version pickled opens, whole, and solves."""

import gzip
import io
import pickle
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo.version import version_info

from tests.modeling.separable import by_salm, transform, values
from tests.released.write_pickles import models, results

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


def opened(name):
    file = Path(__file__).with_name(f"format-{name}-pyomo-{PYOMO}.pickle.gz")
    if not file.exists():
        pytest.skip("These were written under Pyomo 6.11.")
    return pickle.loads(gzip.decompress(file.read_bytes()))


@pytest.mark.parametrize("is_stored_again", [False, True])
@pytest.mark.parametrize("format_number", [2, 3])
def test_points_keep_their_values_duals_and_reduced_costs(format_number, is_stored_again):
    stored = opened(format_number)
    if is_stored_again:
        assert classes_in(stored) <= STORED_CLASSES
        stored = pickle.loads(pickle.dumps(stored))
    m, loader = stored["model"], stored["newer"].solution_loader
    m.x[:] = 0
    loader.load_solution()
    assert values(m.x) == stored["values"]
    assert loader.get_duals()[m.row] == stored["dual"]
    costs = loader.get_reduced_costs()
    assert [costs[x] for x in m.x.values()] == pytest.approx(stored["costs"], abs=1e-12)
    assert any(abs(cost) > 0.1 for cost in stored["costs"])
    last = stored["path"][-1]
    last.load()
    assert pyo.value(stored["convex"].cost) == pytest.approx(last.objective)
    assert last.is_proven


def test_conflicts_and_lists():
    stored = opened(3)
    assert stored["conflict"].limits == [stored["clash"].few]
    assert len(stored["list"].solution) == 2


def test_rules_replacements_and_transformations():
    stored = opened("3-models")
    assert len(stored["abstract"].create_instance({None: {"I": {None: [0, 1]}}}).limit) == 1
    with pytest.raises(ValueError, match="its rule was lost in pickling"):
        transform("dae.finite_difference", stored["lambda"], nfe=2)
    stored["results"].solution_loader.load_solution()
    for name in ("cc.bigm", "cc.sos1", "cc.relaxation", "cc.tnlp"):
        transformation, m = stored[name]
        assert type(transformation) is type(pyo.TransformationFactory(name))
        with pytest.raises(ValueError, match="is already replaced"):
            transformation.apply_to(pickle.loads(pickle.dumps(m.clone())))


# A class that joins this list can never again move without an entry in pyomo_cc/renamed.py.
STORED_CLASSES = {
    "results.points": {
        "ModelPoint",
        "Iteration",
        "PointLoader",
        "NoPointLoader",
        "RankedSolutions",
    },
    "results.paths": {"Path", "PathItem"},
    "results.conflict": {"Conflict"},
    "results.report": {"StationarityReport", "SequenceTerm"},
    "modeling.component": {
        "ScalarCardinalityConstraint",
        "IndexedCardinalityConstraint",
        "CardinalityConstraintData",
        "Replacement",
    },
    "modeling.guard": {
        "Guard",
        "CardinalityConstraint_needs_solver_cc_salm_or_a_transformation_such_as_cc_bigm",
    },
    "modeling.matrices": {"log_det_needs_solver_cc_salm", "trace_inverse_needs_solver_cc_salm"},
    "modeling.specification": {"Specification", "Rule"},
}
STORED_CLASSES = {
    f"pyomo_cc.{module}.{name}" for module, names in STORED_CLASSES.items() for name in names
}


def classes_in(stored):
    """Return the classes of this package, SciPy and CasADi that a pickle of the object names."""
    found = set()

    class Recording(pickle.Unpickler):
        def find_class(self, module, name):
            if module.startswith(("pyomo_cc", "scipy", "casadi")):
                found.add(f"{module}.{name}")
            return super().find_class(module, name)

    Recording(io.BytesIO(pickle.dumps(stored))).load()
    return found


def test_new_pickles_name_only_the_components_and_the_types_of_results():
    found = classes_in(results(3))
    assert "pyomo_cc.results.points.ModelPoint" in found
    assert found <= STORED_CLASSES


def test_new_pickles_of_rules_and_transformed_models_name_no_other_class():
    stored = [item[1] if isinstance(item, tuple) else item for item in models().values()]
    found = classes_in(stored)
    assert "pyomo_cc.modeling.specification.Rule" in found
    assert found <= STORED_CLASSES
