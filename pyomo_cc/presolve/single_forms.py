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
from pyomo_cc.functions.evaluation import TapeStage, ones_at
from pyomo_cc.functions.functions import Functions, Summand, flattened, summands_of, with_summands
from pyomo_cc.functions.outer import Outer
from pyomo_cc.functions.tape import Step, Tape
from pyomo_cc.functions.univariate import Univariates
from pyomo_cc.numerics.matrices import Vector, add, compact, finite_part, quotient, scaled
from pyomo_cc.numerics.tolerances import ROUNDING
from pyomo_cc.presolve.reduction import Multipliers, Reduction
from pyomo_cc.problem.convexity import Convexity
from pyomo_cc.problem.problem import Problem
from pyomo_cc.problem.propagator import implied_bounds


def invert_rows(problem: Problem, tolerance: float) -> Reduction | None:
    """Replace each constraint on a monotone function of one linear form by one on that form."""
    functions = problem.functions
    if functions.is_quadratic[1:].all():
        return None
    found, by_row, whole = Univariates(functions), defaultdict(list), {}
    for row, stage, step, weight in summands_of(functions):
        by_row[row].append((weight, found.steps[stage][step]))
    for row, pairs in by_row.items():
        if 0 < row < functions.count and all(term for _, term in pairs):
            term = found.total(*zip((1.0, found.polynomial(row)), *pairs, strict=True))
            whole |= {row - 1: term} if term and term.direction >= 0 else {}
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
        linear=compact(add(scaled(functions.linear, 1.0 * is_kept), placed)),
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
    for k in np.flatnonzero(np.isin(products.row, [row for row, _ in groups])).tolist():
        if (term := found.product(k)) and (key := (products.row[k], term.direction)) in groups:
            groups[key].append((products.weight[k], term, k))
    totals = {
        key: total
        for key, group in groups.items()
        if len(group) > 1 and (total := found.total(*list(zip(*group, strict=True))[:2]))
    }
    if not (terms := list(totals.values())):
        return None
    convex, concave = derivative_signs(terms, found.ranges(terms, *box), 2)
    suits = np.where(signs[[row for row, _ in totals]] > 0, convex, concave)
    if not (chosen := {key: totals[key] for key, ok in zip(totals, suits, strict=True) if ok}):
        return None
    gone = {member for key in chosen for _, _, member in groups[key]}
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
