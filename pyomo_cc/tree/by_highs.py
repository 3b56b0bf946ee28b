"""Hands a linear model to the mixed-integer solver of HiGHS.

Each indicator becomes a binary ``z``, and the program is ::

    min  c'x    s.t.  the model's rows,    l z <= x <= u z,    at_least <= counting @ z <= kappa

An indicator with a magnitude gets one more binary for each variable and sign that can reach it.
A variable that follows an indicator (see `ImpliedZeros`) is linked to it like one of its own. Where
``l`` or ``u`` is missing, LPs find it among the points that are no worse than the incumbent.

HiGHS knows no discrete variables but whole numbers. So the column of an integer counts its steps.
In an ordered set, each window of neighbours that may be nonzero together gets a binary, in a last
block of columns, and a member may be nonzero only if a window that holds it is chosen.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_cc.numerics import work as cost
from pyomo_cc.numerics.clock import GRACE_SECONDS, Clock
from pyomo_cc.numerics.matrices import Indices, Vector, dense, diagonal, quotient, totals, triplets
from pyomo_cc.numerics.tolerances import MAGNITUDE_SLACK, ROUNDING
from pyomo_cc.problem.discrete import DiscreteVariables
from pyomo_cc.problem.indicators import Indicators
from pyomo_cc.problem.problem import Problem
from pyomo_cc.problem.propagator import OFF, Propagator
from pyomo_cc.run.bound import PROVEN, Bound, BoundSource
from pyomo_cc.run.run import Run
from pyomo_cc.subsolvers.base import Result, Status
from pyomo_cc.subsolvers.highs import (
    TOLERANCE,
    MixedIntegerProgram,
    Progress,
    linear_program,
    solve_mip,
    variable_ranges,
)
from pyomo_cc.tree.goal import Gap

# The tolerances of HiGHS are absolute. Beyond this ratio between the numbers of the scaled model,
# they no longer leave the digits that a proof needs.
_SPAN = 1e4
# While the relative gap is above this, it is worth stopping HiGHS for the search, which may find it
# a better start.
_WORTH_A_SEARCH = 1e-2
# A bound from an LP is widened by this share of the variable's size, far beyond that LP's error.
_MARGIN = 1e-3


class _Sides(NamedTuple):
    """Each way for an indicator to reach its magnitude: the indicator, a variable and a sign."""

    holders: Indices
    columns: Indices
    signs: Vector


def suits_highs(problem: Problem, propagator: Propagator) -> bool:
    """Return whether the model is linear, with no extreme magnitude or coefficient.

    If variables without bounds have no cost and nothing is discrete, the model is a plain fit. A
    big M adds little to that, and our own tree is faster.
    """
    if not (problem.is_linear_program and (problem.counted.any() or problem.has_discrete)):
        return False
    costs = dense(problem.functions.linear[:1])[0, _wide(problem, propagator)]
    if len(costs) and not (costs.any() or problem.has_discrete):
        return False
    magnitudes = problem.entries.magnitudes[problem.entries.magnitudes > 0]
    if (magnitudes < 1 / _SPAN).any():
        return False
    rows, _, slopes = triplets(problem.functions.linear[1 : problem.functions.count])
    rows, logarithms = rows[slopes != 0], np.log(np.abs(slopes[slopes != 0]))
    lengths = totals(rows, np.ones(len(rows)), problem.row_count)
    typical = quotient(totals(rows, logarithms, problem.row_count), lengths)
    return bool((logarithms - typical[rows] <= np.log(_SPAN)).all())


def solve_by_highs(
    run: Run, propagator: Propagator, work: float, turn: Clock, *, persist: bool
) -> Bound | None:
    """Run HiGHS, offer its best point to the incumbent, and return its bound.

    Return None if a variable that needs bounds has none, or if the tolerances of HiGHS leave its
    bound in doubt. It stops about ``work`` after
    its root. While the gap is wide, it also stops when ``turn`` expires, which leaves time for the
    search. With ``persist``, it goes on for as long as it takes once the gap is narrow.
    """
    if (problem := _with_implied_bounds(run, propagator, work, turn)) is None:
        return None
    presolved, settings = run.presolved, run.settings
    if problem is not run.problem:
        propagator = Propagator(problem, run.classes, presolved.tolerance)
    incumbent, sides = run.incumbent, _sides(propagator)
    program = _with_discrete(_with_binaries(problem, propagator, sides), propagator)
    unit = (np.abs(program.costs).max() or 1.0) / _SPAN
    # The user's relative gap refers to their objective, which includes its constant.
    shift = presolved.constant / presolved.objective_unit if settings.rel_gap else 0.0
    program = program._replace(
        costs=program.costs / unit, constant=(program.constant + shift) / unit
    )
    gaps = max(settings.rel_gap or 0.0, PROVEN) / 2, (settings.abs_gap or 0.0) / 2
    if presolved.unscaled.objective_map:
        gaps = PROVEN / 2, Gap(run).wanted * presolved.objective_unit / 2
    most_nodes, reported = work / cost.mip_node(program.rows.nnz), [0]

    def should_stop(progress: Progress) -> bool:
        objective, bound, nodes = progress
        if nodes > 2 * reported[0]:
            reported[0] = nodes
            incumbent.report_bound(bound * unit - shift, nodes, None, objective * unit - shift)
        is_narrow = objective - bound <= _WORTH_A_SEARCH * abs(objective) < np.inf
        if is_narrow:
            return nodes > most_nodes and not persist
        return nodes > most_nodes or turn.expired()

    start = None if incumbent.best is None else _lifted(incumbent.x, run.classes, sides)
    start = None if start is None else _to_columns(problem.discrete, start)
    gaps = gaps[0], gaps[1] / (unit * presolved.objective_unit)
    answer, progress = solve_mip(program, start, gaps, run.clock, should_stop)
    if answer is not None:
        objective = float(program.costs @ answer + program.constant) * unit - shift
        if not incumbent.reaches(objective + ROUNDING * abs(objective)):
            _offer(run, _from_columns(problem.discrete, answer))
    value, gap = progress.bound * unit - shift, Gap(run)
    # The bound is trusted only if the objective is not tiny beside the largest cost, and if no
    # known point refutes it.
    weight = abs(value / unit)
    if incumbent.best:
        weight = float(np.abs(dense(problem.functions.linear[:1])[0]) @ np.abs(incumbent.x)) / unit
    if 0 < weight < 1 or not -np.inf < value <= gap.ceiling:
        return None
    incumbent.report_bound(value, progress.nodes, None)
    return Bound(value, BoundSource.HIGHS, progress.nodes, gap.resolution)


def _wide(problem: Problem, propagator: Propagator) -> Indices:
    """Return the variables that need a big M, and whose bounds are too wide to serve as one."""
    indicated = np.union1d(np.flatnonzero(problem.counted), problem.discrete.members)
    return indicated[np.maximum(propagator.upper, -propagator.lower)[indicated] > _SPAN]


def _with_implied_bounds(
    run: Run, propagator: Propagator, work: float, clock: Clock
) -> Problem | None:
    """Return the problem with moderate bounds on all variables that need a big M, or else None.

    The new bounds keep every point that is no worse than the incumbent. They are not sought if
    that would take more than ``work``.
    """
    if not len(wide := _wide(problem := run.problem, propagator)):
        return problem
    if len(wide) * cost.simplex(problem.functions.jacobian_pattern.nnz, 0) > work:
        return None
    functions, lower, upper = problem.functions, problem.lower.copy(), problem.upper.copy()
    constants, ceiling = functions.constants[: functions.count], Gap(run).ceiling
    sides = np.r_[-np.inf, problem.row_lower], np.r_[ceiling, problem.row_upper]
    rows, net = functions.linear[: functions.count], (sides[0] - constants, sides[1] - constants)
    no_worse = linear_program(np.zeros(problem.size), rows, (lower, upper), net)
    if (ends := variable_ranges(no_worse, wide, clock)) is None or np.abs(ends).max() > _SPAN / 2:
        return None
    margin = _MARGIN * np.maximum(np.abs(ends).max(axis=0), 1.0)
    lower[wide] = np.maximum(lower[wide], ends[0] - margin)
    upper[wide] = np.minimum(upper[wide], ends[1] + margin)
    lower, upper = problem.discrete.tightened(lower, upper)
    return replace(problem, lower=lower, upper=upper)


def _offer(run: Run, answer: Vector) -> None:
    """Offer the point of HiGHS. As its zeros are not exact, solve the support of its binaries
    first.
    """
    size, indicators = run.problem.size, run.classes
    x, is_off = run.problem.clip(answer[:size]), answer[size : size + indicators.count] < 1 / 2
    allowed = np.ones(size, dtype=bool)
    allowed[indicators.variables_of(is_off)] = False
    support = run.classes.nonzero(allowed & (np.abs(x) > TOLERANCE / _SPAN))
    # HiGHS may have used up the time.
    solver = replace(run.subproblems.solver, clock=run.clock.share(1.0, GRACE_SECONDS))
    subproblems = run.subproblems.fork(solver)
    for tried in (support, run.classes.nonzero(allowed)):
        if run.classes.admits(tried):
            found = subproblems.solve(tried, x * allowed, as_chosen=True)
            run.incumbent.offer(found, "HiGHS")
            if found:
                return
    # With no time left to solve that support, the point must do as it is.
    x = run.problem.discrete.snapped(x * allowed, TOLERANCE)
    value, columns = run.problem.functions.at(x).values[0], np.flatnonzero(allowed)
    result = Result(Status.FAILED, x[columns], value, np.zeros(run.problem.row_count))
    bounds = subproblems.lower[columns], subproblems.upper[columns]
    run.incumbent.offer(subproblems.candidate(result, columns, *bounds), "HiGHS")


def _sides(propagator: Propagator) -> _Sides:
    """List the variables and signs whose bounds let an indicator reach its magnitude."""
    indicators = propagator.indicators
    holders, columns = np.tile(indicators.holders, 2), np.tile(indicators.members, 2)
    signs = np.repeat([1.0, -1.0], len(indicators.members))
    reach = np.where(signs > 0, propagator.upper[columns], -propagator.lower[columns])
    magnitudes = indicators.magnitudes[holders]
    usable = (magnitudes > 0) & (reach >= magnitudes * (1 - MAGNITUDE_SLACK))
    return _Sides(holders[usable], columns[usable], signs[usable])


def _lifted(x: Vector, indicators: Indicators, sides: _Sides) -> Vector:
    """Extend a point by its values for the binaries of the indicators and the sides."""
    on, chosen = indicators.largest(x) > 0, np.zeros(len(sides.holders))
    order = np.lexsort((-sides.signs * x[sides.columns], sides.holders))
    holders, first = np.unique(sides.holders[order], return_index=True)
    chosen[order[first]] = on[holders]
    return np.r_[x, on, chosen]


def _with_binaries(problem: Problem, propagator: Propagator, sides: _Sides) -> MixedIntegerProgram:
    """Build the program whose columns are the variables, the indicators and the sides."""
    functions, size, indicators = problem.functions, problem.size, propagator.indicators
    count = indicators.count
    width = size + count + len(sides.holders)
    lower, upper = np.minimum(propagator.lower, 0.0), np.maximum(propagator.upper, 0.0)

    def rows_of(*terms: tuple[Indices, Vector | float]) -> sp.csr_array:
        height = len(terms[0][0])
        columns = np.concatenate([at for at, _ in terms])
        values = np.concatenate([np.broadcast_to(value, height) for _, value in terms])
        places = np.tile(np.arange(height), len(terms))
        return sp.csr_array((values, (places, columns)), shape=(height, width))

    def placed(matrix: sp.csr_array, first: int) -> sp.csr_array:
        shape = (matrix.shape[0], width)
        return sp.csr_array((matrix.data, matrix.indices + first, matrix.indptr), shape=shape)

    # These rows must be at least zero: u z - x, x - l z, and s x - m w - least (z - w). Here w is
    # the binary of a side, s its sign, m the magnitude, and least the lower bound of s x.
    members = np.r_[indicators.members, propagator.followers]
    binaries = size + np.r_[indicators.holders, propagator.leaders]
    above, below = ((reach > 0) & (reach <= _SPAN) for reach in (upper[members], -lower[members]))
    least = np.where(sides.signs > 0, lower[sides.columns], -upper[sides.columns])
    side_columns = size + count + np.arange(len(sides.holders))
    links = sp.vstack(
        [
            rows_of((binaries[above], upper[members[above]]), (members[above], -1.0)),
            rows_of((binaries[below], -lower[members[below]]), (members[below], 1.0)),
            rows_of(
                (sides.columns, sides.signs),
                (side_columns, least - indicators.magnitudes[sides.holders]),
                (size + sides.holders, -least),
            ),
        ]
    )
    # An indicator with a magnitude is on by exactly one side.
    sized, position = np.unique(sides.holders, return_inverse=True)
    one_side = sp.csr_array((np.ones(len(position)), (position, side_columns)), (len(sized), width))
    one_side -= rows_of((size + sized, 1.0))

    own = placed(sp.csr_array(functions.linear[1 : functions.count]), 0)
    counts = placed(sp.csr_array(indicators.counting), size)
    # A count may not exceed its variable kappa.
    variable = indicators.entries.variable
    over_kappa = counts[variable] - rows_of((indicators.entries.count_columns, 1.0))
    links = sp.vstack([links, -over_kappa])
    constants, zeros = functions.constants[1 : functions.count], np.zeros(links.shape[0])
    rows = sp.csc_array(sp.vstack([own, counts, links, one_side]))
    rows.eliminate_zeros()
    return MixedIntegerProgram(
        np.r_[dense(functions.linear[:1])[0], np.zeros(width - size)],
        float(functions.constants[0]),
        rows,
        np.r_[problem.row_lower - constants, indicators.at_least, zeros, np.zeros(len(sized))],
        np.r_[
            problem.row_upper - constants, indicators.kappa, zeros + np.inf, np.zeros(len(sized))
        ],
        np.r_[problem.lower, np.zeros(width - size)],
        np.r_[problem.upper, propagator.root.states != OFF, np.ones(len(sides.holders))],
        np.arange(width) >= size,
    )


def _with_discrete(program: MixedIntegerProgram, propagator: Propagator) -> MixedIntegerProgram:
    """Add the integers and ordered sets to a program whose first columns are the variables."""
    discrete, width = propagator.discrete, len(program.costs)
    if not len(discrete):
        return program
    starts, holds = _windows(discrete)
    members, count = discrete.members, len(starts)
    picks = diagonal(np.ones(width))[members]
    lower, upper = propagator.lower[members], propagator.upper[members]
    of_sets = sp.csr_array(
        (np.ones(count), (discrete.owners[starts], np.arange(count))), (len(discrete.widths), count)
    )
    units, integer = _units(discrete, width + count), np.r_[program.integer, np.ones(count, bool)]
    integer[discrete.integers] = True
    rows = sp.bmat(
        [
            [program.rows, sp.csr_array((program.rows.shape[0], count))],
            [-picks, diagonal(np.maximum(upper, 0.0)) @ holds],
            [picks, diagonal(np.maximum(-lower, 0.0)) @ holds],
            [sp.csr_array((len(discrete.widths), width)), of_sets],
        ]
    )
    zeros, ones = np.zeros(2 * len(members)), np.ones(len(discrete.widths))
    bounds = np.array([np.r_[program.lower, np.zeros(count)], np.r_[program.upper, np.ones(count)]])
    least, most = np.where(integer, np.round(bounds / units), bounds)
    return MixedIntegerProgram(
        np.r_[program.costs, np.zeros(count)] * units,
        program.constant,
        sp.csc_array(rows @ diagonal(units)),
        np.r_[program.row_lower, zeros, ones],
        np.r_[program.row_upper, zeros + np.inf, ones],
        *(least, most, integer),
    )


def _to_columns(discrete: DiscreteVariables, values: Vector) -> Vector:
    """Convert values of a program's columns to those of the same program after `_with_discrete`."""
    starts, holds = _windows(discrete)
    covered = np.abs(values[discrete.members]) @ holds
    order = np.lexsort((-covered, discrete.owners[starts]))
    chosen = np.zeros(len(starts))
    chosen[order[np.unique(discrete.owners[starts][order], return_index=True)[1]]] = 1.0
    return np.r_[values / _units(discrete, len(values)), chosen]


def _from_columns(discrete: DiscreteVariables, answer: Vector) -> Vector:
    """Undo `_to_columns`, and set the members of sets outside the chosen windows to zero."""
    starts, holds = _windows(discrete)
    values, chosen = np.split(answer, [len(answer) - len(starts)])
    values = values * _units(discrete, len(values))
    values[discrete.members[holds @ chosen < 1 / 2]] = 0.0
    return values


def _units(discrete: DiscreteVariables, width: int) -> Vector:
    """Return the step of each column, which is one unless it is a scaled integer."""
    units = np.ones(width)
    units[discrete.integers] = discrete.steps
    return units


def _windows(discrete: DiscreteVariables) -> tuple[Indices, sp.csr_array]:
    """Return the first member of each window, and the matrix that says which members each holds."""
    places, widths = np.arange(len(discrete.members)), discrete.widths[discrete.owners]
    ends = np.searchsorted(discrete.owners, discrete.owners, side="right")
    starts = np.flatnonzero(places + widths <= ends)
    windows = np.repeat(np.arange(len(starts)), widths[starts])
    offsets = np.arange(len(windows)) - np.searchsorted(windows, windows)
    cells = starts[windows] + offsets, windows
    return starts, sp.csr_array((np.ones(len(windows)), cells), (len(places), len(starts)))
