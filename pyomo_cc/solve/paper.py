"""The preset "paper": Algorithm 5.1 on all variables, then a solve on the support that it chose."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_cc.numerics.clock import GRACE_SECONDS, Clock
from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.numerics.native import numerical_context
from pyomo_cc.run.run import Run
from pyomo_cc.run.workers import Workers
from pyomo_cc.salm.algorithm import Iterate, Salm
from pyomo_cc.salm.subproblem import Reformulation
from pyomo_cc.search.salm_starts import first_penalty, support_of_iterate
from pyomo_cc.settings import Settings
from pyomo_cc.solve.solution import Termination
from pyomo_cc.supports.candidate import Candidate, random_point
from pyomo_cc.supports.solver import SupportSolver

# SALM gets this share of the remaining time. The rest is for the solve on its support.
_SHARE = 0.9
# The weight of the general constraints, relative to those that express the limits. A larger one
# would hurt the conditioning.
_ROW_WEIGHT = 10.0


class PaperRun(NamedTuple):
    """The iterates of one run of SALM, its feasible point, and any limit that stopped it."""

    history: tuple[Iterate, ...]
    candidate: Candidate | None
    cut_short: Termination | None


class _Shared(NamedTuple):
    """What all starts have in common. It is sent to each worker once."""

    subproblems: SupportSolver
    settings: Settings
    start: Vector
    clock: Clock


def with_weighted_constraints(run: Run) -> Run:
    """Return a new run in which the general constraints are scaled up.

    SALM has one penalty for all constraints. Without this weight, it would choose the support
    before the general constraints hold.
    """
    return Run.of(run.presolved.with_rows_weighted(_ROW_WEIGHT), run.settings, run.resources)


def best_of_starts(run: Run) -> PaperRun:
    """Run SALM from each start, offer the points to the incumbent, and return the best run.

    The first start is the model's own point, and only its iterations are logged. The others are
    random.
    """
    incumbent, observer = run.incumbent, run.resources.observer
    shared = _Shared(run.subproblems, run.settings, run.presolved.start, run.clock.share(_SHARE))
    best = _run(shared, 0, lambda it: observer.iterate(it, run.presolved.objective(it.objective)))
    incumbent.offer_infeasible(best.history[-1].infeasibility, best.history[-1].x)
    incumbent.offer(best.candidate, "SALM")
    run.stats.starts += 1
    numbers = range(1, run.settings.starts or 1)
    with Workers(_run, shared, run.resources.executor if numbers else None, run.clock) as workers:
        for number in numbers:
            workers.submit(number)
        for number in numbers:
            if shared.clock.expired():
                return best._replace(cut_short=Termination.TIME_LIMIT)
            if incumbent.reaches(-np.inf) or (found := workers.next_result()) is None:
                break
            run.stats.starts += 1
            incumbent.offer_infeasible(found.history[-1].infeasibility, found.history[-1].x)
            incumbent.offer(found.candidate, f"start {number + 1}")
            if incumbent.x is (found.candidate.x if found.candidate else found.history[-1].x):
                best = found
    return best


def _run(shared: _Shared, number: int, report: Callable[[Iterate], None] | None = None) -> PaperRun:
    """Run SALM from the start with this number, and solve on the support at which it ends."""
    subproblems, settings, x, clock = shared
    problem, classes, y = subproblems.problem, subproblems.classes, None
    if number:
        rng = np.random.default_rng((settings.seed, number))
        x, y = random_point(problem, x, rng), rng.random(len(problem.entries))
        settings = replace(settings, rho_0=settings.rho_0 or first_penalty(rng))
    columns, history = classes.free_columns(range(len(classes))), []
    salm = Salm(Reformulation(problem), settings, subproblems.solver.nlp, clock, columns)
    cut_short = None
    with numerical_context():
        for iterate in salm.iterates(x, y):
            history.append(iterate)
            if report:
                report(iterate)
        if clock.expired():
            cut_short = Termination.TIME_LIMIT
        elif len(history) == settings.max_iterations and not salm.is_feasible(history[-1]):
            cut_short = Termination.ITERATION_LIMIT
        # Only this solve gives a feasible point, so it may run past the time limit.
        overtime = subproblems.solver.clock.share(1.0, GRACE_SECONDS / 2)
        late = subproblems.fork(replace(subproblems.solver, clock=overtime))
        support, start = support_of_iterate(problem, classes, history[-1])
        found = late.solve(support, start) if classes.admits(support) else None
    return PaperRun(tuple(history), found, cut_short)
