"""check_sequence and in_theta, on sequences and sets that are worked out by hand."""

from types import SimpleNamespace

import pyomo.environ as pyo
import pytest
from pyomo.common.collections import ComponentMap

from pyomo_cc import CardinalityConstraint, check_sequence, in_theta
from tests.stationarity.models import build, distance_to, known


def term(m, x, multipliers=(), gamma=None):
    item = {"x": [(m.x, x)], "multipliers": list(zip(m.g.values(), multipliers, strict=False))}
    return item if gamma is None else item | {"gamma": [(m.x, gamma)]}


def failures(check):
    return [(failure.condition, failure.index, failure.name) for failure in check.failures]


@pytest.mark.parametrize("steps", [range(1, 21), range(1, 300), [10**k for k in range(7)]])
def test_the_sequences_of_the_paper(steps):
    m = known("3.1", (0.5, 1, 0))
    check = check_sequence(m, (term(m, [0.5, 1, 0.5 / k], [k], [0, 0, -k / 2]) for k in steps))
    assert (check.is_am, check.is_pam) == (True, False)
    assert failures(check) == [("e", 0, "x[2]")]
    assert "(e) fails at index 0: 'x[2]'" in str(check)

    m = known("3.2", (0, 0))
    check = check_sequence(m, [term(m, [1 / (k + 1)] * 2, gamma=[k / (k + 1)] * 2) for k in steps])
    assert check.conditions == dict.fromkeys("abcde", True)


def test_a_sequence_with_another_limit_or_a_lasting_residual_fails_a():
    m = known("3.2", (0, 0))
    stalled = [term(m, [0.1 + 1 / k, 1 / k], gamma=[0.9 - 1 / k, 1 - 1 / k]) for k in range(2, 52)]
    assert failures(check_sequence(m, stalled)) == [("a", 49, "x[0]")]
    unbalanced = [term(m, [1 / k, 1 / k], gamma=[1 - 1 / k, 0.5]) for k in range(2, 52)]
    assert failures(check_sequence(m, unbalanced)) == [("a", 49, "x[1]")]


def test_multipliers_where_none_may_be_fail_b():
    m = build((0.5, 0), distance_to(1, 0), 1, lambda x: x[0] <= 3)
    assert failures(check_sequence(m, [term(m, [0.5, 0], [0.5])] * 4)) == [("b", 0, "g[0]")]
    assert failures(check_sequence(m, [term(m, [0.5, 0], [], [0.5, 0])] * 4)) == [("b", 0, "x[0]")]
    m = build((3, 0), distance_to(1, 0), 1, lambda x: x[0] <= 3)
    assert not check_sequence(m, [term(m, [3, 0], [-2])] * 4).conditions["b"]


@pytest.mark.parametrize("factor", [1e-9, 1, 1e9])
@pytest.mark.parametrize(
    ("row", "condition"), [(lambda x: x[0] <= 1, "c"), (lambda x: x[0] == 1, "d")]
)
def test_the_index_from_which_a_sign_is_wrong(row, condition, factor):
    m = build((1, 0), lambda x: factor * distance_to(2, 0)(x), 1, row)

    def check(sides):
        gaps = [side / 2**k for k, side in enumerate(sides)]
        return check_sequence(m, [term(m, [1 + gap, 0], [factor * (1 - gap)]) for gap in gaps])

    assert check([-1] * 3 + [1] * 17).is_pam
    assert failures(check([1] * 7 + [-1] * 13)) == [(condition, 7, "g[0]")]
    assert failures(check([-1, 1] * 10)) == [(condition, 18, "g[0]")]


def test_bounds_expressions_and_magnitudes_in_a_history():
    m = build((2, 1, 1.5), distance_to(3, 2, 1.2), 3, bounds=(0, 2))
    trades = [variable - 1 for variable in m.x.values()]
    m.trades = CardinalityConstraint(trades, 2, min_magnitude=0.5)
    history = [
        SimpleNamespace(
            x=ComponentMap(zip(m.x.values(), [2, 1 + 0.1**k, 1.5], strict=True)),
            multipliers=ComponentMap(),
            gamma=ComponentMap([(trades[1], 1 - 0.1**k)]),
        )
        for k in range(1, 7)
    ]
    check = check_sequence(m, history)
    assert check.is_pam
    assert max(check.residuals) < 1e-12


@pytest.mark.parametrize(("name", "start"), [("3.2", (0, 0)), ("disc", (1, 1)), ("five", [0] * 5)])
def test_the_history_of_salm_is_an_am_sequence(name, start):
    m = known(name, start)
    results = pyo.SolverFactory("cc_salm").solve(m, options={"preset": "paper"})
    assert check_sequence(m, results.solver.history).is_am


def test_bad_sequences():
    m, other = known("3.1", (1, 1, 0)), known("3.1", (1, 1, 0))
    for sequence, message in (
        ([], "empty"),
        ([{"x": [(m.x, [1, 1])]}], "'x' has 3 members and 2 values"),
        ([{"x": [(m.x[0], None)]}], r"term 0.*'x\[0\]' has the value None"),
        ([{"x": [(other.x[0], 1)]}], "not a variable of this model"),
        ([{"x": [], "multipliers": [(other.g[0], 1)]}], "not an active constraint"),
        ([{"x": [], "lambda": []}], "not 'lambda'"),
        ([{"x": [1, 1, 0]}], "list of pairs"),
        ([(1, 1, 0)], "keys or attributes"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            check_sequence(m, sequence)
    with pytest.raises(ValueError, match="'count of limit' is violated"):
        check_sequence(known("3.2", (1, 1)), [{"x": []}])


def test_theta_at_the_point_is_the_cone_of_cc_m():
    m = known("disc", (0.5, 0))
    assert in_theta(m, [(m.x, [0, -10])])
    assert in_theta(m, [(m.x, [-1, -10])]) is False
    m = build((1, 0), sum, 1, bounds=(0, 1))
    assert in_theta(m, [(m.x, [1, -7])])
    assert in_theta(m, [(m.x, [-1, 0])]) is False


def test_theta_nearby_tells_pam_from_am():
    # The only multipliers are lambda = 100 and gamma = -50, with products 0.25 and -0.25.
    m = known("3.1", (0.5, 1, 0))
    vector, x = [(m.x, [0.5, 0, 0])], [(m.x, [0.5, 1, 0.005])]
    assert in_theta(m, vector, x=x, alpha=0.01, beta=0.4) is False
    assert in_theta(m, vector, x=x, alpha=0.01, beta=0.6)
    assert in_theta(m, vector, x=x, alpha=0.3, beta=0.6) is False
    assert in_theta(m, vector, x=x, alpha=0.3, beta=1)


def test_theta_searches_among_multipliers_that_are_not_unique():
    # The two multipliers add up to one, and both rows are violated by 0.1.
    m = build((1, 1), sum, 2, lambda x: x[0] <= 1, lambda x: x[0] <= 1)
    vector, x = [(m.x[0], 1)], [(m.x, [1.1, 1])]
    assert in_theta(m, vector, x=x, alpha=1, beta=0.5)
    assert in_theta(m, vector, x=x, alpha=1, beta=0.45) is False
    assert in_theta(m, vector, x=x, alpha=0.09, beta=0)
    with pytest.raises(ValueError, match="alpha"):
        in_theta(m, vector, alpha=-1)
