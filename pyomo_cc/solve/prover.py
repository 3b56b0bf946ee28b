"""Decides how much work the tree and HiGHS get for the proof.

The root is bounded first. If a gap is asked for, the search and the tree then take turns, and the
search gets the larger share only while it improves the incumbent. By default the tree instead
doubles its work for as long as a proof seems near, and tries again when the incumbent improves.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_cc.numerics import work as cost
from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.tolerances import ERROR, RESOLUTION
from pyomo_cc.numerics.work import WORK_PER_SECOND
from pyomo_cc.presolve.presolved import PresolvedProblem
from pyomo_cc.problem.convexity import Convexity
from pyomo_cc.run.bound import Bound, BoundSource
from pyomo_cc.run.run import Run
from pyomo_cc.search.local_search import descend_from_incumbent, round_point
from pyomo_cc.solve.trees import Trees, build_tree, count_supports
from pyomo_cc.tree.by_highs import solve_by_highs, suits_highs
from pyomo_cc.tree.goal import Gap
from pyomo_cc.tree.remote import explore_on_executor
from pyomo_cc.tree.tree import Tree

# In a turn, the one that leads gets this many times the work of the other.
_LEAD = 4
# Unless a gap is asked for, the tree gets _DIVE_WORK for a first dive, and _LEAST_WORK before the
# search and again after it. Its work then doubles while that promises to close the gap within
# _MOST_WORK. It goes on to _LEAD times that if the next doubling is likely to be the last.
_DIVE_WORK = 0.3 * WORK_PER_SECOND
_LEAST_WORK = 0.04 * WORK_PER_SECOND
_MOST_WORK = 2 * WORK_PER_SECOND
# The bound rises by about the same amount with each doubling of the work, and faster as the gap
# closes. So the forecast of its rise is multiplied by this.
_OPTIMISM = 2
# With at most this many supports, the tree gets _MOST_WORK however slowly its bound rises.
# With a relative gap this narrow, it gets half of that.
_FEW, _NARROW = 3e6, 0.01
# With discrete variables the tree is also the best search, so it gets this much work however slowly
# its bound rises.
_MOST_WORK_IF_DISCRETE = 8 * WORK_PER_SECOND
# The work that HiGHS gets, unless a gap is asked for.
_HIGHS_WORK = 3 * WORK_PER_SECOND
# HiGHS can spend all the time at its root, so a local search comes first. It gets this multiple of
# the work that the first points took.
_DESCENT_SHARE = 1.0
# Before that, our own tree gets the work of this many nodes of HiGHS, in which it often ends. It is
# skipped unless that covers this many Newton steps at its root.
_HIGHS_NODES, _ROOT_STEPS = 10, 4
# The tree may use this share of the remaining time before the search has had its turn.
_EARLY_SHARE = 0.5
# HiGHS has heuristics of its own, so within this gap of its bound the search has little to add.
_NOT_WORTH_A_SEARCH = 1e-3


class Prover:
    """Runs the tree and HiGHS for one solve, and keeps the best bound that they have given."""

    def __init__(self, run: Run) -> None:
        self.run, self._gap, self._trees = run, Gap(run), Trees(run)
        self._structure = self._trees.structure
        self._problem, self._propagator = self._structure.problem, self._structure.propagator
        self._persists = run.settings.rel_gap is not None or run.settings.abs_gap is not None
        self._tree: Tree | None = None
        self._by_highs: Bound | None = None
        self._has_given_up = False
        self._uses_highs = suits_highs(self._problem, self._propagator)
        self.has_relaxation = bool(self._trees.kinds)
        """Whether some relaxation is valid for the problem, so that a tree can bound it."""
        self.is_convex = self._trees.is_convex
        """Whether a local optimum on a support is the global optimum on that support."""

    def announce(self) -> None:
        """Tell the log how the problem will be solved, and which function is not convex, if any."""
        observer = self.run.resources.observer
        route = "a search for a good point, and branch and bound for the proof"
        if not self.has_relaxation:
            route = "SALM and a search from many starts"
        elif self._structure.eigenproblem:
            route += ", with bounds from eigenvalues"
        elif not self.is_convex:
            route += ", with nonlinear equalities relaxed to their convex halves"
        elif self._uses_highs:
            route += ", with HiGHS"
        if self.is_convex:
            observer.routed(route, True)
        else:
            nonconvex = _in_original(self.run.presolved, self._trees.nonconvex or 0)
            observer.routed(route, False, nonconvex)

    @property
    def bound(self) -> Bound:
        """The best bound so far that no known point refutes, in the units of the scaled problem."""
        own = self._tree.bound if self._tree else Bound()
        highs, gap = self._by_highs, self._gap
        is_bounded = self.is_convex or (self.has_relaxation and -np.inf < own.value <= gap.ceiling)
        if not (is_bounded or (own.is_infeasible and not self._has_point())):
            return Bound(source=BoundSource.NOT_CONVEX, nonconvex=self._trees.nonconvex)
        if own.value > gap.ceiling:
            own = Bound(source=BoundSource.CERTIFICATES)
        if self.run.incumbent.pool and own.unlisted is None:
            own = replace(own, unlisted=-np.inf, proves_list=False)
        value, source = own.value, own.source
        if self._tree and self.has_relaxation and self._trees.nonconvex is not None:
            source = BoundSource.SHIFTED if self._structure.shifted else BoundSource.HALVES
            source = BoundSource.EIGENVALUES if self._structure.eigenproblem else source
        # A point below the bound of HiGHS shows that its tolerances did not suffice.
        if highs and value < min(highs.value, gap.cutoff) and highs.value <= gap.ceiling:
            value, source = highs.value, highs.source
        is_final = self._tree is not None and self._tree.is_exhausted and not self._uses_highs
        return replace(
            own, value=value, source=source, resolution=gap.resolution, is_final=is_final
        )

    @property
    def target(self) -> float:
        """The objective at which a point would close the gap to the present bound."""
        value = self.bound.value
        return value + self._gap.wanted if value < np.inf else -np.inf

    @property
    def is_finished(self) -> bool:
        """Whether the gap is closed for every wanted solution, or infeasibility is proven."""
        bound, tree = self.bound, self._tree
        if bound.unlisted is not None and not (tree and bound.unlisted >= tree.goal.cutoff):
            return False
        return bound.is_infeasible or self._gap.cutoff <= bound.value < np.inf

    @property
    def suffices(self) -> bool:
        """Whether a search would add little or nothing, or has no time left."""
        bound, objective = self.bound, self._gap.objective
        near = _NOT_WORTH_A_SEARCH if bound.source is BoundSource.HIGHS else RESOLUTION
        is_near = objective - bound.value <= near * abs(objective) < np.inf
        if self._tree and not (self._tree.goal.needs_search or self.run.settings.starts):
            return True
        return is_near or self.is_finished or bound.value == np.inf or self.run.clock.expired()

    def bound_root(self) -> None:
        """Bound the root and a few nodes, which may leave the search nothing to do."""
        if self.has_relaxation and not self._uses_highs and self._trees.has_one_choice():
            self.choose_tree().explore(_LEAST_WORK, self.run.clock.share(_EARLY_SHARE))

    def take_turn(self, searched: float, has_improved: bool) -> None:
        """Give the tree its share after a step of the search that took this much work.

        If no gap is asked for, a tree that has given up resumes only after an improvement, since a
        better incumbent may put the proof within reach.
        """
        run, tree = self.run, self._tree
        if tree is None or self._uses_highs:
            return
        if self._persists:
            if not run.resources.executor:
                tree.explore(searched / _LEAD if has_improved else searched * _LEAD, run.clock)
        elif has_improved and self._has_given_up:
            self._explore_while_promising(run.clock.share(_EARLY_SHARE), _MOST_WORK)

    def attempt(self) -> None:
        """Spend enough work to prove a small model, and leave the other time for the search."""
        if self.is_finished or self.run.clock.expired():
            return
        if not self.has_relaxation:
            self._decide_feasibility(_LEAST_WORK)
            return
        clock = self.run.clock.share(_EARLY_SHARE)
        if self._uses_highs:
            self._before_and_by_highs(clock)
        else:
            self._explore_while_promising(clock, _MOST_WORK)
            self._has_given_up = True
        if self._problem.is_linear_program and not self._has_point():
            round_point(self.run, "rounding", self.run.incumbent.x)  # the first was cut short

    def _before_and_by_highs(self, clock: Clock) -> None:
        """Give our own tree a short turn and, if the gap stays open, descend and run HiGHS."""
        nonzeros = self._problem.functions.jacobian_pattern.nnz + 3 * self.run.classes.count
        size, rows = self._problem.size, self._problem.row_count
        step = min(cost.node_step(size, rows, rows), cost.cone_step(size, rows, nonzeros))
        if _ROOT_STEPS * step < (turn := _HIGHS_NODES * cost.mip_node(nonzeros) + _LEAST_WORK):
            self.choose_tree().explore(turn, clock)
        if not self.is_finished:
            descend_from_incumbent(self.run, _DESCENT_SHARE * self.run.subproblems.work.spent)
            self._ask_highs(np.inf if self._persists else _HIGHS_WORK, clock)

    def finish(self) -> None:
        """Go on with the proof after the search: for a modest amount of work, or until a given gap
        is met.
        """
        run = self.run
        if self._tree is None and self._by_highs is None:
            self.attempt()
        if self.is_finished or run.clock.expired():
            return
        if self._structure.eigenproblem or not self.has_relaxation:
            self._branch_on_best_support()
        if not self.has_relaxation:
            self._decide_feasibility(_MOST_WORK)
        elif self._persists:
            if self._uses_highs and self.bound.value < self._gap.cutoff:
                self._ask_highs(np.inf, run.clock)
            if run.resources.executor and not (self.is_finished or run.clock.expired()):
                tree = self.choose_tree()
                explore_on_executor(tree, partial(build_tree, name=tree.name))
            if not (self.is_finished or run.clock.expired()):
                self.choose_tree().explore(np.inf, run.clock)
        else:
            self.choose_tree().explore(_MOST_WORK, run.clock, self._has_point)
            most = _MOST_WORK_IF_DISCRETE if run.problem.has_discrete else _MOST_WORK
            self._explore_while_promising(run.clock, most)

    def _has_point(self) -> bool:
        return self.run.incumbent.best is not None

    def choose_tree(self) -> Tree:
        """Return the tree. The first call builds it, which may run a race between relaxations."""
        if self._tree is None:
            self._tree = self._trees.choose()
        return self._tree

    def _explore_while_promising(self, clock: Clock, most: float) -> None:
        """Double the tree's work for as long as its bound rises fast enough to close the gap within
        ``most``.
        """
        is_new, run, tree = self._tree is None, self.run, self.choose_tree()
        in_its_race = tree.earlier if is_new else np.inf
        earlier = min(in_its_race, tree.explore(0.0, clock).of_the_rest)
        tree.explore(min(_DIVE_WORK, most), clock, tree.has_dived)
        value = tree.explore(_LEAST_WORK, clock).of_the_rest
        # In these cases the tree is also the best search, or its work is needed in any event.
        is_wanted = (
            self._problem.has_discrete and not self._by_highs
        ) or not tree.goal.needs_search
        is_wanted |= self._persists and not run.resources.executor
        is_wanted |= count_supports(run.classes) <= _FEW
        works, values = [tree.work.spent], [value]
        while not (tree.is_exhausted or clock.expired()):
            gap, spent = tree.goal.cutoff - value, tree.work.spent
            doublings = gap / np.float64(value - earlier) / _OPTIMISM
            if spent < most:
                is_narrow = gap <= _NARROW * abs(value) < np.inf and spent < most / 2
                is_near = is_wanted or is_narrow or doublings <= np.log2(most / spent)
            else:
                is_near = 0 <= doublings <= 1
            if spent >= _LEAD * _MOST_WORK or not (is_near or tree.is_shrinking):
                return
            turn = min(spent, most - spent) if spent < most else spent / 2
            value = tree.explore(turn, clock).of_the_rest
            works.append(tree.work.spent)
            values.append(value)
            # A turn may be less than a doubling, so the rise is taken from half the work on.
            earlier = float(np.interp(np.log2(works[-1] / 2), np.log2(works), values))

    def _ask_highs(self, work: float, turn: Clock) -> None:
        """Run HiGHS and keep its bound. If that cannot be trusted, do not use HiGHS again."""
        if self.run.clock.expired():
            return
        with self.run.stats.stage("HiGHS"):
            found = solve_by_highs(self.run, self._propagator, work, turn, persist=self._persists)
        self.run.stats.nodes += found.nodes if found else 0
        self._uses_highs = found is not None or self.run.clock.expired()
        if found and not (self._by_highs and self._by_highs.value > found.value):
            self._by_highs = found

    def _branch_on_best_support(self) -> None:
        """Branch on the discrete variables of the best support. The solves are local, so this gives
        no bound.
        """
        run, best = self.run, self.run.incumbent.best
        if len(run.problem.discrete) and best and not best.is_unbounded:
            support = run.classes.nonzero(np.isin(np.arange(run.problem.size), best.columns))
            found = run.subproblems.solve(support, best.x, best.multipliers, exhaustive=True)
            run.incumbent.offer(found, "branching")

    def _decide_feasibility(self, work: float) -> None:
        """If no point is known, run a tree on the convex constraints alone, which may show that
        none exists.
        """
        run = self.run
        if self._has_point():
            return
        self._tree, is_relaxed = self._trees.for_feasibility()
        self._tree.explore(_LEAST_WORK if is_relaxed else work, run.clock, self._has_point)


def in_original_terms(presolved: PresolvedProblem, bound: Bound) -> Bound:
    """Return a bound on the scaled, presolved problem as a bound on the user's problem."""
    if bound.is_infeasible:
        return bound
    if bound.nonconvex is not None:
        return replace(bound, nonconvex=_in_original(presolved, bound.nonconvex))
    if bound.unlisted is not None and np.isfinite(bound.unlisted):
        bound = replace(bound, unlisted=presolved.objective(bound.unlisted))
    if not np.isfinite(bound.value):
        return replace(bound, value=-np.inf)
    # The constant is added back with a rounding of its own.
    rounding = ERROR * abs(presolved.constant) / presolved.objective_unit
    value = presolved.objective(bound.value - rounding)
    resolution = presolved.rise(bound.value - rounding, bound.resolution + 2 * rounding)
    return replace(bound, value=value, resolution=resolution if value > -np.inf else 0.0)


def _in_original(presolved: PresolvedProblem, function: int) -> int:
    """Return the number in the original problem of a function that is not known to be convex.

    If that is the objective, the cause may be a constraint that presolve has folded into it.
    """
    kept, original = presolved.reduction.rows + 1, presolved.original
    if function:
        return int(kept[function - 1])
    if (~original.functions.is_affine[1:]).sum() == (~original.functions.is_affine[kept]).sum():
        return 0
    return next((row for row in Convexity(original).nonconvex() if row not in kept), 0)
