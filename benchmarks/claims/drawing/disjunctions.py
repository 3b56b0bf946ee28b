"""Draws disjunctions: rows that hold only under a binary, of which exactly one is on."""

from dataclasses import replace

from benchmarks.claims.drawing.draft import Draft
from benchmarks.judges.description import Condition, Disjunction, Row
from benchmarks.judges.functions import Function, Term, linear, variable

BIG_MS = (1e3, 1e5, 1e6, 1e6, 1e7, 1e9)


def settings(draft: Draft) -> None:
    """A variable takes one of a few values, of which the outer two are its bounds."""
    values = sorted({draft.number(0.1, 3) for _ in range(4)} | {0.1})
    chosen = draft.random.randrange(len(values))
    level = draft.add_variable(values[chosen], values[0], values[-1])
    draft.objective += linear({level: draft.signed(0.2, 2)})
    if draft.chance(0.6):
        draft.add_row(linear(draft.form([*draft.some(draft.counted, 1), level]).coefficients), "<=")
    _add(draft, [[Row(linear({level: 1.0}), value, value)] for value in values], chosen)


def regions(draft: Draft) -> None:
    """The point lies in one of a few polyhedra or balls."""
    for _ in range(draft.random.randint(1, 2)):
        chosen, terms = draft.random.randrange(count := draft.random.randint(2, 3)), []
        for number in range(count):
            first = len(draft.rows)
            for _ in range(draft.random.randint(1, 2)):
                _add_side(draft, shift=0.0 if number == chosen else draft.number(-1, 1))
            terms.append(draft.rows[first:])
            del draft.rows[first:]
        _add(draft, terms, chosen)


def sequencing(draft: Draft) -> None:
    """Jobs on one machine: of each two, one ends before the other starts."""
    hours = [draft.number(0.2, 3) for _ in range(draft.random.randint(2, 4))]
    horizon = round(sum(hours) + draft.random.choice((0, 5)), 6)
    starts = [
        draft.add_variable(round(sum(hours[:job]), 6), 0.0, round(horizon - hours[job], 6))
        for job in range(len(hours))
    ]
    draft.objective += linear({start: draft.number(0.1, 1) for start in starts})
    for later, second in enumerate(starts):
        for earlier, first in enumerate(starts[:later]):
            orders = ((first, second, hours[earlier]), (second, first, hours[later]))
            _add(draft, [[Row(linear({a: 1.0, b: -1.0}, h), upper=0.0)] for a, b, h in orders], 0)


FEATURES = {settings: 1.5, regions: 2.5, sequencing: 1.2}


def _add_side(draft: Draft, shift: float) -> None:
    indices = draft.some(draft.counted, 1)[:4]
    if draft.chance(0.15):
        squares = (Term("square", variable(i, draft.number(-1, 1))) for i in indices)
        draft.add_row(Function(tuple(squares)), "<=")
    else:
        body = linear(draft.form(indices, 2).coefficients)
        draft.add_row(body, draft.random.choice(("<=", ">=", "<=", ">=", "==")))
    row = draft.rows[-1]
    lower, upper = (round(side + shift, 10) for side in (row.lower, row.upper))
    draft.rows[-1] = replace(row, lower=lower, upper=upper) if shift else row


def _add(draft: Draft, terms: list[list[Row]], chosen: int) -> None:
    is_linear = all(row.body.is_linear for rows in terms for row in rows)
    # The hull of a curved row is Pyomo's approximation, and no longer the same set.
    method = draft.random.choice(("gdp.bigm", "gdp.bigm", "typed") + ("gdp.hull",) * is_linear)
    big_m = draft.random.choice(BIG_MS + (None,) * (method != "typed"))
    binaries = tuple(draft.add_integer(number == chosen, 0, 1) for number in range(len(terms)))
    for binary, rows in zip(binaries, terms, strict=True):
        when = Condition(binary, 1, big_m, draft.random.choice(("factored", "expanded")))
        draft.rows += [replace(row, when=when) for row in rows]
    if draft.chance(0.5):
        draft.objective += linear({binary: draft.number(0.1, 1) for binary in binaries})
    draft.rows.append(Row(linear(dict.fromkeys(binaries, 1.0)), 1.0, 1.0))
    if method != "typed":
        draft.disjunctions.append(Disjunction(binaries, method, big_m))
    draft.features.append(method)
