"""One start of the search, and the kinds of start.

A start chooses a first support in the way of its `StartKind`, improves it by a tabu search on a
surrogate where that suits, and ends with the local search on the problem itself. It depends only
on its `Start` and the `SearchContext`, so it gives the same result on any worker.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pyomo_cc.numerics import work
from pyomo_cc.numerics.matrices import Indices, Vector
from pyomo_cc.numerics.native import numerical_context
from pyomo_cc.numerics.work import DENSE_CELLS, Work
from pyomo_cc.parts import Parts
from pyomo_cc.presolve.chains import Chains
from pyomo_cc.problem.indicators import Support
from pyomo_cc.run.run import Run
from pyomo_cc.search.descent import Descent
from pyomo_cc.search.local_search import Attempt, LocalSearch
from pyomo_cc.search.neighbourhoods.estimates import LocalModel, estimate
from pyomo_cc.search.salm_starts import SalmStarts
from pyomo_cc.supports.candidate import Candidate, StartingPoint, random_point
from pyomo_cc.supports.solver import SupportSolver
from pyomo_cc.surrogate.constructions import Constructions
from pyomo_cc.surrogate.quadratic import Minimum, Surrogate, condensed, is_eliminated
from pyomo_cc.surrogate.tabu import TabuSearch

# A surrogate has as many counted variables as fill a table of swaps with this many cells, and at
# least so many times kappa.
_TABLE_CELLS, _SUPPORTS = 400_000, 6
# No surrogate is used with more than so many slacks and uncounted variables, as they slow down
# every pivot.
_MOST_PERMANENT = 200
# Setting up the first tableau cannot be interrupted, so it must not cost more than a whole start.
_MOST_SET_UP = work.WORK_PER_SECOND / 4
# A first descent that is cut short is wasted, so it may take this many times a start's budget.
_OVERRUN = 3
# For each unit of a start's patience: the phases of a tabu search, and the trials of thresholding.
_PHASES, _TRIALS = 2, 10
# Without convexity, a start draws new first supports for this share of its budget.
_DRAWING_SHARE = 0.5
# A revisited support is offered twice its size in random classes, and so many more.
_SPARE_CLASSES = 6


class SearchContext:
    """The problem and the settings that every start needs. It is sent to each worker once."""

    def __init__(self, run: Run, *, is_convex: bool) -> None:
        self.settings, self.start = run.settings, run.presolved.start
        self.subproblems, self.is_convex = run.subproblems.fork(), is_convex
        self.chains = Chains.of(run.presolved)
        problem, classes, best = run.problem, run.classes, run.incumbent.best
        self._multipliers = best.multipliers if best else np.zeros(problem.row_count)
        eliminated = int(is_eliminated(problem).sum())
        inequalities = int((problem.row_lower != problem.row_upper).sum())
        permanent = len(classes.uncounted) - eliminated + inequalities
        # A whole Hessian is formed only if it is small, or the model itself holds as much.
        self._most_cells = np.clip(3 * problem.functions.forms.size, _TABLE_CELLS, DENSE_CELLS)
        self._most_columns = DENSE_CELLS // (1 + eliminated + problem.row_count)
        entries = int(
            min(classes.kappa.sum(), len(classes.nonzero(run.incumbent.x)) * _SUPPORTS + 1)
        )
        set_up = work.tableau(entries, min(_SUPPORTS * entries, problem.size))
        self.has_surrogate = permanent <= _MOST_PERMANENT and set_up <= _MOST_SET_UP
        """Whether a surrogate is cheap enough to be used on this problem."""
        self.counts_variables = classes.is_plain and not (
            classes.has_groups or classes.magnitudes.any() or classes.at_least.any()
        )
        """Whether any kappa variables form a support, as they do in a surrogate."""
        self._counted = int((classes.class_of >= 0).sum())
        self.is_exact = self._has_exact_surrogate()
        """Whether a surrogate has the problem's own values, at whatever point it is built."""
        self._whole: Surrogate | None = None

    def _has_exact_surrogate(self) -> bool:
        """Return whether this is a convex QP under one plain limit, with no purely linear cost."""
        problem, classes = self.subproblems.problem, self.subproblems.classes
        if not (self.has_surrogate and self.counts_variables and self.is_convex):
            return False
        if not problem.is_quadratic_program or problem.has_discrete:
            return False
        origin = problem.functions.at(np.zeros(problem.size))
        weights = np.eye(1, problem.functions.count)[0]
        is_linear = (origin.hessian(weights).diagonal() == 0) & (weights @ origin.jacobian != 0)
        return not is_linear.any() and 0 < classes.kappa[0] < self._counted

    def surrogate(
        self, subproblems: SupportSolver, support: Support, x: Vector, multipliers: Vector | None
    ) -> Surrogate | None:
        """Return the surrogate at ``x``, or None if none suits the problem or can be built.

        It covers the support and the variables that are most likely to join it. ``subproblems`` is
        the solver of the calling start, which is charged for the work.
        """
        problem, classes = subproblems.problem, subproblems.classes
        kappa = len(classes.columns_of(support))
        if self.counts_variables:
            kappa = int(classes.kappa[0])
        elif classes.is_plain and not classes.is_costly.any():  # free places get a typical class
            kappa += int((classes.kappa[0] - len(support)) * self._counted / max(len(classes), 1))
        width = max(_SUPPORTS * kappa, _TABLE_CELLS // max(kappa, 1))
        width = min(width, self._counted, self._most_columns)
        is_whole = width == self._counted
        if not (self.has_surrogate and 0 < kappa < width):
            return None
        if multipliers is None:
            multipliers = self._multipliers * self.is_exact
        if is_whole and self.is_exact and width * width <= self._most_cells:
            # This one is cached and no start is charged, so that none depends on which ran first.
            if self._whole is None:
                columns = classes.free_columns(range(len(classes)))
                if whole := condensed(problem, columns, 0 * x, self._multipliers, kappa, Work()):
                    whole.hessian.complete()
                self._whole = whole
            return self._whole
        working = range(len(classes)) if is_whole else _working_set(subproblems, support, x, width)
        columns = classes.free_columns(working)
        return condensed(problem, columns, x, multipliers, kappa, subproblems.work)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_whole": None}


def _working_set(subproblems: SupportSolver, support: Support, x: Vector, width: int) -> Support:
    """Return the support plus the classes that swap best into it, up to ``width`` variables."""
    classes = subproblems.classes
    current = subproblems.solve(support, x)
    if current is None and (rows := subproblems.problem.row_count):
        subproblems = subproblems.softened(0.0)
        current = subproblems.solve(support, np.r_[x, np.zeros(rows)])
    if current is None or current.is_unbounded:
        return support
    model = LocalModel(subproblems, current.x, current.multipliers)
    estimates = estimate(subproblems, current, model, 1.0)
    changes = estimates.swap.min(axis=0) if len(estimates.leaving) else estimates.add
    ranked = classes.class_of[estimates.entering[np.argsort(changes, kind="stable")]]
    working, room = set(support), width - len(classes.columns_of(support))
    for member in dict.fromkeys(ranked[:width].tolist()):
        if (room := room - len(classes.columns[member])) < 0:
            break
        working.add(member)
    return frozenset(working)


class StartKind(NamedTuple):
    """A way to choose the first support of a start.

    A kind with neither function begins at the point that the planner gives it. The functions are
    sent to workers, so they must be defined at the top level of a module.
    """

    label: str
    """What the log calls it."""
    draw: Callable[[StartRunner, StartingPoint], StartingPoint] | None = None
    """Returns a first point on the problem, given the planner's point."""
    construct: Callable[[StartRunner, Surrogate, StartingPoint], Minimum] | None = None
    """Returns a first point on a surrogate that was built at the planner's point."""
    is_independent: bool = False
    """Whether it ignores the points found so far, so that reaching the best one confirms that."""
    credit: int = 1
    """Its share of the starts, relative to other kinds, before anything is known."""

    @property
    def name(self) -> str:
        """The name by which it is switched off."""
        return f"{self.label} start"


class Start(NamedTuple):
    """The description of one start, as it is sent to a worker."""

    seed: tuple[int, ...]
    kind: StartKind
    point: StartingPoint
    """Where it begins. For a kind that chooses its own support, this is a good known point."""
    patience: int
    """How many perturbations in a row may fail. With zero, the start only descends."""
    budget: float
    """The amount of work that it may do."""
    target: float
    """It ends once the objective is this low."""
    optima: tuple[tuple[Support, float], ...] = ()
    """The supports and objectives at which earlier starts ended. A descent stops there too."""
    searched: frozenset[Support] = frozenset()
    """The supports that earlier starts have perturbed in vain. They are not perturbed again."""


class Outcome(NamedTuple):
    """What a start found, and the work that it did."""

    attempt: Attempt
    work: float


def run_start(context: SearchContext, start: Start) -> Outcome:
    """Run one start and return its outcome. If a factorisation fails, that has no point."""
    with numerical_context():
        try:
            return StartRunner(context, start).run()
        except np.linalg.LinAlgError:
            return Outcome(Attempt(None), start.budget)


class StartRunner:
    """The state of one start while it runs: its own solver, random numbers and budgets."""

    def __init__(self, context: SearchContext, start: Start) -> None:
        self.context, self.start = context, start
        self.subproblems = context.subproblems.fork()
        self.rng = np.random.default_rng(start.seed)
        self.budget = self.subproblems.budget(start.budget)
        self.first_budget = self.subproblems.budget(_OVERRUN * start.budget)
        """The larger budget for reaching a first local optimum."""
        self._descent = Descent(
            self.subproblems,
            self.first_budget,
            start.target,
            is_convex=context.is_convex,
            chains=context.chains,
        )
        self._descent.local_optima.update(start.optima)

    def run(self) -> Outcome:
        """Find a local optimum, or without convexity the best of several, and perturb it."""
        start, counter = self.start, self.subproblems.work
        search = LocalSearch(self._descent.within(self.budget), self.rng)
        best, is_searched = self._local_optimum(start.point)
        if start.patience and start.kind != GIVEN and not self.context.is_convex:
            best = self._best_of_more_draws(best)
            if not start.kind.is_independent:
                # If no draw beat the given point, the rest of the budget is better spent there.
                given = Attempt(search.solve_on(*start.point))
                best = given if _beats(given, best) else best
        if best.candidate:
            is_searched = is_searched or best.candidate.support in start.searched
            best = Attempt(search.improve(best.candidate, 0 if is_searched else start.patience))
        return Outcome(best, counter.spent)

    def _best_of_more_draws(self, best: Attempt) -> Attempt:
        """Descend from new first supports until too many in a row fail, and return the best."""
        start, counter, failures = self.start, self.subproblems.work, 0
        while failures < start.patience and counter.spent < _DRAWING_SHARE * start.budget:
            if self.budget.is_spent() or (best.candidate and best.candidate.is_unbounded):
                break
            drawn = self._local_optimum(self._next_point(best.candidate))[0]
            best, failures = (drawn, 0) if _beats(drawn, best) else (best, failures + 1)
        return best

    def _next_point(self, best: Candidate | None) -> StartingPoint:
        """Return the point for the next draw: the better of the given one and the best draw.

        A construction always takes the best draw, and builds a new surrogate there.
        """
        problem, classes = self.subproblems.problem, self.subproblems.classes
        given = self.start.point
        if best is None:
            return given
        is_better = problem.functions.at(given.x).values[0] <= best.objective
        stays = is_better and classes.admits(classes.nonzero(given.x))
        return given if stays and not self.start.kind.construct else StartingPoint.of(best)

    def _local_optimum(self, point: StartingPoint) -> tuple[Attempt, bool]:
        """Choose a first support and descend from it.

        Return the result, and whether an exact tabu search has made perturbing it pointless.
        """
        start, context, surrogate, is_searched = self.start, self.context, None, False
        if start.kind.draw:
            point = start.kind.draw(self, point)
        if start.kind.construct or context.is_exact:
            surrogate = context.surrogate(self.subproblems, *point)
        if surrogate:
            # An inexact surrogate is worth only the first phase, unless supports are costly.
            phases = _PHASES * start.patience * context.is_exact
            if self.subproblems.problem.has_many_states:
                phases = start.patience
            first = (start.kind.construct or _on_its_support)(self, surrogate, point)
            found = self.tabu_search(surrogate, first, phases)
            point = self._in_problem(surrogate, found, point)
            # The tabu search cannot swap out a variable that is at a bound.
            is_movable = np.isin(surrogate.support(found.x), found.free).all()
            is_searched = context.is_exact and bool(is_movable)
        elif start.kind.construct:
            point = _at_random(self, point)
        descent, patience = self._descent, start.patience
        if not context.is_convex:  # a new draw is likelier to be feasible than a long repair
            descent, patience = descent.within(self.subproblems.budget(start.budget / 4)), 0
        attempt = LocalSearch(descent, self.rng).solve_or_repair(*point, patience)
        if attempt.candidate is None:
            return attempt, False
        descended = self._descent.descend(attempt.candidate)
        return Attempt(descended), is_searched and attempt.nearest is None

    def tabu_search(self, surrogate: Surrogate, point: Minimum, patience: int) -> Minimum:
        """Return the best point of a tabu search from this one, if the limits allow that search."""
        if not self.context.counts_variables:
            return point
        walk = TabuSearch(surrogate, point, self.rng, self.subproblems.work)
        class_of = self.subproblems.classes.class_of[surrogate.columns]

        def is_searched(columns: Indices) -> bool:
            return frozenset(class_of[columns].tolist()) in self.start.searched

        return walk.run(patience, self.first_budget.is_spent, self.budget.is_spent, is_searched)

    def _in_problem(
        self, surrogate: Surrogate, point: Minimum, near: StartingPoint
    ) -> StartingPoint:
        """Return a surrogate's point in the problem's variables, with the rest from ``near``."""
        problem, classes = self.subproblems.problem, self.subproblems.classes
        x = np.where(problem.counted, 0.0, near.x)
        x[surrogate.columns] = np.nan_to_num(point.x[: len(surrogate.columns)])
        x = problem.clip(x)
        support = classes.nonzero(x)
        fits = classes.admits(support) and self.context.counts_variables
        return StartingPoint(support if fits else classes.round(x), x, near.multipliers)


def _beats(first: Attempt, second: Attempt) -> bool:
    """Return whether the first has the better point or, if neither has one, less violation."""
    if first.candidate:
        return first.candidate.beats(second.candidate)
    return not second.candidate and first.violation < second.violation


def _states(runner: StartRunner) -> Vector:
    """Return a point to take the states from. The user's is preferred, as it is independent."""
    given = runner.context.start
    return given if given[runner.subproblems.problem.is_state].any() else runner.start.point.x


def _at_random(runner: StartRunner, _: StartingPoint) -> StartingPoint:
    """Draw a random support and a random point."""
    problem, classes, rng = runner.subproblems.problem, runner.subproblems.classes, runner.rng
    known = len(runner.start.point.support)
    # On a convex model a descent fills a small support well. On others it may never leave zero.
    size = int(rng.integers(1, 2 + known)) if runner.context.is_convex else len(classes)
    if len(classes.variable_limits):
        size = min(size, int(rng.integers(1, 3 + 2 * known)))
    order = rng.permutation(len(classes)).tolist()
    support = classes.fill(order[:size], order)
    return StartingPoint(support, random_point(problem, _states(runner), rng))


def _revisited(runner: StartRunner, point: StartingPoint) -> StartingPoint:
    """Fill the room in a good support with random classes, and draw a random point on it."""
    problem, classes, rng = runner.subproblems.problem, runner.subproblems.classes, runner.rng
    others = rng.permutation(len(classes))[: 2 * len(point.support) + _SPARE_CLASSES].tolist()
    support = classes.fill([*sorted(point.support), *others], others)
    return StartingPoint(support, random_point(problem, point.x, rng))


def _salm(runner: StartRunner) -> SalmStarts:
    return SalmStarts(runner.subproblems, runner.context.settings, runner.rng, runner.first_budget)


def _by_salm(runner: StartRunner, point: StartingPoint) -> StartingPoint:
    return _salm(runner).from_random(point.support, _states(runner))


def _by_salm_nearby(runner: StartRunner, point: StartingPoint) -> StartingPoint:
    return _salm(runner).from_nearby(point.support, point.x)


def _on_its_support(runner: StartRunner, surrogate: Surrogate, point: StartingPoint) -> Minimum:
    """Return the surrogate's minimum on the support of a point of the problem."""
    is_on = np.isin(surrogate.columns, runner.subproblems.classes.columns_of(point.support))
    chosen = np.flatnonzero(is_on & surrogate.is_optional[: len(is_on)])
    return surrogate.minimum_over(chosen, runner.subproblems.work)


def _constructions(runner: StartRunner, surrogate: Surrogate) -> Constructions:
    return Constructions(surrogate, runner.rng, runner.subproblems.work)


def _by_thresholding(runner: StartRunner, surrogate: Surrogate, _: StartingPoint) -> Minimum:
    trials = _TRIALS * runner.start.patience
    found = _constructions(runner, surrogate).by_thresholding(trials, runner.budget.is_spent)
    return min((runner.tabu_search(surrogate, point, 0) for point in found), key=lambda p: p.value)


def _by_l1(runner: StartRunner, surrogate: Surrogate, _: StartingPoint) -> Minimum:
    return _constructions(runner, surrogate).by_l1(runner.first_budget.is_spent)


def _by_reweighted_l1(runner: StartRunner, surrogate: Surrogate, point: StartingPoint) -> Minimum:
    known = np.r_[point.x[surrogate.columns], np.zeros(surrogate.size - len(surrogate.columns))]
    return _constructions(runner, surrogate).by_l1(runner.first_budget.is_spent, known)


def _by_elimination(runner: StartRunner, surrogate: Surrogate, _: StartingPoint) -> Minimum:
    return _constructions(runner, surrogate).by_elimination(runner.first_budget.is_spent)


GIVEN = StartKind("given")
"""From a point that an earlier stage found."""
CROSSOVER = StartKind("crossover", credit=3)
"""From a mixture of two good supports, which the planner makes."""
RANDOM = StartKind("random", _at_random, is_independent=True)
REVISIT = StartKind("revisit", _revisited)
SALM = StartKind("SALM", _by_salm, is_independent=True, credit=3)
SALM_NEARBY = StartKind("SALM nearby", _by_salm_nearby)
THRESHOLDING = StartKind("thresholding", construct=_by_thresholding)
L1 = StartKind("L1", construct=_by_l1)
REWEIGHTED_L1 = StartKind("reweighted L1", construct=_by_reweighted_l1)
ELIMINATION = StartKind("elimination", construct=_by_elimination)

# The planner chooses from these lists. Among kinds that are equally promising, the earlier wins.
CONVEX_KINDS = Parts(THRESHOLDING, L1, ELIMINATION, REWEIGHTED_L1, RANDOM, CROSSOVER, REVISIT)
NONCONVEX_KINDS = Parts(SALM, RANDOM._replace(credit=2), THRESHOLDING, SALM_NEARBY, REVISIT)
