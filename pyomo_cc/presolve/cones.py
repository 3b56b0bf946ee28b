"""Rewrites ``|r|^2 <= t^2`` with ``t >= 0`` as ``|r| <= t``.

The set is the same. But the squared form is not convex, and has no gradient at the apex, into
which Newton's method readily falls.
"""

from dataclasses import replace

import numpy as np

from pyomo_cc.functions.functions import TapeStage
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
from pyomo_cc.presolve.reduction import Multipliers, Reduction
from pyomo_cc.problem.convexity import form_minima, polynomial_shape
from pyomo_cc.problem.problem import Problem


def root_cones(problem: Problem) -> Reduction:
    rows, signs, apexes = _find_cones(problem)
    if not len(rows):
        return Reduction.identity(problem)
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
    constants[height:] -= signs * np.where(
        signs > 0, problem.row_upper[rows], problem.row_lower[rows]
    )
    constants[rows + 1] = slopes * functions.offsets[left[apexes]]

    steps = [Step("input", (), (k,)) for k in range(count)] + [
        Step("sqrt", (k,)) for k in range(count)
    ]
    outer = Outer(Tape(tuple(steps), tuple(range(count, 2 * count)), count))
    inputs = len(functions.offsets) + height - functions.count + added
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
        """On the cone, the gradient of the squared form is ``2 t`` times that of the root."""
        heights = -(functions.linear @ x + functions.constants)[rows + 1]
        of_rows = multipliers.rows.copy()
        of_rows[rows] = quotient(signs * of_rows[rows], 2 * heights)
        return multipliers._replace(rows=of_rows)

    return replace(Reduction.identity(rooted), restore_multipliers=restore_multipliers)


def _find_cones(problem: Problem) -> tuple[Indices, Indices, Indices]:
    """Per cone: its constraint, the sign that makes it read ``<=``, and the product ``t * t``."""
    functions = problem.functions
    row, left, right, weight = functions.products
    sides = np.r_[0, 1 * np.isfinite(problem.row_upper) - np.isfinite(problem.row_lower)]
    sides *= functions.is_quadratic & (row_counts(functions.linear)[: functions.count] == 0)
    sides = np.r_[sides, np.zeros(len(functions.constants) - functions.count, dtype=np.intp)]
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
