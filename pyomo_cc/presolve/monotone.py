"""Presolve steps that apply a monotone function to the objective, or to both sides of a row.

With an increasing ``phi`` and a quadratic ``q``::

    min phi(g(x))           becomes    min g(x)
    phi(q(x)) <= b          becomes    q(x) <= inverse(b)
    |r|^2 <= t^2, t >= 0    becomes    |r| <= t

So a root is solved as well as its square, whose curvature the perspective relaxation can use.
"""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_cc.functions.functions import Functions, Summand, flattened, summands_of, with_summands
from pyomo_cc.functions.layers import TapeStage
from pyomo_cc.functions.outer import Outer
from pyomo_cc.functions.tape import Step, Tape
from pyomo_cc.numerics.matrices import (
    Indices,
    Vector,
    add,
    assemble,
    compact,
    product,
    quotient,
    row_counts,
    stack,
)
from pyomo_cc.numerics.tolerances import ROUNDING
from pyomo_cc.presolve.reduction import IncreasingMap, Multipliers, Preserves, Reduction
from pyomo_cc.problem.convexity import (
    Convexity,
    bordered,
    form_minima,
    polynomial_shape,
    rounding_shift,
)
from pyomo_cc.problem.problem import Problem


class Peeled(NamedTuple):
    """A row written as ``outer(core)``. The core's weight is the sign that makes ``outer``
    increase.
    """

    outer: IncreasingMap
    core: Summand


def peeled_rows(problem: Problem, *, objective: bool) -> list[Peeled]:
    """Split the objective, or else the inequalities, into an increasing function and its argument.

    Only rows that consist of a constant and one nonpolynomial term are returned.
    """
    functions, convexity = problem.functions, Convexity(problem)
    summands = summands_of(functions)
    lengths = Counter(summand.row for summand in summands)
    is_bare = row_counts(functions.linear) == 0
    is_bare[functions.products.row] = is_bare[functions.count :] = False
    is_bare[0] &= objective
    # Only a quadratic is worth taking out of a row.
    has_quadratic = (functions.products.row >= functions.count).any()
    is_inequality = problem.row_lower < problem.row_upper
    is_bare[1 : functions.count] &= is_inequality & has_quadratic & (not objective)
    alone = (summand for summand in summands if is_bare[summand.row] and lengths[summand.row] == 1)
    return [_peeled(functions, convexity, summand) for summand in alone]


def _peeled(functions: Functions, convexity: Convexity, summand: Summand) -> Peeled:
    """Strip invertible atoms off a row's one term, from the outside in, for as long as that is
    valid.
    """
    steps = [Step("sum", data=(float(functions.constants[summand.row]), summand.weight))]
    sign = np.sign(summand.weight)
    while True:
        step, factor = summand.operation(functions), 1.0
        if step.operation == "div":
            above = summand._replace(step=step.operands[0]).operation(functions)
            if above.operation == "sum" and not above.operands:  # a constant over an expression
                step, factor = Step("power", step.operands[1:], (-1.0,)), above.data[0]
        if step.atom.inverse is None or len(step.operands) != 1:
            break
        if not (direction := np.sign(factor * step.apply(step.atom.slope, [1.0]))):
            break
        inner = summand._replace(step=step.operands[0])
        # If rounding takes a quadratic below zero, its root or logarithm has no value there anyway.
        is_root = step.atom.domain(*step.data)[0] == 0
        if step.atom.inverse_needs_sign(*step.data) and not (
            convexity.of_step(inner.stage, inner.step).nonnegative
            or (is_root and is_about_a_square(functions, inner))
        ):
            break
        steps += [Step("sum", data=(0.0, factor))] * (factor != 1) + [step]
        summand, sign = inner, sign * direction
    outer_map = IncreasingMap((Step("sum", data=(0.0, sign)), *reversed(steps)))
    return Peeled(outer_map, summand._replace(weight=sign))


def quadratic_under(functions: Functions, summand: Summand) -> int | None:
    """Return the polynomial inner row of which the term's step is a positive multiple, or None."""
    match flattened(functions, summand._replace(weight=1.0)):
        case [term], 0 if term.weight > 0 and (source := term.source(functions)) is not None:
            row = functions.inner_row(source)
            is_plain = row is not None and all(row not in stage.row for stage in functions.stages)
            return row if is_plain else None
    return None


def is_about_a_square(functions: Functions, summand: Summand) -> bool:
    """Return whether the term's step is a quadratic that is nonnegative but for rounded data."""
    row = quadratic_under(functions, summand)
    return row is not None and rounding_shift(bordered(functions, row)) < np.inf


def peel_objective(problem: Problem, tolerance: float) -> Reduction | None:
    """Replace the objective ``phi(g(x))`` by ``g(x)``, where ``phi`` is increasing."""
    found = peeled_rows(problem, objective=True)
    if not found or all(step.operation == "sum" for step in found[0].outer.steps):
        return None
    ((objective_map, core),) = found
    reduced = replace(problem, functions=_with_cores(problem.functions, [core]))

    def restore_multipliers(x: Vector, multipliers: Multipliers) -> Multipliers:
        slope = objective_map.slope(reduced.functions.at(x).values[0])
        return Multipliers(slope * multipliers.rows, slope * multipliers.gamma)

    # Attainment is lost: exp(t) has no minimum where t is unbounded, nor log(t) where t reaches 0.
    return replace(
        Reduction.identity(reduced),
        restore_multipliers=restore_multipliers,
        objective_map=objective_map,
        preserves=Preserves.OPTIMUM | Preserves.SUPPORTS,
    )


def peel_rows(problem: Problem, tolerance: float) -> Reduction | None:
    """Replace each inequality on an increasing function of a quadratic by one on the quadratic."""
    functions, lower, upper = problem.functions, problem.row_lower.copy(), problem.row_upper.copy()
    chosen = []
    for outer, core in peeled_rows(problem, objective=False):
        row, least, most = core.row - 1, outer(-np.inf), outer(np.inf)
        if quadratic_under(functions, core) is None or upper[row] < least or lower[row] > most:
            continue
        both_sides = (lower, -1, lower[row] <= least), (upper, 1, upper[row] >= most)
        for sides, outwards, is_redundant in both_sides:
            rounding = outwards * ROUNDING * (abs(sides[row]) + abs(functions.constants[core.row]))
            sides[row] = outwards * np.inf if is_redundant else outer.inverse(sides[row] + rounding)
        chosen.append(Peeled(outer, core))
    if not chosen:
        return None
    functions = _with_cores(functions, [core for _, core in chosen])

    def restore_multipliers(x: Vector, multipliers: Multipliers) -> Multipliers:
        values, of_rows = functions.at(x).values, multipliers.rows.copy()
        for outer, core in chosen:
            of_rows[core.row - 1] /= outer.slope(values[core.row]) or np.inf
        return multipliers._replace(rows=of_rows)

    reduced = replace(problem, functions=functions, row_lower=lower, row_upper=upper)
    return replace(Reduction.identity(reduced), restore_multipliers=restore_multipliers)


def _with_cores(functions: Functions, cores: list[Summand]) -> Functions:
    """Return the functions with each core in place of the whole row that it came from."""
    rows, constants = {core.row for core in cores}, functions.constants.copy()
    summands = [summand for summand in summands_of(functions) if summand.row not in rows]
    for core in cores:
        terms, constants[core.row] = flattened(functions, core)
        summands += terms
    return with_summands(replace(functions, constants=constants), summands)


def root_cones(problem: Problem, tolerance: float) -> Reduction | None:
    """Rewrite each ``|r|^2 <= t^2`` with ``t >= 0`` as ``|r| <= t``.

    The feasible set is the same. But the squared form is not a convex function, and its gradient
    vanishes at the apex, into which Newton's method readily falls.
    """
    rows, signs, apexes = _find_cones(problem)
    if not len(rows):
        return None
    functions, count = problem.functions, len(rows)
    height, added = len(functions.constants), np.arange(count)
    row, left, _, weight = products = functions.products

    # All but the square of t moves to an inner row, whose root takes its place.
    target, factor = np.arange(height), np.ones(height)
    target[rows + 1], factor[rows + 1] = height + added, signs
    moved = products._replace(row=target[row], weight=weight * factor[row])
    slopes = -np.sqrt(np.abs(weight[apexes]))
    picks = assemble(rows + 1, left[apexes], slopes, (height, len(functions.offsets)))
    linear = add(functions.linear, product(picks, functions.forms))
    constants = np.r_[functions.constants, signs * functions.constants[rows + 1]]
    sides = np.where(signs > 0, problem.row_upper[rows], problem.row_lower[rows])
    constants[height:] -= signs * sides
    constants[rows + 1] = slopes * functions.offsets[left[apexes]]

    outer = Outer(Tape.elementwise("sqrt", [()] * count))
    inputs = len(functions.offsets) + functions.inner_count + added
    functions = replace(
        functions,
        linear=compact(stack(linear, 0 * functions.linear[rows + 1])),
        constants=constants,
        products=moved.select(~np.isin(np.arange(len(row)), apexes)),
        stages=(*functions.stages, TapeStage(outer, inputs, rows + 1, np.ones(count))),
    ).without_unused_forms()
    lower, upper = problem.row_lower.copy(), problem.row_upper.copy()
    lower[rows], upper[rows] = -np.inf, 0.0
    rooted = replace(problem, functions=functions, row_lower=lower, row_upper=upper)

    def restore_multipliers(x: Vector, multipliers: Multipliers) -> Multipliers:
        """Divide by ``2 t``, the ratio of the squared form's gradient to the root's on the cone."""
        heights = -(functions.linear @ x + functions.constants)[rows + 1]
        of_rows = multipliers.rows.copy()
        of_rows[rows] = quotient(signs * of_rows[rows], 2 * heights)
        return multipliers._replace(rows=of_rows)

    return replace(Reduction.identity(rooted), restore_multipliers=restore_multipliers)


def _find_cones(problem: Problem) -> tuple[Indices, Indices, Indices]:
    """Return each cone's constraint, the sign that makes it read ``<=``, and its term ``t * t``."""
    functions = problem.functions
    row, left, right, weight = functions.products
    sides = np.r_[0, 1 * np.isfinite(problem.row_upper) - np.isfinite(problem.row_lower)]
    sides *= functions.is_quadratic & (row_counts(functions.linear)[: functions.count] == 0)
    sides = np.r_[sides, np.zeros(functions.inner_count, dtype=np.intp)]
    subtracted = np.flatnonzero((left == right) & (weight * sides[row] < 0))
    subtracted = subtracted[np.bincount(row[subtracted])[row[subtracted]] == 1]
    cones = []
    minima = form_minima(problem) if len(subtracted) else np.zeros(0)
    for apex in subtracted[minima[left[subtracted]] >= 0]:
        at, sign = row[apex], sides[row[apex]]
        rest = functions.products.select((row == at) & (np.arange(len(row)) != apex))
        bound = (problem.row_upper if sign > 0 else problem.row_lower)[at - 1]
        under_root = replace(
            functions,
            products=rest._replace(weight=sign * rest.weight),
            constants=sign * (functions.constants - bound),
        )
        if len(rest.row) and polynomial_shape(under_root, at, under_root=True).squared_norm:
            cones.append((at - 1, sign, apex))
    rows, signs, apexes = np.array(cones, dtype=np.intp).reshape(-1, 3).T
    return rows, signs, apexes
