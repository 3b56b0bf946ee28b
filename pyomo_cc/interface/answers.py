"""A solution in the model's terms: its point, termination, iterations and statistics."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from pyomo.common.collections import Bunch, ComponentMap
from pyomo.contrib.solver.common.results import TerminationCondition as Current
from pyomo.core.expr import replace_expressions
from pyomo.opt import SolverStatus
from pyomo.opt import TerminationCondition as Legacy

from pyomo_cc.interface.diagnostics.diagnosis import Diagnosis, counted_members
from pyomo_cc.numerics.matrices import Vector, totals
from pyomo_cc.presolve.presolved import PresolvedProblem
from pyomo_cc.presolve.reduction import Multipliers
from pyomo_cc.problem.feasibility import is_feasible
from pyomo_cc.results.points import Iteration, ModelPoint
from pyomo_cc.results.report import StationarityReport
from pyomo_cc.run.bound import PROVEN
from pyomo_cc.run.statistics import Statistics
from pyomo_cc.salm.algorithm import Iterate
from pyomo_cc.salm.subproblem import Reformulation
from pyomo_cc.solve.solution import History, Solution, Termination
from pyomo_cc.translate.model import Translation

_HALVINGS = 60


@dataclass(frozen=True, eq=False)
class Answer:
    """A `Solution`, with its message and its stationarity report, in the model's components."""

    solution: Solution
    message: str
    point: ModelPoint | None = None
    diagnosis: Diagnosis | None = None
    objective: float | None = None
    history: tuple[Iteration, ...] = ()
    sign: float = 1.0
    """Minus one if the objective is maximised."""
    runners_up: tuple["Answer", ...] = ()

    @property
    def bound(self) -> float | None:
        """A value that no feasible point beats. It is the objective itself if that is optimal."""
        if self.solution.meets_bound and self.solution.runaway is None:
            return self.objective
        value = self.solution.bound.value
        return self.sign * value + 0.0 if np.isfinite(value) else None

    @property
    def report(self) -> StationarityReport | None:
        """The stationarity report, or None without a point."""
        return self.diagnosis.report if self.diagnosis else None


class Condition(NamedTuple):
    """Why a solve stopped, in the words of each of Pyomo's two solver interfaces."""

    current: Current
    legacy: Legacy
    status: SolverStatus = SolverStatus.warning


CONDITIONS = {
    Termination.CONVERGED: Condition(
        Current.convergenceCriteriaSatisfied, Legacy.optimal, SolverStatus.ok
    ),
    Termination.NOT_CONVERGED: Condition(Current.unknown, Legacy.feasible),
    Termination.ITERATION_LIMIT: Condition(Current.iterationLimit, Legacy.maxIterations),
    Termination.TIME_LIMIT: Condition(Current.maxTimeLimit, Legacy.maxTimeLimit),
    Termination.INTERRUPTED: Condition(Current.interrupted, Legacy.userInterrupt),
    # Pyomo's own mapping would call this "infeasible", which is more than is known.
    Termination.NO_FEASIBLE_POINT: Condition(Current.locallyInfeasible, Legacy.noSolution),
    Termination.INFEASIBLE: Condition(Current.provenInfeasible, Legacy.infeasible),
    Termination.UNBOUNDED: Condition(Current.unbounded, Legacy.unbounded),
}


def statistics_of(stats: Statistics, answer: Answer, started: float) -> Bunch:
    """Return the statistics of the results, as plain data.

    The answer counts as found by the first stage that came within the gap of a proof of it.
    """
    objective, found_by = answer.solution.objective, None
    if objective is not None:
        near = objective + PROVEN * abs(objective)
        steps = [step for step in stats.improvements if step.objective <= near]
        steps = steps or stats.improvements[-1:]
        found_by = steps[0].stage if steps else "reading"
    statistics = Bunch(nodes=stats.nodes, starts=stats.starts, subsolver_calls=stats.calls)
    statistics["found_by"], statistics["seconds"] = found_by, dict(stats.seconds)
    statistics["progress"] = [
        (time - started, stage, float(answer.sign * value))
        for time, stage, value in stats.improvements
    ]
    return statistics


def model_point(translation: Translation, x: Vector, diagnosis: Diagnosis) -> ModelPoint:
    """Return the point with its duals and reduced costs, in Pyomo's signs."""
    problem, variables, constraints = (
        translation.problem,
        translation.variables,
        translation.constraints,
    )
    # The rows that define counted expressions are not the model's, so their share of the
    # gradient belongs to the reduced costs.
    slopes, of_entries = diagnosis.column_multipliers, diagnosis.row_multipliers.copy()
    of_entries[: len(constraints)] = 0.0
    if kinks := problem.kinks:  # a piece of any other kink stands for a slope of the model's own
        of_entries[kinks.rows] *= problem.counted[kinks.columns[kinks.owners]]
    if of_entries.any():
        with np.errstate(all="ignore"):
            slopes = slopes + of_entries @ problem.functions.at(x).jacobian[1:]
    duals = -translation.sign * diagnosis.row_multipliers[: len(constraints)] + 0.0
    costs = -translation.sign * slopes[: len(variables)] + 0.0
    return ModelPoint(
        variables, constraints, x[: len(variables)].tolist(), duals.tolist(), costs.tolist()
    )


def within_pyomos_range(translation: Translation, solution: Solution, tolerance: float) -> Solution:
    """Return the solution, moved back along the direction in which it escapes if that is needed.

    The solver reads ``log(1 + exp(t))`` in a form that cannot overflow, but Pyomo does not.
    """
    problem, runaway = translation.problem, solution.runaway
    if solution.x is None or runaway is None or runaway.direction is None:
        return solution
    base, direction = solution.x - runaway.direction, runaway.direction

    def at(length: float) -> Vector:
        return problem.clip(base + length * direction)

    if _can_evaluate(translation, solution.x):
        return solution
    # The farthest point is the best, so this bisects the logarithm of the length.
    near, far = -float(_HALVINGS), 0.0
    while far - near > 1 / 8:
        middle = (near + far) / 2
        near, far = (middle, far) if _can_evaluate(translation, at(2**middle)) else (near, middle)
    if not is_feasible(problem, x := at(2**near), tolerance):
        return solution
    objective = float(problem.functions.at(x).values[0])
    return replace(solution, x=x, objective=objective, runaway=runaway._replace(direction=None))


def _can_evaluate(translation: Translation, x: Vector) -> bool:
    values = dict(zip(map(id, translation.variables), x.tolist(), strict=False))
    expressions = [translation.objective.expr, *(row.body for row in translation.constraints)]
    try:
        results = [replace_expressions(expression, values) for expression in expressions]
        return all(math.isfinite(result() if callable(result) else result) for result in results)
    except (ArithmeticError, TypeError, ValueError):
        return False


class _IterateInModel(NamedTuple):
    """Maps an iterate back to the model. Few users ask for that, so it is done on demand."""

    translation: Translation
    presolved: PresolvedProblem
    iterate: Iterate

    def values(self) -> ComponentMap:
        values = self.presolved.restore(self.iterate.x).tolist()
        return ComponentMap(zip(self.translation.variables, values, strict=False))

    def multipliers(self) -> ComponentMap:
        values = self._restored().rows.tolist()
        return ComponentMap(zip(self.translation.constraints, values, strict=False))

    def gamma(self) -> ComponentMap:
        members = {column: member for member, column in counted_members(self.translation)}
        gamma = self._restored().gamma
        return ComponentMap((member, float(gamma[column])) for column, member in members.items())

    def _restored(self) -> Multipliers:
        iterate, relaxation = self.iterate, Reformulation(self.presolved.problem)
        products = iterate.multipliers[relaxation.pairs] * iterate.y[relaxation.owners]
        gamma = totals(relaxation.members, products, len(iterate.x))
        scaled = Multipliers(iterate.multipliers[relaxation.general], gamma)
        with np.errstate(all="ignore"):
            return self.presolved.restore_multipliers(iterate.x, scaled)


def write_history(translation: Translation, history: History) -> tuple[Iteration, ...]:
    """Return the iterations as the results show them."""
    if (presolved := history.presolved) is None:
        return ()
    return tuple(
        Iteration(
            iterate.number,
            translation.sign * presolved.objective(iterate.objective),
            iterate.infeasibility,
            iterate.residual,
            iterate.penalty,
            _IterateInModel(translation, presolved, iterate),
        )
        for iterate in history.iterates
    )
