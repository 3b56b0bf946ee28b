"""Proves the best subset of several sizes in one tree, as a node's fit bounds all of them."""

from dataclasses import replace

import numpy as np

from pyomo_cc.numerics.work import WORK_PER_SECOND
from pyomo_cc.presolve.presolved import PresolvedProblem
from pyomo_cc.relaxations.subsets.relaxation import SubsetRelaxation, is_subset_selection
from pyomo_cc.run.bound import Bound, BoundSource
from pyomo_cc.run.run import Resources, Run
from pyomo_cc.run.statistics import Statistics
from pyomo_cc.search.local_search import search_from
from pyomo_cc.settings import Settings
from pyomo_cc.solve.conclusion import conclude
from pyomo_cc.solve.prover import in_original_terms
from pyomo_cc.solve.solution import Solution
from pyomo_cc.solve.solve import OPENING
from pyomo_cc.solve.state import SolveState, run_stages
from pyomo_cc.tree.goal import Gap, NodeHeuristics
from pyomo_cc.tree.interface import NodeTarget
from pyomo_cc.tree.tree import Frontier, Tree

# Unless a gap is asked for.
_MOST_WORK = 2 * WORK_PER_SECOND


def solve_sizes(
    presolved: PresolvedProblem,
    stats_of: dict[int, Statistics],
    settings: Settings,
    resources: Resources,
) -> dict[int, Solution]:
    """For the kappas of the only limit whose gap it closes. Each has a ledger; they ascend."""
    kappas = list(stats_of)
    resources = replace(resources, stats=stats_of[kappas[-1]])
    run = Run.of(presolved.with_kappa(0, kappas[-1]), settings, resources)
    if run.problem.has_discrete or not is_subset_selection(run.problem, run.classes):
        return {}
    state = run_stages(OPENING, run)
    if state.contradiction or not state.prover.is_convex:
        return {}
    run, prover = state.run, state.prover
    with run.stats.stage("search"):
        state.search.walk()
    with run.stats.stage("tree"):
        if not isinstance(sieve := prover.tree.sieve, SubsetRelaxation):
            return {}
        runs, x = {}, run.incumbent.x
        for kappa in (
            k for k in reversed(kappas) if len(run.classes.forced) <= k < len(sieve.charges)
        ):
            own = Run.of(
                run.presolved.with_kappa(0, kappa),
                settings,
                replace(resources, stats=stats_of[kappa]),
            )
            with own.stats.stage("search"):
                search_from(own, x, patience=0)
            if own.incumbent.best and not own.incumbent.best.is_unbounded:
                runs[kappa], x = own, own.incumbent.x
        bounds = _sifted(prover.tree, sieve, runs) if runs else {}
    with run.stats.stage("polish"):
        return {
            kappa: conclude(SolveState(runs[kappa], bound=bound, is_finished=True))
            for kappa, bound in bounds.items()
        }


def _sifted(tree: Tree, sieve: SubsetRelaxation, runs: dict[int, Run]) -> dict[int, Bound]:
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
        run.stats.nodes += len(nodes := frontier.take(sieve.width, cutoff))
        children, leaves, bounds = sieve.sift(nodes, NodeTarget(cutoff, 0.0, objective=0.0))
        frontier.add(children)
        closed = min(closed, *bounds)
        for bound, decisions, value, x in leaves:
            size = int((decisions.states[:-1] > 0).sum())
            of_leaves[size] = min(of_leaves[size], bound - sieve.charges[size])
            if value - sieve.charges[size] < gaps[size].cutoff + gaps[size].wanted / 2:
                with runs[size].stats.stage("tree"):
                    NodeHeuristics(runs[size]).settle(x)
    closed, found = min(closed, frontier.bound), {}
    for kappa, gap in gaps.items():
        if gap.cutoff <= (value := min(gap.objective + closed, of_leaves[kappa])) <= gap.ceiling:
            reached = Bound(value, BoundSource.CERTIFICATES, run.stats.nodes, gap.resolution)
            found[kappa] = in_original_terms(runs[kappa].presolved, reached)
    return found
