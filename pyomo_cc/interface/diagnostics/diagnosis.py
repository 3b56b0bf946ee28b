"""Tests a point of a translated model, and words the result in the model's components."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap

from pyomo_cc.numerics.matrices import Mask, Vector, finite_part
from pyomo_cc.numerics.tolerances import FEASIBILITY
from pyomo_cc.problem.problem import Problem
from pyomo_cc.results.report import SequenceTerm, StationarityReport
from pyomo_cc.stationarity.assessment import CLASSES, Assessment
from pyomo_cc.stationarity.choices import assess_as_chosen
from pyomo_cc.stationarity.point import Point, Tolerances, Violation
from pyomo_cc.translate.model import Translation

_SHOWN_VIOLATIONS = 5
# Within this many tolerances, a more accurate solve would probably pass.
_NEAR_MISS = 1e3


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """``gradient + jacobian' row_multipliers + column_multipliers`` is as small as it can be."""

    report: StationarityReport
    row_multipliers: Vector
    column_multipliers: Vector
    """Bound multiplier plus gamma. A derivative that does not exist counts as zero."""
    better_point: Vector | None


def diagnose(
    translation: Translation,
    x: Vector,
    multipliers: Vector | None = None,
    feasibility: float = FEASIBILITY,
    should_stop: Callable[[], bool] = lambda: False,
) -> Diagnosis:
    """Of a solver's point, whose zeros are exact and whose y is the z of Proposition 2.2."""
    problem = translation.problem
    tolerances = Tolerances(max(feasibility, Tolerances.feasibility))
    with np.errstate(all="ignore"):
        try:
            point = Point(problem, x, tolerances)
            result = assess_as_chosen(
                point, problem.entries.sizes(x) == 0, should_stop, multipliers
            )
            if not any(call.record.was_skipped for call in translation.external_calls):
                report, rows = (
                    write_report(translation, result),
                    result.tnlp.spread(result.fit.rows),
                )
                return Diagnosis(report, rows, result.fit.columns, result.better_point)
            cause = "Time ran out"
        except MemoryError:
            cause = "Memory ran out"  # leaving this block frees what the tests had allocated
        except np.linalg.LinAlgError:
            cause = "A factorisation failed"
        return untested(problem, x, multipliers, cause)


def untested(problem: Problem, x: Vector, multipliers: Vector | None, cause: str) -> Diagnosis:
    """Return the diagnosis of a feasible point that could not be tested, for this cause."""
    rows = np.full(problem.row_count, np.nan) if multipliers is None else multipliers
    columns = -(np.r_[1.0, rows] @ finite_part(problem.functions.at(x).jacobian))
    note = f"The point is feasible. {cause} before its stationarity could be tested."
    report = StationarityReport("undetermined", dict.fromkeys(CLASSES), None, notes=(note,))
    return Diagnosis(report, rows, columns, None)


def require_finite(translation: Translation, values: Vector, where: str) -> None:
    for position in np.flatnonzero(~np.isfinite(values))[:1]:
        if position == 0:
            subject = f"Objective '{translation.objective.name}'"
        else:
            kind = "Constraint" if position <= len(translation.constraints) else "Entry"
            subject = f"{kind} '{translation.constraint_name(position - 1)}'"
        raise ValueError(
            f"{subject} is not finite {where}. Give its variables values inside its domain."
        )


def counted_members(translation: Translation) -> Iterator[tuple[Any, int]]:
    """Each member of each entry, with its column."""
    limits = translation.problem.limits
    for declaration, limit in zip(translation.declarations, limits, strict=True):
        members = (member for group in declaration.members for member in group)
        yield from zip(members, limit.members.tolist(), strict=True)


def write_report(
    translation: Translation, result: Assessment, notes: Sequence[str] = ()
) -> StationarityReport:
    if result.violations:
        worst = result.violations[:_SHOWN_VIOLATIONS]
        named = tuple((_name(translation, item), float(item.amount)) for item in worst)
        summary = "Only a feasible point can be stationary."
        if len(result.violations) > len(worst):
            summary += f" These are the worst of {len(result.violations)} violations."
        return StationarityReport(
            result.tag, result.verdicts, False, violations=named, notes=(summary, *notes)
        )
    tnlp, fit = result.tnlp, result.fit
    zeros, variables = tnlp.zeros, translation.variables
    on_bound = ~tnlp.interior & ~zeros
    bounds = _by_member(translation, fit.columns, on_bound)
    bounds.update(
        (variables[j], float(fit.columns[j])) for j in np.flatnonzero(on_bound[: len(variables)])
    )
    entries = translation.problem.entries
    z = entries.by_limit(1.0 * (entries.sizes(tnlp.point.x) == 0))
    better = result.better_point
    return StationarityReport(
        result.tag,
        result.verdicts,
        result.local_minimizer,
        result.residuals,
        multipliers=_mapped(translation.constraints, tnlp.spread(fit.rows)),
        bound_multipliers=bounds,
        gamma=_by_member(translation, np.where(tnlp.undefined, np.nan, fit.columns), zeros),
        large_multipliers=result.has_large_multipliers,
        z=ComponentMap(
            (declaration.component, tuple(of_limit.tolist()))
            for declaration, of_limit in zip(translation.declarations, z, strict=True)
        ),
        constraint_qualification=result.qualification,
        pam_regular=result.pam_regular,
        witness=tuple(
            SequenceTerm(
                _mapped(variables, term.x),
                _mapped(translation.constraints, term.rows),
                _by_member(translation, term.gamma, zeros),
            )
            for term in (result.witness.terms if result.witness else ())
        ),
        better_point=None if better is None else _mapped(variables, better),
        notes=(*_implications(translation, result), *notes),
        _model=translation.objective.model(),
    )


def _mapped(components: Sequence[Any], values: Vector) -> ComponentMap:
    """Lifted rows and columns, which come last, are left out."""
    return ComponentMap(zip(components, values.tolist(), strict=False))


def _by_member(translation: Translation, values: Vector, chosen: Mask) -> ComponentMap:
    """A column that stands for several members is reported once, so that the values add up."""
    members = {j: member for member, j in reversed(list(counted_members(translation)))}
    columns = (j for j in np.flatnonzero(chosen).tolist() if j in members)
    return ComponentMap((members[j], float(values[j])) for j in columns)


def _name(translation: Translation, violation: Violation) -> str:
    if violation.kind == "row":
        return translation.constraint_name(violation.position)
    if violation.kind == "bound":
        return f"bounds of {translation.variable_name(violation.position)}"
    if violation.kind == "choice":
        return translation.choice_name(violation.position)
    declaration = translation.declarations[violation.position]
    if violation.kind == "count":
        return f"count of {declaration.component.name}"
    return f"min_magnitude of {declaration.label(violation.entry)} in {declaration.component.name}"


def _implications(translation: Translation, result: Assessment) -> Iterator[str]:
    tnlp, fit, verdicts = result.tnlp, result.fit, result.verdicts
    if not tnlp.is_differentiable:
        columns = np.flatnonzero(tnlp.undefined & ~tnlp.fixed)
        cause = "The point lies on a kink of abs, min, max or a condition"
        if len(columns):
            cause = f"A derivative in '{translation.variable_name(columns[0])}' does not exist"
        yield f"{cause}, and all these conditions need derivatives."
        return
    if translation.problem.has_discrete:
        yield "These verdicts are for the discrete choices as they are at this point."
    if result.has_large_multipliers:
        yield (
            f"The multipliers are very large (up to {np.abs(fit.rows).max():.1e}). The constraints "
            "are nearly degenerate here, and the exact point nearby may have none."
        )
    if verdicts["CC-M"] is False:
        name = translation.variable_name(int(np.abs(fit.errors).argmax()))
        note = f"No multipliers cancel the gradient; most is left in '{name}'."
        if fit.residual < _NEAR_MISS * tnlp.point.tolerances.stationarity:
            note += " It is a near miss: solve more accurately, or raise stationarity_tol."
        yield note
    if result.witness:
        yield (
            f"{result.tag} rests on a sequence that comes within {result.witness.distance:.0e} of "
            "the point. That is numerical evidence, not a proof."
        )
    if result.local_minimizer is False:
        opening = "Stationary, but not" if verdicts["CC-AM"] else "Not"
        found = "" if result.better_point is None else ": better_point is feasible and better"
        yield f"{opening} a local optimum{found}."
    elif verdicts["CC-AM"]:
        yield "This says nothing of other supports: one of them may have a better objective."
