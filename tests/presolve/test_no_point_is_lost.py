"""Each reduction maps points both ways, on random models with exact fits, shifts and big Ms."""

import functools
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks.claims.drawing.generator import draw
from benchmarks.judges.writer import pyomo_model, variables_of
from pyomo_cc import CardinalityConstraint
from pyomo_cc.numerics.tolerances import FEASIBILITY, ROUNDING
from pyomo_cc.presolve.binaries import binaries_as_limits
from pyomo_cc.presolve.bounds import absorb_simple_rows, tighten_big_m, with_ranges
from pyomo_cc.presolve.elimination import eliminate_defined, eliminate_epigraph
from pyomo_cc.presolve.monotone import root_cones
from pyomo_cc.presolve.scaling import corrected_scaling, guess_scaling
from pyomo_cc.presolve.steps import presolve
from pyomo_cc.problem.feasibility import is_feasible
from pyomo_cc.translate.model import translate

STEPS = {
    "ranges": with_ranges,
    "simple rows": absorb_simple_rows,
    "binaries": binaries_as_limits,
    "big M": tighten_big_m,
    "cones": root_cones,
    "defined variables": eliminate_defined,
    "the rows that they leave": absorb_simple_rows,
    "epigraphs": eliminate_epigraph,
}


def drawn(seed):
    description = replace(draw(seed, discrete=seed % 4 > 0), solved_before=None)
    has_own_variables = description.tables or "gdp.hull" in description.features
    if has_own_variables or "contradiction" in description.features:
        return None
    model = pyomo_model(description)
    pairs = zip(variables_of(model), description.planted, description.variables, strict=True)
    for x, value, variable in pairs:
        x.set_value(value * variable.unit, skip_validation=True)
    return model


def on_a_cone(seed):
    rng = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), initialize=dict(enumerate(np.array([3, 4, 0]) * (seed + 1) / 10)))
    m.height = pyo.Var(bounds=(0, None), initialize=(seed + 1) / 2)
    m.level = pyo.Var(initialize=1e3)
    m.cone = pyo.Constraint(expr=sum(x**2 for x in m.x.values()) <= m.height**2)
    m.above = pyo.Constraint(expr=m.level >= m.height + rng.normal(size=3) @ list(m.x.values()))
    m.cost = pyo.Objective(expr=m.level)
    m.few = CardinalityConstraint(m.x, 2)
    return m


@functools.cache
def cases():
    """Per step: the problem before it, the reduction, and a feasible point."""
    found = {name: [] for name in (*STEPS, "scaling")}
    for model in filter(None, (*map(drawn, range(500)), *map(on_a_cone, range(12)))):
        translation = translate(model)
        problem, x = translation.problem, translation.lift(translation.current_values())
        # The point's own magnitudes and zeros may be off by the rounding of its units.
        if not is_feasible(problem, x, ROUNDING):
            continue
        for name, step in STEPS.items():
            if (reduction := step(problem, FEASIBILITY)) and differs(reduction.problem, problem):
                found[name].append((problem, reduction, x))
            if reduction:
                problem, x = reduction.problem, x[reduction.columns]
        scaling = guess_scaling(problem, np.zeros(problem.size))
        found["scaling"].append((problem, scaling, x))
    return found


def differs(first, second):
    parts = ("lower", "upper", "row_lower", "row_upper")
    is_same = all(np.array_equal(getattr(first, p), getattr(second, p)) for p in parts)
    return not is_same or first.functions is not second.functions


def neighbours(problem, x, rng):
    """The point, and others with one variable on a bound, at zero or anywhere."""
    yield x
    for column in rng.permutation(problem.size)[:6]:
        for value in (problem.lower[column], problem.upper[column], 0.0, x[column] * rng.random()):
            if abs(value) < 1e15:
                yield np.where(np.arange(problem.size) == column, value, x)


def objective(problem, x):
    return problem.functions.at(x).values[0]


def rounding(problem, x):
    return 1e-11 * problem.functions.at(x).term_sizes[0]


def within_rounding_of_bounds(problem, x):
    """A derived bound is a quotient, and may be off in its last bits."""
    clipped = problem.discrete.snapped(problem.clip(x), 1e-12)
    return clipped if np.allclose(clipped, x, rtol=ROUNDING, atol=0) else x


@pytest.mark.parametrize("name", STEPS)
def test_a_feasible_point_has_an_image_that_is_no_worse(name):
    rng, checked = np.random.default_rng(0), 0
    with np.errstate(all="ignore"):
        for before, reduction, feasible in cases()[name]:
            after = reduction.problem
            for x in neighbours(before, feasible, rng):
                if before.kinks:  # an epigraph above its kink is no point of the model
                    x = before.kinks.completed(before.functions, x)
                if is_feasible(before, x, 2 * np.finfo(float).eps):
                    image, checked = (
                        within_rounding_of_bounds(after, x[reduction.columns]),
                        checked + 1,
                    )
                    assert is_feasible(after, image, 1e-9)
                    assert objective(after, image) <= objective(before, x) + rounding(before, x)
    assert checked >= 30


@pytest.mark.parametrize("name", STEPS)
def test_a_feasible_image_is_restored_to_a_point_that_is_as_good(name):
    rng, checked = np.random.default_rng(0), 0
    with np.errstate(all="ignore"):
        for before, reduction, feasible in cases()[name]:
            after = reduction.problem
            for image in neighbours(after, feasible[reduction.columns], rng):
                if is_feasible(after, image, ROUNDING):
                    x, checked = reduction.restore(image), checked + 1
                    x = before.clip(before.discrete.snapped(x, 1e-10))
                    assert is_feasible(before, x, FEASIBILITY)
                    expected = pytest.approx(objective(after, image), abs=rounding(before, x))
                    assert objective(before, x) == expected
    assert checked >= 30


def test_scaling_changes_no_verdict_and_no_difference_of_objectives():
    rng = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        for before, scaling, feasible in cases()["scaling"]:
            after = scaling.apply(before).problem
            for x in neighbours(before, feasible, rng):
                image = x / scaling.variables
                if is_feasible(before, x, ROUNDING):
                    assert is_feasible(after, image, FEASIBILITY)
                    value = objective(after, image) * scaling.functions[0]
                    expected = pytest.approx(objective(before, x), abs=rounding(before, x))
                    assert value + before.functions.constants[0] == expected
                elif not is_feasible(before, x, FEASIBILITY):
                    assert not is_feasible(after, image, ROUNDING)


def test_corrected_units_keep_the_magnitudes_of_groups():
    checked = 0
    with np.errstate(all="ignore"):
        for before, scaling, x in cases()["scaling"]:
            # Units that are far too small for one variable in use, which the correction enlarges.
            for column in np.flatnonzero(x * before.counted)[:3]:
                far = np.where(np.arange(before.size) == column, 1e6 * x, x)
                loose = replace(before, lower=before.lower - np.inf, upper=before.upper + np.inf)
                if corrected := corrected_scaling(loose, scaling, far):
                    entries, checked = corrected.apply(before).problem.entries, checked + 1
                    for point in (x, x / 3):
                        short = entries.falling_short(point / corrected.variables)
                        assert (short == before.entries.falling_short(point)).all()
    assert checked >= 30


def test_the_arrays_of_a_problem_cannot_be_changed():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(300), bounds=(0, 1))
    m.rows = pyo.Constraint(range(299), rule=lambda m, i: m.x[i] + m.x[i + 1] >= 0.1)
    m.cost = pyo.Objective(expr=sum(x**2 for x in m.x.values()))
    m.few = CardinalityConstraint(m.x, 200)
    problem = presolve(translate(m).problem).problem
    functions = problem.functions
    for array in (problem.lower, problem.row_upper, functions.constants, functions.linear.data):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 7
    with pytest.raises(ValueError, match="read-only"):
        functions.linear.eliminate_zeros()


def test_the_pattern_of_a_large_linear_model_is_sparse():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3000), bounds=(0, 1))
    m.rows = pyo.Constraint(range(2999), rule=lambda m, i: m.x[i] + m.x[i + 1] >= 0.1)
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    assert translate(m).problem.functions.row_pattern.nnz == 3000 + 2 * 2999
