"""Proves the best subset of several sizes in one tree, as a node's fit bounds all of them."""

from dataclasses import replace

import numpy as np

from pyomo_cc.algorithms.bound import Bound, Grounds
from pyomo_cc.algorithms.driver.conclusion import conclude
from pyomo_cc.algorithms.driver.first_answers import first_answers
from pyomo_cc.algorithms.driver.prover import Prover, in_original_terms
from pyomo_cc.algorithms.driver.schedule import Findings
from pyomo_cc.algorithms.ledger import Ledger
from pyomo_cc.algorithms.multistart.multistart import Multistart
from pyomo_cc.algorithms.run import Resources, Run
from pyomo_cc.algorithms.search.rounding import search_from
from pyomo_cc.algorithms.settings import Settings
from pyomo_cc.algorithms.solution import Solution
from pyomo_cc.algorithms.subsets.sieve import SubsetSieve, is_subset_selection
from pyomo_cc.algorithms.tree.frontier import Frontier
from pyomo_cc.algorithms.tree.gap import Gap
from pyomo_cc.algorithms.tree.heuristics import Heuristics
from pyomo_cc.algorithms.tree.interface import Aim
from pyomo_cc.algorithms.tree.tree import Tree
from pyomo_cc.numerics.work import SECOND
from pyomo_cc.reductions.prepared import Prepared

# Unless a gap is asked for.
_MOST_WORK = 2 * SECOND


def solve_sizes(
    prepared: Prepared, ledgers: dict[int, Ledger], settings: Settings, resources: Resources
) -> dict[int, Solution]:
    """For the kappas of the only limit whose gap it closes. Each has a ledger; they ascend."""
    kappas = list(ledgers)
    resources = replace(resources, ledger=ledgers[kappas[-1]])
    run = Run.of(prepared.with_kappa(0, kappas[-1]), settings, resources)
    if run.problem.has_choices or not is_subset_selection(run.problem, run.switches):
        return {}
    with run.ledger.stage("search"):
        run, unlimited, given = first_answers(run)
        if not (prover := Prover(run)).is_convex:
            return {}
        Multistart(run, given, unlimited, is_convex=True).walk()
    with run.ledger.stage("tree"):
        if not isinstance(sieve := prover.tree.sieve, SubsetSieve):
            return {}
        runs, x = {}, run.incumbent.x
        for kappa in (
            k for k in reversed(kappas) if len(run.switches.forced) <= k < len(sieve.charges)
        ):
            own = Run.of(
                run.prepared.with_kappa(0, kappa),
                settings,
                replace(resources, ledger=ledgers[kappa]),
            )
            with own.ledger.stage("search"):
                search_from(own, x, patience=0)
            if own.incumbent.best and not own.incumbent.best.is_unbounded:
                runs[kappa], x = own, own.incumbent.x
        bounds = _sifted(prover.tree, sieve, runs) if runs else {}
    with run.ledger.stage("polish"):
        return {
            kappa: conclude(Findings(runs[kappa], bound=bound, is_finished=True))
            for kappa, bound in bounds.items()
        }


def _sifted(tree: Tree, sieve: SubsetSieve, runs: dict[int, Run]) -> dict[int, Bound]:
    """Each size is charged minus its best objective, so that zero is the value to beat for all.

    That charge only rises, and so a bound stays valid.
    """
    run, gaps = tree.run, {kappa: Gap(own) for kappa, own in runs.items()}
    persists = run.settings.rel_gap is not None or run.settings.abs_gap is not None
    frontier = Frontier([sieve.root(-np.inf)], run.settings.memory_limit)
    closed, of_leaves = np.inf, dict.fromkeys(runs, np.inf)
    sieve.charges = np.full(max(runs) + 1, np.inf)
    while frontier.bound < (cutoff := -min(gap.wanted for gap in gaps.values())):
        if run.clock.expired() or (tree.work.spent > _MOST_WORK and not persists):
            return {}
        sieve.charges[list(gaps)] = [-gap.objective for gap in gaps.values()]
        run.ledger.nodes += len(nodes := frontier.take(sieve.width, cutoff))
        children, leaves, bounds = sieve.sift(nodes, Aim(cutoff, 0.0, objective=0.0))
        frontier.add(children)
        closed = min(closed, *bounds)
        for bound, decisions, value, x in leaves:
            size = int((decisions.states[:-1] > 0).sum())
            of_leaves[size] = min(of_leaves[size], bound - sieve.charges[size])
            if value - sieve.charges[size] < gaps[size].cutoff + gaps[size].wanted / 2:
                with runs[size].ledger.stage("tree"):
                    Heuristics(runs[size]).settle(x)
    closed, found = min(closed, frontier.bound), {}
    for kappa, gap in gaps.items():
        if gap.cutoff <= (value := min(gap.objective + closed, of_leaves[kappa])) <= gap.ceiling:
            reached = Bound(value, Grounds.CERTIFICATES, run.ledger.nodes, gap.resolution)
            found[kappa] = in_original_terms(runs[kappa].prepared, reached)
    return found
