"""One solve, from a prepared problem to a solution that is checked on the original."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_cc.algorithms.presets import Resources, Run
from pyomo_cc.algorithms.proof.contradictions import find_contradiction
from pyomo_cc.algorithms.settings import Settings
from pyomo_cc.algorithms.solution import Solution
from pyomo_cc.algorithms.supports.polish import polish
from pyomo_cc.algorithms.supports.restriction import UnboundedError
from pyomo_cc.algorithms.termination import Termination
from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.reductions.prepared import Prepared

_POLISH_GRACE_SECONDS = 0.15


def solve(prepared: Prepared, settings: Settings, resources: Resources) -> Solution:
    run = Run(prepared, settings, resources)
    if settings.preset == "paper":
        return _conclude(run, run.paper)
    solution = _conclude(run, run.default)
    rescaled = None if solution.x is None else prepared.rescaled_to(solution.x)
    if rescaled is None:
        return solution
    # Tolerances in the wrong units decide nothing, and least of all prove anything.
    resources.observer.note("Solving again, in the units of this answer.")
    run = Run(rescaled, settings, resources)
    again = _conclude(run, run.default)
    if again.x is None and again.termination is not Termination.UNBOUNDED:
        again = replace(solution, proof=None)
    return replace(again, history=solution.history)


def improve_from(
    prepared: Prepared, points: list[Vector], settings: Settings, resources: Resources
) -> Solution:
    """A short search from these points of the original problem, which may break the limits."""
    run = Run(prepared, settings, resources)
    return _conclude(run, lambda: run.descend_from(points))


def _conclude(run: Run, method: Callable[[], None]) -> Solution:
    prepared, clock = run.prepared, run.resources.clock
    run.contradiction = find_contradiction(prepared.problem, run.switches)
    try:
        if run.contradiction is None:
            method()
        stop = Termination.TIME_LIMIT if clock.expired() and not run.proof else run.cut_short
        best = run.incumbent.best
        best = best and polish(run.restrictions, best, clock.share(1.0, _POLISH_GRACE_SECONDS))
    except UnboundedError:
        return Solution(Termination.UNBOUNDED, history=tuple(run.history))
    stop = Termination.INTERRUPTED if clock.interrupt.is_set() else stop
    history, converged = tuple(run.history), bool(best and best.converged)

    x = prepared.restore(best.x) if best else None
    objective = _objective_if_feasible(run, x)
    held = None if run.settings.preset == "paper" else _objective_if_feasible(run, prepared.held)
    if held is not None and (objective is None or held < objective - 1e-14 * abs(objective)):
        converged &= objective is not None and objective - held <= prepared.objective(1e-6)
        x, objective = prepared.held, held
    if objective is not None:
        termination = stop or (Termination.CONVERGED if converged else Termination.NOT_CONVERGED)
        return Solution(
            termination, x, objective, run.proof if converged else None, history=history
        )
    return Solution(
        Termination.INFEASIBLE if run.contradiction else stop or Termination.NO_FEASIBLE_POINT,
        contradiction=run.contradiction,
        nearest=prepared.restore(run.incumbent.x),
        history=history,
    )


def _objective_if_feasible(run: Run, x: Vector | None) -> float | None:
    original = run.prepared.original
    if x is None or not np.isfinite(x).all() or (original.clip(x) != x).any():
        return None
    objective = float(original.functions.at(x).values[0])
    within = run.prepared.relative_violations(x) <= run.settings.feasibility_tolerance
    admitted = all(limit.admits(x, 1e-12) for limit in original.limits)
    return objective if np.isfinite(objective) and within.all() and admitted else None
