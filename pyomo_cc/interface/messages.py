"""The message that says what a solve found, and what the user can do next."""

import numpy as np

from pyomo_cc.presolve.presolved import PresolvedProblem
from pyomo_cc.problem.convexity import find_nonconvex_term
from pyomo_cc.problem.feasibility import relative_violations
from pyomo_cc.results.report import StationarityReport
from pyomo_cc.run.bound import BoundSource
from pyomo_cc.settings import Settings
from pyomo_cc.solve.contradictions import Contradiction
from pyomo_cc.solve.solution import Solution, Termination
from pyomo_cc.translate.model import Translation

_SHOWN_VIOLATIONS = 3
_WIDEST_GAP = 9.99
_STOPS = {
    Termination.NOT_CONVERGED: "The last local solve did not reach a local solution.",
    Termination.ITERATION_LIMIT: "SALM reached max_iterations.",
    Termination.TIME_LIMIT: "The time limit was reached.",
    Termination.INTERRUPTED: "The solve was interrupted.",
}
_REMEDIES = {
    Termination.ITERATION_LIMIT: "Raise max_iterations.",
    Termination.TIME_LIMIT: "Allow more time.",
    Termination.INTERRUPTED: "Allow more time.",
}
_PROOFS = {
    BoundSource.CERTIFICATES: "the model is convex, and a certified bound meets the objective",
    BoundSource.SHIFTED: "the model is convex but for the rounding of its data, and a certified "
    "bound that allows for this meets the objective",
    BoundSource.HALVES: "the model is convex once its nonlinear equalities are relaxed to "
    "inequalities, and a certified bound on that relaxation meets the objective",
    BoundSource.EIGENVALUES: "the model is an eigenvalue problem on each support, and a certified "
    "bound on those eigenvalues meets the objective",
    BoundSource.HIGHS: "the model is linear, and the bound from HiGHS meets the objective",
}
_INFEASIBILITIES = {
    True: "no support within the limits is feasible",
    False: "the constraints cannot hold, even with no limit",
    None: "the constraints and the limits cannot all hold",
}
_NOT_ATTAINED = (
    "No optimum exists{}. The objective keeps improving as '{}' grows without limit, as a loss "
    "does on classes that can be separated, so the sizes of the values are arbitrary. Bound the "
    "variables, or add a ridge."
)
_FAR_OUT = (
    " The value of '{}' is enormous, so the objective may only approach its best value. If that "
    "is not meant, bound the variables."
)
_DIVERGED = (
    "The iterates diverged, as '{}' grew for as long as it was followed. The objective may be "
    "unbounded, but no ray was found that shows it. Bound the variables."
)


def describe(
    translation: Translation,
    presolved: PresolvedProblem,
    solution: Solution,
    report: StationarityReport | None,
    settings: Settings,
) -> str:
    """Return the message of a solution. It has no colons, which Pyomo escapes when it prints
    results.
    """
    termination, stop = solution.termination, _STOPS.get(solution.termination, "")
    if termination is Termination.UNBOUNDED:
        return (
            f"The objective '{translation.objective.name}' improves without limit on a support "
            "that the limits allow. Bound the variables, or check the objective's sense."
        )
    bound = _bound(translation, solution)
    asked = [name for name in ("rel_gap", "abs_gap") if getattr(settings, name) is not None]
    if (
        asked
        and solution.bound.source in (BoundSource.NOT_CONVEX, BoundSource.NOT_SOUGHT)
        and not stop
    ):
        bound += f" Without a bound, {' and '.join(asked)} had no effect."
    if report:
        if solution.runaway is not None:
            where = "" if solution.runaway.is_certain else " on the best support that was found"
            news = _NOT_ATTAINED.format(where, translation.variable_name(solution.runaway.column))
            return f"{stop * (termination is not Termination.NOT_CONVERGED)} {news}{bound}".strip()
        listed = _list(translation, solution, settings)
        if solution.diverged is not None and termination is Termination.NOT_CONVERGED:
            stop = _DIVERGED.format(translation.variable_name(solution.diverged))
        if stop:
            return f"{stop} The point is feasible, and the best that was found.{bound}{listed}"
        if solution.is_proven:
            return f"Global optimum, as {_PROOFS[solution.bound.source]}.{listed}"
        if _meets_gap(solution, settings):
            return f"Optimal within the gap that was asked for.{bound}{listed}"
        if (
            np.isfinite(solution.bound.value)
            and solution.bound.is_final
            and not solution.meets_bound
        ):
            listed += " Branching cannot narrow that" + (
                ", as a bound from eigenvalues ignores the other constraints, if there are any, "
                "and loses digits if the variables' units differ widely."
                if solution.bound.source is BoundSource.EIGENVALUES
                else ". Tighter bounds or smaller coefficients may."
            )
        elif np.isfinite(solution.bound.value) and not (asked or solution.bound.is_final):
            listed += " Set rel_gap, such as 1e-4, to go on until the gap is that narrow."
        if solution.meets_bound:
            return f"The first solution is optimal, but the list is not proven.{listed}"
        if report.local_minimizer is False:
            return "Stationary point, but no local minimizer. The default preset would go on."
        better = (
            "The support is fixed." if solution.is_support_fixed else "A better support may exist."
        )
        if solution.diverged is not None:
            better += _FAR_OUT.format(translation.variable_name(solution.diverged))
        return f"Local solution. {better}{_dissent(solution)}{bound}{listed}"
    violated = _violated(translation, presolved, solution)
    if termination is Termination.INFEASIBLE:
        reason = _INFEASIBILITIES[solution.bound.needs_limits]
        if solution.bound.needs_limits and len(presolved.original.discrete):
            reason = "no discrete choice within the limits is feasible"
        if solution.contradiction:
            reason = _named(translation, solution.contradiction)
        culprits = (
            "constraints" if solution.bound.needs_limits is False else "limits or the constraints"
        )
        return (
            f"The model is infeasible, as {reason}.{violated} pyomo_cc.find_conflict(model) shows "
            f"what clashes. Relax the {culprits}."
        )
    remedy = _REMEDIES.get(termination, "Try more starts, initial values or a larger kappa.")
    return (
        f"{stop} No feasible point was found, which does not prove that there is none.{violated} "
        + remedy
        + (bound if np.isfinite(solution.bound.value) else "")
    ).strip()


def _meets_gap(solution: Solution, settings: Settings) -> bool:
    bound, pairs = solution.bound, [(solution.objective, solution.bound.value)]
    if bound.unlisted is not None and bound.unlisted < np.inf:
        if len(solution.runners_up) + 1 < settings.num_solutions:
            return False
        pairs.append((solution.runners_up[-1].objective, bound.unlisted))
    return (settings.rel_gap, settings.abs_gap) != (None, None) and all(
        objective is not None
        and objective - value
        <= max((settings.rel_gap or 0) * abs(objective), settings.abs_gap or 0)
        for objective, value in pairs
    )


def _list(translation: Translation, solution: Solution, settings: Settings) -> str:
    """Return a sentence on the list of solutions, with a space before it, if a list is wanted."""
    count, unlisted = 1 + len(solution.runners_up), solution.bound.unlisted
    if settings.num_solutions == 1:
        return ""
    text = f" The list has {counted(count, 'solution')}"
    if solution.meets_bound and solution.bound.proves_list:
        is_short = count < settings.num_solutions
        return f"{text}, and no other support {'qualifies' if is_short else 'beats the last'}."
    if unlisted is None or not np.isfinite(unlisted):
        return f"{text}, the best that the search met."
    side = "below" if translation.sign > 0 else "above"
    return f"{text}, and no other support is {side} {translation.sign * unlisted + 0.0:.10g}."


def counted(count: int, noun: str) -> str:
    """Return the count and the noun, in the plural unless the count is one."""
    return f"{count} {noun}{'s' * (count != 1)}"


def _dissent(solution: Solution) -> str:
    """Return a sentence, with a space before it, if at most half of the starts found this point."""
    agreeing, starts = solution.agreement or (0, 0)
    if starts < 2 or 2 * agreeing > starts:
        return ""
    return (
        f" The starts disagree: of the {starts} that did not build on an earlier point, {agreeing} "
        "came within 0.1% of this one. A larger value of the option starts may find a better point."
    )


def gap_text(objective: float, bound: float) -> str:
    """Return the gap as a percentage of the objective, or as a number if that is near zero."""
    if objective == bound:
        return "0%"
    if not np.isfinite(objective - bound):
        return "large"
    if abs(objective - bound) > _WIDEST_GAP * abs(objective):
        return f"{abs(objective - bound):.3g}"
    return f"{100 * abs(objective - bound) / abs(objective):.3g}%"


def why_not_convex(translation: Translation, function: int) -> str:
    """Return a clause that names this function (zero is the objective) and its nonconvex term."""
    culprit = f"the objective '{translation.objective.name}'"
    if function:
        culprit = translation.constraint_name(function - 1)
        kinks = translation.problem.kinks
        if not (kinks and function > kinks.rows[0]):
            culprit = f"the constraint '{culprit}'"
    with np.errstate(all="ignore"):
        term = find_nonconvex_term(translation.problem, function, translation.sign)
    why = (
        f" {term.text}".format(column=f"'{translation.variable_name(term.column)}'") if term else ""
    )
    shape = "concave" if translation.sign < 0 and not function else "convex"
    return f"{culprit} is not known to be {shape}.{why}"


def _bound(translation: Translation, solution: Solution) -> str:
    """Return a sentence on the bound, or on why there is none, with a space before it."""
    bound, objective = solution.bound, solution.objective
    if bound.nonconvex is not None:
        return f" There is no bound, as {why_not_convex(translation, bound.nonconvex)}"
    if bound.source is BoundSource.NOT_SOUGHT:
        return ""
    if bound.source is BoundSource.REFUTED:
        return (
            " It is the point that the model held, and lies beyond the bound that was found, so "
            "both are in doubt. Lower feasibility_tolerance, or solve without the initial values."
        )
    if not np.isfinite(bound.value):
        return " The model is convex, but no bound could be certified. Bounded variables help."
    value = bound.value if objective is None else min(bound.value, objective)
    side = "below" if translation.sign > 0 else "above"
    source = "By the bound from HiGHS, no" if bound.source is BoundSource.HIGHS else "No"
    gap = "" if objective is None else f", so the gap is {gap_text(objective, value)}"
    return f" {source} feasible point is {side} {translation.sign * value + 0.0:.10g}{gap}."


def _named(translation: Translation, contradiction: Contradiction) -> str:
    text, column, row, limit = contradiction
    names = {}
    if column is not None:
        names["column"] = translation.variable_name(column)
    if row is not None:
        names["row"] = translation.constraint_name(row)
    if limit is not None:
        names["limit"] = translation.declarations[limit].component.name
    return text.format(**{key: f"'{name}'" for key, name in names.items()})


def _violated(translation: Translation, presolved: PresolvedProblem, solution: Solution) -> str:
    """Return a sentence on what the least infeasible point violates, with a space before it."""
    problem, x = presolved.original, solution.nearest
    if x is None:
        return ""
    point = problem.functions.at(x)
    values, relative = point.values, relative_violations(problem, point)
    worst = np.argsort(-relative, kind="stable")[:_SHOWN_VIOLATIONS]
    amounts = problem.violations(values)
    parts = [
        f"'{translation.constraint_name(row)}' by {amounts[row]:.3g}"
        for row in worst[relative[worst] > presolved.tolerance]
    ]
    entries = problem.entries
    broken = np.flatnonzero(entries.excess(x) + entries.counts(entries.falling_short(x)))
    for limit in broken[: _SHOWN_VIOLATIONS * (solution.bound.needs_limits is not False)]:
        parts.append(f"the limit '{translation.declarations[limit].component.name}'")
    if not problem.discrete.admits(x):
        parts.append(f"'{translation.discrete_name(int(problem.discrete.distances(x).argmax()))}'")
    text = f" Most violated at the nearest point are {', '.join(parts)}." if parts else ""
    if not np.isfinite(values[0]):
        text += f" The objective '{translation.objective.name}' is not defined there."
    return text
