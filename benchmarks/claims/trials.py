"""Draws, solves and judges one model for each seed."""

import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from multiprocessing import get_context

from benchmarks.claims import judge
from benchmarks.claims.description import Description
from benchmarks.claims.generator import draw
from benchmarks.claims.truth import establish
from benchmarks.isolation import use_one_thread


@dataclass(frozen=True)
class Trial:
    seed: int
    convex: bool
    features: tuple[str, ...]
    status: str
    verdict: judge.Verdict
    solver_seconds: float
    scip_seconds: float


def drawn(seed: int, kinds: str) -> Description:
    """`kinds` is "smooth", "discrete", or "all", in which the odd seeds are discrete."""
    return draw(seed, discrete=kinds == "discrete" or (kinds == "all" and seed % 2 == 1))


def run_trials(
    seeds: list[int], kinds: str, jobs: int, time_limit: float | None
) -> Iterator[Trial]:
    # New processes, since BLAS reads its number of threads when it is loaded.
    use_one_thread()
    with ProcessPoolExecutor(jobs, mp_context=get_context("spawn")) as pool:
        yield from pool.map(partial(run_trial, kinds=kinds, time_limit=time_limit), seeds)


def run_trial(seed: int, kinds: str, **options: object) -> Trial:
    description = drawn(seed, kinds)
    began = time.process_time()
    truth = establish(description)
    established = time.process_time()
    verdict = judge.solve_and_judge(description, truth, **options)
    seconds = time.process_time() - established, established - began
    return Trial(seed, description.is_convex, description.features, truth.status, verdict, *seconds)
