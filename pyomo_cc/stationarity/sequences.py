"""Checks and constructs the sequences that define CC-AM and CC-PAM points (Definition 3.1).

A sequence of points x and multipliers (lambda, mu, gamma) is CC-AM if it meets (a) and (b), and
CC-PAM if it meets all of these:

    (a) x tends to the point, and the gradient of the Lagrangian tends to zero.
    (b) Only the constraints that are active at the point, and its zeros, have multipliers.
    (c) lambda_i * g_i(x) > 0, unless lambda_i / pi tends to zero.
    (d) mu_j * h_j(x) > 0, unless mu_j / pi tends to zero.
    (e) gamma_i * x_i > 0, unless gamma_i / pi tends to zero.

Here pi is the largest of one and the multipliers' sizes. Only finitely many terms are known, so
limits are judged by extrapolation.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from pyomo_cc.numerics.linear_algebra import row_peaks
from pyomo_cc.numerics.matrices import Mask, Vector, dense, finite_part, quotient
from pyomo_cc.numerics.tolerances import ROUNDING
from pyomo_cc.stationarity.multipliers import sign_bounds, signed_least_squares
from pyomo_cc.stationarity.point import CLEARLY
from pyomo_cc.stationarity.tnlp import Tnlp

# A sequence falls if a term is below the first share of an earlier one. Above the second it stalls.
_FALLING, _STALLING = 0.7, 0.9
# A limit counts as zero if its extrapolation is below this share of the last term.
_VANISHING = 0.2

# Sequences are constructed with dense matrices, and so only up to this size.
_LARGEST_SYSTEM = 500
_PENALTIES = 10.0 ** np.arange(1, 31)
_NEWTON_STEPS, _SHORT_STEP = 25, 1e-5
_RADII = 10.0 ** -np.arange(2, 8)
_STARTS = 8
_GAUSS_NEWTON_STEPS, _LEAST_SQUARES_STEPS = 6, 30
# A shorter sequence shows no trend.
_FEWEST_TERMS = 4
# A row whose gradient is zero at the point is scaled by its gradient this many lengths away.
_NEARBY = (0.05, 0.1)


class Term(NamedTuple):
    """One term of a sequence: a point and its multipliers."""

    x: Vector
    rows: Vector
    """The multipliers of all rows."""
    gamma: Vector


class Failure(NamedTuple):
    """A condition of Definition 3.1 that a sequence fails, and the row or variable at fault."""

    condition: str
    start: int
    """The index of the term from which the condition fails."""
    kind: Literal["row", "column"]
    position: int
    reason: str


def _tends_to_zero(values: Vector, tolerance: float) -> bool:
    """Return whether nonnegative values end within the tolerance, or extrapolate to zero.

    Under any power law, the terms a quarter, half and all of the way along fall geometrically, so
    Aitken's formula finds their limit. The last three terms reveal a late stall.
    """
    count, last = len(values), values[-1]
    if last <= tolerance:
        return True
    if count < 4 or not last <= _FALLING * values[count // 4 - 1]:
        return False
    quarter = count // 4
    spaced = values[[quarter - 1, 2 * quarter - 1, 4 * quarter - 1]]
    still_falls = last <= _FALLING * values[-3] or _aitken(*values[-3:]) <= _STALLING * last
    return still_falls and _aitken(*spaced) <= _VANISHING * last


def _aitken(first: float, second: float, third: float) -> float:
    """Return Aitken's estimate of the limit of three terms, or infinity if they do not fall."""
    if not first > second > third:
        return np.inf
    slowing = (first - second) - (second - third)
    return third - (second - third) ** 2 / slowing if slowing > 0 else 0.0


def check_terms(
    tnlp: Tnlp, terms: Sequence[Term], tolerance: float, exempt: Mask | None = None
) -> tuple[list[Failure], Vector, Vector]:
    """Check conditions (a) to (e) on a sequence that should tend to the point of ``tnlp``.

    Return the failures, each term's relative distance from the point, and each term's relative
    residual in the gradient of the Lagrangian. The multipliers of active variable bounds are
    fitted, and need not meet (c). The ``exempt`` rows need not meet (c) or (d).
    """
    point = tnlp.point
    errors, gaps = map(np.array, zip(*(_evaluate(tnlp, term) for term in terms), strict=True))
    x, rows, gamma = map(np.array, zip(*terms, strict=True))
    distances = np.abs(x - point.x) / point.lengths
    failures = []
    for table, reason in (
        (distances, "does not tend to its value at the point"),
        (errors, "has a derivative of the Lagrangian that does not tend to zero"),
    ):
        if not _tends_to_zero(table.max(axis=1, initial=0.0), tolerance):
            failures.append(Failure("a", len(terms) - 1, "column", int(table[-1].argmax()), reason))

    effects = np.abs(rows) * row_peaks(point.jacobian[1:], 1 / tnlp.scale)
    allowed = np.where(rows > 0, point.row_at_upper, point.row_at_lower)
    reason = "has a multiplier on a side that is not active at the point"
    failures += _persistent("b", "row", ~allowed & _matters(effects, tolerance), reason)
    misplaced = ~tnlp.zeros & _matters(np.abs(gamma) / tnlp.scale, tolerance)
    failures += _persistent("b", "column", misplaced, "is nonzero at the point, yet has a gamma")

    # Multipliers are put in the objective's units, so the 1 in pi becomes the objective's size.
    row_shares = np.abs(rows[:, tnlp.rows]) * row_peaks(tnlp.terms, point.lengths)
    gamma_shares = np.abs(gamma) * point.lengths * tnlp.zeros
    pi = np.c_[row_shares, gamma_shares].max(axis=1, initial=tnlp.objective_unit())[:, None]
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
    return failures, distances.max(axis=1, initial=0.0), errors.max(axis=1, initial=0.0)


def _evaluate(tnlp: Tnlp, term: Term) -> tuple[Vector, Vector]:
    """Return a term's relative errors in the Lagrangian's gradient, and its rows' signed gaps."""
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
    return np.nan_to_num(errors, nan=np.inf, posinf=np.inf), tnlp.signed_gaps(evaluation.values)


def _matters(effects: Vector, tolerance: float) -> Mask:
    """Mark the entries above the tolerance, except in columns that fall steadily to below it."""
    settled = (effects[-1] <= tolerance) & (np.diff(effects[-3:], axis=0) <= 0).all(axis=0)
    return (effects > tolerance) & ~settled


def _lasting(shares: Vector, tolerance: float) -> Mask:
    """Mark the columns that do not tend to zero."""
    return np.array([not _tends_to_zero(column, tolerance) for column in shares.T], dtype=bool)


def _persistent(
    condition: str, kind: Literal["row", "column"], wrong: Mask, reason: str
) -> list[Failure]:
    """Return a failure for each column of ``wrong`` that is true in the last quarter of the terms.

    Earlier terms do not matter, as a condition need only hold from some term on.
    """
    tail = max(2, len(wrong) // 4)
    failures = []
    for position in np.flatnonzero(wrong[-tail:].any(axis=0)):
        column = wrong[:, position]
        start = int(np.flatnonzero(column)[-1])
        while start and column[start - 1]:
            start -= 1
        failures.append(Failure(condition, start, kind, int(position), reason))
    return failures


class FoundSequence(NamedTuple):
    """A sequence that was constructed, with the relative distance and residual of its last term."""

    terms: list[Term]
    distance: float
    residual: float
    """Both of the last term, and relative."""


class _Linearisation(NamedTuple):
    """The objective's gradient, the constraints with their Jacobian, and the Hessian."""

    gradient: Vector
    gaps: Vector
    jacobian: Vector
    hessian: Vector


class _ScaledProblem:
    """The tightened problem in terms of a step ``u`` from the point.

    The active rows, the active bounds and the zeros form one list of constraints. The step, the
    objective and each constraint are scaled to order one.
    """

    def __init__(self, tnlp: Tnlp) -> None:
        self.tnlp, point = tnlp, tnlp.point
        in_rows = point.problem.functions.jacobian_pattern[tnlp.rows + 1].sum(axis=0)
        # A zero that appears in no active row gains nothing by moving.
        self.columns = np.flatnonzero(~tnlp.fixed | ((np.ravel(in_rows) > 0) & ~tnlp.undefined))
        self.at_bounds = np.flatnonzero(~tnlp.interior[self.columns])
        self.signs = np.r_[tnlp.row_signs, tnlp.bound_signs[self.columns[self.at_bounds]]]
        self.lengths = point.lengths[self.columns]
        self.unit = tnlp.objective_unit()
        self.scale = tnlp.scale[self.columns] * self.lengths / self.unit
        self.is_small = len(self.columns) + len(self.signs) <= _LARGEST_SYSTEM
        if self.is_small:
            peaks = row_peaks(tnlp.terms, point.lengths)
            nearby = dense(tnlp.jacobian_at(self._x(np.linspace(*_NEARBY, len(self.columns)))))
            peaks = np.where(peaks > 0, peaks, np.nan_to_num(row_peaks(nearby[1:], point.lengths)))
            self.row_factors = quotient(np.ones(len(peaks)), peaks)

    def _x(self, u: Vector) -> Vector:
        """Return the original variables after the step ``u``."""
        x = self.tnlp.point.x.copy()
        x[self.columns] += self.lengths * u
        return x

    def _rows(self, multipliers: Vector) -> Vector:
        """Return the unscaled multipliers of all rows."""
        return self.tnlp.for_all_rows(
            multipliers[: len(self.row_factors)] * self.row_factors * self.unit
        )

    def linearise(self, u: Vector, multipliers: Vector) -> _Linearisation | None:
        """Return the scaled derivatives after the step ``u``, or None if one is not finite."""
        tnlp, columns, lengths = self.tnlp, self.columns, self.lengths
        evaluation = tnlp.point.problem.functions.at(self._x(u))
        slopes = dense(evaluation.jacobian[tnlp.function_rows][:, columns]) * lengths
        hessian = evaluation.hessian(np.r_[1.0, self._rows(multipliers)]).block(columns, columns)
        result = _Linearisation(
            slopes[0] / self.unit,
            np.r_[tnlp.signed_gaps(evaluation.values) * self.row_factors, u[self.at_bounds]],
            np.vstack([slopes[1:] * self.row_factors[:, None], np.eye(len(u))[self.at_bounds]]),
            dense(hessian) * np.outer(lengths, lengths) / self.unit,
        )
        return result if all(np.isfinite(part).all() for part in result) else None

    def term(self, u: Vector, multipliers: Vector) -> Term:
        """Return the unscaled term, with the gamma that cancels the derivatives in the zeros."""
        x, rows = self._x(u), self._rows(multipliers)
        weights = np.r_[1.0, rows[self.tnlp.rows]]
        slopes = np.nan_to_num(self.tnlp.jacobian_at(x).T @ weights)
        return Term(x, rows, np.where(self.tnlp.zeros, -slopes, 0.0))

    def accepted(self, terms: list[Term], conditions: str) -> FoundSequence | None:
        """Return the sequence if it meets these conditions, and otherwise None.

        Its last term must be within the tolerance. A trend towards zero is not enough.
        """
        tolerance = CLEARLY * self.tnlp.point.tolerances.stationarity
        failures, distances, residuals = check_terms(self.tnlp, terms, tolerance)
        if any(failure.condition in conditions for failure in failures):
            return None
        if not max(distances[-1], residuals[-1]) <= tolerance:
            return None
        return FoundSequence(terms, float(distances[-1]), float(residuals[-1]))


def find_pam_sequence(tnlp: Tnlp, should_stop: Callable[[], bool]) -> FoundSequence | None:
    """Return a CC-PAM sequence that tends to the point, or None if none is found.

    Its terms are stationary points of the penalised problems (7) for a growing penalty M.
    """
    local = _ScaledProblem(tnlp)
    if not local.is_small:
        return None
    u, multipliers = np.zeros(len(local.columns)), np.zeros(len(local.signs))
    terms: list[Term] = []
    distances: list[float] = []
    for penalty in _PENALTIES:
        if should_stop():
            return None
        solved = _solve_penalised(local, penalty, u, multipliers)
        if solved is None:
            if len(terms) >= _FEWEST_TERMS:
                break
            continue
        distance = float(np.abs(solved[0]).max(initial=0.0))
        if len(terms) >= 2 * _FEWEST_TERMS and distance > _STALLING * distances[-_FEWEST_TERMS]:
            return None
        u, multipliers = solved
        terms.append(local.term(u, multipliers))
        distances.append(distance)
        if len(terms) >= _FEWEST_TERMS and distance <= 10 * tnlp.point.tolerances.stationarity:
            break
    return local.accepted(terms, "abcde") if len(terms) >= _FEWEST_TERMS else None


def _solve_penalised(
    local: _ScaledProblem, penalty: float, u: Vector, multipliers: Vector
) -> tuple[Vector, Vector] | None:
    """Return the step and multipliers of a stationary point of problem (7), or None on failure.

    Newton's method treats the multipliers as unknowns, because computing them as the penalty times
    a violation would lose digits.
    """
    for _ in range(_NEWTON_STEPS):
        if (at := local.linearise(u, multipliers)) is None:
            return None
        active = (local.signs == 0) | (local.signs * multipliers > 0) | (local.signs * at.gaps > 0)
        jacobian = at.jacobian[active]
        system = np.block(
            [
                [at.hessian + np.diag(local.scale), jacobian.T],
                [jacobian, -np.eye(len(jacobian)) / penalty],
            ]
        )
        slopes = at.gradient + local.scale * u + at.jacobian.T @ multipliers
        try:
            step = np.linalg.solve(
                system, -np.r_[slopes, (at.gaps - multipliers / penalty)[active]]
            )
        except np.linalg.LinAlgError:
            return None
        length = np.abs(step[: len(u)]).max(initial=0.0)
        step *= min(1.0, quotient(np.array(0.5), length) or 1.0)
        u, multipliers = u + step[: len(u)], multipliers.copy()
        multipliers[active] += step[len(u) :]
        dropped = local.signs * multipliers < 0
        multipliers[dropped] = 0.0
        if length <= _SHORT_STEP * np.abs(u).max(initial=0.0) and not dropped.any():
            return u, multipliers
    return None


def find_am_sequence(tnlp: Tnlp, should_stop: Callable[[], bool]) -> FoundSequence | None:
    """Return a CC-AM sequence that tends to the point, or None if none is found.

    It searches ever smaller boxes for points at which multipliers nearly cancel the gradient.
    """
    local = _ScaledProblem(tnlp)
    if not local.is_small:
        return None
    generator = np.random.default_rng(0)
    starts = generator.uniform(-1, 1, (_STARTS // 2, len(local.columns)))
    for direction in (sign * start for start in starts for sign in (1, -1)):
        terms, residuals = [], [np.inf]
        for radius in _RADII:
            if should_stop():
                return None
            if (found := _least_residual(local, direction, radius)) is None:
                break
            direction, multipliers, residual = found
            if residual > max(_FALLING * residuals[-1], tnlp.point.tolerances.stationarity):
                break
            terms.append(local.term(radius * direction, multipliers))
            residuals.append(residual)
        if len(terms) >= _FEWEST_TERMS and (witness := local.accepted(terms, "ab")):
            return witness
    return None


def _least_residual(
    local: _ScaledProblem, direction: Vector, radius: float
) -> tuple[Vector, Vector, float] | None:
    """Minimise the stationarity residual over the box of this radius, by Gauss-Newton steps.

    The search starts at ``radius * direction`` and refits the multipliers at each step. Return the
    best direction, its multipliers and its residual, or None if no fit succeeds.
    """
    tnlp, count = local.tnlp, len(local.row_factors)
    moving = ~tnlp.fixed[local.columns]
    weights, bound_signs = 1 / local.scale[moving], tnlp.bound_signs[local.columns][moving]
    best = None
    for _ in range(_GAUSS_NEWTON_STEPS):
        if (at := local.linearise(radius * direction, np.zeros(len(local.signs)))) is None:
            break
        rows = at.jacobian[:count, moving] * weights
        factors = quotient(np.ones(count), np.abs(rows).max(axis=1, initial=0.0))
        matrix = rows.T * factors
        target = -at.gradient[moving] * weights
        if (fitted := signed_least_squares(matrix, target, tnlp.row_signs, bound_signs)) is None:
            break
        amounts, left = fitted
        residual = float(np.abs(left).max(initial=0.0))
        if best is not None and residual > _STALLING * best[2]:
            break
        multipliers = np.r_[amounts * factors, np.zeros(len(local.at_bounds))]
        best = direction, multipliers, residual
        if residual <= radius or (at := local.linearise(radius * direction, multipliers)) is None:
            break
        slacks = np.diag(bound_signs)[:, bound_signs != 0]
        system = np.hstack([radius * weights[:, None] * at.hessian[moving], matrix, slacks])
        signs = np.r_[tnlp.row_signs, np.ones(slacks.shape[1])]
        bounds = tuple(np.c_[[-1 - direction, 1 - direction], sign_bounds(signs)])
        direction = (
            direction
            + lsq_linear(system, target, bounds, max_iter=_LEAST_SQUARES_STEPS).x[: len(direction)]
        )
    return best
