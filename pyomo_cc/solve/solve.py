"""The lists of stages that take a presolved problem to a solution of the original one."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.parts import Parts
from pyomo_cc.presolve.presolved import PresolvedProblem
from pyomo_cc.problem.convexity import is_convex
from pyomo_cc.problem.problem import Problem
from pyomo_cc.run.run import GivenPoint, Resources, Run, require_hessian
from pyomo_cc.run.statistics import Observer, Statistics
from pyomo_cc.search.coordinates import has_nonconvex_kinks, search_by_coordinates
from pyomo_cc.search.enumeration import search_around_listed
from pyomo_cc.search.local_search import offer_if_feasible, search_from
from pyomo_cc.search.multistart import Multistart
from pyomo_cc.search.penalties import search_by_penalties
from pyomo_cc.settings import Settings
from pyomo_cc.solve import counts, first_points, retries
from pyomo_cc.solve.conclusion import conclude
from pyomo_cc.solve.contradictions import find_contradiction
from pyomo_cc.solve.paper import best_of_starts, with_weighted_constraints
from pyomo_cc.solve.prover import Prover, in_original_terms
from pyomo_cc.solve.solution import Solution, Termination
from pyomo_cc.solve.state import SolveState, Stage, run_stages

# How often the search resumes from a better point that the second-order test has found.
_ESCAPES = 3


class Preset(NamedTuple):
    """A list of stages, and what it needs and promises."""

    stages: Parts[Stage]
    presolves: bool
    """Whether the problem is simplified first, and not only scaled."""
    takes_discrete: bool
    """Whether it solves problems with integers, ordered sets or a variable kappa."""
    searches: bool
    """Whether it looks for better supports, and so promises a minimiser and no saddle point."""


def solve(presolved: PresolvedProblem, settings: Settings, resources: Resources) -> Solution:
    """Run the stages of the preset that the settings name, and return the solution."""
    stages = PRESETS[settings.preset].stages
    return run_stages(stages, Run.of(presolved, settings, resources)).solution


def improve_from(
    presolved: PresolvedProblem, x: Vector, settings: Settings, resources: Resources
) -> Solution:
    """Return the result of a short search from an original point, which may break the limits."""

    def search(state: SolveState) -> None:
        run, start = state.run, state.run.presolved.reduce(x)
        if not run.classes.admits(run.classes.nonzero(start)):
            start = first_points.best_rounding(run, start)
        search_from(run, start, is_convex=is_convex(run.problem))

    warm_start = Stage("warm start", "search", _is_open, search)
    stages = Parts(_GIVEN_POINTS, _CONTRADICTION, warm_start, _POLISH, *_AS_WRITTEN)
    return run_stages(stages, Run.of(presolved, settings, resources)).solution


def decide_feasibility(
    problem: Problem,
    like: PresolvedProblem,
    settings: Settings,
    resources: Resources,
    *,
    searches: bool = False,
) -> Solution:
    """Return a solution with a feasible point of the problem, a proof of infeasibility, or neither.

    The problem has the variables of ``like``, whose initial point and tolerance are used. Its
    objective is ignored. Unless ``searches`` is set, only rounding and a short tree are tried.
    """
    presolved = PresolvedProblem.of(
        problem.without([0]),
        like.current,
        like.origin,
        simplify=True,
        tolerance=like.tolerance,
        clock=resources.clock,
    )
    quiet = replace(resources, observer=Observer(), stats=Statistics())
    stages = _SEARCH_AND_PROOF if searches else _FEASIBILITY
    return run_stages(stages, Run.of(presolved, settings, quiet)).solution


# The conditions of the stages.


def _always(state: SolveState) -> bool:
    return True


def _is_open(state: SolveState) -> bool:
    return state.contradiction is None


def _has_time(state: SolveState) -> bool:
    return _is_open(state) and not state.run.clock.expired()


def _lacks_a_point(state: SolveState) -> bool:
    return _is_open(state) and state.run.incumbent.best is None


def _is_linear_without_a_point(state: SolveState) -> bool:
    """Branch and bound is several times slower on such a problem if it has no good start."""
    return state.run.problem.is_linear_program and _has_time(state) and _lacks_a_point(state)


def _has_a_gap(state: SolveState) -> bool:
    return _is_open(state) and not state.prover.is_finished


def _is_worth_a_search(state: SolveState) -> bool:
    return _is_open(state) and not (
        state.prover.suffices or state.run.incumbent.reaches(_goal(state))
    )


def _goal(state: SolveState) -> float:
    """Return the scaled objective at which the caller of the solve is content."""
    wanted = state.run.resources.good_enough
    return state.run.presolved.scaled_objective(wanted) if wanted > -np.inf else wanted


def _has_nonconvex_kinks(state: SolveState) -> bool:
    return has_nonconvex_kinks(state.run.presolved.original) and _is_worth_a_search(state)


def _has_a_count_to_lower(state: SolveState) -> bool:
    """On a convex problem without ordered sets, the tree is the better search for a count."""
    if not (_is_worth_a_search(state) and counts.has_a_count_to_lower(state.run)):
        return False
    return not state.prover.is_convex or len(state.run.problem.discrete.widths) > 0


def _needs_many_starts(state: SolveState) -> bool:
    """Once there is a point, starts have nothing to go by if the objective is only a count."""
    is_blind = _has_a_count_to_lower(state) and counts.minimises_only_a_count(state.run)
    return _is_worth_a_search(state) and not (is_blind and state.run.incumbent.best)


def _needs_a_cutoff(state: SolveState) -> bool:
    """The tree can prune for a list of solutions only once that list is full."""
    return _has_a_gap(state) and state.prover.has_relaxation


def _may_prove_early(state: SolveState) -> bool:
    """A user who names an NLP solver expects SALM to run on it, so the proof then comes last."""
    return state.run.resources.nlp is None and _is_worth_a_search(state)


def _ends_as(termination: Termination) -> Callable[[SolveState], bool]:
    return lambda state: state.solution.termination is termination


# The functions of the stages. Longer ones have modules of their own.


def _note_given_points(state: SolveState) -> None:
    """Keep the model's point or the origin, if one is feasible, in case nothing beats it."""
    run, presolved = state.run, state.run.presolved
    points = [presolved.current, presolved.origin]
    given = GivenPoint.best_of(presolved.original, points, presolved.tolerance)
    state.run = replace(run, resources=replace(run.resources, given=given))


def _offer_given_point(state: SolveState) -> None:
    if given := state.run.resources.given:
        offer_if_feasible(state.run, given.x)


def _look_for_contradiction(state: SolveState) -> None:
    run = state.run
    state.contradiction = find_contradiction(run.problem, run.classes, run.presolved.tolerance)


def _analyse_structure(state: SolveState) -> None:
    state.prover = prover = Prover(state.run)

    def after_start(work: float, has_improved: bool) -> bool:
        with state.run.stats.stage("tree"):
            prover.take_turn(work, has_improved)
        return prover.is_finished

    state.search = Multistart(
        state.run,
        state.starts,
        state.unlimited,
        is_convex=prover.is_convex,
        after_start=after_start,
    )
    prover.announce()


def _extend_list(state: SolveState) -> None:
    search_around_listed(state.run, is_convex=state.prover.is_convex)


def _run_salm(state: SolveState) -> None:
    state.search.salm()
    state.history = state.search.history


def _search_from_many_starts(state: SolveState) -> None:
    state.search.from_many_starts(max(state.prover.target, _goal(state)))
    state.agreement = state.search.agreement


def _lower_counts(state: SolveState) -> None:
    counts.lower_counts(state.run, Parts(*OPENING), Parts(*_SEARCH))


def _record_bound(state: SolveState) -> None:
    state.bound = in_original_terms(state.run.presolved, state.prover.bound)
    state.is_finished = state.prover.is_finished


def _run_algorithm_5_1(state: SolveState) -> None:
    remedy = "Use the default preset, which works on few variables at once"
    require_hessian(state.run, state.run.problem.size, remedy)
    state.run.resources.observer.routed("Algorithm 5.1 and its polish", None)
    state.run = with_weighted_constraints(state.run)
    state.history, _, state.cut_short = best_of_starts(state.run)


def _polish(state: SolveState) -> None:
    state.solution = conclude(state)


def _escape_saddles(state: SolveState) -> None:
    """Search on from any better point that the second-order test finds next to the solution."""
    run, test = state.run, state.run.resources.better_point
    for _ in range(_ESCAPES):
        solution = state.solution
        if solution.x is None or solution.meets_bound or solution.runaway or run.clock.expired():
            return
        if test is None or (better := test(solution.x, solution.multipliers)) is None:
            return
        escaped = improve_from(run.presolved, better, run.settings, run.resources)
        if not (escaped.beats(solution) or escaped.termination is Termination.UNBOUNDED):
            return
        listed = [*escaped.runners_up, *solution.runners_up]
        others = escaped.followed_by(listed, run.presolved.original, run.settings.num_solutions)
        escaped = replace(escaped, history=solution.history, runners_up=others)
        state.solution = escaped.with_bound_of(solution)


def _find_cause_of_infeasibility(state: SolveState) -> None:
    """A proof may use the limits and not need them, so try the problem without them."""
    run, solution = state.run, state.solution
    needs_limits: bool | None = False
    if run.presolved.original.limits:
        unlimited = replace(run.presolved.original, limits=())
        other = decide_feasibility(unlimited, run.presolved, Settings(), run.resources)
        if other.termination is Termination.INFEASIBLE:
            solution = replace(other, history=solution.history)
        else:
            needs_limits = other.x is not None or None
    state.solution = replace(solution, bound=replace(solution.bound, needs_limits=needs_limits))


_GIVEN_POINTS = Stage("given points", "rounding", _always, _note_given_points)
_CONTRADICTION = Stage("contradiction", "rounding", _always, _look_for_contradiction)
_BOUND = Stage("bound", "tree", _is_open, _record_bound)
_POLISH = Stage("polish", "polish", _always, _polish, is_essential=True)
_AS_WRITTEN = (
    Stage(
        "objective as written",
        "polish",
        retries.has_lost_the_optimum,
        retries.solve_with_the_objective_as_written,
    ),
    Stage("list as written", "polish", retries.may_miss_supports, retries.complete_list_as_written),
)
_WIDENING = Stage(
    "widened rows",
    "polish",
    _ends_as(Termination.NO_FEASIBLE_POINT),
    retries.solve_to_the_tolerance,
)
_CAUSE = Stage("cause", "tree", _ends_as(Termination.INFEASIBLE), _find_cause_of_infeasibility)

OPENING = (
    _GIVEN_POINTS,
    _CONTRADICTION,
    Stage("rounding", "rounding", _is_open, first_points.round_first_points, is_essential=True),
    Stage("model's units", "rounding", _has_time, first_points.retry_in_the_models_units),
    Stage("corrected units", "rounding", _is_open, first_points.correct_units),
    Stage("given point as a start", "rounding", _lacks_a_point, _offer_given_point),
    Stage("structure", "rounding", _is_open, _analyse_structure, is_essential=True),
)
"""The stages that find the first points, and set up the search and the tree."""

_SEARCH = (
    Stage(
        "L1 penalties", "rounding", _is_linear_without_a_point, lambda s: search_by_penalties(s.run)
    ),
    Stage("coordinates", "search", _has_nonconvex_kinks, lambda s: search_by_coordinates(s.run)),
    Stage("root", "tree", _may_prove_early, lambda state: state.prover.bound_root()),
    Stage("tabu search", "search", _is_worth_a_search, lambda state: state.search.tabu_search()),
    Stage("first list", "search", _needs_a_cutoff, _extend_list),
    Stage("first tree", "tree", _may_prove_early, lambda state: state.prover.attempt()),
    Stage("enumeration", "enumeration", _is_worth_a_search, lambda state: state.search.enumerate()),
    Stage("SALM", "SALM", _is_worth_a_search, _run_salm),
    Stage("many starts", "search", _needs_many_starts, _search_from_many_starts),
)
_SEARCH_AND_PROOF = Parts(
    *OPENING,
    *_SEARCH,
    Stage("fewer entries", "search", _has_a_count_to_lower, _lower_counts),
    Stage("last list", "search", _has_a_gap, _extend_list),
    Stage("last tree", "tree", _is_open, lambda state: state.prover.finish()),
    *(_BOUND, _POLISH, *_AS_WRITTEN, _WIDENING),
)
_FEASIBILITY = Parts(
    *OPENING,
    Stage("last tree", "tree", _lacks_a_point, lambda state: state.prover.finish()),
    *(_BOUND, _POLISH, *_AS_WRITTEN, _WIDENING),
)
_DEFAULT = Parts(
    *_SEARCH_AND_PROOF, Stage("saddles", "diagnosis", _always, _escape_saddles), _CAUSE
)
_PAPER = Parts(
    _CONTRADICTION,
    Stage("Algorithm 5.1", "SALM", _is_open, _run_algorithm_5_1, is_essential=True),
    *(_POLISH, _WIDENING, _CAUSE),
)
PRESETS = {
    "default": Preset(_DEFAULT, presolves=True, takes_discrete=True, searches=True),
    "paper": Preset(_PAPER, presolves=False, takes_discrete=False, searches=False),
}
