"""Each mechanism of the search has a small model that is solved with it, and missed without it.

The search runs alone and briefly, from a poor support: the tree would solve all of these at once.
"""

from typing import NamedTuple

import numpy as np
import pytest

from pyomo_cc.algorithms import presets
from pyomo_cc.algorithms.run import Resources, Run
from pyomo_cc.algorithms.salm.first_run import salm_on_working_set
from pyomo_cc.algorithms.search import (
    descent,
    landscape,
    local_search,
    multistart,
    pacing,
    perturbation,
    planning,
    tabu_walk,
)
from pyomo_cc.algorithms.search.effort import Effort
from pyomo_cc.algorithms.search.enumeration import solve_all_supports
from pyomo_cc.algorithms.search.first_answers import first_answers
from pyomo_cc.algorithms.search.local_search import Attempt, LocalSearch
from pyomo_cc.algorithms.search.openings import Openings
from pyomo_cc.algorithms.search.starts import OPENINGS, Kind, StartingPoint, _Runner
from pyomo_cc.algorithms.search.tabu_walk import TabuWalk
from pyomo_cc.algorithms.settings import Settings
from pyomo_cc.algorithms.supports import screening
from pyomo_cc.reductions.prepared import Prepared
from pyomo_cc.translate.model import translate
from tests.search.instances import (
    assignment,
    cancelling,
    masked,
    portfolio,
    regression,
    scenarios,
    spikes,
    steps,
)


class Mechanism(NamedTuple):
    family: object
    seed: int
    switch_off: tuple
    starts: int = 1
    patience: int = 0


def straight_to_repair(search, near, support, start):
    tabu = local_search._against_return(near.support, support)
    return search._repair(support, start, 0, tabu).candidate


def unperturbed(_, current, *__):
    return current.support


def uncrossed(_, elite, __):
    return StartingPoint.of(elite[0])


def empty(openings, *_):
    return openings._surrogate.minimum_over(np.zeros(0, dtype=int), openings._work)


@pytest.fixture
def without_surrogates(monkeypatch):
    """As on a model that has none. The small quadratic ones would not need the local search."""
    monkeypatch.setattr(landscape, "_MOST_PERMANENT", -1)


MECHANISMS = {
    "descent": Mechanism(regression, 0, (descent, "rank_moves", lambda *_: [])),
    "a loose active set": Mechanism(portfolio, 9, (descent, "_LOOSE", descent._FIRM)),
    "smoothed rows": Mechanism(scenarios, 8, (descent, "_MANY_ROWS", np.inf)),
    "double moves": Mechanism(assignment, 2, (descent, "rank_double_moves", lambda *_: [])),
    "repair": Mechanism(portfolio, 6, (LocalSearch, "_repair", lambda *_: Attempt(None))),
    "perturbation": Mechanism(
        regression, 1, (local_search, "perturbed_support", unperturbed), patience=4
    ),
    "plausible moves": Mechanism(regression, 1, (perturbation, "_PLAUSIBLE", 0), patience=4),
    "random replacement": Mechanism(regression, 1, (perturbation, "_PLAUSIBLE", 1), patience=4),
    "tabu": Mechanism(
        regression, 19, (local_search, "_against_return", lambda *_: descent.NO_TABU), patience=4
    ),
    "the penalty path": Mechanism(
        portfolio, 3, (LocalSearch, "_along_penalty_path", straight_to_repair), patience=3
    ),
    "random starts": Mechanism(
        regression, 3, (_Runner, "_random", lambda self: self._start.point), starts=4
    ),
    "crossover": Mechanism(regression, 7, (planning, "crossover", uncrossed), starts=4),
}
ON_SURROGATES = {
    "uphill swaps": Mechanism(regression, 6, (TabuWalk, "_swap", lambda _: False)),
    "tenures": Mechanism(regression, 13, (tabu_walk, "_between", lambda *_: 0)),
    "ruin": Mechanism(regression, 4, (TabuWalk, "_ruin", lambda *_: None), patience=2),
    "crowding": Mechanism(steps, 2, (tabu_walk, "_CROWDED_LEGS", 0), patience=3),
    "thresholding": Mechanism(
        masked, 0, (Openings, "by_thresholding", lambda *a: [empty(*a)]), starts=2, patience=4
    ),
    "the L1 path": Mechanism(spikes, 10, (Openings, "by_l1", empty), starts=3),
    "elimination": Mechanism(cancelling, 1, (Openings, "by_elimination", empty), starts=4),
}


def run_on(instance, starts, seed=0):
    problem = translate(instance.model()).problem
    prepared = Prepared.of(problem, np.full(problem.size, np.nan), simplify=True)
    return Run.of(prepared, Settings(starts=starts, seed=seed), Resources())


def searched(instance, starts, patience, seed=0):
    run = run_on(instance, starts, seed)
    first = StartingPoint(run.switches.fill(range(4)), run.prepared.start)
    return searched_from(run, first, patience)


def searched_from(run, first, patience):
    with np.errstate(all="ignore"):
        multistart.Multistart(run, [], is_convex=True).search(
            first, Effort(0, np.inf, patience), -np.inf
        )
    best = run.incumbent.best
    return run.prepared.objective(best.objective) if best else np.inf


def assert_needed(mechanism, monkeypatch):
    family, seed, switch_off, starts, patience = mechanism
    instance = family(seed)
    optimum = instance.optimum()
    assert searched(instance, starts, patience) == pytest.approx(optimum, rel=1e-4, abs=1e-12)
    monkeypatch.setattr(*switch_off)
    assert searched(instance, starts, patience) > optimum * (1 + 1e-3) + 1e-9


@pytest.mark.usefixtures("without_surrogates")
@pytest.mark.parametrize("name", MECHANISMS)
def test_the_optimum_is_reached_only_with(name, monkeypatch):
    monkeypatch.setattr(pacing, "_FIRST_IN_FLIGHT", 1)  # so that a few starts build on others
    assert_needed(MECHANISMS[name], monkeypatch)


@pytest.mark.parametrize("name", ON_SURROGATES)
def test_on_a_surrogate_the_optimum_is_reached_only_with(name, monkeypatch):
    assert_needed(ON_SURROGATES[name], monkeypatch)


@pytest.mark.usefixtures("without_surrogates")
def test_the_optimum_is_reached_from_salm_and_not_from_rounding():
    instance = regression(10)
    optimum = instance.optimum()
    run, unlimited, (rounded,) = first_answers(run_on(instance, 1))
    assert searched_from(run, rounded, 0) > optimum * (1 + 1e-3)
    start = salm_on_working_set(run, unlimited)[0]
    assert searched_from(run, start, 0) == pytest.approx(optimum, rel=1e-4)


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
        objective = run.prepared.objective(run.incumbent.best.objective)
        assert objective == pytest.approx(instance.optimum(), rel=1e-4)
        return run.restrictions.work.spent

    screened = work_of_enumeration()
    monkeypatch.setattr(screening, "_MOST_ROWS", 0)
    assert screened < work_of_enumeration() / 2


def test_the_seed_decides_the_answer():
    instance = regression(0, size=200, kappa=16, rows=36)
    answers = [[searched(instance, 2, 2, seed) for seed in range(6)] for _ in range(2)]
    assert answers[0] == answers[1]
    assert len({round(answer, 6) for answer in answers[0]}) > 3


@pytest.mark.parametrize("paying", OPENINGS)
def test_the_kind_of_start_that_pays_gets_the_most(paying):
    run = first_answers(run_on(regression(0), 1)).run
    best, rng = run.incumbent.best, np.random.default_rng(0)
    planner = planning.Planner(
        run,
        landscape.Landscape(run.restrictions, run.settings, run.prepared.start, is_convex=True),
        [],
        [],
        rng,
    )
    kinds = []
    for number in range(30):
        kinds.append(planner.plan()[0])
        better = best._replace(objective=-number, support=frozenset([number % 20]))
        planner.record(kinds[-1], better if kinds[-1] is paying else best)
    assert set(kinds) == {*OPENINGS, Kind.CROSSOVER}
    assert kinds.count(paying) > 20


def test_the_walk_has_the_optimum_before_the_proof_begins(monkeypatch):
    def held_at_the_proof():
        def stop(prover):
            run = prover.run
            raise InterruptedError(run.prepared.objective(run.incumbent.best.objective))

        monkeypatch.setattr(presets.Prover, "attempt", stop)
        with pytest.raises(InterruptedError) as stopped, np.errstate(all="ignore"):
            presets.default(run_on(instance, 1))
        return stopped.value.args[0]

    instance = regression(10)
    optimum = instance.optimum()
    assert held_at_the_proof() == pytest.approx(optimum)
    monkeypatch.setattr(multistart, "_EARLY_WORK", 0)
    assert held_at_the_proof() > 1.01 * optimum
