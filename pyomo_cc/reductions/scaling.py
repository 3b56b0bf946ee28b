"""Units in which the variables, the objective and each constraint are of size one."""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_cc.numerics.matrices import (
    Vector,
    all_finite,
    dense,
    diagonal,
    row_maxima,
    totals,
    triplets,
)
from pyomo_cc.problem.evaluation import Evaluation
from pyomo_cc.problem.problem import Problem

_WIDE = 100.0


@dataclass(frozen=True, eq=False)
class Scaling:
    """``x = variables * scaled x``, and ``function = functions * scaled function``.

    The units of the variables are powers of two, so bounds and zeros survive exactly.
    """

    variables: Vector
    functions: Vector

    @classmethod
    def of(cls, problem: Problem, hint: Vector, variables: Vector | None = None) -> "Scaling":
        """``hint`` is a point that helps where the problem is undefined near zero."""
        with np.errstate(all="ignore"):
            reference = _reference(problem, hint)
            if variables is None:
                variables = _variable_units(problem, reference)
            return cls(variables, _function_units(problem, reference, variables))

    def apply(self, problem: Problem) -> Problem:
        functions = problem.functions
        if (self.variables != 1).any():
            functions = functions.substitute(diagonal(self.variables), np.zeros(problem.size))
        limits = []
        for limit in problem.limits:
            units = np.ones(limit.entry_count)
            units[limit.owners] = self.variables[limit.members]
            limits.append(replace(limit, magnitudes=limit.magnitudes / units))
        return Problem(
            functions.combine(np.arange(functions.count), 1 / self.functions),
            problem.lower / self.variables,
            problem.upper / self.variables,
            problem.row_lower / self.functions[1:],
            problem.row_upper / self.functions[1:],
            tuple(limits),
        )


def is_regular(point: Evaluation) -> bool:
    return all_finite(point.values) and all_finite(point.jacobian)


def _reference(problem: Problem, hint: Vector) -> Evaluation:
    """The point nearest to zero, or failing that another, at which derivatives exist."""
    origin = problem.clip(np.zeros(problem.size))
    width = np.minimum(problem.upper - problem.lower, 2.0)
    inward = np.where(origin < problem.upper, width, -width)
    for x in (origin, origin + inward / max(problem.size, 2), hint, origin + inward / 2):
        point = problem.functions.at(problem.clip(x))
        if is_regular(point):
            break
    return point


def _objective_curvature(point: Evaluation) -> Vector:
    only_objective = np.eye(1, point.functions.count)[0]
    return np.nan_to_num(np.abs(point.hessian(only_objective).diagonal()), posinf=0.0)


def _variable_units(problem: Problem, reference: Evaluation) -> Vector:
    """Each variable's likely size, by the first of these that says anything about it.

    Linear rows that make it move; the curvature of the objective; the other linear rows;
    the curvature of the rows; its bounds; the variables that it shares a row with.
    """
    rows, columns, slopes = triplets(reference.jacobian)
    usable = np.isfinite(slopes) & (slopes != 0)
    rows, columns, slopes = rows[usable], columns[usable], np.abs(slopes[usable])
    box = np.maximum(np.abs(problem.lower), np.abs(problem.upper))
    box[box == 0] = np.inf

    def extents(row_sizes: Vector) -> Vector:
        """The geometric mean of the values at which a variable alone would fill its rows."""
        per_entry = np.r_[0.0, row_sizes][rows] / slopes
        # A row's size can be mere rounding, as in holdings that sum to the budget.
        told = per_entry > np.nan_to_num(1e-10 * box[columns], posinf=1e-13)
        logarithms = totals(columns[told], np.log(per_entry[told]), problem.size)
        counts = np.bincount(columns[told], minlength=problem.size)
        return np.where(counts > 0, np.exp(logarithms / np.maximum(counts, 1)), np.inf)

    origin = problem.clip(np.zeros(problem.size))
    at_origin = problem.functions.linear @ origin + problem.functions.constants
    at_origin = at_origin[: problem.functions.count]
    sizes = (
        np.maximum(_bound_sizes(problem), np.abs(at_origin[1:])) * problem.functions.is_affine[1:]
    )
    units = extents(sizes * (problem.row_lower == problem.row_upper))
    units = _or_else(units, extents(sizes * (problem.violations(at_origin) > 0)))

    curvature = _objective_curvature(reference)
    curved = curvature > 0
    gradient = np.nan_to_num(dense(reference.jacobian[:1])[0], posinf=0.0, neginf=0.0)
    decrease = np.max(gradient[curved] ** 2 / curvature[curved], initial=0.0)
    if decrease > 0:
        units = _or_else(units, np.sqrt(decrease / np.where(curved, curvature, np.nan)))
    units = _or_else(units, extents(sizes))
    units = _or_else(units, _radii(problem, reference))
    # A wide bound is often no more than a stand-in for infinity.
    units = np.minimum(_or_else(units, np.where(box < np.inf, _WIDE, np.inf)), box)

    row_sizes = np.zeros(problem.row_count + 1)
    np.maximum.at(row_sizes, rows, slopes * np.where(np.isfinite(units), units, 0.0)[columns])
    units = _or_else(_or_else(units, extents(row_sizes[1:])), np.ones(problem.size))
    return _tidy(problem, np.maximum(units, np.abs(origin)))


def _radii(problem: Problem, reference: Evaluation) -> Vector:
    """How far each variable can go before curvature alone takes the rows to their bounds."""
    rows = reference.values[1:]
    gaps = np.abs(np.minimum(rows - problem.row_lower, problem.row_upper - rows))
    weights = np.where(gaps > 1e-10 * _bound_sizes(problem), 1 / gaps, 0.0)
    curvature = np.abs(reference.hessian(np.r_[0.0, weights]).diagonal())
    return np.where(np.isfinite(curvature), np.sqrt(2 / curvature), np.inf)


def _bound_sizes(problem: Problem) -> Vector:
    return np.nan_to_num(np.abs([problem.row_lower, problem.row_upper]), posinf=0.0).max(axis=0)


def _or_else(units: Vector, fallback: Vector) -> Vector:
    return np.where(np.isfinite(units), units, fallback)


def _tidy(problem: Problem, units: Vector) -> Vector:
    exponents = np.log2(units)
    if problem.counted.any():
        # The estimates are rough, so only a large difference says that the units differ.
        middle = np.median(exponents[problem.counted])
        exponents[np.abs(exponents - middle) <= 4] = middle
        for limit in problem.limits:
            if len(limit.members) > limit.entry_count and limit.magnitudes.any():
                exponents[limit.members] = middle  # one magnitude applies to all members
    return 2.0 ** np.round(exponents + 1e-6)


def _function_units(problem: Problem, reference: Evaluation, variables: Vector) -> Vector:
    """The max-norm of each gradient: the median over a few points, as one may be special."""
    rng = np.random.default_rng(0)
    reach = variables / np.sqrt(min(max(problem.size, 1), 16))
    inward = np.where(reference.x < problem.upper, reach, -reach)

    def slopes(point: Evaluation) -> Vector:
        jacobian = point.jacobian @ diagonal(variables)
        return np.nan_to_num(row_maxima(jacobian), posinf=0.0)

    samples = []
    for _ in range(3):
        moved = rng.permutation(problem.size) < 16
        step = inward * moved * rng.uniform(0.5, 1.0, problem.size)
        samples.append(slopes(problem.functions.at(problem.clip(reference.x + step))))
    nearby, here = np.median(samples, axis=0), slopes(reference)
    # Away from the reference an exponential can be of any size; a polynomial cannot.
    steep = ~problem.functions.is_quadratic & (here > 0)
    units = np.maximum(here, np.where(steep, np.minimum(nearby, 100 * here), nearby))
    values = np.nan_to_num(np.abs(reference.values), posinf=0.0)
    fallback = np.maximum(values, np.r_[0.0, _bound_sizes(problem)])
    return np.where(units > 0, units, np.where(fallback > 0, fallback, 1.0))
