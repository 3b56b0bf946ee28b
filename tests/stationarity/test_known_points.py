"""The examples of the paper, and others whose answers are derived by hand."""

from itertools import combinations

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_cc import check_sequence, classify
from tests.stationarity.models import (
    DISC_EDGE,
    FIVE_LINEAR,
    FIVE_MATRIX,
    assert_better,
    build,
    distance_to,
    known,
    lagrangian_gradient,
)

VERDICTS = {
    "CC-M": (None, True, True, True),
    "CC-PAM": (False, False, True, True),
    "CC-AM": (False, False, None, True),
    "not stationary": (False, False, False, False),
}
TABLE = [
    ("3.1", (1, 1, 0), "CC-M", True),
    ("3.1", (0.5, 1, 0), "CC-AM", False),
    ("3.1", (0.01, 1, 0), "CC-AM", False),
    ("3.1", (0.99, 1, 0), "CC-AM", False),
    ("3.1", (0.5, 0.5, 0), "not stationary", False),
    ("3.2", (0, 0), "CC-M", False),
    ("3.2", (1, 0), "CC-M", True),
    ("3.2", (1.001, 0), "not stationary", False),
    ("disc", (0.5, 0), "CC-PAM", True),
    ("disc", (0.5 + 1e-7, 0), "CC-PAM", True),
    ("disc", (0.5 - 1e-7, 0), "CC-PAM", True),
    ("disc", (0.5 - 1e-4, 0), "CC-M", None),
    ("disc", (0, DISC_EDGE), "CC-M", True),
    ("disc", (0, 2 - DISC_EDGE), "not stationary", False),
    ("five", (0, -8 / 3, 0, 22 / 3, 0), "CC-M", True),
]


def variants(size):
    yield {}
    for factor in (1e-9, 1e9):
        yield {"objective_factor": factor}
        yield {"row_factor": factor}
    yield {"objective_factor": -1e9, "row_factor": 1e-9}
    yield {"order": range(size)[::-1]}
    yield {"order": np.roll(range(size), 1), "units": np.geomspace(1e-3, 1e3, size)}
    yield {"units": np.geomspace(1e3, 1e-3, size)}


@pytest.mark.parametrize(("name", "point", "tag", "is_minimizer"), TABLE)
def test_known_points_rescaled_and_permuted(name, point, tag, is_minimizer):
    for variant in variants(len(point)):
        report = classify(known(name, point, **variant))
        assert report.tag == tag, variant
        assert tuple(report.verdicts.values()) == VERDICTS[tag], variant
        assert report.local_minimizer is is_minimizer, variant
        assert report.large_multipliers == (point[0] == 0.5 - 1e-4), variant


def test_every_support_holds_a_minimiser():
    for support in map(list, combinations(range(5), 2)):
        x = np.zeros(5)
        x[support] = np.linalg.solve(FIVE_MATRIX[np.ix_(support, support)], -FIVE_LINEAR[support])
        m = known("five", x)
        report = classify(m)
        assert report.tag == "CC-M"
        assert lagrangian_gradient(m, report) == pytest.approx(0, abs=1e-12)
        assert report.z[m.limit] == tuple(1.0 * (np.abs(x) < 1e-12))


def test_multipliers_on_the_disc():
    m = known("disc", (0, DISC_EDGE))
    report = classify(m)
    assert report.multipliers[m.g[0]] == pytest.approx(10 / 3**0.5)
    assert report.gamma[m.x[0]] == pytest.approx(10 / 3**0.5 - 1)
    m = known("disc", (0.5 - 1e-4, 0))
    assert classify(m).multipliers[m.g[0]] == pytest.approx(5000)


def test_the_witness_on_the_disc_meets_the_definition():
    m = known("disc", (0.5, 0))
    report = classify(m)
    assert report.pam_regular is False
    for term in report.witness[-4:]:
        x1, x2, lam, gamma = *term.x.values(), term.multipliers[m.g[0]], term.gamma[m.x[1]]
        assert lam * ((x1 - 0.5) ** 2 + (x2 - 1) ** 2 - 1) > 0
        assert gamma * x2 > 0
    assert (x1, x2) == pytest.approx((0.5, 0), abs=1e-5)
    gradient = 1 + 2 * lam * (x1 - 0.5), 10 + 2 * lam * (x2 - 1) + gamma
    assert gradient == pytest.approx((0, 0), abs=1e-4)
    assert check_sequence(m, report.witness).is_pam


@pytest.mark.parametrize(
    ("name", "point"), [("3.1", (0.5, 1, 0)), ("3.2", (0, 0)), ("disc", (0, 1))]
)
def test_better_points(name, point):
    m = known(name, point)
    assert_better(m, classify(m))


@pytest.mark.parametrize(
    ("point", "objective", "rows"),
    [
        ((0, 1), lambda x: x[0] + (x[1] - 1) ** 2, [lambda x: x[0] ** 2 == 0]),
        ((1, 1), lambda x: -x[0], [lambda x: x[1] - 1 <= (1 - x[0]) ** 3, lambda x: x[1] >= 1]),
        (
            (1, 1),
            lambda x: x[0],
            [
                lambda x: (x[0] - 1) ** 2 + x[1] ** 2 <= 1,
                lambda x: (x[0] - 1) ** 2 + (x[1] - 2) ** 2 <= 1,
            ],
        ),
    ],
    ids=["square", "cusp", "tangent circles"],
)
def test_minimisers_without_multipliers_are_pam(point, objective, rows):
    m = build(point, objective, 2, *rows)
    m.limit.deactivate()
    report = classify(m)
    assert report.tag == "CC-PAM"
    assert report.local_minimizer is not False


def test_an_am_witness_that_needs_one_direction():
    # The gradient of the row is (x3, x4) in the free variables, so x3 : x4 must be 1 : 2.
    m = build((1, 1, 0, 0), distance_to(2, 3), 2, lambda x: x[0] * x[2] + x[1] * x[3] <= 0)
    report = classify(m)
    assert report.tag == "CC-AM"
    last = report.witness[-1].x
    assert last[m.x[3]] / last[m.x[2]] == pytest.approx(2, rel=1e-3)


CIRCLE = [lambda x: x[0] ** 2 + x[1] ** 2 <= 2]


@pytest.mark.parametrize(
    ("rows", "qualification"),
    [
        ([lambda x: x[0] + x[1] == 2, lambda x: 2 * x[0] + 2 * x[1] == 4], "affine"),
        (CIRCLE, "CC-LICQ"),
        ([*CIRCLE, lambda x: x[0] * x[1] <= 1], "CC-MFCQ"),
        (
            [*CIRCLE, lambda x: x[0] == x[1], lambda x: 2 * x[0] == 2 * x[1]],
            "CC-MFCQ on the nonlinear constraints",
        ),
    ],
)
def test_regularity_refutes_the_sequential_classes(rows, qualification):
    for target, tag in (((3, 3, 5), "CC-M"), ((0, -1, 5), "not stationary")):
        report = classify(build((1, 1, 0), distance_to(*target), 2, *rows))
        assert report.constraint_qualification == qualification
        assert report.pam_regular
        assert report.tag == tag


@pytest.mark.parametrize(
    ("point", "objective", "kappa", "rows", "options", "expected"),
    [
        ((1, 1), lambda x: (x[0] - 1) ** 2 - (x[1] - 1) ** 2, 2, [], {}, False),
        ((1, 0), lambda x: (x[0] - 1) ** 2 - x[1] ** 2, 1, [], {}, True),
        ((1, 0), lambda x: (x[0] - 1) ** 2 - x[1] ** 2, 2, [], {"bounds": (0, 5)}, False),
        ((1, 0), distance_to(1, -1), 2, [], {"bounds": (0, 5)}, True),
        ((1, 0), distance_to(1, -1), 2, [], {}, False),
        ((0, 0), lambda x: -x[0] * x[1], 1, [], {}, True),
        ((0, 0), lambda x: -x[0] * x[1], 2, [], {}, False),
        ((0, 0), distance_to(1, 1), 1, [lambda x: x[0] == x[1]], {}, True),
        ((0, 0), distance_to(1, 1), 2, [lambda x: x[0] == x[1]], {}, False),
        ((1, 2), lambda x: x[0] * x[0] + 2 * x[0] * x[1] + x[1] ** 2 - 6 * sum(x), 2, [], {}, True),
        ((1, 1), lambda x: -x[0] * x[1], 2, [lambda x: x[0] + x[1] == 2], {}, True),
        ((1, 1), lambda x: x[0] + x[1], 2, [lambda x: x[0] ** 2 + x[1] ** 2 == 2], {}, False),
        ((-1, -1), lambda x: x[0] + x[1], 2, [lambda x: x[0] ** 2 + x[1] ** 2 == 2], {}, True),
        ((1, 0), lambda x: pyo.exp(x[0] - 1) - x[0] + x[1], 1, [], {}, True),
        ((1, 1), lambda x: (x[0] - 1) ** 3 + (x[1] - 1) ** 2, 2, [], {}, False),
        ((1 + 1e-9, 1), lambda x: (x[0] - 1) ** 3 + (x[1] - 1) ** 2, 2, [], {}, False),
        ((1, 1), lambda x: (x[0] - 1) ** 4 + (x[1] - 1) ** 2, 2, [], {}, None),
    ],
)
def test_local_minimizer(point, objective, kappa, rows, options, expected):
    for factor in (1e-9, 1e9, 1):
        m = build(point, lambda x, c=factor: c * objective(x), kappa, *rows, **options)
        report = classify(m)
        assert report.tag == "CC-M"
        assert report.local_minimizer is expected
    if expected is False:
        assert_better(m, report)
