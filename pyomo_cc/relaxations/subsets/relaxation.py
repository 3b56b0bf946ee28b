"""Bounds and divides many nodes at once, for ::

    min  f(x) + price * count    s.t.    count of nonzero entries <= kappa

A node's bound is the fit with all the entries that it has left. If ``p`` more may be on, one of
the ``p + 1`` dearest to leave out must go, which lifts that. With the entries in that order, its
``i``-th child takes the first ``i - 1`` and leaves out the next. The part that takes all but the
last places is not divided, but has all its completions tried.
"""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np

from pyomo_cc.numerics import work as cost
from pyomo_cc.numerics.matrices import Indices, Mask, Vector, dense, row_counts
from pyomo_cc.numerics.work import DENSE_CELLS, WORK_PER_SECOND, Work
from pyomo_cc.problem.indicators import Indicators
from pyomo_cc.problem.problem import Problem
from pyomo_cc.problem.propagator import OFF, ON, OPEN, Decisions, Propagator, States
from pyomo_cc.relaxations.subsets.fits import Fits
from pyomo_cc.relaxations.subsets.losses import read_losses
from pyomo_cc.relaxations.subsets.smooth import Smooth
from pyomo_cc.relaxations.subsets.squares import Squares, factored
from pyomo_cc.run.run import Run
from pyomo_cc.tree.interface import Leaf, Node, NodeTarget, Sifted

# A node with more suspects than this for each entry is divided instead, as a better point is near.
_CROWD = 2


class _Ends(NamedTuple):
    """Nodes whose completions are all to be tried."""

    states: States
    bounds: Vector
    starts: Vector
    charges: Vector
    """Per number of entries added. Infinite where the bound has closed that."""


class SubsetRelaxation:
    def __init__(self, fits: Fits, root: Decisions, charges: Vector, work: Work) -> None:
        self._fits, self._root, self._work, self.width = fits, root, work, fits.width
        self.charges = charges
        """Per count of entries, what is added to the fit. Infinite if it needs no search."""

    @classmethod
    def of(
        cls, run: Run, problem: Problem, propagator: Propagator, work: Work
    ) -> SubsetRelaxation | None:
        """None unless the problem, which is convex, has that form. Its bounds are relaxed."""
        indicators, functions = propagator.indicators, problem.functions
        if not is_subset_selection(problem, indicators):
            return None
        if (root := propagator.domain(propagator.root)) is None:
            return None
        linear, count = dense(functions.linear[:1])[0].copy(), problem.limits[0].count
        most = min(int(root.kappa[0]), int((root.states[:-1] != OFF).sum()))
        charges = np.zeros(most + 1)
        if count is not None:
            if linear[count] < 0 or row_counts(functions.forms.T)[count]:
                return None
            charges = linear[count] * np.maximum(np.arange(most + 1), problem.lower[count])
            linear[count] = 0.0
        if run.settings.num_solutions == 1:
            charges[:-1][charges[:-1] == charges[1:]] = (
                np.inf
            )  # one more entry is free, and no harm
        entry_of, counted = indicators.owner, problem.counted
        fits: Fits | None = None
        if functions.is_quadratic[0]:
            with contextlib.suppress(np.linalg.LinAlgError):
                factor = (
                    factored(functions, linear, counted) if len(functions.constants) == 1 else None
                )
                fits = factor and Squares(factor, entry_of[counted], counted, work)
        elif losses := read_losses(functions, linear):
            fits = Smooth(losses, entry_of, run.clock, work)
        return cls(fits, root.decisions, charges, work) if fits else None

    def root(self, floor: float) -> Node:
        return Node(floor, self._root, self._fits.start)

    def takes(self, node: Node) -> bool:
        return isinstance(node.warm_start, np.ndarray)

    def sift(self, nodes: list[Node], target: NodeTarget) -> Sifted:
        states = np.array([node.decisions.states for node in nodes])
        bounds = np.array([node.bound for node in nodes])
        starts = np.array([node.warm_start for node in nodes])
        found = Sifted([], [], [np.inf])
        self._work.add(cost.sifting(*states.shape))
        room = len(self.charges) - 1 - (states[:, :-1] == ON).sum(axis=1)
        is_end = room <= self._fits.depth
        ends = _Ends(states[is_end], bounds[is_end], starts[is_end], self._charged(states[is_end]))
        if (rest := ~is_end).any():
            more = self._divide(states[rest], bounds[rest], starts[rest], target, found)
            ends = _Ends._make(
                np.concatenate([part[k] for part in (ends, *more)]) for k in range(4)
            )
        if len(ends.states):
            self._complete(ends, target, found)
        return found

    def _charged(self, states: States, most: int | None = None) -> Vector:
        """Per node, the charge with none to ``most`` more entries, or as many as are tried."""
        added = np.arange(1 + (self._fits.depth if most is None else most))
        counts = (states[:, :-1] == ON).sum(axis=1)[:, None] + added
        charges = np.r_[self.charges, np.inf][np.minimum(counts, len(self.charges))]
        return np.where(added <= (states == OPEN).sum(axis=1)[:, None], charges, np.inf)

    def _divide(
        self, states: States, bounds: Vector, starts: Vector, target: NodeTarget, found: Sifted
    ) -> tuple[_Ends, _Ends]:
        """Returns the parts that are to be completed. Bounds are per number of entries added."""
        is_open, depth, added = (
            states[:, :-1] == OPEN,
            self._fits.depth,
            np.arange(len(self.charges)),
        )
        charges = self._charged(states, added[-1])
        fitted = self._fits.fit(
            states[:, :-1] != OFF, starts, _levels(target.cutoff, charges.min(1))
        )
        dearest = -np.sort(-np.c_[fitted.costs * is_open, np.zeros(len(states))], axis=1)
        values = _plus(fitted.bounds[:, None], charges)
        lifted = np.maximum(values + dearest[:, added], bounds[:, None])
        taken = np.maximum((places := _places(lifted, target, found)) - depth, 0)
        order = np.argsort(np.where(is_open, -fitted.scores, np.inf), axis=1, kind="stable")
        ranks = np.c_[order.argsort(axis=1), np.full(len(states), len(added))]
        parents, turns = (added < taken[:, None]).nonzero()
        entries, left = order[parents, turns], is_open.sum(axis=1)[parents, None]
        children = np.where(ranks[parents] < turns[:, None], ON, states[parents])
        children[np.arange(len(parents)), entries] = OFF
        own = np.maximum(lifted[parents], values[parents] + fitted.costs[parents, entries, None])
        own[(added < turns[:, None]) | (added >= left)] = np.inf
        room = _places(own, target, found) - turns
        kept, near = np.flatnonzero(room > depth)[::-1], (room >= 0) & (room <= depth)
        warm = map(fitted.without, parents[kept].tolist(), entries[kept].tolist())
        least = own[kept].min(axis=1).tolist()
        found.children.extend(map(Node, least, map(Decisions, children[kept]), warm))
        last, live = np.where(ranks < taken[:, None], ON, states), places >= 0
        return (
            self._ends(last[live], lifted[live], taken[live], fitted.x[live], target),
            self._ends(children[near], own[near], turns[near], fitted.x[parents[near]], target),
        )

    def _ends(
        self, states: States, bounds: Vector, taken: Indices, x: Vector, target: NodeTarget
    ) -> _Ends:
        """Of nodes that have ``taken`` more entries than the one that their bounds count from."""
        added = np.minimum(taken[:, None] + np.arange(self._fits.depth + 1), bounds.shape[1] - 1)
        bounds = np.take_along_axis(bounds, added, axis=1)
        charges = np.where(bounds < target.cutoff, self._charged(states), np.inf)
        return _Ends(states, bounds.min(axis=1), x, charges)

    def _complete(self, ends: _Ends, target: NodeTarget, found: Sifted) -> None:
        """They are held against the point itself, so that a wide gap spoils no proof."""
        states, bounds, starts, charges = ends
        fits, level, count = self._fits, target.objective, states.shape[1] - 1
        chosen = states[:, :-1] == ON
        nodes, added, starts = fits.completions(
            chosen, states[:, :-1] == OPEN, starts, _levels(level, charges)
        )
        found.closed.append(level)
        is_crowded = np.bincount(nodes, minlength=len(states)) > _CROWD * (count + 1)
        for node in np.flatnonzero(is_crowded).tolist():
            entry = np.bincount(added[nodes == node].ravel())[:count].argmax()
            for state in (OFF, ON):
                (child := states[node].copy())[entry] = state
                found.children.append(Node(float(bounds[node]), Decisions(child), starts[node]))
        nodes, added = nodes[~is_crowded[nodes]], added[~is_crowded[nodes]]
        if len(nodes):
            subsets = np.c_[chosen[nodes], np.ones(len(nodes), dtype=bool)]
            subsets[np.arange(len(nodes))[:, None], added] = True
            self._solve(subsets, bounds[nodes], starts[nodes], level, found)

    def _solve(
        self, subsets: Mask, bounds: Vector, starts: Vector, level: float, found: Sifted
    ) -> None:
        charges = self.charges[subsets[:, :-1].sum(axis=1)]
        solved = self._fits.solve(subsets[:, :-1], starts, level - charges)
        bounds, values = np.fmax(solved.bounds + charges, bounds), solved.values + charges
        left = np.flatnonzero(bounds < level)
        for at in left[np.argsort(values[left], kind="stable")].tolist():
            decisions = Decisions(np.where(subsets[at], ON, OFF).astype(np.int8))
            found.leaves.append(Leaf(float(bounds[at]), decisions, values[at], solved.x[at]))


def is_subset_selection(problem: Problem, indicators: Indicators) -> bool:
    """One limit with no row, magnitude, overlap or other choice, at a size for dense matrices."""
    size, forms = problem.size, len(problem.functions.offsets)
    if problem.row_count or len(problem.limits) != 1 or not (forms and problem.counted.any()):
        return False
    if indicators.has_magnitudes or indicators.at_least[0] or len(problem.discrete.members):
        return False
    if len(problem.entries.members) != problem.counted.sum() or not indicators.lengths[:-1].all():
        return False
    return (
        set(problem.discrete.integers.tolist()) <= {problem.limits[0].count}
        and max(forms, size) * size <= DENSE_CELLS
        and cost.singular_values(min(forms, size), min(forms, size)) <= WORK_PER_SECOND / 4
    )


def _places(bounds: Vector, target: NodeTarget, found: Sifted) -> Indices:
    """Per node, the most entries added at which it stays open; minus one if it is closed."""
    is_live = bounds < target.cutoff
    found.closed.append(bounds[~is_live].min(initial=np.inf))
    return np.where(is_live, np.arange(bounds.shape[1]), -1).max(axis=1)


def _levels(level: float, charges: Vector) -> Vector:
    return np.where(charges < np.inf, level - charges, -np.inf)


def _plus(values: Vector, charges: Vector) -> Vector:
    return np.where(charges < np.inf, values + charges, np.inf)
