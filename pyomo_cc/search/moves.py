"""Turns estimates for variables into a ranked list of moves that the limits allow."""

from typing import NamedTuple

import numpy as np

from pyomo_cc.numerics.matrices import Indices, Mask, Vector, assemble, dense
from pyomo_cc.problem.indicators import IndicatorClasses, Support
from pyomo_cc.search.estimates import Estimates
from pyomo_cc.supports.solver import SupportSolver

# Double moves pair only the cheapest exits with the best entries, as all would be quadratic.
_DOUBLE_EXITS, _DOUBLE_ENTERING = 2000, 200


class Move(NamedTuple):
    estimate: float
    leaving: Support
    entering: Support

    def applies_to(self, support: Support) -> bool:
        return self.leaving <= support and not self.entering & support

    def apply(self, support: Support) -> Support:
        return (support - self.leaving) | self.entering


class Tabu(NamedTuple):
    """What a descent may not do, lest it simply undo a perturbation."""

    entering: Support = frozenset()
    shrinking: bool = False


def rank_moves(
    subproblems: SupportSolver, support: Support, estimates: Estimates, count: int, tabu: Tabu
) -> list[Move]:
    """The most promising moves, best first. The caller still checks that each is admitted."""
    classes = subproblems.classes
    exits = _exits(classes, support, estimates)
    entering, table = _table(classes, exits, estimates)
    # The last row drops nothing, and the last column adds nothing.
    allowed = _allowed(classes, support, exits, entering)
    allowed &= subproblems.screen.allowed_moves(support, exits, entering)
    allowed[-1, -1] = False
    allowed[:, -1] &= not tabu.shrinking
    for switch in tabu.entering:
        allowed[:, :-1][:, entering == switch] = False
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


def rank_double_moves(
    classes: IndicatorClasses, support: Support, estimates: Estimates, count: int, tabu: Tabu
) -> list[Move]:
    """Two out and up to two in, for entries that no single exit makes room for.

    With a limit on each row and each column of a matrix, that is all of them. The estimates of
    the parts are simply added.
    """
    exits = _exits(classes, support, estimates)
    entering, table = _table(classes, exits, estimates)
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
    opener = gains.argmin(axis=1)
    more = np.where(_covers(room > taken[opener], taken > 0), add, np.inf)
    more[np.arange(len(opener)), opener] = np.inf
    closer, extra = more.argmin(axis=1), np.minimum(more.min(axis=1), 0.0)
    totals = drop[first] + drop[second] + gains.min(axis=1) + extra
    return [
        Move(
            float(totals[at]),
            exits[first[at]] | exits[second[at]],
            frozenset(entering[[opener[at], closer[at] if extra[at] else opener[at]]].tolist()),
        )
        for at in np.argsort(totals, kind="stable")[:count]
        if totals[at] < np.inf
    ]


def _exits(classes: IndicatorClasses, support: Support, estimates: Estimates) -> list[Support]:
    """What can leave in one move: a switch, or all the switches of an entry."""
    movable = frozenset(classes.class_of[estimates.leaving].tolist()) - classes.forced
    exits = [frozenset([switch]) for switch in sorted(movable)]
    if classes.shares_entries:
        members: dict[int, set[int]] = {}
        for switch in sorted(support):
            for entry in classes.indicators_of[switch]:
                members.setdefault(entry, set()).add(switch)
        whole = dict.fromkeys(frozenset(group) for group in members.values() if len(group) > 1)
        exits += [group for group in whole if group <= movable]
    return exits


def _table(
    classes: IndicatorClasses, exits: list[Support], estimates: Estimates
) -> tuple[Indices, Vector]:
    leaving, entering = (
        classes.class_of[estimates.leaving],
        classes.class_of[estimates.entering],
    )
    drop, add, swap = estimates.drop, estimates.add, estimates.swap
    if classes.has_groups:
        # Each member counts on its own, but for the one pair that makes the best substitutes.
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
        rows = np.array([row_of[switch] for (switch,) in exits], dtype=np.intp)
        drop, swap = drop[rows], swap[rows]
    table = np.empty((len(exits) + 1, len(entering) + 1))
    table[:-1, :-1], table[:-1, -1], table[-1, :-1] = swap, drop, add
    return entering, table


def _allowed(
    classes: IndicatorClasses, support: Support, exits: list[Support], entering: Indices
) -> Mask:
    """False where a move is sure to break a limit."""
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
    """Per limit: the entries on, those that each switch would add, and those each exit frees."""
    users = np.ravel(classes.incidence[sorted(support)].sum(axis=0))
    taken = np.zeros((len(entering) + 1, len(classes.kappa)))
    taken[:-1] = dense(classes.incidence[entering].multiply(users == 0) @ classes.counting.T)
    freed = np.zeros((len(exits) + 1, len(classes.kappa)))
    for row, group in enumerate(exits):
        entries = [entry for switch in group for entry in classes.indicators_of[switch]]
        for entry in set(entries):
            freed[row, classes.limits_of[entry]] += entries.count(entry) == users[entry]
    return classes.counting @ (users > 0), taken, freed


def _covers(offered: Mask, needed: Mask) -> Mask:
    """Per pair of rows: every limit that is needed is offered."""
    rows, limits = needed.nonzero()
    return ~offered @ assemble(limits, rows, np.ones(len(rows)), needed.shape[::-1]) == 0
