"""Smooth convex losses on many subsets at once, by Newton's method.

A bound comes from the dual, and so holds where the fit has no minimum. For any slopes ``u`` ::

    c + A' (w u) = 0  on the subset    =>    f >= constant + sum w[i] (u[i] offsets[i] - phi*(u[i]))

A Newton step predicts such slopes. Those that ``phi`` cannot have are clipped, and the others
make up for them. What then remains of the equation counts as zero only if it is rounding.
"""

import numpy as np

from pyomo_cc.numerics import work as cost
from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.matrices import Indices, Mask, Vector
from pyomo_cc.numerics.tolerances import ERROR, ROUNDING
from pyomo_cc.numerics.work import Work
from pyomo_cc.relaxations.subsets.fits import Completions, Fitted, Solved, listed, single_additions
from pyomo_cc.relaxations.subsets.losses import Losses

# The cells of the forms of one batch of nodes, and of the fits that step together.
_BATCH_CELLS, _CACHED_CELLS = 2**18, 2**16
_MOST_STEPS, _MOST_CORRECTIONS = 60, 8
# The dual is tried when the decrement is this share of the distance to the level: from above,
# where it should close the node, and from below, where the node will be divided.
_CLOSING, _DIVIDING = 0.4, 0.02
# A decrement of this share of the objective is none, and of that share will do for a start.
_CONVERGED, _STARTING = 1e-11, 1e-3
# A step that fails is damped by this share of the curvature at the origin, and more each time.
_DAMPING, _GROWTH = 1e-3, 8


class Smooth:
    depth = 1

    def __init__(self, losses: Losses, entry_of: Indices, clock: Clock, work: Work) -> None:
        """``entry_of`` is per variable, and the number of entries for an uncounted one."""
        self._families, self._entry_of, self._clock, self._work = (
            losses.families,
            entry_of,
            clock,
            work,
        )
        self._size = size = len(entry_of)
        self._weights = np.concatenate([loss.weights for loss, _ in losses.families])
        # In place of the offsets and the constant comes a filler, a variable that does nothing.
        self._forms, self._linear = losses.forms.T.copy(), losses.linear.copy()
        self._offsets, self._constant = self._forms[size].copy(), self._linear[size]
        self._forms[size] = self._linear[size] = 0.0
        self._typical = self._forms**2 @ self._weights
        self._at_origin = self._at(self._offsets[None])[0][0]
        self.width, self.start = 1 + min(_BATCH_CELLS // self._forms.size, 63), np.zeros(size)

    def fit(self, alive: Mask, starts: Vector, levels: Vector) -> Fitted:
        found, inverses = self._solve(alive, starts, levels, _DIVIDING, inverted=True)
        members = self._entry_of[:, None] == np.arange(alive.shape[1])
        spreads = inverses.diagonal(axis1=1, axis2=2)[:, : self._size]
        scores = np.nan_to_num(found.x**2 / np.where(spreads > 0, spreads, np.inf)) @ members

        def without(node: int, entry: int) -> Vector:
            x, own = found.x[node], np.flatnonzero(members[:, entry])
            rows = inverses[node, own, : self._size]
            return x - _solved(rows[None, :, own], x[None, own, None])[0, :, 0] @ rows

        return Fitted(found.bounds, 0 * scores, scores, found.x, without)

    def completions(
        self, chosen: Mask, is_open: Mask, starts: Vector, levels: Vector
    ) -> Completions:
        found, _ = self._solve(chosen, starts, np.full(len(chosen), np.inf), _STARTING)
        return Completions(*single_additions(is_open, levels), found.x)

    def solve(self, subsets: Mask, starts: Vector, levels: Vector) -> Solved:
        return self._solve(subsets, starts, levels, 0.0)[0]

    def _solve(
        self, entries: Mask, starts: Vector, levels: Vector, slack: float, *, inverted: bool = False
    ) -> tuple[Solved, Vector]:
        size, count = self._size, len(entries)
        free = np.c_[entries, np.ones(count, dtype=bool)][:, self._entry_of]
        picks, nodes = listed(np.c_[free, ~free.any(axis=1)], size), np.arange(count)[:, None]
        x = np.c_[np.nan_to_num(starts) * free, np.zeros(count)]
        bounds, values = np.full(count, -np.inf), np.full(count, np.inf)
        inverses = np.zeros((count * inverted, size + 1, size + 1))
        chunk = 1 + _CACHED_CELLS // (picks.shape[1] * len(self._offsets))
        for first in range(0, count, chunk):
            if self._clock.expired():
                break
            part = slice(first, first + chunk)
            at = nodes[part], picks[part]
            bounds[part], values[part], x[at], hessians = self._newton(
                picks[part], x[at], levels[part], slack
            )
            if inverted:
                cells = nodes[part, :, None], picks[part, :, None], picks[part, None]
                inverses[cells] = _solved(hessians, np.eye(picks.shape[1])[None])
        return Solved(bounds, values, x[:, :size]), inverses

    def _newton(
        self, picks: Indices, x: Vector, levels: Vector, slack: float
    ) -> tuple[Vector, Vector, Vector, Vector]:
        """Bounds, values, points and Hessians. Fits leave the batch as they end."""
        forms, linear = self._forms[picks], self._linear[picks]
        values, u = self._values(forms, linear, x)
        if (is_poor := ~(values <= self._at_origin)).any():
            x[is_poor] = 0.0
            values[is_poor], u[is_poor] = self._at(self._offsets[None])
        bounds, damping = np.full(len(x), -np.inf), np.zeros(len(x))
        hessians, going = np.zeros((*x.shape, x.shape[1])), np.arange(len(x))
        for _ in range(_MOST_STEPS):
            slopes = self._slopes(forms, linear, u)
            bent, hessians[going] = self._curvature(forms, u)
            steps = -_solved(hessians[going], slopes[:, :, None])[:, :, 0]
            decrement, value = -(slopes * steps).sum(axis=1) / 2, values[going]
            excess, scale = value - levels[going], np.abs(value) + ROUNDING * abs(self._at_origin)
            is_done = ~(
                decrement > np.maximum(_CONVERGED * scale, slack * np.minimum(-excess, scale))
            )
            is_due = (is_done | (decrement < _CLOSING * excess)) & (slack != _STARTING)
            if len(due := np.flatnonzero(is_due)):
                predicted = u[due] + (steps[due, None] @ bent[due])[:, 0]
                found = self._dual(forms[due], linear[due], predicted, x[going[due]])
                bounds[going[due]] = np.fmax(bounds[going[due]], found)
            is_done |= (bounds[going] >= levels[going]) | (damping[going] > 1 / ROUNDING)
            if is_done.all() or self._clock.expired():
                break
            if is_done.any():
                going, forms, linear, u, slopes, steps = (
                    array[~is_done] for array in (going, forms, linear, u, slopes, steps)
                )
            if damping[going].any():
                added = (damping[going, None] * self._typical[picks[going]])[:, :, None]
                damped = hessians[going] + added * np.eye(x.shape[1])
                steps = -_solved(damped, slopes[:, :, None])[:, :, 0]
            tried, new = self._values(forms, linear, x[going] + steps)
            gains = tried < values[going]
            x[going[gains]] += steps[gains]
            values[going[gains]], u[gains] = tried[gains], new[gains]
            eased = damping[going] / _GROWTH * (damping[going] > ROUNDING)
            damping[going] = np.where(gains, eased, np.maximum(damping[going] * _GROWTH, _DAMPING))
        return bounds, values, x, hessians

    def _dual(self, forms: Vector, linear: Vector, u: Vector, x: Vector) -> Vector:
        bounds, sizes = np.full(len(u), -np.inf), np.abs(forms)
        going: Indices = np.arange(len(u))
        for attempt in range(_MOST_CORRECTIONS + 1):
            u = np.hstack([loss.clipped(u[:, rows]) for loss, rows in self._families])
            left, terms = self._slopes(forms, linear, u), self._slopes(sizes, abs(linear), abs(u))
            if (holds := (np.abs(left) <= ROUNDING * terms).all(axis=1)).any():
                conjugates = sum(loss.conjugate(u[holds, rows]) for loss, rows in self._families)
                weighted = u[holds] * self._weights
                value = self._constant + weighted @ self._offsets - conjugates
                size = abs(self._constant) + abs(weighted) @ abs(self._offsets) + abs(conjugates)
                doubt = ((abs(left) + ERROR * terms) * abs(x))[holds].sum(axis=1)
                bounds[going[holds]] = value - ROUNDING * size - 2 * doubt
            if holds.all() or attempt == _MOST_CORRECTIONS:
                break
            going, rest = going[~holds], ~holds
            forms, sizes, linear, u, x, left = (a[rest] for a in (forms, sizes, linear, u, x, left))
            bent, hessians = self._curvature(forms, u)
            u = u - (_solved(hessians, left[:, :, None]).swapaxes(1, 2) @ bent)[:, 0]
        return bounds

    def _at(self, z: Vector) -> tuple[Vector, Vector]:
        values, slopes = zip(*(loss.at(z[:, rows]) for loss, rows in self._families), strict=True)
        return self._constant + sum(values), np.hstack(slopes)

    def _values(self, forms: Vector, linear: Vector, x: Vector) -> tuple[Vector, Vector]:
        values, u = self._at((x[:, None] @ forms)[:, 0] + self._offsets)
        return values + (linear * x).sum(axis=1), u

    def _slopes(self, forms: Vector, linear: Vector, u: Vector) -> Vector:
        return linear + (forms @ (u * self._weights)[:, :, None])[:, :, 0]

    def _curvature(self, forms: Vector, u: Vector) -> tuple[Vector, Vector]:
        """The derivatives of ``u`` in the variables, and the Hessians."""
        self._work.add(cost.batched_newton(*forms.shape))
        bent, hessians = np.empty_like(forms), np.zeros(1)
        for loss, rows in self._families:
            centred = loss.centred(forms[:, :, rows], u[:, rows])
            np.multiply(centred, loss.curvature(u[:, rows])[:, None], out=bent[:, :, rows])
            hessians = hessians + bent[:, :, rows] @ (centred * loss.weights).swapaxes(1, 2)
        return bent, hessians


def _solved(hessians: Vector, sides: Vector) -> Vector:
    """With a diagonal that is raised by rounding, as they may be singular."""
    diagonals = hessians.diagonal(axis1=1, axis2=2)
    roots = np.sqrt(np.where(diagonals > np.finfo(float).tiny, diagonals, np.inf))[:, :, None]
    unit = hessians / roots / roots.swapaxes(1, 2)
    unit[~np.isfinite(unit)] = 0.0
    unit += ROUNDING * roots.shape[1] * np.eye(roots.shape[1])
    return np.linalg.solve(unit, sides / roots) / roots
