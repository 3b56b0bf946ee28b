"""classify on the features of a limit, on transformed models, and on inexact and bad points."""

import shutil
import subprocess
import sys

import pyomo.environ as pyo
import pytest

from pyomo_cc import CardinalityConstraint, classify
from tests.stationarity.models import (
    assert_better,
    build,
    distance_to,
    known,
    lagrangian_gradient,
    load,
)


def with_limits(point, target, *limits):
    m = build(point, distance_to(*target), len(point))
    m.del_component(m.limit)
    m.limit = CardinalityConstraint(range(len(limits)), rule=lambda m, i: limits[i](m.x))
    return m


def buy_in(kappa, **more):
    return lambda x: {"vars": x, "kappa": kappa, "min_magnitude": 1, **more}


def pairs(kappa, **more):
    return lambda x: {"vars": [[x[0], x[1]], [x[2], x[3]]], "kappa": kappa, **more}


def trades(kappa, **more):
    return lambda x: {"vars": [x[i] - (0.1 + 0.2) for i in x], "kappa": kappa, **more}


OVERLAPPING = [lambda x: ([x[0], x[1]], 1), lambda x: ([x[1], x[2]], 1)]
FEATURES = [
    ((1, -1, 0), (0.8, -0.7, 0.4), [buy_in(3)], "CC-M", True),
    ((1, 0, 0), (2, 0, 0), [buy_in(3)], "not stationary", False),
    ((0.5, 0, 0), (0.5, 0, 0), [buy_in(3)], "infeasible", False),
    ((2, 1, 0), (2, 0, 0), [buy_in(2, at_least=2)], "CC-M", True),
    ((2, 0, 0), (2, 0, 0), [buy_in(2, at_least=2)], "infeasible", False),
    ((1, 2, 0, 0), (1, 2, 3, 4), [pairs(1)], "CC-M", True),
    ((1, 0, 0, 0), (1, 2, 3, 4), [pairs(1)], "not stationary", False),
    ((1, 2, 0, 0), (1, 2, 3, 4), [pairs(2)], "CC-M", False),
    ((1, 0.2, 0, 0), (0.5, 0.2, 3, 4), [pairs(2, min_magnitude=1)], "CC-M", True),
    ((1, 1, 0, 0), (0.5, 0.5, 3, 4), [pairs(2, min_magnitude=1)], "CC-M", False),
    ((2, 0.3, 0.3), (2, 1, 1), [trades(1)], "CC-M", True),
    ((2, 0.3, 0.3), (2, 1, 1), [trades(2)], "CC-M", False),
    ((1, 0.3, 0.3), (2, 1, 1), [trades(1)], "not stationary", False),
    ((1.3, 0.3, 0.3), (1, 1, 1), [trades(2, min_magnitude=1)], "CC-M", True),
    ((0, 1, 0), (1, 1, 1), OVERLAPPING, "CC-M", True),
    ((1, 0, 0), (1, 1, 1), OVERLAPPING, "CC-M", False),
    ((1, 0, 0), (1, 1, 0), OVERLAPPING, "CC-M", True),
    ((1, 1, 0), (1, 1, 0), OVERLAPPING, "infeasible", False),
]


@pytest.mark.parametrize(("point", "target", "limits", "tag", "is_minimizer"), FEATURES)
def test_features_before_and_after_each_transformation(point, target, limits, tag, is_minimizer):
    m = with_limits(point, target, *limits)
    for name, options in (("bigm", {"bigM": 9}), ("sos1", {}), ("tnlp", {}), ("relaxation", {})):
        if name == "tnlp" and tag == "infeasible":
            continue
        report = classify(pyo.TransformationFactory(f"cc.{name}").create_using(m, **options))
        assert report.tag == ("CC-S" if (name, tag) == ("relaxation", "CC-M") else tag), name
        assert report.local_minimizer is is_minimizer, name
    report = classify(m)
    assert (report.tag, report.local_minimizer) == (tag, is_minimizer)
    if tag == "CC-M":
        assert lagrangian_gradient(m, report) == pytest.approx(0, abs=1e-12)
    if tag != "infeasible" and not is_minimizer:
        assert_better(m, report)


@pytest.mark.parametrize(
    ("y", "is_strong"), [((1, 1), True), ((0.5, 0.5), True), ((1, 0), False), ((0.2, 0.2), False)]
)
def test_a_relaxed_model_is_judged_by_its_own_y(y, is_strong):
    m = known("3.2", (0, 0))
    pyo.TransformationFactory("cc.relaxation").apply_to(m)
    m.limit.relaxation.y.set_values(dict(enumerate(y)))
    report = classify(m)
    assert report.verdicts["CC-S"] is is_strong
    assert report.tag == ("CC-S" if is_strong else "CC-M")
    assert report.z[m.limit] == (1, 1)


def test_a_ranged_constraint_takes_the_sign_of_its_side_when_maximising():
    for target, point, multiplier in (((3, 3), (1, 1), 2), ((0, 0), (0.5, 0.5), -0.5)):
        m = build(point, lambda x, t=target: -distance_to(*t)(x), 2, lambda x: (1, sum(x), 2))
        m.f.sense = pyo.maximize
        assert classify(m).multipliers[m.g[0]] == pytest.approx(multiplier)
    m.f.set_value(-distance_to(3, 3)(list(m.x.values())))
    assert classify(m).tag == "not stationary"


def test_a_fixed_entry_uses_a_place():
    m = build((1, 5, 0), distance_to(1, 1, 1), 2)
    m.x[1].fix()
    report = classify(m)
    assert (report.tag, report.local_minimizer) == ("CC-M", True)


@pytest.mark.parametrize("kappa", [2, 4])
@pytest.mark.parametrize("noise", [1e-9, 3e-8, -7.5e-9])
def test_what_an_interior_point_solver_leaves_of_a_bound(noise, kappa):
    m = build((1 - noise, 0.5, noise, noise), distance_to(2, 0.5, -1, -1), kappa, bounds=(0, 1))
    report = classify(m)
    assert (report.tag, report.local_minimizer) == ("CC-M", True)


def test_a_variable_that_is_nearly_zero_by_curvature_alone():
    m = build((-1, 1e-10), lambda x: x[0], 2, lambda x: x[0] ** 2 + x[1] ** 2 <= 1)
    m.limit.deactivate()
    assert classify(m).tag == "CC-M"
    assert classify(load(m, (-((1 - 1e-6) ** 0.5), 1e-3))).tag == "not stationary"


def test_a_relaxed_solve_by_an_interior_point_solver():
    executable = shutil.which("pounce") or shutil.which("pounce", path=sys.prefix + "/bin")
    m = build((1, 1, 0, 0), distance_to(3, 2, 0.5, -1), 2, lambda x: sum(x) <= 4, bounds=(0, 9))
    pyo.TransformationFactory("cc.relaxation").apply_to(m, t=1e-9)
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt", executable=executable).solve(m))
    report = classify(m)
    assert (report.tag, report.local_minimizer) == ("CC-S", True)
    assert report.multipliers[m.g[0]] == pytest.approx(0.5, abs=1e-6)


def test_tolerances_are_arguments():
    m = build((1.0001, 1e-4), distance_to(1, 1), 1, lambda x: x[0] <= 1)
    assert classify(m, zero_tol=1e-3).tag == "infeasible"
    assert classify(m, zero_tol=1e-3, feasibility_tol=1e-3).tag == "not stationary"
    assert classify(m, zero_tol=1e-3, feasibility_tol=1e-3, stationarity_tol=1e-3).tag == "CC-M"


@pytest.mark.parametrize("cost", [pyo.sqrt, lambda v: v * pyo.log(v)])
def test_a_zero_that_is_held_needs_no_derivative(cost):
    def model(kappa):
        return build((1, 0), lambda x: (x[0] - 1) ** 2 + cost(x[1]), kappa, bounds=(0, 2))

    report = classify(model(1))
    assert (report.tag, report.local_minimizer) == ("CC-M", True)
    report = classify(model(2))
    assert (report.tag, report.local_minimizer) == ("CC-M", None)
    m = model(2)
    m.limit.deactivate()
    assert classify(m).tag == "undetermined"


@pytest.mark.parametrize(
    ("objective", "tag", "is_minimizer"),
    [
        (lambda x: abs(x[0] - 1) + x[0] / 2, "CC-M", True),
        (lambda x: abs(x[0] - 1 - 1e-9), "CC-M", True),
        (lambda x: abs(x[0] - 1) + 2 * x[0], "not stationary", False),
        (lambda x: -abs(x[0] - 1), "not stationary", False),
    ],
)
def test_a_kink_is_judged_by_the_slopes_on_both_its_sides(objective, tag, is_minimizer):
    report = classify(build((1, 0), objective, 1))
    assert (report.tag, report.local_minimizer) == (tag, is_minimizer)


@pytest.mark.parametrize("slope", [2, -2])
def test_a_concave_kink_that_falls_on_one_side_is_never_called_a_minimizer(slope):
    assert not classify(build((1, 0), lambda x: slope * x[0] - abs(x[0] - 1), 1)).local_minimizer


def test_nothing_is_claimed_on_a_jump():
    report = classify(build((1, 0), lambda x: pyo.Expr_if(x[0] >= 1, 1, 0), 1))
    assert report.tag == "undetermined"
    assert {*report.verdicts.values(), report.local_minimizer} == {None}


def test_a_nonsmooth_function_is_judged_away_from_its_kinks():
    m = build((1.5, 0), lambda x: distance_to(2, 2)(x) + (abs(x[0]) + abs(x[1])) / 2, 1)
    report = classify(m)
    assert (report.tag, report.local_minimizer) == ("CC-M", True)
    assert classify(load(m, (1.4, 0))).tag == "not stationary"


@pytest.mark.parametrize("factor", [1e-9, 1, 1e9])
def test_an_infeasible_point_names_its_violations(factor):
    m = build((3, 1, 0), sum, 1, lambda x: factor * sum(x) <= factor * 3.9, bounds=(0, 2))
    report = classify(m)
    assert report.tag == "infeasible"
    assert [name for name, _ in report.violations] == ["count of limit", "bounds of x[0]", "g[0]"]
    assert [amount for _, amount in report.violations] == pytest.approx([1, 1, 0.1 * factor])


def test_models_with_nothing_to_move():
    assert classify(build((0, 0), distance_to(1, 1), 0)).local_minimizer
    assert classify(build((1, 0), lambda x: 0, 2)).local_minimizer
    m = build((1, 0), sum, 2, lambda x: x[0] <= 1)
    m.x.fix()
    m.limit.deactivate()
    assert classify(m).tag == "CC-M"


def test_bad_input_names_the_component():
    m = build((1, 0), lambda x: pyo.log(x[0]), 1, lambda x: pyo.sqrt(2 - x[0]) <= 5)
    with pytest.raises(ValueError, match="Objective 'f' is not finite"):
        classify(load(m, (0, 1)))
    with pytest.raises(ValueError, match=r"Constraint 'g\[0\]' is not finite"):
        classify(load(m, (3, 0)))
    with pytest.raises(ValueError, match="stationarity_tol"):
        classify(m, stationarity_tol=-1)
    with pytest.raises(ValueError, match="zero_tol"):
        classify(m, zero_tol=float("nan"))
    m.ratio = CardinalityConstraint([1 / m.x[1]], 1)
    with pytest.raises(ValueError, match=r"1/x\[1\] in ratio' is not finite"):
        classify(load(m, (1, 0)))
    m.x[1].value = None
    with pytest.raises(ValueError, match=r"Variable 'x\[1\]' has no finite value"):
        classify(m)


def test_the_model_is_left_alone():
    m = known("3.1", (0.5, 1, 1e-12))
    components = len(list(m.component_data_objects()))
    assert classify(m).tag == "CC-AM"
    assert [variable.value for variable in m.x.values()] == [0.5, 1, 1e-12]
    assert len(list(m.component_data_objects())) == components


def test_the_public_names_load_no_numerics():
    code = (
        "import sys, pyomo.environ; before = set(sys.modules); from pyomo_cc import classify;"
        "new = {name.split('.')[0] for name in set(sys.modules) - before};"
        "assert not new & {'casadi', 'scipy', 'pandas', 'matplotlib'}, new"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("slope", "distance", "holds"),
    [(1e-4, 4e-6, True), (-1e-4, 4e-6, False), (1e-4, 1e-2, False), (1.0, 4e-6, False)],
)
def test_beside_a_bound_a_slope_counts_by_its_distance(slope, distance, holds):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(1, 2), initialize=1 + distance), pyo.Var(initialize=1 + distance)
    m.objective = pyo.Objective(expr=(1 + slope) * m.x - m.y)
    m.link = pyo.Constraint(expr=m.x == m.y)
    assert classify(m).verdicts["CC-M"] is holds
