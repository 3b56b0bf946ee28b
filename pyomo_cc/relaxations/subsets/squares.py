"""Fits a convex quadratic on many subsets at once, by rank-one updates.

The objective is first written as a least-squares fit on its counted variables ::

    min over the uncounted variables of f(x)  =  |R b - y|^2 + rest

Before the uncounted variables are projected out, every column of ``R`` has length one.

With ``H`` the inverse of the Gram matrix ``G`` and ``b`` the full fit, leaving out column ``j`` ::

    adds  b[j]^2 / H[j, j]  to the sum of squares,    and is one step of Cholesky's method on H

Taking a column in is one such step on ``G``. A subset is not below a level ``L`` exactly if its
part of ``[[G, g], [g', y'y - L]]`` is positive semidefinite.

Cholesky's steps are exact for a matrix that differs by rounding beside its diagonal. So the
diagonal of ``H`` is raised by that much and that of ``G`` lowered, and rounding cannot raise a
bound.
"""

import functools
from typing import NamedTuple

import numpy as np

from pyomo_cc.numerics import work as cost
from pyomo_cc.numerics.matrices import Indices, Mask, Vector, dense, quotient
from pyomo_cc.numerics.tolerances import ERROR, HUGE, ROUNDING
from pyomo_cc.numerics.work import Work
from pyomo_cc.problem.problem import Problem
from pyomo_cc.relaxations.subsets.fits import Completions, Fitted, Solved, listed, single_additions

# The cells of the matrices of one batch, of those that stay in a processor's cache, and of all
# the inverses that are kept.
_BATCH_CELLS, _CACHED_CELLS, _KEPT_CELLS = 2**20, 2**16, 2**21
_MOST_NODES = 192
# Beyond this variance inflation, the raised diagonal would weaken the bounds.
_INFLATED = 1e8
# The square of an equality curves this many times as much as the objective. More would make the
# bounds only slightly higher, and cost digits.
_EQUALITY_WEIGHT = 1e4


class Factor(NamedTuple):
    """The objective as ``|columns @ b - target|^2 + rest``, with bounds on the rounding in that."""

    columns: Vector
    target: Vector
    rest: float
    size: float
    """The length of ``y`` before the projection."""
    noise: float
    """A bound on the rounding of ``R``."""
    gram_noise: float
    """A bound on the rounding of ``R'R``, if the factor was made from that matrix."""
    rank_cut: float
    """A singular value below this is rounding."""

    def lower_bound(self, squares: Vector, least: Vector | float) -> Vector:
        """Return a bound, safe from rounding, on a fit with this sum of squares and least singular
        value.
        """
        reach = self.size * (1 + 1 / least)  # of the coefficients
        residual = np.maximum(np.sqrt(np.maximum(squares, 0.0)) - self.noise * reach, 0.0)
        return residual**2 - self.gram_noise * reach**2 + self.rest - ERROR * abs(self.rest)


def factored(problem: Problem, linear: Vector) -> Factor | None:
    """Return a quadratic objective as least squares in the counted variables, or None if it is
    unbounded.

    ``linear`` takes the place of the objective's own linear part. The residuals of the linear
    equalities are added as heavy squares, which vanish at every feasible point.
    """
    functions, counted, rows = problem.functions, problem.counted, problem.linear_equalities
    _, left, right, weight = functions.products.of_row(0)
    forms, constant = np.c_[dense(functions.forms), functions.offsets], functions.constants[0]
    if len(rows):
        sides = functions.constants[rows + 1] - problem.row_lower[rows]
        residuals = np.c_[dense(functions.linear[rows + 1]), sides]
        curvatures = _or_one(np.abs(weight @ (forms[left] * forms[right]))[:-1])
        heavy = quotient(
            np.full(len(rows), _EQUALITY_WEIGHT), residuals[:, :-1] ** 2 @ (1 / curvatures)
        )
        own = len(forms) + np.arange(len(rows))
        left, right, weight = np.r_[left, own], np.r_[right, own], np.r_[weight, heavy]
        forms = np.vstack([forms, residuals])
    if (left == right).all() and (weight >= 0).all() and not linear.any():
        whole = np.asarray(np.linalg.qr(forms[left] * np.sqrt(weight)[:, None], mode="r"))
        columns, target = whole[:, :-1], -whole[:, -1]
        columns /= _or_one(np.linalg.norm(columns, axis=0))
        noise = ERROR * np.sqrt(len(linear))
        size, least_kept = float(np.linalg.norm(target)), noise * ROUNDING / ERROR
        return _projected(Factor(columns, target, constant, size, noise, 0.0, least_kept), counted)
    gram = (forms[left].T * weight) @ forms[right]
    found = _from_gram((gram + gram.T) / 2, linear, constant)
    return found and _projected(found, counted)


def _from_gram(gram: Vector, linear: Vector, constant: float) -> Factor | None:
    """Factor a quadratic that is given by its matrix, whose last row and column belong to the
    constant.
    """
    if (gram[-1, :-1] + linear / 2)[gram.diagonal()[:-1] == 0].any():
        return None  # a variable has a slope and no curvature, however small that slope may seem
    lengths = _or_one(np.sqrt(np.abs(gram.diagonal()[:-1])))
    values, vectors = np.linalg.eigh(gram[:-1, :-1] / lengths / lengths[:, None])
    slopes = -(gram[-1, :-1] + linear / 2) / lengths @ vectors
    noise = ERROR * max(values[-1], 1.0) + max(-values[0], 0.0)
    kept = values > (least_kept := noise * ROUNDING / ERROR)
    terms = np.linalg.norm(slopes) + values[-1] * np.linalg.norm(slopes[kept] / values[kept])
    if np.abs(slopes[~kept]).max(initial=0.0) > ROUNDING * terms:
        return None
    roots = np.sqrt(values[kept])
    target = slopes[kept] / roots
    rest, size = constant + gram[-1, -1] - target @ target, float(np.linalg.norm(target))
    return Factor(
        (vectors[:, kept] * roots).T, target, rest, size, ERROR, noise, np.sqrt(least_kept)
    )


def _projected(factor: Factor, counted: Mask) -> Factor:
    """Minimise over the uncounted variables, by projecting their columns out."""
    basis, values, _ = np.linalg.svd(factor.columns[:, ~counted])
    rank = int((values > factor.rank_cut).sum())
    others, least = basis[:, rank:].T, min(values[:rank].min(initial=1.0), 1.0)
    return factor._replace(
        columns=others @ factor.columns[:, counted],
        target=others @ factor.target,
        noise=factor.noise / least,
        gram_noise=factor.gram_noise / least**2,
    )


def _or_one(lengths: Vector) -> Vector:
    return np.where(lengths > 0, lengths, 1.0)


class _Inverse(NamedTuple):
    """The fit on one set of columns, from which the fits on its subsets are updated."""

    squares: float
    least: float
    """The least singular value that is not rounding."""
    matrix: Vector
    """``H``, bordered by ``b`` and by a filler."""
    is_dependent: Mask
    """Marks the columns that depend linearly on others. The bounds never leave those out."""
    scores: Vector


class Squares:
    """The `Fits` of a convex quadratic objective."""

    def __init__(self, factor: Factor, entry_of: Indices, counted: Mask, work: Work) -> None:
        """Form the Gram matrix. ``entry_of`` gives each counted variable's entry."""
        self._factor, self._entry_of, self._counted, self._work = factor, entry_of, counted, work
        self._size = size = len(entry_of)
        self._members = 1.0 * (entry_of[:, None] == np.arange(entry_of.max() + 1))
        self.depth = 2 if np.array_equal(entry_of, np.arange(size)) else 1
        self.width = int(np.clip(_BATCH_CELLS // size**2, 1, _MOST_NODES))
        self.start = np.zeros(0)
        whole = np.c_[factor.columns, factor.target]
        self._gram = _with_filler(whole.T @ whole)
        self._shift = ROUNDING * size + 4 * (factor.noise * np.sqrt(size) + factor.gram_noise)
        self._gram[np.diag_indices(size + 1)] -= self._shift * np.r_[np.ones(size), factor.size**2]
        self._inverse = functools.lru_cache(1 + _KEPT_CELLS // size**2)(self._invert)
        self._needs_refactoring: Mask | None = None
        """Marks the columns that no update can leave out accurately, so that a new inverse is made.

        The first fit sets it. With room for only two entries, no fit is ever needed.
        """

    def fit(self, alive: Mask, starts: Vector, levels: Vector) -> Fitted:
        """Return a bound on each fit, and what leaving out each further entry adds to it."""
        alive, size = alive[:, self._entry_of], self._size
        if self._needs_refactoring is None:
            self._needs_refactoring = np.ones(size, dtype=bool)
            if root := self._inverse(self._needs_refactoring.tobytes()):
                is_inflated = root.matrix.diagonal()[:size] > _INFLATED
                self._needs_refactoring = root.is_dependent | is_inflated
        bounds, costs = np.full(len(alive), -np.inf), np.zeros(alive.shape)
        scores = np.tile(self._gram[size, :size] ** 2, (len(alive), 1))
        groups: dict[bytes, list[int]] = {}
        for node, base in enumerate(alive | ~self._needs_refactoring):
            groups.setdefault(base.tobytes(), []).append(node)
        for key, nodes in groups.items():
            if inverse := self._inverse(key):
                out = ~alive[nodes] & np.frombuffer(key, dtype=bool) & ~inverse.is_dependent
                bounds[nodes], costs[nodes], scores[nodes] = self._left_out(inverse, out)
            else:
                bounds[nodes] = self._factor.lower_bound(np.zeros(1), 1.0)
        if self.depth == 1:
            costs = (costs[:, :, None] * self._members).max(axis=1)
            scores = scores @ self._members
        return Fitted(bounds, costs, scores, starts, lambda node, entry: self.start)

    def _left_out(self, inverse: _Inverse, out: Mask) -> tuple[Vector, Vector, Vector]:
        """Return the bounds, costs and scores of the fits that lack the columns in ``out``."""
        size, matrix, factor = self._size, inverse.matrix, self._factor
        steps, _ = self._eliminated(matrix, out)
        squares = np.einsum("ntj,ntj->nj", steps, steps)
        slopes = matrix[size, :size] - (steps[:, None, :, size] @ steps)[:, 0, :size]
        left = matrix.diagonal()[:size] - squares[:, :size]
        rises = slopes**2 / np.where((left > 0) & ~out, left, np.inf)
        values = inverse.squares + squares[:, size : size + 1] - self._shift * factor.size**2
        bounds = factor.lower_bound(values, inverse.least)
        costs = factor.lower_bound(values + rises, inverse.least) - bounds
        return bounds[:, 0], costs, np.where(inverse.is_dependent, inverse.scores, rises)

    def _invert(self, key: bytes) -> _Inverse | None:
        """Invert the Gram matrix of the columns in this mask, or return None if they can fit
        anything.
        """
        factor, size, base = self._factor, self._size, np.frombuffer(key, dtype=bool)
        if not 0 < base.sum() <= len(factor.target):
            return None
        self._work.add(cost.singular_values(len(factor.target), int(base.sum())))
        left, values, right = np.linalg.svd(factor.columns[:, base], full_matrices=False)
        kept, roots, is_dependent = values > factor.rank_cut, np.zeros((size, len(values))), ~base
        least, parts = values[kept].min(initial=1.0), factor.target @ left * kept
        roots[base] = right.T / np.where(kept, values, np.inf)
        is_dependent[base] = np.abs(right[~kept]).max(axis=0, initial=0.0) > factor.noise / least
        coefficients, diagonal = roots @ parts, (roots**2).sum(axis=1)
        roots[is_dependent] = 0.0
        matrix = _with_filler((whole := np.vstack([roots, parts])) @ whole.T)
        matrix[np.diag_indices(size)] *= 1 + ROUNDING * size
        squares = float(((factor.target - left @ parts) ** 2).sum())
        scores = coefficients**2 / np.where(diagonal > 0, diagonal, np.inf)
        return _Inverse(squares, least, matrix, is_dependent & base, scores)

    def _eliminated(self, matrix: Vector, columns: Mask) -> tuple[Vector, Mask]:
        """Return, for each node, the rows of Cholesky's factor for its columns, and whether it
        exists.
        """
        picks, nodes = listed(columns, self._size + 1), np.arange(len(columns))
        steps = np.empty((*picks.shape, len(matrix)))
        exists = np.ones(len(nodes), dtype=bool)
        for step, pick in enumerate(picks.T):
            rows = matrix[pick] - (steps[nodes, None, :step, pick] @ steps[:, :step])[:, 0]
            exists &= (pivots := np.where(pick > self._size, 1.0, rows[nodes, pick])) > 0
            steps[:, step] = rows / np.sqrt(np.where(exists, pivots, np.inf))[:, None]
        self._work.add(cost.eliminations(*steps.shape))
        return steps, exists

    def completions(
        self, chosen: Mask, is_open: Mask, starts: Vector, levels: Vector
    ) -> Completions:
        """Return the ways to add up to ``depth`` entries whose fits may be below their levels."""
        levels = levels - self._factor.rest + ROUNDING * abs(self._factor.rest)
        if self.depth == 1:
            return Completions(*single_additions(is_open, levels), starts)
        size, gram = self._size, self._gram
        steps, exists = self._eliminated(gram, chosen)
        diagonal = gram.diagonal() - np.einsum("ntj,ntj->nj", steps, steps)
        slopes = gram[size, :size] - (steps[:, None, :, size] @ steps)[:, 0, :size]
        # For each number of columns added, this is how far they may lower the sum of squares before
        # it falls below the level.
        room = np.where(exists[:, None], diagonal[:, size : size + 1] - levels, -1.0)
        is_sought, diagonal = levels > -np.inf, diagonal[:, :size]
        is_safe = (room[:, 1:2] > 0) & (room[:, 1:2] * diagonal > slopes**2)
        fewer = np.c_[is_open & ~is_safe & is_sought[:, 1:2], (room[:, 0] <= 0) & is_sought[:, 0]]
        nodes, entries = fewer.nonzero()
        found = [np.c_[nodes, entries, np.full(len(nodes), size)]]
        last = slopes / np.sqrt(np.where(room[:, 2:] > 0, room[:, 2:], np.inf))
        steps = np.concatenate([steps[:, :, :size], last[:, None]], axis=1)
        diagonal = np.where(room[:, 2:] > 0, diagonal - last**2, -1.0)
        paired, chunk = np.flatnonzero(is_sought[:, 2]), 1 + _CACHED_CELLS // size**2
        for part in (paired[first : first + chunk] for first in range(0, len(paired), chunk)):
            found.append(self._pairs(steps[part], diagonal[part], is_open[part]))
            found[-1][:, 0] = part[found[-1][:, 0]]
        whole = np.concatenate(found)
        return Completions(whole[:, 0], whole[:, 1:], starts)

    def _pairs(self, steps: Vector, diagonal: Vector, is_open: Mask) -> Indices:
        """Return the node and the two columns of each 2 by 2 minor that is not positive after these
        steps.
        """
        size = self._size
        self._work.add(cost.pairs(len(steps), size))
        ratios = steps.transpose(0, 2, 1).copy() @ steps
        ratios -= self._gram[:size, :size]
        ratios *= ratios
        ratios *= (is_open / np.maximum(diagonal, 1 / HUGE))[:, :, None]
        ratios.reshape(len(steps), -1)[:, :: size + 1] = 0.0
        nodes, columns = (is_open & ~(ratios.max(axis=1) < diagonal)).nonzero()
        if not len(nodes):
            return np.zeros((0, 3), dtype=np.intp)
        is_bad = ~(ratios[nodes, :, columns] < diagonal[nodes, columns, None])
        at, others = ((is_bad | (diagonal[nodes] <= 1 / HUGE)) & is_open[nodes]).nonzero()
        # Rounding may name a pair from only one of its columns.
        pairs = np.sort(np.c_[columns[at], others], axis=1)
        cells = np.unique((nodes[at] * size + pairs[:, 0]) * size + pairs[:, 1])
        found = np.c_[cells // size**2, cells // size % size, cells % size]
        return found[found[:, 1] != found[:, 2]]

    def solve(self, subsets: Mask, starts: Vector, levels: Vector) -> Solved:
        """Fit each subset by singular values, which keep the digits that the Gram matrix loses.

        The points that are returned only mark the supports, with ones.
        """
        factor, columns = self._factor, subsets[:, self._entry_of]
        picks = listed(np.c_[columns, ~columns.any(axis=1)], self._size)
        padded = np.vstack([factor.columns.T, 0 * factor.target])
        squares, least = np.zeros(len(picks)), np.ones(len(picks))
        chunk = 1 + _BATCH_CELLS // (picks.shape[1] * (1 + len(factor.target)))
        for first in range(0, len(picks) if len(factor.target) else 0, chunk):
            part = slice(first, first + chunk)
            left, values, _ = np.linalg.svd(padded[picks[part]].swapaxes(1, 2), full_matrices=False)
            kept = values > factor.rank_cut
            fits = left @ (factor.target @ left * kept)[:, :, None]
            squares[part] = ((factor.target - fits[:, :, 0]) ** 2).sum(axis=1)
            least[part] = np.where(kept, values, 1.0).min(axis=1)
        self._work.add(len(picks) * cost.singular_values(len(factor.target), picks.shape[1]))
        x = np.zeros((len(picks), len(self._counted)))
        x[:, self._counted] = columns
        return Solved(factor.lower_bound(squares, least), squares + factor.rest, x)


def _with_filler(matrix: Vector) -> Vector:
    """Append a row and a column of zeros, whose elimination changes nothing."""
    return np.pad(matrix, (0, 1))
