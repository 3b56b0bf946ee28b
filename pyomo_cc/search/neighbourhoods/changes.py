"""The moves of the local search that shift, drop, add and resize the changes along a chain.

A *block* adds one amount to neighbouring levels of a chain, and so alters only the jumps at its two
ends. A move is one or more blocks that do not overlap, and carries the point to which it leads.
"""

import numpy as np
import scipy.sparse as sp

from pyomo_cc.numerics.matrices import Indices, Mask, Vector, dense, quotient, triplets
from pyomo_cc.numerics.tolerances import RESOLUTION
from pyomo_cc.numerics.work import DENSE_CELLS, MATRIX_ASSEMBLY
from pyomo_cc.search.neighbourhoods.moves import Move, Position
from pyomo_cc.search.neighbourhoods.schedule import PENALTY, Schedule

# A neighbourhood proposes at most so many moves. If the model is nonlinear, so many are simulated.
_MOST_MOVES, _SIMULATED = 12, 80
# A shift takes at most so many neighbouring changes along, by one of these numbers of periods.
_LONGEST_RUN, _SHIFTS = 6, (-1, 1, -2, 2, -4, 4)
# So many blocks are valued at most, and so many of each effect on the count are combined in pairs.
_MOST_BLOCKS, _PAIRED = 30_000, 50
# The dynamic programme spreads so many values over the range of a chain's levels.
_GRID = 64
# A move with a higher estimate violates a constraint.
_INFEASIBLE = PENALTY * RESOLUTION


def shifts_of_changes(position: Position) -> list[Move]:
    """Rank the improving shifts of one change, or of a run of neighbours, by a few periods."""
    if (schedule := _beyond_swaps(position)) is None or not schedule.jumps.any():
        return []
    chains, changes = schedule.chains, np.flatnonzero(schedule.jumps)
    first, length, shift = (
        grid.reshape(-1, 1)
        for grid in np.meshgrid(range(len(changes)), range(_LONGEST_RUN), _SHIFTS)
    )
    members = first + np.minimum(np.arange(_LONGEST_RUN), length)
    old = changes[np.minimum(members, len(changes) - 1)]
    new = np.clip(old + shift, 0, len(chains.chain) - 1)
    amounts = schedule.jumps[old] * (np.arange(_LONGEST_RUN) <= length)
    kept = ((chains.chain[old] == chains.chain[new]) & (members < len(changes))).all(axis=1)
    slots, amounts = np.c_[old, new][kept], np.c_[-amounts, amounts][kept]
    moves = _best(position, schedule, slots, amounts, _values(position, schedule, slots, amounts))
    return [move for move in moves if move.estimate < -RESOLUTION * abs(position.current.objective)]


def blocks_of_levels(position: Position, rng: np.random.Generator | None = None) -> list[Move]:
    """Rank single blocks and pairs of them, which drop, add, move and resize changes.

    With ``rng``, the moves that seem feasible come in a random order instead.
    """
    if (schedule := _beyond_swaps(position)) is None:
        return []

    def valued(slots: Indices, amounts: Vector) -> Vector:
        values = _values(position, schedule, slots, amounts)
        return np.where(values < _INFEASIBLE, rng.random(len(values)), values) if rng else values

    slots, amounts = _blocks(schedule)
    values = valued(slots, amounts)
    growth = _growth(schedule, slots, amounts).sum(axis=1)
    # Of the blocks that begin alike and count alike, only the best is worth a partner.
    order, paired = np.argsort(values, kind="stable"), []
    for change in np.unique(growth):
        alike = order[growth[order] == change]
        if change > 0:
            alike = alike[np.sort(np.unique(slots[alike, 0], return_index=True)[1])]
        paired += alike[:_PAIRED].tolist()
    one, two = (grid.ravel() for grid in np.meshgrid(*[np.array(paired, dtype=np.intp)] * 2))
    classes, support = position.subproblems.classes, position.current.support
    room = (classes.kappa - classes.counts(support)).sum() + (slots[one, 1] == slots[two, 0])
    kept = np.flatnonzero((slots[one, 1] <= slots[two, 0]) & (growth[one] + growth[two] <= room))
    order = np.argsort((values[one] + values[two])[kept], kind="stable")
    kept = kept[order[: DENSE_CELLS // (1 + len(schedule.excess))]]
    pairs = np.c_[slots[one], slots[two]][kept], np.c_[amounts[one], amounts[two]][kept]
    slots = np.r_[np.c_[slots, slots], pairs[0]]
    amounts = np.r_[np.c_[amounts, 0 * amounts], pairs[1]]
    values = np.r_[values, valued(*pairs)]
    return _best(position, schedule, slots, amounts, values, not rng)


def _beyond_swaps(position: Position) -> Schedule | None:
    """Return the schedule if it has integers or kinks, with which swaps are estimated poorly."""
    schedule = position.schedule
    return schedule if schedule and (schedule.chains.is_integer.any() or schedule.pieces) else None


def _blocks(schedule: Schedule) -> tuple[Indices, Vector]:
    """Return blocks that keep the levels' bounds: their two slots, and what they add to the jumps.

    The amounts are those that cancel a jump, and powers of two. In a long chain, the longer a block
    is, the fewer are taken, unless it ends at a change.
    """
    chains, jumps = schedule.chains, schedule.jumps
    first, last = np.nonzero(np.triu(chains.chain[:, None] == chains.chain, 1))
    is_edge = (jumps != 0) | ~chains.is_level | ~np.roll(chains.is_level, 1)
    stride = 2 ** np.log2(np.maximum((last - first) // 4, 1)).astype(int)
    kept = is_edge[first] | is_edge[last] | ((first % stride == 0) & (last % stride == 0))
    first, last, largest = first[kept], last[kept], np.abs(jumps).max() or 1.0
    powers = np.outer(2.0 ** np.arange(5), [-1, 1]).ravel()
    units = np.where(chains.is_integer[first], max(largest // 8, 1.0), largest / 8)
    amounts = np.c_[-jumps[first], jumps[last], np.outer(units, powers)]
    amounts.sort(axis=1)
    fits = (amounts != 0) & (np.diff(amounts, axis=1, prepend=np.inf) != 0)
    for sign, room in zip((-1, 1), schedule.room, strict=True):
        ahead = np.where(np.tri(len(room), k=-1, dtype=bool), np.inf, sign * room)
        least = np.minimum.accumulate(ahead, axis=1)[first, last - 1]
        fits &= sign * amounts <= least[:, None] + RESOLUTION
    at, amounts = np.nonzero(fits)[0], amounts[fits]
    cancels = (amounts == -jumps[first[at]]) | (amounts == jumps[last[at]])
    most = min(_MOST_BLOCKS, DENSE_CELLS // (1 + len(schedule.excess)))
    kept = np.lexsort((np.cos(np.arange(len(at)) ** 2), ~cancels))[:most]
    return np.c_[first[at], last[at]][kept], np.c_[amounts, -amounts][kept]


def _values(position: Position, schedule: Schedule, slots: Indices, amounts: Vector) -> Vector:
    """Return the estimate of each move, which adds its ``amounts`` to the jumps of ``slots``."""
    gradient, hessian, slopes = schedule.in_jumps
    steps = _by_move(slots, amounts, len(gradient))
    cells = hessian[slots[:, :, None], slots[:, None, :]]
    position.subproblems.work.add(
        MATRIX_ASSEMBLY / 2 + (cells.size + len(slots) * slopes.shape[1]) / 60
    )
    curved = np.einsum("mi,mij,mj->m", amounts, cells, amounts) / 2
    return steps @ gradient + curved + schedule.cost_of_rows(steps @ slopes)


def _growth(schedule: Schedule, slots: Indices, amounts: Vector) -> Vector:
    """Return, for each slot of each move, by how much it raises the number of changes."""
    columns, before = schedule.chains.columns[slots], schedule.jumps[slots]
    is_same = columns[:, :, None] == columns[:, None, :]
    after = before + np.einsum("mij,mj->mi", is_same, amounts)
    is_first = (columns >= 0) & (is_same.argmax(axis=2) == np.arange(slots.shape[1]))
    return is_first * (1.0 * (np.abs(after) > RESOLUTION * np.abs(before)) - (before != 0))


def _best(
    position: Position,
    schedule: Schedule,
    slots: Indices,
    amounts: Vector,
    values: Vector,
    simulates: bool = True,
) -> list[Move]:
    """Return the different moves with the lowest values that the limits and the tabu admit."""
    classes, support = position.subproblems.classes, position.current.support
    problem, growth = position.subproblems.problem, _growth(schedule, slots, amounts)
    members = classes.class_of[schedule.chains.columns[slots]] % len(classes)
    loads = (
        _by_move(members, growth, len(classes))
        @ classes.incidence
        @ sp.csr_array(classes.counting.T)
    )
    over, limits, rises = triplets(loads)
    fits = np.sum(np.isin(members, list(position.tabu.entering)) & (growth > 0), axis=1) == 0
    fits &= (growth > 0).any(axis=1) | (not position.tabu.shrinking)
    fits[over[rises > (classes.kappa - classes.counts(support))[limits]]] &= classes.has_groups
    position.subproblems.work.add(MATRIX_ASSEMBLY / 2 + slots.size / 15)
    values = values + growth.sum(axis=1) * schedule.price
    is_simulated = simulates and not (problem.is_quadratic_program or schedule.pieces)
    found: dict[object, Move] = {}
    count = _SIMULATED if is_simulated else _MOST_MOVES
    chosen = np.flatnonzero(fits & (values < _INFEASIBLE))
    for at in chosen[np.argsort(values[chosen], kind="stable")[: 10 * count]]:
        step = np.bincount(slots[at], amounts[at], len(schedule.jumps)).cumsum()
        if len(found) < count and (move := _move(position, schedule, step, values[at])):
            # Unless the levels are binary, the solve on a support chooses the sizes itself.
            found.setdefault(move.levels if schedule.chains.is_on_off else move[1:3], move)
    moves = list(found.values())
    if is_simulated and moves:
        points, changes = schedule.simulated(np.array([move.point for move in moves]))
        changes += [schedule.price * (len(move.entering) - len(move.leaving)) for move in moves]
        best = np.argsort(changes, kind="stable")[:_MOST_MOVES]
        return [moves[at]._replace(estimate=changes[at], point=points[at]) for at in best]
    return moves


def _by_move(columns: Indices, values: Vector, width: int) -> sp.csr_array:
    """Return the sparse matrix that has, in each row, these values in these columns."""
    rows = np.arange(len(columns)).repeat(columns.shape[1])
    return sp.csr_array((values.ravel(), (rows, columns.ravel())), (len(columns), width))


def _move(position: Position, schedule: Schedule, step: Vector, value: float) -> Move | None:
    """Return the move that adds ``step`` to the levels, unless it breaks a bound or a limit."""
    problem, classes = position.subproblems.problem, position.subproblems.classes
    if (np.abs(np.clip(step, *schedule.room) - step) > RESOLUTION).any():
        return None
    x = schedule.chains.cleaned(problem, schedule.x + schedule.response @ step)
    before, after, levels = position.current.support, classes.nonzero(x), x[problem.is_discrete]
    if before == after and (levels == schedule.x[problem.is_discrete]).all():
        return None
    key = (levels + 0.0).tobytes() + np.packbits(x[problem.counted] != 0).tobytes()
    return Move(value, before - after, after - before, x, key) if classes.admits(after) else None


def segmentations(position: Position) -> list[Move]:
    """Return the best schedule for each limit's chains, if the estimate is a sum over the levels.

    Dynamic programming finds it, over a grid of values and the number of changes that are used.
    """
    if (schedule := position.schedule) is None or not schedule.is_separable:
        return []
    chains, classes = schedule.chains, position.subproblems.classes
    loads = dense(classes.incidence @ classes.counting.T)[classes.class_of[chains.columns]]
    loads *= (chains.columns >= 0)[:, None]
    levels, moves, steps = schedule.jumps.cumsum(), list[Move](), np.zeros(len(loads))
    spare = classes.kappa - classes.counts(position.current.support)
    for limit in np.flatnonzero(loads.any(axis=0)):
        slots = np.flatnonzero(np.isin(chains.chain, chains.chain[loads[:, limit] > 0]))
        most = spare[limit] + np.count_nonzero(schedule.jumps[slots])
        if len(slots) * most * 2 * _GRID > DENSE_CELLS:
            continue
        # best[k, j] is the least cost so far with at most k changes, and value j as the last level.
        best, history, grid = np.zeros((most + 1, 1)), [], np.zeros(1)
        for at in slots:
            given = levels[at] - schedule.jumps[at] if chains.is_level[at] else levels[at]
            if not chains.is_level[at - 1]:
                grid, costs = _table(schedule, chains.chain == chains.chain[at], levels)
                best, first = np.where(grid == given, best.min(axis=1)[:, None], np.inf), at
                position.subproblems.work.add(costs.size * (len(best) + len(schedule.excess)) / 200)
            history.append((at, grid, best, is_entry := int(chains.columns[at] >= 0)))
            changed = np.r_[[np.inf] * is_entry, best.min(axis=1)][: len(best), None]
            best = np.minimum(best, changed) + costs[at - first]
            if not chains.is_level[at]:
                best = best[:, grid == given]
        totals = best[:, 0] + schedule.price * (np.arange(most + 1) - most + spare[limit])
        left, step, place = int(totals.argmin()), steps.copy(), 0
        for at, grid, before, is_entry in reversed(history):
            place = place if chains.is_level[at] else int(np.abs(grid - levels[at]).argmin())
            step[at] = grid[place] - levels[at]
            if left >= is_entry and before[left - is_entry].min() < before[left, place]:
                left, place = left - is_entry, int(before[left - is_entry].argmin())
        # The changes for the earlier limits are kept, so the last move has them all.
        value = totals.min() + (moves[0].estimate if moves else 0.0)
        if totals.min() < np.inf and (move := _move(position, schedule, step, value)):
            moves, steps = [move, *moves], step
    return moves


def _table(schedule: Schedule, is_in_chain: Mask, levels: Vector) -> tuple[Vector, Vector]:
    """Return values for the levels of one chain, and the estimate for each slot at each value."""
    slots = np.flatnonzero(is_in_chain)
    here, slopes, room = levels[slots], schedule.slopes[:, slots], schedule.room[:, slots]
    gradient, curvature = schedule.gradient[slots], schedule.hessian[slots, slots]
    # Good values lie between the minima of the parabolas, the zeros of the rows, and the bounds.
    crossings = (here - quotient(schedule.excess[:, None] + 0 * slopes, slopes))[slopes != 0]
    wanted = np.r_[here - quotient(gradient, curvature), crossings]
    bounds = np.r_[(here + room)[np.isfinite(room)], here]
    spread = np.linspace(0, 1, _GRID)
    grid = np.r_[
        wanted.min() + np.ptp(wanted) * spread, np.quantile(bounds, spread, method="lower")
    ]
    grid = here[0] + np.round(grid - here[0]) if schedule.chains.is_integer[slots[0]] else grid
    grid = np.unique(np.r_[grid, here, here[0] - schedule.jumps[slots[0]]])
    steps = grid - here[:, None]
    costs = steps * (gradient[:, None] + curvature[:, None] * steps / 2)
    costs += [schedule.cost_of_rows(np.outer(*pair)) for pair in zip(steps, slopes.T, strict=True)]
    costs[np.abs(np.clip(steps.T, *room).T - steps) > RESOLUTION] = np.inf
    return grid, costs
