"""Draws objectives. Each is bounded below on the model's feasible set."""

import math
from dataclasses import replace

from benchmarks.claims.drawing.draft import Draft
from benchmarks.judges.functions import Affine, Function, Term, linear, variable


def costs(draft: Draft, scale: float = 1.0) -> None:
    draft.objective += linear(draft.form(range(len(draft.variables)), 2 * scale).coefficients)


def quadratic(draft: Draft) -> None:
    """A factor model: strictly convex, so its variables need no bounds."""
    everything = range(len(draft.variables))
    for _ in range(draft.random.randint(0, 3)):
        _add(draft, "square", draft.form(everything))
    for i in everything:
        _add(draft, "square", variable(i), draft.number(0.05, 1))
    costs(draft, 1.5)


def least_squares(draft: Draft) -> None:
    """Sometimes with fewer observations than variables, or with an intercept."""
    columns = range(len(draft.variables))
    intercept = {draft.add_variable(0.0): 1.0} if draft.chance(0.3) else {}
    offset = draft.random.choice((0, 10, 1000)) if intercept else 0
    for _ in range(len(columns) + draft.random.randint(-1, 3)):
        features = draft.form(columns).coefficients | intercept
        _add(draft, "square", Affine(features, draft.number(-3, 3) - offset))


def exponentials(draft: Draft) -> None:
    for _ in range(draft.random.randint(1, 3)):
        _add(draft, "exp", draft.form(draft.some(draft.counted, 1), 0.6), draft.number(0.3, 2))
    costs(draft)


def logarithms(draft: Draft) -> None:
    _utilities(draft, "log", draft.random.choice((1e-6, 1e-6, 1e-3, 1.0)), -1)


def roots(draft: Draft) -> None:
    _utilities(draft, "sqrt", draft.random.choice((1e-8, 1e-6, 1e-3)), -1)


def reciprocals(draft: Draft) -> None:
    _utilities(draft, "reciprocal", draft.random.choice((0.01, 0.1, 1.0)), 1)


def worst_case(draft: Draft) -> None:
    """The largest of some affine forms, through a free variable."""
    everything = range(len(draft.variables))
    forms = [draft.form(everything, 1, draft.number(-1, 1)) for _ in range(3)]
    level = draft.add_variable(max(form.at(draft.planted) for form in forms) + 1)
    for form in forms:
        draft.add_row(linear(form.coefficients | {level: -1.0}, form.constant), "<=")
        draft.rows[-1] = replace(draft.rows[-1], upper=0.0)
    draft.objective += linear({level: 1.0})


def shortage_penalty(draft: Draft) -> None:
    """Small costs, and a large price on the demand that is not met."""
    supply = draft.positive(draft.counted)
    scale = draft.random.choice((1, 1e-2, 1e-4))
    everything = range(len(draft.variables))
    draft.objective += linear({i: draft.number(0.1 * scale, 2 * scale) for i in everything})
    shortage = draft.add_variable(draft.number(1, 2), 0.0, math.inf)
    draft.add_row(linear(supply | {shortage: 1.0}), ">=")
    draft.objective += linear({shortage: draft.random.choice((1e3, 1e6, 1e6))})


def square_penalty(draft: Draft) -> None:
    """An equality written as a large square beside ordinary costs."""
    form = Affine(draft.positive(draft.counted))
    residual = replace(form, constant=-round(form.at(draft.planted), 2))
    _add(draft, "square", residual, draft.random.choice((1e2, 1e4, 1e6)))
    costs(draft)


def indefinite(draft: Draft) -> None:
    for _ in range(draft.random.randint(1, 3)):
        draft.objective += product(draft)
    for i in draft.some(draft.counted):
        _add(draft, "square", variable(i), draft.number(-0.5, 1))
    costs(draft)


def double_wells(draft: Draft) -> None:
    for i in draft.random.sample(draft.counted, 3):
        centred = variable(i, draft.number(-1.5, 0.5))
        _add(draft, "quartic", centred, draft.number(0.2, 1))
        _add(draft, "square", centred, -draft.number(0.5, 2))
    costs(draft, 0.5)


def cubics(draft: Draft) -> None:
    for i in draft.random.sample(draft.counted, 2):
        _add(draft, "cube", variable(i, draft.number(-1, 1)), draft.signed(0.1, 0.5))
    costs(draft)


def economies_of_scale(draft: Draft) -> None:
    _utilities(draft, draft.random.choice(("log", "sqrt")), draft.random.choice((1e-6, 0.1)), 1)


CONVEX = {
    costs: 4,
    quadratic: 4,
    least_squares: 4,
    exponentials: 2,
    logarithms: 2,
    roots: 1.3,
    reciprocals: 0.7,
    worst_case: 1,
    shortage_penalty: 1.5,
    square_penalty: 1.5,
}
NONCONVEX = {indefinite: 3, double_wells: 1.5, cubics: 1, economies_of_scale: 1.5}
NEED_NONNEGATIVE = (logarithms, roots, reciprocals, economies_of_scale, shortage_penalty)
NEED_NO_BOUNDS = (quadratic, least_squares)


def product(draft: Draft) -> Function:
    i, j = draft.random.sample(draft.counted, 2)
    return Function((Term("linear", variable(i), draft.signed(0.3, 1.5), variable(j)),))


def _add(draft: Draft, curve: str, argument: Affine, weight: float = 1.0) -> None:
    draft.objective += Function((Term(curve, argument, weight),))


def _utilities(draft: Draft, curve: str, guard: float, sign: int) -> None:
    for i in draft.counted:
        _add(draft, curve, variable(i, guard), sign * draft.number(0.5, 3))
    if draft.chance(0.6) or len(draft.variables) > len(draft.counted):
        costs(draft, 0.7)
