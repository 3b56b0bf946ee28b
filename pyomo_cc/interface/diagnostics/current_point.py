"""Reads the point that a model holds, with its zeros made exact, and tests it."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

import numpy as np

from pyomo_cc.interface.diagnostics.diagnosis import require_finite, write_report
from pyomo_cc.modeling.declaration import Declaration
from pyomo_cc.modeling.zeros import NOISE, nonzero_flags
from pyomo_cc.numerics.matrices import Mask, Vector
from pyomo_cc.problem.limits import Limit
from pyomo_cc.problem.problem import Problem
from pyomo_cc.results.report import StationarityReport
from pyomo_cc.stationarity.choices import assess_as_chosen
from pyomo_cc.stationarity.point import CLEARLY, Point, Tolerances
from pyomo_cc.translate.model import Translation, translate


def classify_current_point(
    model: Any, stationarity_tol: float, feasibility_tol: float, zero_tol: float | None
) -> StationarityReport:
    tolerances = Tolerances(
        feasibility=tolerance_of(feasibility_tol, "feasibility_tol"),
        stationarity=tolerance_of(stationarity_tol, "stationarity_tol"),
    )
    translation = translate(model, transformed=True, tolerance=tolerances.feasibility)
    with np.errstate(all="ignore"):
        point = current_point(translation, tolerances, zero_tol)
        nonzero_y, complaint = _read_y(translation, point)
        result = assess_as_chosen(point, nonzero_y)
    notes = []
    if complaint and not result.violations:
        result.verdicts["CC-S"] = False
        notes.append(complaint)
    if zero_tol is None and (rounded := point.moved[point.x == 0].max(initial=0.0)) > NOISE:
        notes.append(f"Entries as large as {rounded:.1e} were read as zero; zero_tol sets that.")
    if zero_tol is None and any(item.kind == "count" for item in result.violations):
        notes.append("If some entries are only a solver's noise, pass a zero_tol above them.")
    return write_report(translation, result, notes)


def tolerance_of(given: Any, name: str) -> float:
    if not (isinstance(given, Real) and 0 < float(given) < 1):
        raise ValueError(f"{name} is relative: give a number between 0 and 1, not {given!r}.")
    return float(given)


def nonnegative(given: Any, name: str) -> float:
    if not (isinstance(given, Real) and 0 <= float(given) < math.inf):
        raise ValueError(f"{name} must be a finite number, zero or more, not {given!r}.")
    return float(given)


def current_point(
    translation: Translation, tolerances: Tolerances, zero_tol: float | None
) -> Point:
    if zero_tol is not None:
        zero_tol = nonnegative(zero_tol, "zero_tol")
    values = translation.current_values()
    for column in np.flatnonzero(~np.isfinite(values))[:1]:
        raise ValueError(
            f"Variable '{translation.variable_name(column)}' has no finite value. Solve the "
            "model, or give every variable a value."
        )
    problem = translation.problem
    given = translation.lift(values)
    # Interior-point solvers relax the bounds a little, where a function may have no value.
    inside = problem.clip(given)
    noise = tolerances.feasibility * min(1.0, np.abs(values).max(initial=0.0) or 1.0) / 10
    allowed = np.where(inside == 0, noise, np.minimum(noise, np.abs(inside) / CLEARLY))
    allowed = np.maximum(allowed, tolerances.feasibility * np.abs(inside))
    x = np.where(np.abs(inside - given) <= allowed, inside, given)
    before_zeros = x.copy()
    for declaration, limit in zip(translation.declarations, problem.limits, strict=True):
        nonzero = np.array(
            nonzero_flags(declaration.members, declaration.magnitudes, zero_tol), dtype=bool
        )
        if zero_tol is None:
            nonzero &= ~_is_noise(declaration, limit, before_zeros, nonzero, tolerances.feasibility)
        columns = limit.members[~nonzero[limit.owners]]
        x[columns[np.isfinite(x[columns])]] = 0.0
    x = _with_exact_choices(problem, x, tolerances.feasibility)
    point = Point(problem, x, tolerances, np.where(np.isfinite(given), given, x))
    if not np.isfinite(point.values).all():
        # A lifted column that is not finite spoils every row, so look for the cause without it.
        require_finite(translation, problem.functions.at(np.nan_to_num(x)).values, "at the point")
        require_finite(translation, point.values, "at the point")
    return point


def _with_exact_choices(problem: Problem, x: Vector, tolerance: float) -> Vector:
    """Other solvers leave integers, sets and counts a little off, and kinks must follow."""
    if problem.has_discrete:
        x, counts = problem.discrete.snapped(x, tolerance).copy(), problem.entries.count_columns
        whole = np.round(x[counts])
        x[counts] = np.where(np.abs(x[counts] - whole) <= tolerance * whole, whole, x[counts])
    if problem.kinks:
        x = problem.kinks.completed(problem.functions, x, problem.counted & (x == 0))
        x = problem.discrete.snapped(x, tolerance)
    return x


def _is_noise(
    declaration: Declaration, limit: Limit, x: Vector, nonzero: Mask, tolerance: float
) -> Mask:
    """Entries within the tolerance of zero that the limit or its y requires to be zero."""
    sizes = limit.entry_sizes(x)
    largest = max(sizes.max(initial=0.0), limit.magnitudes.max(initial=0.0))
    is_tiny = sizes <= tolerance * min(1.0, largest if limit.kappa else 1.0)
    must_be_zero = sizes < limit.magnitudes / 2
    if (y := _y_values(declaration)) is not None:
        must_be_zero |= np.abs(y) > math.sqrt(tolerance)
    noise = is_tiny & must_be_zero
    kappa = limit.kappa if limit.count is None else min(limit.kappa, x[limit.count] + tolerance)
    return is_tiny if np.count_nonzero(nonzero & ~noise & (sizes > 0)) > kappa else noise


def _y_values(declaration: Declaration) -> Vector | None:
    if declaration.y is None:
        return None
    y = np.array([variable.value for variable in declaration.y], dtype=float)
    for position in np.flatnonzero(~np.isfinite(y))[:1]:
        raise ValueError(
            f"Variable '{declaration.y[position].name}' has no finite value. Solve the relaxed "
            "model, or give it one."
        )
    return y


def _read_y(translation: Translation, point: Point) -> tuple[Mask | None, str | None]:
    """Per entry, whether y is not zero; or why y is not feasible. A limit with no y takes z."""
    if all(declaration.y is None for declaration in translation.declarations):
        return None, None
    tolerance, masks = point.tolerances.feasibility, []
    kappas = point.problem.entries.allowed(point.x)
    for declaration, limit, kappa in zip(
        translation.declarations, point.problem.limits, kappas, strict=True
    ):
        sizes, y = limit.entry_sizes(point.x), _y_values(declaration)
        if y is None:
            y = 1.0 * (sizes == 0)
        count, slack = limit.entry_count, tolerance * max(1, limit.entry_count)
        is_feasible = (
            (y <= 1 + tolerance).all()
            and (np.abs(y) * sizes <= tolerance * np.maximum(sizes, min(1.0, point.largest))).all()
            and y.sum() >= count - kappa - slack
            and (not limit.at_least or y.sum() <= count - limit.at_least + slack)
            and (y[(sizes == 0) & (limit.magnitudes > 0)] >= 1 - tolerance).all()
        )
        if not is_feasible:
            return None, (
                f"The y of '{declaration.component.name}' is not feasible for the relaxation at "
                "this x. The z of this report is."
            )
        masks.append((sizes == 0) & (np.abs(y) > tolerance))
    return np.concatenate(masks), None
