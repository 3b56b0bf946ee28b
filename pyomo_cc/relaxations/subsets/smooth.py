"""Fits a sum of smooth convex losses on many subsets at once, by Newton's method.

The objective is read as a weighted sum of losses ``phi`` whose conjugates ``phi*`` are known ::

    f(x) = c'x + constant + sum w[i] phi(z[i]),    z = A x + offsets

A bound comes from the dual, and so holds even where the fit has no minimum. For any slopes ``u`` ::

    c + A' (w u) = 0  on the subset    =>    f >= constant + sum w[i] (u[i] offsets[i] - phi*(u[i]))

A Newton step predicts such slopes. Those that ``phi`` cannot have are clipped, and the others make
up for them. What then remains of the equation counts as zero only if it is rounding.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from scipy.special import xlogy

from pyomo_cc.functions.functions import Functions, Summand, flattened, summands_of
from pyomo_cc.numerics import work as cost
from pyomo_cc.numerics.clock import Clock
from pyomo_cc.numerics.matrices import Indices, Mask, Vector, dense
from pyomo_cc.numerics.tolerances import ERROR, ROUNDING
from pyomo_cc.numerics.work import Work
from pyomo_cc.relaxations.subsets.fits import Completions, Fitted, Solved, listed, single_additions

# The cells of the forms of one batch of nodes, and of the fits that step together.
_BATCH_CELLS, _CACHED_CELLS = 2**18, 2**16
_MOST_STEPS, _MOST_CORRECTIONS = 60, 8
# The dual bound is computed once Newton's decrement is this share of the distance to the level. The
# first share holds above the level, where the bound should close the node. The second holds below
# it, where the node will be branched on.
_CLOSING, _DIVIDING = 0.4, 0.02
# A fit has converged when its decrement is the first share of the objective. The second share is
# enough for a fit that serves only as a start.
_CONVERGED, _STARTING = 1e-11, 1e-3
# A step that fails is damped by this share of the curvature at the origin, and more each time.
_DAMPING, _GROWTH = 1e-3, 8


class Loss:
    """The loss ``exp(z)``, as in Poisson regression. The other losses override what differs.

    The arrays that the methods take have a row for each point.
    """

    def __init__(self, weights: Vector) -> None:
        self.weights = weights

    def at(self, z: Vector) -> tuple[Vector, Vector]:
        """Return the weighted sum of the losses at ``z``, and their slopes."""
        u = np.exp(z)
        return u @ self.weights, u

    def curvature(self, u: Vector) -> Vector:
        """Return the second derivatives at the points where the slopes are ``u``."""
        return u

    def centred(self, forms: Vector, u: Vector) -> Vector:
        """Return the forms ``B`` for which the Hessian is ``B' diag(w * curvature) B``."""
        return forms

    def clipped(self, u: Vector) -> Vector:
        """Return the slopes, moved into the domain of the conjugate."""
        return np.maximum(u, 0.0)

    def conjugate(self, u: Vector) -> Vector:
        """Return the weighted sum of the convex conjugates at ``u``."""
        return (xlogy(u, u) - u) @ self.weights


class Softplus(Loss):
    """The loss ``log(1 + exp(z))``, as in logistic regression."""

    def at(self, z: Vector) -> tuple[Vector, Vector]:
        small = np.exp(-np.abs(z))
        values = np.log1p(small) + np.maximum(z, 0.0)
        return values @ self.weights, np.where(z > 0, 1.0, small) / (1 + small)

    def curvature(self, u: Vector) -> Vector:
        return u * (1 - u)

    def clipped(self, u: Vector) -> Vector:
        return np.clip(u, 0.0, 1.0)

    def conjugate(self, u: Vector) -> Vector:
        tiny = np.finfo(float).tiny
        return (u * np.log(u + tiny) + (1 - u) * np.log(1 - u + tiny)) @ self.weights


class Huber(Loss):
    """The loss ``z^2 / 2`` between two points, and its tangents beyond. Infinite points give a
    square.
    """

    def __init__(self, weights: Vector, lower: Vector, upper: Vector) -> None:
        self.weights, self._lower, self._upper = weights, lower, upper

    def at(self, z: Vector) -> tuple[Vector, Vector]:
        u = self.clipped(z)
        return (u * (z - u / 2)) @ self.weights, u

    def curvature(self, u: Vector) -> Vector:
        return ((u > self._lower) & (u < self._upper)).astype(float)

    def clipped(self, u: Vector) -> Vector:
        return np.clip(u, self._lower, self._upper)

    def conjugate(self, u: Vector) -> Vector:
        return (u * u) @ self.weights / 2


class LogSumExp(Loss):
    """The loss ``log(sum exp(z[k]))`` over some classes. The forms are ordered class by class."""

    def __init__(self, weights: Vector, classes: int) -> None:
        self.weights, self._classes = weights, classes

    def _by_class(self, array: Vector) -> Vector:
        return array.reshape(*array.shape[:-1], self._classes, len(self.weights) // self._classes)

    def at(self, z: Vector) -> tuple[Vector, Vector]:
        top = (scores := self._by_class(z)).max(axis=1, keepdims=True)
        total = (powers := np.exp(scores - top)).sum(axis=1, keepdims=True)
        values = (top + np.log(total))[:, 0] @ self._by_class(self.weights)[0]
        return values, (powers / total).reshape(z.shape)

    def centred(self, forms: Vector, u: Vector) -> Vector:
        by_class = self._by_class(forms)
        means = np.einsum("njki,nki->nji", by_class, self._by_class(u))
        return (by_class - means[:, :, None]).reshape(forms.shape)

    def clipped(self, u: Vector) -> Vector:
        shares = self._by_class(np.maximum(u, 0.0))
        return (shares / shares.sum(axis=1, keepdims=True)).reshape(u.shape)

    def conjugate(self, u: Vector) -> Vector:
        return xlogy(u, u) @ self.weights


class Losses(NamedTuple):
    """An objective as a linear part plus losses of affine forms."""

    families: list[tuple[Loss, slice]]
    """Each kind of loss, with the rows of ``forms`` to which it applies."""
    forms: Vector
    """The matrix ``A``, with the offsets as a last column."""
    linear: Vector
    """The vector ``c``, followed by the constant."""


class _Term(NamedTuple):
    """A loss of ``slope * z[form] + shift``."""

    form: int
    slope: float
    shift: float
    weight: float = 1.0
    lower: float = -np.inf
    upper: float = np.inf


class _UnsuitedError(Exception):
    """A term of the objective is none of the known losses."""

    pass


def read_losses(functions: Functions, linear: Vector) -> Losses | None:
    """Return the objective as a sum of known losses, or None if some term is not one.

    ``linear`` takes the place of the objective's own linear part.
    """
    _, left, right, weight = functions.products
    if len(functions.constants) > 1 or (left != right).any():
        return None
    reader = _Reader(functions)
    reader.terms["huber"] += [_Term(k, 1.0, 0.0, 2 * w) for k, w in zip(left, weight, strict=True)]
    try:
        for summand in summands_of(functions):
            parts, constant = flattened(functions, summand)
            reader.constant += constant
            for part in parts:
                reader.add(part)
    except _UnsuitedError:
        return None
    forms = np.c_[dense(functions.forms), functions.offsets]
    families, blocks, first = [], [], 0
    for name, terms in ((name, terms) for name, terms in reader.terms.items() if terms):
        table = np.array(terms)
        if isinstance(name, int):
            table = table.reshape(-1, name, table.shape[1]).swapaxes(0, 1).reshape(table.shape)
        places, slopes, shifts, weights, *ends = table.T.copy()
        if (weights < 0).any():
            return None
        blocks.append(forms[places.astype(int)] * slopes[:, None])
        blocks[-1][:, -1] += shifts
        families.append((_family(name, weights, ends), slice(first, first := first + len(terms))))
    total = np.r_[linear, functions.constants[0] + reader.constant] + reader.slopes @ forms
    return Losses(families, np.vstack(blocks), total) if blocks else None


def _family(name: str | int, weights: Vector, ends: list[Vector]) -> Loss:
    """Create the loss for a key of `_Reader.terms`."""
    if isinstance(name, int):
        return LogSumExp(weights, name)
    return Huber(weights, *ends) if name == "huber" else {"exp": Loss}.get(name, Softplus)(weights)


class _Reader:
    """Sorts the terms of an objective by their kind of loss, and sums what is affine."""

    def __init__(self, functions: Functions) -> None:
        self._functions, self.constant, self.slopes = functions, 0.0, 0 * functions.offsets
        self.terms: dict[str | int, list[_Term]] = defaultdict(list)
        """The key is the name of the loss or, for the logarithm of a sum, the number of classes."""

    def add(self, summand: Summand) -> None:
        """Record one term, or raise `_UnsuitedError`."""
        (name, _, data), weight = summand.operation(self._functions), summand.weight
        if (form := summand.source(self._functions)) is not None:
            self.slopes[form] += weight
        elif name in ("exp", "softplus"):
            self.terms[name].append(self._argument(summand)._replace(weight=weight))
        elif name in ("power", "abs_power") and data[0] == 2:
            self.terms["huber"].append(self._argument(summand)._replace(weight=2 * weight))
        elif name == "pieces":
            self._add_pieces(self._argument(summand), weight, *data)
        elif name == "log":
            parts, constant = self._operand(summand)
            if constant < 0 or any(
                part.weight < 0 or part.operation(self._functions).operation != "exp"
                for part in parts
            ):
                raise _UnsuitedError
            classes = [(self._argument(part), part.weight) for part in parts]
            classes += [(_Term(0, 0.0, 0.0), constant)] * (constant > 0)
            self.terms[len(classes)] += [
                term._replace(shift=term.shift + np.log(factor), weight=weight)
                for term, factor in classes
            ]
        else:
            raise _UnsuitedError

    def _operand(self, summand: Summand) -> tuple[list[Summand], float]:
        """Return the terms and the constant of the sum to which a term's operation is applied."""
        step = summand.operation(self._functions).operands[0]
        return flattened(self._functions, Summand(0, summand.stage, step, 1.0))

    def _argument(self, summand: Summand) -> _Term:
        """Return the single affine form to which a term's operation is applied, or raise if it is
        none.
        """
        parts, shift = self._operand(summand)
        if len(parts) != 1 or (form := parts[0].source(self._functions)) is None:
            raise _UnsuitedError
        return _Term(form, parts[0].weight, shift)

    def _add_pieces(self, t: _Term, weight: float, breaks: Any, pieces: Any) -> None:
        """Record a piecewise function as a Huber loss. It must be one parabola that goes on as
        lines.
        """
        curved = [k for k, piece in enumerate(pieces) if piece[2]]
        if len(curved) != 1 or len(pieces[at := curved[0]][2]) != 1:
            raise _UnsuitedError
        constant, slope, ((factor, name, a, b, data),) = pieces[at]
        if name not in ("power", "abs_power") or data[0] != 2:
            raise _UnsuitedError
        self.constant += weight * (constant + slope * t.shift)
        self.slopes[t.form] += weight * slope * t.slope
        ends = sorted(a * end + b for end in (-np.inf, *breaks, np.inf)[at : at + 2])
        term = _Term(t.form, a * t.slope, a * t.shift + b, 2 * weight * factor, *ends)
        self.terms["huber"].append(term)


class Smooth:
    """The `Fits` of a sum of smooth losses."""

    depth = 1

    def __init__(self, losses: Losses, entry_of: Indices, clock: Clock, work: Work) -> None:
        """Store the losses. ``entry_of`` gives each variable's entry, or the number of entries if
        it has none.
        """
        self._families, self._entry_of = losses.families, entry_of
        self._clock, self._work = clock, work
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
        """Return a lower bound on the least loss of each node, which may use its ``alive`` entries.

        Newton's method runs from ``starts``, and may stop once a node's dual bound reaches its
        value in ``levels``. What dropping one more entry would add is only estimated, not bounded.
        """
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
        """Return every completion by at most one entry, with rough fits of the chosen ones as
        starts.
        """
        found, _ = self._solve(chosen, starts, np.full(len(chosen), np.inf), _STARTING)
        return Completions(*single_additions(is_open, levels), found.x)

    def solve(self, subsets: Mask, starts: Vector, levels: Vector) -> Solved:
        """Fit each subset until it converges or its bound reaches its level, and return the
        results.
        """
        return self._solve(subsets, starts, levels, 0.0)[0]

    def _solve(
        self, entries: Mask, starts: Vector, levels: Vector, slack: float, *, inverted: bool = False
    ) -> tuple[Solved, Vector]:
        """Fit the sets in chunks. Return the results and, with ``inverted``, the inverse Hessians.

        A fit that is below its level ends once its decrement is the share ``slack`` of the
        distance.
        """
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
        """Run damped Newton steps on all fits at once, and return bounds, values, points and
        Hessians.

        Each fit leaves the batch as it ends.
        """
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
        """Correct the slopes until they are dual feasible, and return their bounds, or minus
        infinity.
        """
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
        """Return the objective without its linear part, and the losses' slopes, at these values of
        the forms.
        """
        values, slopes = zip(*(loss.at(z[:, rows]) for loss, rows in self._families), strict=True)
        return self._constant + sum(values), np.hstack(slopes)

    def _values(self, forms: Vector, linear: Vector, x: Vector) -> tuple[Vector, Vector]:
        """Return the objective and the losses' slopes at each point."""
        values, u = self._at((x[:, None] @ forms)[:, 0] + self._offsets)
        return values + (linear * x).sum(axis=1), u

    def _slopes(self, forms: Vector, linear: Vector, u: Vector) -> Vector:
        """Return the gradient in the variables, given the losses' slopes."""
        return linear + (forms @ (u * self._weights)[:, :, None])[:, :, 0]

    def _curvature(self, forms: Vector, u: Vector) -> tuple[Vector, Vector]:
        """Return the derivatives of ``u`` in the variables, and the Hessians."""
        self._work.add(cost.batched_newton(*forms.shape))
        bent, hessians = np.empty_like(forms), np.zeros(1)
        for loss, rows in self._families:
            centred = loss.centred(forms[:, :, rows], u[:, rows])
            np.multiply(centred, loss.curvature(u[:, rows])[:, None], out=bent[:, :, rows])
            hessians = hessians + bent[:, :, rows] @ (centred * loss.weights).swapaxes(1, 2)
        return bent, hessians


def _solved(hessians: Vector, sides: Vector) -> Vector:
    """Solve a stack of systems. They may be singular, so their diagonals are raised by rounding."""
    diagonals = hessians.diagonal(axis1=1, axis2=2)
    roots = np.sqrt(np.where(diagonals > np.finfo(float).tiny, diagonals, np.inf))[:, :, None]
    unit = hessians / roots / roots.swapaxes(1, 2)
    unit[~np.isfinite(unit)] = 0.0
    unit += ROUNDING * roots.shape[1] * np.eye(roots.shape[1])
    return np.linalg.solve(unit, sides / roots) / roots
