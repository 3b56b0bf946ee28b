"""The stages of the search for good supports, and the rules for when to stop running starts.

Results are used in the order of the starts' numbers. What a start knows of earlier ones therefore
depends on its number, and not on how many workers there are.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from pyomo_cc.numerics.matrices import Vector
from pyomo_cc.numerics.tolerances import RESOLUTION, ROUNDING
from pyomo_cc.numerics.work import WORK_PER_SECOND
from pyomo_cc.problem.indicators import Support
from pyomo_cc.run.run import Run
from pyomo_cc.run.statistics import Agreement
from pyomo_cc.run.workers import Workers
from pyomo_cc.salm.algorithm import Iterate
from pyomo_cc.search.descent import Descent
from pyomo_cc.search.enumeration import is_support_fixed, solve_all_supports
from pyomo_cc.search.local_search import round_point
from pyomo_cc.search.planning import Effort, Planner
from pyomo_cc.search.salm_starts import iterates_from_own_point, support_of_iterate
from pyomo_cc.search.starts import GIVEN, SearchContext, Start, run_start
from pyomo_cc.search.unlimited import UnlimitedSolution
from pyomo_cc.supports.candidate import Candidate, StartingPoint

# The tabu search before the proof: its total work, the work of one start, and how many starts
# must agree to end it.
_EARLY_WORK, _EARLY_BUDGET, _EARLY_CONFIRMATIONS = 1 * WORK_PER_SECOND, 0.25 * WORK_PER_SECOND, 2
# Its first two starts only descend, and then the patience grows by this factor. It gives up if so
# many starts have found no feasible point.
_EARLY_GROWTH, _EARLY_FAILURES = 3, 4
# If the user gives their number, so many starts are sent at once, and two for each that returns.
_FIRST_IN_FLIGHT = 16
# Otherwise the search ends after so many starts, or once so many agree on the best objective.
_MOST_STARTS, _CONFIRMATIONS = 48, 6
# Without convexity, the first starts only descend, until so many count as independent.
_SHORT_STARTS = 3
# A start whose objective is worse than the best by this share disagrees completely.
_FAR = 1e-2
# The last descent may take this many times the search's basic work.
_LAST_DESCENT = 2


AfterStart = Callable[[float, bool], bool]
"""Hears a start's work and whether it improved the incumbent. It returns whether to stop."""


class Multistart:
    """The search for good supports. Each of its four public methods is a stage of a solve.

    All stages offer their points to the run's incumbent. Beyond that, they hand on only the
    attributes that are documented below, and one stream of random numbers.
    """

    def __init__(
        self,
        run: Run,
        given: list[StartingPoint],
        unlimited: UnlimitedSolution,
        *,
        is_convex: bool,
        after_start: AfterStart = lambda work, has_improved: False,
    ) -> None:
        self._run, self._unlimited, self._after_start = run, unlimited, after_start
        self._context = SearchContext(run, is_convex=is_convex)
        self._rng = np.random.default_rng(run.settings.seed)
        self.given = given
        """The points that no start has used yet. `tabu_search` takes one, and `salm` adds one."""
        self.elite: list[Candidate] = []
        """The best points of `tabu_search`, on which `from_many_starts` builds."""
        self.effort: Effort | None = None
        """The work for `from_many_starts`. `enumerate` measures it, and lowers it on success."""
        self.is_complete = False
        """Whether `enumerate` has left nothing to find, so that the later stages do nothing."""
        self.history: tuple[Iterate, ...] = ()
        """The result of `salm`: its iterates."""
        self.agreement: Agreement | None = None
        """The result of `from_many_starts` without convexity: how many starts reached the best."""

    def tabu_search(self) -> None:
        """Run ever longer tabu searches until they agree, which on an easy model is very soon.

        This does nothing unless the problem has an exact surrogate and its limits matter.
        """
        run = self._run
        if not (self._context.is_exact and self._unlimited.breaks_limits(run.classes)):
            return
        planner = Planner(run, self._context, self.given[-1:], self.elite, self._rng)

        def new_start(number: int) -> Start:
            seed, patience = (run.settings.seed, number, 1), int(_EARLY_GROWTH ** (number - 2))
            return Start(seed, *planner.plan(), patience, _EARLY_BUDGET, -np.inf)

        queue = _StartQueue(run, self._context, planner, -np.inf, self._after_start, "tabu search")
        with queue:
            while queue.is_open() and queue.work < _EARLY_WORK:
                queue.advance(queue.done + 1, new_start)
                if queue.done > 1 and _is_confirmed(queue.found, _EARLY_CONFIRMATIONS):
                    break
                if queue.done >= _EARLY_FAILURES and run.incumbent.best is None:
                    break  # the problem may be infeasible, which only the tree can show
        self.given, self.elite = self.given[:-1], planner.elite

    def enumerate(self) -> None:
        """Solve on every support, if there are few enough."""
        run, is_convex = self._run, self._context.is_convex
        self.effort = Effort.suited_to(run, is_convex=is_convex)
        if optima := solve_all_supports(run, self.effort.per_support, is_convex=is_convex):
            is_fixed = is_support_fixed(run.classes) and not run.settings.starts
            is_settled = is_convex or (is_fixed and optima == 1)
            self.is_complete = is_settled and bool(run.incumbent.best) and not run.resources.nlp
            if is_convex or not run.settings.starts:
                self.effort = self.effort.after_enumeration(optima)

    def salm(self) -> None:
        """Run SALM from the model's own point, and solve on the support that it chooses."""
        run = self._run
        if not self.is_complete:
            self.history = iterates_from_own_point(run, self._unlimited)
            support, x = support_of_iterate(run.problem, run.classes, self.history[-1])
            self.given = [round_point(run, "SALM", x, support), *self.given]

    def from_many_starts(self, target: float) -> None:
        """Run starts from the given points, and then of the kinds that the planner chooses.

        The search ends early if the objective falls to ``target``, which a bound shows to be good
        enough. Without convexity, a thorough descent from the best point follows.
        """
        if self.is_complete:
            return
        run, incumbent, is_convex = self._run, self._run.incumbent, self._context.is_convex
        effort = self.effort or Effort.suited_to(run, is_convex=is_convex)
        x, unlimited = self._unlimited.x, None
        if not is_convex and run.classes.nonzero(x):
            unlimited = StartingPoint(run.classes.round(x), x)
        planner = Planner(run, self._context, self.given, self.elite, self._rng, unlimited)
        planner.record(GIVEN, incumbent.best)
        with _StartQueue(run, self._context, planner, target, self._after_start) as queue:
            if run.settings.starts:
                _run_fixed_number(queue, effort, run.settings.starts)
            elif is_convex:
                _run_until_confirmed(queue, effort)
            else:
                _run_while_starts_disagree(queue, effort)
        if not is_convex and (best := incumbent.best) and not best.is_unbounded:
            budget = run.subproblems.budget(_LAST_DESCENT * effort.total)
            descent = Descent(
                run.subproblems, budget, target, is_convex=False, chains=self._context.chains
            )
            incumbent.offer(descent.descend_thoroughly(best), "last descent")
            self.agreement = queue.consensus.agreement()


class _StartQueue:
    """Sends starts to the workers, and records their results in order.

    The log shows every start by its number and kind. If a ``source`` is given, it shows only the
    improvements, under that name, and the starts run in this process. Leaving the context cancels
    the starts that are still out.
    """

    def __init__(
        self,
        run: Run,
        context: SearchContext,
        planner: Planner,
        target: float,
        after_start: AfterStart,
        source: str | None = None,
    ) -> None:
        self.run, self.planner, self._target, self._source = run, planner, target, source
        self._workers = Workers(
            run_start, context, None if source else run.resources.executor, run.clock
        )
        self._after_start, self._is_needless = after_start, False
        self._sent: list[Start] = []
        self._searched: set[Support] = set()
        self.found: list[Candidate | None] = []
        self.work, self.consensus = 0.0, Consensus(run)

    def __enter__(self) -> "_StartQueue":
        self._workers.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self._workers.__exit__()

    @property
    def done(self) -> int:
        """The number of starts whose results are in."""
        return len(self.found)

    def is_open(self) -> bool:
        """Return whether the target is still unmet, and time is left or a result is due."""
        has_more = self.done < len(self._sent) or not self.run.clock.expired()
        return has_more and not (self._is_needless or self.run.incumbent.reaches(self._target))

    def advance(self, count: int, new_start: Callable[[int], Start]) -> None:
        """Send new starts until ``count`` have been sent in all, and record the next result."""
        while len(self._sent) < count and not self.run.clock.expired():
            self._sent.append(new_start(len(self._sent)))
            self._workers.submit(self._sent[-1])
        if self.done == len(self._sent):
            return
        start, outcome = self._sent[self.done], self._workers.next_result()
        self.found.append(outcome.attempt.candidate if outcome else None)
        if outcome is None:  # the time limit cut it off
            return
        (found, violation, nearest), incumbent = outcome.attempt, self.run.incumbent
        self.work += outcome.work
        self.run.stats.starts += 1
        if start.patience and found:
            self._searched.add(found.support)
        self.planner.record(start.kind, found)
        self.consensus.record(start, found)
        before = incumbent.best
        if self._source:
            incumbent.offer(found, self._source if found and found.beats(before) else None)
        else:
            incumbent.offer(found, f"start {self.done}, {start.kind.label}")
        incumbent.offer_infeasible(violation, nearest)
        self._is_needless = self._after_start(outcome.work, incumbent.best is not before)

    def full_start(self, effort: Effort, dissent: float, number: int) -> Start:
        """Return the planner's next start, with its share of the work for this much dissent."""
        budget = effort.allowed(dissent) / (effort.rounds * effort.round_size)
        seed, searched = (self.run.settings.seed, number), frozenset(self._searched)
        kind, point = self.planner.plan()
        return Start(seed, kind, point, effort.patience, budget, self._target, (), searched)

    def short_start(self, effort: Effort, number: int) -> Start:
        """Return a start that only descends, from a given point or an independent one."""
        optima = tuple((known.support, known.objective) for known in self.found if known)
        seed, (kind, point) = (self.run.settings.seed, number), self.planner.plan(independent=True)
        return Start(seed, kind, point, 0, effort.per_short_start, self._target, optima)


def _run_fixed_number(queue: _StartQueue, effort: Effort, count: int) -> None:
    """Run as many starts as the user asked for."""
    while queue.is_open() and queue.done < count:
        sent = min(_FIRST_IN_FLIGHT + 2 * queue.done, count)
        queue.advance(sent, partial(queue.full_start, effort, 1.0))


def _run_until_confirmed(queue: _StartQueue, effort: Effort) -> None:
    """Run rounds of starts on a convex model, until enough of them agree or the work is spent."""
    before = None
    for count in range(effort.round_size, _MOST_STARTS + 1, effort.round_size):
        while queue.is_open() and queue.done < count:
            # The first start runs alone, so that the others need not search around its result.
            queue.advance(count if queue.done else 1, partial(queue.full_start, effort, 0.0))
        # A round that improved the best point doubles the work that is allowed.
        best = queue.run.incumbent.best
        is_spent = queue.work > effort.total * (1 if best is before else 2)
        if is_spent or _is_confirmed(queue.found, _CONFIRMATIONS):
            return
        before = best


def _run_while_starts_disagree(queue: _StartQueue, effort: Effort) -> None:
    """Run short starts, and then rounds with a budget that grows with how much they differ."""
    planner, consensus, size = queue.planner, queue.consensus, effort.round_size
    while queue.is_open() and queue.done < _MOST_STARTS:
        has_planned = planner.tries.total() and not planner.given
        if has_planned and consensus.agreement().starts >= _SHORT_STARTS:
            break
        queue.advance(queue.done + 1, partial(queue.short_start, effort))
    first = queue.done
    while queue.is_open() and queue.done < _MOST_STARTS:
        dissent = consensus.dissent()
        is_spent = queue.work > effort.allowed(dissent) * (1 if queue.run.incumbent.best else 2)
        if is_spent or _are_enough(*consensus.agreement(), _CONFIRMATIONS):
            return
        end_of_round = min(queue.done + size - (queue.done - first) % size, _MOST_STARTS)
        queue.advance(end_of_round, partial(queue.full_start, effort, dissent))


def _is_confirmed(found: list[Candidate | None], confirmations: int) -> bool:
    """Return whether all starts on a convex model reached the same objective, or enough did."""
    values = [c.objective for c in found if c and not c.is_unbounded]
    best = min(values, default=0.0)
    margin = 10 * (RESOLUTION * min(abs(best), 1.0) + ROUNDING)
    agreeing = sum(value <= best + margin for value in values)
    return agreeing == len(found) or _are_enough(agreeing, len(found), confirmations)


def _are_enough(agreeing: int, starts: int, confirmations: int) -> bool:
    """Return whether so many starts agree, plus one for every two that do not."""
    return agreeing >= confirmations + (starts - agreeing) // 2


class Consensus:
    """Measures how far the independent starts on a nonconvex model agree with the best point."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._values: list[float] = []

    def record(self, start: Start, found: Candidate | None) -> None:
        """Note a start's result, if it is independent. Call this before the incumbent gets it.

        A start from a given point counts too, unless it just stayed on the best support.
        """
        best, classes = self._run.incumbent.best, self._run.classes
        has_stayed = found and best and start.point.support == found.support == best.support
        if start.kind.is_independent or (start.kind == GIVEN and not has_stayed):
            # With all entries at zero the slopes often vanish, and any start may get stuck there.
            is_stuck = found and found.support <= classes.forced and len(classes) > 0
            self._values.append(found.objective if found and not is_stuck else np.inf)

    def _distances(self) -> Vector:
        """Return how far each start ended from the best objective, from 0 to 1, in rising order."""
        best = self._run.incumbent.best
        if best is None or best.is_unbounded:
            return np.ones(len(self._values))
        # The objective's size may be taken with or without its constant. The smaller is safer.
        presolved = self._run.presolved
        far = presolved.fall(best.objective, _FAR * abs(presolved.objective(best.objective)))
        far = min(far, _FAR * abs(best.objective))
        excess = np.array(self._values) - best.objective - 10 * ROUNDING
        return np.sort(np.clip(excess / (far + ROUNDING), 0.0, 1.0))

    def dissent(self) -> float:
        """Return the starts' mean distance from the best objective, from 0 to 1.

        The nearest start is left out, because it cannot confirm itself.
        """
        others = self._distances()[1:]
        return float(others.mean()) if len(others) else 1.0

    def agreement(self) -> Agreement:
        """Return how many of the starts came within 0.1% of the best objective, and of how many."""
        return Agreement(int((self._distances() <= 1 / 10).sum()), len(self._values))
