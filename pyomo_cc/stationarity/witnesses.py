"""Builds CC-PAM and CC-AM sequences at points that have no multipliers."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from pyomo_cc.numerics.linear_algebra import row_peaks
from pyomo_cc.numerics.matrices import Vector, dense, quotient
from pyomo_cc.stationarity.multipliers import sign_bounds, signed_least_squares
from pyomo_cc.stationarity.point import CLEARLY
from pyomo_cc.stationarity.sequences import (
    FALLING,
    STALLING,
    Term,
    check_terms,
    objective_unit,
    signed_gaps,
)
from pyomo_cc.stationarity.tnlp import Tnlp

# The systems are dense.
_LARGEST_SYSTEM = 500
_PENALTIES = 10.0 ** np.arange(1, 31)
_NEWTON_STEPS, _SHORT_STEP = 25, 1e-5
_RADII = 10.0 ** -np.arange(2, 8)
_STARTS = 8
_GAUSS_NEWTON_STEPS, _LEAST_SQUARES_STEPS = 6, 30
# A shorter sequence shows no trend.
_FEWEST_TERMS = 4
# A row without a slope at the point is measured this far away, in shares of the lengths.
_NEARBY = (0.05, 0.1)


class Witness(NamedTuple):
    terms: list[Term]
    distance: float
    residual: float
    """Both of the last term, and relative."""


class _Linearisation(NamedTuple):
    gradient: Vector
    gaps: Vector
    jacobian: Vector
    hessian: Vector


class _Neighbourhood:
    """The active rows, active bounds and zeros as one list of constraints on a step ``u``,
    with the step, the objective and each constraint scaled to order one."""

    def __init__(self, tnlp: Tnlp) -> None:
        self.tnlp, point = tnlp, tnlp.point
        in_rows = point.problem.functions.jacobian_pattern[tnlp.rows + 1].sum(axis=0)
        # A zero that no active row holds gains nothing by moving.
        self.columns = np.flatnonzero(~tnlp.fixed | ((np.ravel(in_rows) > 0) & ~tnlp.undefined))
        self.walls = np.flatnonzero(~tnlp.interior[self.columns])
        self.signs = np.r_[tnlp.row_signs, tnlp.bound_signs[self.columns[self.walls]]]
        self.lengths = point.lengths[self.columns]
        self.unit = objective_unit(tnlp)
        self.scale = tnlp.scale[self.columns] * self.lengths / self.unit
        self.is_small = len(self.columns) + len(self.signs) <= _LARGEST_SYSTEM
        if self.is_small:
            peaks = row_peaks(tnlp.terms, point.lengths)
            nearby = dense(tnlp.jacobian_at(self._x(np.linspace(*_NEARBY, len(self.columns)))))
            peaks = np.where(peaks > 0, peaks, np.nan_to_num(row_peaks(nearby[1:], point.lengths)))
            self.row_factors = quotient(np.ones(len(peaks)), peaks)

    def _x(self, u: Vector) -> Vector:
        x = self.tnlp.point.x.copy()
        x[self.columns] += self.lengths * u
        return x

    def _rows(self, multipliers: Vector) -> Vector:
        return self.tnlp.spread(multipliers[: len(self.row_factors)] * self.row_factors * self.unit)

    def linearise(self, u: Vector, multipliers: Vector) -> _Linearisation | None:
        tnlp, columns, lengths = self.tnlp, self.columns, self.lengths
        evaluation = tnlp.point.problem.functions.at(self._x(u))
        slopes = dense(evaluation.jacobian[tnlp.function_rows][:, columns]) * lengths
        hessian = evaluation.hessian(np.r_[1.0, self._rows(multipliers)]).block(columns, columns)
        result = _Linearisation(
            slopes[0] / self.unit,
            np.r_[signed_gaps(tnlp, evaluation.values) * self.row_factors, u[self.walls]],
            np.vstack([slopes[1:] * self.row_factors[:, None], np.eye(len(u))[self.walls]]),
            dense(hessian) * np.outer(lengths, lengths) / self.unit,
        )
        return result if all(np.isfinite(part).all() for part in result) else None

    def term(self, u: Vector, multipliers: Vector) -> Term:
        x, rows = self._x(u), self._rows(multipliers)
        weights = np.r_[1.0, rows[self.tnlp.rows]]
        slopes = np.nan_to_num(self.tnlp.jacobian_at(x).T @ weights)
        return Term(x, rows, np.where(self.tnlp.zeros, -slopes, 0.0))

    def accepted(self, terms: list[Term], conditions: str) -> Witness | None:
        """A witness must itself get within the tolerance: a trend is not enough."""
        tolerance = CLEARLY * self.tnlp.point.tolerances.stationarity
        failures, distances, residuals = check_terms(self.tnlp, terms, tolerance)
        if any(failure.condition in conditions for failure in failures):
            return None
        if not max(distances[-1], residuals[-1]) <= tolerance:
            return None
        return Witness(terms, float(distances[-1]), float(residuals[-1]))


def pam_witness(tnlp: Tnlp, should_stop: Callable[[], bool]) -> Witness | None:
    """Stationary points of the penalised problems (7), as the penalty M grows."""
    near = _Neighbourhood(tnlp)
    if not near.is_small:
        return None
    u, multipliers = np.zeros(len(near.columns)), np.zeros(len(near.signs))
    terms: list[Term] = []
    distances: list[float] = []
    for penalty in _PENALTIES:
        if should_stop():
            return None
        solved = _solve_penalised(near, penalty, u, multipliers)
        if solved is None:
            if len(terms) >= _FEWEST_TERMS:
                break
            continue
        distance = float(np.abs(solved[0]).max(initial=0.0))
        if len(terms) >= 2 * _FEWEST_TERMS and distance > STALLING * distances[-_FEWEST_TERMS]:
            return None
        u, multipliers = solved
        terms.append(near.term(u, multipliers))
        distances.append(distance)
        if len(terms) >= _FEWEST_TERMS and distance <= 10 * tnlp.point.tolerances.stationarity:
            break
    return near.accepted(terms, "abcde") if len(terms) >= _FEWEST_TERMS else None


def _solve_penalised(
    near: _Neighbourhood, penalty: float, u: Vector, multipliers: Vector
) -> tuple[Vector, Vector] | None:
    """Newton's method with the multipliers as unknowns: M times a violation would lose digits."""
    for _ in range(_NEWTON_STEPS):
        if (at := near.linearise(u, multipliers)) is None:
            return None
        live = (near.signs == 0) | (near.signs * multipliers > 0) | (near.signs * at.gaps > 0)
        jacobian = at.jacobian[live]
        system = np.block(
            [
                [at.hessian + np.diag(near.scale), jacobian.T],
                [jacobian, -np.eye(len(jacobian)) / penalty],
            ]
        )
        slopes = at.gradient + near.scale * u + at.jacobian.T @ multipliers
        try:
            step = np.linalg.solve(system, -np.r_[slopes, (at.gaps - multipliers / penalty)[live]])
        except np.linalg.LinAlgError:
            return None
        length = np.abs(step[: len(u)]).max(initial=0.0)
        step *= min(1.0, quotient(np.array(0.5), length) or 1.0)
        u, multipliers = u + step[: len(u)], multipliers.copy()
        multipliers[live] += step[len(u) :]
        dropped = near.signs * multipliers < 0
        multipliers[dropped] = 0.0
        if length <= _SHORT_STEP * np.abs(u).max(initial=0.0) and not dropped.any():
            return u, multipliers
    return None


def am_witness(tnlp: Tnlp, should_stop: Callable[[], bool]) -> Witness | None:
    """Points in shrinking balls at which some multipliers nearly cancel the gradient."""
    near = _Neighbourhood(tnlp)
    if not near.is_small:
        return None
    generator = np.random.default_rng(0)
    starts = generator.uniform(-1, 1, (_STARTS // 2, len(near.columns)))
    for way in (sign * start for start in starts for sign in (1, -1)):
        terms, residuals = [], [np.inf]
        for radius in _RADII:
            if should_stop():
                return None
            if (found := _least_residual(near, way, radius)) is None:
                break
            way, multipliers, residual = found
            if residual > max(FALLING * residuals[-1], tnlp.point.tolerances.stationarity):
                break
            terms.append(near.term(radius * way, multipliers))
            residuals.append(residual)
        if len(terms) >= _FEWEST_TERMS and (witness := near.accepted(terms, "ab")):
            return witness
    return None


def _least_residual(
    near: _Neighbourhood, way: Vector, radius: float
) -> tuple[Vector, Vector, float] | None:
    """Gauss-Newton on the point ``radius * way`` in the ball, with the multipliers refitted."""
    tnlp, count = near.tnlp, len(near.row_factors)
    moving = ~tnlp.fixed[near.columns]
    weights, bound_signs = 1 / near.scale[moving], tnlp.bound_signs[near.columns][moving]
    best = None
    for _ in range(_GAUSS_NEWTON_STEPS):
        if (at := near.linearise(radius * way, np.zeros(len(near.signs)))) is None:
            break
        rows = at.jacobian[:count, moving] * weights
        factors = quotient(np.ones(count), np.abs(rows).max(axis=1, initial=0.0))
        matrix = rows.T * factors
        target = -at.gradient[moving] * weights
        if (fitted := signed_least_squares(matrix, target, tnlp.row_signs, bound_signs)) is None:
            break
        amounts, left = fitted
        residual = float(np.abs(left).max(initial=0.0))
        if best is not None and residual > STALLING * best[2]:
            break
        multipliers = np.r_[amounts * factors, np.zeros(len(near.walls))]
        best = way, multipliers, residual
        if residual <= radius or (at := near.linearise(radius * way, multipliers)) is None:
            break
        slacks = np.diag(bound_signs)[:, bound_signs != 0]
        system = np.hstack([radius * weights[:, None] * at.hessian[moving], matrix, slacks])
        signs = np.r_[tnlp.row_signs, np.ones(slacks.shape[1])]
        bounds = tuple(np.c_[[-1 - way, 1 - way], sign_bounds(signs)])
        way = way + lsq_linear(system, target, bounds, max_iter=_LEAST_SQUARES_STEPS).x[: len(way)]
    return best
