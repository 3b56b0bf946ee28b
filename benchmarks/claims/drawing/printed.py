"""Draws what a textbook prints, and what the solver must first rewrite."""

import math
from dataclasses import replace

import numpy as np

from benchmarks.claims.drawing.draft import Draft
from benchmarks.claims.drawing.objectives import costs
from benchmarks.judges.description import Condition, Row
from benchmarks.judges.functions import OUTERS, Affine, Function, Kink, Term, linear, variable


def cross_entropy(draft: Draft) -> None:
    """Both classes occur, so that a free intercept has a best value."""
    scores = _scores(draft, 0.7)
    for k, score in enumerate(scores):
        sign = (1, -1)[k] if k < 2 else draft.random.choice((1, -1))
        signed = Affine({i: sign * a for i, a in score.coefficients.items()})
        draft.objective += Function((Term(draft.random.choice(("-log p", "-log(1-p)")), signed),))


def gamma_loss(draft: Draft) -> None:
    for score in _scores(draft, 0.4):
        terms = Term("linear", score), Term("1/exp", score, draft.number(0.3, 3))
        draft.objective += Function(terms)


def huber_loss(draft: Draft) -> None:
    for score in _scores(draft, draft.random.choice((0.5, 2))):
        draft.objective += Function((Term("huber", replace(score, constant=draft.number(-4, 4))),))


def market_impact(draft: Draft) -> None:
    curve, is_held = draft.random.choice(("|t|^1.5", "|t|^3")), draft.chance(0.3)
    for i in draft.counted:
        trade = variable(i, -draft.number(0.1, 1) * is_held)
        draft.objective += Function((Term(curve, trade, draft.number(0.2, 2)),))
    if draft.chance(0.5):
        draft.objective += Function((Term("square", draft.form(draft.counted)),))
    costs(draft)


def uncentred_columns(draft: Draft) -> None:
    columns = range(len(draft.variables))
    means = {i: draft.random.choice((0, 30, 2000)) for i in columns}
    intercept = draft.add_variable(0.0)
    for _ in range(len(columns) + draft.random.randint(0, 4)):
        features = {i: a + means[i] for i, a in draft.form(columns).coefficients.items()}
        residual = Affine(features | {intercept: 1.0}, draft.number(-3, 3))
        draft.objective += Function((Term("square", residual),))


def rounded_covariance(draft: Draft) -> None:
    """Of low rank, so that rounding makes it indefinite."""
    assets = draft.counted[:10]
    rank = draft.random.randint(1, len(assets) - 1)
    factors = np.array([[draft.random.gauss(0, 0.6) for _ in assets] for _ in range(rank)])
    stored = draft.random.choice((lambda q: round(q, 6), lambda q: f"{q:.8g}", np.float32))
    for (i, j), q in np.ndenumerate(factors.T @ factors):
        product = Term("linear", variable(assets[i]), float(stored(q)), variable(assets[j]))
        draft.objective += Function((product,))
    costs(draft, draft.random.choice((1, 1e-2)))


def increasing_function(draft: Draft) -> None:
    draft.outer = draft.random.choice(list(OUTERS))
    draft.objective += _risk(draft, is_shifted=draft.chance(0.7))
    if draft.outer == "log" or draft.chance(0.3):
        draft.objective += linear({}, draft.number(0.01, 2))


def ratio(draft: Draft) -> None:
    """A gain over a norm. The budget keeps the norm from zero; the caps may leave a cone."""
    budget = sum(draft.planted[i] for i in draft.counted)
    draft.rows.append(Row(linear(dict.fromkeys(draft.counted, 1.0)), budget, budget))
    if draft.chance(0.7):
        for i in draft.counted:
            upper = max(draft.variables[i].upper, math.ceil(budget))
            draft.variables[i] = replace(draft.variables[i], upper=upper)
    gain = Affine({i: draft.number(-0.5, 2) for i in draft.counted})
    variance = Kink("max", (_risk(draft, is_shifted=False),))
    draft.objective += Function((Term("1/sqrt", variance, -1.0, gain),))


def capped_root(draft: Draft) -> None:
    draft.add_row(_risk(draft, is_shifted=draft.chance(0.6)), "<=")
    draft.rows[-1] = replace(draft.rows[-1], under_a_root=True)


def related_binaries(draft: Draft) -> None:
    """Each switches some variables on. They have costs, and stand in implications and sums."""
    if draft.chance(0.5) and all(limit.count is None for limit in draft.limits):
        draft.limits.clear()
    count = draft.random.randint(2, min(len(draft.counted), 9))
    big_m, switches = draft.random.choice((None, 10.0, 1e3, 1e6)), []
    for group in (draft.counted[k::count] for k in range(count)):
        switches.append(on := draft.add_integer(any(draft.planted[i] for i in group), 0, 1))
        for i in group:
            bounds, alone = draft.variables[i], linear({i: 1.0})
            most = big_m or max(bounds.upper, -bounds.lower)
            lower = 0.0 if bounds.lower < 0 else -math.inf
            draft.rows.append(Row(alone, lower, 0.0, when=Condition(on, 0, most)))
    for _ in range(draft.random.randint(0, 3)):
        needs, needed = sorted(draft.random.sample(switches, 2), key=draft.planted.__getitem__)
        draft.rows.append(Row(linear({needs: 1.0, needed: -1.0}), upper=0.0))
    for _ in range(draft.random.randint(0, 2)):
        total = linear(dict.fromkeys(draft.some(switches), 1.0))
        side = draft.random.choice(("upper", "upper", "lower"))
        draft.rows.append(Row(total, **{side: total.value(draft.planted)}))
    if draft.chance(0.7):
        draft.objective += linear({on: draft.number(-0.2, 1.5) for on in switches})


OBJECTIVES = {
    cross_entropy: 1,
    gamma_loss: 0.6,
    huber_loss: 1,
    market_impact: 1,
    uncentred_columns: 1,
    rounded_covariance: 1.2,
    increasing_function: 1.8,
    ratio: 1.5,
}
ADDITIONS = {capped_root: 1, related_binaries: 1.2}


def _scores(draft: Draft, scale: float) -> list[Affine]:
    columns = range(len(draft.variables))
    intercept = {draft.add_variable(0.0): 1.0} if draft.chance(0.5) else {}
    rows = range(draft.random.randint(3, 8))
    return [Affine(draft.form(columns, scale).coefficients | intercept) for _ in rows]


def _risk(draft: Draft, is_shifted: bool) -> Function:
    """A definite quadratic of the counted variables, or of their distance from a point."""
    centre = {i: draft.number(0.1, 1) * is_shifted for i in draft.counted}
    factors = [draft.form(draft.counted) for _ in range(draft.random.randint(0, 2))]
    terms = [Term("square", replace(f, constant=-f.at(centre))) for f in factors]
    terms += [Term("square", variable(i, -at), draft.number(0.05, 1)) for i, at in centre.items()]
    return Function(tuple(terms))
