"""Draws, solves and judges one model for each seed."""

import hashlib
import json
import math
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import astuple, dataclass
from functools import partial
from multiprocessing import get_context
from pathlib import Path

from benchmarks.claims.drawing.generator import draw
from benchmarks.claims.enumerated import case, kinds
from benchmarks.isolation import use_one_thread
from benchmarks.judges import judge
from benchmarks.judges.description import Description
from benchmarks.judges.truth import Truth, establish


@dataclass(frozen=True)
class Trial:
    seed: int
    convex: bool
    features: tuple[str, ...]
    status: str
    verdict: judge.Verdict
    solver_seconds: float
    scip_seconds: float


@dataclass(frozen=True)
class Population:
    kinds: str = "all"
    """Only "smooth", "discrete", "printed", "curved" or "enumerated" ones, or "all" in turn."""
    size: str = "small"
    truths: Path | None = None
    """A folder in which SCIP's findings are kept from one run to the next."""

    def is_enumerated(self, seed: int) -> bool:
        in_turn = self.kinds == "all" and self.size == "small" and seed % 5 < 2
        return in_turn or self.kinds == "enumerated"

    def drawn(self, seed: int) -> Description:
        is_discrete = self.kinds == "discrete" or (self.kinds != "smooth" and seed % 2 == 1)
        as_printed = self.kinds == "printed" or (self.kinds == "all" and seed % 3 == 2)
        is_curved = self.kinds == "curved" or (self.kinds == "all" and seed % 7 == 3)
        return draw(seed, is_discrete, self.size, as_printed, is_curved)

    def truth_of(self, description: Description) -> Truth:
        if self.truths is None:
            return establish(description)
        file = self.truths / f"{hashlib.sha256(repr(description).encode()).hexdigest()}.json"
        if not file.exists():
            self.truths.mkdir(parents=True, exist_ok=True)
            file.write_text(json.dumps(astuple(establish(description)), default=list))
        return Truth(*json.loads(file.read_text()))


def run_trials(
    seeds: list[int], population: Population, jobs: int, time_limit: float | None
) -> Iterator[Trial]:
    # New processes, since BLAS reads its number of threads when it is loaded.
    use_one_thread()
    with ProcessPoolExecutor(jobs, mp_context=get_context("spawn")) as pool:
        trial = partial(run_trial, population=population, time_limit=time_limit)
        yield from pool.map(trial, seeds)


def run_trial(seed: int, population: Population, **options: object) -> Trial:
    if population.is_enumerated(seed):
        return _enumerated_trial(seed, options)
    description = population.drawn(seed)
    began = time.process_time()
    truth = population.truth_of(description)
    established = time.process_time()
    verdict = judge.solve_and_judge(description, truth, **options)
    seconds = time.process_time() - established, established - began
    return Trial(seed, description.is_convex, description.features, truth.status, verdict, *seconds)


def _enumerated_trial(seed: int, options: dict[str, object]) -> Trial:
    began = time.process_time()
    drawn = kinds.draw(seed)
    established = time.process_time()
    verdict = case.solve_and_judge(drawn, **options)
    status = {math.inf: "infeasible", -math.inf: "unbounded"}.get(verdict.best, "optimal")
    seconds = time.process_time() - established, established - began
    return Trial(seed, drawn.is_convex, drawn.features, status, verdict, *seconds)
