"""Separable functions that lie below the Lagrangian, from which the certificate takes its bound.

The plain one is the tangent plus the squares that were split off. It gives a poor bound, or none,
if a variable with a wide range and no square keeps a slope. There are two remedies.

`DualRepair` removes that slope. With ``r`` the Lagrangian's slopes on such variables, ``J`` the
active rows and ``B'B`` below the Hessian, the multipliers move by the ``m`` of ::

    min |m|^2 + |u|^2    s.t.    r + J'm + B'u = 0

Then the quadratic part is minimised exactly, which costs ``|u|^2 / 2``. What remains of ``r``
counts as zero only if it is rounding beside its own terms, and tiny beside the objective's slopes.

`minorants_around` combines several tangents. At the apex of a norm there is no gradient, and at the
bottom of ``(x - 1)^4`` the gradient never becomes rounding beside its own terms. Tangents from all
around such a point do combine into a level one, and Kelley's method in a small box finds them.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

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
from pyomo_cc.numerics.tolerances import ACCURACY, ERROR, RESOLUTION, ROUNDING, without_rounding
from pyomo_cc.numerics.work import Work
from pyomo_cc.problem.problem import Problem
from pyomo_cc.problem.propagator import Domain
from pyomo_cc.relaxations.perspective.expansion import Expander, Expansion
from pyomo_cc.relaxations.perspective.separable import FAR, Separable
from pyomo_cc.relaxations.perspective.splitting import Split
from pyomo_cc.subsolvers.base import Status
from pyomo_cc.subsolvers.highs import linear_program, solve_lp

# The most corrections in one repair. Each may reverse the slope of a variable that rested on a
# bound, which then joins the next.
_ROUNDS = 3
# The half-widths of the boxes, in scaled units: for a flat bottom, for a kink beside curves, and
# for a point that Newton's method left short of a kink.
_RADII = (1e-2, 1e-5, 1.0)
# A level combination needs one tangent more than there are variables, and finding it a few more.
_TANGENTS_PER_VARIABLE, _MOST_TANGENTS = 4, 100
# Each trial point is moved by this share of the box, off the kinks that the LP likes to land on.
_JITTER = 1e-3


class Minorant(NamedTuple):
    """The function ``value + slopes @ (v - x) + curvature @ (v - x)**2``, below the Lagrangian."""

    x: Vector
    value: float
    slopes: Vector
    curvature: Vector
    value_terms: float
    """The size of the terms that were summed for the value. The next field is that of the slopes.
    """
    slope_terms: Vector
    separable: Separable | None = None
    """Terms of the objective that are added to the function exactly."""


def admissible(problem: Problem, weights: Vector) -> Vector:
    """Return the weights, with zero for each multiplier that has the sign of an infinite side."""
    sides = np.where(weights[1:] > 0, problem.row_upper, problem.row_lower)
    return np.concatenate([weights[:1], np.where(np.isfinite(sides), weights[1:], 0.0)])


def tangent(problem: Problem, split: Split, point: Expansion, weights: Vector) -> Minorant:
    """Return the Lagrangian's tangent at the point, plus the squares that were split off.

    ``weights`` holds the objective's weight, one or zero, and then admissible multipliers of the
    rows.
    """
    multipliers = weights[1:]
    sides = np.where(multipliers > 0, problem.row_upper, problem.row_lower)
    sides[multipliers == 0] = 0.0
    slope_terms, sizes = point.slope_terms(weights), np.abs(weights)
    terms = max(sizes @ point.value_terms, slope_terms @ np.abs(point.x))
    return Minorant(
        point.x,
        weights[0] * point.values[0] + multipliers @ (point.values[1:] - sides),
        weights @ point.jacobian,
        split.curvature(weights),
        terms + sizes[1:] @ np.abs(sides),
        slope_terms,
        split.separable if weights[0] else None,
    )


class DualRepair:
    """Removes the Lagrangian's slope from variables whose range is so wide that it spoils the
    bound.
    """

    def __init__(self, problem: Problem, expander: Expander, clock: Clock, work: Work) -> None:
        self._clock = clock
        self._problem, self._expander, self._work = problem, expander, work
        self._linear_pulls = np.abs(dense(problem.functions.linear[:1])[0])

    def repaired(
        self,
        split: Split,
        domain: Domain,
        point: Expansion,
        weights: Vector,
        allowance: float,
        paid: Mask,
    ) -> Minorant:
        """Return a minorant in which, if possible, no slope lowers the bound by more than the
        allowance.

        Only variables that have no square of their own are considered. The slopes of the ``paid``
        ones stay, as the multiplier of a limit balances them.
        """
        problem, work = self._problem, self._work
        plain = minorant = tangent(problem, split, point, weights)
        factor, loose = split.factor(weights), np.zeros(problem.size, dtype=bool)
        curved = row_counts(factor.T) > 0
        rounds = _ROUNDS * bool(problem.row_count + factor.shape[0])
        for attempt in range(rounds + 1):
            costly = _costly(minorant, domain, allowance) & ~paid
            # Along an ill-conditioned factor, even a slope that is rounding can lead far down.
            is_rounding = self._is_rounding(minorant, point, weights, costly | loose)
            left = costly & ~(is_rounding & (~curved | loose))
            if attempt == rounds or not left.any() or self._clock.expired():
                break
            inside = (point.x > domain.lower) & (point.x < domain.upper) & (plain.curvature == 0)
            loose |= costly | (inside & ~paid)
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
        """Mark the slopes that are small enough to count as zero.

        They must be small beside the objective's slopes too, since a far point or a huge multiplier
        makes the terms so large that they would hide a real descent.
        """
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
        """Cancel one variable's slope by mixing in the tangent from the other side of its minimum.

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
    """Mark the variables without a square whose slope times range exceeds the allowance."""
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
    """Return weights under which the quadratic part can absorb all the slope on these variables."""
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
    """Cancel the slopes on these columns, at the cost of minimising the quadratic part over them.

    It uses ``|B s|^2 / 2 >= u'B s - |u|^2 / 2``, which holds for every ``u``.
    """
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
    """Return the shortest ``u`` with ``u @ matrix = wanted``, and the ``s`` with ``u = matrix @
    s``.

    The third result is the inverse of the least singular value used, with columns of length one.
    """
    if not np.isfinite(wanted).all():
        return np.zeros(matrix.shape[0]), np.zeros(len(wanted)), np.inf
    lengths = _lengths(matrix)
    solver = LeastSquares(scaled(matrix, columns=1 / lengths), 2 * ROUNDING)
    work.add(cost.least_squares(min(matrix.shape), matrix.size))
    shift = solver.solve(wanted / lengths, transposed=True)
    return shift, solver.solve(shift) / lengths, solver.gain()


def _lengths(matrix: Matrix) -> Vector:
    """Return the length of each column, with one in place of zero."""
    lengths = np.sqrt(np.ravel((matrix * matrix).sum(axis=0)))
    return np.where(lengths > 0, lengths, 1.0)


class _Planes(NamedTuple):
    """Tangents of some functions, with their values at the centre."""

    functions: Indices
    values: Vector
    slopes: Vector
    value_terms: Vector


def minorants_around(
    problem: Problem,
    expand: Callable[[Vector], Expansion],
    domain: Domain,
    centre: Vector,
    clock: Clock,
    work: Work,
) -> Iterator[Minorant]:
    """Yield ever better minorants of the Lagrangian, by cutting planes in boxes around the centre.

    Each is valid over the whole domain. There are none if the domain has too many free variables.
    """
    rng, alive = np.random.default_rng(0), int(np.sum(domain.lower < domain.upper))
    curved = ~problem.functions.is_affine
    if alive >= _MOST_TANGENTS / 2:
        return
    planes = _tangents(expand(centre), centre, np.flatnonzero(~curved))
    for radius in _RADII:
        lower = np.maximum((domain.lower - centre) / radius, -1.0)
        upper = np.minimum((domain.upper - centre) / radius, 1.0)
        step = rng.uniform(lower, upper)
        for _ in range(min(_TANGENTS_PER_VARIABLE * (alive + 1), _MOST_TANGENTS)):
            step += _JITTER * (rng.uniform(lower, upper) - step)
            trial = np.clip(centre + radius * step, domain.lower, domain.upper)
            added = _tangents(expand(trial), centre, np.flatnonzero(curved))
            planes = _Planes._make(map(np.concatenate, zip(planes, added, strict=True)))
            if clock.expired() or planes.functions.all():
                return
            master, units = _master(problem, planes, lower, upper, radius)
            result = solve_lp(master, clock)
            work.add(result.work)
            if result.status is not Status.SOLVED:
                break
            yield _combined(problem, planes, result.multipliers / units, centre)
            if np.abs(result.x[:-1] - step).max() < 2 * _JITTER + RESOLUTION:
                break
            step = result.x[:-1].copy()


def _tangents(point: Expansion, centre: Vector, functions: Indices) -> _Planes:
    """Return those tangents of the functions at this point that are finite."""
    slopes = dense(point.jacobian[functions])
    values = point.values[functions] + slopes @ (centre - point.x)
    terms = point.value_terms[functions] + np.abs(slopes) @ (np.abs(centre) + np.abs(point.x))
    exists = np.isfinite(values + terms)
    return _Planes(functions[exists], values[exists], slopes[exists], terms[exists])


def _sides(problem: Problem, planes: _Planes) -> tuple[Vector, Vector]:
    """Return the lower and upper side for each tangent. The objective's is its highest tangent."""
    level = planes.values[planes.functions == 0].max()
    lower, upper = np.r_[-np.inf, problem.row_lower], np.r_[level, problem.row_upper]
    return lower[planes.functions], upper[planes.functions]


def _master(
    problem: Problem, planes: _Planes, lower: Vector, upper: Vector, radius: float
) -> tuple[Problem, Vector]:
    """Return the LP that minimises the highest tangent of the objective, and the units of its rows.

    Its variables are the step divided by the radius and, last, the objective's level.
    """
    # The tolerances of HiGHS are absolute, and a flat bottom has tiny slopes.
    of_objective, slopes = planes.functions == 0, planes.slopes * (lower < upper)
    units = np.where(of_objective, np.abs(slopes[of_objective]).max(initial=0.0) or 1.0, 1.0)
    rows = np.c_[slopes / units[:, None], -1.0 * of_objective]
    low, high = ((side - planes.values) / radius / units for side in _sides(problem, planes))
    box = np.r_[lower, -np.inf], np.r_[upper, np.inf]
    return linear_program(np.r_[np.zeros(len(lower)), 1.0], rows, box, (low, high)), units


def _combined(problem: Problem, planes: _Planes, multipliers: Vector, centre: Vector) -> Minorant:
    """Return the sum of the tangents, weighted by the multipliers of the LP."""
    sides = np.where(multipliers > 0, *_sides(problem, planes)[::-1])
    weights, of_objective = np.where(np.isfinite(sides), multipliers, 0.0), planes.functions == 0
    weights /= weights[of_objective].sum()
    sides = np.where(of_objective | (weights == 0), 0.0, sides)
    slope_terms = np.abs(weights) @ np.abs(planes.slopes)
    return Minorant(
        centre,
        float(weights @ (planes.values - sides)),
        without_rounding(weights @ planes.slopes, slope_terms),
        np.zeros(len(centre)),
        float(np.abs(weights) @ (planes.value_terms + np.abs(sides))),
        slope_terms,
    )
