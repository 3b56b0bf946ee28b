"""Removes what is left of the gradient on variables whose range is too wide to pay for it.

First the multipliers move, then the quadratic part is minimised over those variables exactly, on
its factor. What remains after that counts as zero only if it is rounding beside its own terms.
"""

import numpy as np

from pyomo_cc.algorithms.proof.certificate import ERROR, FAR, Minorant, admissible, tangent
from pyomo_cc.algorithms.proof.expansion import DENSE_CELLS, Expansion
from pyomo_cc.algorithms.proof.indicators import Domain
from pyomo_cc.algorithms.proof.splitting import Split
from pyomo_cc.numerics import work as cost
from pyomo_cc.numerics.matrices import Indices, Mask, Vector, dense
from pyomo_cc.numerics.tolerances import RESOLUTION, ROUNDING
from pyomo_cc.numerics.work import Work
from pyomo_cc.problem.problem import Problem

# Each correction may turn the slope of a variable that rested on a bound, which joins the next.
_ROUNDS = 3


def without_leftover(
    problem: Problem,
    split: Split,
    domain: Domain,
    point: Expansion,
    weights: Vector,
    allowance: float,
    work: Work,
) -> Minorant:
    """A minorant on which, if possible, no flat variable costs more than the allowance."""
    plain = minorant = tangent(problem, split, point, weights)
    factor, loose = split.factor(weights), np.zeros(problem.size, dtype=bool)
    curved = factor.any(axis=0)
    for attempt in range(_ROUNDS + 1):
        costly = _costly(minorant, domain, allowance)
        # Along an ill-conditioned factor, even a slope that is rounding can lead far down.
        settled = (np.abs(minorant.slopes) <= ROUNDING * minorant.slope_terms) & (~curved | loose)
        if attempt == _ROUNDS or not (costly & ~settled).any():
            break
        inside = (point.x > domain.lower) & (point.x < domain.upper) & (plain.curvature == 0)
        loose |= costly | inside
        columns = np.flatnonzero(loose)
        if len(columns) * (len(factor) + np.count_nonzero(weights)) > DENSE_CELLS:
            break
        weights = _corrected(problem, point, weights, plain.slopes, factor, columns, work)
        plain, factor = tangent(problem, split, point, weights), split.factor(weights)
        minorant = _minimised_over(plain, factor, columns, work)
    return minorant._replace(slopes=np.where(costly & settled, 0.0, minorant.slopes))


def _costly(minorant: Minorant, domain: Domain, allowance: float) -> Mask:
    x, _, slopes, curvature, _, terms = minorant
    room = np.minimum(np.where(slopes > 0, x - domain.lower, domain.upper - x), FAR)
    payment = (np.abs(slopes) + ROUNDING * terms) * room
    return (curvature == 0) & (slopes != 0) & (payment > allowance)


def _corrected(
    problem: Problem,
    point: Expansion,
    weights: Vector,
    slopes: Vector,
    factor: Vector,
    columns: Indices,
    work: Work,
) -> Vector:
    """Weights under which the factor can take up all the slope on these variables."""
    movable = (weights[1:] != 0) | (problem.row_lower == problem.row_upper)
    rows = 1 + np.flatnonzero(movable)
    if not len(rows):
        return weights
    gradients = dense(point.jacobian[rows][:, columns])
    gradients = np.where(np.isfinite(gradients), gradients, 0.0)
    matrix = np.vstack([gradients, factor[:, columns]])
    lengths = _lengths(matrix.T)
    change = _least_norm(matrix / lengths[:, None], -slopes[columns], work)[0] / lengths
    corrected = weights.copy()
    corrected[rows] += change[: len(rows)]
    # A multiplier that all but cancels was noise, and would leave noise behind.
    corrected[np.abs(corrected) < RESOLUTION * np.abs(weights)] = 0.0
    return admissible(problem, corrected)


def _minimised_over(minorant: Minorant, factor: Vector, columns: Indices, work: Work) -> Minorant:
    """Uses ``|B s|^2 / 2 >= u'B s - |u|^2 / 2``, which holds for every ``u``."""
    columns = columns[factor[:, columns].any(axis=0)]
    if not len(columns):
        return minorant
    shift, step, gain = _least_norm(factor[:, columns], -minorant.slopes[columns], work)
    slope_terms = minorant.slope_terms + np.abs(shift) @ np.abs(factor)
    # The slopes are known only to rounding, and the flattest direction makes the most of that.
    doubt = gain * ERROR * np.linalg.norm(slope_terms[columns] / _lengths(factor[:, columns]))
    return minorant._replace(
        value=minorant.value - float(shift @ shift + doubt**2) / 2,
        slopes=minorant.slopes + shift @ factor,
        value_terms=minorant.value_terms + shift @ shift + slope_terms[columns] @ np.abs(step),
        slope_terms=slope_terms,
    )


def _least_norm(matrix: Vector, wanted: Vector, work: Work) -> tuple[Vector, Vector, float]:
    """The shortest ``u`` with ``u @ matrix = wanted``, and the ``s`` with ``u = matrix @ s``.

    Last, the inverse of the least singular value that was used, with columns of length one.
    """
    if not (np.isfinite(wanted).all() and np.isfinite(matrix).all()):
        return np.zeros(len(matrix)), np.zeros(len(wanted)), np.inf
    lengths = _lengths(matrix)
    left, singular, right = np.linalg.svd(matrix / lengths, full_matrices=False)
    work.add(cost.singular_values(*matrix.shape))
    kept = singular > ROUNDING * singular.max(initial=0.0)
    along = right[kept] @ (wanted / lengths) / singular[kept]
    step = (along / singular[kept]) @ right[kept] / lengths
    return left[:, kept] @ along, step, 1 / singular[kept].min(initial=np.inf)


def _lengths(matrix: Vector) -> Vector:
    lengths = np.linalg.norm(matrix, axis=0)
    return np.where(lengths > 0, lengths, 1.0)
