"""Turns a nearly feasible point into a witness: exact zeros, and rows that hold to rounding.

A solver's tolerance is worth whole units of objective beside log(x + 1e-6) or a penalty of 1e6,
so no claim is judged against a point as a solver left it.
"""

import math
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr
from scipy.optimize import Bounds, minimize

from benchmarks.judges.description import Description, Row
from benchmarks.judges.functions import Affine, Function, Point, linear, variable

TOLERANCE = 1e-14


class Restriction(NamedTuple):
    """What a choice of support asks of one member: to be zero, or large on one side."""

    form: Affine
    lower: float
    upper: float


def restrictions_at(description: Description, x: Point, tolerance: float) -> list[Restriction]:
    restrictions = []
    for limit in description.limits:
        flags = [entry.is_nonzero(x, tolerance) for entry in limit.entries]
        for entry, is_nonzero in zip(limit.entries, flags, strict=True):
            if not is_nonzero:
                restrictions += [Restriction(member, *entry.at_zero) for member in entry.members]
            elif entry.magnitude:
                largest = max(entry.members, key=lambda member: entry.extent(member, x))
                sign = 1 if largest.at(x) > 0 else -1
                restrictions.append(Restriction(largest, *entry.beyond_magnitude(sign)))
        if limit.count is not None:
            restrictions.append(Restriction(variable(limit.count), sum(flags), math.inf))
    return restrictions


def best_witness(description: Description, points: Iterable[Point | None]) -> Point | None:
    """The best of the points that the model allows. Every witness passes through here."""
    allowed = (x for x in points if x is not None and description.allows(x, TOLERANCE))
    return min(allowed, key=description.objective.value, default=None)


def witness_near(
    description: Description, x: Point, restrictions: Iterable[Restriction]
) -> Point | None:
    """Keeps the integers, the zeros of the ordered sets and the side of each kink that `x` has."""
    lower = np.array([v.lower for v in description.variables], dtype=float)
    upper = np.array([v.upper for v in description.variables], dtype=float)
    held = [(i, v.rounded(x[i])) for i, v in enumerate(description.variables) if v.integer]
    held += [(i, 0.0) for ordered in description.sets for i in ordered.zeros_near(x)]
    in_force = [row for row in description.all_rows if row.is_in_force(x)]
    rows = list(in_force)
    for form, least, most in (*restrictions, *((variable(i), at, at) for i, at in held)):
        (i, coefficient), *others = form.coefficients.items()
        if others or coefficient != 1:
            rows.append(Row(linear(form.coefficients, form.constant), least, most))
        else:
            lower[i] = max(lower[i], least - form.constant)
            upper[i] = min(upper[i], most - form.constant)
    if np.any(lower > upper):
        return None
    start = np.clip(x, lower, upper)
    objective, margins = description.objective.piece_at(start)
    for k, row in enumerate(rows):
        body, more = row.body.piece_at(start)
        rows[k], margins = replace(row, body=body), margins + more
    borders = [Row(margin, lower=0.0) for margin in margins]
    points = [start, _polished(objective, rows + borders, lower, upper, start)]
    # The piece of a row can hold on the wrong side of its border, where the row does not.
    rows[: len(in_force)] = in_force
    cleaned = (_cleaned(rows, lower, upper, point) for point in points if point is not None)
    return best_witness(description, cleaned)


def _polished(
    objective: Function, rows: list[Row], lower: np.ndarray, upper: np.ndarray, start: np.ndarray
) -> np.ndarray | None:
    free = lower < upper
    if not free.any():
        return None

    def whole(values: np.ndarray) -> list[float]:
        x = start.copy()
        x[free] = values
        return np.clip(x, lower, upper).tolist()

    def constraint(kind: str, row: Row, sign: int, side: float) -> dict:
        return {
            "type": kind,
            "fun": lambda values: sign * (row.body.value(whole(values)) - side),
            "jac": lambda values: sign * row.body.gradient(whole(values))[free],
        }

    equalities = _independent([row for row in rows if row.lower == row.upper], start, free)
    constraints = [constraint("eq", row, 1, row.lower) for row in equalities] + [
        constraint("ineq", row, sign, side)
        for row in rows
        for sign, side in ((1, row.lower), (-1, row.upper))
        if row.lower < row.upper and math.isfinite(side)
    ]
    scale = max(abs(objective.value(start)), 1e-6)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            result = minimize(
                lambda values: objective.value(whole(values)) / scale,
                start[free],
                jac=lambda values: objective.gradient(whole(values))[free] / scale,
                method="SLSQP",
                bounds=Bounds(lower[free], upper[free]),
                constraints=constraints,
                options={"ftol": 1e-14, "maxiter": 60},
            )
        except ArithmeticError:
            return None
    return np.array(whole(result.x)) if np.all(np.abs(result.x) < 1e9) else None


def _independent(equalities: list[Row], x: np.ndarray, free: np.ndarray) -> list[Row]:
    """SLSQP refuses redundant equalities."""
    if not equalities:
        return []
    normals = np.array([row.body.gradient(x)[free] for row in equalities])
    triangle, order = qr(normals.T, mode="r", pivoting=True)
    return [equalities[k] for k in order[: np.sum(np.abs(np.diag(triangle)) > 1e-9)]]


def _cleaned(rows: list[Row], lower: np.ndarray, upper: np.ndarray, x: np.ndarray) -> Point | None:
    """Newton steps of least length onto the sides that are broken, with bounds held exactly."""
    sides = {k: row.lower for k, row in enumerate(rows) if row.lower == row.upper}
    for _ in range(10):
        x = np.where(np.abs(x) < 1e-12, 0.0, x)
        x = np.where(x < lower + 1e-12, lower, np.where(x > upper - 1e-12, upper, x))
        point = x.tolist()
        try:
            values = [row.body.value(point) for row in rows]
        except OverflowError:
            return None
        broken = [k for k, row in enumerate(rows) if not row.holds(values[k], point, TOLERANCE / 4)]
        free = (lower < x) & (x < upper)
        if not broken or not free.any():
            break
        sides |= {k: min(max(values[k], rows[k].lower), rows[k].upper) for k in broken}
        normals = np.array([rows[k].body.gradient(point)[free] for k in sides])
        errors = [side - values[k] for k, side in sides.items()]
        x[free] += np.linalg.lstsq(normals, errors, rcond=1e-12)[0]
    return point
