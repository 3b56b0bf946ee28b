"""The list of relaxations, and the choice among them for a problem's tree."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from pyomo_cc.numerics import work as cost
from pyomo_cc.numerics.matrices import row_counts
from pyomo_cc.numerics.tolerances import RESOLUTION
from pyomo_cc.numerics.work import WORK_PER_SECOND, Work
from pyomo_cc.parts import Parts
from pyomo_cc.problem.convexity import Convexity, convexified
from pyomo_cc.problem.indicators import Indicators
from pyomo_cc.problem.problem import Problem
from pyomo_cc.problem.propagator import Propagator
from pyomo_cc.relaxations.eigenvalues import EigenvalueRelaxation, WideFitRelaxation
from pyomo_cc.relaxations.perspective.relaxation import Perspective, build_perspective
from pyomo_cc.relaxations.subsets.relaxation import SubsetRelaxation, is_subset_selection
from pyomo_cc.run.run import Run
from pyomo_cc.supports.candidate import Candidate
from pyomo_cc.tree.goal import Goal
from pyomo_cc.tree.tree import Relaxation, Structure, Tree

# In a race, each of the two trees gets these amounts of work in turn.
_TURNS = tuple(seconds * WORK_PER_SECOND for seconds in (0.01, 0.03, 0.08, 0.16))
# The bound of a cheap relaxation rises late. While it may yet do so, the stronger one wins a race
# only if its gap is at most this share of the other's.
_WINNING_GAP = 0.55
# Fits that ignore active constraints are tried if this much work would cover every support.
_ENUMERATION_WORK = 2 * WORK_PER_SECOND
# Nobody waits for an enumeration that takes more work than this.
_ENDLESS_WORK = 1000 * WORK_PER_SECOND
# A fit is bounded by eigenvalues if it has so many columns for each row, and at most so many in
# all. With fewer, fits soon bound its nodes. With more, the root would take longer than a race.
_LEAST_WIDTH, _WIDEST_FIT = 1.5, 600


class RelaxationKind(NamedTuple):
    """One way to bound the nodes of a tree, and the problems for which it is used."""

    name: str
    """It equals the ``name`` of the relaxations that ``build`` returns."""
    applies: Callable[[Structure], bool]
    """Whether its bounds are valid for this problem."""
    is_promising: Callable[[Structure], bool]
    """Whether it is worth a try when another kind applies too."""
    build: Callable[[Structure, Work], Relaxation | None]
    """It may return None only if ``stronger`` is set, which then takes its place."""
    stronger: RelaxationKind | None = None
    """The kind that gets the nodes which this one hands on, even if it is switched off."""
    note: str = ""
    """A line for the log, if it is chosen."""
    may_rise_late: Callable[[Structure], bool] = lambda _: True
    """Whether it may catch up with a stronger kind that leads at the end of their race."""


def _is_convex(structure: Structure) -> bool:
    """Return whether the problem is convex, at least once the rounding of its data is made up."""
    return structure.nonconvex is None or structure.shifted is not None


def _is_eigenproblem(structure: Structure) -> bool:
    return structure.eigenproblem is not None


def _has_squares(structure: Structure) -> bool:
    """Return whether there is any quadratic term whose perspective could be taken."""
    return len(structure.problem.functions.products.row) > 0


def _is_best_subset(structure: Structure) -> bool:
    """Return whether the problem is convex, and fits without its limits can bound it."""
    is_convex = structure.nonconvex is None
    return is_convex and is_subset_selection(structure.problem, structure.run.classes)


def _is_wide_fit(structure: Structure) -> bool:
    """Return whether it is a best subset by least squares, with far more columns than rows."""
    problem = structure.problem
    is_wide = _LEAST_WIDTH * len(problem.functions.offsets) <= problem.size <= _WIDEST_FIT
    is_plain = problem.is_quadratic_program and not (problem.row_count or problem.has_discrete)
    return is_wide and is_plain and _is_best_subset(structure)


def count_supports(indicators: Indicators, spare: int = 0) -> int:
    """Return about how many supports there are that leave so many places spare."""
    entries = indicators.count - 1
    return math.comb(entries, int(np.clip(indicators.kappa.sum() - spare, 0, entries // 2)))


def _has_few_supports(structure: Structure, work: float = _ENUMERATION_WORK) -> bool:
    """Return whether all supports can be fitted with this much work."""
    classes = structure.run.classes
    per_node = cost.pairs(1000, classes.count - 1) / 1000 + cost.SMALL_STEP
    return count_supports(classes, spare=2) <= work / per_node


def _can_fits_close_the_gap(structure: Structure) -> bool:
    """Return whether fits can ever close the gap.

    With far more columns than rows of data they leave no residual, and so must visit nearly every
    support. The terms of a ridge do not count as rows.
    """
    rows = np.count_nonzero(row_counts(structure.problem.functions.forms) > 1)
    is_wide = _LEAST_WIDTH * rows <= structure.problem.size
    return not is_wide or _has_few_supports(structure, _ENDLESS_WORK)


def _suits_row_sums(structure: Structure) -> bool:
    """Return whether a wide fit has too many supports to fit, but a kappa that the test can reach.

    Correlations are about ``rows ** -0.5`` by chance, and kappa of them may sum to one.
    The bound rises too late for the short try that a tree gets by default, so a gap must be set.
    """
    if structure.run.settings.rel_gap is None and structure.run.settings.abs_gap is None:
        return False
    kappa, rows = structure.run.classes.kappa.sum(), len(structure.problem.functions.offsets)
    return 2 * kappa**2 <= rows and _suits_fits(structure) and not _has_few_supports(structure)


def _suits_fits(structure: Structure) -> bool:
    """Return whether fits are nearly exact, or the supports are so few that all can be fitted.

    They are nearly exact if no inequality, bound or magnitude is active at the best point.
    """
    problem, classes, best = structure.problem, structure.run.classes, structure.run.incumbent.best
    # Where the uncounted variables are integers, relaxing those leaves little to bound.
    if problem.is_plain_integer.any():
        return False
    if _has_few_supports(structure):
        return True
    if best is None or classes.has_magnitudes:
        return False
    is_inside = (problem.lower < best.x) & (best.x < problem.upper)
    is_slack = (best.multipliers == 0) | (problem.row_lower == problem.row_upper)
    return bool(
        (is_inside | (problem.lower == problem.upper) | problem.is_discrete).all()
        and is_slack.all()
    )


_PERSPECTIVE = RelaxationKind(Perspective.name, _is_convex, _has_squares, build_perspective)
_SUBSET_FITS = RelaxationKind(
    SubsetRelaxation.name,
    _is_best_subset,
    _suits_fits,
    SubsetRelaxation.of,
    stronger=_PERSPECTIVE,
    note="The tree bounds its nodes by plain fits, in batches.",
    may_rise_late=_can_fits_close_the_gap,
)
_EIGENVALUES = RelaxationKind(
    EigenvalueRelaxation.name, _is_eigenproblem, _is_eigenproblem, EigenvalueRelaxation
)
_WIDE_FITS = RelaxationKind(
    WideFitRelaxation.name,
    _is_wide_fit,
    _suits_row_sums,
    WideFitRelaxation.of,
    stronger=_PERSPECTIVE,
    note="The tree bounds its nodes by eigenvalues of the Gram matrix.",
)
RELAXATIONS = Parts(_WIDE_FITS, _SUBSET_FITS, _PERSPECTIVE, _EIGENVALUES)
"""The relaxations with which a tree can start, from the cheapest to the strongest."""


class Trees:
    """Analyses a problem once, and builds trees for it."""

    def __init__(self, run: Run, *, must_relax: bool = False) -> None:
        """With ``must_relax``, every valid relaxation applies, whatever the incumbent suggests."""
        propagator = Propagator(run.problem, run.classes, run.presolved.tolerance)
        box = propagator.lower, propagator.upper
        self._convexity = convexity = Convexity(run.problem, box)
        problem = convexity.problem
        self.nonconvex = nonconvex = next(convexity.nonconvex(), None)
        """The first function that is not known to be convex, if any. Zero is the objective."""
        shifted = None
        if nonconvex is not None:
            shifted = convexified(problem, convexity.nonconvex(), *box)
        self.is_convex = nonconvex is None or shifted is not None
        halves = None if self.is_convex else _with_convex_halves(convexity)
        if halves and (must_relax or _is_tight(halves, run.incumbent.best)):
            problem, nonconvex = halves, None
        floor = 0.0 if convexity.shape(0).nonnegative else -np.inf
        # While no point is known, a tree on the convex constraints may show that there is none.
        is_left = nonconvex is not None and shifted is None and run.incumbent.best is not None
        eigenproblem = run.subproblems.eigenproblem if is_left or must_relax else None
        self.structure = Structure(
            run, problem, propagator, floor, nonconvex, shifted, eigenproblem
        )
        self.kinds = {kind.name: kind for kind in RELAXATIONS if kind.applies(self.structure)}
        """The relaxations that are valid for the problem, by name."""

    def _candidates(self) -> list[RelaxationKind]:
        kinds = list(self.kinds.values())
        return [kind for kind in kinds if kind.is_promising(self.structure)] or kinds[-1:]

    def has_one_choice(self) -> bool:
        """Return whether the choice of tree needs neither a race nor a better incumbent."""
        return self._candidates() == list(self.kinds.values())[-1:]

    def choose(self) -> Tree:
        """Return the tree to go on with. At least one relaxation must apply.

        If several are promising, short races decide, so the tree may already have been explored.
        If none is, the strongest is used.
        """
        trees = dict[str, Tree]()
        for kind in self._candidates():
            if kind.name not in trees:
                tree = _build(kind, self.structure)
                trees[tree.name] = tree
        winner = reduce(self._race, trees.values())
        if winner.name in self.kinds and (note := self.kinds[winner.name].note):
            winner.run.resources.observer.note(note)
        return winner

    def _race(self, cheap: Tree, strong: Tree) -> Tree:
        """Explore both trees in turns, and return the one that is likely to close the gap first."""
        run = cheap.run
        for turn in _TURNS:
            for tree in (cheap, strong):
                tree.explore(turn, run.clock, is_logged=False)
                if tree.is_exhausted or tree.is_shrinking:
                    return tree
            if not run.incumbent.best:
                return strong  # its dives find points
            objective = run.incumbent.listed[-1].objective
            cheap_gap, strong_gap = objective - cheap.least_open, objective - strong.least_open
            if strong_gap <= _WINNING_GAP**3 * cheap_gap:
                break
        kind = self.kinds.get(cheap.name, _PERSPECTIVE)
        if kind.may_rise_late(self.structure):
            return strong if strong_gap <= _WINNING_GAP * cheap_gap else cheap
        return strong if strong_gap < cheap_gap else cheap

    def for_feasibility(self) -> tuple[Tree, bool]:
        """Return a feasibility tree over the convex constraints, and whether any were dropped."""
        left_out = [0, *self._convexity.nonconvex(objective=False)]
        run, problem, propagator = self.structure[:3]
        convex = Structure(run, problem.without(left_out), propagator, -np.inf)
        return _build(_PERSPECTIVE, convex), len(left_out) > 1


def _with_convex_halves(convexity: Convexity) -> Problem | None:
    """Return the relaxation that keeps only the convex side of each nonlinear equality or range.

    Return None if that does not make the problem convex.
    """
    problem = convexity.problem
    lower, upper = problem.row_lower.copy(), problem.row_upper.copy()
    for function in convexity.nonconvex():
        row, shape = function - 1, convexity.shape(function)
        if not (function and np.isfinite(upper[row] - lower[row])):
            return None
        if shape.convex:
            lower[row] = -np.inf
        elif shape.concave:
            upper[row] = np.inf
        else:
            return None
    return replace(problem, row_lower=lower, row_upper=upper)


def _is_tight(relaxed: Problem, best: Candidate | None) -> bool:
    """Return whether the best point leans on no side of a row that the relaxation has dropped.

    It is then optimal on its support in the relaxation too. Otherwise no tree could close the gap.
    """
    if best is None:
        return False
    is_dropped = np.isinf(np.where(best.multipliers > 0, relaxed.row_upper, relaxed.row_lower))
    sizes = np.abs(best.multipliers)
    return bool((sizes[is_dropped] <= RESOLUTION * sizes.max(initial=0.0)).all())


def build_tree(run: Run, name: str) -> Tree:
    """Return a new tree that starts with the relaxation of this name, as a worker needs one."""
    trees = Trees(run, must_relax=True)
    return _build(trees.kinds[name], trees.structure)


def _build(kind: RelaxationKind | None, structure: Structure) -> Tree:
    """Return a new tree with this kind of relaxation, followed by its stronger ones."""
    goal, relaxations = Goal(structure.run), []
    while kind:
        if relaxation := kind.build(structure, goal.work):
            relaxations.append(relaxation)
        kind = kind.stronger
    return Tree(goal, relaxations, structure.floor)
