"""Draws rows. All but the contradictions hold at the planted point."""

import math
from dataclasses import replace

from benchmarks.claims.drawing.draft import Draft
from benchmarks.claims.drawing.objectives import product
from benchmarks.judges.description import Row
from benchmarks.judges.functions import Function, Term, linear, variable


def budget(draft: Draft) -> None:
    draft.add_row(linear(dict.fromkeys(draft.counted, 1.0)), draft.random.choice(("==", "<=")))


def demand(draft: Draft) -> None:
    draft.add_row(linear(draft.positive(draft.counted)), ">=")


def inequality(draft: Draft) -> None:
    draft.add_row(_mixture(draft), draft.random.choice(("<=", ">=")))


def equality(draft: Draft) -> None:
    draft.add_row(_mixture(draft), "==")


def two_sided(draft: Draft) -> None:
    draft.add_row(_mixture(draft), "range")


def balances(draft: Draft) -> None:
    """Components that add up to the feed, and the total balance, which they imply."""
    feeds = draft.some(draft.counted)
    shares = {i: (draft.random.randint(1, 7) / 10, draft.random.randint(1, 2) / 10) for i in feeds}
    total = dict.fromkeys(feeds, -1.0)
    for k in range(3):
        split = {i: (*shares[i], round(1 - sum(shares[i]), 1))[k] for i in feeds}
        output = draft.add_variable(linear(split).value(draft.planted))
        draft.rows.append(Row(linear(split | {output: -1.0}), 0.0, 0.0))
        total[output] = 1.0
    draft.rows.append(Row(linear(total), 0.0, 0.0))


def ball(draft: Draft) -> None:
    draft.add_row(_squares(draft), "<=")


def exponential_cap(draft: Draft) -> None:
    forms = [draft.form(draft.some(draft.counted, 1), 0.5) for _ in range(2)]
    draft.add_row(Function(tuple(Term("exp", form) for form in forms)), "<=")


def utility_floor(draft: Draft) -> None:
    if not draft.nonnegative:
        return ball(draft)
    curve, guard = draft.random.choice((("log", 1e-6), ("log", 1.0), ("sqrt", 1e-6)))
    terms = [Term(curve, variable(i, guard), draft.number(0.5, 2)) for i in draft.nonnegative]
    draft.add_row(Function(tuple(terms)), ">=")


def bilinear(draft: Draft) -> None:
    draft.add_row(product(draft) + _mixture(draft), draft.random.choice(("<=", ">=", "==")))


def shell(draft: Draft) -> None:
    draft.add_row(_squares(draft), draft.random.choice((">=", "==", "range")))


def response(draft: Draft) -> None:
    """A free variable that a nonlinear equality defines."""
    curve = draft.random.choice(("exp", "square"))
    body = Function((Term(curve, draft.form(draft.some(draft.counted), 0.5)),))
    output = draft.add_variable(body.value(draft.planted))
    draft.rows.append(Row(body + linear({output: -1.0}), 0.0, 0.0))
    draft.objective += linear({output: draft.signed(0.1, 0.5)})


CONVEX = {
    budget: 3,
    demand: 2,
    inequality: 3,
    equality: 2,
    two_sided: 2,
    balances: 0.6,
    ball: 1.2,
    exponential_cap: 0.7,
    utility_floor: 0.8,
}
NONCONVEX = {bilinear: 2, shell: 1.5, response: 1}


def repeated(draft: Draft) -> None:
    draft.rows.append(draft.random.choice(draft.rows))


def summed(draft: Draft) -> None:
    # Sums of nonlinear rows could hide that the model is convex.
    flat = [row for row in draft.rows if row.body.is_linear and not row.when]
    if flat and (row := sum_of(draft.random.choice(flat), draft.random.choice(flat))):
        draft.rows.append(row)


def sum_of(first: Row, second: Row) -> Row | None:
    """The row that two rows imply, unless it has no finite side."""
    lower, upper = first.lower + second.lower, first.upper + second.upper
    if math.isinf(lower) and math.isinf(upper):
        return None
    return Row(first.body + second.body, lower, upper, first.unit)


REDUNDANT = {repeated: 1, summed: 1.5}


def opposed_rows(draft: Draft) -> None:
    first, second = _mixture(draft), _mixture(draft)
    draft.add_row(first, "<=")
    draft.add_row(second, "<=")
    most = draft.rows[-2].upper + draft.rows[-1].upper
    draft.rows.append(Row(first + second, lower=most + draft.random.choice((1e-3, 0.1, 1))))


def excess_demand(draft: Draft) -> None:
    """A little more than the first limit's kappa of the largest variables can give."""
    caps = sorted((min(draft.variables[i].upper, 5) for i in draft.counted), reverse=True)
    kappa = draft.limits[0].kappa if draft.limits else len(caps) // 2
    most = sum(caps[:kappa]) + draft.random.choice((1e-3, 0.1))
    draft.rows.append(Row(linear(dict.fromkeys(draft.counted, 1.0)), lower=most))


def distant_ball(draft: Draft) -> None:
    """A ball that meets no axis, around a point with no zeros."""
    terms = [Term("square", variable(i, -draft.number(0.6, 0.95))) for i in draft.counted]
    draft.rows.append(Row(Function(tuple(terms)), upper=0.3))


# The last two leave some models feasible. SCIP decides.
CONTRADICTIONS = {opposed_rows: 1, excess_demand: 2, distant_ball: 1}


def replace_caps_by_a_row(draft: Draft) -> None:
    """Half-bounded variables that only a row keeps finite."""
    indices = draft.nonnegative
    draft.add_row(linear({i: draft.number(0.7, 2) for i in indices}), "<=")
    for i in draft.some(indices):
        draft.variables[i] = replace(draft.variables[i], upper=math.inf)


def _mixture(draft: Draft) -> Function:
    return linear(draft.form(draft.some(range(len(draft.variables))), 2).coefficients)


def _squares(draft: Draft) -> Function:
    shift = draft.random.choice((0, 1))
    forms = [variable(i, shift * draft.number(-1, 1)) for i in draft.some(draft.counted)]
    return Function(tuple(Term("square", form, draft.number(0.3, 1.5)) for form in forms))
