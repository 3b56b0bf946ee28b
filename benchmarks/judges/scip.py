"""Solves a description with SCIP, in base units, with binaries for the entries and the kinks."""

import math
from dataclasses import dataclass, replace
from typing import Any

import pyscipopt

from benchmarks.judges.description import Description, Entry, OrderedSet, Variable
from benchmarks.judges.functions import Affine, Function, Kink, Term, variable
from benchmarks.judges.witness import Restriction

SETTINGS = {
    "limits/gap": 1e-6,
    "limits/absgap": 1e-9,
    "limits/totalnodes": 2000,
    # Only a safeguard: the node limit is what keeps verdicts the same on every machine.
    "limits/time": 5,
    "numerics/feastol": 1e-7,
    # These reductions can cut off the optimum beside indicator constraints.
    "misc/allowstrongdualreds": False,
    # The point is polished afterwards, which is cheaper than SCIP's calls of Ipopt.
    "nlp/disable": True,
    "presolving/maxrestarts": 0,
}


@dataclass(frozen=True)
class Outcome:
    """``status`` is "optimal", "infeasible" or "undecided". The point is only nearly feasible."""

    status: str
    point: list[float] | None = None
    restrictions: tuple[Restriction, ...] = ()


def solve_with_scip(description: Description) -> Outcome:
    model = pyscipopt.Model()
    model.hideOutput()
    model.setHeuristics(pyscipopt.SCIP_PARAMSETTING.OFF)
    model.setSeparating(pyscipopt.SCIP_PARAMSETTING.FAST)
    model.setParams(SETTINGS)
    x = [_add_variable(model, v) for v in description.variables]
    for ordered in description.sets:
        _add_set(model, description, ordered, x)
    for row in description.all_rows:
        body = _expression(model, row.body, x, row.is_convex)
        if row.when:
            body += _add_release(model, x[row.when.binary], row.when.value)
        model.addCons(pyscipopt.ExprCons(body, _finite(row.lower), _finite(row.upper)))
    objective = pyscipopt.Expr()
    for term in description.objective.terms:
        objective += _epigraph(model, term, x)
    model.setObjective(objective)

    switches: list[tuple[Any, Restriction]] = []
    counts = []
    for limit in description.limits:
        zeros = [_add_entry(model, description, entry, x, switches) for entry in limit.entries]
        count = len(zeros) - pyscipopt.quicksum(zeros)
        model.addCons(count <= limit.kappa)
        model.addCons(count >= limit.at_least)
        if limit.count is not None:
            model.addCons(count <= x[limit.count])
            counts.append((variable(limit.count), count))

    try:
        model.optimize()
    except Exception:  # PySCIPOpt has no narrower class for numerical trouble in an LP
        return Outcome("undecided")
    statuses = {"optimal": "optimal", "gaplimit": "optimal", "infeasible": "infeasible"}
    status = statuses.get(model.getStatus(), "undecided")
    if not model.getNSols():
        return Outcome(status)
    chosen = tuple(restriction for switch, restriction in switches if model.getVal(switch) > 0.5)
    chosen += tuple(Restriction(form, round(model.getVal(n)), math.inf) for form, n in counts)
    return Outcome(status, [model.getVal(column) for column in x], chosen)


def _finite(bound: float) -> float | None:
    return bound if math.isfinite(bound) else None


def _add_variable(model: Any, given: Variable) -> Any:
    column = model.addVar(lb=_finite(given.lower), ub=_finite(given.upper))
    if given.integer:
        model.addCons(given.unit * column == model.addVar(vtype="I", lb=None))
    return column


def _add_release(model: Any, binary: Any, value: int) -> Any:
    """A free variable that is zero while the binary has this value, so that no M plays a part."""
    release, switch = model.addVar(lb=None), model.addVar(vtype="B")
    model.addCons(switch == (binary if value else 1 - binary))
    model.addConsIndicator(release <= 0, switch)
    model.addConsIndicator(-release <= 0, switch)
    return release


def _add_set(model: Any, description: Description, ordered: OrderedSet, x: list[Any]) -> None:
    """A binary for each window of neighbours, so that SCIP's own SOS code plays no part."""
    windows = [model.addVar(vtype="B") for _ in ordered.members]
    model.addCons(pyscipopt.quicksum(windows) == 1)
    for place, i in enumerate(ordered.members):
        zero = _add_entry(model, description, Entry((variable(i),)), x, [])
        covering = windows[max(place - ordered.level + 1, 0) : place + 1]
        model.addCons(zero + pyscipopt.quicksum(covering) == 1)


def _expression(model: Any, function: Function, x: list[Any], is_convex: bool) -> Any:
    """`is_convex` says that it is used on its convex side only."""
    return sum((_term(model, term, x, is_convex) for term in function.terms), pyscipopt.Expr())


def _kink(model: Any, kink: Kink, x: list[Any], is_convex: bool) -> Any:
    """A variable beyond each argument. Off the convex side, it equals one that a binary picks."""
    level = model.addVar(lb=0 if kink.is_nonnegative else None)
    excesses = [kink.sign * (level - _expression(model, f, x, is_convex)) for f in kink.arguments]
    picks = [] if is_convex else [model.addVar(vtype="B") for _ in excesses]
    for excess in excesses:
        model.addCons(excess >= 0)
    for excess, pick in zip(excesses, picks, strict=False):
        model.addCons(excess <= (slack := model.addVar()))
        model.addConsIndicator(slack <= 0, pick)
    if picks:
        model.addCons(pyscipopt.quicksum(picks) == 1)
    return level


def _term(model: Any, term: Term, x: list[Any], is_convex: bool) -> Any:
    if isinstance(term.argument, Kink):
        level = _kink(model, term.argument, x, is_convex)
        return replace(term, argument=variable(len(x))).write(pyscipopt, [*x, level])
    if term.curve == "huber":  # the least of (t - u)^2 / 2 + |u|
        inlier, above, below = model.addVar(lb=-1, ub=1), model.addVar(), model.addVar()
        model.addCons(inlier + above - below == term.argument.at(x))
        return term.weight * (inlier**2 / 2 + above + below)
    if term.curve == "linear" or len(term.argument.coefficients) == 1:
        return term.write(pyscipopt, x)
    # A variable for the argument keeps a square from being multiplied out, and so convex.
    # It takes the weight of a square too, or a penalty would magnify SCIP's tolerance.
    scale = math.sqrt(abs(term.weight)) if term.curve == "square" else 1.0
    argument = model.addVar(lb=None)
    model.markDoNotAggrVar(argument)
    model.markDoNotMultaggrVar(argument)
    model.addCons(argument == scale * term.argument.at(x))
    simple = replace(term, argument=Affine({len(x): 1.0}), weight=term.weight / scale**2)
    return simple.write(pyscipopt, [*x, argument])


def _epigraph(model: Any, term: Term, x: list[Any]) -> Any:
    if term.curvature == 0:
        return term.write(pyscipopt, x)
    level = model.addVar(lb=None)
    model.addCons(_term(model, term, x, term.curvature > 0) <= level)
    return level


def _add_entry(
    model: Any,
    description: Description,
    entry: Entry,
    x: list[Any],
    switches: list[tuple[Any, Restriction]],
) -> Any:
    """Returns the binary that says that the entry is zero. Otherwise some member is large."""
    zero = model.addVar(vtype="B")
    own = [(zero, Restriction(member, *entry.at_zero)) for member in entry.members]
    if entry.magnitude:
        sides = [entry.beyond_magnitude(sign) for sign in (1, -1) if sign != -entry.side]
        large = [
            (model.addVar(vtype="B"), Restriction(m, *s)) for m in entry.members for s in sides
        ]
        model.addCons(zero + pyscipopt.quicksum(switch for switch, _ in large) == 1)
        own += large
    for switch, (form, lower, upper) in own:
        for sign, side in ((1, upper), (-1, -lower)):
            if math.isinf(side):
                continue
            body, most = sign * form.at(x), _largest(description, form, sign)
            if math.isinf(most):
                model.addConsIndicator(body <= side, switch)
            elif most > side:
                model.addCons(body <= side + (most - side) * (1 - switch))
    switches += own
    return zero


def _largest(description: Description, form: Affine, sign: int) -> float:
    """The largest value of ``sign * form`` within the bounds."""
    ends = (
        max(sign * a * description.variables[i].lower, sign * a * description.variables[i].upper)
        for i, a in form.coefficients.items()
    )
    return sum(ends) + sign * form.constant
