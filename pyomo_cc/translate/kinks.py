"""Replaces each *kink*, which is an abs, max or min, by a variable and smooth constraints.

For ``t = max(p1, p2, ...)`` the constraints are ``t >= pk``, one for each *piece* ``pk``. This
epigraph is exact where a larger ``t`` cannot help the objective or a constraint. Elsewhere a
disjunction is added, which makes ``t`` equal to one of the pieces.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

import numpy as np

from pyomo_cc.functions.functions import Functions
from pyomo_cc.numerics.matrices import Indices, Mask, Vector
from pyomo_cc.problem.activity import least_activity
from pyomo_cc.problem.kinks import Kinks, nesting_levels
from pyomo_cc.problem.monotonicity import Monotonicity, Role
from pyomo_cc.problem.problem import Problem
from pyomo_cc.translate.builder import Builder
from pyomo_cc.translate.terms import Terms, Value, difference, identity, ratio, weights_by_term

# No relaxation guides the branching on a kink that involves nonlinear functions. With more of
# them than this, a local solver that steps across the kinks does better than trying each piece.
_MOST_NONLINEAR_DISJUNCTIONS = 10


class Treatment(Enum):
    """How an abs, max or min is modelled."""

    EPIGRAPH = auto()
    """Its variable is at least each piece."""
    DISJUNCTION = auto()
    """Its variable is at least each piece, and equal to one of them."""
    KEPT = auto()
    """It gets no variable, and stays in the functions as a nonsmooth operation."""


Treatments = defaultdict[int, Treatment]
"""The treatment of each kink, by the id of its Pyomo node."""


@dataclass(eq=False)
class Kink:
    """The variable `column`, which stands for the largest of `floor` and the `pieces`."""

    column: int
    floor: float
    pieces: list[Value]
    sides: list[int]
    """For a disjunction, the two columns of which one must be zero: slacks, or `column` itself."""
    component: Any
    """The objective or constraint in which it was first met."""
    nodes: list[int] = field(default_factory=list)
    """The ids of the Pyomo nodes that share this variable."""
    argument: Terms | None = None
    """The argument, if the kink is the epigraph of an abs."""


class KinkTable:
    """Collects the kinks while a model is read, and gives equal kinks the same variable."""

    def __init__(self, new_column: Callable[[], int], treatments: Treatments) -> None:
        self._new_column, self._treatments = new_column, treatments
        self._known: dict[Any, Kink] = {}
        self.by_column: dict[int, Kink] = {}
        self.component: Any = None
        """The objective or constraint that is being read."""

    def keeps(self, node: Any) -> bool:
        """Return whether this Pyomo node is to stay a nonsmooth operation, with no variable."""
        return self._treatments[id(node)] is Treatment.KEPT

    def absolute(self, node: Any, argument: Terms) -> Terms:
        """Return `abs(argument)` as linear terms in new variables. `node` is its Pyomo node."""
        if self._treatments[id(node)] is Treatment.DISJUNCTION:
            # Add its positive and negative parts. One row ties both to the argument and its range.
            positive = self._variable(node, [argument, 0.0], 0.0)
            return positive.add_linear(1.0, self.by_column[positive.columns[0]].sides[0])
        variable = self._variable(node, [argument, Terms().add(-1.0, argument)], 0.0)
        self.by_column[variable.columns[0]].argument = argument
        return variable

    def extreme(self, node: Any, operands: Sequence[Value], sign: float) -> Terms:
        """Return the largest operand (the least, if `sign` is -1) as terms in new variables."""
        varying = [operand for operand in operands if isinstance(operand, Terms)]
        pieces: list[Value] = [part if sign > 0 else Terms().add(-1.0, part) for part in varying]
        if constants := [sign * operand for operand in operands if not isinstance(operand, Terms)]:
            floor = max(constants) + 0.0
            pieces.append(floor)
        else:
            floor = 0.0 if len(varying) == 2 and ratio(*varying) < 0 else -math.inf
        if self._treatments[id(node)] is Treatment.DISJUNCTION and (len(pieces) > 2 or floor):
            return Terms().add(sign, self._in_pairs(node, pieces))
        return Terms().add(sign, self._variable(node, pieces, floor))

    def _in_pairs(self, node: Any, pieces: list[Value]) -> Any:
        """Build the maximum of the pieces from ``max(a, b) = b + max(a - b, 0)``.

        Each maximum of two then needs only an SOS1 set, which says that one of two slacks is zero.
        """
        if len(pieces) == 1:
            return pieces[0]
        middle = len(pieces) // 2
        first, second = (self._in_pairs(node, half) for half in (pieces[:middle], pieces[middle:]))
        excess = self._variable(node, [difference(first, second), 0.0], 0.0)
        return difference(excess, difference(0.0, second))

    def as_part(self, node: Any, value: Value) -> Value:
        """Return ``(e + abs(e)) / 2`` and the like as one max or min, and other values as is."""
        if not isinstance(value, Terms) or not self.by_column or self.keeps(node):
            return value
        match [term for term in weights_by_term(value).items() if term[0] in self.by_column]:
            case [(column, weight)] if (argument := self.by_column[column].argument) is not None:
                factor = ratio(difference(value, Terms().add_linear(weight, column)), argument)
                if abs(factor) == abs(weight):
                    part = Terms().add(2 * factor, argument)
                    return self.extreme(node, [part, 0.0], math.copysign(1.0, weight))
        return value

    def _variable(self, node: Any, pieces: list[Value], floor: float) -> Terms:
        """Return the variable for the maximum of the pieces, and create it if it is new."""
        treatment = self._treatments[id(node)]
        if (key := (treatment, *map(identity, pieces))) not in self._known:
            column, sides = self._new_column(), []
            is_disjunction, has_constant = (
                treatment is Treatment.DISJUNCTION,
                isinstance(pieces[-1], float),
            )
            if has_constant:
                pieces, sides = pieces[:-1], [column] * is_disjunction  # the floor covers it
            if is_disjunction:
                sides = [self._new_column() for _ in pieces] + sides
            kink = Kink(column, floor, pieces, sides, self.component)
            self._known[key] = self.by_column[column] = kink
        self._known[key].nodes.append(id(node))
        return Terms().add_linear(1.0, self._known[key].column)


def add_pieces(builder: Builder, table: Sequence[Kink]) -> list[tuple[float, float]]:
    """Add the row ``piece - variable (+ slack)`` for each piece, and return the rows' bounds."""
    sides = []
    for kink in table:
        for number, piece in enumerate(kink.pieces):
            row = difference(piece, Terms().add_linear(1.0, kink.column))
            builder.add_row(row.add_linear(1.0, kink.sides[number]) if kink.sides else row)
            sides.append((0.0 if kink.sides else -math.inf, 0.0))
    return sides


def column_bounds(table: Sequence[Kink]) -> dict[int, tuple[float, float]]:
    """Return the lower and upper bound of each kink's variable and slacks, by column."""
    bounds = {side: (0.0, math.inf) for kink in table for side in kink.sides}
    return bounds | {kink.column: (kink.floor, math.inf) for kink in table}


def kinks_as_arrays(
    table: Sequence[Kink], functions: Functions, position: Indices, first_row: int
) -> Kinks | None:
    """Return the kinks as the arrays that a `Problem` holds, or None if there are none.

    Column ``j`` of the reader is column ``position[j]`` of the problem, and the rows of the pieces
    begin at `first_row`.
    """
    if not table:
        return None
    columns = position[[kink.column for kink in table]]
    owners = np.repeat(np.arange(len(table)), [len(kink.pieces) for kink in table])
    slacks = [
        position[kink.sides[number]] if kink.sides else -1
        for kink in table
        for number in range(len(kink.pieces))
    ]
    rows, floors = first_row + np.arange(len(owners)), np.array([kink.floor for kink in table])
    pieces = rows, owners, np.array(slacks, dtype=np.intp)
    return Kinks(columns, floors, nesting_levels(functions, columns, *pieces), *pieces)


def choose_treatments(problem: Problem, table: Sequence[Kink]) -> dict[int, Treatment]:
    """Return the treatment of each kink for which an epigraph is not exact, by node id.

    `problem` is the model as it was read with every kink as an epigraph.
    """
    if problem.kinks is None:
        return {}
    roles = _roles(problem)
    is_disjunction = roles & Role.HARMS_BY_FALLING > 0
    is_kept = roles & Role.CONDITIONAL > 0
    is_curved = is_disjunction & ~is_kept & (roles & Role.CURVED > 0)
    if is_curved.sum() > _MOST_NONLINEAR_DISJUNCTIONS:
        is_kept |= is_curved
    return {
        node: Treatment.KEPT if is_kept[number] else Treatment.DISJUNCTION
        for number in np.flatnonzero(is_disjunction | is_kept).tolist()
        for node in table[number].nodes
    }


def _roles(problem: Problem) -> Indices:
    """Return the `Role` flags of each kink, which say whether a rise or a fall of it can harm.

    A piece inherits the role of its kink, so the outermost kinks are handled first.
    """
    kinks, functions, entries = problem.kinks, problem.functions, problem.entries
    assert kinks
    lower = problem.lower.copy()
    lower[kinks.columns] = kinks.ranges(functions, problem.lower, problem.upper)[0]
    monotonicity = Monotonicity(functions, lower, problem.upper, kinks.columns)
    has_lower = np.isfinite(problem.row_lower) & ~_has_redundant_lower_side(problem, lower)
    is_nonlinear_equality = (problem.row_lower == problem.row_upper) & ~functions.is_affine[1:]
    of_rows = Role.HARMS_BY_RISING * np.isfinite(problem.row_upper)
    of_rows = of_rows | Role.HARMS_BY_FALLING * has_lower | Role.CURVED * is_nonlinear_equality
    of_rows[kinks.rows] = 0

    # A counted variable can violate its limit by rising from zero. It can do so by falling too,
    # if it may be negative or has a minimum magnitude.
    own = Role.HARMS_BY_RISING * problem.counted | Role.HARMS_BY_FALLING * (
        problem.counted & (lower < 0)
    )
    own[entries.members[entries.magnitudes[entries.owners] > 0]] |= Role.HARMS_BY_FALLING
    roles = own[kinks.columns]
    for chosen, pieces in reversed(kinks.by_level):
        roles[chosen] |= monotonicity.roles(np.r_[Role.HARMS_BY_RISING, of_rows])[chosen]
        of_rows[kinks.rows[pieces]] = roles[kinks.owners[pieces]]
    roles[kinks.owners[~functions.is_affine[kinks.rows + 1]]] |= Role.CURVED
    return roles


def _has_redundant_lower_side(problem: Problem, lower: Vector) -> Mask:
    """Find the linear rows whose lower side the bounds imply, as in ``0 <= sum(abs(x)) <= 2``."""
    functions = problem.functions
    least = functions.constants + least_activity(functions.linear, lower, problem.upper)
    return functions.is_affine[1:] & (least[1 : functions.count] >= problem.row_lower)
