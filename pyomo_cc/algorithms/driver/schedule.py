"""The stages of each preset, in their order."""

import contextlib
from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_cc.algorithms.bound import Bound
from pyomo_cc.algorithms.domain.contradictions import Contradiction
from pyomo_cc.algorithms.driver.first_answers import first_answers
from pyomo_cc.algorithms.driver.prover import Prover, in_original_terms
from pyomo_cc.algorithms.multistart.multistart import Multistart
from pyomo_cc.algorithms.run import Run
from pyomo_cc.algorithms.salm.algorithm import Iterate
from pyomo_cc.algorithms.salm.paper import best_of_starts, with_heavy_rows
from pyomo_cc.algorithms.search.rounding import search_from
from pyomo_cc.algorithms.search.runners_up import search_around_listed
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
    with run.ledger.stage("rounding"):
        run, unlimited, given = first_answers(run)
        (prover := Prover(run)).announce()
        search = Multistart(run, given, unlimited, is_convex=prover.is_convex)
    runners_up = partial(search_around_listed, run, is_convex=prover.is_convex)
    for name, stage in (
        ("search", search.walk),
        ("search", runners_up if prover.is_convex else lambda: None),  # they give the tree a cutoff
        ("tree", prover.attempt if run.resources.nlp is None else lambda: None),  # theirs runs SALM
        ("enumeration", search.enumerate),
        ("SALM", search.salm),
        ("search", lambda: search.from_many_starts(prover.target)),
        ("search", runners_up),
    ):
        if prover.suffices and (stage is not runners_up or prover.is_finished):
            continue
        with run.ledger.stage(name), contextlib.suppress(np.linalg.LinAlgError):
            stage()
    return _with_last_proof(prover)._replace(history=search.history, agreement=search.agreement)


def paper(run: Run) -> Findings:
    run.resources.observer.routed("Algorithm 5.1 and its polish", None)
    with run.ledger.stage("SALM"):
        run = with_heavy_rows(run)
        salm = best_of_starts(run)
    return Findings(run, salm.history, salm.cut_short)


def feasibility(run: Run) -> Findings:
    """Without an objective: a point or a proof that there is none, if either is easy."""
    run = first_answers(run).run
    return Findings(run) if run.incumbent.best else _with_last_proof(Prover(run))


def warm_start(run: Run, x: Vector) -> Findings:
    """From a point of the original problem, which may break the limits."""
    with run.ledger.stage("search"):
        search_from(run, run.prepared.reduce(x))
    return Findings(run)


def _with_last_proof(prover: Prover) -> Findings:
    with prover.run.ledger.stage("tree"):
        prover.finish()
    bound = in_original_terms(prover.run.prepared, prover.bound)
    return Findings(prover.run, bound=bound, is_finished=prover.is_finished)
