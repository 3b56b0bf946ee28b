"""Improves the conditioning of a problem, by scaling it and by centring the columns of a fit.

The units make the variables, the objective and each constraint about one in size. They are guessed
from the model, and may be corrected from a first solution. They guide the search, and no claim
depends on them.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from pyomo_cc.functions.evaluation import Evaluation
from pyomo_cc.numerics.matrices import (
    Indices,
    Mask,
    Vector,
    dense,
    finite_part,
    row_counts,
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

# A bound that is wider than this is often no more than a stand-in for infinity.
_WIDE = 100.0
# Guesses are rough, so two that are within this factor of each other are given the same unit.
_ROUGHNESS = 16.0
# A unit that is off by this factor costs the subsolvers more digits than they can spare.
_MISFIT = 4096.0
# Gradients are sampled at several points, as one may be special. Each sample moves about as many
# variables as a support has.
_SAMPLES, _MOVED = 3, 16
# The functions are probed at so many distances, each four times the last.
_PROBES = 14
# A column is centred if the intercept explains this share of it. It is then dense already.
_EXPLAINED = 0.75
# A free variable must occur in this many forms to count as an intercept.
_FEWEST_FORMS = 3


@dataclass(frozen=True, eq=False)
class Scaling:
    """The units of a problem: ``x = variables * scaled x``, and ``f = functions * scaled f``.

    The units of the variables are powers of two, so bounds, zeros and integers survive exactly.
    That of a variable kappa is one. A group with a magnitude has one unit for all its members. The
    scaled objective has no constant, as that would take digits from every comparison of its values.
    """

    variables: Vector
    functions: Vector

    def apply(self, problem: Problem) -> Reduction:
        """Return the reduction that expresses the problem in these units."""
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


def guess_scaling(problem: Problem, start: Vector) -> Scaling:
    """Return units guessed from the problem's data and the user's initial point.

    ``start`` has zero for each missing value.
    """
    reference = _reference(problem, start)
    variables = _variable_units(problem, reference)
    return Scaling(variables, _function_units(problem, reference, variables))


def corrected_scaling(problem: Problem, guess: Scaling, x: Vector) -> Scaling | None:
    """Return units that suit the unscaled solution ``x``, or None if the guess was near enough."""
    x = problem.clip(without_rounding(x, guess.variables))
    point, counted = problem.functions.at(x), problem.counted
    ratios = np.abs(x) / guess.variables
    # One small value may be chance, so all counted variables, zero or not, share one factor.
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
    reach = np.sqrt(functions[0] / np.abs(_objective_curvature(point)))
    nearer = ~counted & (reach * _MISFIT < variables)
    variables[nearer] = np.maximum(reach, ACCURACY * _MISFIT * np.abs(x))[nearer]
    return Scaling(_powers_of_two(problem, variables), functions)


def _objective_size(point: Evaluation) -> float:
    """Return the size of the objective's terms that vary. An exact fit, which is only rounding, has
    zero.
    """
    functions = point.functions
    _, left, right, weight = functions.products.of_row(0)
    z = functions.forms @ point.x + functions.offsets
    terms = abs(functions.forms) @ np.abs(point.x) + np.abs(functions.offsets)
    z = np.where(np.abs(z) > ACCURACY * terms, z, 0.0)
    if not functions.is_quadratic[0]:
        return float(point.term_sizes[0] - abs(functions.constants[0]))
    linear = np.abs(dense(functions.linear[:1])[0]) @ np.abs(point.x)
    return float(linear + np.abs(weight * z[left] * z[right]).sum())


def _reference(problem: Problem, start: Vector) -> Evaluation:
    """Evaluate the functions at a typical point, at which derivatives exist if possible.

    That is the user's start or a point near it. Counted variables that occur only in polynomials
    are set to zero, where a limit keeps most of them.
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
    """Return the diagonal of the objective's Hessian, with zero where it is undefined."""
    only_objective = np.eye(1, point.functions.count)[0]
    return finite_part(point.hessian(only_objective).diagonal())


def _variable_units(problem: Problem, reference: Evaluation) -> Vector:
    """Estimate the size of each variable, from the first of these sources that says anything about
    it.

    They are: linear rows that force it away from zero, the curvature of the objective, the other
    linear rows, the curvature of the rows, the values of the nonlinear functions, its bounds, and
    the variables that share a row with it. A counted epigraph variable follows its anchor. No size
    is less than the value at the reference.
    """
    rows, columns, slopes = triplets(reference.jacobian)
    usable = np.isfinite(slopes) & (slopes != 0)
    rows, columns, slopes = rows[usable], columns[usable], np.abs(slopes[usable])
    box = _box(problem)

    def extents(sizes: Vector) -> Vector:
        """Return the geometric mean of the values at which a variable alone gives its rows these
        sizes.
        """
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

    # A function that is no polynomial may be S-shaped. Where it curves downwards, that says
    # nothing of where it will turn.
    curvature = _objective_curvature(reference)
    curvature = np.where(
        (curvature < 0) & problem.functions.is_in_nonpolynomial, 0.0, np.abs(curvature)
    )
    curved = curvature > 0
    gradient = finite_part(dense(reference.jacobian[:1])[0])
    decrease = np.max(gradient[curved] ** 2 / curvature[curved], initial=0.0)
    if decrease > ROUNDING * abs(reference.values[0] - problem.functions.constants[0]):
        units = _or_else(units, np.sqrt(decrease / np.where(curved, curvature, np.nan)))
    units = _or_else(units, extents(sizes))
    units = _or_else(units, _radii(problem, reference))
    for kind in (problem.counted, ~problem.counted):
        unknown = kind & np.isinf(units) & (box > _WIDE)
        units = _or_else(units, _large_units_from_values(problem, reference, unknown))
    units = np.minimum(_or_else(units, np.where(box < np.inf, _WIDE, np.inf)), box)

    largest_terms = np.zeros(problem.row_count + 1)
    np.maximum.at(largest_terms, rows, slopes * finite_part(units)[columns])
    units = _along_equalities(problem, _or_else(units, extents(largest_terms[1:])))
    units = _or_else(units, np.ones(problem.size))
    np.maximum.at(units, problem.discrete.integers, problem.discrete.steps)
    units[problem.parts.columns] = problem.parts.of_sizes(units)
    return _tidy(problem, np.maximum(units, np.abs(reference.x)))


def _along_equalities(problem: Problem, units: Vector) -> Vector:
    """Give each uncounted variable without a unit that of the nearest along linear equalities."""
    rows, columns = problem.linear_equalities, np.flatnonzero(~problem.counted)
    is_known = np.isfinite(units[columns])
    if not len(rows) or is_known.all() or not is_known.any():
        return units
    holds = problem.functions.jacobian_pattern[rows + 1][:, columns]
    graph = with_short_indices(sp.bmat([[None, holds.T], [holds, None]], format="csr"))
    sources = dijkstra(graph, True, np.flatnonzero(is_known), True, True, min_only=True)[2]
    nearest = sources[: len(columns)]
    units = units.copy()
    units[columns[nearest >= 0]] = units[columns[nearest[nearest >= 0]]]
    return units


def _box(problem: Problem) -> Vector:
    """Return each variable's largest absolute bound, or infinity if it is fixed at zero."""
    largest = np.maximum(np.abs(problem.lower), np.abs(problem.upper))
    return np.where(largest > 0, largest, np.inf)


def _radii(problem: Problem, reference: Evaluation) -> Vector:
    """Return how far each variable can move before curvature alone takes rows to their sides."""
    rows = reference.values[1:]
    gaps = np.abs(np.minimum(rows - problem.row_lower, problem.row_upper - rows))
    weights = np.where(gaps > ACCURACY * _side_sizes(problem, rows), 1 / gaps, 0.0)
    curvature = np.abs(reference.hessian(np.r_[0.0, weights]).diagonal())
    return np.where(np.isfinite(curvature), np.sqrt(2 / curvature), np.inf)


def _large_units_from_values(problem: Problem, reference: Evaluation, chosen: Mask) -> Vector:
    """Return how far the chosen variables can move before some function changes by its own size.

    A distance beyond ``_WIDE`` shows that wide bounds are meant, and do not stand in for infinity.
    If the distance is shorter, or no nonlinear function holds a variable, its result is infinity.
    An ExternalFunction may fail far from the user's start, so a model with one is not probed.
    """
    functions, units = problem.functions, np.full(problem.size, np.inf)
    if functions.is_affine.all() or not chosen.any() or functions.has_external_function:
        return units
    # A constant in the objective says nothing of the variables.
    sizes = reference.term_sizes - np.eye(1, functions.count)[0] * abs(functions.constants[0])
    is_probed = ~functions.is_affine & (sizes > 0)
    if not (chosen := chosen & (is_probed @ functions.jacobian_pattern > 0)).any():
        return units
    rng = np.random.default_rng(0)
    moved = rng.permutation(np.flatnonzero(chosen))[:_MOVED]
    step = np.zeros(problem.size)
    step[moved] = rng.uniform(0.5, 1.0, len(moved)) / np.sqrt(len(moved))
    step = np.where(reference.x < problem.upper, step, -step)
    for distance in _WIDE * 4.0 ** np.arange(_PROBES):
        change = functions.at(problem.clip(reference.x + distance * step)).values - reference.values
        if not (np.abs(change) <= sizes)[sizes > 0].all():
            units[chosen & (distance > _WIDE)] = distance
            break
    return units


def _side_sizes(problem: Problem, rows: Vector) -> Vector:
    """Return the smaller nonzero absolute side of each constraint. A huge side counts as none."""
    sides = finite_part(np.abs([problem.row_lower, problem.row_upper]))
    sides[sides * ROUNDING > np.maximum(np.abs(rows), 1.0)] = 0.0
    return np.where(sides.all(axis=0), sides.min(axis=0), sides.max(axis=0))


def _or_else(units: Vector, fallback: Vector) -> Vector:
    """Replace the units that are not finite by the fallback."""
    return np.where(np.isfinite(units), units, fallback)


def _tidy(problem: Problem, units: Vector) -> Vector:
    """Give the median unit to the counted variables near it, and round to powers of two."""
    if problem.counted.any():
        middle = np.exp(np.median(np.log(units[problem.counted])))
        units = np.where(np.abs(np.log(units / middle)) <= np.log(_ROUGHNESS), middle, units)
        units[_sharing(problem)] = middle
    return _powers_of_two(problem, units)


def _sharing(problem: Problem) -> Indices:
    """Return the variables that must share a unit, since one magnitude applies to their whole
    group.
    """
    entries = problem.entries
    is_group = np.bincount(entries.owners, minlength=len(entries)) > 1
    return entries.members[(is_group & (entries.magnitudes > 0))[entries.owners]]


def _powers_of_two(problem: Problem, units: Vector) -> Vector:
    """Round the units to powers of two, and give each variable kappa the unit one."""
    # The small offset rounds equal units alike, even if they lie halfway between two powers.
    powers = 2.0 ** np.round(np.log2(units) + ACCURACY)
    powers[problem.entries.count_columns] = 1.0
    return powers


def _function_units(problem: Problem, reference: Evaluation, variables: Vector) -> Vector:
    """Return the max-norm of each function's scaled gradient, at and around the reference."""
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


def centre_columns(problem: Problem, tolerance: float) -> Reduction | None:
    """Centre the columns of a least-squares fit that has a free intercept. This is a presolve step.

    If ``a`` is the column of a free variable ``c`` among the forms ``F``, then for any ``m`` ::

        a c + F x = a (c + m'x) + (F - a m') x

    Columns with a large mean are nearly parallel to ``a``. With ``m`` as their projections on
    ``a``, they become orthogonal to it.
    """
    functions, size = problem.functions, problem.size
    if (functions.products.left != functions.products.right).any():
        # A fit that is multiplied out has lost its digits, and centring would leave only rounding.
        return None
    is_free = np.isinf(problem.upper - problem.lower) & (problem.lower == -problem.upper)
    is_free &= problem.is_plain_continuous
    if not (is_free := is_free & (functions.forms_per_variable >= _FEWEST_FORMS)).any():
        return None
    is_free &= row_counts(functions.jacobian_pattern[1:].T) == 0
    offsets = sp.csc_array(functions.offsets[:, None])
    forms = sp.csc_array(sp.hstack([sp.csc_array(functions.forms), offsets]))
    own = forms[:, candidates := np.flatnonzero(is_free)]
    lengths = np.diff(own.indptr)
    evenness = np.ravel(abs(own).sum(axis=0)) ** 2 / np.ravel((own * own).sum(axis=0)) / lengths
    # Intercepts that share no form, as those of several classes or groups, are taken together.
    is_taken, chosen = np.zeros(forms.shape[0], dtype=bool), []
    for at in np.lexsort((-lengths, -evenness.round(9))).tolist():
        if not is_taken[rows := own.indices[own.indptr[at] : own.indptr[at + 1]]].any():
            is_taken[rows] = True
            chosen.append(at)
    pivots, own = candidates[chosen], own[:, chosen]
    inner, squares = sp.coo_array(own.T @ forms), sp.csr_array((own != 0).T @ (forms * forms))
    if not inner.nnz:
        return None
    shares = inner.data / np.ravel((own * own).sum(axis=0))[inner.row]
    moves = shares * inner.data > _EXPLAINED * np.ravel(dense(squares[inner.row, inner.col]))
    if not (moves := moves & (inner.col != pivots[inner.row]))[inner.col < size].any():
        return None
    cells = pivots[inner.row[moves]], inner.col[moves]
    means = sp.csc_array((shares[moves], cells), (size, size + 1))
    change = sp.csc_array(sp.identity(size) - means[:, :size])
    centred = functions.substitute(change, -dense(means[:, [size]])[:, 0])

    def moved(x: Vector, sign: float) -> Vector:
        return x + sign * (means @ np.r_[x, 1.0])

    reduction = Reduction.identity(replace(problem, functions=centred))
    return replace(reduction, restore=lambda x: moved(x, -1), forward=lambda x: moved(x, 1))
