"""The stages that solve again, where the first answer is missing, incomplete or a saddle point.

Each of them runs, on a changed problem, the stages whose turn came before its own. So no way of
solving again can call itself.
"""

from dataclasses import replace

import numpy as np

from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.presolve.presolved import PresolvedProblem
from pyomo_cc.presolve.reduction import Preserves
from pyomo_cc.run.run import Run
from pyomo_cc.solve.solution import Solution
from pyomo_cc.solve.state import SolveState, run_stages


def _solve_again(state: SolveState, presolved: PresolvedProblem, how: str) -> Solution:
    run = state.run
    run.resources.observer.note(f"Solving again, with {how}.")
    return run_stages(state.done, Run.of(presolved, run.settings, run.resources)).solution


def _solve_as_written(state: SolveState, start: Vector) -> Solution:
    """Solve again from this original point, with only the reductions that preserve everything."""
    presolved = state.run.presolved
    literal = PresolvedProblem.of(
        presolved.original,
        start,
        presolved.origin,
        simplify=True,
        tolerance=presolved.tolerance,
        literal=True,
        clock=state.run.clock,
    )
    return _solve_again(state, literal, "the objective as it is written")


def has_lost_the_optimum(state: SolveState) -> bool:
    """Return whether a reformulated objective gave no minimum that is a point of the original."""
    run, best = state.run, state.run.incumbent.best
    if run.presolved.unscaled.preserves == Preserves.EVERYTHING:
        return False
    was_refused = best is not None and run.incumbent.refused < best.threshold
    return best is None or (was_refused and not (state.is_finished or run.clock.expired()))


def solve_with_the_objective_as_written(state: SolveState) -> None:
    """Replace the solution by that of the problem whose objective is not reformulated."""
    presolved, best = state.run.presolved, state.run.incumbent.best
    start = presolved.restore(best.x) if best else presolved.current
    state.solution, state.is_literal = _solve_as_written(state, start), True


def may_miss_supports(state: SolveState) -> bool:
    """Return whether the list is short, and might go on with supports that presolve has lost."""
    run = state.run
    keeps_all = state.is_literal or Preserves.SUPPORTS in run.presolved.unscaled.preserves
    return not keeps_all and len(state.solution.runners_up) + 1 < run.settings.num_solutions


def complete_list_as_written(state: SolveState) -> None:
    """Withdraw the proof of the list, and extend the list with the objective as it is written."""
    run, bound = state.run, state.solution.bound
    unlisted = min(bound.of_the_rest, run.presolved.objective(np.inf))
    bound = replace(bound, unlisted=unlisted, proves_list=False)
    solution = state.solution = replace(state.solution, bound=bound)
    if solution.x is not None and not run.clock.expired():
        others = _solve_as_written(state, solution.x)
        listed = [*solution.runners_up, replace(others, runners_up=()), *others.runners_up]
        rest = solution.followed_by(listed, run.presolved.original, run.settings.num_solutions)
        state.solution = replace(solution, runners_up=rest)


def solve_to_the_tolerance(state: SolveState) -> None:
    """Widen the rows that are nearly met, as the subsolvers ask for more than the user does."""
    presolved, nearest = state.run.presolved, state.solution.nearest
    if nearest is not None and (widened := presolved.widened_to(presolved.reduce(nearest))):
        state.solution = _solve_again(state, widened, "the constraints met only to the tolerance")
