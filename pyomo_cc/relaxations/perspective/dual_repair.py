"""Removes the dual residual from variables whose range is too wide to pay for it.

With ``r`` the Lagrangian's slopes on those variables, ``J`` the active rows and ``B'B`` below the
Hessian, the multipliers move by the ``m`` of ::

    min |m|^2 + |u|^2    s.t.    r + J'm + B'u = 0

Then the quadratic part is minimised exactly, which costs ``|u|^2 / 2``. What remains of ``r``
counts as zero only if it is rounding beside its own terms, and slight beside the objective's pull.
"""

import numpy as np

from pyomo_cc.numerics import work as cost
from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.linear_algebra import LeastSquares
from pyomo_cc.numerics.matrices import (
    Indices,
    Mask,
    Matrix,
    Vector,
    compact,
    dense,
    finite_part,
    row_counts,
    scaled,
    stack,
)
from pyomo_cc.numerics.tolerances import ACCURACY, ERROR, RESOLUTION, ROUNDING
from pyomo_cc.numerics.work import Work
from pyomo_cc.problem.problem import Problem
from pyomo_cc.problem.propagator import Domain
from pyomo_cc.relaxations.perspective.certificate import FAR, Minorant, admissible, tangent
from pyomo_cc.relaxations.perspective.expansion import Expander, Expansion
from pyomo_cc.relaxations.perspective.splitting import Split

# Each correction may turn the slope of a variable that rested on a bound, which joins the next.
_ROUNDS = 3


class DualRepair:
    def __init__(self, problem: Problem, expander: Expander, clock: Clock, work: Work) -> None:
        self._clock = clock
        self._problem, self._expander, self._work = problem, expander, work
        self._linear_pulls = np.abs(dense(problem.functions.linear[:1])[0])

    def repaired(
        self, split: Split, domain: Domain, point: Expansion, weights: Vector, allowance: float
    ) -> Minorant:
        """A minorant on which, if possible, no flat variable costs more than the allowance."""
        problem, work = self._problem, self._work
        plain = minorant = tangent(problem, split, point, weights)
        factor, loose = split.factor(weights), np.zeros(problem.size, dtype=bool)
        curved, rounds = (
            row_counts(factor.T) > 0,
            _ROUNDS * bool(problem.row_count + factor.shape[0]),
        )
        for attempt in range(rounds + 1):
            costly = _costly(minorant, domain, allowance)
            # Along an ill-conditioned factor, even a slope that is rounding can lead far down.
            is_rounding = self._is_rounding(minorant, point, weights, costly | loose)
            left = costly & ~(is_rounding & (~curved | loose))
            if attempt == rounds or not left.any() or self._clock.expired():
                break
            inside = (point.x > domain.lower) & (point.x < domain.upper) & (plain.curvature == 0)
            loose |= costly | inside
            columns = np.flatnonzero(loose)
            weights = _corrected(problem, point, weights, plain.slopes, factor, columns, work)
            plain, factor = tangent(problem, split, point, weights), split.factor(weights)
            minorant = _minimised_over(plain, factor, columns, work)
        if problem.functions.stages and np.count_nonzero(left) == 1:
            minorant = self._bracketed(minorant, split, domain, point, weights, int(left.argmax()))
            is_rounding = self._is_rounding(minorant, point, weights, costly | loose)
            left &= ~is_rounding
        return minorant._replace(
            slopes=np.where(costly & ~left & is_rounding, 0.0, minorant.slopes)
        )

    def _is_rounding(
        self, minorant: Minorant, point: Expansion, weights: Vector, among: Mask
    ) -> Mask:
        """A far point or a huge multiplier makes terms so large that they hide a real descent."""
        sizes = np.abs(minorant.slopes)
        is_rounding = sizes <= ROUNDING * minorant.slope_terms
        if not (weights[0] and (is_rounding & among).any()):
            return is_rounding
        pulls = self._linear_pulls
        if not self._problem.functions.is_quadratic[0]:
            pulls = point.slope_terms(np.eye(1, len(weights))[0])
        return is_rounding & (sizes <= RESOLUTION * (pulls[among].max() or np.inf))

    def _bracketed(
        self,
        near: Minorant,
        split: Split,
        domain: Domain,
        point: Expansion,
        weights: Vector,
        column: int,
    ) -> Minorant:
        """Mixed with the tangent from the other side of the minimum in one variable.

        An intercept then needs no Newton steps to the last digit.
        """
        x, slope = point.x.copy(), near.slopes[column]
        x[column] -= 2 * slope / point.hessian(weights, np.array([column]))[0, 0]
        if not domain.lower[column] < x[column] < domain.upper[column]:
            return near
        far = tangent(self._problem, split, self._expander.at(x), weights)
        share = slope / (slope - far.slopes[column])
        if not 0 < share < 1:
            return near
        back = point.x[column] - x[column]
        return near._replace(
            value=(1 - share) * near.value + share * (far.value + far.slopes[column] * back),
            slopes=(1 - share) * near.slopes + share * far.slopes,
            value_terms=near.value_terms
            + share * (far.value_terms + far.slope_terms[column] * abs(back)),
            slope_terms=near.slope_terms + share * far.slope_terms,
        )


def _costly(minorant: Minorant, domain: Domain, allowance: float) -> Mask:
    x, _, slopes, curvature, _, terms, _ = minorant
    room = np.minimum(np.where(slopes > 0, x - domain.lower, domain.upper - x), FAR)
    payment = (np.abs(slopes) + ROUNDING * terms) * room
    return (curvature == 0) & (slopes != 0) & (payment > allowance)


def _corrected(
    problem: Problem,
    point: Expansion,
    weights: Vector,
    slopes: Vector,
    factor: Matrix,
    columns: Indices,
    work: Work,
) -> Vector:
    """Weights under which the factor can take up all the slope on these variables."""
    movable = (weights[1:] != 0) | (problem.row_lower == problem.row_upper)
    rows = 1 + np.flatnonzero(movable)
    if not len(rows):
        return weights
    matrix = compact(stack(finite_part(point.jacobian[rows][:, columns]), factor[:, columns]))
    lengths = _lengths(matrix.T)
    change = _least_norm(scaled(matrix, 1 / lengths), -slopes[columns], work)[0] / lengths
    corrected = weights.copy()
    corrected[rows] += change[: len(rows)]
    # A multiplier that all but cancels was noise, and would leave noise behind.
    noise = RESOLUTION * np.abs(weights[rows]) + ACCURACY * np.abs(change[: len(rows)]).max()
    corrected[rows[np.abs(corrected[rows]) < noise]] = 0.0
    return admissible(problem, corrected)


def _minimised_over(minorant: Minorant, factor: Matrix, columns: Indices, work: Work) -> Minorant:
    """Uses ``|B s|^2 / 2 >= u'B s - |u|^2 / 2``, which holds for every ``u``."""
    columns = columns[row_counts(factor[:, columns].T) > 0]
    if not len(columns):
        return minorant
    shift, step, gain = _least_norm(factor[:, columns], -minorant.slopes[columns], work)
    slope_terms = minorant.slope_terms + np.abs(shift) @ abs(factor)
    # The slopes are known only to rounding, and the flattest direction makes the most of that.
    doubt = gain * ERROR * np.linalg.norm(slope_terms[columns] / _lengths(factor[:, columns]))
    return minorant._replace(
        value=minorant.value - float(shift @ shift + doubt**2) / 2,
        slopes=minorant.slopes + shift @ factor,
        value_terms=minorant.value_terms + shift @ shift + slope_terms[columns] @ np.abs(step),
        slope_terms=slope_terms,
    )


def _least_norm(matrix: Matrix, wanted: Vector, work: Work) -> tuple[Vector, Vector, float]:
    """The shortest ``u`` with ``u @ matrix = wanted``, and the ``s`` with ``u = matrix @ s``.

    Last, the inverse of the least singular value that was used, with columns of length one.
    """
    if not np.isfinite(wanted).all():
        return np.zeros(matrix.shape[0]), np.zeros(len(wanted)), np.inf
    lengths = _lengths(matrix)
    solver = LeastSquares(scaled(matrix, columns=1 / lengths), 2 * ROUNDING)
    work.add(cost.least_squares(min(matrix.shape), matrix.size))
    shift = solver.solve(wanted / lengths, transposed=True)
    return shift, solver.solve(shift) / lengths, solver.gain()


def _lengths(matrix: Matrix) -> Vector:
    lengths = np.sqrt(np.ravel((matrix * matrix).sum(axis=0)))
    return np.where(lengths > 0, lengths, 1.0)
