"""Solves a description with SCIP, in base units, with one binary for each entry."""

import math
from dataclasses import dataclass, replace
from typing import Any

import pyscipopt

from benchmarks.claims.description import Description, Entry
from benchmarks.claims.functions import Affine, Function, Term
from benchmarks.claims.witness import Restriction

SETTINGS = {
    "limits/gap": 1e-6,
    "limits/absgap": 1e-9,
    "limits/totalnodes": 2000,
    # Only a safeguard: the node limit is what keeps verdicts the same on every machine.
    "limits/time": 20,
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
    x = [model.addVar(lb=_finite(v.lower), ub=_finite(v.upper)) for v in description.variables]
    for row in description.rows:
        body = _expression(model, row.body, x)
        model.addCons(pyscipopt.ExprCons(body, _finite(row.lower), _finite(row.upper)))
    objective = pyscipopt.Expr()
    for term in description.objective.terms:
        objective += _epigraph(model, term, x)
    model.setObjective(objective)

    switches: list[tuple[Any, Restriction]] = []
    for limit in description.limits:
        zeros = [_add_entry(model, description, entry, x, switches) for entry in limit.entries]
        count = len(zeros) - pyscipopt.quicksum(zeros)
        model.addCons(count <= limit.kappa)
        model.addCons(count >= limit.at_least)

    try:
        model.optimize()
    except Exception:  # PySCIPOpt has no narrower class for numerical trouble in an LP
        return Outcome("undecided")
    statuses = {"optimal": "optimal", "gaplimit": "optimal", "infeasible": "infeasible"}
    status = statuses.get(model.getStatus(), "undecided")
    if not model.getNSols():
        return Outcome(status)
    chosen = tuple(restriction for switch, restriction in switches if model.getVal(switch) > 0.5)
    return Outcome(status, [model.getVal(variable) for variable in x], chosen)


def _finite(bound: float) -> float | None:
    return bound if math.isfinite(bound) else None


def _expression(model: Any, function: Function, x: list[Any]) -> Any:
    return sum((_term(model, term, x) for term in function.terms), pyscipopt.Expr())


def _term(model: Any, term: Term, x: list[Any]) -> Any:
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
    model.addCons(_term(model, term, x) <= level)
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
    own = [(zero, Restriction(member, 0.0, 0.0)) for member in entry.members]
    if entry.magnitude:
        sides = [(entry.magnitude, math.inf), (-math.inf, -entry.magnitude)]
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
