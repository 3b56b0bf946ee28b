"""The report as text, HTML and plain data."""

import gc
import json
import pickle
from xml.etree import ElementTree

import pyomo.environ as pyo
import pytest

from pyomo_cc import classify
from tests.interface.models import current
from tests.stationarity.models import DISC_EDGE, build, known


@pytest.mark.parametrize(
    ("name", "point", "phrases"),
    [
        (
            "3.2",
            (0, 0),
            ["Stationarity: CC-M", "the same finding", "Stationary, but not a local optimum"],
        ),
        ("3.2", (1, 0), ["Local minimizer yes", "says nothing of other supports"]),
        ("3.2", (1.0001, 0), ["CC-AM no", "most is left in 'x[0]'", "near miss"]),
        ("3.2", (1, 1), ["Stationarity: infeasible", "count of limit 1"]),
        ("disc", (0.5, 0), ["CC-M no", "CC-PAM yes", "not a proof", "CC-PAM-regular no"]),
        ("disc", (0.4999, 0), ["multipliers are very large (up to 5.0e+03)"]),
    ],
)
def test_text_and_html_say_the_same(name, point, phrases):
    report = classify(known(name, point))
    text = str(report)
    assert len(text.splitlines()) <= 14
    page = " ".join(ElementTree.fromstring(report._repr_html_()).itertext())
    for phrase in phrases:
        assert phrase in " ".join(text.split())
        assert phrase in page


def test_the_two_tags_are_explained_only_where_a_point_has_both():
    m = known("3.2", (1, 0))
    solved = current().solve(m).extra_info.stationarity
    assert (solved.tag, classify(m).tag) == ("CC-S", "CC-M")
    assert "same finding" in str(solved)
    assert "same finding" not in str(classify(known("disc", (0.5, 0))))


def test_names_stay_plain_text():
    m = build((1, 0), sum, 1)
    m.rule = pyo.Constraint(["<b>$a$</b> & \x1b[2J"], rule=lambda m, i: m.x[0] <= 0)
    report = classify(m)
    assert "\x1b" not in str(report)
    cells = [cell.text for cell in ElementTree.fromstring(report._repr_html_()).iter("td")]
    assert "<b>$a$</b> &" in cells[0]


def test_plain_data():
    report = classify(known("disc", (0, DISC_EDGE)))
    gc.collect()
    data = report.to_dict()
    assert json.loads(json.dumps(data, allow_nan=False)) == data
    assert data["verdicts"] == {"CC-S": None, "CC-M": True, "CC-PAM": True, "CC-AM": True}
    assert data["multipliers"] == {"g[0]": pytest.approx(10 / 3**0.5)}
    assert data["z"] == {"limit": [1, 0]}
    data = classify(known("disc", (0.5, 0))).to_dict()
    assert json.loads(json.dumps(data))["witness"][-1]["x"]["x[0]"] == pytest.approx(0.5, abs=1e-5)
    data = classify(build((1, 0), lambda x: (x[0] - 1) ** 2 + pyo.sqrt(x[1]), 1)).to_dict()
    assert data["gamma"] == {"x[1]": None}


def test_a_report_pickles_with_its_model():
    m = known("3.2", (1, 0))
    copy, report = pickle.loads(pickle.dumps((m, classify(m))))
    assert report.gamma[copy.x[1]] == 1
