"""Bounds and branches on many nodes at once, for best-subset problems ::

    min  f(x) + penalty * count    s.t.    count of nonzero entries <= kappa

A node's bound is its fit: the least ``f`` with all the entries that it has left. If only ``p`` more
may be on, one of the ``p + 1`` that cost the most to leave out must go, which raises that bound.
With the entries in that order, the ``i``-th child takes the first ``i - 1`` and leaves out the
next. A part that has room for only one or two more entries is not branched on. All its completions
are tried instead.

The fits ignore all inequalities, bounds, magnitudes and integrality, which keeps them valid bounds.
Further limits only rule out supports. The few supports that stay open are handed on.
"""

from __future__ import annotations

import contextlib
import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_cc.functions.functions import Functions
from pyomo_cc.numerics import work as cost
from pyomo_cc.numerics.matrices import (
    Indices,
    Mask,
    Vector,
    add,
    assemble,
    dense,
    diagonal,
    row_counts,
)
from pyomo_cc.numerics.tolerances import ROUNDING
from pyomo_cc.numerics.work import DENSE_CELLS, WORK_PER_SECOND, Work
from pyomo_cc.problem.indicators import Indicators
from pyomo_cc.problem.problem import Problem
from pyomo_cc.problem.propagator import OFF, ON, OPEN, Decisions, Domain, States
from pyomo_cc.relaxations.subsets.fits import Fits
from pyomo_cc.relaxations.subsets.smooth import Smooth, read_losses
from pyomo_cc.relaxations.subsets.squares import Squares, factored
from pyomo_cc.supports.candidate import Candidate
from pyomo_cc.tree.goal import Goal
from pyomo_cc.tree.tree import Node, Structure, Successors

# A node with more candidate supports than this for each entry is branched on instead, as a better
# incumbent is then near.
_CROWD = 2


class _Ends(NamedTuple):
    """Nodes whose completions are all to be tried."""

    states: States
    bounds: Vector
    starts: Vector
    penalties: Vector
    """The penalty for each number of entries added. It is infinite where the bound excludes that.
    """


class _Batch(NamedTuple):
    """What stays fixed while one batch is expanded, and the nodes that are being collected."""

    goal: Goal
    cutoff: float
    penalties: Vector
    """For each number of entries, what is added to the fit. Infinity marks a size to skip."""
    are_offsets: bool
    """Whether the penalties are the goal's offsets, and so no part of the objective."""
    successors: Successors


class SubsetRelaxation:
    """The `Relaxation` that bounds a batch of nodes by fits without the limit."""

    name, needs_dives = "subset fits", False

    def __init__(
        self, fits: list[Fits], root: Domain, indicators: Indicators, penalties: Vector, work: Work
    ) -> None:
        """Bound nodes by the first of the fits. The others are tried on the supports left open."""
        self._fits, *self._other_fits = fits
        self._root, self._penalties, self._work = root.decisions, penalties, work
        self._counting, self._kappa = dense(indicators.counting), root.kappa
        self.batch_size, self.most_entries = fits[0].width, len(penalties) - 1

    @classmethod
    def of(cls, structure: Structure, work: Work) -> SubsetRelaxation | None:
        """Return the relaxation of a convex problem that passes `is_subset_selection`.

        Return None if its objective is no quadratic with a minimum, and no sum of known losses.
        """
        run, propagator = structure.run, structure.propagator
        problem = _with_fixed_as_constants(structure.problem)
        indicators, functions = propagator.indicators, problem.functions
        if (root := propagator.domain(propagator.root)) is None:
            return None
        linear, count = dense(functions.linear[:1])[0], problem.limits[0].count
        most = most_entries(indicators, root)
        penalties = np.zeros(most + 1)
        if count is not None:
            if linear[count] < 0 or row_counts(functions.forms.T)[count]:
                return None
            penalties = linear[count] * np.maximum(np.arange(most + 1), problem.lower[count])
        may_harm = indicators.has_magnitudes or (count is not None and problem.row_count)
        if run.settings.num_solutions == 1 and len(root.kappa) == 1 and not may_harm:
            # One more entry then does no harm, so a size is skipped if the next costs no more.
            penalties[:-1][penalties[:-1] == penalties[1:]] = np.inf
        entry_of, counted = indicators.owner, problem.counted
        fits: list[Fits] = []
        if functions.is_quadratic[0]:
            with contextlib.suppress(np.linalg.LinAlgError):
                for own in (problem, _lagrangian(problem, run.incumbent.best)):
                    if not (own and (factor := factored(own, _slopes(own)))):
                        break
                    fits.append(Squares(factor, entry_of[counted], counted, work))
        elif losses := read_losses(_objective_alone(functions), _slopes(problem)):
            fits.append(Smooth(losses, entry_of, run.clock, work))
        return cls(fits, root, indicators, penalties, work) if fits else None

    def root(self, bound: float) -> Node:
        """Return the node that holds every feasible point, with this known bound."""
        return Node(bound, self._root, self.name, self._fits.start)

    def constants(self) -> list[object]:
        """Return nothing, as the warm starts share no large object."""
        return []

    def expand(self, nodes: list[Node], goal: Goal, work_limit: float) -> Successors:
        """Branch on the nodes with room for many entries, complete the others, and return what is
        open.
        """
        offsets = goal.size_offsets()
        penalties = self._penalties if offsets is None else offsets
        batch = _Batch(goal, goal.cutoff, penalties, offsets is not None, Successors([], []))
        states = np.array([node.decisions.states for node in nodes])
        bounds = np.array([node.bound for node in nodes])
        starts = np.array([node.warm_start for node in nodes])
        self._work.add(cost.batch_handling(*states.shape))
        states, is_allowed = self._within_limits(states)
        states, bounds, starts = states[is_allowed], bounds[is_allowed], starts[is_allowed]
        room = len(penalties) - 1 - (states[:, :-1] == ON).sum(axis=1)
        is_end = room <= self._fits.depth
        of_ends = _penalties_ahead(penalties, states[is_end], self._fits.depth)
        ends = _Ends(states[is_end], bounds[is_end], starts[is_end], of_ends)
        if (rest := ~is_end).any():
            more = self._divide(states[rest], bounds[rest], starts[rest], batch)
            ends = _Ends._make(np.concatenate(parts) for parts in zip(*[ends, *more], strict=True))
        if len(ends.states):
            self._complete(ends, batch)
        return batch.successors

    def _within_limits(self, states: States) -> tuple[States, Mask]:
        """Turn off the open entries of full limits. Also return which nodes keep all the limits."""
        if len(self._kappa) == 1:  # the penalties see to that
            return states, np.ones(len(states), dtype=bool)
        room = self._kappa - (states == ON) @ self._counting.T
        is_shut = ((room <= 0) @ self._counting > 0) & (states == OPEN)
        return np.where(is_shut, OFF, states), (room >= 0).all(axis=1)

    def _divide(
        self, states: States, bounds: Vector, starts: Vector, batch: _Batch
    ) -> tuple[_Ends, _Ends]:
        """Fit these nodes, add their children to the batch, and return the parts to be completed.

        Each node has a row of bounds here, with one for each number of entries added.
        """
        is_open, depth = states[:, :-1] == OPEN, self._fits.depth
        added = np.arange(len(batch.penalties))
        penalties = _penalties_ahead(batch.penalties, states, added[-1])
        levels = _levels(batch.cutoff, penalties.min(axis=1))
        fitted = self._fits.fit(states[:, :-1] != OFF, starts, levels)
        largest_costs = -np.sort(-np.c_[fitted.costs * is_open, np.zeros(len(states))], axis=1)
        values = _plus(fitted.bounds[:, None], penalties)
        lifted = np.maximum(values + largest_costs[:, added], bounds[:, None])
        taken = np.maximum((places := _places(lifted, batch)) - depth, 0)
        order = np.argsort(np.where(is_open, -fitted.scores, np.inf), axis=1, kind="stable")
        ranks = np.c_[order.argsort(axis=1), np.full(len(states), len(added))]
        parents, turns = (added < taken[:, None]).nonzero()
        entries, left = order[parents, turns], is_open.sum(axis=1)[parents, None]
        children = np.where(ranks[parents] < turns[:, None], ON, states[parents])
        children[np.arange(len(parents)), entries] = OFF
        own = np.maximum(lifted[parents], values[parents] + fitted.costs[parents, entries, None])
        own[(added < turns[:, None]) | (added >= left)] = np.inf
        room = _places(own, batch) - turns
        kept, near = np.flatnonzero(room > depth)[::-1], (room >= 0) & (room <= depth)
        warm = map(fitted.without, parents[kept].tolist(), entries[kept].tolist())
        least, names = own[kept].min(axis=1).tolist(), itertools.repeat(self.name)
        batch.successors.children.extend(
            map(Node, least, map(Decisions, children[kept]), names, warm)
        )
        last, live = np.where(ranks < taken[:, None], ON, states), places >= 0
        return (
            self._ends(last[live], lifted[live], taken[live], fitted.x[live], batch),
            self._ends(children[near], own[near], turns[near], fitted.x[parents[near]], batch),
        )

    def _ends(
        self, states: States, bounds: Vector, taken: Indices, x: Vector, batch: _Batch
    ) -> _Ends:
        """Collect nodes for completion. They have ``taken`` more entries than their bounds count
        from.
        """
        added = np.minimum(taken[:, None] + np.arange(self._fits.depth + 1), bounds.shape[1] - 1)
        bounds = np.take_along_axis(bounds, added, axis=1)
        penalties = _penalties_ahead(batch.penalties, states, self._fits.depth)
        penalties = np.where(bounds < batch.cutoff, penalties, np.inf)
        return _Ends(states, bounds.min(axis=1), x, penalties)

    def _complete(self, ends: _Ends, batch: _Batch) -> None:
        """Screen all completions of these nodes, and solve those that may beat the incumbent.

        They are compared with its objective and not with the cutoff, so that a wide gap spoils no
        proof.
        """
        states, is_allowed = self._within_limits(ends.states)
        _, bounds, starts, penalties = ends
        penalties = np.where(is_allowed[:, None], penalties, np.inf)
        fits, level, count = self._fits, batch.goal.objective, states.shape[1] - 1
        chosen = states[:, :-1] == ON
        nodes, added, starts = fits.completions(
            chosen, states[:, :-1] == OPEN, starts, _levels(level, penalties)
        )
        batch.goal.close(level)
        if len(self._kappa) > 1:
            counts = (chosen @ self._counting[:, :-1].T)[nodes] + self._counting.T[added].sum(
                axis=1
            )
            is_allowed = (counts <= self._kappa).all(axis=1)
            nodes, added = nodes[is_allowed], added[is_allowed]
        is_crowded = np.bincount(nodes, minlength=len(states)) > _CROWD * (count + 1)
        for node in np.flatnonzero(is_crowded).tolist():
            entry = np.bincount(added[nodes == node].ravel())[:count].argmax()
            for state in (OFF, ON):
                (child := states[node].copy())[entry] = state
                bound, decisions = float(bounds[node]), Decisions(child)
                batch.successors.children.append(Node(bound, decisions, self.name, starts[node]))
        nodes, added = nodes[~is_crowded[nodes]], added[~is_crowded[nodes]]
        if len(nodes):
            subsets = np.c_[chosen[nodes], np.ones(len(nodes), dtype=bool)]
            subsets[np.arange(len(nodes))[:, None], added] = True
            self._solve(subsets, bounds[nodes], starts[nodes], level, batch)

    def _solve(
        self, subsets: Mask, bounds: Vector, starts: Vector, level: float, batch: _Batch
    ) -> None:
        """Fit these supports, and pass those below the level to the goal, the best first."""
        penalties = batch.penalties[subsets[:, :-1].sum(axis=1)]
        solved = self._fits.solve(subsets[:, :-1], starts, level - penalties)
        bounds, values = np.fmax(solved.bounds + penalties, bounds), solved.values + penalties
        for fits in self._other_fits:
            other = fits.solve(subsets[:, :-1], starts, level - penalties)
            bounds, values = (
                np.fmax(bounds, other.bounds + penalties),
                np.fmax(values, other.values + penalties),
            )
        left = np.flatnonzero(bounds < level)
        offsets = penalties * batch.are_offsets
        for at in left[np.argsort(values[left], kind="stable")].tolist():
            decisions = Decisions(np.where(subsets[at], ON, OFF).astype(np.int8))
            bound, value = float(bounds[at] - offsets[at]), values[at] - offsets[at]
            if not batch.goal.resolve_support(decisions, bound, value, solved.x[at]):
                batch.successors.handed_on.append((bound, decisions))


def is_subset_selection(problem: Problem, indicators: Indicators) -> bool:
    """Return whether the objective curves, no entries overlap, and the size suits dense matrices.

    A variable kappa must belong to the only limit.
    """
    size, forms = problem.size, len(problem.functions.offsets) + len(problem.linear_equalities)
    if problem.functions.is_affine[0] or not problem.counted.any():
        return False
    if len(problem.limits) > 1 and len(problem.entries.variable):
        return False
    if len(indicators.members) != problem.counted.sum() or not indicators.lengths[:-1].all():
        return False
    if len(set(zip(indicators.of_entry, problem.entries.limit_of, strict=True))) < len(
        problem.entries
    ):
        return False
    # With room for only two entries all pairs are tried at once, which needs no inverse.
    inverse = cost.singular_values(min(forms, size), min(forms, size)) * (
        indicators.kappa.sum() > 2
    )
    return max(forms, size) * size <= DENSE_CELLS and inverse <= WORK_PER_SECOND / 4


def most_entries(indicators: Indicators, root: Domain) -> int:
    """Return an upper bound on the number of entries that can be on at once."""
    is_alive = root.states[:-1] != OFF
    lengths = dense(indicators.counting)[:, :-1] @ is_alive
    of_whole_limits = root.kappa[lengths == is_alive.sum()]
    return int(min(np.minimum(root.kappa, lengths).sum(), is_alive.sum(), *of_whole_limits))


def _with_fixed_as_constants(problem: Problem) -> Problem:
    """Substitute their values for the uncounted variables that the bounds fix."""
    is_fixed = (problem.lower == problem.upper) & problem.is_plain_continuous
    if not is_fixed.any():
        return problem
    values = np.where(is_fixed, problem.lower, 0.0)
    return replace(
        problem, functions=problem.functions.substitute(diagonal(1.0 * ~is_fixed), values)
    )


def _slopes(problem: Problem) -> Vector:
    """Return the objective's linear part, without the cost of a variable kappa."""
    slopes = dense(problem.functions.linear[:1])[0].copy()
    slopes[problem.entries.count_columns] = 0.0
    return slopes


def _lagrangian(problem: Problem, best: Candidate | None) -> Problem | None:
    """Add the linear inequalities to the objective, times their multipliers at the best point.

    At a feasible point that only lowers the objective, so its fits are bounds too. They are the
    better ones on supports that have the same rows active. Return None if no row is active.
    """
    if best is None or len(problem.entries.variable):
        return None
    functions, lower, upper = problem.functions, problem.row_lower, problem.row_upper
    sides = np.where(best.multipliers > 0, upper, lower)
    is_used = functions.is_affine[1:] & np.isfinite(sides) & (lower < upper)
    if not (weights := np.where(is_used, best.multipliers, 0.0)).any():
        return None
    rows = 1 + np.flatnonzero(weights)
    terms = weights[rows - 1] * (functions.constants[rows] - sides[rows - 1])
    mixing = assemble(0 * rows, rows, weights[rows - 1], (len(functions.constants),) * 2)
    constants = functions.constants.copy()
    constants[0] += terms.sum() - ROUNDING * np.abs(terms).sum()
    linear = add(functions.linear, mixing @ functions.linear)
    return replace(problem, functions=replace(functions, linear=linear, constants=constants))


def _objective_alone(functions: Functions) -> Functions:
    """Return the functions without the constraints."""
    if functions.count == 1:
        return functions
    places = np.arange(functions.count)
    return functions.combine(0 * places, 1.0 * (places == 0)).without_unused_forms()


def _penalties_ahead(penalties: Vector, states: States, most: int) -> Vector:
    """Return each node's penalty with 0 to ``most`` more entries, or infinity if too many."""
    added = np.arange(1 + most)
    counts = (states[:, :-1] == ON).sum(axis=1)[:, None] + added
    penalties = np.r_[penalties, np.inf][np.minimum(counts, len(penalties))]
    return np.where(added <= (states == OPEN).sum(axis=1)[:, None], penalties, np.inf)


def _places(bounds: Vector, batch: _Batch) -> Indices:
    """Close the bounds that reach the cutoff, and return the most entries that each node may yet
    add.

    That is minus one for a node that is closed altogether.
    """
    is_live = bounds < batch.cutoff
    batch.goal.close(bounds[~is_live].min(initial=np.inf))
    return np.where(is_live, np.arange(bounds.shape[1]), -1).max(axis=1)


def _levels(level: float, penalties: Vector) -> Vector:
    """Return the fits at which these penalties reach the level, or minus infinity for sizes to
    skip.
    """
    return np.where(penalties < np.inf, level - penalties, -np.inf)


def _plus(values: Vector, penalties: Vector) -> Vector:
    """Add the penalties to the values. An infinite penalty prevails over minus infinity."""
    return np.where(penalties < np.inf, values + penalties, np.inf)
