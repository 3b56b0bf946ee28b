"""Draws the counted variables, their planted values, and limits that hold there."""

from dataclasses import replace

from benchmarks.claims.drawing.draft import Draft
from benchmarks.judges.description import Entry, Limit
from benchmarks.judges.functions import Affine, variable


def draw_counted(draft: Draft, nonnegative: bool) -> None:
    size, most = draft.random.choice((3, 4, 4, 5, 5, 6, 6, 7, 8, 9)), 4
    if draft.size == "medium":
        size, most = draft.random.randint(15, 60), 8
    two_sided = 0 if nonnegative else draft.random.choice((0, 0.5, 1))
    support = draft.random.sample(range(size), draft.random.randint(1, min(size - 1, most)))
    for i in range(size):
        lower = -draft.number(1, 5) if draft.chance(two_sided) else 0.0
        upper = 0.0 if lower and draft.chance(0.1) else draft.number(1, 5)
        side = draft.random.choice([bound for bound in (lower, upper) if bound])
        value = round(side * draft.number(0.2, 0.9), 2) if i in support else 0.0
        if value > 0 and draft.chance(0.04):
            lower = value / 2  # an entry that cannot be zero
        draft.counted.append(draft.add_variable(value, lower, upper))


def draw_limits(draft: Draft) -> None:
    # Steps plant levels of their own, which are not whole.
    has_integers = any(v.integer for v in draft.variables)
    draft.pick(KINDS | {steps: 0} if has_integers else KINDS)(draft)


def plain(draft: Draft) -> None:
    _add_limit(draft, _singles(draft.counted))


def magnitudes(draft: Draft) -> None:
    _add_limit(draft, _singles(draft.counted), sized=True)


def semicontinuous(draft: Draft) -> None:
    magnitudes(draft)
    draft.limits[-1] = replace(draft.limits[-1], kappa=len(draft.counted))


def at_least(draft: Draft) -> None:
    _add_limit(draft, _singles(draft.counted), sized=True, floored=True)


def groups(draft: Draft) -> None:
    parts = _partition(draft, draft.random.randint(2, len(draft.counted) - 1))
    if draft.chance(0.25):
        parts[0].append(parts[1][0])  # a variable may be in several groups
    members = [tuple(variable(i) for i in part) for part in parts]
    _add_limit(draft, members, sized=draft.chance(0.4), floored=draft.chance(0.5))
    if draft.chance(0.3):
        plain(draft)


def trades(draft: Draft) -> None:
    """Counts the changes from a held position, and sometimes the holdings too."""
    held = list(draft.planted)
    for i in draft.random.sample(draft.counted, draft.random.randint(1, 2)):
        bounds = draft.variables[i]
        held[i] = draft.number(bounds.lower, bounds.upper)
    members = [(variable(i, -held[i]),) for i in draft.counted]
    _add_limit(draft, members, sized=draft.chance(0.4))
    if draft.chance(0.4):
        plain(draft)


def steps(draft: Draft) -> None:
    """Counts the differences between neighbours."""
    jumps = draft.random.sample(draft.counted[1:], draft.random.randint(1, 2))
    level = draft.number(0.2, 1)
    for i in draft.counted:
        level = draft.number(0.2, 1) if i in jumps else level
        draft.planted[i] = level
        lower, upper = draft.variables[i].lower, draft.variables[i].upper
        draft.variables[i] = replace(draft.variables[i], lower=min(lower, 0), upper=max(upper, 1))
    members = [(Affine({i: 1.0, i - 1: -1.0}),) for i in draft.counted[1:]]
    _add_limit(draft, members, sized=draft.chance(0.3))


def overlapping(draft: Draft) -> None:
    for _ in range(draft.random.randint(2, 3)):
        _add_limit(draft, _singles(draft.some(draft.counted, 3)), sized=draft.chance(0.25))


def indexed(draft: Draft) -> None:
    for part in _partition(draft, 2 + (len(draft.counted) > 6)):
        _add_limit(draft, _singles(part), sized=draft.chance(0.25))


KINDS = {
    plain: 6,
    magnitudes: 3,
    semicontinuous: 0.7,
    at_least: 2,
    groups: 2.5,
    trades: 1.5,
    steps: 1,
    overlapping: 2,
    indexed: 1.5,
}


def _singles(indices: list[int]) -> list[tuple[Affine, ...]]:
    return [(variable(i),) for i in indices]


def _partition(draft: Draft, count: int) -> list[list[int]]:
    shuffled = draft.random.sample(draft.counted, len(draft.counted))
    return [shuffled[k::count] for k in range(count)]


def _add_limit(
    draft: Draft, entries: list[tuple[Affine, ...]], sized: bool = False, floored: bool = False
) -> None:
    add_limit_on(draft, [Entry(members) for members in entries], sized, floored)


def add_limit_on(draft: Draft, entries: list[Entry], sized: bool, floored: bool) -> None:
    reached = [max(entry.extent(m, draft.planted) for m in entry.members) for entry in entries]
    count = sum(value > 0 for value in reached)
    kappa = max(1, count + (count + 1 < len(entries) and draft.chance(0.3)))
    if not sized:
        draft.limits.append(Limit(tuple(entries), kappa))
        return
    # Where the planted point is zero, the magnitude may be beyond the bounds.
    sizes = [draft.number(0.3 * r, 0.99 * r) if r else draft.number(0.1, 1.5) for r in reached]
    if draft.is_typed:
        sizes = [r if r and draft.chance(0.3) else s for r, s in zip(reached, sizes, strict=True)]
    if draft.chance(0.4):
        sizes = [min(sizes)] * len(sizes)
    floor = draft.random.choice((count, max(count - 1, min(count, 1)))) if floored else 0
    entries = [replace(e, magnitude=size) for e, size in zip(entries, sizes, strict=True)]
    draft.limits.append(Limit(tuple(entries), kappa, floor))
