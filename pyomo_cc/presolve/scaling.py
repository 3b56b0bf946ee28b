"""Units in which the variables, the objective and each constraint are of size one.

They guide the search, and no claim depends on them.

Chooses the units of a Scaling: a guess from the model, and a correction from an answer.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from pyomo_cc.functions.evaluation import Evaluation
from pyomo_cc.numerics.matrices import (
    Indices,
    Vector,
    dense,
    finite_part,
    row_maxima,
    scaled,
    totals,
    triplets,
    with_short_indices,
)
from pyomo_cc.numerics.tolerances import ACCURACY, ROUNDING, without_rounding
from pyomo_cc.presolve.reduction import Multipliers, Reduction
from pyomo_cc.problem.feasibility import row_sizes
from pyomo_cc.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class Scaling:
    """``x = variables * scaled x``, and ``function = functions * scaled function``.

    The units of the variables are powers of two, so bounds, zeros and integers survive exactly,
    and that of a variable kappa is one. A group with a magnitude has one unit. The scaled objective
    has no constant, as that would blunt every comparison of its values.
    """

    variables: Vector
    functions: Vector

    def apply(self, problem: Problem) -> Reduction:
        functions = problem.functions.in_units(self.variables)
        functions = replace(functions, constants=np.r_[0.0, functions.constants[1:]])
        limits = []
        for limit in problem.limits:
            if limit.magnitudes.any():
                units = np.ones(limit.entry_count)
                units[limit.owners] = self.variables[limit.members]
                limit = replace(limit, magnitudes=limit.magnitudes / units)
            limits.append(limit)
        scaled = Problem(
            functions.combine(np.arange(functions.count), 1 / self.functions),
            problem.lower / self.variables,
            problem.upper / self.variables,
            problem.row_lower / self.functions[1:],
            problem.row_upper / self.functions[1:],
            tuple(limits),
            problem.discrete.in_units(self.variables),
        )
        return replace(
            Reduction.identity(scaled),
            restore=lambda x: x * self.variables,
            restore_multipliers=self._restore_multipliers,
        )

    def _restore_multipliers(self, _: Vector, multipliers: Multipliers) -> Multipliers:
        rows, gamma = (self.functions[0] * part for part in multipliers)
        return Multipliers(rows / self.functions[1:], gamma / self.variables)


# A wider bound is often no more than a stand-in for infinity.
_WIDE = 100.0
# Guesses are rough, so two that are within this factor say that the units are the same.
_ROUGHNESS = 16.0
# A unit that is off by this factor costs the subsolvers more digits than they can spare.
_MISFIT = 4096.0
# Gradients are sampled at a few points, as one may be special; each moves a support's worth.
_SAMPLES, _MOVED = 3, 16


def guess_scaling(problem: Problem, start: Vector) -> Scaling:
    """``start`` is the user's, with zero for each missing value."""
    reference = _reference(problem, start)
    variables = _variable_units(problem, reference)
    return Scaling(variables, _function_units(problem, reference, variables))


def corrected_scaling(problem: Problem, guess: Scaling, x: Vector) -> Scaling | None:
    """The units that this answer shows, if the guess was far from them."""
    x = problem.clip(without_rounding(x, guess.variables))
    point, counted = problem.functions.at(x), problem.counted
    ratios = np.abs(x) / guess.variables
    # One small value may be chance. The entries that are zero follow the others.
    shown = ratios[counted & (x != 0)] if x[counted].any() else np.ones(1)
    largest, middle = shown.max(), np.median(shown)
    common = largest if largest < 1 / _MISFIT else middle if middle > _MISFIT else 1.0
    factors = np.where(counted, common, 1.0)
    variables = guess.variables * np.where(ratios > _MISFIT * factors, ratios, factors)
    variables = np.minimum(variables, np.maximum(_box(problem), guess.variables))
    variables[problem.entries.count_columns] = 1.0
    if len(sharing := _sharing(problem)):
        variables[sharing] = np.median(variables[sharing])

    functions = np.r_[_objective_size(point), row_sizes(problem, point)]
    slopes = row_maxima(scaled(finite_part(point.jacobian), columns=variables * (x != 0)))
    functions[1:] = np.where(slopes > 0, np.minimum(slopes, functions), 0.0)[1:]
    misfits = functions / guess.functions
    is_off = (misfits > 0) & np.isfinite(misfits) & ((misfits < 1 / _MISFIT) | (misfits > _MISFIT))
    if not is_off.any() and (variables == guess.variables).all():
        return None
    functions = np.where(is_off, functions, guess.functions)
    # A large offset, such as an intercept's, says nothing of how far the variable will move.
    reach = np.sqrt(functions[0] / _objective_curvature(point))
    nearer = ~counted & (reach * _MISFIT < variables)
    variables[nearer] = np.maximum(reach, ACCURACY * _MISFIT * np.abs(x))[nearer]
    return Scaling(_powers_of_two(problem, variables), functions)


def _objective_size(point: Evaluation) -> float:
    """Of its terms that vary; zero for an exact fit, whose size is only rounding."""
    functions = point.functions
    _, left, right, weight = functions.products.select(functions.products.row == 0)
    z = functions.forms @ point.x + functions.offsets
    terms = abs(functions.forms) @ np.abs(point.x) + np.abs(functions.offsets)
    z = np.where(np.abs(z) > ACCURACY * terms, z, 0.0)
    if not functions.is_quadratic[0]:
        return float(point.term_sizes[0] - abs(functions.constants[0]))
    linear = np.abs(dense(functions.linear[:1])[0]) @ np.abs(point.x)
    return float(linear + np.abs(weight * z[left] * z[right]).sum())


def _reference(problem: Problem, start: Vector) -> Evaluation:
    """The user's start, with the entries of polynomials at zero, where a limit keeps most of them.

    Failing that, a point near it at which derivatives exist.
    """
    ignored = problem.counted & ~problem.functions.is_in_nonpolynomial
    base = problem.clip(np.where(ignored, 0.0, start))
    width = np.minimum(problem.upper - problem.lower, 2.0)
    inward = np.where(base < problem.upper, width, -width)
    # A small bound, or a small shift as in log(x + 1e-6), often only guards a pole behind it.
    on_bound = (base == problem.lower) | (base == problem.upper)
    guarded = base + inward * (on_bound & problem.functions.is_in_nonpolynomial) / 2 / _MOVED
    for x in (guarded, base + inward / max(problem.size, 2), start, base + inward / 2, base):
        point = problem.functions.at(problem.clip(x))
        if point.is_regular:
            break
    return point


def _objective_curvature(point: Evaluation) -> Vector:
    only_objective = np.eye(1, point.functions.count)[0]
    return finite_part(np.abs(point.hessian(only_objective).diagonal()))


def _variable_units(problem: Problem, reference: Evaluation) -> Vector:
    """Each variable's likely size, by the first of these that says anything about it.

    Linear rows that make it move; the curvature of the objective; the other linear rows;
    the curvature of the rows; its bounds; the variables that rows link it to. A part goes by
    its anchor. It is never less than its value at the reference.
    """
    rows, columns, slopes = triplets(reference.jacobian)
    usable = np.isfinite(slopes) & (slopes != 0)
    rows, columns, slopes = rows[usable], columns[usable], np.abs(slopes[usable])
    box = _box(problem)

    def extents(sizes: Vector) -> Vector:
        """The geometric mean of the values at which a variable alone would fill its rows."""
        per_entry = np.r_[0.0, sizes][rows] / slopes
        # A row's size can be mere noise, as in holdings that sum to the budget.
        told = per_entry > ACCURACY * np.minimum(box[columns], 1 / _WIDE)
        logarithms = totals(columns[told], np.log(per_entry[told]), problem.size)
        counts = np.bincount(columns[told], minlength=problem.size)
        return np.where(counts > 0, np.exp(logarithms / np.maximum(counts, 1)), np.inf)

    origin = problem.clip(np.zeros(problem.size))
    at_origin = problem.functions.linear @ origin + problem.functions.constants
    at_origin = at_origin[: problem.functions.count]
    sizes = np.maximum(_side_sizes(problem, at_origin[1:]), np.abs(at_origin[1:]))
    sizes *= problem.functions.is_affine[1:]
    units = extents(sizes * (problem.row_lower == problem.row_upper))
    units = _or_else(units, extents(sizes * (problem.violations(at_origin) > 0)))

    curvature = _objective_curvature(reference)
    curved = curvature > 0
    gradient = finite_part(dense(reference.jacobian[:1])[0])
    decrease = np.max(gradient[curved] ** 2 / curvature[curved], initial=0.0)
    if decrease > ROUNDING * abs(reference.values[0] - problem.functions.constants[0]):
        units = _or_else(units, np.sqrt(decrease / np.where(curved, curvature, np.nan)))
    units = _or_else(units, extents(sizes))
    units = _or_else(units, _radii(problem, reference))
    units = np.minimum(_or_else(units, np.where(box < np.inf, _WIDE, np.inf)), box)

    largest_terms = np.zeros(problem.row_count + 1)
    np.maximum.at(largest_terms, rows, slopes * finite_part(units)[columns])
    units = _along_equalities(problem, _or_else(units, extents(largest_terms[1:])))
    units = _or_else(units, np.ones(problem.size))
    units[problem.discrete.integers] = np.maximum(
        units[problem.discrete.integers], problem.discrete.steps
    )
    units[problem.parts.columns] = problem.parts.of_sizes(units)
    return _tidy(problem, np.maximum(units, np.abs(reference.x)))


def _along_equalities(problem: Problem, units: Vector) -> Vector:
    """Give each uncounted variable without a unit that of the nearest along linear equalities."""
    rows = np.flatnonzero(
        (problem.row_lower == problem.row_upper) & problem.functions.is_affine[1:]
    )
    columns = np.flatnonzero(~problem.counted)
    is_known = np.isfinite(units[columns])
    if not len(rows) or is_known.all() or not is_known.any():
        return units
    holds = problem.functions.jacobian_pattern[rows + 1][:, columns]
    graph = with_short_indices(sp.bmat([[None, holds.T], [holds, None]], format="csr"))
    nearest = dijkstra(graph, True, np.flatnonzero(is_known), True, True, min_only=True)[2][
        : len(columns)
    ]
    units = units.copy()
    units[columns[nearest >= 0]] = units[columns[nearest[nearest >= 0]]]
    return units


def _box(problem: Problem) -> Vector:
    largest = np.maximum(np.abs(problem.lower), np.abs(problem.upper))
    return np.where(largest > 0, largest, np.inf)


def _radii(problem: Problem, reference: Evaluation) -> Vector:
    """How far each variable can go before curvature alone takes the rows to their bounds."""
    rows = reference.values[1:]
    gaps = np.abs(np.minimum(rows - problem.row_lower, problem.row_upper - rows))
    weights = np.where(gaps > ACCURACY * _side_sizes(problem, rows), 1 / gaps, 0.0)
    curvature = np.abs(reference.hessian(np.r_[0.0, weights]).diagonal())
    return np.where(np.isfinite(curvature), np.sqrt(2 / curvature), np.inf)


def _side_sizes(problem: Problem, rows: Vector) -> Vector:
    """Of the nearer side, or of the other where that is zero. One too far to matter counts none."""
    sides = finite_part(np.abs([problem.row_lower, problem.row_upper]))
    sides[sides * ROUNDING > np.maximum(np.abs(rows), 1.0)] = 0.0
    return np.where(sides.all(axis=0), sides.min(axis=0), sides.max(axis=0))


def _or_else(units: Vector, fallback: Vector) -> Vector:
    return np.where(np.isfinite(units), units, fallback)


def _tidy(problem: Problem, units: Vector) -> Vector:
    if problem.counted.any():
        middle = np.exp(np.median(np.log(units[problem.counted])))
        units = np.where(np.abs(np.log(units / middle)) <= np.log(_ROUGHNESS), middle, units)
        units[_sharing(problem)] = middle
    return _powers_of_two(problem, units)


def _sharing(problem: Problem) -> Indices:
    """The variables that must have one unit, as one magnitude applies to all members of a group."""
    entries = problem.entries
    is_group = np.bincount(entries.owners, minlength=len(entries)) > 1
    return entries.members[(is_group & (entries.magnitudes > 0))[entries.owners]]


def _powers_of_two(problem: Problem, units: Vector) -> Vector:
    # The nudge keeps equal units that lie halfway between two powers from parting.
    powers = 2.0 ** np.round(np.log2(units) + ACCURACY)
    powers[problem.entries.count_columns] = 1.0
    return powers


def _function_units(problem: Problem, reference: Evaluation, variables: Vector) -> Vector:
    """The max-norm of each gradient, at the reference and around it."""
    rng = np.random.default_rng(0)
    reach = variables / np.sqrt(np.clip(problem.size, 1, _MOVED))
    inward = np.where(reference.x < problem.upper, reach, -reach)

    def slopes(point: Evaluation) -> Vector:
        largest = finite_part(row_maxima(scaled(point.jacobian, columns=variables)))
        if problem.functions.is_quadratic[1:].all():
            return largest
        return without_rounding(largest, np.r_[0.0, point.term_sizes[1:]])

    samples = []
    for _ in range(_SAMPLES):
        moved = rng.permutation(problem.size) < _MOVED
        step = inward * moved * rng.uniform(0.5, 1.0, problem.size)
        samples.append(slopes(problem.functions.at(problem.clip(reference.x + step))))
    nearby, here = np.median(samples, axis=0), slopes(reference)
    # Away from the reference an exponential can be of any size; a polynomial cannot.
    steep = ~problem.functions.is_quadratic & (here > 0)
    units = np.maximum(here, np.where(steep, np.minimum(nearby, _WIDE * here), nearby))
    if (units > 0).all():
        return units
    fallback = finite_part(np.r_[0.0, row_sizes(problem, reference)])
    return np.where(units > 0, units, np.where(fallback > 0, fallback, 1.0))
