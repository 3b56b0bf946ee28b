"""Draws integers, on/off binaries, ordered sets and tables, which all hold at the planted point."""

import math
from dataclasses import replace

import numpy as np

from benchmarks.claims.drawing.draft import Draft
from benchmarks.judges.description import Condition, OrderedSet, Row, Table, Variable
from benchmarks.judges.functions import linear


def counted_integers(draft: Draft) -> None:
    """Counted variables that are binary, or come in lots. Runs before their limits are drawn."""
    for i in draft.some(draft.counted, 1):
        value = draft.planted[i]
        if draft.chance(0.25):
            draft.variables[i], draft.planted[i] = Variable(0, 1, integer=True), float(value != 0)
            continue
        # Powers of two, so that a whole number of lots is exact in base units too.
        lots = draft.random.choice((1.0, 1.0, 2.0, 4.0, 64.0))
        draft.planted[i] = math.copysign(max(int(abs(value) * lots), value != 0), value) / lots
        lower = min(draft.variables[i].lower, draft.planted[i])
        draft.variables[i] = Variable(lower, draft.variables[i].upper, lots, integer=True)


def other_integers(draft: Draft) -> None:
    """Runs before the objective is drawn, which then holds them as it does any variable."""
    for _ in range(draft.random.randint(1, 3)):
        lower, upper = draft.random.choice(((0, 1), (0, 1), (0, 5), (-3, 3), (-1.5, 2.5)))
        value = draft.random.randint(math.ceil(lower), math.floor(upper))
        whole = draft.add_integer(value, lower, upper)
        coupling = draft.form([*draft.some(draft.counted, 1), whole], 2)
        draft.add_row(linear(coupling.coefficients), draft.random.choice(("<=", ">=", "==")))


def round_lots(draft: Draft) -> None:
    """An equality ties a variable to a whole number of lots."""
    for i in draft.some(draft.counted, 1)[:5]:
        if draft.variables[i].integer:
            continue
        value = draft.planted[i]
        count = draft.random.randint(1, 8) * (value > 0) - draft.random.randint(1, 8) * (value < 0)
        size = value / count if count else draft.number(0.1, 0.8)
        bounds = draft.random.choice(((-math.inf, math.inf), (-40, 40)))
        draft.rows.append(Row(linear({i: 1.0, draft.add_integer(count, *bounds): -size}), 0.0, 0.0))


def on_off(draft: Draft) -> None:
    """Big-M rows, with or without a least amount, a count row and fixed costs."""
    big_m, has_least = (
        draft.random.choice((None, None, 10.0, 1e3, 1e5, 1e6, 1e9)),
        draft.chance(0.3),
    )
    switches = []
    for i in draft.some(draft.counted, 3):
        bounds, value = draft.variables[i], draft.planted[i]
        switches.append(on := draft.add_integer(value != 0, 0, 1))
        above = Condition(on, 0, big_m or bounds.upper or 1.0)
        draft.rows.append(Row(linear({i: 1.0}), upper=0.0, when=above))
        if bounds.lower < 0:
            below = Condition(on, 0, big_m or -bounds.lower)
            draft.rows.append(Row(linear({i: 1.0}), lower=0.0, when=below))
        elif has_least:
            least = draft.number(0.3, 0.9) * (value or 1.0)
            draft.rows.append(Row(linear({i: 1.0, on: -least}), lower=0.0))
    if draft.chance(0.6):
        count = sum(draft.planted[on] for on in switches)
        fewest = draft.random.choice((-math.inf, -math.inf, count))
        draft.rows.append(Row(linear(dict.fromkeys(switches, 1.0)), fewest, max(count, 1)))
    if draft.chance(0.6):
        draft.objective += linear({on: draft.number(0.05, 1.5) for on in switches})


def on_off_alone(draft: Draft) -> None:
    """The model as it is written for a MIP solver, with no limit."""
    draft.limits.clear()
    on_off(draft)


def sos1(draft: Draft) -> None:
    _add_set(draft, 1)


def sos2(draft: Draft) -> None:
    _add_set(draft, 2)


def piecewise(draft: Draft) -> None:
    """A tabulated cost of a counted variable, in any of Pyomo's representations."""
    for i in draft.random.sample(draft.counted, draft.random.randint(1, 2)):
        bounds = draft.variables[i]
        # The logarithmic representations need a power of two of segments.
        inner = np.linspace(bounds.lower, bounds.upper, draft.random.choice((3, 5)))[1:-1]
        points = (bounds.lower, *(round(float(point), 2) for point in inner), bounds.upper)
        values = tuple(draft.number(-2, 2) for _ in points)
        relation = draft.random.choice(("EQ", "EQ", "LB", "UB"))
        output = draft.add_variable(float(np.interp(draft.planted[i], points, values)))
        if draft.chance(0.4):
            draft.variables[output] = replace(draft.variables[output], lower=-3.0, upper=3.0)
        form = draft.random.choice(("SOS2",) * 6 + ("CC", "DCC", "INC", "MC", "LOG", "DLOG"))
        draft.tables.append(Table(i, output, points, values, relation, form))
        sign = {"LB": 1, "UB": -1}.get(relation) or draft.random.choice((1, -1))
        draft.objective += linear({output: sign * draft.number(0.3, 2)})


FEATURES = {
    counted_integers: 2.5,
    other_integers: 2,
    round_lots: 1.2,
    on_off: 1.3,
    on_off_alone: 1.5,
    sos1: 1.2,
    sos2: 1.2,
    piecewise: 2,
}
NEED_BOUNDS = (on_off, on_off_alone, piecewise)


def _add_set(draft: Draft, level: int) -> None:
    nonzero = [i for i in draft.counted if draft.planted[i]]
    members = draft.some((i for i in draft.counted if not draft.planted[i]), 2)
    while len(members) < level:
        members.append(spare := draft.add_variable(0.0, 0.0, draft.number(1, 3)))
        draft.objective += linear({spare: -draft.number(0.1, 1)})
    draft.random.shuffle(members)
    place = draft.random.randint(0, len(members))
    members[place:place] = draft.random.sample(nonzero, min(level, len(nonzero)))
    draft.sets.append(OrderedSet(level, tuple(members), by_weight=draft.chance(0.4)))
