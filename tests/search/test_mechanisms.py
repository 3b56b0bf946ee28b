"""Each mechanism of the search wins on more models of a small family than it loses on.

The search runs alone and briefly, from a poor support: the tree would solve all of these at once.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pytest

from pyomo_cc.presolve.presolved import PresolvedProblem
from pyomo_cc.run.run import Resources, Run
from pyomo_cc.search import descent, local_search, multistart, planning
from pyomo_cc.search.enumeration import solve_all_supports
from pyomo_cc.search.local_search import Attempt, LocalSearch
from pyomo_cc.search.planning import Effort
from pyomo_cc.search.salm_starts import iterates_from_own_point, support_of_iterate
from pyomo_cc.search.starts import (
    CROSSOVER,
    ELIMINATION,
    L1,
    REVISIT,
    REWEIGHTED_L1,
    THRESHOLDING,
    SearchContext,
)
from pyomo_cc.search.unlimited import solve_unlimited
from pyomo_cc.settings import Settings
from pyomo_cc.supports import screening
from pyomo_cc.supports.candidate import StartingPoint
from pyomo_cc.surrogate import tabu as tabu_walk
from pyomo_cc.surrogate.tabu import TabuSearch
from pyomo_cc.translate.model import translate
from tests.search.instances import (
    assignment,
    cancelling,
    first_points,
    masked,
    portfolio,
    regression,
    spikes,
    steps,
)

SEEDS = range(24)
CONSTRUCTIONS = THRESHOLDING, L1, ELIMINATION, REWEIGHTED_L1
wide_regression = partial(regression, size=60, kappa=10, rows=30)
wide_portfolio = partial(portfolio, size=60, kappa=4)


class Mechanism(NamedTuple):
    family: object
    removal: str | tuple
    """The name of the part to switch off or, for a step within a part, what to patch."""
    starts: int = 1
    patience: int = 0


def straight_to_repair(search, near, support, start):
    tabu = local_search._against_return(near.support, support)
    return search._repair(support, start, 0, tabu).candidate


def unperturbed(_, support, __):
    return support


def uncrossed(_, elite, __):
    return StartingPoint.of(elite[0])


@pytest.fixture
def without_surrogates(monkeypatch):
    """As on a model that has none. The small quadratic ones would not need the local search."""
    monkeypatch.setattr("pyomo_cc.search.starts._MOST_PERMANENT", -1)


MECHANISMS = {
    "descent": Mechanism(regression, "swaps"),
    "a loose active set": Mechanism(portfolio, "swaps off the active set"),
    "double moves": Mechanism(assignment, "double swaps"),
    "repair": Mechanism(portfolio, (LocalSearch, "_repair", lambda *_: Attempt(None))),
    "perturbation": Mechanism(
        regression, (LocalSearch, "_partly_replaced", unperturbed), patience=4
    ),
    "tabu": Mechanism(
        wide_regression, (local_search, "_against_return", lambda *_: descent.NO_TABU), patience=4
    ),
    "the penalty path": Mechanism(
        wide_portfolio, (LocalSearch, "_along_penalty_path", straight_to_repair), patience=8
    ),
    "random starts": Mechanism(regression, "random start", starts=4),
    "crossover": Mechanism(wide_portfolio, (planning, "_crossover", uncrossed), starts=10),
}
ON_SURROGATES = {
    "uphill swaps": Mechanism(regression, (TabuSearch, "_swap", lambda _: False)),
    "tenures": Mechanism(regression, (TabuSearch, "_tenure", lambda *_: 0)),
    "removing entries": Mechanism(
        wide_regression, (TabuSearch, "_remove_some", lambda *_: None), patience=4
    ),
    "enlarging the support": Mechanism(steps, (tabu_walk, "_ENLARGED_SHARE", 0), patience=3),
    "thresholding": Mechanism(masked, "thresholding start", starts=2, patience=4),
    "the L1 path": Mechanism(spikes, "L1 start", starts=3),
    "elimination": Mechanism(cancelling, "elimination start", starts=4),
}


def run_on(instance, starts, seed=0):
    problem = translate(instance.model()).problem
    prepared = PresolvedProblem.of(problem, np.full(problem.size, np.nan), simplify=True)
    return Run.of(prepared, Settings(starts=starts, seed=seed), Resources())


def searched(instance, starts, patience, seed=0):
    run = run_on(instance, starts, seed)
    first = StartingPoint(run.classes.fill(range(4)), run.presolved.start)
    return searched_from(run, first, patience)


def searched_from(run, first, patience):
    with np.errstate(all="ignore"):
        unlimited = solve_unlimited(run.subproblems, run.presolved.start)
        search = multistart.Multistart(run, [first], unlimited, is_convex=True)
        search.effort = Effort(0, np.inf, patience)
        search.from_many_starts(-np.inf)
    return value_of(run)


def value_of(run):
    return run.presolved.objective(best.objective) if (best := run.incumbent.best) else np.inf


def wins(ours, theirs):
    return int((np.array(ours) * (1 + 1e-3) + 1e-9 < theirs).sum())


def assert_it_pays(mechanism, monkeypatch, switch_off):
    family, removal, starts, patience = mechanism
    with_it = [searched(family(seed), starts, patience) for seed in SEEDS]
    if isinstance(removal, str):
        switch_off(removal)
    else:
        monkeypatch.setattr(*removal)
    without = [searched(family(seed), starts, patience) for seed in SEEDS]
    assert wins(with_it, without) > wins(without, with_it)


@pytest.mark.slow
@pytest.mark.usefixtures("without_surrogates")
@pytest.mark.parametrize("name", MECHANISMS)
def test_the_local_search_gains_by(name, monkeypatch, switch_off):
    monkeypatch.setattr(multistart, "_FIRST_IN_FLIGHT", 1)  # so that a few starts build on others
    assert_it_pays(MECHANISMS[name], monkeypatch, switch_off)


@pytest.mark.slow
@pytest.mark.parametrize("name", ON_SURROGATES)
def test_the_walk_on_a_surrogate_gains_by(name, monkeypatch, switch_off):
    assert_it_pays(ON_SURROGATES[name], monkeypatch, switch_off)


@pytest.mark.usefixtures("without_surrogates")
def test_salm_leads_to_optima_that_rounding_misses():
    from_rounding, from_both = [], []
    for seed in SEEDS:
        run, unlimited, (rounded,) = first_points(run_on(regression(seed), 1))
        from_rounding.append(searched_from(run, rounded, 0))
        start = support_of_iterate(
            run.problem, run.classes, iterates_from_own_point(run, unlimited)[-1]
        )
        from_both.append(searched_from(run, StartingPoint(*start), 0))
    assert wins(from_both, from_rounding) >= len(SEEDS) / 8


@pytest.mark.parametrize("seed", range(2))
def test_screening_spares_most_of_the_work_and_no_feasible_support(seed, monkeypatch):
    instance = portfolio(seed, size=12)
    instance.upper = np.random.default_rng(seed).uniform(0.05, 0.45, 12)
    instance.rows = instance.rows[:1]

    def work_of_enumeration():
        run = run_on(instance, 1)
        assert solve_all_supports(
            run, Effort.suited_to(run, is_convex=True).per_support, is_convex=False
        )
        objective = run.presolved.objective(run.incumbent.best.objective)
        assert objective == pytest.approx(instance.optimum(), rel=1e-4)
        return run.subproblems.work.spent

    screened = work_of_enumeration()
    monkeypatch.setattr(screening, "_MOST_ROWS", 0)
    assert screened < work_of_enumeration() / 2


def test_the_seed_decides_the_answer():
    instance = regression(0, size=200, kappa=16, rows=36)
    answers = [[searched(instance, 2, 2, seed) for seed in range(6)] for _ in range(2)]
    assert answers[0] == answers[1]
    assert len({round(answer, 6) for answer in answers[0]}) > 3


@pytest.mark.parametrize("paying", CONSTRUCTIONS, ids=lambda kind: kind.label)
def test_the_kind_of_start_that_pays_gets_the_most(paying):
    run = first_points(run_on(regression(0), 1))[0]
    best, rng = run.incumbent.best, np.random.default_rng(0)
    planner = planning.Planner(run, SearchContext(run, is_convex=True), [], [], rng)
    kinds = []
    for number in range(30):
        kinds.append(planner.plan()[0])
        better = best._replace(objective=-number, support=frozenset([number % 20]))
        planner.record(kinds[-1], better if kinds[-1] is paying else best)
    assert set(kinds) == {*CONSTRUCTIONS, CROSSOVER, REVISIT}
    assert kinds.count(paying) > 20


def test_the_walk_has_most_optima_before_the_proof_begins():
    before, after, optima = [], [], []
    for seed in SEEDS:
        with np.errstate(all="ignore"):
            run, unlimited, given = first_points(run_on(instance := regression(seed), 1))
            before.append(value_of(run))
            multistart.Multistart(run, given, unlimited, is_convex=True).tabu_search()
        after.append(value_of(run))
        optima.append(instance.optimum())
    assert wins(optima, after) < len(SEEDS) / 2 < wins(optima, before)
