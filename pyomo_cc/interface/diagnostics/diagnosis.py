"""Tests the stationarity of a solver's point, and reports it in terms of the model's components."""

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
from pyomo_cc.stationarity.assessment import CLASSES, Assessment, assess_with_discrete_fixed
from pyomo_cc.stationarity.point import Point, Tolerances, Violation
from pyomo_cc.translate.model import Translation

_SHOWN_VIOLATIONS = 5
# If the residual is within this many tolerances, a more accurate solve would probably pass.
_NEAR_MISS = 1e3


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """The stationarity report of a point, with its multipliers and a better point as arrays.

    The multipliers make ``gradient + jacobian' row_multipliers + column_multipliers`` as small as
    it can be. Pickles of earlier releases name this class and its attributes.
    """

    report: StationarityReport
    row_multipliers: Vector
    column_multipliers: Vector
    """Each variable's bound multiplier plus its gamma. A missing derivative counts as zero."""
    better_point: Vector | None


def diagnose(
    translation: Translation,
    x: Vector,
    multipliers: Vector | None = None,
    feasibility: float = FEASIBILITY,
    should_stop: Callable[[], bool] = lambda: False,
) -> Diagnosis:
    """Test the stationarity of a solver's point ``x``, and return its report and multipliers.

    The zeros of ``x`` must be exact. For CC-S, y is one at each zero entry (Proposition 2.2).
    ``multipliers`` are the solver's, for all rows. If time or memory runs out, or a factorisation
    fails, the report is "undetermined".
    """
    problem = translation.problem
    tolerances = Tolerances(max(feasibility, Tolerances.feasibility))
    with np.errstate(all="ignore"):
        try:
            point = Point(problem, x, tolerances)
            nonzero_y = problem.entries.sizes(x) == 0
            result = assess_with_discrete_fixed(point, nonzero_y, should_stop, multipliers)
            if not any(call.record.was_skipped for call in translation.external_calls):
                report = write_report(translation, result)
                rows = result.tnlp.for_all_rows(result.fit.rows)
                return Diagnosis(report, rows, result.fit.columns, result.better_point)
            cause = "Time ran out"
        except MemoryError:
            cause = "Memory ran out"  # leaving this block frees what the tests had allocated
        except np.linalg.LinAlgError:
            cause = "A factorisation failed"
        return untested(problem, x, multipliers, cause)


def untested(problem: Problem, x: Vector, multipliers: Vector | None, cause: str) -> Diagnosis:
    """Return an "undetermined" diagnosis of a feasible point, with a note that gives the cause."""
    rows = np.full(problem.row_count, np.nan) if multipliers is None else multipliers
    columns = -(np.r_[1.0, rows] @ finite_part(problem.functions.at(x).jacobian))
    note = f"The point is feasible. {cause} before its stationarity could be tested."
    report = StationarityReport("undetermined", dict.fromkeys(CLASSES), None, notes=(note,))
    return Diagnosis(report, rows, columns, None)


def counted_members(translation: Translation) -> Iterator[tuple[Any, int]]:
    """Yield each variable or expression that a limit counts, with its column in the problem."""
    limits = translation.problem.limits
    for declaration, limit in zip(translation.declarations, limits, strict=True):
        members = (member for group in declaration.members for member in group)
        yield from zip(members, limit.members.tolist(), strict=True)


def write_report(
    translation: Translation, result: Assessment, notes: Sequence[str] = ()
) -> StationarityReport:
    """Return the assessment as a report on the model's components, with ``notes`` appended."""
    if result.violations:
        worst = result.violations[:_SHOWN_VIOLATIONS]
        named = tuple((violation_name(translation, item), float(item.amount)) for item in worst)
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
        multipliers=_mapped(translation.constraints, tnlp.for_all_rows(fit.rows)),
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
            for term in (result.sequence.terms if result.sequence else ())
        ),
        better_point=None if better is None else _mapped(variables, better),
        notes=(*_notes(translation, result), *notes),
        _model=translation.objective.model(),
    )


def _mapped(components: Sequence[Any], values: Vector) -> ComponentMap:
    """Map each component to its value. Auxiliary rows and columns come last, and are left out."""
    return ComponentMap(zip(components, values.tolist(), strict=False))


def _by_member(translation: Translation, values: Vector, chosen: Mask) -> ComponentMap:
    """Map the counted members in the ``chosen`` columns to their values.

    A column that stands for several members is reported once, so that the values add up.
    """
    members = {j: member for member, j in reversed(list(counted_members(translation)))}
    columns = (j for j in np.flatnonzero(chosen).tolist() if j in members)
    return ComponentMap((members[j], float(values[j])) for j in columns)


def violation_name(translation: Translation, violation: Violation) -> str:
    """Return the name, in the user's model, of the requirement that is violated."""
    if violation.kind == "row":
        return translation.constraint_name(violation.position)
    if violation.kind == "bound":
        return f"bounds of {translation.variable_name(violation.position)}"
    if violation.kind == "discrete":
        return translation.discrete_name(violation.position)
    declaration = translation.declarations[violation.position]
    if violation.kind == "count":
        return f"count of {declaration.component.name}"
    return f"min_magnitude of {declaration.label(violation.entry)} in {declaration.component.name}"


def _notes(translation: Translation, result: Assessment) -> Iterator[str]:
    """Yield the sentences that explain what the verdicts on a feasible point imply."""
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
    if result.sequence:
        yield (
            f"{result.tag} rests on a sequence that comes within {result.sequence.distance:.0e} of "
            "the point. That is numerical evidence, not a proof."
        )
    if result.local_minimizer is False:
        opening = "Stationary, but not" if verdicts["CC-AM"] else "Not"
        found = "" if result.better_point is None else ": better_point is feasible and better"
        yield f"{opening} a local optimum{found}."
    elif verdicts["CC-AM"]:
        yield "This says nothing of other supports: one of them may have a better objective."
