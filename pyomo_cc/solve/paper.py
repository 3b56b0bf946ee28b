"""The paper's method alone: Algorithm 5.1 on all variables and its polish, from each start."""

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
from pyomo_cc.search.salm_starts import chosen_by, first_penalty
from pyomo_cc.settings import Settings
from pyomo_cc.solve.solution import Termination
from pyomo_cc.supports.candidate import Candidate, random_point
from pyomo_cc.supports.solver import SupportSolver

# Of the time that is left. The rest is for the polish.
_SHARE = 0.9
# Of the general constraints, beside those of the limits. More would hurt the conditioning.
_ROW_WEIGHT = 10.0


class PaperRun(NamedTuple):
    history: tuple[Iterate, ...]
    candidate: Candidate | None
    cut_short: Termination | None


class _Shared(NamedTuple):
    subproblems: SupportSolver
    settings: Settings
    start: Vector
    clock: Clock


def with_heavy_rows(run: Run) -> Run:
    """Under one penalty for all, the support would be chosen before the constraints hold."""
    return Run.of(run.presolved.with_rows_weighted(_ROW_WEIGHT), run.settings, run.resources)


def best_of_starts(run: Run) -> PaperRun:
    """The model's own point is the first, and the only one whose iterations are logged."""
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
    subproblems, settings, x, clock = shared
    problem, classes, y = subproblems.problem, subproblems.classes, None
    if number:
        rng = np.random.default_rng((settings.seed, number))
        x, y = random_point(problem, x, rng), rng.random(len(problem.entries))
        settings = replace(settings, rho_0=settings.rho_0 or first_penalty(rng))
    columns, history = classes.free_columns(range(len(classes))), []
    salm, cut_short = (
        Salm(Reformulation(problem), settings, subproblems.solver.nlp, clock, columns),
        None,
    )
    with numerical_context():
        for iterate in salm.iterates(x, y):
            history.append(iterate)
            if report:
                report(iterate)
        if clock.expired():
            cut_short = Termination.TIME_LIMIT
        elif len(history) == settings.max_iterations and not salm.is_feasible(history[-1]):
            cut_short = Termination.ITERATION_LIMIT
        # Without its polish there is no point at all, so that may run late.
        overtime = subproblems.solver.clock.share(1.0, GRACE_SECONDS / 2)
        late = subproblems.fork(replace(subproblems.solver, clock=overtime))
        support, start = chosen_by(problem, classes, history[-1])
        found = late.solve(support, start) if classes.admits(support) else None
    return PaperRun(tuple(history), found, cut_short)
