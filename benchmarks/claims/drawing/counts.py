"""Draws limits on parts, limits whose kappa is a variable, and limits without one."""

import math
from dataclasses import replace

from benchmarks.claims.drawing import limits, rows
from benchmarks.claims.drawing.draft import Draft
from benchmarks.judges.description import Entry, Limit
from benchmarks.judges.functions import Function, Term, linear, variable


def longs_and_shorts(draft: Draft) -> None:
    """Limits the positive or negative parts of the variables, or of their changes."""
    if draft.chance(0.6):
        draft.limits.clear()
    held = dict.fromkeys(draft.counted, 0.0)
    if draft.chance(0.3) or len(draft.nonnegative) == len(draft.counted):
        held = {i: draft.random.choice((draft.planted[i], draft.number(0.1, 1))) for i in held}
    for side in draft.random.choice(((1,), (-1,), (1, -1), (1, -1))):
        spelling = draft.random.choice(("call", "if >=", "if <"))
        entries = [Entry((variable(i, -held[i]),), 0.0, side, spelling) for i in draft.counted]
        limits.add_limit_on(draft, entries, sized=draft.chance(0.45), floored=draft.chance(0.3))


def counted_sizes(draft: Draft) -> None:
    """Entries written as abs(x), which changes nothing."""
    limit = draft.limits[0]
    entries = (e if e.side else replace(e, spelling="call") for e in limit.entries)
    draft.limits[0] = replace(limit, entries=tuple(entries))


def no_kappa(draft: Draft) -> None:
    if draft.chance(0.6):
        draft.limits.clear()
    draft.random.choice((limits.magnitudes, limits.magnitudes, limits.at_least))(draft)
    limit = draft.limits[-1]
    draft.limits[-1] = replace(limit, kappa=len(limit.entries), states_kappa=False)


def fewest_entries(draft: Draft) -> None:
    draft.objective = linear({_add_count(draft): 1.0})
    for _ in range(draft.random.randint(1, 2)):
        draft.random.choice((rows.demand, rows.equality, rows.two_sided, rows.ball))(draft)


def fee_per_entry(draft: Draft) -> None:
    curve = "square" if draft.chance(0.15) else "linear"
    fee = draft.number(0.1, 1) * draft.random.choice((0.01, 0.3, 1, 3))
    draft.objective += Function((Term(curve, variable(_add_count(draft)), fee),))


def set_points(draft: Draft) -> None:
    """A few of some large values may move, by just the step that their bounds allow."""
    now, step = draft.random.choice((293.15, 101325.0, 7.3)), draft.random.choice((0.01, 0.2, 0.3))
    indices = [draft.add_variable(now, now - step, now + step) for _ in range(3)]
    # A witness must reach the magnitude in floating point, which it does to within a rounding.
    entries = tuple(Entry((variable(i, -now),), step) for i in indices)
    draft.limits.append(Limit(entries, 2))
    for i in indices:
        draft.objective += Function((Term("linear", variable(i, -now), draft.signed(1, 9)),))


# In the order in which they apply: some replace the limits or the objective.
FEATURES = {
    longs_and_shorts: 3,
    no_kappa: 1.3,
    counted_sizes: 0.4,
    fewest_entries: 1.3,
    fee_per_entry: 2.7,
    set_points: 0.8,
}


def _add_count(draft: Draft) -> int:
    """A variable that becomes the kappa of one limit, or of several."""
    # An earlier count keeps its limits, or nothing would bound it from below.
    if not (fixed := [k for k, limit in enumerate(draft.limits) if limit.count is None]):
        return draft.limits[0].count
    chosen = draft.some(fixed, 1)
    most = max(draft.limits[k].kappa for k in chosen)
    lower = draft.random.choice((0.0, 0.0, 0.0, -math.inf, 0.5))
    upper = draft.random.choice((math.inf, len(draft.counted), most, most + 0.5))
    add = draft.add_integer if draft.chance(0.4) else draft.add_variable
    count = add(float(most), lower, max(upper, most))
    for k in chosen:
        limit = draft.limits[k]
        draft.limits[k] = replace(limit, kappa=len(limit.entries), count=count, states_kappa=True)
    return count
