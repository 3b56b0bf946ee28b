"""Draws terms whose curvature depends on their range, on either side of where it changes."""

from benchmarks.claims.drawing.draft import Draft
from benchmarks.judges.functions import RANGES, Affine, Function, Kink, Term, linear


def convex_on_its_range(draft: Draft) -> None:
    for _ in range(draft.random.randint(2, 5)):
        draft.objective += _term(draft, is_convex=True)


def only_looks_convex(draft: Draft) -> None:
    draft.objective += _term(draft, is_convex=True) + _term(draft, is_convex=False).times(3)


def curved_row(draft: Draft) -> None:
    draft.add_row(_term(draft, is_convex=True) + _term(draft, draft.chance(0.7)), "<=")


def monotone_row(draft: Draft) -> None:
    score = draft.form(draft.some(draft.counted, 1), 0.5, draft.number(-1, 1))
    body = Function((Term("sigmoid", score, draft.signed(3, 8)),))
    draft.add_row(body, draft.random.choice(("<=", ">=", "range", "==")))


def squared_hinges(draft: Draft) -> None:
    for _ in range(draft.random.randint(2, 6)):
        short = linear(draft.form(draft.counted).coefficients, draft.number(-1, 2))
        draft.objective += Function((Term("square", Kink("max", (short, linear({})))),))


def relative_entropy(draft: Draft) -> None:
    """``a log(a) - c a log(b)``, which is convex only if ``c`` is one."""
    above, below = (_form_onto(draft, draft.number(0.05, 0.5), 3) for _ in range(2))
    weight = draft.random.choice((-1.0, -1.0, -2.0))
    draft.objective += Function((Term("log", above, 1.0, above), Term("log", below, weight, above)))


def perspectives(draft: Draft) -> None:
    """Terms ``b f(a / b)``, where ``f`` may or may not be convex over the range of the ratio."""
    for _ in range(draft.random.randint(1, 3)):
        name, is_convex = draft.random.choice(list(RANGES)), draft.chance(0.7)
        low, high = RANGES[name][2 if is_convex else 3]
        above = _form_onto(draft, max(low, 1.5 * low), min(high, 1.5 * high))
        below = _form_onto(draft, 1, 1.5)
        ratio = Kink("max", (Function((Term("reciprocal", below, 1.0, above),)),))
        curve = name if is_convex else f"{name}, bent"
        draft.objective += Function((Term(curve, ratio, draft.number(0.3, 3), below),))


ADDITIONS = {
    convex_on_its_range: 4,
    only_looks_convex: 2,
    curved_row: 2,
    monotone_row: 1.5,
    squared_hinges: 1,
    relative_entropy: 1,
    perspectives: 2,
}


def _term(draft: Draft, is_convex: bool) -> Function:
    name = draft.random.choice(list(RANGES))
    _, _, convex, wider = RANGES[name]
    form = _form_onto(draft, *(convex if is_convex else wider))
    return Function((Term(name if is_convex else f"{name}, bent", form, draft.number(0.3, 3)),))


def _form_onto(draft: Draft, low: float, high: float) -> Affine:
    """A form of one or two counted variables, with this range within their bounds."""
    slopes = {i: draft.signed(0.3, 1) for i in draft.random.sample(draft.counted, 2)}
    slopes = dict(list(slopes.items())[: draft.random.choice((1, 1, 2))])
    ends = [
        sorted((a * draft.variables[i].lower, a * draft.variables[i].upper))
        for i, a in slopes.items()
    ]
    least, most = map(sum, zip(*ends, strict=True))
    scale = (high - low) / (most - least or 1.0)
    return Affine({i: scale * a for i, a in slopes.items()}, low - scale * least)
