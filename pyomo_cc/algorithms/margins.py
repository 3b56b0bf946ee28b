"""How exactly the objective is known at a point, and so how near a bound must come to prove it."""

from typing import NamedTuple

import numpy as np

from pyomo_cc.algorithms.bound import PROVEN
from pyomo_cc.algorithms.supports.candidate import Candidate
from pyomo_cc.functions.evaluation import Evaluation
from pyomo_cc.functions.functions import Functions
from pyomo_cc.numerics.matrices import Vector, finite_part, stack, triplets
from pyomo_cc.numerics.tolerances import EPSILON, ERROR, ROUNDING
from pyomo_cc.problem.feasibility import yardstick
from pyomo_cc.problem.problem import Problem
from pyomo_cc.reductions.prepared import Prepared

# A certificate gives up ERROR on each of several sums of terms.
_SUMS = 8
# The terms at a good point may be this many times as large as the data suggest.
_CANCELLATION = 4096.0


class Margins(NamedTuple):
    """The tolerances around one point, in the units of the scaled objective."""

    resolution: float = 0.0
    """A bound that is this near to the objective proves the point optimal."""
    gained: float = 0.0
    """What the point may gain by missing its rows within the tolerance."""
    doubt: float = 0.0
    """The rounding of its objective beyond what the data account for, as its terms cancel."""


def margins_at(prepared: Prepared, best: Candidate) -> Margins:
    """Return the margins around a bounded candidate."""
    problem = prepared.problem
    point, size = problem.functions.at(best.x), abs(prepared.objective(best.objective))
    # A large constant in the objective must not excuse a poor point.
    relative = min(prepared.fall(best.objective, PROVEN * size), PROVEN * point.term_sizes[0])
    of_terms, of_residuals = _rounding(problem, point, best)
    share = 1.0
    if of_terms + of_residuals > relative:
        share = _share_needed(problem.functions, best.x, prepared.units_of_the_data)
    gained = 2 * np.abs(best.multipliers) @ problem.violations(point.values)
    allowed = share * of_terms + share**2 * of_residuals
    return Margins(relative + allowed, gained, (1 - share) * EPSILON * 2 * point.term_sizes[0])


def _share_needed(functions: Functions, x: Vector, units: Vector) -> float:
    """Return the share of the objective's terms at ``x`` that the sizes in the data account for.

    Where large terms cancel, a point would otherwise widen the tolerance by which it is judged.
    """
    _, left, right, _ = functions.products.select(functions.products.row == 0)
    forms = np.unique(np.concatenate([left, right, *(stage.inputs for stage in functions.stages)]))
    forms = forms[forms < len(functions.offsets)]
    slopes = abs(stack(functions.forms[forms], functions.linear[:1]))
    offsets = np.abs(np.r_[functions.offsets[forms], 0.0])
    found, needed = slopes @ np.abs(x) + offsets, _CANCELLATION * (slopes @ units + offsets)
    return float((needed / found)[found > needed].min(initial=1.0))


def _rounding(problem: Problem, point: Evaluation, best: Candidate) -> tuple[float, float]:
    """Return the objective's rounding here, to first and to second order in its terms."""
    functions = problem.functions
    slopes = point.slope_sizes(np.eye(1, functions.count)[0])
    # At an optimum of zero all terms vanish. What is left is a unit of the least of them.
    least = slopes[slopes > 0].min() if (slopes > 0).any() else 0.0
    terms = max(point.term_sizes[0], slopes @ _sizes(problem, point, best), least / _SUMS)
    # At an exact fit there is no slope, and each residual is still only known to rounding.
    forms = ROUNDING * (abs(functions.forms) @ np.abs(best.x) + np.abs(functions.offsets))
    _, left, right, weight = functions.products.select(functions.products.row == 0)
    of_big_ms = np.abs(best.multipliers) @ yardstick(problem, point).rounding
    return float(_SUMS * ERROR * terms + of_big_ms), float(
        np.abs(weight) @ (forms[left] * forms[right])
    )


def _sizes(problem: Problem, point: Evaluation, best: Candidate) -> Vector:
    """A variable that the binding rows determine is only as exact as their terms."""
    sizes, inside = np.abs(best.x), np.zeros(problem.size, dtype=bool)
    inside[best.columns] = (best.x[best.columns] > best.lower) & (best.x[best.columns] < best.upper)
    rows, columns, slopes = triplets(finite_part(point.jacobian[1:]))
    used = inside[columns] & (best.multipliers[rows] != 0) & (slopes != 0)
    rows, columns, through_rows = rows[used], columns[used], np.full(problem.size, np.inf)
    np.minimum.at(through_rows, columns, point.term_sizes[rows + 1] / np.abs(slopes[used]))
    # A row that hardly depends on a variable must not make it larger than all the others.
    sizes[columns] = np.minimum(through_rows[columns], sizes.max(initial=0.0))
    return sizes
