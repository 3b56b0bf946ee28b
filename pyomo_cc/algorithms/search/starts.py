"""Independent, seeded starts of the exchange search, here or on an executor."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, Future
from typing import NamedTuple

import numpy as np

from pyomo_cc.algorithms.search.descent import Descent
from pyomo_cc.algorithms.search.local_search import LocalSearch
from pyomo_cc.algorithms.supports.restriction import Candidate, Restrictions, UnboundedError
from pyomo_cc.algorithms.supports.switches import Support
from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.numerics.native import SINGLE_THREADED_BLAS
from pyomo_cc.problem.problem import Problem

# How long a worker has, past the deadline, to send what it found.
_GRACE_SECONDS = 0.2


class Start(NamedTuple):
    """Its outcome depends on these fields alone, so it is the same wherever it runs."""

    seed: tuple[int, int]
    support: Support | None
    """None for a random one."""
    x: Vector
    patience: int
    budget: float
    target: float


class Outcome(NamedTuple):
    candidate: Candidate | None
    work: float
    least_violation: tuple[float, Vector | None]


def random_point(problem: Problem, rng: np.random.Generator, reach: float = 1.0) -> Vector:
    centre = problem.clip(np.zeros(problem.size))
    return rng.uniform(problem.clip(centre - reach), problem.clip(centre + reach))


def run_start(shared: Restrictions, start: Start) -> Outcome:
    restrictions, switches = shared.fresh(), shared.switches
    rng = np.random.default_rng(start.seed)
    # A first descent that is cut short is wasted, so it may overdraw.
    descent = Descent(restrictions, 3 * start.budget, start.target)
    exchange = LocalSearch(descent, rng)
    support, x = start.support, start.x
    with np.errstate(all="ignore"), SINGLE_THREADED_BLAS:
        if support is None:
            order = rng.permutation(len(switches)).tolist()
            size = int(rng.integers(1, 2 + len(switches.round(x))))
            support = switches.fill(order[:size], order)
            x = random_point(restrictions.problem, rng, 2 * np.abs(x).max(initial=0.0) or 1.0)
        candidate = exchange.settle(support, x) or exchange.repair(support, x, start.patience)
        if candidate:
            candidate = descent.descend(candidate)
            descent.budget = start.budget
            candidate = exchange.improve(candidate, start.patience)
    return Outcome(candidate, restrictions.work, exchange.least_violation)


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
            futures.append(executor.submit(run_start, restrictions.fresh(), start))
        yield from (future.result() for future in futures if _arrives(future, clock))
    except UnboundedError:
        raise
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
        if clock.interrupt.wait(0.002) or clock.remaining < -_GRACE_SECONDS:
            return False
    # Ctrl-C in a terminal reaches the workers too.
    return not (clock.interrupt.is_set() and (future.cancelled() or future.exception()))
