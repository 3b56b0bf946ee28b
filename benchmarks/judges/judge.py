"""Sets cc_salm's answer against the truth: which claims are false, and which are only weak."""

import math
from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo

from benchmarks.judges import model_checks
from benchmarks.judges.answer import Answer, ask
from benchmarks.judges.description import Description, Row
from benchmarks.judges.functions import Point
from benchmarks.judges.truth import Truth
from benchmarks.judges.witness import best_witness, restrictions_at, witness_near
from benchmarks.judges.writer import pyomo_model, variables_of
from pyomo_cc import CardinalityConstraint

# Ten times the solver's default, as it may add up a row's terms in another way.
ROW_TOLERANCE = 1e-7
LIMIT_TOLERANCE = 1e-9
GAP = 1e-6

PROVEN = "proven global"
MISSED = "optimum missed"
NO_POINT = "no point found though one exists"
INFEASIBLE_UNPROVEN = "infeasible left unproven"
UNBOUNDED_UNPROVEN = "unbounded left unproven"
NOT_OPTIMAL = "termination not optimal"
UNDECIDED = "SCIP undecided"
BEATEN = "SCIP's optimum beaten"


@dataclass
class Verdict:
    false_claims: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    # Feasible and bounded.
    has_optimum: bool = False
    # In base units, as minimised.
    value: float = math.nan
    best: float = math.nan
    message: str = ""


def solve_and_judge(description: Description, truth: Truth, **options: Any) -> Verdict:
    model = pyomo_model(description)
    try:
        _solve_before(description, model, options)
        answer = ask(model, **options)
    except Exception as error:
        has_optimum = truth.witness is not None and truth.status != "unbounded"
        return Verdict([f"exception {error!r}"], has_optimum=has_optimum)
    return judge(description, truth, model, answer)


def _solve_before(description: Description, model: Any, options: dict[str, Any]) -> None:
    limits = list(model.component_objects(CardinalityConstraint))
    if description.solved_before == "without its limits":
        for limit in limits:
            limit.deactivate()
    if description.solved_before:
        ask(model, **options)
    for limit in limits:
        limit.activate()


def judge(description: Description, truth: Truth, model: Any, answer: Answer) -> Verdict:
    verdict = Verdict(message=answer.message)
    point, witness = None, truth.witness
    if answer.tag is not None:
        verdict.false_claims += _faults_of_the_point(description, model, answer)
        if not verdict.false_claims:
            point = _base_point(description, model)
            verdict.value = description.objective.value(point)
            # Polishing the solver's own point can refute it where SCIP's tolerances cannot.
            restrictions = restrictions_at(description, point, LIMIT_TOLERANCE)
            own = witness_near(description, point, restrictions)
            witness = best_witness(description, [witness, own])
    elif answer.condition in ("optimal", "feasible") or answer.claims_global:
        verdict.false_claims.append(f"{answer.condition} without a point")

    if answer.condition == "unbounded" and truth.status != "unbounded":
        verdict.false_claims.append("unbounded, but the model is not")
    if answer.condition == "infeasible" and witness is not None:
        verdict.false_claims.append("infeasible, but a witness exists")

    if truth.status == "unbounded":
        if answer.claims_global or math.isfinite(answer.bound):
            verdict.false_claims.append("a bound or a global optimum, but the model is unbounded")
        if answer.condition != "unbounded":
            verdict.remarks.append(UNBOUNDED_UNPROVEN)
    elif witness is not None:
        _judge_values(description, answer, point, witness, verdict)
    elif truth.status == "infeasible" and answer.condition != "infeasible":
        verdict.remarks.append(INFEASIBLE_UNPROVEN)

    if truth.status == "undecided":
        verdict.remarks.append(UNDECIDED)
    elif witness is not truth.witness and (
        truth.witness is None
        or description.objective.value(truth.witness)
        > verdict.best + allowance(description, witness)
    ):
        verdict.remarks.append(BEATEN)
    return verdict


def allowance(description: Description, x: Point) -> float:
    """How far a value may be from the objective at this point, and still count as equal."""
    # A side to which M was added before the solver saw it has lost digits for good.
    lost = sum(row.blur for row in description.rows if row.when and row.when.spelling == "expanded")
    slope = abs(description.objective.gradient(x)).sum() if lost else 0.0
    return GAP * abs(description.objective.value(x)) + _rounding(description, x) + lost * slope


def _rounding(description: Description, x: Point) -> float:
    # The constant serves an optimum of zero. Base units put the least cost at 1e-5.
    return 1e-13 * description.objective.size(x) + 1e-12


def _judge_values(
    description: Description, answer: Answer, point: Point | None, witness: Point, verdict: Verdict
) -> None:
    verdict.has_optimum = True
    verdict.best = description.objective.value(witness)
    worst = verdict.best + allowance(description, witness)
    bound = description.base_objective(answer.bound)
    if not bound <= worst:
        verdict.false_claims.append(f"bound {bound:.9g} beyond a witness at {verdict.best:.9g}")
    if answer.tag is None:
        verdict.remarks.append(NO_POINT)
    if point is None:
        return
    if answer.condition != "optimal":
        verdict.remarks.append(NOT_OPTIMAL)
    if verdict.value > worst:
        verdict.remarks.append(MISSED)
        if answer.claims_global:
            claim = f"global optimum at {verdict.value:.9g}, but a witness has {verdict.best:.9g}"
            verdict.false_claims.append(claim)
    elif answer.claims_global:
        verdict.remarks.append(PROVEN)


def _base_point(description: Description, model: Any) -> list[float]:
    """A variable that the model does not use has no value, and any within its bounds will do."""
    return [
        (_any_value(x) if x.value is None else x.value) / v.unit
        for x, v in zip(variables_of(model), description.variables, strict=True)
    ]


def _value(body: Any, row: Row, point: Point) -> float:
    """By Pyomo's arithmetic, unless it holds a variable with a coefficient of zero and no value."""
    value = pyo.value(body, exception=False)
    return row.body.value(point) if value is None else value


def _any_value(x: Any) -> float:
    lower, upper = (
        sign * math.inf if end is None else end for sign, end in zip((-1, 1), x.bounds, strict=True)
    )
    value = min(max(0.0, lower), upper)
    return (math.ceil(value) if value > 0 else math.floor(value)) if x.is_integer() else value


def _faults_of_the_point(description: Description, model: Any, answer: Answer) -> list[str]:
    for fault in model_checks.faults_of_variables(model):
        return [fault]
    point = _base_point(description, model)
    faults = [
        f"the point breaks row {k}"
        for k, row in enumerate(description.rows)
        if not row.holds(_value(model.bodies[k], row, point), point, ROW_TOLERANCE, row.blur)
    ]
    faults += [
        f"the point breaks limit {k}"
        for k, limit in enumerate(description.limits)
        if not limit.holds(point, LIMIT_TOLERANCE)
    ]
    faults += model_checks.faults_of_sets(model)
    faults += model_checks.faults_of_generated_rows(model, ROW_TOLERANCE)
    if answer.tag == "infeasible":
        faults.append("the point is tagged infeasible")
    actual = pyo.value(model.objective, exception=False)
    base = description.base_objective
    actual = base(actual) if isinstance(actual, float) else description.objective.value(point)
    if not abs((said := base(answer.objective)) - actual) <= 1e4 * _rounding(description, point):
        faults.append(f"objective reported as {said!r}, but the point has {actual!r}")
    return faults
