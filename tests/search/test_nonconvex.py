"""The search where no bound helps: SALM's starts, degenerate points, and when to stop."""

import itertools
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

from benchmarks.nonconvex import design, runs
from benchmarks.nonconvex.families import FAMILIES
from pyomo_cc import CardinalityConstraint
from pyomo_cc.modeling.declaration import constraints_without_guards
from pyomo_cc.presolve.presolved import PresolvedProblem
from pyomo_cc.run.run import Resources, Run
from pyomo_cc.search import multistart, planning
from pyomo_cc.search.multistart import Consensus
from pyomo_cc.search.starts import (
    GIVEN,
    NONCONVEX_KINDS,
    RANDOM,
    REVISIT,
    SALM,
    SALM_NEARBY,
    THRESHOLDING,
    SearchContext,
    Start,
    run_start,
)
from pyomo_cc.settings import Settings
from pyomo_cc.supports.candidate import StartingPoint
from pyomo_cc.translate.model import translate
from tests.marks import slow
from tests.search.instances import first_points


@pytest.fixture(autouse=True)
def briefly(monkeypatch, switch_off):
    """These models are small enough to enumerate, which would leave the search nothing to do."""
    monkeypatch.setattr(planning, "_WORK_ON_DISSENT", 1.5e6)
    switch_off("enumeration")


def solve(model, **options):
    return pyo.SolverFactory("cc_salm").solve(model, **options)


def run_on(model):
    translation = translate(model)
    current = translation.lift(translation.current_values())
    prepared = PresolvedProblem.of(translation.problem, current, simplify=True)
    with np.errstate(all="ignore"):
        return first_points(Run.of(prepared, Settings(), Resources()))[0]


def best_single_blend(seed, sources, products, kappa):
    """With one pool and one quality, each value of that quality leaves an LP on each support."""
    quality, cost, spec, price, supply, demand = design._blending_data(
        np.random.default_rng(seed), sources, products, 1
    )
    best = 0.0
    for level in spec[:, 0]:  # a blend is as poor as the strictest of its products allows
        caps = np.r_[supply, demand * (spec[:, 0] >= level)]
        rows = [np.r_[quality[:, 0] - level, 0 * price], np.r_[0 * cost, np.ones(products)]]
        for on in itertools.combinations(range(sources + products), kappa):
            bounds = [(0, cap * (j in on)) for j, cap in enumerate(caps)]
            balance = [np.r_[np.ones(sources), -np.ones(products)]]
            best = max(
                best, -linprog(np.r_[cost, -price], rows, [0, 250], balance, [0], bounds).fun
            )
    return best


@pytest.mark.slow
def test_pooling_leaves_the_point_with_no_flow():
    shares = []
    for seed in range(6):
        m = design.pooling_pipes(seed, sources=4, pools=1, products=3, qualities=1, kappa=3)
        solve(m)
        best = best_single_blend(seed, 4, 3, 3)
        assert runs.is_feasible(m) and m.objective() <= best * (1 + 1e-6) + 1e-6
        shares += [m.objective() / best] if best > 1e-6 else []
    assert len(shares) >= 3 and min(shares) > 0.999


def wells(seed, size=8):
    """Separable, so the gain of each variable is known, and each has a second, poorer minimum."""
    rng = np.random.default_rng(seed)
    depths, tilts = rng.uniform(1, 2, size), rng.uniform(-0.5, 0.5, size)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=(-2, 2))
    terms = zip(m.x.values(), depths, tilts, strict=True)
    m.objective = pyo.Objective(expr=sum(x**4 - 2 * d * x**2 + t * x**3 for x, d, t in terms))
    grid = np.linspace(-2, 2, 40_001)[:, None]
    return m, (grid**4 - 2 * depths * grid**2 + tilts * grid**3).min(axis=0)


def plain(m, gains):
    m.limit = CardinalityConstraint(m.x, 3)
    return np.sort(gains)[:3].sum()


def groups(m, gains):
    m.limit = CardinalityConstraint([[m.x[i], m.x[i + 1]] for i in range(0, 8, 2)], 2)
    return np.sort(gains.reshape(4, 2).sum(axis=1))[:2].sum()


def two_limits(m, gains):
    m.limit = CardinalityConstraint(range(2), rule=lambda m, k: (list(m.x.values())[k::2], 1))
    return gains[::2].min() + gains[1::2].min()


def magnitudes(m, gains):
    m.limit = CardinalityConstraint(m.x, 3, min_magnitude=0.5, at_least=2)
    return np.sort(gains)[:3].sum()


def a_fee(m, gains):
    m.used = pyo.Var()
    m.limit = CardinalityConstraint(m.x, m.used)
    m.objective.expr += 2.5 * m.used
    return np.minimum(gains + 2.5, 0).sum()


@pytest.mark.parametrize("kind", [SALM, SALM_NEARBY], ids=lambda kind: kind.label)
@pytest.mark.parametrize("limit", [plain, groups, two_limits, magnitudes, a_fee])
def test_a_start_by_salm_takes_every_kind_of_limit(limit, kind):
    m, gains = wells(0)
    optimum, run = limit(m, gains), run_on(m)
    context = SearchContext(run, is_convex=False)
    point, values = StartingPoint.of(run.incumbent.best), []
    for number in range(3):
        found = run_start(
            context, Start((0, number), kind, point, 0, 1e6, -np.inf)
        ).attempt.candidate
        assert run.incumbent.checked(found)
        values.append(run.presolved.objective(found.objective))
    assert optimum - 1e-6 <= min(values) < 0.5 * optimum


@pytest.mark.parametrize("limit", [plain, *slow(groups, two_limits, magnitudes, a_fee)])
def test_the_better_optimum_of_each_support_is_found_from_a_flat_start(limit):
    m, gains = wells(1)
    optimum = limit(m, gains)
    solve(m, starts=12)
    assert m.objective() == pytest.approx(optimum, rel=1e-6)


def test_starts_that_stay_or_are_stuck_at_zero_do_not_agree():
    m, gains = wells(0)
    plain(m, gains)
    run = run_on(m)
    zero = run.incumbent.best
    assert not zero.support
    start = Start((0,), RANDOM, StartingPoint.of(zero), 0, 0.0, -np.inf)
    stuck = Consensus(run)
    for _ in range(5):
        stuck.record(start, zero)
    assert (stuck.dissent(), stuck.agreement()) == (1, (0, 5))

    good = run.subproblems.solve(frozenset(range(3)), np.ones(8))
    run.incumbent.offer(good)
    evidence = Consensus(run)
    for kind in (GIVEN, SALM_NEARBY, REVISIT, THRESHOLDING):
        evidence.record(start._replace(kind=kind, point=StartingPoint.of(good)), good)
    assert (evidence.dissent(), evidence.agreement()) == (1, (0, 0))
    for _ in range(3):
        evidence.record(start, good)
    assert (evidence.dissent(), evidence.agreement()) == (0, (3, 3))


def starts_of(log):
    return re.findall(r"start \d+, (.+?) +(\S+) +\S+ +\S+\n", log)


@pytest.mark.slow
def test_the_search_is_short_where_starts_agree_and_says_so_where_they_do_not(capsys, monkeypatch):
    monkeypatch.setattr(planning, "_WORK_ON_DISSENT", 4e6)
    work = []

    def counted(context, start):
        outcome = run_start(context, start)
        work[-1] += outcome.work
        return outcome

    monkeypatch.setattr(multistart, "run_start", counted)
    work.append(0.0)
    easy = solve(design.wind_farm(0, sites=8, kappa=2))
    work.append(0.0)
    hard = solve(FAMILIES["phase_retrieval"](0, n=40, measurements=14, kappa=6), tee=True)
    many = starts_of(capsys.readouterr().out)
    assert "disagree" not in easy.solver.message and "starts disagree" in hard.solver.message
    assert 4 * work[0] < work[1]
    assert {kind.label for kind in NONCONVEX_KINDS} <= {kind for kind, _ in many}


@pytest.mark.slow
def test_an_executor_changes_nothing():
    def answer(**options):
        m = design.pooling_pipes(0, sources=4, pools=2, products=3, kappa=4)
        solve(m, **options)
        return [x.value for x in m.component_data_objects(pyo.Var)]

    with ThreadPoolExecutor(2) as pool:
        assert answer(executor=pool) == answer()
        assert answer(executor=pool, preset="paper", starts=3) == answer(preset="paper", starts=3)


def test_the_paper_preset_returns_the_best_of_its_starts_with_its_history():
    gained = []
    for seed in range(4):
        m, gains = wells(seed, size=5)
        optimum = plain(m, gains)
        values = []
        for starts in (None, 1, 6):
            copy = m.clone()
            results = solve(copy, preset="paper", starts=starts)
            values.append(copy.objective())
            assert results.solver.history[-1].objective == pytest.approx(values[-1], abs=1e-4)
            assert results.problem.lower_bound == -np.inf
        assert optimum - 1e-6 <= values[2] <= values[1] == values[0]
        gained.append(values[2] < values[0] - 0.1)
    assert sum(gained) >= 3


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_is_seeded_and_a_dense_point_is_refused(family):
    first, again, other = (FAMILIES[family](seed) for seed in (0, 0, 1))
    for m in (first, again, other):
        for x in m.component_data_objects(pyo.Var):
            x.set_value(x.value if x.fixed else 0.7, skip_validation=True)

    def numbers(m):
        return [m.objective(), *(row.slack() for row in constraints_without_guards(m))]

    assert numbers(first) == numbers(again) != numbers(other)
    assert not runs.is_feasible(first)
