"""A model with the best value of each of its supports, and the judge of an answer to it."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.expr import SumExpression

from benchmarks.judges import judge
from benchmarks.judges.judge import Verdict


class Best(NamedTuple):
    """The infimum over the points whose nonzero entries are among some given ones."""

    value: float
    is_attained: bool = True


@dataclass
class Case:
    """``model`` has the components ``objective`` and, unless binaries stand for it, ``limit``."""

    model: Any
    by_support: dict[frozenset[int], Best]
    """The objective is taken as minimised."""
    features: tuple[str, ...]
    margin: float = 0.0
    """Values that differ by less than this, plus a millionth of their size, are equal."""
    options: dict[str, Any] = field(default_factory=dict)
    is_convex: bool = True

    def allowance(self, value: float) -> float:
        return self.margin + judge.GAP * abs(value) if math.isfinite(value) else 0.0

    def ranked(self, clearly: float) -> list[Best]:
        """The supports that beat all their subsets by this many allowances, the best first."""
        table = self.by_support
        return sorted(
            best
            for support, best in table.items()
            if best.value < math.inf
            and all(
                best.value < table[s].value - clearly * self.allowance(best.value)
                for s in table
                if s < support
            )
        )


def enumerate_supports(
    size: int, kappa: int, solve: Callable[[list[int]], Best]
) -> dict[frozenset[int], Best]:
    """Return the best value on every set of at most kappa entries."""
    supports = (c for k in range(kappa + 1) for c in itertools.combinations(range(size), k))
    return {frozenset(support): solve(list(support)) for support in supports}


def solve_and_judge(case: Case, **options: Any) -> Verdict:
    """Solve the case, and return which of the claims are false and which are only weak."""
    model, best = case.model, min(case.by_support.values())
    verdict = Verdict(has_optimum=math.isfinite(best.value) and best.is_attained, best=best.value)
    try:
        results = pyo.SolverFactory("cc_salm").solve(model, **case.options, **options)
        verdict.message = results.solver.message
        values = list(_checked_values(case, results, verdict.false_claims))
    except Exception as error:
        verdict.false_claims.append(f"exception {error!r}")
        return verdict
    condition, is_proven = str(results.solver.termination_condition), results.solver.is_proven
    problem, worst = results.problem, best.value + case.allowance(best.value)
    bound = problem.lower_bound if model.objective.is_minimizing() else -problem.upper_bound
    verdict.value = values[0] if values else math.nan
    rivals = [b for b in case.by_support.values() if b.value <= worst]
    claims = {
        "unbounded, but the model is not": condition == "unbounded" and best.value > -math.inf,
        "infeasible, but a support has a point": condition == "infeasible"
        and best.value < math.inf,
        f"bound {bound:.9g} beyond {best.value:.9g}": bound > worst,
        "global optimum, but none is attained": is_proven
        and not any(b.is_attained for b in rivals),
        "global optimum, but a support is better": is_proven and not verdict.value <= worst,
        "no optimum, but one is attained": verdict.message.startswith("No optimum exists.")
        and all(b.is_attained for b in rivals),
        "a proven list lacks a member": is_proven and _lacks_a_member(case, values),
    }
    verdict.false_claims += [claim for claim, is_made in claims.items() if is_made]
    remarks = {
        judge.PROVEN: is_proven,
        judge.UNBOUNDED_UNPROVEN: best.value == -math.inf and condition != "unbounded",
        judge.INFEASIBLE_UNPROVEN: best.value == math.inf and condition != "infeasible",
        judge.NO_POINT: math.isfinite(best.value) and not values,
        judge.MISSED: verdict.has_optimum and verdict.value > worst,
    }
    verdict.remarks += [remark for remark, holds in remarks.items() if holds]
    return verdict


def _lacks_a_member(case: Case, values: list[float]) -> bool:
    wanted = case.ranked(clearly=10)[: case.options.get("num_solutions", 1)]
    return len(values) < len(wanted) or any(
        found > best.value + 10 * case.allowance(best.value)
        for found, best in zip(values, wanted, strict=False)
    )


def _checked_values(case: Case, results: Any, faults: list[str]) -> Iterator[float]:
    """Yield Pyomo's own value of each solution, and note each way in which one is infeasible."""
    model, kappa = case.model, max(map(len, case.by_support))
    count = (
        len(results.solution)
        if "num_solutions" in case.options
        else int(results.solver.stationarity is not None)
    )
    for rank in range(count):
        if count > 1:
            model.solutions.select(rank)
        for row in model.component_data_objects(pyo.Constraint, active=True, descend_into=False):
            if -min(row.lslack(), row.uslack()) > judge.ROW_TOLERANCE * _size(row.body) + 1e-280:
                faults.append(f"solution {rank} breaks {row.name}")
        for x in model.component_data_objects(pyo.Var):
            lower, upper = -math.inf if x.lb is None else x.lb, math.inf if x.ub is None else x.ub
            if x.value is not None and not lower <= x.value <= upper:
                faults.append(f"solution {rank} breaks a bound of {x.name}")
        if hasattr(model, "limit") and len(model.limit.support(zero_tol=0)) > kappa:
            faults.append(f"solution {rank} breaks the limit")
        yield int(model.objective.sense) * model.objective()


def _size(expression: Any) -> float:
    if isinstance(expression, SumExpression):
        return sum(map(_size, expression.args))
    if getattr(expression, "nargs", int)() == 1:  # a negation
        return _size(expression.arg(0))
    return abs(pyo.value(expression))
