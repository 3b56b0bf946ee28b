"""Draws a small model from a seed."""

import math
from collections.abc import Callable
from dataclasses import replace

from benchmarks.claims.drawing import (
    choices,
    counts,
    curved,
    disjunctions,
    kinks,
    objectives,
    printed,
    rows,
)
from benchmarks.claims.drawing.draft import Draft
from benchmarks.claims.drawing.limits import draw_counted, draw_limits
from benchmarks.judges.description import Description, Entry, Limit, Row
from benchmarks.judges.functions import Function, Term, linear, variable

UNITS = (1e-3, 1e-2, 0.3048, 1.0, 60.0, 1e3, 1e4, 1e6)

# In the order in which they apply.
DISCRETE = counts.FEATURES | choices.FEATURES | disjunctions.FEATURES | kinks.FEATURES
_EARLY = (choices.counted_integers, choices.other_integers)
_NEED_BOUNDS = {
    *choices.NEED_BOUNDS,
    *disjunctions.FEATURES,
    *kinks.NEED_BOUNDS,
    printed.related_binaries,
    *curved.ADDITIONS,
}
_NEED_NO_BOUNDS = *objectives.NEED_NO_BOUNDS, printed.uncentred_columns, printed.increasing_function


def draw(
    seed: int,
    discrete: bool = False,
    size: str = "small",
    as_printed: bool = False,
    is_curved: bool = False,
) -> Description:
    """A continuous model, or one with up to three of the DISCRETE features.

    `as_printed` gives it an objective, or an addition, that the solver must first rewrite.
    `is_curved` adds terms whose curvature depends on their range.
    """
    draft = Draft(seed, size)
    extras = _pick_extras(draft) if discrete else []
    nonconvex_objective, nonconvex_row = draft.chance(0.18), draft.chance(0.11)
    kinds = objectives.NONCONVEX if nonconvex_objective else objectives.CONVEX
    if as_printed and draft.chance(0.75):
        kinds = printed.OBJECTIVES
    if as_printed and (kinds is not printed.OBJECTIVES or draft.chance(0.15)):
        extras.append(draft.pick(printed.ADDITIONS))
    if is_curved:
        extras.append(draft.pick(curved.ADDITIONS))
    objective = draft.pick(kinds)
    draw_counted(draft, nonnegative=objective in (*objectives.NEED_NONNEGATIVE, printed.ratio))
    if choices.counted_integers in extras:
        choices.counted_integers(draft)
    draw_limits(draft)
    if choices.other_integers in extras:
        choices.other_integers(draft)
    for _ in range(draft.random.choice((0, 0, 1, 2))):
        draft.add_variable(draft.number(0.1, 0.9), draft.random.choice((0, -2)), draft.number(1, 4))
    objective(draft)
    for extra in extras:
        if extra not in _EARLY:
            extra(draft)

    if _NEED_BOUNDS.isdisjoint(extras):
        if objective in _NEED_NO_BOUNDS and not nonconvex_row and draft.chance(0.45):
            _drop_bounds(draft)
        elif draft.nonnegative and draft.chance(0.2):
            rows.replace_caps_by_a_row(draft)
    for _ in range(draft.random.choice((0, 1, 1, 2, 2, 3))):
        draft.pick(rows.CONVEX)(draft)
    if nonconvex_row:
        draft.pick(rows.NONCONVEX)(draft)
    while draft.rows and draft.chance(0.3):
        draft.pick(rows.REDUNDANT)(draft)
    if draft.chance(0.15):
        draft.objective += linear({}, draft.signed(1, 100))

    ending = draft.pick({ordinary: 88, contradiction: 6, open_ray: 3.5, blocked_ray: 2.5})
    return _written(draft, ending(draft), as_printed)


def _pick_extras(draft: Draft) -> list[Callable[[Draft], None]]:
    remaining = dict(DISCRETE)
    for _ in range(draft.random.choice((1, 1, 1, 2, 2, 3))):
        del remaining[picked := draft.pick(remaining)]
        # One would remove the limits that the other draws.
        if picked is choices.on_off_alone:
            remaining |= {feature: 0 for feature in counts.FEATURES if feature in remaining}
        elif picked in counts.FEATURES:
            remaining[choices.on_off_alone] = 0
    return [feature for feature in DISCRETE if feature not in remaining]


def ordinary(draft: Draft) -> None:
    pass


def contradiction(draft: Draft) -> None:
    draft.pick(rows.CONTRADICTIONS)(draft)


def open_ray(draft: Draft) -> tuple[float, ...]:
    """Two new variables that gain by rising together, and a limit that lets them."""
    _add_rising_pair(draft, kappa=2)
    return (0.0,) * (len(draft.variables) - 3) + (1.0, 1.0, 0.0)


def blocked_ray(draft: Draft) -> None:
    """The same, but only the limit keeps the objective finite."""
    _add_rising_pair(draft, kappa=1)


def _add_rising_pair(draft: Draft, kappa: int) -> None:
    sale, purchase = draft.add_variable(0.0, lower=0.0), draft.add_variable(0.0, lower=0.0)
    rival = draft.add_variable(0.0, 0.0, draft.number(1, 3))
    gain = draft.random.choice((1e-3, 0.1, 1))
    draft.objective += linear({sale: -1 - gain, purchase: 1.0, rival: -draft.number(0.5, 3)})
    gap = linear({sale: 1.0, purchase: -1.0})
    if draft.chance(0.3):
        gap = Function((Term("square", gap.terms[0].argument),))
    draft.rows.append(Row(gap, upper=draft.number(0.5, 2)))
    draft.limits.append(Limit(tuple(Entry((variable(i),)) for i in (sale, purchase, rival)), kappa))


def _drop_bounds(draft: Draft) -> None:
    for i in draft.some(draft.counted):
        lower = draft.variables[i].lower if draft.chance(0.3) else -math.inf
        draft.variables[i] = replace(draft.variables[i], lower=lower, upper=math.inf)


def _written(draft: Draft, ray: tuple[float, ...] | None, as_printed: bool) -> Description:
    """Draws what changes the writing of the model, and not its answer."""

    def units(count: int) -> list[float]:
        if draft.chance(0.4):
            return [1.0] * count
        if draft.chance(0.4):
            return [draft.random.choice(UNITS)] * count
        return draft.random.choices(UNITS, k=count)

    def written_in_units(parts: list) -> tuple:
        pairs = zip(parts, units(len(parts)), strict=True)
        # An integer is whole in the unit that it has already.
        return tuple(p if getattr(p, "integer", False) else replace(p, unit=u) for p, u in pairs)

    scattered = tuple(
        draft.random.uniform(max(v.lower, -5), min(v.upper, 5)) for v in draft.variables
    )
    planted = tuple(draft.planted)
    # All at zero but for the binaries, as `initialize` leaves them.
    blank = tuple(1.0 * (v.integer and (v.lower, v.upper) == (0, 1)) for v in draft.variables)
    return Description(
        variables=written_in_units(draft.variables),
        objective=draft.objective,
        rows=written_in_units(draft.rows),
        limits=tuple(draft.limits),
        sets=tuple(draft.sets),
        tables=tuple(draft.tables),
        disjunctions=tuple(draft.disjunctions),
        start=draft.random.choice((None, None, planted, scattered, blank)),
        solved_before=draft.random.choice((None,) * 14 + ("as it is", "without its limits")),
        planted=planted,
        ray=ray,
        objective_unit=units(1)[0] * draft.random.choice((1, 1, -1)),
        outer=draft.outer if draft.objective.is_sum_of_squares else None,
        # A bound of 1e20 across a ray would not be idle.
        infinity=1e20 if ray is None and draft.chance(0.2) else math.inf,
        expanded=("quadratic" in draft.features or as_printed) and draft.chance(0.5),
        indexed="indexed" in draft.features,
        features=tuple(draft.features),
    )
