"""Each preset, as a list of stages."""

from typing import NamedTuple

from pyomo_cc.algorithms.proof.bound import Bound
from pyomo_cc.algorithms.proof.contradictions import Contradiction
from pyomo_cc.algorithms.proof.prover import Prover
from pyomo_cc.algorithms.run import Run
from pyomo_cc.algorithms.salm.algorithm import Iterate
from pyomo_cc.algorithms.salm.first_run import salm_on_working_set
from pyomo_cc.algorithms.salm.paper import best_of_starts, with_heavy_rows
from pyomo_cc.algorithms.search.effort import Effort
from pyomo_cc.algorithms.search.enumeration import solve_all_supports
from pyomo_cc.algorithms.search.first_answers import first_answers
from pyomo_cc.algorithms.search.multistart import Multistart
from pyomo_cc.algorithms.search.rounding import search_from
from pyomo_cc.algorithms.solution import Agreement
from pyomo_cc.algorithms.termination import Termination
from pyomo_cc.numerics.matrices import Vector

_NO_BOUND = Bound()


class Findings(NamedTuple):
    run: Run
    """Its incumbent holds the best point."""
    history: tuple[Iterate, ...] = ()
    cut_short: Termination | None = None
    contradiction: Contradiction | None = None
    bound: Bound = _NO_BOUND
    is_finished: bool = False
    """The gap is closed, so more time would have changed nothing."""
    agreement: Agreement | None = None


def paper(run: Run) -> Findings:
    run = with_heavy_rows(run)
    salm = best_of_starts(run)
    return Findings(run, salm.history, salm.cut_short)


def default(run: Run) -> Findings:
    run, unlimited, starts = first_answers(run)
    prover = Prover(run)
    multistart = Multistart(run, starts, is_convex=prover.is_convex)
    if unlimited.breaks_limits(run.switches):
        multistart.search_early()
    if run.resources.nlp is None:  # on the user's solver SALM runs, however small the model is
        prover.attempt()
    if prover.suffices or prover.finds_no_exact_point:
        return _with_last_proof(prover)
    effort = Effort.suited_to(run, is_convex=prover.is_convex)
    if solve_all_supports(run, effort.per_support, is_convex=prover.is_convex):
        if prover.is_convex and run.problem.has_many_states and run.incumbent.best:
            return _with_last_proof(prover)
        if prover.is_convex or not run.settings.starts:
            effort = effort.after_enumeration()
    if prover.is_convex and run.problem.choices and run.incumbent.best:
        effort = effort.beside_the_tree()
    start, history = salm_on_working_set(run, unlimited)
    agreement = multistart.search(start, effort, prover.target, unlimited.x)
    return _with_last_proof(prover)._replace(history=history, agreement=agreement)


def _with_last_proof(prover: Prover) -> Findings:
    prover.finish()
    return Findings(prover.run, bound=prover.conclusion(), is_finished=prover.is_finished)


def feasibility(run: Run) -> Findings:
    """Without an objective: a point or a proof that there is none, if either is easy."""
    run = first_answers(run).run
    return Findings(run) if run.incumbent.best else _with_last_proof(Prover(run))


def warm_start(run: Run, x: Vector) -> Findings:
    """From a point of the original problem, which may break the limits."""
    search_from(run, run.prepared.reduce(x))
    return Findings(run)
