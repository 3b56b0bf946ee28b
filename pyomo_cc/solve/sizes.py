"""Proves the best subset of several sizes in one tree, as a node's fit bounds all of them."""

from dataclasses import replace

import numpy as np

from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.numerics.work import WORK_PER_SECOND, Work
from pyomo_cc.presolve.presolved import PresolvedProblem
from pyomo_cc.problem.propagator import ON, Decisions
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
from pyomo_cc.tree.goal import Gap, Goal, NodeHeuristics
from pyomo_cc.tree.tree import Tree

# The most work that the tree gets, unless the user asks for a gap.
_MOST_WORK = 2 * WORK_PER_SECOND


def solve_sizes(
    presolved: PresolvedProblem,
    stats_of: dict[int, Statistics],
    settings: Settings,
    resources: Resources,
) -> dict[int, Solution]:
    """Solve a best-subset problem for several kappas at once, and return the solutions that are
    proven.

    The keys of ``stats_of`` are the kappas of the problem's only limit, in ascending order. The
    result is empty unless the subset relaxation suits the problem, and its tree ends in time.
    """
    kappas = list(stats_of)
    resources = replace(resources, stats=stats_of[kappas[-1]])
    run = Run.of(presolved.with_kappa(0, kappas[-1]), settings, resources)
    # Only where a support's fit is its optimum can a tree end without a stronger relaxation.
    is_plain = not (run.problem.has_discrete or run.problem.row_count or run.classes.has_magnitudes)
    if not (is_plain and is_subset_selection(run.problem, run.classes)):
        return {}
    state = run_stages(OPENING, run)
    if state.contradiction or not state.prover.has_relaxation:
        return {}
    run = state.run
    with run.stats.stage("search"):
        state.search.tabu_search()
    with run.stats.stage("tree"):
        chosen = state.prover.choose_tree()
        if not isinstance(relaxation := chosen.relaxations[0], SubsetRelaxation):
            return {}
        runs, x = {}, run.incumbent.x
        for kappa in reversed(kappas):
            if len(run.classes.forced) <= kappa <= relaxation.most_entries:
                own_resources = replace(resources, stats=stats_of[kappa])
                own = Run.of(run.presolved.with_kappa(0, kappa), settings, own_resources)
                with own.stats.stage("search"):
                    search_from(own, x, patience=0)
                if own.incumbent.best and not own.incumbent.best.is_unbounded:
                    runs[kappa], x = own, own.incumbent.x
        if not runs:
            return {}
        tree = Tree(goal := _EachSize(run, runs, chosen.work), [relaxation])
        persists = settings.rel_gap is not None or settings.abs_gap is not None
        tree.explore(
            np.inf if persists else _MOST_WORK - tree.work.spent, run.clock, is_logged=False
        )
        bounds = goal.proven_bounds(tree.least_open) if tree.is_exhausted else {}
    with run.stats.stage("polish"):
        return {
            kappa: conclude(SolveState(runs[kappa], bound=bound, is_finished=True))
            for kappa, bound in bounds.items()
        }


class _EachSize(Goal):
    """The goal of proving the best support of each of several sizes.

    The tree bounds the objective minus the best objective of the support's size, so that zero is
    the value to beat for all sizes. Incumbents only improve, so such a bound stays valid.
    """

    def __init__(self, run: Run, runs: dict[int, Run], work: Work) -> None:
        """Follow the incumbent of each size's run, and go on with this count of work."""
        super().__init__(run)
        self.work, self._gaps = work, {size: Gap(own) for size, own in runs.items()}
        self._of_supports = dict.fromkeys(runs, np.inf)
        """For each size, the least bound on the objective of any support that was resolved."""

    @property
    def objective(self) -> float:
        return 0.0

    @property
    def wanted(self) -> float:
        return min(gap.wanted for gap in self._gaps.values())

    def size_offsets(self) -> Vector:
        """Return minus the best objective of each size, and infinity for the sizes in between."""
        offsets = np.full(max(self._gaps) + 1, np.inf)
        offsets[list(self._gaps)] = [-gap.objective for gap in self._gaps.values()]
        return offsets

    def resolve_support(self, decisions: Decisions, bound: float, value: float, x: Vector) -> bool:
        """Keep the support's bound for its own size, solve it if it promises more, and close it."""
        gap = self._gaps[size := int((decisions.states[:-1] == ON).sum())]
        self._of_supports[size] = min(self._of_supports[size], bound)
        if value < gap.cutoff + gap.wanted / 2:
            with gap.run.stats.stage("tree"):
                NodeHeuristics(gap.run).solve_support(x)
        return True

    def proven_bounds(self, least_open: float) -> dict[int, Bound]:
        """Return the bound on the original objective for each size whose gap is closed."""
        excess, found = min(self.closed.bound, least_open), {}
        for size, gap in self._gaps.items():
            value = min(gap.objective + excess, self._of_supports[size])
            if gap.cutoff <= value <= gap.ceiling:
                bound = Bound(value, BoundSource.CERTIFICATES, self.run.stats.nodes, gap.resolution)
                found[size] = in_original_terms(gap.run.presolved, bound)
        return found
