"""The `hard` part: each landscape by its textbook method, and then by cc_salm."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from benchmarks.hard.families import FAMILIES
from benchmarks.isolation import run_isolated
from benchmarks.records import SAME_OBJECTIVE, Record
from benchmarks.timing import measure_solve, solve_with_cc_salm, timed, warm_up

SEEDS = 5
HARD_STOP = 180.0


def run_hard(first_seed: int = 0) -> Iterator[Iterator[Record]]:
    for family in FAMILIES:
        for seed in range(first_seed, first_seed + SEEDS):
            yield _pair(seed, Record("hard", family, f"seed {seed}"))


def _pair(seed: int, blank: Record) -> Iterator[Record]:
    method = FAMILIES[blank.family][1]
    yield (peer := run_isolated(partial(_textbook, seed), replace(blank, solver=method), HARD_STOP))
    yield run_isolated(partial(_ours, seed), replace(blank, best=peer.best), HARD_STOP)


def _textbook(seed: int, blank: Record) -> Record:
    """Its `best` is the highest loss that is as good as its own."""
    landscape = FAMILIES[blank.family][0](seed)
    loss, seconds = timed(landscape.textbook)
    best = loss * (1 + SAME_OBJECTIVE) + landscape.negligible
    found = {"objective": loss, "best": best, "seconds": seconds}
    return replace(blank, kappa=landscape.kappa, outcome="feasible", **found)


def _ours(seed: int, blank: Record) -> Record:
    warm_up()
    landscape = FAMILIES[blank.family][0](seed)
    blank = replace(blank, kappa=landscape.kappa)
    return measure_solve(landscape.build, solve_with_cc_salm, blank)[0]
