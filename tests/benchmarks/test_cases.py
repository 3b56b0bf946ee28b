"""Tiny files in each format, and the values of their models worked out by hand."""

import json
import math

import pyomo.environ as pyo
import pytest

from benchmarks.cases import FAMILIES, Case, prepare, read_cases
from pyomo_cc.modeling.declaration import read_declaration


def build(folder, case, files, x):
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)
    model = prepare(case, folder)()
    assert all(variable.value is None for variable in model.component_data_objects(pyo.Var))
    for variable, value in zip(model.x.values(), x, strict=True):
        variable.value = value
    return model


def test_reference_table(tmp_path):
    (tmp_path / "reference.csv").write_text(
        "family,instance,kappa,level,best,status\norlib,a,3,0.3,0.5,proven\nfg,b,5,,-2,published\n"
    )
    assert read_cases(tmp_path) == [
        Case("orlib", "a", 3, 0.3, 0.5, "proven"),
        Case("fg", "b", 5, None, -2.0, "published"),
    ]


def test_orlib_mirrors_the_correlations(tmp_path):
    files = {"orlib/p.txt": " 2\n .1 2\n .3 4\n 1 1 1.0\n 1 2 .5\n 2 2 1.0\n"}
    m = build(tmp_path, Case("orlib", "p", 1, 0.5), files, [0.25, 0.75])
    assert m.objective() == pytest.approx(4 / 16 + 2 * 4 * 3 / 16 + 16 * 9 / 16)
    assert m.gain.lb == pytest.approx(0.25)


@pytest.mark.parametrize(("family", "magnitudes"), [("fg", (0, 0)), ("buyin", (0.1, 0.2))])
def test_frangioni_gentile(tmp_path, family, magnitudes):
    texts = {
        "txt": "2\n0.01 0.0\n0.03 0.0\n",
        "mat": "2\n 8 1\n 1 4\n",
        "rho": "0.02\n//a remark -0.001\n",
        "bds": "0.1 0.6\n0.2 0.7\n",
    }
    files = {f"frangioni_gentile/p.{suffix}": text for suffix, text in texts.items()}
    m = build(tmp_path, Case(family, "p", 2), files, [0.5, 0.5])
    assert m.objective() == pytest.approx(3.5)
    assert (m.gain.lb, m.gain()) == pytest.approx((0.02, 0.02))
    assert [x.bounds for x in m.x.values()] == [(0, 0.6), (0, 0.7)]
    assert read_declaration(m.limit).magnitudes == magnitudes


def test_regression_leaves_the_intercept_uncounted(tmp_path):
    files = {"regression/r.csv": "a,b,y\n1,2,10\n3,4,20\n"}
    m = build(tmp_path, Case("regression", "r", 1), files, [2, 0])
    m.intercept.value = 5
    assert m.objective() == 3**2 + 9**2
    assert [x.name for x in m.limit.support()] == ["x[0]"]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("radar.csv", "7,1,b\n7,5,g\n"),
        ("heart.dat", "7.0 1.0 1\n7.0 5.0 2\n\n"),
        ("wdbc.data", "901,B,7,1\n902,M,7,5\n"),
    ],
)
def test_logistic_standardises_and_drops_constant_columns(tmp_path, name, text):
    m = build(tmp_path, Case("logistic", name.split(".")[0], 1), {f"logistic/{name}": text}, [2])
    m.intercept.value = 0
    assert m.objective() == pytest.approx(math.log(1 + math.exp(-2)) + 0.004)


def test_minlplib_counts_what_the_binaries_switched(tmp_path):
    content = {
        "variables": {
            "objvar": {"lb": None, "ub": None, "binary": False},
            "x": {"lb": 0, "ub": 1, "binary": False},
            "b": {"lb": 0, "ub": 1, "binary": True},
        },
        "constraints": [
            {"sense": ">=", "rhs": 1, "linear": {"objvar": 2}, "quadratic": [["x", "x", -4]]},
            {"sense": "<=", "rhs": 0, "linear": {"x": 1, "b": -1}},
            {"sense": "<=", "rhs": 1, "linear": {"b": 1}},
        ],
    }
    m = build(
        tmp_path, Case("minlplib", "c", 1), {"minlplib/c.json": json.dumps(content)}, [3, 0.5]
    )
    assert m.objective() == 3
    assert [(row.lb, row(), row.ub) for row in m.rows.values()] == [(1, 5, None)]
    assert [x.index() for x in m.limit.support()] == ["x"]


def test_qplib_halves_and_does_not_mirror(tmp_path):
    text = "Q\nQGL\nminimize\n4 # variables\n3 # rows\n2 # terms\n1 1 8.0\n2 1 -4.0\n0.0 # more\n"
    m = build(tmp_path, Case("qplib", "Q", 1), {"qplib/Q.qplib": text}, [0.5, 0.5])
    assert m.objective() == pytest.approx(0.5)


def test_the_shipped_table_serves_a_folder_without_one(tmp_path):
    cases = read_cases(tmp_path)
    assert len({(c.family, c.instance, c.kappa) for c in cases}) == len(cases) == 70
    assert {case.family for case in cases} == set(FAMILIES)
    assert all(math.isfinite(case.best) and case.status for case in cases)
