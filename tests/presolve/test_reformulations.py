"""The reformulations of textbook models lose no feasible point, and add none."""

import functools

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks.modelling.as_typed import compared
from benchmarks.modelling.typings import KINDS, build
from pyomo_cc.numerics.matrices import dense
from pyomo_cc.numerics.tolerances import FEASIBILITY
from pyomo_cc.presolve.binaries import binaries_as_counts, binaries_as_limits
from pyomo_cc.presolve.elimination import eliminate_shifts
from pyomo_cc.presolve.monotone import peel_objective, peel_rows
from pyomo_cc.presolve.ratios import homogenise_ratio
from pyomo_cc.presolve.scaling import centre_columns
from pyomo_cc.presolve.steps import presolve
from pyomo_cc.problem.convexity import Convexity, convexified
from pyomo_cc.problem.feasibility import is_feasible
from pyomo_cc.translate.model import translate
from tests.marks import slow
from tests.presolve.test_no_point_is_lost import neighbours

# Per reduction, a kind of model to which it applies, and whether that is the typed one.
STEPS = {
    peel_rows: ("capped_root", True),
    peel_objective: ("increasing_function", True),
    homogenise_ratio: ("ratio", True),
    centre_columns: ("uncentred_columns", True),
    eliminate_shifts: ("huber", False),
    binaries_as_counts: ("fixed_charges", True),
    binaries_as_limits: ("hierarchy", True),
}


@pytest.mark.parametrize("seed", [0, *slow(1)])
@pytest.mark.parametrize("kind", KINDS)
def test_the_typed_model_has_the_value_and_the_proof_of_its_reformulation(kind, seed):
    typed, by_hand = compared(kind, 9 + 5 * seed, seed)
    assert typed.is_sound
    assert typed.is_proven
    assert typed.value == pytest.approx(by_hand.value, rel=1e-4)


@functools.cache
def case(step, seed):
    """The problem, its reduction, and feasible points on several supports."""
    kind, typed = STEPS[step]
    m, _ = build(kind, 9, seed, typed=typed)
    translation, points = translate(m), []
    for number in range(len(pyo.SolverFactory("cc_salm").solve(m, num_solutions=5).solution)):
        m.solutions.select(number)
        points.append(translation.lift(translation.current_values()))
    return translation.problem, step(translation.problem, FEASIBILITY), points


def value(problem, x):
    return problem.functions.at(x).values[0]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("step", STEPS, ids=lambda step: step.__name__)
def test_points_map_both_ways(step, seed):
    with np.errstate(all="ignore"):
        before, reduction, points = case(step, seed)
        after, rng, there, back = reduction.problem, np.random.default_rng(seed), 0, 0
        assert after is not before
        for point in points:
            for x in neighbours(before, point, rng):
                x = before.kinks.completed(before.functions, x) if before.kinks else x
                if is_feasible(before, x, 1e-9):
                    image, there = reduction.image(x), there + 1
                    assert is_feasible(after, after.clip(image), FEASIBILITY)
                    own = value(before, x)
                    assert reduction.objective_map(value(after, image)) <= own + 1e-8 * abs(own)
            for image in neighbours(after, after.clip(reduction.image(point)), rng):
                if is_feasible(after, image, 1e-9):
                    x, back = before.clip(reduction.restore(image)), back + 1
                    assert is_feasible(before, before.discrete.snapped(x, 1e-10), FEASIBILITY)
                    assert value(before, x) == pytest.approx(
                        reduction.objective_map(value(after, image))
                    )
    assert min(there, back) >= 3


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["cross_entropy", "gamma_loss", "huber", "power"])
def test_a_loss_that_is_rewritten_on_reading_keeps_its_values_and_is_convex(kind, seed):
    m, typed_value = build(kind, 9, seed, typed=True)
    translation, rng = translate(m), np.random.default_rng(seed)
    problem = translation.problem
    assert not list(Convexity(presolve(problem).problem).nonconvex())
    for x in 0.05 * rng.normal(size=(10, len(translation.variables))):
        for variable, number in zip(translation.variables, x, strict=True):
            variable.set_value(number, skip_validation=True)
        assert value(problem, translation.lift(x)) == pytest.approx(typed_value(), rel=1e-10)


def test_cross_entropy_does_not_overflow():
    translation = translate(build("cross_entropy", 9, 0, typed=True)[0])
    assert np.isfinite(value(translation.problem, np.full(translation.problem.size, 1e4)))


@pytest.mark.parametrize("seed", range(5))
def test_a_shifted_quadratic_is_convex_and_nowhere_above_the_given_one(seed):
    problem = translate(build("rounded_covariance", 15, seed, typed=True)[0]).problem
    shifted = convexified(problem, [0], problem.lower, problem.upper)
    hessians = (
        dense(p.functions.at(p.lower).hessian(np.eye(2)[0]).block()) for p in (problem, shifted)
    )
    given, relaxed = (np.linalg.eigvalsh(hessian)[0] for hessian in hessians)
    assert given < 0 <= relaxed
    rng = np.random.default_rng(seed)
    for x in (*rng.random((20, 15)), *rng.integers(2, size=(20, 15)).astype(float)):
        assert (
            value(problem, x) * (1 - 1e-4) <= value(shifted, x) <= value(problem, x) * (1 + 1e-14)
        )


def test_without_a_bound_the_message_names_the_eigenvalue_and_the_unused_option():
    m, _ = build("capped_root", 6, 0, typed=False)
    m.objective.expr = m.x[0] ** 2 + m.x[1] ** 2 + 6 * m.x[0] * m.x[1]
    message = pyo.SolverFactory("cc_salm").solve(m, rel_gap=1e-3, starts=1).solver.message
    assert "eigenvalue" in message
    assert "rel_gap had no effect" in message
