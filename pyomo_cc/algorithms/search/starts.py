"""Independent, seeded starts of the local search, here or on an executor."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, Future
from typing import NamedTuple

import numpy as np

from pyomo_cc.algorithms.search.descent import Descent
from pyomo_cc.algorithms.search.local_search import Attempt, LocalSearch
from pyomo_cc.algorithms.supports.restriction import Candidate, Restrictions
from pyomo_cc.algorithms.supports.switches import Support
from pyomo_cc.numerics.clock import GRACE_SECONDS, POLL_SECONDS, Clock
from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.numerics.native import SINGLE_THREADED_BLAS
from pyomo_cc.problem.problem import Problem

# A first descent that is cut short is wasted, so it may take this many times a start's budget.
_OVERDRAFT = 3


class StartingPoint(NamedTuple):
    support: Support | None
    """None for a random one."""
    x: Vector
    multipliers: Vector | None = None

    @classmethod
    def of(cls, candidate: Candidate) -> "StartingPoint":
        return cls(candidate.support, candidate.x, candidate.multipliers)


class Start(NamedTuple):
    """Its outcome depends on these fields alone, so it is the same wherever it runs."""

    seed: tuple[int, int]
    point: StartingPoint
    patience: int
    budget: float
    target: float


class Outcome(NamedTuple):
    attempt: Attempt
    work: float


def random_point(problem: Problem, x: Vector, rng: np.random.Generator, reach: float) -> Vector:
    """The states keep their values in ``x``, as far from those their equations may be wild."""
    centre = problem.clip(np.zeros(problem.size))
    drawn = rng.uniform(problem.clip(centre - reach), problem.clip(centre + reach))
    return np.where(problem.is_state & x[problem.is_state].any(), x, drawn)


def run_start(shared: Restrictions, start: Start) -> Outcome:
    restrictions, switches = shared.fork(), shared.switches
    rng = np.random.default_rng(start.seed)
    first = Descent(restrictions, _OVERDRAFT * start.budget, start.target)
    support, x, multipliers = start.point
    with np.errstate(all="ignore"), SINGLE_THREADED_BLAS:
        if support is None:
            order = rng.permutation(len(switches)).tolist()
            size = int(rng.integers(1, 2 + len(switches.round(x))))
            support = switches.fill(order[:size], order)
            x = random_point(restrictions.problem, x, rng, 2 * np.abs(x).max(initial=0.0) or 1.0)
        attempt = LocalSearch(first, rng).reach(support, x, multipliers, start.patience)
        if attempt.candidate:
            search = LocalSearch(first.within(start.budget), rng)
            attempt = Attempt(search.improve(first.descend(attempt.candidate), start.patience))
    return Outcome(attempt, restrictions.work.spent)


def run_starts(
    restrictions: Restrictions, starts: Sequence[Start], executor: Executor | None
) -> Iterator[Outcome]:
    """The outcomes in order, less those that the clock cut off."""
    clock = restrictions.solver.clock
    if executor is None:
        yield from (run_start(restrictions, start) for start in starts if not clock.expired())
        return
    futures: list[Future[Outcome]] = []
    try:
        for start in starts:
            futures.append(executor.submit(run_start, restrictions.fork(), start))
        yield from (future.result() for future in futures if _arrives(future, clock))
    except Exception as error:
        raise RuntimeError(
            f"A start failed on the executor ({type(error).__name__}: {error}). Check that its "
            "workers are alive, have enough memory and can import pyomo_cc, or solve without the "
            "option executor."
        ) from error
    finally:
        for future in futures:
            future.cancel()


def _arrives(future: Future[Outcome], clock: Clock) -> bool:
    while not future.done():
        if clock.interrupt.wait(POLL_SECONDS) or clock.remaining < -GRACE_SECONDS:
            return False
    # Ctrl-C in a terminal reaches the workers too.
    return not (clock.interrupt.is_set() and (future.cancelled() or future.exception()))
