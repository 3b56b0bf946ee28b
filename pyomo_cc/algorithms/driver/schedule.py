"""The stages of each preset, in their order."""

from typing import NamedTuple

from pyomo_cc.algorithms.bound import Bound
from pyomo_cc.algorithms.domain.contradictions import Contradiction
from pyomo_cc.algorithms.driver.first_answers import first_answers
from pyomo_cc.algorithms.driver.prover import Prover
from pyomo_cc.algorithms.multistart.multistart import Multistart
from pyomo_cc.algorithms.run import Run
from pyomo_cc.algorithms.salm.algorithm import Iterate
from pyomo_cc.algorithms.salm.paper import best_of_starts, with_heavy_rows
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


def default(run: Run) -> Findings:
    """Each stage goes on for as long as it gains, and none begins once the bound suffices."""
    run, unlimited, given = first_answers(run)
    prover = Prover(run)
    search = Multistart(run, given, unlimited, is_convex=prover.is_convex)
    for stage in (
        search.walk,
        prover.attempt if run.resources.nlp is None else lambda: None,  # theirs is to run SALM
        search.enumerate,
        search.salm,
        lambda: search.from_many_starts(prover.target),
    ):
        if prover.suffices:
            break
        stage()
    return _with_last_proof(prover)._replace(history=search.history, agreement=search.agreement)


def paper(run: Run) -> Findings:
    run = with_heavy_rows(run)
    salm = best_of_starts(run)
    return Findings(run, salm.history, salm.cut_short)


def feasibility(run: Run) -> Findings:
    """Without an objective: a point or a proof that there is none, if either is easy."""
    run = first_answers(run).run
    return Findings(run) if run.incumbent.best else _with_last_proof(Prover(run))


def warm_start(run: Run, x: Vector) -> Findings:
    """From a point of the original problem, which may break the limits."""
    search_from(run, run.prepared.reduce(x))
    return Findings(run)


def _with_last_proof(prover: Prover) -> Findings:
    prover.finish()
    return Findings(prover.run, bound=prover.conclusion(), is_finished=prover.is_finished)
