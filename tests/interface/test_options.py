"""Every way to give an option, and every way to get one wrong."""

import dataclasses
import pydoc
import re

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_cc import CardinalityConstraint, solve_path
from pyomo_cc.interface.options import CHECKERS, OPTIONS
from pyomo_cc.settings import Settings
from tests.interface.models import (
    NEAREST,
    ROOT,
    current,
    legacy,
    nearest,
    not_convex,
    printed,
    values,
)

both = pytest.mark.parametrize("factory", [legacy, current])


def history(results):
    return results.extra_info.history if hasattr(results, "extra_info") else results.solver.history


def first_penalty(solver, **keywords):
    return history(solver.solve(not_convex(nearest()), max_iterations=1, **keywords))[0].penalty


@both
@pytest.mark.parametrize(
    "given",
    [
        {"rho_0": 7},
        {"rho_0": "7"},
        {"rho_0": np.float32(7), "seed": np.int64(3), "starts": 2.0},
        {"options": {"rho_0": 7}},
        {"solver_options": {"rho_0": 7}},
        {"options": "rho_0=7 seed=1"},
        {"options": {"rho_0": 3}, "rho_0": 7},
    ],
)
def test_constructor_and_call_take_the_same_forms(factory, given):
    assert first_penalty(factory(), **given) == 7
    assert first_penalty(factory(**given)) == 7


@both
def test_the_nearest_level_wins_and_a_call_leaves_no_trace(factory):
    solver = factory(rho_0=2)
    solver.config.rho_0 = 3
    assert first_penalty(solver) == 3
    solver.config.solver_options["rho_0"] = 4
    before = solver.config.value()
    assert first_penalty(solver, options={"rho_0": 5}) == 5
    assert first_penalty(solver, rho_0=6) == 6
    assert first_penalty(solver, rho_0=None) == first_penalty(factory())
    solver.solve(nearest(), time_limit=0, tee=True, raise_exception_on_nonoptimal_result=False)
    with pytest.raises(ValueError, match="sigma"):
        solver.solve(nearest(), options={"sigma": 0})
    assert solver.config.value() == before
    assert first_penalty(solver) == 4
    assert first_penalty(factory()) == 0.1


def test_the_legacy_spellings():
    solver = legacy()
    solver.options["rho_0"] = 3
    assert first_penalty(solver, warmstart=True, keepfiles=False, timelimit=None) == 3
    assert first_penalty(solver, options_string="rho_0=4") == 4
    solver.set_options("rho_0=5")
    assert first_penalty(solver) == 5
    solver.options.timelimit = 0
    for results in (
        solver.solve(nearest()),
        legacy().solve(nearest(), timelimit=0),
        legacy().solve(nearest(), options={"timelimit": 0}),
        legacy(timelimit=0).solve(nearest()),
    ):
        assert results.solver.termination_condition == "maxTimeLimit"
    assert pyo.check_optimal_termination(solver.solve(nearest(), time_limit=None))


@both
def test_a_misspelt_option_gets_the_nearest_name(factory):
    def standing():
        solver = factory()
        solver.config.solver_options["time_limt"] = 1
        solver.solve(m)

    m = nearest()
    for attempt in (
        standing,
        lambda: factory().solve(m, time_limt=1),
        lambda: factory().solve(m, options={"TimeLimit": 1}),
        lambda: factory(time_limt=1).solve(m),
        lambda: factory(options={"time_limt": 1}).solve(m),
        lambda: solve_path(m, m.limit, [1], time_limt=1),
    ):
        with pytest.raises(ValueError, match="Did you mean 'time_limit'"):
            attempt()
    with pytest.raises(TypeError, match="must be a dict"):
        factory().solve(m, options=["seed", 1])
    assert values(m) == [None] * 4


@both
@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("time_limit", bad) for bad in (-1, "soon", np.nan, True, np.True_, 10**400, [1, 2])],
        *[("preset", bad) for bad in ("fast", np.array([1, 2]))],
        *[("starts", bad) for bad in (0, 2.5, np.inf)],
        *[("seed", -1), ("sigma", 1), ("tau", 0.5), ("rho_0", 0), ("epsilon_ratio", 1)],
        *[("lambda_0", -1), ("mu_min", 1), ("gamma_0", 1e30), ("feasibility_tolerance", 0)],
        *[("executor", 4), ("nlp_solver", 3), ("nlp_options", "tol"), ("memory_limit", 0)],
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_value_names_its_option(factory, name, value):
    m = nearest()
    before = printed(m)
    with pytest.raises(ValueError, match=rf"cc_salm.*{name}|{name} of cc_salm.*must (be|read)"):
        factory().solve(m, **{name: value})
    assert printed(m) == before


@both
@pytest.mark.parametrize(
    "given", [{"max_iter": np.int64(0)}, {"max_iter": "0"}, "max_iter=0", "{'max_iter': 0}"]
)
def test_nlp_options_reach_ipopt(factory, given):
    """Without iterations, Ipopt cannot move SALM's first iterate from the origin."""
    keywords = {"preset": "paper", "raise_exception_on_nonoptimal_result": False}
    results = factory(options={"nlp_options": given}).solve(nearest(), **keywords)
    assert history(results)[0].objective == pytest.approx(14.25)
    assert history(factory().solve(nearest(), **keywords))[0].objective < 2


@pytest.mark.parametrize(
    "bad", [{"max_itr": 3}, {"max_iter": -3}, {"mu_strategy": "up"}, {"hsllib": 3, 5: None}]
)
def test_bad_nlp_options_are_refused_quietly(bad, capfd):
    m = nearest()
    with pytest.raises(
        ValueError, match=r"Ipopt does not accept (max_ite?r|mu_strategy|hsllib|5)="
    ):
        legacy().solve(m, nlp_options={"tol": 1e-6, **bad})
    assert capfd.readouterr() == ("", "")
    assert values(m) == [None] * 4


def test_a_linear_solver_that_cannot_be_loaded_is_refused(tmp_path):
    missing = {"linear_solver": "ma27", "hsllib": str(tmp_path / "libhsl.so")}
    with pytest.raises(ValueError, match="Ipopt does not accept linear_solver='ma27'"):
        legacy().solve(nearest(), nlp_options=missing)


def test_ipopt_may_approximate_the_hessian():
    m = nearest()
    legacy().solve(m, nlp_options={"hessian_approximation": "limited-memory"})
    assert values(m) == pytest.approx(NEAREST)


@both
def test_help_explains_every_option(factory):
    solver = factory()
    shown = pydoc.render_doc(type(solver), renderer=pydoc.plaintext)
    opening = " ".join(shown.partition("Method resolution order")[0].replace("|", " ").split())
    for name, option in OPTIONS.items():
        assert re.search(rf"{name} : default [^:]* {re.escape(option.meaning)}", opening), name
    assert "sigma : default 10 The factor by which the penalty grows" in opening
    assert "penalty grows" in solver.config.get("sigma")._description
    assert "docs/" not in shown


def test_help_on_the_component_leads_with_its_arguments_and_support():
    lines = pydoc.render_doc(CardinalityConstraint, renderer=pydoc.plaintext).splitlines()
    opening = " ".join(lines[:15])
    assert re.search(r"CardinalityConstraint\(.*vars.*kappa.*min_magnitude.*support\(\)", opening)


def test_the_manual_has_every_option_with_its_default():
    rows = re.findall(r"^\| (`.*?) \| (.*?) \|", (ROOT / "docs/options.md").read_text(), re.M)
    listed = {name: default for names, default in rows for name in re.findall(r"`(\w+)`", names)}
    assert set(CHECKERS) <= set(listed)
    for field in dataclasses.fields(Settings):
        if isinstance(field.default, int | float):
            assert float(listed[field.name]) == field.default, field.name
