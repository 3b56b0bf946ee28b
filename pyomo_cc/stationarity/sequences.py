"""Definition 3.1: checks conditions (a) to (e) on the first terms of a sequence."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from pyomo_cc.numerics.linear_algebra import row_peaks
from pyomo_cc.numerics.matrices import Mask, Vector, finite_part
from pyomo_cc.numerics.tolerances import ROUNDING
from pyomo_cc.stationarity.tnlp import Tnlp

FALLING, STALLING = 0.7, 0.9
"""A sequence falls if it comes to the first share of an earlier term, and stalls above the last."""
# Its limit counts as zero if that extrapolates to this share of the last term.
_VANISHING = 0.2


class Term(NamedTuple):
    x: Vector
    rows: Vector
    """The multipliers of all rows."""
    gamma: Vector


class Failure(NamedTuple):
    condition: str
    start: int
    """The term from which it fails."""
    kind: Literal["row", "column"]
    position: int
    reason: str


class SequenceFindings(NamedTuple):
    failures: list[Failure]
    distances: Vector
    residuals: Vector
    """Both per term, and relative."""


def tends_to_zero(values: Vector, tolerance: float) -> bool:
    """Whether nonnegative values end within the tolerance, or extrapolate to zero.

    Terms a quarter, half and all of the way along fall geometrically under any power law, so
    Aitken's formula finds their limit. The last three terms show a late stall.
    """
    count, last = len(values), values[-1]
    if last <= tolerance:
        return True
    if count < 4 or not last <= FALLING * values[count // 4 - 1]:
        return False
    quarter = count // 4
    spaced = values[[quarter - 1, 2 * quarter - 1, 4 * quarter - 1]]
    still_falls = last <= FALLING * values[-3] or _aitken(*values[-3:]) <= STALLING * last
    return still_falls and _aitken(*spaced) <= _VANISHING * last


def _aitken(first: float, second: float, third: float) -> float:
    if not first > second > third:
        return np.inf
    slowing = (first - second) - (second - third)
    return third - (second - third) ** 2 / slowing if slowing > 0 else 0.0


def signed_gaps(tnlp: Tnlp, values: Vector) -> Vector:
    """Per active row, its value less the bound that is active at the limit point."""
    problem, rows = tnlp.point.problem, tnlp.rows
    bounds = np.where(tnlp.row_signs < 0, problem.row_lower[rows], problem.row_upper[rows])
    return values[rows + 1] - bounds


def check_terms(
    tnlp: Tnlp, terms: Sequence[Term], tolerance: float, exempt: Mask | None = None
) -> SequenceFindings:
    """Multipliers of the bounds that are active at the limit point are fitted, and need not
    meet (c). Nor need the ``exempt`` rows meet (d)."""
    point = tnlp.point
    errors, gaps = map(np.array, zip(*(_evaluate(tnlp, term) for term in terms), strict=True))
    x, rows, gamma = map(np.array, zip(*terms, strict=True))
    distances = np.abs(x - point.x) / point.lengths
    failures = []
    for table, reason in (
        (distances, "does not tend to its value at the point"),
        (errors, "has a derivative of the Lagrangian that does not tend to zero"),
    ):
        if not tends_to_zero(table.max(axis=1, initial=0.0), tolerance):
            failures.append(Failure("a", len(terms) - 1, "column", int(table[-1].argmax()), reason))

    effects = np.abs(rows) * row_peaks(point.jacobian[1:], 1 / tnlp.scale)
    allowed = np.where(rows > 0, point.row_at_upper, point.row_at_lower)
    reason = "has a multiplier on a side that is not active at the point"
    failures += _persistent("b", "row", ~allowed & _matters(effects, tolerance), reason)
    stray = ~tnlp.zeros & _matters(np.abs(gamma) / tnlp.scale, tolerance)
    failures += _persistent("b", "column", stray, "is nonzero at the point, yet has a gamma")

    # Each multiplier in units of the objective, in which the one in pi is the objective's size.
    row_shares = np.abs(rows[:, tnlp.rows]) * row_peaks(tnlp.terms, point.lengths)
    gamma_shares = np.abs(gamma) * point.lengths * tnlp.zeros
    pi = np.c_[row_shares, gamma_shares].max(axis=1, initial=objective_unit(tnlp))[:, None]
    wrong = np.zeros(rows.shape, dtype=bool)
    wrong[:, tnlp.rows] = _lasting(row_shares / pi, tolerance) & ~(rows[:, tnlp.rows] * gaps > 0)
    if exempt is not None:
        wrong &= ~exempt
    is_equality = point.row_at_lower & point.row_at_upper
    reason = "has a multiplier that does not share the sign of its violation"
    failures += _persistent("c", "row", wrong & ~is_equality, reason)
    failures += _persistent("d", "row", wrong & is_equality, reason)
    wrong = _lasting(gamma_shares / pi, tolerance) & ~(gamma * x > 0)
    failures += _persistent("e", "column", wrong, "has a gamma that does not share its sign")
    return SequenceFindings(
        failures, distances.max(axis=1, initial=0.0), errors.max(axis=1, initial=0.0)
    )


def objective_unit(tnlp: Tnlp) -> float:
    return float((tnlp.scale * tnlp.point.lengths).max(initial=0.0)) or 1.0


def _evaluate(tnlp: Tnlp, term: Term) -> tuple[Vector, Vector]:
    evaluation = tnlp.point.problem.functions.at(term.x)
    weights = np.r_[1.0, term.rows]
    used = np.flatnonzero(weights)
    jacobian = evaluation.jacobian[used]
    slopes = jacobian.T @ weights[used] + term.gamma
    # Huge multipliers can cancel by luck, so their rounding error counts against them.
    rounding = ROUNDING / 10 * (abs(finite_part(jacobian)).T @ np.abs(weights[used]))
    absorbed = (tnlp.at_lower & (slopes > 0)) | (tnlp.at_upper & (slopes < 0))
    absorbed |= np.isnan(slopes) & tnlp.zeros & (term.x == 0)
    errors = np.where(absorbed, 0.0, (np.abs(slopes) + rounding) / tnlp.scale)
    return np.nan_to_num(errors, nan=np.inf, posinf=np.inf), signed_gaps(tnlp, evaluation.values)


def _matters(effects: Vector, tolerance: float) -> Mask:
    """Entries above the tolerance, unless their column falls steadily to below it."""
    settled = (effects[-1] <= tolerance) & (np.diff(effects[-3:], axis=0) <= 0).all(axis=0)
    return (effects > tolerance) & ~settled


def _lasting(shares: Vector, tolerance: float) -> Mask:
    """Per column: it does not tend to zero."""
    return np.array([not tends_to_zero(column, tolerance) for column in shares.T], dtype=bool)


def _persistent(
    condition: str, kind: Literal["row", "column"], wrong: Mask, reason: str
) -> list[Failure]:
    """A condition need only hold from some term on, so the last quarter decides."""
    tail = max(2, len(wrong) // 4)
    failures = []
    for position in np.flatnonzero(wrong[-tail:].any(axis=0)):
        column = wrong[:, position]
        start = int(np.flatnonzero(column)[-1])
        while start and column[start - 1]:
            start -= 1
        failures.append(Failure(condition, start, kind, int(position), reason))
    return failures
