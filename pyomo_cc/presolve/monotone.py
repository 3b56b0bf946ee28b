"""Takes a monotone function off the objective, and off each quadratic that a row holds under one.

::

    min phi(g(x))    becomes    min g(x)
    phi(q(x)) <= b   becomes    q(x) <= inverse(b)

So a root is as good as its square, whose curvature can be split off.
"""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_cc.functions.functions import Functions
from pyomo_cc.functions.summands import Summand, flattened, summands_of, with_summands
from pyomo_cc.numerics.matrices import Vector, row_counts
from pyomo_cc.numerics.tolerances import ROUNDING
from pyomo_cc.presolve.reduction import RULES, IncreasingMap, Multipliers, Preserves, Reduction
from pyomo_cc.problem.convexity import Convexity, bordered, rounding_shift
from pyomo_cc.problem.problem import Problem


class Peeled(NamedTuple):
    """A row is ``link(core)``. The weight of the core is the sign that makes the link increase."""

    objective_map: IncreasingMap
    core: Summand


def peeled_rows(problem: Problem, convexity: Convexity, *, objective: bool) -> list[Peeled]:
    """The objective or the inequalities, where they are a constant and one nonlinear term."""
    functions = problem.functions
    summands = summands_of(functions)
    lengths = Counter(summand.row for summand in summands)
    is_bare = row_counts(functions.linear) == 0
    is_bare[functions.products.row] = is_bare[functions.count :] = False
    is_bare[0] &= objective
    # Only a quadratic is worth taking out of a row.
    has_quadratic = (functions.products.row >= functions.count).any()
    is_bare[1 : functions.count] &= (
        (problem.row_lower < problem.row_upper) & has_quadratic & (not objective)
    )
    return [
        _peeled(functions, convexity, s) for s in summands if is_bare[s.row] and lengths[s.row] == 1
    ]


def _peeled(functions: Functions, convexity: Convexity, summand: Summand) -> Peeled:
    steps = [("sum", (float(functions.constants[summand.row]), summand.weight))]
    sign = np.sign(summand.weight)
    while True:
        name, operands, data = summand.operation(functions)
        inner, factor = summand._replace(step=operands[-1] if operands else 0), 1.0
        if (
            name == "div"
            and not (above := inner._replace(step=operands[0]).operation(functions))[1]
        ):
            if above.operation != "sum":
                break
            name, operands, data, factor = "power", operands[1:], (-1.0,), above.data[0]
        elif name == "sqrt":
            name, data = "power", (0.5,)
        elif name == "power" and data[0] > 0 and data[0] % 2 == 1:
            name = "odd power"
        direction = np.sign(factor * data[-1]) if name in ("sum", "power") else 1.0
        if name not in RULES or len(operands) != 1 or not direction:
            break
        # A root of a quadratic that rounding takes below zero only loses points with no value.
        is_root = name == "log" or (name == "power" and data[0] % 1 != 0)
        if name in ("log", "power") and not (
            convexity.of_step(inner.stage, inner.step).nonnegative
            or (is_root and is_about_a_square(functions, inner))
        ):
            break
        steps += [("sum", (0.0, factor))] * (factor != 1) + [(name, data)]
        summand, sign = inner, sign * direction
    return Peeled(
        IncreasingMap((("sum", (0.0, sign)), *reversed(steps))), summand._replace(weight=sign)
    )


def quadratic_under(functions: Functions, summand: Summand) -> int | None:
    """The inner row of which it is a positive multiple, if that is a polynomial."""
    match flattened(functions, summand._replace(weight=1.0)):
        case [term], 0 if term.weight > 0 and (source := term.source(functions)) is not None:
            row = source - len(functions.offsets) + functions.count
            is_plain = all(row not in stage.row for stage in functions.stages)
            return row if row >= functions.count and is_plain else None
    return None


def is_about_a_square(functions: Functions, summand: Summand) -> bool:
    row = quadratic_under(functions, summand)
    return row is not None and rounding_shift(bordered(functions, row)) < np.inf


def peel_objective(problem: Problem) -> Reduction | None:
    found = peeled_rows(problem, Convexity(problem), objective=True)
    if not found or all(name == "sum" for name, _ in found[0].objective_map.steps):
        return None
    ((objective_map, core),) = found
    reduced = replace(problem, functions=_with_cores(problem.functions, [core]))

    def restore_multipliers(x: Vector, multipliers: Multipliers) -> Multipliers:
        slope = objective_map.slope(reduced.functions.at(x).values[0])
        return Multipliers(slope * multipliers.rows, slope * multipliers.gamma)

    # exp(t) has no minimum where t is unbounded, nor has log(t) where t reaches zero.
    return replace(
        Reduction.identity(reduced),
        restore_multipliers=restore_multipliers,
        objective_map=objective_map,
        preserves=Preserves.OPTIMUM | Preserves.SUPPORTS,
    )


def peel_rows(problem: Problem) -> Reduction | None:
    functions, lower, upper = problem.functions, problem.row_lower.copy(), problem.row_upper.copy()
    chosen = []
    for objective_map, core in peeled_rows(problem, Convexity(problem), objective=False):
        row, least, most = core.row - 1, objective_map(-np.inf), objective_map(np.inf)
        if quadratic_under(functions, core) is None or upper[row] < least or lower[row] > most:
            continue
        for sides, outwards, is_idle in (
            (lower, -1, lower[row] <= least),
            (upper, 1, upper[row] >= most),
        ):
            rounding = outwards * ROUNDING * (abs(sides[row]) + abs(functions.constants[core.row]))
            sides[row] = (
                outwards * np.inf if is_idle else objective_map.inverse(sides[row] + rounding)
            )
        chosen.append(Peeled(objective_map, core))
    if not chosen:
        return None
    functions = _with_cores(functions, [core for _, core in chosen])

    def restore_multipliers(x: Vector, multipliers: Multipliers) -> Multipliers:
        values, of_rows = functions.at(x).values, multipliers.rows.copy()
        for objective_map, core in chosen:
            of_rows[core.row - 1] /= objective_map.slope(values[core.row]) or np.inf
        return multipliers._replace(rows=of_rows)

    reduced = replace(problem, functions=functions, row_lower=lower, row_upper=upper)
    return replace(Reduction.identity(reduced), restore_multipliers=restore_multipliers)


def _with_cores(functions: Functions, cores: list[Summand]) -> Functions:
    rows, constants = {core.row for core in cores}, functions.constants.copy()
    summands = [summand for summand in summands_of(functions) if summand.row not in rows]
    for core in cores:
        terms, constants[core.row] = flattened(functions, core)
        summands += terms
    return with_summands(replace(functions, constants=constants), summands)
