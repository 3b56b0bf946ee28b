"""One solve, from a prepared problem to a solution that is checked on the original."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pyomo_cc.algorithms import presets
from pyomo_cc.algorithms.presets import Findings
from pyomo_cc.algorithms.proof.bound import Bound
from pyomo_cc.algorithms.proof.contradictions import find_contradiction
from pyomo_cc.algorithms.run import Resources, Run
from pyomo_cc.algorithms.settings import Settings
from pyomo_cc.algorithms.solution import History, Solution
from pyomo_cc.algorithms.supports.candidate import Candidate
from pyomo_cc.algorithms.supports.polish import polish
from pyomo_cc.algorithms.termination import Termination
from pyomo_cc.numerics.clock import GRACE_SECONDS
from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.numerics.tolerances import RESOLUTION, ROUNDING
from pyomo_cc.problem.feasibility import is_feasible
from pyomo_cc.reductions.cleaning import with_exact_zero_entries, with_true_kinks
from pyomo_cc.reductions.prepared import Prepared
from pyomo_cc.reductions.reduction import Multipliers


def solve(prepared: Prepared, settings: Settings, resources: Resources) -> Solution:
    preset = presets.paper if settings.preset == "paper" else presets.default
    solution = _solve(preset, Run.of(prepared, settings, resources))
    if solution.termination is not Termination.NO_FEASIBLE_POINT or solution.nearest is None:
        return solution
    # The subsolvers want the rows met exactly, which is more than the user asks.
    if (widened := prepared.widened_to(prepared.reduce(solution.nearest))) is None:
        return solution
    resources.observer.note("Solving again, with the constraints met only to the tolerance.")
    return _solve(preset, Run.of(widened, settings, resources))


def improve_from(
    prepared: Prepared, x: Vector, settings: Settings, resources: Resources
) -> Solution:
    """A short search from this point of the original problem, which may break the limits."""
    return _solve(partial(presets.warm_start, x=x), Run.of(prepared, settings, resources))


def _solve(preset: Callable[[Run], Findings], run: Run) -> Solution:
    contradiction = find_contradiction(run.problem, run.switches, run.prepared.tolerance)
    return _conclude(Findings(run, contradiction=contradiction) if contradiction else preset(run))


def _conclude(findings: Findings) -> Solution:
    run, history = findings.run, History(findings.history, findings.run.prepared)
    prepared, clock = run.prepared, run.clock
    bound, is_late = findings.bound, clock.expired() and not findings.is_finished
    stop = Termination.TIME_LIMIT if is_late else findings.cut_short
    best = _polished(run)
    if best and best.is_unbounded:
        return Solution(Termination.UNBOUNDED, history=history)
    stop = Termination.INTERRUPTED if clock.interrupt.is_set() else stop

    x, objective = _point_of(prepared, best)
    converged = bool(best and best.converged)
    current = np.inf if run.settings.preset == "paper" else _value(prepared, prepared.current)
    if current + ROUNDING * abs(current) < objective:
        converged &= objective - current <= RESOLUTION * prepared.objective_unit
        x, objective = prepared.current, current
    if x is None:
        contradiction = findings.contradiction
        termination = Termination.INFEASIBLE if contradiction or bound.is_infeasible else stop
        return Solution(
            termination or Termination.NO_FEASIBLE_POINT,
            bound=bound,
            contradiction=contradiction,
            nearest=prepared.restore(run.incumbent.x),
            history=history,
        )
    bound = Bound() if bound.is_infeasible else bound
    converged |= bound.proves(objective)
    return Solution(
        stop or (Termination.CONVERGED if converged else Termination.NOT_CONVERGED),
        x,
        objective,
        bound,
        multipliers=_multipliers_of(prepared, best) if best else None,
        history=history,
    )


def _polished(run: Run) -> Candidate | None:
    best = run.incumbent.best
    if best is None or best.is_unbounded:
        return best
    polished = polish(run.restrictions, best, run.clock.share(1.0, GRACE_SECONDS / 2))
    return polished if run.incumbent.passes(polished) else best


def _point_of(prepared: Prepared, best: Candidate | None) -> tuple[Vector | None, float]:
    """In the original problem, with its objective."""
    if best is None or (x := prepared.checked(best.x)) is None:
        return None, np.inf
    original = prepared.original
    exact = with_exact_zero_entries(original, x)
    if (exact != x).any() and is_feasible(original, exact, prepared.tolerance):
        x = (
            exact
            if (true := with_true_kinks(original, exact, prepared.tolerance)) is None
            else true
        )
    true = original.kinks.completed(original.functions, x) if original.kinks else x
    return x, float(original.functions.at(true).values[0])


def _multipliers_of(prepared: Prepared, best: Candidate) -> Vector:
    multipliers = Multipliers(best.multipliers, np.zeros(len(best.x)))
    return prepared.restore_multipliers(best.x, multipliers).rows


def _value(prepared: Prepared, x: Vector) -> float:
    """Of the original objective; infinite unless the point passes the feasibility check."""
    if not is_feasible(prepared.original, x, prepared.tolerance):
        return np.inf
    return float(prepared.original.functions.at(x).values[0])
