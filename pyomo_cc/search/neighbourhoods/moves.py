"""The moves of the local search, and their ranking by estimates.

A move takes some indicator classes out of the support, and puts others in. A `Neighbourhood` is one
way to propose moves. The descent tries those in `descent.NEIGHBOURHOODS`, in that order.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_cc.numerics import work
from pyomo_cc.numerics.matrices import Indices, Mask, Vector, assemble, dense
from pyomo_cc.presolve.chains import Chains
from pyomo_cc.problem.indicators import IndicatorClasses, Support
from pyomo_cc.search.neighbourhoods.estimates import (
    Estimates,
    LocalModel,
    by_slopes,
    by_values,
    estimate,
    of_groups,
)
from pyomo_cc.search.neighbourhoods.schedule import Schedule
from pyomo_cc.supports.candidate import Candidate
from pyomo_cc.supports.solver import SupportSolver

FIRM, LOOSE = 1e3, 0.1
"""Stiffnesses for `estimate`, which treat the active set as nearly fixed and as nearly free."""
# A neighbourhood proposes at most so many moves.
_MOST_MOVES = 40
# Double moves combine only so many of the cheapest pairs of exits with so many of the best entering
# classes. Trying all would take quadratic time.
_DOUBLE_EXITS, _DOUBLE_ENTERING = 2000, 200


class Move(NamedTuple):
    """A change of the support, with the estimated change of the objective."""

    estimate: float
    leaving: Support
    entering: Support
    point: Vector | None = None
    """Where the solve begins, if the move also chooses the levels of a chain."""
    levels: bytes | None = None
    """A key that is the same for all such points that pose the same subproblem."""

    def applies_to(self, support: Support) -> bool:
        """Return whether all that leaves is in this support, and nothing that enters."""
        return self.leaving <= support and not self.entering & support

    def apply(self, support: Support) -> Support:
        """Return the support after the move."""
        return (support - self.leaving) | self.entering


class Tabu(NamedTuple):
    """The moves that a descent must not make, so that it does not just undo a perturbation."""

    entering: Support = frozenset()
    """The indicator classes that must not enter."""
    shrinking: bool = False
    """Whether moves that only drop are forbidden."""


class Position:
    """A feasible point of a descent, with all that a neighbourhood needs to propose moves."""

    def __init__(
        self,
        subproblems: SupportSolver,
        current: Candidate,
        tabu: Tabu,
        is_convex: bool,
        chains: Chains | None = None,
    ) -> None:
        self.subproblems, self.current = subproblems, current
        self.tabu, self.is_convex, self._chains = tabu, is_convex, chains
        self.model = LocalModel(subproblems, current.x, current.multipliers)
        problem, values = subproblems.problem, current.x[current.columns]
        of_inequalities = current.multipliers[problem.row_lower != problem.row_upper]
        on_bound = ((values == current.lower) | (values == current.upper)) & (values != 0)
        self.has_active_set = bool(of_inequalities.any() or on_bound.any())
        """Whether an inequality binds, or a nonzero variable is at a bound."""
        self._estimates: dict[float, Estimates] = {}

    @cached_property
    def schedule(self) -> Schedule | None:
        """The estimate for changes of the levels, or None if the problem has no chains."""
        if self._chains is None or not len(self.subproblems.classes):
            return None
        return Schedule(self.subproblems, self._chains, self.current.x, self.model)

    def estimates(self, stiffness: float | None = None) -> Estimates:
        """Return the second-order estimates, which are computed once for each stiffness.

        By default the active set, if there is one, is treated as nearly free.
        """
        stiffness = stiffness or (LOOSE if self.has_active_set else FIRM)
        if stiffness not in self._estimates:
            found = estimate(self.subproblems, self.current, self.model, stiffness)
            self._estimates[stiffness] = found
        return self._estimates[stiffness]


class Neighbourhood(NamedTuple):
    """One kind of move of the local search."""

    name: str
    moves: Callable[[Position], list[Move]]
    """Returns the moves to try, the most promising first, or none if the kind does not apply."""
    moves_levels: bool = False
    """Whether it moves the levels of chains. No other kind can improve an on/off schedule."""


def swaps(position: Position) -> list[Move]:
    """Rank the adds, drops and swaps, assuming that the active set stays the same."""
    return rank_moves(position, position.estimates(FIRM))


def swaps_off_the_active_set(position: Position) -> list[Move]:
    """Rank the adds, drops and swaps, assuming that active inequalities and bounds can let go."""
    return rank_moves(position, position.estimates(LOOSE)) if position.has_active_set else []


def swaps_by_slopes(position: Position) -> list[Move]:
    """Rank them by first derivatives, on a nonconvex model with an active set."""
    if position.is_convex or not position.has_active_set:
        return []
    subproblems, current, model = position.subproblems, position.current, position.model
    return rank_moves(position, by_slopes(subproblems, current, model, position.estimates()))


def swaps_by_values(position: Position) -> list[Move]:
    """Rank them by function values, on a nonconvex model that is not polynomial in its entries.

    States would have to adjust to a move, so models with states are left out.
    """
    subproblems, problem = position.subproblems, position.subproblems.problem
    if position.is_convex or problem.is_state.any():
        return []
    if not (problem.counted & problem.functions.is_in_nonpolynomial).any():
        return []
    return rank_moves(position, by_values(subproblems, position.current, position.estimates()))


def double_swaps(position: Position) -> list[Move]:
    """Rank the moves that drop two classes and add one or two, the best first.

    They bring in entries for which no single drop makes room. With a limit on each row and each
    column of a matrix, that is true of all entries. A move's estimate is the sum of its parts'.
    """
    subproblems, support, tabu = position.subproblems, position.current.support, position.tabu
    if len(subproblems.problem.limits) < 2:
        return []
    classes, estimates = subproblems.classes, position.estimates()
    subproblems.work.add(work.double_moves(len(support)))
    exits = _exits(classes, support, estimates)
    entering, table = _table(position, exits, estimates)
    counts, taken, freed = _loads(classes, support, exits, entering)
    drop, add, taken = table[:-1, -1], table[-1, :-1], taken[:-1]
    add[np.isin(entering, list(tabu.entering))] = np.inf
    best = np.argsort(add, kind="stable")[:_DOUBLE_ENTERING]
    entering, add, taken = entering[best], add[best], taken[best]
    needed = counts + taken > classes.kappa
    blocked = ~_covers(freed > 0, needed).any(axis=0)
    if len(exits) < 2 or not blocked.any():
        return []
    first, second = np.triu_indices(len(exits), 1)
    cheapest = np.argsort(drop[first] + drop[second], kind="stable")[:_DOUBLE_EXITS]
    first, second = first[cheapest], second[cheapest]
    room = classes.kappa - counts + freed[first] + freed[second]
    gains = np.where(_covers(room > 0, needed) & blocked, add, np.inf)
    first_in = gains.argmin(axis=1)
    more = np.where(_covers(room > taken[first_in], taken > 0), add, np.inf)
    more[np.arange(len(first_in)), first_in] = np.inf
    second_in, extra = more.argmin(axis=1), np.minimum(more.min(axis=1), 0.0)
    totals = drop[first] + drop[second] + gains.min(axis=1) + extra
    return [
        Move(
            float(totals[at]),
            exits[first[at]] | exits[second[at]],
            frozenset(
                entering[[first_in[at], second_in[at] if extra[at] else first_in[at]]].tolist()
            ),
        )
        for at in np.argsort(totals, kind="stable")[:_MOST_MOVES]
        if totals[at] < np.inf
    ]


def rank_moves(position: Position, estimates: Estimates, count: int = _MOST_MOVES) -> list[Move]:
    """Return up to ``count`` adds, drops and swaps, the one with the lowest estimate first.

    Moves that are tabu or certainly infeasible are left out. The caller must still check that the
    limits admit each new support.
    """
    subproblems, support, tabu = position.subproblems, position.current.support, position.tabu
    classes = subproblems.classes
    exits = _exits(classes, support, estimates)
    entering, table = _table(position, exits, estimates)
    # The last row drops nothing, and the last column adds nothing.
    allowed = _allowed(classes, support, exits, entering)
    allowed &= subproblems.screen.allowed_moves(support, exits, entering)
    allowed[-1, -1] = False
    allowed[:, -1] &= not tabu.shrinking
    for member in tabu.entering:
        allowed[:, :-1][:, entering == member] = False
    table[~allowed] = np.inf
    flat = table.ravel()
    best = np.argpartition(flat, count)[:count] if count < len(flat) else np.arange(len(flat))
    best = best[np.lexsort((best, flat[best]))]
    best = best[flat[best] < np.inf]
    rows, columns = np.divmod(best, table.shape[1])
    exits.append(frozenset())
    return [
        Move(value, exits[row], frozenset(entering[column : column + 1].tolist()))
        for value, row, column in zip(
            flat[best].tolist(), rows.tolist(), columns.tolist(), strict=True
        )
    ]


def _exits(classes: IndicatorClasses, support: Support, estimates: Estimates) -> list[Support]:
    """Return the sets that one move can drop: each indicator class, and all classes of an entry."""
    movable = frozenset(classes.class_of[estimates.leaving].tolist()) - classes.forced
    exits = [frozenset([member]) for member in sorted(movable)]
    if classes.shares_entries:
        members: dict[int, set[int]] = {}
        for member in sorted(support):
            for entry in classes.indicators_of[member]:
                members.setdefault(entry, set()).add(member)
        whole = dict.fromkeys(frozenset(group) for group in members.values() if len(group) > 1)
        exits += [group for group in whole if group <= movable]
    return exits


def _table(
    position: Position, exits: list[Support], estimates: Estimates
) -> tuple[Indices, Vector]:
    """Return the classes that may enter, and the table of estimates for exits by those classes.

    An extra last row holds the pure adds, and an extra last column the pure drops.
    """
    subproblems, classes = position.subproblems, position.subproblems.classes
    leaving, entering = classes.class_of[estimates.leaving], classes.class_of[estimates.entering]
    drop, add, swap = estimates.drop, estimates.add, estimates.swap
    if estimates.factors and position.is_convex and not classes.has_magnitudes:
        sets = [np.flatnonzero(np.isin(leaving, list(out))) for out in (*exits, ())]
        table = of_groups(subproblems, position.current, position.model, estimates, sets)
        return np.unique(entering), table
    if classes.has_groups:
        # Where a block's minimum is no guide, a group's estimate is the sum over its members,
        # corrected for the pair of a leaving and an entering variable that substitute best.
        order = np.argsort(entering, kind="stable")
        entering, starts = np.unique(entering[order], return_index=True)
        synergy = (swap - drop[:, None] - add)[:, order]
        if len(entering):
            synergy = np.minimum.reduceat(synergy, starts, axis=1)
            least = np.minimum.reduceat(add[order], starts)
            add = np.add.reduceat(np.minimum(add[order], 0), starts) + np.maximum(least, 0)
        members = [np.isin(leaving, list(group)) for group in exits]
        drop = np.array([drop[rows].sum() for rows in members])
        synergy = np.array([synergy[rows].min(axis=0) for rows in members])
        swap = drop[:, None] + add + synergy.reshape(len(exits), len(entering))
    else:
        row_of = dict(zip(leaving.tolist(), range(len(leaving)), strict=True))
        rows = np.array([row_of[member] for (member,) in exits], dtype=np.intp)
        drop, swap = drop[rows], swap[rows]
    table = np.empty((len(exits) + 1, len(entering) + 1))
    table[:-1, :-1], table[:-1, -1], table[-1, :-1] = swap, drop, add
    return entering, table


def _allowed(
    classes: IndicatorClasses, support: Support, exits: list[Support], entering: Indices
) -> Mask:
    """Return a table like that of `_table`, which is False where a move surely breaks a limit."""
    allowed = np.ones((len(exits) + 1, len(entering) + 1), dtype=bool)
    if classes.is_plain:
        allowed[-1, :] = len(support) < classes.kappa[0]
        allowed[:, -1] &= len(support) > classes.at_least[0]
        return allowed
    counts, taken, freed = _loads(classes, support, exits, entering)
    allowed &= _covers(freed > 0, counts + taken > classes.kappa)
    if not classes.shares_entries:
        allowed &= _covers(taken > 0, counts - freed < classes.at_least).T
    return allowed


def _loads(
    classes: IndicatorClasses, support: Support, exits: list[Support], entering: Indices
) -> tuple[Vector, Vector, Vector]:
    """Return each limit's count, what each entering class adds to it, and what each exit frees."""
    users = np.ravel(classes.incidence[sorted(support)].sum(axis=0))
    taken = np.zeros((len(entering) + 1, len(classes.kappa)))
    taken[:-1] = dense(classes.incidence[entering].multiply(users == 0) @ classes.counting.T)
    freed = np.zeros((len(exits) + 1, len(classes.kappa)))
    for row, group in enumerate(exits):
        entries = [entry for member in group for entry in classes.indicators_of[member]]
        for entry in set(entries):
            freed[row, classes.limits_of[entry]] += entries.count(entry) == users[entry]
    return classes.counting @ (users > 0), taken, freed


def _covers(offered: Mask, needed: Mask) -> Mask:
    """Return, for each row of ``offered`` and each of ``needed``, whether the first contains it."""
    rows, limits = needed.nonzero()
    return ~offered @ assemble(limits, rows, np.ones(len(rows)), needed.shape[::-1]) == 0
