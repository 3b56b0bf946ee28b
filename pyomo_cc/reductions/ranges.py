"""The bounds that kinks, integers and variable kappas have by their nature."""

from dataclasses import replace

import numpy as np

from pyomo_cc.numerics.matrices import Vector, row_counts
from pyomo_cc.numerics.tolerances import ROUNDING
from pyomo_cc.problem.problem import Problem
from pyomo_cc.problem.ranges import implied_bounds
from pyomo_cc.reductions.reduction import Reduction


def with_ranges(problem: Problem, tolerance: float) -> Reduction:
    """From here on, a kink is a variable like any other."""
    lower, upper = problem.lower.copy(), problem.upper.copy()
    if kinks := problem.kinks:
        # A sign shows convexity, and a range gives a binary its M. An epigraph needs neither.
        columns = kinks.columns
        is_discrete = (problem.counted | problem.in_choices)[columns]
        is_discrete[kinks.owners[kinks.slacks >= 0]] = True
        is_curved = (row_counts(problem.functions.forms.T) > 0)[columns]
        if is_discrete.any() or is_curved.any():
            least = kinks.ranges(problem.functions, lower, upper)[0]
            most = kinks.ranges(problem.functions, *implied_bounds(problem, tolerance))[1]
            lower[columns] = np.where(is_discrete | is_curved, least, lower[columns])
            upper[columns] = np.where(is_discrete, np.maximum(most, least), np.inf)
        problem = replace(problem, kinks=None)
    return Reduction.identity(with_whole_bounds(problem, lower, upper))


def with_whole_bounds(problem: Problem, lower: Vector, upper: Vector) -> Problem:
    """With these bounds, less the fractions at their ends that no choice can use."""
    if not problem.has_choices:
        return replace(problem, lower=lower, upper=upper)
    entries, lower = problem.entries, lower.copy()
    np.maximum.at(lower, entries.count_columns, entries.at_least[entries.variable])
    lower, upper = problem.choices.tightened(lower, upper, ROUNDING)
    # A bound that rounding has left just short of a whole count allows that count.
    np.maximum.at(upper, entries.count_columns, entries.allowed(upper)[entries.variable])
    allowed = np.maximum(entries.allowed(upper), entries.at_least).tolist()
    limits = tuple(
        limit if limit.count is None else replace(limit, kappa=most)
        for limit, most in zip(problem.limits, allowed, strict=True)
    )
    return replace(problem, lower=lower, upper=upper, limits=limits)
