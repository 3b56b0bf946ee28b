"""Uses SALM to choose a support, from the model's point, a random point or a perturbed good one.

Only the support is wanted, because the problem is then solved on it. So SALM's subproblems are
solved loosely, and it stops as soon as the support is clear.
"""

from dataclasses import replace

import numpy as np

from pyomo_cc.numerics.matrices import Indices, Vector
from pyomo_cc.numerics.tolerances import RESOLUTION
from pyomo_cc.numerics.work import WORK_PER_SECOND
from pyomo_cc.problem.indicators import IndicatorClasses, Support
from pyomo_cc.problem.problem import Problem
from pyomo_cc.run.run import Run
from pyomo_cc.salm.algorithm import Iterate, Salm
from pyomo_cc.salm.subproblem import Reformulation
from pyomo_cc.search.neighbourhoods.estimates import LocalModel
from pyomo_cc.search.unlimited import UnlimitedSolution
from pyomo_cc.settings import Settings
from pyomo_cc.supports.candidate import StartingPoint, random_point
from pyomo_cc.supports.solver import Budget, SupportSolver

# The run from the model's point gets this share of the remaining time, this work, and so many
# iterations for each subproblem.
_FIRST_SHARE, _FIRST_WORK, _FIRST_NLP_ITERATIONS = 0.3, 0.7 * WORK_PER_SECOND, 100
# Its working set is three times as large as a support, plus so many classes.
_SPARE = 10
# The support is clear once the infeasibility is this share of the largest entry.
_SUPPORT_IS_CLEAR = 1e-2
# SALM has stalled if this share of the infeasibility remains over so many iterates.
_STALL_LENGTH, _STALL_SHARE = 4, 0.9
# In other runs: the iterations for a subproblem, its first tolerance, and how fast that falls.
_NLP_ITERATIONS, _FIRST_TOLERANCE, _TOLERANCE_RATIO = 60, 1e-3, 0.5
# The range of the first penalty, as powers of ten. With a small penalty SALM forgets its start, and
# with a large one it ignores the objective's slopes.
_EXPONENTS, _EXPONENTS_NEARBY = (-2.0, 0.7), (-1.0, 1.0)
# The share of runs in which the general constraints are penalised too, as in the paper.
_PENALISED = 0.3
# The least and the largest share of a good support that is pushed out.
_PUSHED_OUT = (0.1, 0.6)
# The working set is halved until its Hessian has this many entries, or so many times as many as
# that of a support.
_HESSIAN_ENTRIES, _TIMES_A_SUPPORT = 40_000, 4


def iterates_from_own_point(run: Run, unlimited: UnlimitedSolution) -> tuple[Iterate, ...]:
    """Run SALM from the model's point with the user's parameters, and return its iterates.

    The working set holds the entries that are largest, or would gain most, in the solution without
    limits. Each iterate is also reported to the observer.
    """
    problem, classes, subproblems = run.problem, run.classes, run.subproblems
    model = LocalModel(subproblems, unlimited.x, unlimited.multipliers)
    gains = classes.sizes(model.gains(problem.lower, problem.upper))
    rounded = classes.round(unlimited.x)
    order = np.lexsort((classes.sizes(model.slopes), -gains, -classes.sizes(unlimited.x)))
    columns = classes.free_columns(rounded.union(order[: 3 * len(rounded) + _SPARE].tolist()))
    clock, history = run.clock.share(_FIRST_SHARE), []
    salm = Salm(Reformulation(problem), run.settings, subproblems.solver.nlp, clock, columns)
    salm = replace(salm, keep_rows=True, nlp_iterations=_FIRST_NLP_ITERATIONS)
    for iterate in salm.iterates(run.presolved.start):
        history.append(iterate)
        run.resources.observer.iterate(iterate, run.presolved.objective(iterate.objective))
        if _has_chosen(problem, history) or sum(item.work for item in history) > _FIRST_WORK:
            break
    return tuple(history)


def _has_chosen(problem: Problem, history: list[Iterate]) -> bool:
    """Return whether SALM can stop, because the support is clear or the iterates have stalled."""
    last = history[-1]
    largest = np.abs(last.x[problem.counted]).max(initial=0.0)
    has_stalled = len(history) >= _STALL_LENGTH and (
        last.infeasibility > _STALL_SHARE * history[-_STALL_LENGTH].infeasibility
    )
    return last.infeasibility <= _SUPPORT_IS_CLEAR * min(largest, 1.0) or has_stalled


def support_of_iterate(
    problem: Problem, classes: IndicatorClasses, iterate: Iterate
) -> tuple[Support, Vector]:
    """Return the support that an iterate of SALM rounds to, and a start for solving on it."""
    point = iterate.x if iterate.ray is None else iterate.ray
    if len(
        classes.variable_limits
    ):  # each entry has a cost, so an interior method's noise must not count
        noise = _SUPPORT_IS_CLEAR * classes.sizes(point).max(initial=0.0)
        point = np.where(np.abs(point) > noise, point, 0.0)
    # The penalty shrinks entries whose size does not matter, as in a ratio, to almost nothing.
    largest = np.abs(iterate.x[problem.counted]).max(initial=0.0)
    is_shrunk = problem.counted & (0 < largest < np.sqrt(RESOLUTION))
    return classes.round(point), problem.clip(iterate.x / np.where(is_shrunk, largest, 1.0))


def first_penalty(rng: np.random.Generator, exponents: tuple[float, float] = _EXPONENTS) -> float:
    """Return a random first penalty for SALM, log-uniform between these powers of ten."""
    return float(10 ** rng.uniform(*exponents))


class SalmStarts:
    """Runs SALM with random parameters, to find a first support for a start of the search."""

    def __init__(
        self,
        subproblems: SupportSolver,
        settings: Settings,
        rng: np.random.Generator,
        budget: Budget,
    ) -> None:
        """SALM stops after the iteration in which the budget runs out."""
        self._subproblems, self._settings = subproblems, settings
        self._rng, self._budget = rng, budget

    def from_random(self, support: Support, near: Vector) -> StartingPoint:
        """Return the support and the point at which SALM ends from a random point.

        Of ``support`` only the size is used, and of ``near`` only the uncounted variables.
        """
        problem, rng = self._subproblems.problem, self._rng
        x, y = random_point(problem, near, rng), rng.random(len(problem.entries))
        return self._run(x, y, first_penalty(rng), support, frozenset())

    def from_nearby(self, support: Support, x: Vector) -> StartingPoint:
        """Return the support and the point at which SALM ends from a perturbation of ``x``.

        Some entries of the support begin at zero, and some entries outside it at random values.
        """
        problem, rng = self._subproblems.problem, self._rng
        is_on = problem.entries.sizes(x) > 0
        on, off = (rng.permutation(np.flatnonzero(side)) for side in (is_on, ~is_on))
        count = int(np.ceil(rng.uniform(*_PUSHED_OUT) * len(on)))
        y = np.where(is_on, 0.0, 1.0)
        y[on[:count]], y[off[: 2 * count + 1]] = 1.0, 1 / 2
        entries, drawn = problem.entries, random_point(problem, x, rng)
        moved = x.copy()
        moved[entries.members[y[entries.owners] == 1]] = 0.0
        newcomers = entries.members[y[entries.owners] == 1 / 2]
        moved[newcomers] = drawn[newcomers]
        penalty = first_penalty(rng, _EXPONENTS_NEARBY)
        return self._run(problem.clip(moved), y, penalty, support, support)

    def _run(
        self, x: Vector, y: Vector, penalty: float, like: Support, kept: Support
    ) -> StartingPoint:
        """Run SALM on a random working set that includes ``kept``, and return where it ends.

        ``like`` is a support of about the size that is wanted.
        """
        subproblems, rng = self._subproblems, self._rng
        problem, classes, solver = subproblems.problem, subproblems.classes, subproblems.solver
        relaxed = problem
        for limit in classes.variable_limits.tolist():  # SALM needs a fixed kappa, so one is drawn
            most = min(classes.kappa[limit], 2 * classes.counts(like)[limit] + 1)
            relaxed = relaxed.with_kappa(limit, int(rng.integers(most // 4, most + 1)))
        settings = replace(
            self._settings,
            rho_0=self._settings.rho_0 or penalty,
            epsilon_0=_FIRST_TOLERANCE,
            epsilon_ratio=_TOLERANCE_RATIO,
            seed=int(rng.integers(2**32)),
        )
        columns = self._working_set(len(like), kept)
        salm = Salm(Reformulation(relaxed), settings, solver.nlp, solver.clock, columns)
        salm = replace(salm, keep_rows=rng.random() > _PENALISED, nlp_iterations=_NLP_ITERATIONS)
        history: list[Iterate] = []
        for iterate in salm.iterates(x, y):
            history.append(iterate)
            subproblems.work.add(iterate.work)
            if _has_chosen(problem, history) or self._budget.is_spent():
                break
        return StartingPoint(*support_of_iterate(problem, classes, history[-1]))

    def _working_set(self, support_size: int, kept: Support) -> Indices:
        """Return the variables of ``kept``, and of as many random classes as the Hessian allows."""
        classes, functions = self._subproblems.classes, self._subproblems.problem.functions
        order, count = self._rng.permutation(len(classes)).tolist(), len(classes)

        def columns(count: int) -> Indices:
            return classes.free_columns(classes.forced.union(kept, order[:count]))

        least = _TIMES_A_SUPPORT * functions.hessian_entries(len(columns(support_size)))
        while count > _TIMES_A_SUPPORT * (support_size + 1):
            size = len(columns(count))
            if size + functions.hessian_entries(size) <= max(_HESSIAN_ENTRIES, least):
                break
            count //= 2
        return columns(count)
