"""Presolve steps for functions of a single linear form ``t``, over the range of that form ::

    lower <= f(t) <= upper    becomes bounds on t, if f is monotone
    f(t) + g(t)               becomes one term, if only the sum is convex

A relaxation may split any term off a convex function, so each term must be convex by itself.
"""

from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_cc.functions.enclosure import Univariate, crossings, derivative_signs, replayed
from pyomo_cc.functions.functions import Functions, Summand, flattened, summands_of, with_summands
from pyomo_cc.functions.layers import TapeStage, ones_at
from pyomo_cc.functions.outer import Outer
from pyomo_cc.functions.tape import Step, Tape
from pyomo_cc.functions.univariate import Univariates
from pyomo_cc.numerics.matrices import (
    Vector,
    add,
    compact,
    finite_part,
    quotient,
    row_counts,
    scaled,
)
from pyomo_cc.numerics.tolerances import ROUNDING
from pyomo_cc.presolve.reduction import Multipliers, Reduction
from pyomo_cc.problem.convexity import Convexity
from pyomo_cc.problem.problem import Problem
from pyomo_cc.problem.propagator import implied_bounds


def invert_rows(problem: Problem, tolerance: float) -> Reduction | None:
    """Replace each constraint on a monotone function of one linear form by one on that form."""
    functions = problem.functions
    if not (is_tried := ~functions.is_quadratic[1:]).any():
        return None
    is_tried &= functions.jacobian_pattern[1:] @ ~functions.is_in_nonpolynomial == 0
    if not is_tried.any():
        return None
    found, by_row, whole = Univariates(functions), defaultdict(list), dict[int, Univariate]()
    for row, stage, step, weight in summands_of(functions):
        by_row[row - 1].append((weight, found.steps[stage][step]))
    widths = row_counts(functions.jacobian_pattern[1:])
    for row in np.flatnonzero(is_tried).tolist():
        weights, parts = zip(*by_row[row], strict=True)
        if all(parts) and max(map(found.width, parts)) == widths[row]:
            term = found.total([1.0, *weights], [found.polynomial(row + 1), *parts])
            whole |= {row: term} if term and term.direction >= 0 else {}
    if not whole:
        return None
    rows, terms = np.array(list(whole)), list(whole.values())
    ranges = found.ranges(terms, *implied_bounds(problem, tolerance))
    signs = np.array([1.0, -1.0]) @ derivative_signs(terms, ranges, 1)
    sides = np.array([problem.row_lower[rows], problem.row_upper[rows]])
    noise = ROUNDING * (np.abs(finite_part(sides)) + np.abs(functions.constants[rows + 1]))
    first, last = np.split(crossings(terms, ranges, signs, np.r_[sides - noise, sides + noise]), 2)
    first, last = np.minimum(first, last), np.maximum(first, last)
    first, last = (np.where(signs > 0, ends, ends[::-1]) for ends in (first, last))
    # A row that no point of the range meets with room to spare is left to the tolerance.
    is_taken = (signs != 0) & (last[0] < ranges[1]) & (first[1] > ranges[0])
    if not (is_taken := is_taken & ~np.isnan(first).any(axis=0)).any():
        return None
    ends = np.where(sides[0] == sides[1], (first + last) / 2, [first[0], last[1]])
    ends[(first <= 0) & (last >= 0)] = 0.0
    ends = np.where((ends == ranges) & (sides[0] < sides[1]), [[-np.inf], [np.inf]], ends)
    rows, directions = rows[is_taken], found.matrix(terms)[np.flatnonzero(is_taken)]
    lower, upper = problem.row_lower.copy(), problem.row_upper.copy()
    lower[rows], upper[rows] = ends[:, is_taken]
    height = len(functions.constants)
    is_kept = ~np.isin(np.arange(height), rows + 1)
    placed = ones_at(rows + 1, np.arange(len(rows)), height, len(rows)) @ directions
    linear = replace(
        functions,
        linear=compact(add(scaled(functions.linear, is_kept.astype(float)), placed)),
        constants=functions.constants * is_kept,
        products=functions.products.select(is_kept[functions.products.row]),
    )
    linear = with_summands(linear, [s for s in summands_of(functions) if is_kept[s.row]])

    def restore_multipliers(x: Vector, multipliers: Multipliers) -> Multipliers:
        """Divide by the function's slope, which is that in the first variable of its form."""
        of_rows, columns = multipliers.rows.copy(), directions.indices[directions.indptr[:-1]]
        slopes = np.ravel(finite_part(functions.at(x).jacobian)[rows + 1, columns])
        of_rows[rows] = quotient(of_rows[rows] * np.sign(slopes), np.abs(slopes))
        return multipliers._replace(rows=of_rows)

    reduced = replace(problem, functions=linear, row_lower=lower, row_upper=upper)
    return replace(Reduction.identity(reduced), restore_multipliers=restore_multipliers)


def join_terms(problem: Problem, tolerance: float) -> Reduction | None:
    """Join the terms of a function that share a linear form, if that shows it to be convex."""
    functions = problem.functions
    if not functions.stages:
        return None
    convexity = Convexity(problem, box := implied_bounds(problem, tolerance))
    sides = np.isfinite(convexity.problem.row_upper), np.isfinite(convexity.problem.row_lower)
    signs = np.r_[1, 1 * sides[0] - sides[1]]
    if not (rows := {row for row in convexity.nonconvex() if signs[row]}):
        return None
    found, products, constants = (
        convexity.univariates,
        functions.products,
        functions.constants.copy(),
    )
    summands = [summand for summand in summands_of(functions) if summand.row not in rows]
    groups: dict[tuple[int, int], list[tuple[float, Univariate, Summand | int]]] = defaultdict(list)
    for whole in (summand for summand in summands_of(functions) if summand.row in rows):
        parts, constant = flattened(functions, whole)
        summands, constants[whole.row] = summands + parts, constants[whole.row] + constant
        for part in parts:
            if (term := found.steps[part.stage][part.step]) and term.direction >= 0:
                groups[part.row, term.direction].append((part.weight, term, part))
    spare = set[Summand | int]()
    for k in np.flatnonzero(np.isin(products.row, [row for row, _ in groups])).tolist():
        if (term := found.product(k)) and (key := (products.row[k], term.direction)) in groups:
            groups[key].append((products.weight[k], term, k))
            if products.left[k] == products.right[k] and signs[key[0]] * products.weight[k] > 0:
                spare.add(k)
    # A convex square is joined only if it is needed, as the rest of the quadratic may need it too.
    chosen, gone = dict[tuple[int, int], Univariate](), set[Summand | int]()
    for left_out in (spare, set())[: 1 + bool(spare)]:
        tried = []
        for key in (key for key in groups if key not in chosen):
            weights, terms, members = zip(
                *(m for m in groups[key] if m[2] not in left_out), strict=True
            )
            if len(groups[key]) > 1 and (total := found.total(weights, terms)):
                tried.append((key, total, members))
        if totals := [total for _, total, _ in tried]:
            curvatures = derivative_signs(totals, found.ranges(totals, *box), 2).T
            for (key, total, members), (convex, concave) in zip(tried, curvatures, strict=True):
                if convex if signs[key[0]] > 0 else concave:
                    chosen[key] = total
                    gone.update(members)
    if not chosen:
        return None
    is_kept = np.array([k not in gone for k in range(len(products.row))], dtype=bool)
    rest = replace(functions, constants=constants, products=products.select(is_kept))
    rest = with_summands(rest, [summand for summand in summands if summand not in gone])
    joined = replace(problem, functions=_with_terms(rest, found, chosen))
    is_better = not rows.issubset(Convexity(joined, box).nonconvex())
    return Reduction.identity(joined) if is_better else None


def _with_terms(
    functions: Functions, found: Univariates, terms: dict[tuple[int, int], Univariate]
) -> Functions:
    """Add each term to the row that begins its key, times one so that it stays whole."""
    count, outputs = len(terms), []
    steps = [*(Step("input", (), (k,)) for k in range(count)), Step("sum", (), (1.0,))]

    def record(form: int, step: Step, operands: list[int]) -> int:
        is_line = step.operation == "line"
        steps.append(
            Step("sum" if is_line else step.operation, (*operands, *[form] * is_line), step.data)
        )
        return len(steps) - 1

    for form, (_, code, data) in enumerate(terms.values()):
        total = replayed(code, data, partial(record, form))
        outputs.append(record(form, Step("mul"), [count, total]))
    inputs, rows = len(functions.offsets) + np.arange(count), np.array([row for row, _ in terms])
    functions = functions.with_forms(found.matrix(list(terms.values())), np.zeros(count))
    stage = TapeStage(
        Outer(Tape(tuple(steps), tuple(outputs), count)), inputs, rows, np.ones(count)
    )
    return replace(functions, stages=(*functions.stages, stage))
